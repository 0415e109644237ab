"""Long jobs: their progress bars, and the threads or processes that they run on."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import (
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from typing import Any, Self

import cloudpickle

from . import checks

Tick = Callable[[int], object]  # is called with how much more of a job is done


def no_tick(done: int) -> None:
    """The Tick that does nothing."""


def kernel_is_live() -> bool | None:
    """Whether a person is at this Jupyter kernel, or None outside Jupyter.

    Front ends offer the kernel a keyboard with each request. Papermill and nbval do not.
    """
    ipython = sys.modules.get("IPython")
    kernel = getattr(ipython and ipython.get_ipython(), "kernel", None)
    if kernel is None:
        return None
    return bool(kernel.get_parent().get("content", {}).get("allow_stdin", True))


def bar(total: int | None, label: str, unit: str, progress: bool) -> Any:
    """A tqdm bar that shows after half a second and removes itself."""
    live = kernel_is_live()
    at_a_terminal = sys.stderr is not None and sys.stderr.isatty()  # a log would keep every redraw
    shown = progress and (at_a_terminal if live is None else live)
    if shown:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, desc=label, unit=unit, disable=not shown, delay=0.5, leave=False)


def cores() -> int:
    """How many cores this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _ByValue:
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
                jobs = [tuple(map(_ByValue, job)) for job in jobs]
            futures = [self.executor.submit(function, *job) for job in jobs]
        elif len(jobs) > 1:
            futures = [self.threads.submit(function, *job, tick=self._tick) for job in jobs]
        else:
            return [function(*job) for job in jobs]
        try:
            while wait(
                futures, timeout=0.2
            ).not_done:  # on Windows only a timed wait notices Ctrl-C
                pass
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
