"""One stored cell, with the neighbours behind it found again in a pass over the trial."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from dask.local import get_sync

from dcf import schema
from dcf.core.cells import FALLBACKS, Source, effect_interval
from dcf.core.labels import NOTHING, counted, find_label
from dcf.core.layers import Layer
from dcf.core.trial import Units
from dcf.execution.tasks import store_rows
from dcf.methods._base import Reason
from dcf.neighbours.finder import Work
from dcf.results.facts import Facts
from dcf.results.text import level, number, printable, table, with_interval
from dcf.stages.analysis import Analysis
from dcf.stages.estimate import estimator_of
from dcf.store.datasets import StoredRows

SHOWN = 10
_NO_GUARANTEE = "This fallback carries no guarantee, and has no interval."
_FALLBACK = {
    Source.OWN_OUTCOME: f"The unit's own outcome, for want of anything else. {_NO_GUARANTEE}",
    Source.TIME_MEAN: f"The mean of all units seen in the arm at this time. {_NO_GUARANTEE}",
    Source.NONE: "There is no estimate: nobody comparable was seen in the arm at this time.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `Results.explain` gives."""

    estimates: pd.DataFrame
    neighbors: pd.DataFrame
    evidence: pd.DataFrame
    effects: pd.DataFrame
    _heading: str
    _reasons: list[tuple[str, pd.DataFrame]]
    """For each arm, the words and the rows to show."""

    def __repr__(self) -> str:
        return as_text(self, SHOWN)


def _listed(rows: pd.DataFrame, shown: int) -> list[str]:
    def texts(column: pd.Series) -> list[str]:
        if column.dtype.kind != "f" or column.name in ("unit", "time"):
            return [NOTHING if pd.isna(label) else printable(label) for label in column.head(shown)]
        spread = column.std(ddof=0) if column.name == "outcome" else np.nan
        return [number(value, spread) for value in column.head(shown)]

    if not (shown and len(rows)):
        return []
    header = [str(name).replace("_", " ") for name in rows]
    lines = table(header, [*zip(*(texts(rows[name]) for name in rows), strict=True)])
    return [*lines, f"… and {len(rows) - shown:,} more"] if len(rows) > shown else lines


def as_text(explanation: Explanation, shown: int) -> str:
    lines = [explanation._heading]
    cells, before = explanation.estimates.itertuples(), None
    for cell, (words, rows) in zip(cells, explanation._reasons, strict=True):
        estimate = with_interval(cell.estimate, cell.lower, cell.upper)
        lines += ["", f"Arm {printable(cell.arm)}: {estimate}"]
        listed = _listed(rows, shown)
        if listed and before is not None and rows.equals(before):
            listed = ["Its list is the same as that above."]
        lines.append(textwrap.indent("\n".join([words, *listed]), "  "))
        before = rows
    for row in explanation.effects.itertuples():
        effect = with_interval(row.effect, row.lower, row.upper)
        mark = "" if row.reliable or np.isnan(row.effect) else " (unreliable)"
        lines += ["", f"Effect of arm {printable(row.arm)} here: {effect}{mark}"]
    return "\n".join(lines)


def _computed_here(value: Delayed) -> Any:
    """In this thread, for Dask might otherwise run it on the user's cluster."""
    return value.compute(scheduler=get_sync, optimize_graph=False)


def _heading(analysis: Analysis, target: Units, unit: int, time: int) -> str:
    block, axes, options = target.block, analysis.axes, analysis.options
    arm, outcome = block.treatment[0, time], block.outcome[0, time]
    given = "no arm" if arm < 0 else f"arm {printable(analysis.arms[arm])}"
    lag = " net of the lag" if options.lag else ""
    seen = "is missing" if np.isnan(outcome) else f"was {outcome:.7g}"
    place = f"Unit {printable(axes.units[unit])} at time {printable(axes.times[time])}"
    lines = [f"{place} got {given}; its outcome{lag} {seen}."]
    if axes.categories is not None and block.context is not None:
        code = block.context[0, time]
        context = printable(axes.categories[code]) if code >= 0 else "missing"
        lines.append(f"Its context is {context}; neighbours are found within one context.")
    if limit := options.max_neighbors:
        lines.append(f"Where there are more than {limit:,} neighbours, so many were drawn.")
    return "\n".join([*lines, f"Estimates [{level(options.alpha)} intervals]:"])


