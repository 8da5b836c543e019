"""Choosing the low-rank model of a layer on held-out cells: its form and its rank."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from dcf.lowrank import factor, unit_types
from dcf.lowrank.posterior import CellPosterior, Latent, WeightedOutcomes, with_one
from dcf.lowrank.residuals import ResidualSpectrum, is_centred, leading_loadings

MAX_RANK = 32
"""A step costs its cube for each unit, and no real panel that was tried gained from more."""
MAX_ENTRIES = 5_000_000
"""Bounds rank² × the longer side of the sample, which is the size of the largest array of a fit."""
HIGH_RANK = 8
"""Before going past this rank, where factors get slow, unit types are tried."""
MAX_LENGTH = 16
"""Times per unit of the sample, beyond which losing to the neighbours is no sign of unit types."""
HARM = 1.5
"""Standard errors by which factors that stand out must raise the held-out error to be refused.
Their standing out is evidence already, and the held-out cells are only a tenth of all."""


class Choice(NamedTuple):
    """The chosen model, fitted three times."""

    trained: Latent
    """Without the choosing cells."""
    final: Latent
    """With every cell."""
    held_out: Latent
    """Without the scoring cells."""
    unresolved: float
    """Variance per cell of the components too weak to be fitted."""


class _Candidate(NamedTuple):
    """A model of the visible cells, judged on the hidden ones."""

    model: Latent
    posterior: CellPosterior
    errors: np.ndarray
    """Squared error on each hidden cell."""


def posterior(model: Latent, cells: WeightedOutcomes) -> CellPosterior:
    """θ given each unit's outcomes, under either form of the model."""
    return _form(model).posterior(model, cells)


def held_out_estimates(
    model: Latent, fitted: CellPosterior, y: np.ndarray, hidden: np.ndarray
) -> np.ndarray:
    """Estimates of the hidden cells that have learnt from every outcome but the unit's hidden ones.

    The neighbours use other units' hidden outcomes too. Left at `fitted`, from the visible cells
    alone, the model would lose to them for want of data that it will have in the end.
    """
    z = with_one(fitted.z)
    row_variance = model.row_variance
    weighted = z / (model.noise * fitted.noise_ratio[:, None] ** model.weighted)
    residuals = np.where(hidden, y - fitted.estimate, 0.0)
    pull, information = residuals.T @ weighted, hidden.T @ (z * weighted)

    # One Newton step for each entry of the time's row, on the other units' hidden outcomes.
    unit, time = np.nonzero(hidden)
    estimates, own = fitted.estimate[hidden], residuals[hidden]
    for k in range(z.shape[1]):
        score, weight, variance = z[unit, k], weighted[unit, k], row_variance[time, k]
        gain = variance / (1 + variance * (information[time, k] - score * weight))
        estimates += score * gain * (pull[time, k] - own * weight)
    return estimates


