"""How loops are compiled by numba and cached, and the arrays that they work on.

| Decorator | For a function that |
| --- | --- |
| `entry_point` | Python calls. Its machine code is cached on disk. |
| `jit` | only other compiled functions call. It is inlined into them. |
| `jit_sums`, `entry_point_with_sums` | is like one of those, and has a sum that should vectorise. |
| `jit_hot` | is like `jit`, but stays out of line, so that its loop has all the registers. |
| `per_geometry` | is an entry point, compiled and cached once for each geometry. |
| `geometry_specific` | each geometry implements in its own compiled code. |

No compiled function allocates an array, so none needs reference counting.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from ..checks import Array

LANES = 4  # the float64 numbers in one vector of `simd.py`
_CACHE_LINE = 8  # in float64 numbers
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_REORDERED: Any = {"fastmath": {"contract", "nsz", "reassoc"}}  # or a sum cannot vectorise
_INLINED = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}

jit: Any = numba.njit(**_INLINED)
jit_sums: Any = numba.njit(**_INLINED | _REORDERED)
jit_hot: Any = numba.njit(**_INLINED | {"forceinline": False})


@functools.cache
def _source_digest() -> str:
    """A hash of all files that hold compiled code."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    compiled = [text for text in sources if b"jit import" in text or b"import numba" in text]
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]


def entry_point(function: Callable[..., Any], variant: str = "", **options: Any) -> Any:
    """Compile a function that Python calls. Each `variant` of it has a cache of its own."""
    # numba's cache misses edits to callees in other files, but is named after the function.
    renamed = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    renamed.__qualname__ = f"{function.__name__}_{variant}_{_source_digest()}"
    try:
        return numba.njit(cache=True, **_OPTIONS | options)(renamed)
    except RuntimeError:  # there is no writable folder to cache in
        return numba.njit(**_OPTIONS | options)(renamed)


def entry_point_with_sums(function: Callable[..., Any]) -> Any:
    """Like `entry_point`, but free to reorder additions."""
    return entry_point(function, **_REORDERED)


def per_geometry(function: Callable[..., Any]) -> Callable[[type], Any]:
    """Make `function(the class of a geometry)` the entry point for that geometry.

    Opening a cache imports every class that it mentions, so geometries must not share one. A
    geometry from outside the library is not cached, since an edit to it would go unnoticed.
    """

    @functools.cache
    def compiled_for(geometry: type) -> Any:
        if geometry.__module__.startswith("m2mlib."):
            return entry_point(function, geometry.__name__)
        return numba.njit(**_OPTIONS)(function)

    return functools.wraps(function)(compiled_for)


def geometry_specific(declaration: Callable[..., Any]) -> Any:
    """Like `functools.singledispatch`, but resolved when the caller is compiled.

    A geometry decorates its version with `@declaration.register(TheNamedTuple)`. That version is
    then called wherever the first argument is of that class.
    """
    versions: dict[type, Callable[..., Any]] = {}

    @overload(declaration, jit_options=_INLINED, strict=False)
    def choose(first: Any, *others: Any) -> Callable[..., Any]:
        if first.instance_class not in versions:
            name, kind = declaration.__name__, first.instance_class.__name__
            raise NotImplementedError(f"Define {name} for this geometry: @{name}.register({kind}).")
        return versions[first.instance_class]

    def register(kind: type) -> Callable[..., Any]:
        return lambda version: versions.setdefault(kind, version)

    vars(declaration)["register"] = register
    return declaration


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two lines."""
    size = int(np.prod(shape))
    raw = np.zeros(size + _CACHE_LINE)
    skip = -raw.ctypes.data // raw.itemsize % _CACHE_LINE
    return raw[skip : skip + size].reshape(shape)


def padded(values: Array) -> Array:
    """An aligned copy whose last axis is filled up with zeros to a whole number of vectors."""
    count = values.shape[-1]
    result = aligned(*values.shape[:-1], count + -count % LANES)
    result[..., :count] = values
    return result
