"""The results in a screenful of text."""

import textwrap
from collections.abc import Sequence

import xarray as xr

from dcf.ingest.account import counted
from dcf.ingest.labels import label_text
from dcf.options.method import MethodOptions
from dcf.views.text import NOTHING, number, printable, share, table, with_interval

Table = tuple[list[str], list[list[str]]]
"""A header, and rows of text."""


def level(options: MethodOptions) -> str:
    return f"{100 * (1 - options.alpha):g}%"


def describe_trial(population: xr.Dataset, options: MethodOptions) -> str:
    units, times, arms = (population.sizes[dim] for dim in ("unit", "time", "arm"))
    pool = f", {options.donors:,} donors" if options.donors and options.donors < units else ""
    lag = "; means are net of the lagged outcome" if options.lag else ""
    return (
        f"{counted(units, 'unit')} × {counted(times, 'time')}, {counted(arms, 'arm')}; "
        f"method {options.method}{pool}, {options.interval} cell intervals{lag}"
    )


def arm_table(tuning: xr.Dataset, population: xr.Dataset, options: MethodOptions) -> Table:
    control, cells = (
        population.attrs["control"],
        population.sizes["unit"] * population.sizes["time"],
    )

    def interval(name: str, arm: int) -> str:
        return with_interval(
            *(population[name + end].values[arm] for end in ("", "_lower", "_upper"))
        )

    rows = [
        [
            printable(label),
            number(tuning.eta.values[arm]),
            number(tuning.sigma.values[arm]),
            NOTHING
            if options.method == "factor"
            else share(population.neighbor_cells.values[arm, 1:].sum() / cells),
            interval("average", arm),
            "control" if label_text(label) == control else interval("effect", arm),
        ]
        for arm, label in enumerate(population.arm.values)
    ]
    header = ["arm", "eta", "sigma", "with neighbours", f"mean [{level(options)}]"]
    return [*header, f"effect vs {printable(control)} [{level(options)}]"], rows


def heldout_table(tuning: xr.Dataset) -> Table:
    """Root mean squared error on held-out outcomes, with their coverage in brackets."""
    rows = []
    for arm, label in enumerate(tuning.arm.values):
        scores = zip(
            tuning.heldout_rmse.values[arm], tuning.heldout_coverage.values[arm], strict=True
        )
        texts = [number(e) + (f" ({share(c)})" if c >= 0 else "") for e, c in scores]
        rows.append([printable(label), f"{tuning.heldout_cells.values[arm]:,}", *texts])
    return ["arm", "cells", *map(str, tuning.method.values)], rows


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(
            text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for text in warnings
    ]


def summary(
    tuning: xr.Dataset, population: xr.Dataset, options: MethodOptions, warnings: Sequence[str]
) -> list[str]:
    lines = [
        describe_trial(population, options),
        "",
        *table(*arm_table(tuning, population, options)),
        "",
        f"Held-out outcomes: root mean squared error (coverage of {level(options)} predictions)",
        *table(*heldout_table(tuning)),
    ]
    return [*lines, "", "Warnings", *warning_lines(warnings)] if warnings else lines
