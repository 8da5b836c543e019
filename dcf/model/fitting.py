"""Fitting the joint model to a sample of units, and choosing its rank on held-out cells."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.model import factor, low_rank
from dcf.model.arms import Arms
from dcf.model.covariates import Slopes
from dcf.model.families import Binary, Count, Family
from dcf.model.joint import Belief, Data, Joint, Point, working_cells
from dcf.model.latent import COMMON_NOISE, Cells, Latent
from dcf.model.residuals import Spectrum, leading_loadings

MAX_STEPS = 40
"""Rollouts, where the arm goes with the unit, are slowest, and settle in about thirty."""
TRIAL_STEPS = 8
"""Enough to tell whether further factors help."""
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
    typical: float
    rank: int | None = None

    def model(self, state: State) -> Joint:
        latent, arms = state.latent, state.latent.arms
        assert arms is not None
        value, variance = factor.rows_of(latent)
        contrast = np.zeros(value.shape)
        contrast[..., : arms.contrast_variance.shape[2]] = arms.contrast_variance
        rows, slopes = np.array([value, variance, contrast]), state.slopes.by_arm(arms.coding)
        noise = factor.noise_of(latent)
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
        latent = factor.step(state.latent, self.model(state).cells(data, at), self.rank)
        if isinstance(self.family, Binary):
            latent = replace(latent, noise=1.0, noise_dof=COMMON_NOISE)
        return state._replace(latent=latent)

    def _with_slopes(self, state: State, belief: Belief, at: Point) -> State:
        data, cells, latent = belief.data, belief.model.cells(belief.data, at), state.latent
        working = cells.values / np.where(cells.mask > 0, cells.mask, 1)
        residual = working + belief.model.offset(data) - belief.point.eta
        weight = cells.mask * (belief.units.weight / latent.noise)[:, None]
        level = float((latent.loadings.mean(axis=0) ** 2).sum())
        design = data.x, self.covariate, data.arm, self.arms.coding
        return state._replace(slopes=state.slopes.stepped(*design, weight, residual, level))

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

    def _residuals(self, state: State, data: Data, rng: np.random.Generator) -> tuple:
        """Drawn residuals and where they are seen, and the noise variance on the scale of η."""
        model = self.model(state)
        belief = model.believe(data)
        cells, rows = model.cells(data, belief.point), ~np.isnan(data.y).all(axis=1)
        residuals = factor.drawn_residuals(state.latent, cells, rng)[rows]
        noise = state.latent.noise / np.mean(belief.units.weight)
        return residuals, Cells.of(data.y[rows]).mask, noise * cells.count.sum() / cells.mask.sum()

    def spectrum(self, state: State, data: Data, rng: np.random.Generator) -> Spectrum:
        return Spectrum(*self._residuals(state, data, rng), bool(state.latent.weighted), rng)

    def grown(self, data: Data, hidden: np.ndarray, rng: np.random.Generator) -> State:
        """The fit to the cells that are not `hidden`, with the factors that the others bear out."""
        visible = data.without(hidden)
        state = self.refine(self.start(visible, self.family.linear), visible, TRIAL_STEPS)
        if self.family.linear and not _is_unbiased(self.model(state).believe(visible)):
            # Where noise is skewed or grows with the mean, weights pull the mean aside.
            state = self.refine(self.start(visible, False), visible, TRIAL_STEPS)

        def widened(state: State, loadings: np.ndarray) -> State:
            wider = state._replace(latent=factor.extend(state.latent, loadings))
            return self.refine(wider, visible, TRIAL_STEPS)

        if self.rank is not None:
            residuals, mask, noise = self._residuals(state, visible, rng)
            return widened(state, leading_loadings(residuals, mask, noise, self.rank))
        limit = low_rank.rank_limit(len(data.y), data.y.shape[1] * min(len(self.arms.coding), 4))
        belief = self.model(state).believe(visible)
        # Errors are judged on one scale throughout, on which large counts do not decide alone.
        scale = np.broadcast_to(self.family.variance(belief.fitted, state.clumping), hidden.shape)

        def errors(belief: Belief) -> np.ndarray:
            return (data.y - belief.fitted)[hidden] ** 2 / scale[hidden]

        while (size := state.latent.loadings.shape[1]) < limit and hidden.any():
            loadings = self.spectrum(state, visible, rng).loadings()[:, : limit - size]
            if not loadings.size:
                break
            wider = widened(state, loadings)
            wider_belief = self.model(wider).believe(visible)
            loss = errors(wider_belief) - errors(belief)
            if low_rank.is_harmful(loss, state.latent.weighted):
                break
            state, belief = wider, wider_belief
            if wider.latent.loadings.shape[1] <= size or loss.sum() >= 0:
                break
        return state


def _is_settled(before: tuple, now: tuple, belief: Belief) -> bool:
    (old_eta, old_arms), (eta, arms) = before, now
    moved = np.mean((eta - old_eta) ** 2) / np.mean(belief.variance[:, : eta.shape[1]])
    same_terms = (np.array(arms.variances) > 0) == (np.array(old_arms.variances) > 0)
    steady = (arms.effect - old_arms.effect) ** 2 <= arms.effect_variance / 400
    return bool(moved < TOLERANCE and steady.all() and same_terms.all())


def _is_unbiased(belief: Belief) -> bool:
    """Whether the mean residual is within three standard errors of 0."""
    residuals = np.nan_to_num(belief.data.y - belief.fitted)
    return bool(residuals.sum() ** 2 <= 9 * np.vdot(residuals, residuals))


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
