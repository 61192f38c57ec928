"""What a column's heading says about its contents."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

# The usual headings of each role, as `key` spells them, best first.
_USUAL_HEADINGS = {
    "station": """aqsid stationid siteid stationcode sitecode stationno siteno stationnumber
        sitenumber airqualitystationeoicode eoicode codesite codestation codestacion idstazione
        stationsid locationid monitorid stn stid station site code location monitor id estacion
        estacao stazione standort messstelle stationname sitename locationname nomsite name""",
    "time": """datetime timestamp date sampledate samplingdate startdate datum fecha time zeit""",
    "lat": "lat latitude sitelatitude stationlatitude sitelat latdd latitud latitudine breite"
    " coordinateslatitude",
    "lon": """lon longitude long lng sitelongitude stationlongitude sitelon londd longitud
        longitudine lange coordinateslongitude""",
    "x": "x easting east xcoord xloc utmx",
    "y": "y northing north ycoord yloc utmy",
    "species": """species parameter parametername pollutant variable analyte compound component
        param paramcode substance airpollutant pollutantname polluant contaminante magnitud
        inquinante poluente schadstoff komponente parametre parametro""",
    "value": """value concentration conc result measurement val factvalue wert valeur valor valore
        messwert samplemeasurement datavalue""",
    "units": """units unit unitsofmeasure unitofmeasure unitofmeasurement uom einheit unite
        unitedemesure unidad unidades unitadimisura""",
    "instrument": """poc instrument instrumentid sensor sensorid sensorsid sampler replicate
        samplingpoint samplingpointid puntomuestreo""",
    "elevation": "elevation altitude elev alt",
    "name": "stationname sitename localsitename locationname nomsite name",
}
KEYS_BY_ROLE = {role: names.split() for role, names in _USUAL_HEADINGS.items()}
ROLES = tuple(KEYS_BY_ROLE)
SITE_ROLES = ("station", "lat", "lon", "x", "y", "elevation", "name")
# These name the species only beside a column of values; in a wide table they mean other things.
VAGUE_SPECIES_KEYS = ("datatype", "element", "parametercode", "characteristicname", "indicator")
# From the year down to the second, each in several languages.
DATE_PARTS = (
    ("year", "ano", "anno", "annee", "jahr", "jaar"),
    ("month", "mes", "mese", "mois", "monat", "maand"),
    ("day", "dia", "giorno", "jour", "tag", "dag"),
    ("hour", "hora", "ora", "heure", "stunde", "uur"),
    ("minute", "minuto"),
    ("second",),
)
DATE_PART_KEYS = frozenset(name for names in DATE_PARTS for name in names)
TIME_OF_DAY_KEYS = ("time", "starttime", "zeit", "uhrzeit", *DATE_PARTS[3])
TIME_KEYS = frozenset(KEYS_BY_ROLE["time"]) | DATE_PART_KEYS | {"datelocal", "datetimelocal"}
TIME_KEYS |= {"dateutc", "datetimeutc"}
USUAL_KEYS = frozenset(name for names in KEYS_BY_ROLE.values() for name in names) | TIME_KEYS

_ROW_NUMBER_KEYS = ("index", "row", "rowid", "id", "fid", "objectid", "unnamed0")
_ABOUT_VALUES = re.compile(
    r"(^|[^a-z])(flags?|qc|qa|unc|uncertainty|mdl|lod|status|verification)\d*$"
)
_BRACKETS = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\])")
_COMMON_SPECIES = re.compile(
    r"pm(1|10|25)|no|no2|nox|noy|o3|so2|co|co2|ch4|nh3|h2s|c6h6|bc|ec|oc|so4|no3|nh4|tsp|ozone?"
    r"|benzene|(nitrogen|sulfur|sulphur)dioxide|carbonmonoxide|tmax|tmin|tavg|prcp|temperature"
)

# The words that mark a column as the companion of a measurement, by what it then holds.
_COMPANION_WORDS = {
    "validity": """valid validity validite validacion validation validita validade valido valide
        gultig gultigkeit""",
    "invalidity": "invalid rejected",
    "flag": """flag flags qflag mflag sflag qcflag qaflag statusflag qualityflag qc qa qaqc status
        statut stato quality qualite calidad qualita qualitat qualifier qualifiers attributes""",
    "units": "unit units einheit unite unidad",
}
_KIND_OF_WORD = {word: kind for kind, words in _COMPANION_WORDS.items() for word in words.split()}
_FILLER_WORDS = ("code", "codigo", "name", "level", "control", "data", "is", "de", "of", "id")
# "Air quality", "site status" and "valid hours" say nothing of one value's validity.
_NO_FLAG_OF = re.compile(
    r"air.*|water|site|station|monitor|n|num|count|percent|pct|days?|hours?|date|time|from|to"
)


@dataclass(frozen=True)
class Companion:
    """A column of flags or units. ``subject`` is the key of the rest of its heading."""

    kind: str
    subject: str = ""


@lru_cache(maxsize=2**14)
def key(heading: str) -> str:
    """A heading without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", heading).casefold() if c.isalnum())


def words(heading: str) -> list[str]:
    """The keys of a heading's words, also of those that run together as in "StatusFlag"."""
    parts = re.split(r"[\W_]+|(?<=[a-z\d])(?=[A-Z][a-z])", heading)
    return [key(part) for part in parts if part]


def split_brackets(heading: str) -> tuple[str, str]:
    """'NO2 (ppb)' as ('NO2', 'ppb')."""
    match = _BRACKETS.fullmatch(heading)
    return (match[1], match[2] or match[3] or "") if match else (heading, "")


def bare_key(heading: str) -> str:
    """The key of a heading without its bracketed unit."""
    return key(split_brackets(heading)[0])


def companion(heading: str) -> Companion | None:
    """What a heading such as "O3 flag" or "unit" promises."""
    if heading.endswith("_cd"):  # a code, but a flag only after another column's heading
        return Companion("suffix", key(heading.removesuffix("_cd")))
    parts = [word for word in words(split_brackets(heading)[0]) if word not in _FILLER_WORDS]
    if len(parts) > 1 and parts[-1].isdigit() and parts[-2] in _KIND_OF_WORD:
        parts.pop()
    kinds = [_KIND_OF_WORD.get(word.rstrip("0123456789")) for word in parts]
    if not parts or not (kinds[0] or kinds[-1]):
        return None
    kind = next(kind for kind in _COMPANION_WORDS if kind in kinds)
    subject = "".join(word for word, kind in zip(parts, kinds, strict=True) if kind is None)
    return None if _NO_FLAG_OF.fullmatch(subject) else Companion(kind, subject)


def describes_values(heading: str) -> bool:
    """Whether a column holds flags, limits, counts or uncertainties rather than measurements."""
    is_count = heading.startswith("N[")
    return is_count or bool(_ABOUT_VALUES.search(split_brackets(heading)[0].casefold()))


def numbers_rows(heading: str) -> bool:
    return key(heading) in _ROW_NUMBER_KEYS


def is_identifier(heading: str) -> bool:
    parts = words(split_brackets(heading)[0])
    return "id" in parts[:1] + parts[-1:]


def is_common_species(text: str) -> bool:
    return bool(_COMMON_SPECIES.fullmatch(bare_key(text)))


def listing(names: Sequence[object], most: int = 12) -> str:
    """Names in quotes for a message, cut short where there are many."""
    text = ", ".join(f'"{name}"' for name in names[:most])
    return text + (f" and {len(names) - most} more" if len(names) > most else "")
