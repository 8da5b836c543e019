"""A rollout's ratio and moderated effects, tied to its imputed effect on the treated."""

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


def anchor(imputed: Mapping[str, np.ndarray], arm: int, contrast: Estimate) -> tuple[float, float]:
    """The shift and the added variance that turn the mean `contrast` into the imputed effect.

    The contrast is the treated outcomes less the method's estimates, which it takes as exact. All
    levels of a moderator share the error of those, so it enters their effects but no difference.
    """
    value, se = imputed["effect_on_treated"][arm], imputed["effect_on_treated_se"][arm]
    return float(value - contrast.value), float(np.maximum(se**2 - contrast.se**2, 0))
