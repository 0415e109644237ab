"""Run one compiled loop on several threads, each of which has its own range of the particles.

The particles are cut into blocks, whose number depends only on the number of particles. To sum
over all particles, each thread sums its own blocks, waits at a barrier, and then adds up every
block in the same order. So the result is the same on any number of threads.
"""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..checks import Array
from .jit import LANES, aligned, jit
from .simd import load, store

T = TypeVar("T")


class Blocks(NamedTuple):
    """The blocks of particles, and those of them that one thread works on."""

    edges: Any  # (blocks + 1,) the first particle of each block, and then the number of particles
    first: int
    last: int  # exclusive
    barrier: int = 0  # the address of a function that waits for the other threads, or 0 for none


def run_on_threads(job: Callable[[int, Blocks], T], edges: Any, threads: int) -> T:
    """Call `job` with each thread's number and blocks, all at once. Return the first result."""
    # In this form, compiled code can call the barrier.
    wait = ctypes.CFUNCTYPE(ctypes.c_int)(threading.Barrier(threads).wait)
    cuts = [k * (len(edges) - 1) // threads for k in range(threads + 1)]
    all_started = threading.Barrier(threads)  # so that Ctrl-C cannot leave one waiting for ever

    def start(k: int) -> T:
        all_started.wait()
        address = ctypes.cast(wait, ctypes.c_void_p).value or 0
        return job(k, Blocks(edges, cuts[k], cuts[k + 1], address))

    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(start, k) for k in range(threads)]
        except BaseException:
            all_started.abort()
            raise
        results = [future.result() for future in futures]
    return results[0]


def private_copy(value: Any, particles: int) -> Any:
    """Copy nested named tuples for one thread, but share the arrays that run over the particles.

    Those are known by their length. Threads are used only for far more particles than there can be
    data points, cells or kernels.
    """
    if isinstance(value, tuple):
        return type(value)(*(private_copy(field, particles) for field in value))
    if not isinstance(value, np.ndarray) or value.shape[-1] >= particles:
        return value
    copy = aligned(*value.shape) if value.dtype == float else np.empty_like(value)
    copy[...] = value
    return copy


@intrinsic
def _call_address(typing: Any, address: Any) -> Any:
    """Call the C function `int f(void)` at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), [])

    return types.int32(types.int64), emit


@jit
def add_up_blocks(blocks: Blocks, block_sums: Array, total: Array) -> None:
    """Wait until every thread has filled its rows of `block_sums`, and sum them into `total`."""
    if blocks.barrier:
        _call_address(blocks.barrier)
    for i in range(0, total.size, LANES):
        running = load(block_sums, i)
        for block in range(1, len(block_sums)):
            running = running + load(block_sums, block * total.size + i)
        store(total, i, running)
