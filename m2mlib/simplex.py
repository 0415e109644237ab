"""Describe N weights that have a fixed sum by N - 1 unconstrained coordinates y.

Positive weights that sum to 1 lie on a simplex. An optimiser or a sampler can move freely in y, and
the weights stay positive and keep their sum. This is the transformation of appendix B of Bovy,
Kawata & Hunt (2018), which `m2m.fit(..., fixed_total=True)` uses. All quantities are pure numbers,
and every function takes a time in proportion to N.

Examples
--------
>>> y = m2m.simplex.from_weights([1.0, 1.0, 2.0])
>>> print(m2m.simplex.to_weights(y).round(2))
[0.25 0.25 0.5 ]
"""

from .paper.simplex import from_weights, gradient, log_jacobian, log_jacobian_gradient, to_weights

__all__ = ["from_weights", "gradient", "log_jacobian", "log_jacobian_gradient", "to_weights"]
