"""Components at the data's resolution: those on the mesh, plus each pixel's detail.

Scores need few nodes, but a pattern may be finer than any triangle. The detail is the regression of
each pixel's residuals on the scores, so it is the part of each component that the mesh lacks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xstpca._stored import stored
from xstpca.blocks.by_tile import over_tiles
from xstpca.blocks.tiles import Box
from xstpca.geometry.tiled_maps import Maps, TiledMaps
from xstpca.layout.axes import Axes, Part, Window
from xstpca.methods.fpca.modes import FpcaModes, adjusted_variance
from xstpca.methods.fpca.warm_start import peak_of, principal_axes
from xstpca.methods.mixed import MixedModes
from xstpca.methods.modes import Detail, Modes, Resample


@stored("fpca-refined", maps=("loadings",))
class RefinedModes(MixedModes):
    """The ``inner`` modes plus their detail, turned to their principal axes by ``mixing``.

    Each species has ``loadings`` (1 + driver, place), of which the first belongs to the mean. A
    component's detail is its row of ``drivers_of_modes`` (mode, driver) times the others.
    """

    inner: FpcaModes
    loadings: tuple[Maps, ...]
    drivers_of_modes: np.ndarray
    total_variance: float

    def _detail(self, weights: np.ndarray, places: np.ndarray) -> np.ndarray:
        """``weights`` (row, 1 + driver) times the loadings, shape (row, species, place)."""
        by_species = [weights[:, : len(maps)] @ maps[:, places] for maps in self.loadings]
        return np.stack(by_species, axis=1)

    def unmixed_at(self, axes: Axes, places: np.ndarray) -> Part:
        part = self.inner.components_at(axes, places)
        if self.drivers_of_modes.size:
            part.values[...] += self._detail(
                np.pad(self.drivers_of_modes, [(0, 0), (1, 0)]), places
            )
        return part

    def mean_at(self, axes: Axes, places: np.ndarray) -> Part:
        part = self.inner.mean_at(axes, places)
        part.values[...] += np.stack([maps[0, places] for maps in self.loadings])
        return part

    def variance(self, axes: Axes) -> tuple[Part, float]:
        return Part(self.variances[0], ("mode",)), self.total_variance

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        weights = np.ones((window.n_steps, 1))
        if self.drivers_of_modes.size:
            drivers = self.inner.scores_at(axes, window.steps) @ self.drivers_of_modes
            weights = np.hstack([weights, drivers])
        return self.inner.values(axes, window) + self._detail(weights, window.places)

    def triangulation(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.triangulation()

    def linear_trend(self) -> np.ndarray | None:
        return self.inner.linear_trend()


def on_the_mesh(modes: Modes) -> Modes:
    """What fills start from, since their remainder adds the detail."""
    return modes.inner if isinstance(modes, RefinedModes) else modes


def refined(modes: FpcaModes, axes: Axes, detail: Detail) -> RefinedModes:
    """The ``modes`` that the ``detail`` was fitted to."""
    assert modes.score_std is not None
    n_drivers = max(map(len, detail.loadings)) - 1
    drivers_of_modes = np.diag(1 / modes.score_std)[:, :n_drivers]
    return _on_principal_axes(modes, axes, detail, drivers_of_modes)


def _on_principal_axes(
    inner: FpcaModes, axes: Axes, detail: Detail, drivers_of_modes: np.ndarray
) -> RefinedModes:
    """Orthogonal components of length one and positive peak, in order of variance."""
    mixing = np.eye(len(inner.coefficients))
    modes = RefinedModes(
        inner=inner,
        mixing=mixing[None],
        variances=np.zeros((1, len(mixing))),
        per_species=False,
        loadings=detail.loadings,
        drivers_of_modes=drivers_of_modes,
        total_variance=0.0,
    )
    if drivers_of_modes.size:
        on_disk = any(isinstance(maps, TiledMaps) for maps in detail.loadings)
        plain, weighted = np.sum(over_tiles(_grams, axes.space, modes, axes, is_lazy=on_disk), 0)
        mixing = principal_axes(inner.unit_scores, weighted)
        lengths = np.sqrt(np.einsum("ik,ij,jk->k", mixing, plain, mixing).clip(0))
        mixing /= np.where(lengths > 0, lengths, 1)
        modes = replace(modes, mixing=mixing[None])
        peaks = over_tiles(_peaks, axes.space, modes, axes, is_lazy=on_disk)
        mixing = mixing * np.copysign(1, peak_of(np.transpose(peaks)))
        scores = np.linalg.solve(mixing, inner.unit_scores.T)
        mixing = mixing[:, np.argsort(-(scores**2).sum(axis=1), kind="stable")]
    variances = adjusted_variance(np.linalg.solve(mixing, inner.unit_scores.T).T)
    total_variance = variances.sum() + _leftover_variance(inner, axes, detail)
    return replace(
        modes, mixing=mixing[None], variances=variances[None], total_variance=float(total_variance)
    )


def _leftover_variance(inner: FpcaModes, axes: Axes, detail: Detail) -> float:
    """Of a whole unit: what the modes on the mesh leave, less the detail's."""
    n_units = len(inner.unit_scores)
    n_cells = np.count_nonzero(axes.inside) * len(inner.unit_basis.phases)
    of_detail = detail.mean_square.sum() * n_cells * n_units / max(1, n_units - 1)
    left_by_mesh = inner.total_variance - adjusted_variance(inner.unit_scores).sum()
    return max(float(left_by_mesh - of_detail), 0.0)


def _grams(box: Box, modes: RefinedModes, axes: Axes) -> np.ndarray:
    """The components' inner products over one tile: plain, and weighted as in the fit."""
    places = box.window(axes.space).places
    places = places[axes.inside[places]]
    maps = modes.unmixed_at(axes, places).values
    weights = np.ones(len(places)) if axes.weights is None else axes.weights[places]
    weighted = maps * (weights / modes.inner.fixed_effects.scale[:, None] ** 2)
    return np.stack([np.tensordot(other, maps, ((1, 2), (1, 2))) for other in (maps, weighted)])


def _peaks(box: Box, modes: RefinedModes, axes: Axes) -> np.ndarray:
    places = box.window(axes.space).places
    maps = modes.components_at(axes, places[axes.inside[places]]).values
    return peak_of(maps.reshape(len(maps), -1)) if maps.size else np.zeros(len(maps))


@dataclass(frozen=True)
class RefinedResample:
    """A resample of the modes on the mesh, with the detail that the ``fitted`` ones lend them.

    No sums by step are kept for each pixel. So the detail varies by its standard error instead.
    """

    on_mesh: Resample
    fitted: RefinedModes
    axes: Axes
    detail: Detail

    def __call__(self, rng: np.random.Generator) -> RefinedModes:
        drawn = self.on_mesh(rng)
        assert isinstance(drawn, FpcaModes)
        rank = len(drawn.coefficients)
        fitted_fields = self.fitted.inner.coefficients.reshape(rank, -1)
        of_fitted = np.linalg.lstsq(fitted_fields.T, drawn.coefficients.reshape(rank, -1).T)[0]
        loadings = tuple(
            np.asarray(maps) + errors[:, None] * rng.standard_normal(maps.shape)
            for maps, errors in zip(self.detail.loadings, self.detail.standard_errors, strict=True)
        )
        detail = replace(self.detail, loadings=loadings)
        drivers_of_modes = of_fitted.T @ self.fitted.drivers_of_modes
        return _on_principal_axes(drawn, self.axes, detail, drivers_of_modes)
