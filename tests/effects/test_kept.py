"""The population stage, taken up again from the results that it kept."""

import pytest
import xarray as xr

import dcf
from dcf.execution.executor import Executor
from dcf.stages.analysis import Analysis, options_of
from dcf.stages.population import population
from tests.fixtures.snapshots import ROLES, table


@pytest.mark.parametrize("design", ["randomised", "switching", "rollout"])
@pytest.mark.parametrize(
    "options",
    [{"population_interval": "k-cell"}, {**ROLES, "scale": "ratio"}],
    ids=["plain", "roles"],
)
def test_kept_sums_give_the_same_results(design, options, tmp_path):
    given = {"propensity_of": "given"} if design == "randomised" else {}
    roles = {name: options[name] for name in ROLES.keys() & options}
    trial = dcf.read_trial(table(design, "count"), **given, **roles).compute()
    cells = dcf.estimate(trial, method="factor", rank=1, **options).compute()
    analysis, computed = Analysis(trial, options_of(cells), 16, 16), {}

    def report(step, done, total, reused):
        computed[step] = total - reused

    executor = Executor(report=report, kept_in=str(tmp_path))
    expected = population(analysis, cells, executor)
    assert all(computed.values())
    for name in sorted(tmp_path.iterdir())[::3]:
        name.unlink()
    xr.testing.assert_identical(population(analysis, cells, executor), expected)
    assert 0 < computed["population"] < 4
    xr.testing.assert_identical(population(analysis, cells, executor), expected)
    assert not any(computed.values())
