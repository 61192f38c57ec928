"""The producers whose files are known by sight. Each is a row of data; `exports` applies them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class FlagCodes:
    """Patterns for a flag's codes. A code that matches neither has no known meaning."""

    invalid: str
    valid: str = ".*"


@dataclass(frozen=True)
class Producer:
    """One kind of file. Headings are spelled as `names.key` does, and patterns match whole texts.

    Attributes
    ----------
    signature
        Headings that the file has all of. Here and in ``columns``, "a|b" is either of two.
    preamble
        A pattern that is found above the header.
    first_row, headings, widths
        A pattern for the first row's cells, joined by bars. For files without a header, the
        headings that the columns get, and their widths where no separator parts them.
    columns
        The headings of a role, where the usual ones would not do.
    values
        A pattern for the headings of measurements, whose group, if it has one, is the species.
    flags
        By pattern of heading. Other columns are then no flags. With None, the usual rules hold.
    code_widths
        The digits in each part of the station code. The parts are joined without hyphens.
    code_within
        Patterns for the parts of a station code that a table of positions may go by.
    species_names
        The name for a code, or for another spelling in capitals.
    units
        By pattern of species: what whole numbers are divided by, and their unit then.
    avoided
        Where one sample fills several rows, headings and the words that count against a row, the
        weightiest first.
    site_above_values
        Whether the line above the header names each site over its first column.
    describes_sites
        Whether the other columns that never vary within a station are worth keeping.
    note
        What goes into the history.
    """

    name: str = ""
    signature: str = ""
    preamble: str = ""
    first_row: str = ""
    headings: Sequence[str] = ()
    widths: Sequence[int] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    values: str = ""
    flags: Mapping[str, FlagCodes] | None = None
    missing: Sequence[float] = ()
    date_order: str = ""
    in_utc: bool = False
    code_widths: Sequence[int] = ()
    code_within: Sequence[str] = ()
    species_names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    elevation_units: str = ""
    avoided: Mapping[str, str] = field(default_factory=dict)
    site_above_values: bool = False
    describes_sites: bool = True
    note: str = ""

    def begins_with(self, cells: Sequence[str]) -> bool:
        return bool(self.first_row and re.fullmatch(self.first_row, "|".join(cells).rstrip("|")))

    def has_signature(self, keys: Collection[str], preamble: str) -> bool:
        has_headings = all(set(entry.split("|")) & set(keys) for entry in self.signature.split())
        return bool(self.signature and has_headings and re.search(self.preamble, preamble))


UNKNOWN_PRODUCER = Producer()

