"""The report's plots, on matplotlib axes.

Each function takes `Results` and the axes to draw on, by default those of a new figure, and
returns the axes. `arm` is a label or a list of labels; by default the control arm and up to seven
others are shown. Where only the control arm is shown, its mean stands in for the effect. A title
says when an effect is unreliable, and a plot that the analysis has no figures for says so. Plots
read aggregates and a few blocks of units, so they are quick at any size, and use no Dask client.
"""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from dcf.report import courses, diagnostics, variation
from dcf.report.chart import BLANK, GREY, OPACITY, Chart, Image
from dcf.report.view import View
from dcf.results.results import Results

__all__ = [
    "assignment",
    "cell_effects",
    "distances",
    "effect_over_time",
    "effect_spread",
    "effects",
    "event_study",
    "groups",
    "heat_map",
    "heldout_coverage",
    "heldout_error",
    "moderators",
    "neighbors",
    "reach",
    "running_effect",
    "singular_values",
    "trajectory",
    "trend",
    "tuning_curve",
    "unit_effects",
]

_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.3},
    "dashes": {"linewidth": 1, "linestyle": "--"},
    "dots": {"linestyle": "", "marker": "o", "markersize": 4},
    "specks": {"linestyle": "", "marker": "s", "markersize": 2},
}
_CROWDED = 48
"""Characters in all the names along the x axis, past which they are slanted."""


def _plain(text: str) -> str:
    """Between two dollar signs matplotlib would typeset a formula."""
    return text.replace("$", r"\$")


def _show_image(image: Image, ax: Axes) -> None:
    colours = LinearSegmentedColormap.from_list("dcf", list(image.colours)).with_extremes(bad=BLANK)
    settings: dict[str, Any] = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    shown = ax.imshow(image.values, colours, vmin=image.low, vmax=image.high, **settings)
    ax.figure.colorbar(shown, ax=ax, label=_plain(image.label))


def _draw(chart: Chart, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    ax.set(title=_plain(chart.title), xlabel=_plain(chart.x.label), ylabel=_plain(chart.y.label))
    if chart.is_empty:
        ax.text(0.5, 0.5, "Nothing to show", color=GREY, ha="center", transform=ax.transAxes)
        return ax
    for mark in chart.drawn:
        style: dict[str, Any] = {"color": mark.colour, "label": _plain(mark.label) or None}
        if mark.is_filled:
            ax.fill_between(mark.x, mark.base, mark.y, alpha=OPACITY[mark.kind], lw=0, **style)
        else:
            ax.plot(mark.x, mark.y, **_STYLES[mark.kind], **style)
    if chart.image is not None:
        _show_image(chart.image, ax)
    for axis, drawn in ((chart.x, ax.xaxis), (chart.y, ax.yaxis)):
        if axis.names is not None:
            drawn.set_ticks(list(axis.names), [_plain(name) for name in axis.names.values()])
    if sum(map(len, (chart.x.names or {}).values())) > _CROWDED:
        for label in ax.get_xticklabels():
            label.set(rotation=30, ha="right")
    ax.set(**dict(zip(("xlim", "ylim"), chart.limits(), strict=True)))
    if any(mark.label for mark in chart.drawn):
        ax.legend()
    return ax


def effects(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """Each arm's overall effect with its interval; in a rollout, that on the treated."""
    return _draw(variation.effects(View(results, arm)), ax)


def trend(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The effect over time, with noisy times pooled, and the straight line through it."""
    return _draw(courses.trend(View(results, arm)), ax)


def event_study(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """In a rollout, the effect by times since the switch, with the placebos before it."""
    return _draw(courses.event_study(View(results, arm)), ax)


def running_effect(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """With probabilities, the effect so far, in a band that holds at every look at once."""
    return _draw(courses.running_effect(View(results, arm)), ax)


def groups(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A forest plot of the effect at each level of the categorical moderators and the context."""
    return _draw(variation.groups(View(results, arm)), ax)


def moderators(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A forest plot of what a level, or a round step in a numeric moderator, adds to the effect."""
    return _draw(variation.moderators(View(results, arm)), ax)


def unit_effects(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A histogram of the units' shrunk effects, for the arms in which they clearly differ."""
    return _draw(variation.unit_effects(View(results, arm)), ax)


def effect_over_time(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The effect at each of up to 360 evenly spaced times, in a band of its intervals."""
    return _draw(courses.effect_over_time(View(results, arm)), ax)


def effect_spread(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A histogram of the units' mean effects; the end bins take the outliers."""
    return _draw(variation.effect_spread(View(results, arm)), ax)


def heat_map(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The cell effects of up to 160 units, sorted by their mean, with a colour bar.

    It shows one arm: the first of `arm` that is not the control arm.
    """
    view = View(results, arm)
    return _draw(variation.heat_map(view, view.compared[0]), ax)


def trajectory(
    results: Results, ax: Axes | None = None, *, unit: object = None, arm: object = None
) -> Axes:
    """A unit's estimates under each arm as lines in bands, and its outcomes as dots.

    `unit` is a label; by default the first unit.
    """
    view = View(results, arm)
    return _draw(courses.trajectory(view, view.read_unit(unit), 0), ax)


def cell_effects(
    results: Results, ax: Axes | None = None, *, unit: object = None, arm: object = None
) -> Axes:
    """The effect on one `unit`, by default the first, at each time, in a band of its intervals."""
    view = View(results, arm)
    return _draw(courses.cell_effects(view, view.read_unit(unit), 0), ax)


def assignment(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """Each arm's percentage of the available units, over time."""
    return _draw(diagnostics.assignment(View(results, arm)), ax)


def tuning_curve(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """Validation error against log10(eta), with a dot at the eta in use."""
    return _draw(diagnostics.tuning_curve(View(results, arm)), ax)


def reach(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The percentage of validation cells with a neighbour, against log10(eta)."""
    return _draw(diagnostics.reach(View(results, arm)), ax)


def distances(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A histogram of sampled distances up to their 99th percentile, with eta dashed."""
    return _draw(diagnostics.distances(View(results, arm)), ax)


def neighbors(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The percentage of cells by their number of neighbours, in bins that double."""
    return _draw(diagnostics.neighbors(View(results, arm)), ax)


def heldout_error(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The root mean squared error of every method and baseline on held-out outcomes."""
    return _draw(diagnostics.heldout_error(View(results, arm)), ax)


def heldout_coverage(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The percentage of held-out outcomes inside each method's prediction interval."""
    return _draw(diagnostics.heldout_coverage(View(results, arm)), ax)


def singular_values(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The leading singular values of up to 512 units, unseen cells set to the unit's mean."""
    return _draw(diagnostics.singular_values(View(results, arm)), ax)
