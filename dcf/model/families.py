"""The kinds of outcome: how a mean follows from the model's linear predictor."""

import numpy as np

from dcf.errors import InputError
from dcf.survey import Values


def detect(outcomes: np.ndarray) -> str:
    """The family of some outcomes, NaN where missing."""
    return resolve("auto", Values.of(outcomes[~np.isnan(outcomes)]))


def resolve(asked: str, values: Values) -> str:
    """The family that was asked for, if the outcomes allow it, or for "auto" the one they show."""
    if asked == "auto":
        if not values.whole or values.smallest < 0 or values.smallest == values.largest:
            return "continuous"
        if values.largest == 1:
            return "binary"
        # Whole numbers that stay far from zero are scores on some scale, with no floor to respect.
        return "count" if values.smallest <= values.mean / 3 else "continuous"
    allowed = {"binary": (1, "between 0 and 1"), "count": (np.inf, "of 0 or more")}
    if asked in allowed and (values.smallest < 0 or values.largest > allowed[asked][0]):
        raise InputError(
            f"--family {asked} needs outcomes {allowed[asked][1]}, and those analysed run from "
            f"{values.smallest:g} to {values.largest:g}. Use --family continuous, or list a code "
            "that means missing in --missing."
        )
    return asked
