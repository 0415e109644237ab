"""Weights with a fixed sum, as N - 1 free coordinates y (appendix B). Everything here is O(N).

A stick is broken into N pieces, one after another. The break i takes off the weight w_i, and
leaves the share x_i of what there was (equation B1). Its coordinate is y_i = logit(x_i) - ln(N - i)
(equation B2), so equal weights have y = 0. As in the appendix, y here is not the prediction.
"""

from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..numerics.interpolation import LARGEST_LOG
from ..numerics.jit import entry_point


@entry_point
def simplex_weights(y: Array, total: float, w: Array) -> None:
    """Fill in w_i = total (1 - x_i) Π_{k<i} x_k (equations B3 and B4)."""
    remainder = total
    for i in range(y.size):
        odds = (y.size - i) * np.exp(min(max(y[i], -LARGEST_LOG), LARGEST_LOG))  # x / (1 - x)
        w[i] = remainder / (1 + odds)
        # Subtracting conserves the total, and multiplying keeps a small remainder precise.
        remainder = remainder - w[i] if odds > 1 else w[i] * odds
    w[y.size] = remainder


@entry_point
def add_simplex_gradient(w: Array, dF_dw: Array, scale: float, y: Array) -> None:
    """Add `scale` × ∂F/∂y to `y`, by equation B6:

    ∂F/∂y_i = (1 - x_i) Σ_{k>i} w_k ∂F/∂w_k - x_i w_i ∂F/∂w_i.
    """
    later_weight = w[y.size]  # Σ_{k>i} w_k
    later_force = w[y.size] * dF_dw[y.size]  # Σ_{k>i} w_k ∂F/∂w_k
    for i in range(y.size - 1, -1, -1):
        if w[i] > 0:
            y[i] += scale * w[i] * (later_force - later_weight * dF_dw[i]) / (later_weight + w[i])
        later_weight += w[i]
        later_force += w[i] * dF_dw[i]


def _later_count(y: Array) -> Array:
    """N - i: how many weights come after each."""
    return np.arange(y.size, 0, -1.0)


def from_weights(w: Any) -> Array:
    """The y of positive weights `w`, whatever their sum: y_i = ln(mean of w_{k>i} / w_i)."""
    w = checks.vector("w", w)
    checks.require("w", w, w > 0, "positive")
    later = np.cumsum(w[:0:-1])[::-1]  # summed from the end, so that nothing is subtracted
    return np.log(later / _later_count(later)) - np.log(w[:-1])


def to_weights(y: Any) -> Array:
    """The weights, summing to 1, at `y`."""
    y = checks.vector("y", y).copy()
    w = np.empty(y.size + 1)
    simplex_weights(y, 1.0, w)
    return w


def gradient(y: Any, by_weights: Any) -> Array:
    """∂F/∂y at `y`, from the N values of ∂F/∂w in `by_weights` (equation B6)."""
    w = to_weights(y)
    dF_dw = checks.vector("by_weights", by_weights, size=w.size).copy()
    dF_dy = np.zeros(w.size - 1)
    add_simplex_gradient(w, dF_dw, 1.0, dF_dy)
    return dF_dy


def _log_shares(y: Array) -> tuple[Array, Array]:
    """ln x and ln(1 - x)."""
    log_odds = y + np.log(_later_count(y))
    return -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds)


def log_jacobian(y: Any) -> float:
    """ln |∂w/∂y| = Σ_i [(N - i) ln x_i + ln(1 - x_i)] (equation B7)."""
    y = checks.vector("y", y)
    log_left, log_taken = _log_shares(y)
    return float(np.sum(_later_count(y) * log_left + log_taken))


def log_jacobian_gradient(y: Any) -> Array:
    """∂ ln |∂w/∂y| / ∂y_i = (N - i) (1 - x_i) - x_i (equation B8)."""
    y = checks.vector("y", y)
    log_left, log_taken = _log_shares(y)
    return _later_count(y) * np.exp(log_taken) - np.exp(log_left)
