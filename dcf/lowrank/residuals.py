"""What is left in a model's residuals: components that stand out, and variance that does not."""

import numpy as np

CLIP = 4.0
"""In standard deviations of a unit's residuals. One wild outcome must not pass for a component."""
POWER_STEPS = 8
"""The directions only start a fit, whose own steps converge, so they need not be exact."""
LEADING = 8
"""Components proposed at once: four rounds of them reach the largest rank that is fitted."""
GUESSED_STRENGTH = 2.0
"""In thresholds, the size at which a component that does not stand out is tried: one much weaker
would be dropped before the fit could find its direction."""
CLEAR_GAP = 10.0
"""A spectrum whose weakest fitted component is this many times the threshold is half sure to have
ended there. With the unit weights in `unresolved`, it was chosen on simulated surfaces."""
FAINT = 0.5
"""A fitted component below this share of the threshold says nothing about the others."""
CROWD = 6.0
"""More components than this do not all stay hidden right at the threshold."""
CHANCE_Q = 4.0
"""Two standard errors of q when nothing is left."""


class ResidualSpectrum:
    """The second moments of (units, times) residuals that are 0 where unseen.

    Once scaled, pure noise has its squared singular values below (√N + √T)², and a component stands
    out when its variance per cell passes the threshold λ₀ = σ²·√(N·T)/cells. With `equalise`, each
    unit is scaled by its own residuals, which suits noise that is uneven but symmetric. On skewed
    noise that would invent components, so there uneven units count as fewer instead.
    """

    def __init__(
        self,
        residuals: np.ndarray,
        mask: np.ndarray,
        noise: float,
        equalise: bool,
        rng: np.random.Generator,
    ) -> None:
        count, times = mask.sum(axis=1), mask.shape[1]
        x = residuals.astype(np.float32)
        if equalise:
            x /= _root_mean_square(x, count, axis=1)[:, None]
            np.clip(x, -CLIP, CLIP, out=x)
            x /= _root_mean_square(x, times, axis=1)[:, None]
        else:
            x /= np.sqrt(count)[:, None]
        x /= _root_mean_square(x, len(x), axis=0)
        # The number of units of even noise that would scatter the covariances as much.
        units = len(x) / max(_cross_squares(x) / (x.size * max(times - 1, 1)), 1)
        x *= np.sqrt(units / len(x))

        self._noise, self._size = noise, units * times
        self._threshold = noise * x.size / (count.sum() * np.sqrt(self._size))
        self._unit_effect = _unit_effect(residuals, count)
        self._wide = len(x) < times
        self._x = x.T if self._wide else x
        # Only covariances tell a component from noise, and without the variances the power
        # iteration is quicker too.
        self._gram = self._x.T @ self._x
        np.fill_diagonal(self._gram, 0)

        short = len(self._gram)
        basis = rng.standard_normal((short, min(short, 2 * LEADING)), np.float32)
        for _ in range(POWER_STEPS):
            basis = np.linalg.qr(self._gram @ basis)[0]
        values, vectors = np.linalg.eigh(basis.T @ self._gram @ basis)
        # A component of variance x·λ₀ shows as x + 1/x on this scale, where noise ends at 2.
        shown = (values[::-1][:LEADING] - (units if self._wide else times)) / np.sqrt(self._size)
        # The top of the noise strays by this much (Tracy and Widom) in one matrix of twenty.
        stray = (units**-0.5 + times**-0.5) ** (4 / 3)
        shown = shown[shown > 2 + stray]
        self._strengths = (shown + np.sqrt(shown**2 - 4)) / 2
        self._directions = basis @ vectors[:, ::-1]

    def loadings(self) -> np.ndarray:
        """Rough (time, component) loadings of the components that stand out, strongest first."""
        if self._unit_effect and not self._strengths.size:
            return np.full((self._x.shape[not self._wide], 1), np.sqrt(self._unit_effect))
        return self._as_loadings(self._strengths)

    def strongest(self, count: int) -> np.ndarray:
        """Likewise of the first `count` components, whether or not they stand out."""
        strengths = np.r_[self._strengths, np.full(count, GUESSED_STRENGTH)]
        return self._as_loadings(strengths[: min(count, self._directions.shape[1])])

    def _as_loadings(self, strengths: np.ndarray) -> np.ndarray:
        directions = self._directions[:, : len(strengths)]
        directions = self._x @ directions if self._wide else directions
        sizes = np.sqrt(self._threshold * strengths)
        return directions / _root_mean_square(directions, len(directions), axis=0) * sizes

    def unresolved(self, fitted: np.ndarray) -> float:
        """The variance per cell of components too weak to fit, given the fitted ones' variances.

        There are three reasons to expect some, each counted in units of λ₀: one component may
        always hide; a spectrum that decays, unlike a flat one, goes on decaying; and hidden
        components add q = Σ(λ/λ₀)² to the squared covariances between times. All three count
        for little when the fitted components end far above λ₀, unless q is beyond chance.
        """
        observed = (self._gram.astype(np.float64) ** 2).sum()
        q = max((observed - _cross_squares(self._x)) / self._size, 0.0)

        decay, plausibility = 0.0, 1.0
        fitted = fitted[fitted > FAINT * self._threshold]
        if fitted.size:
            decay = len(fitted) - fitted.sum() ** 2 / (fitted**2).sum()
            plausibility = 1 / (1 + fitted.min() / (CLEAR_GAP * self._threshold))
        if q > CHANCE_Q:
            plausibility = max(plausibility, 1 - (CHANCE_Q / q) ** 2)
        # Σλ/λ₀ is q over the typical strength of the components behind q. Those that stand out
        # have a known one; and were many others near the threshold, some would have crossed it.
        strengths = self._strengths
        rest = max(q - (strengths**2).sum(), 0)
        typical = strengths[-1] if len(strengths) == LEADING else 1 / np.clip(rest / CROWD, 1, 3)
        mass = strengths.sum() + rest / typical
        return float(min(self._threshold * plausibility * (1 + decay + mass), self._noise))


