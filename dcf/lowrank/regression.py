"""Bayesian regressions from their sums, with prior variances that the data choose."""

from typing import NamedTuple

import numpy as np

EVIDENCE = 7.0
"""Twice the log likelihood ratio that a variance needs in order not to be zero. Chance gives that
about once in 250 times, and a run asks it of some six ways in which an effect can vary."""
_TO_STAY = 1.0
"""What a variance that is in use needs. Its own fit lowers its evidence, so that with one threshold
it would come and go at every step."""
_GRIDS = 2.0 ** np.arange(-15, 0), 2.0 ** np.arange(-0.875, 1.25, 0.125)
"""Variances tried: by halves from the largest that could be right, then 9% apart near the best."""
_MOST_COEFFICIENTS = 8192
"""So many tell their variance to a few percent, which is finer than the grid."""


class Solved(NamedTuple):
    """A regression, or a stack of them along the leading axes, of P coefficients."""

    mean: np.ndarray
    """(…, P); 0 where the prior variance is."""
    covariance: np.ndarray
    """(…, free, free) among the coefficients whose prior variance is not 0."""
    gram: np.ndarray
    """(…, P, P) what is left of the gram once those coefficients are integrated out."""
    products: np.ndarray
    """(…, P) what is left of the products."""
    information: np.ndarray
    """(…, P) the precision that a coefficient would have with no prior of its own."""
    score: np.ndarray
    """(…, P) its estimate then, times that precision."""


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """(…, P) from (…, P, P)."""
    return np.einsum("...pp->...p", matrices)


def regress(
    gram: np.ndarray, products: np.ndarray, prior_precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior covariance (XᵀWX + Λ)⁻¹, and before it the mean, for a prior of mean 0."""
    covariance = np.linalg.inv(gram + prior_precision)
    return np.einsum("...kl,...l->...k", covariance, products), covariance


def solve(gram: np.ndarray, products: np.ndarray, free: np.ndarray, prior: np.ndarray) -> Solved:
    """`regress` on the coefficients at `free`, whose prior precision is `prior`; the rest are 0.

    The information and the score are the s and q of Tipping and Faul (2003).
    """
    across = gram[..., free]
    fitted, covariance = regress(across[..., free, :], products[..., free], prior)
    mean = np.zeros(products.shape)
    mean[..., free] = fitted
    left_gram = gram - across @ covariance @ np.swapaxes(across, -1, -2)
    left = products - np.einsum("...pk,...k->...p", across, fitted)
    information, score = diagonal(left_gram).copy(), left.copy()
    variance = diagonal(covariance)
    information[..., free] = 1 / variance - np.diag(prior)
    score[..., free] = fitted / variance
    return Solved(mean, covariance, left_gram, left, np.maximum(information, 0), score)


def solve_apart(gram: np.ndarray, products: np.ndarray, variances: np.ndarray) -> Solved:
    """`solve` with independent priors, and the covariance filled out to (P, P)."""
    free = np.flatnonzero(variances > 0)
    found = solve(gram, products, free, np.diag(1 / variances[free]))
    covariance = np.zeros_like(gram)
    covariance[np.ix_(free, free)] = found.covariance
    return found._replace(covariance=covariance)


def chosen_variance(
    information: np.ndarray, score: np.ndarray, before: float, needed: float = EVIDENCE
) -> float:
    """The likeliest common variance s of some coefficients, or 0 if the evidence is not `needed`.

    `before` is the variance that they were fitted with.

    Twice the log likelihood ratio against s = 0 is Σ q²·s/(1 + s·I) − log(1 + s·I).
    """
    needed = min(needed, _TO_STAY) if before > 0 else needed
    known = information > 1e-9 * information.max(initial=0)
    step = known.sum() // _MOST_COEFFICIENTS + 1
    information, score = information[known][::step], score[known][::step]
    if not score.any():
        return 0.0
    squares = (score / information) ** 2
    variance = 4 * max(squares.mean(), score @ score / (information @ information))
    for shares in _GRIDS:
        grid = variance * shares
        grown = 1 + grid[:, None] * information
        evidence = step * (grid * ((1 / grown) @ score**2) - np.log(grown).sum(axis=1))
        best = evidence.argmax()
        variance = grid[best]
    if evidence[best] <= needed:
        return 0.0
    # Each of these is χ² with variance 2 if the noise is even. Uneven noise fakes evidence.
    unevenness = np.var(score**2 / (information * grown[best])) / 2
    return float(variance) if evidence[best] > needed * max(unevenness, 1) else 0.0
