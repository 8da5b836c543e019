"""What a method declares, and what it is given to work with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dcf.core.cells import Source
from dcf.core.reduction import Arrays
from dcf.core.trial import Block, Feature
from dcf.methods._cells import Answer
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


class Bench(Protocol):
    """Runs a method's fitting on the workers.

    `sample`, `donors` and what `later` gives are handles: as an argument of a call, each arrives
    as its value, which for the first two is a `heldout.Sample` and a `Donors`.
    """

    setting: Setting
    sample: Any
    donors: Any
    sizes: Sequence[int]
    """Units in each arm's sample."""

    def pieces(self, units: int) -> list[slice]:
        """So many sampled units, cut into tasks' worth of searching among the donors."""

    def later(self, function: Callable[..., Any], *arguments: Any) -> Any: ...

    def run(self, step: str, calls: Sequence[tuple[Any, ...]]) -> list[Arrays]:
        """Make each call, a function and its arguments. The results survive a crash."""

    def summed(
        self, step: str, function: Callable[..., Arrays], *arguments: Any, size: int = 1
    ) -> Arrays:
        """The sum of `function(units, *arguments)`, of about `size` bytes, over all blocks."""


class Fitted(NamedTuple):
    """A method's variables of the tuning store, by name."""

    final: Arrays
    blind: Arrays
    """Those that differ when the sample's scoring cells are left out of the fit."""
    notes: Sequence[str] = ()
    """What the analyst may want to know about the fit."""


class Stored(NamedTuple):
    dims: tuple[str, ...]
    meaning: str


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
    stores: ClassVar[Mapping[str, Stored]] = {}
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
    def fit(cls, bench: Bench) -> Fitted:
        return Fitted({}, {})

    @abstractmethod
    def estimate(self, work: Work) -> Answer:
        """Every cell of a block under every arm. A NaN estimate takes the usual fallback."""

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        """The estimate, not a fallback, of the one unit in `work`."""
        return Reason(self.summary)

    def predict(self, work: Work, folds: np.ndarray) -> np.ndarray:
        """(arms, units, times) estimates that never saw the unit's outcomes in their own fold.

        `folds` is (folds, times) bool. Policies are valued with these, and `work` has no donors.
        """
        return np.full((self.setting.finder.rule.arms, *work.shape), np.nan)

    def gap(self) -> np.ndarray:
        """(arms, times) bias that the population intervals allow for."""
        return np.zeros(self.setting.finder.time_mean[:, 0].shape)