def leading_loadings(
    residuals: np.ndarray, mask: np.ndarray, noise: float, rank: int
) -> np.ndarray:
    """(times, rank) rough loadings of the strongest components, whether or not they stand out.

    There are fewer if the residuals have fewer units or times. `noise` is the residuals' variance
    on the scale that the loadings are wanted on.
    """
    _, values, directions = np.linalg.svd(residuals, full_matrices=False)
    shares = values[:rank] ** 2 / max(float(values @ values), np.finfo(float).tiny)
    return directions[:rank].T * np.sqrt(noise * shares * mask.shape[1])


def _cross_squares(x: np.ndarray) -> float:
    """Σ x[i, s]²·x[i, t]² over s ≠ t: what the squared covariances of pure noise add up to."""
    squares = x**2
    by_row = squares.sum(axis=1, dtype=np.float64)
    return float(by_row @ by_row - np.einsum("it,it->i", squares, squares).sum(dtype=np.float64))


def _unit_effect(residuals: np.ndarray, count: np.ndarray) -> float:
    """The variance of a constant per unit, or 0 if it is within three standard errors of that.

    Being a direction that is known beforehand, it shows far below the threshold.
    """
    squares = np.einsum("it,it->i", residuals, residuals)
    pairs = count * (count - 1)
    products = (residuals.sum(axis=1) ** 2 - squares).sum()
    chance = 3 * np.sqrt(2 * pairs @ (squares / count) ** 2)
    return float(products / pairs.sum()) if products > chance > 0 else 0.0


def _root_mean_square(x: np.ndarray, count: np.ndarray | int, axis: int) -> np.ndarray:
    """Along `axis`; 1 for lines that are all zero, so that it is safe to divide by."""
    squares = np.einsum("it,it->i" if axis else "it,it->t", x, x)
    return np.sqrt(np.where(squares > 0, squares / np.maximum(count, 1), 1), dtype=x.dtype)


def is_centred(residuals: np.ndarray) -> bool:
    """Whether the mean of residuals that are 0 where unseen is within three standard errors of 0.

    Where noise is skewed or grows with the mean, as for counts, weighting units pulls it aside.
    """
    return bool(residuals.sum() ** 2 <= 9 * np.vdot(residuals, residuals))
