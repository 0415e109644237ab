"""Share one fit's particles among the cores."""

import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from ..compiled.team import CAN_WAIT, Team
from ..numerics.jit import aligned
from ..progress import cores

FEWEST_TO_SHARE = 100_000  # particles; with fewer, meeting costs a good part of a step
_BLOCK, _MOST_BLOCKS = 6250, 64
_WHOLE_LINES = 16  # particles that fill whole cache lines in every array
T = TypeVar("T")


def block_cuts(particles: int, *, shared: bool) -> Any:
    """Where to cut the particles into blocks. It never depends on the machine."""
    blocks = (
        min(particles // _BLOCK, _MOST_BLOCKS) if shared and particles >= FEWEST_TO_SHARE else 1
    )
    return np.append(
        np.arange(blocks) * particles // blocks // _WHOLE_LINES * _WHOLE_LINES, particles
    )


def shares(cuts: Any) -> list[tuple[int, int]]:
    """The first and the last block of each thread."""
    blocks = len(cuts) - 1
    threads = min(blocks, cores()) if CAN_WAIT else 1
    return [(k * blocks // threads, (k + 1) * blocks // threads) for k in range(threads)]


def teams(alone: Team, blocks: Sequence[tuple[int, int]]) -> list[Team]:
    """Each thread's place in a team that does the work of `alone`."""
    meetings = np.zeros((len(blocks), alone.meetings.shape[1]), np.int64)
    return [Team(rank, *own, alone.cuts, alone.sums, meetings) for rank, own in enumerate(blocks)]


def own_copy(arrays: Any, shared: Collection[str] = ()) -> Any:
    """A named tuple with copies of its arrays, except for those that the threads divide."""
    copies = {}
    for name, array in zip(getattr(arrays, "_fields", ()), arrays, strict=True):
        if isinstance(array, np.ndarray) and name not in shared:
            copies[name] = aligned(*array.shape) if array.dtype == float else array.copy()
            copies[name][...] = array
    return arrays._replace(**copies) if copies else arrays


def together(jobs: Sequence[Callable[[], T]]) -> T:
    """Run jobs that wait for each other, and return the first one's result."""
    if len(jobs) == 1:
        return jobs[0]()
    gate = threading.Barrier(len(jobs))  # so that Ctrl-C cannot leave one waiting for ever

    def start(job: Callable[[], T]) -> T:
        gate.wait()
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            futures = [pool.submit(start, job) for job in jobs]
        except BaseException:
            gate.abort()
            raise
        first, *_ = (future.result() for future in futures)
    return first
