"""Files in the shapes of agencies' downloads. All values are invented."""

import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from xstpca.io.stations import read_stations

nan = np.nan


def times(ds):
    return ds.time.dt.strftime("%F %H").values.tolist()


@pytest.mark.parametrize(
    "header",
    [
        "State Code,County Code,Site Num,POC,Latitude,Longitude,Parameter Name,Date Local,"
        "Time Local,Date GMT,Time GMT,Sample Measurement,Units of Measure,MDL,Qualifier",
        "state_code,county_code,site_number,poc,latitude,longitude,parameter,date_local,time_local,"
        "date_gmt,time_gmt,sample_measurement,units_of_measure,detection_limit,qualifier",
    ],
)
def test_aqs_hourly_is_in_utc_across_time_zones(read, header):
    ds = read(
        f"{header}\n"
        "6,7,2,1,39,-121,Ozone,2019-07-01,16:00,2019-07-02,00:00,0.05,Parts per million,0.005,IT\n"
        "36,7,2,1,42,-75,Ozone,2019-07-01,19:00,2019-07-02,00:00,0.03,Parts per million,0.005,\n"
    )
    assert ds.station.values.tolist() == ["060070002", "360070002"]
    assert (times(ds), list(ds), ds.Ozone.units) == (["2019-07-02 00"], ["Ozone"], "ppm")
    assert_array_equal(ds.Ozone, [[0.05], [0.03]])


EEA = (
    "AirQualityStation,AirQualityStationEoICode,SamplingPoint,AirPollutant,AveragingTime,"
    "Concentration,UnitOfMeasurement,DatetimeBegin,DatetimeEnd,Validity,Verification\n"
)


def eea_row(hour, value, validity, averaging="hour"):
    period = f"2019-05-02 {hour:02}:00:00 +01:00,2019-05-02 {hour + 1:02}:00:00 +01:00"
    return f"STA.1,QQ0007A,SPO.9,O3,{averaging},{value},µg/m3,{period},{validity},3\n"


def test_eea_keeps_valid_values_below_detection(read):
    ds = read(EEA + eea_row(1, 55, 1) + eea_row(2, 0, -99) + eea_row(3, 0.5, 3) + eea_row(4, 9, -1))
    assert (list(ds), ds.station.item(), times(ds)[0]) == (["O3"], "QQ0007A", "2019-05-02 00")
    assert_array_equal(ds.O3, [[55, nan, 0.5, nan]])


def test_daily_and_hourly_means_are_not_averaged(read):
    table = EEA + eea_row(1, 55, 1) + eea_row(1, 70, 1, "day") + eea_row(2, 900, -1)
    with pytest.raises(ValueError, match='"AveragingTime" tells apart'):
        read(table)
    with pytest.warns(UserWarning, match='means over "day", "hour"'):
        read(EEA + eea_row(1, 55, 1) + eea_row(2, 70, 1, "day"))
    assert_array_equal(read(table, flags={"AveragingTime": "hour"}).O3, [[55, nan]])


@pytest.mark.parametrize(
    "positions",
    [
        "site,lat,lon\nQQAB012,50,8\n",
        "Air Quality Station EoI Code,Sampling Point Id,Latitude,Longitude\n"
        "QQAB012,SPO.QQ_QQAB012_8,50,8\nQQAB012,SPO.QQ_QQAB012_6001,50,8\n",
    ],
)
def test_eea_parquet_files_in_a_zip(tmp_path, positions):
    pytest.importorskip("pyarrow")
    start = pd.date_range("2023-02-01", periods=2, freq="h")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for code, values in {8: ["12.345", "-999"], 6001: ["7.1", "8.2"]}.items():
            table = {"Samplingpoint": f"QQ/SPO.QQ_QQAB012_{code}", "Pollutant": code}
            table |= {"Start": start, "End": start + pd.Timedelta("1h"), "Unit": "ug.m-3"}
            table["Value"] = [Decimal(value).quantize(Decimal("1e-18")) for value in values]
            table["Validity"] = [-1 if value == "-999" else 1 for value in values]
            archive.writestr(f"E1a/{code}.parquet", pd.DataFrame(table).to_parquet())
    assert read_stations(tmp_path / "download.zip").sizes["station"] == 2
    (tmp_path / "sites.csv").write_text(positions)
    ds = read_stations(tmp_path / "download.zip", positions=tmp_path / "sites.csv")
    assert (ds.station.item(), ds.NO2.units, times(ds)[0]) == ("QQAB012", "ug m-3", "2023-02-01 00")
    assert_array_equal([ds.NO2[0], ds["PM2.5"][0]], [[12.345, nan], [7.1, 8.2]])


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("locationId,location,local,utc", "2022-01-05T09:00:00+05:00,2022-01-05T04:00:00+00:00"),
        (
            "location_id,location_name,datetimeLocal,datetimeUtc",
            "2022-01-05 09:00,2022-01-05 04:00",
        ),
        ("location_id,location,sensors_id,datetime", "{},2022-01-05T09:00:00+05:00"),
    ],
)
def test_openaq(read, header, time):
    ds = read(
        f"{header},parameter,value,unit,latitude,longitude\n"
        f"81,Mill,{time.format(1)},pm25,33,µg/m³,41,69\n81,Mill,{time.format(2)},o3,0.02,ppm,41,69\n"
    )
    assert (ds.station.item(), ds.station_name.item(), ds.source) == ("81", "Mill", "OpenAQ")
    assert (times(ds), ds.pm25.item(), ds.o3.item()) == (["2022-01-05 04"], 33, 0.02)


UK_TITLES = "Hourly data\nAll Data GMT hour ending\nStatus: V=Verified N=Not Verified S=Suspect\n"


