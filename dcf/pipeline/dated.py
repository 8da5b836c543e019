"""Output paths with `{date}` in them, which stand for one folder a day."""

import datetime
import re

from dcf.store.files import children, exists

DATE = "{date}"


def _today() -> str:
    return datetime.datetime.now(datetime.UTC).date().isoformat()


def todays_folder(pattern: str) -> str:
    return pattern.replace(DATE, _today())


def latest_folder(pattern: str) -> str | None:
    """The last folder up to today's in which a run has begun; None without one, or any date."""
    if DATE not in pattern:
        return None
    parent, prefix = pattern.split(DATE)[0].rsplit("/", 1)
    name = re.compile(re.escape(prefix) + r"(\d{4}-\d\d-\d\d)")
    dates = {match[1] for match in map(name.match, children(parent or "/")) if match}
    folders = (pattern.replace(DATE, day) for day in sorted(dates, reverse=True) if day <= _today())
    return next((folder for folder in folders if exists(f"{folder}/run.json")), None)
