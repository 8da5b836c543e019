"""What is asked about a trial's population, and the first pass, which counts and samples it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcf.core.draws import sample_size
from dcf.core.reduction import STACKED, Arrays, Passes, Reduction, Sums
from dcf.core.trial import Block, Feature, Roles, Units
from dcf.effects.checks import Check
from dcf.options.method import MethodOptions

SAMPLE_CELLS = 2**19
"""A forecaster that is fitted on more is no more precise."""


@dataclass(frozen=True)
class Question:
    """All that designs and estimands know of an analysis, besides its cells."""

    options: MethodOptions
    roles: Roles
    arms: int
    control: int
    units: int
    time: np.ndarray
    """(times,) as numbers, less their mean so that their squares keep their digits."""
    gap: np.ndarray
    """(arms, times) the bias that the method's estimates allow for."""
    clusters: int = 0
    """0 if each unit is its own."""
    contexts: tuple[str, ...] = ()
    has_propensity: bool = False
    time_order_guessed: bool = False
    paper_average: bool = False
    """Whether the method keeps the paper's average: outcomes where seen, and else estimates."""
    cell_alpha: float = 0.05
    """Of the cells' own intervals."""
    family: str | None = None
    """If the method did not settle it, the sample does, as it does the `centre`."""
    centre: float = 0.0
    """About the outcomes' mean. It is taken off them, so that their squares keep their digits."""

    @property
    def others(self) -> list[int]:
        """The arms that are compared with the control."""
        return [arm for arm in range(self.arms) if arm != self.control]

    @property
    def discrete(self) -> bool:
        """Whether the outcomes are 0/1 or counts, or are to be taken as such."""
        return self.family != "continuous" or self.options.scale == "ratio"

    @property
    def features(self) -> list[Feature]:
        """The columns that are known before a cell's arm is given, each once."""
        named = {f.name: f for f in (*self.roles.covariates, *self.roles.moderators)}
        return [feature for feature in named.values() if feature.position is not None]

    @property
    def levels(self) -> list[tuple[str, str]]:
        """Each categorical moderator's levels and then the contexts, as (column, level)."""
        levels = [(f.name, level) for f in self.roles.moderators for level in f.levels or ()]
        return levels + [("context", context) for context in self.contexts]


@dataclass
class Findings:
    """What is found, or a part of it, in the terms of the population store."""

    variables: Arrays = field(default_factory=dict)
    """Each over (arms, ...)."""
    labels: dict[str, Any] = field(default_factory=dict)
    """Of their dimensions other than arm, unit and time."""
    attrs: dict[str, Any] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)

    def include(self, part: "Findings") -> None:
        self.variables |= part.variables
        self.labels |= part.labels
        self.attrs |= part.attrs
        self.checks += part.checks


@dataclass(frozen=True)
class Assignment:
    """How the arms fell, in counts of available cells over the whole trial."""

    available: int
    seen_by_time: np.ndarray
    """(arms, times) cells with an outcome."""
    of_seen_units: np.ndarray
    """(arms,) all cells of the units that have an outcome in the arm."""
    departures: int
    """Cells in another arm, whose unit was last in the control arm; `returns` are the reverse."""
    returns: int
    stays: int
    """Cells in another arm, whose unit was not last in the control arm either."""
    never_treated: int
    """All cells of the units that never leave the control arm."""
    treated: int
    treated_with_control: int
    """Those treated cells whose unit has a control cell too."""
    negative: int
    """Outcomes below 0."""

    @staticmethod
    def of(block: Block, arms: int, control: int) -> "Assignment":
        given, available = block.treatment, block.treatment >= 0
        seen = np.where(np.isnan(block.outcome), np.int8(-1), given)
        cells, controls = available.sum(axis=1), (given == control).sum(axis=1)
        seen_by_time = np.zeros((arms, given.shape[1]), np.int64)
        of_seen_units = np.zeros(arms, np.int64)
        for arm in range(arms):
            in_arm = seen == arm
            seen_by_time[arm] = in_arm.sum(axis=0)
            of_seen_units[arm] = cells[in_arm.any(axis=1)].sum()

        # In this order each unit's available cells are adjacent.
        treated = given[available] != control
        follows = np.ones(len(treated), bool)
        follows[(np.cumsum(cells) - cells)[cells > 0]] = False
        before, after, follows = treated[:-1], treated[1:], follows[1:]
        return Assignment(
            available=cells.sum(),
            seen_by_time=seen_by_time,
            of_seen_units=of_seen_units,
            departures=int(np.count_nonzero(follows & ~before & after)),
            returns=int(np.count_nonzero(follows & before & ~after)),
            stays=int(np.count_nonzero(follows & before & after)),
            never_treated=cells[controls == cells].sum(),
            treated=(cells - controls).sum(),
            treated_with_control=(cells - controls)[controls > 0].sum(),
            negative=int(np.count_nonzero((block.outcome < 0) & available)),
        )


def _count_and_pick(units: Units, question: Question, chosen: np.ndarray) -> Sums:
    picked = units.take(np.flatnonzero(np.isin(units.ids, chosen)))
    return {
        "counts": vars(Assignment.of(units.block, question.arms, question.control)),
        STACKED: {"ids": picked.ids, "block": picked.block.arrays()},
    }


def first_pass(passes: Passes, question: Question) -> tuple[Assignment, Units]:
    """The whole trial's counts, and a random sample of its units in the order of their labels."""
    chosen = passes.shuffled("forecast")[: sample_size(len(question.time), SAMPLE_CELLS)]
    sums: Sums = passes.reduce(Reduction("design", _count_and_pick), question, passes.ids[chosen])
    sample = Units(sums[STACKED]["ids"], Block(**sums[STACKED]["block"]))
    return Assignment(**sums["counts"]), sample.take(np.argsort(sample.ids))
