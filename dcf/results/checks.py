"""Can it be trusted? The checks that follow from a finished analysis's stores."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dcf import methods
from dcf.effects import wording
from dcf.effects.checks import Check, Verdict
from dcf.neighbours.threshold import REQUIRED_REACH
from dcf.results.facts import Facts

_NOTABLE_SHARE = 0.01
"""Of a mean's cells. Fewer cannot move it by much."""
_NARROW = 0.85
"""Under a normal error, a 95% interval this much too narrow covers 90%."""
_FEW_HELD_OUT = 100
"""Cells that fix an error to 7%, and a coverage to 2%."""
_RARE_SEQUENCE_CELLS = 2
"""Times that two units can expect to share, below which their distance is mostly undefined."""
_SHORTFALL = 0.03
"""Of coverage, below which a prediction interval is still fit for use."""
_CLEAR_SHORTFALL = 3
"""Standard errors."""
_PLAIN_MEANS = ("time mean", "unit mean")
_CLEAR_LEAD = 2.0
"""Standard errors by which one method must lead another for the lead to count."""
_DEFAULT_LEAD = 3.0
"""The same against the default, which nobody chose, before allowing for the number of rivals."""
_DEFAULT_GAIN = 0.02
"""A smaller share of the default's error is not worth a word, however sure it is."""


class Win(NamedTuple):
    rival: str
    gain: float
    """The share by which its error is lower."""


def _place(facts: Facts, method: object) -> int:
    return [*map(str, facts.tuning.method.values)].index(str(method))


def winner(facts: Facts, arm: int) -> Win | None:
    """The best of the methods and baselines that clearly beat the one in use, if any does."""
    chosen, error = _place(facts, facts.options.method), facts.tuning.heldout_rmse.values[arm]
    if not error[chosen] > 0:
        return None
    lead, gain = facts.tuning.heldout_lead.values[arm, :, chosen], 1 - error / error[chosen]
    clear = lead >= _CLEAR_LEAD
    if facts.options.method == methods.DEFAULT:
        tests = max(len(error) - 1, 1) * facts.tuning.sizes["arm"]
        clear = (lead >= -ndtri(ndtr(-_DEFAULT_LEAD) / tests)) & (gain >= _DEFAULT_GAIN)
    if not clear.any():
        return None
    best = int(np.where(clear, gain, -np.inf).argmax())
    return Win(str(facts.tuning.method.values[best]), float(gain[best]))


def _beats_plain_means(facts: Facts, arm: int) -> bool:
    """Whether anything clearly beats the better of the two."""
    error = facts.tuning.heldout_rmse.values[arm]
    best = min(_PLAIN_MEANS, key=lambda name: error[_place(facts, name)])
    leads = facts.tuning.heldout_lead.values[arm, :, _place(facts, best)]
    return bool((leads >= _CLEAR_LEAD).any())


def _coverage(facts: Facts) -> tuple[float, int]:
    """The share of held-out outcomes in the method's predictions, and their number."""
    shares = facts.tuning.heldout_coverage.values[:, _place(facts, facts.options.method)]
    cells = np.where(np.isnan(shares), 0, facts.tuning.heldout_cells.values)
    return float(np.nansum(shares * cells) / max(cells.sum(), 1)), int(cells.sum())


class _Arm:
    """One arm's slice of the tuning and population stores."""

    def __init__(self, facts: Facts, index: int) -> None:
        self.facts, self.index, self.options = facts, index, facts.options
        self.observed, self.estimated, self.time_mean, self.left_out = self["basis_cells"]
        self.averaged = self.observed + self.estimated + self.time_mean
        self.has_pairs = bool(np.isfinite(self["distance_edges"]).any())

    def __getitem__(self, name: str) -> np.ndarray:
        stores = self.facts.tuning, self.facts.population
        return next(store[name].values[self.index] for store in stores if name in store)

    def failed(self, name: str, figure: object = None, **common: object) -> Check:
        """With this arm's own `figure`, and those that it may have in `common` with others."""
        return Check(name, {"each": (figure,), **common}, (self.index,), bears_on="cells")


def _threshold(arm: _Arm) -> Iterator[Check]:
    options, estimator = arm.options, arm.facts.estimator
    is_tuned = options.eta is None and options.nearest is None and options.neighbors_from is None
    needs_neighbours = bool(estimator.paper_average or arm.time_mean)
    if not arm.has_pairs:
        overlap = "a time" if options.min_overlap == 1 else f"{options.min_overlap} times"
        if not arm.estimated:
            yield arm.failed("no_pairs", overlap=overlap, alone=arm["assigned"].max() == 1)
    elif estimator.searches and is_tuned and needs_neighbours:
        if np.isnan(reach := float(arm["reach"])):
            yield arm.failed("eta.untuned")
        elif reach < REQUIRED_REACH:
            widest = options.tuning == "grid"
            yield arm.failed("eta.narrow", reach, required=REQUIRED_REACH, widest=widest)
    expected_overlap = ((arm["assigned"] / arm.facts.population.sizes["unit"]) ** 2).sum()
    if options.spillover > 1 and expected_overlap < _RARE_SEQUENCE_CELLS:
        yield arm.failed("sequences.rare", expected_overlap, neighbours=needs_neighbours)


def _basis(arm: _Arm) -> Iterator[Check]:
    for name, cells in (("one_arm_units", arm["one_arm_cells"]), ("fallbacks", arm.time_mean)):
        if cells >= _NOTABLE_SHARE * arm.averaged > 0:
            yield arm.failed(name, cells / arm.averaged)


