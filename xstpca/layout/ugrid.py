"""The mesh that a file describes, by the UGRID conventions or as FVCOM writes it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xstpca.geometry.space import angles_of, on_sphere
from xstpca.layout.packing import physical
from xstpca.layout.positions import Positions, find_positions, to_common_units, units_of

#: What ties a variable to its mesh.
MESH_ATTRS = ("mesh", "location")
_TOPOLOGY_ROLE = "mesh_topology"
_FACES_KEY = "face_node_connectivity"
# FVCOM has no topology variable. It lists each element's three nodes under this name, from one.
_FVCOM_FACES = "nv"
_FVCOM_NODE_DIM = "node"
_FVCOM_TOPOLOGY = "fvcom_mesh"


def _attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """``decode_coords="all"`` moves some of them into the encoding."""
    return {**variable.encoding, **variable.attrs}


def _names(ds: xr.Dataset, attrs: Mapping[Hashable, Any], key: str) -> list[str]:
    return [name for name in str(attrs.get(key, "")).split() if name in ds.variables]


def _pair_among(ds: xr.Dataset, names: list[str], geographic: bool | None) -> Positions | None:
    if len(names) < 2 or any(ds[name].ndim != 1 for name in names):
        return None
    listed = xr.Dataset({name: ds.variables[name] for name in names})
    return find_positions(listed, [str(ds[names[0]].dims[0])], {}, geographic)


@dataclass(frozen=True)
class FileMesh:
    """The names of its parts in ``ds``. ``attrs`` are those of its topology variable."""

    ds: xr.Dataset
    name: str
    attrs: dict[Hashable, Any]
    node_positions: Positions

    @property
    def _connectivity(self) -> xr.Variable:
        return self.ds.variables[self.attrs[_FACES_KEY]]

    @property
    def node_dim(self) -> str:
        return str(self.ds[self.node_positions.x].dims[0])

    @property
    def face_dim(self) -> str:
        declared = self.attrs.get("face_dimension")
        return str(declared if declared in self._connectivity.dims else self._connectivity.dims[0])

    def nodes(self) -> np.ndarray:
        """Shape (node, 2); in degrees if they are geographic."""
        pair = self.node_positions
        return np.column_stack(
            [
                physical(self.ds.variables[name], name).values.astype(float)
                * to_common_units(units_of(self.ds[name]), pair.geographic)
                for name in (pair.x, pair.y)
            ]
        )

    def faces(self) -> np.ndarray:
        """Shape (face, corner), counted from zero, with -1 where a face has fewer corners."""
        variable = self._connectivity.transpose(self.face_dim, ...)
        attrs = _attrs(variable)
        numbers = variable.values
        is_node = (numbers >= 0) & (numbers != attrs.get("_FillValue", -1))
        n_nodes = self.ds.sizes[self.node_dim]
        highest = int(numbers.max(initial=0, where=is_node))
        counts_from_one = self.attrs[_FACES_KEY] == _FVCOM_FACES or highest == n_nodes
        first = int(attrs.get("start_index", counts_from_one))
        if highest - first >= n_nodes:
            raise ValueError(
                f'"{self.attrs[_FACES_KEY]}" counts to node {highest}, from {first}, but '
                f'"{self.node_dim}" has {n_nodes}. Correct its "start_index"; or, to take a part '
                "of a mesh, select with xugrid, which numbers the nodes anew."
            )
        faces = np.where(is_node, numbers, first - 1).astype(np.int32)
        faces -= first
        return faces

    def positions_on(self, dim: str) -> Positions:
        """Faces without positions of their own get theirs from `with_centres`."""
        nodes = self.node_positions
        if dim == self.node_dim:
            return nodes
        listed = _names(self.ds, self.attrs, "face_coordinates")
        found = _pair_among(self.ds, listed, nodes.geographic)
        if found is None and len(listed) == 2 and _pair_among(self.ds, listed, None) is None:
            found = Positions(listed[0], listed[1], nodes.geographic)
        return found or Positions(f"{self.name}_face_x", f"{self.name}_face_y", nodes.geographic)

    def centres(self) -> np.ndarray:
        """The mean of each face's corners, shape (face, 2)."""
        nodes = self.nodes()
        faces = self.faces()
        is_geographic = self.node_positions.geographic
        points = on_sphere(*nodes.T) if is_geographic else nodes
        totals = sum(points[corner] * (corner >= 0)[:, None] for corner in faces.T)
        means = totals / (faces >= 0).sum(axis=1, keepdims=True).clip(1)
        return np.asarray(np.degrees(angles_of(means)) if is_geographic else means)

    def variables(self) -> xr.Dataset:
        """All that describe it, in memory."""
        keys = [
            str(key) for key in self.attrs if str(key).endswith(("_coordinates", "_connectivity"))
        ]
        names = [name for key in keys for name in _names(self.ds, self.attrs, key)]
        variables = {name: self.ds.variables[name].compute() for name in names}
        for variable in variables.values():
            variable.encoding = {k: v for k, v in variable.encoding.items() if k != "coordinates"}
        if self.name in self.ds.variables:
            described = {k: v for k, v in self.attrs.items() if k in keys}
            attrs = self.ds.variables[self.name].attrs | described
        else:
            attrs = self.attrs
            variables[_FVCOM_FACES].attrs = variables[_FVCOM_FACES].attrs | {"start_index": 1}
        variables[self.name] = xr.Variable((), np.int32(0), attrs)
        return xr.Dataset(variables).set_coords([name for name in names if name in self.ds.coords])


