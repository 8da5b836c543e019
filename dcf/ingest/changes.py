"""What a run notes of its table for the next one, and what has changed in between."""

from collections.abc import Mapping
from typing import Any

from dcf.ingest.formats.fingerprint import Contents

_NAMED = 5


def index_of(contents: Contents, trial: str, account: Mapping[str, Any]) -> dict[str, Any]:
    """`trial` identifies the content together with the options."""
    totals = {key: account[key] for key in ("rows_read", "units", "times")}
    return {
        "trial": trial,
        "files": {file.name: file.digest for file in contents.files},
        "seals": {file.seal: file.digest for file in contents.files if file.seal},
        "totals": totals | {"arms": [*account["arms"]]},
        "changes": account.get("changes"),
    }


def changes_since(last: Mapping[str, Any], contents: Contents, trial: str) -> dict[str, Any] | None:
    """For the account. `last` is the index of the run before, or empty."""
    if not last or last["trial"] == trial:  # This is that run again, mending its trial.
        return last.get("changes")
    before, now = last["files"], {file.name: file.digest for file in contents.files}
    if before == now or not now:
        return None
    names = {
        "new": [name for name in now if name not in before],
        "changed": [name for name in now if before.get(name, now[name]) != now[name]],
        "removed": [name for name in before if name not in now],
    }
    counts = {kind: len(found) for kind, found in names.items()}
    return {
        "files": counts | {"unchanged": len(now) - counts["new"] - counts["changed"]},
        "names": {kind: found[:_NAMED] for kind, found in names.items()},
        "before": last["totals"],
    }
