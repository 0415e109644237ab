"""Products of a large single-precision matrix and a double-precision vector.

NumPy would first copy the matrix to double precision, or round the vector to single precision.
These loops do neither. Unlike BLAS, they also add in the same order however many threads a process
has, so a draw does not depend on where it is run.
"""

from typing import Any

import numpy as np

from ..checks import Array
from .jit import entry_point_with_sums


@entry_point_with_sums
def _times_vector(matrix: Any, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        total = 0.0
        for column in range(vector.size):
            total += matrix[row, column] * vector[column]
        out[row] = total


@entry_point_with_sums
def _times_matrix(vector: Array, matrix: Any, out: Array) -> None:
    for row in range(len(matrix)):
        factor = vector[row]
        for column in range(out.size):
            out[column] += factor * matrix[row, column]


def times_vector(matrix: Any, vector: Array) -> Array:
    """matrix @ vector."""
    out = np.empty(len(matrix))
    _times_vector(_single(matrix), np.array(vector, dtype=float), out)
    return out


def times_matrix(vector: Array, matrix: Any) -> Array:
    """vector @ matrix."""
    out = np.zeros(matrix.shape[1])
    _times_matrix(np.array(vector, dtype=float), _single(matrix), out)
    return out


def _single(matrix: Any) -> Any:
    """The matrix in the one form that the loops are compiled for. It is copied only if need be."""
    return np.ascontiguousarray(matrix, dtype=np.float32)
