"""A damaged store is an error or is made again, and never a wrong number."""

import json
import shutil

import pytest
import xarray as xr

import dcf
from tests.runs.harness import BLOCKS, assert_same_results, chunks, record, snapshot


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def edit(path, **changes):
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


pytestmark = pytest.mark.filterwarnings("ignore:Object at .* is not recognized")

DAMAGE = {
    "flipped": flip,
    "missing": lambda path: shutil.rmtree(path) if path.is_dir() else path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-7]),
    "list": lambda path: path.write_text("[]"),
    "blank": lambda path: path.write_text("{}"),
    "no attributes": lambda path: edit(path, attributes=None),
    "shorter": lambda path: edit(path, shape=[2, 40, 12]),
}
CASES = [
    ("trial.zarr/outcome/c/0/0", "flipped"),
    ("trial.zarr/unit/c/0", "missing"),
    ("tuning.zarr/eta/c/0", "flipped"),
    ("tuning.zarr/sigma", "missing"),
    ("tuning.zarr/method/zarr.json", "list"),
    ("cells.zarr/estimate/c/1/2/0", "missing"),
    ("cells.zarr/neighbors/c/0/5/0", "empty"),
    ("cells.zarr/lower/zarr.json", "blank"),
    ("cells.zarr/upper/zarr.json", "shorter"),
    ("cells.zarr/zarr.json", "no attributes"),
    ("population.zarr/effect/c/0", "cut"),
    ("population.zarr/average/zarr.json", "missing"),
    ("distances.zarr/distance/c/0/1/0", "flipped"),
]


@pytest.mark.parametrize(("file", "damage"), CASES)
def test_damage_is_refused_and_then_repaired(file, damage, cli, table, finished, reference):
    store = file.split("/")[0]

    def read(folder):
        return getattr(dcf.open_results(folder), store.removesuffix(".zarr")).load()

    DAMAGE[damage](finished / file)
    with pytest.raises(dcf.DcfError, match=store):
        read(finished)
    assert json.loads(cli("status", finished, "--json").out)["state"] == "damaged"

    others = {n: s for n, s in snapshot(finished).items() if not n.startswith((store, "run.json"))}
    assert cli("run", table, "--out", finished, *BLOCKS).code == 0
    assert others.items() <= snapshot(finished).items()
    xr.testing.assert_allclose(read(finished), read(reference), atol=1e-6)


def test_only_the_damaged_block_is_computed_again(cli, table, finished):
    flip(finished / "cells.zarr/upper/c/0/3/0")
    before = chunks(finished / "cells.zarr")
    assert cli("run", table, "--out", finished).code == 0
    rewritten = dict(chunks(finished / "cells.zarr").items() - before.items())
    assert {name.split("/")[3] for name in rewritten if name.count("/") == 4} == {"3"}


def test_damage_during_a_run_stops_it(at, cli, table, out, reference):
    at("population", 0, (out / "cells.zarr/estimate/c/0/4/0").unlink)
    failed = cli("run", table, "--out", out, *BLOCKS)
    assert failed.code == 1 and "estimate/c/0/4/0 is missing" in failed.err
    assert "population failed: The chunk" in cli("status", out).out
    assert cli("run", table, "--out", out, *BLOCKS).code == 0
    assert_same_results(out, reference)


@pytest.mark.parametrize(
    ("file", "damage"),
    [
        ("outcome/c/0/0", "flipped"),
        ("outcome/c/0/0", "missing"),
        ("treatment/zarr.json", "missing"),
        ("outcome/zarr.json", "cut"),
        ("zarr.json", "missing"),
        ("zarr.json", "cut"),
    ],
)
def test_a_damaged_input_store_is_refused_until_it_is_mended(file, damage, cli, tmp_path, out):
    store = tmp_path / "trial.zarr"
    simulate = "simulate", "--out", store, "--units", 20, "--times", 8
    cli(*simulate)
    DAMAGE[damage](store / file)
    refused = cli("run", store, "--out", out)
    assert refused.code and str(store) in refused.err
    assert not out.exists()
    assert cli(*simulate).code == 0
    assert cli("run", store, "--dry-run").code == 0


@pytest.mark.parametrize("file", ["run.json", "cells.zarr/zarr.json"])
def test_a_newer_format_is_refused(file, cli, table, finished):
    if file == "run.json":
        edit(finished / file, format_version=99, stages="in a new form")
    else:
        stamp = json.loads((finished / file).read_text())["attributes"]
        edit(finished / file, attributes={**stamp, "dcf_format": 99})
    before = snapshot(finished)
    with pytest.raises(dcf.InputError, match="format version 99"):
        dcf.open_results(finished)
    for command in [("status", finished), ("run", table, "--out", finished, "--overwrite")]:
        refused = cli(*command)
        assert refused.code == 2 and "Upgrade dcf" in refused.err
    assert snapshot(finished) == before


def test_a_damaged_record_is_refused_and_a_lost_one_needs_overwrite(cli, table, finished):
    DAMAGE["cut"](finished / "run.json")
    refused = cli("run", table, "--out", finished, "--overwrite")
    assert refused.code == 2 and "run.json is damaged" in refused.err
    (finished / "run.json").unlink()
    assert "--overwrite" in cli("run", table, "--out", finished).err
    assert cli("run", table, "--out", finished, "--overwrite").code == 0
    assert record(finished)["stages"]["report"]["state"] == "done"
