"""Simulated rollouts in plain arrays."""

from types import SimpleNamespace

import numpy as np

from dcf.core.trial import Block, Feature, Roles
from dcf.effects.imputation import impute
from tests.effects.plain import OneBlock, question_of
from tests.trials import HARD_TRIALS, arrays

ROLLOUT = HARD_TRIALS["rollout"]
EFFECT = ROLLOUT["ate"]


COVARIATES = Feature("x", 0), Feature("kind", 1, ("a", "b", "c"))


def messy(seed, units=40, times=12):
    """Three arms, weights, covariates, gaps, returns, and a unit and time with no control."""
    rng = np.random.default_rng(seed)
    shape = units, times
    arm = (np.arange(times) >= rng.integers(0, times + 6, (units, 1))) * rng.integers(
        1, 3, (units, 1)
    )
    arm[rng.random(shape) < 0.05] = 0
    arm[0], arm[:, -1] = 1, np.maximum(arm[:, -1], 1)
    arm[rng.random(shape) < 0.05] = -1
    features = np.stack([rng.normal(arm, 1), rng.integers(0, 3, shape)], axis=-1)
    outcome = rng.normal(arm + features.sum(axis=-1) + 3 * rng.random((units, 1)))
    outcome[rng.random(shape) < 0.1] = np.nan
    features[rng.random(features.shape) < 0.02] = np.nan
    return Block(outcome, arm.astype(np.int8), features=features, weight=rng.uniform(0.2, 3, shape))


class Columns:
    """One fit's figures by name, for each treated arm as a whole or by lag."""

    def __init__(self, imputed, alpha):
        self.layout, self.ratio, self.imputed = imputed.layout, imputed.ratio(alpha), imputed
        ends = imputed.estimate.tested(alpha)
        self.values = {suffix[1:] or "estimate": values for suffix, values in ends.items()}
        self.values["cells"] = imputed.cells

    def whole(self, name):
        if name in ("observed", "from_donors"):
            return getattr(self.imputed, name)
        return self.layout.wholes(self.values[name])

    def by_lag(self, name):
        return self.layout.by_lag(self.values[name])


def analyse(block, rank, alpha=0.05, covariates=()):
    """The imputation estimator on one block, whatever its design would be taken for."""
    arms, roles = max(2, block.treatment.max() + 1), Roles(tuple(covariates))
    found = impute(OneBlock(block), question_of(block, arms, roles, rank=rank, alpha=alpha))
    effect, placebo = Columns(found.effect, alpha), Columns(found.placebo, alpha)
    return SimpleNamespace(effect=effect, placebo=placebo, rank=found.rank, raised=found.raised)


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


def usable(block):
    return (block.treatment >= 0) & ~np.isnan(block.outcome + block.features.sum(axis=-1))


def imputed(block, fitted):
    """Outcome less fit at every cell; NaN where the fitted cells do not determine it."""
    units, times = block.outcome.shape
    unit, time = np.indices((units, times)).reshape(2, -1)
    x, kind = np.nan_to_num(block.features.reshape(-1, 2).T)
    design = np.column_stack([np.eye(units)[unit], np.eye(times)[time], x, kind == 1, kind == 2])
    rows, y = fitted.ravel(), block.outcome.ravel()
    root = np.sqrt(block.weight.ravel()[rows])
    weighted = root[:, None] * design[rows]
    inverse = np.linalg.pinv(weighted, 1e-10)
    determined = np.abs(design - design @ inverse @ weighted).max(axis=1) < 1e-8
    return np.where(determined, y - design @ inverse @ (root * y[rows]), np.nan).reshape(units, -1)


def mean(block, errors, cells):
    cells = cells & ~np.isnan(errors)
    return np.average(errors[cells], weights=block.weight[cells]) if cells.any() else np.nan
