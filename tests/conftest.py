import gc
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    """Searching the imported libraries for garbage, again and again, took a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data; tests that ask for it skip when it is absent."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("XSTPCA_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set XSTPCA_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Parallel test workers would otherwise fight over the cores."""
    with threadpool_limits(1):
        yield
