"""What makes two runs the same analysis, and which stages they can share."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from dcf import methods
from dcf.core.errors import InputError
from dcf.options.base import flag
from dcf.options.method import AFTER_TUNING, DISTANCE_OPTIONS, POPULATION_ONLY, MethodOptions
from dcf.options.settings import Settings
from dcf.options.table import TableOptions
from dcf.runs.inputs import Input, digest
from dcf.store.record import Record
from dcf.version import FORMAT_VERSION


def _keys(trial: str, method: MethodOptions) -> dict[str, str]:
    """Each stage's key covers every option that its output depends on, defaults included."""
    values = method.model_dump(mode="json")

    def without(names: frozenset[str]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name not in names}

    estimator = methods.find(method.method)
    fitted = sorted({estimator.name, *estimator.rivals})
    distances = {name: value for name, value in values.items() if name in DISTANCE_OPTIONS}
    return {
        "tune": digest(trial, without(AFTER_TUNING), fitted),
        "estimate": digest(trial, without(POPULATION_ONLY)),
        "population": digest(trial, values),
        "distances": digest(trial, distances, estimator.pool),
        "report": digest(trial, values),
    }


def stage_keys(fingerprint: str, settings: Settings) -> dict[str, str]:
    table = settings.table.changed()
    # These add columns to the trial, and change none of its cells.
    cells = {n: v for n, v in table.items() if n not in ("moderators", "weights", "cluster")}
    keys = _keys(digest(fingerprint, cells), settings.method)
    return {"ingest": digest(fingerprint, table), **keys}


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
    """The settings, resolved, with which a run goes on in a folder that holds `old`.

    A folder keeps the method that it got by default, so a job that overwrites it on a schedule
    never changes its method with an upgrade.
    """
    method = settings.method
    by_default = old is not None and "method" not in (old.asked or ())
    if old and by_default and method.method is None and not method.are_papers:
        was = _recorded_method(old).model_dump(exclude_defaults=True)
        if not MethodOptions.parse(was).are_papers:
            with suppress(InputError):  # A new option may call for the new default.
                method = methods.resolved(method.model_copy(update={"method": was["method"]}))
    return replace(settings, method=methods.resolved(method))


def was_kept(given: Settings, settings: Settings) -> bool:
    """Whether the method is the folder's, and not the one that the options alone would select."""
    return methods.resolved(given.method).method != settings.method.method


def _recorded_method(record: Record) -> MethodOptions:
    known = MethodOptions.model_fields
    return MethodOptions.parse({n: v for n, v in record.settings.items() if n in known})


def migrated(old: Record) -> Record:
    """A record of any format, in the terms of this version.

    Its keys are made again from its settings, so new options and moved defaults leave them alike.
    """
    old = old.model_copy(deep=True, update={"format_version": FORMAT_VERSION})
    if old.asked is None:  # Format 1 wrote the defaults of its time, and not who chose them.
        old.asked = ["method"] if old.settings["method"] != methods.PAPER else []
    table = {n: v for n, v in old.settings.items() if n in TableOptions.model_fields}
    settings = replace(Settings.parse(table), method=_recorded_method(old))
    for name, key in stage_keys(old.input.fingerprint, settings).items():
        if name in old.stages and name != "ingest":
            old.stages[name].key = key
    return old
