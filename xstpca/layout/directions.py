"""Notice values that wrap around, such as a wind direction, which no linear method can average."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from xstpca._runtime import warn

_ANGLE_UNITS = re.compile(r"(deg(rees?)?|°)([ _]?(t|true|north|from.*|compass))?|rad(ians?)?", re.I)
_COMPASS_WORDS = {"direction", "dir", "azimuth", "bearing", "heading", "aspect", "course"}
_WIND_OR_WAVE = re.compile(r"(wd|wdir|mwd|(wind|wave|current)[ _]?dir(ection)?)[ _]?(\d+m?)?", re.I)


def warn_of_direction(name: str, attrs: Mapping[Any, Any]) -> None:
    if _is_direction(name, attrs):
        warn(
            f'"{name}" is a direction, but is taken as a plain number: between 359° and 1° comes '
            "180°. Fill its sine and its cosine as two variables, and join them with numpy.arctan2."
        )


def _is_direction(name: str, attrs: Mapping[Any, Any]) -> bool:
    units = str(attrs.get("units", "")).strip()
    standard_name = str(attrs.get("standard_name", ""))
    if not units:
        is_standard = standard_name.endswith(("_from_direction", "_to_direction", "azimuth_angle"))
        return is_standard or _WIND_OR_WAVE.fullmatch(name) is not None
    text = " ".join([name, standard_name, str(attrs.get("long_name", ""))]).lower()
    is_named = bool(_COMPASS_WORDS & set(re.findall("[a-z]+", text)) or _WIND_OR_WAVE.match(name))
    return is_named and _ANGLE_UNITS.fullmatch(units) is not None
