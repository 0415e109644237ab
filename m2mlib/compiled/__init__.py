"""The inner loop: numba, on plain float64 arrays. Nothing here knows a class of the library."""
