"""From a screen's rough sums of squares to the bits that the float64 distance would give."""

from typing import NamedTuple

import numpy as np

from dcf.compiled import inner
from dcf.neighbours.distance import pair_distance
from dcf.neighbours.fast.frame import EXACT_INTEGERS
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add,
    as_floats,
    as_written,
    below,
    common_bits,
    load,
    lowest_bit,
    multiply,
    splat,
    store,
    without_lowest_bit,
)


class Question(NamedTuple):
    """Which pairs of some targets and donors lie within η, and room for the answer."""

    targets: tuple
    """`Histories.parts`, as is `donors`."""
    donors: tuple
    target_seen: np.ndarray
    """(targets, words) uint32"""
    donor_seen: np.ndarray
    """(panels, words, 64) uint32"""
    etas: np.ndarray
    """(etas, targets)"""
    band: np.ndarray
    """(etas, targets, 2) float32: a rough distance below [0] is within η; one above [1] is not."""
    min_overlap: int
    span: int
    exact_unit: float
    """What turns a rough sum into the exact one, if the outcomes are integers; else NaN."""
    squares: np.ndarray
    """(tile, 64) float32: the rough sums of a tile of targets against one panel."""
    shared: np.ndarray
    """(tile, 64) float32: their numbers of shared times."""
    verdicts: np.ndarray
    """(2, tile) uint64: their bits that are sure to be near, and those in doubt."""
    within: np.ndarray
    """(etas, panels, targets) uint64"""


@inner
def _count_shared(own: np.ndarray, theirs: np.ndarray, out: np.ndarray) -> None:
    as_written()
    for row in range(len(own)):
        both = splat(np.uint32(0))
        for word in range(own.shape[1]):
            both = add(both, common_bits(splat(own[row, word]), load(theirs, word * WIDTH)))
        store(out, row * WIDTH, as_floats(both))


@inner
def _compare(
    squares: np.ndarray,
    shared: np.ndarray,
    band: np.ndarray,
    min_overlap: int,
    span: int,
    out: np.ndarray,
) -> None:
    as_written()
    too_few = splat(np.float32(min_overlap - 0.5))
    for row in range(len(band)):
        total, count = load(squares, row * WIDTH), load(shared, row * WIDTH)
        defined = below(too_few, count)
        divisor = splat(np.float32(span)) if span else count
        near = defined & below(total, multiply(splat(band[row, 0]), divisor))
        far = below(multiply(splat(band[row, 1]), divisor), total)
        out[0, row], out[1, row] = near, defined & ~near & ~far


@inner
def decide(question: Question, first: int, rows: int, panel: int) -> None:
    """Turn `question.squares` into the bits of `rows` targets from `first` on, against a panel."""
    as_written()
    squares, shared, verdicts = question.squares, question.shared, question.verdicts
    targets, donors = question.targets, question.donors
    min_overlap, span = question.min_overlap, question.span
    _count_shared(question.target_seen[first : first + rows], question.donor_seen[panel], shared)
    for k in range(len(question.etas)):
        _compare(
            squares, shared, question.band[k][first : first + rows], min_overlap, span, verdicts
        )
        within = question.within[k, panel][first:]
        for row in range(rows):
            near, unsure = verdicts[0, row], verdicts[1, row]
            while unsure:
                lane = lowest_bit(unsure)
                unsure = without_lowest_bit(unsure)
                # Sums of squared integers are exact, which settles ties without a second look.
                exact = squares[row, lane] * question.exact_unit
                if exact < EXACT_INTEGERS:
                    distance = exact / shared[row, lane]
                else:
                    j = panel * WIDTH + lane
                    distance = pair_distance(targets, first + row, donors, j, min_overlap, span)
                near |= np.uint64(distance <= question.etas[k, first + row]) << np.uint64(lane)
            within[row] = near
