"""The imputation estimator of the effect on the treated: fit the control cells, impute the rest.

It takes three passes over all units, and two steps on a sample. `panel` says which cells are fitted
and which imputed, `fit` has the estimator and its variance, and `learning` finds time `factors`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dcf.core.reduction import Arrays, Passes, Reduction, Sums
from dcf.core.trial import Block, Units
from dcf.core.variance import Estimate, Groups
from dcf.effects.imputation import fit, learning
from dcf.effects.imputation.fit import BlockFit, Solution
from dcf.effects.imputation.panel import FITS, Panel, Targets, tabulate
from dcf.effects.question import Question


class Imputed:
    """The results of one fit, from its added `BlockFit.sums` and the sums of its `errors`.

    Arrays are over the treated arms unless said, and NaN where there are no targets.
    """

    def __init__(
        self, layout: Targets, factors: np.ndarray, sums: Arrays, solution: Solution, errors: Arrays
    ) -> None:
        self.layout, self.factors, self.theta = layout, factors, solution.theta
        self._errors = errors
        self.cells = sums["cells"]
        """(columns,) targets."""
        self.whole_cells, self.units = layout.wholes(self.cells), sums["units"]
        effect = np.where(self.cells > 0, solution.effect, np.nan)
        self.estimate, from_donors = fit.with_error(effect, errors)
        """(columns,)"""
        self.wholes = Estimate(*map(layout.wholes, self.estimate))
        self.from_donors = layout.wholes(from_donors)
        """Whether the error is Conley and Taber's."""
        self.observed = np.where(self.whole_cells > 0, layout.wholes(solution.observed), np.nan)
        """The targets' mean outcome."""

    def ratio(self, alpha: float) -> Arrays:
        return fit.ratios(self.wholes, self.observed, self.from_donors, self._errors, alpha)

    def tested(self, alpha: float) -> Arrays:
        """The `wholes`, with their intervals and tests."""
        return self.wholes.tested(alpha) | {"_p": fit.p_value(self.wholes)}


@dataclass(frozen=True)
class Imputation:
    effect: Imputed
    placebo: Imputed
    panel: Callable[[Block], Panel]
    converged: bool
    raised: bool
    """Whether the rank was raised because the placebo test failed at a lower one."""
    treated_cells: np.ndarray
    """(treated arms,) cells with an outcome, whether or not they could be imputed."""
    incomplete_cells: int
    """Cells that lack only a covariate."""
    units_never_in_control: int
    times_without_control: int

    @property
    def rank(self) -> int:
        return self.effect.factors.shape[1]

    def baseline(self, block: Block) -> np.ndarray:
        """(units, times) outcomes in the control arm, as the effect imputes them; else NaN."""
        effect = self.effect
        return BlockFit(self.panel(block), effect.layout).fitted(effect.factors, effect.theta)


def _on_panel(
    step: Callable[..., Sums], panel: Callable[[Block], Panel], units: Units, *arguments: Any
) -> Sums:
    return step(panel(units.block), *arguments)


def _normal_equations(panel: Panel, layouts: dict[str, Targets], factors: Arrays) -> Sums:
    return {name: BlockFit(panel, layouts[name]).sums(factors[name]) for name in FITS}


def _errors(
    panel: Panel,
    layouts: dict[str, Targets],
    factors: Arrays,
    solutions: dict[str, Solution],
    clusters: int,
) -> Sums:
    """Each fit's `fit.moments`; or if clusters span blocks, the scores that those are taken of."""
    found, groups = {}, Groups(panel.cluster, clusters)
    for name, layout in layouts.items():
        scores = BlockFit(panel, layout).scores(factors[name], solutions[name])
        if clusters:
            found[name] = {key: groups.by_cluster(x, layout.width) for key, x in scores.items()}
        else:
            found[name] = fit.moments(scores)
    return found


def impute(passes: Passes, question: Question) -> Imputation:
    """The effects on the treated and their placebos, with --rank factors or as many as help."""
    panel = partial(Panel.of, control=question.control, covariates=question.roles.covariates)
    rank, times, clusters = question.options.rank, len(question.time), question.clusters

    def over_all(name: str, step: Callable[..., Sums], *arguments: Any, numbers: int = 0) -> Sums:
        chunk = partial(_on_panel, step, panel)
        return passes.reduce(Reduction(f"rollout {name}", chunk), *arguments, size=8 * numbers)

    def on_sample(name: str, step: Callable[..., Sums], *arguments: Any) -> Sums:
        return passes.run(f"rollout {name}", [(_on_panel, step, panel, sample(), *arguments)])[0]

    counts = over_all("counts", tabulate, question.arms)
    layouts = {name: Targets.of(counts, name) for name in FITS}
    positions = learning.positions(counts, passes.shuffled("rollout"))
    sample = cache(lambda: passes.gather(positions))
    learnt: Sums = {}
    factors = dict.fromkeys(FITS, np.empty((times, 0)))
    if rank != 0 and len(positions):
        learnt = on_sample("factors", learning.learn, layouts, rank)
        factors = {name: learning.scaled_factors(learnt[name]) for name in FITS}

    columns = sum(layout.width for layout in layouts.values())
    numbers = 2 * times * (times + columns)
    sums = over_all("fit", _normal_equations, layouts, factors, numbers=numbers)
    solutions = {name: Solution.of(sums[name]) for name in FITS}
    numbers = 4 * columns * Groups(None, clusters).count(layouts["effect"].width)
    scores = over_all("errors", _errors, layouts, factors, solutions, clusters, numbers=numbers)

    def finished(name: str) -> Imputed:
        layout = layouts[name]
        errors = fit.moments(scores[name]) if clusters else scores[name]
        few = bool(layout.wholes(fit.are_few(errors)).any())
        if sums[name]["cells"].any() and (few or factors[name].size):
            of_fit = learnt[name] if factors[name].size else None
            errors |= on_sample(f"{name} errors", learning.resample, layout, of_fit, few)
        return Imputed(layout, factors[name], sums[name], solutions[name], errors)

    without_control = (counts["seen_times"] > 0) & (layouts["effect"].anchor < 0)
    return Imputation(
        finished("effect"),
        finished("placebo"),
        panel,
        converged=bool(learnt["effect"]["converged"]) if learnt else True,
        raised=bool(learnt.get("raised")),
        treated_cells=counts["treated_cells"][1:],
        incomplete_cells=int(counts["incomplete"]),
        units_never_in_control=int(counts["never_control"]),
        times_without_control=int(without_control.sum()),
    )
