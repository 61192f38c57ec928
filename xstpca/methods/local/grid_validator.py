"""Try modes and local settings together on the held-out gaps of a grid's sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstpca._runtime import in_parallel
from xstpca.fields import markov
from xstpca.fields.markov import MarkovField
from xstpca.geometry.grid import Grid
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.grid import GridTile, LocalSettings, borrowed, with_constant
from xstpca.methods.local.pixel_detail import NO_DETAIL, PixelMoments, detail_values
from xstpca.methods.modes import Modes
from xstpca.validation.holdout import Holdout
from xstpca.validation.search import CLEAR_GAIN, Ladder, descend, stepwise_loss

# Cells that one trial of the local field may solve for, over all folds, if the data are small.
_TRIAL_CELLS = 1_000_000
_MOST_DRIVERS, _MOST_ON_LARGE_GRID, _LARGE_GRID = 12, 6, 250_000

_OWN_LADDERS = {
    "ridge": Ladder((0.05, 0.3, 2.0, 12.0, NO_DETAIL), 2),
    "evenness": Ladder((0.0, 0.5, 1.0), 1),
    "coupling": Ladder((0.0, 0.5, 1.0), 2),
}
_LADDERS = markov.LADDERS | _OWN_LADDERS
# The keys that two of the settings have in `params["local_field"]`.
_IN_PARAMS = {name: name for name in _LADDERS} | {"range": "reach", "ridge": "doubt"}


def settings_of(choice: dict[str, float]) -> LocalSettings:
    field = MarkovField(**{name: choice[name] for name in markov.LADDERS})
    return LocalSettings(field, **{name: choice[name] for name in _OWN_LADDERS})


def drivers_of(modes: Modes, axes: Axes, steps: slice) -> np.ndarray:
    """A constant and the leading drivers: no more than the record and the memory can carry."""
    n_steps, n_species, n_places = axes.shape
    most = _MOST_DRIVERS if n_species * n_places <= _LARGE_GRID else _MOST_ON_LARGE_GRID
    return with_constant(modes.drivers(axes, steps)[:, : min(most, n_steps // 4)])


def tuning_folds(fit_data: FitData) -> list[Holdout]:
    """As many of the folds as a trial can afford. A large data set needs no more than one."""
    n_steps, n_species, _ = fit_data.axes.shape
    cells = n_steps * n_species * int(fit_data.axes.inside.sum())
    return fit_data.folds()[: max(1, _TRIAL_CELLS // cells)]


@dataclass(frozen=True)
class FoldBlock:
    """One block of the sample, and the observed cells that one ``fold`` hides in it."""

    fold: int
    block: Block
    hidden: np.ndarray
    tile: GridTile


@dataclass(frozen=True)
class Residuals:
    """Of one case: what the modes leave of the kept values and of the hidden, and the moments."""

    kept: np.ndarray
    held: list[np.ndarray]
    drivers: np.ndarray
    moments: list[PixelMoments]

    def anomaly(self, k: int, ridge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Variable k's kept residuals less their detail; the spread; and the detail."""
        fit = self.moments[k].detail(ridge)
        detail = detail_values(fit.loadings, self.drivers)
        return self.kept[:, k] - detail, fit.spread, detail


