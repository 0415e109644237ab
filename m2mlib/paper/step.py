"""The M2M loop: compare the particles with the data, follow the force of change, and move on."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, advance
from ..numerics.jit import jit, per_geometry
from .force_of_change import (
    ObservationOperator,
    Points,
    compute_force_of_change,
    predict,
    smooth_residuals,
    weigh_residuals,
)
from .parameters import (
    ParameterUpdates,
    copy_orbits,
    predict_in_trial_potentials,
    update_observer,
    update_potential,
)
from .weights import WeightUpdates, update_weights

_OVERSHOOT = 4  # the factor by which χ² grows in one step that has gone too far
_LARGE_CHANGE = 0.5  # of a weight, in one step


class Totals(NamedTuple):
    """Sums over the steps, from which the means of χ² and of the prediction follow."""

    chi2: Array  # (1,)
    predicted: Array  # (points,)
    steps: Array  # (points,) the steps in which a point had a prediction


class History(NamedTuple):
    """A row for every `thin`-th step, and a count of the steps that overshot."""

    thin: int
    chi2: Array  # (rows,)
    theta: Array  # (rows, parameters)
    weights: Array  # (rows, tracked)
    tracked: Any  # the particles whose weights are kept
    latest_chi2: Array  # (1,)
    overshoots: Any  # (1,)


class LoopState(NamedTuple):
    """All that the loop reads and writes."""

    particles: ParticleArrays
    theta: Array  # the observer's parameters, and then the potential's
    field: Any  # the potential, in the geometry's own form
    dt: float
    operator: ObservationOperator
    weight_updates: WeightUpdates
    parameter_updates: ParameterUpdates
    totals: Totals
    history: History


@per_geometry
def run_steps(state: LoopState, first_step: int, last_step: int) -> bool:
    """Take M2M steps. Returns False, at once, if χ² is not finite."""
    particles, theta, field, dt = state.particles, state.theta, state.field, state.dt
    operator, points = state.operator, state.operator.points
    weight_updates = state.weight_updates
    updates = state.parameter_updates  # of the observer and the potential

    for step in range(first_step, last_step):
        # The potential changes only every few steps, once it has had an effect on the orbits.
        potential_is_due = updates.every > 0 and step % updates.every == 0
        if potential_is_due and step > 0:
            predict_in_trial_potentials(updates, operator, field, theta, particles, dt)

        # Compare this snapshot with the data (equations 13 to 17).
        predict(operator, particles, theta)
        chi2 = weigh_residuals(points, points.residual)
        if not np.isfinite(chi2):
            return False
        _add_to_totals(state.totals, points, chi2)
        _add_to_history(state, step, chi2)
        if operator.smoothing:
            smooth_residuals(operator, step == 0)  # equations 22 and 23

        # Follow the force of change.
        compute_force_of_change(operator, particles, theta, weight_updates.dF_dw, updates.dF_dtheta)
        update_weights(weight_updates, particles, step == 0)  # equation 18
        update_observer(updates, theta, dt)  # equation 30
        if potential_is_due:
            if step > 0:
                update_potential(updates, points, theta, dt)  # equation 35
            copy_orbits(particles, updates.earlier_position, updates.earlier_velocity)

        # Move the particles along their orbits (equations 2 and 3).
        advance(field, theta, particles, dt, np.int64(1))
    return True


@per_geometry
def observe_steps(state: LoopState, steps: int) -> bool:
    """Like `run_steps`, but only sum χ² and the prediction, as Algorithms 2 and 3 do."""
    points = state.operator.points
    for _ in range(steps):
        predict(state.operator, state.particles, state.theta)
        chi2 = weigh_residuals(points, points.residual)
        if not np.isfinite(chi2):
            return False
        _add_to_totals(state.totals, points, chi2)
        advance(state.field, state.theta, state.particles, state.dt, np.int64(1))
    return True


@jit
def _add_to_totals(totals: Totals, points: Points, chi2: float) -> None:
    totals.chi2[0] += chi2
    for j in range(points.predicted.size):
        has_a_value = not np.isnan(points.predicted[j])
        totals.predicted[j] += points.predicted[j] if has_a_value else 0.0
        totals.steps[j] += has_a_value


@jit
def _add_to_history(state: LoopState, step: int, chi2: float) -> None:
    history, particles = state.history, state.particles
    points = state.operator.points.value.size
    if step > 0 and chi2 > _OVERSHOOT * (history.latest_chi2[0] + points):
        # Particle noise alone can make χ² jump, so the last update must also have been large.
        history.overshoots[0] += _largest_change(state) > _LARGE_CHANGE
    history.latest_chi2[0] = chi2
    if step % history.thin == 0:
        row = step // history.thin
        history.chi2[row] = chi2
        for k in range(state.theta.size):
            history.theta[row, k] = state.theta[k]
        for k in range(history.tracked.size):
            if particles.first <= history.tracked[k] < particles.last:
                history.weights[row, k] = particles.w[0, history.tracked[k]]


@jit
def _largest_change(state: LoopState) -> float:
    """max |Δw / w| = ε dt max |∂F/∂w| in the last update, among the first block of particles.

    This is meant for the plain step. A step within a basis is short, and so cannot overshoot.
    """
    dF_dw, largest = state.weight_updates.dF_dw, 0.0
    for population in range(len(dF_dw)):
        for i in range(state.operator.blocks.edges[1]):
            largest = max(largest, abs(dF_dw[population, i]))
    return state.weight_updates.eps_dt * largest
