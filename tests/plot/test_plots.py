import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.patches import Wedge
from numpy.testing import assert_allclose, assert_array_equal

import xstpca
from xstpca import datasets
from xstpca.plot import data as data_module

QUICK = {"method": "pca", "n_modes": 2, "local": False}


def small_lake():
    return datasets.lake(n_years=3, size=14)


@pytest.fixture(scope="module")
def lake():
    return small_lake().stpca.fit("lswt", period=None)


@pytest.fixture(scope="module")
def network():
    ds = datasets.air_quality_network(n_stations=12, n_years=3).isel(time=slice(None, None, 6))
    return ds.stpca.fit("pm10", n_modes=2, pretransform="log", local=False)


@pytest.fixture(scope="module")
def air():
    return datasets.pollutant_network(20, n_days=120).isel(time=slice(None, None, 6))


@pytest.fixture(scope="module")
def mixture(air):
    return air.stpca.fit("concentration", n_modes=2, pretransform="log", local=False)


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def drawn(ax):
    return np.ma.filled(ax.collections[-1].get_array(), np.nan)


def known(values):
    """In row-major order, as pixels and stations are drawn."""
    values = np.ravel(values)
    return values[np.isfinite(values)]


def line(ax, label):
    return next(own for own in ax.lines if own.get_label() == label)


def test_component_maps_show_the_components_centred_on_zero(lake):
    ax = panels(lake.plot.components(2))[0]
    assert_allclose(known(drawn(ax)), known(lake.components().sel(mode=2)), rtol=1e-5)
    norm = ax.collections[-1].norm
    assert norm.vmin == -norm.vmax
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(5)), rel=1e-3)


def test_pixels_lie_at_their_coordinates_whatever_the_input_order():
    ds = small_lake().isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    model = ds.stpca.fit("lswt", **QUICK)
    mesh = panels(model.plot.components(2))[0].collections[-1]
    corners = np.asarray(mesh.get_coordinates())
    lon, lat = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    expected = model.components().sel(mode=2).sel(lat=lat[:, 0], lon=lon[0], method="nearest")
    assert_allclose(mesh.get_array().filled(np.nan), expected.transpose("lat", "lon"), rtol=1e-5)


@pytest.mark.parametrize("curved", [False, True])
def test_a_grid_across_180_degrees_stays_in_one_piece(curved):
    ds = small_lake()
    ds = ds.assign_coords(lon=(ds["lon"] + 330) % 360 - 180)
    if curved:
        lat, lon = (own.values.copy() for own in xr.broadcast(ds["lat"], ds["lon"]))
        lon[0, 0] = np.nan
        ds = ds.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
        ds = ds.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    ax = panels(ds.stpca.fit("lswt", **QUICK).plot.components(1))[0]
    assert 1.5 < np.ptp(ax.get_xlim()) < 2.5
    ticks = {text.get_text() for text in ax.get_xticklabels()}
    assert {"179.5°E", "180°", "179.5°W"} <= ticks


def test_a_single_row_is_a_strip_of_squares():
    ds = small_lake().isel(lat=[7])
    ax = panels(ds.stpca.fit("lswt", **QUICK).plot.components(1))[0]
    corners = np.asarray(ax.collections[-1].get_coordinates())
    assert_allclose(corners[1] - corners[0], [[0, 2 / 13]] * corners.shape[1], atol=1e-9)


def test_cells_around_a_pole_are_not_smeared_across_the_map():
    v, u = np.meshgrid(*[np.linspace(-1, 1, 14)] * 2, indexing="ij")
    lon, lat = np.degrees(np.arctan2(v, u)), 90 - 20 * np.hypot(u, v)
    ds = small_lake().drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    ds = ds.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    cells = panels(ds.stpca.fit("lswt", **QUICK).plot.components(1))[0].collections[-1].get_paths()
    assert max(np.ptp(own.vertices[:, 0]) for own in cells if own.vertices[:, 1].max() < 85) < 45


def test_cycles_are_faceted_by_season_and_a_fitted_trend_is_mapped():
    ds = small_lake()
    ds["lswt"] += 2.0 * xr.DataArray(np.arange(36) / 12, dims="time")
    options = {"period": "year", "smoothing": (10.0, 1e-4), "n_modes": 1, "local": False}
    model = ds.stpca.fit("lswt", detrend=True, **options)
    axes = panels(model.plot.components())
    assert [ax.get_title()[-3:] for ax in axes] == ["Jan", "Apr", "Jul", "Oct"]
    july = model.components().sel(mode=1).sel(phase=13 / 24, method="nearest")
    assert_allclose(known(drawn(axes[2])), known(july), rtol=1e-4)
    assert_array_equal(panels(model.plot.scores())[0].lines[0].get_xdata(), [2010, 2011, 2012])
    assert known(drawn(panels(model.plot.trends())[0])).mean() == pytest.approx(2, abs=0.6)


