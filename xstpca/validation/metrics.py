"""Measures of held-out error, as sums that add up over chunks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

# Half the width of a 90% interval, in standard deviations.
Z90 = 1.6448536269514722


def crps(error: Any, std: Any) -> Any:
    """The continuous ranked probability score of a normal forecast."""
    std = np.maximum(std, np.finfo(np.float32).tiny)
    z = error / std
    return std * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - np.pi**-0.5)


TERMS: dict[str, Callable[[Any, Any], Any]] = {
    "count": lambda error, std: np.isfinite(error),
    "squared": lambda error, std: error**2,
    "mae": lambda error, std: abs(error),
    "coverage": lambda error, std: abs(error) <= Z90 * std,
    "crps": crps,
}


def conclude(sums: Mapping[Any, Any]) -> dict[str, float]:
    """``rmse``, ``mae``, ``coverage``, ``crps`` and ``count`` from the sums of ``TERMS``."""
    count = float(sums["count"])
    means = {name: float(sums[name]) / count if count else np.nan for name in TERMS}
    rmse = means.pop("squared") ** 0.5
    return {"rmse": rmse, **means, "count": int(count)}


def measure(error: np.ndarray, std: np.ndarray) -> dict[str, float]:
    sums = {name: float(np.nansum(term(error, std))) for name, term in TERMS.items()}
    return conclude(sums)
