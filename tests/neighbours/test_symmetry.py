"""Screening each pair once gives what screening it twice does."""

import numpy as np
import pytest

import dcf
from dcf.neighbours.search import Search
from dcf.options.method import MethodOptions
from dcf.stages.analysis import Analysis
from dcf.stages.estimate import estimate
from tests import loop


@pytest.fixture
def screened(monkeypatch):
    """The tiles that get screened."""
    calls, screen = [], Search._within
    monkeypatch.setattr(Search, "_within", lambda *a: calls.append(a) or screen(*a))
    return calls


@pytest.mark.parametrize("damage", [False, True])
def test_tiles_are_traded_and_a_damaged_one_is_made_again(tmp_path, screened, damage):
    outcome, treatment = loop.random_trial(11, units=150, times=8)
    trial = dcf.read_trial(loop.as_dataset(np.round(outcome), treatment))
    tuning = dcf.tune(trial, eta=0.5)
    analysis = Analysis(trial, MethodOptions.parse({"eta": 0.5}), 70, 70)
    screened.clear()
    blocks = []
    for task in estimate(analysis, tuning, str(tmp_path)).tasks:
        blocks.append(task.delayed("block").compute()["neighbors"])
        for tile in tmp_path.rglob("*.tile") if damage else ():
            content = bytearray(tile.read_bytes())
            content[200] = (content[200] + 1) % 256
            tile.write_bytes(content)
    assert len(screened) == 2 * (9 if damage else 6)
    expected = loop.cells(np.round(outcome), treatment, 0.5)["neighbors"]
    np.testing.assert_array_equal(np.concatenate(blocks, axis=1), expected)


@pytest.mark.parametrize(
    "options", [{}, {"distance": "ipw"}, {"neighbors_from": 1, "test_times": 3}]
)
def test_a_stored_run_equals_the_lazy_stages(tmp_path, monkeypatch, options):
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)  # More threads would trade no tiles.
    trial = dcf.simulate(units=300, times=12, policy="per-unit")
    stored = dcf.run(trial, tmp_path / "out", block_units=64, quiet=True, **options).cells
    lazy = dcf.estimate(trial, **options).compute()
    np.testing.assert_array_equal(stored.neighbors, lazy.neighbors)
    np.testing.assert_allclose(stored.estimate, lazy.estimate, atol=1e-6)
