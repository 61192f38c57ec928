"""Names, units and dates of the user's data as text, for summaries and figures."""

from __future__ import annotations

from typing import Any

import numpy as np

from xstpca.layout.new_data import Layout


def plain(text: Any) -> str:
    """Text from a user's file on one line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def data_units(layout: Layout, species: int | None = None) -> str:
    """The units of one species, or those that all share; empty if there are none."""
    variables = layout.labels.variables
    if species is not None and layout.labels.as_dataset:
        variables = variables[species : species + 1]
    units = {plain(variable.attrs.get("units", "")) for variable in variables}
    return "" if len(units) > 1 or units == {"1"} else units.pop()


def model_units(layout: Layout, species: int | None = None) -> str:
    """The same after ``total`` and ``pretransform``."""
    total = layout.reading.total
    transforms = layout.scaling.transforms
    units = f"share of {plain(total)}" if total else data_units(layout, species)
    used = set(transforms if species is None else [transforms[species]])
    if len(used) > 1:
        return ""
    transform = used.pop()
    return units if transform is None else f"{transform} of {units or 'the data'}"


def date_text(value: Any) -> str:
    """A date of any calendar, without the hours if it has none; any other label as it is."""
    if isinstance(value, np.datetime64):
        text = str(value.astype("datetime64[m]")).replace("T", " ")
    elif hasattr(value, "strftime"):
        text = value.strftime("%Y-%m-%d %H:%M")
    else:
        return f"{value:.10g}" if isinstance(value, float | np.floating) else plain(value)
    return text.removesuffix(" 00:00")
