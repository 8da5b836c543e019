"""A forecast of every cell under every arm, from other units and from the unit's own past.

    f[a,i,t] = centre + arm[a] + time[t] + arm_time[a,t] + covariates' terms + ⟨c, signals[a,i,t]⟩

The weighted averages are right however poor f is, and it only makes them more precise. What they
need is that f has seen neither the cell's outcome nor anything that came after it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcf.core.trial import Block, Feature
from dcf.effects.scoring import history
from dcf.effects.scoring.tallies import at_arm_given

_SWEEPS = 2
"""Of backfitting. The terms are nearly orthogonal, and a third sweep changes no width."""
_LARGEST_WEIGHT = 50.0
"""Of a cell in its arm's mean, so that one unlikely cell cannot spoil every forecast."""
_RIDGE = 1e-3
"""Relative to each column's own size; it only keeps collinear columns finite."""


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


def _categories(block: Block, covariates: Sequence[Feature]) -> list[tuple[np.ndarray, int]]:
    """Codes and their number, for each categorical covariate and the context; 0 is missing."""
    found = [
        (np.nan_to_num(feature.values(block) + 1).astype(np.intp), len(feature.levels) + 1)
        for feature in covariates
        if feature.levels is not None
    ]
    if block.context is not None:
        found.append((block.context.astype(np.intp) + 1, np.iinfo(block.context.dtype).max + 2))
    return found


def _numbers(block: Block, covariates: Sequence[Feature]) -> list[np.ndarray]:
    return [feature.values(block) for feature in covariates if feature.levels is None]


@dataclass(frozen=True)
class Forecaster:
    """The terms of f, fitted on units other than those that it will predict."""

    by_arm_time: np.ndarray
    """(arms, times): the first four terms."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """The range of the outcomes, which keeps a wild covariate from making a wild forecast."""
    covariates: Sequence[Feature] = ()
    tables: Sequence[np.ndarray] = ()
    means: Sequence[float] = ()
    slopes: Sequence[float] = ()
    delay: int = 1
    loading: np.ndarray | None = None
    """None if the unit's past is not used."""
    signal_slopes: Sequence[float] = ()

    def _covariate_terms(self, block: Block) -> np.ndarray:
        total = np.zeros(block.outcome.shape)
        for table, (codes, _) in zip(
            self.tables, _categories(block, self.covariates), strict=False
        ):
            total += table[codes]
        numbers = _numbers(block, self.covariates)
        for values, mean, slope in zip(numbers, self.means, self.slopes, strict=True):
            total += slope * np.nan_to_num(values - mean)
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
        common, forecast = history.signals(
            residual, block.treatment, arms, self.loading, self.delay
        )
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
    numbers = np.reshape([x[seen] for x in _numbers(block, covariates)], (-1, len(outcome)))
    means = np.nansum(numbers, axis=1) / np.maximum((~np.isnan(numbers)).sum(axis=1), 1)
    numbers = np.nan_to_num(numbers - means[:, None])
    categories = [(codes[seen], size) for codes, size in _categories(block, covariates)]
    factors = [(time, times), *categories, *([(unit, len(block))] if levels else [])]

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
        tables[1 : 1 + len(categories)],
        means.tolist(),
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
    loading = history.loadings(residual)
    common, own = history.signals(residual, block.treatment, arms, loading, delay)
    given = at_arm_given(own, block.treatment)[None]
    slopes = _slopes(np.concatenate([common, given])[:, seen], residual[seen])
    return replace(additive, delay=delay, loading=loading, signal_slopes=slopes.tolist())
