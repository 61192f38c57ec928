"""`python -m xstpca` is the command `xstpca`."""

import sys

from xstpca.cli import main

if __name__ == "__main__":
    sys.exit(main())
