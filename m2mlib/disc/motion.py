"""Vertical orbits in compiled code: exact where the force is linear, and otherwise a leapfrog."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, advance, ramp
from ..numerics.jit import jit, jit_hot

# The kinds of term in a potential, with their accelerations. θ is the term's first parameter, θ' is
# its second, and c is its constant.
HARMONIC = 0  # -θ² z
UNIFORM = 1  # -c θ z
SHEET = 2  # -c θ z / √(z² + θ'²)
SLAB = 3  # -c θ θ' tanh(z / θ')
TABLE = 4  # table(z)
TABLE_CHANGE = 5  # (θ - c) table(z): how a TABLE that was made at θ = c changes with θ
PARTICLES = 6  # c θ (the weight above z - the weight below z)
MIRRORED_PARTICLES = 7  # the same, with half of each weight at -z

TABLE_END = 0.98  # a table runs over x = |z| / (|z| + scale), from 0 to this
_SORTED, _SPARE = range(2)  # the rows of the arrays that are sorted


class VerticalField(NamedTuple):
    """The terms of a potential. Their parameters are in a separate array, theta."""

    kinds: Any  # (terms,)
    first_parameter: Any  # (terms,) its place in theta
    constants: Array  # (terms,)
    tables: Array  # (terms, nodes) accelerations, for the terms that are tables
    table_scale: float
    step_ratio: Array  # (particles,) each particle's time step over dt
    order: Any  # (2, particles) workspace for self-gravity
    heights: Array  # (2, particles) workspace for self-gravity


@advance.register(VerticalField)
def _advance(
    field: VerticalField, theta: Array, particles: ParticleArrays, dt: float, steps: int
) -> None:
    """In a harmonic potential this is the paper's equations 2 and 3, which hold for any time."""
    omega = _frequency(field, theta)
    if omega:
        cos, sin = np.cos(omega * dt * steps), np.sin(omega * dt * steps)
        _apply_matrix(particles, cos, sin / omega, -sin * omega, cos)
    elif steps:
        _leapfrog(field, theta, particles, dt, steps)


@ramp.register(VerticalField)
def _ramp(
    field: VerticalField,
    theta: Array,
    particles: ParticleArrays,
    dt: float,
    steps: int,
    change: Array,
) -> None:
    """In a harmonic potential each step is a 2 × 2 matrix, so only their product is applied."""
    zz, zv, vz, vv = 1.0, 0.0, 0.0, 1.0
    for _ in range(steps):
        for k in range(theta.size):
            theta[k] += change[k]
        omega = _frequency(field, theta)
        if omega:
            cos, sin = np.cos(omega * dt), np.sin(omega * dt)
            zz, vz = cos * zz + sin / omega * vz, cos * vz - sin * omega * zz
            zv, vv = cos * zv + sin / omega * vv, cos * vv - sin * omega * zv
        else:
            _leapfrog(field, theta, particles, dt, np.int64(1))
    _apply_matrix(particles, zz, zv, vz, vv)


@jit
def _frequency(field: VerticalField, theta: Array) -> float:
    """ω, if the acceleration of all terms together is -ω² z, and otherwise 0."""
    omega2 = 0.0
    for term in range(field.kinds.size):
        if field.kinds[term] > UNIFORM:
            return 0.0
        omega2 += _frequency_squared(field, theta, term)
    return np.sqrt(omega2)


@jit
def _frequency_squared(field: VerticalField, theta: Array, term: int) -> float:
    value = theta[field.first_parameter[term]]
    return value * value if field.kinds[term] == HARMONIC else field.constants[term] * value


@jit
def _apply_matrix(particles: ParticleArrays, zz: float, zv: float, vz: float, vv: float) -> None:
    """(z, v) → (zz z + zv v, vz z + vv v)."""
    own = slice(particles.first, particles.last)
    z, v = particles.position[own], particles.velocity[own]
    for i in range(z.size):
        z[i], v[i] = zz * z[i] + zv * v[i], vz * z[i] + vv * v[i]


@jit_hot
def _leapfrog(
    field: VerticalField, theta: Array, particles: ParticleArrays, dt: float, steps: int
) -> None:
    """Drift by dt/2, kick by dt, and drift by dt/2. Successive half drifts are joined."""
    own = slice(particles.first, particles.last)
    z, v, step_ratio = particles.position[own], particles.velocity[own], field.step_ratio[own]
    _drift(z, v, step_ratio, dt / 2)
    for step in range(steps):
        for term in range(field.kinds.size):
            _kick(field, theta, term, z, v, particles.w, step_ratio, dt)
        _drift(z, v, step_ratio, dt if step < steps - 1 else dt / 2)


