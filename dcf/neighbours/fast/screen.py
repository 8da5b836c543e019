"""Which pairs lie within η: decided in narrow numbers where rounding cannot matter, else in float64.

Both screens visit only the times at which the target is seen. That is T steps a pair over all arms,
where the matrix-product form takes 3·T multiply-adds for each arm.
"""

import numpy as np

from dcf.neighbours.distance import Metric, whole_words
from dcf.neighbours.fast import floats, integers
from dcf.neighbours.fast.frame import RUN, TARGET_TILE, Narrowed, aligned_zeros, as_panels
from dcf.neighbours.fast.lanes import WIDTH
from dcf.neighbours.fast.verdicts import Question

_ROUNDING = 2.0**-24
"""The relative error of one float32 operation."""
_UNDERFLOW = 1e-18
"""Differences below this have squares that float32 rounds coarsely, or to zero."""
_COARSEST = 2.0**-9
"""On a grid coarser than this share of √η, second looks cost more than integers save."""


def _rounding_band(
    targets: Narrowed, donors: Narrowed, roots: np.ndarray, slack: float
) -> np.ndarray:
    """(etas, targets, 2): a rough √ρ below [0] is within `roots`, and one above [1] is not.

    Narrowing moves each difference d by a few roundings of |y_i| + |y_j| ≤ 2·|y_i| + |d|, and so
    moves √ρ by a few roundings of the target's norm and of √ρ itself. Summing adds a rounding for
    each time in a run and for each run. A grid moves each d, and so √ρ, by at most `slack`.
    """
    relative = (RUN + targets.times / RUN + 16) * _ROUNDING
    weight = np.sqrt(targets.heaviest * donors.heaviest)
    absolute = 8 * _ROUNDING * weight * targets.norms + _UNDERFLOW + slack
    return np.stack([roots * (1 - relative) - absolute, roots * (1 + relative) + absolute], axis=-1)


def pairs_within(
    targets: Narrowed, donors: Narrowed, etas: np.ndarray, metric: Metric
) -> np.ndarray:
    """(etas, targets, words) uint64: bit j says that ρ[i, j] ≤ η, as `pair_distance` has it.

    `etas` is (etas,), or (etas, targets) for thresholds of each target's own.
    """
    units, scale = len(targets.values), targets.frame.scale
    etas = np.broadcast_to(etas.T, (units, len(etas))).T.astype(np.float64, order="C")
    roots = np.sqrt(np.fmax(etas, 0)) / scale
    whole = targets.whole and donors.whole and not metric.span

    spacing = integers.grid(targets, donors)
    on_grid = whole and spacing * scale <= 1
    fine = np.isfinite(spacing) and np.mean(spacing <= _COARSEST * roots) >= 0.5
    in_integers = not metric.span and (on_grid or fine)
    rounded = in_integers and not on_grid

    unit = spacing if in_integers else 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        band = _rounding_band(targets, donors, roots, spacing if rounded else 0.0)
        band = ((np.fmax(band, 0) / unit) ** 2).astype(np.float32)
    band[~(etas >= 0)] = -1
    question = Question(
        targets.histories.parts,
        donors.histories.parts,
        targets.histories.seen.view(np.uint32),
        as_panels(donors.histories.seen.view(np.uint32)),
        etas,
        band,
        metric.min_overlap,
        metric.span,
        float((unit * scale) ** 2) if whole and not rounded else np.nan,
        aligned_zeros((TARGET_TILE, WIDTH), np.float32),
        aligned_zeros((TARGET_TILE, WIDTH), np.float32),
        np.empty((2, TARGET_TILE), np.uint64),
        np.empty((len(etas), whole_words(len(donors.values)), units), np.uint64),
    )
    if in_integers:
        integers.screen(question, targets, donors, spacing)
    else:
        floats.screen(question, targets, donors)
    return question.within.transpose(0, 2, 1).copy()
