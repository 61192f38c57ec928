"""Tables 2 to 5 of Vu, Larson and Szpiro (2020), beside the published values."""

import numpy as np
from vu_study import fit_training_stations, print_medians, print_table, replicates_from_command_line

from xstpca.datasets import three_pollutants

METHODS = ("pca", "predpca", "proprpca-krige", "proprpca-spline")

# A row for each method: the three loadings, or R² with complete, MCAR and MAR data.
TABLE_2 = [(0.40, 0.41, 0.80), (0.88, -0.07, 0.46), (0.85, -0.11, 0.50), (0.86, -0.12, 0.49)]
TABLE_3 = [(0.53, 0.39, 0.75), (0.89, 0.01, 0.45), (0.88, 0.03, 0.47), (0.89, 0.01, 0.46)]
TABLE_4 = {
    ("PC1", 0): [(0.83, 0.80, 0.61), (0.84, 0.81, 0.63), (0.83, 0.83, 0.64), (0.84, 0.83, 0.69)],
    ("PC2", 1): [(0.60, 0.58, 0.67), (0.60, 0.58, 0.68), (0.60, 0.60, 0.69), (0.60, 0.60, 0.68)],
}
TABLE_5 = {
    ("PC1", 0): [(0.01, 0.01, 0.00), (0.81, 0.78, 0.63), (0.70, 0.66, 0.41), (0.81, 0.80, 0.72)],
    ("PC2", 1): [(0.78, 0.74, 0.60), (0.56, 0.54, 0.62), (0.30, 0.26, 0.23), (0.56, 0.56, 0.59)],
}


def print_loadings(title, correlated, published, replicates):
    samples = [three_pollutants(correlated, random_state=seed) for seed in range(replicates)]
    rows = {}
    for method, values in zip(METHODS, published, strict=True):
        loadings = [fit_training_stations(ds, method, 1).components().values[0] for ds in samples]
        rows[method] = list(zip(np.mean(loadings, axis=0), values, strict=True))
    print_table(f"{title}, {replicates} replicates", ["x1", "x2", "x3"], rows)


def main(replicates):
    print_loadings("Table 2: mean first loading, correlated noise", True, TABLE_2, replicates)
    print_loadings("Table 3: mean first loading, independent noise", False, TABLE_3, replicates)
    for scenario, table in ((1, TABLE_4), (2, TABLE_5)):
        figures = {key: dict(zip(METHODS, rows, strict=True)) for key, rows in table.items()}
        title = f"Table {scenario + 3}: median prediction R², scenario {scenario}"
        print_medians(title, scenario, figures, replicates)


if __name__ == "__main__":
    main(replicates_from_command_line(__doc__))
