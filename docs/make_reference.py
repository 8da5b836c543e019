"""Print docs/reference.md from the declarations of the commands, options and variables."""

import inspect
from collections.abc import Iterator

import dcf
from dcf import methods, schema
from dcf.cli import commands
from dcf.cli.flags import default_text, placeholder
from dcf.options.base import flag
from dcf.options.method import MethodOptions
from dcf.options.roles import RoleOptions
from dcf.options.settings import RUN_GROUPS
from dcf.options.simulation import SimulationOptions

_OPENING = """\
# Reference

This page is made by `make reference`. The commands, flags, names and variables on it are the public
interface, and later releases keep them working; any other module of the package is internal.

Exit codes: 0 done, 2 bad input or usage, 1 anything else. In Python these are `dcf.InputError` and
its base class `dcf.DcfError`."""
_OPTIONS = """\
## Options

A flag is also a key in a pipeline's TOML file and a keyword in Python, with underscores for dashes.
A pipeline file has `out`, and either `input` or a `[simulate]` table; its paths are relative to the
working directory, as flags are. A switch that the file turns on is turned off by `--no-NAME`."""


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in line)} |" for line in lines)


def _first_sentence(documented: object) -> str:
    return " ".join(str(inspect.getdoc(documented)).split("\n\n")[0].split())


def _sections() -> Iterator[str]:
    yield _OPENING
    yield "## Commands"
    rows = [[f"`dcf {n}`", c.get_short_help_str(200)] for n, c in commands.commands.items()]
    yield _table(["Command", "What it does (`--help` says more)"], rows)
    yield "## Python"
    names = [name for name in dcf.__all__ if not name.startswith("_")]
    rows = [[f"`dcf.{name}`", _first_sentence(getattr(dcf, name))] for name in names]
    rows.append(
        ["`dcf.plots`", "The report's plots, on matplotlib axes; see [results](results.md)."]
    )
    yield _table(["Name", "What it is (`help()` says more)"], rows)
    yield "## Methods"
    compared = [methods.find(name) for name in methods.names()]
    rows = [
        [f"`{m.name}`", m.summary, " ".join(f"`{flag(name)}`" for name in sorted(m.options))]
        for m in compared
    ]
    yield _table(["`--method`", "What it is", "Options that not every method takes"], rows)
    yield _OPTIONS
    for group in (*RUN_GROUPS, SimulationOptions):
        rows = []
        for name, field in group.model_fields.items():
            if group is MethodOptions and name in RoleOptions.model_fields:
                continue
            value = placeholder(name, field)
            usage = f"[{name}]" if value is None else f"{flag(name)} {value.replace('|', '/')}"
            rows.append([f"`{usage.strip()}`", default_text(field), str(field.description)])
        yield f"### {group.__doc__}"
        yield _table(["Option", "Default", "Meaning"], rows)
    yield "## Variables"
    for kind, variables in schema.stores().items():
        rows = [[f"`{n}`", ", ".join(v.dims), v.dtype, v.meaning] for n, v in variables.items()]
        if kind == "tuning":
            own = {n: v for m in compared for n, v in m.stores.items() if n not in variables}
            public = {n: v for n, v in own.items() if not v.private}
            rows += [[f"`{n}`", ", ".join(v.dims), v.dtype, v.meaning] for n, v in public.items()]
        yield f"### {kind}.zarr"
        yield _table(["Variable", "Dimensions", "Type", "Meaning"], rows)


def reference() -> str:
    return "\n\n".join(_sections()) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
