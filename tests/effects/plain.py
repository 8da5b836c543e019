"""Population effects of a trial in plain arrays: the package's, and a regression's to compare."""

import numpy as np

from dcf.core.trial import Units
from dcf.effects.population.figures import Figures
from dcf.effects.population.request import Request, block_sums
from dcf.effects.population.totals import Plan
from dcf.effects.scoring.basis import Basis, sample_size
from dcf.effects.scoring.design import census


def figures(block, arms=2, estimate=None, features=(), categories=(), discrete=False, overlap=1):
    """The stored figures of a trial in plain arrays, as one block."""
    (count, times), shape = block.outcome.shape, (arms, *block.outcome.shape)
    units = Units(np.arange(count), block)
    sample = units.take(slice(sample_size(times)))
    basis = Basis.of(census(block, arms, 0), sample, 0, features, delay=overlap)
    clusters = 0 if block.cluster is None else block.cluster.max() + 1
    time = np.arange(times) - (times - 1) / 2
    plan = Plan(0, np.nanmean(block.outcome), time, clusters, categories, overlap=overlap)
    request = Request(basis, plan, False, "units", discrete=discrete)
    cells = {name: np.zeros(shape, np.int8) for name in request.reads}
    cells |= {} if estimate is None else {"estimate": estimate}
    found = Figures([block_sums(units, cells, request)], request, np.zeros((arms, times)))
    return found.arrays, basis


def regression(block):
    """Arm 1's two-way fixed-effects estimate, its clustered error, and the fitted cells."""
    seen = (block.treatment >= 0) & ~np.isnan(block.outcome)
    fitted = []
    for x in (np.nan_to_num(block.outcome), 1.0 * (block.treatment == 1)):
        time = np.zeros(seen.shape[1])
        for _ in range(1 if seen.all() else 10):
            unit = ((x - time) * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
            time = ((x - unit[:, None]) * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        fitted.append((unit[:, None] + time, (x - unit[:, None] - time) * seen))
    (y_fit, y), (a_fit, a) = fitted
    slope = (a * y).sum() / (a * a).sum()
    terms = (a * (y - slope * a)).sum(axis=1)
    se = np.sqrt(terms @ terms * len(terms) / (len(terms) - 1)) / (a * a).sum()
    return slope, se, y_fit - slope * a_fit + slope * np.arange(2)[:, None, None]
