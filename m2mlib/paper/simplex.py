"""Weights with a fixed sum, as N - 1 free coordinates y (appendix B). Everything here is O(N).

A stick is broken into N pieces, one after another. The break i takes off the weight w_i, and
leaves the share x_i of what there was (equation B1). Its coordinate is y_i = logit(x_i) - ln(N - i)
(equation B2), so equal weights have y = 0. As in the appendix, y here is not the prediction.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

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


def from_weights(w: ArrayLike) -> Array:
    """Convert N positive weights to N - 1 unconstrained coordinates.

    The coordinate y_i is ln(m_i / w_i), where m_i is the mean of the weights that come after w_i.
    So equal weights have y = 0, and the sum of the weights does not matter.

    Parameters
    ----------
    w : array_like, shape (N,)
        The weights, which must all be above zero. They may have any sum.

    Returns
    -------
    ndarray, shape (N - 1,)
        The coordinates y. `to_weights` turns them back into `w / w.sum()`.
    """
    w = checks.vector("w", w)
    checks.require("w", w, w > 0, "positive")
    later = np.cumsum(w[:0:-1])[::-1]  # summed from the end, so that nothing is subtracted
    return np.log(later / _later_count(later)) - np.log(w[:-1])


def to_weights(y: ArrayLike) -> Array:
    """Convert N - 1 unconstrained coordinates to N weights that sum to 1.

    Parameters
    ----------
    y : array_like, shape (N - 1,)
        The coordinates of N weights, as `from_weights` gives them. Any real numbers are allowed.

    Returns
    -------
    ndarray, shape (N,)
        The weights (equations B3 and B4 of Bovy, Kawata & Hunt 2018).
    """
    y = checks.vector("y", y).copy()
    w = np.empty(y.size + 1)
    simplex_weights(y, 1.0, w)
    return w


def gradient(y: ArrayLike, by_weights: ArrayLike) -> Array:
    """Convert a function's gradient by the weights to its gradient by the coordinates.

    Parameters
    ----------
    y : array_like, shape (N - 1,)
        The coordinates of N weights, as `from_weights` gives them. Any real numbers are allowed.
    by_weights : array_like, shape (N,)
        The derivatives ∂F/∂w of any function F, at the weights `to_weights(y)`.

    Returns
    -------
    ndarray, shape (N - 1,)
        The derivatives ∂F/∂y (equation B6 of Bovy, Kawata & Hunt 2018).
    """
    w = to_weights(y)
    dF_dw = checks.vector("by_weights", by_weights, size=w.size).copy()
    dF_dy = np.zeros(w.size - 1)
    add_simplex_gradient(w, dF_dw, 1.0, dF_dy)
    return dF_dy


def _log_shares(y: Array) -> tuple[Array, Array]:
    """ln x and ln(1 - x)."""
    log_odds = y + np.log(_later_count(y))
    return -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds)


def log_jacobian(y: ArrayLike) -> float:
    """Compute the logarithm of the Jacobian determinant of the map from coordinates to weights.

    Add it to a log probability density of the weights to get the log density of the coordinates.

    Parameters
    ----------
    y : array_like, shape (N - 1,)
        The coordinates of N weights, as `from_weights` gives them. Any real numbers are allowed.

    Returns
    -------
    float
        `ln |∂w/∂y| = Σ_i [(N - i) ln x_i + ln(1 - x_i)]`, for i from 1 to N - 1 (equation B7 of
        Bovy, Kawata & Hunt 2018). Here x_i is the sum of the weights after w_i, divided by the sum
        of w_i and those weights.
    """
    y = checks.vector("y", y)
    log_left, log_taken = _log_shares(y)
    return float(np.sum(_later_count(y) * log_left + log_taken))


def log_jacobian_gradient(y: ArrayLike) -> Array:
    """Compute the gradient of `log_jacobian` by the coordinates.

    Parameters
    ----------
    y : array_like, shape (N - 1,)
        The coordinates of N weights, as `from_weights` gives them. Any real numbers are allowed.

    Returns
    -------
    ndarray, shape (N - 1,)
        `(N - i) (1 - x_i) - x_i`, for i from 1 to N - 1 (equation B8 of Bovy, Kawata & Hunt 2018).
        Here x_i is the sum of the weights after w_i, divided by the sum of w_i and those weights.
    """
    y = checks.vector("y", y)
    log_left, log_taken = _log_shares(y)
    return _later_count(y) * np.exp(log_taken) - np.exp(log_left)
