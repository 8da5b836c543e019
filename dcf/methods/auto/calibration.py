"""The joint model fitted to a trial's sample, with its effects and intervals checked there.

The posterior variance takes the model's form and its rank as right. What is measured here is what
that leaves out, and whether the model's effects agree with those that the design alone gives.
"""

from dataclasses import replace

import numpy as np

from dcf.core.draws import generator, sample_size
from dcf.core.families import FAMILIES
from dcf.core.reduction import Sums
from dcf.core.state import to_arrays
from dcf.core.trial import Block, Units
from dcf.core.variance import sandwich
from dcf.lowrank.posterior import TINY, own_arm
from dcf.methods._base import Setting
from dcf.methods._calibration import beyond_chance
from dcf.methods._heldout import TuningSample, unit_folds
from dcf.methods.auto.arms import rows_given
from dcf.methods.auto.covariates import JointEncoding
from dcf.methods.auto.fitting import FitState, Fitter, watched_units, with_chosen_rank
from dcf.methods.auto.model import (
    NEWTON_STEPS,
    Coefficients,
    JointParameters,
    JointPosterior,
    Linearisation,
    Observations,
)
from dcf.methods.auto.prediction import JointModel

_DESIGN_VALUES = 2**24
"""Cells × covariate columns that a fit may hold, which is 134 MB; a larger sample is cut short."""
_DISAGREEMENT = 3.0
"""Standard errors between the model's effect and the weighted one at which the model gives way.
Chance gives that in one run of 370."""
_OWN_SHARE = 0.25
"""Of the shared factors' variance. Two unrelated arms' own factors have as much as their mean has,
and those of real trials have under a tenth."""
_NEWTON_TOLERANCE = 0.05
"""Of the posterior variance of η. A further Newton step whose mean square is under this would
widen an interval by 2.5%, were it counted as error."""


def fit(sample: TuningSample, setting: Setting) -> Sums:
    """One choice of `JointModel`, as arrays, fitted three times; and what there is to say of it.

    "trained" has not seen the choosing cells, nor "held_out" the scoring cells; "final" has both.
    "unlike" says that the arms' own time factors rival those that they share, and "moved" that the
    effect was moved to agree with the assignment probabilities.
    """
    options, rng = setting.options, generator(setting.options.seed, "joint")
    encoding = JointEncoding.of(sample, setting.covariates, FAMILIES[options.family])
    values_per_unit = len(encoding.test_times) * max(1, len(encoding.columns))
    rows = slice(sample_size(values_per_unit, _DESIGN_VALUES, most=np.inf))
    units, held = sample.combined.take(rows), sample.held.take(rows)
    data = encoding.observations(units.block)
    fitter = _fitter(encoding, units.block, data, setting)

    trained = with_chosen_rank(fitter, data, held.choosing, rng)
    final = fitter.refine(trained, data)
    held_out = fitter.refine(final, data.without(held.scoring))

    posterior = fitter.posterior(final, data)
    excess = _unresolved(fitter, final, data, rng)
    excess += _unexplained(fitter, trained, data, held.choosing)
    # Where arms have factors of their own, so may be those that were too weak to fit.
    own_excess = excess if final.arms.variances.surface else 0.0
    shift, covariance = _shift_to_probabilities(posterior, units.block, encoding, setting)
    covariance = covariance + _effect_widening(final, posterior)
    untried = _untried(final, posterior)

    fits: Sums = {"unlike": np.array(_share_little(final)), "moved": np.array(shift.any())}
    converged = final.latent.converged and _units_converged(posterior)
    for name, state in (("trained", trained), ("held_out", held_out), ("final", final)):
        folds = [fitter.parameters(state)]
        if encoding.test_times.any():
            folds, settled = _with_test_times(fitter, state, units, encoding)
            converged &= settled
        folds = [_adjusted(parameters, shift, covariance, own_excess) for parameters in folds]
        fits[name] = to_arrays(JointModel(encoding, folds, excess, untried), "joint")
    return {**fits, "converged": np.array(converged)}


def _fitter(encoding: JointEncoding, block: Block, data: Observations, setting: Setting) -> Fitter:
    seen = data.seen
    return Fitter(
        FAMILIES[setting.options.family],
        shares=np.bincount(data.arm[seen], minlength=encoding.arm_numbers.max() + 1) / seen.sum(),
        feature=np.array([column.feature for column in encoding.columns]),
        in_effect=encoding.in_effect(block),
        # Half an outcome each way keeps the mean off its bounds.
        mean_outcome=(data.y[seen].sum() + 0.5) / (seen.sum() + 1),
        rank=setting.options.rank,
    )


