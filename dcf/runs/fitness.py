"""What a scheduler or a worker must have, before it is sent any work."""

from collections.abc import Callable, Mapping
from typing import Any

from dcf.version import __version__

# How many parts of each version must agree. Functions travel as bytecode, which crashes another
# minor version of Python; graphs and arrays travel as pickles of their libraries' internals.
_AGREEING_PARTS = {"python": 2, "dask": 2, "distributed": 2, "numpy": 1, "pandas": 1}


def version_fault(theirs: Mapping[str, Any]) -> str:
    """How a process differs from this one, given its answer to Dask's `versions`; or nothing."""
    from distributed.versions import get_versions

    ours = get_versions()["packages"]
    for name, parts in _AGREEING_PARTS.items():
        found, wanted = theirs["packages"].get(name), ours[name]
        if found and wanted and found.split(".")[:parts] != wanted.split(".")[:parts]:
            shown = name.replace("python", "Python")
            found, wanted = (".".join(version.split(".")[:3]) for version in (found, wanted))
            return (
                f"has {shown} {found}, and this is {shown} {wanted}. Use the same version on "
                "every machine."
            )
    return ""


def examination(stores: dict[str, str]) -> Callable[[], str]:
    """A function that says what is wrong with the process that calls it.

    `stores` maps a file that it must see to the name of its store. The function is nested, so
    that it is sent whole to a process without dcf.
    """
    wanted = __version__

    def fault() -> str:
        try:
            from dcf.version import __version__ as found

            if found != wanted:
                return f"has dcf {found}, and this is dcf {wanted}. Install the same version there."
            from dcf.store.files import exists
        except ImportError as error:
            return f"has no working dcf ({error}). Install dcf {wanted} there."
        for url, store in stores.items():
            try:
                reason = "" if exists(url) else "it is not there"
            except Exception as error:  # Each file system has errors of its own.
                reason = str(error) or type(error).__name__
            if reason:
                return (
                    f"cannot see the store {store}: {reason}. Use a shared file system or an "
                    "object store, and give the workers the same credentials."
                )
        return ""

    return fault
