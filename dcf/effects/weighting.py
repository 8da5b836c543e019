"""Scores from known probabilities and a past-only forecast, which are right under any policy.

They need the probabilities to be those with which the arms were given, and that is tested. If they
are, 1(A = a)/p − 1 has mean 0 given the past. So its sum against anything known before the arm is a
martingale, and is within a few of its standard deviations of 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.core.draws import generator
from dcf.core.trial import Block, Feature, Units
from dcf.core.variance import by_group, sandwich
from dcf.effects import forecast
from dcf.effects.scores import Scores, at_arm_given

_MANY_UNITS = 512
"""From here half the sample fits a forecaster as well as four fifths do, at a quarter the cost."""
_FEW_FOLDS, _MANY_FOLDS = 2, 5
"""The halves and the fifths."""
_REMAINDERS = 6
"""For each fold. Shuffled remainders keep a pattern in the units' numbers out of the folds."""
_ROUNDED = 0.02
"""The relative difference that rounding makes between probabilities that are the same."""
_ALWAYS_RANDOM = 0.01
"""No cell is left out for a probability between this and 1 less this, as policies clip there."""
_AT_THE_EDGE = 1e-3
"""Keeps rounding from leaving out one arm's cells of a policy that clips at exactly ε."""
_CLEAR_RESPONSE = 4.0
"""Standard deviations between an arm's share of missing outcomes and that of all arms. A
sound trial is then accused less than once in ten thousand."""
_CLEAR = 4.0
"""Standard deviations. A dozen sound checks pass it together in one trial in a thousand."""
_SLIGHT = 0.02
"""An imbalance that rounded probabilities can cause, and that a large trial would detect."""


def _groups(units: Units) -> np.ndarray:
    """(units,) each unit's cluster, or else its id."""
    return units.ids if units.block.cluster is None else units.block.cluster


def randomised(block: Block, least: float) -> np.ndarray:
    """(units, times) whether both the arm given and another had a probability of `least`."""
    assert block.propensity is not None
    return (block.treatment >= 0) & (block.propensity >= least) & (block.propensity <= 1 - least)


class Imbalance(NamedTuple):
    kind: str
    """One of "share", "time", "outcome", "feature" and "repeat"."""
    arm: int
    size: float
    """The mean of (1(A = a)/p − 1)·g, for a g of mean square 1."""
    feature: str = ""


