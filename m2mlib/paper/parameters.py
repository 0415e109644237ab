"""The updates of the observer's parameters (§5) and of the potential's (§6).

Both follow dθ/dt = ε_θ ∂F/∂θ. The observer's force has a closed form. The potential acts only
through the orbits, so its force is a finite difference: the last few steps are integrated again in
a slightly different potential.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, advance
from ..numerics.jit import LANES, jit
from ..numerics.simd import load, store
from .force_of_change import ObservationOperator, Points, predict

_RAISED, _LOWERED = range(2)  # the sides of a finite difference
_APPROACH = 10  # an update goes at most 1/10 of the way to a bound, and so never crosses it


class ParameterUpdates(NamedTuple):
    """How the parameters θ move. Arrays have an entry for each parameter, unless noted."""

    observer_count: int  # the first parameters are the observer's
    rates: Array  # ε_θ, which is 0 for a fixed parameter
    dF_dtheta: Array  # the data's part of the force
    limits: Array  # the largest change in one update
    times_limited: Any  # how many updates have been cut to that limit
    lowest: Array
    highest: Array
    # Near θ₀ = `prior_point`, d ln(prior)/dθ = `prior_slope` + `prior_curvature` (θ - θ₀).
    prior_point: Array
    prior_slope: Array
    prior_curvature: Array

    # The potential's finite difference:
    every: int  # the steps between its updates, or 0 if the potential is fixed
    deltas: Array  # Δθ
    averaging: float  # the share of each new force in a running mean, or 1 for no averaging
    earlier_position: Array  # the particles at the last update
    earlier_velocity: Array
    trial_position: Array  # workspace for their orbits in another potential
    trial_velocity: Array
    trial_predictions: Array  # (1 or 2 sides, parameters, points)


@jit
def update_observer(updates: ParameterUpdates, theta: Array, dt: float) -> None:
    """dzsun/dt = ε_☉ ∂F/∂zsun (equation 30), and the same for any other of its parameters."""
    for k in range(updates.observer_count):
        if updates.rates[k]:
            _follow_force(updates, theta, k, dt)


@jit
def predict_in_trial_potentials(
    updates: ParameterUpdates,
    operator: ObservationOperator,
    field: Any,
    theta: Array,
    particles: ParticleArrays,
    dt: float,
) -> None:
    """Find y(θ + Δθ), and for a two-sided difference y(θ - Δθ), for each free parameter.

    Each is the prediction that the particles would give now, had the potential had that value
    since its last update.
    """
    w, first, last = particles.w, particles.first, particles.last
    earlier = ParticleArrays(updates.earlier_position, updates.earlier_velocity, w, first, last)
    trial = ParticleArrays(updates.trial_position, updates.trial_velocity, w, first, last)
    for k in range(updates.observer_count, theta.size):
        if not updates.rates[k]:
            continue
        value = theta[k]
        for side in range(len(updates.trial_predictions)):
            copy_orbits(earlier, trial.position, trial.velocity)
            theta[k] = value + (updates.deltas[k] if side == _RAISED else -updates.deltas[k])
            advance(field, theta, trial, dt, updates.every)
            theta[k] = value
            predict(operator, trial, theta)
            _copy(operator.points.predicted, updates.trial_predictions[side, k])


@jit
def update_potential(updates: ParameterUpdates, points: Points, theta: Array, dt: float) -> None:
    """dω/dt = ε_ω Σ_j (∂F/∂y_j) ∂y_j/∂ω (equation 35), for each free parameter ω.

    As in the paper, ∂y/∂ω = [y(ω + Δω) - y(ω)] / Δω, unless the difference is two-sided. With
    `averaging`, the force is a running mean. `_follow_force` then takes the step.
    """
    sides = len(updates.trial_predictions)
    for k in range(updates.observer_count, theta.size):
        if not updates.rates[k]:
            continue
        raised = updates.trial_predictions[_RAISED, k]
        lowered = updates.trial_predictions[_LOWERED, k] if sides == 2 else points.predicted
        change_in_F = 0.0
        for j in range(raised.size):
            change = raised[j] - lowered[j]
            if not np.isnan(change):  # a mean over no particles is left out
                change_in_F += points.dF_dy[j] * change
        force = change_in_F / (sides * updates.deltas[k])
        updates.dF_dtheta[k] += updates.averaging * (force - updates.dF_dtheta[k])
        _follow_force(updates, theta, k, dt * updates.every)


@jit
def _follow_force(updates: ParameterUpdates, theta: Array, k: int, time: float) -> None:
    """Δθ = ε_θ t (∂F/∂θ + d ln(prior)/dθ) for the parameter `k`, over the `time` t.

    The prior's slope is taken at the end of the step (an implicit Euler step), so that a narrow
    prior is stable. The change is then cut to its limit, and kept within the bounds.
    """
    value, limit, curvature = theta[k], updates.limits[k], updates.prior_curvature[k]
    force = updates.dF_dtheta[k] + updates.prior_slope[k]
    force += curvature * (value - updates.prior_point[k])
    eps_t = updates.rates[k] * time
    change = eps_t * force / (1 - eps_t * curvature)
    if abs(change) > limit:
        change = np.copysign(limit, change)
        updates.times_limited[k] += 1
    lowest, highest = updates.lowest[k], updates.highest[k]
    moved = value + min(max(change, (lowest - value) / _APPROACH), (highest - value) / _APPROACH)
    if lowest + 1e-12 * limit < moved < highest:  # endless approach to a bound of 0 would underflow
        theta[k] = moved


@jit
def copy_orbits(particles: ParticleArrays, position: Array, velocity: Array) -> None:
    """Copy the particles' positions and velocities into two arrays of the same shape."""
    # The arrays are read as flat ones, in which each axis of space is one run of particles.
    for start in range(0, position.size, particles.w.shape[1]):
        for i in range(start + particles.first, start + particles.last, LANES):
            store(position, i, load(particles.position, i))
            store(velocity, i, load(particles.velocity, i))


@jit
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]
