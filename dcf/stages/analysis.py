"""A trial and the options of the method, checked against each other and cut into blocks."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from dcf import methods, schema
from dcf.core.draws import generator
from dcf.core.errors import InputError
from dcf.core.labels import find_arm, label_text
from dcf.core.trial import MAX_ARMS, Axes, Block, Units
from dcf.core.variants import Variant
from dcf.effects import weighting
from dcf.execution.tasks import Part, Task, parts, read, shared, spans
from dcf.methods import _heldout as heldout
from dcf.neighbours.finder import Rule
from dcf.options.method import MethodOptions
from dcf.schema.trial import arm_codes_of, roles_of
from dcf.stages.sizing import KEPT_CELLS, Workload
from dcf.store.datasets import StoredRows

_PIECE_WORK = 2**34
"""Targets × donors × times in one task on a sample: about a second."""
_PIECE_UNITS = 256
"""Fewer targets than this spend their time on preparing the donors."""


def sequence_labels(arms: np.ndarray, length: int) -> np.ndarray:
    """The names of all sequences of arms, oldest first, such as `0>1`."""
    sequences = itertools.product(map(label_text, arms), repeat=length)
    return np.array([">".join(sequence) for sequence in sequences], object)


def find_analysed_arm(result: xr.Dataset, wanted: object) -> int:
    """An arm's position, by its label or its code. With spillover, an arm is its own sequence."""
    length = options_of(result).spillover if "settings" in result.attrs else 1
    arms = schema.labels(result, "arm")
    if length > 1 and ">" not in label_text(wanted):
        singles = np.array([*dict.fromkeys(sequence.split(">")[-1] for sequence in arms)], object)
        wanted = ">".join([singles[find_arm(singles, {}, wanted)]] * length)
    return find_arm(arms, arm_codes_of(result), wanted)


