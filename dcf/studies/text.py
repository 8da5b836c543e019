"""The studies' results as text and as JSON."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from dcf.core.labels import NOTHING, counted, label_text, share
from dcf.results.summary import warning_lines
from dcf.results.text import level, number, printable, table, with_interval


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_plain, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(found: xr.Dataset) -> str:
    """One object with the attributes, coordinates and variables by name; NaN is null."""
    values = dict(found.attrs)
    for name in (*found.coords, *found.data_vars):
        array = found[name].values
        plain = [*map(label_text, array)] if array.dtype.kind == "M" else _plain(array.tolist())
        values[name] = plain
    return json.dumps(values, allow_nan=False)


def _interval(found: xr.Dataset, name: str) -> str:
    return with_interval(*(float(found[name + end]) for end in ("", "_lower", "_upper")))


def _arms(found: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    return [(printable(label), found.isel(arm=i)) for i, label in enumerate(found.arm.values)]


def _regret(found: xr.Dataset) -> list[str]:
    rows = [
        [label, share(float(arm.best_share)), share(float(arm.separated_share))]
        for label, arm in _arms(found)
    ]
    header = ["arm", "best", f"best, with separate {level(found.attrs['alpha'])} intervals"]
    return [
        "Best arm, as a share of the available cells",
        *table(header, rows),
        "",
        f"Regret per cell of the policy that ran: {_interval(found, 'regret')}",
        f"  scored on {counted(int(found.cells), 'observed outcome')}",
        f"Biased, picked and scored on the same estimates: {number(float(found.plug_in))}",
    ]


def _value(found: xr.Dataset) -> list[str]:
    names = {"value": "this policy", "observed": "the policy that ran", "gain": "difference"}
    rows = [[words, _interval(found, name)] for name, words in names.items()]
    cells = counted(int(found.cells), "cell")
    return table([f"Over {cells}", f"mean outcome [{level(found.attrs['alpha'])}]"], rows)


def _excursion(found: xr.Dataset) -> list[str]:
    control, rows = printable(found.attrs["control"]), []
    for label, arm in _arms(found):
        if label != control:
            mark = "" if arm.reliable else " (unreliable)"
            rows.append([label, _interval(arm, "effect") + mark, f"{int(arm.effect_cells):,}"])
    header = ["arm", f"effect vs {control} [{level(found.attrs['alpha'])}]", "cells"]
    return ["Average excursion effect, with the lagged outcome's part", *table(header, rows)]


def _quartiles(shares: np.ndarray) -> str:
    shares = shares[~np.isnan(shares)]
    if not shares.size:
        return NOTHING
    return ", ".join(f"{quartile:.0%}" for quartile in np.percentile(shares, [0, 25, 50]))


def _validation(found: xr.Dataset) -> list[str]:
    labels, arms = zip(*_arms(found), strict=True)
    coverage = level(found.attrs["alpha"])

    def row(words: str, name: str, spell: Any) -> list[str]:
        return [words, *(spell(arm[name].values[()]) for arm in arms)]

    rows = [
        row("outcomes scored", "cells", "{:,}".format),
        row("root mean squared error", "rmse", number),
        row("  of the time's mean, as a baseline", "baseline_rmse", number),
        row("mean absolute error", "mae", number),
        row(f"inside the mean's {coverage} interval", "coverage", share),
        row(f"inside the {coverage} predictive interval", "predictive_coverage", share),
        row("  by unit: least, lower quartile, median", "predictive_coverage_by_unit", _quartiles),
        row("correlation of the means per time", "correlation", number),
    ]
    least = found.attrs["min_neighbors"]
    which = f" with at least {least:,} neighbours" if least > 1 else ""
    return [
        f"{counted(found.sizes['time'], 'test time')}: outcomes against estimates{which}",
        *table(["arm", *labels], rows),
        "Estimates average the same time's outcomes, so that correlation is high even in noise.",
    ]


def _spectrum(found: xr.Dataset) -> list[str]:
    header, columns = ["k"], [[*map(str, found.component.values)]]
    for label, arm in _arms(found):
        header.append(f"arm {label} ({counted(int(arm.units), 'unit')})")
        pairs = zip(arm.singular_value.values, arm.explained.values, strict=True)
        columns.append([f"{number(s)} ({share(part)})" if s >= 0 else NOTHING for s, part in pairs])
    return [
        f"Singular values (share of the sum of squares in the first k), fill {found.attrs['fill']}",
        *table(header, [*zip(*columns, strict=True)]),
    ]


def as_text(found: xr.Dataset) -> str:
    """A study's result, which is known by a variable that no other has."""
    layouts = {
        "regret": _regret,
        "gain": _value,
        "effect": _excursion,
        "rmse": _validation,
        "singular_value": _spectrum,
    }
    (lines,) = (layout(found) for name, layout in layouts.items() if name in found)
    return "\n".join(lines + warning_lines(found.attrs.get("warnings", ())))