def test_uk_air_with_sites_side_by_side(read):
    ds = read(
        UK_TITLES + "Site Name,,Mill Lane,,,,Quay,\nLatitude,,51.5,,,,53,\nLongitude,,-1,,,,-2,\n"
        "Date,Time,Ozone,Status,Nitric oxide,Status,Ozone,Status\n"
        "01/02/2020,23:00:00,30,N ugm-3,2,S ugm-3,50,V ugm-3 (UV)\n"
        "01/02/2020,24:00:00,No data,,3,V mgm-3,51,V ugm-3\nEnd\n"
    )
    assert ds.lat.to_series().to_dict() == {"Mill Lane": 51.5, "Quay": 53}
    assert times(ds) == ["2020-02-01 23", "2020-02-02 00"]
    assert_array_equal(ds.Ozone, [[30, nan], [50, 51]])
    assert_array_equal(ds["Nitric oxide"][0], [nan, 3])
    assert (ds.Ozone.units, ds["Nitric oxide"].units) == ("ug m-3", "mg m-3")


def test_uk_air_file_of_one_year(read):
    ds = read(
        UK_TITLES + ",,Mill Lane\nDate,time,PM<sub>10</sub>,status,unit,CO,status,unit\n \n"
        "01-02-2020,01:00,14.5,R,ugm-3 (Ref.eq),0.2,P*,mgm-3\n01-02-2020,02:00,,,,0.3,P,mgm-3\n"
    )
    assert (ds.station.item(), times(ds)[0]) == ("Mill Lane", "2020-02-01 01")
    assert {name: ds[name].units for name in ds} == {"PM10": "ug m-3", "CO": "mg m-3"}


AIRNOW = {
    "hourly": "02/03/22|07:00|060010009|Mill, North|-8|OZONE|PPB|31|Air District\n"
    "02/03/22|07:00|060010009|Mill, North|-8|PM2.5|UG/M3|-999|Air District\n",
    "observations": "AQSID,SiteName,Status,Latitude,Longitude,GMTOffset,ValidDate,ValidTime,"
    "OZONE_AQI,OZONE_Measured,PM25,PM25_Unit,OZONE,OZONE_Unit\n"
    "60010009,Mill,Active,37,-122,-8,02/03/2022,07:00,29,1,4,UG/M3,31,PPB\n",
    "service": '"37.1","-122.2","2022-02-03T07:00","OZONE","31.0","PPB","29","1","Mill",'
    '"District","060010009","840060010009"\n',
    "service, raw": '"37.1","-122.2","2022-02-03T07:00","OZONE","31.0","PPB","33.0","29","1",'
    '"Mill","District","060010009","840060010009"\n',
}


@pytest.mark.parametrize("form", AIRNOW)
def test_airnow(read, form):
    ds = read(AIRNOW[form])
    assert (ds.station.item(), times(ds), ds.source) == ("060010009", ["2022-02-03 07"], "AirNow")
    assert (ds.OZONE.item(), ds.OZONE.units) == (31, "ppb")
    assert "OZONE_AQI" not in ds


def test_airnow_daily(read):
    ds = read("02/03/22|060010009|Mill|PM2.5-24hr|UG/M3|6.5|24|District|27|0|37.1|-122.2|8400\n")
    assert (ds["PM2.5-24hr"].item(), ds.lat.item(), times(ds)) == (6.5, 37.1, ["2022-02-03 00"])


def dly(element, *cells):
    padded = [*cells, *["-9999   "] * (31 - len(cells))]
    return f"QQC00012345201902{element}{''.join(padded)}\n"


BY_YEAR = (
    "QQC00012345,20190201,TMAX,-53,,,7,0700\nQQC00012345,20190201,PRCP,0,T,,7,\n"
    "QQC00012345,20190202,TMAX,480,,X,7,0700\n"
)
GHCN = {
    "by year": BY_YEAR,
    "with a header": "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" + BY_YEAR,
    "fixed width": dly("TMAX", "  -53  7", "  480 X7") + dly("PRCP", "    0T 7"),
    "by station": "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,PRCP,PRCP_ATTRIBUTES,TMAX,"
    'TMAX_ATTRIBUTES\nQQC00012345,2019-02-01,44,-70,9,MILL,0,"T,,7","  -53",",,7"\n'
    'QQC00012345,2019-02-02,44,-70,9,MILL,,,"  480",",X,7"\n',
    "order": "STATION,NAME,DATE,PRCP,PRCP_ATTRIBUTES,TMAX,TMAX_ATTRIBUTES\n"
    'QQC00012345,MILL,2019-02-01,0.0,"T,,7",-5.3,",,7"\nQQC00012345,MILL,2019-02-02,,,48.0,",X,7"\n',
    "service": 'date,datatype,station,attributes,value\n2019-02-01,TMAX,QQC00012345,",,7,",-5.3\n'
    '2019-02-01,PRCP,QQC00012345,"T,,7,",0\n2019-02-02,TMAX,QQC00012345,",X,7,",48\n',
}


@pytest.mark.parametrize("form", GHCN)
def test_ghcn_daily_drops_failed_checks(read, form):
    stations = "QQC00012345  44.1234  -70.5000   91.4 ME MILL BROOK                     HCN 72600\n"
    ds = read(GHCN[form], stations)
    assert (set(ds), ds.source) == ({"TMAX", "PRCP"}, "NOAA GHCN daily")
    assert (ds.lat.item(), ds.elevation.units, ds.station_name.item()) == (
        44.1234,
        "m",
        "MILL BROOK",
    )
    assert_array_equal([ds.TMAX[0, :2], ds.PRCP[0, :2]], [[-5.3, nan], [0, nan]])
    assert ds.sizes["time"] == (28 if form == "fixed width" else 2)
