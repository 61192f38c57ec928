"""Varimax rotation of any model. It changes the modes, and not what they add up to."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import numpy as np

from xstpca._runtime import single_blas_thread, warn
from xstpca._stored import stored
from xstpca.layout.axes import Axes, Part
from xstpca.methods.lowrank.pca import positive_signs
from xstpca.methods.mixed import MixedModes, as_sets, is_per_species
from xstpca.methods.modes import Modes
from xstpca.model.state import ModelState
from xstpca.model.varimax import varimax

# Floors under a mode's variance, as a share of the largest and outright. They only keep the mixing
# invertible where a mode, or every mode, has no variance.
_RELATIVE_VARIANCE_FLOOR = 1e-12
_ABSOLUTE_VARIANCE_FLOOR = 1e-200


@stored("rotated", in_file={"per_species": "apart"})
class RotatedModes(MixedModes):
    """The mixing is a varimax rotation."""

    converged: bool = True

    @classmethod
    def of(cls, inner: Modes, axes: Axes, n_modes: int) -> RotatedModes:
        variance = inner.variance(axes)[0]
        per_species = is_per_species(variance)
        component_sets = as_sets(inner.components(axes), per_species)
        variance_sets = as_sets(variance, per_species)
        rotations = [
            _rotate_set(components, set_variances[0], n_modes)
            for components, set_variances in zip(component_sets, variance_sets, strict=True)
        ]
        mixing, variances, converged = zip(*rotations, strict=True)
        return cls(inner, np.stack(mixing), np.stack(variances), per_species, all(converged))

    @property
    def unrotated(self) -> Modes:
        return self.inner

    def predict_scores(self, axes: Axes, at: Axes) -> tuple[Part, Part]:
        """Each unrotated mode is kriged on its own, so their errors count as independent."""
        scores, std = self.inner.predict_scores(axes, at)
        variance = self._multiplied(replace(std, values=std.values**2), self._unmixing**2)
        rotated_scores = self._multiplied(scores, self._unmixing)
        return rotated_scores, replace(std, values=np.sqrt(variance.values))


def _rotate_set(
    components: np.ndarray, variances: np.ndarray, n_modes: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Loadings are components times the root of their variance; rotating them keeps its sum."""
    finite_rows = components[np.isfinite(components).all(axis=1), :n_modes]
    floor = _RELATIVE_VARIANCE_FLOOR * variances.max() + _ABSOLUTE_VARIANCE_FLOOR
    stds = np.sqrt(np.maximum(variances[:n_modes], floor))
    rotation, converged = varimax(finite_rows * stds)
    to_loadings = stds[:, None] * rotation
    rotated_loadings = finite_rows @ to_loadings
    lengths = np.linalg.norm(rotated_loadings, axis=0)
    order = np.argsort(-lengths, kind="stable")
    mixing = np.eye(len(variances))
    variances = np.array(variances, float)
    to_components = to_loadings * positive_signs(rotated_loadings) / lengths
    mixing[:n_modes, :n_modes] = to_components[:, order]
    variances[:n_modes] = lengths[order] ** 2
    return mixing, variances, converged


def rotate(state: ModelState, n_modes: int | None) -> ModelState:
    """A rotated model is rotated afresh, from the modes that were fitted."""
    n_fitted = state.params["n_modes"]
    n_modes = n_fitted if n_modes is None else n_modes
    if n_fitted < 2:
        raise ValueError("A rotation needs two modes, and this model has one. Fit with n_modes=2.")
    if not isinstance(n_modes, Integral) or not 2 <= int(n_modes) <= n_fitted:
        raise ValueError(f"n_modes must be an integer from 2 to {n_fitted}, not {n_modes!r}.")
    with single_blas_thread():
        modes = RotatedModes.of(state.modes.unrotated, state.axes, int(n_modes))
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
