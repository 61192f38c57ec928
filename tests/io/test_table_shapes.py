"""Flags, repeated rows, one-site files and other shapes, from producers that are not known."""

import csv
import io
from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from xstpca.io.stations import read_stations
from xstpca.io.tables import delimited, splitter
from xstpca.io.tables.units import parse_unit

nan = np.nan


def flagged(heading, *codes):
    rows = [f"A,2020-01-0{k},{k},{code}" for k, code in enumerate(codes, 1)]
    return "\n".join([f"site,date,pm,{heading}", *rows])


def times(ds):
    return ds.time.dt.strftime("%F %H").values.tolist()


@pytest.mark.parametrize(
    ("heading", "valid", "invalid"),
    [
        ("Validity", "1", "-1"),
        ("Validity", "1", "(1)"),
        ("is_valid", "True", "False"),
        ("valid", "1.0", "0.0"),
        ("Gültig", "ja", "nein"),
        ("Validación", "V", "N"),
        ("invalid", "0", "1"),
        ("pm_flag", "V", "I"),
        ("QC Name", "Valid", "Invalid"),
        ("QualityFlag", "", "bad"),
        ("status", "Provisional", "Calibration"),
    ],
)
def test_common_flags_are_applied_and_recorded(read, heading, valid, invalid):
    table = flagged(heading, valid, invalid, valid)
    ds = read(table)
    assert list(ds.variables) == ["station", "time", "pm"]
    assert_array_equal(ds.pm, [[1, nan, 3]])
    assert f'"{heading}": 1 values flagged "{invalid}"' in ds.history
    assert_array_equal(read(table, flags=None).pm, [[1, 2, 3]])
    assert_array_equal(read(table, flags={heading: [valid, invalid]}).pm, [[1, 2, 3]])


def test_unknown_codes_are_named_and_kept_until_chosen(read):
    table = flagged("qc", 0, 4, 1, "")
    with pytest.warns(UserWarning, match=r'"qc" has flags of unknown.*"0", "1", "4".*flags='):
        assert read(table).pm.count() == 4
    assert_array_equal(read(table, flags={"qc": [0, 1.0]}).pm, [[1, nan, 3, nan]])
    assert_array_equal(read(table, flags={"QC": ["0", ""]}).pm, [[1, nan, nan, 4]])
    with pytest.warns(UserWarning, match="all of them"):
        read(table, flags={"qc": 7})
    with pytest.raises(ValueError, match='no column "qa" for flags='):
        read(table, flags={"qa": 0})
    with pytest.raises(ValueError, match='flags is "auto", None'):
        read(table, flags="qc")


def test_a_legend_gives_codes_their_meaning(read):
    table = "Codes: G=Good, N=Not verified, X=Rejected\n" + flagged("flag", "G", "X", "N")
    assert_array_equal(read(table).pm, [[1, nan, 3]])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("NO2,O3,NO2 valid,O3 valid", "1,2,0,1"),
        ("flag_NO2,NO2,flag_O3,O3", "bad,1,ok,2"),
        ("NO2,Status,O3,Status", "1,invalid,2,valid"),
        ("NO2,Status,O3,Status.1", "1,invalid,2,valid"),
        ("NO2 (ppb),NO2 flag,O3 (ppb)", "1,invalid,2"),
    ],
)
def test_a_flag_governs_its_own_column(read, header, row):
    table = f"site,date,{header}\nA,2020-01-01,{row}\n"
    assert_array_equal(read(table).to_dataarray()[:, 0, 0], [nan, 2])
    assert read(table, columns={"value": "O3"}).O3.item() == 2


def test_flagged_cells_need_not_be_numbers_nor_count_as_duplicates(read):
    table = "site,date,species,value,valid\nA,2020-01-01,CO,Zero,0\nA,2020-01-01,CO,4,1\n"
    assert read(table).CO.item() == 4


def test_measurements_are_not_taken_for_flags(read):
    ds = read("site,date,air quality,valid hours,signal quality\nA,2020-01-01,3,0,0.7\n")
    assert ds.to_dataarray().values.ravel().tolist() == [3, 0, 0.7]


def repeated(heading, first, second, values="value"):
    rows = [
        f"A,2020-01-0{day},{label},{3 * day + k}"
        for day in (1, 2)
        for k, label in enumerate([first, second])
    ]
    return "\n".join([f"site,date,{heading},{values}", *rows])


