"""Folders, tables with a log, and storage that fails: no row goes missing, and none comes back."""

import errno
import os
import shutil
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from deltalake import DeltaTable, write_deltalake

from dcf.core.errors import StoreError
from tests.ingest.tables import (
    CLEAN,
    HEADER,
    assert_says,
    assert_trial,
    frame,
    read,
    refusal,
    table_fingerprint,
)


@pytest.fixture
def logs(save, tmp_path):
    """Unit 1 is in a folder, and unit 2 behind a link."""
    save(f"{HEADER}\n1,1,0,1\n", "logs/a/part.csv")
    save(f"{HEADER}\n2,1,0,2\n", "elsewhere/part.csv")
    (tmp_path / "logs/b").symlink_to(tmp_path / "elsewhere")
    return tmp_path / "logs"


@pytest.mark.parametrize("pattern", ["", "*", "*/*.csv", "**/part.csv", "**"])
def test_links_are_followed_once(pattern, logs):
    (logs / "latest").symlink_to(logs / "a")
    (logs / "a/loop").symlink_to(logs)
    assert_trial(read(logs / pattern), units=[1, 2])


@pytest.mark.parametrize("pattern", ["", "*/*.csv", "**/*.csv"])
def test_a_folder_that_cannot_be_read_is_not_passed_over(pattern, logs, monkeypatch):
    listdir = os.listdir

    def failing(path):
        if path.endswith("/a"):
            raise OSError(code, os.strerror(code))
        return listdir(path)

    monkeypatch.setattr(os, "listdir", failing)
    code = errno.EACCES
    assert_says(refusal(logs / pattern), "logs/a", "Permission denied")
    code = errno.EIO
    with pytest.raises(StoreError, match="logs/a"):
        table_fingerprint(logs / pattern)


def test_a_link_to_nothing_is_not_passed_over(logs):
    shutil.rmtree(logs.parent / "elsewhere")
    assert_says(refusal(logs), "logs/b")


def test_a_native_file_beside_its_export_is_not_read_twice(save, tmp_path):
    save(CLEAN), save(b"$FL2", "log.sav")
    assert_says(read(tmp_path)["warnings"], "'log.sav'")


def test_a_delta_table_is_read_through_its_log(tmp_path):
    folder = tmp_path / "lake/log"
    write_deltalake(folder, frame(unit=list("abc"), time=[1, 1, 2]), partition_by="time")
    before = table_fingerprint(folder)
    DeltaTable(folder).delete("unit = 'b'")
    assert_trial(read(folder), units=["a", "c"], times=[1, 2])
    assert table_fingerprint(folder) != before
    archive = shutil.make_archive(str(tmp_path / "log"), "zip", folder)
    for part in (folder.parent, folder / "time=1", folder / "*/*.parquet", archive):
        assert_says(refusal(part), "Delta table", "deleted")


@pytest.mark.parametrize(
    ("marker", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/1.commit", "Hudi")]
)
def test_other_tables_with_a_log_are_refused(marker, name, save, tmp_path):
    save(CLEAN, "log/data/part.csv"), save("{}", f"log/{marker}")
    for part in ("", "log", "log/data", "log/data/*.csv", "*/data/*.csv"):
        assert_says(refusal(tmp_path / part), name)


@pytest.mark.parametrize("healthy_requests", [0, 2, 4])
def test_an_outage_is_no_fault_of_the_input(healthy_requests, tmp_path):
    pytest.importorskip("aiohttp")
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("log.csv", CLEAN)
    content, answered = (tmp_path / "log.zip").read_bytes(), []

    class Failing(BaseHTTPRequestHandler):
        def do_HEAD(self):
            answered.append(self.path)
            self.send_response(200 if len(answered) <= healthy_requests else 503)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Failing) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            with pytest.raises(StoreError, match="503"):
                read(f"http://127.0.0.1:{server.server_port}/log.zip")
        finally:
            server.shutdown()
