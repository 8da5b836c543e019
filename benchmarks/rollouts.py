"""Bias, coverage and the placebo test in rollouts: python -m benchmarks.rollouts [--runs 200]"""

import argparse

import numpy as np

from benchmarks.tables import markdown
from tests.effects.rollouts import EFFECT, analyse, simulate
from tests.trials import HARD_TRIALS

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


def study(setting, rank, runs):
    found = [analyse(simulate(seed, **setting), rank) for seed in range(runs)]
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
