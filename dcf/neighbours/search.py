"""A block of targets against a stream of donor blocks, reduced to each cell's neighbour mean."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dcf.neighbours.cap import Cap, add_drawn
from dcf.neighbours.distance import Histories, Metric, pack_bits
from dcf.neighbours.fast.lanes import WIDTH
from dcf.neighbours.fast.mirror import Mirror, transposed
from dcf.neighbours.fast.screen import Frame, Narrowed, pairs_within
from dcf.neighbours.fast.sums import DonorRows, empty_moments

Spread = Literal["none", "rough", "precise"]
"""A standard deviation from float32 sums is good to about 3·10⁻⁴ of the outcomes' spread."""


class DonorBlock(NamedTuple):
    ids: np.ndarray
    histories: Histories
    """What distances are taken on."""
    outcome: np.ndarray
    """(donors, columns) float64, NaN where not seen: what is averaged."""


class Means(NamedTuple):
    """Each is (etas, targets, columns); mean and spread are NaN where count is 0."""

    neighbors: np.ndarray
    mean: np.ndarray
    spread: np.ndarray | None


@dataclass(frozen=True)
class Search:
    """Some targets, and where to look for their neighbours."""

    ids: np.ndarray
    targets: Histories
    donors: Callable[[], Iterable[DonorBlock]]
    metric: Metric
    centre: np.ndarray
    """(columns,) near each column's outcomes, such as their mean; NaN for an empty column."""
    mirror: Mirror | None = None
    """Where to trade tiles, if the targets are one of the donor blocks and η is a single value."""

    def neighbour_bits(self, etas: np.ndarray) -> Iterator[tuple[DonorBlock, np.ndarray]]:
        """Each donor block with (etas, targets, words) bits for j ≠ i and ρ[i, j] ≤ η."""
        frame = Frame.around(self.targets.outcome)
        targets = Narrowed(self.targets, frame)
        for number, block in enumerate(self.donors()):
            bits = self._screened(targets, number, block, etas)
            _, rows, places = np.intersect1d(self.ids, block.ids, True, return_indices=True)
            bits[:, rows, places // WIDTH] &= ~(np.uint64(1) << (places % WIDTH).astype(np.uint64))
            yield block, bits

    def _screened(
        self, targets: Narrowed, number: int, block: DonorBlock, etas: np.ndarray
    ) -> np.ndarray:
        mirror = self.mirror if self.mirror and self.mirror.block != number else None
        if mirror and (taken := mirror.take(number)) is not None:
            return taken[None]
        bits = pairs_within(targets, Narrowed(block.histories, targets.frame), etas, self.metric)
        if mirror:
            mirror.leave(number, transposed(bits[0], len(block.ids)))
        return bits

    def means(self, etas: np.ndarray, spread: Spread = "none", cap: Cap | None = None) -> Means:
        """The neighbours' count, mean and spread at each of the rising `etas`, in one pass.

        A cap takes a second pass, and a single η.
        """
        columns = len(self.centre)
        rings = [empty_moments(len(self.ids), columns, 2 + (spread != "none")) for _ in etas]
        for block, bits in self.neighbour_bits(etas):
            deviations = block.outcome - self.centre
            rows = DonorRows(deviations, np.float64 if spread == "precise" else np.float32)
            # A pair is summed once, in the narrowest ring that holds it.
            bits[1:] ^= bits[:-1]
            for ring, ring_bits in zip(rings, bits, strict=True):
                rows.add_to(ring, ring_bits)
        moments = rings[0][None] if len(rings) == 1 else np.cumsum(rings, axis=0)
        if cap is not None and moments[:, :, 0, :columns].max() > cap.limit:
            self._redraw(etas, cap, moments[0])
        return self._finish(moments[..., :columns])

    def _redraw(self, etas: np.ndarray, cap: Cap, moments: np.ndarray) -> None:
        to_come = moments[:, 0].copy()
        moments[:] = 0
        for block, (bits,) in self.neighbour_bits(etas):
            deviations = np.ascontiguousarray(block.outcome - self.centre)
            seen = pack_bits(~np.isnan(deviations))
            add_drawn(
                bits, self.ids, block.ids, deviations, seen, cap.limit, cap.key, to_come, moments
            )

    def _finish(self, moments: np.ndarray) -> Means:
        count = moments[:, :, 0]
        with np.errstate(invalid="ignore"):
            mean = moments[:, :, 1] / count
            spread = None
            if moments.shape[2] == 3:
                spread = np.sqrt(np.maximum(moments[:, :, 2] / count - mean**2, 0))
        mean += self.centre
        return Means(count.astype(np.int32), mean, spread)
