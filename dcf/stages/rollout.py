"""The population stage's part for a rollout: the effect on the treated, and its placebo test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.core.labels import counted, label_text
from dcf.core.reduction import Arrays
from dcf.core.trial import Block, Roles, Units
from dcf.effects.rollout.imputation import Fit
from dcf.effects.rollout.panel import Panel, combine
from dcf.effects.rollout.passes import Estimates, Rollout, Step, analyse
from dcf.execution.executor import Executor
from dcf.execution.tasks import Part, Task, shared, spans
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader

_RETURNED_NUMBERS = 2**25
"""From all tasks of a pass. Sums grow with times², so on a long trial a task takes many blocks."""
_CLEAR_FAILURE = 0.01
"""A placebo p-value that marks the effect. At 0.05, one sound trial in twenty would be marked."""


def _on_units(units: Units, call: tuple[int, Roles, Step, Sequence[Any]]) -> Arrays:
    control, roles, step, arguments = call
    return step(Panel.of(units.block, control, roles), *arguments)


def _on_blocks(call: Any, loaders: Sequence[Loader], *parts: Part) -> Arrays:
    blocks = zip(loaders, parts, strict=True)
    return combine(_on_units(loader.load(part), call) for loader, part in blocks)


class _Tasks:
    """An analysis's units, as a `Source` whose steps run on workers."""

    def __init__(self, analysis: Analysis, executor: Executor) -> None:
        roles, clusters = analysis.roles, analysis.axes.clusters
        used = {"features": roles.covariates, "weight": roles.weighted, "cluster": roles.clustered}
        self.analysis = analysis.reading(*(name for name in used if used[name]))
        self.executor, self.arms = executor, len(analysis.arms)
        self.clusters = len(clusters) if roles.clustered and clusters is not None else 0
        self._sample: Delayed | None = None

    def _call(self, step: Step, arguments: Sequence[Any]) -> Delayed:
        return shared((self.analysis.control, self.analysis.roles, step, arguments))

    def shuffled(self) -> np.ndarray:
        return self.analysis.shuffled("rollout")

    def over_all(self, name: str, size: int, step: Step, *arguments: Any) -> Arrays:
        loaders, parts = zip(*self.analysis.blocks(self.analysis.rows), strict=True)
        call, each = self._call(step, arguments), 1 + len(parts) * size // _RETURNED_NUMBERS
        tasks = [
            Task(_on_blocks, call, loaders[a:b], *parts[a:b]) for a, b in spans(len(parts), each)
        ]
        return combine(self.executor.map(f"rollout {name}", tasks))

    def on_sample(self, name: str, positions: np.ndarray, step: Step, *arguments: Any) -> Arrays:
        if self._sample is None:
            self._sample = self.executor.keep(self.analysis.gather(positions))
        task = Task(_on_units, self._sample, self._call(step, arguments))
        return self.executor.map(f"rollout {name}", [task])[0]


def _dropped(found: Rollout) -> dict[str, int]:
    empty = (found.surveyed["seen_times"] > 0) & (found.effect.layout.anchor < 0)
    return {
        "units_never_in_control": int(found.surveyed["never_control"]),
        "times_without_control": int(empty.sum()),
    }


def _lacking(found: Rollout) -> str:
    units, times = _dropped(found).values()
    causes = [f"{counted(units, 'unit')} never seen in the control arm"] if units else []
    causes += [f"{counted(times, 'time')} with no unit seen in the control arm"] if times else []
    return " and ".join(causes) or "no control cells that link their units to their times"


def _arm_warnings(found: Rollout, index: int, arm: str, analysis: Analysis) -> Iterator[str]:
    effect, placebo = found.effect, found.placebo
    seen, used = int(found.surveyed["treated_cells"][index + 1]), int(effect.whole("cells")[index])
    kind = "cluster" if analysis.roles.clustered else "unit"
    if not used:
        why = f"the trial has {_lacking(found)}" if seen else "no cell of it has an outcome to use"
        yield f"Arm {arm} has no effect on the treated to estimate: {why}."
        return
    if used < seen:
        yield (
            f"The effect on the treated leaves out {seen - used:,} of the {seen:,} cells of arm "
            f"{arm}, which have nothing to be compared with: the trial has {_lacking(found)}."
        )
    if np.isnan(effect.whole("se")[index]):
        yield (
            f"The effect of arm {arm} on the treated has no interval: too few {kind}s are treated, "
            "or stay in the control arm, to show how much it could vary."
        )
    p = placebo.whole("p")[index]
    if not placebo.whole("cells")[index]:
        yield (
            f"Arm {arm} has no placebo test, so nothing checks that its units would have followed "
            "the others. That needs two control times before the switch, and units to compare with."
        )
    elif p < analysis.options.alpha:
        advice = (
            "" if analysis.options.rank is None else " Leave --rank out, to let the data choose."
        )
        yield (
            f"Arm {arm} fails the placebo test: it shows an effect of "
            f"{placebo.whole('estimate')[index]:.3g} before the switch (p = {p:.2g}). Its units "
            f"were already parting from the others, so its effect may be biased.{advice}"
        )


