import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xstpca.io.stations import read_stations

nan = np.nan
LONG = """\
site,date,lat,lon,parameter,value,unit
007,2021-03-01,48.1372,-11.5756,NO2,12.5,µg/m³
007,2021-03-14,48.1372,-11.5756,NO2,1310.25,µg/m³
007,2021-03-14,48.1372,-11.5756,O3,40,ppb
012,2021-03-01,47.25,-10.5,NO2,-0.5,µg/m³
012,2021-03-14,47.25,-10.5,O3,33,ppb
"""
SITES = "site,lat,lon\n007,48.1372,-11.5756\n012,47.25,-10.5\n"
SEMICOLONS = LONG.replace(",", ";")


def assert_is_the_sample(ds):
    assert ds.station.values.tolist() == ["007", "012"]
    assert ds.time.dt.strftime("%F %R").values.tolist() == ["2021-03-01 00:00", "2021-03-14 00:00"]
    np.testing.assert_array_equal(ds.lat, [48.1372, 47.25])
    np.testing.assert_array_equal(ds.lon, [-11.5756, -10.5])
    assert {name: ds[name].units for name in ds} == {"NO2": "ug m-3", "O3": "ppb"}
    np.testing.assert_array_equal(ds.NO2, [[12.5, 1310.25], [-0.5, nan]])
    np.testing.assert_array_equal(ds.O3, [[nan, 40], [nan, 33]])


def series(*cells, dates=None):
    dates = dates or [f"2021-03-{day:02}" for day in range(1, len(cells) + 1)]
    rows = [f"A;{date};1;2;{cell}" for date, cell in zip(dates, cells, strict=True)]
    return "\n".join(["site;date;lat;lon;pm", *rows])


SAVED_AS = {
    "plain": LONG,
    "bom": LONG.encode("utf-8-sig"),
    "utf16 tabs": LONG.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": LONG.encode("utf-16-le"),
    "cp1252": LONG.encode("cp1252"),
    "twice encoded": LONG.encode().decode("cp1252"),
    "gzip": gzip.compress(LONG.encode()),
    "old mac": LONG.replace("\n", "\r"),
    "spaces": LONG.replace(",", "   "),
    "padded": LONG.replace(",", " , "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": SEMICOLONS.replace(".", ",").replace("1310", "1.310"),
    "preamble": "sep=;\nAir quality, 2021\nStation;all\n\n" + SEMICOLONS,
    "empty rows": SEMICOLONS.replace("\n012", "\n;;;;;;\n  \n012") + ";;;;;;\n",
    "footer": LONG + "Total,,,,,1395.25,\n\nSource: the city\n",
    "dashes": LONG.replace("unit\n", "unit\n,,-,-,,---,\n"),
    "header repeated": LONG + LONG,
    "trailing separator": LONG.replace("\n", ",\n"),
    "typographic minus": LONG.replace(",-", ",−"),
    "american dates": LONG.replace("2021-03-01", "3/1/2021").replace("2021-03-14", "3/14/2021"),
    "serial dates": LONG.replace("2021-03-01", "44256").replace("2021-03-14", "44269"),
    "hemispheres": LONG.replace("-11.5756", "11.5756 W").replace("47.25", "47°15'N"),
    "protected zeros": LONG.replace("007", '="007"'),
    "wide": "site,date,lat,lon,NO2 (µg/m³),O3 [ppb],O3 flag\n012,2021-03-14,47.25,-10.5,,33,1\n"
    "012,2021-03-01,47.25,-10.5,-0.5,NA,0\n007,2021-03-01,48.1372,-11.5756,12.5,#N/A,0\n"
    "007,2021-03-14,48.1372,-11.5756,1310.25,40,1\n",
    "dates across": "site,lat,lon,species,units,1 Mar 2021,14 Mar 2021\n"
    "007,48.1372,-11.5756,NO2,ug m-3,12.5,1310.25\n007,48.1372,-11.5756,O3,ppb,,40\n"
    "012,47.25,-10.5,NO2,ug m-3,-0.5,\n012,47.25,-10.5,O3,ppb,,33\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_of_a_table_reads_alike(read, form):
    assert_is_the_sample(read(SAVED_AS[form]))


def test_result_is_cf_and_survives_netcdf(read, tmp_path):
    ds = read(LONG.replace("O3", "NO/NOx"))
    assert ds.featureType == "timeSeries"
    assert (ds.station.cf_role, ds.lat.units) == ("timeseries_id", "degrees_north")
    assert ds["NO_NOx"].long_name == "NO/NOx"
    ds.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), ds)


