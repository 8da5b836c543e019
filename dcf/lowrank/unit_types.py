"""The low-rank model in which each unit is one of many types, plus a constant offset.

Normal factors need about as many outcomes per unit as there are types. Picking one type out of
many needs only a few, so this form takes over where the rank is high because units cluster.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf.lowrank.posterior import (
    COMMON_NOISE,
    NOISE_FLOOR,
    CellPosterior,
    Latent,
    WeightedOutcomes,
    noise_dof,
    noise_ratio,
)

MAX_TYPES = 256
"""With more types than this, a sample of 4,096 units has too few of each."""
MAX_SWEEPS = 30
"""Clear types settle in under ten sweeps; where units keep moving, there are none to find."""
TOLERANCE = 0.005
"""The share of units that may change type in the last sweep, since those between two always do."""
BATCH_UNITS = 128
"""Units moved at once: enough for matrix products to pay, and few beside the rest."""
NEW_TYPE = 10.0
"""The weight of a type not met before, in units: the concentration of a Dirichlet process."""
UNTYPED = -1


class _Match(NamedTuple):
    """How each unit fits each type; each array is (units, types)."""

    squares: np.ndarray
    """Sum of squared standardised residuals."""
    log_weight: np.ndarray
    """The log of the type's posterior probability, but for a constant."""
    offset: np.ndarray
    offset_variance: np.ndarray


def posterior(model: Latent, cells: WeightedOutcomes) -> CellPosterior:
    """θ given each unit's outcomes; its variance counts that of the type and its profile."""
    match = _match(model, cells.less(model.mean))
    weight = np.exp(match.log_weight - match.log_weight.max(axis=1, keepdims=True))
    weight[weight < 1e-30] = 0  # Products with subnormal numbers are very slow.
    weight /= weight.sum(axis=1, keepdims=True)

    profiles, offsets = model.loadings.T, weight * match.offset
    estimate = weight @ profiles + offsets.sum(axis=1, keepdims=True)
    second = weight @ (profiles**2 + model.loading_variance.T) + 2 * offsets @ profiles
    second += (weight * (match.offset**2 + match.offset_variance)).sum(axis=1, keepdims=True)
    squares = (weight * match.squares).sum(axis=1)
    ratio = noise_ratio(squares, cells.count, model.noise_dof)
    return CellPosterior(estimate + model.mean, np.maximum(second - estimate**2, 0), weight, ratio)


def drawn_residuals(model: Latent, cells: WeightedOutcomes, rng: np.random.Generator) -> np.ndarray:
    """Outcomes less a random draw of θ, 0 where unseen: pure noise if the model misses nothing."""
    centred = cells.less(model.mean)
    match = _match(model, centred)
    chosen = np.arange(len(cells.weight)), _draw_types(match, rng)
    offsets = rng.normal(match.offset[chosen], np.sqrt(match.offset_variance[chosen]))
    profiles = rng.normal(model.loadings, np.sqrt(model.loading_variance)).T
    # Units of the last, unknown type share no profile, so drawing one would invent a component.
    profiles[-1] = 0
    return (centred.values - profiles[chosen[1]] - offsets[:, None]) * cells.weight


