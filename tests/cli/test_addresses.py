"""`predict`, `average` and `validate`, tables as output, and tables as ``at`` in Python."""

import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xstpca
from xstpca.model import batches

HOMES = (
    "id,note,Latitude,Longitude,start,end\n"
    "007,=1+1,50.1,8.7,2012-01-14,2012-01-31\n"
    "008,Mühlweg  4,52.4,9.7,2012-01-02,2012-01-20\n"
    "009,-,49.5,11.1,2012-02-01,2012-02-01\n"
)
JOB = "air.csv --model model.nc"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    air = xstpca.datasets.air_quality_network(8, 1, missing=0.1)["pm10"][:, :40].round(1)
    air.to_dataframe().to_csv(folder / "air.csv")
    xstpca.read_stations(folder / "air.csv").stpca.fit(n_modes=1).save(folder / "model.nc")
    (folder / "homes.csv").write_text(HOMES, encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def model(saved):
    return xstpca.load(saved / "model.nc")


@pytest.fixture(scope="module")
def places():
    return xr.Dataset(coords={"lat": ("p", [50.1, 52.4, 49.5]), "lon": ("p", [8.7, 9.7, 11.1])})


@pytest.fixture(scope="module")
def daily(model, places):
    return model.predict(places, return_std=True)


@pytest.fixture(scope="module")
def means(daily):
    return [daily[0][0, 13:31].mean(), daily[0][1, 1:20].mean(), daily[0][2, 31]]


@pytest.fixture(autouse=True)
def _in_a_copy(saved, tmp_path, monkeypatch):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def written(command, line, name="out.csv"):
    status, _, error = command(f"{line} -o {name} --overwrite")
    assert status == 0, error
    return pd.read_csv(name, dtype={"id": str}) if name.endswith("csv") else xr.load_dataset(name)


def test_periods_get_their_means_beside_their_own_columns(command, model, means):
    table = written(command, f"predict {JOB} --at homes.csv")
    assert table.columns.tolist() == [*HOMES.split()[0].split(","), "pm10", "pm10_std"]
    assert table["id"].tolist() == ["007", "008", "009"]
    assert table["note"].tolist() == ["'=1+1", "Mühlweg  4", "'-"]
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert_allclose(table["pm10"], means, rtol=1e-4)
    assert_allclose(table["pm10_std"], model.average("time", at="homes.csv", return_std=True)[1])
    assert model.predict("out.csv")["note"].values.tolist() == ["=1+1", "Mühlweg  4", "-"]


def test_a_workbook_keeps_text_as_text(command):
    assert command(f"predict {JOB} --at homes.csv -o out.xlsx")[0] == 0
    row = openpyxl.load_workbook("out.xlsx").active[2]
    cells = [(cell.value, cell.data_type) for cell in row[:3]]
    assert cells == [("007", "s"), ("=1+1", "s"), (50.1, "n")]


FORMS = {
    "german": HOMES.replace(",", ";").replace(".", ",").replace("2012-01-14", "14.01.2012"),
    "titled": "Cohort A\n\n"
    + HOMES.replace("start,end", "Move in,Move out")
    + "\nBy the registry\n",
    "degrees": HOMES.replace("50.1", "50°6'N").replace("2012-01-31", "2012-01"),
}


@pytest.mark.parametrize("form", [*FORMS, "frame"])
def test_forms_of_a_table_give_the_same(model, means, form):
    at = pd.read_csv("homes.csv", parse_dates=["start"]).assign(born=pd.Timestamp("1990"))
    if form in FORMS:
        at = Path("other.csv")
        at.write_bytes(FORMS[form].encode("cp1252"))
    assert_allclose(model.predict(at), means, rtol=1e-4)


def test_rows_without_a_position_or_an_end_stay_and_are_named(model, daily):
    Path("t.csv").write_text(HOMES.replace("52.4", "No match").replace("2012-01-31", "") + "H9\n")
    with pytest.warns(UserWarning, match="No ") as caught:
        means = model.predict("t.csv")
    assert "2 rows of t.csv (line 3, 5)" in str(caught[0].message)
    assert "2 rows of t.csv (line 2, 5)" in str(caught[1].message)
    assert means["id"].values.tolist() == ["007", "008", "009", "H9"]
    expected = [daily[0][0, 13:].mean(), np.nan, daily[0][2, 31], np.nan]
    assert_allclose(means, expected, rtol=1e-4)


def test_batches_change_nothing(model, places, daily, monkeypatch):
    periods = pd.read_csv("homes.csv").set_axis(["c", "a", "b"])
    whole = model.predict(periods, return_std=True)
    monkeypatch.setattr(batches, "_BATCH_POINTS", 1)
    for batched, expected in zip(model.predict(periods, return_std=True), whole, strict=True):
        xr.testing.assert_allclose(batched, expected, rtol=1e-4)
    dated = periods.drop(columns="start").rename(columns={"end": "Date"})
    dated.loc["b", "Date"] = None
    with pytest.warns(UserWarning, match=r"No date for 1 row of at \(index b\)"):
        assert_allclose(model.predict(dated), [daily[0][0, 30], daily[0][1, 19], np.nan], rtol=1e-4)


def test_a_date_that_spans_steps_is_a_period(model, daily):
    month = pd.DataFrame({"lat": [50.1], "lon": [8.7], "date": ["2012-01"]})
    assert_allclose(model.predict(month), daily[0][0, :31].mean(), rtol=1e-4)


def test_covariates_are_read_and_a_model_without_time_passes_dates_on():
    air = xstpca.datasets.pollutant_network(15).isel(species=[0, 1, 2])
    options = {"method": "pca", "n_modes": 1, "local": False}
    model = air.stpca.fit("concentration", covariates=["traffic", "land_use"], **options)
    places = air[["traffic", "land_use"]].isel(station=[4, 1])
    frame = (
        places.to_dataframe().rename(columns={"land_use": "Land Use"}).assign(start="2020-01-01")
    )
    frame.to_excel("t.xlsx")
    for at in (frame.set_index(["lat", "lon"], append=True), "t.xlsx"):
        values = model.predict(at)
        assert_allclose(values, model.predict(places))
        assert values["station"].values.tolist() == frame.index.tolist()
    with pytest.raises(ValueError, match='lacks the covariate "traffic"'):
        model.predict(frame.drop(columns="traffic"))


def test_addresses_without_dates_get_every_step(command, model, places, daily):
    places.to_dataframe().to_csv("t.csv", index=False)
    table = written(command, f"predict {JOB} --at t.csv")
    assert table.columns.tolist() == ["lat", "lon", "time", "pm10", "pm10_std"]
    assert table["time"][[0, 40, 41]].tolist() == ["2012-01-01", "2012-01-01", "2012-01-02"]
    assert_allclose(table[["pm10", "pm10_std"]].T, [array.values.ravel() for array in daily])
    assert model.quantile(0.5, at="homes.csv").sizes == {"point": 3, "time": 40}


def test_a_saved_model_predicts_from_the_input(command, daily):
    air = pd.read_csv("air.csv")
    air.assign(pm10=air["pm10"] * 2).to_csv("later.csv", index=False)
    Path("t.csv").write_text("y,x,when\n50.1,8.7,03/01/2012\n")
    line = "predict later.csv --model model.nc --at t.csv --day-first --at-columns time=when"
    assert_allclose(written(command, line)["pm10"], 2 * daily[0][0, 2], rtol=0.2)


def test_a_grid_gives_a_map(command, model):
    grid = xr.Dataset(coords={"lat": [50.0, 51.0], "lon": [8.0, 9.0, 10.0]})
    grid.to_netcdf("grid.nc")
    maps = written(command, f"predict {JOB} --at grid.nc", "maps.nc")
    assert_allclose([maps["pm10"], maps["pm10_std"]], model.predict(grid, return_std=True))
    assert "End the output in .nc" in command(f"predict {JOB} --at grid.nc -o maps.csv")[2]


def test_average_does_what_the_call_does(command, model):
    table = written(command, f"average {JOB} --over space --freq MS")
    assert table["time"].tolist() == ["2012-01-01", "2012-02-01"]
    expected = model.average("space", freq="MS", return_std=True)
    assert_allclose(table[["pm10", "pm10_std"]].T, expected)
    table = written(command, f"average {JOB} --over space,time --at homes.csv --regions id")
    assert_allclose(table["pm10"], model.predict("homes.csv"), rtol=1e-4)


def test_fill_writes_a_table_that_reads_back(command, model):
    for name in ("filled.csv", "filled.xlsx"):
        assert command(f"fill {JOB} -o {name}")[0] == 0
        back = xstpca.read_stations(name)
        assert_allclose(back["pm10"], model.fill(), rtol=1e-3)
        assert (back["pm10_filled"] == xstpca.read_stations("air.csv")["pm10"].isnull()).all()


def test_species_get_a_column_each(command):
    air = xstpca.datasets.pollutant_network(12)[["concentration"]].isel(species=[0, 1, 2])
    air.to_netcdf("species.nc")
    table = written(command, "fill species.nc --method pca --n-modes 1 --no-local --draws 1")
    first = str(air["species"].values[0])
    assert {first, f"{first}_std", f"{first}_filled", f"{first}_draw_0"} < set(table)
    assert_allclose(
        table[first].where(table[f"{first}_filled"] == 0), air["concentration"][:, 0], 1e-6
    )


def test_validate_pools_the_folds(command):
    line = "validate air.csv --scheme sites --folds 2 --method pca --n-modes 1 --no-local"
    folds = written(command, line, "folds.nc").isel(method=0)
    (row,) = written(command, line).itertuples()
    assert (row.method, row.species, row.count) == ("pca", "pm10", folds["count"].sum())
    assert_allclose(row.rmse**2, np.average(folds["rmse"] ** 2, weights=folds["count"]))


@pytest.mark.parametrize(
    ("table", "line", "message"),
    [
        ("a,b\n1,2\n", "-o out.csv", "--at-columns lat=...,lon=..."),
        ("lat,lon,start\n50,9,2012-01-02\n", "-o out.csv", '"start" alone'),
        ("lat,lon,from,to\n50,9,2012-01-05,2012-01-02\n", "-o out.csv", r"t.csv (line 2)"),
        ("lat,lon,date\n50,9,01/02/2012\n", "-o out.csv", "--day-first or --month-first"),
        (HOMES, "-o t.csv --overwrite", "would replace the input"),
        (HOMES, "-o out.csv --n-modes 2", "--n-modes would be ignored"),
    ],
)
def test_faults_name_flags(command, table, line, message):
    Path("t.csv").write_text(table, encoding="utf-8")
    status, _, error = command(f"predict {JOB} --at t.csv {line}")
    assert (status, message in error, Path("out.csv").exists()) == (1, True, False), error


def test_info_gives_each_column_its_role(command):
    Path("in").mkdir()
    for year in (2020, 2021):
        rows = [f"A,{year}-01-0{k},NO2,{k},{k}.5,{k % 2}" for k in (1, 2)]
        Path(f"in/{year}.csv").write_text("\n".join(["site,date,what,value,raw,qc", *rows]))
    status, text, _ = command("info in --flags qc=1 --columns species=what")
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert status == 0
    assert {'species "what"', 'flag "qc"', 'left out "raw"'} < set(lines)
    assert '"qc": 2 values flagged "0" were set to missing.' in lines