def _fvcom_attrs(ds: xr.Dataset) -> dict[Hashable, Any] | None:
    """What its topology variable would say."""
    faces = ds.variables.get(_FVCOM_FACES)
    if faces is None or faces.ndim != 2 or 3 not in faces.shape or _FVCOM_NODE_DIM not in ds.dims:
        return None
    face_dim = str(faces.dims[faces.shape[0] == 3])
    nodes = find_positions(ds, [_FVCOM_NODE_DIM], {})
    if nodes is None:
        return None
    centres = find_positions(ds, [face_dim], {}, nodes.geographic)
    if nodes.geographic and {"lonc", "latc"} <= set(ds.variables):
        centres = Positions("lonc", "latc", geographic=True)
    attrs: dict[Hashable, Any] = {
        "cf_role": _TOPOLOGY_ROLE,
        "topology_dimension": 2,
        "node_coordinates": f"{nodes.x} {nodes.y}",
        _FACES_KEY: _FVCOM_FACES,
        "face_dimension": face_dim,
    }
    return attrs if centres is None else attrs | {"face_coordinates": f"{centres.x} {centres.y}"}


def meshes_in(ds: xr.Dataset) -> list[FileMesh]:
    """Those that have faces."""
    topologies = {
        str(name): _attrs(variable)
        for name, variable in ds.variables.items()
        if variable.attrs.get("cf_role") == _TOPOLOGY_ROLE
    }
    if not topologies and (of_fvcom := _fvcom_attrs(ds)) is not None:
        topologies[_FVCOM_TOPOLOGY] = of_fvcom
    meshes = []
    for name, attrs in topologies.items():
        listed = _names(ds, attrs, "node_coordinates")
        if len(listed) >= 2 and [ds[faces].ndim for faces in _names(ds, attrs, _FACES_KEY)] == [2]:
            pair = _pair_among(ds, listed, None) or Positions(listed[0], listed[1], False)
            meshes.append(FileMesh(ds, name, attrs, pair))
    return meshes


def mesh_of(ds: xr.Dataset, name: str) -> tuple[FileMesh, str] | None:
    """The mesh on whose nodes or faces a variable lies, and that dimension."""
    found = [
        (mesh, dim)
        for mesh in meshes_in(ds)
        for dim in (mesh.node_dim, mesh.face_dim)
        if dim in ds.variables[name].dims
    ]
    declared = ds.variables[name].attrs.get("mesh")
    return min(found, key=lambda pair: pair[0].name != declared, default=None)


def structure_names(ds: xr.Dataset) -> set[Hashable]:
    """The variables that describe a mesh, and so are no measurements."""
    names: set[Hashable] = {
        name
        for name, variable in ds.variables.items()
        if str(variable.attrs.get("cf_role", "")).endswith(("_connectivity", _TOPOLOGY_ROLE))
    }
    for mesh in meshes_in(ds):
        for key in (_FACES_KEY, "node_coordinates", "face_coordinates"):
            names.update(_names(ds, mesh.attrs, key))
    return names


def with_centres(ds: xr.Dataset, name: str) -> xr.Dataset:
    """With a position for each place of a variable on a mesh, and one label for each layer."""
    if (found := mesh_of(ds, name)) is None:
        return ds
    mesh, dim = found
    pair = mesh.positions_on(dim)
    if pair.x not in ds.variables:
        units = units_of(ds[mesh.node_positions.x])
        all_units = ("degrees_east", "degrees_north") if pair.geographic else (units, units)
        for position, values, unit in zip(
            (pair.x, pair.y), mesh.centres().T, all_units, strict=True
        ):
            ds = ds.assign_coords({position: (dim, values, {"units": unit} if unit else {})})
    for other_dim in ds[name].dims:
        ds = with_layer_labels(ds, str(other_dim))
    return ds


def with_layer_labels(data: Any, dim: str) -> Any:
    """FVCOM gives its layers' coordinate at each node, under their dimension's name: the median."""
    if dim not in data.coords or data[dim].ndim < 2:
        return data
    variable = data[dim].variable.compute()
    medians = variable.median([other for other in variable.dims if other != dim], keep_attrs=True)
    medians.attrs.pop("formula_terms", None)
    return data.drop_vars(dim).assign_coords({dim: medians})


def topology_of(ds: xr.Dataset, name: str) -> xr.Dataset | None:
    found = mesh_of(ds, name)
    return None if found is None else found[0].variables()


def with_topology(result: Any, topology: xr.Dataset | None) -> Any:
    """A DataArray cannot hold it, for its other dimensions. A Dataset gets it."""
    if isinstance(result, tuple):
        return tuple(with_topology(output, topology) for output in result)
    if topology is None or not isinstance(result, xr.Dataset):
        return result
    if any(result.sizes.get(dim, size) != size for dim, size in topology.sizes.items()):
        return result
    absent = [name for name in topology.variables if name not in result.variables]
    result = result.assign({name: topology.variables[name] for name in absent})
    return result.set_coords([name for name in absent if name in topology.coords])


def without_mesh_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """For values at other places than the mesh's."""
    return {k: v for k, v in attrs.items() if k not in MESH_ATTRS or "mesh" not in attrs}