def test_positions_in_a_second_table_restore_lost_zeros(read):
    table = "site,date,NO2,O3\n,,µg/m³,ppb\n7,2021-03-01,12.5,\n7,2021-03-14,1310.25,40\n"
    table += "12.0,2021-03-01,-0.5,\n12.0,2021-03-14,,33\n"
    sites = "site,lat,lon,land use,roads (km)\n012,47.25,-10.5,farm,2\n007,48.1372,-11.5756,town,9"
    ds = read(table, sites)
    assert_is_the_sample(ds)
    assert ds["land use"].values.tolist() == ["town", "farm"]
    assert (ds.roads.values.tolist(), ds.roads.units) == ([9, 2], "km")


def test_codes_that_differ_by_zeros_stay_apart_at_different_places(read):
    assert read("site,lat,lon,Zn\n01,1,2,3\n1,5,6,7\n").Zn.to_series().to_dict() == {
        "01": 3,
        "1": 7,
    }


def test_one_column_for_each_station(read):
    ds = read(",012,007\n2021-03-01,1,2\n2021-03-02,3,\n2021-03-03,,\n", SITES)
    np.testing.assert_array_equal(ds.value, [[2, nan, nan], [1, 3, nan]])


def test_no_time_and_projected_positions(read):
    ds = read("x (km),y (km),Cd,Co\n2.5,3,1.7,9\n1,4,1.3,10\n")
    assert dict(ds.sizes) == {"station": 2}
    assert (ds.x.values.tolist(), ds.x.units, ds.Co.values.tolist()) == ([1, 2.5], "km", [10, 9])


def test_named_columns(read):
    table = "Messnetz 2021\n" + SEMICOLONS.replace(SEMICOLONS.split("\n")[0], "a;b;c;d;e;f;g")
    roles = ("station", "time", "lat", "lon", "species", "value", "units")
    assert_is_the_sample(read(table, columns=dict(zip(roles, "abcdefg", strict=True))))


def test_several_files_and_zip(tmp_path):
    lines = LONG.splitlines(keepends=True)
    (tmp_path / "part1.csv").write_text("".join(lines[:4]), encoding="utf-8")
    with zipfile.ZipFile(tmp_path / "part2.zip", "w") as archive:
        archive.writestr("part2.csv", "".join(lines[:1] + lines[3:]))
    assert_is_the_sample(read_stations(tmp_path / "part*"))


def test_workbook_with_positions_on_another_sheet(tmp_path):
    (tmp_path / "t.csv").write_text(LONG, encoding="utf-8")
    frame = pd.read_csv(tmp_path / "t.csv", dtype={"site": str}, parse_dates=["date"])
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Provisional"]}).to_excel(book, sheet_name="notes", index=False)
        frame[["site", "lat", "lon"]].to_excel(book, sheet_name="sites", index=False)
        frame.drop(columns=["lat", "lon"]).to_excel(book, sheet_name="2021", startrow=2)
    assert_is_the_sample(read_stations(path))
    with pd.ExcelWriter(path, mode="a") as book:
        frame.iloc[:1].to_excel(book, sheet_name="2022")
    with pytest.raises(ValueError, match=r'"2021", "2022"\. Pass sheet='):
        read_stations(path)
    assert read_stations(path, sheet="2022").NO2.item() == 12.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("14.03.2021 18:30", "2021-03-14T18:30"),
        ("3/14/21 12:30 AM", "2021-03-14T00:30"),
        ("Sunday, March 14th, 2021 6:30 pm", "2021-03-14T18:30"),
        ("04-Mar-21", "2021-03-04"),
        ("2021/3/4 24:00", "2021-03-05"),
        ("2021-03-14T18:30:00+05:30", "2021-03-14T13:00"),
        ("20210304", "2021-03-04"),
        ("2021030418", "2021-03-04T18"),
        ("1615746600", "2021-03-14T18:30"),
        ("44269,75", "2021-03-14T18"),
        ("Mar 2021", "2021-03-01"),
        ("2021", "2021-01-01"),
    ],
)
def test_date_spellings(read, text, expected):
    assert read(series(1, dates=[text])).time.values[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    "table",
    [
        "No,year,month,day,hour,site,pm\n1,2021,3,4,5,007,1\n2,2021,3,4,6,007,2\n",
        "Datum,Uhrzeit,site,pm\n2021-03-04,05:00,007,1\n2021-03-04,06:00,007,2\n",
    ],
)
def test_time_in_several_columns(read, table):
    ds = read(table, SITES)
    assert list(ds) == ["pm"]
    assert ds.time.dt.strftime("%F %H").values.tolist() == ["2021-03-04 05", "2021-03-04 06"]


