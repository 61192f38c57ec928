"""The simulation of Palummo et al. (2024, section 5): fpca against DINEOF, PPCA and IPPCA.

    python examples/papers/palummo_simulation.py [--replicates 100] [--output output]

Prints the paper's four error measures under both censorings, and draws their box plots.
"""

import argparse
import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import subspace_angles

import xstpca

N_MODES = 3
CENSORINGS = ("independent", "dependent")
METHODS = {"ppca": {}, "dineof": {}, "ippca": {}, "fpca": {"validation": "random"}}
FEATURES = ("phase", "y", "x")


def errors(ds: xr.Dataset, method: str) -> dict[str, float]:
    """Components and scores are compared at the true components' length and sign."""
    model = ds.stpca.fit(
        "value", method=method, sample_dim="sample", n_modes=N_MODES, local=False, **METHODS[method]
    )
    true = ds["true_components"].values.reshape(N_MODES, -1).T
    found = model.components().transpose(*FEATURES, "mode").values.reshape(-1, N_MODES)
    scale = np.linalg.norm(true, axis=0) * np.where((true * found).sum(axis=0) < 0, -1, 1)
    scores = model.scores().transpose("sample", "mode").values / scale
    by_mode = {
        "component": np.sqrt(np.mean((found * scale - true) ** 2, axis=0)),
        "score": np.sqrt(np.mean((scores - ds["true_scores"].values) ** 2, axis=0)),
    }
    return {
        **{f"{name} {k + 1}": own[k] for name, own in by_mode.items() for k in range(N_MODES)},
        "signal": float(np.sqrt(((model.reconstruct() - ds["truth"]) ** 2).mean())),
        "angle": float(subspace_angles(true, found).max()),
    }


def simulate(replicates: int) -> pd.DataFrame:
    rows = []
    for censoring in CENSORINGS:
        for seed in range(replicates):
            ds = xstpca.datasets.cosine_fields(censoring=censoring, random_state=seed)
            rows += [{"censoring": censoring, "method": m, **errors(ds, m)} for m in METHODS]
    return pd.DataFrame(rows).set_index(["censoring", "method"]).sort_index()


def draw(table: pd.DataFrame, folder: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(4, 4, figsize=(13, 10), layout="constrained")
    for censoring, own in zip(CENSORINGS, panels.reshape(2, -1), strict=True):
        for measure, panel in zip(table.columns, own, strict=True):
            values = [table.loc[[(censoring, method)], measure] for method in METHODS]
            panel.boxplot(values, tick_labels=list(METHODS))
            panel.set_title(f"{measure}, {censoring} gaps", fontsize="medium")
            panel.set_ylabel("radians" if measure == "angle" else "RMSE")
            panel.set_ylim(bottom=0)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "palummo_simulation.png", dpi=110)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    if arguments.replicates < 1:
        parser.error("--replicates must be at least 1")
    table = simulate(arguments.replicates)
    means = table.groupby(level=[0, 1]).mean()
    print(f"Means of {arguments.replicates} replicates. RMSE, but for the angle in radians.")
    print(means.to_string(float_format="{:.4f}".format))
    print("\nError against the noise-free signal, fpca over DINEOF:")
    for censoring, published in zip(CENSORINGS, (0.65, 0.72), strict=True):
        signal = means.loc[censoring, "signal"]
        print(f"  {censoring:12} {signal['fpca'] / signal['dineof']:.3f} (published {published})")
    if importlib.util.find_spec("matplotlib") is None:
        print("Install matplotlib for the box plots.")
    else:
        draw(table, arguments.output)


if __name__ == "__main__":
    main()
