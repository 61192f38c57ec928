"""Whether a user's mesh is sound, and suits the places of the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from xstpca.geometry import simplices
from xstpca.geometry.layers import Layers
from xstpca.geometry.location import CellTree
from xstpca.geometry.space import Space
from xstpca.layout.mesh import Mesh


def usable_mesh(mesh: Any, space: Space) -> Mesh:
    """Without repeated cells, and without the nodes that no cell uses."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be an xstpca.Mesh, not {type(mesh).__name__}.")
    _require_same_axes(mesh, space)
    is_flat = simplices.are_flat(space.embedded(mesh.nodes), mesh.triangles)
    if is_flat.any():
        cells, measure = ("tetrahedra", "volume") if is_volume(mesh) else ("triangles", "area")
        raise ValueError(
            f"{is_flat.sum()} {cells} of the mesh have no {measure} (the first is number "
            f"{is_flat.argmax()}). Remove them, or check the coordinates for repeated values."
        )
    cells_once = simplices.without_repeats(mesh.triangles)
    mesh = Mesh(*simplices.without_spare_nodes(mesh.nodes, cells_once))
    if space.z is None and mesh.nodes.shape[1] == 3 and _overhangs(mesh, space):
        raise ValueError(
            "The surface lies over itself, so x and y do not say where on it a place is. Give the "
            'data a coordinate "z" along their one dimension of space, or name it in dims.'
        )
    return mesh


def is_volume(mesh: Mesh) -> bool:
    return mesh.triangles.shape[1] == 4


def _require_same_axes(mesh: Mesh, space: Space) -> None:
    if is_volume(mesh) and space.z is None:
        raise ValueError(
            "The mesh is a volume, and the data have no third coordinate. Name it, as in "
            'dims={"z": "depth"}.'
        )
    has_levels = isinstance(space, Layers)
    is_planar = mesh.nodes.shape[1] == 2
    if space.z is not None and not is_volume(mesh) and (has_levels or is_planar):
        raise ValueError(
            'With a "z" the data fill a volume, and the mesh has triangles. Leave the mesh out, or '
            "give tetrahedra, as Mesh.from_mask does for a 3-D mask."
        )


def _overhangs(mesh: Mesh, space: Space) -> bool:
    """Whether, seen from above, some triangle's centre falls in another one."""
    points = space.embedded(mesh.nodes[:, :2])
    if simplices.are_flat(points, mesh.triangles).any():
        return True
    tree = CellTree.for_places(space, mesh.nodes, mesh.triangles)
    found = tree.locate(points[mesh.triangles].mean(axis=1)).cell
    return bool((found != np.arange(len(found))).any())


def require_on_mesh(space: Space, is_off_mesh: np.ndarray) -> None:
    if is_off_mesh.any():
        (first,) = space.coordinates(np.flatnonzero(is_off_mesh)[:1])
        position = ", ".join(f"{coordinate:g}" for coordinate in first)
        raise ValueError(
            f"{is_off_mesh.sum()} places lie outside the mesh, the first at ({position}). "
            "Give the nodes in the data's coordinates, or leave those places out with mask=."
        )
