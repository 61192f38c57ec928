"""What a column's heading says about its contents."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

# The usual headings of each role, as `key` spells them, best first.
_USUAL_HEADINGS = {
    "station": """stationid siteid stationcode sitecode stationno siteno stationnumber sitenumber
        locationid monitorid stn stid station site code location monitor id estacion stazione
        standort messstelle stationname sitename name""",
    "time": """datetime timestamp date datelocal sampledate samplingdate datetimeutc dateutc
        datetimelocal startdate datum fecha time zeit""",
    "lat": "lat latitude sitelatitude stationlatitude sitelat latdd latitud latitudine breite",
    "lon": """lon longitude long lng sitelongitude stationlongitude sitelon londd longitud
        longitudine lange""",
    "x": "x easting east xcoord xloc utmx",
    "y": "y northing north ycoord yloc utmy",
    "species": """species parameter parametername pollutant variable analyte compound component
        param paramcode substance""",
    "value": "value concentration conc result measurement val factvalue wert valeur valor",
    "units": "units unit unitsofmeasure unitofmeasure uom einheit unite unidad",
    "instrument": "poc instrument instrumentid sensor sensorid sampler replicate",
    "elevation": "elevation altitude elev alt",
    "name": "stationname sitename localsitename name",
}
KEYS_BY_ROLE = {role: names.split() for role, names in _USUAL_HEADINGS.items()}
ROLES = tuple(KEYS_BY_ROLE)
DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
TIME_OF_DAY_KEYS = (
    "time",
    "timelocal",
    "timeutc",
    "starttime",
    "hour",
    "zeit",
    "uhrzeit",
    "heure",
    "hora",
)
USUAL_KEYS = frozenset(name for names in KEYS_BY_ROLE.values() for name in names) | set(DATE_PARTS)

_ABOUT_VALUES = re.compile(r"(^|[^a-z])(flags?|qc|qa|unc|uncertainty|mdl|lod|status)\d*$")
_BRACKETS = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\])")


def key(heading: str) -> str:
    """A heading without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", heading).casefold() if c.isalnum())


def split_brackets(heading: str) -> tuple[str, str]:
    """'NO2 (ppb)' as ('NO2', 'ppb')."""
    match = _BRACKETS.fullmatch(heading)
    return (match[1], match[2] or match[3] or "") if match else (heading, "")


def bare_key(heading: str) -> str:
    """The key of a heading without its bracketed unit."""
    return key(split_brackets(heading)[0])


def describes_values(heading: str) -> bool:
    """Whether a column holds flags, limits or uncertainties rather than measurements."""
    return bool(_ABOUT_VALUES.search(split_brackets(heading)[0].casefold()))


def listing(names: Sequence[object], most: int = 12) -> str:
    """Names in quotes for a message, cut short where there are many."""
    text = ", ".join(f'"{name}"' for name in names[:most])
    return text + (f" and {len(names) - most} more" if len(names) > most else "")
