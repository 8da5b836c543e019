import io

import numpy as np
import pytest
from matplotlib import dates, rc_context
from matplotlib.figure import Figure

import dcf
from dcf import plots
from tests import loop

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drawn(plot, results, **options):
    ax = Figure().subplots()
    assert plot(results, ax, **options) is ax
    return ax


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_xydata().T


@pytest.mark.parametrize("name", plots.__all__)
def test_every_plot_draws_awkward_labels_as_text(name, awkward, no_dask):
    options = {"unit": "a$\\no$"} if name == "trajectory" else {}
    with no_dask():
        ax = drawn(getattr(plots, name), awkward, **options)
    assert ax.has_data()
    svg = io.StringIO()
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    assert "arm $x$</text>" in svg.getvalue()


def test_a_trajectory_shows_the_stored_cells(simulated):
    ax = drawn(plots.trajectory, simulated, unit=600, arm=1)
    cells, trial = simulated.cells.sel(unit=600, arm=1), simulated.trial.sel(unit=600)
    np.testing.assert_array_equal(line(ax, "arm 1"), [cells.time, cells.estimate])
    (dots,) = (line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_array_equal(dots.get_ydata(), trial.outcome.where(trial.treatment == 1))
    band = np.concatenate([path.vertices[:, 1] for path in ax.collections[0].get_paths()])
    assert (band.min(), band.max()) == (cells.lower.min().values, cells.upper.max().values)


def test_outcomes_are_shown_as_the_method_sees_them(tmp_path):
    outcome, treatment = loop.random_trial(0, missing=0)
    results = dcf.run(loop.as_dataset(outcome, treatment), tmp_path, lag=0.5, quiet=True)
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


def test_aggregates_are_drawn_as_stored(simulated):
    population, tuning = simulated.population.sel(arm=1), simulated.tuning.sel(arm=1)
    _, y = line(drawn(plots.effect_over_time, simulated), "arm 1")
    np.testing.assert_array_equal(y, population.effect_by_time)
    _, y = line(drawn(plots.effect_spread, simulated), "arm 1")
    assert y.sum() == 2 * 700  # Each bin has two corners.
    _, interval, _ = drawn(plots.effects, simulated).lines
    assert [*interval.get_xdata()] == [population.effect_lower, population.effect_upper]
    curve, chosen = drawn(plots.tuning_curve, simulated, arm=1).lines
    np.testing.assert_allclose(10 ** curve.get_xdata(), tuning.candidate_eta)
    np.testing.assert_allclose(10 ** chosen.get_xdata(), tuning.eta)


def test_singular_values_match_numpy(awkward):
    trial = awkward.trial.compute()
    y = trial.outcome.where(trial.treatment == [*trial.arm.values].index("=A1"))
    expected = np.linalg.svd(y.fillna(y.mean("time")), compute_uv=False)
    _, found = line(drawn(plots.singular_values, awkward), "arm =A1")
    np.testing.assert_allclose(found[:7], expected)


def test_without_axes_a_figure_is_made(simulated):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plots.effects(simulated)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_the_module_loads_on_first_use(monkeypatch):
    monkeypatch.delattr(dcf, "plots")
    assert dcf.plots is plots
