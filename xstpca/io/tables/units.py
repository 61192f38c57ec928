"""Units as tables spell them, and conversion between those of one kind."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

_MASSES = {"kg": 1e3, "g": 1.0, "mg": 1e-3, "ug": 1e-6, "ng": 1e-9, "pg": 1e-12}
_PER = {
    "m3": ("m-3", "mass by volume", 1.0),
    "l": ("L-1", "mass by volume", 1e3),
    "ml": ("mL-1", "mass by volume", 1e6),
    "kg": ("kg-1", "mass by mass", 1e-3),
    "g": ("g-1", "mass by mass", 1.0),
}
_WORDS = {
    "micrograms?": "ug",
    "nanograms?": "ng",
    "milligrams?": "mg",
    "cubic ?met(er|re)": "m3",
    "lit(er|re)": "l",
    "parts per million": "ppm",
    "parts per billion": "ppb",
    "parts per trillion": "ppt",
    " per ": "/",
    "°|degrees?[ _]?": "deg",
    "μ": "u",
    r"\^|\*\*": "",
}


@dataclass(frozen=True)
class Unit:
    """A unit as CF spells it; `value * scale + offset` is in the base unit of its kind."""

    name: str
    kind: str
    scale: float = 1.0
    offset: float = 0.0


_NAMED = {
    spelling: unit
    for spellings, unit in {
        "ppm ppmv": Unit("ppm", "mixing ratio", 1e-6),
        "ppb ppbv": Unit("ppb", "mixing ratio", 1e-9),
        "ppt pptv": Unit("ppt", "mixing ratio", 1e-12),
        "degc degcelsius degcentigrade celsius": Unit("degC", "temperature", 1.0, 273.15),
        "degf degfahrenheit fahrenheit": Unit("degF", "temperature", 5 / 9, 459.67 * 5 / 9),
        "k kelvin": Unit("K", "temperature"),
        "mm": Unit("mm", "length", 1e-3),
        "cm": Unit("cm", "length", 1e-2),
        "m meters metres": Unit("m", "length"),
        "km": Unit("km", "length", 1e3),
        "ft feet": Unit("ft", "length", 0.3048),
        "pa": Unit("Pa", "pressure"),
        "hpa mbar millibars": Unit("hPa", "pressure", 1e2),
        "kpa": Unit("kPa", "pressure", 1e3),
        "m/s ms-1": Unit("m s-1", "speed"),
        "km/h": Unit("km h-1", "speed", 1 / 3.6),
        "% percent": Unit("%", "share"),
        "deg": Unit("degree", "angle"),
    }.items()
    for spelling in spellings.split()
}


def parse_unit(text: str) -> Unit:
    """The unit that `text` spells. An unknown one is a kind of its own, so it never converts."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").lower()
    for word, short in _WORDS.items():
        plain = re.sub(word, short, plain)
    plain = re.sub(r"[ .·]m-3", "/m3", re.sub(r"[ .·](l|ml|kg|g)-1", r"/\1", plain))
    plain = re.sub(r"[ ()]", "", plain).rstrip(".")
    if plain in _NAMED:
        return _NAMED[plain]
    match = re.fullmatch(r"([kmunp]?g)/(m3|l|ml|kg|g)(lc|sc|stp|25c)?", plain)
    if not match:
        return Unit(text, text)
    per, kind, scale = _PER[match[2]]
    # Air at standard conditions is not air at local ones, and no factor relates them.
    kind += " at standard conditions" if match[3] not in (None, "lc") else ""
    return Unit(f"{match[1]} {per}", kind, _MASSES[match[1]] * scale)


def is_unit(text: str) -> bool:
    """Whether `text` is a known unit, or a ratio of two short words such as 'meq/L'."""
    return parse_unit(text).kind != text or bool(
        re.fullmatch(r"(?!n/a)[^\W\d]{1,5}/[^\W\d]{1,3}[23]?", text, re.IGNORECASE)
    )
