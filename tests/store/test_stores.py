"""Stores agree with zarr and xarray, and neither a stale key nor a failed read becomes a number."""

import errno
import ntpath
import threading
import types
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import xarray as xr
import zarr
from dask.core import flatten
from fsspec.implementations.local import LocalFileSystem

import dcf
from dcf.core.errors import StoreError
from dcf.store import datasets, files, writing
from dcf.store.faults import redact
from tests.runs.harness import ROOT, free_port

LABELS = {
    "text": np.array(["007", "", "ü\n"], object),
    "small": np.array([3, -1, 0], "int8"),
    "unsigned": np.array([2**63 + 1, 0, 1], "uint64"),
    "flags": np.array([True, False, True]),
    "reals": np.array([0.1, np.nan, -np.inf], "float32"),
    "dates": np.array(["2024-02-29", "2024-03-01T00:00:00.000000001", "2025"], "datetime64[ns]"),
    "spans": np.array([0, 90, 86400], "timedelta64[s]"),
}


def plain(store):
    return xr.open_zarr(store, consolidated=False).load()


def test_what_dcf_writes_both_it_and_xarray_read(tmp_path):
    written = xr.Dataset({name: ("label", values) for name, values in LABELS.items()})
    written = written.assign(one=2.5, none=("empty", np.zeros(0)), many=("n", np.arange(2**17)))
    writing.save(url := str(tmp_path / "any.zarr"), "tuning", written)
    assert datasets.is_whole(url)
    xr.testing.assert_equal(plain(url), written)
    xr.testing.assert_equal(datasets.open_store(url, "tuning", lazy=False), written)


@pytest.mark.parametrize("kind", ["trial", "tuning", "cells", "population", "distances"])
def test_dcf_and_xarray_read_the_same(kind, reference):
    for folder in (reference, ROOT / "tests/fixtures/format-1"):
        found, expected = (
            datasets.open_store(folder / f"{kind}.zarr", kind),
            plain(folder / f"{kind}.zarr"),
        )
        xr.testing.assert_equal(found, expected)


def test_rows_that_straddle_chunks(reference):
    rows = datasets.StoredRows(str(reference / "cells.zarr"), ("estimate",), 5, 99, arms=(1,))
    expected = plain(reference / "cells.zarr").estimate[1:, 5:]
    np.testing.assert_array_equal(rows.read()["estimate"], expected)


@pytest.mark.parametrize("first", ["0001-01-01", "2024-01-01"])
def test_dates_beyond_nanoseconds_reopen(first, tmp_path):
    times = np.array([first, "2262-04-12T00:00:00.5", "9999-12-31"], "datetime64[ms]")
    trial = dcf.simulate(units=4, times=3).drop_vars("truth").assign_coords(time=times)
    np.testing.assert_array_equal(dcf.read_trial(trial, tmp_path / "ours.zarr").time, times)
    trial.to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    np.testing.assert_array_equal(dcf.read_trial(tmp_path / "theirs.zarr").time, times)


def test_zeros_in_format_2_are_values(tmp_path):
    arrays = {
        "outcome": np.array([[0.0, 1.5], [-99.0, 0.0], [2.0, 3.0]]),
        "treatment": np.array([[0, 1], [1, 0], [0, 1]]),
        "unit": np.arange(3),
    }
    group = zarr.open_group(tmp_path / "old.zarr", mode="w", zarr_format=2)
    for name, values in arrays.items():
        dimensions = {"_ARRAY_DIMENSIONS": ["unit", "time"][: values.ndim]}
        group.create_array(name, data=values, attributes=dimensions)
    trial = dcf.read_trial(tmp_path / "old.zarr")
    for name, values in arrays.items():
        np.testing.assert_array_equal(trial[name], values)

    marked = {"outcome": {"_FillValue": -99.0}}
    trial.to_zarr(tmp_path / "marked.zarr", zarr_format=2, encoding=marked)
    expected = np.where(arrays["outcome"] == -99, np.nan, arrays["outcome"])
    np.testing.assert_array_equal(dcf.read_trial(tmp_path / "marked.zarr").outcome, expected)


