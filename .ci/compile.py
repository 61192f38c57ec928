"""Compile the loops that most tests need, so that no two test processes compile the same ones."""

from pathlib import Path
from tempfile import TemporaryDirectory

import xstpca

lake = xstpca.datasets.lake(n_years=1, size=10)["lswt"]
network = xstpca.datasets.air_quality_network(n_stations=6, n_years=1)["pm10"]
for data, method in ((lake, "fpca"), (lake.astype(float), "fpca"), (network, "fts")):
    model = data.stpca.fit(method=method, n_modes=1)
    model.sample(1)
    model.average("space", return_std=True)
with TemporaryDirectory() as folder:
    table = Path(folder) / "table.csv"
    network.to_dataframe().to_csv(table)
    xstpca.read_stations(table)
