"""Orbit-averaged modelling: what M2M tends to when it is run slowly (the paper's section 8.1)."""

from .averaging import kernels
from .sampler import sample
from .solver import fit

__all__ = ["fit", "kernels", "sample"]
