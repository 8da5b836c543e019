"""Published trials, against counts from an independent float64 loop."""

import numpy as np
import pytest

import dcf

COLUMNS = {
    "chicago_police.csv.gz": "uid period trained complaints",
    "hh2019.csv": "bfs year indirect nat_rate_ord",
    "oralytics_pilot.csv": "user_id user_decision_t action quality",
    "star_long.csv": "student grade class_type math",
    "california_prop99.csv": "State Year treated PacksPerCapita",
    "mimic_heartsteps.csv": "userid decision_point intervention logstep_30min avail",
}
LARGE = "chicago_police.csv.gz"
# η, then for each arm: cells with a neighbour, Σ neighbours, their mean estimate, NaN cells.
ANSWERS = {
    "chicago_police.csv.gz": (
        0.0501,
        (490_942, 824_838_021, 0.021832, 7_785),
        (443_589, 1_420_147_979, 0.020796, 93_420),
    ),
    "hh2019.csv": (10.001, (15_959, 4_341_587, 1.726100, 0), (13_508, 1_632_685, 2.554877, 0)),
    "oralytics_pilot.csv": (8000, (226, 285, 71.690265, 0), (382, 511, 82.539267, 27)),
    "mimic_heartsteps.csv": (15, (7_769, 67_493, 2.642364, 0), (7_770, 113_180, 2.791808, 0)),
}


def read(folder, name):
    roles = "unit", "time", "treatment", "outcome", "available"
    return dcf.read_trial(folder / name, **dict(zip(roles, COLUMNS[name].split(), strict=False)))


@pytest.mark.parametrize("name", ANSWERS)
def test_right_answers(public_data, name):
    eta, *arms = ANSWERS[name]
    cells = dcf.estimate(read(public_data, name), eta=eta).compute()
    for arm, (reached, total, mean, empty) in enumerate(arms):
        count, estimate = cells.neighbors.values[arm], cells.estimate.values[arm]
        assert ((count > 0).sum(), count.sum(dtype=int)) == (reached, total)
        assert np.isnan(estimate).sum() == empty
        assert estimate[count > 0].mean(dtype=float) == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize("name", [name for name in COLUMNS if name != LARGE])
def test_tuned_runs(public_data, name):
    trial = read(public_data, name)
    cells = dcf.estimate(trial, method="nn").compute()
    reached = cells.neighbors > 0
    seen = (trial.treatment == 0) & trial.outcome.notnull()
    assert reached.values[0][seen].mean() > 0.7
    assert ((cells.lower <= cells.estimate) & (cells.estimate <= cells.upper) == reached).all()
    found = dcf.population(trial, cells)
    assert found.average_lower[0] < found.average[0] < found.average_upper[0]
    # Prop 99 has one treated state, and so no pair in arm 1.
    assert reached[1].any() == (name != "california_prop99.csv")
