"""How a trial with a known truth is simulated."""

from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from dcf.options.base import Listed, Options

# The trial's own limit on arms, repeated because importing it would load numpy into `dcf --help`.
MAX_SEQUENCES = 64


class SimulationOptions(Options):
    """Simulating a trial"""

    units: int = Field(512, ge=1, description="Number of units.")
    times: int = Field(128, ge=1, description="Number of times.")
    arms: int = Field(2, ge=1, le=MAX_SEQUENCES, description="Number of arms.")
    dim: int = Field(2, ge=1, description="Dimension of the unit and time factors.")
    noise: FiniteFloat = Field(0.1, ge=0, description="Standard deviation of the noise.")
    ate: FiniteFloat = Field(0.0, description="Average effect of each arm over the one before it.")
    epsilon: float = Field(
        0.5,
        ge=0,
        le=1,
        description="Chance of giving the arm with the best running mean instead of a random one.",
    )
    policy: Literal["pooled", "per-unit"] = Field(
        "pooled", description="Whether the running means are shared by all units or kept per unit."
    )
    autoregression: float = Field(
        0.0, ge=-1, le=1, description="Correlation of the factors of successive times."
    )
    main_effects: FiniteFloat = Field(
        0.0, ge=0, description="Standard deviation of unit and time effects that all arms share."
    )
    surface: Literal["bilinear", "nonlinear"] = Field(
        "bilinear", description="Mean from the factors u and v: ⟨u, v⟩, or 0.5 − ‖u − v‖."
    )
    same_surface: bool = Field(
        False, description="Give all arms one surface, so that only --ate tells their means apart."
    )
    types: int = Field(
        0,
        ge=0,
        description="Number of unit types with unrelated means, in place of factors; 0 for none.",
    )
    heavy_tails: bool = Field(
        False, description="Draw the noise from Student's t with 3 degrees of freedom."
    )
    noise_spread: FiniteFloat = Field(
        0.0, ge=0, description="Standard deviation over units of the log of their noise level."
    )
    carryover: Annotated[tuple[FiniteFloat, ...], Listed] = Field(
        (), description="What the arms given 1, 2, … times ago add to the mean, per arm number."
    )
    lag: Annotated[tuple[FiniteFloat, ...], Listed] = Field(
        (), description="For each arm, the share of the previous outcome that is added to this one."
    )
    seed: int = Field(0, ge=0, description="Seed of every random draw.")

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.lag and len(self.lag) != self.arms:
            raise ValueError(f"--lag needs one value for each of the {self.arms} arms.")
        if any(abs(share) > 1 for share in self.lag):
            raise ValueError("--lag must lie between -1 and 1, or the outcomes grow without bound.")
        if self.arms ** (len(self.carryover) + 1) > MAX_SEQUENCES:
            raise ValueError(f"--carryover makes more than {MAX_SEQUENCES} sequences of arms.")
        if self.types and self.surface != "bilinear":
            raise ValueError("--types replaces the surface, so it cannot go with --surface.")
        return self
