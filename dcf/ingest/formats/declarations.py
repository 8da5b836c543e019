"""What the files of one table say about a column, put together: categories and value labels."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pyarrow as pa

from dcf.errors import InputError
from dcf.ingest.values.text import Declaration, as_text, fold


def _one_order(orders: Collection[tuple[str, ...]]) -> tuple[str, ...]:
    """The only order that agrees with every one of `orders`; empty if there is not just one."""
    steps = {step for order in orders for step in pairwise(order)}
    graph = TopologicalSorter({category: [] for order in orders for category in order})
    for earlier, later in steps:
        graph.add(later, earlier)
    try:
        merged = tuple(graph.static_order())
    except CycleError:
        return ()
    return merged if steps.issuperset(pairwise(merged)) else ()


class Declarations:
    def __init__(self) -> None:
        self._labels: dict[str, str] = {}
        self._orders: set[tuple[str, ...]] = set()
        self._ordered = True

    def add_labels(self, labels: Mapping[str, str], column: str, file: str, strict: bool) -> None:
        """If `strict`, a code must mean the same in every file."""
        for code, label in labels.items():
            if fold(known := self._labels.setdefault(code, label)) != fold(label) and strict:
                raise InputError(
                    f"In column {column!r}, {code} is labelled {label!r} in {file} and {known!r} "
                    "in an earlier file. Give the files the same codes."
                )

    def add_categories(self, array: pa.DictionaryArray) -> None:
        self._orders.add(tuple(dict.fromkeys(as_text(array.dictionary).to_pylist())))
        self._ordered &= array.type.ordered

    def result(self) -> Declaration:
        # Unordered categories that differ between parts were found in the rows, not chosen.
        chosen = self._ordered or len(self._orders) == 1
        categories = _one_order(self._orders) if chosen else ()
        ordered = self._ordered and bool(categories)
        return Declaration(bool(self._orders), categories, ordered, self._labels)
