"""The cache of machine code never gives old or damaged code, and never stops a run."""

import importlib.util
import re
import sys

import pytest

from dcf.core import compiled

pytestmark = pytest.mark.quick

KERNEL = """
from dcf.core.compiled import loop

@loop
def shifted(x):
    return x + STEP
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a kernel afresh, as a new process would; its STEP stands for another file's constant."""
    (tmp_path / "package" / "core").mkdir(parents=True)
    (tmp_path / "toy_kernel.py").write_text(KERNEL)
    monkeypatch.setattr(compiled, "_PACKAGE", tmp_path / "package")
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def run(step):
        (tmp_path / "package/core/compiled.py").write_text("from dcf import (\n    other,\n)")
        (tmp_path / "package" / "other.py").write_text(f"STEP = {step}")
        compiled._read.cache_clear()
        spec = importlib.util.spec_from_file_location("toy_kernel", tmp_path / "toy_kernel.py")
        module, said = importlib.util.module_from_spec(spec), []
        monkeypatch.setitem(sys.modules, "toy_kernel", module)
        module.STEP = step
        spec.loader.exec_module(module)
        with compiled.on_compiling(lambda: said.append("compiling")):
            return module.shifted(1), said

    yield run
    compiled._read.cache_clear()


def test_an_edit_in_a_file_imported_at_one_remove_is_compiled_and_announced(start, tmp_path):
    assert start(1) == (2, ["compiling"])
    (tmp_path / "package" / "unrelated.py").write_text("STEP = 0")
    assert start(1) == (2, [])
    assert start(2) == (3, ["compiling"])


def test_the_package_has_no_relative_import_for_the_cache_to_overlook():
    sources = (path.read_text() for path in compiled._PACKAGE.rglob("*.py"))
    assert not [line for text in sources for line in re.findall(r"(?m)^ *from \..*import.*", text)]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes(64) + b[964:]],
    ids=["empty", "cut short", "altered"],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(start, tmp_path, damage):
    start(1)
    (entry,) = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    entry.write_bytes(damage(entry.read_bytes()))
    assert start(1) == (2, ["compiling"])
    assert start(1) == (2, [])


def test_an_entry_that_can_be_neither_read_nor_written_stops_nothing(start, tmp_path):
    start(1)
    (entry,) = (tmp_path / "cache").rglob("*.nbc")
    entry.unlink()
    entry.mkdir()
    assert start(1) == (2, ["compiling"])
    assert not list((tmp_path / "cache").rglob("*.partial"))
