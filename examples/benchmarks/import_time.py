"""What `import xstpca` adds to `import xarray`: the median share over fresh interpreters."""

import statistics
import subprocess
import sys

PROBE = """
from time import perf_counter as now
start = now()
import xarray
between = now()
import xstpca
print((now() - between) / (between - start))
"""

if __name__ == "__main__":
    shares = [float(subprocess.check_output([sys.executable, "-c", PROBE])) for _ in range(9)]
    print(f"import xstpca adds {statistics.median(shares):.1%} to import xarray")
