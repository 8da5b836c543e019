"""A method is one class, and everything else follows from the registry."""

import numpy as np
import pytest

import dcf
from dcf import methods
from dcf.core.cells import Source
from dcf.core.reduction import Reduction
from dcf.core.state import Declared
from dcf.methods._base import Answer, Estimator, Fitted, Reason
from tests import loop

pytestmark = pytest.mark.quick


def _totals(units):
    seen = (units.block.treatment == np.arange(2)[:, None, None]) & ~np.isnan(units.block.outcome)
    return {"count": seen.sum((1, 2)), "total": np.where(seen, units.block.outcome, 0).sum((1, 2))}


class ArmMean(Estimator):
    name = "arm-mean"
    summary = "The arm's mean outcome, whoever and whenever."
    stores = {"arm_mean": Declared(("arm",), "Mean of the arm's outcomes.")}  # noqa: RUF012
    searches = False

    @classmethod
    def fit(cls, passes, training):
        sums = passes.reduce(Reduction("totals", _totals))
        return Fitted({"arm_mean": sums["total"] / sums["count"]}, {})

    def estimate(self, work):
        mean = self.stored["arm_mean"][:, None, None] + np.zeros(work.shape)
        return Answer(mean, mean - 1, mean + 1, source=Source.FACTOR, noise=1.0)

    def explain(self, work, time, arm, source):
        return Reason("Everybody gets the same.", {"mean": self.stored["arm_mean"][arm]})


@pytest.fixture(scope="module")
def trial():
    return dcf.read_trial(dcf.simulate(units=60, times=30, main_effects=0.5).compute())


def test_a_new_method_runs_through_the_whole_pipeline(monkeypatch, tmp_path, trial):
    monkeypatch.setitem(methods._registered, ArmMean.name, None)  # Undone after the test.
    methods.register(ArmMean)
    assert "arm-mean" in methods.names()
    results = dcf.run(trial, tmp_path, method="arm-mean", block_units=16, quiet=True)
    means = [float(trial.outcome.where(trial.treatment == arm).mean()) for arm in (0, 1)]
    np.testing.assert_allclose(results.cells.estimate[:, 17, 3], means, rtol=1e-6)
    assert np.isfinite(results.tuning.heldout_rmse.sel(method="arm-mean")).all()
    assert any("beats arm-mean" in warning for warning in results.warnings)
    assert "Everybody gets the same." in repr(results.explain(17, 3))
    assert "arm-mean" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(dcf.InputError, match=r"--max-neighbors 3 is for --method .*, not arm-mean"):
        dcf.tune(trial, method="arm-mean", max_neighbors=3)


def test_an_unknown_method_is_an_error_everywhere(tmp_path, trial):
    tuning = dcf.tune(trial, method="nn")
    for call in (
        lambda: dcf.run(trial, tmp_path / "out", method="blnd"),
        lambda: dcf.run(trial, dry_run=True, method="blnd"),
        lambda: dcf.tune(trial, method="blnd"),
        lambda: dcf.distances(trial, method="blnd"),
        lambda: dcf.estimate(trial, tuning, method="blnd"),
    ):
        with pytest.raises(dcf.InputError, match="Did you mean 'blend'"):
            call()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "auto"),
        ({"donors": 20, "spillover": 2, "alpha": 0.1, "interval": "calibrated"}, "auto"),
        ({"eta": 1}, "nn"),
        ({"interval": "adjusted"}, "nn"),
        ({"min_overlap": 1}, "nn"),
        ({"population_interval": "k-cell"}, "nn"),
        ({"eta": 1, "method": "blend"}, "blend"),
    ],
    ids=str,
)
def test_an_option_of_the_papers_selects_its_estimator(options, method):
    assert methods.resolved(methods.MethodOptions.parse(options)).method == method


def test_one_tuning_serves_the_released_methods(trial):
    tuning = dcf.tune(trial)
    for options in ({"method": "factor"}, {"method": "blend"}, {"interval": "asymptotic"}):
        later, at_once = dcf.estimate(trial, tuning, **options), dcf.estimate(trial, **options)
        assert later.compute().equals(at_once.compute())
    outcome, treatment = trial.outcome.values, trial.treatment.values
    seen = [loop.seen(outcome, treatment, arm) for arm in (0, 1)]
    arms = [
        loop.one_arm(y, loop.distances(y), e) for y, e in zip(seen, tuning.eta.values, strict=True)
    ]
    loop.assert_same_cells(dcf.estimate(trial, tuning, method="nn"), loop.stacked(arms), outcome)


@pytest.mark.parametrize("surface", ["bilinear", "nonlinear"])
def test_factor_and_blend_against_the_truth(surface):
    trial = dcf.simulate(units=200, times=60, surface=surface).compute()
    tuning = dcf.tune(trial, method="nn")
    nn, factor, blend = (
        dcf.estimate(trial, tuning, method=method, block_units=70).compute()
        for method in ("nn", "factor", "blend")
    )
    for cells in (factor, blend):
        assert (
            abs(cells.estimate - trial.truth).mean() < 0.9 * abs(nn.estimate - trial.truth).mean()
        )
        assert 0.92 < ((cells.lower <= trial.truth) & (trial.truth <= cells.upper)).mean() < 0.985
    assert (factor.source == Source.FACTOR).all() and (factor.neighbors == 0).all()
    np.testing.assert_array_equal(blend.neighbors, nn.neighbors)
    np.testing.assert_array_equal(blend.source, np.where(nn.neighbors, Source.BLEND, Source.FACTOR))
    ends = np.sort([factor.estimate, nn.estimate.where(nn.neighbors > 0, factor.estimate)], axis=0)
    assert ((ends[0] - 1e-6 <= blend.estimate) & (blend.estimate <= ends[1] + 1e-6)).all()
