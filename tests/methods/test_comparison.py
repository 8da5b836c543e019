import numpy as np
import pytest

import dcf
from dcf.core.layers import COUNTS
from dcf.core.trial import Block, Units
from dcf.methods import _comparison as comparison
from dcf.methods._heldout import TuningSample
from dcf.neighbours.finder import Rule
from tests import loop

pytestmark = pytest.mark.quick


def test_baselines_equal_a_plain_loop_and_least_squares():
    y, arm = loop.random_trial(0, units=25, times=30)
    block = Block(y, np.nan_to_num(arm, nan=-1).astype(np.int8))
    units, rule = (
        Units(np.arange(25), block),
        Rule(2, 1, np.zeros(30, bool), False, 1, None, None, 0),
    )
    sample = TuningSample(rule, 25, units, units.take(np.arange(25)[::-1]))
    found = comparison.baselines(sample, COUNTS.finalise(COUNTS.chunk(units, 2, 1)))

    y, arm, scoring = y[sample.combined.ids], arm[sample.combined.ids], sample.held.scoring
    i, t = np.indices(y.shape)
    x = np.dstack([np.eye(25)[i], np.eye(30)[t], arm == 1])
    visible = ~np.isnan(y + arm) & ~scoring
    fit = x @ np.linalg.lstsq(x[visible], y[visible])[0]
    np.testing.assert_allclose(found["unit + time"], fit[scoring], atol=0.01)
    for k, (i, t) in enumerate(np.argwhere(scoring)):
        seen = loop.seen(y, arm, arm[i, t])
        assert found["outcome"][k] == y[i, t]
        assert found["time mean"][k] == pytest.approx(np.nanmean(np.delete(seen[:, t], i)))
        assert found["unit mean"][k] == pytest.approx(np.nanmean(seen[i, ~scoring[i]]))


def test_a_lead_is_a_paired_t_statistic():
    errors = np.random.default_rng(0).normal(size=(2, 400)) * [[1], [1.3]]
    found = comparison.tally(errors, np.full((2, 400), 1.0), np.zeros(400), 1)
    gain = errors[1] ** 2 - errors[0] ** 2
    assert found["heldout_lead"][0, 0, 1] == pytest.approx(gain.mean() / (gain.std() / 20))
    np.testing.assert_allclose(found["heldout_coverage"][0], (np.abs(errors) <= 1).mean(axis=1))


def test_no_method_beats_the_noise_on_held_out_cells():
    """It would if a held-out outcome leaked into its own estimate, by a twelfth or so here."""
    rng = np.random.default_rng(1)
    y = rng.choice([-1.0, 1.0], (12, 2000))
    tuning = dcf.tune(loop.as_dataset(y, np.zeros(y.shape)))
    assert (tuning.heldout_rmse > 0.995).all()