_AQS = Producer(
    "US EPA Air Quality System",
    flags={},  # its qualifiers annotate valid values; an invalid one is left empty
    date_order="mdy",
    code_widths=(2, 3, 4),
    describes_sites=False,
)
_AQS_COLUMNS = {
    "station": "statecode countycode sitenum|sitenumber",
    "species": "parametername|parameter|parametercode",
}
_EEA = Producer(
    "European Environment Agency",
    # 2 and 3 are valid values below the limit of detection, and 4 is ozone on another scale.
    flags={"validity": FlagCodes(invalid=r"-\d+|0", valid="[1-4]")},
    species_names={"1": "SO2", "5": "PM10", "7": "O3", "8": "NO2", "9": "NOX", "10": "CO"}
    | {"20": "C6H6", "38": "NO", "6001": "PM2.5"},
    describes_sites=False,
)
_AIRNOW = Producer(
    "AirNow", flags={}, missing=(-999,), date_order="mdy", code_widths=(9,), describes_sites=False
)
_AIRNOW_COLUMNS = {"station": "aqsid", "value": "value"}
_AIRNOW_DATE = r"\d\d?/\d\d?/\d\d(\d\d)?"
_AIRNOW_API_ROW = r"(-?[\d.]+\|){2}\d{4}-\d\d-\d\dT\d\d:\d\d\|[A-Z][\w.]+\|-?[\d.]+\|[A-Z/3]+"
_AIRNOW_API_HEADINGS = ("latitude", "longitude", "UTC", "parameter", "value", "unit")
_AIRNOW_API_SITE = ("AQI", "category", "site name", "agency", "AQSID", "full AQSID")
_GHCN = Producer(
    "NOAA GHCN daily",
    # Any quality flag is a failed check. It is the second of the attributes.
    flags={r"qflag\d*": FlagCodes(".+"), ".*attributes": FlagCodes("[^,]*, ?[A-Z](,.*)?")},
    missing=(-9999,),
    date_order="mdy",
    elevation_units="m",
)
_GHCN_STATION = "[A-Z]{2}[A-Z0-9_-]{9}"
_GHCN_ELEMENT = "[A-Z][A-Z0-9]{3}"
_GHCN_UNITS = {
    "TMAX|TMIN|TAVG|TOBS|TAXN|ADPT|AWBT|MNPN|MXPN": (10, "degC"),
    "PRCP|EVAP|MDPR|WESD|WESF": (10, "mm"),
    "SNOW|SNWD": (1, "mm"),
    "AWND|WSF[125GIM]": (10, "m/s"),
    "ASLP|ASTP": (10, "hPa"),
}
_GHCN_DAYS = [
    f"{kind}{day}" for day in range(1, 32) for kind in ("VALUE", "MFLAG", "QFLAG", "SFLAG")
]

