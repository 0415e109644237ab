"""The M2M loop: measure, update the weights and parameters, advance the orbits."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import entry_point, jit
from .motion import advance
from .objective import Meter, Points, differentiate, predict, weigh
from .team import span_of
from .weights import Weighting, update

RAISED, LOWERED = range(2)  # the sides of a finite difference
CHI2_SUM, LATEST_CHI2, LEAPS = range(3)  # the entries of `Log.tally`
_LEAP = 4  # the factor by which χ² grows in one step that overshoots


class State(NamedTuple):
    """The particles, padded to a multiple of four, and the model's parameters."""

    position: Array
    velocity: Array
    w: Array  # (populations, particles)
    theta: Array  # the observer's parameters, then the potential's
    observers: int  # how many of theta are the observer's
    gradient: Array  # (populations, particles)


class Steering(NamedTuple):
    """How the parameters move. Arrays have the shape of theta unless noted."""

    rates: Array  # zero for a fixed parameter
    deltas: Array  # the finite differences
    limits: Array  # the largest change in one update
    lowest: Array
    highest: Array
    prior_point: Array  # the log prior is taken as a parabola about this point
    prior_slope: Array
    prior_curvature: Array
    every: int  # steps between updates of the potential, or 0 if it is fixed
    earlier_position: Array  # the particles at the last such update
    earlier_velocity: Array
    trial_position: Array  # scratch for their orbits in another potential
    trial_velocity: Array
    trials: Array  # (1 or 2, parameters, points) predictions with one RAISED or LOWERED
    memory: float  # α dt for Syer & Tremaine's smoothing, or 0
    smoothed: Array  # (points,)
    blend: float  # the share of each new force on the potential in its running mean
    forces: Array  # ∂F/∂θ
    limited: Any  # how many updates were cut to their limit


class Log(NamedTuple):
    """What the loop writes down. The histories have a row for every `thin` steps."""

    tally: Array  # CHI2_SUM, LATEST_CHI2, and how many LEAPS of χ² a step has caused
    predicted_sum: Array  # (points,)
    predicted_count: Array  # (points,) the steps in which there was a prediction
    tracked: Any  # the particles whose weights are followed
    chi2_history: Array  # (rows,)
    theta_history: Array  # (rows, parameters)
    weight_history: Array  # (rows, tracked)


@jit
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


@jit
def _copy_span(source: Array, target: Array, span: Any) -> None:
    if source.ndim == 1:
        _copy(source[span[0] : span[1]], target[span[0] : span[1]])
    else:
        for axis in range(len(source)):
            _copy(source[axis, span[0] : span[1]], target[axis, span[0] : span[1]])


@jit
def _try_other_potentials(
    meter: Meter, field: Any, state: State, steering: Steering, dt: float
) -> None:
    """Redo the orbits since the last update with each free parameter changed, and predict."""
    theta, position, velocity = state.theta, steering.trial_position, steering.trial_velocity
    span = span_of(meter.team)
    for k in range(state.observers, theta.size):
        for side in range(len(steering.trials) if steering.rates[k] else 0):
            _copy_span(steering.earlier_position, position, span)
            _copy_span(steering.earlier_velocity, velocity, span)
            value = theta[k]
            theta[k] += steering.deltas[k] if side == RAISED else -steering.deltas[k]
            advance(field, theta, position, velocity, state.w, span, dt, steering.every)
            theta[k] = value
            predict(meter, position, velocity, state.w, theta)
            _copy(meter.points.predicted, steering.trials[side, k])


@jit
def _potential_force(steering: Steering, points: Points, k: int) -> float:
    """∂F/∂θ by the finite difference, leaving out any mean over no particles."""
    sides, raised = len(steering.trials), steering.trials[RAISED, k]
    base = steering.trials[LOWERED, k] if sides > 1 else points.predicted
    force = 0.0
    for j in range(base.size):
        change = raised[j] - base[j]
        force += 0.0 if np.isnan(change) else points.pull[j] * change
    return force / (sides * steering.deltas[k])


