"""What is learnt on a seeded sample of units: the factors, and the error that they bring."""

from dataclasses import dataclass, replace

import numpy as np

from dcf.core.draws import sample_size
from dcf.core.reduction import STACKED, Arrays, Sums
from dcf.core.variance import by_group
from dcf.effects.imputation.conley_taber import Placebos
from dcf.effects.imputation.factors import TOLERANCE, Controls, Factors, choose_rank
from dcf.effects.imputation.fit import BlockFit, Projection, Solution, moments, p_value, with_error
from dcf.effects.imputation.panel import FITS, Panel, Targets, tabulate

_CELLS = 2**21
"""As many as the other fits' samples have, which a worker's memory is sized for."""
_LEAST_UNITS = 256
"""However long the trial, as each time's factors are learnt across units."""
_MOST_RANK = 8
"""A unit's times before its switch seldom decide more loadings than this."""
_MOST_ADDED = 4
"""Factors tried against a failed placebo. Given enough of them, any placebo would pass."""
_GLARING = 1e-3
"""A placebo p-value that raises the rank; so rare by chance that the test keeps its size."""
_PASSED = 0.05
"""The placebo p-value at which no more are added: the test's usual level."""
_HEAVY_UNITS = 32
"""Of each arm, always sampled, so that an arm with few units has them all in the sample."""
_REPLICATES = 20
"""The jackknife's 19 degrees of freedom widen an interval by 7% at most."""
_REPLICATE_TOLERANCE = 5 * TOLERANCE
"""A replicate starts from the whole fit, and only its spread is used."""
_ROUNDING = 1e-8
"""Residuals below this share of the outcomes' spread have no factors in them."""


def _places(*keys: np.ndarray) -> np.ndarray:
    """Each entry's place among those with the same last key, in order of the keys before."""
    order = np.lexsort(keys)
    grouped = keys[-1][order]
    return (np.arange(len(order)) - np.searchsorted(grouped, grouped))[np.argsort(order)]


def positions(counts: Sums, shuffled: np.ndarray) -> np.ndarray:
    """The sample, in the order of `shuffled`: all units with a control cell, if they fit.

    Otherwise it takes evenly from each arm's units and from those that stay longest in the control
    arm, and it has each arm's heaviest. So it depends on the design, and not on the outcomes.
    """
    units = counts[STACKED]["units"]
    order = shuffled[units["last_control"][shuffled] >= 0]
    size = sample_size(len(counts["seen_times"]), _CELLS, _LEAST_UNITS, most=np.inf)
    if len(order) <= size:
        return order
    arm, last, mass = (units[name][order] for name in ("arm", "last_control", "mass"))
    turn = np.minimum(_places(arm), _places(-last, np.zeros_like(arm)))
    turn[_places(-mass, arm) < _HEAVY_UNITS] = 0
    return order[np.sort(np.argsort(turn, kind="stable")[:size])]


