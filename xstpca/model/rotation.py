"""Varimax rotation of any model. It changes the modes, and not what they add up to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from xstpca._runtime import single_blas_thread, warn
from xstpca._stored import stored
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block
from xstpca.methods.lowrank.pca import positive_signs
from xstpca.methods.modes import Modes
from xstpca.model.state import ModelState
from xstpca.model.varimax import varimax


def as_sets(part: Part, apart: bool) -> np.ndarray:
    """The values as (set, entry, mode). There is one set, or one per species if ``apart``."""
    values = np.moveaxis(part.values, _set_and_mode(part, apart), (0, -1) if apart else -1)
    return values.reshape(values.shape[0] if apart else 1, -1, values.shape[-1])


def from_sets(sets: np.ndarray, like: Part, apart: bool) -> Part:
    """The inverse of ``as_sets``."""
    own, moved = _set_and_mode(like, apart), (0, -1) if apart else -1
    values = sets.reshape(np.moveaxis(like.values, own, moved).shape)
    return replace(like, values=np.moveaxis(values, moved, own))


def species_apart(variance: Part) -> bool:
    """Whether each species has modes of its own."""
    return "species" in variance.roles


def _set_and_mode(part: Part, apart: bool) -> Any:
    mode = part.roles.index("mode")
    return (part.roles.index("species"), mode) if apart else mode


@stored("rotated")
class Rotated(Modes):
    """``inner`` with its components times ``mixing`` (set, mode, mode), and scores to match."""

    inner: Modes
    mixing: np.ndarray
    variances: np.ndarray  # (set, mode)
    apart: bool
    converged: bool = True

    @classmethod
    def of(cls, inner: Modes, axes: Axes, n_modes: int) -> Rotated:
        variance = inner.variance(axes)[0]
        apart = species_apart(variance)
        pairs = zip(as_sets(inner.components(axes), apart), as_sets(variance, apart), strict=True)
        found = [_rotate_set(components, own[0], n_modes) for components, own in pairs]
        mixing, variances, converged = zip(*found, strict=True)
        return cls(inner, np.stack(mixing), np.stack(variances), apart, all(converged))

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return self.inner.portable

    @property
    def unrotated(self) -> Modes:
        return self.inner

    @property
    def _unmixing(self) -> np.ndarray:
        return np.linalg.inv(self.mixing).mT

    def _times(self, part: Part, matrices: np.ndarray) -> Part:
        return from_sets(as_sets(part, self.apart) @ matrices, part, self.apart)

    def components(self, axes: Axes) -> Part:
        return self._times(self.inner.components(axes), self.mixing)

    def scores(self, axes: Axes) -> Part:
        return self._times(self.inner.scores(axes), self._unmixing)

    def mean(self, axes: Axes) -> Part:
        return self.inner.mean(axes)

    def variance(self, axes: Axes) -> tuple[Part, np.ndarray | float]:
        like, total = self.inner.variance(axes)
        return from_sets(self.variances, like, self.apart), total

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        return self.inner.values(axes, window)

    def drivers(self, axes: Axes, steps: slice) -> np.ndarray:
        return self.inner.drivers(axes, steps)

    def unseen_variance(self, axes: Axes, window: Window) -> np.ndarray | float:
        return self.inner.unseen_variance(axes, window)

    def summarise(self, axes: Axes, block: Block) -> Any:
        return self.inner.summarise(axes, block)

    def rescore(self, axes: Axes, summaries: Sequence[tuple[Window, Any]]) -> Modes:
        return replace(self, inner=self.inner.rescore(axes, summaries))

    def steps_needed(self, axes: Axes, steps: slice) -> slice:
        return self.inner.steps_needed(axes, steps)

    def with_scores(self, axes: Axes, scores: np.ndarray) -> Modes:
        like = self.inner.rescore(axes, []).scores(axes)
        unrotated = self._times(replace(like, values=scores), self.mixing.mT)
        return replace(self, inner=self.inner.with_scores(axes, unrotated.values))

    def check_covariates(self, columns: dict[str, np.ndarray]) -> None:
        self.inner.check_covariates(columns)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, np.ndarray | None]:
        return self.inner.predict(axes, at)

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        """Each unrotated mode is kriged on its own, so their errors count as independent."""
        scores, std = self.inner.predict_scores(axes, at)
        variance = self._times(replace(std, values=std.values**2), self._unmixing**2)
        return self._times(scores, self._unmixing), replace(std, values=np.sqrt(variance.values))


def _rotate_set(
    components: np.ndarray, variances: np.ndarray, n_modes: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Loadings are components times the root of their variance; turning them keeps its sum."""
    known = components[np.isfinite(components).all(axis=1), :n_modes]
    roots = np.sqrt(np.maximum(variances[:n_modes], 1e-12 * variances.max() + 1e-200))
    rotation, converged = varimax(known * roots)
    turn = roots[:, None] * rotation
    turned = known @ turn
    lengths = np.linalg.norm(turned, axis=0)
    order = np.argsort(-lengths, kind="stable")
    mixing, variances = np.eye(len(variances)), np.array(variances, float)
    mixing[:n_modes, :n_modes] = (turn * positive_signs(turned) / lengths)[:, order]
    variances[:n_modes] = lengths[order] ** 2
    return mixing, variances, converged


def rotate(state: ModelState, n_modes: int | None) -> ModelState:
    """A rotated model is rotated afresh, from the modes that were fitted."""
    fitted = state.params["n_modes"]
    n_modes = fitted if n_modes is None else n_modes
    if fitted < 2:
        raise ValueError("A rotation needs two modes, and this model has one. Fit with n_modes=2.")
    if not isinstance(n_modes, Integral) or not 2 <= int(n_modes) <= fitted:
        raise ValueError(f"n_modes must be an integer from 2 to {fitted}, not {n_modes!r}.")
    with single_blas_thread():
        modes = Rotated.of(state.modes.unrotated, state.axes, int(n_modes))
    if not modes.converged:
        warn("The rotation did not converge. Rotate fewer modes.", RuntimeWarning)
    # Figures by mode describe the fitted modes, and would be taken for the rotated ones'.
    diagnostics = {
        name: figure
        for name, figure in state.diagnostics.items()
        if not (isinstance(figure, tuple | list) and "mode" in np.atleast_1d(figure[0]))
    }
    params = state.params | {"rotated_modes": int(n_modes)}
    return replace(state, modes=modes, params=params, diagnostics=diagnostics)
