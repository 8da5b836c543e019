"""The commands that put questions to a trial or to a finished analysis."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

import dcf
from dcf.cli.flags import GroupedCommand, given, with_flags
from dcf.core.errors import InputError
from dcf.options.execution import ClusterOptions
from dcf.options.spectrum import SpectrumOptions
from dcf.options.table import TableOptions

if TYPE_CHECKING:
    from xarray import Dataset

_folder = click.argument("folder", metavar="DIR")
_json = click.option("--json", "as_json", is_flag=True, help="Print every variable, as JSON.")
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help=ClusterOptions.model_fields["scheduler"].description
)


@contextmanager
def _computing_on(scheduler: str | None) -> Iterator[None]:
    """The cluster at that address, or else this process's threads."""
    import dask

    from dcf.execution.cluster import Deployment

    with ExitStack() as stack:
        workers = Deployment(ClusterOptions.parse({"scheduler": scheduler}), stack).connect()
        if workers:
            stack.enter_context(dask.config.set(scheduler=workers.client))
        yield


def _show(study: str, found: "Dataset", as_json: bool = False) -> None:
    from dcf.studies import text

    click.echo(text.as_json(found) if as_json else "\n".join(text.LAYOUTS[study](found)))


def show_implied(results: "dcf.Results", scheduler: str | None) -> None:
    """Print the studies that a run's own options call for."""
    options = results._facts.options
    if options.lag is None and not options.test_times:
        return
    with _computing_on(scheduler):
        if options.lag is not None:
            click.echo()
            _show("excursion", dcf.average_excursion(results))
        if options.test_times:
            click.echo()
            _show("validation", dcf.validate(results))


@click.command()
@_folder
@click.option(
    "--table",
    metavar="FILE",
    help="Another policy to value: a long table of unit, time, arm and probability.",
)
@click.option("--held-out", is_flag=True, help="Score that policy at the run's test times only.")
@click.option("--minimize", is_flag=True, help="Lower outcomes are better.")
@_scheduler
@_json
def policy(
    folder: str,
    table: str | None,
    held_out: bool,
    minimize: bool,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Show the best arms and the regret of the policy that ran, or another policy's value."""
    if table is not None and minimize:
        raise InputError("--minimize picks arms, and --table gives them. Leave one of the two out.")
    if table is None and held_out:
        raise InputError("--held-out needs --table. The regret is always scored out of sample.")
    with _computing_on(scheduler):
        if table is None:
            _show("regret", dcf.regret(folder, minimize=minimize), as_json)
        else:
            _show("value", dcf.policy_value(folder, table, held_out=held_out), as_json)


@click.command()
@_folder
@click.option(
    "--min-neighbors", metavar="N", default=1, help="Score estimates from this many or more. [1]"
)
@_scheduler
@_json
def validate(folder: str, min_neighbors: int, scheduler: str | None, as_json: bool) -> None:
    """Compare estimates with outcomes at the times that a run's --test-times held out."""
    with _computing_on(scheduler):
        _show("validation", dcf.validate(folder, min_neighbors=min_neighbors), as_json)


@click.command()
@_folder
@_scheduler
@_json
def excursion(folder: str, scheduler: str | None, as_json: bool) -> None:
    """Show the average excursion effect of a run with --lag."""
    with _computing_on(scheduler):
        _show("excursion", dcf.average_excursion(folder), as_json)


@with_flags(SpectrumOptions, TableOptions)
@click.command(cls=GroupedCommand)
@click.argument("trial", metavar="INPUT")
@_scheduler
@_json
def spectrum(trial: str, scheduler: str | None, as_json: bool, **flags: Any) -> None:
    """Show each arm's singular values, to see whether the trial is low-dimensional.

    INPUT is a trial store or a results folder, which are read in blocks, or a table, which is read
    into memory.
    """
    with _computing_on(scheduler):
        _show("spectrum", dcf.spectrum(trial, **given(flags)), as_json)


COMMANDS = (policy, validate, excursion, spectrum)
