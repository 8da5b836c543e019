"""What an analyst should know before trusting the numbers, in plain words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from dcf import estimators
from dcf.inference.comparison import BASELINES
from dcf.labels import counted, label_text
from dcf.neighbours.threshold import REQUIRED_REACH
from dcf.options.method import MethodOptions
from dcf.views.text import printable, share

_CLEAR_LEAD = 2.0
"""Standard errors by which one method must lead another for the lead to count."""
_NOTABLE_SHARE = 0.01
_NARROW = 0.85
"""Under a normal error, a 95% interval this much too narrow covers 90%."""
_FEW_HELD_OUT = 100
_RARE_SEQUENCE_CELLS = 2
"""Times that two units can expect to share, below which their distance is mostly undefined."""
_NAMED_ARMS = 4

Caution = tuple[str, str]
"""A text, in which {} stands for the arms that it is true of, and this arm's figure, if any."""


class _Arm:
    """One arm's slice of the tuning and population stores."""

    def __init__(
        self, tuning: xr.Dataset, population: xr.Dataset, index: int, options: MethodOptions
    ) -> None:
        self._stores, self._index, self.options = (tuning, population), index, options
        self.units, self.has_rivals = population.sizes["unit"], population.sizes["arm"] > 1
        self.label = printable(population.arm.values[index])
        self.methods = [*map(str, tuning.method.values)]
        self.intervals = [*map(str, tuning.interval.values)]
        self.is_control = label_text(population.arm.values[index]) == population.attrs["control"]
        self.observed, self.estimated, self.time_mean, self.left_out = self["basis_cells"]
        self.averaged = self.observed + self.estimated + self.time_mean
        self.has_pairs = bool(np.isfinite(self["distance_edges"]).any())

    def __getitem__(self, name: str) -> np.ndarray:
        return next(store[name].values[self._index] for store in self._stores if name in store)


def _threshold(arm: _Arm) -> Iterator[Caution]:
    options = arm.options
    if not arm.has_pairs:
        alone = bool(arm["assigned"].max() == 1)
        overlap = "a time" if options.min_overlap == 1 else f"{options.min_overlap} times"
        text = (
            f"No pair of units shares {overlap} in {{}}{', given to one unit at a time' * alone}, "
            "so it cannot be estimated from neighbours and its cells are fallbacks with no "
            "guarantee. --neighbors-from can borrow the distances of another arm."
        )
        if options.method == estimators.PAPER or not arm.estimated:
            yield text, ""
    elif (
        estimators.find(options.method).searches
        and options.eta is None
        and options.nearest is None
        and options.neighbors_from is None
    ):
        if np.isnan(arm["reach"]):
            yield "No validation cell falls in {}, so eta is the widest candidate, untuned.", ""
        elif arm["reach"] < REQUIRED_REACH:
            widest = " The widest was taken." if options.tuning == "grid" else ""
            text = f"eta gives under {REQUIRED_REACH:.0%} of validation cells a neighbour: {{}}."
            yield text + widest, share(float(arm["reach"]))
    expected_overlap = ((arm["assigned"] / arm.units) ** 2).sum()
    if options.spillover > 1 and expected_overlap < _RARE_SEQUENCE_CELLS:
        text = (
            "Some sequences are too rare. Two units can expect to share few times in them: {}. "
            "Use a shorter --spillover, or --neighbors-from a common sequence."
        )
        yield text, f"{expected_overlap:.2g}"


def _coverage(arm: _Arm) -> Iterator[Caution]:
    if not arm.is_control and not arm["effect_cells"]:
        yield "No cell has an estimate under both the control and {}, so there is no effect.", ""
    if arm.left_out:
        text = "The means leave out cells at times when nobody was seen in the arm: {}."
        if arm.has_rivals:
            text += " Effects use only the cells that both arms have."
        yield text, f"{arm.left_out:,} ({share(arm.left_out / (arm.averaged + arm.left_out))})"


