"""Regret and policy values against a known truth.

python -m benchmarks.policies [--method auto] [--seeds 20]
"""

import argparse
import tempfile

import dask
import numpy as np
import pandas as pd

import dcf
from benchmarks.tables import markdown

SIZE = {"units": 256, "times": 64}
# The simulation's options, and whether the trial records its propensities.
SETTINGS = {
    "no effect, pooled": ({"same_surface": True}, True),
    "no effect, per-unit": ({"same_surface": True, "policy": "per-unit"}, False),
    "effects, pooled": ({}, True),
    "effects, per-unit": ({"policy": "per-unit"}, False),
}


def one_trial(simulation, propensities, method, seed):
    trial = dcf.simulate(**SIZE, **simulation, seed=seed).compute()
    truth = trial.truth.values
    given = np.take_along_axis(truth, trial.treatment.values[None].astype(int), 0)[0]
    with tempfile.TemporaryDirectory() as folder:
        seen = trial.drop_vars(["truth"] + ["propensity"] * (not propensities))
        results = dcf.run(seen, folder, method=method, quiet=True)
        best = dcf.best_arm(results).compute()
        regret = dcf.regret(results)
        # A policy that knows the first arm's surface, and never saw an outcome.
        second = truth[0] < 0
        value = dcf.policy_value(results, np.array([~second, second]))
    picked = np.take_along_axis(truth, best.best.values[None].astype(int), 0)[0]
    gain = (np.where(second, truth[1], truth[0]) - given).mean()
    oracle = (truth.max(axis=0) - given).mean()
    found = {
        "true regret": oracle,
        "true gain of the picks": (picked - given)[best.best.values >= 0].mean(),
        "`regret`": regret.regret,
        "`plug_in`": regret.plug_in,
        "trials with `regret_lower` too high": regret.regret_lower > oracle,
        "cells separated": best.separated.mean(),
        "true gain of a fixed policy": gain,
        "`gain`": value.gain,
        "trials with it covered": (value.gain_lower <= gain) & (gain <= value.gain_upper),
    }
    return {name: float(figure) for name, figure in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    method, seeds, rows = arguments.method, arguments.seeds, []
    for name, setting in SETTINGS.items():
        means = pd.DataFrame(one_trial(*setting, method, seed) for seed in range(seeds)).mean()
        texts = {
            key: f"{mean * seeds:.0f} of {seeds}" if key.startswith("trials") else f"{mean:z.4f}"
            for key, mean in means.items()
        }
        rows.append(
            {"setting": name, **texts, "cells separated": f"{means['cells separated']:.2%}"}
        )
    print(markdown(rows))


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
