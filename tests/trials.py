"""The simulated trials of the tests and the benchmarks, as options of `dcf simulate`."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from dcf.core.trial import Block, Feature
from dcf.options.simulation import SimulationOptions
from dcf.simulation import prepare, simulate_rows

SHAPE = {"units": 2000, "times": 96, "surface": "shared", "ate": 0.1, "policy": "coin"}
BASE = SHAPE | {"noise": 0.7}

# One thing varied at a time.
TRIALS = {
    "coin": BASE,
    "varying": BASE | {"effect_spread": 0.25},
    "fading": BASE | {"ate": 0.3, "fade": 1},
    "rare arm": BASE | {"share": 0.05},
    "thompson": BASE | {"policy": "thompson", "epsilon": 0.8},
    "binary": SHAPE | {"family": "binary", "intercept": -2.45},
    "counts": SHAPE | {"family": "count", "intercept": 1, "noise": 0},
    "sparse": BASE | {"missing": 0.92},
    "dropout": BASE | {"dropout": 0.8},
    "short": BASE | {"times": 10},
}

# Trials that mislead a plain regression, or a plain model of the noise.
HARD_TRIALS = {
    "reactive": BASE | {"policy": "reactive", "epsilon": 0.8, "noise_correlation": 0.7},
    "overdispersed": TRIALS["counts"] | {"noise": 0.7},
    "rollout": BASE | {"policy": "rollout"},
    "drifting rollout": BASE | {"policy": "rollout", "drift": 1.05},
}


def arrays(options, **changes):
    """A whole trial without Dask: its Block, and its truth as (arm, unit, time)."""
    parsed = SimulationOptions.parse(options | changes)
    return simulate_rows(prepare(parsed), 0, parsed.units)


COVARIATE = Feature("x", 0)


def on_a_covariate(block, truth, rng):
    """Draw the arms again, with a probability that follows a covariate which the outcome shares."""
    x = rng.normal(size=block.outcome.shape)
    noise = block.outcome - np.take_along_axis(truth, block.treatment[None].astype(int), 0)[0]
    chance = expit(x)
    arm = rng.random(x.shape) < chance
    outcome = np.where(arm, truth[1], truth[0]) + 0.5 * x + noise
    return Block(
        outcome, arm.astype(np.int8), np.where(arm, chance, 1 - chance), None, x[..., None]
    )


def lost_unevenly(block, truth, rng):
    """Lose a tenth of the control's outcomes, and two fifths of the other arm's."""
    lost = rng.random(block.outcome.shape) < 0.1 + 0.3 * block.treatment
    return replace(block, outcome=np.where(lost, np.nan, block.outcome))
