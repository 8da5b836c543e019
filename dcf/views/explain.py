"""One stored cell, with the neighbours behind it found again in a pass over the trial."""

import textwrap
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from dcf import schema
from dcf.inference.cells import Source
from dcf.labels import counted, find_label
from dcf.neighbours.cap import Cap, add_drawn
from dcf.neighbours.distance import pack_bits, pairwise_distances
from dcf.neighbours.layers import Layer, Units
from dcf.stages.analysis import Analysis, options_of
from dcf.stages.sizing import store_rows
from dcf.store.datasets import StoredRows
from dcf.trial import Block
from dcf.views.summary import level
from dcf.views.text import number, printable, table, with_interval

SHOWN = 10
_THREADS = 4
_NEIGHBOUR = np.dtype(
    [("arm", "i8"), ("unit", "i8"), ("distance", "f8"), ("shared_times", "i8"), ("outcome", "f8")]
)
_NO_GUARANTEE = "This fallback carries no guarantee, and has no interval."
_BECAUSE = {
    Source.NEIGHBORS: "The mean outcome at this time of {count} within eta = {eta}.",
    Source.BLEND: "The low-rank model, blended with the mean of {count} within eta = {eta}.",
    Source.FACTOR: "From the low-rank model of all the units, without neighbours.",
    Source.OWN_OUTCOME: f"The unit's own outcome, for want of anything else. {_NO_GUARANTEE}",
    Source.TIME_MEAN: f"The mean of all units seen in the arm at this time. {_NO_GUARANTEE}",
    Source.NONE: "There is no estimate: nobody comparable was seen in the arm at this time.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `Results.explain` gives."""

    estimates: pd.DataFrame
    neighbors: pd.DataFrame
    _heading: str

    def __repr__(self) -> str:
        return as_text(self, SHOWN)


def as_text(explanation: Explanation, shown: int) -> str:
    lines = [explanation._heading]
    for cell in explanation.estimates.itertuples():
        near = explanation.neighbors[explanation.neighbors.arm == cell.arm]
        because = _BECAUSE[Source[cell.source.upper()]]
        details = [because.format(count=counted(len(near), "neighbour"), eta=number(cell.eta))]
        spread = near.outcome.std(ddof=0)
        rows = [
            [printable(n.unit), number(n.distance), str(n.shared_times), number(n.outcome, spread)]
            for n in near.head(shown).itertuples()
        ]
        if rows:
            details += table(["unit", "distance", "shared times", "outcome"], rows)
        if len(near) > len(rows) > 0:
            details.append(f"… and {len(near) - len(rows):,} more")
        estimate = with_interval(cell.estimate, cell.lower, cell.upper)
        lines += ["", f"Arm {printable(cell.arm)}: {estimate}"]
        lines.append(textwrap.indent("\n".join(details), "  "))
    return "\n".join(lines)


class _Cell:
    """A unit at a time, and the search for its neighbours."""

    def __init__(self, analysis: Analysis, eta: np.ndarray, unit: int, time: int) -> None:
        self.analysis, self.rule, self.eta = analysis, analysis.rule, eta
        self.unit, self.time = unit, time
        self.blocks = analysis.blocks(analysis.rows)
        index, row = divmod(unit, analysis.rows)
        self.target = self._pick(index, np.array([row]))
        context = self.target.block.context
        self.stratum = 0 if context is None else int(context[0, time])
        self.is_donor = np.full(len(analysis.ids), analysis.pool is None)
        if analysis.pool is not None:
            self.is_donor[analysis.pool] = True
        self.is_donor[unit] = False

    def _pick(self, index: int, rows: np.ndarray) -> Units:
        loader, part = self.blocks[index]
        assert isinstance(part, StoredRows)
        return loader.pick(part, rows)

    def _within_eta(self, index: int) -> list[np.ndarray]:
        start = index * self.analysis.rows
        rows = np.flatnonzero(self.is_donor[start : start + self.analysis.rows])
        if not len(rows):
            return []
        block, found = self._pick(index, rows).block, []
        now = Block(**{name: array[:, [self.time]] for name, array in block.arrays().items()})
        for arm in range(self.rule.arms):
            layer = Layer(arm, self.stratum)
            seen = np.flatnonzero(~np.isnan(layer.outcome(now)))
            own, theirs = (
                self.rule.histories(layer, b) for b in (self.target.block, block.take(seen))
            )
            near = np.empty(len(seen), _NEIGHBOUR)
            near["arm"], near["unit"] = arm, start + rows[seen]
            near["outcome"] = now.outcome[seen, 0]
            near["distance"] = pairwise_distances(own, theirs, self.rule.metric())[0]
            near["shared_times"] = np.bitwise_count(own.seen & theirs.seen).sum(axis=1)
            found.append(near[near["distance"] <= self.eta[arm]])
        return found

    def _drawn(self, near: np.ndarray, cap: Cap) -> np.ndarray:
        """Replay the cap's draw a neighbour at a time, to see which of them it takes."""
        near = near[np.argsort(self.analysis.ids[near["unit"]])]
        ids, shape = self.analysis.ids[near["unit"]], (1, self.time + 1)
        one, now = pack_bits(np.ones((1, 1), bool)), pack_bits(np.eye(*shape, self.time, bool))
        values, to_come = np.zeros(shape), np.full(shape, float(len(near)))
        count = np.zeros((1, *shape))
        taken: list[int] = []
        for k in range(len(near)):
            add_drawn(
                one,
                self.target.ids,
                ids[k : k + 1],
                values,
                now,
                cap.limit,
                cap.key,
                to_come,
                count,
            )
            if count[0, 0, self.time] > len(taken):
                taken.append(k)
        return near[taken]

    def neighbours(self) -> np.ndarray:
        found = [np.empty(0, _NEIGHBOUR)]
        if self.analysis.options.method != "factor" and self.stratum >= 0:
            with ThreadPoolExecutor(_THREADS) as pool:
                for arms in pool.map(self._within_eta, range(len(self.blocks))):
                    found += arms
        near = np.concatenate(found)
        for arm in np.unique(near["arm"]).tolist():
            if cap := self.rule.cap(Layer(arm, self.stratum)):
                ours = near["arm"] == arm
                near = np.concatenate([near[~ours], self._drawn(near[ours], cap)])
        return near[np.lexsort((near["unit"], near["distance"], near["arm"]))]

    def heading(self) -> str:
        analysis, block = self.analysis, self.target.block
        arm, outcome = block.treatment[0, self.time], block.outcome[0, self.time]
        given = "no arm" if arm < 0 else f"arm {printable(analysis.arms[arm])}"
        lag = " net of the lag" if analysis.options.lag else ""
        seen = "is missing" if np.isnan(outcome) else f"was {outcome:.7g}"
        unit, time = analysis.axes.units[self.unit], analysis.axes.times[self.time]
        lines = [f"Unit {printable(unit)} at time {printable(time)} got {given};"]
        lines[0] += f" its outcome{lag} {seen}."
        if (categories := analysis.axes.categories) is not None:
            known = self.stratum >= 0
            context = printable(categories[self.stratum]) if known else "missing"
            lines.append(f"Its context is {context}; only cells of one context are compared.")
        if limit := analysis.options.max_neighbors:
            lines.append(f"Where there are more than {limit:,} neighbours, so many were drawn.")
        return "\n".join([*lines, f"Estimates [{level(analysis.options)} intervals]:"])


def explain(
    trial: xr.Dataset, tuning: xr.Dataset, cells_url: str, unit: object, time: object
) -> Explanation:
    rows = 2 * store_rows(trial.sizes["time"])
    analysis = Analysis(trial, options_of(tuning), rows, rows)
    row = find_label(analysis.axes.units, unit, "unit")
    column = find_label(analysis.axes.times, time, "time")
    stored = StoredRows(cells_url, tuple(schema.CELLS), row, row + 1).read()
    estimates = pd.DataFrame(
        {"arm": analysis.arms, **{n: a[:, 0, column] for n, a in stored.items()}}
    )
    estimates["source"] = [Source(code).name.lower() for code in estimates.source]
    estimates["eta"] = tuning.eta.values
    cell = _Cell(analysis, tuning.eta.values, row, column)
    near = cell.neighbours()
    labels = {"arm": analysis.arms[near["arm"]], "unit": analysis.axes.units[near["unit"]]}
    return Explanation(estimates, pd.DataFrame(near).assign(**labels), cell.heading())