@pytest.mark.parametrize("values", ["value", "Ergebnis"])
def test_a_column_of_known_species_is_used_whatever_its_heading(read, values):
    ds = read(repeated("Stoff", "NO2", "PM2.5", values))
    assert_array_equal([ds.NO2[0], ds["PM2.5"][0]], [[3, 6], [4, 7]])


def test_files_of_one_species_each_keep_them_apart(tmp_path):
    for site, name in (("A", "NO2"), ("B", "O3")):
        (tmp_path / f"{site}.csv").write_text(f"site,date,Stoff,value\n{site},2020-01-01,{name},1")
    assert list(read_stations(tmp_path / "*.csv")) == ["NO2", "O3"]


def test_a_column_of_clock_times_is_used_where_rows_repeat(read):
    assert times(read(repeated("klo", "06:00", "18:00")))[:2] == ["2020-01-01 06", "2020-01-01 18"]


@pytest.mark.parametrize("duplicates", [None, "mean", "first"])
@pytest.mark.parametrize(
    ("labels", "values"), [(("lead", "zinc"), "value"), ((8, 14), "value"), ((0.5, 2), "oxygen")]
)
def test_rows_that_a_column_tells_apart_are_never_merged(read, labels, values, duplicates):
    table = repeated("kind", *labels, values)
    with pytest.raises(ValueError, match=r'"kind" tells apart.*columns=\{"species": "kind"\}'):
        read(table, duplicates=duplicates)
    assert list(read(table, columns={"species": "kind"})) == list(map(str, labels))
    ds = read(table, columns={"instrument": "kind"}, duplicates="mean")
    assert_array_equal(ds[values], [[3.5, 6.5]])


@pytest.mark.parametrize(("heading", "labels"), [("klo", (1, 2, 3)), ("depth (m)", (5, 20, 70))])
def test_numbers_that_label_the_rows_of_one_day_are_no_species(read, heading, labels):
    rows = [f"A,2020-01-01,{label},{value}" for label, value in zip(labels, (4, 9, 7), strict=True)]
    with pytest.raises(ValueError, match="tells apart"):
        read("\n".join([f"site,date,{heading},O2", *rows]))


@pytest.mark.parametrize(
    "table",
    [
        "STATIONS_ID;MESS_DATUM;pm\n7;2020011405;3\n",
        "site\tdatetime\tpm\n15s\t20d\t14n\n7\t2020-01-14 05:00\t3\n",
        "site,Date(dd:mm:yyyy),Time(hh:mm:ss),pm\n7,14:01:2020,05:00:00,3\n",
        "Site//Lieu,Network ID,Date//Date,Time//Heure,pm\n7,12,2020-01-14,'05:00',3\n",
    ],
)
def test_habits_of_other_agencies(read, table):
    ds = read(table)
    assert (ds.station.item(), times(ds), list(ds)) == ("7", ["2020-01-14 05"], ["pm"])


def test_a_column_that_tells_files_apart_is_found(tmp_path):
    for value, name in enumerate(["lead", "zinc"]):
        (tmp_path / f"{name}.csv").write_text(f"site,date,kind,value\nA,2020-01-01,{name},{value}")
    with pytest.raises(ValueError, match='"kind" tells apart'):
        read_stations(tmp_path / "*.csv")


def test_replicates_with_sample_numbers_are_still_averaged(read):
    table = "Sample ID,site,date,Cd,Zn\nL1,A,2020-01-01,1,5\nL2,A,2020-01-01,2,7\n"
    assert read(table, duplicates="mean").Zn.item() == 6


ONE_SITE = "date,NO2\n2020-01-01,4\n2020-01-02,5\n"


@pytest.mark.parametrize(
    "preamble",
    [
        "Station,Mill Lane\nLatitude,51.5\nLongitude,-1.25\nDate,2021-06-01\n",
        "# Site name: Mill Lane\n# Lat = 51.5\n# Lon = 1.25 W\n",
        "Location=Mill Lane,long=-1.25,lat=51.5\n",
        "site,latitude,longitude\nMill Lane,51.5,-1.25\n\n",
    ],
)
def test_the_preamble_names_and_places_the_site(read, preamble):
    ds = read(preamble + ONE_SITE)
    assert (ds.station.item(), ds.lat.item(), ds.lon.item()) == ("Mill Lane", 51.5, -1.25)
    assert_array_equal(ds.NO2, [[4, 5]])
    assert read(preamble + ONE_SITE, station="M1").lat.sel(station="M1") == 51.5


