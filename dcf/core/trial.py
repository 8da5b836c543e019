"""A trial in plain arrays: its labels, and its cells a block of units at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal, NamedTuple

import numpy as np

UNASSIGNED = -1
MAX_ARMS = 64
MAX_CATEGORIES = 64
LARGEST_OUTCOME = 1e30
"""Beyond this a number is some program's code for missing, and it would overflow float32."""

TimeOrder = Literal["natural", "given", "guessed"]


@dataclass(frozen=True, eq=False)
class Feature:
    """A covariate or a moderator."""

    name: str
    position: int | None
    """Its place along the last axis of `Block.features`; None if it is the time itself."""
    levels: tuple[str, ...] | None = None
    """A categorical one's labels, in order; its values are positions among them."""
    by_time: np.ndarray | None = None
    """(times,) its values, if it is the time itself."""

    def values(self, block: "Block") -> np.ndarray:
        """(units, times) float64; NaN where missing."""
        if self.by_time is not None:
            return np.broadcast_to(self.by_time, block.outcome.shape)
        assert block.features is not None
        return block.features[:, :, self.position]


@dataclass(frozen=True)
class Axes:
    """The user's labels: int64, datetime64 without a zone, or Python strings in an object array.

    Times that are numbers but not integers are float64. `time_order` is "guessed" for text times
    whose order the user did not give.
    """

    units: np.ndarray
    times: np.ndarray
    arms: np.ndarray
    categories: np.ndarray | None = None
    has_propensity: bool = False
    time_order: TimeOrder = "natural"
    features: tuple[Feature, ...] = ()
    covariates: tuple[str, ...] = ()
    """The names given as covariates when the trial was read; likewise `moderators`."""
    moderators: tuple[str, ...] = ()
    has_weight: bool = False
    clusters: np.ndarray | None = None
    weight_column: str | None = None
    """The name given as the weights when the trial was read; likewise `cluster_column`."""
    cluster_column: str | None = None
    arm_codes: Mapping[str, str] = field(default_factory=dict)
    """If a file's value labels name the arms, the label of each code."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.times)


@dataclass(frozen=True)
class Block:
    """The cells of some units at every time; each array is (units, times).

    A cell is available exactly when it has an arm. An outcome recorded at an unavailable cell is
    kept, but no arm sees it.
    """

    outcome: np.ndarray
    """float64; NaN where missing."""
    treatment: np.ndarray
    """int8 position in `Axes.arms`, or UNASSIGNED."""
    propensity: np.ndarray | None = None
    """float64 probability of the arm that was given; NaN where unknown."""
    context: np.ndarray | None = None
    """int8 position in `Axes.categories`, or UNASSIGNED."""
    features: np.ndarray | None = None
    """(units, times, `Axes.features`) float64; NaN where missing."""
    weight: np.ndarray | None = None
    """float64 sampling weight, finite and not negative at every available cell."""
    cluster: np.ndarray | None = None
    """(units,) int32 position in `Axes.clusters`."""

    def __len__(self) -> int:
        return len(self.outcome)

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that are present, by name."""
        named = {part.name: getattr(self, part.name) for part in fields(self)}
        return {name: array for name, array in named.items() if array is not None}

    def take(self, rows: slice | np.ndarray) -> "Block":
        return Block(**{name: array[rows] for name, array in self.arrays().items()})

    def without(self, cells: np.ndarray) -> "Block":
        """The outcomes of these (units, times) cells, or (times,) times, held out as missing."""
        return replace(self, outcome=np.where(cells, np.nan, self.outcome))

    @staticmethod
    def concatenate(blocks: Sequence["Block"]) -> "Block":
        names = blocks[0].arrays()
        return Block(**{n: np.concatenate([getattr(b, n) for b in blocks]) for n in names})


class Units(NamedTuple):
    """A block with its units' ids: their ranks by label, which no row order or blocking changes."""

    ids: np.ndarray
    block: Block

    def take(self, rows: slice | np.ndarray) -> "Units":
        return Units(self.ids[rows], self.block.take(rows))

    def without(self, cells: np.ndarray) -> "Units":
        return Units(self.ids, self.block.without(cells))


Donors = Callable[[], Iterable[Units]]


def time_values(times: np.ndarray) -> np.ndarray:
    """Times as numbers: themselves, days since the first date, or else their positions."""
    if times.dtype.kind == "M":
        return (times - times.min()) / np.timedelta64(1, "D")
    return (times if times.dtype.kind in "if" else np.arange(len(times))).astype(np.float64)


@dataclass(frozen=True)
class Roles:
    """Which of a trial's optional columns an analysis uses, and for what."""

    covariates: tuple[Feature, ...] = ()
    moderators: tuple[Feature, ...] = ()
    weighted: bool = False
    clustered: bool = False
