"""Population effects of a trial in plain arrays: the package's, and a regression's to compare."""

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.trial import Roles, Units
from dcf.effects.population import analyse
from dcf.effects.question import Question
from dcf.options.method import MethodOptions


class OneBlock:
    """`Passes` over a trial that is one block in memory. Cells that are not given are 0."""

    def __init__(self, block, arms=2, estimate=None):
        self.ids, self.shape = np.arange(len(block)), (arms, *block.outcome.shape)
        self.units = Units(self.ids, block)
        self.cells = {} if estimate is None else {"estimate": estimate}

    def reduce(self, reduction, *arguments, cells=None, size=0):
        block = self.units
        if cells is not None:
            zeros = np.zeros(self.shape, np.int8)
            block = EstimatedUnits(block, {name: self.cells.get(name, zeros) for name in cells})
        return reduction.finalise(reduction.combine([reduction.chunk(block, *arguments)]))

    def shuffled(self, purpose):
        return np.random.default_rng(0).permutation(self.ids)

    def gather(self, positions):
        return self.units.take(positions)

    def run(self, step, calls):
        return [function(*arguments) for function, *arguments in calls]


def question_of(block, arms=2, roles=None, control=0, family="continuous", **options):
    units, times = block.outcome.shape
    return Question(
        MethodOptions.parse(options),
        roles or Roles(),
        arms,
        control,
        units,
        np.arange(times) - (times - 1) / 2,
        np.zeros((arms, times)),
        clusters=0 if block.cluster is None else block.cluster.max() + 1,
        family=family,
    )


def figures(block, arms=2, estimate=None, features=(), categories=(), discrete=False):
    """The stored variables of a trial in plain arrays, and the ids of the checks that failed."""
    roles, family = Roles(tuple(features), tuple(categories)), "count" if discrete else "continuous"
    found = analyse(OneBlock(block, arms, estimate), question_of(block, arms, roles, family=family))
    return found.variables, {check.id for check in found.checks if not check.passed}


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
