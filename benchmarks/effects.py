"""Population effects against a known truth: python -m benchmarks.effects [--runs N] [NAME ...]

With probabilities, the default's figures owe nothing to its cells, so those are not estimated. The
last trials need them, and take every stage.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import dcf
from benchmarks.tables import markdown
from dcf.core.trial import Block
from tests.effects.plain import figures, regression
from tests.trials import BASE, COVARIATE, HARD_TRIALS, TRIALS, arrays, lost_unevenly, on_a_covariate

SMALL = {"units": 200, "times": 40}
TINY = {"units": 100, "times": 24}


def unrecorded(block, truth, rng):
    return replace(block, propensity=None)


def by_level_unrecorded(block, truth, rng):
    """Give high units the arm more often, with probabilities that are not recorded."""
    noise = block.outcome - np.take_along_axis(truth, block.treatment[None].astype(int), 0)[0]
    arm = rng.random(noise.shape) < expit(truth[0].mean(axis=1, keepdims=True) - truth[0].mean())
    return Block(np.where(arm, truth[1], truth[0]) + noise, arm.astype(np.int8))


class Setting(NamedTuple):
    options: dict
    change: Callable | None = None
    runs: int = 1000
    method: str | None = None
    """Whose cells the figures need."""


SETTINGS = {
    "coin": Setting(BASE | SMALL),
    "coin, 30 units": Setting(BASE | SMALL | {"units": 30}),
    "coin, 20,000 units × 8": Setting(BASE | {"units": 20_000, "times": 8}, runs=300),
    "coin, 50 units × 200": Setting(BASE | {"units": 50, "times": 200}),
    "Thompson sampling": Setting(TRIALS["thompson"] | SMALL),
    "pooled policy, little noise": Setting(BASE | SMALL | {"policy": "pooled", "noise": 0.1}),
    "reactive, correlated noise": Setting(HARD_TRIALS["reactive"] | SMALL),
    "assignment on a covariate": Setting(BASE | SMALL, on_a_covariate),
    "0/1 outcomes, 2% ones": Setting(TRIALS["binary"] | SMALL | {"intercept": -4.2}),
    "dropout": Setting(TRIALS["dropout"] | SMALL),
    "outcomes lost more in one arm": Setting(BASE | SMALL, lost_unevenly),
    "three arms": Setting(BASE | SMALL | {"arms": 3}),
    "no probabilities, coin": Setting(BASE | TINY, unrecorded, 200, "auto"),
    "no probabilities, by level": Setting(BASE | TINY, by_level_unrecorded, 200, "auto"),
    "nn, Thompson sampling": Setting(TRIALS["thompson"] | TINY, None, 200, "nn"),
}


def staged(block, method):
    """The stored figures of a trial, through the public stages."""
    given = {name: (("unit", "time"), values) for name, values in block.arrays().items()}
    trial = xr.Dataset(given, {"unit": np.arange(len(block)), "time": range(len(block.outcome.T))})
    trial = dcf.read_trial(trial).compute()
    found = dcf.population(trial, dcf.estimate(trial, method=method).compute())
    return {name: values.values for name, values in found.items()}, found.attrs["checks"]


def one_run(setting, seed):
    block, truth = arrays(setting.options, seed=seed)
    if setting.change:
        block = setting.change(block, truth, np.random.default_rng([seed, 1]))
    binary = setting.options.get("family") == "binary"
    if setting.method:
        found, checks = staged(block, setting.method)
        doubted = not all(checks.values())
    else:
        features = () if block.features is None else (COVARIATE,)
        found, failed = figures(block, len(truth), features=features, discrete=binary)
        doubted = any(name.startswith("probabilities") for name in failed)
    found = {name: values[1] for name, values in found.items()}
    # Only on the 0/1 scale is the population's effect other than the one that was set.
    true = (truth[1] - truth[0]).mean() if binary else setting.options["ate"]

    def misses(name, value):
        if name not in found or np.isnan(found[name + "_lower"]).all():
            return np.nan
        return float(np.any((found[name + "_lower"] > value) | (found[name + "_upper"] < value)))

    return {
        "error": found["effect"] - true,
        "se": found["effect_se"],
        "plain se": regression(block)[1],
        "Coverage": 1 - misses("effect", true),
        "On the treated": 1 - misses("effect_on_treated", true),
        "Running ever misses": misses("running_effect", true),
        "False trend": misses("trend", 0),
        "False spread": float(found["effect_sd_p"] < 0.05),
        "A check fails": float(doubted),
    }


def summary(name, runs):
    mean = runs.mean()
    shares = mean.drop(["error", "se", "plain se"])
    return {
        "Trial": name,
        "Runs": f"{len(runs):,}",
        "Bias / SE": f"{mean['error'] / mean['se']:+z.2f}",
        "SD / SE": f"{runs['error'].std() / mean['se']:.2f}",
        "SE / regression's": f"{mean['se'] / mean['plain se']:.2f}",
        **{title: "" if np.isnan(share) else f"{share:.1%}" for title, share in shares.items()},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="For every trial, in place of its own number.")
    parser.add_argument("names", nargs="*", help="Run only the trials that contain one of these.")
    arguments, rows = parser.parse_args(), []
    for name, setting in SETTINGS.items():
        if any(part in name for part in arguments.names or [""]):
            seeds = range(arguments.runs or setting.runs)
            rows.append(summary(name, pd.DataFrame(one_run(setting, seed) for seed in seeds)))
            print(*rows[-1].values(), sep=" | ", file=sys.stderr)
    print(markdown(rows))


if __name__ == "__main__":
    main()
