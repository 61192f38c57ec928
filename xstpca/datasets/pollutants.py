"""Simulated multi-pollutant networks, those of Vu et al. among them.

The numbers in the formulas define the data sets: to change one, or the order of the random draws,
changes what a seed gives.
"""

import numpy as np
import pandas as pd
import xarray as xr

from xstpca.fields.covariance import Lags, correlation

# The design of the simulations after Vu et al.: stations on the cells of a square grid, and the
# range of their exponential fields, in cells.
_N_TRAINING = 400
_N_TEST = 100
_GRID_SIDE = 100
_EXPONENTIAL_RANGE = 50.0

# The rest is for `pollutant_network`, and made up to look plausible.
_SPECIES = ("sulfate", "nitrate", "ammonium", "carbon", "copper", "zinc", "silicon", "calcium")
# Loadings (source, species) on the log scale, of regional haze, traffic and soil dust.
_SOURCE_PROFILES = np.array(
    [
        [0.9, 0.7, 0.8, 0.2, 0.0, 0.1, 0.0, 0.0],
        [0.0, 0.3, 0.1, 0.7, 0.8, 0.6, 0.0, 0.1],
        [0.0, -0.1, 0.0, 0.0, 0.1, 0.1, 0.6, 0.5],
    ]
)
_TYPICAL_CONCENTRATIONS = np.array([3.0, 1.8, 1.4, 0.7, 0.005, 0.015, 0.08, 0.05])  # ug m-3
# The mass in pm25 that belongs to none of the species, in ug m-3.
_UNSPECIATED_MASS = 3.0
# The correlation of the weather from one day to the next.
_WEATHER_AUTOCORRELATION = 0.7
# Each frequency of a smooth random field gives a cosine and a sine wave.
_N_FREQUENCIES = 32
_N_WAVES = 2 * _N_FREQUENCIES


def pollutant_network(
    n_stations: int = 120,
    n_days: int | None = None,
    missing: float = 0.25,
    *,
    random_state: int = 0,
) -> xr.Dataset:
    """Eight particle species from three sources, at stations with covariates.

    Parameters
    ----------
    n_stations
        Stations, scattered over about 650 km by 650 km. The cost grows linearly.
    n_days
        The length of a daily record, or None for one value per station and species.
    missing
        The share of values that is lost; in a daily record, a week at a time.
    random_state
        The seed.

    Returns
    -------
    Dataset
        `concentration` (station[, time], species) with gaps, its complete `truth`, the total
        mass `pm25`, and the covariates `traffic` (numeric) and `land_use` (categorical).

    Examples
    --------
    >>> xstpca.datasets.pollutant_network(n_stations=10, n_days=30).concentration.dims
    ('station', 'time', 'species')
    """
    if n_stations < 1 or (n_days is not None and n_days < 1):
        raise ValueError(f"n_stations and n_days must be at least 1, not {n_stations}, {n_days}.")
    rng = np.random.default_rng(random_state)
    position = rng.uniform(size=(n_stations, 2))
    traffic = rng.normal(size=n_stations)
    land_use = rng.choice(["urban", "suburban", "rural"], n_stations)

    # The strength of each source: a smooth field, the covariates' effects, and any weather.
    sources = 0.5 * _waves(rng, position, frequency=4.0) @ rng.normal(size=(_N_WAVES, 3))
    sources *= [1.3, 0.3, 0.7]
    sources[:, 1] += 0.4 * traffic + 0.4 * (land_use == "urban")
    sources[:, 2] += 0.5 * (land_use == "rural")
    sources = sources[:, None] + (_weather(rng, position, n_days) if n_days else 0)
    log_ratios = sources @ _SOURCE_PROFILES
    truth = _TYPICAL_CONCENTRATIONS * np.exp(log_ratios + 0.12 * rng.normal(size=log_ratios.shape))

    weeks = np.arange(n_days or 1) // 7
    is_lost = _random_gaps(rng, (n_stations, weeks[-1] + 1, len(_SPECIES)), missing)[:, weeks]
    dims = ("station", "time", "species")
    units = {"units": "ug m-3"}
    network = xr.Dataset(
        {
            "concentration": (dims, np.where(is_lost, np.nan, truth), units),
            "truth": (dims, truth, units),
            "pm25": (dims[:2], truth.sum(axis=2) + _UNSPECIATED_MASS, units),
            "traffic": ("station", traffic),
            "land_use": ("station", land_use),
        },
        coords={
            "station": [f"S{i:03d}" for i in range(n_stations)],
            "lon": ("station", -82 + 8 * position[:, 0], {"units": "degrees_east"}),
            "lat": ("station", 38 + 6 * position[:, 1], {"units": "degrees_north"}),
            "time": pd.date_range("2020-01-01", periods=n_days or 1),
            "species": list(_SPECIES),
        },
    )
    return network if n_days else network.isel(time=0, drop=True)


