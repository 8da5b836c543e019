"""Simulated rollouts in plain arrays."""

from types import SimpleNamespace

import numpy as np

from dcf.core.trial import Block, Roles
from dcf.effects.imputation import impute
from tests.effects.plain import OneBlock, question_of
from tests.trials import HARD_TRIALS, arrays

ROLLOUT = HARD_TRIALS["rollout"]
EFFECT = ROLLOUT["ate"]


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
