"""The errors that dcf raises on purpose. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class DcfError(Exception):
    """A failure whose message names the cause and the fix."""

    exit_code = 1


class InputError(DcfError, ValueError):
    """The input or the options cannot be used as they are."""

    exit_code = 2


class StoreError(DcfError):
    """A store is damaged or cannot be written."""


class ClusterError(DcfError):
    """The cluster cannot do the work."""


def nearest(name: str, known: Iterable[object]) -> str:
    """A sentence that suggests the known name closest to `name`, or nothing if none is close."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    matches = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    return f" Did you mean {by_folded[matches[0]]!r}?" if matches else ""
