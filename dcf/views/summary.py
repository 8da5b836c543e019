"""The results in a screenful of text."""

import html
import math
import textwrap
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from dcf import estimators
from dcf.labels import counted, label_text
from dcf.options.method import MethodOptions
from dcf.views.text import NOTHING, level, number, printable, share, table, with_interval

Table = tuple[list[str], list[list[str]]]
"""A header, and rows of text."""
_MOSTLY = 0.5
_MOST_FINDINGS = 8


def describe_trial(population: xr.Dataset, options: MethodOptions) -> str:
    units, times, arms = (population.sizes[dim] for dim in ("unit", "time", "arm"))
    pool = (
        f", {options.donors:,} donors"
        if isinstance(options.donors, int) and options.donors < units
        else ""
    )
    lag = "; means are net of the lagged outcome" if options.lag else ""
    return (
        f"{counted(units, 'unit')} × {counted(times, 'time')}, {counted(arms, 'arm')}; "
        f"method {options.method}{pool}, {options.interval} cell intervals{lag}"
    )


def _mean_of(population: xr.Dataset, name: str, arm: int) -> list[float]:
    return [population[name + end].values[arm] for end in ("", "_lower", "_upper")]


def control_of(population: xr.Dataset) -> int:
    return [*map(label_text, population.arm.values)].index(population.attrs["control"])


def _guesswork(population: xr.Dataset, arm: int) -> float:
    """The share of an arm's mean that is the time's mean, for want of anything better."""
    observed, estimated, time_mean, _ = population.basis_cells.values[arm]
    return float(time_mean / max(1, observed + estimated + time_mean))


def _is_unsupported(population: xr.Dataset, arm: int) -> bool:
    """Whether an arm's mean is mostly fallbacks, without one cell that the method estimated."""
    return _guesswork(population, arm) > _MOSTLY and not population.basis_cells.values[arm, 1]


def _finding(population: xr.Dataset, options: MethodOptions, arm: int, outcome: str) -> str:
    control = control_of(population)
    names = {a: f"arm {printable(population.arm.values[a])}" for a in (arm, control)}
    value, lower, upper = _mean_of(population, "average" if arm == control else "effect", arm)
    width = upper - lower
    ends = f"{level(options.alpha)} interval {number(lower, width)} to {number(upper, width)}"
    ends = ends if width >= 0 else "no interval"
    if arm == control:
        return f"The mean {outcome} under {names[arm]} is {number(value, width)} ({ends})."
    unknown = f"The effect of {names[arm]} cannot be estimated"
    if math.isnan(value):
        return f"{unknown}: no cell has an estimate under both it and {names[control]}."
    weaker = max(names, key=lambda side: _guesswork(population, side))
    guessed = _guesswork(population, weaker)
    basis = f"{share(guessed)} of the mean under {names[weaker]} rests on fallback cells"
    if _is_unsupported(population, weaker):
        return f"{unknown}: {basis}, and none of it on similar units."
    caveat = f" Take care: {basis}." * (guessed > _MOSTLY)
    if lower > 0 or upper < 0:
        return (
            f"Under {names[arm]} the mean {outcome} is {number(abs(value), width)} "
            f"{'higher' if value > 0 else 'lower'} than under {names[control]} "
            f"({ends} for the difference).{caveat}"
        )
    return (
        f"No clear difference in the mean {outcome} between {names[arm]} and {names[control]}: "
        f"the estimate is {number(value, width)} ({ends}).{caveat}"
    )


def findings(population: xr.Dataset, options: MethodOptions, outcome: str) -> list[str]:
    """A sentence on the effect of each of the first arms, or on a single arm's mean."""
    control = control_of(population)
    arms = [arm for arm in range(population.sizes["arm"]) if arm != control] or [control]
    return [_finding(population, options, arm, outcome) for arm in arms[:_MOST_FINDINGS]]


def arm_table(tuning: xr.Dataset, population: xr.Dataset, options: MethodOptions) -> Table:
    control, cells = control_of(population), population.sizes["unit"] * population.sizes["time"]

    def interval(name: str, arm: int) -> str:
        sides = (arm, control) if name == "effect" else (arm,)
        values = _mean_of(population, name, arm)
        weak = any(_is_unsupported(population, side) for side in sides)
        return with_interval(*values) + " (unreliable)" * (weak and not math.isnan(values[0]))

    rows = [
        [
            printable(label),
            number(tuning.eta.values[arm]),
            number(tuning.sigma.values[arm]),
            NOTHING
            if not estimators.find(options.method).searches
            else share(population.neighbor_cells.values[arm, 1:].sum() / cells),
            interval("average", arm),
            "control" if arm == control else interval("effect", arm),
        ]
        for arm, label in enumerate(population.arm.values)
    ]
    header = ["arm", "eta", "sigma", "with neighbours", f"mean [{level(options.alpha)}]"]
    versus = printable(population.attrs["control"])
    return [*header, f"effect vs {versus} [{level(options.alpha)}]"], rows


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


def summary_html(
    tuning: xr.Dataset,
    population: xr.Dataset,
    options: MethodOptions,
    warnings: Sequence[str],
    outcome: str,
) -> str:
    header, rows = arm_table(tuning, population, options)
    said = findings(population, options, outcome)
    parts = [
        *(f"<p><strong>{html.escape(finding)}</strong></p>" for finding in said),
        f"<p>{html.escape(describe_trial(population, options))}</p>",
        pd.DataFrame(rows, columns=header).to_html(index=False, border=0, escape=True),
        "<ul>",
        *(f"<li>{html.escape(warning)}</li>" for warning in warnings),
        "</ul>",
    ]
    # Without these classes a notebook would typeset a label between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summary(
    tuning: xr.Dataset, population: xr.Dataset, options: MethodOptions, warnings: Sequence[str]
) -> list[str]:
    lines = [
        describe_trial(population, options),
        "",
        *table(*arm_table(tuning, population, options)),
        "",
        f"Held-out outcomes: root mean squared error (coverage of {level(options.alpha)} predictions)",
        *table(*heldout_table(tuning)),
    ]
    return [*lines, "", "Warnings", *warning_lines(warnings)] if warnings else lines