def _is_small_step(step: np.ndarray, variance: np.ndarray) -> bool:
    return bool(np.mean(step**2) < _NEWTON_TOLERANCE * np.mean(variance))


def _units_converged(posterior: JointPosterior) -> bool:
    """Whether the fixed number of Newton steps that every unit gets is enough in this trial."""
    parameters = posterior.parameters
    if parameters.family.linear:
        return True
    last = parameters.posterior(posterior.data.take(watched_units(posterior.data)))
    further = parameters.newton_step(last.data, last.point)
    return _is_small_step(further.eta - last.eta, last.variance)


def _factor_variance(state: FitState) -> float:
    """The variance per cell that the shared factors account for."""
    return float(np.mean(np.sum(state.latent.loadings**2, axis=1)))


def _share_little(state: FitState) -> bool:
    own_loadings = state.arms.departure[..., 1:]
    own_variance = np.mean(np.sum(own_loadings.var(axis=1), axis=1))
    return bool(own_variance > _OWN_SHARE * _factor_variance(state))


def _adjusted(
    parameters: JointParameters, shift: np.ndarray, covariance: np.ndarray, own: float
) -> JointParameters:
    """Each arm's level moved by `shift`, whose (arms, arms) `covariance` is added to its error.

    `own` is a variance that each arm's mean counts already, and that does not cancel in an effect.
    """

    def with_level(rows: np.ndarray, step: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        rows[..., 0] += step[:, None]
        return rows

    rows, centring = parameters.rows, np.eye(len(shift)) - 1 / len(shift)
    of_contrasts = centring @ covariance @ centring + own * centring
    moved = Coefficients(
        with_level(rows.mean, shift),
        with_level(rows.variance, np.diag(covariance)),
        with_level(rows.contrast_variance, np.diag(of_contrasts)),
    )
    return replace(parameters, rows=moved)


def _unresolved(
    fitter: Fitter, state: FitState, data: Observations, rng: np.random.Generator
) -> float:
    """The variance of factors too weak to fit. A rank that the user gave is taken as right."""
    if fitter.rank is not None:
        return 0.0
    strengths = (state.latent.loadings**2).mean(axis=0)
    return fitter.spectrum(state, data, rng).unresolved(strengths)


def _unexplained(
    fitter: Fitter, trained: FitState, data: Observations, choosing: np.ndarray
) -> float:
    """The held-out squared error beyond the noise and the posterior variance."""
    if not (fitter.family.linear and choosing.any()):
        return 0.0
    posterior = fitter.posterior(trained, data.without(choosing))
    expected = posterior.noise(posterior.fitted) + own_arm(posterior.variance, data.arm)
    return beyond_chance(((data.y - posterior.fitted) ** 2 - expected)[choosing])


def _untried(state: FitState, posterior: JointPosterior) -> np.ndarray:
    """(arms,) how much the variance of units' own effects could exceed the fit's, unnoticed.

    That is two standard errors, 2·√(2/Σ I²), where I is the precision with which a unit's outcomes
    compare the arm with its others. It is at most the baseline's own variance, or the noise's.
    """
    parameters, noise = posterior.parameters, state.latent.noise
    cells = parameters.cells(posterior.data, posterior.point)
    by_arm = np.array([weight.sum(axis=1) for _, weight in cells.by_arm()]) / noise
    total = by_arm.sum(axis=0)
    precision = by_arm * (total - by_arm) / np.maximum(total, TINY)
    standard_error = np.sqrt(2) / np.sqrt((precision**2).sum(axis=1) + 1e-12)
    most = max(_factor_variance(state), noise if parameters.family.linear else 1.0)
    return np.minimum(2 * standard_error, most)


def _effect_widening(state: FitState, posterior: JointPosterior) -> np.ndarray:
    """(arms, arms) covariance that τ has beyond the fit's, which takes the units' z as known.

    The two differ where arms go with units. A contrast is taken less its mean at each time, which
    the fit has allowed for already.
    """
    arms, data, at = state.arms, posterior.data, posterior.point
    cells = posterior.parameters.cells(data, at)
    weight = cells.weight * (posterior.units.weight / state.latent.noise)[:, None]
    extra = np.zeros(len(arms.effect))
    for number, coding in enumerate(arms.coding.T):
        contrast = coding[data.arm]
        contrast -= (weight * contrast).sum(axis=0) / np.maximum(weight.sum(axis=0), TINY)
        # The information about τ if z is known, and if it is integrated out.
        given_z = np.sum(weight * contrast**2)
        gram, _ = posterior.regression(contrast[..., None], np.ones((cells.arms, 1)), at)
        if given_z * arms.effect_variance[number] > 1e-6:
            extra[number] = 1 / max(gram.item(), given_z / weight.size) - 1 / given_z
    return (arms.coding * extra) @ arms.coding.T


def _shift_to_probabilities(
    posterior: JointPosterior, block: Block, encoding: JointEncoding, setting: Setting
) -> tuple[np.ndarray, np.ndarray]:
    """The (arms,) step in η that makes the model's effects agree with ψ, and its covariance.

    Both are zero unless they clearly disagree, as they do when the policy reacts to noise that
    lasts. ψ is unbiased then, but noisier than the model where the model is right.
    """
    arms, family = posterior.parameters.arms, posterior.parameters.family
    none = np.zeros(arms), np.zeros((arms, arms))
    if setting.scores is None or block.propensity is None or arms < 2:
        return none
    scores = setting.scores(block.without(encoding.test_times))[encoding.arm_numbers >= 0]
    mean = family.mean(posterior.eta, posterior.variance)
    excess = (scores - encoding.centre) / encoding.scale - mean
    scored = ~np.isnan(excess).any(axis=0)
    if (groups := scored.any(axis=1).sum()) <= arms + 1:
        return none
    slope = np.sum(np.broadcast_to(family.slope(mean), mean.shape), axis=(1, 2), where=scored)
    by_unit = np.sum(excess, axis=2, where=scored) / slope[:, None]
    shift = by_unit.sum(axis=1)
    by_unit -= shift[:, None] * scored.sum(axis=1) / scored.sum()
    # Only differences between arms are at issue: the cells that were seen keep their mean.
    shares = np.bincount(posterior.data.arm[scored], minlength=arms) / scored.sum()
    shift, by_unit = shift - shares @ shift, by_unit - shares @ by_unit
    covariance = sandwich(by_unit.T, groups)
    # Wald's statistic, against a bound that allows for its degrees of freedom and for few units.
    wald = shift @ np.linalg.pinv(covariance, 1e-9, hermitian=True) @ shift
    needed = (np.sqrt(arms - 1) - 1 + _DISAGREEMENT) ** 2 * (1 + _DISAGREEMENT * arms / groups)
    return (shift, covariance) if wald > needed else none


def _with_test_times(
    fitter: Fitter, state: FitState, units: Units, encoding: JointEncoding
) -> tuple[list[JointParameters], bool]:
    """For each fold, the test times' rows fitted to all other units; and whether they converged.

    Every z stays as the other times left it, so no outcome at a test time informs its own unit.
    """
    parameters, tested, linear = fitter.parameters(state), encoding.test_times, fitter.family.linear
    known = parameters.posterior(encoding.observations(units.block)).units
    data = encoding.observations(units.block, at_test_times=True)
    own = state.arms.unit_loadings(state.latent.noise)

    def refitted(others: Observations, at: Linearisation) -> JointParameters:
        cells = parameters.cells(others, at)
        latent, arms = rows_given(state.latent, state.arms, own, known, cells, ~tested, fitter.rank)
        new, old = vars(state._replace(latent=latent, arms=arms).rows), vars(parameters.rows)
        rows = {name: np.where(tested[:, None], new[name], old[name]) for name in old}
        return replace(parameters, rows=Coefficients(**rows))

    folds, converged = [], True
    for in_fold in unit_folds(units.ids):
        others = data.without(in_fold[:, None] & tested)
        at = JointPosterior(parameters, others, known).point
        fold = refitted(others, at)
        if not linear:
            for _ in range(NEWTON_STEPS - 1):
                at = at.towards(JointPosterior(fold, others, known).point)
                fold = refitted(others, at)
            last = JointPosterior(fold, others, known).point
            step = last.eta - at.eta
            converged &= _is_small_step(step[:, tested], np.asarray(last.variance)[:, tested])
        folds.append(fold)
    return folds, converged
