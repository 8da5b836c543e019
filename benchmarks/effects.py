"""Population effects against a known truth: python -m benchmarks.effects [--runs 400] [NAME ...]"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.tables import markdown
from benchmarks.trials import BASE, HARD_TRIALS, TRIALS, arrays
from dcf.inference.population.figures import Figures
from dcf.inference.population.request import Request, block_sums
from dcf.inference.population.totals import Plan
from dcf.inference.scoring.basis import Basis, sample_size
from dcf.inference.scoring.design import census
from dcf.neighbours.layers import Units
from dcf.trial import Block, Feature

SMALL = {"units": 300, "times": 48}
COVARIATE = Feature("x", 0)


def figures(block, arms=2, estimate=None, features=(), categories=(), discrete=False, overlap=1):
    """The stored figures of a trial in plain arrays, as one block."""
    (count, times), shape = block.outcome.shape, (arms, *block.outcome.shape)
    units = Units(np.arange(count), block)
    sample = units.take(slice(sample_size(times)))
    basis = Basis.of(census(block, arms, 0), sample, 0, features, delay=overlap)
    clusters = 0 if block.cluster is None else block.cluster.max() + 1
    time = np.arange(times) - (times - 1) / 2
    plan = Plan(0, np.nanmean(block.outcome), time, clusters, categories, overlap=overlap)
    request = Request(basis, plan, False, "units", discrete=discrete)
    cells = {name: np.zeros(shape, np.int8) for name in request.reads}
    cells |= {} if estimate is None else {"estimate": estimate}
    found = Figures([block_sums(units, cells, request)], request, np.zeros((arms, times)))
    return found.arrays, basis


def regression(block):
    """Arm 1's two-way fixed-effects estimate, its clustered error, and the fitted cells."""
    seen = (block.treatment >= 0) & ~np.isnan(block.outcome)
    fitted = []
    for x in (np.nan_to_num(block.outcome), 1.0 * (block.treatment == 1)):
        time = np.zeros(seen.shape[1])
        for _ in range(1 if seen.all() else 10):
            unit = ((x - time) * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
            time = ((x - unit[:, None]) * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        fitted.append((unit[:, None] + time, (x - unit[:, None] - time) * seen))
    (y_fit, y), (a_fit, a) = fitted
    slope = (a * y).sum() / (a * a).sum()
    terms = (a * (y - slope * a)).sum(axis=1)
    se = np.sqrt(terms @ terms * len(terms) / (len(terms) - 1)) / (a * a).sum()
    return slope, se, y_fit - slope * a_fit + slope * np.arange(2)[:, None, None]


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


def unknown_probabilities(block, truth, rng):
    return replace(block, propensity=None)


SETTINGS = {
    "coin": (BASE | SMALL, None),
    "coin, 10 times": (BASE | SMALL | {"times": 10}, None),
    "coin, 30 units": (BASE | SMALL | {"units": 30}, None),
    "coin, 20,000 units × 16": (BASE | {"units": 20_000, "times": 16}, None),
    "Thompson sampling": (TRIALS["thompson"] | SMALL, None),
    "Thompson sampling, 30 units": (TRIALS["thompson"] | SMALL | {"units": 30}, None),
    "reactive, correlated noise": (HARD_TRIALS["reactive"] | SMALL, None),
    "assignment on a covariate": (BASE | SMALL, on_a_covariate),
    "arm given 5% of the time": (TRIALS["rare arm"] | SMALL, None),
    "0/1 outcomes, 2% ones": (TRIALS["binary"] | SMALL | {"intercept": -4.2}, None),
    "dropout": (TRIALS["dropout"] | SMALL, None),
    "outcomes lost more in one arm": (BASE | SMALL, lost_unevenly),
    "three arms": (BASE | SMALL | {"arms": 3}, None),
    "effects differ, sd 0.25": (TRIALS["varying"] | SMALL, None),
    "coin, no probabilities": (BASE | SMALL, unknown_probabilities),
    "200 looks, 50 units": (BASE | {"units": 50, "times": 200}, None),
}


def one_run(options, change, seed):
    block, truth = arrays(options, seed=seed)
    if change:
        block = change(block, truth, np.random.default_rng(seed))
    binary, (_, plain_se, fitted) = options.get("family") == "binary", regression(block)
    features = () if block.features is None else (COVARIATE,)
    estimate = fitted if block.propensity is None else None
    found, basis = figures(block, len(truth), estimate, features, discrete=binary)
    found = {name: values[1] for name, values in found.items()}
    # Only on the 0/1 scale is the population's effect other than the one that was set.
    true = (truth[1] - truth[0]).mean() if binary else options["ate"]

    def misses(name, value):
        return (found[name + "_lower"] > value) | (found[name + "_upper"] < value)

    steady = basis.weighting is not None and not options.get("effect_spread")
    return {
        "error": found["effect"] - true,
        "se": found["effect_se"],
        "width": found["effect_se"] / plain_se,
        "covered": not misses("effect", true),
        "on treated": not misses("effect_on_treated", true),
        "trend": misses("trend", 0),
        "spread": found["effect_sd_p"] < 0.05,
        "running": misses("running_effect", true).any() if steady else np.nan,
        "accused": bool(basis.weighting and basis.weighting.imbalances),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("names", nargs="*", help="Run only the settings that contain one of these.")
    arguments, rows = parser.parse_args(), []
    for name, setting in SETTINGS.items():
        if any(part in name for part in arguments.names or [""]):
            runs = pd.DataFrame(one_run(*setting, seed) for seed in range(arguments.runs))
            mean = runs.astype(float).mean()
            shares = {
                "Covered": "covered",
                "On the treated": "on treated",
                "Trend found": "trend",
                "Spread found": "spread",
                "Running ever misses": "running",
                "Probabilities doubted": "accused",
            }
            rows.append(
                {
                    "Trial": name,
                    "Bias / SE": f"{mean['error'] / mean['se']:z.2f}",
                    "SE / regression's": f"{mean['width']:.2f}",
                    **{t: f"{mean[k]:.1%}".replace("nan%", "") for t, k in shares.items()},
                }
            )
    print(markdown(rows))


if __name__ == "__main__":
    main()
