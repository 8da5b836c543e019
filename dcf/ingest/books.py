"""A table's Codebook for one role, made of its chunks', and the key to it of each of those."""

from dataclasses import dataclass
from typing import NamedTuple

from dcf.ingest.coded import Book
from dcf.ingest.scratch import Keeper, Stored
from dcf.ingest.shelf import Shelved
from dcf.ingest.values.vocabulary import Codebook, entries_before

WAITING_ENTRIES = 2**19
"""Taking books in has a cost for each entry known already, so several are taken at once."""
_SMALL_BOOK = 256


class Books:
    def __init__(self, columns: int, keeper: Keeper) -> None:
        self.codebook, self._keeper = Codebook(columns), keeper
        self.keys: dict[str, Stored] = {}
        """The "codes" of a book's entries, by its digest: daily files often list the same units."""
        self._waiting: dict[str, tuple[Book, int]] = {}
        self._entries, self._held_up_to = 0, _SMALL_BOOK

    def add(self, book: Book, start: int) -> None:
        """Take in the book of the next chunk, which begins at row `start`, now or later."""
        if book.digest not in self.keys and book.digest not in self._waiting:
            self._add_new(book, start)

    def _add_new(self, book: Book, start: int) -> None:
        self._waiting[book.digest] = book, start
        self._entries += book.entries
        if self._entries >= max(WAITING_ENTRIES, 2 * len(self.codebook.entries)):
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        books, starts = zip(*self._waiting.values(), strict=True)
        found = self.codebook.absorb([book.packed() for book in books], starts)
        large = {}
        for digest, codes in zip(self._waiting, found, strict=True):
            if len(codes) > self._held_up_to:
                large[digest] = {"codes": codes}
            else:
                self.keys[digest] = {"codes": codes.copy()}.copy
        self.keys.update(zip(large, self._keeper.put([*large.values()]), strict=True))
        self._waiting, self._entries = {}, 0


class Step(NamedTuple):
    file: str
    """Where the book lies. No two files ever have one name."""
    start: int
    key: Stored


@dataclass
class Merger:
    """How a run merged the books of its units."""

    steps: list[Step]
    codebook: Stored


class LastingBooks(Books):
    """As far as the chunks are those of the `last` run, its work on them is not done again.

    Entries are numbered in the order of their first rows, so later chunks never change a key.
    """

    def __init__(self, columns: int, keeper: Keeper, last: Merger | None) -> None:
        super().__init__(columns, keeper)
        self._last, self._held_up_to = last, 0
        self._taken: list[tuple[str, int, str]] = []

    def _add_new(self, book: Book, start: int) -> None:
        assert isinstance(book.packed, Shelved)
        done = len(self._taken)
        same = self._last.steps[done : done + 1] if self._last else []
        if same and (same[0].file, same[0].start) == (book.packed.file, start):
            self.keys[book.digest] = same[0].key
        else:
            self._catch_up()
            super()._add_new(book, start)
        self._taken.append((book.packed.file, start, book.digest))

    def _catch_up(self) -> None:
        last, self._last = self._last, None
        if last and self._taken:
            book, unused = last.codebook(), last.steps[len(self._taken) :]
            self.codebook.absorb([entries_before(book, unused[0].start) if unused else book], [0])

    def flush(self) -> None:
        self._catch_up()
        super().flush()

    def merger(self) -> Merger:
        steps = [Step(file, start, self.keys[digest]) for file, start, digest in self._taken]
        return Merger(steps, *self._keeper.put([self.codebook.packed()]))
