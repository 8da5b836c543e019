"""Singular values of an arm's outcomes, to see whether a trial is low-dimensional."""

from typing import Literal

import numpy as np

from dcf.core.trial import UNASSIGNED, Block

Fill = Literal["mean", "recorded", "constant"]


def filled(block: Block, arm: int, fill: Fill = "mean", constant: float = 0.0) -> np.ndarray:
    """The outcomes under `arm` as a full (units, times) matrix, less the units never seen in it.

    An available cell that was not seen under the arm takes its unit's mean under the arm. An
    unavailable one takes, by `fill`: that mean; the outcome recorded there, or `constant` if there
    is none; or `constant`.
    """
    seen = (block.treatment == arm) & ~np.isnan(block.outcome)
    rows = seen.any(axis=1)
    seen, outcome = seen[rows], block.outcome[rows]
    mean = np.where(seen, outcome, 0).sum(axis=1) / seen.sum(axis=1)
    matrix = np.where(seen, outcome, mean[:, None])
    if fill != "mean":
        unavailable = block.treatment[rows] == UNASSIGNED
        matrix[unavailable] = constant
        if fill == "recorded":
            np.copyto(matrix, outcome, where=unavailable & ~np.isnan(outcome))
    return matrix


def from_gram(gram: np.ndarray, total: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values of X, and the share of `total` = ΣX² that the first k explain.

    `gram` is XᵀX or XXᵀ, or either within an orthonormal basis. Both results are (count,), NaN
    beyond the size of `gram`; the shares are NaN if X is zero.
    """
    squares = np.full(count, np.nan)
    found = np.maximum(np.linalg.eigvalsh(gram)[::-1][:count], 0)
    squares[: len(found)] = found
    return np.sqrt(squares), np.minimum(np.cumsum(squares) / (total or np.nan), 1)


def singular_values(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`from_gram` for a matrix in memory, through its shorter side."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    gram = tall.T @ tall
    return from_gram(gram, float(np.trace(gram)), count)
