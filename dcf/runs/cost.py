"""A run's processor time, from its shape and the method's `Cost`.

The constants are seconds on one core of the machine on the performance page.
"""

from dcf.neighbours.fast.lanes import WIDTH
from dcf.stages.analysis import Specification
from dcf.stages.sizing import Resources, sample_units
from dcf.stages.tune import curve_units

_PAIR_TIME, _PAIR_TIME_LAYER, _PAIR_LAYER = 4.2e-11, 1.2e-11, 1.3e-9
"""For a pair of units. A screen visits each time in one layer, and the rest is in every layer."""
_CURVE_PAIR_LAYER = 1.5e-8
"""For a pair that is judged and summed at all of the candidate thresholds."""
_DONOR_CELL_LAYER = 1.2e-8
"""To lay out a donor's cell, which each block of targets does anew."""
_TRADED = 0.6
"""The share of a search that is left when most pairs are screened once."""
_CAPPED = 4
"""With --max-neighbors, a second search and the draws."""
_SAMPLE_SEARCHES = 1.8
"""The sample's neighbours are found to fit the method, and then most of them to score it."""
_UNIT_CELLS = 16
"""What a unit costs whatever its length, in cells."""
_UNITS_AS_TUNING = 10_000
"""So many units' pairs of times cost as much as tuning on them does."""
_ARM_POWER, _MOST_ARMS = 2.6, 6
"""The joint fit grows nearly as the cube of its rank, which grows with the arms up to a cap."""


def _sampled_cells(design: Specification) -> int:
    units, times = design.axes.shape
    return sample_units(units, times) * max(times, WIDTH)


def serial_seconds(design: Specification) -> float:
    """The fit that is one task, however many workers there are."""
    arms = min(len(design.arms), _MOST_ARMS)
    two_arms = 2 * design.estimator.cost.joint_cell * _sampled_cells(design)
    return two_arms * (arms / 2) ** _ARM_POWER


def _search_seconds(design: Specification, trades_tiles: bool) -> float:
    (units, times), layers = design.axes.shape, len(design.rule.layers)
    sample, rows = sample_units(units, times), design.workload.largest_rows(Resources())
    targets = _SAMPLE_SEARCHES * sample + (units if design.estimator.searches else 0)
    layout = times * layers * _DONOR_CELL_LAYER * targets / rows
    if trades_tiles and design.estimator.searches:
        targets -= (1 - _TRADED) * units
    pair = times * (_PAIR_TIME + _PAIR_TIME_LAYER * layers) + _PAIR_LAYER * layers
    pair *= 1 if design.options.max_neighbors is None else _CAPPED
    curves = min(sample, curve_units(times / layers)) * layers * _CURVE_PAIR_LAYER
    return design.donor_count * (targets * pair + curves + layout)


def core_seconds(design: Specification, trades_tiles: bool = False) -> float:
    """Of the whole run, with `serial_seconds` among them."""
    (units, times), cost = design.axes.shape, design.estimator.cost
    layer = (
        cost.cell * units * (times + _UNIT_CELLS)
        + cost.sampled_cell * _sampled_cells(design)
        + cost.time_pair * times**2 * (1 + units / _UNITS_AS_TUNING)
    )
    searches = _search_seconds(design, trades_tiles)
    return len(design.rule.layers) * layer + searches + serial_seconds(design)
