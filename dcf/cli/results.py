"""The commands that look at finished results, and put further questions to them."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import click

import dcf
from dcf.cli.flags import GroupedCommand, given, with_flags
from dcf.core.errors import InputError
from dcf.options.execution import ClusterOptions
from dcf.options.spectrum import SpectrumOptions
from dcf.options.table import TableOptions

_folder = click.argument("folder", metavar="DIR")
_json = click.option("--json", "as_json", is_flag=True, help="Print every variable, as JSON.")
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help=ClusterOptions.model_fields["scheduler"].description
)


@click.command()
@_folder
def report(folder: str) -> None:
    """Write DIR/report.html again."""
    from dcf.report.page import write_report
    from dcf.store.files import redact

    click.echo(f"The report is {redact(write_report(dcf.open_results(folder)))}.")


@click.command()
@_folder
@click.option("--unit", required=True, help="The unit's label.")
@click.option("--time", required=True, help="The time's label; a date goes year first.")
@click.option(
    "--show", type=click.IntRange(0), metavar="N", help="List the N nearest neighbours. [10]"
)
def explain(folder: str, unit: str, time: str, show: int | None) -> None:
    """Show one cell's estimates, and the neighbours behind them."""
    from dcf.results.explain import as_text

    explanation = dcf.open_results(folder).explain(unit, time)
    click.echo(explanation if show is None else as_text(explanation, show))


@click.command()
@_folder
@click.option(
    "--out", metavar="FILE", required=True, help="A .parquet, .csv, .csv.gz, .md or .tex file."
)
@click.option(
    "--table",
    metavar="cells|effects|population|by-unit|by-time|summary",
    help="Which table; summary has every effect with its test. [cells; for .md and .tex, summary]",
)
@click.option("--unit", multiple=True, help="Keep this unit; repeat the flag for more.")
@click.option("--time", multiple=True, help="Keep this time; repeat the flag for more.")
@click.option("--arm", multiple=True, help="Keep this arm; repeat the flag for more.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it is there.")
def export(
    folder: str, out: str, table: str | None, overwrite: bool, **kept: tuple[str, ...]
) -> None:
    """Write a table of results as Parquet, CSV, Markdown or LaTeX."""
    from dcf.core.labels import counted
    from dcf.results import export as files
    from dcf.store.files import redact

    table = files.default_table(out) if table is None else table
    tidy = dcf.open_results(folder)._table(table, **{dim: kept[dim] or None for dim in kept})
    click.echo(f"Wrote {counted(files.export(tidy, out, overwrite), 'row')} to {redact(out)}.")


def _show(study: Callable[[], Any], scheduler: str | None, as_json: bool = False) -> None:
    """Compute a study on the cluster at that address, or else on threads, and print it."""
    import dask

    from dcf.execution.cluster import Deployment
    from dcf.studies import text

    with ExitStack() as stack:
        workers = Deployment(ClusterOptions.parse({"scheduler": scheduler}), stack).connect()
        if workers:
            stack.enter_context(dask.config.set(scheduler=workers.client))
        found = study()
        click.echo(text.as_json(found) if as_json else text.as_text(found))


def show_implied(results: "dcf.Results", scheduler: str | None) -> None:
    """Print the studies that a run's own options call for."""
    options = results._facts.options
    if options.lag is not None:
        click.echo()
        _show(lambda: dcf.average_excursion(results), scheduler)
    if options.test_times:
        click.echo()
        _show(lambda: dcf.validate(results), scheduler)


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
def policy(folder: str, table: str | None, held_out: bool, minimize: bool, **shown: Any) -> None:
    """Show the best arms and the regret of the policy that ran, or another policy's value."""
    if table is not None and minimize:
        raise InputError("--minimize picks arms, and --table gives them. Leave one of the two out.")
    if table is None and held_out:
        raise InputError("--held-out needs --table. The regret is always scored out of sample.")
    if table is None:
        _show(lambda: dcf.regret(folder, minimize=minimize), **shown)
    else:
        _show(lambda: dcf.policy_value(folder, table, held_out=held_out), **shown)


@click.command()
@_folder
@click.option(
    "--min-neighbors", metavar="N", default=1, help="Score estimates from this many or more. [1]"
)
@_scheduler
@_json
def validate(folder: str, min_neighbors: int, scheduler: str | None, as_json: bool) -> None:
    """Compare estimates with outcomes at the times that a run's --test-times held out."""
    _show(lambda: dcf.validate(folder, min_neighbors=min_neighbors), scheduler, as_json)


@click.command()
@_folder
@_scheduler
@_json
def excursion(folder: str, scheduler: str | None, as_json: bool) -> None:
    """Show the average excursion effect of a run with --lag."""
    _show(lambda: dcf.average_excursion(folder), scheduler, as_json)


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
    _show(lambda: dcf.spectrum(trial, **given(flags)), scheduler, as_json)


COMMANDS = (report, explain, export, policy, validate, excursion, spectrum)
