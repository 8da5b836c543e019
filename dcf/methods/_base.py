"""What a method declares, what it is given to work with, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dcf.core.cells import Source
from dcf.core.reduction import Arrays, Passes
from dcf.core.state import Declared
from dcf.core.trial import Block, Feature
from dcf.neighbours.finder import Finder, Work
from dcf.options.method import MethodOptions


@dataclass(frozen=True)
class Setting:
    """What is settled before any method is fitted."""

    options: MethodOptions
    """With the method, the family and the donors resolved."""
    finder: Finder
    sigma: np.ndarray
    """(arms,) the paper's σ̂."""
    covariates: tuple[Feature, ...] = ()
    scores: Callable[[Block], np.ndarray] | None = None
    """While it is fitted: a sample's (arms, units, times) scores, which the design alone makes
    unbiased for the cells' means, and NaN where it cannot."""


@dataclass(frozen=True)
class Training:
    """What a method is fitted on. The samples and the donors are handles, as `Passes` has them."""

    setting: Setting
    sample: Any
    """A `TuningSample`."""
    by_arm: Sequence[Any]
    """The `Units` of each arm's sample."""
    donors: Any
    """The `Donors`."""
    sizes: Sequence[int]
    """Units in each arm's sample."""
    pieces: Callable[[int], list[slice]]
    """Cuts so many sampled units into tasks' worth of searching among the donors."""


class Fitted(NamedTuple):
    """A method's variables of the tuning store, by name."""

    final: Arrays
    held_out: Arrays
    """Those that differ when the sample's scoring cells are left out of the fit."""
    notes: Sequence[str] = ()
    """What the analyst may want to know about the fit."""


class Cost(NamedTuple):
    """A method's seconds on one core, for each arm and context, apart from its search for units.

    `benchmarks.scale costs` checks them against whole runs.
    """

    cell: float = 3.3e-7
    """For a cell of the trial: to read, estimate and store it, and add it to the population."""
    sampled_cell: float = 1.2e-6
    """For a cell of the sample, in fits that run side by side."""
    joint_cell: float = 0.0
    """For a cell of the sample with two arms, in one fit of all arms that no worker can share."""
    time_pair: float = 0.0
    """For a pair of times."""


class Answer(NamedTuple):
    """A method's cells. Each field broadcasts to the shape of `estimate`."""

    estimate: np.ndarray
    lower: Any = np.nan
    upper: Any = np.nan
    neighbors: Any = 0
    source: Any = Source.NEIGHBORS
    noise: Any = np.nan
    """Variance of an outcome around its mean, to check the intervals on held-out outcomes."""
    margin: Any = None
    """What the arm adds, in quadrature, to the half-width of an effect."""


@dataclass(frozen=True)
class Reason:
    """Why one cell has its estimate under one arm."""

    text: str
    parts: Mapping[str, float] = field(default_factory=dict)
    """Named terms that add up to the estimate."""
    evidence: Mapping[str, np.ndarray] | None = None
    """A table of what was averaged, if that is not the paper's neighbours; a column `unit` holds
    ids, and a column `time` positions."""


class Estimator(ABC):
    """A method. Subclass this in a file of its own, and decorate it with `register`."""

    name: ClassVar[str]
    summary: ClassVar[str]
    """One sentence for the reference."""
    options: ClassVar[frozenset[str]] = frozenset()
    """Those that it takes of the options that only some methods take."""
    stores: ClassVar[Mapping[str, Declared]] = {}
    """What `fit` adds to the tuning store."""
    rivals: ClassVar[tuple[str, ...]] = ()
    """Other methods that can run on that fit, and are scored beside it."""
    reads: ClassVar[tuple[str, ...]] = ()
    """Optional arrays of the trial that its blocks must hold."""
    searches: ClassVar[bool] = True
    """Whether it looks for neighbours among the donors."""
    cost: ClassVar[Cost] = Cost()
    pool: ClassVar[tuple[int, int] | None] = None
    """Without --donors: the number of units past which it takes a pool, and the pool's size."""
    paper_average: ClassVar[bool] = False
    """Whether its population figures are the paper's, even where probabilities are known."""
    shares_error: ClassVar[bool] = False
    """Whether arms' errors partly cancel in an effect, so that `Answer.margin` is stored."""

    def __init__(self, setting: Setting, stored: Mapping[str, np.ndarray]) -> None:
        self.setting, self.stored = setting, stored

    @classmethod  # noqa: B027
    def refuse(cls, layers: int, times: int) -> None:
        """Raise an InputError, before any work, for a trial that the method cannot take."""

    @classmethod
    def fit(cls, passes: Passes, training: Training) -> Fitted:
        return Fitted({}, {})

    @abstractmethod
    def estimate(self, work: Work) -> Answer:
        """Every cell of a block under every arm. A NaN estimate takes the usual fallback."""

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        """The estimate, not a fallback, of the one unit in `work`."""
        return Reason(self.summary)

    def from_model(self, work: Work) -> np.ndarray | float:
        """(arms, units, times) estimates that need no donors; NaN if the method has none."""
        return np.nan

    def predict(self, work: Work, folds: np.ndarray) -> np.ndarray:
        """`from_model`, where no estimate saw the unit's outcomes in its own fold of the times.

        `folds` is (folds, times) bool. Policies are valued with these.
        """
        estimate = np.full((self.setting.finder.rule.arms, *work.shape), np.nan)
        for hidden in folds:
            rest = replace(work, targets=work.targets.without(hidden))
            np.copyto(estimate, self.from_model(rest), where=hidden)
        return estimate

    def gap(self) -> np.ndarray:
        """(arms, times) bias that the population intervals allow for."""
        return np.zeros(self.setting.finder.time_mean[:, 0].shape)


def with_fallbacks(answer: Answer, work: Work, precision: str) -> dict[str, np.ndarray]:
    """The variables of the cells store, each (arms, units, times).

    A cell without an estimate takes its own outcome, or else the mean of all units at its time.
    """
    kinds = {"neighbors": "int32", "source": "int8"}
    out = {
        name: np.broadcast_to(values, answer.estimate.shape).astype(kinds.get(name, precision))
        for name, values in answer._asdict().items()
        if name != "noise" and values is not None
    }
    lacking = np.isnan(answer.estimate)
    out["source"][lacking] = Source.NONE
    for layer in work.finder.rule.layers if lacking.any() else ():
        rows, times = np.nonzero(lacking[layer.arm] & layer.holds(work.targets.block))
        own, typical = work.known(layer)[rows, times], work.finder.time_mean[layer][times]
        out["estimate"][layer.arm, rows, times] = np.where(np.isnan(own), typical, own)
        out["source"][layer.arm, rows, times] = np.select(
            [~np.isnan(own), ~np.isnan(typical)],
            [Source.OWN_OUTCOME, Source.TIME_MEAN],
            Source.NONE,
        )
    return out
