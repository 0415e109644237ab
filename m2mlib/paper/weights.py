"""One Euler step of the weights, along dw_i/dt = ε w_i ∂F/∂w_i (equation 18)."""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays
from ..numerics.jit import jit, jit_sums
from .simplex import add_simplex_gradient, simplex_weights

_LARGEST_CHANGE = 0.05  # of any ln w, in one step within a basis


class SmoothBasis(NamedTuple):
    """A smooth prior: ln w = ln w_start + Σ_k c_k B_k, with Gaussian priors on c.

    §8.4 suggests a Gaussian process on the weights. This version is on ln w, to keep them positive.
    """

    functions: Array  # (terms, particles) B
    coefficients: Array  # (terms,) c, less the mean of its prior
    precision: Array  # (terms,) the inverse of the variance of that prior
    metric: Array  # (terms, terms) about (B diag(w) Bᵀ)⁻¹
    dF_dc: Array  # (terms,) workspace
    change: Array  # (terms,) workspace


class WeightUpdates(NamedTuple):
    """How the weights move. The arrays of an option that is not in use are empty."""

    eps_dt: float  # ε dt
    dF_dw: Array  # (populations, particles)
    particles: int  # their number, without the padding
    floor: Array  # (populations,) the least weight
    mu: float  # the strength of the entropy, or 0 for none
    reference: Array  # (populations, particles) the entropy's ŵ
    smoothing: float  # α dt for the force, or 0 for no smoothing
    smoothed: Array  # (populations, particles) the smoothed force
    totals: Array  # (populations,) the sum of the weights, if that is fixed
    y: Array  # (populations, particles - 1) their coordinates on the simplex
    basis: SmoothBasis


@jit
def update_weights(updates: WeightUpdates, particles: ParticleArrays, is_first_step: bool) -> None:
    """Add the prior's force to the data's, which is in `updates.dF_dw`, and take the step."""
    own = slice(particles.first, min(particles.last, updates.particles))
    for population in range(len(particles.w)):
        w, dF_dw = particles.w[population][own], updates.dF_dw[population][own]
        floor = updates.floor[population]
        if updates.mu:
            _add_entropy(dF_dw, w, updates.reference[population][own], updates.mu, floor)
        if updates.smoothing:
            alpha_dt = 1.0 if is_first_step else updates.smoothing
            _smooth_force(dF_dw, updates.smoothed[population][own], alpha_dt)

        if updates.totals.size:  # dy/dt = ε ∂F/∂y, as in appendix B
            add_simplex_gradient(w, dF_dw, updates.eps_dt, updates.y[population])
            simplex_weights(updates.y[population], updates.totals[population], w)
        elif updates.basis.coefficients.size:
            _step_within_basis(updates.basis, w, dF_dw, updates.eps_dt)
        else:
            _step(w, dF_dw, updates.eps_dt, floor)


@jit
def _step(w: Array, dF_dw: Array, eps_dt: float, floor: float) -> None:
    """Δw = ε dt w ∂F/∂w (equation 18). The floor keeps a weight from going through zero."""
    for i in range(w.size):
        moved = w[i] + eps_dt * w[i] * dF_dw[i]
        w[i] = floor if moved < floor else moved


@jit
def _add_entropy(dF_dw: Array, w: Array, reference: Array, mu: float, floor: float) -> None:
    """∂S/∂w = -μ ln(w/ŵ) (equation 21)."""
    for i in range(w.size):
        dF_dw[i] -= mu * np.log(max(w[i], floor) / reference[i])


@jit
def _smooth_force(dF_dw: Array, smoothed: Array, alpha_dt: float) -> None:
    """Replace the force by G, where dG/dt = α (∂F/∂w - G) (equation 24)."""
    for i in range(dF_dw.size):
        smoothed[i] += alpha_dt * (dF_dw[i] - smoothed[i])
        dF_dw[i] = smoothed[i]


@jit_sums
def _step_within_basis(basis: SmoothBasis, w: Array, dF_dw: Array, eps_dt: float) -> None:
    """The step of equation 18 in ln w, projected onto the basis with the weights as the measure:

        ∂F/∂c = B (w ∂F/∂w) - precision c,    Δc = ε dt metric ∂F/∂c,    Δ ln w = Bᵀ Δc.

    The step is then shortened until no |Δ ln w| is over 0.05. `dF_dw` is overwritten.
    """
    functions, terms = basis.functions, basis.coefficients.size
    for k in range(terms):
        total = -basis.precision[k] * basis.coefficients[k]
        for i in range(w.size):
            total += functions[k, i] * w[i] * dF_dw[i]
        basis.dF_dc[k] = total

    log_change = dF_dw  # the force has been used, so its array can hold Δ ln w
    for i in range(w.size):
        log_change[i] = 0.0
    for k in range(terms):
        change = 0.0
        for m in range(terms):
            change += eps_dt * basis.metric[k, m] * basis.dF_dc[m]
        basis.change[k] = change
        for i in range(w.size):
            log_change[i] += change * functions[k, i]

    # The projection extrapolates to orbits of little weight, where a full step can be far too long.
    largest = _LARGEST_CHANGE
    for i in range(w.size):
        largest = max(largest, abs(log_change[i]))
    shortening = _LARGEST_CHANGE / largest
    for k in range(terms):
        basis.coefficients[k] += shortening * basis.change[k]
    for i in range(w.size):
        x = shortening * log_change[i]
        w[i] *= 1 + x * (1 + x / 2)  # exp(x), to second order
