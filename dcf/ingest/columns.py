"""Which of a table's columns play which role."""

from collections.abc import Iterable, Sequence

from dcf.errors import InputError, nearest
from dcf.ingest.account import Remarks
from dcf.ingest.values.text import fold
from dcf.labels import listing, tidy
from dcf.options.table import TableOptions

HEADER_SEARCH_ROWS = 100
"""How far down a file its header may be."""

NUMERIC_ROLES = ("outcome", "propensity")

_REQUIRED = ("unit", "time", "treatment", "outcome")
_OPTIONAL = ("available", "propensity", "context")


class Columns:
    """Finds the wanted columns in each file's header, and holds every file to the first one's.

    A role is an option's name, but for the time columns, which are "time", "time 2" and so on.
    """

    def __init__(self, options: TableOptions, remarks: Remarks) -> None:
        self.names: dict[str, str] = {}
        """Each role's column, as the first file spells it."""
        self._options, self._remarks = options, remarks
        self._first_file = ""
        named = [getattr(options, role) for role in _REQUIRED + _OPTIONAL]
        self._sought = {fold(name) for name in (*named, *options.time.split(",")) if name}

    def score(self, row: Iterable[str]) -> int:
        """How many of the wanted names `row` holds: the header is the row with the most."""
        return len(self._sought.intersection(map(fold, row)))

    def find_header(self, rows: Sequence[Sequence[str]]) -> int:
        """The index of the header among a file's first rows, or else of its first full row."""
        filled = [sum(map(bool, row)) for row in rows]
        half = max(filled) / 2
        merits = [(self.score(row), count > half) for row, count in zip(rows, filled, strict=True)]
        return merits.index(max(merits))

    def locate(self, header: Sequence[str], file: str) -> dict[str, int]:
        """The position in `header` of each role's column."""
        header = [tidy(name) for name in header]
        positions = {
            role: _position(header, name, role.split()[0], file)
            for role, name in self._named(header).items()
        }
        for role in _OPTIONAL:
            if getattr(self._options, role) is None:
                self._adopt(role, header, file, positions)
        roles: dict[int, str] = {}
        for role, position in positions.items():
            # A context may well be a part of the time, such as the slot of the day.
            if role != "context" and (other := roles.setdefault(position, role)) != role:
                raise InputError(
                    f"--{other.split()[0]} and --{role.split()[0]} both name column "
                    f"{header[position]!r}. Each needs a column of its own."
                )
        if not self.names:
            self._first_file = file
            self.names = {role: header[position] for role, position in positions.items()}
        if differing := sorted(positions.keys() ^ self.names.keys()):
            raise InputError(
                f"Only one of {self._first_file} and {file} has a column {differing[0]!r}. Add "
                f"it to every file, or give --{differing[0].split()[0]} '' to ignore it."
            )
        return positions

    def _named(self, header: Sequence[str]) -> dict[str, str]:
        options = self._options
        names = {role: getattr(options, role) for role in _REQUIRED}
        if fold(options.time) not in map(fold, header):
            names["time"], *more = options.time.split(",")
            names |= {f"time {number}": name for number, name in enumerate(more, 2)}
        return names | {role: name for role in _OPTIONAL if (name := getattr(options, role))}

    def _adopt(self, role: str, header: list[str], file: str, positions: dict[str, int]) -> None:
        """Use an optional column that has its role's name, though no option names it."""
        if role not in map(fold, header):
            return
        if (position := _position(header, role, role, file)) not in positions.values():
            positions[role] = position
            name = header[position]
            self._remarks.note(f"Column {name!r} was used as --{role}; --{role} '' ignores it.")


def _position(header: Sequence[str], name: str, role: str, file: str) -> int:
    found = [i for i, column in enumerate(header) if column == tidy(name)] or [
        i for i, column in enumerate(header) if fold(column) == fold(name)
    ]
    if len(found) > 1:
        raise InputError(
            f"There are {len(found)} columns named {name!r} in {file} (numbers "
            f"{', '.join(str(i + 1) for i in found)}). Rename all but the one for --{role}."
        )
    if not found:
        raise InputError(
            f"There is no column {name!r} in {file}.{nearest(name, header)} Name the {role} "
            f"column with --{role}; the columns are {listing(filter(None, header), 30)}."
        )
    return found[0]
