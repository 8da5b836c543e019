"""What a rollout's other figures take from its effect on the treated."""

from collections.abc import Mapping

import numpy as np

from dcf.inference.groups import Arrays, Estimate


def ratio(imputed: Mapping[str, np.ndarray], control: int) -> Arrays:
    """(arms,) 1 + effect/baseline by suffix, with the treated cells' baseline taken as exact."""
    baseline = np.where(imputed["treated_baseline"] > 0, imputed["treated_baseline"], np.nan)
    baseline[control] = 1
    found = {
        end: np.maximum(1 + imputed["effect_on_treated" + end] / baseline, 0)
        for end in ("", "_lower", "_upper")
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        found["_se"] = imputed["effect_on_treated_se"] / (baseline * found[""])
    return found | {"_p": imputed["effect_on_treated_p"]}


def shared_error(se: float, contrast: Estimate) -> tuple[float, float]:
    """The variance that the mean `contrast` lacks of the effect's `se`², and the ratio of errors.

    The contrast is the treated outcomes less the imputed ones, which it takes as exact. All levels
    of a moderator share the error of those, so it enters their effects but no difference. It varies
    over time, so it widens a trend as it does the effect.
    """
    lacking = float(np.maximum(se**2 - contrast.se**2, 0))
    return lacking, float(np.sqrt(1 + lacking / contrast.se**2)) if contrast.se else 1.0
