import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread():
    """The trials here are so small that threads would only cost time."""
    with dask.config.set(scheduler="synchronous"):
        yield
