"""Sums along a block's units and along its times, each in one compiled pass.

With numpy, masking cells at random took several times longer than adding them up. The loops tell a
number from NaN by x == x, which compiles sooner than a call.
"""

import numpy as np

from dcf.core.compiled import loop


@loop
def _add_moments(
    z: np.ndarray, weight: np.ndarray, time: np.ndarray, by_unit: np.ndarray, by_time: np.ndarray
) -> None:
    for i in range(z.shape[0]):
        for t in range(z.shape[1]):
            w, wz = weight[i, t], weight[i, t] * z[i, t]
            if w > 0 and wz == wz:
                terms = (1.0, w, wz, w * w, w * wz, wz * wz)
                for k in range(6):
                    by_unit[i, k] += terms[k]
                    by_time[t, k] += terms[k]
                by_unit[i, 6] += w * time[t]
                by_unit[i, 7] += w * time[t] * time[t]
                by_unit[i, 8] += wz * time[t]


def moments(z: np.ndarray, weight: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (units, times) values z that are not NaN, with weights w above 0, at (times,) times t.

    Returns (9, units) and (6, times): n, Σw, Σwz, Σw², Σw²z and Σw²z², and for units then Σwt, Σwt²
    and Σwzt.
    """
    by_unit, by_time = np.zeros((len(z), 9)), np.zeros((len(time), 6))
    _add_moments(z, weight, time, by_unit, by_time)
    return by_unit.T, by_time.T


@loop
def _add_by_arm(given: np.ndarray, x: np.ndarray, by_unit: np.ndarray, by_time: np.ndarray) -> None:
    for i in range(given.shape[0]):
        for t in range(given.shape[1]):
            arm, value = given[i, t], x[i, t]
            if arm >= 0 and value == value:
                by_unit[arm, i] += value
                by_time[arm, t] += value


def by_arm(given: np.ndarray, values: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
    """(arms, units) and (arms, times) sums of `values` by the arm `given`, without −1 and NaN."""
    by_unit, by_time = (np.zeros((arms, size)) for size in given.shape)
    _add_by_arm(given, values, by_unit, by_time)
    return by_unit, by_time


def _places(given: np.ndarray) -> np.ndarray:
    """Where each cell's arm is in a flattened (arms, units, times); −1 counts from the end."""
    return given.astype(np.intp) * given.size + np.arange(given.size).reshape(given.shape)


def at_arm_given(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(units, times) from (arms, units, times); the last arm's value where `given` is −1."""
    return values.ravel()[_places(given)]


def corrected(
    prediction: np.ndarray, correction: np.ndarray, counted: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """The (arms, units, times) `prediction`, corrected in the arm given; NaN where not counted.

    `correction` must be 0 where `given` is −1.
    """
    found = np.add(prediction, np.where(counted, 0.0, np.nan), order="C")
    found.reshape(-1)[_places(given)] += correction
    return found
