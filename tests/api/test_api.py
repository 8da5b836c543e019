"""The public functions show their options, and their examples run."""

import doctest
import inspect
import pydoc
import re
import shlex
import shutil

import numpy as np
import pytest
import xarray as xr

import dcf
from dcf.api import keywords
from dcf.options.method import POPULATION_ONLY
from tests.tables import long_table

pytestmark = pytest.mark.quick

FUNCTIONS = [name for name in dcf.__all__ if inspect.isfunction(getattr(dcf, name))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the `results` that the example of `run` writes, and others open."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        run_example("run")
        yield


def run_example(name):
    test = doctest.DocTestParser().get_doctest(
        getattr(dcf, name).__doc__, {"dcf": dcf}, name, "", 0
    )
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, folder):
    run_example(name)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_describes_every_option(name):
    function = getattr(dcf, name)
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    for option in inspect.signature(function).parameters.values():
        assert option.kind != option.VAR_KEYWORD
        if option.kind == option.KEYWORD_ONLY:
            assert re.search(rf"\b{option.name}\b", text.split("\n", 3)[3])


@pytest.mark.parametrize("kind", ["Run", "ReadTrial", "Simulate", "Spectrum"])
def test_the_keywords_for_editors_are_the_declared_options(kind):
    typed = getattr(keywords, f"{kind}Keywords")
    declared = {name for model in keywords.MODELS[typed] for name in model.model_fields}
    assert set(typed.__annotations__) == declared, "bring dcf/api/keywords.py up to date"


def test_population_shows_the_options_that_it_may_change():
    assert set(inspect.signature(dcf.population).parameters) >= POPULATION_ONLY


def test_the_commands_help_opens_with_an_example_that_runs(command, tmp_path, monkeypatch):
    _, text = command("run", "--help")
    example = re.search(r"Example:\s+dcf (.*?)\n\n", text.split("Options")[0], re.S)[1]
    rng = np.random.default_rng(0)
    table = long_table(outcome=rng.normal(size=(30, 10)), message=rng.integers(2, size=(30, 10)))
    table = table.rename(columns={"unit": "user", "time": "day", "outcome": "steps"})
    table.assign(age=20 + table.user).to_csv(tmp_path / "steps.csv", index=False)
    monkeypatch.chdir(tmp_path)
    code, text = command(*shlex.split(example.replace("\\\n", " ")))
    assert code == 0
    assert "varies with age" in text


def test_a_dated_path_opens_the_latest_folder(released, tmp_path):
    for day in ("2020-01-09", "2020-01-10"):
        shutil.copytree(released.path, tmp_path / day)
    assert dcf.open_results(tmp_path / "{date}").path.endswith("2020-01-10")


def test_functions_of_cells_take_results(randomised):
    xr.testing.assert_equal(dcf.cell_effects(randomised), dcf.cell_effects(randomised.cells))
    flipped = dcf.population(randomised, control=1)
    assert flipped.effect[0].item() == pytest.approx(
        -randomised.population.effect[1].item(), abs=0.01
    )
    again = dcf.estimate(randomised, randomised).estimate[:, :5]
    np.testing.assert_allclose(again, randomised.cells.estimate[:, :5], atol=1e-4)


def test_cell_effects_have_the_models_own_intervals(randomised, planted):
    effects, cells = dcf.cell_effects(randomised).sel(arm=1).compute(), randomised.cells.compute()
    truth = planted.effect.to_numpy().reshape(700, 40)
    assert 0.9 < ((effects.lower <= truth) & (truth <= effects.upper)).mean() < 0.99
    apart = np.sqrt(((cells.upper - cells.lower) ** 2).sum("arm"))
    assert not np.allclose(effects.upper - effects.lower, apart, rtol=0.01)
    exported = randomised.to_dataframe("effects", unit=5).compute()
    np.testing.assert_array_equal(exported.lower, effects.lower[5])
    assert randomised.explain(5, 9).effects.lower.item() == effects.lower[5, 9]
    np.testing.assert_array_equal(
        dcf.best_arm(randomised).separated, (effects.lower > 0) | (effects.upper < 0)
    )
