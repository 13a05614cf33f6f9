"""Independent pieces of work, in this process or on any `concurrent.futures.Executor`."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

from tqdm.auto import tqdm

from .inference.runtime import float64, usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # NumPy holds the interpreter's lock for too much of its time to use more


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


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `map`, on several cores. Unlike an executor's, it takes only a few items ahead, so memory stays bounded."""
    threads = min(usable_cores(), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        waiting: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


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
