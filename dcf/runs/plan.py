"""What a run will cost, known before it starts."""

from dataclasses import dataclass

from dcf.core.errors import InputError
from dcf.runs.cost import core_seconds, serial_seconds
from dcf.schema.trial import cell_bytes
from dcf.stages.analysis import Specification
from dcf.stages.estimate import can_trade_tiles
from dcf.stages.sizing import USABLE_SHARE, Resources
from dcf.store.files import free_bytes

_START_SECONDS = 3.0
"""To load the libraries and the kernels, and to write the report."""
_LONG_SECONDS = 600
"""A run that is worth interrupting, if another option would shorten it."""


def size_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(1, count / 1e6):.0f} MB"


def _time_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(1, seconds):.0f} s"


@dataclass(frozen=True)
class Plan:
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

    @property
    def trades_tiles(self) -> bool:
        """As it will in a local folder, where blocks wait their turn for the threads."""
        at_once = self.resources.workers * self.resources.threads * self.rows
        return self.design.axes.shape[0] > 2 * at_once and can_trade_tiles(self.design)

    @property
    def seconds(self) -> float:
        threads = self.resources.workers * self.resources.threads
        serial = serial_seconds(self.design)
        spread = core_seconds(self.design, self.trades_tiles) - serial
        return _START_SECONDS + serial + spread / threads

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
