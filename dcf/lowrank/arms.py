"""How arms differ in the low-rank model.

Each arm has, at each time, a row R[a, t] = (mean, loadings) that multiplies (1, z[i]):

    R[a, t] = S[t] + Σ_c coding[a, c]·(τ[c] + curve[c](t) + τ[c, t],  g[c] + G[c, t])

S is shared, and c runs over contrasts of the arms. A unit's own effects δ[i, a] are further
components of z. τ[c] is not shrunk; every other term has a variance that the data choose, and that
may be zero. With one arm there is no contrast, and R = S.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.lowrank.regression import Solved, chosen_variance, regress, solve, solve_apart

_UNSHRUNK = 100.0
"""A prior variance, where outcomes have variance 1, that only keeps the algebra finite."""
_WAVES = 5
"""Cosines in the smooth curve of the effect, beside its trend: up to three rises and falls."""
_MOST_TERMS = 100
"""Arms × components up to which arms may have loadings of their own; the cost is its cube."""
_MOST_UNIT_EFFECTS = 16
"""With more arms than this a unit sees each arm too seldom, and each costs a component."""
_TRACE = 1e-8
"""Of the noise: the variance of units' effects while none shows, so that one can be noticed."""
ENOUGH_WITHIN = 0.15
"""The least share of the arms' variation that must lie within units, or within times, for the
effect to be found there. With less, as when whole units or whole times were randomised, it has to
come from comparing them."""


def within_share(counts: np.ndarray) -> float:
    """The share of the arms' variation that lies within groups, from (arms, groups) counts."""
    total, tiny = counts.sum(), np.finfo(float).tiny
    within = total - (counts**2 / np.maximum(counts.sum(axis=0), tiny)).sum()
    return float(within / max(total - (counts.sum(axis=1) ** 2).sum() / total, 1e-9 * total))


def unit_effects(arms: int) -> int:
    """The components of z that are a unit's own effects: one for each arm.

    Of two arms, nothing tells which has it. It goes to the second, so that it has no part in the
    unit's level under the usual control.
    """
    return arms - 1 if arms <= 2 else arms if arms <= _MOST_UNIT_EFFECTS else 0


class Variances(NamedTuple):
    """Of the ways in which the effect can vary."""

    trend: float = 0.0
    curve: float = 0.0
    time: float = 0.0
    """Of τ[c, t]."""
    factor: float = 0.0
    """Of g[c]."""
    surface: float = 0.0
    """Of G[c, t]."""
    unit: float = 0.0
    """Of δ[i, a], in the arm where it is largest."""


