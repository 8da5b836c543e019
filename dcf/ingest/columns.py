"""Which of a table's columns play which role."""

import re
from collections.abc import Iterable, Sequence

from dcf.core.errors import InputError, nearest
from dcf.core.labels import listing, tidy
from dcf.ingest.log import Remarks
from dcf.ingest.values.text import fold
from dcf.options.roles import TIME
from dcf.options.table import TableOptions
from dcf.schema.trial import OPTIONAL

HEADER_SEARCH_ROWS = 100
"""How far down a file its header may be."""

_REQUIRED = {"unit": "id", "time": "time", "treatment": "level", "outcome": "number"}


def option_of(role: str) -> str:
    return role.split()[0]


def holds(role: str) -> str:
    """How the values of a role's column are read."""
    option = option_of(role)
    return _REQUIRED.get(option) or OPTIONAL[option].holds


def optional_names(options: TableOptions) -> dict[str, str]:
    """By role, the optional columns that `options` name. A feature has one role however used."""
    names: dict[str, str] = {}
    features = {"", TIME}
    for option, column in OPTIONAL.items():
        given = getattr(options, option)
        if column.holds == "feature":
            for name in given or ():
                if name not in features:
                    features.add(name)
                    names[f"{option} {len(names)}"] = name
        elif given and not (option == "propensity" and options.fixed_propensity):
            names[option] = given
    return names


def refuse_second_role(role: str, other: str, name: str) -> None:
    """Refuse a column for `role` that it cannot share with `other`, which came first."""
    option, earlier = option_of(role), option_of(other)
    if holds(role) == "feature" and earlier in ("treatment", "outcome"):
        raise InputError(
            f"--{option} names {name!r}, which is the {earlier}. Covariates and moderators must "
            "be measured before the arm is given: leave it out, or name its earlier value."
        )
    shared = any(o in OPTIONAL and OPTIONAL[o].shared for o in (option, earlier))
    if not shared or (option, earlier) == ("cluster", "outcome"):
        raise InputError(
            f"--{earlier} and --{option} both name column {name!r}. Each needs a column of its own."
        )


def further_header_rows(rows: Sequence[Sequence[str]]) -> int:
    """How many rows below the header, which is the first of `rows`, describe the columns again.

    Qualtrics adds one of questions, which repeats some of the names, and one of import ids.
    """
    count = 0
    for index, row in enumerate(rows[1:3], 1):
        echoes = sum(bool(a) and fold(a) == fold(b) for a, b in zip(rows[0], row, strict=False))
        numbers = any(re.fullmatch(r"[-+\d.,/: ]*\d", cell) for cell in row)
        if any(cell.startswith('{"ImportId"') for cell in row) or (
            index == 1 and echoes > 1 and not numbers
        ):
            count = index
    return count


class ColumnFinder:
    """Finds the wanted columns in each file's header, and holds every file to the first one's.

    A role is an option's name, with a number where the option names several columns: "time",
    "time 2".
    """

    def __init__(self, options: TableOptions, remarks: Remarks) -> None:
        self.names: dict[str, str] = {}
        """Each role's column, as the first file spells it."""
        self.same_as_time: list[str] = []
        """The features that are the time column, and so need no reading of their own."""
        self.first_file = ""
        self._options, self._remarks = options, remarks
        named = [*(getattr(options, role) for role in _REQUIRED), *optional_names(options).values()]
        parts = [*options.unit.split(","), *options.time.split(",")]
        self._sought = {fold(name) for name in (*named, *parts) if name}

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
            role: _position(header, name, option_of(role), file)
            for role, name in self._named(header).items()
        }
        for role, column in OPTIONAL.items():
            if column.found_by_name and getattr(self._options, role) is None:
                self._adopt(role, header, file, positions)
        roles: dict[int, str] = {}
        for role, position in positions.items():
            if (other := roles.setdefault(position, role)) != role:
                refuse_second_role(role, other, header[position])
        if "time 2" not in positions and not self._options.time_since_start:
            same = [r for r, i in positions.items() if roles[i] == "time" and holds(r) == "feature"]
            self.same_as_time = [optional_names(self._options)[role] for role in same]
            positions = {role: i for role, i in positions.items() if role not in same}
        self._remark_on_time(header, positions)
        self.agree({role: header[position] for role, position in positions.items()}, file)
        return positions

    def agree(self, names: dict[str, str], file: str) -> None:
        """Hold a file's columns, by role, to the first file's."""
        if not self.names:
            self.names, self.first_file = names, file
        if differing := sorted(names.keys() ^ self.names.keys()):
            raise InputError(
                f"Only one of {self.first_file} and {file} has a column {differing[0]!r}. Add "
                f"it to every file, or give --{option_of(differing[0])} '' to ignore it."
            )

    def _named(self, header: Sequence[str]) -> dict[str, str]:
        options = self._options
        names = {role: getattr(options, role) for role in _REQUIRED}
        for role in ("unit", "time"):
            if fold(names[role]) not in map(fold, header):
                names[role], *more = names[role].split(",")
                names |= {f"{role} {number}": name for number, name in enumerate(more, 2)}
        return names | optional_names(options)

    def _remark_on_time(self, header: list[str], positions: dict[str, int]) -> None:
        options = self._options
        named = TIME in (*(options.covariates or ()), *(options.moderators or ()))
        if named and TIME in header and header.index(TIME) != positions["time"]:
            self._remarks.warn(
                f"As a covariate or moderator, {TIME} is the trial's time ({options.time}), and "
                f"not column {TIME!r}. Rename that column to use it."
            )

    def _adopt(self, role: str, header: list[str], file: str, positions: dict[str, int]) -> None:
        """Use an optional column that has its role's name, though no option names it."""
        if role not in map(fold, header):
            return
        taken = [i for other, i in positions.items() if holds(other) != "feature"]
        if (position := _position(header, role, role, file)) not in taken:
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
    if not found and role == "propensity" and re.fullmatch(r"[-+]?[\d.,/]+%?", name):
        raise InputError(f"--propensity cannot be {name}: a probability is above 0 and below 1.")
    if not found:
        raise InputError(
            f"There is no column {name!r} in {file}.{nearest(name, header)} Name the {role} "
            f"column with --{role}; the columns are {listing(filter(None, header), 30)}."
        )
    return found[0]
