"""Where jobs run: in this thread, on the local cores, or on an executor of the user's."""

import multiprocessing
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from typing import Any, Self

import cloudpickle

from .. import checks
from ..progress import cores

_IDLE_SECONDS = 60  # a process takes seconds to start, so it waits this long for more work


@contextmanager
def processes(jobs: int, cargo: Any) -> Iterator[Executor | None]:
    """Local processes for jobs that hold the GIL, or None if they would not help or cannot work.

    loky's need no guard in the user's script, and take a `cargo` with functions defined anywhere.
    """
    import loky

    count = min(jobs, cores())
    try:
        cloudpickle.dumps(cargo)
    except (TypeError, pickle.PicklingError):
        count = 1
    if count == 1 or multiprocessing.current_process().daemon:
        yield None
        return
    pool = loky.get_reusable_executor(
        count, timeout=_IDLE_SECONDS, env={"OPENBLAS_NUM_THREADS": "1"}
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)
        raise


class _Parcel:
    """Arrives in another process as its `content`, even if that is defined in a notebook."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.content),)


class Workers:
    """Runs up to `jobs` jobs at a time. Threads suffice, since the compiled loop frees the GIL."""

    def __init__(self, executor: Executor | None, jobs: int) -> None:
        if executor is not None:
            checks.instance("executor", executor, Executor, "a Dask client's get_executor()")
        self.executor, self.stop = executor, threading.Event()
        self.threads = ThreadPoolExecutor(min(jobs, cores()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop.set()
        self.threads.shutdown(cancel_futures=True)

    def _tick(self, steps: int) -> None:
        if self.stop.is_set():
            raise CancelledError

    def run(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`function(*job)` for each job. Locally it also gets `tick=`, to call now and then."""
        if self.executor is not None:
            if isinstance(self.executor, ProcessPoolExecutor):
                jobs = [tuple(map(_Parcel, job)) for job in jobs]
            futures = [self.executor.submit(function, *job) for job in jobs]
        elif len(jobs) > 1:
            futures = [self.threads.submit(function, *job, tick=self._tick) for job in jobs]
        else:
            return [function(*job) for job in jobs]
        try:
            while wait(futures, timeout=0.2).not_done:  # on Windows only a timed wait hears Ctrl-C
                pass
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