def variant_of(arms: int, options: MethodOptions) -> Variant:
    lag = options.lag and options.lag * (arms // len(options.lag))
    return Variant(arms, options.spillover, lag)


class Specification:
    """What the options mean for a trial with these labels. Refuses what does not fit it."""

    def __init__(self, axes: Axes, options: MethodOptions) -> None:
        options = methods.resolved(options)
        self.estimator = methods.find(options.method)
        if options.donors is None and self.estimator.pool is not None:
            past, size = self.estimator.pool
            donors = size if len(axes.units) > past else "all"
            options = options.model_copy(update={"donors": donors})
        self.axes, self.options = axes, options
        self._refuse_misfits()
        given, length = axes.arms, options.spillover
        self.arms = sequence_labels(given, length) if length > 1 else given
        self.control = 0 if options.control is None else self._arm(options.control, "--control")
        self.roles = roles_of(axes, options)
        self.variant = variant_of(len(given), options)
        lender = options.neighbors_from
        self.rule = Rule(
            arms=len(self.arms),
            strata=1 if axes.categories is None else len(axes.categories),
            test_times=heldout.test_times(len(axes.times), options.test_times, options.seed),
            weighted=options.distance == "ipw",
            min_overlap=options.min_overlap,
            shared_arm=None if lender is None else self._arm(lender, "--neighbors-from"),
            max_neighbors=options.max_neighbors,
            seed=options.seed,
            nearest=options.nearest,
        )
        self.estimator.refuse(len(self.rule.layers), len(axes.times))

    def _arm(self, label: str, option: str) -> int:
        try:
            if self.options.spillover > 1 and ">" not in label:
                given = self.axes.arms
                label = label_text(given[find_arm(given, self.axes.arm_codes, label)])
            return find_analysed_arm(self.frame("arm"), label)
        except InputError as error:
            raise InputError(f"{option}: {error}") from None

    def _refuse_misfits(self) -> None:
        axes, options = self.axes, self.options
        arms, times = len(axes.arms), len(axes.times)
        ordered = {
            "--spillover": options.spillover > 1,
            "--lag": options.lag is not None,
            "--split chronological": options.split == "chronological",
        }
        if axes.time_order == "guessed" and any(ordered.values()):
            shown = ", ".join(map(label_text, axes.times[:6]))
            raise InputError(
                f"{max(ordered, key=ordered.__getitem__)} depends on the order of the times, and "
                f"that is a guess ({shown}). List them with --time-order, or sort the dataset."
            )
        if options.spillover > times:
            raise InputError(f"--spillover {options.spillover} is more than the {times} times.")
        if arms**options.spillover > MAX_ARMS:
            raise InputError(
                f"--spillover {options.spillover} makes more than {MAX_ARMS} sequences of the "
                f"{arms} arms. Use a shorter one."
            )
        if options.lag is not None and len(options.lag) not in (1, arms):
            raise InputError(f"--lag needs one slope, or one for each of the {arms} arms.")
        if options.distance == "ipw" and not axes.has_propensity:
            raise InputError("--distance ipw needs propensities. Name them with --propensity.")
        if options.test_times >= times:
            raise InputError(f"--test-times must leave some of the {times} times to train on.")

    @cached_property
    def by_label(self) -> np.ndarray:
        """The units' positions in the order of their labels."""
        return np.argsort(self.axes.units, kind="stable")

    @cached_property
    def ids(self) -> np.ndarray:
        """The units' ranks by label. In a sorted trial that is the same array."""
        order = self.by_label
        return order if (order[:-1] < order[1:]).all() else np.argsort(order)

    def shuffled(self, purpose: str) -> np.ndarray:
        """The units' positions in a seeded random order that follows their labels."""
        return generator(self.options.seed, purpose).permutation(self.by_label)

    @cached_property
    def pool(self) -> np.ndarray | None:
        """Positions of the donors, by label, if workers hold them; None if all stream past."""
        count = self.options.donors
        if isinstance(count, int) and count < len(self.ids):
            return self.by_label[np.sort(self.ids[self.shuffled("donors")[:count]])]
        # The cap draws as donors pass, so they must pass in an order that row order cannot change.
        unsorted = self.options.max_neighbors is not None and (np.diff(self.ids) < 0).any()
        return self.by_label if unsorted else None

    @property
    def donor_count(self) -> int:
        return len(self.ids if self.pool is None else self.pool)

    @property
    def workload(self) -> Workload:
        held_units = 0 if self.pool is None else len(self.pool)
        return Workload(*self.axes.shape, len(self.arms), held_units)

    @property
    def sample_scores(self) -> Callable[[Block], np.ndarray]:
        """Gives a sample's unbiased scores, against which a method can check its own effects."""
        return partial(
            weighting.sample_scores,
            arms=len(self.arms),
            covariates=self.roles.covariates,
            seed=self.options.seed,
            delay=self.options.spillover,
        )

    def frame(self, *dims: str) -> xr.Dataset:
        """The coordinates and attributes that the results share."""
        coords: dict[str, Any] = {
            "arm": self.arms,
            "unit": self.axes.units,
            "time": self.axes.times,
        }
        if self.options.spillover == 1:  # Its attributes hold the arms' codes.
            coords["arm"] = schema.trial_frame(self.axes)["arm"].variable
        attrs = {"settings": self.options.model_dump_json()}
        return xr.Dataset(coords={dim: coords[dim] for dim in dims}, attrs=attrs)


class Loader:
    """Makes a part of a trial into the units that the method sees."""

    def __init__(self, ids: np.ndarray, variant: Variant) -> None:
        self.ids, self.variant = ids, variant

    def load(self, part: Part) -> Units:
        return Units(self.ids, self.variant.apply(Block(**read(part))))

    def pick(self, part: Part, rows: np.ndarray) -> Units:
        return Units(self.ids[rows], self.variant.apply(Block(**read(part)).take(rows)))


class Stream:
    """Donor blocks that can be passed over again and again.

    The tasks on a worker share one stream, which keeps the first blocks that it reads for them.
    """

    def __init__(self, loaders: Sequence[Loader], *blocks: Part) -> None:
        self.loaders, self.blocks = loaders, blocks
        self._kept: dict[int, Units] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, (self.loaders, *self.blocks)

    def __call__(self) -> Iterator[Units]:
        cells = 0
        for index, (loader, part) in enumerate(zip(self.loaders, self.blocks, strict=True)):
            units = self._kept.get(index) or loader.load(part)
            cells += units.block.outcome.size
            if cells <= KEPT_CELLS and isinstance(part, StoredRows):
                self._kept[index] = units
            yield units


class Pool:
    """Donors held in memory, served in blocks of `rows`."""

    def __init__(self, units: Units, rows: int) -> None:
        self.units, self.rows = units, rows

    def __call__(self) -> Iterator[Units]:
        return (self.units.take(slice(*span)) for span in spans(len(self.units.ids), self.rows))


def _joined(order: np.ndarray, *picked: Units) -> Units:
    ids = np.concatenate([units.ids for units in picked])
    return Units(ids, Block.concatenate([units.block for units in picked])).take(order)


class Analysis(Specification):
    """A specification with its trial's cells, as arguments for tasks."""

    def __init__(
        self, trial: xr.Dataset, options: MethodOptions, rows: int, donor_rows: int
    ) -> None:
        super().__init__(schema.axes_of(trial), options)
        self.trial, self.rows, self.donor_rows = trial, rows, donor_rows
        self._names = [name for name in ("outcome", "treatment", "context") if name in trial]
        if self.rule.weighted:
            self._names.append("propensity")
        self._blocks: dict[int, list[tuple[Loader, StoredRows | Delayed]]] = {}

    def reading(self, *names: str) -> "Analysis":
        """The same analysis, whose blocks also hold the named arrays that the trial has."""
        wider = copy.copy(self)
        wider._names = [*dict.fromkeys([*self._names, *(n for n in names if n in self.trial)])]
        wider._blocks = {}
        vars(wider).pop("donors", None)
        return wider

    def blocks(self, rows: int) -> list[tuple[Loader, StoredRows | Delayed]]:
        """For each block of `rows` units, the two arguments of `Loader.load`."""
        if rows not in self._blocks:
            loaders = [Loader(self.ids[a:b], self.variant) for a, b in spans(len(self.ids), rows)]
            self._blocks[rows] = [*zip(loaders, parts(self.trial, self._names, rows), strict=True)]
        return self._blocks[rows]

    def loading(self, rows: int) -> list[Task]:
        """For each block of `rows` units, a task that gives its `Units`."""
        return [Task(Loader.load, *block) for block in self.blocks(rows)]

    def pieces(self, units: int, weight: float = 1.0) -> list[slice]:
        """Cut a sample into tasks, when each unit takes `weight` times the memory of a block's."""
        by_work = max(_PIECE_UNITS, _PIECE_WORK // (self.donor_count * len(self.axes.times)))
        by_memory = max(1, int(self.donor_rows / max(weight, 1)))
        return [slice(*span) for span in spans(units, min(by_work, by_memory))]

    def gather(self, positions: np.ndarray) -> Delayed:
        """The units at `positions`, in that order, as one `Units`."""
        rising, picks = np.sort(positions), []
        for index, (loader, part) in enumerate(self.blocks(self.donor_rows)):
            rows = rising[rising // self.donor_rows == index] - index * self.donor_rows
            if len(rows):
                picks.append(delayed(Loader.pick)(loader, part, rows))
        return delayed(_joined)(np.searchsorted(rising, positions), *picks)

    @cached_property
    def donors(self) -> Delayed:
        """One node of the graph that gives every task its stream of donors."""
        if self.pool is not None:
            return delayed(Pool)(self.gather(self.pool), self.donor_rows)
        loaders, blocks = zip(*self.blocks(self.donor_rows), strict=True)
        return delayed(Stream)(shared(list(loaders)), *blocks)


def options_of(result: xr.Dataset) -> MethodOptions:
    """The options that a stage's result was made with."""
    if "settings" not in result.attrs:
        raise InputError("This dataset is not a result of dcf: it has no `settings` attribute.")
    return MethodOptions.model_validate_json(result.attrs["settings"])
