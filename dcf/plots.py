"""The report's plots, on matplotlib axes.

Each function takes `Results` and the axes to draw on, by default those of a new figure, and
returns the axes. `arm` is a label or a list of labels; by default the control arm and up to seven
others are shown. Where only the control arm is shown, its mean stands in for the effect. A title
says when an effect is unreliable, and a plot that the analysis has no figures for says so. Plots
read aggregates and a few blocks of units, so they are quick at any size, and use no Dask client.
"""

from matplotlib.axes import Axes

from dcf.report import answers, checks, courses, forests
from dcf.report.axes import draw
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


def effects(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """Each arm's overall effect with its interval; in a rollout, that on the treated."""
    return draw(forests.effects(View(results, arm)), ax)


def trend(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The effect over time, with noisy times pooled, and the straight line through it."""
    return draw(courses.trend(View(results, arm)), ax)


def event_study(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """In a rollout, the effect by times since the switch, with the placebos before it."""
    return draw(courses.event_study(View(results, arm)), ax)


def running_effect(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """With probabilities, the effect so far, in a band that holds at every look at once."""
    return draw(courses.running_effect(View(results, arm)), ax)


def groups(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A forest plot of the effect at each level of the categorical moderators and the context."""
    return draw(forests.groups(View(results, arm)), ax)


def moderators(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A forest plot of what a level, or a round step in a numeric moderator, adds to the effect."""
    return draw(forests.moderators(View(results, arm)), ax)


def unit_effects(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A histogram of the units' shrunk effects, for the arms in which they clearly differ."""
    return draw(forests.unit_effects(View(results, arm)), ax)


def effect_over_time(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The effect at each of up to 360 evenly spaced times, in a band of its intervals."""
    return draw(answers.effect_over_time(View(results, arm)), ax)


def effect_spread(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A histogram of the units' mean effects; the end bins take the outliers."""
    return draw(answers.effect_spread(View(results, arm)), ax)


def heat_map(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The cell effects of up to 160 units, sorted by their mean, with a colour bar.

    It shows one arm: the first of `arm` that is not the control arm.
    """
    view = View(results, arm)
    return draw(answers.heat_map(view, view.compared[0]), ax)


def trajectory(
    results: Results, ax: Axes | None = None, *, unit: object = None, arm: object = None
) -> Axes:
    """A unit's estimates under each arm as lines in bands, and its outcomes as dots.

    `unit` is a label; by default the first unit.
    """
    view = View(results, arm)
    return draw(answers.trajectory(view, view.read_unit(unit), 0), ax)


def cell_effects(
    results: Results, ax: Axes | None = None, *, unit: object = None, arm: object = None
) -> Axes:
    """The effect on one `unit`, by default the first, at each time, in a band of its intervals."""
    view = View(results, arm)
    return draw(answers.cell_effects(view, view.read_unit(unit), 0), ax)


def assignment(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """Each arm's percentage of the available units, over time."""
    return draw(checks.assignment(View(results, arm)), ax)


def tuning_curve(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """Validation error against log10(eta), with a dot at the eta in use."""
    return draw(checks.tuning_curve(View(results, arm)), ax)


def reach(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The percentage of validation cells with a neighbour, against log10(eta)."""
    return draw(checks.reach(View(results, arm)), ax)


def distances(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """A histogram of sampled distances up to their 99th percentile, with eta dashed."""
    return draw(checks.distances(View(results, arm)), ax)


def neighbors(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The percentage of cells by their number of neighbours, in bins that double."""
    return draw(checks.neighbors(View(results, arm)), ax)


def heldout_error(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The root mean squared error of every method and baseline on held-out outcomes."""
    return draw(checks.heldout_error(View(results, arm)), ax)


def heldout_coverage(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The percentage of held-out outcomes inside each method's prediction interval."""
    return draw(checks.heldout_coverage(View(results, arm)), ax)


def singular_values(results: Results, ax: Axes | None = None, *, arm: object = None) -> Axes:
    """The leading singular values of up to 512 units, unseen cells set to the unit's mean."""
    return draw(checks.singular_values(View(results, arm)), ax)
