"""A data set in the package's order, still lazy, and the blocks that are cut from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xstpca._stored import stored
from xstpca.layout.axes import Axes, Window
from xstpca.layout.scaling import Scaling
from xstpca.layout.screen import Maps


class NoObservationsError(ValueError):
    """The data hold no value of the species ``names``; without names, none at all."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


@stored("field")
class Cube:
    """``values``, NumPy or dask, in the user's units, of shape (time, species, row, column).

    Stations lie along the rows, in one column. Where species are analysed as shares of a
    ``total``, ``values`` are the shares and ``measured`` the input. ``errors``, shaped as the
    values, are the standard deviations that the user gave them. ``covariates`` are those that vary
    in time, as layers in place of the species.
    """

    values: Any
    axes: Axes
    scaling: Scaling
    total: Any = None
    measured: Any = None
    covariates: Any = None
    errors: Any = None

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def map_inputs(self, function: Callable[[Any], Any]) -> Cube:
        """With ``function`` of each array that a block is made from."""
        arrays = {name: getattr(self, name) for name in ("values", "covariates", "errors")}
        return replace(self, **{k: function(v) for k, v in arrays.items() if v is not None})


@dataclass(frozen=True)
class Block:
    """Float64 ``values`` of shape (time, species, place) on the working scale.

    They are NaN in gaps and outside the domain. ``error_variance``, of the same shape and finite,
    is that of each observation's own error, if the user gave any. Where the values are residuals,
    ``baseline`` may hold what was taken off them.
    """

    values: np.ndarray
    window: Window
    error_variance: np.ndarray | None = None
    baseline: np.ndarray | None = None

    def minus(self, baseline: np.ndarray) -> Block:
        return replace(self, values=self.values - baseline, baseline=baseline)

    def divide(self, scale: np.ndarray) -> None:
        """In place, by a number for each species."""
        if (scale != 1).any():
            np.divide(self.values, scale[:, None], out=self.values)
            if self.error_variance is not None:
                np.divide(self.error_variance, scale[:, None] ** 2, out=self.error_variance)


def maps_of(block: Block, species: int, axes: Axes) -> Maps:
    variance = None if block.error_variance is None else block.error_variance[:, species]
    inside = axes.inside[block.window.places]
    return Maps(block.values[:, species], block.window, inside, variance)


def joined_errors(blocks: Sequence[Block]) -> np.ndarray | None:
    """The error variances of blocks at the same places, joined along time."""
    variances = [block.error_variance for block in blocks if block.error_variance is not None]
    return np.concatenate(variances) if variances else None


def pretransformed(
    raw: np.ndarray, errors: np.ndarray | None, window: Window, axes: Axes, scaling: Scaling
) -> tuple[Block, np.ndarray]:
    """A fresh block, not yet standardised, and the counts for ``Scaling.raise_if_invalid``."""
    values = np.array(raw, np.float64, order="C").reshape(*raw.shape[:2], -1)
    if axes.domain is not None:
        inside = axes.domain[window.places]
        if not inside.all():
            values += np.where(inside, 0.0, np.nan)
    variance = None
    if errors is not None:
        variance = scaling.error_variance(values, errors.reshape(values.shape))
    return Block(values, window, variance), scaling.pretransform(values)
