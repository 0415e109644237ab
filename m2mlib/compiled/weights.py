"""One update of the weights from ∂F/∂w: plain, on the simplex, or within a smooth basis."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.interpolation import LARGEST_LOG
from ..numerics.jit import entry_point, jit, jit_sums

PLAIN, SIMPLEX, BASIS = range(3)
_LARGEST_CHANGE = 0.05  # of any ln w in one step within a basis


class Weighting(NamedTuple):
    """How the weights move. Arrays that the chosen options do not need are empty."""

    mode: int
    real: int  # the real particles; the rest is padding of zero weight
    floor: Array  # (populations,)
    mu: float
    reference: Array  # (populations, particles) for the entropy
    memory: float  # α dt for Dehnen's smoothing, or 0
    smoothed: Array  # (populations, particles)
    totals: Array  # (populations,) on the simplex
    y: Array  # (populations, real - 1) on the simplex
    basis: Array  # (terms, real) for ln w
    metric: Array  # (terms, terms)
    coefficients: Array  # (terms,) less their prior mean
    precision: Array  # (terms,) of their prior
    force: Array  # (terms,) scratch
    change: Array  # (terms,) scratch


@entry_point
def simplex_weights(y: Array, total: float, w: Array) -> None:
    """Break a stick of length `total` into y.size + 1 weights."""
    left = total
    for i in range(y.size):
        odds = (y.size - i) * np.exp(min(max(y[i], -LARGEST_LOG), LARGEST_LOG))
        w[i] = left / (1 + odds)
        # Subtracting conserves the total, and multiplying keeps a small remainder precise.
        left = left - w[i] if odds > 1 else w[i] * odds
    w[y.size] = left


@entry_point
def add_simplex_gradient(w: Array, gradient: Array, scale: float, y: Array) -> None:
    """Add `scale` times ∂F/∂y to `y`, given ∂F/∂w."""
    later, later_pull = w[y.size], w[y.size] * gradient[y.size]
    for i in range(y.size - 1, -1, -1):
        if w[i] > 0:
            y[i] += scale * w[i] * (later_pull - later * gradient[i]) / (later + w[i])
        later += w[i]
        later_pull += w[i] * gradient[i]


@jit
def _step_plainly(w: Array, gradient: Array, rate: float, floor: float) -> None:
    for i in range(w.size):
        moved = w[i] + rate * w[i] * gradient[i]
        w[i] = floor if moved < floor else moved


@jit_sums
def _step_in_basis(weighting: Weighting, w: Array, gradient: Array, rate: float) -> None:
    """The plain step in ln w, projected on the basis with the weights as the measure."""
    basis, coefficients, precision = weighting.basis, weighting.coefficients, weighting.precision
    force, change = weighting.force, weighting.change
    for k in range(len(basis)):
        total = -precision[k] * coefficients[k]
        for i in range(w.size):
            total += basis[k, i] * w[i] * gradient[i]
        force[k] = total
    for i in range(w.size):
        gradient[i] = 0.0
    for k in range(len(basis)):
        change[k] = 0.0
        for m in range(len(basis)):
            change[k] += rate * weighting.metric[k, m] * force[m]
        for i in range(w.size):
            gradient[i] += change[k] * basis[k, i]
    # The projection extrapolates to orbits of little weight, where a full step can be wild.
    largest = _LARGEST_CHANGE
    for i in range(w.size):
        largest = max(largest, abs(gradient[i]))
    share = _LARGEST_CHANGE / largest
    for k in range(len(basis)):
        coefficients[k] += share * change[k]
    for i in range(w.size):
        w[i] *= 1 + share * gradient[i] * (1 + share * gradient[i] / 2)


@jit
def update(
    weighting: Weighting, weights: Array, gradients: Array, span: Any, rate: float, first: bool
) -> None:
    """Take one Euler step of size `rate` = ε dt. `gradients` has the data's part of ∂F/∂w."""
    part = slice(span[0], min(span[1], weighting.real))
    for p in range(len(weights)):
        w, gradient = weights[p][part], gradients[p][part]
        if weighting.mu:
            reference = weighting.reference[p][part]
            for i in range(w.size):
                gradient[i] -= weighting.mu * np.log(max(w[i], weighting.floor[p]) / reference[i])
        if weighting.memory:
            smoothed, memory = weighting.smoothed[p][part], 1.0 if first else weighting.memory
            for i in range(w.size):
                smoothed[i] += memory * (gradient[i] - smoothed[i])
                gradient[i] = smoothed[i]
        if weighting.mode == PLAIN:
            _step_plainly(w, gradient, rate, weighting.floor[p])
        elif weighting.mode == SIMPLEX:
            add_simplex_gradient(w, gradient, rate, weighting.y[p])
            simplex_weights(weighting.y[p], weighting.totals[p], w)
        else:
            _step_in_basis(weighting, w, gradient, rate)
