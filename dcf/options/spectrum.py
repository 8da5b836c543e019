"""The options of the singular-value check."""

from typing import Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from dcf.options.base import Options


class SpectrumOptions(Options):
    """Singular values"""

    components: int = Field(10, ge=1, le=64, description="Leading singular values to find.")
    fill: Literal["mean", "recorded", "constant"] = Field(
        "mean",
        description="At unavailable times: the unit's mean, the recorded outcome, or a constant.",
    )
    constant: FiniteFloat = Field(
        0.0, description="That constant; --fill recorded takes it where nothing was recorded."
    )

    @model_validator(mode="after")
    def _constant_is_used(self) -> Self:
        if self.constant and self.fill == "mean":
            raise ValueError("--constant needs --fill constant or --fill recorded.")
        return self
