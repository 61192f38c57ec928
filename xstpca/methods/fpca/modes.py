"""A fitted functional PCA."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xstpca._machine import require_memory
from xstpca._stored import stored
from xstpca.basis.design import CovariateEncoder
from xstpca.layout.axes import PERIOD_DAYS, Axes, Part, Time, Window
from xstpca.layout.cube import Block
from xstpca.methods.fpca import scores as fpca_scores
from xstpca.methods.fpca.basis import UnitBasis
from xstpca.methods.fpca.mesh_basis import MeshBasis
from xstpca.methods.fpca.scores import ScoreDynamics
from xstpca.methods.fpca.sums import Footprint, MeshSums, StatisticalUnits, accumulate
from xstpca.methods.modes import Modes

# Scores follow a cycle that was seen about twice, by up to so many harmonics. Both judgements.
_FEWEST_CYCLES_SEEN = 1.9
_MOST_HARMONICS = 3
# The memory to ask for: the components in double precision, and half as much again to work in.
_BYTES_PER_COMPONENT_VALUE = 12.0
_LEAST_SCORE_STD = 1e-150  # guards against division by zero


@stored("fpca-baseline")
class FixedEffects:
    """What is taken off the data first: (x − ``centre`` − covariates · ``slopes``) / ``scale``.

    In place of covariates there may be ``place_effects`` (species, place). Between the places,
    their smooth ``effect_surface`` (species, node) stands in for them.
    """

    centre: np.ndarray
    scale: np.ndarray
    encoder: CovariateEncoder | None = None
    slopes: np.ndarray | None = None
    place_effects: np.ndarray | None = None
    effect_surface: np.ndarray | None = None

    @property
    def vary_by_place(self) -> bool:
        return self.encoder is not None or self.place_effects is not None

    def level(self, axes: Axes, places: np.ndarray) -> np.ndarray:
        """The centre plus the effects at fitted ``places``; it broadcasts to (species, place)."""
        if self.place_effects is not None:
            return np.asarray(self.centre[:, None] + self.place_effects[:, places])
        if self.encoder is None or self.slopes is None:
            return self.centre[:, None]
        columns = {name: values[places] for name, values in axes.covariates.items()}
        effect = self.encoder.encode(columns, len(places)) @ self.slopes
        return np.asarray(self.centre[:, None] + effect.T)


@stored("fpca-seasons")
class SeasonalHarmonics:
    """The cycles that the scores of single steps may follow, and how many harmonics each has."""

    periods: tuple[str, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, time: Time) -> SeasonalHarmonics:
        counts = {}
        for period, days in PERIOD_DAYS.items():
            if time.span(period) >= _FEWEST_CYCLES_SEEN:
                below_nyquist = int((days / time.spacing - 0.5) // 2)
                if below_nyquist > 0:
                    counts[period] = min(_MOST_HARMONICS, below_nyquist)
        return cls(tuple(counts), tuple(counts.values()))

    def design(self, time: Time) -> np.ndarray:
        phases = np.array([time.cycles(period)[1] for period in self.periods])
        return fpca_scores.harmonics(phases.reshape(-1, time.size).T, self.counts)


@stored(
    "fpca",
    in_file={
        "unit_basis": "clock",
        "fixed_effects": "baseline",
        "complete_gram": "complete",
        "score_std": "score_sizes",
    },
)
class FpcaModes(Modes):
    """Fields on the nodes, on the scale that the ``fixed_effects`` leave.

    ``nodal_mean`` has shape (time basis, species, node) and ``coefficients`` a mode axis before
    that. ``labels`` names the unit of each row of ``unit_scores``. ``precision`` is the ridge that
    the fit puts on a unit's scores, unless ``dynamics`` ties them over time. ``trend`` (species,
    node) is the slope against ``Time.days``, counted from day ``origin``. Where modes were shrunk,
    ``complete_gram`` holds their inner products over a unit without gaps. ``score_std`` holds the
    fitted scores' standard deviations.
    """

    basis: MeshBasis
    unit_basis: UnitBasis
    fixed_effects: FixedEffects
    nodal_mean: np.ndarray
    coefficients: np.ndarray
    labels: np.ndarray
    unit_scores: np.ndarray
    precision: np.ndarray
    total_variance: float = 0.0
    dynamics: ScoreDynamics | None = None
    seasons: SeasonalHarmonics | None = None
    trend: np.ndarray | None = None
    origin: float = 0.0
    complete_gram: np.ndarray | None = None
    score_std: np.ndarray | None = None

    def _by_place(self, fields: np.ndarray, footprint: Footprint) -> np.ndarray:
        """Nodal fields (..., species, node) as (..., species, place), on the working scale."""
        return footprint.interpolate(fields * self.fixed_effects.scale[:, None])

    def _unit_labels(self, time: Time | None) -> np.ndarray:
        """The label of each step's unit."""
        return self.unit_basis.positions(time)[0]

    def triangulation(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.mesh.nodes, self.basis.mesh.triangles

    def linear_trend(self) -> np.ndarray | None:
        if self.trend is None:
            return None
        bands = self.basis.space.places_by_band()
        return np.hstack([self._by_place(self.trend, self.basis.footprint(b)) for b in bands])

    def maps(self, coefficients: np.ndarray, footprint: Footprint) -> np.ndarray:
        """One field of shape (time basis, species, node) as (phase, species, place)."""
        time_basis = self.unit_basis.splines.at(self.unit_basis.phases)
        return self._by_place(np.tensordot(time_basis, coefficients, 1), footprint)

    def _labelled(self, maps: np.ndarray, inside: np.ndarray, leading: tuple[str, ...]) -> Part:
        maps += np.where(inside, 0.0, np.nan)
        if self.unit_basis.n_splines == 1:
            return Part(maps[..., 0, :, :], (*leading, "species", "place"))
        return Part(
            maps, (*leading, "phase", "species", "place"), {"phase": self.unit_basis.phases}
        )

    @property
    def holds_maps(self) -> bool:
        return False

    def components(self, axes: Axes) -> Part:
        return self.components_at(axes, np.arange(axes.space.size))

    def components_at(self, axes: Axes, places: np.ndarray) -> Part:
        shape = len(self.coefficients), len(self.unit_basis.phases), axes.shape[1], len(places)
        n_bytes = _BYTES_PER_COMPONENT_VALUE * np.prod(shape)
        require_memory(n_bytes, "The components", "Fit fewer modes, or period=None.")
        footprint = self.basis.footprint(places)
        maps = np.empty(shape)
        for k, coefficients in enumerate(self.coefficients):
            maps[k] = self.maps(coefficients, footprint)
        return self._labelled(maps, axes.inside[places], ("mode",))

    def mean(self, axes: Axes) -> Part:
        return self.mean_at(axes, np.arange(axes.space.size))

    def mean_at(self, axes: Axes, places: np.ndarray) -> Part:
        maps = self.maps(self.nodal_mean, self.basis.footprint(places))
        maps += self.fixed_effects.level(axes, places)
        return self._labelled(maps, axes.inside[places], ())

    def scores(self, axes: Axes) -> Part:
        period = self.unit_basis.period
        if period in PERIOD_DAYS:
            return Part(self.unit_scores, ("cycle", "mode"), {"cycle": self.labels}, period)
        return Part(self.unit_scores, (period or "time", "mode"))

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return Part(adjusted_variance(self.unit_scores), ("mode",)), self.total_variance

    def _mean_and_trend(self, time_basis: np.ndarray, time: Time | None) -> np.ndarray:
        """Nodal values at the steps of ``time``, each of which has a row of ``time_basis``."""
        field = np.tensordot(time_basis, self.nodal_mean, 1)
        if self.trend is not None and time is not None:
            field += (time.days - self.origin)[:, None, None] * self.trend
        return field

    def nodal(self, time: Time | None, scores: np.ndarray) -> np.ndarray:
        """Mean plus modes at the nodes, given the ``scores`` that hold at each step."""
        _, phases = self.unit_basis.positions(time)
        time_basis = self.unit_basis.splines.at(phases)
        steps = np.arange(len(scores))
        # A run of steps with the same scores is expanded as one unit.
        starts_run = np.append(False, (scores[1:] != scores[:-1]).any(axis=1))
        unit_of_step = steps if self.unit_basis.n_splines == 1 else np.cumsum(starts_run)
        _, first_steps = np.unique(unit_of_step, return_index=True)
        units = StatisticalUnits(unit_of_step, time_basis)
        anomaly = units.expand(steps, scores[first_steps], self.coefficients)
        return anomaly + self._mean_and_trend(time_basis, time)

    def nodal_at(self, axes: Axes, steps: slice | np.ndarray) -> np.ndarray:
        """``nodal`` at some of the steps that the scores fit."""
        time = None if axes.time is None else axes.time.take(steps)
        return self.nodal(time, self.scores_at(axes, steps))

    def scores_at(self, axes: Axes, steps: slice | np.ndarray) -> np.ndarray:
        """Those of each step's unit."""
        rows = np.searchsorted(self.labels, self._unit_labels(axes.time)[steps])
        return np.asarray(self.unit_scores[rows])

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        footprint = self.basis.footprint(window.places)
        values = self._by_place(self.nodal_at(axes, window.steps), footprint)
        values += self.fixed_effects.level(axes, window.places)
        return values

    def drivers(self, axes: Axes, steps: slice) -> np.ndarray:
        if self.unit_basis.n_splines > 1 or self.score_std is None:
            return super().drivers(axes, steps)
        return np.asarray(self.scores_at(axes, steps) / self.score_std)

    def with_score_std(self) -> FpcaModes:
        score_std = np.sqrt((self.unit_scores**2).mean(axis=0)) + _LEAST_SCORE_STD
        return replace(self, score_std=score_std)

    def information(self, sums: MeshSums, axes: Axes, units: StatisticalUnits) -> np.ndarray:
        """What the ``sums``, taken after the fixed effects, say of each unit's scores."""
        time = None if axes.time is None else axes.time.take(sums.steps)
        time_basis = units.time_basis[sums.steps]
        centred = sums.minus(sums.restrict(self._mean_and_trend(time_basis, time)))
        return fpca_scores.information(centred, units, self.coefficients)

    def summarise(self, axes: Axes, block: Block) -> np.ndarray:
        places = block.window.places
        block_axes = axes.during(block.window.steps)
        effects = self.fixed_effects
        values = (block.values - effects.level(axes, places)) / effects.scale[:, None]
        weights = np.ones(len(places)) if axes.weights is None else axes.weights[places]
        steps = np.arange(len(values))
        sums = accumulate(values, steps, weights, self.basis.footprint(places))
        return self.information(sums, block_axes, self.unit_basis.units(block_axes.time))

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, np.ndarray]]) -> FpcaModes:
        units = self.unit_basis.units(axes.time)
        rank = len(self.coefficients)
        info = np.zeros((units.count, rank, rank + 1))
        for window, block_info in summaries:
            first_unit = units.of_step[window.steps.start]
            info[first_unit : first_unit + len(block_info)] += block_info
        return self.scored_from(axes, info)

    def scored_from(self, axes: Axes, info: np.ndarray) -> FpcaModes:
        """The same components with the scores that follow from each unit's ``information``."""
        time = axes.time
        if self.dynamics is None or self.seasons is None or time is None:
            scores = fpca_scores.ridge_scores(info, self.precision)
        else:
            scores = self.dynamics.scores(info, time.days, self.seasons.design(time))
        if self.complete_gram is not None:
            scores = fpca_scores.projected(scores, info, self.complete_gram)
        return self.with_scores(axes, scores)

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        labels = self._unit_labels(axes.time)
        margin = 0 if self.dynamics is None else fpca_scores.STEPS_EACH_SIDE
        start = np.searchsorted(labels, labels[steps.start] - margin)
        stop = np.searchsorted(labels, labels[steps.stop - 1] + margin, side="right")
        return slice(int(start), int(stop))

    def with_scores(self, axes: Axes, scores: np.ndarray) -> FpcaModes:
        labels = np.unique(self._unit_labels(axes.time))
        return replace(self, labels=labels, unit_scores=scores)

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        if self.fixed_effects.encoder is not None:
            self.fixed_effects.encoder.require(columns)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, None]:
        footprint, is_beyond_domain = self.basis.at(at.space)
        values = self._by_place(self.nodal(at.time, self._scores_for(axes, at)), footprint)
        values += self._level_at(at, footprint)
        values[..., is_beyond_domain] = np.nan
        return values, None

    def _level_at(self, at: Axes, footprint: Footprint) -> np.ndarray:
        effects = self.fixed_effects
        if effects.place_effects is None or effects.effect_surface is None:
            return effects.level(at, np.arange(at.space.size))
        level = footprint.interpolate(effects.effect_surface)
        nearest, is_on_place = self.basis.nearest_places(at.space.points())
        level[:, is_on_place] = effects.place_effects[:, nearest[is_on_place]]
        return np.asarray(effects.centre[:, None] + level)

    def _scores_for(self, axes: Axes, at: Axes) -> np.ndarray:
        """The fitted scores: interpolated between steps, and fading to their mean beyond them."""
        if self.unit_basis.period is not None or axes.time is None or at.time is None:
            labels = self._unit_labels(at.time)
            rows = np.searchsorted(self.labels, labels).clip(max=len(self.labels) - 1)
            is_fitted = self.labels[rows] == labels
            return np.asarray(self.unit_scores[rows] * is_fitted[:, None])
        fitted_cycle: np.ndarray | float = 0.0
        wanted_cycle: np.ndarray | float = 0.0
        correlation_time: np.ndarray | float = axes.time.spacing
        if self.dynamics is not None and self.seasons is not None:
            fitted_cycle = self.seasons.design(axes.time) @ self.dynamics.seasonal
            wanted_cycle = self.seasons.design(at.time) @ self.dynamics.seasonal
            correlation_time = self.dynamics.correlation_time
        fitted_days = axes.time.days
        wanted_days = at.time.days
        anomalies = np.zeros((len(wanted_days), len(self.coefficients)))
        for k, fitted_anomaly in enumerate((self.unit_scores - fitted_cycle).T):
            anomalies[:, k] = np.interp(wanted_days, fitted_days, fitted_anomaly)
        days_beyond = np.abs(wanted_days - wanted_days.clip(fitted_days[0], fitted_days[-1]))
        fading = np.exp(-days_beyond[:, None] / correlation_time)
        return np.asarray(wanted_cycle + anomalies * fading)


def adjusted_variance(scores: np.ndarray) -> np.ndarray:
    """The variance of each column less what it shares with earlier ones (Zou et al. 2006)."""
    squares = np.diag(np.linalg.qr(scores, mode="r")) ** 2 if scores.size else np.zeros(0)
    return np.pad(squares, (0, scores.shape[1] - len(squares))) / max(1, len(scores) - 1)
