"""Spillover and lagged outcomes, as transforms that turn a trial into an ordinary one."""

from dataclasses import dataclass, replace

import numpy as np

from dcf.core.trial import UNASSIGNED, Block


def _earlier(array: np.ndarray, steps: int, fill: float) -> np.ndarray:
    """Each row's value `steps` times before."""
    shifted = np.full_like(array, fill)
    if steps < array.shape[1]:
        shifted[:, steps:] = array[:, : array.shape[1] - steps]
    return shifted


def remove_lag(block: Block, lag: tuple[float, ...]) -> Block:
    """Y[i,t] − α[A[i,t]]·Y[i,t−1]; missing where either outcome, or the arm, is."""
    slope = np.append(lag, np.nan)[block.treatment]
    return replace(block, outcome=block.outcome - slope * _earlier(block.outcome, 1, np.nan))


def as_sequences(block: Block, arms: int, length: int) -> Block:
    """The last `length` arms as one, numbered with the oldest as the highest digit.

    A window with an unassigned cell is unassigned. A sequence's propensity is the product.
    """
    window = [_earlier(block.treatment, steps, UNASSIGNED) for steps in range(length)]
    code = sum(arm.astype(np.int16) * arms**steps for steps, arm in enumerate(window))
    whole = np.min(window, axis=0) != UNASSIGNED
    propensity = block.propensity
    if propensity is not None:
        propensity = np.prod([_earlier(propensity, s, np.nan) for s in range(length)], axis=0)
    treatment = np.where(whole, code, UNASSIGNED).astype(np.int8)
    return replace(block, treatment=treatment, propensity=propensity)


@dataclass(frozen=True)
class Variant:
    """The transforms to apply to a trial of `arms` arms."""

    arms: int = 0
    spillover: int = 1
    lag: tuple[float, ...] | None = None

    def apply(self, block: Block) -> Block:
        if self.lag is not None:
            block = remove_lag(block, self.lag)
        return as_sequences(block, self.arms, self.spillover) if self.spillover > 1 else block
