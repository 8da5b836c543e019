"""Running a stage so that every finished block survives the run."""

from collections.abc import Callable, Mapping, Sequence

from dask.delayed import Delayed

from dcf.core.reduction import Arrays
from dcf.execution.executor import Executor
from dcf.execution.executors import Backend
from dcf.execution.tasks import Blockwise, Task
from dcf.store import datasets, writing
from dcf.store.files import children
from dcf.store.scratch import load_receipt, save_receipt

Report = Callable[[str, int, int, int], None]
"""Takes a step's name, and its blocks done, in all, and found finished."""


def _run_missing(
    executor: Backend, report: Report, step: str, tasks: Mapping[int, Task], total: int
) -> dict[int, Arrays]:
    done = reused = total - len(tasks)

    def on_done() -> None:
        nonlocal done
        done += 1
        report(step, done, total, reused)

    report(step, done, total, reused)
    delayed = [task.delayed(step) for task in tasks.values()]
    return dict(zip(tasks, executor.compute(delayed, on_done) if tasks else [], strict=True))


class DurableExecutor(Executor):
    """Keeps each task's result in `folder`, and does not run a task whose result is there."""

    def __init__(self, executor: Backend, report: Report, folder: str) -> None:
        self.executor, self.report, self.folder = executor, report, folder

    def keep(self, value: Delayed) -> Delayed:
        return self.executor.keep(value)

    def map(self, step: str, tasks: Sequence[Task]) -> list[Arrays]:
        names = [f"{step.replace(' ', '-')}-{i}-of-{len(tasks)}.npz" for i in range(len(tasks))]
        saved = set(children(self.folder))
        found = [load_receipt(f"{self.folder}/{n}") if n in saved else None for n in names]
        missing = {
            index: task.then(save_receipt, f"{self.folder}/{names[index]}")
            for index, task in enumerate(tasks)
            if found[index] is None
        }
        computed = _run_missing(self.executor, self.report, step, missing, len(tasks))
        return [computed[i] if arrays is None else arrays for i, arrays in enumerate(found)]


def fill_store(blockwise: Blockwise, url: str, key: str, executor: Backend, report: Report) -> None:
    """Write the blocks that the store lacks, and then mark it as finished."""
    writing.unseal(url)
    # A straggler from a run with other blocks must not write across this run's chunks.
    owner = f"{key}-{blockwise.rows}"
    lacking = writing.prepare_blocks(url, blockwise.templates(), blockwise.rows, owner)
    spans = blockwise.spans
    tasks = {
        index: blockwise.tasks[index].then(writing.write_block, url, *spans[index], owner)
        for index in sorted(lacking)
    }
    _run_missing(executor, report, "blocks", tasks, len(spans))
    writing.write_whole(url, blockwise.frame)
    names = [*blockwise.frame.variables, *blockwise.declared]
    writing.seal(url, blockwise.kind, names, {**blockwise.frame.attrs, "dcf_key": key})


def trial_key(url: str) -> str | None:
    """The key with which `fill_store` wrote or began the trial at `url`."""
    begun = (datasets.trial_owner(url) or "").partition("-")[0]
    stamp = datasets.stamp_of(url)
    if stamp:
        return stamp.get("dcf_key") if stamp["dcf_store"] == "trial" else None
    return begun or None
