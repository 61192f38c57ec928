"""A model in a few lines, as text and as HTML. Nothing here reads the data or fits anything."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xstpca.layout.new_data import Layout
from xstpca.models.methods import option_names

if TYPE_CHECKING:
    from xstpca.models.model import Model

_COMMON = ("covariates", "mask", "weights", "pretransform", "standardize", "quality", "total")
_SOLVER_LIMITS = ("tol", "tolerance", "max_iter")
_MOST_LISTED, _WIDTH, _INDENT = 6, 96, 12


def as_text(model: Model) -> str:
    lines = [f"<xstpca {_title(model)}>"]
    for name, text in _rows(model):
        lead = f"  {name}:".ljust(_INDENT)
        lines += textwrap.wrap(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * _INDENT)
    return "\n".join(lines)


def as_html(model: Model) -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{_escape(text)}</td></tr>"
        for name, text in _rows(model)
    )
    return f"<div><strong>xstpca {_escape(_title(model))}</strong><table>{rows}</table></div>"


def _escape(text: str) -> str:
    # Notebooks typeset whatever stands between dollar signs within one element.
    return html.escape(text).replace("$", "<span>$</span>")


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
    total, transforms = layout.reading.total, layout.scaling.transforms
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


def _title(model: Model) -> str:
    variables = model._labels.variables
    names = [f'"{plain(own.name)}"' for own in variables if own.name is not None]
    units = data_units(model._layout)
    return (
        f"{model._state.method} model"
        + (f" of {_some(names)}" if names else "")
        + (f" [{units}]" if units else "")
    )


def _rows(model: Model) -> list[tuple[str, str]]:
    rows = {
        "Data": _data(model),
        "Time": _time(model),
        "Modes": _modes(model),
        "Settings": _settings(model),
        "Error": _error(model),
        "Warning": _trouble(
            model.diagnostics if model._state.params["local"] else model._state.diagnostics
        ),
    }
    return [(name, plain(text)) for name, text in rows.items() if text]


def _some(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share == 0 or 0.01 <= share <= 0.99 else f"{share:.1%}"


def _data(model: Model) -> str:
    axes = model._axes
    sizes = ", ".join(f"{dim}: {size:,}" for dim, size in model._labels.sizes.items())
    places = f"{int(axes.inside.sum()):,} {'pixels' if axes.space.is_grid else 'stations'}"
    missing = _percent(model._state.diagnostics["missing_fraction"])
    return f"({sizes}); {places} in the domain; {missing} missing"


def _time(model: Model) -> str:
    labels = model._labels
    if labels.roles.time_coordinate not in labels.coords:
        return ""
    clock = labels.coords[labels.roles.time_coordinate]
    values = np.atleast_1d(clock.values)
    calendar = model._axes.time and model._axes.time.calendar
    span = f"{date_text(values.min())} to {date_text(values.max())}"
    if clock.dtype.kind in "iuf":
        span += f" {clock.attrs.get('units', '')}"
    return span + ("" if calendar in (None, "standard") else f" ({calendar} calendar)")


def _modes(model: Model) -> str:
    params, ratio = model._state.params, model.explained_variance_ratio()
    shares = ratio.mean([dim for dim in ratio.dims if dim != "mode"]).values
    text = f"{params['n_modes']}"
    if params.get("rotated_modes"):
        text += f" ({params['rotated_modes']} varimax-rotated)"
    text += f", explaining {_percent(shares.sum())} of the variance"
    text += " of the average species" if ratio.ndim > 1 else ""
    return text + (f" ({_some([_percent(own) for own in shares])})" if len(shares) > 1 else "")


def _value(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.3g}"
    if isinstance(value, tuple | list | np.ndarray):
        return f"({_some([_value(own) for own in value])})"
    if isinstance(value, dict):
        return f"{{{_some([f'{key}: {_value(own)}' for key, own in value.items()])}}}"
    return str(value)


def _settings(model: Model) -> str:
    params = model._state.params
    names = [name for name in option_names(model._state.method) if name not in _SOLVER_LIMITS]
    values = {name: params.get(name) for name in (*names, *_COMMON)}
    shown = {name: own for name, own in values.items() if own is not None and own is not False}
    shown["local"] = params["local"]
    return ", ".join(f"{name}={_value(own)}" for name, own in shown.items())


def _error(model: Model) -> str:
    # Without a local field the error is measured when first needed, which takes several fits.
    waiting = callable(getattr(model, "_unrotated", model)._pending)
    if waiting and not model._state.params["local"]:
        return "measured on first use of diagnostics or return_std"
    found = model.diagnostics
    if not np.isfinite(found.get("expected_rmse", np.nan)):
        return "too few values to measure it"
    text = f"RMSE {_rmse(model, found)} in held-out gaps"
    if np.isfinite(coverage := found.get("expected_coverage", np.nan)):
        text += f"; 90% intervals cover {float(coverage):.0%}"
    return text


def _rmse(model: Model, found: xr.Dataset) -> str:
    layout, species = model._layout, model._axes.species
    if "expected_rmse_by_species" in found:
        pairs = enumerate(zip(species, found["expected_rmse_by_species"].values, strict=True))
        return _some([f"{name} {_with(own, model_units(layout, k))}" for k, (name, own) in pairs])
    standardized = len(species) > 1 and model._state.params["standardize"]
    units = "standard deviations" if standardized else model_units(layout)
    return _with(float(found["expected_rmse"]), units)


def _with(value: float, units: str) -> str:
    return f"{value:.3g} ({units})" if " of " in units else f"{value:.3g} {units}".strip()


def _trouble(diagnostics: Mapping[Any, Any]) -> str:
    notes = [] if np.all(diagnostics["converged"]) else ["the fit did not converge"]
    if count := int(diagnostics.get("unfilled_places", 0)):
        notes.append(f"{count:,} places are cut off from every observation and stay empty")
    return "; ".join(notes)
