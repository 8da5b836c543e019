"""Cell estimates against the plain loop."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dcf
from tests import loop


@st.composite
def trials(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = draw(st.integers(1, 14)), draw(st.integers(1, 9))
    counts = draw(st.booleans())
    outcome = rng.integers(0, 3, shape).astype(float) if counts else rng.normal(size=shape)
    outcome += draw(st.sampled_from([0, 1e6]))
    treatment = rng.integers(draw(st.integers(1, 4)), size=shape).astype(float)
    for values in (outcome, treatment):
        values[rng.random(shape) < draw(st.sampled_from([0, 0.4]))] = np.nan
    assume((~np.isnan(outcome + treatment)).any())
    return outcome, treatment


@settings(max_examples=40)
@given(
    trial=trials(),
    eta=st.sampled_from([0, 0.5, 1, 2 / 3, 2.5, np.inf]),
    block_units=st.integers(3, 15),
    chunks=st.tuples(st.integers(2, 15), st.integers(2, 9)),
    min_overlap=st.integers(1, 2),
)
def test_any_small_trial(trial, eta, block_units, chunks, min_overlap):
    dataset = loop.as_dataset(*trial).chunk(unit=chunks[0], time=chunks[1])
    found = dcf.estimate(dataset, eta=eta, block_units=block_units, min_overlap=min_overlap)
    found = found.compute()
    loop.assert_same_cells(found, loop.cells(*trial, eta, min_overlap=min_overlap), trial[0])
    np.testing.assert_array_equal(found.lower.notnull(), found.source == 0)
    assert not ((found.lower > found.estimate) | (found.upper < found.estimate)).any()


@pytest.mark.parametrize("interval", ["asymptotic", "adjusted"])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_papers_intervals(interval, offset):
    outcome, treatment = loop.random_trial(1)
    trial = loop.as_dataset(outcome + offset, treatment)
    tuning = dcf.tune(trial, eta=0.4)
    found = dcf.estimate(trial, tuning, interval=interval, block_units=7).compute()
    expected = loop.cells(outcome + offset, treatment, 0.4)
    scale = tuning.sigma.values[:, None, None] + (interval == "adjusted") * expected["spread"]
    half_width = loop.Z95 * scale / np.sqrt(np.maximum(expected["neighbors"], 1))
    np.testing.assert_allclose(found.lower, expected["estimate"] - half_width, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.upper, expected["estimate"] + half_width, rtol=0, atol=1e-5)


def test_a_time_with_nobody_in_an_arm_is_flagged():
    outcome, treatment = loop.random_trial(2)
    treatment[:, 3] = 0
    for method in ("nn", "factor", "blend"):
        cell = dcf.estimate(loop.as_dataset(outcome, treatment), method=method).sel(arm=1, time=3)
        assert cell.estimate.isnull().all()
        assert (cell.source == 3).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"donors": 25, "max_neighbors": 3}, {"max_neighbors": 3, "tuning": "fixed-point"}],
)
def test_tuned_results_ignore_blocks_threads_and_row_order(options):
    trial = loop.as_dataset(*loop.random_trial(3, units=70)).assign_coords(unit=np.arange(70) * 3)
    expected = dcf.estimate(trial, **options).compute()
    shuffled = trial.isel(unit=np.random.default_rng(0).permutation(70))
    table = trial.to_dataframe().reset_index().sample(frac=1, random_state=0)
    with dask.config.set(scheduler="threads", num_workers=3):
        for source, rows in ((trial, 9), (shuffled, 32), (table, 64)):
            found = dcf.estimate(source, block_units=rows, **options).compute().sortby("unit")
            xr.testing.assert_equal(found.neighbors, expected.neighbors)
            xr.testing.assert_allclose(found, expected, atol=1e-4)


def test_large_results_stay_lazy():
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    trial = dcf.simulate(units=40, times=10)
    tuning = dcf.tune(trial)
    with dask.config.set(scheduler=refuse):
        cells = dcf.estimate(trial, tuning)
        lazy = [cells, dcf.cell_effects(cells), dcf.distances(trial), dcf.simulate(units=10**6)]
    assert all(array.chunks for dataset in lazy for array in dataset.data_vars.values())


def test_the_graph_grows_with_blocks_and_not_with_their_square():
    sizes = []
    for units in (100, 400):
        trial = dcf.simulate(units=units, times=6)
        sizes.append(len(dcf.estimate(trial, dcf.tune(trial), block_units=10).estimate.data.dask))
    assert sizes[1] < 4.5 * sizes[0]


def test_distances():
    outcome, treatment = loop.random_trial(4, times=6)
    found = dcf.distances(
        loop.as_dataset(outcome, treatment), block_units=8, min_overlap=2
    ).distance
    expected = [loop.distances(loop.seen(outcome, treatment, a), min_overlap=2) for a in (0, 1)]
    assert found.dims == ("arm", "unit", "other")
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_labels_of_a_dataset_are_kept():
    outcome, treatment = loop.random_trial(5, units=4, times=5, missing=0)
    names = np.array(["placebo", "drug"], object)[treatment.astype(int)]
    days = pd.date_range("2024-01-01", periods=5)
    trial = loop.as_dataset(outcome, names).assign_coords(unit=["b", "007", "a", "7"], time=days)
    found = dcf.estimate(trial.transpose("time", "unit"), eta=1).compute()
    assert list(found.arm.values) == ["drug", "placebo"]
    assert list(found.unit.values) == ["b", "007", "a", "7"]
    assert (found.time.values == days).all()
    loop.assert_same_cells(found, loop.cells(outcome, treatment, 1, arms=[1, 0]), outcome)


def test_minus_one_is_an_arm_in_a_foreign_dataset():
    outcome, treatment = loop.random_trial(6)
    found = dcf.estimate(loop.as_dataset(outcome, 2 * treatment - 1), eta=1).compute()
    assert list(found.arm.values) == [-1, 1]
    loop.assert_same_cells(found, loop.cells(outcome, treatment, 1), outcome)


def test_an_edited_trial_is_read_as_edited(tmp_path):
    stored = dcf.simulate(tmp_path / "trial.zarr", units=20, times=10, quiet=True)
    edited = stored.assign(treatment=stored.treatment.where(stored.time != 2)).isel(unit=slice(15))
    outcome, treatment = edited.outcome.values, edited.treatment.values
    found = dcf.estimate(edited, eta=0.03).compute()
    loop.assert_same_cells(found, loop.cells(outcome, treatment, 0.03), outcome)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.rename(outcome="outcomes"), "no variable 'outcome'. Did you mean 'outcomes'"),
        (lambda d: d.rename(unit="person"), "no dimension 'unit'"),
        (lambda d: d.assign(outcome=d.outcome.fillna(np.inf)), "inf at unit 0, time"),
        (lambda d: d.assign(outcome=d.outcome.astype(str)), "must hold numbers"),
        (lambda d: d.assign(outcome=d.outcome * np.nan), "No cell of the dataset has an outcome"),
        (lambda d: d.assign(treatment=d.outcome), "too many"),
        (lambda d: d.assign(propensity=d.treatment * 0 + 1.5), r"1.5 at unit 0.*\(0, 1\]"),
        (lambda d: d.assign(available=d.treatment + 1), "availability must be 0 or 1"),
        (lambda d: d.assign_coords(unit=[1] * 30), "repeated"),
        (lambda d: d.isel(time=[]), "empty"),
    ],
)
def test_bad_datasets_are_refused(change, message):
    with pytest.raises(dcf.InputError, match=message):
        dcf.tune(change(loop.as_dataset(*loop.random_trial(0, missing=0.3))))


def test_a_tuning_serves_only_its_own_trial_and_options():
    trial = dcf.simulate(units=20, times=10)
    tuning = dcf.tune(trial, method="nn")
    with pytest.raises(dcf.InputError, match="settled --min-overlap"):
        dcf.estimate(trial, tuning, min_overlap=3)
    with pytest.raises(dcf.InputError, match="different times"):
        dcf.estimate(trial.isel(time=slice(5)), tuning)