def test_a_long_table_loses_its_species_from_the_name_of_its_site(tmp_path):
    for species in ("NO2", "PM2.5"):
        rows = f"date,pollutant,value\n2021-01-01,{species},4\n2021-01-02,{species},5\n"
        (tmp_path / f"mill_{species}_2021.csv").write_text(rows)
    ds = read_stations(tmp_path / "*.csv")
    assert ds.station.values.tolist() == ["mill"]
    assert ds.to_dataarray().count() == 4


def test_files_are_named_after_their_sites_and_joined(tmp_path):
    (tmp_path / "mill_lane_2020.csv").write_text(ONE_SITE)
    (tmp_path / "mill_lane_NO2_2021.csv").write_text(ONE_SITE.replace("2020", "2021"))
    (tmp_path / "site_2001.csv").write_text(ONE_SITE)
    ds = read_stations(tmp_path / "*.csv")
    assert ds.NO2.count("time").to_series().to_dict() == {"mill_lane": 4, "site_2001": 2}
    assert "lat" not in ds.coords
    (tmp_path / "s.txt").write_text("code,name,lat,lon\nM1,Mill Lane,1,2\n2001,Quay,3,4\n")
    ds = read_stations(tmp_path / "*.csv", positions=tmp_path / "s.txt")
    assert ds.lat.to_series().to_dict() == {"2001": 3, "M1": 1}


@pytest.mark.parametrize(
    ("heading", "positions"),
    [("Monitoring Site", None), ("sensor_id", None), ("Ort", "site,lat,lon\nA,1,2\nB,3,4\n")],
)
def test_a_table_of_several_sites_does_not_pass_for_one(read, heading, positions):
    ds = read(f"{heading},date,NO2\nA,2020-01-01,1\nB,2020-01-02,2\n", positions)
    assert ds.station.values.tolist() == ["A", "B"]


def test_a_first_row_of_data_does_not_pass_for_a_header(read):
    with pytest.raises(ValueError, match="has no header"):
        read("2020-01-01,4\n2020-01-02,5\n")


def test_station_is_refused_for_a_table_of_several(read):
    with pytest.raises(ValueError, match=r'one-site file, but .* has "A", "B"'):
        read("site,date,NO2\nA,2020-01-01,1\nB,2020-01-01,2\n", station="C")


@pytest.mark.parametrize(
    ("form", "first"), [("H{:02}", 1), ("{:02}:00", 0), ("{}", 1), ("hour_{}", 0), ("{}h", 1)]
)
def test_a_column_for_each_hour(read, form, first):
    hours = range(first, first + 24)
    header = ",".join(["site,date,parameter", *map(form.format, hours), "mean"])
    ds = read(f"{header}\nA,2020-01-31,O3,{','.join(map(str, hours))},12\n")
    assert list(ds) == ["O3"]
    assert_array_equal(ds.O3[0], (ds.time - np.datetime64("2020-01-31")) / np.timedelta64(1, "h"))


def test_hours_with_a_flag_each(read):
    ds = read("ESTACION;MAGNITUD;AÑO;MES;DÍA;H01;V01;H02;V02;H03;V03\n4;7;2020;2;3;5;V;0;N;6;V\n")
    assert times(ds)[0] == "2020-02-03 01"
    assert_array_equal(ds["7"], [[5, nan, 6]])


