"""A block of targets against a stream of donor blocks, reduced to each cell's neighbour mean."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from dcf.neighbours.cap import Cap, add_drawn, drawn
from dcf.neighbours.distance import (
    Histories,
    Metric,
    pack_bits,
    pairwise_distances,
    transposed,
    unpack_bits,
)
from dcf.neighbours.fast.frame import Narrowed, Scaling, is_small
from dcf.neighbours.fast.lanes import WIDTH
from dcf.neighbours.fast.screen import maybe_nearest, pairs_within
from dcf.neighbours.fast.sums import DonorRows, add_counts, empty_counts, empty_moments
from dcf.neighbours.nearest import Nearest, Shortlist

_ROUGH_PAIRS = 2**22
"""Rough distances held at once: 32 MB, and enough to repay laying out the donors."""

Spread = Literal["none", "rough", "precise"]
"""A standard deviation from float32 sums is good to about 3·10⁻⁴ of the outcomes' spread."""

Thresholds = np.ndarray | Nearest
"""Rising values of η: (etas,) for all targets, (etas, targets) for each, or `Search.nearest`'s."""
_WARMING_UNITS = 1088
"""The least whole panels that the search does not treat as small."""


class DonorBlock(NamedTuple):
    ids: np.ndarray
    histories: Histories
    """What distances are taken on."""
    outcome: np.ndarray
    """(donors, columns) float64, NaN where not seen: what is averaged."""


class Neighbours(NamedTuple):
    """The paper's estimator: each array is (targets, columns), after an axis of η if it has one."""

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    """NaN where there is no neighbour."""
    spread: np.ndarray | None = None
    """Standard deviation of the neighbours' outcomes, with divisor n."""

    def take(self, first_axis: int | slice | np.ndarray) -> "Neighbours":
        spread = None if self.spread is None else self.spread[first_axis]
        return Neighbours(self.count[first_axis], self.mean[first_axis], spread)


class Listing(NamedTuple):
    """One cell's neighbours, nearest first and then by id. Each is (neighbours,)."""

    ids: np.ndarray
    distance: np.ndarray
    shared_times: np.ndarray
    outcome: np.ndarray


