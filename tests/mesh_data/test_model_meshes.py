"""UGRID and FVCOM files, in the library and in the command."""

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests import meshes
from tests.meshes import rmse
from xstpca.cli import main
from xstpca.methods.fpca import place_effects

QUICK = {"n_modes": 3, "smoothing": 100.0}


@pytest.mark.parametrize(("location", "quads"), [("node", False), ("face", True)])
def test_ugrid_data_are_filled_on_their_mesh(location, quads):
    ds, signal = meshes.ugrid(location, quads, start_index=int(quads))
    model = ds.stpca.fit(**QUICK)
    assert f"{ds.h.shape[1]} {location}s" in repr(model)
    filled, std = model.fill(return_std=True)
    gaps = ds.h.isnull().values
    assert rmse(filled, signal, gaps) < 0.1
    assert np.mean((abs(filled - signal) < 1.645 * std).values[gaps]) > 0.85
    assert filled.attrs["mesh"] == "mesh"
    assert rmse(model.average("space"), 5) == pytest.approx(0, abs=0.03)


def test_a_dataset_keeps_its_topology():
    ds, _ = meshes.ugrid("face", quads=True, n=8)
    filled = ds.stpca.fill(["h"], **QUICK)
    assert filled.h.notnull().all()
    for name in ("mesh", "corners", "east", "north"):
        xr.testing.assert_identical(filled[name].variable, ds[name].variable)
    assert xstpca.Mesh.from_ugrid(filled) == xstpca.Mesh.from_ugrid(ds)


@pytest.mark.parametrize("declares_start", [True, False])
def test_faces_may_count_from_one_and_lie_either_way_round(declares_start):
    ds, _ = meshes.ugrid(quads=True, start_index=1)
    ds["corners"] = ds.corners.T
    ds.mesh.attrs["face_dimension"] = "n_face"
    if not declares_start:
        del ds.corners.attrs["start_index"]
    assert xstpca.Mesh.from_ugrid(ds) == xstpca.Mesh.from_ugrid(meshes.ugrid(quads=True)[0])


def test_a_global_mesh_has_no_seam():
    globe = meshes.sphere(500)
    x, y, z = globe.nodes.T
    lon = np.degrees(np.arctan2(y, x))
    data, signal = meshes.observed_at(globe.nodes, (globe.nodes + 1) / 2, 12, 0.3, noise=0.05)
    ds = meshes.ugrid()[0][["mesh"]].assign(
        east=("n_node", lon, {"units": "degrees_east"}),
        north=("n_node", np.degrees(np.arcsin(z)), {"units": "degrees_north"}),
        corners=(("n_face", "n_corner"), globe.triangles),
        h=(("time", "n_node"), np.where(abs(lon) > 172, np.nan, data), {"mesh": "mesh"}),
    )
    filled = ds.assign_coords(time=data.time).stpca.fill("h", mask=ds.east < 999, n_modes=3)
    assert rmse(filled, signal, abs(lon) > 172) < 0.12


@pytest.mark.parametrize(("name", "noun"), [("zeta", "node"), ("u", "face"), ("temp", "node")])
def test_fvcom_is_found(name, noun):
    ds = meshes.fvcom(n=8)
    model = ds.stpca.fit(name, n_modes=2, smoothing=1.0)
    filled = model.fill()
    assert filled.dims == ds[name].dims
    assert filled.notnull().all()
    assert noun in repr(model)


@pytest.mark.parametrize("select", [slice(90), np.random.default_rng(0).permutation(196)])
def test_data_that_no_longer_fit_their_mesh_do_without_it(select):
    ds, signal = meshes.ugrid()
    with pytest.warns(UserWarning, match="fitted without their mesh"):
        filled = ds.isel(n_node=select).stpca.fill("h", method="pca", n_modes=3, local=False)
    assert rmse(filled, signal[:, select]) < 0.5


@pytest.mark.parametrize("is_small", [True, False])
def test_a_rough_floor_does_not_spoil_the_modes(is_small, monkeypatch):
    ds, signal = meshes.ugrid(n=24, n_steps=24)
    floor = 5 * np.random.default_rng(0).normal(size=ds.h.shape[1])
    ds["h"] += floor
    if not is_small:
        monkeypatch.setattr("xstpca.validation.sample.SAMPLE_VALUES", 8000)
    options = {"n_modes": 3, "smoothing": 1e5}
    gaps = ds.h.isnull().values
    error = rmse(ds.stpca.fill("h", **options), signal + floor, gaps)
    monkeypatch.setattr(place_effects, "_FEWEST_VALUES", 1000)
    assert error < 0.5 * rmse(ds.stpca.fill("h", **options), signal + floor, gaps)


@pytest.mark.parametrize("kind", ["ugrid", "fvcom"])
@pytest.mark.parametrize("per_file", [False, True])
def test_the_command_writes_the_mesh_too(kind, per_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds, name = (
        (meshes.ugrid("face", True, n=8)[0], "h") if kind == "ugrid" else (meshes.fvcom(7), "u")
    )
    ds.isel(time=slice(6)).to_netcdf("a.nc")
    ds.isel(time=slice(6, None)).to_netcdf("b.nc")
    output = "out --per-file" if per_file else "out.nc"
    line = f"fill a.nc b.nc --var {name} -o {output} --n-modes 2 --option smoothing=1.0"
    assert main(line.split()) == 0
    written = xr.load_dataset("out/b.nc" if per_file else "out.nc")
    assert written[name].notnull().all()
    assert xstpca.Mesh.from_ugrid(written) == xstpca.Mesh.from_ugrid(ds)
    assert len(written.filter_by_attrs(cf_role="mesh_topology")) == 1
