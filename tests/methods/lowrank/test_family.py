import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xstpca
from xstpca import _machine, datasets
from xstpca.methods.lowrank import strips as lowrank_strips

METHODS = ["pca", "softimpute", "dineof", "ppca", "ippca"]


def fit(data, method="pca", *var, **options):
    return data.stpca.fit(*var, method=method, **{"n_modes": 2, "local": False, **options})


def close(first, second, tolerance=1e-6):
    xr.testing.assert_allclose(first, second, rtol=0, atol=tolerance * float(abs(second).max()))


def rmse(first, second):
    return float(np.sqrt(((first - second) ** 2).mean()))


def counted(array, chunks):
    """A lazy copy, and a list that grows by one for each chunk read."""
    reads, lazy = [], array.chunk(chunks)

    def note(block):
        reads.append(1)
        return block

    return lazy.copy(data=lazy.data.map_blocks(note, meta=lazy.data._meta)), reads


@pytest.fixture(scope="module")
def lake():
    ds = datasets.lake(3, 14).astype(float)
    return ds.assign_coords(lat=ds["lat"].copy(data=np.linspace(10, 70, 14)))


@pytest.fixture(scope="module")
def network():
    return datasets.pollutant_network(80)


@pytest.fixture(scope="module")
def layouts(lake):
    samples = datasets.cosine_fields(12, 6)
    cube = datasets.pollutant_network(12, n_days=20)
    by_sample = {"sample_dim": "sample"}
    return {
        "steps": (lake, "lswt", {"time": 7, "lat": 5}, {"weights": "coslat"}),
        "samples": (samples, "value", {"sample": 5, "time": 4, "x": 4}, by_sample),
        "species": (cube, "concentration", {"station": 5, "time": 7}, {}),
    }


@pytest.mark.parametrize("layout", ["steps", "samples", "species"])
@pytest.mark.parametrize("method", [*METHODS, "exact"])
def test_lazy_equals_eager_in_three_reads_and_results_agree(layouts, layout, method):
    ds, name, chunks, options = layouts[layout]
    data, method = (ds["truth"], "pca") if method == "exact" else (ds[name], method)
    lazy, reads = counted(data, chunks)
    eager, model = fit(data, method, **options), fit(lazy, method, **options)
    assert len(reads) <= 3 * lazy.data.npartitions
    for result in ("components", "scores", "mean", "explained_variance_ratio"):
        close(getattr(model, result)(), getattr(eager, result)())
    assert model.fill().chunks is not None
    close(model.fill(lazy).compute(), eager.fill())
    close(model.transform(lazy).compute(), eager.scores())
    close(eager.inverse_transform(eager.scores()), eager.reconstruct())
    flat = eager.components().fillna(0).values.reshape(2, -1)
    np.testing.assert_allclose(np.linalg.norm(flat, axis=1), 1)
    assert (flat.max(axis=1) >= -flat.min(axis=1) - 1e-9).all()
    ratio = eager.explained_variance_ratio().values
    assert 0 < ratio[1] <= ratio[0] < ratio.sum() <= 1


@pytest.mark.parametrize("coslat", [False, True])
@pytest.mark.parametrize("region", [slice(None), slice(4, 8)], ids=["wide", "tall"])
@pytest.mark.parametrize("route", ["memory", "disk"])
def test_pca_of_complete_data_matches_xeofs(lake, coslat, region, route, monkeypatch):
    data = lake["truth"].isel(lat=region, lon=region)
    with warnings.catch_warnings(action="ignore"):
        from xeofs.single import EOF

        peer = EOF(n_modes=4, use_coslat=coslat, solver="full").fit(data, "time")
    if route == "disk":
        monkeypatch.setattr(lowrank_strips, "REGROUP_BYTES", 0)
        monkeypatch.setattr(lowrank_strips, "BLOCK_VALUES", 300)
        data = data.chunk(time=10, lon=3)
    model = fit(data, n_modes=4, weights="coslat" if coslat else None)
    for name in ("components", "scores", "explained_variance", "explained_variance_ratio"):
        ours = getattr(model, name)()
        theirs = getattr(peer, name)().transpose(*ours.dims)
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * float(abs(theirs).max()))


