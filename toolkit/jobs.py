"""Independent pieces of work, in this process or on any `concurrent.futures.Executor`."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, as_completed
from typing import Any

from tqdm.auto import tqdm

from .inference.runtime import float64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Job:
    """`function(*args)`, as one object, since Dask would look inside bare arguments for tasks of its own."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    @float64()
    def __call__(self) -> Any:
        return self.function(*self.args)


def check_executor(executor: Any) -> None:
    """Refuse what is neither None nor an executor."""
    if executor is not None and not isinstance(executor, Executor):
        hint = " For Dask, pass client.get_executor()." * hasattr(executor, "get_executor")
        raise TypeError(f"executor must be a concurrent.futures.Executor, but is a {type(executor).__name__}.{hint}")


def run_jobs(jobs: Sequence[Job], executor: Executor | None, what: str, progress: bool) -> list[Any]:
    """Each job's result, or the exception that it ended with, in order."""
    with tqdm(total=len(jobs), desc=what, unit="job", disable=not (progress and jobs)) as bar:
        if executor is None:
            return [_outcome(job, bar) for job in jobs]
        futures: list[Future[Any]] = []
        try:
            futures += (executor.submit(job) for job in jobs)
            outcomes = {future: _outcome(future.result, bar) for future in as_completed(futures)}
        finally:  # after Ctrl-C
            for future in futures:
                future.cancel()
        return [outcomes[future] for future in futures]


def all_results(outcomes: list[Any]) -> list[Any]:
    """Raise the first exception among them."""
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return outcomes


def _outcome(call: Callable[[], Any], bar: tqdm) -> Any:
    try:
        return call()
    except Exception as error:
        return error
    finally:
        bar.update()
