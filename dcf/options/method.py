"""The options that decide the numbers."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, field_serializer, model_validator

from dcf.options.base import Label, Listed
from dcf.options.roles import RoleOptions

PERCENTILES = (0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 15, 25, 30, 40, 50, 75, 100)

_PAPER_OPTIONS = (
    *("eta", "max_neighbors", "min_overlap", "distance", "neighbors_from", "k_cells"),
    *("split", "tuning", "percentiles", "score_fallbacks"),
)

_Percentile = Annotated[float, Field(ge=0, le=100)]
_Slope = Annotated[float, Field(gt=-1, lt=1)]


class MethodOptions(RoleOptions):
    """The method"""

    method: str | None = Field(
        None,
        description="The estimator; by default auto, or nn if an option of the paper's is given.",
    )
    control: Label | None = Field(
        None, description="The arm that effects are taken against; by default the first."
    )
    eta: float | None = Field(
        None, ge=0, description="Largest distance of a neighbour, or inf; by default it is tuned."
    )
    eta_time: float | None = Field(
        None,
        ge=0,
        description="Largest distance of a similar time, or inf; by default it is tuned.",
    )
    nearest: int | None = Field(
        None, ge=1, description="Take each unit's so many nearest units, in place of eta."
    )
    alpha: float = Field(0.05, gt=0, lt=1, description="Intervals have level 1 - alpha.")
    interval: Literal["calibrated", "asymptotic", "adjusted"] = Field(
        "calibrated", description="Cell intervals: allowing for bias, or either of the paper's."
    )
    family: Literal["auto", "continuous", "binary", "count"] = Field(
        "auto", description="The kind of outcome; auto tells it from the values."
    )
    rank: int | None = Field(
        None,
        ge=0,
        le=32,
        description="Factors beside the unit and time effects; by default the data choose.",
    )
    scale: Literal["difference", "ratio"] = Field(
        "difference", description="Whether moderators act on a difference of means or a log ratio."
    )
    population_interval: Literal["units", "two-way", "k-cell"] | None = Field(
        None,
        description="Population intervals: over units, over units and times, or the paper's; by "
        "default the design and the method choose.",
    )
    k_cells: int = Field(30, ge=2, description="Cells drawn for the k-cell interval.")
    donors: Annotated[int, Field(ge=1)] | Literal["all"] | None = Field(
        None,
        description="Take neighbours from a random pool of this many units, or from all; by "
        "default all, but past 20,000 units auto takes 2,048.",
    )
    max_neighbors: int | None = Field(
        None, ge=1, description="Average at most this many neighbours, drawn at random."
    )
    min_overlap: int = Field(1, ge=1, description="Fewest shared times that neighbours may have.")
    distance: Literal["plain", "ipw"] = Field(
        "plain", description="Whether shared times are weighted by inverse propensities."
    )
    neighbors_from: Label | None = Field(
        None, description="Use this arm's distances and eta for every arm."
    )
    spillover: int = Field(1, ge=1, description="Treat a unit's last so many arms as its arm.")
    lag: Annotated[tuple[_Slope, ...], Listed] | None = Field(
        None, description="Slope on the previous outcome, for each arm in order, or one for all."
    )
    split: Literal["random", "chronological", "none"] = Field(
        "random",
        description="How tuning sets a fifth of the times aside; none tunes on the training times.",
    )
    tuning: Literal["grid", "fixed-point"] = Field(
        "grid", description="Take the best candidate, or go on to iterate eta = 2 sigma^2."
    )
    percentiles: Annotated[tuple[_Percentile, ...], Listed] = Field(
        PERCENTILES, min_length=1, max_length=64, description="Distance percentiles tried as eta."
    )
    score_fallbacks: bool = Field(
        False, description="In tuning, also score the cells that have no neighbour."
    )
    test_times: int = Field(
        0, ge=0, description="Keep this many random times out of tuning and distances, as a test."
    )
    seed: int = Field(0, ge=0, description="Seed of every random choice.")

    @field_serializer("eta", "eta_time")
    def _spell_infinity(self, eta: float | None) -> float | str | None:
        return "inf" if eta == math.inf else eta

    @model_validator(mode="after")
    def _refuse_nonsense(self) -> Self:
        clashes = {
            "--eta fixes what --tuning fixed-point would tune": (
                self.eta is not None and self.tuning == "fixed-point"
            ),
            "--lag and --spillover are two models of the same carry-over": (
                self.lag is not None and self.spillover > 1
            ),
            "--nearest takes the place of --eta": self.nearest is not None and self.eta is not None,
        }
        for reason, clash in clashes.items():
            if clash:
                raise ValueError(f"{reason}. Leave one of the two out.")
        return self

    @property
    def are_papers(self) -> bool:
        """Whether an option was given that defines the paper's estimator or its intervals."""
        intervals = self.interval != "calibrated" or self.population_interval == "k-cell"
        return intervals or not self.model_fields_set.isdisjoint(_PAPER_OPTIONS)


POPULATION_ONLY = frozenset(
    {"control", "population_interval", "k_cells", "moderators", "scale", "weights", "cluster"}
)
"""Options that leave the cells as they are."""
AFTER_TUNING = POPULATION_ONLY | {"method", "interval"}
"""Options that leave the tuning as it is."""
DISTANCE_OPTIONS = frozenset(
    {
        "donors",
        "min_overlap",
        "distance",
        "neighbors_from",
        "spillover",
        "lag",
        "test_times",
        "seed",
    }
)
"""The options that the stored distances depend on."""
