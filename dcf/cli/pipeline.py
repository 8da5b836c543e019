"""The commands that make results, and the one that watches them."""

import json
import os
import sys
from typing import Any

import click

import dcf
from dcf.cli.flags import GroupedCommand, given, with_flags
from dcf.cli.results import show_implied
from dcf.options.execution import ClusterOptions
from dcf.options.settings import RUN_GROUPS
from dcf.options.simulation import SimulationOptions
from dcf.options.table import TableOptions


def _streams_are_apart() -> bool:
    try:
        return not os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return True


@with_flags(*RUN_GROUPS)
@click.command(cls=GroupedCommand)
@click.argument("trial", metavar="INPUT")
@click.option("--out", metavar="DIR", help="Folder for the results; {date} stands for today.")
def run(trial: str, out: str | None, **flags: Any) -> None:
    """Estimate every unit's mean outcome at every time under every arm.

    \b
    Example:
      dcf run steps.csv --out results --unit user --time day --treatment message \\
          --outcome steps --propensity 0.5 --moderators age

    INPUT is a long table (a file, folder, glob or URL), a trial store, a zarr dataset, or a
    pipeline's TOML file, whose options the flags override. The same command again resumes.
    """
    from dcf.api import launch

    if (results := launch(trial, out, given(flags))) is None:
        return
    # The summary holds the warnings too, so a reader of both streams needs them only once.
    for warning in results.warnings if _streams_are_apart() else ():
        click.echo(f"Warning: {warning}", err=True)
    click.echo(results.summary())
    show_implied(results, flags["scheduler"])


def _report_trial(trial: Any, out: str) -> None:
    from dcf.store.files import redact

    sizes = " × ".join(f"{trial.sizes[dim]:,} {dim}s" for dim in ("unit", "time"))
    click.echo(f"The trial of {sizes} is in {redact(out)}.")


@with_flags(TableOptions, ClusterOptions)
@click.command(cls=GroupedCommand)
@click.argument("table", metavar="INPUT")
@click.option("--out", metavar="STORE", required=True, help="Where to put it, such as trial.zarr.")
def ingest(table: str, out: str, **flags: Any) -> None:
    """Read a long table into a trial store, for several runs to share."""
    _report_trial(dcf.read_trial(table, out, **given(flags)), out)


@with_flags(SimulationOptions, ClusterOptions)
@click.command(cls=GroupedCommand)
@click.option("--out", metavar="STORE", required=True, help="Where to put it, such as trial.zarr.")
def simulate(out: str, **flags: Any) -> None:
    """Simulate a trial, and store its true means beside it."""
    _report_trial(dcf.simulate(out, **given(flags)), out)


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(folder: str, as_json: bool) -> None:
    """Show the stages of the run in DIR, and how far they are."""
    from dcf.runs import status as watching

    found = watching.status(folder)
    click.echo(json.dumps(found, indent=2) if as_json else watching.status_text(found))


COMMANDS = (run, ingest, simulate, status)
