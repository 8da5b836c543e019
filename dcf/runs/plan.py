"""What a run will cost in time, memory and disk, known before it starts.

Its processor time follows from its shape and the method's `Cost`. The constants are seconds on one
core of the machine on the performance page.
"""

from dataclasses import dataclass

from dcf.core.errors import InputError
from dcf.execution.workers import Resources
from dcf.neighbours.fast.lanes import WIDTH
from dcf.schema.trial import cell_bytes
from dcf.stages.analysis import Specification
from dcf.stages.estimate import can_trade_tiles
from dcf.stages.sizing import USABLE_SHARE, sample_units
from dcf.stages.tune import curve_units
from dcf.store.files import free_bytes

_PAIR_TIME, _PAIR_TIME_LAYER, _PAIR_LAYER = 4.2e-11, 1.2e-11, 1.3e-9
"""For a pair of units. A screen visits each time in one layer, and the rest is in every layer."""
_CURVE_PAIR_LAYER = 1.5e-8
"""For a pair that is judged and summed at all of the candidate thresholds."""
_DONOR_CELL_LAYER = 1.2e-8
"""To lay out a donor's cell, which each block of targets does anew."""
_TRADED = 0.6
"""The share of a search that is left when most pairs are screened once."""
_CAPPED = 4
"""With --max-neighbors, a second search and the draws."""
_SAMPLE_SEARCHES = 1.8
"""The sample's neighbours are found to fit the method, and then most of them to score it."""
_UNIT_CELLS = 16
"""What a unit costs whatever its length, in cells."""
_UNITS_AS_TUNING = 10_000
"""So many units' pairs of times cost as much as tuning on them does."""
_ARM_POWER, _MOST_ARMS = 2.6, 6
"""The joint fit grows nearly as the cube of its rank, which grows with the arms up to a cap."""
_START_SECONDS = 3.0
"""To load the libraries and the kernels, and to write the report."""
_LONG_SECONDS = 600
"""A run that is worth interrupting, if another option would shorten it."""


def _sampled_cells(design: Specification) -> int:
    units, times = design.axes.shape
    return sample_units(units, times) * max(times, WIDTH)


def serial_seconds(design: Specification) -> float:
    """The fit that is one task, however many workers there are."""
    arms = min(len(design.arms), _MOST_ARMS)
    two_arms = 2 * design.estimator.cost.joint_cell * _sampled_cells(design)
    return two_arms * (arms / 2) ** _ARM_POWER


def _search_seconds(design: Specification, trades_tiles: bool) -> float:
    (units, times), layers = design.axes.shape, len(design.rule.layers)
    sample, rows = sample_units(units, times), design.workload.largest_rows(Resources())
    targets = _SAMPLE_SEARCHES * sample + (units if design.estimator.searches else 0)
    layout = times * layers * _DONOR_CELL_LAYER * targets / rows
    if trades_tiles and design.estimator.searches:
        targets -= (1 - _TRADED) * units
    pair = times * (_PAIR_TIME + _PAIR_TIME_LAYER * layers) + _PAIR_LAYER * layers
    pair *= 1 if design.options.max_neighbors is None else _CAPPED
    curves = min(sample, curve_units(times / layers)) * layers * _CURVE_PAIR_LAYER
    return design.donor_count * (targets * pair + curves + layout)


def core_seconds(design: Specification, trades_tiles: bool = False) -> float:
    """Of the whole run, with `serial_seconds` among them."""
    (units, times), cost = design.axes.shape, design.estimator.cost
    layer = (
        cost.cell * units * (times + _UNIT_CELLS)
        + cost.sampled_cell * _sampled_cells(design)
        + cost.time_pair * times**2 * (1 + units / _UNITS_AS_TUNING)
    )
    searches = _search_seconds(design, trades_tiles)
    return len(design.rule.layers) * layer + searches + serial_seconds(design)


def size_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(1, count / 1e6):.0f} MB"


def _time_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(1, seconds):.0f} s"


@dataclass(frozen=True)
class RunPlan:
    design: Specification
    resources: Resources
    rows: int
    copies_trial: bool
    saves_distances: bool

    @property
    def worker_bytes(self) -> int:
        return self.design.workload.worker_bytes(self.rows, self.resources.threads)

    @property
    def disk_bytes(self) -> int:
        """Before compression, with float32 estimates."""
        axes, arms = self.design.axes, len(self.design.arms)
        units, times = axes.shape
        trial = cell_bytes(axes) if self.copies_trial else 0
        distances = (
            self.saves_distances * 8 * len(self.design.rule.layers) * self.design.donor_count
        )
        return units * (times * (trial + 17 * arms) + 48 * arms + distances)

    def blocks_take_turns(self, rows: int) -> bool:
        """Whether blocks of so many units wait for the threads, so one can help a later one."""
        return self.design.axes.shape[0] > 2 * self.resources.all_threads * rows

    @property
    def seconds(self) -> float:
        """As in a local folder."""
        trades_tiles = self.blocks_take_turns(self.rows) and can_trade_tiles(self.design)
        serial = serial_seconds(self.design)
        spread = core_seconds(self.design, trades_tiles) - serial
        return _START_SECONDS + serial + spread / self.resources.all_threads

    def lines(self) -> list[str]:
        (units, times), resources = self.design.axes.shape, self.resources
        limit = f" of {size_text(resources.memory)}" if resources.memory else ""
        return [
            f"Trial: {units:,} units × {times:,} times, {len(self.design.arms)} arms, "
            f"{self.design.donor_count:,} donors",
            f"Workers: {resources.workers} × {resources.threads} thread(s)",
            f"Tasks: {-(-units // self.rows):,} in each pass over the trial, "
            f"of {min(self.rows, units):,} units each",
            f"Memory per worker: about {size_text(self.worker_bytes)}{limit}",
            f"Disk: about {size_text(self.disk_bytes)} before compression",
            f"Time: roughly {_time_text(self.seconds)}",
        ]

    def advice(self) -> str | None:
        if self.seconds < _LONG_SECONDS:
            return None
        exact = self.design.donor_count == self.design.axes.shape[0]
        remedy = (
            "Comparing all pairs of units grows with their number squared; --donors 4096 takes "
            "neighbours from a random pool, at a linear cost."
            if exact
            else "More workers, or fewer --donors, would shorten it."
        )
        return f"This run will take roughly {_time_text(self.seconds)}. {remedy}"

    def refuse_if_too_large(self, folder: str | None) -> None:
        """Raise if the workers, or the disk under a new analysis in `folder`, cannot hold it."""
        memory = self.resources.memory
        if memory is not None and self.worker_bytes > USABLE_SHARE * memory:
            raise InputError(
                f"The plan does not fit: a worker needs a --memory-limit of about "
                f"{size_text(self.worker_bytes / USABLE_SHARE)}, and has {size_text(memory)}. "
                "Give it more memory or fewer threads, or lower --donors or --block-units."
            )
        free = None if folder is None else free_bytes(folder)
        # Compression can save much, so only a plan that misses by half is sure not to fit.
        if free is not None and self.disk_bytes > 2 * free:
            raise InputError(
                f"The plan does not fit: the results need about {size_text(self.disk_bytes)} of "
                f"disk, and {folder} has {size_text(free)} free. Choose another --out."
            )
