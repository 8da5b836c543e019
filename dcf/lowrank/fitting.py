"""Fitting the joint model to a sample of units, at a given number of factors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.core.families import Binary, Count, Family
from dcf.lowrank import beliefs, factor
from dcf.lowrank.arms import Arms, Variances
from dcf.lowrank.covariates import Slopes
from dcf.lowrank.joint import Belief, Data, Joint, Point, working_cells
from dcf.lowrank.latent import NOISE_FLOOR, Cells, Latent
from dcf.lowrank.residuals import Spectrum

MAX_STEPS = 40
"""Rollouts, where the arm goes with the unit, are slowest, and settle in about thirty."""
TOLERANCE = 1e-3
"""A step that moves η by less than this share of its variance, and τ by under a twentieth of its
standard error, is the last."""
_WATCHED_CELLS = 2**14
"""The cells on which that movement is measured."""
_BASELINE_SPREAD = 0.25
"""The level's loading to start from, squared: between the shares that real panels show."""


class State(NamedTuple):
    latent: Latent
    slopes: Slopes
    clumping: float = 0.0


@dataclass(frozen=True)
class Fitter:
    """What stays the same while a model is fitted."""

    family: Family
    arms: Arms
    covariate: np.ndarray
    """(columns,) the covariate that each column of x comes from."""
    in_effect: np.ndarray
    """(columns,) whether the effect may vary with each."""
    typical: float
    rank: int | None = None
    constant: bool = False
    """Whether the effect is held the same for every cell."""

    def model(self, state: State) -> Joint:
        latent, arms = state.latent, state.latent.arms
        assert arms is not None
        value, variance, _ = beliefs.rows_of(latent)
        contrast = np.zeros(value.shape)
        contrast[..., : arms.contrast_variance.shape[2]] = arms.contrast_variance
        rows, slopes = np.array([value, variance, contrast]), state.slopes.by_arm(arms.coding)
        noise = beliefs.noise_of(latent)
        return Joint(self.family, rows, slopes, noise, state.clumping, self.typical)

    def start(self, data: Data, weighted: bool) -> State:
        """Time effects, and a level for each unit."""
        count, at = len(self.arms.coding), Point(data.y, 0.0)
        if not self.family.linear:
            at = Point.near(data.y, self.family, self.typical)
        cells = working_cells(data, count, 0.0, self.family, 0.0, at)
        latent = factor.start(cells, weighted, self.arms)
        level = np.full((data.y.shape[1], 1), np.sqrt(_BASELINE_SPREAD))
        # Some doubt lets the level's loadings part, if the data ask for it.
        latent = factor.extend(latent, level, float(np.median(latent.mean_variance)) / 4)
        state = State(latent, Slopes.none(count, data.x.shape[2]))
        return self._step(state, data, at)

    def _step(self, state: State, data: Data, at: Point) -> State:
        cells = self.model(state).cells(data, at)
        law = _noise_law(self.family, state.clumping, data, at)
        latent = factor.step(state.latent, cells, self.rank, law)
        if self.constant and latent.arms is not None:
            latent = replace(latent, arms=replace(latent.arms, variances=Variances()))
        return state._replace(latent=latent)

    def _with_slopes(self, state: State, belief: Belief, at: Point) -> State:
        coding = np.column_stack([np.ones(len(self.arms.coding)), self.arms.coding])
        slopes = state.slopes.stepped(belief.regression(belief.data.x, coding, at), self.covariate)
        slopes.prior[1:, self.constant | ~self.in_effect] = 0
        return state._replace(slopes=slopes)

    def refine(self, state: State, data: Data, steps: int = MAX_STEPS) -> State:
        """Take steps until the fit settles; `latent.settled` says whether it did."""
        few = data.take(slice(max(1, _WATCHED_CELLS // data.y.shape[1])))
        plain = self.family.linear and not data.x.size
        at, before = Point(data.y, 0.0), None
        if not self.family.linear:
            at = self.model(state).believe(data).point
        for _ in range(steps):
            belief = self.model(state).given(few if plain else data, at)
            assert state.latent.arms is not None
            now = belief.eta[:, : len(few.y)], state.latent.arms
            if before is not None and _is_settled(before, now, belief):
                return state._replace(latent=replace(state.latent, settled=True))
            before = now
            if data.x.size:
                state = self._with_slopes(state, belief, at)
            if not self.family.linear:
                at = at.towards(belief.point)
            if isinstance(self.family, Count):
                state = _with_clumping(state, belief)
            state = self._step(state, data, at)
        return state._replace(latent=replace(state.latent, settled=False))

    def residuals(
        self, state: State, data: Data, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Drawn residuals and where they are seen, and the noise variance on the scale of η."""
        model = self.model(state)
        belief = model.believe(data)
        cells, rows = model.cells(data, belief.point), ~np.isnan(data.y).all(axis=1)
        residuals = beliefs.drawn_residuals(state.latent, cells, rng)[rows]
        noise = state.latent.noise / np.mean(belief.units.weight**state.latent.weighted)
        return residuals, Cells.of(data.y[rows]).mask, noise * cells.count.sum() / cells.mask.sum()

    def spectrum(self, state: State, data: Data, rng: np.random.Generator) -> Spectrum:
        return Spectrum(*self.residuals(state, data, rng), bool(state.latent.weighted), rng)


def _noise_law(family: Family, clumping: float, data: Data, at: Point) -> factor.NoiseLaw:
    """A 0/1 outcome's noise follows from its mean, and that of a rare count nearly does.

    A whole number of mean μ < 1 has a variance of at least μ·(1 − μ), though its residuals look
    smaller, as each event raises its own fit. Its excess kurtosis is the negative binomial's.
    """
    if family.linear:
        return factor.NORMAL
    if isinstance(family, Binary):
        return factor.NoiseLaw(1.0, 1.0, np.inf)
    seen = ~np.isnan(data.y)
    mean, whole = family.mean(*at)[seen], not (data.y[seen] % 1).any()
    least = np.mean(np.maximum(1 - mean, 0) / (1 + clumping * mean)) if whole else 0.0
    kurtosis = 6 * clumping + np.mean(1 / family.variance(mean, clumping))
    return factor.NoiseLaw(max(float(least), NOISE_FLOOR), kurtosis=float(kurtosis))


def _is_settled(before: tuple, now: tuple, belief: Belief) -> bool:
    (old_eta, old_arms), (eta, arms) = before, now
    moved = np.mean((eta - old_eta) ** 2) / np.mean(belief.variance[:, : eta.shape[1]])
    same_terms = (np.array(arms.variances) > 0) == (np.array(old_arms.variances) > 0)
    steady = (arms.effect - old_arms.effect) ** 2 <= arms.effect_variance / 400
    return bool(moved < TOLERANCE and steady.all() and same_terms.all())


def _with_clumping(state: State, belief: Belief) -> State:
    """var(y)/μ = noise·(1 + clumping·μ), by weighted least squares on the squared residuals."""
    seen = ~np.isnan(belief.data.y)
    mean, doubt = belief.fitted[seen], np.asarray(belief.point.variance)[seen]
    excess = (belief.data.y[seen] - mean) ** 2 / mean + mean * np.minimum(doubt, 1)
    # The variance of `excess` is 2 + 1/μ for a Poisson count, and grows with its square.
    root = 1 / np.sqrt(2 + 1 / mean) / (1 + state.clumping * mean)
    level, slope = np.linalg.lstsq(np.column_stack([root, root * mean]), root * excess)[0]
    # Counts are seldom steadier than Poisson's; without that floor, large ones leave no level.
    level = max(level, min(1.0, float(np.average(excess, weights=root**2))), 1e-6)
    slope = (root**2 * mean) @ (excess - level) / ((root * mean) @ (root * mean))
    latent = replace(state.latent, noise=level)
    return state._replace(latent=latent, clumping=max(float(slope / level), 0.0))
