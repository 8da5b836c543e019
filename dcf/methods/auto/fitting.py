"""Fitting the joint model to a sample of units, and choosing its number of factors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.core.families import Binary, Count, Family
from dcf.lowrank import choice, factor
from dcf.lowrank.posterior import NOISE_FLOOR, TINY, Latent, WeightedOutcomes, unit_posterior
from dcf.lowrank.residuals import ResidualSpectrum, is_centred, leading_loadings
from dcf.methods.auto.arms import ArmTerms, Variances, rows_given
from dcf.methods.auto.covariates import Slopes
from dcf.methods.auto.model import (
    Coefficients,
    JointParameters,
    JointPosterior,
    Linearisation,
    Observations,
    working_cells,
)

MAX_STEPS = 40
"""It only bounds the time: simulated trials settled within ten, and a fit that does not says so."""
TRIAL_STEPS = 8
"""Enough to tell whether further factors help."""
_TOLERANCE = 1e-3
"""The last step moves η, in mean square, by less than this share of its posterior variance."""
_EFFECT_TOLERANCE = 1 / 20
"""It also moves τ by less than this share of its standard error, which no interval would show."""
_WATCHED_CELLS = 2**14
"""The cells on which that movement is measured; more would only cost time."""
_BASELINE_SPREAD = 0.25
"""The level's loading to start from, squared: between the shares that real panels show."""
_TRIED = 2
"""Factors that are tried though none stands out, for in a sparse panel they can hide."""
_HELP = 2.0
"""Standard errors by which those must lower the held-out error to be kept. Chance gives that
once in 44 times."""
_LASTING = 3.0
"""Standard errors by which adjacent residuals must agree for the noise to count as lasting. Chance
gives that once in 700 times."""


class FitState(NamedTuple):
    """All that changes from step to step."""

    latent: Latent
    """The rows S that the arms share, and the noise."""
    arms: ArmTerms
    slopes: Slopes
    overdispersion: float = 0.0

    def extended(self, loadings: np.ndarray, variance: float = 0.0) -> "FitState":
        """With (times, some) further loadings, which the arms share."""
        latent = factor.extend(self.latent, loadings, variance)
        return self._replace(latent=latent, arms=self.arms.widened(loadings.shape[1]))

    @property
    def rows(self) -> Coefficients:
        """R. The loadings of the units' own effects come last, and are taken as known."""
        arms, shared = self.arms, self.latent.rows
        own = np.repeat(arms.unit_loadings(self.latent.noise)[:, None], len(shared), axis=1)
        return Coefficients(
            np.dstack([shared + arms.departure, own]),
            np.dstack([arms.variance, np.zeros_like(own)]),
            np.dstack([arms.contrast_variance, np.zeros_like(own)]),
        )


