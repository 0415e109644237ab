"""Arrays laid out for the vector instructions of the inner loop."""

import numpy as np

from ..checks import Array
from .simd import LANES

_CACHE_LINE = 8  # in float64s


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector of four straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + _CACHE_LINE)
    skip = -raw.ctypes.data // raw.itemsize % _CACHE_LINE
    return raw[skip : skip + size].reshape(shape)


def padded(values: Array) -> Array:
    """A copy whose last axis is filled up with zeros to a whole number of vectors."""
    count = values.shape[-1]
    result = aligned(*values.shape[:-1], count + -count % LANES)
    result[..., :count] = values
    return result