class TypeSampler:
    """Sorts units into types by Gibbs sampling, a batch at a time against all other units."""

    def __init__(
        self, cells: WeightedOutcomes, noise: float, weighted: float, rng: np.random.Generator
    ) -> None:
        """`noise` is a first guess of the noise variance; too high a guess does little harm."""
        self._rng, self._weighted = rng, weighted
        self._noise, self._noise_dof = max(noise, NOISE_FLOOR), COMMON_NOISE
        units = len(cells.weight)
        self._types = np.full(units, UNTYPED)
        self._offsets, self._weights = np.zeros(units), np.ones(units)
        self._load(cells)
        count = np.maximum(cells.weight.sum(axis=1), 1)
        means = self._cells.values.sum(axis=1) / count
        self._offset_variance = max(float(np.mean(means**2 - self._variance / count)), 0.0)

    def fit(self, cells: WeightedOutcomes) -> Latent:
        """Sweep over the units of `cells` until their types settle, from where they were left."""
        self._load(cells)
        units = len(self._types)
        for _ in range(MAX_SWEEPS):
            before = self._types.copy()
            # A batch is compared with the other units only, so it is an eighth of all at most.
            batches = max(min(8, units), units // BATCH_UNITS)
            for batch in np.array_split(self._rng.permutation(units), batches):
                self._reassign(batch)
            self._update_variances()
            if np.mean(before != self._types) < TOLERANCE:
                return self._model(np.flatnonzero(self._sizes > 1))
        return replace(self._model(np.flatnonzero(self._sizes > 1)), converged=False)

    def _load(self, cells: WeightedOutcomes) -> None:
        self._mean = cells.values.sum(axis=0) / np.maximum(cells.weight.sum(axis=0), 1)
        self._cells = cells.less(self._mean)
        self._variance = max(float((self._cells.values**2).sum() / cells.weight.sum()), NOISE_FLOOR)
        self._sizes = np.zeros(MAX_TYPES)
        self._counts, self._totals = np.zeros((2, MAX_TYPES, len(self._mean)))
        self._tally(np.arange(len(self._types)), +1)

    def _tally(self, units: np.ndarray, sign: int) -> None:
        """Add the units to their types' sums, or take them out."""
        types = np.setdiff1d(self._types[units], UNTYPED)
        member = sign * (types[:, None] == self._types[units]).astype(np.float64)
        mask = self._cells.weight[units]
        self._sizes[types] += member.sum(axis=1)
        member *= self._weights[units]
        self._counts[types] += member @ mask
        values = self._cells.values[units] - mask * self._offsets[units, None]
        self._totals[types] += member @ values

    def _model(self, types: np.ndarray) -> Latent:
        """The model of these types and, last, an unknown one that stands for all other units."""
        # The profiles' prior variance, kept above 0 so that they are never shrunk to nothing.
        spread = max(self._variance - self._noise - self._offset_variance, 0.01 * self._variance)
        nothing = np.zeros(len(self._mean))
        counts = np.vstack([self._counts[types], nothing]).T + self._noise / spread
        profiles = np.vstack([self._totals[types], nothing]).T / counts
        sizes = np.r_[self._sizes[types], NEW_TYPE + self._sizes.sum() - self._sizes[types].sum()]
        return Latent(
            mean=self._mean,
            mean_variance=nothing,
            loadings=profiles,
            loading_variance=self._noise / counts,
            type_share=sizes / sizes.sum(),
            offset_variance=self._offset_variance,
            noise=self._noise,
            noise_dof=self._noise_dof,
            weighted=self._weighted,
        )

    def _reassign(self, batch: np.ndarray) -> None:
        self._tally(batch, -1)
        types, free = np.flatnonzero(self._sizes), np.flatnonzero(self._sizes == 0)
        cells = WeightedOutcomes(self._cells.values[batch], self._cells.weight[batch])
        match = _match(self._model(types), cells)
        choice = _draw_types(match, self._rng)
        chosen = np.r_[types, UNTYPED][choice]
        founders = np.flatnonzero(chosen == UNTYPED)[: len(free)]
        chosen[founders] = free[: len(founders)]
        self._types[batch] = chosen
        picked = np.arange(len(batch)), choice
        self._offsets[batch] = match.offset[picked]
        ratio = noise_ratio(match.squares[picked], cells.weight.sum(axis=1), self._noise_dof)
        self._weights[batch] = ratio**-self._weighted
        self._tally(batch, +1)

    def _update_variances(self) -> None:
        """Re-estimate the noise and the offsets' variance from the spread within types."""
        typed = self._types != UNTYPED
        types, mask = self._types[typed], self._cells.weight[typed]
        own = self._cells.values[typed] - self._offsets[typed, None]
        own_weight = self._weights[typed, None]
        others = (self._counts[types] - own_weight) * mask
        others[others < 1e-9] = 0  # What rounding leaves when the unit is alone.
        # Less the mean of its type's other units, an outcome has 1/weight times its own variance.
        residual = own - (self._totals[types] - own_weight * own) / np.maximum(others, 1e-9)
        weight = others / (others + own_weight)
        if not weight.any():
            return
        squares, count = (weight * residual**2).sum(axis=1), (others > 0).sum(axis=1)
        self._noise = max(float(squares.sum() / count.sum()), NOISE_FLOOR)
        self._noise_dof = noise_dof(squares, count)
        information = weight.sum(axis=1)
        sums = (weight * residual).sum(axis=1) + information * self._offsets[typed]
        excess = (sums**2 - self._noise * information).sum() / (information**2).sum()
        self._offset_variance = max(float(excess), 0.0)


def _match(model: Latent, centred: WeightedOutcomes) -> _Match:
    """Compare units with the types, given their outcomes less `model.mean`."""
    profiles, precision = model.loadings, 1 / (model.noise + model.loading_variance)
    values, mask = centred.values, centred.weight
    information = mask @ precision
    pull = values @ precision - mask @ (precision * profiles)
    offset_variance = model.offset_variance / (1 + model.offset_variance * information)
    offset = offset_variance * pull
    squares = values**2 @ precision - 2 * values @ (precision * profiles)
    squares += mask @ (precision * profiles**2) - offset * pull
    log_spread = np.log1p(model.offset_variance * information) - mask @ np.log(precision)
    np.maximum(squares, 0, out=squares)
    # With the unit's noise level integrated out, a noisy unit is not taken for an unknown type.
    misfit = (model.noise_dof + mask.sum(axis=1)[:, None]) * np.log1p(squares / model.noise_dof)
    log_weight = np.log(model.type_share) - (log_spread + misfit) / 2
    return _Match(squares, log_weight, offset, offset_variance)


def _draw_types(match: _Match, rng: np.random.Generator) -> np.ndarray:
    return (match.log_weight + rng.gumbel(size=match.log_weight.shape)).argmax(axis=1)
