"""What the files of one table say about a column, put together: categories and value labels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pyarrow as pa

from dcf.core.errors import InputError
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


@dataclass
class Declarations:
    labels: list[tuple[str, Mapping[str, str]]] = field(default_factory=list)
    """Each set of value labels, after the first file to have it."""
    orders: set[tuple[str, ...]] = field(default_factory=set)
    ordered: bool = True

    def add_labels(self, labels: Mapping[str, str], file: str) -> None:
        if all(labels != known for _, known in self.labels):
            self.labels.append((file, labels))

    def add_categories(self, array: pa.DictionaryArray) -> None:
        self.orders.add(tuple(dict.fromkeys(as_text(array.dictionary).to_pylist())))
        self.ordered &= array.type.ordered

    def absorb(self, later: "Declarations") -> None:
        for file, labels in later.labels:
            self.add_labels(labels, file)
        self.orders |= later.orders
        self.ordered &= later.ordered

    def result(self, column: str, strict: bool) -> Declaration:
        """If `strict`, a code must mean the same in every file."""
        merged: dict[str, str] = {}
        for file, labels in self.labels:
            for code, label in labels.items():
                if fold(known := merged.setdefault(code, label)) != fold(label) and strict:
                    raise InputError(
                        f"In column {column!r}, {code} is labelled {label!r} in {file} and "
                        f"{known!r} in an earlier file. Give the files the same codes."
                    )
        # Unordered categories that differ between parts were found in the rows, not chosen.
        chosen = self.ordered or len(self.orders) == 1
        categories = _one_order(self.orders) if chosen else ()
        return Declaration(bool(self.orders), categories, self.ordered and bool(categories), merged)
