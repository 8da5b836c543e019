"""What makes two runs the same analysis, and which stages they can share."""

from typing import Any

from dcf.options.base import flag
from dcf.options.method import AFTER_TUNING, DISTANCE_OPTIONS, POPULATION_ONLY
from dcf.options.settings import Settings
from dcf.pipeline.inputs import Input, digest
from dcf.store.record import Record


def stage_keys(fingerprint: str, settings: Settings) -> dict[str, str]:
    """Each stage's key covers just what its output depends on.

    Options at their defaults are left out, so that a new option does not disturb old folders.
    """
    method = settings.method.changed()

    def without(names: frozenset[str]) -> dict[str, Any]:
        return {name: value for name, value in method.items() if name not in names}

    trial = digest(fingerprint, settings.table.changed())
    return {
        "ingest": trial,
        "tune": digest(trial, without(AFTER_TUNING)),
        "estimate": digest(trial, without(POPULATION_ONLY)),
        "population": digest(trial, method),
        "distances": digest(trial, {n: v for n, v in method.items() if n in DISTANCE_OPTIONS}),
        "report": digest(trial, method),
    }


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value)) or "unset"
    return "unset" if value is None else str(value)


def recorded(settings: Settings) -> dict[str, Any]:
    """The options that results depend on, as run.json holds them."""
    return {**settings.table.model_dump(mode="json"), **settings.method.model_dump(mode="json")}


def differences(old: Record, source: Input, settings: Settings) -> list[str]:
    """How a recorded analysis differs from the one asked for."""
    before = {**recorded(Settings.parse({})), **old.settings}  # Options that are new had defaults.
    found = [
        f"{flag(name)} was {_shown(before[name])} and is now {_shown(value)}"
        for name, value in recorded(settings).items()
        if before[name] != value
    ]
    if old.input.fingerprint != source.fingerprint:
        was = old.input.source
        changed = f"the input ({was}) has changed"
        found.append(changed if was == source.name else f"the input was {was}, not {source.name}")
    return found


def asked(settings: Settings) -> list[str]:
    """The recorded options that the user gave, whether or not at their defaults."""
    return sorted(settings.table.model_fields_set | settings.method.model_fields_set)


def continued(old: Record | None, settings: Settings) -> Settings:
    """The settings with which a run goes on in a folder that holds `old`."""
    return settings


def migrated(old: Record) -> Record:
    """A record of any format, in the terms of this version."""
    return old
