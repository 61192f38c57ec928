"""Try modes and local settings together on the held-out gaps of a grid's sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xstpca._runtime import in_parallel
from xstpca.layout.field import Block
from xstpca.models.grid_local import (
    LocalSettings,
    PixelScale,
    Tile,
    borrowed,
    moments,
)
from xstpca.models.modes import Modes
from xstpca.models.study import Study
from xstpca.spatial.grid_field import GridField
from xstpca.spatial.lattice import pixel_area
from xstpca.validation.holdout import Holdout
from xstpca.validation.search import CLEARLY, Ladder, descend, stepwise_loss

# Cells that one trial of the local field may solve for, over all folds, if the data are small.
_TRIAL_CELLS = 1_000_000
_TRIAL_TOLERANCE = 1.5e-2
_NO_OFFSET = 1e9

_FIELD_LADDERS = {
    "texture": Ladder((0.0, 0.03, 0.2, 1.0, 5.0), 2),
    "reach": Ladder((1.0, 2.5, 6.0, 15.0, 40.0, 100.0), 3),
    "smoothing": Ladder((0.015, 0.1, 0.5, 2.5, 12.0, 60.0, 300.0), 1),
    "persistence": Ladder((0.0, 3e-4, 2e-3, 0.012, 0.07, 0.4, 2.5), 2),
    "bending": Ladder((0.0, 1.0, 5.0), 0),
}
_OWN_LADDERS = {
    "doubt": Ladder((0.3, 3.0, 30.0, _NO_OFFSET), 1),
    "evenness": Ladder((0.0, 0.5, 1.0), 1),
    "coupling": Ladder((0.0, 0.5, 1.0), 2),
}
_LADDERS = _FIELD_LADDERS | _OWN_LADDERS


def settings_of(choice: dict[str, float]) -> LocalSettings:
    field = GridField(**{name: choice[name] for name in _FIELD_LADDERS})
    return LocalSettings(field, **{name: choice[name] for name in _OWN_LADDERS})


def tuning_folds(study: Study) -> list[Holdout]:
    """As many of the folds as a trial can afford. A large data set needs no more than one."""
    n_steps, n_species, _ = study.axes.shape
    cells = n_steps * n_species * int(study.axes.inside.sum())
    return study.folds()[: max(1, _TRIAL_CELLS // cells)]


@dataclass(frozen=True)
class Case:
    """One block of the sample, and the observed cells that one ``fold`` hides in it."""

    fold: int
    block: Block
    hidden: np.ndarray
    tile: Tile


@dataclass(frozen=True)
class Residuals:
    """Of one case: what the modes leave of the kept values and of the hidden, and the moments."""

    kept: np.ndarray
    held: list[np.ndarray]
    moments: np.ndarray


class Bench:
    """The sample under some folds, on which modes and local settings are tried together."""

    def __init__(self, study: Study, holdouts: Sequence[Holdout]) -> None:
        self.study, self.axes = study, study.axes
        axes = self.axes
        self.area = pixel_area(axes.space, axes.inside)
        self.spacing = 1.0 if axes.time is None else axes.time.spacing
        self.cases = []
        for block in study.sample:
            tile = Tile(axes, block.window, self.area, self.spacing)
            for fold, holdout in enumerate(holdouts):
                hidden = holdout.hidden(axes, block.window) & ~np.isnan(block.values)
                if hidden.any():
                    self.cases.append(Case(fold, block, hidden, tile))
        self.choices = [{n: own.first for n, own in _LADDERS.items()} for _ in axes.species]
        self.slopes = np.zeros((len(axes.species),) * 2)

    def residuals(
        self, modes_of: Callable[[Case], Modes], overall: np.ndarray | None = None
    ) -> list[Residuals]:
        """``overall`` holds the moments of the whole record, where the sample is only a part."""

        def of(case: Case) -> Residuals:
            kept = case.block.values - modes_of(case).values(self.axes, case.block.window)
            held = [kept[:, k][case.hidden[:, k]] for k in range(kept.shape[1])]
            if overall is None:
                kept[case.hidden] = np.nan
                return Residuals(kept.astype(np.float32), held, moments(kept))
            own = overall[..., case.block.window.places] - moments(
                np.where(case.hidden, kept, np.nan)
            )
            return Residuals(np.where(case.hidden, np.nan, kept).astype(np.float32), held, own)

        return in_parallel(of, self.cases)

    def anomaly(self, own: Residuals, k: int, doubt: float) -> tuple[np.ndarray, PixelScale]:
        scale = PixelScale.of(own.moments[:, k], doubt)
        return own.kept[:, k] - scale.offset.astype(np.float32), scale

    def others(self, found: list[Residuals]) -> list[tuple[list[np.ndarray], list[np.ndarray]]]:
        """For each case, every variable's anomalies, and its field without the others."""

        def of(pair: tuple[Case, Residuals]) -> tuple[list[np.ndarray], list[np.ndarray]]:
            anomalies, fields = [], []
            for k, choice in enumerate(self.choices):
                anomaly, scale = self.anomaly(pair[1], k, choice["doubt"])
                anomalies.append(anomaly)
                fields.append(
                    pair[0].tile.field(settings_of(choice), anomaly, scale.spread, _TRIAL_TOLERANCE)
                )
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
            case, (anomaly, scale) = self.cases[n], self.anomaly(found[n], k, settings.doubt)
            known = np.zeros((1, 1), np.float32)
            if others is not None:
                known = borrowed(settings.coupling * self.slopes[k], *others[n])
            field = case.tile.field(settings, anomaly - known, scale.spread, _TRIAL_TOLERANCE)
            return np.asarray(found[n].held[k] - (field + known + scale.offset)[case.hidden[:, k]])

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
        others = self._couple(found) if coupled else None
        idle = {"coupling"} if others is None else set()
        if self.axes.shape[0] == 1:
            idle |= {"texture", "persistence", "doubt", "evenness"}
            self.choices = [own | {"doubt": _NO_OFFSET, "evenness": 0.0} for own in self.choices]
        ladders = {name: own for name, own in _LADDERS.items() if name not in idle}
        for k, choice in enumerate(self.choices):

            def loss(candidate: dict[str, float], k: int = k) -> float:
                return stepwise_loss(self._by_step(self.errors(found, k, candidate, others), k))

            self.choices[k] = descend(loss, choice, ladders, rounds, CLEARLY)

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
