from html.parser import HTMLParser

import dask
import xarray as xr

import xstpca
from xstpca import datasets

QUICK = {"method": "pca", "n_modes": 2, "local": False}


def test_the_summary_gives_the_data_the_choices_and_the_error(tmp_path):
    ds = datasets.lake(n_years=2, size=12)
    model = ds.stpca.fit("lswt", mask="lake")
    text = repr(model)
    assert text.startswith('<xstpca fpca model of "lswt" [K]>')
    assert f"{int(ds['lake'].sum())} pixels in the domain; 45% missing" in text
    assert "2010-01-15 to 2011-12-15" in text
    assert f"explaining {float(model.explained_variance_ratio().sum()):.0%}" in text
    assert f"RMSE {float(model.diagnostics['expected_rmse']):.3g} K" in text
    model.save(tmp_path / "model.nc")
    assert repr(xstpca.load(tmp_path / "model.nc")) == text


def test_the_summary_reads_nothing_and_fits_nothing():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    model = datasets.lake(n_years=2, size=12).chunk(time=6).stpca.fit("lswt", **QUICK)
    rotated = model.rotate()
    with dask.config.set(scheduler=refuse):
        assert "measured on first use" in repr(model)
        assert "2 varimax-rotated" in rotated._repr_html_()
    assert not model._state.remainder.is_fitted


def test_the_error_names_its_scale():
    ds = datasets.pollutant_network(25)
    for options, scale in [
        ({"pretransform": "log"}, "(log of ug m-3)"),
        ({"standardize": True}, "standard deviations"),
    ]:
        model = ds.stpca.fit("concentration", **QUICK, **options)
        assert f"RMSE {float(model.diagnostics['expected_rmse']):.3g} {scale}" in repr(model)


def test_other_calendars_and_no_time_coordinate():
    data = datasets.lake(n_years=1, size=12)["lswt"]
    time = xr.date_range("2000-02-30", periods=12, calendar="360_day")
    text = repr(data.assign_coords(time=time).stpca.fit(**QUICK))
    assert "2000-02-30 to 2000-03-11 (360_day calendar)" in text
    assert "Time:" not in repr(data.drop_vars("time").stpca.fit(**QUICK))


def test_names_from_a_file_stay_text():
    class Page(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    tags, texts = set(), []
    data = datasets.lake(n_years=1, size=12)["lswt"].rename("<b>T</b> & co")
    model = data.assign_attrs(units="$<i>$\x1b").stpca.fit(**QUICK)
    Page().feed(model._repr_html_())
    assert not tags & {"b", "i"}
    assert '"<b>T</b> & co" [$<i>$]' in "".join(texts)
    assert all(text.count("$") < 2 for text in texts)
    assert "\x1b" not in repr(model)