@pytest.mark.parametrize("chunks", [(25, -1, -1), (-1, 6, -1)])
def test_pca_streams_a_cube_that_it_cannot_hold(chunks, monkeypatch):
    values = da.random.default_rng(0).random((300, 120, 120), chunks=chunks)
    cube = xr.DataArray(values, dims=("time", "y", "x"))
    monkeypatch.setattr(lowrank_strips, "REGROUP_BYTES", 0)
    monkeypatch.setattr(lowrank_strips, "BLOCK_VALUES", 250_000)
    monkeypatch.setattr("xstpca.methods.lowrank.exact.BASIS_VALUES", 0)
    monkeypatch.setattr("xstpca.validation.sample.SAMPLE_VALUES", 50_000)
    monkeypatch.setattr("xstpca.validation.sample._PROBE_VALUES", 50_000)
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        fit(cube)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * values.nbytes


def test_the_working_copy_stays_on_a_cluster(lake):
    from distributed import Client

    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        found = fit(lake["lswt"].chunk(time=12), "dineof", time_filter=0).components()
    close(found, fit(lake["lswt"], "dineof", time_filter=0).components())


@pytest.mark.parametrize("method", METHODS)
def test_empty_steps_and_unseen_pixels_are_filled(lake, method):
    data = lake["lswt"].copy()
    data[5], data[:, 6, 7] = np.nan, np.nan
    filled = fit(data, method, n_modes=3, mask=lake["lake"]).fill()
    assert (filled.notnull() == lake["truth"].notnull()).all()
    assert rmse(filled[:, 6, 7], lake["truth"][:, 6, 7]) < 0.6 * float(lake["truth"][:, 6, 7].std())


@pytest.mark.parametrize(("method", "own"), [("dineof", {"time_filter": 0.03}), ("ippca", {})])
def test_places_of_no_weight_are_filled_but_shape_no_mode(lake, method, own):
    north = lake["lat"] > 55
    weights = (1.0 - north) * xr.ones_like(lake["lake"])
    model = fit(lake["lswt"], method, n_modes=3, weights=weights, **own)
    alone = fit(lake["lswt"].where(~north), method, n_modes=3, **own)
    close(model.components().where(~north), alone.components(), 0.02)
    assert rmse(model.fill().where(north), lake["truth"]) < 0.6 * float(lake["truth"].std())


def test_exact_pca_passes_over_empty_steps(lake):
    gappy = lake["truth"].where(lake["time"] != lake["time"][4])
    model = fit(gappy)
    assert not model.scores()[4].any()
    close(model.components(), fit(lake["truth"].drop_isel(time=4)).components())


def test_the_time_filter_bridges_an_empty_step(lake):
    data = lake["lswt"].where(lake["time"] != lake["time"][12])
    plain, smooth = (fit(data, "dineof", n_modes=3, time_filter=f) for f in (0, "auto"))
    assert smooth.params["time_filter"] > 0
    errors = [rmse(model.fill()[12], lake["truth"][12]) for model in (plain, smooth)]
    assert errors[1] < 0.5 * errors[0]


@pytest.mark.parametrize("method", ["dineof", "ppca", "ippca"])
def test_validation_finds_the_rank(method):
    ds = datasets.cosine_fields(30, 7)
    model = fit(0.8 * ds["truth"] + 0.2 * ds["value"], method, sample_dim="sample", n_modes="auto")
    assert model.params["n_modes"] == 3
    assert model.components().dims == ("mode", "phase", "y", "x")


@pytest.mark.parametrize("name", ["truth", "lswt"])
def test_a_share_of_variance_takes_the_fewest_modes(lake, name):
    model = fit(lake[name], "pca" if name == "truth" else "ippca", n_modes=0.95)
    ratio = model.explained_variance_ratio()
    assert ratio[:-1].sum() < 0.95 <= ratio.sum()


def test_pca_of_gappy_data_decomposes_what_softimpute_has_filled(network):
    data = network["concentration"] / network["concentration"].std("station")
    model = fit(data, tol=1e-6, impute_modes=4)
    expected = fit(fit(data, "softimpute", n_modes=4, tol=1e-6).fill())
    close(model.components(), expected.components(), 1e-4)
    close(model.transform(data), expected.scores(), 1e-4)


