"""The mesh of a fit, and the vertical scale that it starts with."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from xstpca.geometry.cells import Cells
from xstpca.geometry.layers import Layers
from xstpca.geometry.space import Space
from xstpca.layout.mesh import Mesh
from xstpca.methods.fit_data import FitData
from xstpca.methods.fpca.mesh_basis import MeshBasis

# The modes of data at the nodes of a finer mesh are found on a coarse copy of it, if the local
# field is there to add the detail. A judgement: beyond this, the solves take most of a fit's time.
_MOST_GIVEN_NODES = 10_000


class ChosenMesh(NamedTuple):
    """If it ``stretches``, the vertical scale of the ``basis`` is only where a search starts."""

    basis: MeshBasis
    stretches: bool = False


def check_vertical_scale(given: Any) -> None:
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not (given is None or given == "auto" or (is_number and 0 < given < np.inf)):
        raise ValueError(f'vertical_scale must be "auto" or a positive number, not {given!r}.')


def _is_too_fine(mesh: Mesh | None, space: Space) -> bool:
    """Only places that lie on the mesh have it at hand, to make a coarse copy of."""
    is_on_mesh = isinstance(space, Cells) and space.noun == "node"
    return is_on_mesh and isinstance(mesh, Mesh) and len(mesh.nodes) > _MOST_GIVEN_NODES


def choose_mesh(
    fit_data: FitData, mesh: Mesh | None, vertical_scale: Any, tunes_smoothing: bool
) -> ChosenMesh:
    """A given smoothing has a meaning at one vertical scale only, which is then not searched."""
    axes = fit_data.axes
    space = axes.space
    if fit_data.settings.local and _is_too_fine(mesh, space):
        mesh = None
    is_observed = fit_data.survey.seen if isinstance(space, Layers) else None
    basis = MeshBasis.of(axes, mesh, is_observed)
    if vertical_scale not in ("auto", None):
        if basis.mesh.nodes.shape[1] == 2:
            raise ValueError(
                'vertical_scale needs a third coordinate. Name it, as in dims={"z": "depth"}.'
            )
        return ChosenMesh(basis.stretched(float(vertical_scale)))
    if not space.is_volume:
        return ChosenMesh(basis)
    if mesh is not None and not tunes_smoothing:
        return ChosenMesh(basis.stretched(space.true_height_scale))
    return ChosenMesh(basis.stretched(basis.even_vertical_scale), stretches=tunes_smoothing)
