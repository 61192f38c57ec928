import numpy as np
import pytest
import xarray as xr

from tests.gaussian import cube, network
from xstpca.datasets import fifteen_pollutants, pollutant_network, three_pollutants

OPTIONS = {"n_modes": 2, "covariates": ["traffic"], "pretransform": "log", "local": False}


@pytest.mark.slow
def test_leaving_one_site_out_equals_refitting_by_hand():
    ds = pollutant_network(10, missing=0)
    options = OPTIONS | {"standardize": True}
    result = ds.stpca.cross_validate("concentration", scheme="sites", folds="loo", **options)
    true, kriged, rebuilt = [], [], []
    for station in range(10):
        model = ds.drop_isel(station=station).stpca.fit("concentration", **options)
        test = ds.isel(station=[station])
        true.append(model.transform(test).values[0])
        kriged.append(model.predict_scores(test).values[0])
        rebuilt.append(float((np.log(model.predict(test) / test.truth) ** 2).mean()))
    squares = np.subtract(true, kriged) ** 2
    assert result.r2.dims == ("method", "fold", "mode")
    np.testing.assert_allclose(result.mse[0], squares)
    np.testing.assert_allclose(result.r2[0].mean("fold"), 1 - squares.mean(0) / np.var(true, 0))
    np.testing.assert_allclose(result.reconstruction_mse[0], rebuilt)


def test_methods_with_fewer_modes_get_nan_and_gaps_get_no_r2():
    ds = pollutant_network(30)
    methods = {"one": {"method": "smc", "n_modes": 1}, "predpca": {}}
    result = ds.stpca.cross_validate(
        "concentration", methods=methods, scheme="sites", folds=2, **OPTIONS
    )
    assert result.r2.notnull().all("fold").values.tolist() == [[True, False], [True, True]]
    assert "r2" not in ds.stpca.cross_validate("concentration", folds=2, **OPTIONS)


@pytest.mark.parametrize(
    ("simulate", "driven"), [(three_pollutants, 1), (fifteen_pollutants, 5)], ids=["3", "15"]
)
def test_simulated_gaps_follow_the_covariate_and_spare_the_test_stations(simulate, driven):
    ds = simulate(missing="mar", random_state=3)
    lost = ds.concentration.isnull()
    assert not lost[400:].any()
    assert lost[:, :driven].any()
    assert ds.r1.where(lost[:, :driven].any("species")).min() > ds.r1[:400].median()
    assert ds.identical(simulate(missing="mar", random_state=3))


@pytest.mark.parametrize("scheme", ["gaps", "sites"])
def test_errors_are_also_told_by_species_and_by_distance(scheme):
    gappy, _ = network(30, 60)
    data = xr.concat([gappy, gappy.copy(data=10 * gappy.values[::-1])], "species")
    data = data.assign_coords(species=["small", "large"])
    result = data.stpca.cross_validate(
        scheme=scheme, folds=2, by=["species", "distance"], n_modes=2, standardize=True
    )
    small, large = (result.rmse_by_species.sel(species=name) for name in ("small", "large"))
    assert (large > 5 * small).all()
    for dim in ("species", "distance"):
        counts = result[f"count_by_{dim}"]
        xr.testing.assert_equal(counts.sum(dim), result["count"].rename(counts.name))
        squares = (counts * result[f"rmse_by_{dim}"] ** 2).sum(dim)
        np.testing.assert_allclose(np.sqrt(squares / result["count"]), result.rmse, rtol=1e-6)
    assert result.distance.attrs["units"] == "km"
    assert 10 < result.distance[0] < result.distance[1] < 100


@pytest.mark.slow
def test_on_a_grid_errors_grow_with_the_distance_from_data():
    cloudy, _ = cube(40, memory=0)
    result = (
        cloudy.chunk(lat=7)
        .stpca.cross_validate(folds=2, by="distance", n_modes=2)
        .mean(["method", "fold"])
    )
    assert (result.rmse_by_distance[:3].diff("distance") > 0).all()
    assert result.distance[0] == pytest.approx(47, abs=2)
    assert "species" not in result.dims
    with pytest.raises(ValueError, match="by must be"):
        cloudy.stpca.cross_validate(by="season")
