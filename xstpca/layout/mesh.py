"""``xstpca.Mesh``: a triangulation that users pass to ``fit``, or make from a mask or a polygon."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
import xarray as xr

from xstpca._stored import stored
from xstpca.geometry import simplices
from xstpca.geometry.meshing import MAX_NODES, mesh_of_polygon
from xstpca.geometry.nearest_pixels import NearestPixels
from xstpca.layout.axes import Axes
from xstpca.layout.clues import is_a
from xstpca.layout.labels import Labels
from xstpca.layout.places import by_place
from xstpca.layout.read import Reading, read
from xstpca.layout.ugrid import meshes_in

_MASK = "_mask"
# Of pixels that are equally near, a node takes the one in this direction. In spacings.
_TIE_BREAK = np.array([1.0, 0.7, 0.4]) * 1e-3


@stored("mesh")
class Mesh:
    """Triangles or tetrahedra that cover the domain. Smoothing follows them, and crosses no hole.

    Parameters
    ----------
    nodes
        Shape (n, 2): x and y in the units of the data's coordinates, or longitude and latitude.
        Shape (n, 3) adds z, for a surface or a volume: in the same units, or in metres over
        longitude and latitude.
    triangles
        Shape (m, 3): the nodes of each triangle, counted from zero. Shape (m, 4): of each
        tetrahedron.

    Examples
    --------
    >>> import xstpca
    >>> xstpca.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    <xstpca.Mesh: 4 nodes, 2 triangles>
    """

    nodes: np.ndarray
    triangles: np.ndarray

    def __post_init__(self) -> None:
        nodes = np.array(self.nodes, float)
        triangles = np.array(self.triangles)
        if nodes.ndim != 2 or nodes.shape[1] not in (2, 3) or not np.isfinite(nodes).all():
            raise ValueError(
                f"nodes must be finite and of shape (n, 2) or (n, 3); it is {nodes.shape}."
            )
        if triangles.ndim != 2 or triangles.shape[1] not in (3, 4) or not triangles.size:
            raise ValueError(f"triangles must have shape (m, 3) or (m, 4), not {triangles.shape}.")
        if triangles.shape[1] > nodes.shape[1] + 1:
            raise ValueError(
                "triangles of shape (m, 4) are tetrahedra, whose nodes need a third coordinate. "
                "Split quadrilaterals in two, or read them with Mesh.from_ugrid."
            )
        if (triangles % 1 != 0).any() or triangles.min() < 0 or triangles.max() >= len(nodes):
            raise ValueError(
                f"triangles must hold node numbers from 0 to {len(nodes) - 1}, but they run from "
                f"{triangles.min()} to {triangles.max()}. If they count from one, subtract 1."
            )
        object.__setattr__(self, "nodes", nodes)
        object.__setattr__(self, "triangles", triangles.astype(np.int64))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mesh)
            and np.array_equal(self.nodes, other.nodes)
            and np.array_equal(self.triangles, other.triangles)
        )

    def __repr__(self) -> str:
        cells = "tetrahedra" if self.triangles.shape[1] == 4 else "triangles"
        return f"<xstpca.Mesh: {len(self.nodes)} nodes, {len(self.triangles)} {cells}>"

    @classmethod
    def from_mask(cls, mask: Any, elevation: Any = None, *, max_nodes: int = MAX_NODES) -> Mesh:
        """Mesh the pixels where ``mask`` is non-zero.

        Parameters
        ----------
        mask
            A map or, for a volume, a DataArray with a vertical dimension too. A plain array gives
            nodes in (column, row), or from (level, row, column) in (column, row, level).
        elevation
            A map of heights to drape the mesh over, so that distance runs up and down the terrain.
        max_nodes
            Every pixel of a map is a node if this allows; otherwise the mesh is coarser.

        Examples
        --------
        >>> lake = xstpca.datasets.lake(n_years=1, size=20)
        >>> mesh = xstpca.Mesh.from_mask(lake["lake"], max_nodes=150)
        >>> smoothed = lake.isel(time=0).stpca.smooth("lswt", mesh=mesh, mask="lake")
        """
        ds, axes, labels = _read_mask(mask)
        nodes, cells = axes.space.triangulation(axes.inside, max_nodes)
        if elevation is None:
            return cls(nodes, cells)
        if axes.space.is_volume:
            raise ValueError("elevation drapes a map, and this mask is a volume. Leave it out.")
        if not isinstance(elevation, xr.DataArray):
            if np.shape(elevation) != ds[_MASK].shape:
                raise ValueError(
                    f"elevation has shape {np.shape(elevation)}, and the mask {ds[_MASK].shape}."
                )
            elevation = ds[_MASK].copy(data=elevation)
        heights = by_place(ds, elevation, labels, "elevation").astype(float)
        return cls(np.column_stack([nodes, _heights_at(nodes, heights, axes)]), cells)

    @classmethod
    def from_ugrid(cls, ds: xr.Dataset, name: str | None = None) -> Mesh:
        """The mesh of a UGRID or FVCOM Dataset, with its faces cut into triangles.

        Parameters
        ----------
        ds
            As it was opened. ``fit`` finds the mesh in it by itself.
        name
            That of the topology variable, if there are several.

        Examples
        --------
        >>> import xarray as xr
        >>> parts = {"node_coordinates": "x y", "face_node_connectivity": "faces"}
        >>> ds = xr.Dataset({"x": ("node", [0, 1, 1, 0]), "y": ("node", [0, 0, 1, 1])})
        >>> ds["faces"] = ("face", "corner"), [[0, 1, 2, 3]]
        >>> ds["mesh"] = (), 0, {"cf_role": "mesh_topology", **parts}
        >>> xstpca.Mesh.from_ugrid(ds)
        <xstpca.Mesh: 4 nodes, 2 triangles>
        """
        if not isinstance(ds, xr.Dataset):
            raise TypeError(f"Expected an xarray Dataset, not {type(ds).__name__}.")
        meshes = {mesh.name: mesh for mesh in meshes_in(ds)}
        if not meshes:
            raise ValueError(
                'No mesh was found. It needs a variable whose "cf_role" is "mesh_topology", and '
                'the node coordinates and the faces that this names; or FVCOM\'s "nv".'
            )
        if name not in meshes and (name is not None or len(meshes) > 1):
            raise ValueError(f"The meshes are {', '.join(meshes)}. Pass one of them as name.")
        mesh = meshes[name or next(iter(meshes))]
        triangles, _ = simplices.fanned(mesh.faces())
        has_three_corners = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        return cls(mesh.nodes(), triangles[has_three_corners])

    @classmethod
    def from_polygon(cls, polygon: Any, *, max_nodes: int = 1500) -> Mesh:
        """Mesh a shapely Polygon or MultiPolygon, holes included.

        Parameters
        ----------
        polygon
            In the data's coordinates. All its vertices become nodes, so ``simplify`` a very
            detailed outline first.
        max_nodes
            About so many are spread over the rest.

        Examples
        --------
        >>> import shapely
        >>> ring = shapely.Point(0, 0).buffer(2) - shapely.Point(0, 0).buffer(1)
        >>> mesh = xstpca.Mesh.from_polygon(ring, max_nodes=300)
        """
        if not isinstance(polygon, shapely.Polygon | shapely.MultiPolygon):
            raise TypeError(f"Expected a shapely Polygon, not {type(polygon).__name__}.")
        if polygon.is_empty or not polygon.is_valid:
            raise ValueError(
                f"The polygon is empty or not valid ({shapely.is_valid_reason(polygon)}). "
                "Mend it, for example with polygon.buffer(0)."
            )
        return cls(*mesh_of_polygon(polygon, max_nodes))


def _read_mask(mask: Any) -> tuple[xr.Dataset, Axes, Labels]:
    """The domain of the axes is where the mask is non-zero."""
    if np.ndim(mask) not in (2, 3):
        raise ValueError(f"The mask must have two dimensions, or three, not {np.ndim(mask)}.")
    if not isinstance(mask, xr.DataArray):
        dims = ("z", "y", "x")[-np.ndim(mask) :]
        indices = dict(zip(dims, map(np.arange, np.shape(mask)), strict=True))
        mask = xr.DataArray(np.asarray(mask), indices, dims)
    ds = mask.astype(float).drop_attrs(deep=False).to_dataset(name=_MASK)
    vertical = [str(dim) for dim in mask.dims if is_a(ds, "vertical", dim)]
    if mask.ndim == 3 and not vertical:
        raise ValueError(
            f"The mask must have two dimensions, or a vertical one too, and it has {mask.dims}. "
            'Reduce it, as with .any("time"), or name its levels "depth".'
        )
    reading = Reading((_MASK,), dims={"z": vertical[0]} if mask.ndim == 3 else {})
    cube, labels = read(ds, reading, mask=_MASK)
    if not labels.roles.is_grid:
        raise ValueError(f"The mask must be a map, but its dimensions are {mask.dims}.")
    return ds, cube.axes, labels


def _heights_at(nodes: np.ndarray, heights: np.ndarray, axes: Axes) -> np.ndarray:
    """Each node has its nearest pixel's. Means of two would cut a tunnel through a sharp ridge."""
    if n_unknown := np.count_nonzero(~np.isfinite(heights[axes.inside])):
        raise ValueError(
            f"elevation has no value at {n_unknown} pixels of the mask. Fill it there, or take "
            "them out of the mask."
        )
    grid = axes.space
    points = grid.embedded(nodes)
    points = points + grid.spacing(axes.inside) * _TIE_BREAK[: points.shape[1]]
    return np.asarray(heights[NearestPixels(grid, axes.inside).nearest(points)[1]])
