"""Sums along a block's units and along its times, each in one compiled pass.

With numpy, masking cells at random took several times longer than adding them up. The loops
assign no slices, each of which would take a second to compile.
"""

import numpy as np

from dcf.compiled import compiled


@compiled
def moments(
    values: np.ndarray, weight: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of (units, times) values z that are not NaN, with weights w above 0, at (times,) times t.

    Returns (9, units) and (6, times): n, Σw, Σwz, Σw², Σw²z and Σw²z², and for units then Σwt, Σwt²
    and Σwzt.
    """
    units, times = values.shape
    by_unit, by_time = np.zeros((units, 9)), np.zeros((times, 6))
    for i in range(units):
        for t in range(times):
            w, z = weight[i, t], values[i, t]
            if w > 0 and not np.isnan(z):
                wz = w * z
                terms = (1.0, w, wz, w * w, w * wz, wz * wz)
                for k in range(6):
                    by_unit[i, k] += terms[k]
                    by_time[t, k] += terms[k]
                by_unit[i, 6] += w * time[t]
                by_unit[i, 7] += w * time[t] * time[t]
                by_unit[i, 8] += wz * time[t]
    return by_unit.T, by_time.T


@compiled
def by_arm(given: np.ndarray, values: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
    """(arms, units) and (arms, times) sums of `values` by the arm `given`, without −1 and NaN."""
    units, times = given.shape
    by_unit, by_time = np.zeros((arms, units)), np.zeros((arms, times))
    for i in range(units):
        for t in range(times):
            arm, value = given[i, t], values[i, t]
            if arm >= 0 and not np.isnan(value):
                by_unit[arm, i] += value
                by_time[arm, t] += value
    return by_unit, by_time


@compiled
def at_arm_given(by_arm: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(units, times) from (arms, units, times); the last arm's value where `given` is −1."""
    found = np.empty(given.shape)
    for i in range(given.shape[0]):
        for t in range(given.shape[1]):
            found[i, t] = by_arm[given[i, t], i, t]
    return found


@compiled
def corrected(
    prediction: np.ndarray, correction: np.ndarray, counted: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """The (arms, units, times) `prediction`, corrected in the arm given; NaN where not counted."""
    found = prediction.copy()
    for i in range(given.shape[0]):
        for t in range(given.shape[1]):
            if not counted[i, t]:
                for arm in range(len(found)):
                    found[arm, i, t] = np.nan
            elif given[i, t] >= 0:
                found[given[i, t], i, t] += correction[i, t]
    return found
