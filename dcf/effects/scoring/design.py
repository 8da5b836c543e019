"""Which design a trial has, and what else must be counted before its cells are scored."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from dcf.core.reduction import Arrays
from dcf.core.trial import Block

Kind = Literal["probabilities", "switching", "rollout"]

_FEW_RETURNS = 0.25
"""Returns to the control for each departure. Arms that are drawn again and again give about 1."""
_LONG_STAY = 2
"""Further times in an arm for each return from it. A fair coin gives 1."""
_NO_ACCIDENT = 10
"""Times in a row that a coin keeps units in an arm once in a thousand trials."""


def census(block: Block, arms: int, control: int) -> Arrays:
    """Counts that add up over blocks."""
    given, available = block.treatment, block.treatment >= 0
    seen = np.where(np.isnan(block.outcome), np.int8(-1), given)
    by_time, of_seen_units = np.zeros((arms, given.shape[1]), np.int64), np.zeros(arms, np.int64)
    cells = available.sum(axis=1)
    for arm in range(arms):
        in_arm = seen == arm
        by_time[arm], of_seen_units[arm] = in_arm.sum(axis=0), cells[in_arm.any(axis=1)].sum()

    # In this order each unit's available cells are adjacent.
    treated = given[available] != control
    follows = np.ones(len(treated), bool)
    follows[(np.cumsum(cells) - cells)[cells > 0]] = False
    before, after, follows = treated[:-1], treated[1:], follows[1:]
    controls = (given == control).sum(axis=1)
    return {
        "seen_by_time": by_time,
        "available": cells.sum(),
        "of_seen_units": of_seen_units,
        "departures": np.array(np.count_nonzero(follows & ~before & after)),
        "returns": np.array(np.count_nonzero(follows & before & ~after)),
        "stays": np.array(np.count_nonzero(follows & before & after)),
        "never_treated": cells[controls == cells].sum(),
        "treated": (cells - controls).sum(),
        "treated_with_control": (cells - controls)[controls > 0].sum(),
        "negative": np.array(np.count_nonzero((block.outcome < 0) & available)),
    }


def recognise(counts: Mapping[str, np.ndarray], randomised: bool) -> Kind:
    """From the added `census`, and whether any cell has a probability clear of 0 and 1.

    In a rollout, units leave the control arm and hardly ever return; or most units never leave it,
    and the others leave it for long spells. Known probabilities come first, unless nobody returns.
    """
    departures, returns, stays = counts["departures"], counts["returns"], counts["stays"]
    if randomised:
        for_good = departures and not returns and stays >= _NO_ACCIDENT
        return "rollout" if for_good else "probabilities"
    spells = (
        2 * counts["never_treated"] > counts["available"]
        and 2 * counts["treated_with_control"] > counts["treated"]
        and stays >= _LONG_STAY * returns
    )
    one_way = returns <= _FEW_RETURNS * departures
    return "rollout" if departures and (one_way or spells) else "switching"
