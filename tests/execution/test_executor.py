"""The executor, on threads: totals, kept results, progress and the order of refusals."""

import threading
from functools import partial

import numpy as np
import pytest

from dcf.core.errors import InputError
from dcf.core.reduction import STACKED, Reduction
from dcf.execution.executor import Executor, Threads
from dcf.execution.tasks import Task

pytestmark = pytest.mark.quick

VALUES = np.random.default_rng(0).integers(-9, 10, (23, 3))


def sums_of(rows, scale):
    by_column = {column: scale * rows[:, column].sum() for column in range(3)}
    return {"rows": len(rows), "by_column": by_column, "none": {}, STACKED: rows[:, 0]}


SUMS = Reduction("column sums", sums_of)


def assert_is_the_total(total):
    assert total["rows"] == 23 and total["none"] == {}
    assert total["by_column"] == dict(enumerate(2 * VALUES.sum(axis=0)))
    np.testing.assert_array_equal(total[STACKED], VALUES[:, 0])


@pytest.fixture
def loaded():
    """The first rows of the blocks that tasks have loaded."""
    return []


@pytest.fixture
def blocks(loaded):
    def load(start, rows):
        loaded.append(start)
        return VALUES[start : start + rows]

    return lambda rows: [Task(load, start, rows) for start in range(0, 23, rows)]


@pytest.mark.parametrize("backend", [None, Threads(1), Threads(3)])
@pytest.mark.parametrize("rows", [1, 4, 23])
@pytest.mark.parametrize("size", [0, 2**26, 2**40], ids=["apart", "in batches", "in one task"])
def test_the_total_is_the_same_for_any_batching(backend, rows, size, blocks):
    assert_is_the_total(Executor(backend).reduce(SUMS, blocks(rows), 2, size=size))


def test_large_sums_are_added_before_they_come_back(blocks):
    totals = []
    executor = Executor(Threads(1), lambda step, done, total, reused: totals.append(total))
    executor.reduce(SUMS, blocks(1), 2, size=2**26)
    assert set(totals) == {4}  # 23 results of 64 MB are 6 times what may come back at once.


def test_a_stopped_reduction_resumes_from_its_kept_results(blocks, loaded, tmp_path):
    def stop_after_two(step, done, total, reused):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Executor(Threads(1), stop_after_two, str(tmp_path)).reduce(SUMS, blocks(4), 2)
    assert len(loaded) == 2
    reports = []
    executor = Executor(Threads(1), lambda *report: reports.append(report), str(tmp_path))
    assert_is_the_total(executor.reduce(SUMS, blocks(4), 2))
    assert sorted(loaded) == [0, 4, 8, 12, 16, 20]
    assert reports == [("column sums", done, 6, 2) for done in range(2, 7)]


def test_only_a_damaged_result_is_computed_again(blocks, loaded, tmp_path):
    executor = Executor(kept_in=str(tmp_path))
    executor.reduce(SUMS, blocks(4), 2)
    loaded.clear()
    kept = sorted(tmp_path.iterdir())[3]
    kept.write_bytes(kept.read_bytes()[:-1])
    for _ in range(2):
        assert_is_the_total(executor.reduce(SUMS, blocks(4), 2))
        assert loaded == [12]


def test_results_of_other_blocks_are_not_taken_for_these(blocks, tmp_path):
    for rows in (4, 5):
        assert_is_the_total(Executor(kept_in=str(tmp_path)).reduce(SUMS, blocks(rows), 2))


def test_a_stream_is_in_order_and_stops_within_a_wave():
    called = []

    def multiply(factor, item):
        called.append(item)
        return factor * item

    stream = Executor(Threads(2)).stream("products", partial(multiply, 3), range(100))
    assert next(stream) == 0 and len(called) < 100
    assert [*stream] == [*range(3, 300, 3)]


def test_of_two_refusals_the_first_is_heard_though_it_is_slower():
    second_has_refused = threading.Event()

    def refuse(item):
        if item == "first":
            assert second_has_refused.wait(60)
        second_has_refused.set()
        raise InputError(item)

    with pytest.raises(InputError, match="first"):
        next(Executor(Threads(2)).stream("refusals", refuse, ["first", "second"]))
