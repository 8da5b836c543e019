"""A forecast of every cell under every arm, from other units and from the unit's own past.

    f[a,i,t] = centre + arm[a] + time[t] + arm_time[a,t] + covariates' terms + ⟨c, signals[a,i,t]⟩

The weighted averages are right however poor f is, and it only makes them more precise. What they
need is that f has seen neither the cell's outcome nor anything that came after it. The
`signals` are what a Kalman filter along the unit's earlier residuals says about its next one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcf.core.compiled import loop
from dcf.core.covariates import Term, categories, terms_of
from dcf.core.trial import MAX_CATEGORIES, Block, Feature
from dcf.effects.scores import at_arm_given

_SWEEPS = 2
"""Of backfitting. The terms are nearly orthogonal, and a third sweep changes no width."""
_LARGEST_WEIGHT = 50.0
"""Of a cell in its arm's mean, so that one unlikely cell cannot spoil every forecast."""
_RIDGE = 1e-3
"""Relative to each column's own size; it only keeps collinear columns finite."""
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


def _shrunk_means(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(size,) means m of `values` by code, each times τ²/(τ² + σ²/n), with τ² by moments."""
    counts, totals = np.bincount(codes, minlength=size), np.bincount(codes, values, size)
    used, explained = np.count_nonzero(counts), (totals**2 / np.maximum(counts, 1)).sum()
    if used == len(values):
        return np.zeros(size)
    noise = max(values @ values - explained, 0.0) / (len(values) - used)
    signal = (explained - used * noise) / len(values)
    return totals / np.maximum(counts + noise / signal, 1) if signal > 0 else np.zeros(size)


def _slopes(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares of (cells,) `values` on (predictors, cells) `columns`."""
    gram = columns @ columns.T
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    scaled = gram / np.outer(size, size) + _RIDGE * np.eye(len(size))
    return np.linalg.solve(scaled, columns @ values / size) / size


@dataclass(frozen=True)
class Forecaster:
    """The terms of f, fitted on units other than those that it will predict."""

    by_arm_time: np.ndarray
    """(arms, times): the first four terms."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """The range of the outcomes, which keeps a wild covariate from making a wild forecast."""
    covariates: Sequence[Feature] = ()
    tables: Sequence[np.ndarray] = ()
    """For each of their `categories`, a term by code."""
    numbers: Sequence[Term] = ()
    slopes: Sequence[float] = ()
    delay: int = 1
    loading: np.ndarray | None = None
    """None if the unit's past is not used."""
    signal_slopes: Sequence[float] = ()

    def _covariate_terms(self, block: Block) -> np.ndarray:
        total = np.zeros(block.outcome.shape)
        coded = categories(self.covariates, block, MAX_CATEGORIES)
        for table, (codes, _) in zip(self.tables, coded, strict=False):
            total += table[codes]
        for term, slope in zip(self.numbers, self.slopes, strict=True):
            total += slope * np.nan_to_num(term.values(block))
        return total

    def _residual(self, block: Block, covariate_terms: np.ndarray) -> np.ndarray:
        """(units, times) outcomes less all terms but the signals; NaN where unseen."""
        fitted = self.by_arm_time[block.treatment, np.arange(self.by_arm_time.shape[1])]
        return np.where(block.treatment >= 0, block.outcome - fitted - covariate_terms, np.nan)

    def predict(self, block: Block) -> np.ndarray:
        """(arms, units, times), finite everywhere."""
        shared = self._covariate_terms(block)
        if self.loading is None:
            return np.clip(self.by_arm_time[:, None] + shared, *self.bounds)
        residual, arms = self._residual(block, shared), len(self.by_arm_time)
        common, forecast = signals(residual, block.treatment, arms, self.loading, self.delay)
        forecast *= self.signal_slopes[-1]
        forecast += shared + np.tensordot(self.signal_slopes[:-1], common, 1)
        forecast += self.by_arm_time[:, None]
        return np.clip(forecast, *self.bounds, out=forecast)


def _additive(block: Block, arms: int, covariates: Sequence[Feature], levels: bool) -> Forecaster:
    """Every term but the signals, by backfitting; with `levels`, beside shrunk unit effects."""
    seen = (block.treatment >= 0) & ~np.isnan(block.outcome)
    (unit, time), times = np.nonzero(seen), seen.shape[1]
    outcome, arm = block.outcome[seen], block.treatment[seen].astype(np.intp)
    assert block.propensity is not None
    weight = np.fmin(1 / np.nan_to_num(block.propensity[seen], nan=1.0), _LARGEST_WEIGHT)
    observed = replace(block, treatment=np.where(seen, block.treatment, -1))
    terms = terms_of((feature for feature in covariates if feature.levels is None), observed)
    numbers = np.nan_to_num(np.reshape([t.values(block)[seen] for t in terms], (-1, len(outcome))))
    coded = [(codes[seen], size) for codes, size in categories(covariates, block, MAX_CATEGORIES)]
    factors = [(time, times), *coded, *([(unit, len(block))] if levels else [])]

    tables = [np.zeros(size) for _, size in factors]
    by_arm, slopes = np.zeros(arms), np.zeros(len(numbers))
    residual = outcome - outcome.mean()
    for _ in range(_SWEEPS):
        step = _slopes(numbers, residual)
        slopes, residual = slopes + step, residual - step @ numbers
        for table, (codes, size) in zip(tables, factors, strict=True):
            residual += table[codes]
            table[:] = _shrunk_means(codes, residual, size)
            residual -= table[codes]
        # Unweighted, an arm that follows low outcomes would seem to lower them.
        mass = np.maximum(np.bincount(arm, weight, arms), 1)
        step = np.bincount(arm, weight * residual, arms) / mass
        by_arm, residual = by_arm + step, residual - step[arm]
    arm_time = _shrunk_means(arm * times + time, residual, arms * times).reshape(arms, times)
    return Forecaster(
        outcome.mean() + by_arm[:, None] + tables[0] + arm_time,
        (outcome.min(), outcome.max()),
        covariates,
        tables[1 : 1 + len(coded)],
        terms,
        slopes.tolist(),
    )


def fit(
    block: Block, arms: int, covariates: Sequence[Feature], delay: int | None
) -> Forecaster | None:
    """A forecaster for other units than these; None if these have no outcome.

    It uses a unit's outcomes from `delay` times before a cell and earlier, or none if that is None.
    """
    seen = (block.treatment >= 0) & ~np.isnan(block.outcome)
    if not seen.any():
        return None
    additive = _additive(block, arms, covariates, levels=delay is not None)
    if delay is None:
        return additive
    residual = additive._residual(block, additive._covariate_terms(block))
    loading = loadings(residual)
    common, own = signals(residual, block.treatment, arms, loading, delay)
    given = at_arm_given(own, block.treatment)[None]
    slopes = _slopes(np.concatenate([common, given])[:, seen], residual[seen])
    return replace(additive, delay=delay, loading=loading, signal_slopes=slopes.tolist())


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
    """Fill `common` and `own`, as `signals` gives them.

    With l the loading at a time, e the residual less ⟨l, mean⟩ and g = covariance·l, an outcome
    adds g·e/(1 + ⟨l, g⟩) to the mean of z, and takes g·g'/(1 + ⟨l, g⟩) from its covariance.
    """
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
    posterior = np.zeros((units, size)), np.tile(np.eye(size), (units, 1, 1)), np.empty(size)
    errors = np.zeros((units, len(DECAYS))), np.zeros((units, arms))
    state = *posterior, *errors, np.full((units, arms), _ARM_PRIOR)
    common, own = (np.empty((count, *residual.shape)) for count in (1 + len(DECAYS), arms))
    _filter(residual, treatment, loading, delay, state, common, own)
    return common, own
