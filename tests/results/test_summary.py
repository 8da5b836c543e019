"""The summary says what was planted, and no more."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcf
from dcf.core.labels import share
from dcf.results.text import Quantity, number, printable, with_interval
from dcf.store.arrays import StoredArray
from tests import loop
from tests.tables import long_table, rollout_table

pytestmark = pytest.mark.quick

NUMBER = r"([-+]?[\d.]*\d)"


def said(results):
    return " ".join(results.summary().split())


def figures(results, pattern):
    """The numbers that stand in the summary where the pattern has #."""
    found = re.search(NUMBER.join(map(re.escape, pattern.split("#"))), said(results))
    assert found, results.summary()
    return [*map(float, found.groups())]


def test_five_questions_are_answered_in_order(randomised):
    headings = [line for line in repr(randomised).splitlines() if line[:1].isalpha()]
    assert headings[:5] == [
        "What was analysed",
        "Did it work?",
        "Does it change over time?",
        "For whom?",
        "Can it be trusted?",
    ]
    assert "continuous outcome in 700 units × 40 times" in said(randomised)
    assert "Randomised, with known probabilities" in said(randomised)
    assert not re.search(r"FAILED|Advice|unreliable|\beta\b|sigma", said(randomised))


def test_the_effect_stands_beside_the_controls_level(randomised, planted):
    value, lower, upper = figures(randomised, "is # higher (95% interval # to #) than under arm 0")
    assert lower < planted.effect.mean() < upper
    level, percent = figures(randomised, "the mean is #; the effect is #% of that level")
    assert level == pytest.approx(planted.outcome[planted.treatment == 0].mean(), abs=0.02)
    assert percent == pytest.approx(100 * value / level, abs=0.02)


def test_a_fading_effect_is_given_from_end_to_end(randomised, planted):
    ends = figures(randomised, "fades over time: on a straight line, from # at time 0 to # at time")
    assert ends == pytest.approx(planted.groupby("time").effect.mean().iloc[[0, -1]], abs=0.04)


def test_groups_and_units_that_differ_are_named(randomised, planted):
    north, *_, south, _, _ = figures(randomised, "# [#, #] for site=north and # [#, #] for site=so")
    assert [north, south] == pytest.approx(planted.groupby("site").effect.mean(), abs=0.04)
    assert "Nothing clear shows that the effect varies with age" in said(randomised)
    spread = planted.groupby("unit").effect.mean().std()
    assert figures(randomised, "standard deviation is #") == pytest.approx([spread], abs=0.03)
    assert "highest in units 123 (" in said(randomised)


def test_what_is_not_clear_is_not_made_into_a_finding(awkward):
    others = awkward.population.drop_sel(arm="<b>")
    verdicts = {
        "effect_p": "No clear difference",
        "trend_p": "no clear trend",
        "effect_sd_p": "othing shows that the effect differs",
    }
    for test, words in verdicts.items():
        assert said(awkward).count(words) == (others[test] >= 0.05).sum() > 0


def test_a_harmful_arm_on_a_binary_outcome_with_a_pool(tmp_path):
    rng = np.random.default_rng(0)
    given = rng.integers(2, size=(200, 20))
    clicked = (rng.random(given.shape) < np.where(given, 0.1, 0.3)).astype(int)
    table = long_table(outcome=clicked, treatment=given).rename(columns={"outcome": "clicked"})
    results = dcf.run(table, tmp_path, outcome="clicked", propensity=0.5, donors=50, quiet=True)
    assert "“clicked”, a 0/1 outcome," in said(results)
    assert "pool of 50 donors" in said(results)
    _, lower, upper = figures(results, "is # lower (95% interval # to #)")
    assert lower < 0.2 < upper
    _, lower, upper = figures(results, "it is # times as high (# to #)")
    assert lower < 1 / 3 < upper


def test_a_rollout_leads_with_the_effect_on_the_treated(rollout):
    treated = rollout_table(0).query("treatment == 1")
    units, value = figures(rollout, "In the # units that switched to arm 1, the mean outcome is #")
    assert (units, value) == pytest.approx(
        [treated.unit.nunique(), treated.effect.mean()], abs=0.05
    )
    assert figures(rollout, "The effect is # at the switch") == pytest.approx([0.5], abs=0.07)
    assert "passed The placebo test" in said(rollout)


def test_a_failed_placebo_is_no_finding(drifting):
    assert "is unreliable, since its units were parting from the others" in said(drifting)
    assert "FAILED The placebo test" in said(drifting)
    assert said(drifting).count("Advice") == 1
    assert "do not read the effect as causal" in said(drifting)


def test_a_reactive_policy_is_not_sent_to_another_method(tmp_path):
    options = {"policy": "reactive", "surface": "shared", "noise": 0.7, "noise_correlation": 0.7}
    trial = dcf.simulate(units=150, times=30, **options)[["outcome", "treatment"]].compute()
    table = long_table(outcome=trial.outcome.values, treatment=trial.treatment.values)
    text = said(dcf.run(table, tmp_path, method="nn", quiet=True))
    assert "FAILED A unit's arm follows its last outcome" in text
    assert "Advice Give the probabilities" in text
    assert "--method" not in text


def test_a_second_run_says_what_changed(tmp_path):
    outcome, treatment = loop.random_trial(0, missing=0)
    table, logs = long_table(outcome=outcome, treatment=treatment.astype(int)), tmp_path / "logs"
    logs.mkdir()
    options = {"out": tmp_path / "out", "eta": 1, "overwrite": True, "quiet": True}
    table[table.time < 11].to_csv(logs / "early.csv", index=False)
    assert "Since the last run" not in said(dcf.run(logs, **options))
    table[table.time == 11].to_csv(logs / "late.csv", index=False)
    assert re.search("Since the last run: 1 new file.*30 more rows", said(dcf.run(logs, **options)))
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("Since the last run") == 1


def test_the_summary_reads_one_row_by_unit_at_most(randomised, monkeypatch):
    read, sizes = StoredArray.read, {}

    def watched(array, *region):
        values = read(array, *region)
        if "unit" in array.dims:
            sizes[array.url.rsplit("/", 1)[-1]] = values.size
        return values

    monkeypatch.setattr(StoredArray, "read", watched)
    results = dcf.open_results(randomised.path)
    results.summary(), results.table()
    assert sizes == {"unit": 700, "effect_by_unit_shrunk": 700}


def test_the_notebook_repr_escapes_labels(awkward):
    html = awkward._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    assert "<i>" not in html


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6))
def test_rounding_keeps_what_the_interval_supports(value, half):
    text = Quantity(value, value - half, value + half).spell(value)
    assert abs(float(text.replace(",", "")) - value) <= 0.051 * half
    assert "." not in text or 10.0 ** -len(text.split(".")[1]) > half / 101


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
        (str(Quantity(-0.0004, -0.2304, 0.2296)), "0.00 [-0.23, 0.23]"),
        (share(0.9999), ">99.9%"),
        (printable("a\x1b[2J"), "a\\x1b[2J"),
    ],
)
def test_plain_text(found, expected):
    assert found == expected


def test_a_rollout_into_the_first_arm_is_sent_to_control(tmp_path):
    table = rollout_table(0).assign(treatment=lambda t: np.where(t.treatment, "new", "usual"))
    text = said(dcf.run(table, tmp_path, method="joint", rank=0, quiet=True))
    assert "Advice If this is a rollout, name the arm that units started in" in text
