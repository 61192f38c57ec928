"""Meshes, and simulated data on them: surfaces, volumes, UGRID and FVCOM files, and bins."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import ConvexHull

import xstpca
from xstpca.geometry.location import CellTree


def evaluation(mesh, points):
    """Ψ, from values at the nodes to values at the points."""
    found = CellTree.of(mesh.nodes, mesh.triangles).locate(points)
    return found.as_matrix(mesh.triangles, len(mesh.nodes))


def sheet(n_along, n_across):
    """Nodes in the unit square, its quadrilaterals, and their triangles."""
    u, v = np.meshgrid(np.linspace(0, 1, n_along), np.linspace(0, 1, n_across))
    number = np.arange(u.size).reshape(u.shape)
    corners = number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1]
    quads = np.column_stack([corner.ravel() for corner in corners])
    return (
        np.column_stack([u.ravel(), v.ravel()]),
        quads,
        np.vstack([quads[:, :3], quads[:, [0, 2, 3]]]),
    )


def fold(n_along=48, n_across=12, gap=0.04):
    """A sheet bent double, with its halves closer than its nodes. Also its own coordinates."""
    flat, _, triangles = sheet(n_along, n_across)
    along = 4 * flat[:, 0] - 2
    nodes = np.column_stack([np.hypot(along, gap), flat[:, 1], gap / 2 * np.tanh(along / gap)])
    return xstpca.Mesh(nodes, triangles), flat


def sphere(n_nodes):
    """The unit sphere, on a Fibonacci lattice."""
    k = np.arange(n_nodes) + 0.5
    z = 1 - 2 * k / n_nodes
    around = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (1 + 5**0.5) * k)
    nodes = np.column_stack([around.real, around.imag, z])
    return xstpca.Mesh(nodes, ConvexHull(nodes).simplices)


def cube(n):
    """The unit cube in n³ small ones, each cut into six tetrahedra."""
    index = np.indices((n + 1,) * 3).reshape(3, -1).T
    origins = np.flatnonzero((index < n).all(axis=1))
    paths = [np.cumsum([0, *s]) for s in itertools.permutations([(n + 1) ** 2, n + 1, 1])]
    return xstpca.Mesh(index / n, (origins[:, None, None] + paths).reshape(-1, 4))


def discs(points, n_steps, share, rng, n_discs=2):
    """Gaps (time, place): at each step, the `share` of the places that is nearest to some."""
    centres = points[rng.integers(len(points), size=(n_steps, n_discs))]
    distance = np.linalg.norm(points - centres[:, :, None], axis=3).min(axis=1)
    return distance < np.quantile(distance, share, axis=1, keepdims=True)


def smooth_signal(positions, n_steps, rng):
    """Three waves over positions from 0 to 1, with independent scores."""
    u, v, w = positions[:, 0], positions[:, 1], positions[:, -1]
    waves = np.cos(np.pi * u), np.cos(2 * np.pi * u) * np.cos(np.pi * v), np.cos(np.pi * w)
    return 5 + rng.normal(size=(n_steps, 3)) * [1.0, 0.6, 0.4] @ np.array(waves)


def _days(n_steps):
    return pd.date_range("2020-01-01", periods=n_steps)


def observed_at(nodes, positions, n_steps=24, share=0.5, noise=0.3, seed=0):
    """Noisy data with gaps at some `nodes`, and their signal. Gaps are discs in `positions`."""
    rng = np.random.default_rng(seed)
    signal = smooth_signal(positions, n_steps, rng)
    values = signal + noise * rng.normal(size=signal.shape)
    values[discs(positions, n_steps, share, rng)] = np.nan
    coords = {name: ("node", column) for name, column in zip("xyz", nodes.T, strict=False)}
    return xr.DataArray(values, {"time": _days(n_steps), **coords}, ("time", "node"), "v"), signal


def ugrid(location="node", quads=False, n=14, n_steps=16, start_index=0, seed=0):
    """A planar UGRID Dataset with the variable "h", and its signal. With `quads`, mixed faces."""
    nodes, squares, faces = sheet(n, n)
    if quads:
        halves = np.vstack([squares[:n, :3], squares[:n, [0, 2, 3]]])
        faces = np.vstack([squares[n:], np.pad(halves, [(0, 0), (0, 1)], constant_values=-1)])
    is_corner = (faces >= 0)[..., None]
    places = nodes if location == "node" else (nodes[faces] * is_corner).sum(1) / is_corner.sum(1)
    data, signal = observed_at(places, places, n_steps, share=0.35, noise=0.05, seed=seed)
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "east north",
        "face_node_connectivity": "corners",
    }
    connectivity = {"cf_role": "face_node_connectivity", "start_index": start_index}
    variables = {
        "mesh": ((), 0, topology),
        "east": ("n_node", 1000 * nodes[:, 0], {"units": "m"}),
        "north": ("n_node", 1000 * nodes[:, 1], {"units": "m"}),
        "corners": (
            ("n_face", "n_corner"),
            np.where(faces < 0, np.nan, faces + start_index),
            connectivity,
            {"dtype": "int32", "_FillValue": -999},
        ),
        "h": (("time", f"n_{location}"), data.values, {"mesh": "mesh", "location": location}),
    }
    return xr.Dataset(variables, {"time": _days(n_steps)}), signal


def fvcom(n=12, n_steps=12):
    """As the model writes it: "zeta" on nodes, "u" on elements, and "temp" in three layers."""
    nodes, _, triangles = sheet(n, n)
    centres = nodes[triangles].mean(axis=1)
    zeta, _ = observed_at(nodes, nodes, n_steps, share=0.3, noise=0.05)
    u, _ = observed_at(centres, centres, n_steps, share=0.3, noise=0.05)
    sigma = np.repeat([[-1 / 6], [-1 / 2], [-5 / 6]], len(nodes), axis=1)
    variables = {
        "nv": (("three", "nele"), (triangles.T + 1).astype("int32")),
        "x": ("node", np.zeros(len(nodes)), {"units": "meters"}),
        "y": ("node", np.zeros(len(nodes)), {"units": "meters"}),
        "zeta": (("time", "node"), zeta.values),
        "u": (("time", "nele"), u.values),
        "temp": (("time", "siglay", "node"), zeta.values[:, None] + sigma),
    }
    for suffix, dim, points in (("", "node", nodes), ("c", "nele", centres)):
        variables[f"lon{suffix}"] = dim, points[:, 0] - 70, {"units": "degrees_east"}
        variables[f"lat{suffix}"] = dim, points[:, 1] + 41, {"units": "degrees_north"}
    layers = ("siglay", "node"), sigma, {"positive": "up"}
    return xr.Dataset(variables, {"time": _days(n_steps), "siglay": layers})


def bins(n_rows=36, n_steps=16, seed=0):
    """Equal-area bins in rows of latitude, around an island, and their signal."""
    lat = 50 + 0.04 * np.arange(n_rows)
    rows = [np.arange(-55, -53, 0.04 / np.cos(np.radians(row))) for row in lat]
    xy = np.column_stack([np.concatenate(rows), lat.repeat([len(row) for row in rows])])
    unit = (xy - xy.min(axis=0)) / np.ptp(xy, axis=0)
    is_sea = np.hypot(*(unit - 0.5).T) > 0.12
    data, signal = observed_at(xy[is_sea], unit[is_sea], n_steps, noise=0.05, seed=seed)
    return data.rename(node="bin", x="lon", y="lat"), signal


def sea(size=14, n_steps=16, empty_level=None, seed=0):
    """Temperature over a sloping floor with gaps at each depth; its signal; and the mask."""
    rng = np.random.default_rng(seed)
    depth = np.array([0.0, 10, 20, 35, 50, 75, 100])
    z, y, x = np.meshgrid(depth / 100, *[np.linspace(0, 1, size)] * 2, indexing="ij")
    waves = [np.cos(np.pi * (a * x + b * y + 0.6 * z) + a) for a in range(4) for b in range(-2, 3)]
    sizes = np.array([1 / (1 + a**2 + b**2) for a in range(4) for b in range(-2, 3)])
    signal = 20 - 6 * z + np.tensordot(rng.normal(size=(n_steps, len(waves))) * sizes, waves, 1)
    is_wet = z <= 0.4 + 1.2 * x
    flat = np.column_stack([x[0].ravel(), y[0].ravel()])
    gaps = discs(flat, n_steps * len(depth), 0.5, rng).reshape(signal.shape)
    if empty_level is not None:
        gaps[:, empty_level] = True
    coords = {
        "time": _days(n_steps),
        "depth": ("depth", depth, {"units": "m", "positive": "down"}),
        "lat": np.linspace(40, 42, size),
        "lon": np.linspace(10, 13, size),
    }
    truth = xr.DataArray(np.where(is_wet, signal, np.nan), coords, name="temp")
    data = (truth + 0.05 * rng.normal(size=signal.shape)).where(~gaps)
    return data, truth, truth.isel(time=0, drop=True).notnull()


def rmse(estimate, truth, where=True):
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2, where=where)))
