import numpy as np
import pandas as pd
import pytest

import dcf
from dcf.views.text import number, printable, share, with_interval
from tests import loop


def about(results, words):
    (warning,) = (text for text in results.warnings if words in text)
    return warning


def test_an_arm_without_a_pair_is_explained_once(public):
    results = public("prop99")
    assert results.warnings[0].startswith(
        "No pair of units shares a time in arm 1, given to one unit at a time, so it cannot be"
    )
    assert sum("arm 1" in text for text in results.warnings) == 2
    control, treated = results.summary().splitlines()[3:5]
    assert "(unreliable)" in treated
    assert "(unreliable)" not in control
    assert "The effect of arm 1 cannot be estimated" in results._repr_html_()


def test_the_share_of_units_that_see_one_arm(public, public_data):
    table = pd.read_csv(public_data / "hh2019.csv")
    seen = table.dropna(subset="nat_rate_ord")
    shares = [(~table.bfs.isin(seen.bfs[seen.indirect == arm])).mean() for arm in (0, 1)]
    expected = f"{shares[0]:.1%} in arm 0 and {shares[1]:.1%} in arm 1"
    assert expected in about(public("hh2019"), "never seen in the arm")


def test_each_weakness_is_said_once_for_all_arms(public):
    results = public("chicago")
    assert len(results.warnings) <= 5
    # The counts of NaN cells that are published with the data.
    assert "7,785 (1.4%) in arm 0 and 93,420 (16.7%) in arm 1" in about(results, "leave out")
    assert "No clear difference in the mean complaints" in results._repr_html_()


def test_the_papers_intervals_are_flagged_when_they_miss(tmp_path):
    trial = dcf.simulate(units=1000, times=32)
    results = dcf.run(trial, tmp_path, interval="asymptotic", quiet=True)
    cells = results.cells
    assert ((cells.lower <= trial.truth) & (trial.truth <= cells.upper)).mean() < 0.7
    assert "--interval calibrated" in about(results, "too narrow")


def test_a_clear_effect_is_put_in_words(simulated):
    assert not any("too narrow" in text or "never seen" in text for text in simulated.warnings)
    effect = simulated.population.effect.sel(arm=1).item()
    assert f"is {effect:.4g} higher than under arm 0" in simulated._repr_html_()
    assert f"{effect:.4g} [" in repr(simulated)


def test_many_arms_make_short_warnings(tmp_path):
    outcome, treatment = loop.random_trial(0, units=30, times=30, arms=7)
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, eta=1, quiet=True)
    assert "in arm 3 and more in 3 other arms" in about(results, "Few cells could be held out")


def test_the_notebook_repr_escapes_labels(awkward):
    html = awkward._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    assert "<i>" not in html


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (number(-0.0), "0"),
        (number(np.nan), "–"),
        (number(8000), "8,000"),
        (
            with_interval(1e6 + 0.5, 1e6 + 0.25, 1e6 + 0.75),
            "1,000,000.5 [1,000,000.25, 1,000,000.75]",
        ),
        (with_interval(2, np.nan, np.nan), "2"),
        (share(0.9999), ">99.9%"),
        (printable("a\x1b[2J"), "a\\x1b[2J"),
    ],
)
def test_plain_text(found, expected):
    assert found == expected
