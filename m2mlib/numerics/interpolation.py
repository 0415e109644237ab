"""Tables on a rising grid, whose values may be logarithms."""

from ..checks import Array
from .jit import jit

LARGEST_LOG = 600.0  # exp overflows at 709


@jit
def interval_of(grid: Array, value: float, near: int) -> int:
    """The interval that holds `value`, or the one at that end. The search starts from `near`."""
    while near < grid.size - 2 and value >= grid[near + 1]:
        near += 1
    while near > 0 and value < grid[near]:
        near -= 1
    return near
