"""The commands that look at finished results."""

import click

import dcf


@click.command()
@click.argument("folder", metavar="DIR")
def report(folder: str) -> None:
    """Write DIR/report.html again."""
    from dcf.report.page import write_report
    from dcf.store.files import redact

    click.echo(f"The report is {redact(write_report(dcf.open_results(folder)))}.")


@click.command()
@click.argument("folder", metavar="DIR")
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
@click.argument("folder", metavar="DIR")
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


COMMANDS = (report, explain, export)
