"""`explain` against plain loops over the input, and against runs of other methods."""

import numpy as np
import pytest

import dcf
from tests import loop
from tests.tables import long_table

OPTIONS = {
    "all neighbours": {"eta": np.inf},
    "fallbacks": {"eta": 0.05},
    "ipw": {"distance": "ipw"},
    "shared neighbours": {"neighbors_from": 1, "min_overlap": 2},
    "context": {},
    "spillover": {"spillover": 2},
    "lag": {"lag": (0.2, 0.5)},
    "blend": {"method": "blend"},
    "donors": {"donors": 12},
    "cap": {"eta": 2, "max_neighbors": 3},
}


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr("dcf.results.explain.store_rows", lambda times: 8)


def as_analysed(outcome, treatment, options):
    """The outcomes net of any lag, and the arms as positions among any sequences."""
    before = [np.c_[np.full(len(x), np.nan), x[:, :-1]] for x in (outcome, treatment)]
    if "lag" in options:
        outcome = outcome - np.where(treatment == 1, *options["lag"][::-1]) * before[0]
    return outcome, 2 * before[1] + treatment if "spillover" in options else treatment


def within_eta(outcome, treatment, others, options, unit, time, arm):
    """Every unit that may be a neighbour, with its distance, shared times and outcome."""
    if "context" in others:
        outcome = np.where(others["context"] == others["context"][unit, time], outcome, np.nan)
    y = loop.seen(outcome, treatment, arm)
    compared = loop.seen(outcome, treatment, options.get("neighbors_from", arm))
    rule = {"min_overlap": options.get("min_overlap", 1), "propensity": others.get("propensity")}
    return {
        j: (rho, np.isfinite(compared[unit] + compared[j]).sum(), y[j, time])
        for j in range(len(y))
        if j != unit
        and not np.isnan(y[j, time])
        and (rho := loop.distance(compared, unit, j, **rule)) <= options["eta"]
    }


@pytest.mark.parametrize("case", OPTIONS)
def test_the_neighbours_are_those_of_a_loop(case, tmp_path):
    outcome, treatment = loop.random_trial(1, units=40, times=14)
    rng, others, options = np.random.default_rng(2), {}, {"eta": 1, **OPTIONS[case]}
    if case == "ipw":
        others["propensity"] = rng.uniform(0.3, 0.7, outcome.shape)
    if case == "context":
        others["context"] = rng.choice([0, 1, np.nan], outcome.shape, p=[0.45, 0.45, 0.1])
    labels = rng.permutation(40)
    trial = loop.as_dataset(outcome, treatment, **others).assign_coords(unit=labels)
    results, listed = dcf.run(trial, tmp_path, quiet=True, **options), set()
    analysed = as_analysed(outcome, treatment, options)
    for unit, time in zip(rng.integers(40, size=5), rng.integers(14, size=5), strict=True):
        found = results.explain(labels[unit], time)
        for arm, cell in enumerate(found.estimates.itertuples()):
            allowed = within_eta(*analysed, others, options, unit, time, arm)
            near = found.neighbors[found.neighbors.arm == cell.arm]
            rows = np.argsort(labels)[near.unit.to_numpy(int)]
            expected = np.reshape([allowed[j] for j in rows], (-1, 3))
            shown = near[["distance", "shared_times", "outcome"]].to_numpy(float)
            np.testing.assert_allclose(shown, expected, atol=1e-5)
            assert near.distance.is_monotonic_increasing
            assert len(set(rows)) == len(rows) == cell.neighbors
            if case != "donors":
                assert len(rows) == min(len(allowed), options.get("max_neighbors", 40))
            if len(rows) and case != "blend":
                assert cell.estimate == pytest.approx(expected[:, 2].mean(), abs=1e-5)
            listed.update(rows)
    assert 0 < len(listed) <= options.get("donors", 40)


