"""A design, and an estimand, each as one new file and nothing else."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import dcf
from dcf.cli import commands
from dcf.effects import designs, estimands
from tests.loop import as_dataset

pytestmark = pytest.mark.quick

ESTIMAND = """
import numpy as np

from dcf.core.variance import totals_of
from dcf.effects.estimands import Estimand, Variable


class LateEffect(Estimand):
    variables = (Variable("late_effect", "Mean effect over the second half of the times."),)

    def chunk(self, scored, arm):
        late = np.where(self.question.time > 0, scored.contrast(arm).values, np.nan)
        by_unit = scored.tally(late).by_unit
        return scored.groups.sums(by_unit.mass, by_unit.total)

    def estimate(self, sums, arm):
        mass, total = totals_of(sums)
        return (total / mass).estimate(mass.groups)
"""

DESIGN = """
import numpy as np

from dcf.effects.designs import Design
from dcf.effects.scores import Scores


class Alternating(Design):
    name = "alternating"
    description = "Every unit alternates between two arms"
    assumption = "A coin decided the arm that each unit began with."
    randomised = True

    @classmethod
    def recognise(cls, question, counts, sample, passes):
        switches = counts.departures + counts.returns
        return cls(question, counts) if switches == counts.available - question.units else None

    def scores(self, block):
        trial = block.units.block
        seen, weight = trial.treatment >= 0, np.full(trial.outcome.shape, 2.0)
        prediction = np.zeros((2, *trial.outcome.shape))
        return Scores(prediction, seen, seen, trial.treatment, trial.outcome, weight)
"""


@pytest.fixture
def add_file(tmp_path, monkeypatch):
    """`add_file(package, text)` puts one more module in a package, for the length of the test."""

    def add(package, text):
        (tmp_path / "more").mkdir()
        (tmp_path / "more" / "added.py").write_text(text)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path / "more")])

    yield add
    for package in (designs, estimands):
        sys.modules.pop(f"{package.__name__}.added", None)


def test_a_new_estimand_is_in_the_store_the_table_and_the_exports(add_file, tmp_path):
    add_file(estimands, ESTIMAND)
    trial = dcf.simulate(units=80, times=12, surface="shared", policy="coin", ate=1, fade=1)
    results = dcf.run(trial, tmp_path / "out", block_units=32, quiet=True)

    stored = xr.open_zarr(tmp_path / "out" / "population.zarr", consolidated=False).load()
    late = stored.sel(arm=1)
    assert late.late_effect == pytest.approx(late.effect_by_time[6:].mean())
    assert late.late_effect_lower < 0.25 < late.late_effect_upper < late.effect_lower
    assert "second half" in stored.late_effect.description
    assert stored.late_effect[0] == 0 and np.isnan(stored.late_effect_p[0])

    row = results.table().set_index("estimand").loc["late_effect"]
    assert (row.estimate, row.se, row.reliable) == (late.late_effect, late.late_effect_se, True)

    def exported(table, name):
        arguments = ["export", results.path, "--table", table, "--out", str(tmp_path / name)]
        assert CliRunner().invoke(commands, arguments, standalone_mode=False).exit_code == 0
        return tmp_path / name

    by_arm = pd.read_csv(exported("population", "population.csv"))
    np.testing.assert_allclose(by_arm.late_effect_upper, stored.late_effect_upper)
    assert "late_effect" in set(pd.read_parquet(exported("summary", "summary.parquet")).estimand)
    assert r"late\_effect" in exported("summary", "summary.tex").read_text()


def test_a_new_design_is_recognised_scored_and_described(add_file, tmp_path):
    add_file(designs, DESIGN)
    rng = np.random.default_rng(0)
    arm = (rng.integers(2, size=(40, 1)) + np.arange(8)) % 2
    outcome = rng.normal(size=(40, 1)) + 0.5 * arm + rng.normal(size=arm.shape)
    results = dcf.run(as_dataset(outcome, arm), tmp_path / "out", block_units=16, quiet=True)

    found = results.population.sel(arm=1)
    means = [outcome[arm == given].reshape(40, 4).mean(axis=1) for given in (1, 0)]
    paired = stats.ttest_rel(*means)
    assert found.attrs["design"] == "alternating" and found.reliable
    assert found.effect_p == pytest.approx(paired.pvalue)
    ends = [found.effect_lower, found.effect_upper]
    np.testing.assert_allclose(ends, paired.confidence_interval())
    for text in (results.summary(), (tmp_path / "out" / "report.html").read_text()):
        assert "Every unit alternates between two arms" in text
        assert "a coin decided the arm that each unit began with" in text

    arm[0, 0] = arm[0, 1]
    trial = as_dataset(outcome, arm)
    assert dcf.population(trial, dcf.estimate(trial)).attrs["design"] == "switching"