@jit
def _move(steering: Steering, theta: Array, k: int, time: float) -> None:
    limit, value, curvature = steering.limits[k], theta[k], steering.prior_curvature[k]
    force = steering.forces[k] + steering.prior_slope[k]
    force += curvature * (value - steering.prior_point[k])
    rate = steering.rates[k] * time
    change = rate * force / (1 - rate * curvature)  # implicit, so that a narrow prior is stable
    if abs(change) > limit:
        change = np.copysign(limit, change)
        steering.limited[k] += 1
    # Going at most a tenth of the way to a bound never crosses it.
    lowest, highest = steering.lowest[k], steering.highest[k]
    moved = value + min(max(change, (lowest - value) / 10), (highest - value) / 10)
    if lowest + 1e-12 * limit < moved < highest:
        theta[k] = moved


@jit
def _was_large(gradient: Array, count: int, rate: float) -> bool:
    """Whether the last step changed some weight by a half: few particles alone can make χ² leap."""
    largest = 0.0
    for p in range(len(gradient)):
        for i in range(count):
            largest = max(largest, abs(gradient[p, i]))
    return rate * largest > 0.5


@jit
def _write_down(
    log: Log, points: Points, state: State, span: Any, chi2: float, step: int, thin: int
) -> None:
    log.tally[CHI2_SUM] += chi2
    log.tally[LATEST_CHI2] = chi2
    for j in range(points.value.size):
        filled = not np.isnan(points.predicted[j])
        log.predicted_sum[j] += points.predicted[j] if filled else 0.0
        log.predicted_count[j] += filled
    if thin and step % thin == 0:
        row = step // thin
        log.chi2_history[row] = chi2
        _copy(state.theta, log.theta_history[row])
        for k in range(log.tracked.size):
            if span[0] <= log.tracked[k] < span[1]:
                log.weight_history[row, k] = state.w[0, log.tracked[k]]


@entry_point
def run(
    meter: Meter,
    field: Any,
    state: State,
    weighting: Weighting,
    steering: Steering,
    log: Log,
    eps: float,
    dt: float,
    start: int,
    stop: int,
    thin: int,
) -> int:
    """Take steps `start` to `stop`, and return the step reached: less if χ² is not finite.

    With `eps` zero this only watches the orbits.
    """
    position, velocity, w, theta = state.position, state.velocity, state.w, state.theta
    points, span = meter.points, span_of(meter.team)
    for step in range(start, stop):
        due = steering.every > 0 and step % steering.every == 0
        if due and step:
            _try_other_potentials(meter, field, state, steering, dt)
        predict(meter, position, velocity, w, theta)
        chi2 = weigh(points, points.residual)
        if not np.isfinite(chi2):
            return step
        if step and chi2 > _LEAP * (log.tally[LATEST_CHI2] + points.value.size):
            log.tally[LEAPS] += _was_large(state.gradient, meter.team.cuts[1], eps * dt)
        _write_down(log, points, state, span, chi2, step, thin)
        if eps:
            if steering.memory:
                memory, smoothed = steering.memory if step else 1.0, steering.smoothed
                for j in range(smoothed.size):
                    smoothed[j] += memory * (points.residual[j] - smoothed[j])
                weigh(points, smoothed)
            on_observer = differentiate(meter, position, velocity, w, theta, state.gradient)
            update(weighting, w, state.gradient, span, eps * dt, step == 0)
            for k in range(state.observers):
                if steering.rates[k]:
                    steering.forces[k] = on_observer[k]
                    _move(steering, theta, k, dt)
            for k in range(state.observers, theta.size if due and step else 0):
                if steering.rates[k]:
                    force = _potential_force(steering, points, k)
                    steering.forces[k] += steering.blend * (force - steering.forces[k])
                    _move(steering, theta, k, dt * steering.every)
        if due:
            _copy_span(position, steering.earlier_position, span)
            _copy_span(velocity, steering.earlier_velocity, span)
        advance(field, theta, position, velocity, w, span, dt, np.int64(1))
    return stop