def test_ties_with_eta_are_listed_in_order(tmp_path, no_dask):
    outcome, treatment = loop.random_trial(4, units=40)
    outcome = np.round(outcome)
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, eta=1, quiet=True)
    expected = []
    for arm in (0, 1):
        near = within_eta(outcome, treatment, {}, {"eta": 1}, 21, 5, arm)
        expected += sorted([(arm, j, *row) for j, row in near.items()], key=lambda row: row[2])
    assert any(row[2] == 1 for row in expected)
    with no_dask():
        np.testing.assert_allclose(results.explain(21, 5).neighbors.to_numpy(float), expected)


def test_the_default_is_the_joint_model_plus_the_listed_residuals(tmp_path):
    rng = np.random.default_rng(3)
    given, noise = rng.integers(2, size=(150, 40)), rng.normal(size=(150, 40))
    for time in range(1, 40):
        noise[:, time] += 0.7 * noise[:, time - 1]
    outcome = rng.normal(size=(150, 1)) + 0.5 * given + 0.5 * noise
    table = long_table(outcome=outcome, treatment=given)
    model = dcf.run(table, tmp_path / "joint", method="joint", quiet=True).cells.estimate.values
    found = dcf.run(table, tmp_path / "auto", quiet=True).explain(3, 7)

    parts = found.estimates
    np.testing.assert_allclose(parts["baseline"] + parts["arm's part"], model[:, 3, 7], atol=1e-5)
    rows = found.evidence[found.evidence.arm == 0]
    # Noise that lasts is best told by the unit's own adjacent times.
    assert sorted(zip(rows.unit[:2], rows.time[:2], strict=True)) == [(3, 6), (3, 8)]
    left = (outcome - np.choose(given, model))[rows.unit, rows.time]
    assert np.corrcoef(left, rows.residual)[0, 1] > 0.98
    own = (rows.unit == 3).to_numpy()
    shift = np.mean(left[own] / rows.residual[own]) * (rows.weight @ rows.residual)
    np.testing.assert_allclose(parts.estimate, model[:, 3, 7] + shift, atol=1e-4)
    np.testing.assert_allclose(parts["similar times"], rows.weight[own] @ left[own], atol=1e-4)

    (effect,) = found.effects.itertuples()
    assert effect.effect == pytest.approx(0.5, abs=0.1)
    assert effect.upper - effect.lower < (parts.upper - parts.lower).min() / 2
    assert repr(found).count("weight") == 1


def test_a_fallback_says_what_it_is(prop99):
    text = repr(prop99.explain("Utah", 1995))
    assert "Arm 1: 56.4\n  The mean of all units seen in the arm" in text  # California's own.
    assert "no guarantee" in text
    assert text.endswith("(unreliable)")


def test_a_released_folder_is_explained(released):
    trial, found = released.trial.compute(), released.explain("p03", "2024-03-05")
    for arm, cell in enumerate(found.estimates.itertuples()):
        arrays = trial.outcome.values, trial.treatment.values
        near = within_eta(*arrays, {}, {"eta": cell.eta}, 3, 4, arm)
        assert cell.estimate == pytest.approx(np.mean([row[2] for row in near.values()]), abs=1e-6)
        assert (found.neighbors.arm == cell.arm).sum() == len(near)


def test_the_command_takes_labels_as_text(awkward, command):
    code, text = command("explain", awkward.path, "--unit", "=1+1", "--time", "2024-02-29")
    assert (code, text) == (0, f"{awkward.explain('=1+1', np.datetime64('2024-02-29'))}\n")
    code, text = command("explain", awkward.path, "--unit", "=1+2", "--time", "2024-02-29")
    assert code == 2
    assert "There is no unit '=1+2'. Did you mean '=1+1'?" in text


def test_long_lists_are_cut_short(released, command):
    place = "--unit", "p03", "--time", "2024-03-05"
    _, text = command("explain", released.path, *place, "--show", 1)
    counts = released.cells.neighbors.values[:, 3, 4]
    assert all(f"… and {count - 1} more" in text for count in counts)
