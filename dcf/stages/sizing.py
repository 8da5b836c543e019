"""How many units go in a block, and how much memory a task on such a block needs."""

from dataclasses import dataclass

from dcf.core.draws import sample_size
from dcf.execution.tasks import MAX_BLOCK_UNITS, power_of_two
from dcf.execution.workers import Resources
from dcf.neighbours.fast.lanes import WIDTH

PROCESS_BYTES = 370 * 10**6
"""A worker with its libraries loaded and its kernels compiled."""
USABLE_SHARE = 0.7
"""Dask pauses a worker at 80% of its limit."""
BLOCK_CELLS = 2**20
"""Larger blocks are no faster, and lose more work when a run is cut short."""
SAMPLE_CELLS = 2**21
"""The fit holds the whole sample in one task, and at this size that takes 0.4 GB."""
KEPT_CELLS = 12 * 2**20
"""Streamed donors that a worker keeps, to spare reading them for every block."""
_MIN_SHARED_UNITS = 512
"""Smaller blocks lose more in laying out the donors than idle threads would gain."""
_MIN_LONG_UNITS = 128
"""Every block reads all the donors, which on a long trial is most of a small block's time."""
_SEARCH_BYTES = 2**25
"""A search's scratch, whatever the size of its block."""
_WORKING_BYTES = 190
_RESULT_BYTES = 34
_TRIAL_BYTES = 10
"""For a cell: what a task works with, what it gives for each arm, and the trial's own."""


def sample_units(units: int, times: int) -> int:
    """Units on which η is tuned and the model is fitted. It follows from the trial alone."""
    return min(units, sample_size(times, SAMPLE_CELLS))


@dataclass(frozen=True)
class Workload:
    units: int
    times: int
    arms: int
    held_units: int = 0
    """Donors that every worker keeps in memory."""

    @property
    def _unit_bytes(self) -> int:
        return max(self.times, WIDTH) * _WORKING_BYTES + self.times * _RESULT_BYTES * self.arms

    @property
    def _fixed_bytes(self) -> int:
        donors = 2 * self.held_units or min(self.units, KEPT_CELLS // self.times)
        held = donors + self.arms * sample_units(self.units, self.times)
        return PROCESS_BYTES + held * self.times * _TRIAL_BYTES

    def worker_bytes(self, rows: int, threads: int) -> int:
        """Projected peak memory of a worker: the larger of a block's task and the model's fit."""
        fit = sample_units(self.units, self.times) * self.times * _WORKING_BYTES
        block = min(rows, self.units) * self._unit_bytes + _SEARCH_BYTES
        return self._fixed_bytes + threads * max(block, fit)

    def largest_rows(self, resources: Resources) -> int:
        rows = min(MAX_BLOCK_UNITS, max(_MIN_LONG_UNITS, BLOCK_CELLS // self.times))
        if resources.memory is not None:
            free = USABLE_SHARE * resources.memory - self._fixed_bytes
            rows = min(rows, int((free / resources.threads - _SEARCH_BYTES) / self._unit_bytes))
        return power_of_two(rows)

    def rows(self, resources: Resources) -> int:
        """The largest block that fits, or a smaller one if that gives every thread its share."""
        share = self.units // (4 * resources.all_threads)
        return min(self.largest_rows(resources), power_of_two(max(share, _MIN_SHARED_UNITS)))
