"""The studies on a cluster, and on a trial with the user's labels and every compatible option."""

import json

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import dcf
from tests.studies.extensions import simulated


def test_commands_compute_on_the_scheduler(known, cli, tmp_path):
    table = tmp_path / "policy.csv"
    table.write_text("unit,time,arm,probability\n" + "".join(f"{u},3,1,1\n" for u in range(200)))
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **place) as cluster:
        command = "policy", known.path, "--json", "--scheduler", cluster.scheduler_address
        regret, value = json.loads(cli(*command)), json.loads(cli(*command, "--table", table))
        assert cluster.workers[0].state.executed_count > 10
    assert regret["regret"] == pytest.approx(float(dcf.regret(known).regret))
    assert value["gain"] == pytest.approx(float(dcf.policy_value(known, table).gain))


def test_labels_contexts_and_a_large_offset(analyse, cli, tmp_path):
    trial = simulated(0, "given", units=120, times=96)
    labels = {
        "unit": [f"{unit:03d}" for unit in range(120)],
        "time": pd.date_range("2024-01-01", periods=96),
        "arm": ["nothing", "prompt"],
    }
    trial = trial.assign(outcome=trial.outcome + 1e6).assign_coords(labels)
    options = {"donors": 90, "max_neighbors": 8, "distance": "ipw", "test_times": 16}
    results = analyse(trial, **options, block_units=50)
    truth = trial.truth.values
    given = np.where(trial.treatment, truth[1], truth[0])

    assert 0 < dcf.regret(results).regret_lower < (truth.max(axis=0) - given).mean()

    policy = (trial.truth == trial.truth.max("arm")).astype(int).to_dataframe("probability")
    policy[policy.probability > 0].to_csv(tmp_path / "policy.csv")
    found = dcf.policy_value(results, tmp_path / "policy.csv")
    assert found.cells > 0.99 * given.size
    assert float(found.value) - 1e6 == pytest.approx(truth.max(axis=0).mean(), abs=0.008)

    scores = json.loads(cli("validate", results.path, "--json"))
    assert scores["time"][0].startswith("2024-") and scores["unit"][7] == "007"
    assert all(0.1 < error < 0.18 for error in scores["rmse"] + scores["baseline_rmse"])
