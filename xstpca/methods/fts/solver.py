"""The functional time series model of King et al. (2018) for one species, from its sums.

Y_ij(d) = μ(d) + x_iᵀγ + Σ_k φ_k(d)·ξ_kij + noise, and ξ_kij = a_ki + t_j·b_ki + c_kj + e_kij, for
station i, cycle j and phase d. The eigenfunctions φ have mean square one over a cycle.
"""

from dataclasses import dataclass

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.networks import canonical_order
from xstpca.methods.fts.covariance import Eigenfunctions
from xstpca.methods.fts.cycle_effects import common_effects
from xstpca.methods.fts.mean import MeanCycle
from xstpca.methods.fts.scores import Scorer
from xstpca.methods.fts.trend_fit import FieldFit, fit_fields
from xstpca.methods.fts.trend_kriging import along_lines, krige_fields
from xstpca.methods.fts.trend_likelihood import NOISE, Lines


@stored("fts_shapes")
class Shapes:
    """What all stations share: the mean, the spectrum, and how a unit is scored."""

    mean: MeanCycle
    spectrum: Eigenfunctions
    scorer: Scorer

    @property
    def dropped(self) -> np.ndarray:
        """The eigenvalues, with zeros for those of the modes in use."""
        return np.where(np.arange(len(self.spectrum.values)) < self.rank, 0, self.spectrum.values)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.scorer.variances))


@dataclass(frozen=True)
class Candidates:
    """The covariance models to choose among."""

    forms: tuple[str, ...]
    nuggets: tuple[bool, ...]
    cycle_effects: tuple[bool, ...]


@stored("fts_trends")
class Trends:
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
    lines: tuple[Lines, ...]
    fits: tuple[FieldFit, ...]
    fields: np.ndarray
    effects: np.ndarray
    effect_variance: np.ndarray

    @property
    def cycle_variance(self) -> np.ndarray:
        """The variance (mode,) of e."""
        own = [fit.parameters[NOISE] for fit in self.fits]
        return np.pad(own, (0, len(self.effect_variance) - len(own)))

    def fields_at(self, stations: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The fields (5, point, mode) at new sites."""
        fields = np.zeros((5, len(points), len(self.effect_variance)))
        new = np.full(len(points), -1)
        for k, (lines, fit) in enumerate(zip(self.lines, self.fits, strict=True)):
            sources = stations[self.members]
            fields[..., k] = krige_fields(
                lines, sources, fit.kriging_form, fit.kriging_parameters, points, new
            )
        return fields

    def expected(
        self, fields: np.ndarray, t: np.ndarray, fitted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """a + t·b + c, the error variance of a + t·b, and the rest of the scores' error variance.

        Each broadcasts to (cycle, place, mode). `fitted` indexes the fitted cycles; -1 is another.
        """
        mean, variance = along_lines(fields, t)
        known = (fitted >= 0)[:, None]
        effect = np.where(known, self.effects[0, fitted], 0)
        doubt = np.where(known, self.effects[1, fitted], self.effect_variance)
        return mean + effect[:, None], variance, (doubt + self.cycle_variance)[:, None]


def fit_trends(
    scores: np.ndarray, rank: int, t: np.ndarray, stations: np.ndarray, candidates: Candidates
) -> Trends:
    """Fit the first `rank` modes of `scores` (cycle, station, mode; NaN where unobserved)."""
    n_cycles, n_stations, n_modes = scores.shape
    count = np.isfinite(scores[..., 0]).sum(axis=0)
    order = canonical_order(stations, count, np.nansum(scores[..., 0] ** 2, axis=0))
    members = order[count[order] > 0]
    own = np.full(n_stations, -1)
    own[members] = np.arange(len(members))
    fields, effects = np.zeros((5, n_stations, n_modes)), np.zeros((2, n_cycles, n_modes))
    effect_variance, all_lines, fits = np.zeros(n_modes), [], []
    for k in range(rank):
        observed = scores[:, members, k]
        if True in candidates.cycle_effects:
            shared = common_effects(observed, t, by_aic=False in candidates.cycle_effects)
            effects[0, :, k], effects[1, :, k], effect_variance[k] = shared
            observed -= effects[0, :, k, None]
        lines = Lines.through(observed, t)
        fit = fit_fields(lines, stations[members], candidates.forms, candidates.nuggets)
        fields[..., k] = krige_fields(
            lines, stations[members], fit.kriging_form, fit.kriging_parameters, stations, own
        )
        all_lines.append(lines)
        fits.append(fit)
    return Trends(members, tuple(all_lines), tuple(fits), fields, effects, effect_variance)
