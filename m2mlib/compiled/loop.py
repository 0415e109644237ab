"""The M2M loop: measure, update the weights and parameters, advance the orbits."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .cells import Cells
from .jit import jit
from .motion import Field, advance
from .objective import Points, differentiate, predict, weigh
from .weights import Weighting, update
from .windows import Windows

ZSUN, VSUN, POTENTIAL = range(3)  # where things start in theta


class Swarm(NamedTuple):
    """The particles, padded to a multiple of four, and the model's parameters."""

    z: Array
    v: Array
    w: Array  # (populations, particles)
    theta: Array  # zsun, vsun, then the potential's parameters
    gradient: Array  # (populations, particles)


class Steering(NamedTuple):
    """How the parameters move. Arrays have the shape of theta unless noted."""

    rates: Array  # zero for a fixed parameter
    deltas: Array  # the finite differences
    limits: Array  # the largest change in one update
    bounds: Array  # (2, parameters)
    priors: Array  # (3, parameters) a point, and the slope and curvature of the log prior there
    every: int  # steps between updates of the potential, or 0 if it is fixed
    earlier: Array  # (4, particles) z and v at the last such update, then scratch
    trials: Array  # (1 or 2, parameters, points) predictions with one raised, then lowered
    memory: float  # α dt for Syer & Tremaine's smoothing, or 0
    smoothed: Array  # (points,)
    blend: float  # the share of each new force on the potential in its running mean
    forces: Array  # ∂F/∂θ
    limited: Any  # how many updates were cut to their limit


class Log(NamedTuple):
    """What the loop writes down."""

    chi2: Array  # the sum of χ², the latest χ², and how often a step has made it leap
    predicted: Array  # (2, points) the sum of the predictions, and how many there were
    tracked: Any  # the particles whose weights are followed
    history: Array  # (rows, 1 + parameters + tracked) χ², theta and weights


@jit
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


@jit
def _try_other_potentials(
    cells: Cells,
    windows: Windows,
    points: Points,
    field: Field,
    swarm: Swarm,
    steering: Steering,
    dt: float,
) -> None:
    """Redo the orbits since the last update with each free parameter changed, and predict."""
    theta, z, v = swarm.theta, steering.earlier[2], steering.earlier[3]
    for k in range(POTENTIAL, theta.size):
        for side in range(len(steering.trials) if steering.rates[k] else 0):
            _copy(steering.earlier[0], z)
            _copy(steering.earlier[1], v)
            value = theta[k]
            theta[k] += -steering.deltas[k] if side else steering.deltas[k]
            advance(field, theta, z, v, swarm.w, dt, steering.every)
            theta[k] = value
            predict(cells, windows, points, z, v, swarm.w, theta)
            _copy(points.predicted, steering.trials[side, k])


@jit
def _potential_force(steering: Steering, points: Points, k: int) -> float:
    """∂F/∂θ by the finite difference, leaving out any mean over no particles."""
    sides = len(steering.trials)
    raised, base = steering.trials[0, k], steering.trials[1, k] if sides > 1 else points.predicted
    force = 0.0
    for j in range(base.size):
        change = raised[j] - base[j]
        force += points.pull[j] * change if change == change else 0.0
    return force / (sides * steering.deltas[k])


@jit
def _move(steering: Steering, theta: Array, k: int, time: float) -> None:
    priors, limit, value = steering.priors, steering.limits[k], theta[k]
    force = steering.forces[k] + priors[1, k] + priors[2, k] * (value - priors[0, k])
    rate = steering.rates[k] * time
    change = rate * force / (1 - rate * priors[2, k])  # implicit, so that a narrow prior is stable
    if abs(change) > limit:
        change = np.copysign(limit, change)
        steering.limited[k] += 1
    # Going at most a tenth of the way to a bound never crosses it.
    low, high = (steering.bounds[0, k] - value) / 10, (steering.bounds[1, k] - value) / 10
    moved = value + min(max(change, low), high)
    if steering.bounds[0, k] + 1e-12 * limit < moved < steering.bounds[1, k]:
        theta[k] = moved


@jit
def _was_large(gradient: Array, rate: float) -> bool:
    """Whether the last step changed some weight by a half: few particles alone can make χ² leap."""
    largest = 0.0
    for p in range(len(gradient)):
        for i in range(gradient.shape[1]):
            largest = max(largest, abs(gradient[p, i]))
    return rate * largest > 0.5


@jit
def _record(log: Log, points: Points, swarm: Swarm, chi2: float, step: int, thin: int) -> None:
    log.chi2[0] += chi2
    log.chi2[1] = chi2
    for j in range(points.value.size):
        filled = points.predicted[j] == points.predicted[j]
        log.predicted[0, j] += points.predicted[j] if filled else 0.0
        log.predicted[1, j] += filled
    if thin and step % thin == 0:
        row = log.history[step // thin]
        row[0] = chi2
        _copy(swarm.theta, row[1:])
        for k in range(log.tracked.size):
            row[1 + swarm.theta.size + k] = swarm.w[0, log.tracked[k]]


@jit
def run(
    cells: Cells,
    windows: Windows,
    points: Points,
    field: Field,
    swarm: Swarm,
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
    z, v, w, theta = swarm.z, swarm.v, swarm.w, swarm.theta
    for step in range(start, stop):
        due = steering.every > 0 and step % steering.every == 0
        if due and step:
            _try_other_potentials(cells, windows, points, field, swarm, steering, dt)
        predict(cells, windows, points, z, v, w, theta)
        chi2 = weigh(points, points.residual)
        if not np.isfinite(chi2):
            return step
        if step and chi2 > 4 * (log.chi2[1] + points.value.size):
            log.chi2[2] += _was_large(swarm.gradient, eps * dt)
        _record(log, points, swarm, chi2, step, thin)
        if eps:
            if steering.memory:
                memory, smoothed = steering.memory if step else 1.0, steering.smoothed
                for j in range(smoothed.size):
                    smoothed[j] += memory * (points.residual[j] - smoothed[j])
                weigh(points, smoothed)
            solar = differentiate(cells, windows, points, z, v, w, theta, swarm.gradient)
            update(weighting, w, swarm.gradient, eps * dt, step == 0)
            for k in range(POTENTIAL):
                if steering.rates[k]:
                    steering.forces[k] = solar[k]
                    _move(steering, theta, k, dt)
            for k in range(POTENTIAL, theta.size if due and step else 0):
                if steering.rates[k]:
                    force = _potential_force(steering, points, k)
                    steering.forces[k] += steering.blend * (force - steering.forces[k])
                    _move(steering, theta, k, dt * steering.every)
        if due:
            _copy(z, steering.earlier[0])
            _copy(v, steering.earlier[1])
        advance(field, theta, z, v, w, dt, np.int64(1))
    return stop
