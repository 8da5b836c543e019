import numpy as np
import pytest

import dcf
from tests import loop

OPTIONS = {
    "tuned": {},
    "all neighbours": {"eta": np.inf},
    "fallbacks": {"eta": 0.05},
    "donors": {"eta": 1, "donors": 12},
    "cap": {"eta": 2, "max_neighbors": 3},
    "cap and donors": {"eta": 2, "max_neighbors": 2, "donors": 20, "seed": 3},
    "ipw": {"eta": 1, "distance": "ipw", "test_times": 2},
    "shared neighbours": {"eta": 1, "neighbors_from": 1, "min_overlap": 2},
    "context": {"eta": 1, "max_neighbors": 2},
    "spillover": {"eta": 1, "spillover": 2},
    "lag": {"eta": 1, "lag": (0.2, 0.5)},
    "blend": {"eta": 0.3, "method": "blend"},
    "factor": {"method": "factor"},
}


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr("dcf.views.explain.store_rows", lambda times: 8)


@pytest.mark.parametrize("case", OPTIONS)
def test_the_neighbours_give_the_stored_cell(case, tmp_path):
    outcome, treatment = loop.random_trial(1, units=40, times=14)
    rng, others = np.random.default_rng(2), {}
    if case == "ipw":
        others["propensity"] = rng.uniform(0.3, 0.7, outcome.shape)
    if case == "context":
        others["context"] = rng.choice([0, 1, np.nan], outcome.shape, p=[0.45, 0.45, 0.1])
    trial = loop.as_dataset(outcome, treatment, **others).assign_coords(unit=rng.permutation(40))
    results = dcf.run(trial, tmp_path, quiet=True, **OPTIONS[case])
    cells, listed = results.cells.compute(), 0
    for unit, time in zip(rng.integers(40, size=6), rng.integers(14, size=6), strict=True):
        found, stored = results.explain(unit, time), cells.sel(unit=unit, time=time)
        for name in ("estimate", "lower", "upper", "neighbors"):
            np.testing.assert_array_equal(found.estimates[name], stored[name])
        for cell in found.estimates.itertuples():
            near = found.neighbors[found.neighbors.arm == cell.arm]
            assert len(near) == near.unit.nunique() == cell.neighbors
            if cell.source == "neighbors":
                assert near.outcome.mean() == pytest.approx(cell.estimate, abs=1e-5)
        listed += len(found.neighbors)
        assert f"Unit {unit} at time {time}" in repr(found)
    assert bool(listed) == (case != "factor")


def test_distances_and_shared_times_match_a_loop(tmp_path, no_dask):
    outcome, treatment = loop.random_trial(4, units=40)
    outcome = np.round(outcome)  # Many distances now tie with eta.
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, eta=1, quiet=True)
    expected = []
    for arm in (0, 1):
        y = loop.seen(outcome, treatment, arm)
        rows = [
            (arm, j, loop.distance(y, 21, j), np.isfinite(y[21] + y[j]).sum(), y[j, 5])
            for j in range(40)
            if j != 21 and loop.distance(y, 21, j) <= 1 and not np.isnan(y[j, 5])
        ]
        expected += sorted(rows, key=lambda row: row[2])
    assert any(row[2] == 1 for row in expected)
    with no_dask():
        np.testing.assert_allclose(results.explain(21, 5).neighbors.to_numpy(float), expected)


def test_a_fallback_says_what_it_is(public):
    text = repr(public("prop99").explain("Utah", 1995))
    assert "Arm 1: 56.4\n  The mean of all units seen in the arm" in text  # California's own.
    assert "no guarantee" in text


def test_the_command_takes_labels_as_text(awkward, command):
    code, text = command("explain", awkward.path, "--unit", "=1+1", "--time", "2024-02-29")
    assert (code, text) == (0, f"{awkward.explain('=1+1', np.datetime64('2024-02-29'))}\n")
    code, text = command("explain", awkward.path, "--unit", "=1+2", "--time", "2024-02-29")
    assert code == 2
    assert "There is no unit '=1+2'. Did you mean '=1+1'?" in text


def test_long_lists_are_cut_short(simulated, command):
    _, text = command("explain", simulated.path, "--unit", 3, "--time", 9, "--show", 2)
    counts = simulated.cells.neighbors.sel(unit=3, time=9).values
    assert all(f"… and {count - 2} more" in text for count in counts)
