"""The simulation protocol that both papers by Vu et al. share."""

import argparse
from functools import cache

import numpy as np

from xstpca.datasets import fifteen_pollutants

GAPS = {"complete": 0.0, "MCAR 35%": 0.35, "MAR": "mar"}


def replicates_from_command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=100, help="simulations per cell")
    return parser.parse_args().replicates


def fit_training_stations(ds, method, n_modes):
    """Fit as the papers do: covariates and ten splines, and no local field."""
    options = {"covariates": [name for name in ("r1", "r2") if name in ds]}
    if method != "pca":
        options["n_splines"] = 10
    training = ds.isel(station=~ds.is_test.values)
    return training.stpca.fit(
        "concentration", method=method, n_modes=n_modes, local=False, **options
    )


def prediction_errors(scenario, gaps, method, seed):
    """R² of two scores at the test stations, their MSE, and the MSE of the rebuilt data."""
    ds = fifteen_pollutants(scenario, GAPS[gaps], random_state=seed)
    model, test = fit_training_stations(ds, method, 2), ds.isel(station=ds.is_test.values)
    kriged, components = model.predict_scores(test), model.components()
    centred = test.truth - model.mean()
    true = centred.dot(components)
    mse = ((kriged - true) ** 2).mean("station")
    r2 = (1 - mse / true.var("station")).clip(min=0)
    return [*r2.values, *mse.values, float(((centred - kriged.dot(components)) ** 2).mean())]


@cache
def medians(scenario, gaps, method, replicates):
    runs = [prediction_errors(scenario, gaps, method, seed) for seed in range(replicates)]
    return np.median(runs, axis=0)


def print_table(title, columns, rows):
    """`rows` maps a label to pairs of (found, published); published may be None."""
    print(f"\n{title}; published values in brackets\n")
    print(f"| {'':24} |" + "".join(f" {name:14} |" for name in columns))
    print(f"|{'-' * 26}|" + f"{'-' * 16}|" * len(columns))
    for label, pairs in rows.items():
        cells = [f"{ours:.3f}" + ("" if it is None else f" ({it:.2f})") for ours, it in pairs]
        print(f"| {label:24} |" + "".join(f" {cell:14} |" for cell in cells), flush=True)


def print_medians(title, scenario, figures, replicates):
    """`figures` maps (label, index into `medians`) to the published row of each method."""
    rows = {
        f"{label}, {method}": [
            (medians(scenario, gaps, method, replicates)[index], value)
            for gaps, value in zip(GAPS, values, strict=True)
        ]
        for (label, index), published in figures.items()
        for method, values in published.items()
    }
    print_table(f"{title}, {replicates} replicates", GAPS, rows)
