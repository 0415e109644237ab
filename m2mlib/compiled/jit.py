"""How the inner loop is compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def jit(function: Callable[..., Any], *, reorder: bool = False, inline: bool = True) -> Any:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    # numba's cache misses edits to callees in other files. It names its files after the function.
    function.__qualname__ += f"_{_DIGEST}"
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "nsz", "reassoc"} if reorder else {"contract", "nsz"},
        "no_cfunc_wrapper": True,
        "forceinline": inline,
        "_nrt": False,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder to cache in
        return numba.njit(**options)(function)


def jit_sums(function: Callable[..., Any]) -> Any:
    """Like `jit`, but free to reorder additions, without which a sum does not vectorise."""
    return jit(function, reorder=True)


def jit_hot(function: Callable[..., Any]) -> Any:
    """Like `jit`, but left out of line, so that its loop has the registers to itself."""
    return jit(function, inline=False)
