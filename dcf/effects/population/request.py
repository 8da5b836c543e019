"""Which population figures are wanted, and a block's sums for them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dcf.core.draws import cell_draws
from dcf.core.reduction import Arrays
from dcf.core.trial import Units
from dcf.effects.groups import Grouping, merged, prefixed
from dcf.effects.population import k_cell, paper, support, totals
from dcf.effects.population.totals import Plan
from dcf.effects.scoring import leverage, reaction
from dcf.effects.scoring.basis import Basis

_RUN_CELLS = 2**16
"""Cells scored at a time. Their arrays stay in the cache, which halves the time."""


@dataclass(frozen=True)
class Request:
    """Which figures are wanted."""

    basis: Basis
    plan: Plan
    completed: bool
    """Whether averages and effects are the paper's, and not those of the scores."""
    interval: str
    alpha: float = 0.05
    discrete: bool = False
    """Whether the outcomes are 0/1 or counts."""
    k_cells: int = 0
    key: int = 0
    """Of the k-cell sample's draws."""
    cell_alpha: float = 0.05
    """Of the cells' intervals."""

    @property
    def reads(self) -> tuple[str, ...]:
        """The cells' variables that `block_sums` needs."""
        fitted = self.basis.kind == "switching" and not self.completed
        return ("estimate", "source", "neighbors", *(("lower", "upper") if fitted else ()))


def block_sums(units: Units, cells: Mapping[str, np.ndarray], request: Request) -> Arrays:
    """What `Figures` needs of a block, given the arrays of its cells that the request `reads`."""
    rows = max(1, _RUN_CELLS // len(request.plan.time))
    runs = (slice(start, start + rows) for start in range(0, len(units.ids), rows))
    return merged(
        _run_sums(units.take(run), {name: x[:, run] for name, x in cells.items()}, request)
        for run in runs
    )


def _run_sums(units: Units, cells: Mapping[str, np.ndarray], request: Request) -> Arrays:
    block, plan, estimate = units.block, request.plan, cells["estimate"]
    scores = request.basis.scores(units, estimate)
    sums = totals.block_sums(scores, block, plan)
    sums |= support.account_sums(block, cells, plan.control)
    if request.basis.kind == "switching":
        grouping = Grouping(block.cluster, plan.clusters)
        follows = reaction.block_sums(scores, plan.control, plan.overlap, grouping)
        sums |= prefixed("reaction", follows)
        if not request.completed:
            sums["design/leverage"] = leverage.block_sums(scores, cells, request.cell_alpha)
    elif request.basis.kind == "probabilities":
        sums["design/randomised"] = scores.covered.sum()
    if request.completed:
        sums |= paper.completed_sums(block, cells, plan.control, plan.centre)
    if request.interval == "k-cell":
        draws = cell_draws(request.key, units.ids, len(plan.time))

        def values(arm: int) -> np.ndarray:
            return (
                paper.completed(block, estimate, arm) if request.completed else scores.values[arm]
            )

        base = values(plan.control)
        for arm, z in enumerate(map(values, range(len(estimate)))):
            for name, x in (("average", z), ("effect", z - base)):
                drawn = k_cell.drawn_sums(x, draws, block.weight, request.k_cells)
                sums |= prefixed(f"drawn {name}/{arm}", drawn)
    return sums
