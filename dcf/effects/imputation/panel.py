"""A rollout's cells: those that the control arm's model is fitted to, and those that it imputes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcf.core.covariates import Term
from dcf.core.reduction import STACKED, Sums
from dcf.core.trial import UNASSIGNED, Block, Feature

FITS = ("effect", "placebo")
"""The trial as it was, and the trial with each switch moved earlier."""
_PLACEBO_SHARE = 0.25
"""Of a unit's control times before its switch. More would leave too few to find loadings from."""


@dataclass(frozen=True)
class Panel:
    """Some units at every time. Arrays are (units, times) unless said."""

    outcome: np.ndarray
    """0 where the cell has no weight, as are the covariates."""
    arm: np.ndarray
    """0 for the control arm, the others in order from 1, or UNASSIGNED."""
    weight: np.ndarray
    """0 where the arm, the outcome or a covariate is missing."""
    covariates: tuple[np.ndarray, ...]
    cluster: np.ndarray | None
    """(units,)"""
    incomplete: int
    """Cells that lack only a covariate."""

    @staticmethod
    def of(block: Block, control: int, covariates: Sequence[Feature]) -> "Panel":
        given = block.treatment
        arm = np.where((given > control) | (given == UNASSIGNED), given, given + 1)
        arm[given == control] = 0
        complete = seen = (given != UNASSIGNED) & ~np.isnan(block.outcome)
        columns = []
        for feature in covariates:
            complete = complete & ~np.isnan(feature.values(block))
            levels = [None] if feature.levels is None else range(1, len(feature.levels))
            columns += [Term(feature, level).values(block) for level in levels]
        weight = 1.0 if block.weight is None else block.weight
        return Panel(
            np.where(complete, block.outcome, np.float64(0)),
            arm,
            np.where(complete, weight, 0.0),
            tuple(np.where(complete, column, 0.0) for column in columns),
            block.cluster,
            int(np.count_nonzero(seen & ~complete)),
        )

    @property
    def groups(self) -> np.ndarray:
        """(units,) each unit's cluster, or the unit itself, numbered from 0 as they first come."""
        if self.cluster is None:
            return np.arange(len(self.arm))
        _, first, inverse = np.unique(self.cluster, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[inverse]


@dataclass(frozen=True)
class FitCells:
    """The cells of one fit. Each target is an entry of the last four arrays."""

    base: np.ndarray
    """(units, times) weights of the cells that are fitted."""
    unit: np.ndarray
    time: np.ndarray
    arm: np.ndarray
    lag: np.ndarray
    """Times since the unit first had the arm; for the placebo, times before that, less one."""


def last_cells(present: np.ndarray, share: float) -> np.ndarray:
    """The last `share` of each row's cells, rounded up, but never its first."""
    order = np.cumsum(present, axis=1, dtype=np.int32)
    return present & (order > np.maximum(np.floor((1 - share) * order[:, -1:]), 1))


def split(panel: Panel, fit: str) -> FitCells:
    seen, treated = panel.weight > 0, panel.arm > 0
    control = seen & (panel.arm == 0)
    if fit == "effect":
        unit, time = np.nonzero(seen & treated)
        arm = panel.arm[unit, time].astype(np.intp)
        starts = np.zeros((arm.max(initial=0) + 1, len(seen)), np.intp)
        for given in np.flatnonzero(np.bincount(arm)):
            starts[given] = (panel.arm == given).argmax(axis=1)
        base = np.where(control, panel.weight, 0.0)
        return FitCells(base, unit, time, arm, time - starts[arm, unit])
    start = treated.argmax(axis=1)
    hidden = last_cells(control & (np.arange(seen.shape[1]) < start[:, None]), _PLACEBO_SHARE)
    unit, time = np.nonzero(hidden)
    arm = panel.arm[unit, start[unit]].astype(np.intp)
    base = np.where(control & ~hidden, panel.weight, 0.0)
    return FitCells(base, unit, time, arm, start[unit] - time - 1)


def _anchors(one: np.ndarray, other: np.ndarray, times: int) -> np.ndarray:
    """(times,) the first time that each is linked to, by pairs of times; −1 if it is in no pair."""
    graph = coo_array((np.ones(len(one), bool), (one, other)), (times, times))
    component = connected_components(graph, directed=False)[1]
    first = np.unique(component, return_index=True)[1]
    return np.where(np.bincount(other, minlength=times) > 0, first[component], -1)


def tabulate(panel: Panel, arms: int) -> Sums:
    """A block's part of what must be known of all units before any is fitted."""
    units, times = panel.arm.shape
    splits = {fit: split(panel, fit) for fit in FITS}
    anchors, lags = {}, {}
    for fit, cells in splits.items():
        fitted = cells.base > 0
        firsts, which = np.unique(fitted.argmax(axis=1), return_inverse=True)
        row, time = np.nonzero([fitted[which == k].any(axis=0) for k in range(len(firsts))])
        anchors[fit] = _anchors(firsts[row], time, times)[None]
        lags[fit] = np.bincount(cells.lag, minlength=times)
    cells = splits["effect"]
    control, seen = cells.base > 0, panel.weight > 0
    latest = np.where(control.any(axis=1), times - 1 - control[:, ::-1].argmax(axis=1), -1)
    by_unit = {
        "last_control": latest.astype(np.int32),
        "arm": np.where(seen, panel.arm, 0).max(axis=1),
        "mass": np.bincount(cells.unit, panel.weight[cells.unit, cells.time], units),
    }
    return {
        "lags": lags,
        "treated_cells": np.bincount(cells.arm, minlength=arms),
        "seen_times": seen.sum(axis=0),
        "never_control": np.count_nonzero(seen.any(axis=1) & (latest < 0)),
        "incomplete": panel.incomplete,
        STACKED: {"anchors": anchors, "units": by_unit},
    }


@dataclass(frozen=True)
class Targets:
    """Which targets of a fit have support, and the means that they go into.

    The means are columns: each treated arm's lags in turn, and then each treated arm as a whole.
    """

    fit: str
    treated_arms: int
    lags: int
    anchor: np.ndarray
    """(times,) equal for times that a chain of control cells links; −1 where there is none."""

    @staticmethod
    def of(counts: Sums, fit: str) -> "Targets":
        anchors = counts[STACKED]["anchors"][fit]
        block, time = np.nonzero(anchors >= 0)
        return Targets(
            fit,
            len(counts["treated_cells"]) - 1,
            int(np.flatnonzero(counts["lags"][fit]).max(initial=-1)) + 1,
            _anchors(anchors[block, time], time, anchors.shape[1]),
        )

    @property
    def width(self) -> int:
        """Columns, without the arms as wholes."""
        return self.treated_arms * self.lags

    def split(self, panel: Panel) -> FitCells:
        """The fit's cells, without the targets whose unit and time no control cells link."""
        cells = split(panel, self.fit)
        fitted = cells.base > 0
        own = np.where(fitted.any(axis=1), self.anchor[fitted.argmax(axis=1)], -2)
        kept = own[cells.unit] == self.anchor[cells.time]
        targets = (cells.unit, cells.time, cells.arm, cells.lag)
        return FitCells(cells.base, *(array[kept] for array in targets))

    def column(self, cells: FitCells) -> np.ndarray:
        """Each target's column. The last lag takes any later ones too."""
        return (cells.arm - 1) * self.lags + np.minimum(cells.lag, self.lags - 1)

    def wholes(self, values: np.ndarray) -> np.ndarray:
        """(treated arms,) of (columns,)."""
        return values[self.width :]

    def by_lag(self, values: np.ndarray) -> np.ndarray:
        """(treated arms, lags) of (columns,)."""
        return values[: self.width].reshape(self.treated_arms, self.lags)

    def with_wholes(self, sums: np.ndarray) -> np.ndarray:
        """(..., width) sums, followed by their totals for each arm."""
        wholes = sums.reshape(*sums.shape[:-1], self.treated_arms, self.lags).sum(axis=-1)
        return np.concatenate([sums, wholes], axis=-1)

    def tally(self, cells: FitCells, row: np.ndarray, rows: int, values: np.ndarray) -> np.ndarray:
        """(rows, width) sums of the targets' `values`, each in its `row` and column."""
        sums = np.bincount(row * self.width + self.column(cells), values, rows * self.width)
        return sums.reshape(rows, self.width).astype(np.float64, copy=False)