def test_a_column_for_each_day_ends_with_the_month(read):
    table = "site,year,month,D28,D29,D30\nA,2020,2,1,2,{}\n"
    assert times(read(table.format(0))) == ["2020-02-28 00", "2020-02-29 00"]
    with pytest.raises(ValueError, match="a day that its month lacks"):
        read(table.format(3))


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("date,time", "2020-12-31,24:00", {}),
        ("date", "31.12.2020 24:00", {"date_format": "%d.%m.%Y %H:%M"}),
        ("date,time", "2020-12-31,2400", {}),
        ("datetime,datetime_utc", "2020-12-31 19:00,2021-01-01 00:00", {}),
        ("Date (local),Time (local),Date (UTC),Time (UTC)", "2020-12-31,19:00,2021-01-01,0:00", {}),
        ("Date de fin,Date de début", "2021-01-02,2021-01-01", {}),
        ("Date,Time,Time GMT", "2021-01-01,00:00,23:00", {}),
    ],
)
def test_midnight(read, header, cells, options):
    ds = read(f"site,{header},pm\nA,{cells},1\n", **options)
    assert (times(ds), list(ds)) == (["2021-01-01 00"], ["pm"])


def test_files_on_different_clocks_are_warned_of(tmp_path):
    (tmp_path / "a.csv").write_text("site,date,pm\nA,2020-01-01 10:00Z,1\n")
    (tmp_path / "b.csv").write_text("site,date,pm\nB,2020-01-01 10:00,1\n")
    with pytest.warns(UserWarning, match="b.csv names no zone"):
        read_stations(tmp_path / "*.csv")


@pytest.mark.parametrize("options", [{}, {"date_format": "%m/%d/%y"}])
def test_two_digit_years_do_not_land_in_the_future(read, options):
    years = [date.today().year - 95, date.today().year]
    ds = read("site,date,pm\n" + "".join(f"A,12/30/{y % 100:02},1\n" for y in years), **options)
    assert ds.time.dt.year.values.tolist() == years


@pytest.mark.parametrize(
    "text",
    ["µg-m3", "ugm-3", "ug.m-3", "UG/M3", "μg m⁻³", "mcg/m3", "µg/mc", "ug_m3", "ugm-3 (BAM)"],
)
def test_spellings_of_a_unit(text):
    assert parse_unit(text) == parse_unit("ug/m3")


def test_brackets_that_hold_no_unit(read):
    headings = "AOD[tau],N[AOD[tau]],T [max],T [min],Potassium (K),Ratio (NO/NOx),Turbidity [NTU]"
    ds = read(f"site,{headings}\nA,1,2,3,4,5,6,7\n")
    assert {name: ds[name].attrs.get("units") for name in ds} == {
        **dict.fromkeys(["AOD", "T [max]", "T [min]", "Potassium (K)", "Ratio (NO_NOx)"]),
        "Turbidity": "NTU",
    }


def test_batches_and_late_surprises_do_not_change_the_reading(read, monkeypatch):
    rows = [f"{k % 3:03},2020-01-{k // 3 + 1:02},{k}.5,x" for k in range(30)]
    table = "\n".join(["site,date,pm,note", *rows]) + "é"
    expected = read(table)
    monkeypatch.setattr(splitter, "_BATCH_CELLS", 16)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 7)
    monkeypatch.setattr(delimited, "HEADER_SEARCH_LINES", 3)
    assert read(table.replace("\n", "\r\n").encode("cp1252")).identical(expected)
    monkeypatch.setattr(delimited, "_PART_BYTES", 100)
    monkeypatch.setattr(delimited, "core_count", lambda: 3)
    assert read(table.encode("cp1252")).identical(expected)
    assert read(table.replace(",x", ',"' + "a\n" * 40 + '"', 1)).pm.identical(expected.pm)
    for row in (rows[14], rows[15]):
        with pytest.raises(ValueError, match="no heading above it"):
            read(table.replace(row, row + ",1,2,3"))


@pytest.mark.parametrize("seed", range(5))
def test_cells_are_split_as_the_csv_module_splits_them(seed):
    rng = np.random.default_rng(seed)
    pieces = ["a", "bc", "é", "1", " ", ",", ",", ",", '"', '""', "\n", "\r\n", "\r"]
    text = "".join(rng.choice(pieces, 2000)) + 'a"\n'
    expected = list(csv.reader(io.StringIO(text, newline=""), skipinitialspace=True))
    raw = text.encode()
    reader = splitter.Splitter(",", 1)
    reader.read(raw[k : k + 11] for k in range(0, len(raw), 11))
    columns = reader.cells("utf-8")
    assert reader.n_rows == len(expected)
    for number, row in enumerate(expected):
        cells = {place: column[number] for place, column in columns.items() if column[number]}
        assert cells == {place: cell for place, cell in enumerate(row) if cell}