@dataclass(frozen=True)
class _Prepared:
    fit: BlockFit
    values: np.ndarray
    """(units, times) what covariates and unit and time effects leave, over `scale`."""
    present: np.ndarray
    scale: float

    @staticmethod
    def of(panel: Panel, layout: Targets) -> "_Prepared":
        """Its `fit` has the sample's own support and pools the lags, which is cheaper."""
        own = Targets.of(tabulate(panel, layout.treated_arms + 1), layout.fit)
        fit = BlockFit(panel, replace(own, lags=1))
        none, present = np.empty((len(layout.anchor), 0)), fit.cells.base > 0
        theta = Solution.of(fit.sums(none)).theta
        centred = fit.less_covariates(theta) - theta[: len(none)]
        values = Projection(fit.cells.base, none).residuals(centred)
        scale = float(np.sqrt(np.mean(values[present] ** 2)))
        if scale <= _ROUNDING * np.abs(fit.outcome[present]).max():
            return _Prepared(fit, np.zeros_like(values), present, 0.0)
        return _Prepared(fit, values / scale, present, scale)

    def room(self) -> int:
        """The most factors that leave the residuals anything to say."""
        lines = min(np.count_nonzero(self.present.sum(axis=axis) > 1) for axis in (0, 1))
        return max(int(lines) - 2, 0) if self.scale else 0

    def most_rank(self) -> int:
        """The highest that is tried: a typical target's unit has two cells for each coefficient."""
        counts = self.present.sum(axis=1)[self.fit.cells.unit]
        typical = int(np.median(counts)) if len(counts) else 0
        return max(min(_MOST_RANK, self.room() // 3, typical // 2 - 1), 0)

    def learn(self, rank: int) -> Arrays:
        """The `Factors`, and the (rank, rank) `spread` to multiply them by.

        An effect is a mean over n units, whose mean loading may be as far out as one unit's but is
        measured with 1/n of the noise. So loadings get 1/n of the ridge that is best for one unit.
        """
        factors, spread = Factors(np.zeros((self.values.shape[1], 1)), 1.0, True), np.empty((0, 0))
        if rank := min(rank, self.room()):
            controls = Controls(self.values, self.present)
            factors = controls.refine(controls.start(rank), TOLERANCE)
            units = max(len(np.unique(self.fit.cells.unit)), 1)
            spread = controls.spread(factors) * np.sqrt(units)
        return {name: np.asarray(v) for name, v in {**vars(factors), "spread": spread}.items()}

    def test(self, learnt: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's effect and its p-value on the sample, taking the factors as known."""
        factors, groups = scaled_factors(learnt), self.fit.panel.groups
        solution = Solution.of(self.fit.sums(factors))
        by_unit = self.fit.scores(factors, solution)
        scores = {name: by_group(values, groups) for name, values in by_unit.items()}
        effect, _ = with_error(solution.effect, moments(scores))
        return self.fit.layout.wholes(effect.value), self.fit.layout.wholes(p_value(effect))


def scaled_factors(learnt: Arrays) -> np.ndarray:
    """(times, rank) the factors as `Projection` takes them."""
    return learnt["state"][:, 1:] @ learnt["spread"]


def _mend(placebo: _Prepared, learnt: Arrays, most: int) -> Arrays:
    """The placebo's factors, or the fewest more that remove a glaring placebo effect.

    A factor can be too faint to improve one unit's prediction, as beside correlated noise, and yet
    bias a mean over many. The effect must halve, so that a wider interval alone is no cure.
    """
    effect, p = placebo.test(learnt)
    glaring, rank, best = p < _GLARING, len(learnt["spread"]), _GLARING
    for higher in range(rank + 1, min(rank + _MOST_ADDED, most) + 1):
        if not glaring.any() or best > _PASSED:
            break
        tried = placebo.learn(higher)
        left, p = placebo.test(tried)
        if ((p > best) & (np.abs(left) < np.abs(effect) / 2))[glaring].all():
            learnt, best = tried, p[glaring].min()
    return learnt


def learn(panel: Panel, layouts: dict[str, Targets], rank: int | None) -> Sums:
    """Each fit's factors, under its name, and whether the placebo `raised` their number."""
    effect, placebo = (_Prepared.of(panel, layouts[fit]) for fit in FITS)
    if rank is not None:
        learnt, raised = (effect.learn(rank), placebo.learn(rank)), False
    else:
        most = effect.most_rank()
        rank = choose_rank(effect.values, effect.present, most) if most else 0
        mended = _mend(placebo, placebo.learn(rank), most)
        raised = len(mended["spread"]) > rank
        learnt = effect.learn(max(rank, len(mended["spread"]))), mended
    return dict(zip(FITS, learnt, strict=True)) | {"raised": np.array(raised)}


def resample(panel: Panel, layout: Targets, learnt: Arrays | None, few: bool) -> Arrays:
    """The variance that learning the factors adds to each effect; if `few`, that of `Placebos` too.

    It is a jackknife that leaves a group of clusters out of the factors' fit, and out of nothing
    else (Kott 2001): V = (G − 1)/G · Σ (effect[g] − their mean)².
    """
    sample = _Prepared.of(panel, layout)
    fit = BlockFit(panel, replace(sample.fit.layout, lags=layout.lags))
    units, times = panel.arm.shape
    donors = Placebos(fit, sample.values * sample.scale) if few else None
    if learnt is None:
        assert donors is not None
        donors.add(np.ones(units, bool), np.zeros(times), np.empty((times, 0)))
        return donors.result()

    spread, state = learnt["spread"], learnt["state"]
    whole = Factors(state, float(learnt["noise"]), True)
    solution = Solution.of(fit.sums(scaled_factors(learnt)))
    group, effects = panel.groups % _REPLICATES, []
    for index in range(group.max() + 1):
        kept = group != index
        controls = Controls(sample.values[kept], sample.present[kept])
        enough = controls.live.sum() > len(spread)
        found = controls.refine(whole, _REPLICATE_TOLERANCE).state if enough else state
        found = np.where(np.expand_dims(controls.live, 1), found, state)
        factors = found[:, 1:] @ spread
        errors, terms = fit.errors(factors, solution.theta)
        through_theta = terms.sum(axis=0) @ solution.influence
        effects.append(fit.total(errors) * solution.per_mass - through_theta)
        if donors is not None:
            donors.add(~kept, found[:, 0] * sample.scale, factors)
    return {
        "factor_variance": (len(effects) - 1) * np.var(effects, axis=0),
        "factor_dof": np.array(len(effects) - 1),
        **({} if donors is None else donors.result()),
    }