def _chance_of_other(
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


def _imbalances(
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
        other = _chance_of_other(propensity, shares[given], shares[arm])
        odds = 1 / np.maximum(np.where(given == arm, propensity, other), 1 / used.sum()) - 1
        for (kind, name), values in known.items():
            variance = overlap * float((odds * values**2).sum())
            if size := _clear_mean(excess * values, variance, used, groups):
                yield Imbalance(kind, int(arm), size, name)


@dataclass(frozen=True)
class Weighting:
    """What is fitted on a sample, once, to score every block."""

    forecasters: Sequence[forecast.Forecaster]
    """One for each fold, fitted on the other folds."""
    fold_of: np.ndarray
    """The fold of each remainder of a group's number."""
    least: float
    """Cells are counted if the probability is within this and 1 less this."""
    shares: np.ndarray
    """(arms,) of the randomised cells."""
    response: np.ndarray
    """(arms,) how likely an outcome is to be recorded in the arm, relative to all arms."""
    uneven_response: bool
    imbalances: Sequence[Imbalance]
    odds_known: bool
    """Whether a control cell's probability tells that of the other arms, which no column holds."""

    @property
    def arms_last(self) -> bool:
        """Whether the probabilities are not those given the past, which then cannot be used."""
        return any(found.kind == "repeat" for found in self.imbalances)

    def weights(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """(units, times) the arm at randomised cells with an outcome, else −1; and 1/p, else 0."""
        assert block.propensity is not None
        counted = randomised(block, self.least) & ~np.isnan(block.outcome)
        given = np.where(counted, block.treatment, np.int8(-1))
        inverse = np.append(1 / self.response, 0.0)[given]
        return given, inverse / np.where(counted, block.propensity, 1.0)

    def scores(self, units: Units, control: int = 0) -> Scores:
        """Cross-fitted: a unit's forecaster never saw the unit, nor its cluster."""
        block, propensity = units.block, units.block.propensity
        assert propensity is not None
        prediction = np.empty((len(self.shares), *block.outcome.shape))
        folds = self.fold_of[_groups(units) % len(self.fold_of)]
        for fold in np.unique(folds):
            rows = np.flatnonzero(folds == fold)
            prediction[:, rows] = self.forecasters[fold].predict(block.take(rows))
        given, weight = self.weights(block)
        counted = given >= 0
        residual = np.where(counted, block.outcome - at_arm_given(prediction, given), 0.0)

        def odds(arm: int) -> np.ndarray:
            chance = _chance_of_other(propensity, self.shares[control], self.shares[arm])
            return weight * self.response[arm] * chance

        covered, known = randomised(block, self.least), odds if self.odds_known else None
        return Scores(prediction, covered, counted, given, residual, weight, known)


def _response(block: Block, used: np.ndarray, arms: int) -> tuple[np.ndarray, bool]:
    """Each arm's rate of recorded outcomes over the common one, and if they clearly differ."""
    assert block.propensity is not None
    arm, weight = block.treatment[used], 1 / block.propensity[used]
    recorded = ~np.isnan(block.outcome[used])
    common, mass = recorded.mean(), np.bincount(arm, weight, arms)
    excess = np.bincount(arm, weight * (recorded - common), arms)
    rate = common + excess / np.maximum(mass, 1)
    variance = common * (1 - common) * np.bincount(arm, weight**2, arms) * (1 - 1 / arms)
    uneven = bool((excess**2 > _CLEAR_RESPONSE**2 * variance).any())
    answered = np.bincount(arm[recorded], minlength=arms) > 0
    return np.divide(rate, common, np.ones(arms), where=answered), uneven


def _odds_known(block: Block, used: np.ndarray, arms: int) -> bool:
    """They are with two arms, or if all units have the same probabilities at each time."""
    assert block.propensity is not None
    place = (np.nonzero(used)[1] * arms) + block.treatment[used]
    propensity, one_of_them = block.propensity[used], np.zeros(used.shape[1] * arms)
    one_of_them[place] = propensity
    return arms == 2 or np.allclose(propensity, one_of_them[place], rtol=_ROUNDED)


def fit(
    units: Units,
    arms: int,
    covariates: Sequence[Feature] = (),
    seed: int = 0,
    delay: int = 1,
    cells: int | None = None,
) -> Weighting | None:
    """Fit on a sample of a trial of `cells` cells; None if no outcome in it was randomised.

    `delay` is the number of times that an arm spans: 1, or the length of a sequence of arms.

    A cell whose probability is within ε of 0 or 1 is left out, where ε is the least of 0.01,
    1/√cells and a tenth of the rarest arm's share. One such cell could outweigh the standard error,
    and as it mostly takes the likely arm, the interval would not show that. With two arms the rule
    depends on the past alone, so the effect is unbiased for the cells that remain. With more, a
    cell that took a likely arm does not show that another was unlikely. Leaving out only those that
    took it would be a bias, so ε is squared, or raised to the power `delay`.
    """
    sample, groups = units.block, _groups(units)
    counts = np.bincount(sample.treatment[sample.treatment >= 0], minlength=arms)
    if sample.propensity is None or not counts.any():
        return None
    rarest = counts[counts > 0].min() / counts.sum()
    least = min(_ALWAYS_RANDOM, (cells or sample.outcome.size) ** -0.5, rarest / 10)
    least = (least ** max(2, delay) if arms > 2 else least) * (1 - _AT_THE_EDGE)
    used = randomised(sample, least)
    if np.isnan(sample.outcome[used]).all():
        return None
    shares = np.bincount(sample.treatment[used], minlength=arms) / used.sum()
    if delay > 1:  # These are measured after the sequence's first arms.
        sample, covariates = replace(sample, context=None), ()
    failed = tuple(_imbalances(sample, used, shares, groups, covariates, delay))
    folds = _FEW_FOLDS if len(np.unique(groups)) >= _MANY_UNITS else _MANY_FOLDS
    fold_of = generator(seed, "forecast folds").permutation(folds * _REMAINDERS) % folds
    response, odds_known = _response(sample, used, arms), _odds_known(sample, used, arms)
    weighting = Weighting((), fold_of, least, shares, *response, failed, odds_known)

    # With no other unit to learn from, a constant shared by the arms leaks next to nothing.
    flat = np.full((arms, used.shape[1]), np.nanmean(sample.outcome[used]))
    own_past, fold = None if weighting.arms_last else delay, fold_of[groups % len(fold_of)]
    fitted = [
        forecast.fit(sample.take(fold != k), arms, covariates, own_past) for k in range(folds)
    ]
    return replace(weighting, forecasters=[f or forecast.Forecaster(flat) for f in fitted])


def sample_scores(
    block: Block, arms: int, covariates: Sequence[Feature] = (), seed: int = 0, delay: int = 1
) -> np.ndarray:
    """(arms, units, times) ψ of a sample, from forecasters fitted on the sample itself.

    It is NaN at cells that are unavailable, have no outcome, or were not randomised.
    """
    units = Units(np.arange(len(block)), block)
    weighting = fit(units, arms, covariates, seed, delay)
    if weighting is None:
        return np.full((arms, *block.outcome.shape), np.nan)
    return weighting.scores(units).values
