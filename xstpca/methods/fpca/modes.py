"""A fitted functional PCA."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from xstpca._machine import require_memory
from xstpca._stored import stored
from xstpca.basis.design import CovariateEncoder
from xstpca.layout.axes import PERIOD_DAYS, Axes, Part, Time, Window
from xstpca.layout.cube import Block
from xstpca.methods.fpca import scores as fpca_scores
from xstpca.methods.fpca.basis import NEAR, MeshBasis, UnitBasis
from xstpca.methods.fpca.scores import Dynamics
from xstpca.methods.fpca.sums import Footprint, MeshSums, Units, accumulate
from xstpca.methods.modes import Modes


@stored("fpca-baseline")
class FixedEffects:
    """What is taken off the data first: (x − ``centre`` − covariates · ``slopes``) / ``scale``."""

    centre: np.ndarray
    scale: np.ndarray
    encoder: CovariateEncoder | None = None
    slopes: np.ndarray | None = None

    def level(self, axes: Axes, places: np.ndarray) -> np.ndarray:
        """The centre plus the covariates' part; it broadcasts to (species, place)."""
        if self.encoder is None or self.slopes is None:
            return self.centre[:, None]
        columns = {name: values[places] for name, values in axes.covariates.items()}
        return np.asarray(
            self.centre[:, None] + (self.encoder.encode(columns, len(places)) @ self.slopes).T
        )