def test_asks_about_day_and_month(read):
    table = series(1, dates=["01/02/2024"])
    with pytest.raises(ValueError, match=r"line 2.*01 February 2024 or 02 January 2024.*dayfirst"):
        read(table)
    assert read(table, dayfirst=True).time.dt.month == 2
    assert read(table, dayfirst=False).time.dt.month == 1
    assert read(table, date_format="%d/%m/%Y").time.dt.month == 2


def test_asks_about_thousands(read):
    with pytest.raises(ValueError, match=r'line 3.*"1,234".*decimal='):
        read(series("7", "1,234"))
    assert read(series("1,234"), decimal=",").pm == 1.234
    assert read(series("1,234"), decimal=".").pm == 1234
    assert read(series("1,234", "0,5")).pm[0, 0] == 1.234
    assert read(series("1.234", "0,5")).pm[0, 0] == 1234


def test_sentinels(read):
    table = series("1", "-999.0", "9999", "off")
    with pytest.warns(UserWarning, match='"pm"') as caught:
        ds = read(table.replace("off", "2"))
    assert ["-999 was read as missing" in str(caught[0].message), len(caught)] == [True, 2]
    np.testing.assert_array_equal(ds.pm[0], [1, nan, 9999, 2])
    np.testing.assert_array_equal(read(table, missing=[-999, 9999, "off"]).pm[0], [1, *[nan] * 3])
    assert read(series("-950", "-999")).pm[0, 1] == -999


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("half", [0.25, nan]), ("limit", [0.5, nan]), ("zero", [0, 0]), ("missing", [nan, nan])],
)
def test_below_detection(read, rule, expected):
    ds = read(series("< 0,5", "ND", "2"), below_detection=rule)
    np.testing.assert_array_equal(ds.pm[0], [*expected, 2])
    assert "below detection" in ds.history


def test_default_rule_for_detection_warns(read):
    with pytest.warns(UserWarning, match="half the limit.*below_detection="):
        assert read(series("<0.5")).pm == 0.25


def test_mixed_units_are_converted(read):
    ds = read(series("1 ug/m3", "2 µg/m³", "0.003 mg/m3", "4000 ng m-3"))
    np.testing.assert_allclose(ds.pm[0], [1, 2, 3, 4])
    assert "1 values in mg/m3 were put in ug m-3" in ds.history
    np.testing.assert_allclose(read(series("0 °C", "5 °C", "212 °F")).pm[0], [0, 5, 100])


def test_two_instruments(read):
    table = "site,date,POC,pm\n007,2021-03-01,10,4\n007,2021-03-01,2,1\n007,2021-03-02,10,7\n"
    with pytest.warns(UserWarning, match=r"in 1 cases \(first: 007 at 2021-03-01\).*averaged"):
        assert read(table, SITES).pm.values.tolist() == [[2.5, 7]]
    assert read(table, SITES, duplicates="first").pm.values.tolist() == [[1, 7]]
    with pytest.raises(ValueError, match="several values"):
        read(table, SITES, duplicates="error")


