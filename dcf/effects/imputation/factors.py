"""Time factors of the control outcomes, by alternating least squares (Bai 2009), and their number.

Loadings are fixed effects. A prior would pull them towards the units that stay in the control arm,
and a rollout may choose its units for being unlike those.
"""

from dataclasses import dataclass

import numpy as np

from dcf.effects.imputation.fit import Projection, grams
from dcf.effects.imputation.panel import last_cells

_RIDGE = 0.005
"""On loadings, beside factors of mean square 1: it tells only where a unit has next to no data."""
_FLOOR = 1e-8
"""The least noise variance, as a share of what the unit and time effects leave."""
_STEPS = 200
"""A fit that needs more has a factor that the data barely decide, and is reported as unsettled."""
_MEMORY = 5
"""Earlier steps that an extrapolation mixes. More are nearly collinear, and add nothing."""
TOLERANCE = 1e-4
"""On a step's root mean square, where factors and outcomes have a spread of 1."""
_SEARCH_TOLERANCE = 2e-3
"""Enough to tell one rank from the next."""
_SPREAD_STEPS = 8
"""Of EM for the loadings' covariance. It only sets their shrinkage, so it need not be exact."""
_FOLDS = 3
"""Of units. Each costs a fit for every rank, and two thirds keep the last times decided."""
_SCORED_CELLS = 10_000
"""Hidden cells after which another fold changes little."""
_HIDDEN_SHARE = 1 / 3
"""Of a unit's control times: far enough ahead to be like imputing, with most left to fit."""


@dataclass(frozen=True)
class Factors:
    state: np.ndarray
    """(times, 1 + rank) the time effects, and then centred factors that are orthonormal in mean."""
    noise: float
    """Mean squared residual."""
    converged: bool


