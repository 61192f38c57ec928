import warnings

import numpy as np
import pytest
import xarray as xr

import xstpca
from xstpca import datasets
from xstpca.model.varimax import varimax


@pytest.fixture(scope="module")
def lake():
    return datasets.lake(3, 14)["truth"].astype(float)


def test_varimax_finds_a_hidden_simple_structure():
    simple = np.kron(np.eye(2), np.ones((4, 1)))
    turned = simple @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    rotation, converged = varimax(turned)
    assert converged
    np.testing.assert_allclose(np.sort(np.abs(turned @ rotation)), np.sort(simple), atol=1e-6)


def test_rotation_matches_xeofs(lake):
    with warnings.catch_warnings(action="ignore"):
        from xeofs.single import EOF, EOFRotator

        peer = EOF(n_modes=5, solver="full").fit(lake, "time")
        peer = EOFRotator(n_modes=3, rtol=1e-14, max_iter=5000).fit(peer)
    model = lake.stpca.fit(method="pca", n_modes=5, local=False)
    rotated = model.rotate(3)
    for name in ("components", "scores", "explained_variance"):
        ours = getattr(rotated, name)()
        theirs = getattr(peer, name)().transpose(*ours.dims)
        scale = float(abs(theirs).max())
        np.testing.assert_allclose(ours.sel(mode=[1, 2, 3]), theirs, atol=1e-4 * scale)
        xr.testing.assert_allclose(ours.sel(mode=[4, 5]), getattr(model, name)().sel(mode=[4, 5]))


@pytest.mark.parametrize("method", ["ippca", "smc", "fts", "fpca"])
def test_any_family_rotates_and_is_saved_whole(method, tmp_path):
    if method == "fpca":
        data = datasets.lake(2, 12)["lswt"].astype(float)
    else:
        n_days = 730 if method == "fts" else None
        data = datasets.pollutant_network(8 if n_days else 40, n_days)["concentration"]
        data = data.isel(species=[0, 1], time=slice(None, None, 5)) if n_days else data
    model = data.stpca.fit(method=method, n_modes=2, local=False)
    model.rotate().save(tmp_path / "rotated.nc")
    rotated = xstpca.load(tmp_path / "rotated.nc")
    assert rotated.params["rotated_modes"] == 2
    assert float(abs(rotated.components() - model.components()).max()) > 1e-3
    same = xr.testing.assert_allclose
    same(rotated.rotate().components(), rotated.components())
    same(rotated.fill(data), model.fill(data))
    same(rotated.transform(data), rotated.scores(), atol=1e-5)
    same(rotated.inverse_transform(rotated.scores()), model.inverse_transform(model.scores()))
    same(rotated.explained_variance().sum("mode"), model.explained_variance().sum("mode"))
    assert (rotated.explained_variance().diff("mode") <= 0).all()
    if method != "fpca":
        products = (
            xr.dot(own.predict_scores(data), own.components(), dim="mode")
            for own in (rotated, model)
        )
        same(*products)


@pytest.mark.parametrize(("fitted", "asked"), [(1, None), (3, 4), (3, 1), (3, 2.5)])
def test_impossible_rotations_are_refused(lake, fitted, asked):
    with pytest.raises(ValueError, match="n_modes"):
        lake.stpca.fit(method="pca", n_modes=fitted, local=False).rotate(asked)