@jit
def _drift(z: Array, v: Array, step_ratio: Array, dt: float) -> None:
    for i in range(z.size):
        z[i] += dt * step_ratio[i] * v[i]


@jit
def _kick(
    field: VerticalField,
    theta: Array,
    term: int,
    z: Array,
    v: Array,
    w: Array,
    step_ratio: Array,
    dt: float,
) -> None:
    """Δv = a(z) dt, for the acceleration a of one term. Each kind's a is listed above."""
    kind, constant, first = field.kinds[term], field.constants[term], field.first_parameter[term]
    if kind <= UNIFORM:
        impulse = dt * _frequency_squared(field, theta, term)
        for i in range(z.size):
            v[i] -= impulse * step_ratio[i] * z[i]
    elif kind == SHEET:
        impulse, height = dt * constant * theta[first], theta[first + 1]
        for i in range(z.size):
            v[i] -= impulse * step_ratio[i] * z[i] / np.sqrt(z[i] * z[i] + height * height)
    elif kind == SLAB:
        height = theta[first + 1]
        impulse, per_height = dt * constant * theta[first] * height, 1 / height
        for i in range(z.size):
            v[i] -= impulse * step_ratio[i] * _tanh(z[i] * per_height)
    elif kind <= TABLE_CHANGE:
        impulse = dt if kind == TABLE else dt * (theta[first] - constant)
        if impulse:
            table = field.tables[term]
            for i in range(z.size):
                acceleration = _interpolate(table, field.table_scale, abs(z[i]))
                v[i] += np.copysign(1.0, z[i]) * impulse * step_ratio[i] * acceleration
    else:
        _kick_by_particles(field, z, v, w, dt * constant * theta[first], kind == MIRRORED_PARTICLES)


@jit
def _interpolate(table: Array, scale: float, height: float) -> float:
    """Linear interpolation in a table that is even in x = height / (height + scale)."""
    last_interval = table.size - 2.0
    place = height / (height + scale) * ((last_interval + 1) / TABLE_END)
    node = np.uint32(place if place < last_interval else last_interval)
    return table[node] + (place - node) * (table[node + 1] - table[node])


@jit
def _tanh(x: float) -> float:
    """tanh x to 1e-13, in arithmetic that vectorises.

    A Padé form gives t = tanh(x/16), and tanh 2y = 2t / (1 + t²) is then applied four times.
    """
    y = min(max(x, -16.0), 16.0) / 16
    s = y * y
    top = y * (2027025.0 + s * (270270.0 + s * (6930.0 + s * 36.0)))
    bottom = 2027025.0 + s * (945945.0 + s * (51975.0 + s * (630.0 + s)))
    for _ in range(4):
        top, bottom = 2 * top * bottom, top * top + bottom * bottom
    return top / bottom


@jit
def _kick_by_particles(
    field: VerticalField, z: Array, v: Array, w: Array, impulse: float, mirrored: bool
) -> None:
    """Δv_i = impulse × (the weight above particle i - the weight below it).

    A sheet attracts equally at any distance, so only the order of the heights matters. If the
    weights are `mirrored` in the plane, Δv_i = -impulse × sign(z_i) × the weight within |z_i|.
    """
    # The order is kept from the step before, because nearly sorted heights sort faster.
    order, heights = field.order[_SORTED], field.heights[_SORTED]
    for k in range(z.size):
        heights[k] = abs(z[order[k]]) if mirrored else z[order[k]]
    _merge_sort(field.heights, field.order)

    total, weights = 0.0, field.heights[_SPARE]
    for k in range(z.size):
        weights[k] = 0.0
        for population in range(len(w)):
            weights[k] += w[population, order[k]]
        total += weights[k]
    passed = 0.0
    for k in range(z.size):
        i, below = order[k], passed + weights[k] / 2
        v[i] += impulse * (-np.sign(z[i]) * below if mirrored else total - 2 * below)
        passed += weights[k]


@jit
def _merge_sort(keys: Array, order: Any) -> None:
    """Sort the first row of both arrays by `keys`. Each pass merges runs into the other row."""
    count, run, source = keys.shape[1], 1, _SORTED
    while run < count or source != _SORTED:
        key, index = keys[source], order[source]
        for low in range(0, count, 2 * run):
            middle, high = min(low + run, count), min(low + 2 * run, count)
            left, right = low, middle
            for out in range(low, high):
                take_left = right >= high or (left < middle and key[left] <= key[right])
                pick = np.uint64(left if take_left else right)
                keys[1 - source, out], order[1 - source, out] = key[pick], index[pick]
                left, right = left + take_left, right + (not take_left)
        run, source = 2 * run, 1 - source
