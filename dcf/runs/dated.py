"""Output paths with `{date}` in them, which stand for one folder a day."""

import datetime
import re

from dcf.store.files import WORK_FOLDER, children, exists

DATE = "{date}"
_DAYS_RECALLED = 8
"""More than one, for a run may have been killed before it had taken over the last one's parts."""


def _today() -> str:
    return datetime.datetime.now(datetime.UTC).date().isoformat()


def todays_folder(pattern: str) -> str:
    return pattern.replace(DATE, _today())


def past_folders(pattern: str) -> list[str]:
    """The folders of the days up to today that there may be, latest first; none without a date."""
    if DATE not in pattern:
        return []
    parent, prefix = pattern.split(DATE)[0].rsplit("/", 1)
    name = re.compile(re.escape(prefix) + r"(\d{4}-\d\d-\d\d)")
    dates = {match[1] for match in map(name.match, children(parent or "/")) if match}
    return [pattern.replace(DATE, day) for day in sorted(dates, reverse=True) if day <= _today()]


def latest_folder(pattern: str) -> str | None:
    """The last folder up to today's in which a run has begun."""
    return next((folder for folder in past_folders(pattern) if exists(f"{folder}/run.json")), None)


def read_folder(folder: str) -> str:
    """Where a run keeps the parts of a table that it has read."""
    return f"{folder}/{WORK_FOLDER}/read"


def read_folders(pattern: str) -> list[str]:
    """Where today's run may find parts that are read already, latest first."""
    folders = dict.fromkeys([todays_folder(pattern), *past_folders(pattern)[:_DAYS_RECALLED]])
    return [*map(read_folder, folders)]
