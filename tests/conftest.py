import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from dcf.execution.startup import prepare_process

# The tests run side by side, and idle BLAS threads would spin on the cores of the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# As in the dcf command, which is the quicker for it.
prepare_process()

pytest_plugins = ["tests.analyses", "tests.layers", "tests.runs.fixtures"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public trials. It is not part of the project, so tests skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the public trials are not at {folder}")
    return folder


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on tests' names."""
    return argname if isinstance(val, bytes) else None
