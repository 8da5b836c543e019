"""What a unit's earlier residuals say about its next one."""

import numpy as np

from dcf.core.compiled import loop

DECAYS = (0.0, 0.6, 0.9)
"""Memories of one, a few and ten times, whose mixtures follow most autocorrelations closely."""
_ARM_PRIOR = 5.0
"""Outcomes at which a unit's own mean in an arm counts for half; the regression rescales it."""
_MAX_FACTORS = 4
"""A cell costs the square of this, and further factors hardly narrow an effect's interval."""
_LEAST_NOISE = 0.05
"""Of the variance within units. Factors that seem to explain more are fitting the sample."""
_EDGE_MARGIN = 1.1
"""Noise alone passes the edge of its spectrum by a few percent."""


def loadings(residual: np.ndarray) -> np.ndarray:
    """(times, 1 + factors) loadings of a unit's level and factors, in noise standard deviations.

    `residual` is (units, times), NaN where unseen. The factors are the principal components of the
    residuals less their units' means that pass (1 + √(times/units))², the edge of the spectrum of
    noise (Marchenko and Pastur 1967).
    """
    residual = residual[(~np.isnan(residual)).sum(axis=1) > 1]
    (units, times), seen = residual.shape, ~np.isnan(residual)
    if not units:
        return np.zeros((times, 1))
    counts, level = seen.sum(axis=1), np.nanmean(residual, axis=1)
    within = np.where(seen, residual - level[:, None], 0.0)
    spread = np.square(within).sum() / (counts - 1).sum()
    # A unit that never varies has its level known from one outcome, which a small noise expresses.
    floor = max(1e-6 * np.mean(level**2), np.finfo(float).tiny)
    if units < times:
        values, vectors = np.linalg.eigh(within @ within.T / units)
        vectors = within.T @ vectors[:, -_MAX_FACTORS:]
        vectors /= np.maximum(np.linalg.norm(vectors, axis=0), np.finfo(float).tiny)
    else:
        values, vectors = np.linalg.eigh(within.T @ within / units)
    values, vectors = values[-_MAX_FACTORS:], vectors[:, -_MAX_FACTORS:]
    share = seen.mean()
    edge = share * spread * (1 + np.sqrt(times / units)) ** 2
    kept = values > _EDGE_MARGIN * edge
    variances = (values[kept] - edge) / share**2
    noise = max(spread - variances.sum() / times, _LEAST_NOISE * spread, floor)
    level_variance = max(np.mean(level**2 - spread / counts), 0.0)
    columns = [np.full(times, np.sqrt(level_variance)), vectors[:, kept] * np.sqrt(variances)]
    return np.ascontiguousarray(np.column_stack(columns) / np.sqrt(noise))


@loop
def _filter(
    residual: np.ndarray,
    treatment: np.ndarray,
    loading: np.ndarray,
    delay: int,
    state: tuple[np.ndarray, ...],
    common: np.ndarray,
    own: np.ndarray,
) -> None:
    mean, covariance, gain, recent, arm_mean, arm_count = state
    size = loading.shape[1]
    for i in range(residual.shape[0]):
        for time in range(residual.shape[1]):
            past, error = time - delay, 0.0
            if past >= 0 and residual[i, past] == residual[i, past]:
                error, variance = residual[i, past], 1.0
                for j in range(size):
                    total = 0.0
                    for k in range(size):
                        total += covariance[i, j, k] * loading[past, k]
                    gain[j] = total
                    variance += total * loading[past, j]
                    error -= loading[past, j] * mean[i, j]
                for j in range(size):
                    step = gain[j] / variance
                    mean[i, j] += step * error
                    for k in range(size):
                        covariance[i, j, k] -= step * gain[k]
                given = treatment[i, past]
                arm_count[i, given] += 1
                arm_mean[i, given] += (error - arm_mean[i, given]) / arm_count[i, given]
            total = 0.0
            for j in range(size):
                total += loading[time, j] * mean[i, j]
            common[0, i, time] = total
            for j in range(recent.shape[1]):
                recent[i, j] = DECAYS[j] * recent[i, j] + (1 - DECAYS[j]) * error
                common[1 + j, i, time] = recent[i, j]
            for arm in range(own.shape[0]):
                own[arm, i, time] = arm_mean[i, arm]


def signals(
    residual: np.ndarray, treatment: np.ndarray, arms: int, loading: np.ndarray, delay: int
) -> tuple[np.ndarray, np.ndarray]:
    """Predictors of each cell from the unit's cells `delay` or more times before it.

    The first array, (1 + decays, units, times), holds the Kalman filter's ⟨loading[t], E z⟩ for a
    standard normal z, and then the filter's errors averaged with each of `DECAYS`. The second,
    (arms, units, times), holds the mean error in each arm. `residual` is NaN where unseen.
    """
    units, size = len(residual), loading.shape[1]
    belief = np.zeros((units, size)), np.tile(np.eye(size), (units, 1, 1)), np.empty(size)
    errors = np.zeros((units, len(DECAYS))), np.zeros((units, arms))
    state = *belief, *errors, np.full((units, arms), _ARM_PRIOR)
    common, own = (np.empty((count, *residual.shape)) for count in (1 + len(DECAYS), arms))
    _filter(residual, treatment, loading, delay, state, common, own)
    return common, own
