"""What an analyst should know before trusting the numbers, in plain words."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dcf.ingest.account import counted
from dcf.ingest.labels import label_text
from dcf.kernels.calibration import METHODS
from dcf.kernels.threshold import REQUIRED_REACH
from dcf.options.method import MethodOptions
from dcf.views.text import number, printable, share

_CLEAR_LEAD = 2.0
"""Standard errors by which one method must lead another for the lead to count."""
_NOTABLE_SHARE = 0.01
_NARROW = 0.85
"""Under a normal error, a 95% interval this much too narrow covers 90%."""
_FEW_HELD_OUT = 100
_RARE_SEQUENCE_CELLS = 2
"""Times that two units can expect to share, below which their distance is mostly undefined."""


class _Arm:
    """One arm's slice of the tuning and population stores."""

    def __init__(
        self, tuning: xr.Dataset, population: xr.Dataset, index: int, options: MethodOptions
    ) -> None:
        self._stores, self._index, self.options = (tuning, population), index, options
        self.units, self.times = population.sizes["unit"], population.sizes["time"]
        self.methods = [*map(str, tuning.method.values)]
        self.intervals = [*map(str, tuning.interval.values)]
        self.is_control = label_text(population.arm.values[index]) == population.attrs["control"]
        self.observed, self.estimated, self.time_mean, self.left_out = self["basis_cells"]
        self.averaged = self.observed + self.estimated + self.time_mean

    def __getitem__(self, name: str) -> np.ndarray:
        return next(store[name].values[self._index] for store in self._stores if name in store)


def _threshold(arm: _Arm) -> Iterator[str]:
    options = arm.options
    if not np.isfinite(arm["distance_edges"]).any():
        overlap = counted(options.min_overlap, "time")
        yield (
            f"no pair of units shares {overlap} in this arm, so it cannot be estimated from "
            "neighbours. --neighbors-from can borrow the distances of another arm."
        )
    elif options.method != "factor" and options.eta is None and options.neighbors_from is None:
        if np.isnan(arm["reach"]):
            yield "no validation cell falls in this arm, so eta is the widest candidate, untuned."
        elif arm["reach"] < REQUIRED_REACH:
            widest = ", so the widest was taken" if options.tuning == "grid" else ""
            yield (
                f"eta gives only {share(float(arm['reach']))} of validation cells a neighbour, "
                f"short of {REQUIRED_REACH:.0%}{widest}."
            )
    expected_overlap = ((arm["assigned"] / arm.units) ** 2).sum()
    if options.spillover > 1 and expected_overlap < _RARE_SEQUENCE_CELLS:
        yield (
            f"this sequence is too rare: two units can expect to share {expected_overlap:.2g} "
            "times in it. Use a shorter --spillover, or --neighbors-from a common sequence."
        )


def _design(arm: _Arm) -> Iterator[str]:
    available = arm.averaged + arm.left_out
    if arm.left_out:
        yield (
            f"{counted(arm.left_out, 'available cell')} ({share(arm.left_out / available)}) are "
            "left out of the mean, as nobody was seen in this arm at those times."
        )
    if not arm.is_control and 0 < arm["effect_cells"] < available:
        yield (
            f"the effect rests on the {share(arm['effect_cells'] / available)} of available cells "
            "at which both arms have an estimate, so it is not the difference of the two means."
        )
    elif not arm.is_control and not arm["effect_cells"]:
        yield "no cell has an estimate under both this arm and the control, so there is no effect."
    if arm["one_arm_cells"] >= _NOTABLE_SHARE * arm.averaged > 0:
        yield (
            f"{share(arm['one_arm_cells'] / arm.averaged)} of the mean comes from units that were "
            "never seen in this arm; if they differ from the others, it is biased."
        )
    if arm.time_mean >= _NOTABLE_SHARE * arm.averaged > 0:
        yield (
            f"{share(arm.time_mean / arm.averaged)} of the mean rests on fallback cells, which "
            "take the mean of all units at their time and carry no guarantee."
        )


def _held_out(arm: _Arm) -> Iterator[str]:
    cells, chosen = int(arm["heldout_cells"]), arm.methods.index(arm.options.method)
    if cells < _FEW_HELD_OUT:
        what = "rough" if cells else "not available"
        few = f"only {cells}" if cells else "no"
        yield f"{few} cells could be held out, so calibration and the comparison are {what}."
    if not cells:
        return
    lead, error, ours = arm["heldout_lead"], arm["heldout_rmse"], len(METHODS)
    baseline = ours + int(np.argmin(error[ours:]))
    none_better = (lead[:ours, baseline] < _CLEAR_LEAD).all()
    if none_better:
        yield (
            f"no method clearly beats the {arm.methods[baseline]} on held-out cells, so the data "
            "say little about single cells."
        )
    best = int(np.argmin(error))
    if lead[best, chosen] >= _CLEAR_LEAD:
        advice = f" Consider --method {arm.methods[best]}." if best < ours else ""
        yield (
            f"{arm.methods[best]} beats {arm.methods[chosen]} on held-out cells "
            f"(error {number(error[best])} against {number(error[chosen])}).{advice}"
        )
    if arm.options.interval in arm.intervals:
        ratio = arm["relative_width"][arm.intervals.index(arm.options.interval)]
        if ratio < _NARROW:
            yield (
                f"the {arm.options.interval} intervals ignore bias and are too narrow here: "
                f"{ratio:.0%} of the calibrated width. Use --interval calibrated."
            )


def cautions(tuning: xr.Dataset, population: xr.Dataset, options: MethodOptions) -> list[str]:
    arms_by_text = defaultdict(list)
    for index, label in enumerate(population.arm.values):
        arm = _Arm(tuning, population, index, options)
        texts = ["no outcome was ever seen in this arm, so it cannot be estimated."]
        if arm.observed:
            texts = [*_threshold(arm), *_design(arm), *_held_out(arm)]
        elif options.spillover > 1:
            texts = ["this sequence is too rare: it never occurs. Use a shorter --spillover."]
        for text in texts:
            arms_by_text[text].append(printable(label))
    found = [
        f"{'Arms' if len(arms) > 1 else 'Arm'} {', '.join(arms)}: {text}"
        for text, arms in arms_by_text.items()
    ]
    if options.population_interval == "k-cell":
        found.append(
            "The k-cell interval takes cells as independent. They share units and times, so it "
            "grows too narrow as --k-cells rises; it is centred on the drawn cells' mean."
        )
    return found
