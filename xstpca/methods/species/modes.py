"""Loadings by species, and scores by place and time.

As in the papers, a score is the projection of a row whose gaps the method has imputed. The gaps
themselves are filled from the imputation, so that a local field sees all that is left over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from xstpca._machine import require_memory
from xstpca._stored import stored
from xstpca.basis.time_terms import MOST_BRIDGED_STEPS
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.completion.scoring import ridge_scores
from xstpca.methods.modes import Modes
from xstpca.methods.score_kriging import ScoreKriging, encoded
from xstpca.methods.species.proprpca_krige import KrigeMode, impute
from xstpca.methods.species.trend import SpeciesTrend, expand

#: A cube of more values keeps no scores of its own, and reports those of its trend.
SCORED_VALUES = 50_000_000

# The trend's scores, and their copy with the projections put in, in float64.
_BYTES_PER_SCORE = 16.0
_ROLES = ("time", "place", "mode")


def keeps_scores(axes: Axes) -> bool:
    return axes.shape[0] == 1 or bool(np.prod(axes.shape) <= SCORED_VALUES)


@stored("species_row_imputer")
class RowImputer:
    """SoftImpute's completion, which looks at one row at a time."""

    mean: np.ndarray
    components: np.ndarray
    ridge: np.ndarray

    def values(self, block: Block) -> np.ndarray:
        n_steps, n_species, n_places = block.values.shape
        rows = block.values.transpose(0, 2, 1).reshape(-1, n_species) - self.mean
        scores = ridge_scores(rows, self.components, self.ridge)
        return expand(self.mean, self.components, scores.reshape(n_steps, n_places, -1))


@stored("species_latent_imputer")
class LatentImputer:
    """The conditional means of ProPrPCA-Krige, which look at the whole table."""

    modes: tuple[KrigeMode, ...]
    zero_filled: bool

    def values(self, block: Block, axes: Axes, trend: SpeciesTrend) -> np.ndarray:
        places = block.window.places
        inside = axes.inside[places]
        points = axes.space.points(places)
        drift = encoded(trend.basis.encoder, axes, places)
        latent = np.full((len(block.values), len(places), len(self.modes)), np.nan)
        for step, table in enumerate(block.values):
            latent[step, inside] = impute(
                self.modes, table.T[inside], points[inside], drift[inside], self.zero_filled
            )
        mean = np.sum([mode.mean for mode in self.modes], axis=0)
        return expand(mean, np.array([mode.loading for mode in self.modes]), latent)


