"""Time and memory of `xstpca predict` for addresses that have periods of their own.

    python examples/benchmarks/addresses.py [--addresses 100000] [--days 270]

A simulated network of 100 stations over five years is fitted once. The command then runs for a
tenth of the addresses and for all, each time in a process of its own, from reading the tables to
writing the CSV. Periods last from half to one and a half times `--days`. Needs Linux.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import xstpca


def write_addresses(path, network, n_addresses, usual_days):
    rng = np.random.default_rng(0)
    n_steps = network.sizes["time"]
    lengths = (usual_days * rng.uniform(0.5, 1.5, n_addresses)).astype(int).clip(1, n_steps)
    first = rng.integers(0, n_steps - lengths + 1)
    table = {"id": [f"H{k:06}" for k in range(n_addresses)]}
    for name in ("lat", "lon"):
        table[name] = rng.uniform(network[name].min(), network[name].max(), n_addresses).round(5)
    table["start"] = network["time"].values[first]
    table["end"] = network["time"].values[first + lengths - 1]
    pd.DataFrame(table).to_csv(path, index=False)


def command(line):
    """Seconds, and the process's peak memory in GB."""
    start = time.perf_counter()
    arguments = [sys.executable, "-m", "xstpca", *line.split(), "--overwrite"]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"xstpca {line} failed.")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--addresses", type=int, default=100_000)
    parser.add_argument("--days", type=int, default=270)
    args = parser.parse_args()
    network = xstpca.datasets.air_quality_network(n_stations=100, n_years=5)
    measurements = network["pm10"].to_dataframe()[["lat", "lon", "pm10"]].dropna()
    measurements.to_csv("network.csv")
    command("fit network.csv -o model.nc")
    times = []
    # The first, tiny run compiles the kernels, and shows what any run costs.
    for n_addresses in (10, args.addresses // 10, args.addresses):
        write_addresses("homes.csv", network, n_addresses, args.days)
        seconds, peak = command("predict network.csv --model model.nc --at homes.csv -o out.csv")
        n_estimates = pd.read_csv("out.csv")["pm10_std"].count()
        print(f"{n_estimates:>9,} addresses: {seconds:6.1f} s, {peak:.2f} GB", flush=True)
        times.append(seconds)
    print(f"Ten times the addresses take {times[2] / times[1]:.1f} times as long.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