def _warnings(found: Rollout, analysis: Analysis) -> Iterator[str]:
    for index, arm in enumerate(np.delete(analysis.arms, analysis.control)):
        yield from _arm_warnings(found, index, label_text(arm), analysis)
    if not found.effect.whole("cells").any():
        return
    if incomplete := int(found.surveyed["incomplete"]):
        yield (
            f"The effect on the treated leaves out {counted(incomplete, 'cell')} with a missing "
            "covariate."
        )
    if found.rank < (analysis.options.rank or 0):
        yield (
            f"The control cells have room for {counted(found.rank, 'factor')}, so the effect on "
            f"the treated uses that in place of --rank {analysis.options.rank}."
        )
    if found.raised:
        yield (
            "Treated units were parting from the others before the switch. The effect on the "
            f"treated allows for that with {counted(found.rank, 'factor')}, a number chosen to "
            "pass the placebo test, so that test is no independent check here."
        )
    if not found.converged:
        yield (
            f"The fit of {counted(found.rank, 'factor')} to the control cells did not settle. "
            "Compare the effect on the treated with that at a lower --rank."
        )
    if analysis.axes.time_order == "guessed":
        yield (
            "The placebo test and the effect since the start depend on the order of the times, "
            "and that is a guess. List them with --time-order."
        )


@dataclass(frozen=True)
class Baseline:
    """Gives a block's outcomes in the control arm, as the effect on the treated imputes them."""

    control: int
    roles: Roles
    effect: Estimates

    def __call__(self, block: Block) -> np.ndarray:
        fit = Fit(Panel.of(block, self.control, self.roles), self.effect.layout)
        return fit.fitted(self.effect.factors, self.effect.theta)


def rollout(
    analysis: Analysis, executor: Executor, discrete: bool = False
) -> tuple[xr.Dataset, Baseline]:
    """The variables of `schema.rollout` and `effect_on_treated`, and the fit behind them.

    A `discrete` outcome has a `ratio` too.
    """
    found = analyse(_Tasks(analysis, executor), analysis.options.rank, analysis.options.alpha)
    effect, placebo = found.effect, found.placebo

    def by_arm(values: np.ndarray, control: float = 0) -> np.ndarray:
        return np.insert(values, analysis.control, control, axis=0)

    def by_elapsed(name: str) -> np.ndarray:
        return by_arm(np.hstack([placebo.by_lag(name)[:, ::-1], effect.by_lag(name)]))

    cells, elapsed = by_elapsed("cells"), np.arange(-placebo.layout.lags, effect.layout.lags)
    occupied = np.append(elapsed[cells.any(axis=0)], 0)
    kept = (occupied.min() <= elapsed) & (elapsed <= occupied.max())
    sound = ~np.isnan(effect.whole("se")) & ~(placebo.whole("p") < _CLEAR_FAILURE)
    arrays = {
        "effect_on_treated_se": by_arm(effect.whole("se")),
        "effect_on_treated_p": by_arm(effect.whole("p"), np.nan),
        "effect_on_treated_reliable": by_arm(sound, True),
        "effect_since_start_cells": cells[:, kept],
        "placebo_se": by_arm(placebo.whole("se")),
        "placebo_p": by_arm(placebo.whole("p"), np.nan),
        "treated_baseline": by_arm(effect.whole("observed") - effect.whole("estimate"), np.nan),
        "treated_units": by_arm(effect.units),
        "treated_cells": by_arm(effect.whole("cells")),
        "treated_cells_dropped": by_arm(
            found.surveyed["treated_cells"][1:] - effect.whole("cells")
        ),
    }
    for end, name in (("", "estimate"), ("_lower", "lower"), ("_upper", "upper")):
        arrays[f"effect_on_treated{end}"] = by_arm(effect.whole(name))
        arrays[f"effect_since_start{end}"] = by_elapsed(name)[:, kept]
        arrays[f"placebo{end}"] = by_arm(placebo.whole(name))
    for end, values in effect.ratio.items() if discrete else ():
        arrays[f"ratio{end}"] = by_arm(values, {"_se": 0, "_p": np.nan}.get(end, 1))

    resampled = "clusters" if analysis.roles.clustered else "units"
    frame = analysis.frame("arm").assign_coords(elapsed=elapsed[kept])
    frame.attrs |= {
        "rollout_rank": found.rank,
        "rollout_interval": "placebo" if effect.whole("from_donors").any() else resampled,
        **_dropped(found),
        "warnings": list(_warnings(found, analysis)),
    }
    baseline = Baseline(analysis.control, analysis.roles, effect)
    return schema.dataset("population", arrays, frame), baseline
