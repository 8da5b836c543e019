"""The columns that are both read with a table and chosen for an analysis."""

from typing import Annotated

from pydantic import Field

from dcf.options.base import Label, Listed, Options

TIME = "time"
"""As a covariate or a moderator, this is the trial's time, whatever column that came from."""


class RoleOptions(Options):
    """A trial remembers these. An analysis that leaves one unset takes the trial's."""

    covariates: Annotated[tuple[Label, ...], Listed] | None = Field(
        None, description="Columns that help to predict outcomes, measured before the arm is given."
    )
    moderators: Annotated[tuple[Label, ...], Listed] | None = Field(
        None,
        description="Columns, or time, that the effect may vary with, known before the arm.",
    )
    weights: str | None = Field(None, description="Column that holds sampling weights.")
    cluster: str | None = Field(
        None, description="Column that groups dependent units, such as a site or a school."
    )
