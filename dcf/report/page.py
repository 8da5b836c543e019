"""The report: one self-contained page, without scripts."""

from dataclasses import replace
from functools import cache
from typing import Any

import jinja2
import numpy as np

from dcf.core.labels import share
from dcf.ingest.log import describe_log
from dcf.options.base import flag
from dcf.options.method import MethodOptions
from dcf.options.table import TableOptions
from dcf.report import courses, diagnostics, variation
from dcf.report.chart import Chart, evenly
from dcf.report.svg import layout
from dcf.report.view import View
from dcf.results import findings
from dcf.results.facts import Facts
from dcf.results.findings import slopes
from dcf.results.results import Results
from dcf.results.text import Table, number, printable
from dcf.store.files import redact, write_file

_TRAJECTORIES = 2
_HEAT_MAPS = 3
_OF_ALL_ARMS = ("units", "method")
"""The sections whose charts show the control arm too, and so always need a legend."""
_OF_A_UNIT = courses.trajectory, courses.cell_effects
_OF_METHOD = {
    diagnostics.assignment: "An arm is hard to estimate at times when few units got it.",
    diagnostics.singular_values: (
        "Of a sample of units, with unseen cells set to the unit's mean. A few large values and a "
        "flat tail suggest the structure that the methods need."
    ),
    diagnostics.neighbors: "How many similar units each estimate could draw on.",
}
_OF_ETA = {
    diagnostics.tuning_curve: (
        "Units within a distance eta of each other are neighbours. This is the validation error "
        "for each candidate; the dot is the eta in use."
    ),
    diagnostics.reach: (
        "The validation cells that have a neighbour. Tuning takes the best eta above the dashed "
        "line."
    ),
    diagnostics.distances: (
        "A distance is the mean squared difference of two units' outcomes at their shared times. "
        "Pairs left of the dashed line, eta, are neighbours."
    ),
}


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dcf.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")


def _setting(value: Any) -> str:
    return ", ".join(map(printable, value)) if isinstance(value, list) else printable(value)


def _settings(results: Results) -> list[tuple[str, str]]:
    """The method's options that are set, and the table's that are not at their defaults."""
    record, table = results._record, TableOptions.model_fields
    rows = [("input", record.input.source)]
    for name, value in record.settings.items():
        chosen = name in MethodOptions.model_fields or (
            name in table and value != table[name].default
        )
        if chosen and value is not None and value is not False and value != []:
            rows.append((flag(name), _setting(value)))
    rows.append(("started", record.started))
    rows.append(("versions", ", ".join(map(" ".join, record.versions.items()))))
    return [(name, redact(text)) for name, text in rows]


def _headline(facts: Facts) -> list[tuple[str, str, str]]:
    """With one arm against the control: a few figures, each with its name and a note."""
    if len(facts.others) != 1 or not (effect := facts.effect(arm := facts.others[0])).is_known:
        return []
    name = "Effect on the treated" if facts.design.on_treated else f"Effect of {facts.name(arm)}"
    figure, ends = effect.spell(effect.value, signed=True), findings.interval_text(facts, effect)
    if not facts.is_reliable(arm):
        return [(f"{name} (unreliable)", figure, ends)]
    ends += "" if effect.excludes_zero else ", which includes 0"
    base, tiles = facts.baseline(arm), [(name, figure, ends)]
    if base.has_interval:
        tiles.append(("Control's mean", base.spell(base.value), base.ends()))
    elif base.is_known:
        tiles.append(("Mean without it", effect.spell(base.value), ""))
    if proportion := findings.relative(facts, arm):
        tiles.append(("Ratio" if proportion.is_ratio else "Change", *proportion[:2]))
    return tiles


def _heldout_table(facts: Facts) -> Table:
    """Root mean squared error by method and arm, with the coverage in brackets."""
    tuning, rows = facts.tuning, []
    errors, covered = tuning.heldout_rmse.values.T, tuning.heldout_coverage.values.T
    for k, method in enumerate(tuning.method.values):
        by_arm = zip(errors[k], covered[k], strict=True)
        texts = [number(error) + (f" ({share(c)})" if c >= 0 else "") for error, c in by_arm]
        rows.append([str(method), *texts])
    counts = ["outcomes held out", *(f"{cells:,}" for cells in tuning.heldout_cells.values)]
    return ["method", *map(facts.name, range(tuning.sizes["arm"]))], [*rows, counts]


def _tuning_table(facts: Facts) -> Table:
    """Only the thresholds that the method used."""
    searches, tuning = facts.estimator.searches, facts.tuning
    used = {"eta": facts.uses_eta, "eta_time": "eta_time" in tuning}
    names = [*filter(used.get, used), "sigma"]
    columns = {name: [*map(number, tuning[name].values)] for name in names}
    if searches:
        counts = facts.population.neighbor_cells.values
        columns["with neighbours"] = [share(cells[1:].sum() / cells.sum()) for cells in counts]
    labels = map(facts.label, range(tuning.sizes["arm"]))
    return ["arm", *columns], [[*row] for row in zip(labels, *columns.values(), strict=True)]


def _charts(view: View) -> dict[str, list[Chart]]:
    """By section."""
    facts, sample = view.facts, view.sample
    observed = np.flatnonzero((sample.block.treatment >= 0).any(axis=1))
    rows = observed[evenly(len(observed), _TRAJECTORIES)]
    varied = [arm for arm in view.compared if facts.units_differ(arm)][:_HEAT_MAPS]
    course = courses.event_study if facts.design.on_treated else courses.trend
    groups, moderators = variation.groups(view), variation.moderators(view)
    # The groups of one categorical moderator say all that its coefficients would.
    repeats = len(facts.names("term")) == len(facts.names("level")) and not slopes(facts)
    captions = _OF_METHOD | (_OF_ETA if facts.uses_eta else {})
    return {
        "effects": [variation.effects(view)] if len(facts.others) > 1 else [],
        "time": [course(view), courses.running_effect(view)],
        "whom": [groups, *([] if repeats else [moderators]), variation.unit_effects(view)],
        "units": [
            *(chart(view, sample, row) for row in rows for chart in _OF_A_UNIT),
            *(variation.heat_map(view, arm) for arm in varied),
        ],
        "method": [replace(chart(view), caption=text) for chart, text in captions.items()],
    }


def write_report(results: Results) -> str:
    """Write report.html in the results' folder, and give its location."""
    view, facts = View(results), results._facts
    # The page shows these two higher up.
    log = {**facts.log, "warnings": []}
    log.pop("changes", None)
    page = _template().render(
        name=printable(redact(results.path).rsplit("/", 1)[-1]),
        summary=results._summary,
        headline=_headline(facts),
        charts={
            section: [
                layout(chart, len(facts.others) > 1 or section in _OF_ALL_ARMS)
                for chart in charts
                if not chart.is_empty
            ]
            for section, charts in _charts(view).items()
        },
        arms=facts.population.sizes["arm"],
        shown_arms=len(view.arms),
        level=facts.level,
        heldout_table=_heldout_table(facts),
        tuning_table=_tuning_table(facts),
        log=describe_log(log) if facts.log else [],
        settings=_settings(results),
    )
    url = results._url("report")
    write_file(url, page.encode(errors="backslashreplace"))
    return url