@dataclass(frozen=True)
class Arms:
    coding: np.ndarray
    """(arms, contrasts) orthonormal contrasts, shifted so that S is the mean over the cells."""
    departure: np.ndarray
    """(arms, times, 1 + factors) R − S."""
    variance: np.ndarray
    """Likewise, the posterior variance of R."""
    contrast_variance: np.ndarray
    """Likewise, that of R less its mean over the arms."""
    effect: np.ndarray
    """(contrasts,) τ."""
    effect_variance: np.ndarray
    variances: Variances = Variances()  # noqa: RUF009
    unit_shares: np.ndarray | float = 1.0
    """(components,) each δ's variance, over the largest."""

    @staticmethod
    def alike(shares: np.ndarray, times: int) -> "Arms":
        """Arms that do not differ yet, which got these shares of the cells."""
        count = len(shares)
        contrasts = np.linalg.qr(np.column_stack([np.ones(count), np.eye(count)[:, 1:]]))[0][:, 1:]
        none, zeros = np.zeros((count, times, 1)), np.zeros(count - 1)
        return Arms(contrasts - shares @ contrasts, none, none, none, zeros, zeros + 1)

    def _unit_variances(self) -> np.ndarray:
        return self.variances.unit * self.unit_shares * np.ones(unit_effects(len(self.coding)))

    def unit_loadings(self, noise: float) -> np.ndarray:
        """(arms, components) the loadings of δ, scaled to be standard normal."""
        prior, count = np.maximum(self._unit_variances(), _TRACE * noise), len(self.coding)
        return np.eye(count)[:, count - len(prior) :] * np.sqrt(prior)

    def with_unit_variance(self, mean: np.ndarray, variance: np.ndarray, noise: float) -> "Arms":
        """δ's variances chosen anew, from the (units, components) posterior of its scaled form.

        Where all the arms together show one, each needs no more evidence than it would to stay.
        """
        before = self._unit_variances()
        prior = np.maximum(before, _TRACE * noise)
        information, score = (1 / variance - 1) / prior, mean / variance / np.sqrt(prior)
        common = chosen_variance(information, score, self.variances.unit) if len(prior) > 1 else 0
        each = zip(information.T, score.T, np.maximum(before, common), strict=True)
        found = np.array([chosen_variance(*arm) for arm in each])
        largest = float(found.max(initial=0))
        # When δ first shows, the others' evidence came from taking a unit's cells as independent.
        others = Variances() if largest and not self.variances.unit else self.variances
        shares = found / largest if largest else 1.0
        return replace(self, variances=others._replace(unit=largest), unit_shares=shares)

    def widened(self, extra: int) -> "Arms":
        """With `extra` further factors, which the arms share."""
        pad = (0, 0), (0, 0), (0, extra)
        return replace(
            self,
            departure=np.pad(self.departure, pad),
            variance=np.pad(self.variance, pad),
            contrast_variance=np.pad(self.contrast_variance, pad),
        )