def test_a_replaced_store_has_other_keys_and_is_not_read_for_the_old(tmp_path, out):
    old = dcf.simulate(store := tmp_path / "trial.zarr", units=20, times=8)
    held, values = old.persist(), old.outcome.values
    assert dcf.read_trial(store).outcome.data.name == old.outcome.data.name
    new = dcf.simulate(store, units=20, times=8, seed=1, overwrite=True)
    assert new.outcome.data.name != old.outcome.data.name
    with pytest.raises(StoreError, match="was replaced"):
        old.outcome.compute()
    np.testing.assert_array_equal(dcf.run(held, out).trial.outcome, values)

    keys = set()
    for trial in (held, new):
        trial.to_zarr(tmp_path / "theirs.zarr", mode="w", consolidated=False)
        keys.add(datasets.open_any_zarr(tmp_path / "theirs.zarr").outcome.data.name)
    assert len(keys) == 2


def test_no_lazy_view_of_replaced_results_has_an_old_key(rows, finished):
    """A cluster answers a key that it holds with the values that it holds."""

    def keys(results):
        trial, cells = results.trial, results.cells
        views = [trial, cells, results.effects, results.distances, dcf.best_arm(results)]
        views += [dcf.estimate(trial, results.tuning)[["estimate"]], dcf.distances(trial)]
        arrays = [array.data for view in views for array in view.data_vars.values()]
        frames = [results.to_dataframe(name).optimize() for name in ("cells", "effects")]
        return {key for lazy in arrays + frames for key in flatten(lazy.__dask_keys__())}

    old = keys(dcf.open_results(finished))
    other = rows.assign(outcome=rows.outcome + 1)
    new = keys(dcf.run(other, finished, block_units=8, save_distances=True, overwrite=True))
    assert len(old) == len(new) and {key[0] for key in old & new} == set()


def test_paths_have_slashes_on_windows_too(monkeypatch):
    windows = types.SimpleNamespace(path=ntpath, sep="\\", fspath=str)
    monkeypatch.setattr(files, "os", windows)
    for spelling in (r"C:\runs\a\..\b", "C:/runs/b/", "file:///C:/runs/b"):
        assert files.absolute(spelling) == "C:/runs/b"
    assert files.is_within("C:/runs/b", r"C:\runs") and not files.is_within("C:/runs2", "C:/runs")


@pytest.mark.parametrize("failing", ["/c/", "outcome/zarr.json", "trial.zarr/zarr.json"])
def test_a_failed_read_is_an_outage(failing, cli, reference, out, monkeypatch):
    read = LocalFileSystem.cat_file

    def cat_file(self, path, **span):
        if failing in path:
            raise OSError(errno.EIO, "Input/output error")
        return read(self, path, **span)

    monkeypatch.setattr(LocalFileSystem, "cat_file", cat_file)
    with pytest.raises(OSError, match="Input/output"):
        datasets.store_fingerprint(str(reference / "trial.zarr"))
    failed = cli("run", reference / "trial.zarr", "--out", out)
    assert failed.code == 1 and "Input/output error" in failed.err


def test_a_web_server_that_is_down_is_an_outage_and_a_missing_file_is_not(cli, out):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(int(self.path.split("/")[1]))

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        places = [f"{server.server_port}/404", f"{server.server_port}/503", free_port()]
        urls = [f"http://127.0.0.1:{p}/t.csv{query}" for query in ("", "?a=b") for p in places]
        codes = [cli("run", url, "--out", out).code for url in urls]
        server.shutdown()
    assert codes == [2, 1, 1] * 2


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("abfs://trials@lab.dfs.core.windows.net/a", "abfs://trials@lab.dfs.core.windows.net/a"),
        ("abfss://trials@lab.example/a?sig=secret", "abfss://trials@lab.example/a"),
        ("az://me:secret@lab.example/a", "az://lab.example/a"),
        ("https://secret@lab.example/a", "https://lab.example/a"),
    ],
)
def test_a_container_is_no_secret(url, shown):
    assert redact(url) == shown
