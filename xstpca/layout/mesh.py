"""``xstpca.Mesh``: a triangulation that users pass to ``fit``, or make from a mask or a polygon."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
import xarray as xr

from xstpca._stored import stored
from xstpca.geometry.meshing import MAX_NODES, mesh_of_polygon
from xstpca.geometry.space import Space
from xstpca.layout.read import Reading, read


@stored("mesh")
class Mesh:
    """A triangulation of the domain. Smoothing follows it, and never crosses a hole.

    Parameters
    ----------
    nodes
        Shape (n, 2): x and y in the units of the data's coordinates, or longitude and latitude.
    triangles
        Shape (m, 3): the nodes of each triangle, counted from zero.
    """

    nodes: np.ndarray
    triangles: np.ndarray

    def __post_init__(self) -> None:
        nodes = np.array(self.nodes, float)
        triangles = np.array(self.triangles)
        if nodes.ndim != 2 or nodes.shape[1] != 2 or not np.isfinite(nodes).all():
            raise ValueError(f"nodes must be finite and of shape (n, 2); it is {nodes.shape}.")
        if triangles.ndim != 2 or triangles.shape[1] != 3 or not triangles.size:
            raise ValueError(f"triangles must have shape (m, 3), not {triangles.shape}.")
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
        return f"<xstpca.Mesh: {len(self.nodes)} nodes, {len(self.triangles)} triangles>"

    @classmethod
    def from_mask(cls, mask: Any, *, max_nodes: int = MAX_NODES) -> Mesh:
        """Mesh the pixels where ``mask``, a 2-D DataArray, is non-zero.

        Every pixel is a node if ``max_nodes`` allows; otherwise the mesh is coarser. A plain array
        gives nodes in (column, row).
        """
        space, domain = _read_mask(mask)
        return cls(*space.triangulation(domain, max_nodes))

    @classmethod
    def from_polygon(cls, polygon: Any, *, max_nodes: int = 1500) -> Mesh:
        """Mesh a shapely Polygon or MultiPolygon, holes included.

        All its vertices become nodes, so ``simplify`` a very detailed outline first. About
        ``max_nodes`` are spread over the rest.
        """
        if not isinstance(polygon, shapely.Polygon | shapely.MultiPolygon):
            raise TypeError(f"Expected a shapely Polygon, not {type(polygon).__name__}.")
        if polygon.is_empty or not polygon.is_valid:
            raise ValueError(
                f"The polygon is empty or not valid ({shapely.is_valid_reason(polygon)}). "
                "Mend it, for example with polygon.buffer(0)."
            )
        return cls(*mesh_of_polygon(polygon, max_nodes))


def _read_mask(mask: Any) -> tuple[Space, np.ndarray]:
    """The grid of a 2-D DataArray or array, and where it is non-zero."""
    if np.ndim(mask) != 2:
        raise ValueError(f"The mask must have two dimensions, not {np.ndim(mask)}.")
    if not isinstance(mask, xr.DataArray):
        mask = xr.DataArray(np.asarray(mask), dims=("y", "x"))
    ds = mask.astype(float).drop_attrs(deep=False).to_dataset(name="_mask")
    axes = read(ds, Reading(("_mask",)), mask="_mask")[0].axes
    if len(axes.space.shape) != 2:
        raise ValueError(f"The mask must be a map, but its dimensions are {mask.dims}.")
    return axes.space, axes.inside