# The first that fits a file is its producer.
PRODUCERS = (
    replace(
        _AQS,
        signature="statecode countycode sitenum|sitenumber datelocal arithmeticmean",
        columns=_AQS_COLUMNS | {"time": "datelocal", "value": "arithmeticmean"},
        avoided={"eventtype": "exclu", "sampleduration": "avg"},
        note="Where a sample is listed several times, the row that includes exceptional events "
        "and is not a running or block average was read.",
    ),
    replace(
        _AQS,
        signature="statecode countycode sitenum|sitenumber samplemeasurement",
        columns=_AQS_COLUMNS | {"value": "samplemeasurement"},
    ),
    replace(
        _AQS,
        name="US EPA AirData",
        signature="siteid poc date aqsparametercode",
        columns={"station": "siteid", "instrument": "poc aqsparametercode"},
        values=r"daily[_ ](?:mean|max[_ ]\d+.hour)[_ ](.+)[_ ]concentration",
        code_widths=(9,),
        species_names={"OZONE": "Ozone", "PB": "Pb"},
    ),
    Producer(
        "IMPROVE",
        signature="sitecode date",
        preamble="(?im)^parameters$",
        columns={"species": "paramcode|parameter"},
        values="(.*):val(?:ue)?|val|value|factvalue",
        describes_sites=False,
        flags={".*status(flag)?": FlagCodes(r"[IM]\d")},
        missing=(-999,),
        date_order="mdy",
        elevation_units="m",
    ),
    replace(
        _EEA,
        signature="airqualitystationeoicode airpollutant concentration datetimebegin",
        columns={"time": "datetimebegin", "species": "airpollutant", "value": "concentration"},
    ),
    replace(
        _EEA,
        signature="samplingpoint pollutant start value validity",
        columns={"station": "samplingpoint", "time": "start", "value": "value"},
        code_within=("(?<=/).+", "(?<![A-Z0-9])[A-Z]{2}[A-Z0-9]{5}(?![A-Z0-9])"),
        note="Times are the starts of the periods, on the file's own clock.",
    ),
    Producer(
        "OpenAQ",
        signature="location|locationname parameter value utc|dateutc|datetimeutc|sensorsid",
        columns={"station": "locationid|location", "name": "locationname|location"},
    ),
    Producer(
        "UK-AIR",
        signature="date time status",
        preamble="(?i)GMT hour ending",
        # N is "not verified" here, and S is "suspect".
        flags={r"status\d*": FlagCodes(invalid="S", valid=r"[VRPN]\*?")},
        date_order="dmy",
        in_utc=True,
        site_above_values=True,
        note="Times are the ends of the hours.",
    ),
    replace(
        _AIRNOW,
        signature="aqsid validdate validtime gmtoffset",
        columns={"station": "aqsid", "time": "validdate validtime"},
        values="PM25|PM10|OZONE|NO2|CO|SO2",
        in_utc=True,
    ),
    replace(
        _AIRNOW,
        signature="site parameter nowcastconc rawconc qcname",
        columns={"value": "rawconc", "units": "concunit", "time": "year month day hour"},
        flags=None,
    ),
    replace(
        _AIRNOW,
        first_row=rf"{_AIRNOW_DATE}\|\d\d?:\d\d\|\w+\|[^|]*\|[-+(\d.,)]*(\|[^|]*){{3,4}}",
        headings=(
            *("date", "time", "AQSID", "site name", "GMT offset"),
            *("parameter", "unit", "value", "agency"),
        ),
        columns=_AIRNOW_COLUMNS,
        in_utc=True,
    ),
    replace(
        _AIRNOW,
        first_row=rf"{_AIRNOW_DATE}\|\w+\|[^|]*\|[A-Z][^|]*-\d+(hr|HR)\|.*",
        headings=(
            *("date", "AQSID", "site name", "parameter", "unit", "value", "hours", "agency"),
            *("AQI", "category", "latitude", "longitude", "full AQSID"),
        ),
        columns=_AIRNOW_COLUMNS,
    ),
    *(
        replace(
            _AIRNOW,
            first_row=rf"{_AIRNOW_API_ROW}(\|-?[\d.]+){{{len(raw) + 2}}}(\|[^|\d-].*|\|\d+\w* .*)?",
            headings=(*_AIRNOW_API_HEADINGS, *raw, *_AIRNOW_API_SITE),
            columns=_AIRNOW_COLUMNS,
        )
        for raw in (["raw value"], [])
    ),
    replace(
        _GHCN,
        signature="id date element datavalue qflag",
        first_row=rf"{_GHCN_STATION}\|\d{{8}}\|{_GHCN_ELEMENT}\|[^|]+(\|.?){{0,3}}(\|\d*)?",
        headings=("ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"),
        columns={"time": "date", "species": "element", "value": "datavalue"},
        units=_GHCN_UNITS,
    ),
    replace(
        _GHCN,
        first_row=rf"{_GHCN_STATION}\|\d{{4}}\|\d\d\|{_GHCN_ELEMENT}\|-?\d+\|.*",
        headings=("ID", "YEAR", "MONTH", "ELEMENT", *_GHCN_DAYS),
        widths=(11, 4, 2, 4, *(5, 1, 1, 1) * 31),
        columns={"species": "element"},
        values=r"VALUE\d+",
        units=_GHCN_UNITS,
    ),
    replace(  # its list of stations
        _GHCN,
        first_row=rf"{_GHCN_STATION}(\|-?\d+\.\d{{4}}){{2}}\|-?\d+\.\d\|([A-Z]{{2}})?\|.*",
        headings=("ID", "LATITUDE", "LONGITUDE", "ELEVATION", "STATE", "NAME"),
        widths=(11, 9, 10, 7, 3, 31),
    ),
    replace(  # the archive's file for one station; an order has its columns in another sequence
        _GHCN,
        first_row=r"STATION\|DATE\|LATITUDE\|LONGITUDE\|ELEVATION\|NAME\|\w{4}\|\w{4}_ATTRIBUTES.*",
        values=_GHCN_ELEMENT,
        units=_GHCN_UNITS,
    ),
    replace(
        _GHCN, signature="station date datatype value attributes", columns={"species": "datatype"}
    ),
    replace(
        _GHCN,
        signature="station date prcpattributes|tmaxattributes|tminattributes|tavgattributes",
        values=_GHCN_ELEMENT,
        note="The file states no units: they are those that were chosen for the order.",
    ),
)
