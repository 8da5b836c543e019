import json

import numpy as np
import pytest

import dcf

pytestmark = pytest.mark.quick

SLOPES = 0.1, 0.7


@pytest.fixture(scope="module")
def lagged(tmp_path_factory, cli):
    """The results and the printed text of a pipeline with a lag."""
    folder = tmp_path_factory.mktemp("lag")
    (folder / "lag.toml").write_text(
        f"lag = {[*SLOPES]}\nblock_units = 64\ndonors = 120\n"
        f"[simulate]\nunits = 160\ntimes = 64\nate = 0.3\nlag = {[*SLOPES]}\n"
    )
    printed = cli("run", folder / "lag.toml", "--out", folder / "results", "--quiet")
    return dcf.open_results(folder / "results"), printed


def true_effects(trial):
    truth, outcome = trial.truth.values, trial.outcome.values
    return (SLOPES[1] - SLOPES[0]) * outcome[:, :-1] + (truth[1] - truth[0])[:, 1:]


def test_cell_effects_follow_the_formula_and_cover_the_truth(lagged):
    results, _ = lagged
    lazy = dcf.excursion_effects(results)
    assert lazy.effect.chunks and lazy.effect.dims == ("arm", "unit", "time")
    found = lazy.sel(arm=1).compute()
    assert found.effect[:, 0].isnull().all()
    found, estimate = found.isel(time=slice(1, None)), results.cells.estimate.values[..., 1:]
    carried = (SLOPES[1] - SLOPES[0]) * results.trial.outcome.values[:, :-1]
    np.testing.assert_allclose(found.effect, carried + estimate[1] - estimate[0], atol=1e-6)
    truth = true_effects(results.trial)
    covered = ((found.lower <= truth) & (truth <= found.upper)).where(found.lower.notnull())
    assert 0.9 < covered.mean() < 0.995


def test_average_is_that_of_the_true_effects(lagged, cli):
    results, printed = lagged
    found = dcf.average_excursion(results).sel(arm=1)
    truth = true_effects(results.trial).mean()
    assert found.effect_cells == 160 * 63
    assert truth - 0.06 < found.effect_lower < truth < found.effect_upper < truth + 0.06
    # The run's own effect leaves the lagged outcome's part out.
    assert results.population.effect_upper[1] < truth - 0.1
    assert printed.endswith(cli("excursion", results.path))
    assert json.loads(cli("excursion", results.path, "--json"))["effect"][1] == found.effect


def test_refusals(lagged, known):
    with pytest.raises(dcf.InputError, match="need a run with --lag"):
        dcf.excursion_effects(known)
    with pytest.raises(dcf.InputError, match="under --lag an arm also changes later outcomes"):
        dcf.regret(lagged[0])
    with pytest.raises(dcf.InputError, match="Run again with --test-times"):
        dcf.validate(lagged[0])
