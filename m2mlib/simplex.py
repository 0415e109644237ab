"""Weights with a fixed sum, as N - 1 free coordinates y (the paper's Appendix B). All O(N)."""

from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .compiled.weights import add_simplex_gradient, simplex_weights

__all__ = ["from_weights", "gradient", "log_jacobian", "log_jacobian_gradient", "to_weights"]


def _remaining(y: Array) -> Array:
    return np.arange(y.size, 0, -1.0)


def from_weights(w: Any) -> Array:
    """The y of positive weights `w`, whatever their sum. Equal weights give y = 0."""
    w = checks.vector("w", w)
    checks.require("w", w, w > 0, "positive")
    later = np.cumsum(w[:0:-1])[::-1]  # summed from the end, so that nothing is subtracted
    return np.log(later / _remaining(later)) - np.log(w[:-1])


def to_weights(y: Any) -> Array:
    """The weights, summing to 1, at `y`."""
    y = checks.vector("y", y).copy()
    w = np.empty(y.size + 1)
    simplex_weights(y, 1.0, w)
    return w


def gradient(y: Any, by_weights: Any) -> Array:
    """∂F/∂y, from the N values of ∂F/∂w."""
    w = to_weights(y)
    result = np.zeros(w.size - 1)
    add_simplex_gradient(
        w, checks.vector("by_weights", by_weights, size=w.size).copy(), 1.0, result
    )
    return result


def _log_shares(y: Array) -> tuple[Array, Array]:
    """ln x and ln(1 - x), where x is the share of the stick that each break leaves."""
    log_odds = y + np.log(_remaining(y))
    return -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds)


def log_jacobian(y: Any) -> float:
    """ln |∂w/∂y|."""
    y = checks.vector("y", y)
    left, taken = _log_shares(y)
    return float(np.sum(_remaining(y) * left + taken))


def log_jacobian_gradient(y: Any) -> Array:
    """∂ ln |∂w/∂y| / ∂y."""
    y = checks.vector("y", y)
    left, taken = _log_shares(y)
    return _remaining(y) * np.exp(taken) - np.exp(left)