def three_pollutants(
    correlated: bool = True, missing: float | str = 0.0, *, random_state: int = 0
) -> xr.Dataset:
    """The three-pollutant simulation of Vu, Larson and Szpiro (2020, section 5.1).

    There are 400 training stations and 100 marked `is_test`; `truth` is `concentration` without
    its gaps.

    Parameters
    ----------
    correlated
        Whether the noise is spatially correlated.
    missing
        A share that is lost at random, or "mar" for gaps that depend on the covariate `r1`.
    random_state
        The seed.

    Examples
    --------
    >>> xstpca.datasets.three_pollutants(missing=0.3).concentration.dims
    ('station', 'species')
    """
    rng = np.random.default_rng(random_state)
    position = _random_grid_cells(rng)
    r1, r2, r3 = rng.normal(size=(3, len(position)))
    truth = np.column_stack([4 * r1 + 2 * r3, 3 * r2, 2 * r1 + 4 * r2])
    truth += rng.normal(size=truth.shape)
    if correlated:
        truth += 3.5 * _exponential_fields(rng, position, 3)
    is_lost = _random_gaps(rng, truth.shape, 0.2 if missing == "mar" else missing)
    if missing == "mar":
        # The first pollutant is missing where r1 is in its top fifth; the others, at random.
        is_lost[:, 0] = r1 > np.quantile(r1[:_N_TRAINING], 0.8)
    return _train_test_dataset(position, truth, is_lost, {"r1": r1})


def fifteen_pollutants(
    scenario: int = 1, missing: float | str = 0.0, *, random_state: int = 0
) -> xr.Dataset:
    """The 15-pollutant simulation of Vu, Larson and Szpiro (2020, section 5.2).

    Three scores drive five pollutants each. The covariates `r1` and `r2` predict the first two.
    The result is as in `three_pollutants`.

    Parameters
    ----------
    scenario
        The third score, which nothing predicts, is the weakest in 1 and the strongest in 2.
    missing
        A share that is lost at random, or "mar" for gaps that depend on the covariate `r1`.
    random_state
        The seed.

    Examples
    --------
    >>> xstpca.datasets.fifteen_pollutants(scenario=2, missing="mar").concentration.dims
    ('station', 'species')
    """
    score_variances = {1: (10, 7.5, 5), 2: (7.5, 5, 10)}
    if scenario not in score_variances:
        raise ValueError(f"scenario must be 1 or 2, not {scenario!r}.")
    rng = np.random.default_rng(random_state)
    position = _random_grid_cells(rng)
    r1, r2, *unmeasured = rng.normal(size=(6, len(position)))
    field = _exponential_fields(rng, position, 1)[:, 0]
    first_score = 5 * r1 + unmeasured[0] + np.sqrt(5) * field
    second_score = 5 * r2 + 2 * unmeasured[1] + np.sqrt(7.5) * unmeasured[2]
    scores = np.column_stack([first_score, second_score, unmeasured[3]])
    standardized = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    scores = standardized * np.sqrt(score_variances[scenario])
    truth = np.repeat(scores, 5, axis=1) / np.sqrt(5) + rng.normal(size=(len(position), 15))
    is_lost = _random_gaps(rng, truth.shape, 0.25 if missing == "mar" else missing)
    if missing == "mar":
        # The first five pollutants have gaps only where r1 is high; the others, anywhere.
        is_r1_high = r1 > np.quantile(r1[:_N_TRAINING], 0.6)
        is_lost[:, :5] = is_r1_high[:, None] & _random_gaps(rng, (len(position), 5), 0.75)
    return _train_test_dataset(position, truth, is_lost, {"r1": r1, "r2": r2})