def _basis(arm: _Arm) -> Iterator[Caution]:
    if arm["one_arm_cells"] >= _NOTABLE_SHARE * arm.averaged > 0:
        text = (
            "Part of the mean comes from units that were never seen in the arm: {}. If they "
            "differ from the others, it is biased."
        )
        yield text, share(arm["one_arm_cells"] / arm.averaged)
    if arm.time_mean >= _NOTABLE_SHARE * arm.averaged > 0:
        text = (
            "Part of the mean rests on fallback cells: {}. These take the mean of all units at "
            "their time, and carry no guarantee."
        )
        yield text, share(arm.time_mean / arm.averaged)


def _held_out(arm: _Arm) -> Iterator[Caution]:
    cells, chosen = int(arm["heldout_cells"]), arm.methods.index(str(arm.options.method))
    if not cells:
        yield "No cell could be held out in {}, so nothing is calibrated or compared there.", ""
        return
    if cells < _FEW_HELD_OUT:
        yield "Few cells could be held out ({}), so intervals and scores are rough.", str(cells)
    if arm.options.interval in arm.intervals:
        ratio = arm["relative_width"][arm.intervals.index(arm.options.interval)]
        if ratio < _NARROW:
            text = (
                f"The {arm.options.interval} cell intervals ignore bias and are too narrow here. "
                "Of the calibrated width they have {}. Use --interval calibrated."
            )
            yield text, f"{ratio:.0%}"
    lead, error = arm["heldout_lead"], arm["heldout_rmse"]
    plain = np.isin(arm.methods, BASELINES)
    baseline = int(np.flatnonzero(plain)[np.argmin(error[plain])])
    if (lead[~plain, baseline] < _CLEAR_LEAD).all():
        text = (
            f"No method clearly beats the {arm.methods[baseline]} on held-out cells in {{}}, so "
            "the data say little about single cells."
        )
        yield text, ""
    best = int(np.argmin(error))
    if lead[best, chosen] >= _CLEAR_LEAD:
        text = f"{arm.methods[best]} beats {arm.methods[chosen]} on held-out cells, with an error "
        text += "lower by {}."
        advice = "" if plain[best] else f" Consider --method {arm.methods[best]}."
        yield text + advice, share(1 - error[best] / error[chosen])


def _unseen(arm: _Arm) -> Iterator[Caution]:
    if arm.options.spillover > 1:
        yield "Some sequences are too rare, and never occur: {}. Use a shorter --spillover.", ""
    else:
        yield "No outcome was ever seen in {}, so nothing can be estimated there.", ""


def _listed(figures: Sequence[tuple[str, str]]) -> str:
    """Such as "arms 0 and 1", or "5% in arm 0 and 9% in arm 1"."""
    parts = [f"{figure} in arm {arm}" if figure else arm for arm, figure in figures[:_NAMED_ARMS]]
    if more := len(figures) - len(parts):
        parts.append(f"more in {counted(more, 'other arm')}" if figures[0][1] else f"{more} more")
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return listed if figures[0][1] else f"arm{'s' * (len(parts) > 1)} {listed}"


def cautions(tuning: xr.Dataset, population: xr.Dataset, options: MethodOptions) -> list[str]:
    """One warning for each kind of weakness, the gravest first, with the arms that have it."""
    arms = [_Arm(tuning, population, index, options) for index in range(population.sizes["arm"])]
    seen = [arm for arm in arms if arm.observed]
    # For an arm that could not be estimated at all, the later checks would only repeat that.
    estimated = [arm for arm in seen if arm.has_pairs or arm.estimated]
    figures = defaultdict(list)
    for check, checked in (
        (_unseen, [arm for arm in arms if not arm.observed]),
        (_threshold, seen),
        (_basis, estimated),
        (_coverage, seen),
        (_held_out, estimated),
    ):
        for arm in checked:
            for text, figure in check(arm):
                figures[text].append((arm.label, figure))
    found = [text.format(_listed(listed)) for text, listed in figures.items()]
    found = [*population.attrs.get("warnings", ()), *found, *tuning.attrs.get("warnings", ())]
    if options.population_interval == "k-cell":
        found.append(
            "The k-cell interval takes cells as independent. They share units and times, so it "
            "grows too narrow as --k-cells rises; it is centred on the drawn cells' mean."
        )
    return found
