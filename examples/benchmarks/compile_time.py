"""How much longer the first fit and fill after installing take than those of a later process.

python examples/benchmarks/compile_time.py
"""

import os
import subprocess
import sys
from tempfile import TemporaryDirectory

PROBE = """
from time import perf_counter as now
import xstpca
lake = xstpca.datasets.lake(4, 14)
start = now()
lake.stpca.fill("lswt", return_std=True)
print(now() - start)
"""

if __name__ == "__main__":
    with TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, later = (
            float(subprocess.check_output([sys.executable, "-c", PROBE], env=environment))
            for _ in range(2)
        )
    print(f"first {first:.1f} s, later {later:.1f} s: compiling takes {first - later:.1f} s")
