"""Regret and policy values against a known truth: python benchmarks/policies.py [--seeds N]"""

import argparse
import tempfile

import dask
import numpy as np

import dcf

SIZE = {"units": 256, "times": 64}
SETTINGS = {
    "no effect, pooled": ({"same_surface": True}, True),
    "no effect, per-unit": ({"same_surface": True, "policy": "per-unit"}, True),
    "no effect, per-unit, no propensities": ({"same_surface": True, "policy": "per-unit"}, False),
    "effects, pooled": ({}, True),
    "effects, per-unit": ({"policy": "per-unit"}, True),
    "effects, per-unit, no propensities": ({"policy": "per-unit"}, False),
}


def one_trial(simulation, propensities, seed):
    trial = dcf.simulate(**SIZE, **simulation, seed=seed).compute()
    truth = trial.truth.values
    given = np.take_along_axis(truth, trial.treatment.values[None].astype(int), 0)[0]
    with tempfile.TemporaryDirectory() as folder:
        seen = trial.drop_vars(["truth"] + ["propensity"] * (not propensities))
        results = dcf.run(seen, folder, quiet=True)
        best = dcf.best_arm(results).compute()
        regret = dcf.regret(results)
        # A policy that knows the first arm's surface, and never saw an outcome.
        second = truth[0] < 0
        value = dcf.policy_value(results, np.array([~second, second]))
    picked = np.take_along_axis(truth, best.best.values[None].astype(int), 0)[0]
    gain = (np.where(second, truth[1], truth[0]) - given).mean()
    return {
        "oracle regret": (truth.max(axis=0) - given).mean(),
        "picks' true gain": (picked - given)[best.best.values >= 0].mean(),
        "plug_in": regret.plug_in,
        "regret": regret.regret,
        "interval above oracle regret": regret.regret_lower > (truth.max(axis=0) - given).mean(),
        "separated": best.separated.mean(),
        "separated wrongly": (best.separated & (picked <= truth.min(axis=0))).mean(),
        "true gain": gain,
        "gain": value.gain,
        "gain covered": (value.gain_lower <= gain) & (gain <= value.gain_upper),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    for number, (name, setting) in enumerate(SETTINGS.items()):
        trials = [one_trial(*setting, seed) for seed in range(seeds)]
        if not number:
            print("| setting |", " | ".join(trials[0]), "|")
        means = (np.mean([float(trial[key]) for trial in trials]) for key in trials[0])
        print(f"| {name} |", " | ".join(f"{mean:.4f}" for mean in means), "|", flush=True)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