def _left_out(arm: _Arm) -> Iterator[Check]:
    if arm.index != arm.facts.control and not arm["effect_cells"]:
        yield arm.failed("no_shared_cell")
    if arm.left_out:
        part = arm.left_out, arm.averaged + arm.left_out
        yield arm.failed("empty_times", part, compared=bool(arm.facts.others))


def _held_out(arm: _Arm) -> Iterator[Check]:
    cells, interval = int(arm["heldout_cells"]), arm.options.interval
    if not cells:
        yield arm.failed("held_out.none")
        return
    if cells < _FEW_HELD_OUT:
        yield arm.failed("held_out.few", cells)
    if interval in (papers := [*arm.facts.tuning.interval.values]):
        width = arm["relative_width"][papers.index(interval)]
        if width < _NARROW:
            yield arm.failed("narrow_intervals", width, interval=interval)
    if win := winner(arm.facts, arm.index):
        yield arm.failed("best_method", win.gain, rival=win.rival, method=arm.options.method)


def _across_arms(checks: Iterable[Check]) -> list[Check]:
    """Checks that differ only in their arm and its own figure, as one."""
    found: dict[str, Check] = {}
    for check in checks:
        key = repr((check.id, {**check.figures, "each": None}))
        if earlier := found.get(key):
            figures = {**check.figures, "each": earlier.figures["each"] + check.figures["each"]}
            check = check._replace(figures=figures, arms=earlier.arms + check.arms)
        found[key] = check
    return [*found.values()]


def _of_cells(facts: Facts) -> list[Check]:
    """The weaknesses of the method's estimates, the gravest first."""
    arms = [_Arm(facts, index) for index in range(facts.population.sizes["arm"])]
    seen = [arm for arm in arms if arm.observed]
    # For an arm that could not be estimated at all, the later checks would only repeat that.
    estimated = [arm for arm in seen if arm.has_pairs or arm.estimated]
    scored = [arm for arm in estimated if arm["heldout_cells"]]

    unseen = "sequences.unseen" if facts.options.spillover > 1 else "unseen"
    found = [arm.failed(unseen) for arm in arms if not arm.observed]
    found += chain(*map(_threshold, seen))
    # Weighted effects, and those on the treated, are no averages of the estimated cells.
    if facts.estimator.paper_average or facts.is_modelled:
        found += chain(*map(_basis, estimated), *map(_left_out, seen))
    found += chain(*map(_held_out, estimated))
    if not any(_beats_plain_means(facts, arm.index) for arm in scored):
        found += [arm.failed("little_learnt") for arm in scored]
    return _across_arms(found)


def warnings(facts: Facts) -> list[str]:
    """One for each kind of weakness, among those that the stages stored."""
    first, last = (store.attrs.get("warnings", ()) for store in (facts.population, facts.tuning))
    k_cell = [Check("k_cell")] if facts.options.population_interval == "k-cell" else []
    of_cells = wording.warnings(_of_cells(facts), facts.labels)
    return [*first, *of_cells, *last, *wording.warnings(k_cell)]


def why_unreliable(facts: Facts, arm: int) -> str:
    failed = {
        "interval": not facts.effect(arm).has_interval,
        "placebo": facts.design.on_treated,
        "probabilities": not facts.checks.get("probabilities", True),
    }
    return wording.REASONS[next(filter(failed.get, failed), "support")]


def _of_effect(facts: Facts) -> Iterator[Check]:
    for name in wording.ASSUMPTIONS:
        if name in facts.checks and (name != "response" or facts.missing_outcomes):
            yield Check.of(name, facts.checks[name])
    if tests := [p for arm in facts.others if (p := facts.value("placebo_p", arm)) >= 0]:
        yield Check.of("placebo", min(tests) >= facts.options.alpha)
    if weak := [arm for arm in facts.others if not facts.is_reliable(arm)]:
        name = "support.modelled" if facts.design.name and facts.is_modelled else "support"
        figures = {"name": facts.name(weak[0]), "reason": why_unreliable(facts, weak[0])}
        yield Check(name, figures, tuple(weak), Verdict.UNRELIABLE)
    else:
        yield Check.of("support", True)


def _of_predictions(facts: Facts) -> Iterator[Check]:
    method, alpha = facts.options.method, facts.options.alpha
    if facts.tuning.heldout_cells.values.any():
        wins = (winner(facts, arm) for arm in range(facts.tuning.sizes["arm"]))
        win = next(filter(None, wins), None)
        # Without probabilities, another method may only narrow the interval around a bias.
        try_default = facts.checks.get("probabilities") and method != methods.DEFAULT
        figures = {"method": method, "rival": win and win.rival, "try_default": try_default}
        yield Check.of("best_method", win is None)._replace(figures=figures, bears_on="cells")
    covered, cells = _coverage(facts)
    # An interval of the normal's shape says little of how well a 0 or a 1 is predicted.
    if cells and facts.family not in ("binary", "count"):
        allowed = max(_SHORTFALL, _CLEAR_SHORTFALL * math.sqrt(alpha * (1 - alpha) / cells))
        check = Check.of("coverage", covered >= 1 - alpha - allowed)
        yield check._replace(figures={"level": facts.level, "covered": covered}, bears_on="cells")


def listed(facts: Facts) -> list[wording.Listed]:
    """The checks that the summary lists whether or not they pass, the gravest first."""
    checks = [*(_of_effect(facts) if facts.others else ()), *_of_predictions(facts)]
    worded = (wording.listed(check, facts.labels) for check in checks)
    return [check for check in worded if check.text]