def test_fill_shows_the_data_the_fill_and_its_deviation(lake):
    figure = lake.plot.fill(time="2011-06")
    expected = small_lake()["lswt"], *lake.fill(return_std=True)
    for ax, values in zip(panels(figure), expected, strict=True):
        assert_allclose(known(drawn(ax)), known(values.sel(time="2011-06")), rtol=1e-6)
    assert "lake surface temperature [K]" in [ax.get_xlabel() for ax in figure.axes]


def test_large_data_in_memory_give_the_same_picture(lake, monkeypatch):
    whole = drawn(panels(lake.plot.fill())[1])
    monkeypatch.setattr(data_module, "_MOST_FILLED_AT_ONCE", 0)
    monkeypatch.setattr(data_module, "_CHUNK_BYTES", 8000)
    assert_allclose(drawn(panels(lake.plot.fill())[1]), whole, atol=2e-3)


def test_lazy_data_are_read_only_where_they_are_drawn():
    read = set()

    def note(block, block_id=None):
        read.add(block_id[0])
        return block

    data = small_lake()["lswt"].chunk(time=3)
    model = data.copy(data=data.data.map_blocks(note, meta=data.data._meta)).stpca.fit(**QUICK)
    assert "expected_rmse" in model.diagnostics
    read.clear()
    for figure in (model.plot.components, model.plot.scores, model.plot.scree):
        figure()
    assert not read
    model.plot.fill(time="2011-05")
    assert 5 in read
    assert len(read) < 12


def test_a_loaded_grid_asks_for_its_data(lake, tmp_path):
    lake.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    with pytest.raises(ValueError, match="Pass it to the plot as data"):
        loaded.plot.fill()
    pictures = loaded.plot.fill(small_lake()), lake.plot.fill()
    assert_allclose(*(drawn(panels(own)[1]) for own in pictures), atol=1e-3)


def test_rotation_changes_the_loadings_and_not_the_fill(mixture):
    rotated = mixture.rotate()
    bars = panels(rotated.plot.components())[1].patches
    assert_allclose([bar.get_width() for bar in bars], rotated.components().sel(mode=2))
    assert_array_equal(*(drawn(panels(own.plot.fill())[1]) for own in (rotated, mixture)))


def test_a_profile_brings_its_band_back_from_the_log_scale(network):
    ax = network.plot.profile("S003", time="2013").axes[0]
    filled, std = (own.sel(station="S003", time="2013") for own in network.fill(return_std=True))
    assert_allclose(line(ax, "Filled").get_ydata(), filled)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float((filled * np.exp(1.645 * std)).max()), rel=1e-3)
    assert band.min() == pytest.approx(float((filled / np.exp(1.645 * std)).min()), rel=1e-3)
    assert ax.get_ylabel() == "pm10 [ug m-3]"


def test_fts_curves_score_maps_and_trends(network):
    curve = network.plot.components().axes[0].lines[1]
    assert_allclose(curve.get_ydata(), network.components().sel(mode=2), rtol=1e-5)
    scores = drawn(panels(network.plot.scores(1, time=2013))[0])
    assert_allclose(scores, network.scores().sel(mode=1, cycle=2013), rtol=1e-5)
    assert_allclose(drawn(panels(network.plot.trends())[0]), network.trends()["change"])
    at = xr.Dataset(coords={"lat": [53.0, 51, 49], "lon": [8.0, 10, 12, 14]})
    slopes = network.trends(at)["slope"].sel(mode=2).transpose("lat", "lon")
    ax = panels(network.plot.trends(at, modes=2))[0]
    assert_allclose(drawn(ax), slopes)
    assert_allclose(ax.collections[-1].get_coordinates()[:, 2, 1], [54, 52, 50, 48], atol=0.05)


def test_shares_are_those_of_the_filled_means(air, mixture):
    ax = mixture.plot.shares(air["land_use"]).axes[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["All", "DJF", "MAM"]
    assert ax.get_yticklabels()[2].get_text() == "urban"
    spring = mixture.fill().where(air["land_use"] == "urban").sel(time=slice("2020-03", None))
    means = spring.mean(["station", "time"])
    pie = [own for own in ax.patches if isinstance(own, Wedge) and own.center == (2, 2)]
    assert_allclose([(own.theta2 - own.theta1) / 360 for own in pie], means / means.sum(), 1e-4)


def test_gaps_agree_with_the_accessor(air, mixture):
    places, _, species = panels(mixture.plot.gaps())
    expected = air.stpca.gaps("concentration")
    assert_allclose(drawn(places), 100 * expected["by_place"])
    assert_allclose([bar.get_width() for bar in species.patches], 100 * expected["by_species"])


def test_scree_validation_and_mesh(lake):
    bars = lake.plot.scree().axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], 100 * lake.explained_variance_ratio())
    by_label = {ax.get_xlabel(): ax for ax in lake.plot.validation().axes}
    assert "Loss" not in by_label
    assert line(by_label["Number of modes"], "chosen").get_xdata()[0] == lake.params["n_modes"]
    assert line(by_label["Smoothing in space"], "chosen").get_xdata()[0] == lake.params["smoothing"]
    triangles = lake.plot.mesh().axes[0].collections[-1].get_paths()
    assert len(triangles) == len(lake._state.modes.triangulation()[1])