class Mirror(Protocol):
    """One block's end of an exchange of tiles. Donor blocks are numbered as they stream past.

    Distances are symmetric, so a tile of neighbour bits also answers for the tile across from it.
    """

    @property
    def block(self) -> int:
        """The targets' own number among them."""

    def of_layer(self, arm: int, stratum: int) -> "Mirror": ...

    def take(self, donors: int) -> np.ndarray | None:
        """The bits that the donors' own task left for these targets, if it has."""

    def leave(self, donors: int, bits: np.ndarray) -> None:
        """Offer the donors' own task its bits against these targets."""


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

    def neighbour_bits(self, etas: Thresholds) -> Iterator[tuple[DonorBlock, np.ndarray]]:
        """Each donor block with (etas, targets, words) bits for j ≠ i and ρ[i, j] ≤ η."""
        if isinstance(etas, Nearest):
            if etas.pairs is not None:
                return self._replayed(etas)
            etas = etas.etas
        return (
            (block, self._without_self(self._traded(number, block, etas), block.ids))
            for number, block in enumerate(self.donors())
        )

    def _replayed(self, nearest: Nearest) -> Iterator[tuple[DonorBlock, np.ndarray]]:
        start = 0
        for block in self.donors():
            yield block, nearest.bits(start, start + len(block.ids))
            start += len(block.ids)

    def _without_self(self, bits: np.ndarray, donor_ids: np.ndarray) -> np.ndarray:
        _, rows, places = np.intersect1d(self.ids, donor_ids, True, return_indices=True)
        bits[:, rows, places // WIDTH] &= ~(np.uint64(1) << (places % WIDTH).astype(np.uint64))
        return bits

    @cached_property
    def _narrowed(self) -> Narrowed:
        return Narrowed(self.targets, Scaling.around(self.targets.outcome))

    def _is_small(self, donors: np.ndarray) -> bool:
        """Tiles that are traded are each small, but there are many of them."""
        return self.mirror is None and is_small(len(self.ids), *donors.shape)

    def _within(self, donors: Histories, etas: np.ndarray) -> np.ndarray:
        """(etas, targets, words) bits for ρ[i, j] ≤ η, by the definition or by a screen."""
        if self._is_small(donors.outcome):
            distances = pairwise_distances(self.targets, donors, self.metric)
            return np.stack([pack_bits(distances <= np.reshape(eta, (-1, 1))) for eta in etas])
        targets = self._narrowed
        return pairs_within(targets, Narrowed(donors, targets.frame), etas, self.metric)

    def _traded(self, number: int, block: DonorBlock, etas: np.ndarray) -> np.ndarray:
        symmetric = etas.shape == (1,)
        mirror = self.mirror if symmetric and self.mirror and self.mirror.block != number else None
        if mirror and (taken := mirror.take(number)) is not None:
            return taken[None]
        bits = self._within(block.histories, etas)
        if mirror:
            mirror.leave(number, transposed(bits[0], len(block.ids)))
        return bits

    def nearest(self, ks: Sequence[int]) -> Nearest:
        """For each of the rising `ks`, each target's distance to its K-th nearest other unit.

        As thresholds, these give the K nearest and all that tie with the last of them.
        """
        shortlist = Shortlist(self.targets, self.metric, max(ks))
        for number, block in enumerate(self.donors()):
            if self._is_small(block.histories.outcome):
                distances = pairwise_distances(self.targets, block.histories, self.metric)
                shortlist.add_all(np.where(self.ids[:, None] == block.ids, np.nan, distances))
                continue
            if number:
                bits = self._within(block.histories, shortlist.bound[None])
            else:  # There is no bound yet. One of the nearest may be the target itself.
                bits = self._maybe_nearest(block.histories, max(ks) + 1)[None]
            if shortlist.can_take(bits):
                shortlist.add(block.histories, self._without_self(bits, block.ids)[0])
                continue
            for rows in shortlist.pieces(len(block.ids)):
                donors = block.histories.take(rows)
                bits = self._within(donors, shortlist.bound[None])
                shortlist.add(donors, self._without_self(bits, block.ids[rows])[0])
        return shortlist.finish(ks)

    def _maybe_nearest(self, donors: Histories, count: int) -> np.ndarray:
        frame, step = Scaling.around(self.targets.outcome), max(1, _ROUGH_PAIRS // len(donors))
        parts = (self.targets.take(slice(i, i + step)) for i in range(0, len(self.ids), step))
        theirs = Narrowed(donors, frame)
        return np.vstack(
            [maybe_nearest(Narrowed(part, frame), theirs, count, self.metric) for part in parts]
        )

    def counts(self, etas: Thresholds) -> np.ndarray:
        """(etas, targets, columns) int32: `means(etas).count`, without the cost of the sums."""
        counts = empty_counts(len(etas), len(self.ids), len(self.centre))
        for block, bits in self.neighbour_bits(etas):
            add_counts(counts, bits, block.outcome, self._is_small(block.outcome))
        return counts[..., : len(self.centre)].view(np.int32)

    def listing(self, target: int, column: int, eta: float, cap: Cap | None = None) -> Listing:
        """The neighbours whose outcomes `means` averages for row `target` at `column`."""
        row = slice(target, target + 1)
        alone = replace(self, ids=self.ids[row], targets=self.targets.take(row), mirror=None)
        parts = [Listing(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0))]
        for block, (bits,) in alone.neighbour_bits(np.array([eta])):
            outcome = block.outcome[:, column]
            near = np.flatnonzero(unpack_bits(bits, len(outcome))[0] & ~np.isnan(outcome))
            theirs = block.histories.take(near)
            distance = pairwise_distances(alone.targets, theirs, self.metric)[0]
            shared = np.bitwise_count(alone.targets.seen & theirs.seen).sum(axis=1, dtype=np.int64)
            parts.append(Listing(block.ids[near], distance, shared, outcome[near]))
        found = Listing(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((found.ids, found.distance))
        if cap is not None:
            order = order[drawn(cap, self.ids[target], found.ids, column)[order]]
        return Listing(*(values[order] for values in found))

    def means(
        self, etas: Thresholds, spread: Spread = "none", cap: Cap | None = None
    ) -> Neighbours:
        """The neighbours' count, mean and spread at each of the rising `etas`, in one pass.

        A cap takes a second pass, and a single η.
        """
        columns = len(self.centre)
        powers = 2 if spread == "none" else 3
        dtype = np.float64 if spread == "precise" else np.float32
        rings = [empty_moments(len(self.ids), columns, powers) for _ in range(len(etas))]
        for block, bits in self.neighbour_bits(etas):
            rows = DonorRows(block.outcome, self.centre, dtype)
            # A pair is summed once, in the narrowest ring that holds it.
            bits[1:] ^= bits[:-1]
            for ring, ring_bits in zip(rings, bits, strict=True):
                rows.add_to(ring, ring_bits, self._is_small(block.outcome))
        moments = rings[0][None] if len(rings) == 1 else np.cumsum(rings, axis=0)
        if cap is not None and moments[:, :, 0, :columns].max() > cap.limit:
            self._redraw(etas, cap, moments[0])
        return self._finish(moments[..., :columns])

    def _redraw(self, etas: Thresholds, cap: Cap, moments: np.ndarray) -> None:
        to_come = moments[:, 0].copy()
        moments[:] = 0
        for block, (bits,) in self.neighbour_bits(etas):
            deviations = np.ascontiguousarray(block.outcome - self.centre)
            seen = pack_bits(~np.isnan(deviations))
            add_drawn(
                bits, self.ids, block.ids, deviations, seen, cap.limit, cap.key, to_come, moments
            )

    def _finish(self, moments: np.ndarray) -> Neighbours:
        count = moments[:, :, 0]
        with np.errstate(invalid="ignore"):
            mean = moments[:, :, 1] / count
            spread = None
            if moments.shape[2] == 3:
                spread = np.sqrt(np.maximum(moments[:, :, 2] / count - mean**2, 0))
        mean += self.centre
        return Neighbours(count.astype(np.int32), mean, spread)


def compile_kernels() -> None:
    """Search a made-up block, which leaves the loops of a large run in the cache.

    A cluster's workers would otherwise each compile them unseen.
    """
    ids, outcome = np.arange(_WARMING_UNITS), np.random.default_rng(0).random((_WARMING_UNITS, 64))
    units = Histories(outcome)
    eta = np.quantile(pairwise_distances(units.take(slice(1)), units, Metric()), 0.05)
    block = DonorBlock(ids, units, outcome)
    Search(ids, units, lambda: [block], Metric(), outcome[0]).means(np.array([eta]))
