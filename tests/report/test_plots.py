import io
import re

import numpy as np
import pytest
from matplotlib import dates, rc_context
from matplotlib.figure import Figure

import dcf
from dcf import plots
from dcf.report import courses
from dcf.report.view import Band
from tests import loop

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::RuntimeWarning")]


def drawn(plot, results, **options):
    ax = Figure().subplots()
    assert plot(results, ax, **options) is ax
    return ax


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_xydata().T


OF_OTHER_DESIGNS = {"event_study", "running_effect", "unit_effects"}


@pytest.mark.parametrize("name", sorted({*plots.__all__} - OF_OTHER_DESIGNS))
def test_every_plot_draws_awkward_labels_as_text(name, awkward, no_dask):
    options = {"unit": "a$\\no$"} if name in ("trajectory", "cell_effects") else {}
    with no_dask():
        ax = drawn(getattr(plots, name), awkward, **options)
    assert ax.has_data()
    svg = io.StringIO()
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    assert re.search(r">[^<]*arm \$x\$[^<]*</text>", svg.getvalue())


@pytest.mark.parametrize("name", sorted(OF_OTHER_DESIGNS))
def test_a_plot_without_figures_says_so(name, awkward, released):
    for results in (awkward, released):
        assert drawn(getattr(plots, name), results).texts[0].get_text() == "Nothing to show"


def test_the_pooled_curve_follows_the_planted_fade(randomised, planted):
    ax, truth = drawn(plots.trend, randomised), planted.groupby("time").effect.mean()
    x, y = line(ax, "arm 1")
    np.testing.assert_allclose(y, np.interp(x, truth.index, truth), atol=0.12)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), truth, atol=0.04)


def test_pooling_is_a_weighted_mean_with_independent_errors():
    curve = np.array([1.0, 4, np.nan, 2, 6]) + np.array([[0], [-1], [1]]) * [3, 2, 9, 1, 1]
    place, found = courses.pool_times(Band(*curve), np.array([1.0, 2, 5, 1, 1]), 2)
    np.testing.assert_allclose(place, [2 / 3, 3.5])
    np.testing.assert_allclose(found.value, [3, 4])
    np.testing.assert_allclose(found.upper - found.value, [5 / 3, 0.5**0.5])


def test_the_event_study_follows_the_planted_gain(rollout):
    x, y = line(drawn(plots.event_study, rollout), "arm 1")
    assert x.min() < 0 < x.max()
    np.testing.assert_allclose(y, np.where(x < 0, 0, 0.5 + 0.1 * x), atol=0.2)


def test_the_running_effect_is_the_mean_so_far(randomised, planted):
    _, y = line(drawn(plots.running_effect, randomised), "arm 1")
    truth = planted.groupby("time").effect.mean().expanding().mean()
    np.testing.assert_allclose(y[4:], truth[4:], atol=0.06)


def test_forest_rows_stand_by_their_names(randomised, planted):
    ax = drawn(plots.groups, randomised)
    names = {label.get_position()[1]: label.get_text() for label in ax.get_yticklabels()}
    dots = (line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o")
    found = {names[y].split(":")[0].removeprefix("site="): x for x, y in dots}
    truth = {"all": planted.effect.mean(), **planted.groupby("site").effect.mean()}
    assert found == pytest.approx(truth, abs=0.04)
    labels = drawn(plots.moderators, randomised).get_yticklabels()
    assert [label.get_text().split(":")[0] for label in labels] == ["site=south", "age +10"]


def test_a_units_effects_have_their_own_band(randomised):
    ax, effects = drawn(plots.cell_effects, randomised, unit=600), randomised.effects.sel(unit=600)
    np.testing.assert_array_equal(line(ax, "arm 1")[1], effects.effect[1])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (effects.lower[1].min(), effects.upper[1].max())


def test_a_trajectory_shows_the_stored_cells(randomised):
    ax = drawn(plots.trajectory, randomised, unit=600, arm=1)
    cells, trial = randomised.cells.sel(unit=600, arm=1), randomised.trial.sel(unit=600)
    np.testing.assert_array_equal(line(ax, "arm 1"), [cells.time, cells.estimate])
    (dots,) = (line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_array_equal(dots.get_ydata(), trial.outcome.where(trial.treatment == 1))
    band = np.concatenate([path.vertices[:, 1] for path in ax.collections[0].get_paths()])
    assert (band.min(), band.max()) == (cells.lower.min().values, cells.upper.max().values)


def test_outcomes_are_shown_as_the_method_sees_them(tmp_path):
    outcome, treatment = loop.random_trial(0, missing=0)
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, lag=0.5, eta=1, quiet=True)
    ax = drawn(plots.trajectory, results, unit=2)
    dots = [line.get_ydata() for line in ax.lines if line.get_marker() == "o"]
    np.testing.assert_allclose(np.nansum(dots, 0)[1:], outcome[2, 1:] - 0.5 * outcome[2, :-1])


def test_dates_are_where_matplotlib_puts_them(awkward):
    x, y = line(drawn(plots.assignment, awkward), "arm =A1")
    np.testing.assert_array_equal(x, dates.date2num(awkward.trial.time.values))
    given = awkward.trial.arm.values[awkward.trial.treatment.values] == "=A1"
    np.testing.assert_allclose(y, 100 * given.mean(axis=0))


def test_the_heat_map_holds_the_cell_effects(awkward):
    shown = drawn(plots.heat_map, awkward, arm="=A1").images[0].get_array().filled(np.nan)
    effects = awkward.effects.effect.sel(arm="=A1").compute()
    np.testing.assert_allclose(shown, effects.sortby(effects.mean("time")), atol=1e-6)


def test_aggregates_are_drawn_as_stored(randomised):
    population, tuning = randomised.population.sel(arm=1), randomised.tuning.sel(arm=1)
    _, y = line(drawn(plots.effect_over_time, randomised), "arm 1")
    np.testing.assert_array_equal(y, population.effect_by_time)
    _, y = line(drawn(plots.effect_spread, randomised), "arm 1")
    assert y.sum() == 2 * 700  # Each bin has two corners.
    _, interval, _ = drawn(plots.effects, randomised).lines
    assert [*interval.get_xdata()] == [population.effect_lower, population.effect_upper]
    curve, chosen = drawn(plots.tuning_curve, randomised, arm=1).lines
    np.testing.assert_allclose(10 ** curve.get_xdata(), tuning.candidate_eta)
    np.testing.assert_allclose(10 ** chosen.get_xdata(), tuning.eta)


def test_singular_values_match_numpy(awkward):
    trial = awkward.trial.compute()
    y = trial.outcome.where(trial.treatment == [*trial.arm.values].index("=A1"))
    expected = np.linalg.svd(y.fillna(y.mean("time")), compute_uv=False)
    _, found = line(drawn(plots.singular_values, awkward), "arm =A1")
    np.testing.assert_allclose(found[:7], expected)


def test_without_axes_a_figure_is_made(randomised):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plots.effects(randomised)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_the_module_loads_on_first_use(monkeypatch):
    monkeypatch.delattr(dcf, "plots")
    assert dcf.plots is plots
