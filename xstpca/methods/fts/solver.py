"""The functional time series model of King et al. (2018) for one species, from its sums.

Y_ij(d) = μ(d) + x_iᵀγ + Σ_k φ_k(d)·ξ_kij + noise, and ξ_kij = a_ki + t_j·b_ki + c_kj + e_kij, for
station i, cycle j and phase d. The eigenfunctions φ have mean square one over a cycle.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.networks import canonical_order
from xstpca.methods.fts.covariance import Eigenfunctions
from xstpca.methods.fts.cycle_effects import common_effects
from xstpca.methods.fts.mean import MeanCycle
from xstpca.methods.fts.scores import Scorer
from xstpca.methods.fts.trend_fit import FieldFit, fit_fields
from xstpca.methods.fts.trend_kriging import N_FIELD_ROWS, along_lines, krige_fields
from xstpca.methods.fts.trend_likelihood import NOISE, StationLines


@stored("fts_shapes")
class SeasonalShapes:
    """What all stations share: the mean cycle, the eigenfunctions, and how a curve is scored."""

    mean: MeanCycle
    spectrum: Eigenfunctions
    scorer: Scorer

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.scorer.variances))

    def dropped_variance(self, splines: np.ndarray) -> np.ndarray:
        """The variance of the modes that are not in use, at each row of `splines`."""
        in_use = np.arange(len(self.spectrum.values)) < self.rank
        return (splines @ self.spectrum.functions) ** 2 @ np.where(in_use, 0, self.spectrum.values)


@dataclass(frozen=True)
class AllowedModels:
    """What the options leave for AIC to choose among."""

    forms: tuple[str, ...]
    nuggets: tuple[bool, ...]
    cycle_effects: tuple[bool, ...]


class ExpectedScores(NamedTuple):
    """Scores without a curve's data. Each array broadcasts to (cycle, place, mode).

    Attributes
    ----------
    mean : a + t·b + c.
    trend_variance : the error variance of a + t·b.
    anomaly_variance : the error variance of c, plus the variance of e.
    """

    mean: np.ndarray
    trend_variance: np.ndarray
    anomaly_variance: np.ndarray


@stored("fts_trends")
class ScoreTrends:
    """The model of the scores. Modes beyond those in `fits` have no variance.

    Attributes
    ----------
    members : (member,)
        The stations with data, in the order of `lines`.
    fields : (5, station, mode)
        `krige_fields` at every station.
    effects : (2, cycle, mode)
        The cycles' common effects c, and their error variances.
    effect_variance : (mode,)
        The variance of c.
    """

    members: np.ndarray
    lines: tuple[StationLines, ...]
    fits: tuple[FieldFit, ...]
    fields: np.ndarray
    effects: np.ndarray
    effect_variance: np.ndarray

    @property
    def n_modes(self) -> int:
        return len(self.effect_variance)

    @property
    def cycle_variance(self) -> np.ndarray:
        """The variance (mode,) of e."""
        variances = [fit.parameters[NOISE] for fit in self.fits]
        return np.pad(variances, (0, self.n_modes - len(variances)))

    def fields_at(self, stations: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The fields (5, point, mode) at new sites."""
        fields = np.zeros((N_FIELD_ROWS, len(points), self.n_modes))
        sources = stations[self.members]
        no_station = np.full(len(points), -1)
        for mode, (lines, fit) in enumerate(zip(self.lines, self.fits, strict=True)):
            fields[..., mode] = krige_fields(
                lines, sources, fit.kriging_form, fit.kriging_parameters, points, no_station
            )
        return fields

    def without(self, stations: np.ndarray, sites: np.ndarray) -> "ScoreTrends":
        """With the fields at the stations `sites` kriged from the others, as at new sites."""
        kept = np.flatnonzero(~np.isin(self.members, sites))
        lines = tuple(mode_lines.take(kept) for mode_lines in self.lines)
        others = replace(self, members=self.members[kept], lines=lines)
        fields = self.fields.copy()
        fields[:, sites] = others.fields_at(stations, stations[sites])
        return replace(others, fields=fields)

    def expected(
        self, fields: np.ndarray, t: np.ndarray, cycle_index: np.ndarray
    ) -> ExpectedScores:
        """The scores at times `t`. `cycle_index` counts the fitted cycles, and is -1 for others."""
        trend, trend_variance = along_lines(fields, t)
        is_fitted = (cycle_index >= 0)[:, None]
        effects, error_variances = self.effects[:, cycle_index]
        effects = np.where(is_fitted, effects, 0)
        error_variances = np.where(is_fitted, error_variances, self.effect_variance)
        anomaly_variance = error_variances + self.cycle_variance
        return ExpectedScores(trend + effects[:, None], trend_variance, anomaly_variance[:, None])


def fit_trends(
    scores: np.ndarray, rank: int, t: np.ndarray, stations: np.ndarray, allowed: AllowedModels
) -> ScoreTrends:
    """Fit the first `rank` modes of `scores` (cycle, station, mode; NaN where unobserved)."""
    n_cycles, n_stations, n_modes = scores.shape
    count = np.isfinite(scores[..., 0]).sum(axis=0)
    order = canonical_order(stations, count, np.nansum(scores[..., 0] ** 2, axis=0))
    members = order[count[order] > 0]
    member_index = np.full(n_stations, -1)
    member_index[members] = np.arange(len(members))
    sources = stations[members]

    fields = np.zeros((N_FIELD_ROWS, n_stations, n_modes))
    effects = np.zeros((2, n_cycles, n_modes))
    effect_variance = np.zeros(n_modes)
    lines_by_mode = []
    fits = []
    for mode in range(rank):
        mode_scores = scores[:, members, mode]
        if True in allowed.cycle_effects:
            by_aic = False in allowed.cycle_effects
            effect, error_variance, effect_variance[mode] = common_effects(mode_scores, t, by_aic)
            effects[..., mode] = effect, error_variance
            mode_scores -= effect[:, None]
        lines = StationLines.through(mode_scores, t)
        fit = fit_fields(lines, sources, allowed.forms, allowed.nuggets)
        fields[..., mode] = krige_fields(
            lines, sources, fit.kriging_form, fit.kriging_parameters, stations, member_index
        )
        lines_by_mode.append(lines)
        fits.append(fit)
    return ScoreTrends(members, tuple(lines_by_mode), tuple(fits), fields, effects, effect_variance)
