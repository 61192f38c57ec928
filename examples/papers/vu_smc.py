"""Table 3 and the recovery study (section 4) of Vu, Szpiro and Simon."""

import numpy as np
from vu_study import print_medians, replicates_from_command_line

from xstpca.basis.design import SpatialDesign
from xstpca.datasets import low_rank_pollutants
from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.softimpute import soft_impute
from xstpca.methods.completion.tiles import TiledMatrix
from xstpca.methods.species.smc import smc
from xstpca.methods.species.sums import table_sums

METHODS = ("pca", "predpca", "proprpca-spline", "smc")

# A row for each method, with complete, MCAR and MAR data.
TABLE_3 = {
    ("R² 1", 0): [(0.83, 0.80, 0.61), (0.84, 0.81, 0.63), (0.84, 0.83, 0.69), (0.84, 0.83, 0.74)],
    ("R² 2", 1): [(0.60, 0.58, 0.67), (0.60, 0.58, 0.68), (0.60, 0.60, 0.68), (0.60, 0.60, 0.63)],
    ("MSE 1", 2): [(1.84, 2.10, 3.35), (1.76, 2.03, 3.22), (1.76, 1.79, 2.88), (1.76, 1.80, 2.70)],
    ("MSE 2", 3): [(3.31, 3.45, 3.31), (3.32, 3.45, 3.22), (3.31, 3.32, 2.97), (3.31, 3.33, 3.18)],
    ("MSE X", 4): [(1.54, 1.57, 1.66), (1.53, 1.56, 1.63), (1.53, 1.54, 1.58), (1.53, 1.54, 1.59)],
}
TIGHT = Stopping(tolerance=1e-5, max_iter=1000)
SHARES = np.arange(1, 9) * 0.05
PANELS = {"A": (False, False), "B": (True, False), "C": (False, True), "D": (True, True)}


def recovery_errors(ds, rank, seed):
    """By share missing: MSE of SoftImpute and of SMC in the gaps, then of SMC at new stations.

    The study is about the completed matrices, so it calls the solvers and kriges nothing.
    """
    test, truth = ds.is_test.values, ds.truth.values
    position = np.column_stack([ds.x, ds.y])
    covariates = np.column_stack([ds[f"r{k + 1}"] for k in range(rank)])
    design, basis = SpatialDesign.fit(position[~test], covariates[~test], 10)
    everywhere = design.evaluate(position, covariates)
    draws = np.random.default_rng([seed, 1]).uniform(size=truth[~test].shape)
    errors = []
    for share in SHARES:
        gaps = draws < share
        data = np.where(gaps, np.nan, truth[~test])
        fit = smc(table_sums(data, basis), rank)
        spatial = (fit.mean + everywhere @ fit.low_rank.matrix()[1:] - truth) ** 2
        left, right = soft_impute(TiledMatrix.in_memory(data), rank, None, TIGHT)[0].estimate
        plain = (left @ right.T - truth[~test]) ** 2
        errors.append([plain[gaps].mean(), spatial[~test][gaps].mean(), spatial[test].mean()])
    return errors


def print_recovery(n_species, rank, replicates):
    print(f"\nRecovery: mean MSE, {n_species} species of rank {rank}, {replicates} replicates\n")
    print(f"| {'missing':20} |" + "".join(f" {share:4.0%} |" for share in SHARES))
    print(f"|{'-' * 22}|" + "------|" * len(SHARES))
    for panel, settings in PANELS.items():
        errors = []
        for seed in range(replicates):
            ds = low_rank_pollutants(n_species, rank, *settings, missing=0, random_state=seed)
            errors.append(recovery_errors(ds, rank, seed))
        labels = ("softimpute, gaps", "smc, gaps", "smc, new sites")
        for label, row in zip(labels, np.mean(errors, axis=0).T, strict=True):
            print(f"| {panel}: {label:17} |" + "".join(f" {mse:4.2f} |" for mse in row), flush=True)


def main(replicates):
    figures = {key: dict(zip(METHODS, rows, strict=True)) for key, rows in TABLE_3.items()}
    print_medians("Table 3: medians at the test stations, scenario 1", 1, figures, replicates)
    unpublished = {(f"R² {mode + 1}", mode): {"smc": [None] * 3} for mode in range(2)}
    print_medians("Scenario 2, which the main text does not tabulate", 2, unpublished, replicates)
    print_recovery(4, 1, replicates)
    print_recovery(12, 3, replicates)
    print(
        "\nPanels B and D have an unmeasured covariate; C and D have a spatial field."
        "\nThe paper shows this study as a figure. It reports that SMC's error is below"
        "\nSoftImpute's and stays level as gaps grow, with the widest lead in panels A and C."
    )


if __name__ == "__main__":
    main(replicates_from_command_line(__doc__))
