"""What a release offered still works. Never edit a release's list: add one for the next."""

from pathlib import Path

import pytest

from tests.fixtures import surface

pytestmark = pytest.mark.quick

RELEASED = {
    fact
    for path in (Path(__file__).parent / "fixtures").glob("surface-*.txt")
    for fact in path.read_text("utf-8").splitlines()
}
# These two now follow from the other options, and a folder keeps those that it had.
MOVED = {"key method defaults to nn", "key population_interval defaults to two-way"}
# The default method's stored fit is not in the reference. The tests of formats hold it.
INTERNAL = tuple(f"variable tuning {name}" for name in ("apart", "correction_", "joint_"))
PARTS = {"python": surface.python, "command": surface.command_line, "key": surface.keys}


def assert_kept(released, facts):
    lost = sorted(released - {*facts})
    assert released and not lost, "\n".join(["No longer true:", *lost])


@pytest.mark.parametrize("part", PARTS)
def test_names_arguments_flags_and_keys(part):
    released = {fact for fact in RELEASED - MOVED if fact.startswith(part)}
    assert_kept(released, PARTS[part]())


def test_variables_labels_and_columns_under_the_default_method(tmp_path):
    released = {fact for fact in RELEASED if not fact.startswith((*PARTS, *INTERNAL))}
    assert_kept(released, surface.outputs(tmp_path))
