"""The report: one self-contained page, without scripts."""

from functools import cache
from typing import Any

import jinja2
import numpy as np

from dcf.ingest.account import describe_account
from dcf.options.base import flag
from dcf.options.method import MethodOptions
from dcf.options.table import TableOptions
from dcf.report import answers, checks
from dcf.report.chart import Chart, evenly
from dcf.report.svg import layout
from dcf.report.view import View
from dcf.store.files import redact, write_file
from dcf.views import summary
from dcf.views.results import Results
from dcf.views.text import level, printable

_HALF, _WIDE = (500, 260), (1040, 280)
_TRAJECTORIES = 3
_HEAT_MAPS = 3
_CHECKS = (
    checks.assignment,
    checks.singular_values,
    checks.heldout_error,
    checks.heldout_coverage,
    checks.tuning_curve,
    checks.reach,
    checks.distances,
    checks.neighbors,
)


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


def _charts(view: View) -> dict[str, Any]:
    def wide(chart: Chart, height: int = _WIDE[1]) -> dict[str, Any]:
        return layout(chart, _WIDE[0], height)

    sample = view.sample
    observed = np.flatnonzero((sample.block.treatment >= 0).any(axis=1))
    rows = observed[evenly(len(observed), _TRAJECTORIES)]
    return {
        "effects": wide(answers.effects(view), 70 + 28 * len(view.compared)),
        "effect_over_time": wide(answers.effect_over_time(view)),
        "effect_spread": layout(answers.effect_spread(view), *_HALF),
        "heat_maps": [
            layout(answers.heat_map(view, a), *_HALF) for a in view.compared[:_HEAT_MAPS]
        ],
        "trajectories": [wide(answers.trajectory(view, sample, row), 210) for row in rows],
        **{check.__name__: layout(check(view), *_HALF) for check in _CHECKS},
    }


def write_report(results: Results) -> str:
    """Write report.html in the results' folder, and give its location."""
    view, account = View(results), results._record.input.account
    page = _template().render(
        name=printable(redact(results.path).rsplit("/", 1)[-1]),
        trial=summary.describe_trial(view.population, view.options),
        findings=summary.findings(view.population, view.options, results._outcome),
        warnings=results.warnings,
        arm_table=summary.arm_table(view.tuning, view.population, view.options),
        heldout_table=summary.heldout_table(view.tuning),
        level=level(view.options.alpha),
        measure=view.measure,
        sizes=view.population.sizes,
        shown_arms=len(view.arms),
        sampled=len(view.sample.units),
        charts=_charts(view),
        account=describe_account({**account, "warnings": []}) if account else [],
        settings=_settings(results),
    )
    url = results._url("report")
    write_file(url, page.encode(errors="backslashreplace"))
    return url
