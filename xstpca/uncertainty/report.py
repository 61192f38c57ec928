"""The figures of ``model.diagnostics``: the errors of the trials, under the final error bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from xstpca.geometry.lags import lag_classes
from xstpca.layout.axes import Axes
from xstpca.uncertainty.error_model import PlaceErrors
from xstpca.uncertainty.shape import NORMAL_SCORES
from xstpca.uncertainty.tested import TestedErrors
from xstpca.validation import metrics

_REPORTED = ("rmse", "mae", "crps", "coverage")
_NOMINAL_COVERAGES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_ERROR, _STD, _DISTANCE, _IS_TYPICAL, _NORMAL_SCORE = range(5)


def report(
    tested: TestedErrors,
    errors: PlaceErrors,
    distances: Sequence[np.ndarray],
    n_typical: int,
    scale: np.ndarray,
) -> dict[str, Any]:
    """The first ``n_typical`` trials have gaps like the real ones; the rest count by distance only.

    Several species are pooled on the working scale at stations. On a grid each is in its own
    units, and all count alike.
    """
    axes = tested.axes
    tables = [_table(tested, errors, distances, n_typical, k) for k in range(len(scale))]
    typical = [table[:, table[_IS_TYPICAL] > 0] for table in tables]
    by_species = [_measure(table, factor) for table, factor in zip(typical, scale, strict=True)]
    pooled_scale = scale[0] if len(scale) == 1 else 1.0
    overall = _measure(np.hstack(typical), pooled_scale)
    if axes.space.is_dense:
        overall = {name: float(np.mean([row[name] for row in by_species])) for name in _REPORTED}
        overall["rmse"] = np.mean([figures["rmse"] ** 2 for figures in by_species]) ** 0.5
    diagnostics: dict[str, Any] = {f"expected_{name}": float(overall[name]) for name in _REPORTED}
    if len(scale) > 1:
        diagnostics |= _columns(by_species, "species", _REPORTED)
        diagnostics["species"] = ("species", np.array(axes.species))

    pooled = np.hstack(tables)
    classes = np.unique(pooled[_DISTANCE])
    by_distance = [_measure(pooled[:, pooled[_DISTANCE] == end], pooled_scale) for end in classes]
    diagnostics |= _columns(by_distance, "distance", (*_REPORTED, "std", "count"))
    diagnostics["distance"] = (
        "distance",
        classes * tested.tester.scales.spacing,
        distance_attrs(axes),
    )
    return diagnostics | _calibration(np.hstack(typical))


def distance_attrs(axes: Axes) -> dict[str, str]:
    long_name = "distance to the nearest observation, at most; infinite at a step without any"
    return {"long_name": long_name} | ({"units": "km"} if axes.space.geographic else {})


def _table(
    tested: TestedErrors,
    errors: PlaceErrors,
    distances: Sequence[np.ndarray],
    n_typical: int,
    species: int,
) -> np.ndarray:
    """One species' errors, as columns with the rows `_ERROR` to `_NORMAL_SCORE`."""
    validated = errors.validated
    shape = (validated.near.shapes[species] + validated.deep.shapes[species]) / 2
    tables = [np.zeros((5, 0), np.float32)]
    for index, (cells, table) in enumerate(tested.by_trial(species)):
        std = table.std * validated.modulations[species].factor(table.circumstances(tested.axes))
        distance = lag_classes(distances[index][:, species][cells])
        is_typical = np.full(len(std), index < n_typical)
        scores = np.interp(table.error / std, shape, NORMAL_SCORES)
        tables.append(np.array([table.error, std, distance, is_typical, scores], np.float32))
    return np.hstack(tables)


def _measure(table: np.ndarray, scale: float) -> dict[str, float]:
    error, std = table[[_ERROR, _STD]].astype(float) * scale
    claimed = np.sqrt(np.mean(std**2)) if len(std) else np.nan
    return metrics.measure(error, std) | {"std": claimed}


def _columns(rows: Sequence[dict[str, float]], dim: str, names: Sequence[str]) -> dict[str, Any]:
    return {
        f"expected_{name}_by_{dim}": (dim, np.array([row[name] for row in rows])) for name in names
    }


def _calibration(table: np.ndarray) -> dict[str, Any]:
    """What central intervals hold: normal ones from ``std``, and those from ``quantile``."""
    half_widths = ndtri((1 + _NOMINAL_COVERAGES) / 2)

    def held(scores: np.ndarray) -> tuple[str, np.ndarray]:
        counts = np.searchsorted(np.sort(np.abs(scores)), half_widths, side="right")
        return "nominal", counts / (len(scores) or np.nan)

    return {
        "nominal": ("nominal", _NOMINAL_COVERAGES),
        "coverage_from_std": held(table[_ERROR] / table[_STD]),
        "coverage_from_quantile": held(table[_NORMAL_SCORE]),
    }
