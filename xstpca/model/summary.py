"""A model in a few lines, as text and as HTML. Nothing here reads the data or fits anything."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstpca.layout.text import data_units, date_text, model_units, plain
from xstpca.methods.registry import option_names
from xstpca.model.state import ModelState

_COMMON_SHOWN = (
    "covariates",
    "errors",
    "mask",
    "weights",
    "pretransform",
    "standardize",
    "quality",
    "total",
)
_SOLVER_LIMITS = ("tol", "tolerance", "max_iter")
# Longer lists are cut short, so that the summary stays a few lines.
_MOST_LISTED = 6
# In characters: a line of the text, and its column of row names, which "  Settings: " fills.
_WIDTH = 96
_INDENT = 12


def as_text(state: ModelState) -> str:
    lines = [f"<xstpca {_title(state)}>"]
    for name, text in _rows(state):
        lead = f"  {name}:".ljust(_INDENT)
        lines += textwrap.wrap(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * _INDENT)
    return "\n".join(lines)


def as_html(state: ModelState) -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{_escape(text)}</td></tr>"
        for name, text in _rows(state)
    )
    return f"<div><strong>xstpca {_escape(_title(state))}</strong><table>{rows}</table></div>"


def _escape(text: str) -> str:
    # Notebooks typeset whatever stands between dollar signs within one element.
    return html.escape(text).replace("$", "<span>$</span>")


def _title(state: ModelState) -> str:
    variables = state.labels.variables
    names = [f'"{plain(variable.name)}"' for variable in variables if variable.name is not None]
    units = data_units(state.layout)
    title = f"{state.method} model"
    if names:
        title += f" of {_listing(names)}"
    if units:
        title += f" [{units}]"
    return title


def _rows(state: ModelState) -> list[tuple[str, str]]:
    rows = {
        "Data": _data(state),
        "Time": _time(state),
        "Modes": _modes(state),
        "Settings": _settings(state),
        "Error": _error(state),
        "Warning": _warnings(state.all_diagnostics() if state.is_local else state.diagnostics),
    }
    return [(name, plain(text)) for name, text in rows.items() if text]


def _listing(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _percent(share: float) -> str:
    """With a decimal within 1% of either end, where rounding would suggest none or all."""
    return f"{share:.0%}" if share == 0 or 0.01 <= share <= 0.99 else f"{share:.1%}"


def _data(state: ModelState) -> str:
    axes = state.axes
    sizes = ", ".join(f"{dim}: {size:,}" for dim, size in state.labels.sizes.items())
    places = f"{int(axes.inside.sum()):,} {axes.space.place_noun}s"
    missing = _percent(state.diagnostics["missing_fraction"])
    text = f"({sizes}); {places} in the domain; {missing} missing"
    if n_outliers := state.diagnostics.get("n_outliers"):
        text += f"; {n_outliers:,} outlier{'s' * (n_outliers > 1)} left out"
    return text


def _time(state: ModelState) -> str:
    labels = state.labels
    if labels.roles.time_coordinate not in labels.coords:
        return ""
    coordinate = labels.coords[labels.roles.time_coordinate]
    values = np.atleast_1d(coordinate.values)
    calendar = state.axes.time and state.axes.time.calendar
    span = f"{date_text(values.min())} to {date_text(values.max())}"
    if coordinate.dtype.kind in "iuf":
        span += f" {coordinate.attrs.get('units', '')}"
    return span + ("" if calendar in (None, "standard") else f" ({calendar} calendar)")


def _modes(state: ModelState) -> str:
    params = state.params
    ratio = state.labels.label(state.modes.variance_shares(state.axes))
    shares = ratio.mean([dim for dim in ratio.dims if dim != "mode"]).values
    text = f"{params['n_modes']}"
    if params.get("rotated_modes"):
        text += f" ({params['rotated_modes']} varimax-rotated)"
    text += f", explaining {_percent(shares.sum())} of the variance"
    if ratio.ndim > 1:
        text += " of the average species"
    if len(shares) > 1:
        text += f" ({_listing([_percent(share) for share in shares])})"
    return text


def _value_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.3g}"
    if isinstance(value, tuple | list | np.ndarray):
        return f"({_listing([_value_text(entry) for entry in value])})"
    if isinstance(value, dict):
        entries = [f"{key}: {_value_text(entry)}" for key, entry in value.items()]
        return "{" + _listing(entries) + "}"
    return str(value)


def _settings(state: ModelState) -> str:
    params = state.params
    names = [name for name in option_names(state.method) if name not in _SOLVER_LIMITS]
    values = {name: params.get(name) for name in (*names, *_COMMON_SHOWN)}
    shown = {
        name: value for name, value in values.items() if value is not None and value is not False
    }
    shown["local"] = params["local"]
    return ", ".join(f"{name}={_value_text(value)}" for name, value in shown.items())


def _error(state: ModelState) -> str:
    # Without a local field the error is measured when first needed, which takes several fits.
    if not state.remainder.is_fitted:
        return "measured on first use of diagnostics or return_std"
    diagnostics = state.all_diagnostics()
    if not np.isfinite(diagnostics.get("expected_rmse", np.nan)):
        return "too few values to measure it"
    text = f"RMSE {_rmse(state, diagnostics)} in held-out gaps"
    coverage = diagnostics.get("expected_coverage", np.nan)
    if np.isfinite(coverage):
        text += f"; 90% intervals cover {float(coverage):.0%}"
    return text


def _rmse(state: ModelState, diagnostics: xr.Dataset) -> str:
    layout = state.layout
    species = state.axes.species
    if "expected_rmse_by_species" in diagnostics and state.axes.space.is_dense:
        rmses = diagnostics["expected_rmse_by_species"].values
        entries = [
            f"{name} {_with_units(rmse, model_units(layout, k))}"
            for k, (name, rmse) in enumerate(zip(species, rmses, strict=True))
        ]
        return _listing(entries)
    standardized = len(species) > 1 and state.params["standardize"]
    units = "standard deviations" if standardized else model_units(layout)
    return _with_units(float(diagnostics["expected_rmse"]), units)


def _with_units(value: float, units: str) -> str:
    return f"{value:.3g} ({units})" if " of " in units else f"{value:.3g} {units}".strip()


def _warnings(diagnostics: Mapping[Any, Any]) -> str:
    notes = [] if np.all(diagnostics["converged"]) else ["the fit did not converge"]
    if count := int(diagnostics.get("unfilled_places", 0)):
        notes.append(f"{count:,} places are cut off from every observation and stay empty")
    return "; ".join(notes)