@dataclass(frozen=True)
class Fitter:
    """What stays the same while a model is fitted."""

    family: Family
    shares: np.ndarray
    """(arms,) each one's share of the outcomes."""
    feature: np.ndarray
    """(columns,) the covariate that each column of x comes from."""
    in_effect: np.ndarray
    """(columns,) whether the effect may vary with each."""
    mean_outcome: float
    rank: int | None = None
    constant: bool = False
    """Whether the effect is held the same for every cell."""

    def parameters(self, state: FitState) -> JointParameters:
        slopes, noise = state.slopes.by_arm(state.arms.with_baseline), state.latent.noise_model
        return JointParameters(
            self.family, state.rows, slopes, noise, state.overdispersion, self.mean_outcome
        )

    def posterior(self, state: FitState, data: Observations) -> JointPosterior:
        return self.parameters(state).posterior(data)

    def start(self, data: Observations, weighted: bool) -> FitState:
        """Time effects, and a level for each unit."""
        arms, (_, times, columns) = len(self.shares), data.x.shape
        at = Linearisation.start(data, self.family, self.mean_outcome)
        latent = factor.start(working_cells(data, arms, self.family, at), weighted)
        state = FitState(latent, ArmTerms.alike(self.shares, times), Slopes.none(arms, columns))
        level = np.full((times, 1), np.sqrt(_BASELINE_SPREAD))
        # Some variance lets the level's loadings part, if the data ask for it.
        state = state.extended(level, float(np.median(latent.mean_variance)) / 4)
        return self.step(state, data, at)

    def step(self, state: FitState, data: Observations, at: Linearisation) -> FitState:
        """Update the units, the noise, the rows and the variances of the arms' terms."""
        parameters, before = self.parameters(state), state.latent
        cells = parameters.cells(data, at)
        units = unit_posterior(parameters.row_posterior, parameters.noise, cells)
        law = _noise_law(self.family, state.overdispersion, data, at)
        latent, seen_times = (
            factor.with_noise(before, units.squares, cells.count, law),
            cells.seen_times,
        )
        latent, standard = factor.standardised(latent, units, seen_times, self.rank)
        own = state.arms.unit_loadings(before.noise)
        latent, arms = rows_given(latent, state.arms, own, standard, cells, seen_times, self.rank)
        if self.constant:
            arms = replace(arms, variances=Variances())
        else:
            arms = arms.with_unit_variance(units, before.rank, before.noise)
        return state._replace(latent=latent, arms=arms)

    def _with_slopes(
        self, state: FitState, posterior: JointPosterior, at: Linearisation
    ) -> FitState:
        gram, gradient = posterior.regression(posterior.data.x, state.arms.with_baseline, at)
        slopes = state.slopes.stepped(gram, gradient, self.feature)
        slopes.prior[1:, self.constant | ~self.in_effect] = 0
        return state._replace(slopes=slopes)

    def refine(self, state: FitState, data: Observations, steps: int = MAX_STEPS) -> FitState:
        """Take steps until the fit settles; `latent.converged` says whether it did."""
        watched, linear = watched_units(data), self.family.linear
        # Only slopes and a link need every unit's posterior before the step itself.
        needed = data.take(watched) if linear and not data.x.size else data
        at = Linearisation(data.y, 0.0) if linear else self.posterior(state, data).point
        before = None
        for _ in range(steps):
            posterior = self.parameters(state).newton_step(needed, at)
            now = _Iterate(posterior.eta[:, watched], state.arms)
            if before is not None and now.is_near(before, posterior.variance[:, watched]):
                return state._replace(latent=replace(state.latent, converged=True))
            before = now
            if data.x.size:
                state = self._with_slopes(state, posterior, at)
            if not linear:
                at = at.towards(posterior.point)
            if isinstance(self.family, Count):
                state = _with_overdispersion(state, posterior)
            state = self.step(state, data, at)
        return state._replace(latent=replace(state.latent, converged=False))

    def residuals(
        self, state: FitState, data: Observations, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Drawn residuals and where they are seen, and the noise variance on the scale of η."""
        latent, parameters = state.latent, self.parameters(state)
        posterior = parameters.posterior(data)
        cells, rows = parameters.cells(data, posterior.point), data.seen.any(axis=1)
        residuals = factor.drawn_residuals(latent, cells, rng, parameters.row_posterior)[rows]
        noise = latent.noise / np.mean(posterior.units.weight**latent.weighted)
        seen = WeightedOutcomes.of(data.y[rows]).weight
        return residuals, seen, noise * cells.count.sum() / cells.weight.sum()

    def spectrum(
        self, state: FitState, data: Observations, rng: np.random.Generator
    ) -> ResidualSpectrum:
        return ResidualSpectrum(*self.residuals(state, data, rng), bool(state.latent.weighted), rng)


def watched_units(data: Observations) -> slice:
    """The units on which convergence is judged."""
    return slice(max(1, _WATCHED_CELLS // data.y.shape[1]))


class _Iterate(NamedTuple):
    eta: np.ndarray
    """(arms, watched units, times)"""
    arms: ArmTerms

    def is_near(self, before: "_Iterate", variance: np.ndarray) -> bool:
        """Whether η and τ have stopped moving, and the same groups of terms are in use."""
        moved = np.mean((self.eta - before.eta) ** 2) / np.mean(variance)
        effect_step = self.arms.effect - before.arms.effect
        steady = effect_step**2 <= _EFFECT_TOLERANCE**2 * self.arms.effect_variance
        same_terms = (np.array(self.arms.variances) > 0) == (np.array(before.arms.variances) > 0)
        return bool(moved < _TOLERANCE and steady.all() and same_terms.all())


def _noise_law(
    family: Family, overdispersion: float, data: Observations, at: Linearisation
) -> factor.NoiseLaw:
    """A 0/1 outcome's noise follows from its mean, and that of a rare count nearly does.

    A whole number of mean μ < 1 has a variance of at least μ·(1 − μ), though its residuals look
    smaller, as each event raises its own fit. Its excess kurtosis is the negative binomial's.
    """
    if family.linear:
        return factor.NORMAL
    if isinstance(family, Binary):
        return factor.NoiseLaw(1.0, 1.0, np.inf)
    seen = data.seen
    mean, whole = family.mean(at.eta, at.variance)[seen], not (data.y[seen] % 1).any()
    least = np.mean(np.maximum(1 - mean, 0) / (1 + overdispersion * mean)) if whole else 0.0
    kurtosis = 6 * overdispersion + np.mean(1 / family.variance(mean, overdispersion))
    return factor.NoiseLaw(max(float(least), NOISE_FLOOR), kurtosis=float(kurtosis))


def _with_overdispersion(state: FitState, posterior: JointPosterior) -> FitState:
    """var(y)/μ = noise·(1 + overdispersion·μ), by weighted least squares on squared residuals."""
    y, seen = posterior.data.y, posterior.data.seen
    mean, variance = posterior.fitted[seen], np.asarray(posterior.point.variance)[seen]
    excess = (y[seen] - mean) ** 2 / mean + mean * np.minimum(variance, 1)
    # The variance of `excess` is 2 + 1/μ for a Poisson count, and grows with its square.
    root = 1 / np.sqrt(2 + 1 / mean) / (1 + state.overdispersion * mean)
    level, _ = np.linalg.lstsq(np.column_stack([root, root * mean]), root * excess)[0]
    # Counts are seldom steadier than Poisson's; without that floor, large ones leave no level.
    level = max(level, min(1.0, float(np.average(excess, weights=root**2))), 1e-6)
    slope = (root**2 * mean) @ (excess - level) / ((root * mean) @ (root * mean))
    latent = replace(state.latent, noise=level)
    return state._replace(latent=latent, overdispersion=max(float(slope / level), 0.0))


def with_chosen_rank(
    fitter: Fitter, data: Observations, hidden: np.ndarray, rng: np.random.Generator
) -> FitState:
    """The fit to the cells that are not `hidden`, with the factors that the others bear out.

    The baseline gets the first chance to explain what there is. In a rollout, a varying effect
    could otherwise take the place of a factor that the treated units happen to have.
    """
    visible, plain = data.without(hidden), replace(fitter, constant=True)
    state = plain.refine(plain.start(visible, fitter.family.linear), visible, TRIAL_STEPS)
    if fitter.family.linear:
        residuals = visible.y - plain.posterior(state, visible).fitted
        if not is_centred(np.nan_to_num(residuals)):
            state = plain.refine(plain.start(visible, weighted=False), visible, TRIAL_STEPS)
    if fitter.rank is not None:
        loadings = leading_loadings(*plain.residuals(state, visible, rng), fitter.rank)
        return fitter.refine(plain.refine(state.extended(loadings), visible, TRIAL_STEPS), visible)
    state = fitter.refine(_grow(plain, state, data, hidden, rng), visible)
    if state.arms.variances.surface > 0:
        state = fitter.refine(_grow(fitter, state, data, hidden, rng), visible)
    return state


def _grow(
    fitter: Fitter,
    state: FitState,
    data: Observations,
    hidden: np.ndarray,
    rng: np.random.Generator,
) -> FitState:
    """Add factors for as long as they help to predict the hidden cells."""
    visible, (units, times) = data.without(hidden), data.y.shape
    # Each arm's times are columns of their own, though few arms have many outcomes in them.
    limit = choice.rank_limit(units, times * min(len(fitter.shares), 4))
    fitted = fitter.posterior(state, visible).fitted
    scale = fitter.parameters(state).error_scale(fitted)
    while (rank := state.latent.rank) < limit and hidden.any():
        spectrum = fitter.spectrum(state, visible, rng)
        standing = spectrum.loadings()
        loadings = standing if standing.size else spectrum.strongest(_TRIED)
        wider = fitter.refine(state.extended(loadings[:, : limit - rank]), visible, TRIAL_STEPS)
        wider_fitted = fitter.posterior(wider, visible).fitted
        loss, lasts = _loss((data.y - fitted) / scale, (data.y - wider_fitted) / scale, hidden)
        if standing.size:
            refused = choice.is_harmful(loss, state.latent.weighted and not lasts)
        else:
            refused = loss.sum() >= -_HELP * loss.std() * np.sqrt(len(loss))
        if refused:
            break
        state, fitted = wider, wider_fitted
        if wider.latent.rank <= rank or loss.sum() >= 0:
            break
    return state


def _loss(before: np.ndarray, after: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, bool]:
    """What a change of the residuals adds to each hidden cell's squared error; and if noise lasts.

    Noise that lasts would pass for dozens of slow factors. So there, the errors are those that
    the two adjacent times leave, at the cells that have both.
    """

    def beside_adjacent(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        visible = np.where(hidden, np.nan, residuals)
        padded = np.pad(visible, ((0, 0), (1, 1)), constant_values=np.nan)
        adjacent = (padded[:, :-2] + padded[:, 2:])[hidden]
        has_both = ~np.isnan(adjacent)
        return adjacent[has_both], residuals[hidden][has_both]

    def unexplained(adjacent: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return errors - adjacent * (adjacent @ errors) / max(adjacent @ adjacent, TINY)

    adjacent, errors = beside_adjacent(before)
    too_few = 4 * len(adjacent) < hidden.sum()
    if too_few or adjacent @ errors <= _LASTING * np.linalg.norm(adjacent * errors):
        return (after**2 - before**2)[hidden], False
    return unexplained(*beside_adjacent(after)) ** 2 - unexplained(adjacent, errors) ** 2, True