@stored("fpca-seasons")
class Seasons:
    """The cycles that the scores of single steps may follow, and the harmonics of each."""

    periods: tuple[str, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, time: Time) -> Seasons:
        counts = {
            period: min(3, int((days / time.spacing - 0.5) // 2))
            for period, days in PERIOD_DAYS.items()
            if time.span(period) >= 1.9
        }
        counts = {period: count for period, count in counts.items() if count > 0}
        return cls(tuple(counts), tuple(counts.values()))

    def design(self, time: Time) -> np.ndarray:
        phases = np.array([time.cycles(period)[1] for period in self.periods]).reshape(
            -1, time.size
        )
        return fpca_scores.harmonics(phases.T, self.counts)


@stored("fpca")
class FpcaModes(Modes):
    """Fields on the nodes, on the scale that ``baseline`` leaves.

    ``nodal_mean`` has shape (time basis, species, node) and ``coefficients`` a mode axis before
    that. ``labels`` names the unit of each row of ``unit_scores``. ``precision`` is the ridge that
    the fit puts on a unit's scores, unless ``dynamics`` ties them over time. ``trend`` (species,
    node) is the change per unit of ``Time.days`` from day ``origin``. Where modes were shrunk,
    ``complete`` holds their inner products over a unit without gaps. ``score_sizes`` are the
    fitted scores' standard deviations.
    """

    basis: MeshBasis
    clock: UnitBasis
    baseline: FixedEffects
    nodal_mean: np.ndarray
    coefficients: np.ndarray
    labels: np.ndarray
    unit_scores: np.ndarray
    precision: np.ndarray
    total_variance: float = 0.0
    dynamics: Dynamics | None = None
    seasons: Seasons | None = None
    trend: np.ndarray | None = None
    origin: float = 0.0
    complete: np.ndarray | None = None
    score_sizes: np.ndarray | None = None

    def _by_place(self, fields: np.ndarray, evaluation: sparse.csr_array) -> np.ndarray:
        """Nodal fields (..., species, node) as (..., species, place), on the working scale."""
        rows = (fields * self.baseline.scale[:, None]).reshape(-1, fields.shape[-1])
        values = np.empty((len(rows), evaluation.shape[0]))
        if evaluation.shape[0] > 20_000:
            for row, own in zip(rows, values, strict=True):
                own[...] = evaluation @ row
        else:
            values[...] = (evaluation @ rows.T).T
        return values.reshape(*fields.shape[:-1], evaluation.shape[0])

    def triangulation(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.mesh.nodes, self.basis.mesh.triangles

    def linear_trend(self) -> np.ndarray | None:
        return None if self.trend is None else self._by_place(self.trend, self.basis.evaluation)

    def maps(self, coefficients: np.ndarray) -> np.ndarray:
        """One field of shape (time basis, species, node) as (phase, species, place)."""
        at_phases = np.tensordot(self.clock.splines.at(self.clock.phases), coefficients, 1)
        return self._by_place(at_phases, self.basis.evaluation)

    def _part(self, axes: Axes, maps: np.ndarray, lead: tuple[str, ...]) -> Part:
        maps[..., ~axes.inside] = np.nan
        if self.clock.n_splines == 1:
            return Part(maps[..., 0, :, :], (*lead, "species", "place"))
        return Part(maps, (*lead, "phase", "species", "place"), {"phase": self.clock.phases})

    def components(self, axes: Axes) -> Part:
        shape = len(self.coefficients), len(self.clock.phases), *axes.shape[1:]
        require_memory(12.0 * np.prod(shape), "The components", "Fit fewer modes, or period=None.")
        maps = np.empty(shape)
        for own, coefficients in zip(maps, self.coefficients, strict=True):
            own[...] = self.maps(coefficients)
        return self._part(axes, maps, ("mode",))

    def mean(self, axes: Axes) -> Part:
        level = self.baseline.level(axes, np.arange(axes.space.size))
        return self._part(axes, self.maps(self.nodal_mean) + level, ())

    def scores(self, axes: Axes) -> Part:
        if self.clock.period in PERIOD_DAYS:
            return Part(
                self.unit_scores, ("cycle", "mode"), {"cycle": self.labels}, self.clock.period
            )
        return Part(self.unit_scores, (self.clock.period or "time", "mode"))

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return Part(adjusted_variance(self.unit_scores), ("mode",)), self.total_variance

    def offset(self, basis: np.ndarray, time: Time | None) -> np.ndarray:
        """The mean and the trend on the nodes, at steps whose time basis is ``basis``."""
        field = np.tensordot(basis, self.nodal_mean, 1)
        if self.trend is not None and time is not None:
            field += (time.days - self.origin)[:, None, None] * self.trend
        return field

    def nodal(self, time: Time | None, scores: np.ndarray) -> np.ndarray:
        """Mean plus modes at the nodes, given the ``scores`` that hold at each step."""
        basis = self.clock.splines.at(self.clock.positions(time)[1])
        changes = np.append(False, (scores[1:] != scores[:-1]).any(axis=1))
        unit = np.arange(len(scores)) if self.clock.n_splines == 1 else np.cumsum(changes)
        firsts = np.unique(unit, return_index=True)[1]
        modes = Units(unit, basis).spread(np.arange(len(scores)), scores[firsts], self.coefficients)
        return modes + self.offset(basis, time)

    def nodal_at(self, axes: Axes, steps: slice | np.ndarray) -> np.ndarray:
        """``nodal`` at some of the steps that the scores fit."""
        labels = self.clock.positions(axes.time)[0][steps]
        time = None if axes.time is None else axes.time.take(steps)
        return self.nodal(time, self.unit_scores[np.searchsorted(self.labels, labels)])

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        values = self._by_place(
            self.nodal_at(axes, window.steps), self.basis.evaluation[window.places]
        )
        values += self.baseline.level(axes, window.places)
        return values

    def drivers(self, axes: Axes, steps: slice) -> np.ndarray:
        if self.clock.n_splines > 1 or self.score_sizes is None:
            return super().drivers(axes, steps)
        rows = np.searchsorted(self.labels, self.clock.positions(axes.time)[0][steps])
        return np.asarray(self.unit_scores[rows] / self.score_sizes)

    def sized(self) -> FpcaModes:
        return replace(self, score_sizes=np.sqrt((self.unit_scores**2).mean(axis=0)) + 1e-150)

    @cached_property
    def _footprint(self) -> Footprint:
        return self.basis.footprint()

    def information(self, sums: MeshSums, axes: Axes, units: Units) -> np.ndarray:
        """What the ``sums``, taken after the baseline, say of each unit's scores."""
        time = None if axes.time is None else axes.time.take(sums.steps)
        centred = sums.minus(sums.own(self.offset(units.basis[sums.steps], time)))
        return fpca_scores.information(centred, units, self.coefficients)

    def summarise(self, axes: Axes, block: Block) -> np.ndarray:
        places, own = block.window.places, axes.during(block.window.steps)
        values = (block.values - self.baseline.level(axes, places)) / self.baseline.scale[:, None]
        weights = np.ones(len(places)) if axes.weights is None else axes.weights[places]
        steps = np.arange(len(values))
        sums = accumulate(values, steps, places, weights, self._footprint, self.basis.n_nodes)
        return self.information(sums, own, self.clock.units(own.time))

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, np.ndarray]]) -> FpcaModes:
        unit, rank = self.clock.units(axes.time).unit, len(self.coefficients)
        info = np.zeros((unit[-1] + 1, rank, rank + 1))
        for window, own in summaries:
            first = unit[window.steps.start]
            info[first : first + len(own)] += own
        return self.informed(axes, info)

    def informed(self, axes: Axes, info: np.ndarray) -> FpcaModes:
        time = axes.time
        if self.dynamics is None or self.seasons is None or time is None:
            scores = fpca_scores.ridge_scores(info, self.precision)
        else:
            scores = self.dynamics.scores(info, time.days, self.seasons.design(time))
        if self.complete is not None:
            scores = fpca_scores.projected(scores, info, self.complete)
        return self.with_scores(axes, scores)

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        labels = self.clock.positions(axes.time)[0]
        margin = 0 if self.dynamics is None else fpca_scores.REACH
        first = np.searchsorted(labels, labels[steps.start] - margin)
        last = np.searchsorted(labels, labels[steps.stop - 1] + margin, side="right")
        return slice(int(first), int(last))

    def with_scores(self, axes: Axes, scores: np.ndarray) -> FpcaModes:
        labels = np.unique(self.clock.positions(axes.time)[0])
        result = replace(self, labels=labels, unit_scores=scores)
        if "_footprint" in vars(self):
            vars(result)["_footprint"] = self._footprint
        return result

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        if self.baseline.encoder is not None:
            self.baseline.encoder.require(columns)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, None]:
        evaluation, outside = self.basis.at(at.space)
        values = self._by_place(self.nodal(at.time, self._scores_at(axes, at)), evaluation)
        values += self.baseline.level(at, np.arange(at.space.size))
        if axes.space.is_dense or not self.basis.built:
            values[..., outside > (0.25 if axes.space.is_dense else NEAR)] = np.nan
        return values, None

    def _scores_at(self, axes: Axes, at: Axes) -> np.ndarray:
        """The fitted scores; between steps interpolated, and beyond the record the usual ones."""
        if self.clock.period is not None or axes.time is None or at.time is None:
            labels = self.clock.positions(at.time)[0]
            row = np.searchsorted(self.labels, labels).clip(max=len(self.labels) - 1)
            return np.asarray(self.unit_scores[row] * (self.labels[row] == labels)[:, None])
        usual: list[np.ndarray | float] = [0.0, 0.0]
        memory: np.ndarray | float = axes.time.spacing
        if self.dynamics is not None and self.seasons is not None:
            usual = [self.seasons.design(t) @ self.dynamics.seasonal for t in (axes.time, at.time)]
            memory = self.dynamics.memory
        known, wanted = axes.time.days, at.time.days
        scores = np.zeros((len(wanted), len(self.coefficients)))
        for own, anomaly in zip(scores.T, (self.unit_scores - usual[0]).T, strict=True):
            own[...] = np.interp(wanted, known, anomaly)
        beyond = np.abs(wanted - wanted.clip(known[0], known[-1]))[:, None]
        return np.asarray(usual[1] + scores * np.exp(-beyond / memory))


def adjusted_variance(scores: np.ndarray) -> np.ndarray:
    """The variance of each column less what it shares with earlier ones (Zou et al. 2006)."""
    own = np.diag(np.linalg.qr(scores, mode="r")) ** 2 if scores.size else np.zeros(0)
    return np.pad(own, (0, scores.shape[1] - len(own))) / max(1, len(scores) - 1)
