"""A fit is stored by name, a fit of format 2 is read, and one that did not converge says so."""

import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dcf
from dcf import methods
from dcf.core.state import Declared, declared, from_arrays, stored, to_arrays
from dcf.schema.tuning import method_state
from tests.fixtures.format_2_runs import RUNS


@dataclass
class Leaf:
    colour: str
    veins: np.ndarray = stored("Its veins.", "vein", dtype="int64")


@dataclass
class Tree:
    height: float = stored("Its height.")
    leaves: list[Leaf] = stored("A leaf.", "leaf")


@pytest.mark.parametrize("veins", [[], [[1, 2], [3, 4], [5, 6]]])
def test_nested_fields_come_back_from_their_named_variables(veins):
    assert declared(Tree, "tree", ("wood",)) == {
        "tree_height": Declared(("wood",), "Its height."),
        "tree_leaves_veins": Declared(("wood", "leaf", "vein"), "A leaf. Its veins.", "int64"),
    }
    arrays = to_arrays(Tree(2.5, [Leaf("red", np.array(own)) for own in veins]), "tree")
    tree = from_arrays(Tree, arrays, "tree", colour="green")
    assert tree.height == 2.5 and [leaf.veins.tolist() for leaf in tree.leaves] == veins
    assert all(leaf.colour == "green" and leaf.veins.dtype == np.int64 for leaf in tree.leaves)


@pytest.fixture(scope="module")
def format_2(tmp_path_factory):
    home = tmp_path_factory.mktemp("format-2")
    with tarfile.open(Path(__file__).parents[1] / "fixtures/format-2-runs.tar.xz") as archive:
        archive.extractall(home, filter="data")
    return home


@pytest.mark.parametrize("name", ["corrected", "binary", "apart"])
def test_a_tuning_of_format_2_opened_by_plain_xarray_is_read_as_todays(name, format_2):
    trial, tuning, cells = (
        xr.open_zarr(format_2 / name / f"{store}.zarr", consolidated=False)
        for store in ("trial", "tuning", "cells")
    )
    found = dcf.estimate(trial, tuning).compute()
    xr.testing.assert_allclose(found[[*cells.data_vars]], cells.compute(), atol=1e-5)

    options = {n: v for n, v in RUNS[name].items() if n not in ("outcome", "save_distances")}
    fresh, stores = dcf.tune(trial, **options), methods.find(options.get("method", "auto")).stores
    for variable, values in method_state(tuning, stores).items():
        assert fresh[variable].dims == stores[variable].dims
        # The sign of a factor is arbitrary.
        np.testing.assert_allclose(abs(values), abs(fresh[variable]), atol=1e-4, err_msg=variable)


@pytest.mark.parametrize(
    ("limit", "options", "said"),
    [
        ("methods.auto.fitting._TOLERANCE", {"method": "joint"}, "The joint model"),
        ("methods.auto.calibration._NEWTON_TOLERANCE", {"family": "binary"}, "The joint model"),
        ("lowrank.factor.TOLERANCE", {"method": "factor"}, "An arm's low-rank model"),
        ("lowrank.factor.TOLERANCE", {"method": "time"}, "An arm's low-rank model"),
        ("methods._comparison._SWEEPS", {"method": "nn"}, "The baseline `unit + time`"),
    ],
)
def test_a_fit_says_when_it_did_not_converge_and_only_then(limit, options, said, monkeypatch):
    trial = dcf.simulate(units=60, times=20, surface="shared", noise=0.5, seed=1).compute()
    if "family" in options:
        trial["outcome"] = (trial.outcome > 0).astype(float)
    assert dcf.tune(trial, **options).attrs["notes"] == []
    monkeypatch.setattr(f"dcf.{limit}", 0)
    (note,) = dcf.tune(trial, **options).attrs["notes"]
    assert note.startswith(said) and "still moving" in note
