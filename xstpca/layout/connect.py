"""Tell which places are neighbours: from a mesh, given or in the file, or from how they lie."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xstpca._runtime import warn
from xstpca.geometry import cell_making, simplices
from xstpca.geometry.bins import is_regular
from xstpca.geometry.cells import Cells, sweep_order
from xstpca.geometry.grid import Grid
from xstpca.geometry.layers import Layers
from xstpca.geometry.location import CellTree
from xstpca.geometry.networks import extent
from xstpca.geometry.space import Space
from xstpca.layout import ugrid
from xstpca.layout.clues import is_a
from xstpca.layout.cube import Cube
from xstpca.layout.density import LEAST_DENSE_PLACES, are_dense
from xstpca.layout.labels import Labels
from xstpca.layout.mesh import Mesh
from xstpca.layout.mesh_checks import is_volume, usable_mesh

# A place is on a node if it is within this share of the mesh's size: single precision passes.
_ON_NODE_SHARE = 1e-5
# A planar mesh of fewer nodes, with data at each, is more likely one that joins up some stations.
_LEAST_DENSE_NODES = 200
# No surface that the nodes span has so many times their squared extent as its area.
_MOST_AREA_PER_SQUARED_EXTENT = 2.0

#: From the places in their `sweep_order`, and that order.
_Maker = Callable[[Space, np.ndarray], Cells]


class Connected(NamedTuple):
    """The ``space``, and the ``orders`` that the data must be read in to lie on it."""

    space: Space
    orders: dict[str, np.ndarray]


def connect(
    ds: xr.Dataset, name: str, cube: Cube, labels: Labels, mesh: Mesh | None, may_be_dense: bool
) -> Connected:
    """The places of the variable ``name``. With a z they are never taken as stations."""
    space = cube.axes.space
    roles = labels.roles
    if roles.is_grid:
        if isinstance(space, Grid) and mesh is not None and mesh.nodes.shape[1] == 3:
            space = _draped(space, mesh)
        return Connected(space, {})
    if roles.y is None or not (may_be_dense or roles.z):
        return Connected(space, {})
    (dim,) = roles.horizontal
    places = space.horizontal if isinstance(space, Layers) else space
    are_named_stations = is_a(ds, "station", dim)
    if mesh is not None and places.z is not None and is_volume(mesh):
        aspect = simplices.aspect(places.embedded(mesh.nodes, 1.0), mesh.triangles)
        places = replace(places, z_scale=aspect)
    maker = _of_given_mesh(places, mesh, are_named_stations) or _of_file(ds, name, dim, places)
    if maker is None and places.z is not None:
        places = _in_even_volume(places)
        maker = _of_places
    elif maker is None:
        if not (roles.z or are_dense(cube.values, places.points(), are_named_stations)):
            return Connected(space, {})
        maker = _of_places
    order = sweep_order(places)
    cells = maker(_taken(places, order), order)
    return Connected(space.over(cells, order) if isinstance(space, Layers) else cells, {dim: order})


def _taken(places: Space, order: np.ndarray) -> Space:
    z = None if places.z is None else places.z[order]
    return replace(places, x=places.x[order], y=places.y[order], z=z)


def _in_even_volume(places: Space) -> Space:
    """With z scaled to reach as far as x and y."""
    assert places.z is not None
    width = extent(places.embedded(places.xy()))
    return replace(places, z_scale=width / (float(np.ptp(places.z)) or width))


def _of_places(places: Space, _: np.ndarray) -> Cells:
    may_be_bins = places.z is None and places.size >= LEAST_DENSE_PLACES
    are_bins = may_be_bins and is_regular(places.points())
    return cell_making.as_bins(places) if are_bins else cell_making.scattered(places)


def _at_nodes(cells: np.ndarray, places: Space, order: np.ndarray) -> Cells:
    """``cells`` number the places as they were before that ``order``."""
    return cell_making.at_nodes(places, np.argsort(order).astype(np.int32)[cells])


def _of_given_mesh(places: Space, mesh: Mesh | None, are_named_stations: bool) -> _Maker | None:
    if mesh is None or mesh.nodes.shape[1] != places.n_coordinates:
        return None
    if places.z is None and (are_named_stations or places.size < _LEAST_DENSE_NODES):
        return None
    place_of_node = _places_on(mesh.nodes, places)
    if place_of_node is not None:
        return partial(_at_nodes, place_of_node[mesh.triangles])
    if places.z is None:
        return None
    sound = usable_mesh(mesh, places)
    return lambda in_order, _: cell_making.within_mesh(in_order, sound.nodes, sound.triangles)


def _places_on(nodes: np.ndarray, places: Space) -> np.ndarray | None:
    """The place at each node, if each has its own."""
    if len(nodes) != places.size:
        return None
    points = places.points()
    node_points = places.embedded(nodes)
    tolerance = _ON_NODE_SHARE * extent(node_points)
    if np.allclose(points, node_points, rtol=0, atol=tolerance):
        return np.arange(len(nodes))
    distance, nearest = KDTree(points).query(node_points)
    is_one_each = distance.max() <= tolerance and len(np.unique(nearest)) == len(nodes)
    return nearest if is_one_each else None


def _of_file(ds: xr.Dataset, name: str, dim: str, places: Space) -> _Maker | None:
    """Data that no longer fit their mesh, as after a selection, do without it."""
    found = ugrid.mesh_of(ds, name)
    if found is None or found[1] != dim:
        return None
    mesh = found[0]
    is_on_nodes = dim == mesh.node_dim
    has_like_nodes = places.z is None and mesh.node_positions.geographic == places.geographic
    try:
        if not (is_on_nodes or has_like_nodes):
            raise ValueError(f'The nodes of "{mesh.name}" have other coordinates than dims names.')
        faces = mesh.faces()
        nodes = places.coordinates() if is_on_nodes else mesh.nodes()
        triangles, _ = simplices.fanned(faces)
        _require_unscrambled(places.embedded(nodes[:, :2]), triangles, mesh.name)
    except ValueError as error:
        warn(f"{error} The places are fitted without their mesh.")
        return None
    if is_on_nodes:
        return partial(_at_nodes, triangles)
    return lambda in_order, order: cell_making.on_faces(in_order, nodes, faces[order])


def _require_unscrambled(points: np.ndarray, triangles: np.ndarray, name: str) -> None:
    area = simplices.measures(points, triangles).sum() if np.isfinite(points).all() else np.nan
    if not 0 < area <= _MOST_AREA_PER_SQUARED_EXTENT * extent(points) ** 2:
        raise ValueError(
            f'The faces of "{name}" do not fit the positions of its nodes, as after sorting those. '
            "Keep the file's order."
        )


def _draped(grid: Grid, mesh: Mesh) -> Grid:
    """With the mesh's height at each pixel."""
    mesh = usable_mesh(mesh, grid)
    tree = CellTree.for_places(grid, mesh.nodes, mesh.triangles)
    corner_heights = mesh.nodes[mesh.triangles, 2]
    terrain = np.empty(grid.size, np.float32)
    for places in grid.places_by_band():
        cell, shares, _ = tree.locate(np.nan_to_num(grid.points(places)))
        terrain[places] = np.einsum("pk,pk->p", shares, corner_heights[cell])
    return replace(grid, terrain=terrain.reshape(grid.shape))


def third_coordinate(ds: xr.Dataset, names: tuple[str, ...] | None, mesh: Mesh) -> str | None:
    """The z that a mesh in space asks for: any vertical one in a volume, and else one so named."""
    if mesh.nodes.shape[1] == 2:
        return None
    data_dims = set(ds.dims if names is None else ds[names[0]].dims)
    candidates = [
        str(name)
        for name, variable in ds.variables.items()
        if name not in (names or ()) and variable.size > 1 and set(variable.dims) <= data_dims
    ]
    if is_volume(mesh):
        vertical = [name for name in candidates if is_a(ds, "vertical", name)]
        return min(vertical, key=lambda name: (name != "z", name not in ds.coords), default=None)
    along_places = [name for name in candidates if ds[name].ndim == 1 and name not in ds.dims]
    return next((name for name in along_places if name.lower() == "z"), None)