def _time_basis(times: int) -> np.ndarray:
    """(times, columns) of mean square about 1: a constant, a trend, and slow cosines."""
    place = (np.arange(times) + 0.5) / times
    waves = [np.sqrt(2) * np.cos(np.pi * k * place) for k in range(2, 2 + min(_WAVES, times // 6))]
    return np.column_stack([np.ones(times), np.sqrt(12) * (place - 0.5), *waves])


def tie(
    arms: Arms, gram: np.ndarray, products: np.ndarray, prior: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Arms]:
    """The posterior of S (less its prior mean), its variance, and that of the arms' terms.

    `gram` (arms, times, K, K) and `products` (arms, times, K) are the sums of each row's own
    regression, and `prior` is the (K, K) precision of S[t]. The terms of each time are integrated
    out to find those that all times share, and then found given these. `known` is the (K,) share of
    the mean square of (1, z) that the units' outcomes have pinned down.
    """
    count, times, size = products.shape
    if count == 1:
        shared, covariance = regress(gram[0], products[0], prior)
        variance = np.einsum("tkk->tk", covariance)
        none = np.zeros(products.shape)
        return shared, variance, Arms(arms.coding, none, variance[None], none, *np.zeros((2, 0)))

    # Term p multiplies component `of[p]` of (1, z), with weight `coding[a, p]` in arm a.
    own = size if count * size <= _MOST_TERMS else 1
    of = np.r_[np.arange(size), np.tile(np.arange(own), count - 1)]
    coding = np.column_stack([np.ones((count, size)), np.repeat(arms.coding, own, axis=1)])
    is_arm = np.arange(len(of)) >= size
    level, loading = is_arm & (of == 0), is_arm & (of > 0)
    term_gram, term_products = np.zeros((times, len(of), len(of))), np.zeros((times, len(of)))
    for weights, arm_gram, arm_products in zip(coding, gram, products, strict=True):
        term_gram += arm_gram[:, of[:, None], of] * np.outer(weights, weights)
        term_products += arm_products[:, of] * weights

    chosen = arms.variances
    by_time = np.select([level, loading], [chosen.time, chosen.surface], 1.0)
    free = np.flatnonzero(by_time > 0)
    precision = np.diag(1 / by_time[free])
    precision[:size, :size] = prior
    loose = precision.copy()
    if within_share(gram[..., 0, 0]) > ENOUGH_WITHIN:
        # Were the times' means shrunk here, an arm that comes late would be credited with a trend.
        loose[:size, :size] -= (1 - _TRACE) * np.outer(prior[0], prior[0]) / prior[0, 0]
    marginal = solve(term_gram, term_products, free, loose)
    basis = _time_basis(times)
    lasting, lasting_covariance, chosen = _lasting(
        marginal, basis, level, loading, known[of], chosen
    )

    rest = term_products - np.einsum("tpq,tq->tp", term_gram, basis @ lasting)
    fleeting = solve(term_gram, rest, free, precision)
    terms = basis @ lasting + fleeting.mean
    # An error in the lasting terms is partly made good by those of each time.
    passed = np.tile(np.eye(len(of)), (times, 1, 1))
    passed[:, free] -= fleeting.covariance @ term_gram[:, free]
    covariance = np.einsum("tb,tc,bpcq->tpq", basis, basis, lasting_covariance, optimize=True)
    covariance = passed @ covariance @ np.swapaxes(passed, 1, 2)
    covariance[:, free[:, None], free] += fleeting.covariance

    def variance_of(weights: np.ndarray) -> np.ndarray:
        """(len(weights), times, K) variance of Σ weight·term over each component's terms."""
        groups = [np.flatnonzero(of == k) for k in range(size)]
        found = [
            ((covariance[:, g[:, None], g] @ weights[:, g].T) * weights[:, g].T) for g in groups
        ]
        return np.maximum([part.sum(axis=1) for part in found], 0).T

    information, score = _evidence(fleeting, known[of])
    surface = chosen_variance(information[:, loading], score[:, loading], chosen.surface)
    chosen = chosen._replace(
        time=chosen_variance(information[:, level], score[:, level], chosen.time),
        # Where z is known poorly a full step overshoots, to nothing and back.
        surface=(surface + chosen.surface) / 2 if chosen.surface else surface,
    )
    fitted = Arms(
        arms.coding,
        (terms * (coding * is_arm)[:, None]) @ np.eye(size)[of],
        variance_of(coding),
        variance_of(coding - coding.mean(axis=0)),
        lasting[0, level],
        np.diag(lasting_covariance[0, :, 0])[level],
        chosen,
        arms.unit_shares,
    )
    return terms[:, :size], np.einsum("tkk->tk", covariance)[:, :size], fitted


def _evidence(found: Solved, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information and the score, less the part that takes the unknown share of z as known."""
    return known * found.information, found.score - (1 - known) * found.information * found.mean


def _lasting(
    sums: Solved,
    basis: np.ndarray,
    level: np.ndarray,
    loading: np.ndarray,
    known: np.ndarray,
    chosen: Variances,
) -> tuple[np.ndarray, np.ndarray, Variances]:
    """τ, g and the curve as (basis, terms) coefficients, their covariance, and their variances.

    `sums` are each time's gram and products, with that time's own terms integrated out.
    """
    shape = basis.shape[1], len(level)
    gram = np.einsum("tb,tc,tpq->bpcq", basis, basis, sums.gram, optimize=True)
    gram, products = gram.reshape(np.prod(shape), -1), (basis.T @ sums.products).ravel()
    column = np.arange(shape[0])[:, None]
    groups = {
        "factor": (column == 0) & loading,
        "trend": (column == 1) & level,
        "curve": (column > 1) & level,
    }
    variances = np.where((column == 0) & level, _UNSHRUNK, 0.0)
    for name, group in groups.items():
        variances[group] = getattr(chosen, name)
    found = solve_apart(gram, products, variances.ravel())
    information, score = (x.reshape(shape) for x in _evidence(found, np.tile(known, shape[0])))
    revised = {
        name: chosen_variance(information[g], score[g], getattr(chosen, name))
        for name, g in groups.items()
    }
    covariance = found.covariance.reshape(*shape, *shape)
    return found.mean.reshape(shape), covariance, chosen._replace(**revised)
