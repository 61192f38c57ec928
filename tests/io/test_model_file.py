import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import FIXED, small_lake
from tests.saved.record import FOLDER, KINDS, answers, fitted, sample
from xstpca.io import model_file


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_gives_the_same_answers(kind, tmp_path):
    model, ds = fitted(kind)
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    assert type(loaded) is type(model)
    assert loaded.params == model.params
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.diagnostics, model.diagnostics)
    wanted = answers(model, ds)
    for name, found in answers(loaded, ds).items():
        # Arrays come back in another memory order, which may change the last bit of a product.
        xr.testing.assert_allclose(found, wanted[name], rtol=1e-6, atol=1e-12)
        xr.testing.assert_identical(found.copy(data=wanted[name].values), wanted[name])
    xr.testing.assert_allclose(loaded.fill(ds), model.fill(), rtol=1e-4)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/*.data.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_every_released_format_open_whole(path):
    recorded = xr.load_dataset(path)
    ds = recorded.drop_vars([name for name in recorded if name.startswith("answer_")])
    model = xstpca.load(path.with_name(path.name.replace(".data", "")))
    for name, found in answers(model, ds).items():
        wanted = recorded[f"answer_{name}"].values
        np.testing.assert_allclose(
            sample(found), wanted, rtol=1e-5, atol=1e-2 * np.nanstd(wanted), err_msg=name
        )


def test_the_current_format_is_on_record():
    assert {p.name for p in (FOLDER / f"v{model_file.FORMAT_VERSION}").glob("*.data.nc")} >= {
        "fpca.data.nc",
        "fts.data.nc",
    }


@pytest.fixture
def saved(tmp_path):
    ds = small_lake(2, 10).convert_calendar("360_day", align_on="date")
    model = ds.stpca.fit("lswt", **FIXED)
    model.save(tmp_path / "model.nc")
    return model, tmp_path / "model.nc"


def test_a_grid_is_not_copied_and_labels_survive(saved):
    model, path = saved
    loaded = xstpca.load(path)
    xr.testing.assert_identical(loaded.reconstruct(), model.reconstruct())
    with pytest.raises(ValueError, match=r"model\.fill\(data\)"):
        loaded.fill()
    with xr.open_dataset(path) as file:
        assert (
            max(variable.size for name, variable in file.items() if name != "manifest") < 24 * 100
        )


def test_nothing_is_overwritten_or_half_written(saved, monkeypatch):
    model, path = saved
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        model.save(path)

    def fail(*_, **__):
        assert len(list(path.parent.glob(".*.part"))) == 1
        raise OSError("disk full")

    monkeypatch.setattr(xr.Dataset, "dump_to_store", fail)
    with pytest.raises(OSError, match="disk full"):
        model.save(path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_newer_foreign_and_damaged_files_are_named(saved, monkeypatch):
    model, path = saved
    whole, other = path.read_bytes(), path.with_name("other.nc")
    small_lake(1, 6).to_netcdf(other)
    with pytest.raises(ValueError, match="not an xstpca model"):
        xstpca.load(other)
    other.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="damaged"):
        xstpca.load(other)
    with xr.load_dataset(path, decode_cf=False) as file:
        file["manifest"][40] += 1
        file.to_netcdf(path.with_name("edited.nc"))
    with pytest.raises(ValueError, match=r"damaged .*checksum"):
        xstpca.load(path.with_name("edited.nc"))
    with monkeypatch.context() as future:
        future.setattr(model_file, "FORMAT_VERSION", 99)
        model.save(path, overwrite=True)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        xstpca.load(path)