@stored("species_modes", in_file={"residual_variances": "scatter"})
class SpeciesModes(Modes):
    """The modes of smc, predpca and both forms of proprpca.

    Attributes
    ----------
    centre, loadings, projector : (species,), (mode, species), (species, mode)
        A complete row has the scores (row − centre) @ projector.
    imputer
        What fills a row before it is projected; None for the trend.
    local
        Whether a local field follows. It is then added to the trend, here and at new places.
    form
        The covariance function of the kriging, such as "exponential".
    projected : (time, place, mode)
        NaN in rows without data. None if the cube is too large.
    filling : (time, place, mode)
        The scores that ``values`` expands, where that is not the trend.
    residual_variances : (mode,)
        The mean square of the projected scores about the trend's.
    """

    portable: ClassVar[bool] = True

    centre: np.ndarray
    loadings: np.ndarray
    projector: np.ndarray
    trend: SpeciesTrend
    imputer: RowImputer | LatentImputer | None
    local: bool
    form: str
    variances: np.ndarray
    total_variance: float
    residual_variances: np.ndarray
    projected: np.ndarray | None = None
    filling: np.ndarray | None = None
    kriging: ScoreKriging | None = None

    def components(self, axes: Axes) -> Part:
        return Part(self.loadings, ("mode", "species"))

    def mean(self, axes: Axes) -> Part:
        return Part(self.centre, ("species",))

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return Part(self.variances, ("mode",)), self.total_variance

    def scores(self, axes: Axes) -> Part:
        size = _BYTES_PER_SCORE * axes.shape[0] * axes.space.size * len(self.loadings)
        require_memory(size, "The scores", "Use transform on a part of the record.")
        scores = self._trend_scores(axes, axes) if self.filling is None else self.filling
        if self.projected is not None:
            scores = np.where(np.isnan(self.projected), scores, self.projected)
        return Part(np.where(axes.inside[:, None], scores, np.nan), _ROLES)

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        if self.filling is None:
            return self.trend.values(axes, window)
        return expand(self.centre, self.loadings, self.filling[window.steps][:, window.places])

    def reconstruction(self, axes: Axes) -> Modes:
        """Gaps are filled from the imputation, but the modes' own values come from the scores."""
        return self.with_scores(axes, self.scores(axes).values) if keeps_scores(axes) else self

    def summarise(self, axes: Axes, block: Block) -> Any:
        sums = None if self.trend.series is None else self.trend.step_sums(axes, block)
        return sums, block.values if keeps_scores(axes) else None

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> SpeciesModes:
        trend = self.trend
        if trend.series is not None:
            sums = np.zeros((2, *axes.shape[:2]))
            for window, (block_sums, _) in summaries:
                sums[:, window.steps] += block_sums
            trend = trend.with_steps(*sums)
        modes = replace(self, trend=trend, projected=None, filling=None, kriging=None)
        blocks = [Block(values, window) for window, (_, values) in summaries if values is not None]
        if not blocks:
            return modes
        if isinstance(self.imputer, LatentImputer):
            blocks = [paste(axes, blocks)]
        return modes.with_projections(axes, [project(block, axes, modes) for block in blocks])

    def with_projections(self, axes: Axes, projections: Sequence[Projection]) -> SpeciesModes:
        """These modes with the scores that ``project`` gave."""
        projected = np.full((axes.shape[0], axes.space.size, len(self.loadings)), np.nan)
        filling = None
        if self.imputer is not None and not self.local:
            filling = self._trend_scores(axes, axes)
        for window, scores, imputed in projections:
            cells = window.steps, window.places
            projected[cells] = scores
            if filling is not None:
                fill_scores = scores if imputed is None else imputed
                filling[cells] = np.where(np.isnan(fill_scores), filling[cells], fill_scores)
        return replace(self, projected=projected, filling=filling)

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return slice(
            max(0, steps.start - MOST_BRIDGED_STEPS),
            min(axes.shape[0], steps.stop + MOST_BRIDGED_STEPS),
        )

    def with_scores(self, axes: Axes, scores: np.ndarray) -> SpeciesModes:
        return replace(self, projected=scores, filling=scores)

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.trend.basis.encoder.require(columns)

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray | float:
        return self.trend.unseen_variance(axes, axes.days[window.steps])

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray | None]:
        if self.local:
            unseen = self.trend.unseen_variance(axes, at.days)
            return self.trend.values(axes, at.whole(), at), np.broadcast_to(unseen, at.shape)
        scores, variance = self._kriged(axes, at)
        return (
            expand(self.centre, self.loadings, scores),
            expand(np.zeros_like(self.centre), self.loadings**2, variance),
        )

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        scores, variance = self._kriged(axes, at)
        return Part(scores, _ROLES), Part(np.sqrt(variance), _ROLES)

    def fit_kriging(self, axes: Axes) -> ScoreKriging | None:
        if self.projected is None:
            return None
        return ScoreKriging.fit(axes, self.projected, self.trend.basis.encoder, self.form)

    def _kriged(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray]:
        kriging = self.kriging or self.fit_kriging(axes)
        if kriging is None or self.projected is None:
            scores = self._trend_scores(axes, at)
            return scores, np.where(np.isnan(scores), np.nan, self.residual_variances)
        return kriging.predict(axes, self.projected, at)

    def _trend_scores(self, axes: Axes, at: Axes) -> np.ndarray:
        trend = self.trend
        scores = trend.scores(axes, at.whole(), at) @ (trend.components @ self.projector)
        scores += (trend.mean - self.centre) @ self.projector
        return scores


# A window, its scores, and the scores of its imputation alone if that is what fills gaps.
Projection = tuple[Window, np.ndarray, np.ndarray | None]


def project(block: Block, axes: Axes, modes: SpeciesModes) -> Projection:
    """The scores of a block's rows, after imputing their gaps."""
    imputer = modes.imputer
    latent = None
    if isinstance(imputer, LatentImputer):
        imputed = imputer.values(block, axes, modes.trend)
        latent = (imputed.transpose(0, 2, 1) - modes.centre) @ np.linalg.pinv(modes.loadings)
    elif imputer is not None:
        imputed = imputer.values(block)
    else:
        imputed = modes.trend.values(axes, block.window)
    missing = np.isnan(block.values)
    rows = np.where(missing, imputed, block.values).transpose(0, 2, 1)
    scores = (rows - modes.centre) @ modes.projector
    scores[missing.all(axis=1)] = np.nan
    return block.window, scores, latent


def paste(axes: Axes, blocks: Sequence[Block]) -> Block:
    """One block of all the data; NaN outside ``blocks``."""
    values = np.full(axes.shape, np.nan)
    for block in blocks:
        values[block.window.steps, :, block.window.places] = block.values
    return Block(values, axes.whole())
