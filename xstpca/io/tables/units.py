"""Units as tables spell them, and conversion between those of one kind."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

_GRAMS = {"kg": 1e3, "g": 1.0, "mg": 1e-3, "ug": 1e-6, "ng": 1e-9, "pg": 1e-12}
# What a mass may be divided by: its CF spelling, the kind of the ratio, and the scale.
_DENOMINATORS = {
    "m3": ("m-3", "mass by volume", 1.0),
    "l": ("L-1", "mass by volume", 1e3),
    "ml": ("mL-1", "mass by volume", 1e6),
    "kg": ("kg-1", "mass by mass", 1e-3),
    "g": ("g-1", "mass by mass", 1.0),
}
_ABBREVIATIONS = {
    "micro ?gram(me)?s?|microg|mcg": "ug",
    "nanogram(me)?s?": "ng",
    "milligram(me)?s?": "mg",
    "cubic ?met(er|re)s?|(?<=/)mc$": "m3",
    "lit(er|re)s?": "l",
    "parts per million": "ppm",
    "parts per billion": "ppb",
    "parts per trillion": "ppt",
    " per ": "/",
    "°|degrees?[ _]?|deg_": "deg",
    "μ": "u",
    r"\^|\*\*": "",
}
# A unit may be followed by the instrument's method, but not "(LC)" or "(25 C)", its conditions.
_METHOD = re.compile(r"(?<=3) ?\((?!(lc|sc|stp|25 ?c)\))[^()]*\)$")
# Units that are not converted, but that show a bracket or a ratio to be a unit.
_OTHER_UNITS = re.compile(
    r"[kmunpµμc]?(g|l|m|s|mol|eq|w|j|v|pa|bq|sv|bar)[23]?|h|hr|d|day|min|yr|year|ha|t|in|inch(es)?"
    r"|ntu|fnu|psu|pss|du|ph|c|f|cfu|mpn|cells|counts?|kt|kts|knots?|mph|cfs|atm|mmhg|db|dba|ppbc"
    r"|ppmc|dv|lux|aqi|sec|kg|ug|oktas?|ft3?|particles|index|unitless|none",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class PhysicalUnit:
    """A unit as CF spells it; `value * scale + offset` is in the base unit of its kind."""

    name: str
    kind: str
    scale: float = 1.0
    offset: float = 0.0


_NAMED = {
    spelling: unit
    for spellings, unit in {
        "ppm ppmv umol/mol": PhysicalUnit("ppm", "mixing ratio", 1e-6),
        "ppb ppbv nmol/mol": PhysicalUnit("ppb", "mixing ratio", 1e-9),
        "ppt pptv pmol/mol": PhysicalUnit("ppt", "mixing ratio", 1e-12),
        "degc degcelsius degcentigrade celsius": PhysicalUnit("degC", "temperature", 1.0, 273.15),
        "degf degfahrenheit fahrenheit": PhysicalUnit("degF", "temperature", 5 / 9, 459.67 * 5 / 9),
        "k kelvin": PhysicalUnit("K", "temperature"),
        "mm": PhysicalUnit("mm", "length", 1e-3),
        "cm": PhysicalUnit("cm", "length", 1e-2),
        "m meters metres": PhysicalUnit("m", "length"),
        "km": PhysicalUnit("km", "length", 1e3),
        "ft feet": PhysicalUnit("ft", "length", 0.3048),
        "pa": PhysicalUnit("Pa", "pressure"),
        "hpa mbar millibar millibars": PhysicalUnit("hPa", "pressure", 1e2),
        "kpa": PhysicalUnit("kPa", "pressure", 1e3),
        "m/s ms-1 m.s-1": PhysicalUnit("m s-1", "speed"),
        "km/h": PhysicalUnit("km h-1", "speed", 1 / 3.6),
        "% percent": PhysicalUnit("%", "share"),
        "deg": PhysicalUnit("degree", "angle"),
    }.items()
    for spelling in spellings.split()
}


def parse_unit(text: str) -> PhysicalUnit:
    """The unit that `text` spells. An unknown one is a kind of its own, so it never converts."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-").lower()
    plain = _METHOD.sub("", plain)
    for word, short in _ABBREVIATIONS.items():
        plain = re.sub(word, short, plain)
    plain = re.sub(r"(?<=g)[ .·*_]?(l|ml|kg|g)-1", r"/\1", plain)
    plain = re.sub(r"(?<=g)([ .·*_/-]?m-3|[ .·_-]?m3)", "/m3", plain)
    plain = re.sub(r"/nm3$", "/m3stp", plain)  # a "normal" cubic metre
    plain = re.sub(r"[ ()]", "", plain).rstrip(".")
    if plain in _NAMED:
        return _NAMED[plain]
    match = re.fullmatch(r"([kmunp]?g)/(m3|l|ml|kg|g)(lc|sc|stp|25c)?", plain)
    if not match:
        return PhysicalUnit(text, text)
    mass, denominator, conditions = match.groups()
    per, kind, scale = _DENOMINATORS[denominator]
    # Air at standard conditions is not air at local ones, and no factor relates them.
    if conditions not in (None, "lc"):
        kind += " at standard conditions"
    return PhysicalUnit(f"{mass} {per}", kind, _GRAMS[mass] * scale)


def is_unit(text: str) -> bool:
    """Whether `text` is a known unit, or a ratio with one in it such as 'meq/L'."""
    if parse_unit(text).kind != text:
        return True
    ratio = re.fullmatch(r"([^\W\d]{1,5})/([^\W\d]{1,3}[23]?)", text)
    if not ratio or text.casefold() in ("max/min", "min/max", "n/d", "m/f"):
        return False
    return any(map(_OTHER_UNITS.fullmatch, ratio.groups()))


def may_be_unit(text: str) -> bool:
    """Whether the text in square brackets could be a unit, unlike "tau_a", "max" or "500nm"."""
    if re.search(r"[_\[]|^(\d+ ?[a-z]+|min)$", text):
        return False
    has_notation = re.search(r"[/%‰°#^]|-\d|^[-1]$", text)
    return bool(has_notation) or all(map(_OTHER_UNITS.fullmatch, re.split("[ .·]", text)))
