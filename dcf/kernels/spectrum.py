"""What is left in a model's residuals: components that stand out, and variance that does not."""

import numpy as np

# In standard deviations of a unit's residuals. One wild outcome must not pass for a component.
CLIP = 4.0
POWER_STEPS = 10


class Spectrum:
    """The second moments of (units, times) residuals that are 0 where `mask` is.

    Rows and columns are scaled to equal size first. Pure noise then has its squared singular
    values below (√N + √T)², however unevenly the cells are seen or the noise is spread.
    """

    def __init__(self, residuals: np.ndarray, mask: np.ndarray) -> None:
        x = residuals / _root_mean_square(residuals, mask.sum(axis=1), axis=1)[:, None]
        np.clip(x, -CLIP, CLIP, out=x)
        x /= _root_mean_square(x, mask.shape[1], axis=1)[:, None]
        x /= _root_mean_square(x, mask.shape[0], axis=0)
        self._wide = x.shape[0] < x.shape[1]
        self._x = (x.T if self._wide else x).astype(np.float32)
        self._gram = self._x.T @ self._x
        self._cells = mask.sum()
        self._variance = np.vdot(residuals, residuals) / self._cells

    def loadings(self, limit: int, rng: np.random.Generator) -> np.ndarray:
        """Rough (time, component) loadings of up to `limit` components that stand above noise."""
        long, short = self._x.shape
        basis = rng.standard_normal((short, min(short, limit + 8)), np.float32)
        shift = np.float32(long)  # The middle of the noise; removing it speeds up the iteration.
        for _ in range(POWER_STEPS):
            basis = np.linalg.qr(self._gram @ basis - shift * basis)[0]
        values, vectors = np.linalg.eigh(basis.T @ self._gram @ basis)
        above = np.flatnonzero(values > (np.sqrt(long) + np.sqrt(short)) ** 2)[::-1][:limit]
        directions = basis @ vectors[:, above]
        if self._wide:
            directions = self._x @ directions
        sizes = np.sqrt(self._variance * (values[above] - long - short) / self._cells)
        return directions / _root_mean_square(directions, len(directions), axis=0) * sizes

    def unresolved(self, fitted: np.ndarray) -> float:
        """The variance per cell of components too weak to be fitted.

        A component stands out once its variance passes λ₀ = σ²·√(N·T)/cells. Weaker ones still
        add Σλ² to the squared covariances between times, which estimates q = Σ(λ/λ₀)² with a
        standard error of 2.
        """
        long, short = self._x.shape
        gram, squares = self._gram.astype(np.float64), self._x.astype(np.float64) ** 2
        observed = np.vdot(gram, gram) - (np.diag(gram) ** 2).sum()
        expected = (squares.sum(axis=1) ** 2).sum() - np.vdot(squares, squares)
        q = (observed - expected) / (long * short)
        threshold = self._variance * np.sqrt(long * short) / self._cells
        return float(threshold * _hidden_mass(q, fitted / threshold))


def _hidden_mass(q: float, fitted: np.ndarray) -> float:
    return 0.5 * np.logaddexp(0, q)


def _root_mean_square(x: np.ndarray, count: np.ndarray | int, axis: int) -> np.ndarray:
    """Along `axis`; 1 for lines that are all zero, so that it is safe to divide by."""
    squares = np.einsum("it,it->i" if axis else "it,it->t", x, x)
    return np.sqrt(np.where(squares > 0, squares / np.maximum(count, 1), 1))
