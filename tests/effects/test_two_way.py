import numpy as np
import pytest

from dcf.core.reduction import add
from dcf.effects.two_way import block_sums, estimates
from tests.layers import predicted

pytestmark = pytest.mark.filterwarnings("error")
T_9, T_29 = 2.262157, 2.045230  # Student's 97.5% points, from a table.


def finish(sums, alpha, gaps=()):
    """Each level's mean, with its lower and upper end."""
    levels = zip(("overall", "unit", "time"), estimates(sums, gaps), strict=True)
    return {level: tuple(found.interval(alpha).values()) for level, found in levels}


def test_a_fully_observed_panel_gets_the_textbook_intervals():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(30, 10)) + rng.normal(size=(30, 1)) + rng.normal(size=10)
    found = finish(block_sums(z, np.ones(z.shape, bool), [z - z.mean()]), 0.05)

    def variance(x, axis=None):
        return x.var(axis, ddof=1) / (x.size if axis is None else x.shape[axis])

    overall = variance(z.mean(axis=1)) + variance(z.mean(axis=0)) - variance(z)
    for level, mean, half_width in [
        ("overall", z.mean(), T_9 * np.sqrt(overall)),
        ("unit", z.mean(axis=1), T_9 * np.sqrt(variance(z, 1))),
        ("time", z.mean(axis=0), T_29 * np.sqrt(variance(z, 0))),
    ]:
        expected = [mean, mean - half_width, mean + half_width]
        np.testing.assert_allclose(found[level], expected, atol=1e-5)


def test_blocks_combine_and_left_out_cells_do_not_count():
    rng = np.random.default_rng(1)
    z, seen = rng.normal(size=(40, 12)), rng.random((40, 12)) < 0.6
    z[rng.random(z.shape) < 0.2] = z[4] = z[:, 2] = np.nan
    seen[7] = False
    residual = np.where(seen, rng.normal(size=z.shape), np.nan)
    whole = finish(block_sums(z, seen, [residual]), 0.05)
    blocks = [block_sums(z[r], seen[r], [residual[r]]) for r in (slice(5), slice(5, None))]
    sums = add(blocks)
    for level, interval in finish(sums, 0.05).items():
        np.testing.assert_allclose(interval, whole[level])
    assert whole["overall"][0] == pytest.approx(np.nanmean(z))
    assert np.isnan([whole["unit"][0][4], whole["time"][0][2], whole["unit"][1][7]]).all()
    assert whole["unit"][0][7] == pytest.approx(np.nanmean(z[7]))


@pytest.mark.parametrize("z", [np.full((3, 3), np.nan), np.eye(1, 5), np.eye(5, 1), np.eye(1)])
def test_too_little_gets_no_overall_interval(z):
    _, lower, upper = finish(block_sums(z, ~np.isnan(z), [0 * z]), 0.05)["overall"]
    assert np.isnan([lower, upper]).all()


@pytest.mark.parametrize(
    "values", [{"policy": "per-unit"}, {"main_effects": 0.3}, {"noise": 0.5}], ids=str
)
def test_intervals_cover_over_repeated_trials(analyse, simulated, values):
    errors, half_widths, by_line = [], [], []
    for seed in range(50):
        outcomes, truth = simulated(units=100, times=24, seed=seed, **values)
        layer = analyse(outcomes[1], eta=2.4 * values.get("noise", 0.1) ** 2)
        y, seen = layer.y, ~np.isnan(layer.y)
        nn = np.where(layer.near.count > 0, layer.near.mean, np.nanmean(y, axis=0))
        factor = predicted(layer.model, y, None, "factor")[0]
        for estimate, gaps in [(nn, [layer.model.nn_gap]), (factor, [])]:
            found = finish(
                block_sums(np.where(seen, y, estimate), seen, [y - estimate]), 0.05, gaps
            )
            mean, _, upper = found["overall"]
            errors.append(mean)  # The population's mean is 0.
            half_widths.append(upper - mean)
            for level, axis in [("unit", 1), ("time", 0)]:
                mean, _, upper = found[level]
                by_line.append(np.mean(np.abs(mean - truth[1].mean(axis)) > upper - mean))
    errors, half_widths = np.reshape(errors, (-1, 2)), np.reshape(half_widths, (-1, 2))
    assert ((np.abs(errors) <= half_widths).mean(axis=0) >= 0.9).all()
    assert (half_widths.mean(axis=0) < 1.6 * 1.96 * np.sqrt((errors**2).mean(axis=0))).all()
    assert (np.reshape(by_line, (-1, 4)).mean(axis=0) < 0.1).all()


def test_a_time_with_a_few_outcomes_that_are_all_zero_borrows_its_noise():
    rng = np.random.default_rng(2)
    y = rng.poisson(0.04, (2000, 20)).astype(float)
    seen = rng.random(y.shape) < 0.5
    seen[:, 0], y[:, 0] = np.arange(2000) < 40, 0
    estimate = np.where(seen, y, 0).sum(axis=0) / seen.sum(axis=0)
    sums = block_sums(np.where(seen, y, estimate), seen, [np.where(seen, y - estimate, np.nan)])
    _, _, upper = finish(sums, 0.05)["time"]
    assert upper[0] > 0.04