@pytest.mark.parametrize(
    "method",
    ["proprpca-spline", "proprpca-krige", "predpca", "softimpute", "dineof", "ppca", "ippca"],
)
def test_each_method_draws_its_scores_and_its_error(method):
    ds = datasets.pollutant_network(25)
    model = ds.stpca.fit("concentration", method=method, n_modes=1, local=False)
    assert_allclose(drawn(panels(model.plot.scores())[0]), model.scores().sel(mode=1), rtol=1e-5)
    heights = [bar.get_height() for ax in model.plot.validation().axes for bar in ax.patches]
    assert heights[0] == model.diagnostics["expected_rmse"]


@pytest.mark.parametrize(
    ("step", "tick"),
    [("60D", "2002"), ("10D", "2000-04"), ("D", "2000-01-21"), ("h", "01-01 12:00")],
)
def test_other_calendars_need_no_further_package(step, tick, monkeypatch):
    monkeypatch.setitem(sys.modules, "nc_time_axis", None)
    time = xr.date_range("2000-01-01", periods=36, freq=step, calendar="360_day")
    model = small_lake().assign_coords(time=time).stpca.fit("lswt", **QUICK)
    assert tick in [text.get_text() for text in model.plot.scores(1).axes[0].get_xticklabels()]


def test_samples_and_dimensions_without_coordinates():
    data = small_lake()["lswt"].drop_vars(["time", "lat", "lon"])
    data = data.coarsen(time=6).construct(time=("run", "time")).assign_coords(run=list("abcdef"))
    model = data.stpca.fit(sample_dim="run", **QUICK)
    filled = drawn(panels(model.plot.fill(time=2, sample="c"))[1])
    assert_allclose(known(filled), known(model.fill().sel(run="c").isel(time=2)))
    assert_allclose(model.plot.scores(2).axes[0].lines[0].get_ydata(), model.scores()[:, 1], 1e-5)


def test_names_from_a_file_stay_text():
    ds = small_lake()
    name, units = r"$\nosuch{$", r"US$ per $\bad"
    ds[name] = (ds["truth"] ** 2).where(ds["lswt"].notnull()).drop_attrs().assign_attrs(units=units)
    model = ds.stpca.fit(["lswt", name], **QUICK)
    figure = model.plot.profile(species=name)
    for own in (figure, model.plot.components()):
        own.canvas.draw()  # these names are no valid mathtext
    assert figure.axes[0].get_ylabel().replace(r"\$", "$") == f"{name} [{units}]"


@pytest.mark.parametrize("kind", ["components", "scores", "scree", "profile", "validation", "mesh"])
def test_one_axes_is_enough(lake, kind):
    figure, ax = plt.subplots()
    assert getattr(lake.plot, kind)(ax=ax) is figure
    assert ax.has_data()
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("lake", "fill"), ("lake", "components"), ("network", "validation"), ("mixture", "scores")],
)
def test_panels_neither_overlap_nor_leave_the_figure(name, kind, request):
    figure = getattr(request.getfixturevalue(name).plot, kind)()
    figure.canvas.draw()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


@pytest.mark.parametrize(
    ("name", "kind", "options", "error", "message"),
    [
        ("lake", "components", {"modes": 0}, ValueError, "numbers from 1 to"),
        ("lake", "components", {"phases": 0.5}, ValueError, "this model has none"),
        ("lake", "fill", {"time": "1999-01-01"}, ValueError, "runs from 2010-01-15"),
        ("lake", "fill", {"time": 3}, ValueError, "Give a label"),
        ("lake", "fill", {"sample": 1}, ValueError, "without sample_dim"),
        ("lake", "profile", {"place": (-5, 30)}, ValueError, "longitude, latitude"),
        ("lake", "trends", {}, TypeError, "detrend=True"),
        ("lake", "shares", {}, ValueError, "two species"),
        ("lake", "scree", {"ax": "left"}, TypeError, "matplotlib Axes"),
        ("network", "profile", {"place": "nowhere"}, ValueError, "Choose from: S0"),
        ("network", "mesh", {}, TypeError, "fpca"),
        ("mixture", "fill", {"species": "gold"}, ValueError, "Choose from: sulfate"),
        ("mixture", "shares", {"regions": "state"}, ValueError, "DataArray by place"),
    ],
)
def test_a_bad_selection_is_named_and_opens_no_figure(name, kind, options, error, message, request):
    with pytest.raises(error, match=message):
        getattr(request.getfixturevalue(name).plot, kind)(**options)
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_says_what_to_install():
    code = "import sys; sys.modules['matplotlib'] = None; import xstpca.plot.model"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "xstpca[plot]"' in result.stderr.splitlines()[-1]