class GridValidator:
    """The sample under some folds, on which modes and local settings are tried together."""

    def __init__(self, fit_data: FitData, holdouts: Sequence[Holdout]) -> None:
        self.fit_data, self.axes = fit_data, fit_data.axes
        axes = self.axes
        assert isinstance(axes.space, Grid)
        self.area = axes.space.typical_area(axes.inside)
        self.spacing = 1.0 if axes.time is None else axes.time.spacing
        self.cases = []
        for block in fit_data.sample:
            tile = GridTile(axes, block.window, self.area, self.spacing)
            for fold, holdout in enumerate(holdouts):
                hidden = holdout.hidden(axes, block.window) & ~np.isnan(block.values)
                if hidden.any():
                    self.cases.append(FoldBlock(fold, block, hidden, tile))
        self.choices = [{n: own.first for n, own in _LADDERS.items()} for _ in axes.species]
        self.slopes = np.zeros((len(axes.species),) * 2)
        self.is_settled = fit_data.settings.local_field is not None
        if fit_data.settings.local_field is not None:
            self._take(fit_data.settings.local_field)

    @property
    def local_field(self) -> dict[str, Any]:
        """The settings, as the option of that name."""
        shown = [{_IN_PARAMS[name]: v for name, v in choice.items()} for choice in self.choices]
        if not self.axes.has_species:
            return shown[0]
        rows = zip(self.axes.species, shown, self.slopes.tolist(), strict=True)
        return {name: choice | {"slopes": slopes} for name, choice, slopes in rows}

    def _take(self, local_field: Mapping[str, Any]) -> None:
        try:
            for k, name in enumerate(self.axes.species):
                given = local_field[name] if self.axes.has_species else local_field
                self.choices[k] = {
                    setting: float(given[key]) for setting, key in _IN_PARAMS.items()
                }
                self.slopes[k] = given.get("slopes", 0.0)
                if not all(value >= 0 for value in self.choices[k].values()) or not given["reach"]:
                    raise ValueError
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                'local_field must be model.params["local_field"] of a fit to the same variables: '
                f"a number from 0 for each of {', '.join(_IN_PARAMS.values())}. Or leave it out."
            ) from None

    def residuals(
        self,
        modes_of: Callable[[FoldBlock], Modes],
        overall: tuple[Modes, list[PixelMoments]] | None = None,
    ) -> list[Residuals]:
        """Where the sample is only a part, ``overall`` has the modes and moments of the whole."""

        def of(case: FoldBlock) -> Residuals:
            window, modes = case.block.window, modes_of(case)
            left = case.block.values - modes.values(self.axes, window)
            kept = np.where(case.hidden, np.nan, left).astype(np.float32)
            series = drivers_of(modes if overall is None else overall[0], self.axes, window.steps)
            if overall is None:
                moments = [PixelMoments.of(own, series) for own in kept.swapaxes(0, 1)]
            else:
                hidden = np.where(case.hidden, left, np.nan).swapaxes(0, 1)
                pairs = zip(overall[1], hidden, strict=True)
                moments = [a.less(window.places, PixelMoments.of(b, series)) for a, b in pairs]
            held = [left[:, k][case.hidden[:, k]] for k in range(left.shape[1])]
            return Residuals(kept, held, series, moments)

        return in_parallel(of, self.cases)

    def others(self, found: list[Residuals]) -> list[tuple[list[np.ndarray], list[np.ndarray]]]:
        """For each case, every variable's anomalies, and its field without the others."""

        def of(pair: tuple[FoldBlock, Residuals]) -> tuple[list[np.ndarray], list[np.ndarray]]:
            anomalies, fields = [], []
            for k, choice in enumerate(self.choices):
                anomaly, spread, _ = pair[1].anomaly(k, choice["ridge"])
                anomalies.append(anomaly)
                fields.append(pair[0].tile.field(settings_of(choice), anomaly, spread))
            return anomalies, fields

        return in_parallel(of, list(zip(self.cases, found, strict=True)))

    def errors(
        self,
        found: list[Residuals],
        k: int,
        choice: dict[str, float] | None,
        others: list | None = None,
    ) -> list[np.ndarray]:
        """Variable k's errors at each case's hidden cells. No ``choice`` means no field."""
        if choice is None:
            return [own.held[k] for own in found]
        settings = settings_of(choice)

        def of(n: int) -> np.ndarray:
            case, (anomaly, spread, detail) = self.cases[n], found[n].anomaly(k, settings.ridge)
            known = np.zeros((1, 1), np.float32)
            if others is not None:
                known = borrowed(settings.coupling * self.slopes[k], *others[n])
            field = case.tile.field(settings, anomaly - known, spread)
            return np.asarray(found[n].held[k] - (field + known + detail)[case.hidden[:, k]])

        return in_parallel(of, range(len(self.cases)))

    def _by_step(self, errors: list[np.ndarray], k: int) -> np.ndarray:
        """Rows of (count, squared error), one for each step of each case."""
        rows = [np.zeros((0, 2))]
        for case, own in zip(self.cases, errors, strict=True):
            counts = case.hidden[:, k].sum(axis=1)
            steps = np.repeat(np.arange(len(counts)), counts)
            rows.append(
                np.column_stack([counts, np.bincount(steps, np.nan_to_num(own) ** 2, len(counts))])
            )
        return np.concatenate(rows)

    def score(self, found: list[Residuals]) -> np.ndarray:
        """Rows of (count, squared error) for each variable, under the settings chosen so far."""
        errors = (self.errors(found, k, choice) for k, choice in enumerate(self.choices))
        return np.stack([self._by_step(own, k) for k, own in enumerate(errors)], axis=1)

    def tune(self, found: list[Residuals], rounds: int, coupled: bool) -> None:
        """Improve each variable's settings, one at a time; if ``coupled``, beside the others."""
        if self.is_settled:
            return
        others = self._couple(found) if coupled else None
        idle = {"coupling"} if others is None else set()
        if self.axes.shape[0] == 1:
            idle |= {"texture", "persistence", "ridge", "evenness"}
            self.choices = [own | {"ridge": NO_DETAIL, "evenness": 0.0} for own in self.choices]
        ladders = {name: own for name, own in _LADDERS.items() if name not in idle}
        for k, choice in enumerate(self.choices):

            def loss(candidate: dict[str, float], k: int = k) -> float:
                return stepwise_loss(self._by_step(self.errors(found, k, candidate, others), k))

            self.choices[k] = descend(loss, choice, ladders, rounds, CLEAR_GAIN)

    def _couple(self, found: list[Residuals]) -> list | None:
        """Regress each variable's anomalies on the others', from the cells where pairs are seen."""
        n = len(self.choices)
        if n == 1 or not found:
            return None
        others = self.others(found)
        values = np.concatenate(
            [np.reshape(own, (n, -1)) for own, _ in others], axis=1, dtype=float
        )
        seen, values = (~np.isnan(values)).astype(float), np.nan_to_num(values)
        size = np.sqrt((values**2).sum(axis=1) / (seen.sum(axis=1) + 1)) + 1e-150
        values /= size[:, None]
        strengths, vectors = np.linalg.eigh(values @ values.T / (seen @ seen.T + 20))
        precision = vectors / (strengths.clip(0) + 0.02) @ vectors.T
        self.slopes = (np.eye(n) - precision / np.diag(precision)[:, None]) * size[:, None] / size
        return others