def test_other_code_pages_are_asked_for(read):
    table = LONG.replace("007", "Москва").replace("µg/m³", "ug/m3").encode("cp1251")
    with pytest.raises(ValueError, match=r"line 2.*encoding="):
        read(table)
    assert "Москва" in read(table, encoding="cp1251").station


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "is empty"),
        (LONG.split("\n")[0], "no rows of data"),
        (LONG.replace("12.5", "about 12"), 'line 2, column "value": "about 12" is not a number'),
        (LONG.replace("12.5", "12,5"), "line 2.*no heading above it"),
        (LONG.replace("03-14", "02-30"), 'line 3.*"2021-02-30" is not a date'),
        (LONG.replace("47.25", "147.25"), "not a latitude"),
        (LONG.replace("14,47.25", "14,46.25"), '"012" has several positions'),
        (LONG.replace("47.25", ""), 'No position is given for station "012"'),
        (LONG.replace("33,ppb", "33,ug/m3"), "no fixed factor"),
        (LONG.replace("012", "2.4E+11"), "spreadsheet has rounded"),
        (LONG.replace("O3", '"O3'), "swallows the next rows"),
        (series(1, 2, dates=["13/01/2024", "01/13/2024"]), "different orders"),
        (series(1, 2, dates=["2024-01-01 10:00Z", "2024-01-01 11:00"]), "no time zone"),
        (b"\xd0\xcf\x11\xe0 old workbook", "Save it as .xlsx"),
    ],
)
def test_faults_are_named(read, table, message):
    with pytest.raises(ValueError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"place": "site"}}, "must be one of 'station'"),
        ({"columns": {"station": "where"}}, 'no column "where". It has "site"'),
        ({"duplicates": "last"}, "must be one of 'mean'"),
        ({"encoding": "klingon"}, "not an encoding"),
        ({"sheet": "a"}, "not a workbook"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(LONG, **options)


def test_epa_daily_summary_lists_a_sample_once(read):
    header = (
        "State Code,County Code,Site Num,Parameter Code,POC,Latitude,Longitude,Datum,"
        "Parameter Name,Sample Duration,Date Local,Units of Measure,Event Type,Arithmetic Mean,AQI"
    )
    row = "1,3,10,88101,3,30.5,-87.9,NAD83,PM2.5,{},2020-01-0{},Micrograms/cubic meter (LC),{},{},9"
    cases = [
        ("1 HOUR", 1, "Excluded", 5.0),
        ("24-HR BLK AVG", 1, "Included", 8.1),
        ("1 HOUR", 1, "Included", 8.15),
        ("24-HR BLK AVG", 2, "None", 3.0),
    ]
    ds = read("\n".join([header, *(row.format(*case) for case in cases)]))
    assert ds.station.item() == "010030010"
    assert (list(ds), ds["PM2.5"].units) == (["PM2.5"], "ug m-3")
    assert ds["PM2.5"].values.tolist() == [[8.15, 3.0]]


def test_improve_report_drops_invalid_values(read):
    ds = read(
        "Sites\n\nSite;Code;Latitude;Longitude;Elevation\nA park;PARK1;43.7;-101.9;736\n\n"
        "Parameters\n\nParameter;Code;Units\nCarbon;ECf;ug/m^3 LC\nSulfate;SO4f;ng/m^3\n\n"
        "Data\n\nSiteCode;POC;Date;ECf:Value;ECf:StatusFlag;SO4f:Value;SO4f:Unc\n"
        "PARK1;1;01/02/2017;0.3;V0;-999;1\nPARK1;1;01/05/2017;0.4;M2;70;1\n"
    )
    assert ds.time.dt.day.values.tolist() == [2, 5]
    np.testing.assert_array_equal(ds.to_dataarray()[:, 0], [[0.3, nan], [nan, 70]])
    assert ds.SO4f.units == "ng m-3"


def test_real_epa_export(data_dir):
    (path,) = data_dir.glob("exports/epa_airdata*")
    ds = read_stations(path, duplicates="mean")
    table = pd.read_csv(path, dtype={"Site ID": str}, parse_dates=["Date"])
    expected = table.groupby(["Site ID", "Date"])["Daily Mean PM2.5 Concentration"].mean()
    np.testing.assert_allclose(ds["PM2.5"], expected.unstack().sort_index(axis=1))
    assert ds["PM2.5"].min() < 0


def test_real_improve_export(data_dir):
    ds = read_stations(data_dir / "exports" / "improve*")
    assert (ds.station.item(), ds.lat.item(), ds.elevation.item()) == ("BADL1", 43.7435, 736)
    assert (ds.OCf.count(), ds.OCf.units) == (11, "ug m-3")
    assert ds.OCf.sel(time="2017-01-04").item() == 0.39832
