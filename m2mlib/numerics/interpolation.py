"""Look-ups in tables on a rising grid, whose values may be logarithms."""

import numpy as np
from numpy.typing import NDArray

from ..checks import Array
from .jit import jit

Indices = NDArray[np.intp]  # an array of positions in another array
LARGEST_LOG = 600.0  # a safe limit on the argument of exp, which overflows at 709


@jit
def interval_of(grid: Array, value: float, near: int) -> int:
    """The k with grid[k] <= value < grid[k + 1], or the nearest interval for a value off the grid.

    The search walks from the interval `near`, so it is quick if successive values are close.
    """
    while near < grid.size - 2 and value >= grid[near + 1]:
        near += 1
    while near > 0 and value < grid[near]:
        near -= 1
    return near
