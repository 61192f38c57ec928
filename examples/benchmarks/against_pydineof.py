"""Time and error beside pyDINEOF on Lake Victoria, in one run.

    pip install pydineof
    python examples/benchmarks/against_pydineof.py [--repeats N]

Every time covers fitting and filling, and is the median of the repeats. A first call on simulated
data loads the compiled loops beforehand, as importing pyDINEOF is left out too.
"""

import argparse
import io
import time
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pydineof
from holdouts import HOLDOUTS

import xstpca

PAPER = {"period": "year", "n_modes": 8, "local": False}


def timed(call, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def compare(name, repeats, with_paper):
    holdout = HOLDOUTS[name]
    seen, truth, options = holdout.load()

    def peer():
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return pydineof.run_2D(seen.copy(), options["mask"], nev=15, ncv=21, alpha=0, seed=0)

    calls = {"pyDINEOF": peer, "default `fill()`": lambda: seen.stpca.fill(**options)}
    if with_paper:
        tuning = options | PAPER | {"validation": "random"}
        fixed = options | PAPER | {"smoothing": seen.stpca.fit(**tuning).params["smoothing"]}
        calls["the paper's fpca, tuned"] = lambda: seen.stpca.fill(**tuning)
        calls["the same, smoothing fixed"] = lambda: seen.stpca.fill(**fixed)
    reference = None
    for label, call in calls.items():
        filled, seconds = timed(call, repeats)
        reference = reference or seconds
        rmse = holdout.score(truth, filled.reindex_like(truth))["rmse"]
        print(
            f"| {name} | {label} | {rmse:.4f} | {seconds:.2f} | {reference / seconds:.1f} × |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    xstpca.datasets.lake(4, 12).stpca.fill("lswt")
    print("| Hold-out | Call | RMSE (K) | Seconds | Faster |\n|---|---|---|---|---|")
    compare("Lake Victoria, random", repeats, with_paper=True)
    compare("Lake Victoria, cloud", repeats, with_paper=False)


if __name__ == "__main__":
    main()
