"""Time and memory to read a long hourly table, against `pandas.read_csv`.

    python examples/benchmarks/long_table.py [--rows 10000000] [--shapes long aqs precise full]

The tables are generated in a temporary folder: at full size 2.3 GB for "aqs", and 0.6 to 0.8 GB
for the others. Each reading has a process of its own. Needs Linux.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

N_STATIONS = 200
SPECIES = ("NO2", "PM2.5")
LONG_HEADER = "station,lat,lon,parameter,unit,datetime,value,validity"
AQS_HEADER = (
    "State Code,County Code,Site Num,Parameter Code,POC,Latitude,Longitude,Datum,Parameter Name,"
    "Date Local,Time Local,Date GMT,Time GMT,Sample Measurement,Units of Measure,MDL,Uncertainty,"
    "Qualifier,Method Type,Method Code,Method Name,State Name,County Name,Date of Last Change"
)
AQS_END = (
    ',"Micrograms/cubic meter (LC)",2,"","","FEM","170","Beta attenuation with a cyclone",'
    '"Some State","Some County","2024-06-01"\n'
)
# The decimals of the values. With six, nearly every value differs from all the others.
DECIMALS = {"long": 2, "aqs": 1, "precise": 6}
# "full" is not rounded. At this scale, a quarter of its values are written with an exponent.
FULL_SCALE = 1e-5
SHAPES = [*DECIMALS, "full"]


def draw_values(rng, shape, n_values):
    values = rng.gamma(3, 6, n_values)
    return values * FULL_SCALE if shape == "full" else values.round(DECIMALS[shape])


def write_table(path, shape, n_rows):
    rng = np.random.default_rng(0)
    hours = pd.date_range("2018-01-01", periods=n_rows // N_STATIONS // len(SPECIES), freq="h")
    if shape == "aqs":
        form = '"%Y-%m-%d","%H:%M",'
        stamps = ((hours - pd.Timedelta("5h")).strftime(form) + hours.strftime(form)).tolist()
    else:
        stamps = hours.strftime("%Y-%m-%d %H:%M:%S,").tolist()
    with path.open("w") as file:
        print(AQS_HEADER if shape == "aqs" else LONG_HEADER, file=file)
        for station in range(N_STATIONS):
            position = f"{rng.uniform(30, 45):.5f},{rng.uniform(-110, -75):.5f}"
            for species in SPECIES:
                values = draw_values(rng, shape, len(hours)).tolist()
                if shape == "aqs":
                    start = f'"37","{station:03}","0001","88101",1,{position},"WGS84","{species}",'
                    ends = [AQS_END] * len(hours)
                else:
                    start = f"S{station:03},{position},{species},ug/m3,"
                    ends = np.where(rng.random(len(hours)) < 0.02, ",-1\n", ",1\n").tolist()
                rows = zip(stamps, values, ends, strict=True)
                file.write("".join([f"{start}{stamp}{value}{end}" for stamp, value, end in rows]))


def measure(reader, path):
    """Seconds, and the process's peak memory in GB."""
    import xstpca

    read = pd.read_csv if reader == "pandas" else xstpca.read_stations
    start = time.perf_counter()
    read(path)
    seconds = time.perf_counter() - start
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return seconds, int(kilobytes) * 1024 / 1e9


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=SHAPES)
    args = parser.parse_args()
    for shape in args.shapes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "hourly.csv"
            write_table(path, shape, args.rows)
            size = path.stat().st_size / 1e9
            pandas_seconds, pandas_peak = in_own_process(measure, "pandas", path)
            seconds, peak = in_own_process(measure, "xstpca", path)
        print(
            f"{shape}, {args.rows:,} rows, {size:.1f} GB: read_stations {seconds:.1f} s and "
            f"{peak:.2f} GB, read_csv {pandas_seconds:.1f} s and {pandas_peak:.2f} GB; "
            f"time ratio {seconds / pandas_seconds:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
