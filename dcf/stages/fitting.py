"""The second half of tuning: fit the method on the sample, and score it on held-out cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dcf import methods
from dcf.core.cells import z_value
from dcf.core.reduction import Arrays
from dcf.core.trial import Donors
from dcf.execution.executor import Executor
from dcf.execution.tasks import Task, shared, spans
from dcf.methods import _comparison as comparison
from dcf.methods._base import Estimator, Setting
from dcf.methods._heldout import SCORED_UNITS, Sample
from dcf.neighbours.finder import Work
from dcf.stages.analysis import Analysis

_PIECE_WORK = 2**34
"""Targets × donors × times in one task of tuning: about a second."""
_PIECE_UNITS = 256
"""Fewer targets than this spend their time on preparing the donors."""
_SUMS_BYTES = 2**28
"""The tasks' sums come back all at once, so large ones are added up over several blocks."""


def pieces(analysis: Analysis, units: int, weight: float = 1.0) -> list[slice]:
    """Cut a sample into tasks, when each unit takes `weight` times the memory of a block's."""
    by_work = _PIECE_WORK // (analysis.donor_count * len(analysis.axes.times))
    rows = min(max(_PIECE_UNITS, by_work), max(1, int(analysis.donor_rows / max(weight, 1))))
    return [slice(*span) for span in spans(units, rows)]


def added(*sums: Arrays) -> Arrays:
    return {name: np.sum([part[name] for part in sums], axis=0) for name in sums[0]}


def _sum_over(function: Callable[..., Arrays], count: int, *both: Any) -> Arrays:
    """`both` is `count` arguments of `function`, and then a loader and a part for each block."""
    blocks = zip(both[count::2], both[count + 1 :: 2], strict=True)
    return reduce(added, (function(loader.load(part), *both[:count]) for loader, part in blocks))


def _task(function: Callable[..., Any], *arguments: Any) -> Task:
    return Task(function, *(a if isinstance(a, Delayed) else shared(a) for a in arguments))


class Workbench:
    """The `Bench` that methods are fitted on."""

    def __init__(
        self,
        analysis: Analysis,
        executor: Executor,
        setting: Setting,
        sample: Delayed,
        sizes: Sequence[int],
        donors: Delayed,
    ) -> None:
        self._analysis, self._executor = analysis, executor
        self.setting, self.sample, self.sizes, self.donors = setting, sample, sizes, donors

    def pieces(self, units: int) -> list[slice]:
        return pieces(self._analysis, units)

    def later(self, function: Callable[..., Any], *arguments: Any) -> Delayed:
        return _task(function, *arguments).delayed("held-out")

    def run(self, step: str, calls: Sequence[tuple[Any, ...]]) -> list[Arrays]:
        return self._executor.map(step, [_task(*call) for call in calls])

    def summed(
        self, step: str, function: Callable[..., Arrays], *arguments: Any, size: int = 1
    ) -> Arrays:
        nodes = _task(function, *arguments).arguments
        blocks = self._analysis.blocks(self._analysis.donor_rows)
        per_task = -(-len(blocks) // max(1, _SUMS_BYTES // size))
        tasks = [
            Task(_sum_over, function, len(nodes), *nodes, *chain(*blocks[slice(*span)]))
            for span in spans(len(blocks), per_task)
        ]
        return added(*self._executor.map(step, tasks))


def _blind_answers(
    sample: Sample, rows: slice, donors: Donors, compared: Sequence[Estimator]
) -> Arrays:
    """(methods, cells) estimates and predictive half-widths at some units' scoring cells."""
    units, scoring, setting = (
        sample.pooled.take(rows),
        sample.held.scoring[rows],
        compared[0].setting,
    )
    if not scoring.any():
        return {
            "estimate": np.empty((len(compared), 0)),
            "half_width": np.empty((len(compared), 0)),
        }
    blanked = replace(units.block, outcome=np.where(scoring, np.nan, units.block.outcome))
    scored = sample.held.scoring.any(axis=1)
    share = sample.held.scoring.sum() / np.count_nonzero(~np.isnan(sample.held.outcome[scored]))
    work = Work(setting.finder, units._replace(block=blanked), donors, None, share, {})
    cells = units.block.treatment[scoring], *np.nonzero(scoring)
    estimates, half_widths = [], []
    for method in compared:
        answer = method.estimate(work)
        estimate, lower, upper, noise = (
            np.broadcast_to(values, answer.estimate.shape)[cells]
            for values in (*answer[:3], answer.noise)
        )
        estimates.append(estimate)
        noise_width = z_value(setting.options.alpha) * np.sqrt(noise)
        half_widths.append(np.hypot((upper - lower) / 2, noise_width))
    return {"estimate": np.array(estimates), "half_width": np.array(half_widths)}


def score(
    bench: Workbench, stored: Mapping[str, np.ndarray], scored_units: int, survey: Any
) -> tuple[list[str], Mapping[str, np.ndarray]]:
    """The names of the method, its rivals and the baselines, and their `heldout_*` variables."""
    options = bench.setting.options.model_copy(update={"interval": "calibrated"})
    setting, chosen = replace(bench.setting, options=options), methods.find(options.method)
    names = [*dict.fromkeys([*chosen.rivals, chosen.name])]
    compared = shared([methods.find(name)(setting, stored) for name in names])
    calls = [
        (_blind_answers, bench.sample, rows, bench.donors, compared)
        for rows in bench.pieces(scored_units)
    ]
    plain, *parts = bench.run("scores", [(comparison.baselines, bench.sample, survey), *calls])
    estimate, half_width = (np.hstack([p[n] for p in parts]) for n in ("estimate", "half_width"))
    # The usual fallback, but for the cell's own outcome.
    estimate = np.where(np.isnan(estimate), plain["time mean"], estimate)
    errors = plain["outcome"] - np.vstack([estimate, *(plain[n] for n in comparison.BASELINES)])
    half_width = np.vstack([half_width, np.full_like(errors[len(names) :], np.nan)])
    names += comparison.BASELINES
    # The released five keep their places, for programs that take them by position.
    released = [n for n in ("nn", "factor", "blend", "time mean", "unit mean") if n in names]
    order = [names.index(name) for name in dict.fromkeys([*released, *names])]
    found = comparison.tally(errors[order], half_width[order], plain["arm"], len(bench.sizes))
    return [names[k] for k in order], found


def scored_units(samples: Sequence[np.ndarray], core: int) -> int:
    """How many of the pooled sample's first units can hold a scoring cell."""
    return len(np.unique(np.concatenate([s[: min(core, SCORED_UNITS)] for s in samples])))
