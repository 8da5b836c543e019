"""Whether the probabilities can be those with which the arms were given.

If they are, 1(A = a)/p − 1 has mean 0 given the past. So its sum against anything known before the
arm is a martingale, and is within a few of its standard deviations of 0.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dcf.core.trial import Block, Feature
from dcf.core.variance import by_group, sandwich

_CLEAR = 4.0
"""Standard deviations. A dozen sound checks pass it together in one trial in a thousand."""
_SLIGHT = 0.02
"""An imbalance that rounded probabilities can cause, and that a large trial would detect."""


class Imbalance(NamedTuple):
    kind: str
    """One of "share", "time", "outcome", "feature" and "repeat"."""
    arm: int
    size: float
    """The mean of (1(A = a)/p − 1)·g, for a g of mean square 1."""
    feature: str = ""


def chance_of_other(
    propensity: np.ndarray, share_given: np.ndarray | float, share_other: float
) -> np.ndarray:
    """The probability of an arm that was not given, from that of the arm that was.

    It is exact for two arms. With more, the arms not given divide the rest by their shares.
    """
    return (1 - propensity) * (share_other / np.maximum(1 - share_given, 1e-12))


def _clear_mean(terms: np.ndarray, variance: float, used: np.ndarray, groups: np.ndarray) -> float:
    """The mean of `terms` over the `used` cells if it is clearly not 0, or else 0.

    Its variance is the largest of that under the probabilities, that of independent terms, and that
    of independent groups, as arms may be drawn for several cells at once.
    """
    mean = terms.sum() / max(used.sum(), 1)
    of_groups = sandwich(by_group(terms.sum(axis=1) - mean * used.sum(axis=1), groups))
    variance = max(variance, float(np.square(terms).sum()), float(of_groups))
    return float(mean) if terms.sum() ** 2 > _CLEAR**2 * variance and abs(mean) > _SLIGHT else 0.0


def _standardised(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    known = used & ~np.isnan(values)
    if not known.any() or np.ptp(values[known]) == 0:
        return np.zeros(used.shape)
    return np.where(known, (values - values[known].mean()) / values[known].std(), 0.0)


def _centred(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`values` less their mean among the cells with the same code."""
    known, size = ~np.isnan(values), int(codes.max()) + 1
    totals, counts = (np.bincount(codes[known], x, size) for x in (values[known], None))
    return values - (totals / np.maximum(counts, 1))[codes]


def _earlier(values: np.ndarray, present: np.ndarray, delay: int, fill: float) -> np.ndarray:
    """Each unit's last present value that is `delay` or more times before the cell."""
    last = np.maximum.accumulate(np.where(present, np.arange(values.shape[1]), -1), axis=1)
    carried = np.where(last >= 0, np.take_along_axis(values, last, axis=1), fill)
    return np.pad(carried, ((0, 0), (delay, 0)), constant_values=fill)[:, : values.shape[1]]


def imbalances(
    block: Block,
    used: np.ndarray,
    shares: np.ndarray,
    groups: np.ndarray,
    features: Sequence[Feature],
    delay: int,
) -> Iterator[Imbalance]:
    """The checks that the `used` cells of a sample clearly fail; `groups` is (units,) clusters."""
    assert block.propensity is not None
    given, available = block.treatment, block.treatment >= 0
    propensity = np.where(used, block.propensity, 0.5)
    # Under carry-over, neighbouring cells share draws.
    overlap = 2 * delay - 1
    before = _earlier(given, available, delay, -1)
    follows = used & (before >= 0)
    # Scaled to average 1 in each arm, so that wrong shares do not pass for arms that last.
    mean_weight = np.bincount(given[used], 1 / propensity[used], len(shares)) / used.sum()
    weight = 1 / (propensity * np.where(used, mean_weight[given], 1.0))
    repeats = np.where(follows, np.where(given == before, weight, 0.0) - 1, 0.0)
    odds_against = (1 / np.maximum(shares, 1 / used.sum()) - 1)[before[follows]].sum()
    if repeat := _clear_mean(repeats, overlap * odds_against, follows, groups):
        yield Imbalance("repeat", 0, repeat)

    known = {
        ("share", ""): np.where(used, 1.0, 0.0),
        ("time", ""): _standardised(np.indices(used.shape)[1].astype(float), used),
    }
    # An arm that lasts is rightly related to its own effect, so that is taken out of the outcome.
    outcome = _earlier(block.outcome, available & ~np.isnan(block.outcome), delay, np.nan)
    alike = (before.astype(np.intp) + 1) * used.shape[1] + np.arange(used.shape[1])
    known["outcome", ""] = _standardised(_centred(np.where(used, outcome, np.nan), alike), used)
    if not repeat:
        known |= {("feature", f.name): _standardised(f.values(block), used) for f in features}
    for arm in np.flatnonzero(shares):
        excess = np.where(given == arm, 1 / propensity, 0.0) - 1
        other = chance_of_other(propensity, shares[given], shares[arm])
        odds = 1 / np.maximum(np.where(given == arm, propensity, other), 1 / used.sum()) - 1
        for (kind, name), values in known.items():
            variance = overlap * float((odds * values**2).sum())
            if size := _clear_mean(excess * values, variance, used, groups):
                yield Imbalance(kind, int(arm), size, name)