class Controls:
    """Control outcomes whose two-way residuals have a mean square of about 1."""

    def __init__(self, values: np.ndarray, present: np.ndarray) -> None:
        self.present, self.values = present.astype(np.float64), np.where(present, values, 0.0)
        self.count, self.live = present.sum(axis=1), present.any(axis=0)
        self.squares = float(np.vdot(self.values, self.values))
        self.cells = max(int(self.count.sum()), 1)

    def _step(self, state: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
        """Regress units on the factors, and then times on the loadings. Also the loss before."""
        mean, terms = state[:, :1], np.column_stack([np.ones(len(state)), state[:, 1:]])
        ridge = np.diag([_FLOOR] + [_RIDGE * noise] * (state.shape[1] - 1))
        moments = self.values @ terms - self.present @ (mean * terms)
        units = _solve(grams(self.present, terms) + ridge, moments)
        loss = self.squares - (2 * self.values @ mean - self.present @ mean**2).sum()
        loss -= np.vdot(units, moments)

        level = units[:, :1].copy()
        units -= np.average(units, axis=0, weights=self.count**2 + _FLOOR)
        units[:, 0] = 1
        moments = self.values.T @ units - self.present.T @ (level * units)
        times = _solve(grams(self.present.T, units) + ridge, moments)
        return self._normalised(times), max(float(loss) / self.cells, _FLOOR)

    def _normalised(self, state: np.ndarray) -> np.ndarray:
        """The nearest orthonormal factors, so that a small change of data does not rotate them."""
        live = state[self.live] - state[self.live].mean(axis=0)
        left, _, right = np.linalg.svd(live[:, 1:], full_matrices=False)
        normalised = np.zeros_like(state)
        normalised[self.live] = np.column_stack([live[:, 0], np.sqrt(len(live)) * left @ right])
        return normalised

    def refine(self, start: Factors, tolerance: float) -> Factors:
        """Alternate, with Anderson's acceleration (Walker and Ni 2011) while it lowers the loss."""
        state, noise, best = start.state, start.noise, np.inf
        images: list[np.ndarray] = []
        moves: list[np.ndarray] = []
        for _ in range(_STEPS):
            image, loss = self._step(state, noise)
            if len(images) > 1 and loss > best * (1 + tolerance**2 + 1e-6):
                state, images, moves = images[-1], [], []
                continue
            best = noise = loss
            images = [*images[-_MEMORY:], image]
            moves = [*moves[-_MEMORY:], (image - state).ravel()]
            mix = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0]
            jump = image - np.tensordot(mix, np.diff(images, axis=0), 1)
            if np.sqrt(np.mean((jump - state) ** 2)) < tolerance:
                return Factors(image, noise, True)
            state = jump
        return Factors(images[-1] if images else state, noise, False)

    def start(self, rank: int) -> Factors:
        """The leading singular vectors of the values, with 0 at missing cells."""
        values = self.values
        if len(values) < values.shape[1]:
            vectors = values.T @ np.linalg.eigh(values @ values.T)[1]
        else:
            vectors = np.linalg.eigh(values.T @ values)[1]
        state = np.column_stack([np.zeros(len(vectors)), vectors[:, ::-1][:, :rank]])
        return Factors(self._normalised(state), 1.0, True)

    def spread(self, found: Factors) -> np.ndarray:
        """(rank, rank) S, such that loadings on factors·S vary as much as the noise does.

        By EM for the loadings' covariance. `Projection` on factors·S is the best linear predictor.
        """
        rank, kept = found.state.shape[1] - 1, self.count > 0
        centred, present = self.values[kept] - found.state[:, 0], self.present[kept]
        noise = found.noise * self.cells / max(self.cells - (rank + 1) * len(present), 1)
        terms = np.column_stack([np.ones(len(found.state)), found.state[:, 1:]])
        gram, moments = grams(present, terms), (present * centred) @ terms
        across = gram[:, 1:, :1] / gram[:, :1, :1]
        # The level is solved for, which leaves equations in the loadings alone.
        moments = moments[:, 1:] - across[:, :, 0] * moments[:, :1]
        gram = gram[:, 1:, 1:] - across * gram[:, :1, 1:]
        root = np.eye(rank) / np.sqrt(noise)
        for _ in range(_SPREAD_STEPS):
            inverse = np.linalg.inv(root.T @ gram @ root + np.eye(rank))
            loadings = np.einsum("iab,ib->ia", inverse, moments @ root)
            second = loadings.T @ loadings / (noise * len(gram)) + inverse.mean(axis=0)
            root = root @ np.linalg.cholesky(second)
        return root


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Raises the diagonals a hair, lest rounding swallow the ridge."""
    diagonal = np.arange(matrices.shape[1])
    matrices[:, diagonal, diagonal] *= 1 + 1e-12
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def choose_rank(values: np.ndarray, present: np.ndarray, most: int) -> int:
    """The lowest rank that predicts units' last control times within a standard error of the best.

    `values` are as for `Controls`, with the units in random order. The search ends at `most`, or
    when two ranks in a row have not helped.
    """
    last, fold = last_cells(present, _HIDDEN_SHARE), np.arange(len(values)) % _FOLDS
    folds = []
    for index in range(min(_FOLDS, -(-_FOLDS * _SCORED_CELLS // max(int(last.sum()), 1)))):
        controls = Controls(values, present & ~(last & (fold == index)[:, None]))
        if controls.live.sum() > most:
            folds.append((controls, controls.start(most), fold == index))
    chosen = 0
    losses: list[np.ndarray] = []
    for rank in range(most + 1 if folds else 0):
        if rank > chosen + 2:
            break
        scored = []
        for controls, start, rows in folds:
            first = Factors(start.state[:, : rank + 1], start.noise, True)
            found = controls.refine(first, _SEARCH_TOLERANCE)
            factors = found.state[:, 1:] @ controls.spread(found)
            centred = values[rows] - found.state[:, 0]
            errors = Projection(controls.present[rows], factors).residuals(centred)
            scored.append(np.where(last[rows] & controls.live, errors**2, 0).sum(axis=1))
        losses.append(np.concatenate(scored))
        excess = np.array(losses) - min(losses, key=np.sum)
        error = excess.std(axis=1) / np.sqrt(max(excess.shape[1] - 1, 1))
        chosen = int(np.argmax(excess.mean(axis=1) <= error))
    return chosen
