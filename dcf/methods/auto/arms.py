"""How arms differ in the joint model, and the update of its rows.

Each arm has, at each time, a row R[a, t] = (mean, loadings) that multiplies (1, z[i]):

    R[a, t] = S[t] + Σ_c coding[a, c]·(τ[c] + curve[c](t) + τ[c, t],  g[c] + G[c, t])

S is shared, and c runs over contrasts of the arms. A unit's own effects δ[i, a] are further
components of z. τ[c] is not shrunk; every other term has a variance that the data choose, and that
may be zero. With one arm there is no contrast, and R = S.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.lowrank.factor import RowRegression, prior_mean_variance
from dcf.lowrank.posterior import TINY, Latent, UnitPosterior, WeightedOutcomes
from dcf.lowrank.regression import Solved, chosen_variance, diagonal, regress, solve, solve_apart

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
    total = counts.sum()
    within = total - (counts**2 / np.maximum(counts.sum(axis=0), TINY)).sum()
    overall = total - (counts.sum(axis=1) ** 2).sum() / total
    return float(within / max(overall, 1e-9 * total))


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
class ArmTerms:
    """The posterior of the terms by which arms differ, and their prior variances."""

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
    def alike(shares: np.ndarray, times: int) -> "ArmTerms":
        """Arms that do not differ yet, which got these shares of the cells."""
        count = len(shares)
        contrasts = np.linalg.qr(np.column_stack([np.ones(count), np.eye(count)[:, 1:]]))[0][:, 1:]
        none, zeros = np.zeros((count, times, 1)), np.zeros(count - 1)
        return ArmTerms(contrasts - shares @ contrasts, none, none, none, zeros, zeros + 1)

    @property
    def with_baseline(self) -> np.ndarray:
        """(arms, 1 + contrasts) `coding` after a column of ones."""
        return np.column_stack([np.ones(len(self.coding)), self.coding])

    def _unit_variances(self) -> np.ndarray:
        return self.variances.unit * self.unit_shares * np.ones(unit_effects(len(self.coding)))

    def unit_loadings(self, noise: float) -> np.ndarray:
        """(arms, components) the loadings of δ, scaled to be standard normal."""
        prior, count = np.maximum(self._unit_variances(), _TRACE * noise), len(self.coding)
        return np.eye(count)[:, count - len(prior) :] * np.sqrt(prior)

    def with_unit_variance(self, units: UnitPosterior, rank: int, noise: float) -> "ArmTerms":
        """δ's variances chosen anew, from the components of z beyond the `rank` factors.

        Where all the arms together show one, each needs no more evidence than it would to stay.
        """
        mean, variance = units.z[:, rank:], diagonal(units.covariance)[:, rank:]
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

    def widened(self, extra: int) -> "ArmTerms":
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


def rows_given(
    latent: Latent,
    arms: ArmTerms,
    unit_loadings: np.ndarray,
    units: UnitPosterior,
    cells: WeightedOutcomes,
    seen_times: np.ndarray,
    rank: int | None,
) -> tuple[Latent, ArmTerms]:
    """The posterior of S and of the arms' terms, given the units' z.

    `unit_loadings` (arms, components) are those of δ that z was found with, and stay as they are.
    """
    regression = RowRegression(latent, units, cells, seen_times, rank)
    gram, products = regression.sums(units.weight, unit_loadings)
    mean_square = units.weight @ (diagonal(units.covariance) + units.z**2)
    known = np.r_[1, (units.weight @ units.z**2 / mean_square)[: latent.rank]]
    shared, variance, arms = _tied(arms, gram, products, regression.prior_precision, known)
    if not latent.weighted and (units.weight != 1).any():
        # Weights pull a skewed mean aside. They do so alike in all arms, whose terms keep them.
        gram, products = regression.sums(np.ones(len(units.z)), unit_loadings)
        products -= np.einsum("atkl,atl->atk", gram, arms.departure)
        prior = regression.prior_precision
        shared, covariance = regress(gram.sum(axis=0), products.sum(axis=0), prior)
        variance = diagonal(covariance)
        arms = replace(arms, variance=variance + arms.contrast_variance)
    inherited = prior_mean_variance(gram)
    latent = regression.fitted(shared, variance + inherited)
    return latent, replace(arms, variance=arms.variance + inherited)


class _TimeTerms:
    """The P terms at one time: the K entries of S, and then those of each contrast.

    Term p multiplies entry `component[p]` of (1, z), with the weight `coding[a, p]` in arm a.
    """

    def __init__(self, contrasts: np.ndarray, size: int) -> None:
        arms = len(contrasts)
        own = size if arms * size <= _MOST_TERMS else 1
        self.size = size
        self.component = np.r_[np.arange(size), np.tile(np.arange(own), arms - 1)]
        self.coding = np.column_stack([np.ones((arms, size)), np.repeat(contrasts, own, axis=1)])
        of_contrast = np.arange(len(self.component)) >= size
        self.is_level = of_contrast & (self.component == 0)
        self.is_loading = of_contrast & (self.component > 0)

    def sums(self, gram: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's (P, P) gram and (P,) products, from those of each arm's own row."""
        times, component = gram.shape[1], self.component
        term_gram = np.zeros((times, len(component), len(component)))
        term_products = np.zeros((times, len(component)))
        for weights, arm_gram, arm_products in zip(self.coding, gram, products, strict=True):
            term_gram += arm_gram[:, component[:, None], component] * np.outer(weights, weights)
            term_products += arm_products[:, component] * weights
        return term_gram, term_products

    def departure(self, mean: np.ndarray) -> np.ndarray:
        """(arms, times, K) R − S, from the terms' (times, P) mean."""
        weights = self.coding * (self.is_level | self.is_loading)
        return (mean * weights[:, None]) @ np.eye(self.size)[self.component]

    def variance(self, covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(arms, times, K) variance of Σ weight·term over each component's terms."""
        found = []
        for component in range(self.size):
            own = np.flatnonzero(self.component == component)
            own_weights = weights[:, own].T
            found.append(
                ((covariance[:, own[:, None], own] @ own_weights) * own_weights).sum(axis=1)
            )
        return np.maximum(found, 0).T


def _tied(
    arms: ArmTerms, gram: np.ndarray, products: np.ndarray, prior: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, ArmTerms]:
    """The posterior mean of S less its prior's, its variance, and the arms' terms.

    `gram` (arms, times, K, K) and `products` (arms, times, K) are the sums of each row's own
    regression, and `prior` is the (K, K) precision of S[t]. The terms of each time are integrated
    out to find those that all times share, and then found given these. `known` is the (K,) share of
    the mean square of (1, z) that the units' outcomes have pinned down.
    """
    _, times, size = products.shape
    terms, chosen = _TimeTerms(arms.coding, size), arms.variances
    level, loading, known = terms.is_level, terms.is_loading, known[terms.component]
    term_gram, term_products = terms.sums(gram, products)

    by_time = np.select([level, loading], [chosen.time, chosen.surface], 1.0)
    free = np.flatnonzero(by_time > 0)
    precision = np.diag(1 / by_time[free])
    precision[:size, :size] = prior
    loose = precision.copy()
    if within_share(gram[..., 0, 0]) > ENOUGH_WITHIN:
        # Were the times' means shrunk here, an arm that comes late would be credited with a trend.
        loose[:size, :size] -= (1 - _TRACE) * np.outer(prior[0], prior[0]) / prior[0, 0]
    marginal, basis = solve(term_gram, term_products, free, loose), _time_basis(times)
    lasting, lasting_covariance, chosen = _lasting(marginal, basis, terms, known, chosen)

    rest = term_products - np.einsum("tpq,tq->tp", term_gram, basis @ lasting)
    fleeting = solve(term_gram, rest, free, precision)
    mean = basis @ lasting + fleeting.mean
    # An error in the lasting terms is partly made good by those of each time.
    passed = np.tile(np.eye(len(level)), (times, 1, 1))
    passed[:, free] -= fleeting.covariance @ term_gram[:, free]
    covariance = np.einsum("tb,tc,bpcq->tpq", basis, basis, lasting_covariance, optimize=True)
    covariance = passed @ covariance @ np.swapaxes(passed, 1, 2)
    covariance[:, free[:, None], free] += fleeting.covariance

    information, score = _evidence(fleeting, known)
    surface = chosen_variance(information[:, loading], score[:, loading], chosen.surface)
    chosen = chosen._replace(
        time=chosen_variance(information[:, level], score[:, level], chosen.time),
        # Where z is known poorly a full step overshoots, to nothing and back.
        surface=(surface + chosen.surface) / 2 if chosen.surface else surface,
    )
    fitted = replace(
        arms,
        departure=terms.departure(mean),
        variance=terms.variance(covariance, terms.coding),
        contrast_variance=terms.variance(covariance, terms.coding - terms.coding.mean(axis=0)),
        effect=lasting[0, level],
        effect_variance=np.diag(lasting_covariance[0, :, 0])[level],
        variances=chosen,
    )
    return mean[:, :size], diagonal(covariance)[:, :size], fitted


def _evidence(found: Solved, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information and the score, less the part that takes the unknown share of z as known."""
    return known * found.information, found.score - (1 - known) * found.information * found.mean


def _lasting(
    sums: Solved,
    basis: np.ndarray,
    terms: _TimeTerms,
    known: np.ndarray,
    chosen: Variances,
) -> tuple[np.ndarray, np.ndarray, Variances]:
    """τ, g and the curve as (basis, terms) coefficients, their covariance, and their variances.

    `sums` are each time's gram and products, with that time's own terms integrated out.
    """
    level, loading = terms.is_level, terms.is_loading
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
