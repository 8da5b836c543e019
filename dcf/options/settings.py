"""All the options of a run together, from keywords, flags or a TOML file."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcf.core.errors import InputError, nearest
from dcf.options.base import Options
from dcf.options.execution import TLS_OPTIONS, ExecutionOptions
from dcf.options.method import MethodOptions
from dcf.options.simulation import SimulationOptions
from dcf.options.table import TableOptions

RUN_GROUPS: tuple[type[Options], ...] = (TableOptions, MethodOptions, ExecutionOptions)


def sort_options(values: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """Parse each of `groups` from the values that belong to it. Any other name is an error."""
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            raise InputError(f"There is no option {name!r} here.{nearest(name, known)}")
    return [g.parse({n: v for n, v in values.items() if n in g.model_fields}) for g in groups]


@dataclass(frozen=True)
class Settings:
    table: TableOptions
    method: MethodOptions
    execution: ExecutionOptions

    @staticmethod
    def parse(values: Mapping[str, Any]) -> "Settings":
        table, method, execution = sort_options(values, *RUN_GROUPS)
        return Settings(table.for_analysis(method.control), method, execution)


def underscored(table: Mapping[str, Any]) -> dict[str, Any]:
    """A key may be spelled with dashes, so TOML itself does not notice one that is repeated."""
    spelled: dict[str, str] = {}
    for key in table:
        if (first := spelled.setdefault(key.replace("-", "_"), key)) != key:
            raise InputError(f"The keys {first!r} and {key!r} are the same option. Give it once.")
    return {name: table[key] for name, key in spelled.items()}


def read_pipeline(path: str | Path) -> dict[str, Any]:
    """A pipeline file's `input`, `out` and options. A [simulate] table stands in for the input."""
    try:
        values = underscored(tomllib.loads(Path(path).read_text("utf-8-sig")))
    except OSError as error:
        raise InputError(f"Cannot read the pipeline {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    known = ["input", "out", "simulate", *(n for group in RUN_GROUPS for n in group.model_fields)]
    for key in values:
        if key not in known:
            raise InputError(f"{path} has the unknown key {key!r}.{nearest(key, known)}")
    if ("input" in values) == ("simulate" in values):
        raise InputError(f"{path} needs either an `input` key or a [simulate] table.")
    for key, kind in (("input", str), ("out", str), ("simulate", dict), ("slurm", dict)):
        if not isinstance(values.get(key, kind()), kind):
            raise InputError(f"In {path}, `{key}` must be {'text' if kind is str else 'a table'}.")
    if "simulate" in values:
        values["input"] = SimulationOptions.parse(underscored(values.pop("simulate")))
    return values


def overridden(pipeline: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A cluster that the flags name replaces the pipeline's, of whatever kind."""
    replaced: tuple[str, ...] = ()
    if flags.get("scheduler"):
        replaced = ("workers", "slurm")
    elif flags.get("workers") or flags.get("slurm"):
        replaced = ("scheduler", *TLS_OPTIONS)
    return {**{name: value for name, value in pipeline.items() if name not in replaced}, **flags}
