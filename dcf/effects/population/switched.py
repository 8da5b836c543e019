"""What a rollout's other figures take from its effect on the treated."""

import numpy as np

from dcf.effects.groups import Estimate


def shared_error(se: float, contrast: Estimate) -> tuple[float, float]:
    """The variance that the mean `contrast` lacks of the effect's `se`², and the ratio of errors.

    The contrast is the treated outcomes less the imputed ones, which it takes as exact. All levels
    of a moderator share the error of those, so it enters their effects but no difference. It varies
    over time, so it widens a trend as it does the effect.
    """
    lacking = float(np.maximum(se**2 - contrast.se**2, 0))
    return lacking, float(np.sqrt(1 + lacking / contrast.se**2)) if contrast.se else 1.0
