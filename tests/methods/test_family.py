"""The methods that use similar times, and --nearest, against plain loops and known means."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dcf
from dcf.core.cells import Source
from dcf.methods import _heldout as heldout
from dcf.neighbours import times
from dcf.neighbours.distance import Histories
from tests import loop
from tests.methods.test_cells import trials

FAMILY = ("time", "two-sided", "doubly-robust")


def unit_neighbours(rho, eta=None, nearest=None, donors=None):
    """For each unit, the others that are its neighbours."""
    found = []
    for i, row in enumerate(rho):
        others = [j for j in donors or range(len(rho)) if j != i and not np.isnan(row[j])]
        if nearest and others:
            eta = sorted(row[others])[:nearest][-1]
        found.append([j for j in others if row[j] <= eta])
    return found


def seen(values):
    return [value for value in values if not np.isnan(value)]


def one_cell(y, i, t, units, similar, method):
    """The estimate, the neighbour count and the source."""
    theirs, own = seen(y[units, t]), seen(y[i, similar])
    if method == "two-sided":
        box = itertools.product([i, *units], [t, *similar])
        if values := seen(y[cell] for cell in box if cell != (i, t)):
            return np.mean(values), len(values), Source.TWO_SIDED
    elif method != "time" and theirs:
        pairs = [(y[i, s], seen(y[units, s])) for s in similar]
        residuals = seen(value - np.mean(others) for value, others in pairs if others)
        if method == "doubly-robust" and residuals:
            return np.mean(theirs) + np.mean(residuals), len(theirs), Source.DOUBLY_ROBUST
        return np.mean(theirs), len(theirs), Source.NEIGHBORS
    elif method != "nn" and own:
        return np.mean(own), len(own), Source.SIMILAR_TIMES
    if not np.isnan(y[i, t]):
        return y[i, t], 0, Source.OWN_OUTCOME
    everyone = seen(y[:, t])
    return (np.mean(everyone), 0, Source.TIME_MEAN) if everyone else (np.nan, 0, Source.NONE)


def one_layer(y, method, eta_time, lender=None, metric=None, **who):
    lender, metric = y if lender is None else lender, metric or {}
    swapped = {name: np.transpose(value) for name, value in metric.items()}
    units = unit_neighbours(loop.distances(lender, **metric), **who)
    similar = unit_neighbours(loop.distances(lender.T, **swapped), eta_time)
    cells = [one_cell(y, i, t, units[i], similar[t], method) for i, t in np.ndindex(y.shape)]
    arrays = np.transpose(cells).reshape(3, *y.shape)
    return dict(zip(("estimate", "neighbors", "source"), arrays, strict=True))


def expected(outcome, treatment, method, eta_time, **options):
    arms = np.unique(treatment[~np.isnan(treatment)])
    layers = [loop.seen(outcome, treatment, arm) for arm in arms]
    return loop.stacked([one_layer(y, method, eta_time, **options) for y in layers])


@settings(max_examples=24)
@given(
    trial=trials(),
    method=st.sampled_from(FAMILY),
    eta=st.sampled_from([0, 1, 2 / 3, np.inf]),
    eta_time=st.sampled_from([0, 1, 4 / 3, 2.5, np.inf]),
    nearest=st.sampled_from([None, None, 1, 3]),
    block_units=st.integers(3, 15),
    min_overlap=st.integers(1, 2),
)
def test_any_small_trial(trial, method, eta, eta_time, nearest, block_units, min_overlap):
    assume(method != "time" or not nearest)
    who = {"nearest": nearest} if nearest else {"eta": eta}
    options = {"eta_time": eta_time, "block_units": block_units, "min_overlap": min_overlap}
    found = dcf.estimate(loop.as_dataset(*trial), method=method, **who, **options).compute()
    right = expected(*trial, method, eta_time, metric={"min_overlap": min_overlap}, **who)
    loop.assert_same_cells(found, right, trial[0])
    np.testing.assert_array_equal(found.lower.notnull(), found.neighbors > 0)
    assert not ((found.lower > found.estimate) | (found.upper < found.estimate)).any()


def test_the_nearest_units_include_ties():
    outcome, treatment = loop.random_trial(4)
    outcome = np.round(2 * outcome)
    trial = loop.as_dataset(outcome, treatment)
    right = expected(outcome, treatment, "nn", 0, nearest=4)
    assert right["neighbors"].max() > 4
    tuning = dcf.tune(trial, method="nn", nearest=4)
    loop.assert_same_cells(dcf.estimate(trial, tuning, block_units=7), right, outcome)
    blend = dcf.estimate(trial, tuning, method="blend")
    np.testing.assert_array_equal(blend.neighbors, right["neighbors"])


def test_doubly_robust_is_the_published_estimator_when_nothing_is_missing():
    y, _ = loop.random_trial(5, missing=0)
    trial = loop.as_dataset(y, np.zeros(y.shape))
    found = dcf.estimate(trial, method="doubly-robust", eta=0.6, eta_time=0.9).compute()
    units, similar = (unit_neighbours(loop.distances(a), e) for a, e in ((y, 0.6), (y.T, 0.9)))
    cells = [(i, t) for i, t in np.ndindex(y.shape) if units[i] and similar[t]]
    assert len(cells) > y.size / 2
    for i, t in cells:
        terms = [y[j, t] + y[i, s] - y[j, s] for j in units[i] for s in similar[t]]
        assert found.estimate.values[0, i, t] == pytest.approx(np.mean(terms), abs=1e-5)


def test_contexts_weights_and_borrowed_distances():
    outcome, treatment = loop.random_trial(6, units=24, times=16, missing=0.05)
    rng, fixed = np.random.default_rng(0), {"method": "two-sided", "eta": 0.9, "eta_time": 0.8}
    context, propensity = rng.integers(2, size=outcome.shape), rng.uniform(0.3, 0.7, outcome.shape)

    found = dcf.estimate(loop.as_dataset(outcome, treatment, context=context), **fixed)
    first, second = (
        expected(np.where(context == c, outcome, np.nan), treatment, "two-sided", 0.8, eta=0.9)
        for c in (0, 1)
    )
    right = {name: np.where(context == 0, first[name], second[name]) for name in first}
    loop.assert_same_cells(found.compute(), right, outcome)

    trial = loop.as_dataset(outcome, treatment, propensity=propensity)
    found = dcf.estimate(trial, distance="ipw", neighbors_from=1, block_units=7, **fixed)
    shared = {"lender": loop.seen(outcome, treatment, 1), "metric": {"propensity": propensity}}
    right = expected(outcome, treatment, "two-sided", 0.8, eta=0.9, **shared)
    loop.assert_same_cells(found.compute(), right, outcome)


def test_tuned_thresholds_are_those_in_use_whatever_the_blocks_and_the_order():
    outcome, treatment = loop.random_trial(7, units=40, times=16)
    trial = loop.as_dataset(outcome, treatment).assign_coords(unit=np.arange(40))
    tuning = dcf.tune(trial, method="doubly-robust")
    layers = [
        one_layer(loop.seen(outcome, treatment, arm), "doubly-robust", eta_time, eta=eta)
        for arm, (eta, eta_time) in enumerate(zip(tuning.eta, tuning.eta_time, strict=True))
    ]
    loop.assert_same_cells(dcf.estimate(trial, tuning).compute(), loop.stacked(layers), outcome)
    again = dcf.tune(trial.isel(unit=slice(None, None, -1)), method="doubly-robust", block_units=9)
    for name in ("eta", "eta_time"):
        np.testing.assert_array_equal(again[name], tuning[name])


def test_tuning_foresees_that_a_held_out_cell_can_set_its_time_apart(monkeypatch):
    rng = np.random.default_rng(0)
    y = 20 * rng.normal(size=(100, 1)) + rng.normal(size=(100, 30)).cumsum(axis=1)
    y[:, 7] += 25 * (np.arange(100) == 0)

    def hide_the_wild_cell(outcome, rng, hide=heldout.hide):
        return hide(outcome, rng) | (outcome == y[0, 7])

    monkeypatch.setattr(heldout, "hide", hide_the_wild_cell)
    cells = dcf.estimate(loop.as_dataset(y, np.zeros(y.shape)), method="time")
    assert (cells.source == Source.SIMILAR_TIMES).all()


def test_time_distances_add_over_blocks_and_lose_nothing_to_an_offset():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((70, 9)) < 0.4, np.nan, rng.poisson(2, (70, 9)))
    sums = sum(times.time_sums(Histories(1e6 + block)) for block in (y[:37], y[37:]))
    right = loop.distances(y.T, min_overlap=25)
    np.fill_diagonal(right, np.nan)
    np.testing.assert_array_equal(times.time_distances(sums, 25), right)


def test_some_cells_are_every_cell_at_each_threshold():
    rng = np.random.default_rng(1)
    values, cells, etas = rng.normal(size=(2, 20, 9)), rng.random((20, 9)) < 0.3, [1.0, 2.0, 2.5]
    distance = times.time_distances(times.time_sums(Histories(values[0])), 1)
    right = [times.EveryCell(distance, eta).total(values)[:, cells] for eta in etas]
    found = times.SomeCells(distance, np.array(etas), cells).total(values)
    np.testing.assert_allclose(found, np.swapaxes(right, 0, 1), atol=1e-12)


@pytest.mark.parametrize("method", FAMILY)
def test_intervals_cover_the_true_means(method):
    trial = dcf.simulate(units=300, times=64, main_effects=0.3).compute()
    cells = dcf.estimate(trial, method=method).compute()
    covered = ((cells.lower <= trial.truth) & (trial.truth <= cells.upper)).sum()
    assert 0.92 < covered / cells.lower.notnull().sum() < 0.99


def test_pure_noise_gives_no_method_a_glimpse_of_the_scoring_cells():
    noise = np.random.default_rng(2).normal(size=(12, 300))
    trial = loop.as_dataset(noise, np.zeros(noise.shape))
    # With so few units, a cell's own outcome would pick times at which the unit had the same.
    tuning = dcf.tune(trial, method="time", eta_time=0.6)
    error = tuning.heldout_rmse.sel(arm=0)
    assert error.loc["time"] > error.loc["unit mean"]


@pytest.mark.parametrize("method", FAMILY)
def test_the_explanation_adds_up_to_the_estimate(tmp_path, method):
    trial = dcf.simulate(units=50, times=24, main_effects=0.3).compute()
    pool = {} if method == "time" else {"donors": 30, "nearest": 8}
    results = dcf.run(trial, tmp_path, method=method, quiet=True, **pool)
    assert np.isfinite(results.population.effect).all()
    explanation = results.explain(3, 5)
    assert "within eta_time" in repr(explanation)
    for cell in explanation.estimates.itertuples():
        rows = explanation.evidence.query(f"arm == {cell.arm}")
        near = explanation.neighbors.query(f"arm == {cell.arm}")
        if cell.source == "doubly_robust":
            rebuilt = near.outcome.mean() + rows.residual.mean()
        else:
            rebuilt = np.average(rows.outcome, weights=rows.get("cells"))
        assert rebuilt == pytest.approx(cell.estimate, abs=1e-5)


def test_what_these_methods_cannot_do_is_refused():
    trial = dcf.simulate(units=4, times=3000)
    with pytest.raises(dcf.InputError, match="at most 2,896 times here, not 3,000"):
        dcf.tune(trial, method="two-sided")
    with pytest.raises(dcf.InputError, match=r"--eta-time 1\.0 is for --method .*, not nn"):
        dcf.tune(trial, method="nn", eta_time=1)
    with pytest.raises(dcf.InputError, match=r"--nearest 3 is for --method .*, not time"):
        dcf.tune(trial, method="time", nearest=3)


def test_intervals_of_a_0_1_outcome_stay_in_range():
    trial = dcf.simulate(units=40, times=20, family="binary", intercept=-1.5).compute()
    cells = dcf.estimate(trial, method="two-sided").compute()
    assert cells.lower.min() == 0 and cells.upper.max() <= 1
