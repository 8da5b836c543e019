"""The one pass over the source, which leaves its rows in scratch."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from dcf.errors import InputError
from dcf.ingest.columns import holds, option_of
from dcf.ingest.formats.batches import Batches
from dcf.ingest.formats.piece import Reading
from dcf.ingest.scratch import Arrays, Scratch, Stored
from dcf.ingest.values.features import FeatureColumn
from dcf.ingest.values.labels import MAX_SPELLINGS, availability
from dcf.ingest.values.numerals import NumberColumn
from dcf.ingest.values.spacing import drop_seconds
from dcf.ingest.values.text import Declaration, Values, as_text, to_numpy
from dcf.ingest.values.vocabulary import Combinations, Vocabulary

MAX_UNITS = 20_000_000
MAX_TIME_LABELS = 5_000_000


class CodedRows:
    """A source read to its end: labels as codes into vocabularies, numbers as float64."""

    def __init__(
        self, batches: Batches, reading: Reading, scratch: Scratch, progress: Callable[[int], None]
    ) -> None:
        self.batches, self.reading = batches, reading
        self.chunks: list[Stored] = []
        self.numbers: dict[str, NumberColumn] = {}
        self.features: dict[str, FeatureColumn] = {}
        self.combinations: dict[str, Combinations] = {}
        """Of the columns of "unit", and of those of "time"."""
        self._vocabularies: dict[str, Vocabulary] = {}
        row = 0
        for batch in batches:
            if not row:
                self._begin()
            self.chunks.append(scratch.put(self._encode(batch, row)))
            row += len(batch)
            progress(row)
        if not row:
            raise InputError("The table is empty: it has no rows of data.")

    def roles(self, option: str) -> list[str]:
        return [role for role in self.reading.columns.names if option_of(role) == option]

    def _begin(self) -> None:
        options, remarks = self.reading.options, self.reading.remarks
        for role, name in self.reading.columns.names.items():
            if holds(role) == "number":
                self.numbers[role] = NumberColumn(name, options, remarks)
            elif holds(role) == "feature":
                self.features[role] = FeatureColumn(name, option_of(role), options, remarks)
            else:
                self._vocabularies[role] = Vocabulary()
        self.combinations = {axis: Combinations(len(self.roles(axis))) for axis in ("unit", "time")}

    def _encode(self, batch: pa.Table, row: int) -> Arrays:
        def place(index: int) -> str:
            return self.batches.place(row + index)

        arrays = {}
        for role, vocabulary in self._vocabularies.items():
            column = batch[role]
            if role == "time":
                column = drop_seconds(column, self.reading.options)
            elif holds(role) == "id" and pa.types.is_floating(column.type):
                self._refuse_rounded_ids(role, to_numpy(column), row)
            arrays[role] = vocabulary.encode(column, row)
            self._check_size(role, len(vocabulary))
        for axis, combinations in self.combinations.items():
            arrays[axis] = combinations.encode([arrays.pop(r) for r in self.roles(axis)], row)
            self._check_size(axis, len(combinations))
        readings = {
            role: numbers.read(batch[role], place) for role, numbers in self.numbers.items()
        }
        readings |= {r: f.encode(batch[r], row, place) for r, f in self.features.items()}
        for role, reading in readings.items():
            arrays |= {f"{role} {mark}": values for mark, values in reading.items()}
        return arrays

    def _refuse_rounded_ids(self, role: str, ids: np.ndarray, row: int) -> None:
        if (rounded := np.abs(ids) > 2.0 ** (np.finfo(ids.dtype).nmant + 1)).any():
            index = int(np.argmax(rounded))
            raise InputError(
                f"Column {self.reading.columns.names[role]!r} holds {ids[index]} in "
                f"{self.batches.place(row + index)}, too long for a {ids.dtype} to keep every "
                "digit. Store ids as text or integers."
            )

    def _check_size(self, role: str, distinct: int) -> None:
        name = self.reading.columns.names[role]
        if holds(role) in ("id", "time"):
            limit = MAX_UNITS if holds(role) == "id" else MAX_TIME_LABELS
            if distinct > limit:
                fix = "" if holds(role) == "id" else ", and bin raw timestamps with --time-bin"
                raise InputError(
                    f"Column {name!r} has more than {limit:,} different values, which is the "
                    f"limit. Check that --{option_of(role)} names the right column{fix}."
                )
        elif distinct > MAX_SPELLINGS:
            if role == "available":
                availability(self.values(role), self.reading.options)
            raise self.values(role).too_many(role, f"more than {MAX_SPELLINGS:,}")

    def declared(self, role: str) -> Declaration:
        return self.batches.declarations[role].result()

    def values(self, role: str) -> Values:
        feature = self.features.get(role)
        vocabulary = self._vocabularies[role] if feature is None else feature.vocabulary
        return Values(
            self.reading.columns.names[role],
            as_text(vocabulary.values),
            lambda index: self.batches.place(int(vocabulary.first_rows[index])),
            self.declared(role),
            pa.types.is_floating(vocabulary.values.type),
        )
