"""Choosing the low-rank model of a layer on held-out cells: its form and its rank."""

from typing import NamedTuple

import numpy as np

from dcf.kernels import factor, unit_types
from dcf.kernels.latent import Cells, Latent, Posterior
from dcf.kernels.spectrum import Spectrum

MAX_RANK = 32
# Bounds rank² × the longer side of the sample, which is the size of the largest array of a fit.
MAX_ENTRIES = 5_000_000
# Components are added this many at a time, and past this rank unit types are tried as well.
RANK_STEP = 8
# New factors are refused when they raise the held-out error by this many standard errors.
HARM = 1.5


class Choice(NamedTuple):
    """The chosen model, fitted twice."""

    trained: Latent
    """Without the held-out cells."""
    final: Latent
    """With them."""
    unresolved: float
    """Variance per cell of the components too weak to be fitted."""


def posterior(model: Latent, cells: Cells) -> Posterior:
    """θ given each unit's outcomes, under either form of the model."""
    return (unit_types if model.type_share.any() else factor).posterior(model, cells)


def choose(
    y: np.ndarray, hidden: np.ndarray, nn_error: float, sigma: float, rng: np.random.Generator
) -> Choice:
    """Fit (units, times) outcomes of mean 0 and variance 1, NaN where unseen.

    Unit types are tried beside factors when the rank gets high or when `nn_error`, the neighbours'
    mean squared error on the `hidden` cells, is lower. `sigma` is a rough noise level, or NaN.
    """
    cells = Cells.of(y)
    search = _Search(y, hidden, rng)
    limit = min(MAX_RANK, min(y.shape) // 2, int(np.sqrt(MAX_ENTRIES / max(y.shape))))
    for weighted in (True, False):
        model = search.grow(factor.start(search.training, weighted), min(limit, RANK_STEP))
        # Where noise is skewed or grows with the mean, as for counts, weights pull the mean aside.
        if not weighted or search.is_unbiased(model):
            break

    full, factor_error = model.loadings.shape[1] == RANK_STEP, search.errors(model).mean()
    if full or nn_error < factor_error:
        guess = min(model.noise, sigma**2) if sigma > 0 else model.noise
        sampler = unit_types.Sampler(search.training, guess, rng)
        types = sampler.fit(search.training)
        types_error = search.errors(types).mean()
        # Types that beat the neighbours as well leave nothing for more factors to find.
        if full and types_error > min(factor_error, nn_error):
            model = search.grow(model, limit)
        if types_error < search.errors(model).mean():
            return Choice(types, sampler.fit(cells), 0.0)

    final = factor.refine(model, cells)
    spectrum = Spectrum(factor.drawn_residuals(final, cells, rng), cells.mask)
    return Choice(model, final, spectrum.unresolved((final.loadings**2).mean(axis=0)))


class _Search:
    """Fits to the visible cells, judged on the hidden ones."""

    def __init__(self, y: np.ndarray, hidden: np.ndarray, rng: np.random.Generator) -> None:
        self.training = Cells.of(np.where(hidden, np.nan, y))
        self._hidden, self._held_out, self._rng = hidden, y[hidden], rng

    def errors(self, model: Latent) -> np.ndarray:
        """The squared error on each hidden cell."""
        return (self._held_out - posterior(model, self.training).estimate[self._hidden]) ** 2

    def is_unbiased(self, model: Latent) -> bool:
        """Whether the mean residual is within two standard errors of 0."""
        values, mask = self.training
        residuals = (values - posterior(model, self.training).estimate) * mask
        return bool(residuals.sum() ** 2 <= 4 * np.vdot(residuals, residuals))

    def grow(self, model: Latent, limit: int) -> Latent:
        """Add the factors that stand out of the residuals, unless they predict clearly worse."""
        errors = self.errors(model)
        while (room := min(RANK_STEP, limit - model.loadings.shape[1])) > 0:
            residuals = factor.drawn_residuals(model, self.training, self._rng)
            loadings = Spectrum(residuals, self.training.mask).loadings(room, self._rng)
            if not loadings.size:
                break
            wider = factor.refine(factor.extend(model, loadings), self.training)
            loss = self.errors(wider) - errors
            if loss.sum() > HARM * loss.std() * np.sqrt(len(loss)):
                break
            if wider.loadings.shape[1] <= model.loadings.shape[1]:
                return wider
            model, errors = wider, errors + loss
        return model
