"""An estimand: a name, and a weighted mean or a regression of an arm's scores.

Each file here declares some. An estimand is a reduction: `chunk` gives a block's sums for an arm,
and `estimate` makes of their total the value and its error. Its variables in the store, its row of
the table and its columns in the exports follow from what it declares.
"""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from dcf.core.reduction import Arrays, Sums
from dcf.core.variance import Estimate
from dcf.effects import declared

if TYPE_CHECKING:
    from dcf.effects.designs import Design
    from dcf.effects.totals import ArmSums, ScoredBlock

PLAIN = ("",)
INTERVAL = ("", "_lower", "_upper")
TESTED = (*INTERVAL, "_se", "_p")


class Variable(NamedTuple):
    """A stored quantity over the arms. One that is `TESTED` has a row in the table."""

    name: str
    meaning: str
    over: tuple[str, ...] = ()
    """Its dimensions after `arm`."""
    parts: tuple[str, ...] = TESTED
    """The suffixes under which it, its interval and its test are stored."""
    dtype: str = "float64"
    at_control: float = 0.0
    """Its value for the control arm, which is compared with itself."""
    exported: bool = True
    """Whether, with its interval, it is a column of the exported table over its dimensions."""
    se_meaning: str = "Its standard error."

    @staticmethod
    def of_counts(name: str, meaning: str, *over: str) -> "Variable":
        return Variable(name, meaning, over, PLAIN, "int64")


def named(name: str, parts: Arrays) -> Arrays:
    """Arrays by their suffixes, as arrays by their stored names."""
    return {name + suffix: values for suffix, values in parts.items()}


class Estimand:
    """A subclass declares its `variables`, and defines `chunk` and `estimate`."""

    variables: ClassVar[tuple[Variable, ...]]
    """The first one names the estimand."""
    compares: ClassVar[bool] = True
    """Whether it compares an arm with the control, for which it is then not computed."""

    def __init__(self, design: "Design") -> None:
        self.design, self.question = design, design.question
        self.name, self.alpha = self.variables[0].name, design.question.options.alpha

    def applies(self) -> bool:
        """Whether the design and the question call for it."""
        return True

    def labels(self) -> dict[str, np.ndarray]:
        """Of its variables' dimensions other than arm, unit and time."""
        return {}

    def chunk(self, scored: "ScoredBlock", arm: int) -> Sums:
        """What it needs of a block, beyond the sums that `ArmSums` has for every estimand."""
        return {}

    def estimate(self, sums: Sums, arm: "ArmSums") -> Estimate:
        """Its value for one arm, from the added `chunk`s."""
        raise NotImplementedError

    def finalise(self, sums: Sums, arm: "ArmSums") -> Arrays:
        """One arm's values, by their stored names. Define this for several variables."""
        parts = self.estimate(sums, arm).tested(self.alpha)
        return {self.name + suffix: parts[suffix] for suffix in self.variables[0].parts}


def registered() -> list[type[Estimand]]:
    """The arms' own means first, as comparisons may use them; then file by file."""
    return sorted(declared(Estimand), key=lambda estimand: estimand.compares)
