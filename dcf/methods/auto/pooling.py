"""Fitting the joint model to a trial's sample, and checking its effects and intervals there."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf.core.families import Family
from dcf.core.trial import Block, Feature, Units
from dcf.lowrank import factor
from dcf.lowrank.arms import ENOUGH_WITHIN, Arms, within_share
from dcf.lowrank.covariates import Columns, Predictors
from dcf.lowrank.fitting import Fitter, State
from dcf.lowrank.growing import grown
from dcf.lowrank.joint import Belief, Data, Joint, Point
from dcf.lowrank.latent import Latent
from dcf.methods._blend import beyond_chance
from dcf.methods._heldout import FOLDS, Sample
from dcf.methods.auto.pooled import Coding, Pooled

_DESIGN_VALUES = 2**24
"""Cells × covariate columns that a fit may hold; a sample with more is cut short."""
_DISAGREEMENT = 3.0
"""Standard errors between the model's effect and the weighted one at which the model gives way."""
_OWN_SHARE = 0.25
"""Of the shared factors' variance. Two unrelated arms' own factors have as much as their mean has,
and those of real trials have under a tenth."""
_MOST_SHARES = 8
"""Arms up to which their shares may be covariates, each with a slope in every arm."""
_TEST_STEPS = 4
"""Newton steps for the rows of the test times, which start from the prior."""


class Fits(NamedTuple):
    """One choice of model, fitted three times."""

    trained: Pooled
    """Without the choosing cells."""
    final: Pooled
    blind: Pooled
    """Without the scoring cells."""
    unlike: bool
    """Whether the arms' own time factors rival those that they share."""
    settled: bool
    moved: bool
    """Whether the effect was moved to agree with the assignment probabilities."""


def _may_go_with_level(block: Block, arms: int) -> bool:
    """Whether units chose their arms, or were chosen for them, in some way that was not recorded.

    That is so without probabilities, where units' shares of the arms differ by far more than
    chance, yet enough units see several arms to compare them within units.
    """
    if block.propensity is not None or not 1 < arms <= _MOST_SHARES:
        return False
    counts = np.array([(block.treatment == arm).sum(axis=1) for arm in range(arms)], np.float64)
    totals = counts.sum(axis=0)
    chance = np.count_nonzero(totals) / totals.sum()
    return bool(ENOUGH_WITHIN < within_share(counts) < 1 - 2 * chance)


def _coding(sample: Sample, covariates: Sequence[Feature], family: Family) -> Coding:
    block, y = sample.pooled.block, sample.held.outcome
    seen = ~np.isnan(y)
    given = np.bincount(block.treatment[seen], minlength=sample.rule.arms) > 0
    centre, scale = (y[seen].mean(), y[seen].std() or 1.0) if family.linear else (0.0, 1.0)
    arms = sample.rule.arms
    predictors = Predictors(covariates, arms if _may_go_with_level(block, arms) else 0)
    columns, numbers = Columns.of(block, predictors, seen), np.where(given, given.cumsum() - 1, -1)
    return Coding(predictors, sample.rule.test_times, columns, numbers, centre, scale)


