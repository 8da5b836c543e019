"""Choosing the joint model's number of factors on held-out cells."""

from dataclasses import replace

import numpy as np

from dcf.lowrank import factor, low_rank
from dcf.lowrank.fitting import Fitter, State
from dcf.lowrank.joint import Belief, Data
from dcf.lowrank.residuals import leading_loadings

TRIAL_STEPS = 8
"""Enough to tell whether further factors help."""
_TRIED = 2
"""Factors that are tried though none stands out, for in a sparse panel they can hide."""
_HELP = 2.0
"""Standard errors by which those must lower the held-out error to be kept."""
_LASTING = 3.0
"""Standard errors by which adjacent residuals must agree for the noise to count as lasting."""


def grown(fitter: Fitter, data: Data, hidden: np.ndarray, rng: np.random.Generator) -> State:
    """The fit to the cells that are not `hidden`, with the factors that the others bear out.

    The baseline gets the first chance to explain what there is. In a rollout, a varying effect
    could otherwise take the place of a factor that the treated units happen to have.
    """
    visible, plain = data.without(hidden), replace(fitter, constant=True)
    state = plain.refine(plain.start(visible, fitter.family.linear), visible, TRIAL_STEPS)
    if fitter.family.linear and not _is_unbiased(plain.model(state).believe(visible)):
        # Where noise is skewed or grows with the mean, weights pull the mean aside.
        state = plain.refine(plain.start(visible, False), visible, TRIAL_STEPS)
    if fitter.rank is not None:
        loadings = leading_loadings(*plain.residuals(state, visible, rng), fitter.rank)
        return fitter.refine(_widened(plain, state, visible, loadings), visible)
    state = fitter.refine(_grow(plain, state, data, hidden, rng), visible)
    if state.latent.arms is not None and state.latent.arms.variances.surface > 0:
        state = fitter.refine(_grow(fitter, state, data, hidden, rng), visible)
    return state


def _widened(fitter: Fitter, state: State, visible: Data, loadings: np.ndarray) -> State:
    wider = state._replace(latent=factor.extend(state.latent, loadings))
    return fitter.refine(wider, visible, TRIAL_STEPS)


def _grow(
    fitter: Fitter, state: State, data: Data, hidden: np.ndarray, rng: np.random.Generator
) -> State:
    visible, arms = data.without(hidden), len(fitter.arms.coding)
    limit = low_rank.rank_limit(len(data.y), data.y.shape[1] * min(arms, 4))
    fitted = fitter.model(state).believe(visible).fitted
    # Errors are judged on one scale throughout, on which large counts do not decide alone.
    scale = np.sqrt(fitter.family.variance((fitted + fitter.typical) / 2, state.clumping))
    while (size := state.latent.loadings.shape[1]) < limit and hidden.any():
        spectrum = fitter.spectrum(state, visible, rng)
        standing = spectrum.loadings()
        loadings = standing if standing.size else spectrum.strongest(_TRIED)
        wider = _widened(fitter, state, visible, loadings[:, : limit - size])
        wider_fitted = fitter.model(wider).believe(visible).fitted
        loss, lasts = _loss((data.y - fitted) / scale, (data.y - wider_fitted) / scale, hidden)
        if standing.size:
            refused = low_rank.is_harmful(loss, state.latent.weighted and not lasts)
        else:
            refused = loss.sum() >= -_HELP * loss.std() * np.sqrt(len(loss))
        if refused:
            break
        state, fitted = wider, wider_fitted
        if wider.latent.loadings.shape[1] <= size or loss.sum() >= 0:
            break
    return state


def _loss(before: np.ndarray, after: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, bool]:
    """What a change of the residuals adds to each hidden cell's squared error; and if noise lasts.

    Noise that lasts would pass for dozens of slow factors. So there, the errors are those that
    the two adjacent times leave, at the cells that have both.
    """
    pairs = []
    for residuals in (before, after):
        beside = np.pad(
            np.where(hidden, np.nan, residuals), ((0, 0), (1, 1)), constant_values=np.nan
        )
        near = (beside[:, :-2] + beside[:, 2:])[hidden]
        pairs.append((near[~np.isnan(near)], residuals[hidden][~np.isnan(near)]))
    near, errors = pairs[0]
    if 4 * len(near) < hidden.sum() or near @ errors <= _LASTING * np.linalg.norm(near * errors):
        return (after**2 - before**2)[hidden], False
    old, new = (e - x * (x @ e) / max(x @ x, np.finfo(float).tiny) for x, e in pairs)
    return new**2 - old**2, True


def _is_unbiased(belief: Belief) -> bool:
    """Whether the mean residual is within three standard errors of 0."""
    residuals = np.nan_to_num(belief.data.y - belief.fitted)
    return bool(residuals.sum() ** 2 <= 9 * np.vdot(residuals, residuals))
