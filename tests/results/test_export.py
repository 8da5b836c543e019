import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from dcf.store.datasets import StoredRows

KEYS = ["arm", "unit", "time"]


def stored(results, name):
    return xr.open_zarr(f"{results.path}/{name}.zarr", consolidated=False).load()


def assert_same(found, expected, **tolerance):
    found = found.reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, **tolerance)


def long_cells(results, **kept):
    cells = stored(results, "cells").sel(kept)
    names = np.array(cells.source.flag_meanings.split())
    frame = cells.to_dataframe(KEYS).reset_index()
    frame["source"] = names[frame.source]
    return frame[[*KEYS, "estimate", "lower", "upper", "neighbors", "source"]].assign(reliable=True)


@pytest.mark.parametrize("name", ["cells.parquet", "cells.csv", "cells.CSV.gz"])
def test_a_file_holds_the_store(name, randomised, command, tmp_path, no_dask):
    with no_dask():
        code, text = command("export", randomised.path, "--out", tmp_path / "new" / name)
    assert code == 0
    assert "56,000 rows" in text
    found = (pd.read_parquet if "parquet" in name else pd.read_csv)(tmp_path / "new" / name)
    assert_same(found.astype({"source": str}), long_cells(randomised), rtol=1e-6)


def test_the_dataframe_is_lazy_and_filtered(randomised, no_dask):
    with no_dask():
        frame = randomised.to_dataframe(unit=[699, "3", 250], time=np.array([7, 2]), arm=1)
    assert frame.npartitions == 2  # None of these units is in the second block of 256.
    expected = long_cells(randomised, unit=[3, 250, 699], time=[2, 7], arm=[1])
    assert_same(frame.compute().astype({"source": str}), expected)


def test_effects_are_against_the_control_arm(awkward):
    found = awkward.to_dataframe("effects").compute()
    expected = awkward.effects.sel(arm=["$x$", "=A1"]).to_dataframe(KEYS).reset_index()
    assert_same(found, expected)
    estimate = stored(awkward, "cells").estimate
    difference = estimate.sel(arm="=A1") - estimate.sel(arm="<b>")
    np.testing.assert_array_equal(found.effect[found.arm == "=A1"], difference.values.ravel())


@pytest.mark.parametrize(
    ("table", "dims", "level"),
    [("population", [], ""), ("by-unit", ["unit"], "_by_unit"), ("by-time", ["time"], "_by_time")],
)
def test_population_tables(table, dims, level, awkward):
    ends = ("", "_lower", "_upper")
    names = {name + level + end: name + end for name in ("average", "effect") for end in ends}
    expected = stored(awkward, "population")[list(names)].to_dataframe(["arm", *dims])
    expected = expected.reset_index().rename(columns=names)
    found = awkward.to_dataframe(table).compute()
    assert_same(found, expected.assign(reliable=expected.effect_lower.notna()))


def test_csv_labels_are_not_formulas(awkward, command, tmp_path):
    for name in ("cells.csv", "cells.parquet"):
        command("export", awkward.path, "--out", tmp_path / name, "--time", "2024-03-01")
    rows = list(csv.DictReader((tmp_path / "cells.csv").read_text().splitlines()))
    units = {row["unit"] for row in rows}
    assert {"'=1+1", "'+cmd", "'-2+3", "'@SUM(A1)", "-7", "a$\\no$"} < units
    assert {row["arm"] for row in rows} == {"<b>", "$x$", "'=A1"}
    assert {row["time"] for row in rows} == {"2024-03-01"}
    assert all(float(row["estimate"]) < 0 for row in rows if row["estimate"])
    assert "=1+1" in set(pd.read_parquet(tmp_path / "cells.parquet").unit)


def test_a_file_is_replaced_only_on_request_and_only_whole(
    randomised, command, tmp_path, monkeypatch
):
    out = tmp_path / "cells.csv"
    out.write_text("mine")
    code, text = command("export", randomised.path, "--out", out)
    assert (code, out.read_text()) == (2, "mine")
    assert "--overwrite" in text

    read = StoredRows.read

    def fail_later(rows):
        if rows.start:
            raise OSError("No space left on device")
        return read(rows)

    with monkeypatch.context() as patch:
        patch.setattr(StoredRows, "read", fail_later)
        assert command("export", randomised.path, "--out", out, "--overwrite")[0] == 1
    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "mine")
    assert command("export", randomised.path, "--out", out, "--overwrite", "--unit", 1)[0] == 0
    assert len(pd.read_csv(out)) == 80


def test_a_file_can_go_to_a_url(randomised, command):
    url = "memory://exports/population.parquet"
    assert command("export", randomised.path, "--table", "population", "--out", url)[0] == 0
    np.testing.assert_array_equal(pd.read_parquet(url).effect, randomised.population.effect)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": "efects"}, "Did you mean 'effects'"),
        ({"table": "population", "unit": 1}, "has no units"),
        ({"table": "effects", "arm": 0}, "is the control arm"),
        ({"time": 40}, "There is no time '40'"),
        ({"unit": []}, "list of units is empty"),
    ],
)
def test_bad_choices_are_refused(arguments, message, randomised):
    with pytest.raises(dcf.InputError, match=message):
        randomised.to_dataframe(**arguments)


def test_an_unknown_format_is_refused(randomised, command, tmp_path):
    code, text = command("export", randomised.path, "--out", tmp_path / "cells.xlsx")
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert ".parquet, .csv or .csv.gz" in text


def test_results_serve_as_before_once_their_stores_are_loaded(awkward):
    loaded = dcf.open_results(awkward.path)
    loaded.cells.load(), loaded.trial.load()
    pd.testing.assert_frame_equal(*(r.to_dataframe("effects").compute() for r in (loaded, awkward)))
    assert str(loaded.explain("-7", "2024-02-26")) == str(awkward.explain("-7", "2024-02-26"))
