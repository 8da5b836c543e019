"""Imports run one way, and each library stays where it belongs."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import dcf

pytestmark = pytest.mark.quick

PACKAGE = Path(dcf.__file__).parent
# A part may import those of earlier layers, and none beside it.
BASICS = ["version", "core", "options"]
MATHEMATICS = ["simulation neighbours lowrank", "methods", "effects"]
ABOVE = [
    "schema store",
    "execution",
    "ingest",
    "stages",
    "results",
    "studies report",
    "runs plots",
    "api",
    "__init__",
    "cli",
    "__main__",
]
LAYER = {
    part: height
    for height, layer in enumerate([*BASICS, *MATHEMATICS, *ABOVE])
    for part in layer.split()
}
ONLY_IN = {
    "zarr": {"store"},
    "fsspec": {"store"},
    "numba": {"core", "neighbours"},
    "click": {"cli"},
    "distributed": {"execution"},
}
NOT_IN_MATHEMATICS = {"dask", "xarray", "pandas", "pathlib", "os"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted({p.stem for p in PACKAGE.iterdir()} - {"__pycache__", "py"})
)
def test_imports_run_one_way(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for library, *inner in imports(path):
            if library == "dcf" and inner:  # A bare import only asks a worker for its version.
                imported = inner[0] if inner[0] in LAYER else "__init__"
                assert imported == part or LAYER[imported] < LAYER[part], (
                    f"{path} imports {imported}"
                )
            assert part in ONLY_IN.get(library, {part}), f"{path} imports {library}"
            if part in " ".join(MATHEMATICS).split():
                assert library not in NOT_IN_MATHEMATICS, f"{path} imports {library}"
            if part == "core":
                assert library not in {"dask", "xarray"}, f"{path} imports {library}"


def test_a_class_name_has_one_meaning():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_tests_import_nothing_from_the_benchmarks():
    for path in Path(__file__).parent.rglob("*.py"):
        assert "benchmarks" not in {library for library, *_ in imports(path)}, path


def test_every_folder_of_tests_has_some_that_are_quick():
    files = [*Path(__file__).parent.glob("*/test_*.py")]
    quick = {path.parent for path in files if "pytest.mark.quick" in path.read_text("utf-8")}
    assert quick == {path.parent for path in files}


def test_help_loads_nothing_heavy():
    code = "import sys, dcf.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "dask", "pandas", "fsspec"} & set(loaded)
