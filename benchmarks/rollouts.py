"""Bias, coverage and the placebo test in rollouts: python -m benchmarks.rollouts [--runs 200]"""

import argparse

import numpy as np
from scipy.signal import lfilter

from benchmarks.tables import markdown
from dcf.inference.rollout.panel import Panel
from dcf.inference.rollout.passes import analyse
from dcf.roles import Roles
from dcf.trial import Block

EFFECT = 0.1
SMALL = {"units": 50, "times": 40}
SETTINGS = {
    "Parallel trends": ({}, (None, 0)),
    "High units drift upwards": ({"drift": 1.5}, (None, 0)),
    "Parallel, correlated noise": ({"units": 400, "times": 48, "correlation": 0.7}, (None, 0)),
    "Drift, correlated noise": (
        {"units": 400, "times": 48, "correlation": 0.7, "drift": 1.5},
        (None,),
    ),
    "1 treated": ({**SMALL, "treated": 1}, (None, 0)),
    "1 treated, correlated noise": ({**SMALL, "treated": 1, "correlation": 0.7}, (None,)),
    "3 treated": ({**SMALL, "treated": 3}, (None, 0)),
    "3 treated, correlated noise": ({**SMALL, "treated": 3, "correlation": 0.7}, (None,)),
    "15 treated, correlated noise": ({**SMALL, "treated": 15, "correlation": 0.7}, (None,)),
}


class InMemory:
    """One block of plain arrays, as the source of a rollout's units."""

    def __init__(self, block, roles=None):
        self.block, self.roles = block, roles or Roles()
        self.arms = max(2, block.treatment.max() + 1)
        self.clusters = block.cluster.max() + 1 if self.roles.clustered else 0

    def shuffled(self):
        return np.random.default_rng(0).permutation(len(self.block))

    def over_all(self, name, size, step, *arguments):
        return self.on_sample(name, slice(None), step, *arguments)

    def on_sample(self, name, positions, step, *arguments):
        return step(Panel.of(self.block.take(positions), 0, self.roles), *arguments)


def simulate(seed, units=2000, times=96, treated=None, drift=0.0, correlation=0.0):
    """Levels (sd 0.6), a weekly cycle, a trend, two factors (sd 0.25 each) and noise (sd 0.7).

    The `treated` highest units, half by default, switch from a quarter of the way through to three
    quarters, the highest first. Over the trial each unit gains `drift` times its level.
    """
    rng, clock = np.random.default_rng(seed), np.arange(times)
    level = 0.6 * rng.standard_normal((units, 1))
    outcome = (
        level * (1 + drift * clock / times) + 0.3 * np.sin(2 * np.pi * clock / 7) + clock / times
    )
    outcome += 0.25 * rng.standard_normal((units, 2)) @ rng.standard_normal((2, times))
    shocks = 0.7 * rng.standard_normal((units, times))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    outcome += lfilter([1], [1, -correlation], shocks)
    treated = treated or units // 2
    place = np.argsort(np.argsort(-level[:, 0]))
    start = np.where(place < treated, times * (0.25 + 0.5 * (place + 0.5) / treated), times)
    arm = (clock >= start[:, None]).astype(np.int8)
    return Block(outcome + EFFECT * arm, arm)


def study(setting, rank, runs):
    found = [analyse(InMemory(simulate(seed, **setting)), rank, 0.05) for seed in range(runs)]
    estimate, se, lower, upper = (
        np.array([run.effect.whole(name)[0] for run in found])
        for name in ("estimate", "se", "lower", "upper")
    )
    by_lag = [
        (r.effect.by_lag("lower") <= EFFECT) & (r.effect.by_lag("upper") >= EFFECT) for r in found
    ]
    stated = [~np.isnan(run.effect.by_lag("se")) for run in found]
    return {
        "Rank": f"chosen: {np.median([run.rank for run in found]):g}"
        if rank is None
        else str(rank),
        "Bias": f"{estimate.mean() - EFFECT:+.3f}",
        "SD": f"{estimate.std():.3f}",
        "Mean SE": f"{se.mean():.3f}",
        "Coverage": f"{np.mean((lower <= EFFECT) & (upper >= EFFECT)):.1%}",
        "Since start": f"{np.hstack(by_lag).sum() / np.hstack(stated).sum():.1%}",
        "Placebo rejects": f"{np.mean([run.placebo.whole('p')[0] < 0.05 for run in found]):.1%}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="Run the settings whose name holds this.")
    arguments = parser.parse_args()
    rows = [
        {"Rollout": name, **study(setting, rank, arguments.runs)}
        for name, (setting, ranks) in SETTINGS.items()
        for rank in ranks
        if arguments.only in name
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
