import json

import numpy as np
import pytest
import xarray as xr

import dcf
from dcf.core.trial import Block
from dcf.lowrank.singular import filled, singular_values
from dcf.studies.spectrum import EXACT_TIMES

NAN = np.nan


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("mean", [1, 3, 2, 2, 2, 2]),
        ("recorded", [1, 3, 2, 2, 7, -9]),
        ("constant", [1, 3, 2, 2, -9, -9]),
    ],
)
def test_fills(fill, expected):
    outcome = np.array([[1, 3, 50, NAN, 7, NAN], [4, 4, 4, 4, 4, 4]])
    treatment = np.array([[0, 0, 1, 0, -1, -1], [1, 1, 1, 1, -1, -1]], np.int8)
    assert filled(Block(outcome, treatment), 0, fill, -9).tolist() == [expected]


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_singular_values_in_memory(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    values, explained = singular_values(matrix, 5)
    np.testing.assert_allclose(values, [*np.linalg.svd(matrix)[1], NAN])
    assert explained[3] == pytest.approx(1)


@pytest.mark.parametrize(
    ("units", "times"),
    [(60, 7), (2500, 1024), (300, EXACT_TIMES + 76), (3, EXACT_TIMES + 1)],
    ids=["few times", "ten blocks", "long", "long and of lower rank than asked"],
)
def test_spectrum_equals_a_dense_decomposition(units, times):
    rng = np.random.default_rng(1)
    outcome = rng.normal(size=(units, 2)) @ rng.normal(size=(2, times)) + rng.random((units, times))
    available = rng.random(outcome.shape) < 0.8
    available[:, 0] = True
    grid = ("unit", "time")
    trial = xr.Dataset(
        {"outcome": (grid, outcome), "treatment": (grid, np.where(available, 0, NAN))}
    )
    found = dcf.spectrum(trial, fill="constant", constant=-0.7, components=8).isel(arm=0)

    matrix = np.where(available, outcome, -0.7)
    values = np.linalg.svd(matrix, compute_uv=False)[:8]
    assert found.sizes["component"] == min(8, times)
    np.testing.assert_allclose(found.singular_value.dropna("component"), values, rtol=1e-3)
    explained = np.cumsum(values**2) / (matrix**2).sum()
    np.testing.assert_allclose(found.explained.dropna("component"), explained, rtol=1e-4)


def test_a_search_that_runs_out_of_passes_says_so(monkeypatch):
    trial = dcf.simulate(units=40, times=EXACT_TIMES + 1, arms=1).compute()
    assert dcf.spectrum(trial, components=2).attrs["warnings"] == []
    monkeypatch.setattr("dcf.studies.spectrum._MOST_PASSES", 2)
    assert "still rising after 2" in dcf.spectrum(trial, components=2).attrs["warnings"][0]


def test_command_reads_a_results_folder(known, cli):
    found = json.loads(cli("spectrum", known.path, "--components", 4, "--json"))
    for arm, values in enumerate(found["singular_value"]):
        seen = known.trial.outcome.where(known.trial.treatment == arm)
        np.testing.assert_allclose(values, np.linalg.svd(seen.fillna(seen.mean("time")))[1][:4])
    assert "arm 1 (200 units)" in cli("spectrum", known.path)


def test_an_unused_constant_is_refused(known):
    with pytest.raises(dcf.InputError, match="--constant needs --fill"):
        dcf.spectrum(known, constant=1)
