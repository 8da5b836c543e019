"""The paper's population averages, which take a cell's outcome if seen and else its estimate.

Their intervals are `two_way`'s or the paper's own from K cells. Where the design makes the scores
unbiased, they are widened to hold what the scores say.
"""

from typing import NamedTuple

import numpy as np

from dcf.core.cells import Source
from dcf.core.draws import cell_draws, stream_key
from dcf.core.reduction import STACKED, Sums
from dcf.core.variance import UNKNOWN, Estimate
from dcf.effects import two_way
from dcf.effects.checks import Check, Verdict
from dcf.effects.totals import ArmSums, LineSums, ScoredBlock, TrialSums
from dcf.effects.two_way import Means

_CLEAR_DISTANCE = 0.01
"""The paper's effect clearly differs if it is outside the weighted one's interval at this level.
The two share most of their noise, so that happens by chance far less often still."""
_ROUNDING = 1e-6
"""Of the cells, in float32. Where outcomes have no noise, even that would be a distance."""
_NORMAL = 1e12
"""Degrees of freedom at which Student's quantile is the normal one."""


class _Completed(NamedTuple):
    """One arm's (units, times) cells."""

    values: np.ndarray
    """Outcomes where seen, estimates elsewhere, and NaN where unavailable."""
    seen: np.ndarray
    residual: np.ndarray

    @staticmethod
    def of(scored: ScoredBlock, arm: int) -> "_Completed":
        block, estimate = scored.block, scored.cells["estimate"][arm]
        seen = (block.treatment == arm) & ~np.isnan(block.outcome)
        values = np.where(seen, block.outcome, np.where(block.treatment >= 0, estimate, np.nan))
        # A cell that stands in for itself has no residual to learn from.
        learns = seen & (scored.cells["source"][arm] != Source.OWN_OUTCOME)
        return _Completed(values, seen, np.where(learns, block.outcome - estimate, np.nan))


def completed_sums(scored: ScoredBlock, arm: int, against_control: bool) -> Sums:
    """The `two_way` sums of an arm's completed cells, less the control's or the centre."""
    own, block = scored.once(_Completed.of, arm), scored.block
    if not against_control:
        values = own.values - scored.question.centre
        return two_way.block_sums(values, own.seen, [own.residual], block.weight, block.cluster)
    base = scored.once(_Completed.of, scored.question.control)
    values, residuals = own.values - base.values, [own.residual, -base.residual]
    return two_way.block_sums(values, own.seen | base.seen, residuals, block.weight, block.cluster)


def means(sums: Sums, arm: ArmSums, weighted: Estimate, against_control: bool) -> Means:
    """From the added `completed_sums`. `weighted` is the same overall mean, of the scores."""
    design, question = arm.trial.design, arm.trial.question
    alpha = question.options.alpha
    gaps = question.gap[arm.number], -question.gap[question.control]
    found = two_way.estimates(sums, gaps, over_times=design.interval != "units")
    if not against_control:
        found = Means(*(level.shifted(question.centre) for level in found))
    overall, by_unit, by_time = found
    if question.clusters and not design.on_treated:
        by_time = _with_clusters(by_time, arm.contrasts if against_control else arm.scores)
    if design.randomised:
        if distance := _clear_distance(float(overall.value), weighted, question.centre):
            by_unit, by_time = (
                level._replace(se=level.se + distance / level.quantile(alpha))
                for level in (by_unit, by_time)
            )
        overall = allowing_for(overall, weighted, alpha)
    return Means(overall, by_unit, by_time)


def _with_clusters(by_time: Estimate, scores: LineSums) -> Estimate:
    """Means that took units as independent, with the variance that clusters add to the scores'."""
    clusters = scores.grouped_by_time
    (_, of_clusters), (_, of_cells) = clusters.mean(), scores.by_time.mean()
    added = np.fmax(of_clusters - of_cells, 0)
    freedom = np.minimum(by_time.freedom, clusters.groups - 1)
    return Estimate.of(by_time.value, by_time.se**2 + added, freedom)


def allowing_for(found: Estimate, reference: Estimate, alpha: float) -> Estimate:
    """`found`, with an interval that is wide enough to hold the `reference`'s whole interval."""
    if np.isnan(found.se) or np.isnan(reference.se):
        return found
    needed = np.abs(found.value - reference.value) + reference.half_width(alpha)
    return found._replace(se=np.maximum(found.se, needed / found.quantile(alpha)))


def _clear_distance(value: float, weighted: Estimate, centre: float) -> float:
    """How far the paper's mean is from the weighted one, or 0 if that could be chance."""
    distance = float(abs(value - weighted.value))
    rounding = _ROUNDING * (abs(centre) + abs(weighted.value))
    return distance if distance > weighted.half_width(_CLEAR_DISTANCE) + rounding else 0.0


def agreement(sums: TrialSums) -> Check:
    """Whether every arm's effect by the paper's average agrees with the weighted one."""
    question, options, effect = sums.question, sums.question.options, sums.variables["effect"]
    weighted = {arm: sums.arm(arm).effect() for arm in question.others}
    distant = [a for a in weighted if _clear_distance(effect[a], weighted[a], question.centre)]
    if not distant:
        return Check("agreement", verdict=Verdict.PASSED)
    value, lower, upper = map(float, weighted[distant[0]].interval(options.alpha).values())
    figures = {
        "method": options.method,
        "arm": distant[0],
        "several": len(distant) > 1,
        "effect": effect[distant[0]],
        "weighted": value,
        "lower": lower,
        "upper": upper,
        "allowed_for": options.population_interval != "k-cell",
    }
    return Check("agreement", figures, tuple(distant))


def drawn_sums(scored: ScoredBlock, arm: int, against_control: bool) -> Sums:
    """A block's candidates for the sample of K cells, as rows (random order, value).

    The cells with the least −log(1 − draw)/weight are a weighted sample (Efraimidis and Spirakis).
    """
    question, weight = scored.question, scored.block.weight

    def of_arm(arm: int) -> np.ndarray:
        completed = scored.design.completed
        return scored.once(_Completed.of, arm).values if completed else scored.scores.values[arm]

    values = of_arm(arm) - of_arm(question.control) if against_control else of_arm(arm)
    draws = cell_draws(stream_key(question.options.seed, "k-cell"), scored.ids, len(question.time))
    kept = ~np.isnan(values) if weight is None else ~np.isnan(values) & (weight > 0)
    order = -np.log1p(-draws[kept]) / (1 if weight is None else weight[kept])
    return {STACKED: _first_drawn(np.column_stack([order, values[kept]]), question.options.k_cells)}


def _first_drawn(drawn: np.ndarray, size: int) -> np.ndarray:
    return drawn[np.argpartition(drawn[:, 0], size)[:size]] if len(drawn) > size else drawn


def k_cell(sums: Sums, size: int) -> Estimate:
    """The paper's interval: the mean of K random cells ± z·sd/√K."""
    values = np.sort(_first_drawn(sums[STACKED], size)[:, 1])
    if len(values) < 2:
        return UNKNOWN
    return Estimate.of(values.mean(), values.var(ddof=1) / len(values), _NORMAL)
