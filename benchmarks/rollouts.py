"""Bias, coverage and the placebo test in rollouts: python -m benchmarks.rollouts [--runs 200]"""

import argparse

import numpy as np

from benchmarks.tables import markdown
from benchmarks.trials import HARD_TRIALS, arrays
from dcf.core.trial import Block, Roles
from dcf.effects.rollout.panel import Panel
from dcf.effects.rollout.passes import analyse

ROLLOUT = HARD_TRIALS["rollout"]
EFFECT = ROLLOUT["ate"]
DRIFT = {"drift": HARD_TRIALS["drifting rollout"]["drift"]}
CORRELATED = {"noise_correlation": 0.7}
SMALL = {"units": 50, "times": 40}
# Each rollout's changes to ROLLOUT, and the ranks that it is analysed at.
SETTINGS = {
    "Parallel": ({}, (None, 0)),
    "Drifting": (DRIFT, (None, 0)),
    "Drifting, 400 × 48": (DRIFT | {"units": 400, "times": 48}, (None,)),
    "Parallel, 400 × 48, AR": (CORRELATED | {"units": 400, "times": 48}, (None,)),
    "Drifting, 400 × 48, AR": (DRIFT | CORRELATED | {"units": 400, "times": 48}, (None,)),
    "1 of 50": (SMALL | {"treated": 1}, (None,)),
    "1 of 50, AR": (SMALL | CORRELATED | {"treated": 1}, (None,)),
    "3 of 50": (SMALL | {"treated": 3}, (None,)),
    "3 of 50, AR": (SMALL | CORRELATED | {"treated": 3}, (None,)),
    "15 of 50, AR": (SMALL | CORRELATED | {"treated": 15}, (None,)),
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


def simulate(seed, treated=None, **changes):
    """A rollout's Block. With `treated`, just so many of the highest units switch, in turn."""
    block, truth = arrays(ROLLOUT, seed=seed, **changes)
    if treated is None:
        return block
    times = truth.shape[2]
    place = np.argsort(np.argsort(-truth[0].mean(axis=1)))
    start = np.where(place < treated, times * (0.25 + 0.5 * (place + 0.5) / treated), times)
    arm = (np.arange(times) >= start[:, None]).astype(np.int8)
    return Block(block.outcome + EFFECT * (arm - block.treatment), arm)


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
