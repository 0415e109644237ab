"""Several threads in one loop. Each moves its own particles, and all repeat the small part.

The particles are cut into blocks whose number depends only on theirs. Every thread adds up the
blocks' sums in the same order, so the result is the same on any number of threads.
"""

import os
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..checks import Array
from ..numerics.jit import LANES, jit
from ..numerics.simd import item_address, load, store

CAN_WAIT = os.name == "posix"  # elsewhere a waiting thread could not give its core to another
_SPINS = 2000  # before it does so


class Team(NamedTuple):
    """One thread's place in it."""

    rank: int
    first_block: int
    last_block: int  # exclusive
    cuts: Any  # (blocks + 1,) between the blocks' particles, at multiples of a vector
    sums: Array  # (2, blocks, ...) shared; a thread that is ahead writes to the other half
    meetings: Any  # (threads, 16) shared: how many each has reached, a cache line or two apart


@intrinsic
def _announce(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(
            arguments[2], item_address(context, builder, array, *arguments[:2]), "release", 8
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, types.int64), emit


@intrinsic
def _announced(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(item_address(context, builder, array, *arguments), "acquire", 8)

    return types.int64(array, types.intp), emit


@intrinsic
def _give_way(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if CAN_WAIT:
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.none(), emit


@jit
def span_of(team: Team) -> tuple[int, int]:
    """The particles that are this thread's."""
    return team.cuts[team.first_block], team.cuts[team.last_block]


@jit
def next_half(team: Team) -> int:
    """The half of `sums` that is for the next meeting."""
    return team.meetings[team.rank, 0] % 2


@jit
def add_up(team: Team, total: Array) -> None:
    """Wait until every thread has written its blocks' sums, and put their sum in `total`."""
    sums, meetings = team.sums[next_half(team)], team.meetings
    due = meetings[team.rank, 0] + 1
    _announce(meetings, team.rank * meetings.shape[1], due)
    for other in range(len(meetings)):
        spins = 0
        while _announced(meetings, other * meetings.shape[1]) < due:
            spins += 1
            if spins > _SPINS:
                _give_way()
    for i in range(0, total.size, LANES):
        running = load(sums, i)
        for block in range(1, len(sums)):
            running = running + load(sums, block * total.size + i)
        store(total, i, running)