def low_rank_pollutants(
    n_species: int = 4,
    rank: int = 1,
    unmeasured: bool = False,
    correlated: bool = False,
    missing: float = 0.2,
    *,
    random_state: int = 0,
) -> xr.Dataset:
    """The recovery study of Vu, Szpiro and Simon (section 4): X = (R_o B_o + R_u B_u + S)Vᵀ + E.

    Each score is three times its own covariate (`r1`, `r2`, ...). V is random and orthonormal, and
    E has unit variance. These values are not the paper's. The result is as in `three_pollutants`.

    Parameters
    ----------
    n_species, rank
        The shape of V.
    unmeasured
        Add a hidden covariate of weight 0.75.
    correlated
        Add an exponential field S, of variance 1 and range 50.
    missing
        The share that is lost at random.
    random_state
        The seed.

    Examples
    --------
    >>> xstpca.datasets.low_rank_pollutants(n_species=12, rank=3).concentration.dims
    ('station', 'species')
    """
    if not 1 <= rank <= n_species:
        raise ValueError(f"rank must be between 1 and n_species ({n_species}), not {rank}.")
    rng = np.random.default_rng(random_state)
    position = _random_grid_cells(rng)
    measured, hidden = rng.normal(size=(2, len(position), rank))
    scores = 3 * measured + 0.75 * unmeasured * hidden
    scores += correlated * _exponential_fields(rng, position, rank)
    loadings = np.linalg.qr(rng.normal(size=(n_species, rank)))[0]
    truth = scores @ loadings.T + rng.normal(size=(len(position), n_species))
    covariates = {f"r{i + 1}": column for i, column in enumerate(measured.T)}
    is_lost = _random_gaps(rng, truth.shape, missing)
    return _train_test_dataset(position, truth, is_lost, covariates)


def _train_test_dataset(
    position: np.ndarray, truth: np.ndarray, is_lost: np.ndarray, covariates: dict[str, np.ndarray]
) -> xr.Dataset:
    """Training stations with gaps, followed by test stations without any."""
    is_test = np.arange(len(position)) >= _N_TRAINING
    dims = ("station", "species")
    return xr.Dataset(
        {
            "concentration": (dims, np.where(is_lost & ~is_test[:, None], np.nan, truth)),
            "truth": (dims, truth),
            "is_test": ("station", is_test),
            **{name: ("station", values) for name, values in covariates.items()},
        },
        coords={
            "station": np.arange(len(position)),
            "x": ("station", position[:, 0]),
            "y": ("station", position[:, 1]),
            "species": [f"x{j + 1}" for j in range(truth.shape[1])],
        },
    )


def _random_grid_cells(rng: np.random.Generator) -> np.ndarray:
    cells = rng.choice(_GRID_SIDE**2, _N_TRAINING + _N_TEST, replace=False)
    return np.column_stack(np.divmod(cells, _GRID_SIDE)).astype(float)


def _exponential_fields(rng: np.random.Generator, position: np.ndarray, count: int) -> np.ndarray:
    """Independent fields (station, count) of unit variance and exponential correlation."""
    lower = np.linalg.cholesky(correlation(Lags.among(position), "exponential", _EXPONENTIAL_RANGE))
    return lower @ rng.normal(size=(len(position), count))


def _random_gaps(
    rng: np.random.Generator, shape: tuple[int, ...], share: float | str
) -> np.ndarray:
    if isinstance(share, str) or not 0 <= share < 1:
        raise ValueError(f"missing must be a share, at least 0 and below 1, not {share!r}.")
    return rng.uniform(size=shape) < share


def _waves(rng: np.random.Generator, position: np.ndarray, frequency: float) -> np.ndarray:
    """Random plane waves (station, wave), whose random sums are smooth fields of unit variance."""
    angles = position @ rng.normal(scale=frequency, size=(2, _N_FREQUENCIES))
    return np.hstack([np.cos(angles), np.sin(angles)]) / np.sqrt(_N_FREQUENCIES)


def _weather(rng: np.random.Generator, position: np.ndarray, n_days: int) -> np.ndarray:
    """Each source's AR(1) anomalies plus its seasonal cycle, of shape (station, time, source)."""
    amplitudes = rng.normal(size=(n_days, _N_WAVES, 3))
    innovation_std = np.sqrt(1 - _WEATHER_AUTOCORRELATION**2)
    for day in range(1, n_days):
        carried_over = _WEATHER_AUTOCORRELATION * amplitudes[day - 1]
        amplitudes[day] = carried_over + innovation_std * amplitudes[day]
    source_phases = [3.0, 0.0, 4.0]  # radians
    seasons = np.cos(2 * np.pi * np.arange(n_days)[:, None] / 365.25 + source_phases)
    waves = _waves(rng, position, frequency=1.5)
    return 0.4 * np.tensordot(waves, amplitudes, (1, 1)) + 0.3 * seasons
