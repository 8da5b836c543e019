"""Every way in which dcf holds outcomes out, each seeded by its purpose.

| Held out | From | To |
|---|---|---|
| Test times | everything about the unit itself | let the user validate a run |
| Validation times | the distances | choose η, as the paper does |
| Choosing cells | the models' fits and the distances | choose ranks and weights, and calibrate |
| Scoring cells | the same, once those are chosen | score the methods |
| Folds of times | the unit's estimates in that fold | pick arms and value policies |
| Folds of units | the joint model's rows at the test times | predict those units there |

The masks are drawn here, and `Block.without` applies one.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcf.core.draws import generator
from dcf.core.layers import Layer, others_mean
from dcf.core.trial import Block, Donors, Units
from dcf.neighbours.finder import Finder, Rule, Work
from dcf.neighbours.threshold import TimeSplit

VALIDATION_SHARE = 0.2
"""The paper's."""
HIDDEN_SHARE = 0.1
"""Small enough that a fit without these cells is nearly the final one."""
FOLDS = 5
"""A unit's estimates in one fold still rest on four fifths of its times."""
SCORED_UNITS = 1024
"""Of each arm's sample. They tell methods a percent apart, for a quarter of a sample's search."""


def test_times(times: int, count: int, seed: int) -> np.ndarray:
    """(times,) bool with `count` random ones true."""
    return np.isin(np.arange(times), generator(seed, "test").permutation(np.arange(times))[:count])


def validation_times(usable: np.ndarray, how: str, seed: int) -> TimeSplit:
    times = np.flatnonzero(usable)
    hidden = np.zeros(len(usable), bool)
    if how == "none" or len(times) < 2:
        return TimeSplit(hidden, usable, 1.0)
    if how == "random":
        times = generator(seed, "split").permutation(times)
    count = max(1, round(VALIDATION_SHARE * len(times)))
    hidden[times[-count:]] = True
    return TimeSplit(hidden, hidden, 1 - count / len(times))


def time_folds(times: int, seed: int) -> np.ndarray:
    """(folds, times) bool: a random split of the times."""
    numbers = generator(seed, "folds").permutation(times) % FOLDS
    return numbers == np.unique(numbers)[:, None]


def unit_folds(ids: np.ndarray, folds: int = FOLDS) -> np.ndarray:
    """(folds, units) bool. A unit's fold follows from its id alone, so any block can tell it."""
    return ids % folds == np.arange(folds)[:, None]


