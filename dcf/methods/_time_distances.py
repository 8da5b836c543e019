"""The distances between times, summed over all units of the trial a block at a time."""

import numpy as np

from dcf.core.errors import InputError
from dcf.core.layers import Layer
from dcf.core.reduction import Arrays
from dcf.core.trial import Units
from dcf.methods._base import Bench
from dcf.methods._heldout import Sample
from dcf.neighbours.rule import Rule
from dcf.neighbours.times import shared_units, time_distances, time_sums

MOST_TIME_PAIRS = 2**24
"""Layers × times × times. Every worker holds so many distances, which is 134 MB."""


def refuse_long(name: str, layers: int, times: int) -> None:
    if layers * times**2 > MOST_TIME_PAIRS:
        raise InputError(
            f"--method {name} holds the distance of every two times, for each arm and context, "
            f"and so takes at most {int((MOST_TIME_PAIRS / layers) ** 0.5):,} times here, not "
            f"{times:,}. Use coarser times, or --method auto or nn."
        )


def _lending(rule: Rule) -> list[Layer]:
    return [layer for layer in rule.layers if rule.distance_arm(layer.arm) == layer.arm]


def _unsampled_sums(units: Units, sample: Sample) -> Arrays:
    """The sampled units are added later, once for each set of cells that is hidden."""
    rule, sums = sample.rule, []
    for layer in _lending(rule):
        others = units.take(~np.isin(units.ids, sample.by_arm[layer.arm].ids))
        sums.append(time_sums(rule.histories(layer, others.block)))
    return {"sums": np.array(sums), "units": np.array(len(units.ids))}


def _layer_distances(sample: Sample, layer: Layer, unsampled: np.ndarray, units: int) -> Arrays:
    rule, held = sample.rule, sample.layer(layer)
    whole = rule.histories(layer, sample.by_arm[layer.arm].block)
    sums = unsampled + time_sums(whole)
    # The weighted distance divides by all units. Hidden cells count as the mean of the others.
    scale = shared_units(sums) / units if rule.weighted else 1.0
    found = {"final": time_distances(sums, rule.min_overlap) * scale}
    for name, hidden in (("choosing", held.choosing), ("scoring", held.scoring)):
        sums = unsampled + time_sums(whole.without(hidden))
        found[name] = time_distances(sums, rule.min_overlap) * scale
    return found


def distances(bench: Bench) -> Arrays:
    """(arms, strata, times, times) "final" ones, and without "choosing" or "scoring" cells."""
    rule = bench.setting.finder.rule
    lending = _lending(rule)
    size = 8 * len(lending) * len(rule.test_times) ** 2
    total = bench.summed("time sums", _unsampled_sums, bench.sample, size=size)
    calls = [
        (_layer_distances, bench.sample, layer, sums, int(total["units"]))
        for layer, sums in zip(lending, total["sums"], strict=True)
    ]
    found = dict(zip(lending, bench.run("time distances", calls), strict=True))
    lent = [found[Layer(rule.distance_arm(arm), stratum)] for arm, stratum in rule.layers]
    shape = rule.arms, rule.strata, *total["sums"].shape[1:]
    return {name: np.reshape([layer[name] for layer in lent], shape) for name in lent[0]}