def _labelled(analysis: Analysis, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A table whose `unit` holds ids and whose `time` holds positions, with labels for both."""
    rows = pd.DataFrame(dict(columns))
    if "unit" in rows:
        rows["unit"] = analysis.axes.units[analysis.by_label[columns["unit"]]]
    if "time" in rows:
        rows["time"] = analysis.axes.times[columns["time"]]
    return rows


def _neighbours(analysis: Analysis, work: Work, time: int, arm: int) -> pd.DataFrame:
    layer = work.layer_at(time, arm)
    if layer.stratum < 0 or not analysis.estimator.searches:
        work, layer = Work(work.finder, work.targets), Layer(arm, 0)
    columns = ("unit", "distance", "shared_times", "outcome")
    return _labelled(analysis, dict(zip(columns, work.listing(layer, time), strict=True)))


def _by_arm(arms: np.ndarray, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)
    rows.insert(0, "arm", np.repeat(arms, [len(t) for t in tables]))
    return rows


def _effects(facts: Facts, arms: np.ndarray, cell: Mapping[str, np.ndarray]) -> pd.DataFrame:
    others, control = (
        {name: values[kept] for name, values in cell.items()}
        for kept in (facts.others, facts.control)
    )
    effect, lower, upper = effect_interval(others, control, facts.family)
    sound = np.array([facts.is_reliable(arm, "effect") for arm in facts.others], bool)
    columns = {"effect": effect, "lower": lower, "upper": upper}
    return pd.DataFrame(
        {"arm": arms[facts.others], **columns, "reliable": sound & (lower <= upper)}
    )


def explain(
    trial: xr.Dataset, facts: Facts, cells_url: str, unit: object, time: object
) -> Explanation:
    tuning, options, rows = facts.tuning, facts.options, 2 * store_rows(trial.sizes["time"])
    analysis = Analysis(trial, options, rows, rows).reading(*facts.estimator.reads)
    estimator = estimator_of(analysis, tuning)
    row = find_label(analysis.axes.units, unit, "unit")
    column = find_label(analysis.axes.times, time, "time")
    target = _computed_here(analysis.gather(np.array([row])))
    work = Work(estimator.setting.finder, target, _computed_here(analysis.donors))
    names = tuple({*schema.CELLS, *facts.interval_names})
    stored = StoredRows(cells_url, names, row, row + 1).read()
    cell = {name: values[:, 0, column] for name, values in stored.items()}

    near, evidence, reasons, parts = [], [], [], []
    for arm, source in enumerate(map(Source, cell["source"])):
        near.append(_neighbours(analysis, work, column, arm))
        if source in FALLBACKS:
            reason = Reason(_FALLBACK[source])
        else:
            reason = estimator.explain(work, column, arm, source)
        within = f"within eta = {number(tuning.eta.values[arm])}"
        within = f"among its {options.nearest:,} nearest" if options.nearest else within
        words = reason.text.replace(
            "{neighbours}", f"{counted(len(near[-1]), 'neighbour')} {within}"
        )
        words += "".join(f"\n{name}: {number(value)}" for name, value in reason.parts.items())
        evidence.append(_labelled(analysis, reason.evidence or {}))
        reasons.append((words, near[-1] if reason.evidence is None else evidence[-1]))
        parts.append(reason.parts)

    public = {name: cell[name] for name in schema.CELLS}
    estimates = pd.DataFrame({"arm": analysis.arms, **public, "eta": tuning.eta.values})
    estimates["source"] = [Source(code).name.lower() for code in cell["source"]]
    return Explanation(
        estimates.join(pd.DataFrame(parts)),
        _by_arm(analysis.arms, near),
        _by_arm(analysis.arms, evidence),
        _effects(facts, analysis.arms, cell),
        _heading(analysis, work.targets, row, column),
        reasons,
    )
