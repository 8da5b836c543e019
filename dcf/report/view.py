"""What charts are made from: the aggregates, and a few runs of units read without Dask."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcf import schema
from dcf.core.cells import effect_interval
from dcf.core.draws import sample_size
from dcf.core.labels import find_label
from dcf.core.trial import Block
from dcf.report.chart import GREY, PALETTE, Axis, Mark, evenly, series, shortened
from dcf.results.results import Results
from dcf.results.text import find_labels, printable
from dcf.schema.trial import roles_of
from dcf.stages.analysis import variant_of
from dcf.store.datasets import StoredRows

_SAMPLE_CELLS = 2**17
_RUNS = 8
_MOST_TIMES = 360


class Band(NamedTuple):
    """Estimates and the ends of their intervals, in equal shapes."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    def at(self, *where: int | np.ndarray) -> "Band":
        return Band(self.value[where], self.lower[where], self.upper[where])


@dataclass(frozen=True)
class ShownUnits:
    """A few units' outcomes and cells."""

    positions: np.ndarray
    """In the trial."""
    block: Block
    """As the method sees it, after any lag or spillover."""
    means: dict[int, Band]
    """(units, shown times), for each shown arm and the control arm."""
    effects: dict[int, Band]
    """The same, against the control arm."""


class View:
    """Results with the arms and times that fit in a chart.

    Without a choice of `arms`, these are the control arm and the others most often given, as many
    as there are colours.
    """

    def __init__(self, results: Results, arms: object = None) -> None:
        self.results, self.facts = results, results._facts
        self.options, self.control = self.facts.options, self.facts.control
        self.tuning, self.population = self.facts.tuning, self.facts.population
        given = self.population.assigned.values.sum(axis=1).astype(float)
        given[self.control] = np.inf
        self.arms: list[int] = sorted(np.argsort(-given, kind="stable")[: len(PALETTE)].tolist())
        if arms is not None:
            self.arms = find_labels(self.population.arm.values, arms, "arm").tolist()
        self._cells_url = results._url("estimate")
        self.times = evenly(self.population.sizes["time"], _MOST_TIMES)

    @property
    def compared(self) -> list[int]:
        """The arms whose effects are shown; with the control arm alone, its mean is shown."""
        return [arm for arm in self.arms if arm != self.control] or self.arms

    @property
    def measure(self) -> str:
        return "average" if self.compared == [self.control] else "effect"

    @property
    def measure_name(self) -> str:
        return f"effect vs {self.name(self.control)}" if self.measure == "effect" else self.mean

    def titled(self, title: str, name: str | None = None) -> str:
        """With a mark if a shown arm's effect `name`, by default the leading one, is unreliable."""
        weak = [self.name(arm) for arm in self.compared if not self.facts.is_reliable(arm, name)]
        if len(weak) == len(self.compared):
            return f"{title} (unreliable)"
        return f"{title} (unreliable: {', '.join(weak)})" if weak else title

    @property
    def mean(self) -> str:
        return f"mean {shortened(self.facts.outcome)}"

    def name(self, arm: int) -> str:
        return f"arm {shortened(printable(self.population.arm.values[arm]))}"

    def colour(self, arm: int) -> str:
        few = self.population.sizes["arm"] <= len(PALETTE)
        return PALETTE[(arm if few else self.arms.index(arm)) % len(PALETTE)]

    def no_effect(self, x: ArrayLike, y: ArrayLike) -> list[Mark]:
        """The dashed guide through these points, where a chart shows effects."""
        return [Mark("dashes", x, y, GREY)] if self.measure == "effect" else []

    def time_axis(self, by_position: bool = False) -> tuple[np.ndarray, Axis]:
        """Where the shown times lie: at their values, as days since 1970, or side by side."""
        labels, total = self.population.time.values[self.times], self.population.sizes["time"]
        title = shortened(self.facts.time_name)
        title = title if len(labels) == total else f"{title} ({len(labels)} of {total:,} shown)"
        x = np.arange(len(labels), dtype=np.float64)
        if not by_position and labels.dtype.kind in "ifM" and (labels[1:] > labels[:-1]).all():
            if labels.dtype.kind == "M":
                x = (labels - np.datetime64(0, "s")) / np.timedelta64(1, "D")
            elif np.abs(labels).max() < 1e12:
                x = labels.astype(np.float64)
                if len(x) > 6:
                    return x, Axis(title, thousands="")
        longest = max(len(printable(label)) for label in labels[[0, len(x) // 2, -1]])
        wanted = np.linspace(x[0], x[-1], 3 if longest > 10 else 4 if longest > 5 else 6)
        ticks = np.unique(np.abs(x[:, None] - wanted).argmin(axis=0))
        return x, Axis(title, {x.item(k): shortened(printable(labels[k])) for k in ticks})

    def band(self, name: str, arm: int) -> Band:
        """An arm's variable of the population store, with its ends."""
        return Band(*(self.population[name + end].values[arm] for end in ("", "_lower", "_upper")))

    def line(self, arm: int, x: np.ndarray, y: np.ndarray | Band) -> list[Mark]:
        """In the arm's colour and under its name, with its intervals if `y` has them."""
        if isinstance(y, Band):
            return series(x, y.value, self.colour(arm), self.name(arm), (y.lower, y.upper))
        return series(x, y, self.colour(arm), self.name(arm))

    @cached_property
    def _sampled_runs(self) -> list[tuple[int, int]]:
        """Every unit of a small trial, or short runs of units spread over a large one.

        Units drawn at random would each cost the reading of a chunk.
        """
        units, times = (self.population.sizes[dim] for dim in ("unit", "time"))
        size = sample_size(times, _SAMPLE_CELLS, least=32, most=512)
        if units <= size:
            return [(0, units)]
        length = size // _RUNS
        return [(start, start + length) for start in evenly(units - length + 1, _RUNS).tolist()]

    def _read_trial(self, runs: list[tuple[int, int]], *others: str) -> Block:
        url, names = self.results._trial_url, ("outcome", "treatment", *others)
        return Block.concatenate([Block(**StoredRows(url, names, *run).read()) for run in runs])

    def _read(self, runs: list[tuple[int, int]]) -> ShownUnits:
        names, arms = self.facts.interval_names, tuple(sorted({*self.arms, self.control}))
        stored = [StoredRows(self._cells_url, names, *run, arms).read() for run in runs]
        cells = {
            arm: {
                name: np.vstack([run[name][k][:, self.times] for run in stored]) for name in names
            }
            for k, arm in enumerate(arms)
        }
        means, effects = {}, {}
        for arm, own in cells.items():
            means[arm] = Band(*np.array([own["estimate"], own["lower"], own["upper"]], np.float64))
            effect = effect_interval(own, cells[self.control], self.facts.family)
            effects[arm] = Band(*np.array(effect, np.float64))
        # Under spillover, the results' arms are the sequences of the trial's.
        trial_arms = round(self.population.sizes["arm"] ** (1 / self.options.spillover))
        block = variant_of(trial_arms, self.options).apply(self._read_trial(runs))
        return ShownUnits(np.concatenate([np.arange(*run) for run in runs]), block, means, effects)

    @cached_property
    def sample(self) -> ShownUnits:
        return self._read(self._sampled_runs)

    def read_unit(self, label: object) -> ShownUnits:
        """Of the first unit, for None."""
        row = 0 if label is None else find_label(self.population.unit.values, label, "unit")
        return self._read([(row, row + 1)])

    @cached_property
    def moderator_spread(self) -> dict[str, float]:
        """Each moderator's standard deviation in the sample."""
        named = roles_of(schema.axes_of(self.results.trial), self.options).moderators
        held = ["features"] if any(feature.position is not None for feature in named) else []
        block = self._read_trial(self._sampled_runs, *held)
        return {f.name: float(np.ma.masked_invalid(f.values(block)).std() or 0) for f in named}
