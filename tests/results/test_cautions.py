import copy
import re

import numpy as np
import pytest

import dcf
from dcf.results import checks
from tests import loop


def about(results, words):
    (warning,) = (text for text in results.warnings if words in text)
    return warning


def test_an_arm_without_a_pair_is_explained_once(prop99):
    warning = about(prop99, "No pair of units")
    assert "shares a time in arm 1, given to one unit at a time" in warning


def test_a_weakness_is_said_once_for_all_arms(tmp_path):
    outcome, treatment = loop.random_trial(0, units=30, times=24, missing=0)
    treatment[:, :1], treatment[:, 1:4] = 1, 0
    treatment[:3, 4:], outcome[:3, :1] = 0, np.nan
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, eta=1, quiet=True)
    assert "30 (4.2%) in arm 0 and 90 (12.5%) in arm 1" in about(results, "leave out")
    assert "10.0% in arm 1" in about(results, "never seen in the arm")


def test_many_arms_make_short_warnings(tmp_path):
    outcome, treatment = loop.random_trial(0, units=30, times=20, arms=6)
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, eta=1, quiet=True)
    assert "in arm 3 and more in 2 other arms" in about(results, "Few cells could be held out")


@pytest.fixture(scope="module")
def papers(tmp_path_factory):
    """A trial with its truth, and the paper's estimates and intervals of it."""
    trial = dcf.simulate(units=1000, times=32).compute()
    folder = tmp_path_factory.mktemp("papers")
    return trial, dcf.run(trial, folder, interval="asymptotic", quiet=True)


def test_the_papers_intervals_are_flagged_when_they_miss(papers):
    trial, results = papers
    cells = results.cells
    assert ((cells.lower <= trial.truth) & (trial.truth <= cells.upper)).mean() < 0.7
    assert "--interval calibrated" in about(results, "too narrow")


def test_a_method_that_is_said_to_beat_another_is_nearer_the_truth(papers):
    trial, results = papers
    rival = re.match(r"(\S+) beats nn", next(w for w in results.warnings if " beats " in w))[1]
    theirs = dcf.estimate(trial, method=rival).estimate
    errors = [float(((x - trial.truth) ** 2).mean()) for x in (theirs, results.cells.estimate)]
    assert errors[0] < errors[1]
    assert "FAILED" in next(line for line in repr(results).splitlines() if "clearly better" in line)


def test_nothing_beats_a_plain_mean_of_pure_noise(tmp_path, papers):
    rng = np.random.default_rng(0)
    noise = loop.as_dataset(rng.normal(size=(300, 12)), rng.integers(2, size=(300, 12)))
    results = dcf.run(noise, tmp_path, method="nn", quiet=True)
    assert "say little about a single unit" in about(results, "No method clearly beats")
    assert not any("No method" in warning for warning in papers[1].warnings)


def test_nothing_beats_the_default_where_its_model_holds(randomised):
    assert not any("beats auto" in warning for warning in randomised.warnings)


@pytest.mark.parametrize(
    ("method", "lead", "gain", "beaten"),
    [
        ("nn", 2.1, 0.001, True),
        ("nn", 1.9, 0.2, False),
        # Nobody chose the default, so chance among its many rivals must not speak against it.
        ("auto", 3.1, 0.2, False),
        ("auto", 9, 0.01, False),
        ("auto", 9, 0.03, True),
    ],
)
def test_what_it_takes_to_beat_a_method(method, lead, gain, beaten, randomised):
    facts = copy.copy(randomised._facts)
    facts.options = facts.options.model_copy(update={"method": method})
    facts.tuning = tuning = facts.tuning.copy(deep=True)
    tuning.heldout_rmse[:], tuning.heldout_lead[:] = 1, 0
    tuning.heldout_rmse.loc[1, "factor"] = 1 - gain
    tuning.heldout_lead.loc[1, "factor", method] = lead
    assert checks.winner(facts, 0) is None
    assert checks.winner(facts, 1) == (("factor", pytest.approx(gain)) if beaten else None)