def rank_limit(units: int, times: int) -> int:
    return min(MAX_RANK, min(units, times) // 2, int(np.sqrt(MAX_ENTRIES / max(units, times))))


def is_harmful(loss: np.ndarray, weighted: float) -> bool:
    """Whether further factors are refused, given what they add to each held-out squared error.

    On skewed noise, where units are not weighted, more of what stands out is chance, and so it gets
    no such allowance.
    """
    allowed = HARM * loss.std() * np.sqrt(len(loss)) if weighted else 0.0
    return bool(loss.sum() > allowed)


def choose(
    y: np.ndarray,
    hidden: np.ndarray,
    scoring: np.ndarray,
    nn_error: float,
    sigma: float,
    rng: np.random.Generator,
    rank: int | None = None,
) -> Choice:
    """Fit (units, times) outcomes of mean 0 and variance 1, NaN where unseen.

    Unit types are tried beside factors when the rank gets high or when `nn_error`, the neighbours'
    mean squared error on the `hidden` cells, is lower. `sigma` is a rough noise level, or NaN.
    """
    cells, search = WeightedOutcomes.of(y), _RankSearch(y, hidden, rng)
    unscored = WeightedOutcomes.of(np.where(scoring, np.nan, y))
    limit = rank_limit(*y.shape)
    for weighted in (True, False):
        start = factor.refine(factor.start(search.training, weighted), search.training)
        if rank is None:
            fit = search.grow(search.judge(start), min(limit, HIGH_RANK))
        else:
            fit = search.fixed(start, rank)
        if is_centred(search.training.less(fit.posterior.estimate).values):
            break

    # A long trial's sample has so few units that the neighbours win by their number alone.
    outdone = nn_error < fit.errors.mean() and y.shape[1] <= MAX_LENGTH * len(y)
    high = fit.model.rank == HIGH_RANK
    if rank is None and (high or outdone):
        guess = min(fit.model.noise, sigma**2) if sigma > 0 else fit.model.noise
        sampler = unit_types.TypeSampler(search.training, guess, fit.model.weighted, rng)
        types = search.judge(sampler.fit(search.training))
        # Types that beat the neighbours as well leave nothing for more factors to find.
        if high and types.errors.mean() > min(fit.errors.mean(), nn_error):
            fit = search.grow(fit, limit)
        if types.errors.mean() < fit.errors.mean():
            final = sampler.fit(cells)
            # Types have no order in which they decay, so one of average size stands for all.
            variances = ((final.loadings**2).mean(axis=0) * final.type_share).mean(keepdims=True)
            unresolved = search.spectrum(types, final, cells).unresolved(variances)
            return Choice(types.model, final, sampler.fit(unscored), unresolved)

    final = factor.refine(fit.model, cells, rank)
    variances = (final.loadings**2).mean(axis=0)
    unresolved = search.spectrum(fit, final, cells).unresolved(variances)
    return Choice(fit.model, final, factor.refine(final, unscored, rank), unresolved)


class _RankSearch:
    """Fits models to the visible cells and judges them on the hidden ones."""

    def __init__(self, y: np.ndarray, hidden: np.ndarray, rng: np.random.Generator) -> None:
        self.training = WeightedOutcomes.of(np.where(hidden, np.nan, y))
        self._y, self._hidden, self._rng = y, hidden, rng

    def judge(self, model: Latent) -> _Candidate:
        fitted = posterior(model, self.training)
        estimates = held_out_estimates(model, fitted, self._y, self._hidden)
        return _Candidate(model, fitted, (self._y[self._hidden] - estimates) ** 2)

    def spectrum(self, fit: _Candidate, model: Latent, cells: WeightedOutcomes) -> ResidualSpectrum:
        """What `model`, which is the fit's or a refinement of it, leaves in `cells`."""
        residuals = _form(model).drawn_residuals(model, cells, self._rng)
        noise = model.noise / np.mean(fit.posterior.noise_ratio**-model.weighted)
        return ResidualSpectrum(
            residuals, cells.weight, float(noise), bool(model.weighted), self._rng
        )

    def fixed(self, start: Latent, rank: int) -> _Candidate:
        """A level for each unit, and `rank` factors beside it."""
        level = np.full((len(start.mean), 1), np.sqrt(start.noise / 2))
        model = factor.refine(factor.extend(start, level), self.training, 0)
        residuals = factor.drawn_residuals(model, self.training, self._rng)
        loadings = leading_loadings(residuals, self.training.weight, model.noise, rank)
        return self.judge(factor.refine(factor.extend(model, loadings), self.training, rank))

    def grow(self, fit: _Candidate, limit: int) -> _Candidate:
        """Add the factors that stand out of the residuals, unless they predict clearly worse."""
        while fit.model.rank < limit:
            loadings = self.spectrum(fit, fit.model, self.training).loadings()
            if not loadings.size:
                break
            start = factor.extend(fit.model, loadings[:, : limit - fit.model.rank])
            wider = self.judge(factor.refine(start, self.training))
            loss = wider.errors - fit.errors
            if is_harmful(loss, fit.model.weighted):
                break
            if wider.model.rank <= fit.model.rank or loss.sum() >= 0:
                return wider
            fit = wider
        return fit


def _form(model: Latent) -> ModuleType:
    return unit_types if model.type_share.any() else factor
