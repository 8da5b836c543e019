"""How a trial with a known truth is simulated."""

from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from dcf.options.base import Listed, Options, flag

# The trial's own limit on arms, repeated because importing it would load numpy into `dcf --help`.
MAX_SEQUENCES = 64

# The options that would do nothing, or make the stored truth wrong, beside each choice.
_EXCLUDED = {
    ("family", "binary"): ("noise", "noise_spread", "heavy_tails", "carryover", "lag"),
    ("family", "count"): ("heavy_tails", "carryover", "lag"),
    **{("policy", name): ("epsilon",) for name in ("coin", "rollout")},
    **{("policy", name): ("share",) for name in ("pooled", "per-unit", "thompson", "reactive")},
}


class SimulationOptions(Options):
    """Simulating a trial"""

    units: int = Field(512, ge=1, description="Number of units.")
    times: int = Field(128, ge=1, description="Number of times.")
    arms: int = Field(2, ge=1, le=MAX_SEQUENCES, description="Number of arms.")
    dim: int = Field(2, ge=1, description="Dimension of the unit and time factors.")
    family: Literal["continuous", "binary", "count"] = Field(
        "continuous",
        description="Kind of outcome. Means and effects are set as log odds for binary and as logs "
        "for count; the stored truth is on the outcome's scale.",
    )
    intercept: FiniteFloat = Field(0.0, description="What is added to every mean.")
    noise: FiniteFloat = Field(
        0.1,
        ge=0,
        description="Standard deviation of the noise; for counts, of the log of the Poisson rate.",
    )
    noise_correlation: float = Field(
        0.0, ge=-1, le=1, description="Correlation of a unit's noise at successive times."
    )
    ate: FiniteFloat = Field(0.0, description="Average effect of each arm over the one before it.")
    effect_spread: FiniteFloat = Field(
        0.0, ge=0, description="Standard deviation over units of each arm's effect."
    )
    fade: float = Field(
        0.0, ge=0, le=1, description="Share of the effects that is gone by the last time."
    )
    epsilon: float = Field(
        0.5,
        ge=0,
        le=1,
        description="Chance of giving the policy's favoured arm instead of a random one. Thompson "
        "sampling is clipped to the same range: 0.8 keeps two arms within 0.1 to 0.9.",
    )
    policy: Literal["pooled", "per-unit", "coin", "thompson", "reactive", "rollout"] = Field(
        "pooled",
        description="How arms are given: favour the best running mean of all units or of each; at "
        "random; Thompson sampling in each unit; favour the last arm after a low outcome; or "
        "switch once, high units first, with no probabilities stored.",
    )
    share: float = Field(
        0.5,
        gt=0,
        lt=1,
        description="Share of a coin's cells, or of a rollout's units, that leave the first arm. "
        "The other arms divide it equally.",
    )
    autoregression: float = Field(
        0.0, ge=-1, le=1, description="Correlation of the factors of successive times."
    )
    main_effects: FiniteFloat = Field(
        0.0, ge=0, description="Standard deviation of unit and time effects that all arms share."
    )
    drift: FiniteFloat = Field(
        0.0, description="Rise over the trial of a unit whose level is one standard deviation high."
    )
    surface: Literal["bilinear", "nonlinear", "shared"] = Field(
        "bilinear",
        description="Mean from the factors u and v: ⟨u, v⟩; 0.5 − ‖u − v‖; or, for all arms, a "
        "unit level (sd 0.6), a weekly cycle, a trend and factors of sd 0.25 each.",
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
    missing: float = Field(0.0, ge=0, lt=1, description="Share of outcomes lost at random.")
    dropout: float = Field(
        0.0, ge=0, le=1, description="Share of units that leave early, those of low level sooner."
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
        if self.policy == "thompson" and self.arms != 2:
            raise ValueError("--policy thompson needs --arms 2.")
        if self.policy in ("coin", "reactive", "rollout") and self.arms < 2:
            raise ValueError(f"--policy {self.policy} needs at least two --arms.")
        changed = self.changed()
        for (option, choice), excluded in _EXCLUDED.items():
            for name in excluded:
                if getattr(self, option) == choice and name in changed:
                    raise ValueError(f"{flag(name)} cannot go with {flag(option)} {choice}.")
        return self
