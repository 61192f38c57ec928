import numpy as np
import pytest

from xstpca.datasets import fifteen_pollutants, pollutant_network, three_pollutants

OPTIONS = {"n_modes": 2, "covariates": ["traffic"], "pretransform": "log", "local": False}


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
