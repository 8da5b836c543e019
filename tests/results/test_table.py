"""The table of effects, in Python and as files, and `reliable` wherever an effect goes."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import dcf
from tests import loop
from tests.tables import rollout_table

pytestmark = pytest.mark.quick


def test_the_table_holds_what_was_planted(randomised, planted):
    table = randomised.table()
    assert type(table) is pd.DataFrame
    rows, by_site = table.set_index(["estimand", "term"]), planted.groupby("site").effect.mean()
    truths = {
        ("effect", ""): planted.effect.mean(),
        ("trend", ""): -0.6 / 39,
        ("moderation", "age"): 0,
        ("level_effect", "site=north"): by_site.north,
        ("level_difference", "site=south"): by_site.south - by_site.north,
    }
    for name, truth in truths.items():
        row = rows.loc[name]
        assert abs(row.estimate - truth) < 3 * row.se
        assert row.upper - row.lower == pytest.approx(2 * loop.Z95 * row.se, rel=0.02)
        assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.estimate / row.se)), abs=0.01)
    first = table.loc[0, ["arm", "estimand", "units", "cells", "reliable"]]
    assert [*first] == [1, "effect", 700, 28_000, True]


def test_a_rollouts_first_row_is_on_the_treated(rollout):
    treated, table = rollout_table(0).query("treatment == 1"), rollout.table()
    first = table.loc[0, ["estimand", "units", "cells", "reliable"]]
    assert [*first] == ["effect_on_treated", treated.unit.nunique(), len(treated), True]
    assert table.baseline[0] == pytest.approx((treated.outcome - treated.effect).mean(), abs=0.05)
    assert not table.set_index("estimand").reliable["effect"]


def test_csv_holds_the_table(randomised, command, tmp_path):
    assert (
        command("export", randomised.path, "--table", "summary", "--out", tmp_path / "t.csv")[0]
        == 0
    )
    found = pd.read_csv(tmp_path / "t.csv").fillna({"term": ""})
    pd.testing.assert_frame_equal(found, randomised.table(), check_dtype=False)


@pytest.mark.parametrize(
    ("name", "between", "escaped"),
    [("t.md", r"(?<!\\)\|", r"=g=a\|b"), ("t.tex", r"(?<!\\)&", r"=g=50\%\_\&")],
)
def test_tables_for_print_keep_their_columns(name, between, escaped, awkward, command, tmp_path):
    assert command("export", awkward.path, "--out", tmp_path / name)[0] == 0
    text, table = (tmp_path / name).read_text("utf-8"), awkward.table()
    lines = (line.strip("|").removesuffix(r"\\") for line in text.splitlines() if " " in line)
    header, *rows = ([cell.strip() for cell in re.split(between, line)] for line in lines)
    found = pd.DataFrame(rows, columns=[name.replace("\\", "") for name in header])
    assert [*found] == [*table]
    assert escaped in set(found.term)
    assert found.arm[0] == r"\$x\$"
    assert (abs(found.estimate.astype(float) - table.estimate) < 0.11 * table.se).all()


def test_every_view_of_an_unreliable_effect_says_so(drifting, command, tmp_path):
    assert "(unreliable)" in drifting.summary()
    assert "(unreliable)" in drifting._repr_html_()
    assert "Effect on the treated (unreliable)" in Path(drifting.path, "report.html").read_text()
    assert "(unreliable)" in repr(drifting.explain(100, 15))
    assert "(unreliable)" in dcf.plots.event_study(drifting, Figure().subplots()).get_title()
    assert not drifting.table().reliable.any()
    assert not dcf.cell_effects(drifting).reliable.sel(arm=1).any()
    for table in ("cells", "effects", "population", "by-unit", "by-time", "summary"):
        out = tmp_path / f"{table}.csv"
        assert command("export", drifting.path, "--table", table, "--arm", 1, "--out", out)[0] == 0
        assert set(pd.read_csv(out).reliable) == {False}


def test_a_released_folder_has_a_table(released, command, tmp_path):
    stored = xr.open_zarr(f"{released.path}/population.zarr", consolidated=False).sel(arm="nudge")
    (row,) = released.table().itertuples()
    assert [row.estimate, row.lower, row.reliable] == [stored.effect, stored.effect_lower, True]
    assert np.isnan(row.p_value)
    for table in ("cells", "effects", "population", "by-unit", "by-time", "summary"):
        out = tmp_path / f"{table}.md"
        assert command("export", released.path, "--table", table, "--out", out)[0] == 0
        assert "| nudge |" in out.read_text("utf-8")


def test_small_tables_are_pandas_and_serve_programs_written_for_dask(randomised):
    table = randomised.to_dataframe("by-time")
    assert isinstance(table, pd.DataFrame)
    assert type(table[table.arm == 1].compute()) is pd.DataFrame
    assert table.effect.max().compute() == randomised.population.effect_by_time.max()
    assert table.groupby("arm").effect.count().compute().tolist() == [40, 40]
    assert table.map_partitions(len).compute().sum() == 80
