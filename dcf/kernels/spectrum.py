"""What is left in a model's residuals: components that stand out, and variance that does not."""

import numpy as np

# In standard deviations of a unit's residuals. One wild outcome must not pass for a component.
CLIP = 4.0
POWER_STEPS = 8
# At most this many components are proposed at once.
LEADING = 8
# A spectrum whose weakest fitted component is this many times the threshold is half sure to have
# ended there. With the unit weights in `unresolved`, it was chosen on simulated surfaces.
CLEAR_GAP = 10.0
# Two standard errors of q when nothing is left.
CHANCE_Q = 4.0


class Spectrum:
    """The second moments of (units, times) residuals that are 0 where unseen.

    Rows and columns are scaled to equal size first. Pure noise then has its squared singular
    values below (√N + √T)², however unevenly the cells are seen or the noise is spread, and a
    component stands out once its variance per cell passes the threshold λ₀ = σ²·√(N·T)/cells.
    """

    def __init__(
        self, residuals: np.ndarray, mask: np.ndarray, noise: float, rng: np.random.Generator
    ) -> None:
        count = mask.sum(axis=1)
        x = residuals.astype(np.float32)
        x /= _root_mean_square(x, count, axis=1)[:, None]
        np.clip(x, -CLIP, CLIP, out=x)
        x /= _root_mean_square(x, mask.shape[1], axis=1)[:, None]
        x /= _root_mean_square(x, mask.shape[0], axis=0)
        self._noise, self._threshold = noise, noise * np.sqrt(x.size) / count.sum()
        self._wide = x.shape[0] < x.shape[1]
        self._x = x.T if self._wide else x
        self._gram = self._x.T @ self._x

        long, short = self._x.shape
        basis = rng.standard_normal((short, min(short, 2 * LEADING)), np.float32)
        for _ in range(POWER_STEPS):
            # Removing the middle of the noise, `long`, speeds the iteration up.
            basis = np.linalg.qr(self._gram @ basis - long * basis)[0]
        values, vectors = np.linalg.eigh(basis.T @ self._gram @ basis)
        # A component of variance x·λ₀ shows as x + 1/x on this scale, where noise ends at 2.
        shown = (values[::-1][:LEADING] - long - short) / np.sqrt(x.size)
        shown = shown[shown > 2]
        self._strengths = (shown + np.sqrt(shown**2 - 4)) / 2
        self._directions = basis @ vectors[:, ::-1][:, : len(shown)]

    def loadings(self) -> np.ndarray:
        """Rough (time, component) loadings of the components that stand out, strongest first."""
        directions = self._x @ self._directions if self._wide else self._directions
        sizes = np.sqrt(self._threshold * self._strengths)
        return directions / _root_mean_square(directions, len(directions), axis=0) * sizes

    def unresolved(self, fitted: np.ndarray) -> float:
        """The variance per cell of components too weak to fit, given the fitted ones' variances.

        There are three reasons to expect some, each counted in units of λ₀: one component may
        always hide; a spectrum that decays, unlike a flat one, goes on decaying; and hidden
        components add q = Σ(λ/λ₀)² to the squared covariances between times. All three count
        for little when the fitted components end far above λ₀, unless q is beyond chance.
        """
        gram, squares = self._gram.astype(np.float64), self._x**2
        observed = np.vdot(gram, gram) - (np.diag(gram) ** 2).sum()
        by_row = squares.sum(axis=1, dtype=np.float64)
        expected = by_row @ by_row - np.einsum("it,it->i", squares, squares).sum(dtype=np.float64)
        q = max((observed - expected) / self._x.size, 0.0)

        decay, belief = 0.0, 1.0
        if fitted.any():
            decay = len(fitted) - fitted.sum() ** 2 / (fitted**2).sum()
            belief = 1 / (1 + fitted.min() / (CLEAR_GAP * self._threshold))
        if q > CHANCE_Q:
            belief = max(belief, 1 - (CHANCE_Q / q) ** 2)
        # Components that stand out but were not fitted count at their size, not at its square.
        strengths = self._strengths
        rest = max(q - (strengths**2).sum(), 0)
        mass = strengths.sum() + rest / (strengths[-1] if len(strengths) == LEADING else 1)
        return float(min(self._threshold * belief * (1 + decay + mass), self._noise))


def _root_mean_square(x: np.ndarray, count: np.ndarray | int, axis: int) -> np.ndarray:
    """Along `axis`; 1 for lines that are all zero, so that it is safe to divide by."""
    squares = np.einsum("it,it->i" if axis else "it,it->t", x, x)
    return np.sqrt(np.where(squares > 0, squares / np.maximum(count, 1), 1), dtype=x.dtype)
