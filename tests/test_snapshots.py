"""A default run gives the figures that it gave before, so that none moves by accident."""

import json

import numpy as np
import pytest

from tests.fixtures.snapshots import RUNS, STORED, figures


@pytest.mark.parametrize("name", RUNS)
def test_a_default_run_gives_the_stored_figures(name, tmp_path):
    found = figures(name, tmp_path / "out")
    for variable, stored in json.loads(STORED.read_text())[name].items():
        np.testing.assert_allclose(found[variable], stored, rtol=1e-4, atol=1e-5, err_msg=variable)
