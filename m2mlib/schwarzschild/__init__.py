"""Orbit-averaged modelling: what M2M tends to when it is run slowly (the paper's section 8.1)."""

from .sampler import sample
from .solver import fit, kernels

__all__ = ["fit", "kernels", "sample"]