def fit(
    sample: Sample,
    covariates: Sequence[Feature],
    family: Family,
    rank: int | None,
    scoring_rule: Callable[[Block], np.ndarray] | None,
    rng: np.random.Generator,
) -> Fits:
    """`scoring_rule` is `Setting.scores`."""
    coding, times = _coding(sample, covariates, family), sample.held.outcome.shape[1]
    rows = slice(max(64, _DESIGN_VALUES // (times * max(1, len(coding.columns.level)))))
    units, choosing, scoring = sample.pooled.take(rows), *(m[rows] for m in sample.held[1:])
    data = coding.data(units.block)
    seen = ~np.isnan(data.y)
    shares = np.bincount(data.arm[seen], minlength=coding.numbers.max() + 1) / seen.sum()
    # Half an outcome each way keeps the mean off its bounds.
    typical = (data.y[seen].sum() + 0.5) / (seen.sum() + 1)
    columns = coding.columns.covariate, coding.columns.in_effect(units.block, coding.predictors)
    fitter = Fitter(family, Arms.alike(shares, times), *columns, typical, rank)

    trained = grown(fitter, data, choosing, rng)
    final = fitter.refine(trained, data)
    blind = fitter.refine(final, data.without(scoring))
    belief = fitter.model(final).believe(data)
    excess = _excess(fitter, trained, final, data, choosing, rng)
    widening, untried = _effect_widening(final, belief), _untried(final, belief)
    # Where arms have factors of their own, so may be those that were too weak to fit.
    own_excess = excess if final.latent.arms and final.latent.arms.variances.surface else 0.0
    shift, doubt = _shift_to_probabilities(belief, units.block, coding, scoring_rule)

    def finished(state: State) -> Pooled:
        models = [fitter.model(state)]
        if coding.test_times.any():
            models = _with_test_times(fitter, state, units, coding)
        models = [_adjusted(model, shift, doubt + widening, own_excess) for model in models]
        return Pooled(coding, models, excess, untried)

    return Fits(
        finished(trained),
        finished(final),
        finished(blind),
        _share_little(final.latent),
        final.latent.settled,
        bool(shift.any()),
    )


def _share_little(latent: Latent) -> bool:
    assert latent.arms is not None
    own = np.mean(np.sum(latent.arms.departure[..., 1:].var(axis=1), axis=1))
    return bool(own > _OWN_SHARE * np.mean(np.sum(latent.loadings**2, axis=1)))


def _adjusted(model: Joint, shift: np.ndarray, doubt: np.ndarray, own: float) -> Joint:
    """Each arm's level moved by `shift`, with the (arms, arms) covariance `doubt` added.

    `own` is a variance that each arm's mean counts already, and that does not cancel in an effect.
    """
    rows, centring = model.rows.copy(), np.eye(len(shift)) - 1 / len(shift)
    steps = [shift, np.diag(doubt), np.diag(centring @ doubt @ centring + own * centring)]
    rows[..., 0] += np.array(steps)[..., None]
    return replace(model, rows=rows)


def _excess(
    fitter: Fitter,
    trained: State,
    final: State,
    data: Data,
    choosing: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """The variance of factors too weak to fit, and any held-out error that nothing explains."""
    if fitter.rank is None:
        strengths = (final.latent.loadings**2).mean(axis=0)
        unresolved = fitter.spectrum(final, data, rng).unresolved(strengths)
    else:
        unresolved = 0.0
    if not (fitter.family.linear and choosing.any()):
        return unresolved
    belief = fitter.model(trained).believe(data.without(choosing))
    expected = belief.noise(belief.fitted) + data.own_arm(belief.variance)
    return unresolved + beyond_chance(((data.y - belief.fitted) ** 2 - expected)[choosing])


def _untried(state: State, belief: Belief) -> np.ndarray:
    """(arms,) how much the variance of units' own effects could exceed the fit's, unnoticed.

    That is two standard errors, 2·√(2/Σ I²), where I is the precision with which a unit's outcomes
    compare the arm with its others. It is at most the baseline's own variance, or the noise's.
    """
    cells, latent = belief.model.cells(belief.data, belief.point), state.latent
    weight = np.array([mask.sum(axis=1) for _, mask in cells.by_arm()]) / latent.noise
    total, tiny = weight.sum(axis=0), np.finfo(float).tiny
    precision = weight * (total - weight) / np.maximum(total, tiny)
    noise = latent.noise if belief.model.family.linear else 1.0
    most = max(float(np.mean(np.sum(latent.loadings**2, axis=1))), noise)
    return np.minimum(2 * np.sqrt(2) / np.sqrt((precision**2).sum(axis=1) + 1e-12), most)


def _effect_widening(state: State, belief: Belief) -> np.ndarray:
    """(arms, arms) covariance that τ has beyond the fit's, which takes the units' z as known.

    The two differ where arms go with units. A contrast is taken less its mean at each time, which
    the fit has allowed for already.
    """
    arms, data, at = state.latent.arms, belief.data, belief.point
    assert arms is not None
    cells = belief.model.cells(data, at)
    weight = cells.mask * (belief.units.weight / state.latent.noise)[:, None]
    extra = np.zeros(len(arms.effect))
    for number, coding in enumerate(arms.coding.T):
        c = coding[data.arm]
        c -= (weight * c).sum(axis=0) / np.maximum(weight.sum(axis=0), np.finfo(float).tiny)
        left = belief.regression(c[..., None], np.ones((cells.arms, 1)), at)[0].item()
        if (whole := np.sum(weight * c**2)) * arms.effect_variance[number] > 1e-6:
            extra[number] = 1 / max(left, whole / weight.size) - 1 / whole
    return (arms.coding * extra) @ arms.coding.T


def _shift_to_probabilities(
    belief: Belief, block: Block, coding: Coding, scoring_rule: Callable[[Block], np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The (arms,) step in η that makes the model's effects agree with ψ, and its covariance.

    Both are zero unless they clearly disagree, as they do when the policy reacts to noise that
    lasts. ψ is unbiased then, but noisier than the model where the model is right.
    """
    arms, family = len(belief.eta), belief.model.family
    none = np.zeros(arms), np.zeros((arms, arms))
    if scoring_rule is None or block.propensity is None or arms < 2:
        return none
    block = replace(block, outcome=np.where(coding.test_times, np.nan, block.outcome))
    scores = scoring_rule(block)
    mean = family.mean(belief.eta, belief.variance)
    excess = (scores[coding.numbers >= 0] - coding.centre) / coding.scale - mean
    scored = ~np.isnan(excess).any(axis=0)
    if (groups := scored.any(axis=1).sum()) <= arms + 1:
        return none
    slope = np.sum(np.broadcast_to(family.slope(mean), mean.shape), axis=(1, 2), where=scored)
    by_unit = np.sum(excess, axis=2, where=scored) / slope[:, None]
    shift = by_unit.sum(axis=1)
    by_unit -= shift[:, None] * scored.sum(axis=1) / scored.sum()
    # Only differences between arms are at issue: the cells that were seen keep their mean.
    shares = np.bincount(belief.data.arm[scored], minlength=arms) / scored.sum()
    shift, by_unit = shift - shares @ shift, by_unit - shares @ by_unit
    covariance = by_unit @ by_unit.T * groups / (groups - 1)
    distance = shift @ np.linalg.pinv(covariance, 1e-9, hermitian=True) @ shift
    needed = (np.sqrt(arms - 1) - 1 + _DISAGREEMENT) ** 2 * (1 + _DISAGREEMENT * arms / groups)
    return (shift, covariance) if distance > needed else none


def _with_test_times(fitter: Fitter, state: State, units: Units, coding: Coding) -> list[Joint]:
    """For each fold of units, the model with the test times' rows fitted to all other units.

    Every z stays as the other times left it, so no outcome at a test time informs its own unit.
    """
    model, tested, latent = fitter.model(state), coding.test_times, state.latent
    known = model.believe(coding.data(units.block)).units
    data, models = coding.data(units.block, at_test_times=True), []
    assert latent.arms is not None
    own = latent.arms.unit_loadings(latent.noise)
    for fold in range(FOLDS):
        others = data.without((units.ids % FOLDS == fold)[:, None] & tested)
        refitted, at = model, Point(data.y, 0.0)
        for step in range(1 if model.family.linear else _TEST_STEPS):
            point = Belief(refitted, others, known).point
            at = at.towards(point) if step else point
            rows = factor.rows_given(
                latent, known, model.cells(others, at), ~tested, own, fitter.rank
            )
            new = fitter.model(state._replace(latent=rows)).rows
            refitted = replace(model, rows=np.where(tested[:, None], new, model.rows))
        models.append(refitted)
    return models