def hide(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the seen cells at random, leaving every unit and every time at least one."""
    seen = ~np.isnan(y)
    rank = np.where(seen, rng.random(y.shape), -1.0)
    spare = seen & (rank < rank.max(axis=0, initial=-1))
    spare &= rank < rank.max(axis=1, keepdims=True, initial=-1)
    wanted = min(int(np.ceil(HIDDEN_SHARE * seen.sum())), int(spare.sum()))
    hidden = np.zeros(y.shape, bool)
    hidden.flat[rng.choice(np.flatnonzero(spare), wanted, replace=False)] = True
    return hidden


class HeldOut(NamedTuple):
    """Outcomes with two sets of cells that have none in common; each is (units, times)."""

    outcome: np.ndarray
    """NaN where not seen, and at the test times."""
    choosing: np.ndarray
    scoring: np.ndarray

    @staticmethod
    def of(y: np.ndarray, scored_units: int, seed: int, *keys: int) -> "HeldOut":
        choosing = hide(y, generator(seed, "hide", *keys))
        scoring = np.zeros(y.shape, bool)
        rest = np.where(choosing, np.nan, y)[:scored_units]
        scoring[:scored_units] = hide(rest, generator(seed, "score", *keys))
        return HeldOut(y, choosing, scoring)

    def take(self, rows: slice | np.ndarray) -> "HeldOut":
        return HeldOut(*(array[rows] for array in self))

    def without(self, cells: np.ndarray) -> np.ndarray:
        """The outcomes, with NaN at these cells too."""
        return np.where(cells, np.nan, self.outcome)

    def others_mean(self, rows: slice = slice(None)) -> np.ndarray:
        """For each outcome in these rows, the mean of all the others at its time."""
        count = np.count_nonzero(~np.isnan(self.outcome), axis=0)
        time_mean = np.nansum(self.outcome, axis=0) / np.maximum(count, 1)
        return others_mean(time_mean, count, self.outcome[rows])


def core_size(samples: Sequence[np.ndarray], most: int) -> int:
    """How many of each arm's first units the combined sample takes, to hold at most `most`."""
    size = max(map(len, samples))
    while size > 1 and len(np.unique(np.concatenate([s[:size] for s in samples]))) > most:
        size = size * 7 // 8
    return size


def scored_units(samples: Sequence[np.ndarray], core: int) -> int:
    """How many of the combined sample's first units can hold a scoring cell."""
    return len(np.unique(np.concatenate([s[: min(core, SCORED_UNITS)] for s in samples])))


class TuningSample:
    """For each arm, random units that were seen in it, with their held-out cells.

    The first `core` of every arm make the combined sample, so a rare arm has its share there.
    """

    def __init__(self, rule: Rule, core: int, *by_arm: Units) -> None:
        self.rule, self.core, self.by_arm = rule, core, by_arm
        self._masks = {
            layer: HeldOut.of(self._known(layer), min(core, SCORED_UNITS), rule.seed, *layer)[1:]
            for layer in rule.layers
        }

    def _known(self, layer: Layer) -> np.ndarray:
        return self.rule.known(layer, self.by_arm[layer.arm].block)

    def layer(self, layer: Layer) -> HeldOut:
        return HeldOut(self._known(layer), *self._masks[layer])

    def work(self, finder: Finder, layer: Layer, rows: slice, donors: Donors) -> Work:
        """Some of a layer's units as targets, whose distances leave out the choosing cells."""
        held, targets = self.layer(layer), self.by_arm[layer.arm].take(rows)
        kept = 1 - held.choosing.sum() / max(1, np.count_nonzero(~np.isnan(held.outcome)))
        if self.rule.distance_arm(layer.arm) != layer.arm:
            kept = 1.0  # Its distances rest on another arm's outcomes.
        return Work(finder, targets.without(held.choosing[rows]), donors, kept=kept)

    @cached_property
    def combined(self) -> Units:
        """In the order of the arms' samples, so that the units with scoring cells come first."""
        cores = [units.take(slice(self.core)) for units in self.by_arm]
        ids = np.concatenate([units.ids for units in cores])
        arms = np.concatenate([np.full(len(units.ids), arm) for arm, units in enumerate(cores)])
        ranks = np.concatenate([np.arange(len(units.ids)) for units in cores])
        # A unit that is in several arms' samples is taken where its rank is lowest.
        by_rank = np.argsort(ranks, kind="stable")
        taken = np.sort(by_rank[np.unique(ids[by_rank], return_index=True)[1]])
        ids, arms, ranks = ids[taken], arms[taken], ranks[taken]
        blocks = [units.block.take(ranks[arms == arm]) for arm, units in enumerate(cores)]
        return Units(ids, Block.concatenate(blocks)).take(np.argsort(ranks, kind="stable"))

    def spread_out(self, values: Sequence[np.ndarray], which: str) -> np.ndarray:
        """Each layer's values at its "choosing" or "scoring" cells, over the combined units.

        The result is (units, times), and NaN at all other cells.
        """
        ids = self.combined.ids
        out, by_id = np.full(self.combined.block.outcome.shape, np.nan), np.argsort(ids)
        for layer, layer_values in zip(self.rule.layers, values, strict=True):
            unit, time = np.nonzero(self._masks[layer][("choosing", "scoring").index(which)])
            core = unit < self.core
            rows = by_id[np.searchsorted(ids, self.by_arm[layer.arm].ids[unit[core]], sorter=by_id)]
            out[rows, time[core]] = np.broadcast_to(layer_values, unit.shape)[core]
        return out

    @cached_property
    def held(self) -> HeldOut:
        """The combined units' outcomes under whichever arm they got, with every layer's cells."""
        block, marks = self.combined.block, [np.zeros(1)] * len(self._masks)
        outcome = np.where((block.treatment >= 0) & ~self.rule.test_times, block.outcome, np.nan)
        return HeldOut(outcome, *(self.spread_out(marks, w) == 0 for w in ("choosing", "scoring")))
