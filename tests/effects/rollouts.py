"""Simulated rollouts in plain arrays."""

import numpy as np

from dcf.core.trial import Block, Roles
from dcf.effects.rollout.panel import Panel
from tests.trials import HARD_TRIALS, arrays

ROLLOUT = HARD_TRIALS["rollout"]
EFFECT = ROLLOUT["ate"]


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
