"""Replacing results, or a trial store, so that a reader finds the old whole, or the new.

There is one way. The replacement is written aside, and its last write commits it: a record that
says every stage is done, or a store's root metadata. Moving it into place can then be cut short
and repeated, and whoever next holds the lock does that before all else.

Only the place aside differs. A folder of results holds its own, and until the move is over readers
look in both. A store's lies beside it, for all that is in a store goes when it is replaced.
"""

import os
import shutil
from contextlib import suppress

from dcf.core.errors import InputError
from dcf.store.datasets import store_kind
from dcf.store.files import (
    WORK_FOLDER,
    each,
    exists,
    filesystem,
    is_file,
    is_local,
    is_within,
    listing,
    remove,
    remove_partial_files,
)
from dcf.store.record import OUTPUTS, Record

_ROOT = "zarr.json"


def staging(folder: str) -> str:
    return f"{folder}/{WORK_FOLDER}/next"


def staging_of_store(url: str) -> str:
    return f"{url}.incoming"


def is_finished(output: str) -> bool:
    return exists(f"{output}/{_ROOT}" if output.endswith(".zarr") else output)


def placed(folder: str, stage: str) -> str:
    return f"{folder}/{OUTPUTS[stage]}"


def newest(folder: str, stage: str) -> str:
    """Where the staged analysis has a finished stage: still staged, or moved or kept in place."""
    staged = placed(staging(folder), stage)
    return staged if is_finished(staged) else placed(folder, stage)


def pending(folder: str) -> Record | None:
    """The record of what is staged. Damage to it must not shut anyone out of the old results."""
    with suppress(InputError):
        return Record.read(staging(folder))
    return None


def committed(folder: str) -> Record | None:
    """The record of staged results that are whole."""
    record = pending(folder)
    return record if record and not record.unfinished() else None


def current(folder: str) -> tuple[Record, dict[str, str]]:
    """The record of the folder's results, and the place of each stage's output."""
    if record := committed(folder):
        return record, {stage: newest(folder, stage) for stage in OUTPUTS}
    return Record.require(folder), {stage: placed(folder, stage) for stage in OUTPUTS}


def _withdraw(output: str) -> None:
    """Make an output unreadable in one step, and leave what is slow to remove for later."""
    if not (is_local(output) and os.path.islink(output)):  # What a link leads to is not ours.
        remove(f"{output}/{_ROOT}")


def _move(url: str, destination: str) -> None:
    """Put a finished store or a file in place of another. If cut short, this can be repeated."""
    (fs, source), (_, target) = filesystem(url), filesystem(destination)
    if is_file(url):
        (os.replace if is_local(url) else fs.cp_file)(source, target)
    else:
        _withdraw(destination)
        remove(destination)
        if is_local(url):
            shutil.move(source, target)
            return
        # The root metadata, which marks a store as finished, arrives last and leaves first.
        for names in (listing(url).keys() - {_ROOT}, {_ROOT}):
            each(url, lambda name: fs.cp_file(f"{source}/{name}", f"{target}/{name}"), names)
        _withdraw(url)
    remove(url)


def discard(folder: str) -> None:
    """Give up whatever is staged."""
    remove(f"{staging(folder)}/run.json")
    remove(staging(folder))


def complete(folder: str) -> None:
    """Move staged results into place, if they are whole. The caller holds the folder's lock."""
    if (record := committed(folder)) is None:
        return
    old = Record.read(folder)
    moving = [stage for stage in record.stages if newest(folder, stage) != placed(folder, stage)]
    dropped = [
        stage
        for stage in OUTPUTS
        if old and stage in old.stages.keys() - record.stages.keys()
        if not is_within(record.input.source, placed(folder, stage))
    ]
    # Plain xarray knows nothing of the staging folder, and must not find old stores beside new.
    for stage in [*moving, *dropped]:
        _withdraw(placed(folder, stage))
    for stage in moving:
        _move(placed(staging(folder), stage), placed(folder, stage))
    for stage in dropped:
        remove(placed(folder, stage))
    for stage in OUTPUTS:
        remove(f"{folder}/{WORK_FOLDER}/{stage}")
    remove_partial_files(folder, "run.json.*")
    record.write(folder)
    discard(folder)


def is_store_committed(url: str) -> bool:
    """Whether a whole trial waits to take the place of the store at `url`."""
    return store_kind(staging_of_store(url)) == "trial"


def complete_store(url: str) -> None:
    """Move a staged trial into place, if it is whole. The caller holds the store's lock."""
    if is_store_committed(url):
        _move(staging_of_store(url), url)
