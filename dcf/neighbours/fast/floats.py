"""The screen in float32, for weights and for outcomes too spread out for 16 bits.

Each target runs through its own seen times only, against a panel of 64 donors in registers, with
three instructions per time. It subtracts before it squares, so nothing cancels.
"""

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.neighbours.fast.frame import RUN, TARGET_TILE, Narrowed, as_panels
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add,
    add_square,
    add_to,
    as_written,
    load,
    multiply,
    splat,
    store,
    subtract,
)
from dcf.neighbours.fast.verdicts import PairQuery, count_shared, decide, empty_scratch

_ONE = np.uint64(1)


@inner
def _list_steps(
    values: np.ndarray, weight: np.ndarray, first: int, rows: int, steps: tuple
) -> None:
    """List the seen cells of a tile of targets, run by run, in the order that they are used.

    Each target's share of a run is padded to an even length with a NaN, which adds nothing.
    """
    as_written()
    offsets, own, roots, ends = steps
    filled = 0
    for run in range(len(ends)):
        for row in range(rows):
            ends[run, row] = filled
            for time in range(run * RUN, min((run + 1) * RUN, values.shape[1])):
                offsets[filled], own[filled] = time * WIDTH, values[first + row, time]
                if weight.size:
                    roots[filled] = np.sqrt(weight[first + row, time])
                filled += own[filled] == own[filled]
            offsets[filled], own[filled] = run * RUN * WIDTH, np.nan
            filled += filled % 2
        ends[run, rows] = filled


@inner
def _sum_squares(
    steps: tuple, rows: int, panel: np.ndarray, panel_roots: np.ndarray, squares: np.ndarray
) -> None:
    """Σ w_i·w_j·(y_i − y_j)² for a tile of targets against one panel."""
    as_written()
    offsets, own, roots, ends = steps
    zero = splat(np.float32(0))
    for row in range(rows):
        store(squares, row * WIDTH, zero)
    # Runs outermost: a run of the panel stays in the first-level cache while all targets pass.
    for run in range(len(ends)):
        for row in range(rows):
            # Two sums, so that neither waits for its last addition.
            even = odd = zero
            k, end = np.uint64(ends[run, row]), np.uint64(ends[run, row + 1])
            if panel_roots.size:
                for step in range(k, end):
                    root = multiply(splat(roots[step]), load(panel_roots, offsets[step]))
                    difference = subtract(splat(own[step]), load(panel, offsets[step]))
                    even = add_square(even, multiply(difference, root))
            else:
                while k < end:
                    even = add_square(even, subtract(splat(own[k]), load(panel, offsets[k])))
                    k += _ONE
                    odd = add_square(odd, subtract(splat(own[k]), load(panel, offsets[k])))
                    k += _ONE
            add_to(squares, row * WIDTH, add(even, odd))


@loop
def _screen(
    question: PairQuery, own: tuple, theirs: tuple, steps: tuple, scratch: np.ndarray
) -> None:
    (values, weight, seen), (panels, panel_roots, panel_seen) = own, theirs
    for first in range(0, len(values), TARGET_TILE):
        last = min(first + TARGET_TILE, len(values))
        _list_steps(values, weight, first, last - first, steps)
        for panel in range(len(panels)):
            _sum_squares(steps, last - first, panels[panel], panel_roots[panel], scratch)
            count_shared(seen[first:last], panel_seen[panel], scratch)
            decide(question, scratch, first, last, panel)


def screen(question: PairQuery, targets: Narrowed, donors: Narrowed) -> None:
    """Answer the question from sums in the frame's own units."""
    weight = donors.histories.weight
    roots = donors.values[:, :0] if weight is None else np.sqrt(weight).astype(np.float32)
    runs = -(-targets.times // RUN)
    size = TARGET_TILE * runs * (RUN + 1) + 1
    # Each step's offset in a panel, outcome and √weight, and where each target's steps start.
    lists = (np.zeros(size, kind) for kind in (np.uint32, np.float32, np.float32))
    steps = *lists, np.empty((runs, TARGET_TILE + 1), np.uint32)
    own = targets.values, targets.histories.parts[2], targets.seen
    theirs = as_panels(donors.values), as_panels(roots), as_panels(donors.seen)
    _screen(question, own, theirs, steps, empty_scratch())
