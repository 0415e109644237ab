"""Weights with a fixed sum, as N - 1 free coordinates y (the paper's appendix B)."""

from .paper.simplex import from_weights, gradient, log_jacobian, log_jacobian_gradient, to_weights

__all__ = ["from_weights", "gradient", "log_jacobian", "log_jacobian_gradient", "to_weights"]
