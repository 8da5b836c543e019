import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcf

PIPELINE = Path(__file__).parents[2] / "pipelines" / "heartsteps.toml"


@pytest.mark.parametrize("least", [1, 5])
def test_scores_equal_those_of_a_long_table(either, least):
    known = either
    found = dcf.validate(known, min_neighbors=least)
    cells = known.cells.assign(known.trial[["outcome", "treatment"]])
    cells = cells.isel(time=known.tuning.time_role.values == 2).to_dataframe().reset_index()
    for arm, table in cells.groupby("arm"):
        seen = table[table.treatment == arm]
        by_time = seen.groupby("time").outcome
        others = (by_time.transform("sum") - seen.outcome) / (by_time.transform("size") - 1)
        usable = ~table.source.isin([1, 2, 3]) & ((table.neighbors >= least) | (least == 1))
        scored = seen.assign(baseline=others)[usable[seen.index]]
        covered = scored.outcome.between(scored.lower, scored.upper)
        estimated = table[usable].groupby("time").estimate.mean()
        expected = {
            "cells": len(scored),
            "rmse": np.sqrt(((scored.outcome - scored.estimate) ** 2).mean()),
            "mae": (scored.outcome - scored.estimate).abs().mean(),
            "baseline_rmse": np.sqrt(((scored.outcome - scored.baseline) ** 2).mean()),
            "coverage": covered.mean(),
            "coverage_by_unit": covered.groupby(scored.unit).mean().reindex(range(200)),
            "observed_mean": by_time.mean(),
            "estimated_mean": estimated,
            "correlation": estimated.corr(by_time.mean()),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(found[name].sel(arm=arm), value, 1e-5, 1e-7, err_msg=name)


@pytest.mark.parametrize("method", ["auto", "nn", "joint"])
def test_only_the_predictive_interval_covers_outcomes(method, known_by, cli):
    found = json.loads(cli("validate", known_by(method).path, "--json"))
    assert sum(found["cells"]) > 0.95 * 200 * 30
    assert all(0.92 < share < 0.98 for share in found["predictive_coverage"])
    assert max(found["coverage"]) < 0.85
    assert len(found["time"]) == 30


def test_the_predictive_interval_follows_each_units_noise(analyse):
    results = analyse(dcf.simulate(units=100, times=100, arms=1, noise_spread=0.7), test_times=40)
    by_unit = dcf.validate(results).predictive_coverage_by_unit
    assert 0.92 < by_unit.mean() < 0.98 and by_unit.quantile(0.05) > 0.8


def test_heartsteps_pipeline_on_a_made_up_file(tmp_path, monkeypatch, cli):
    """The real file is not at hand; this one has its columns, its spellings and its blanks."""
    rng = np.random.default_rng(0)
    user, decision = (index.ravel() for index in np.indices((21, 210)))
    activity = rng.normal(size=21)[user] + rng.normal(3, 0.5, len(user))
    table = pd.DataFrame(
        {
            "user.index": user + 1,
            "decision.index": decision,
            "avail": (rng.random(len(user)) < 0.8) & ((user > 0) | (decision < 15)),
            "send": pd.array(rng.random(len(user)) < 0.6, "boolean"),
            "jbsteps30": np.floor(np.exp(activity) * (rng.random(len(user)) < 0.95)),
        }
    )
    table.loc[~table.avail, "send"] = False
    table.loc[rng.random(len(user)) < 0.02, "send"] = pd.NA
    table.loc[rng.random(len(user)) < 0.1, "jbsteps30"] = np.nan
    table.to_csv(tmp_path / "suggestions.csv", index=False)
    monkeypatch.chdir(tmp_path)

    printed = cli("run", PIPELINE, "--quiet")

    results = dcf.open_results("results/heartsteps")
    kept = table[user > 0]
    np.testing.assert_allclose(results.trial.outcome.values.ravel(), np.log(kept.jbsteps30 + 0.5))
    given = kept.send.astype("Int8").where(kept.avail).fillna(-1)
    np.testing.assert_array_equal(results.trial.treatment.values.ravel(), given)
    assert results.tuning.eta[0] == results.tuning.eta[1]
    assert printed.endswith(cli("validate", results.path)) and "47 test times" in printed
    found = dcf.validate(results, min_neighbors=2)
    assert (found.rmse < found.baseline_rmse).all()


def test_nine_users(public_data, analyse):
    columns = {"unit": "user_id", "time": "user_decision_t", "treatment": "action"}
    results = analyse(
        public_data / "oralytics_pilot.csv", **columns, outcome="quality", test_times=20
    )
    found = dcf.validate(results)
    assert (found.cells > 0).all() and np.isfinite(found.rmse).all()
    assert dcf.validate(results, min_neighbors=9).rmse.isnull().all()
    assert "no propensities" in dcf.regret(results).attrs["warnings"][0]
