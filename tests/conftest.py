import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


def pytest_configure(config):
    # Parallel test processes fill the cores, so BLAS threads would only spin.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()  # Every full collection would otherwise search all the libraries.


def pytest_addoption(parser):
    parser.addoption("--public-data", type=Path, help="folder of the public data sets")


@pytest.fixture(scope="session")
def public_data(request):
    folder = request.config.getoption("--public-data")
    if folder is None or not folder.is_dir():
        pytest.skip("needs the public data sets: pass --public-data=FOLDER")
    return folder.resolve()


@pytest.fixture(scope="session")
def bundled_data():
    return ROOT / "data"
