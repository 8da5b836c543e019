"""What an analyst should know before trusting the numbers, in plain words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dcf.core.labels import counted, joined, share
from dcf.neighbours.threshold import REQUIRED_REACH
from dcf.results import scores
from dcf.results.facts import Facts

_NOTABLE_SHARE = 0.01
_NARROW = 0.85
"""Under a normal error, a 95% interval this much too narrow covers 90%."""
_FEW_HELD_OUT = 100
_RARE_SEQUENCE_CELLS = 2
"""Times that two units can expect to share, below which their distance is mostly undefined."""
_NAMED_ARMS = 4
_SHORTER = "A shorter --spillover helps, but biases the effects if an arm does act for this long."

Caution = tuple[str, str]
"""A text, in which {} stands for the arms that it is true of, and this arm's figure, if any."""


class _Arm:
    """One arm's slice of the tuning and population stores."""

    def __init__(self, facts: Facts, index: int) -> None:
        self.facts, self.index, self.options = facts, index, facts.options
        self.units, self.label = facts.population.sizes["unit"], facts.label(index)
        self.intervals = [*map(str, facts.tuning.interval.values)]
        self.observed, self.estimated, self.time_mean, self.left_out = self["basis_cells"]
        self.averaged = self.observed + self.estimated + self.time_mean
        self.has_pairs = bool(np.isfinite(self["distance_edges"]).any())

    def __getitem__(self, name: str) -> np.ndarray:
        stores = self.facts.tuning, self.facts.population
        return next(store[name].values[self.index] for store in stores if name in store)


def _threshold(arm: _Arm) -> Iterator[Caution]:
    options = arm.options
    is_tuned = options.eta is None and options.nearest is None and options.neighbors_from is None
    needs_neighbours = arm.facts.estimator.paper_average or arm.time_mean
    if not arm.has_pairs:
        alone = bool(arm["assigned"].max() == 1)
        overlap = "a time" if options.min_overlap == 1 else f"{options.min_overlap} times"
        text = (
            f"No pair of units shares {overlap} in {{}}{', given to one unit at a time' * alone}, "
            "so it cannot be estimated from neighbours and its cells are fallbacks with no "
            "guarantee."
        )
        if not arm.estimated:
            yield text, ""
    elif arm.facts.estimator.searches and is_tuned and needs_neighbours:
        if np.isnan(arm["reach"]):
            yield "No validation cell falls in {}, so eta is the widest candidate, untuned.", ""
        elif arm["reach"] < REQUIRED_REACH:
            widest = " The widest was taken." if options.tuning == "grid" else ""
            text = f"eta gives under {REQUIRED_REACH:.0%} of validation cells a neighbour: {{}}."
            yield text + widest, share(float(arm["reach"]))
    expected_overlap = ((arm["assigned"] / arm.units) ** 2).sum()
    if options.spillover > 1 and expected_overlap < _RARE_SEQUENCE_CELLS:
        text = "Some sequences are too rare. Two units can expect to share few times in them: {}. "
        text += "Try --neighbors-from a common sequence. " if needs_neighbours else ""
        yield text + _SHORTER, f"{expected_overlap:.2g}"


def _coverage(arm: _Arm) -> Iterator[Caution]:
    if arm.index != arm.facts.control and not arm["effect_cells"]:
        yield "No cell has an estimate under both the control and {}, so there is no effect.", ""
    if arm.left_out:
        text = "The means leave out cells at times when nobody was seen in the arm: {}."
        if arm.facts.others:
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
    cells = int(arm["heldout_cells"])
    if not cells:
        yield "No cell could be held out in {}, so nothing is calibrated or compared there.", ""
        return
    if cells < _FEW_HELD_OUT:
        yield (
            "Few cells could be held out ({}), so scores and cell intervals are rough.",
            str(cells),
        )
    if arm.options.interval in arm.intervals:
        ratio = arm["relative_width"][arm.intervals.index(arm.options.interval)]
        if ratio < _NARROW:
            text = (
                f"The {arm.options.interval} cell intervals ignore bias and are too narrow here. "
                "Of the calibrated width they have {}. Use --interval calibrated."
            )
            yield text, f"{ratio:.0%}"
    if win := scores.winner(arm.facts, arm.index):
        text = f"{win.rival} beats {arm.options.method} on held-out cells, with an error lower by "
        yield text + "{}. That does not show its overall effect to be better.", share(win.gain)


def _little_learnt(arm: _Arm) -> Iterator[Caution]:
    text = (
        "No method clearly beats a plain mean on held-out cells in {}, so the data say little "
        "about a single unit at a single time."
    )
    yield text, ""


def _unseen(arm: _Arm) -> Iterator[Caution]:
    if arm.options.spillover > 1:
        yield "Some sequences are too rare, and never occur: {}. " + _SHORTER, ""
    else:
        yield "No outcome was ever seen in {}, so nothing can be estimated there.", ""


def _listed(figures: Sequence[tuple[str, str]]) -> str:
    """Such as "arms 0 and 1", or "5% in arm 0 and 9% in arm 1"."""
    parts = [f"{figure} in arm {arm}" if figure else arm for arm, figure in figures[:_NAMED_ARMS]]
    if more := len(figures) - len(parts):
        parts.append(f"more in {counted(more, 'other arm')}" if figures[0][1] else f"{more} more")
    listed = joined(parts)
    return listed if figures[0][1] else f"arm{'s' * (len(parts) > 1)} {listed}"


def cautions(facts: Facts) -> list[str]:
    """One warning for each kind of weakness, the gravest first, with the arms that have it."""
    arms = [_Arm(facts, index) for index in range(facts.population.sizes["arm"])]
    seen = [arm for arm in arms if arm.observed]
    # For an arm that could not be estimated at all, the later checks would only repeat that.
    estimated = [arm for arm in seen if arm.has_pairs or arm.estimated]
    # Weighted effects, and those on the treated, are no averages of the estimated cells.
    of_cells = facts.estimator.paper_average or facts.design not in ("probabilities", "rollout")
    scored = [arm for arm in estimated if arm["heldout_cells"]]
    learnt = any(scores.beats_plain_means(facts, arm.index) for arm in scored)
    figures = defaultdict(list)
    for check, checked in (
        (_unseen, [arm for arm in arms if not arm.observed]),
        (_threshold, seen),
        (_basis, estimated if of_cells else []),
        (_coverage, seen if of_cells else []),
        (_held_out, estimated),
        (_little_learnt, [] if learnt else scored),
    ):
        for arm in checked:
            for text, figure in check(arm):
                figures[text].append((arm.label, figure))
    found = [text.format(_listed(listed)) for text, listed in figures.items()]
    first, last = (store.attrs.get("warnings", ()) for store in (facts.population, facts.tuning))
    found = [*first, *found, *last]
    if facts.options.population_interval == "k-cell":
        found.append(
            "The k-cell interval takes cells as independent. They share units and times, so it "
            "grows too narrow as --k-cells rises; it is centred on the drawn cells' mean."
        )
    return found
