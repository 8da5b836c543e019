"""What charts are made from: the aggregates, and a few runs of units read without Dask."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcf import schema
from dcf.core.cells import effect_interval
from dcf.core.labels import find_label
from dcf.core.trial import Block
from dcf.core.variants import Variant
from dcf.report.chart import PALETTE, Axis, evenly, shortened
from dcf.results.results import Results
from dcf.results.text import find_labels, printable
from dcf.schema.trial import roles_of
from dcf.stages.analysis import variant_of
from dcf.store.datasets import StoredRows

_SAMPLE_CELLS = 2**17
_SAMPLE_UNITS = 32, 512
_RUNS = 8
_MOST_TIMES = 360


@dataclass(frozen=True)
class Sample:
    units: np.ndarray
    """Positions in the trial."""
    block: Block
    """As the method sees it, after any lag or spillover."""
    cells: np.ndarray
    """(3, shown arms, units, shown times): the estimate, and its lower and upper ends."""
    effects: np.ndarray
    """The same of the effect against the control arm."""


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

    @cached_property
    def _variant(self) -> Variant:
        arms = round(self.population.sizes["arm"] ** (1 / self.options.spillover))
        return variant_of(arms, self.options)

    @cached_property
    def cell_arms(self) -> list[int]:
        """The arms along `Sample.cells`."""
        return sorted({*self.arms, self.control})

    @cached_property
    def moderator_spread(self) -> dict[str, float]:
        """Each moderator's standard deviation in the sample."""
        named = roles_of(schema.axes_of(self.results.trial), self.options).moderators
        held = ["features"] if any(feature.position is not None for feature in named) else []
        url, names = self.results._trial_url, ("outcome", "treatment", *held)
        block = Block.concatenate([Block(**StoredRows(url, names, *r).read()) for r in self._runs])
        return {f.name: float(np.ma.masked_invalid(f.values(block)).std() or 0) for f in named}

    def read(self, start: int, stop: int) -> Sample:
        trial = StoredRows(self.results._trial_url, ("outcome", "treatment"), start, stop)
        names, arms = self.facts.interval_names, tuple(self.cell_arms)
        stored = StoredRows(self._cells_url, names, start, stop, arms).read()
        cells = {name: values[..., self.times] for name, values in stored.items()}
        control = {name: values[arms.index(self.control)] for name, values in cells.items()}
        return Sample(
            np.arange(start, stop),
            self._variant.apply(Block(**trial.read())),
            np.array([cells[name] for name in ("estimate", "lower", "upper")], np.float64),
            np.array(effect_interval(cells, control, self.facts.family), np.float64),
        )

    def read_unit(self, label: object) -> Sample:
        """Of the first unit, for None."""
        row = 0 if label is None else find_label(self.population.unit.values, label, "unit")
        return self.read(row, row + 1)

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """Every unit of a small trial, or short runs of units spread over a large one."""
        units, times = (self.population.sizes[dim] for dim in ("unit", "time"))
        size = int(np.clip(_SAMPLE_CELLS // times, *_SAMPLE_UNITS))
        if units <= size:
            return [(0, units)]
        length = size // _RUNS
        return [(start, start + length) for start in evenly(units - length + 1, _RUNS).tolist()]

    @cached_property
    def sample(self) -> Sample:
        runs = [self.read(*run) for run in self._runs]
        return Sample(
            np.concatenate([run.units for run in runs]),
            Block.concatenate([run.block for run in runs]),
            np.concatenate([run.cells for run in runs], axis=2),
            np.concatenate([run.effects for run in runs], axis=2),
        )