def test_a_penalty_sets_the_rank_of_softimpute(network):
    found = fit(network["concentration"], "softimpute", n_modes=3)
    penalty = 1.01 * found.params["penalty"]
    again = fit(network["concentration"], "softimpute", n_modes="auto", penalty=penalty)
    assert again.params["n_modes"] == 3
    with pytest.warns(UserWarning, match="leaves 3 of the 5"):
        fit(network["concentration"], "softimpute", n_modes=5, penalty=penalty)


def test_scores_are_kriged_with_covariates(network):
    train, test = network.isel(station=slice(60)), network.isel(station=slice(60, None))
    errors = []
    for covariates in (None, ["traffic", "land_use"]):
        model = fit(train, "pca", "concentration", covariates=covariates)
        scores, std = model.predict_scores(test, return_std=True)
        assert (std > 0).all()
        expected = model.mean() + xr.dot(scores, model.components())
        close(model.predict(test), expected.transpose(*test["truth"].dims))
        errors.append(rmse(model.predict(test), test["truth"]))
    assert errors[1] < errors[0]


def test_predictions_by_place_pass_through_the_pixels(lake):
    model = fit(lake["lswt"], "ippca")
    close(model.predict(lake).where(lake["lake"]), model.reconstruct())


@pytest.mark.parametrize("method", ["pca", "dineof"])
def test_a_station_model_is_saved_whole(network, method, tmp_path):
    model = fit(network, method, "concentration", covariates=["traffic"])
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.fill(), model.fill())
    close(loaded.predict_scores(network), model.predict_scores(network))


@pytest.mark.parametrize("method", METHODS)
def test_constant_and_exactly_low_rank_data(lake, method):
    gaps = 0 * lake["lswt"]
    close(fit(gaps + 5, method).fill(), 0 * lake["truth"] + 5)
    wave = (np.sin(np.arange(36))[:, None, None] * lake["truth"][0].values) + 0 * lake["truth"]
    slight = {"penalty": 1.0} if method == "softimpute" else {}
    model = fit(wave + gaps, method, n_modes=1, **slight)
    assert rmse(model.fill().where(gaps.count(["lat", "lon"]) > 9), wave) < 0.03 * float(wave.std())


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("pca", {"n_modes": 99}, "too many"),
        ("dineof", {"time_filter": 2}, "from 0 to 0.25"),
        ("softimpute", {"penalty": -1}, "penalty must be"),
        ("softimpute", {"penalty": 1e9}, "leaves no mode"),
        ("ppca", {"tol": 0}, "tol must"),
        ("ippca", {"max_iter": 0}, "max_iter must"),
        ("ippca", {"covariates": ["lake"]}, "Leave covariates out"),
    ],
)
def test_bad_options_are_named(lake, method, options, message):
    with pytest.raises(ValueError, match=message):
        fit(lake, method, "lswt", **options)


def test_bad_data_are_named(lake, network):
    data = network["concentration"]
    with pytest.raises(ValueError, match=str(data["species"].values[1])):
        fit(data.where(data["species"] != data["species"][1]))
    with pytest.raises(ValueError, match="units that are time steps"):
        fit(data, "dineof", time_filter=0.1)
    with pytest.raises(ValueError, match="single map"):
        fit(lake["lswt"].isel(time=0, drop=True))
    with pytest.warns(UserWarning, match="smaller share"):
        fit(data, "softimpute", n_modes=0.999)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit(data, "ippca", max_iter=2)


def test_a_copy_that_cannot_fit_is_refused_before_any_read(lake, monkeypatch):
    monkeypatch.setattr(_machine, "memory_limit", lambda: 50_000)
    lazy, reads = counted(lake["lswt"], {"time": 6})
    with pytest.raises(MemoryError, match="fpca"):
        fit(lazy, "dineof")
    assert not reads


@pytest.mark.parametrize(("mask", "fortran"), [("random", 0.354), ("cloud", 0.341)])
def test_dineof_scores_as_the_fortran_does_on_lake_victoria(data_dir, mask, fortran):
    ds = xr.load_dataset(data_dir / "cubes" / "lake_victoria.nc")
    hidden = xr.load_dataset(data_dir / "holdouts" / "lake_victoria.nc")[mask] == 1
    options = {"n_modes": "auto", "mask": ds["lake"], "validation": "random"}
    filled = fit(ds["lswt"].where(~hidden), "dineof", **options).fill()
    assert rmse(filled.where(hidden), ds["lswt"]) <= fortran
