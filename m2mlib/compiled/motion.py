"""Orbits. Vertical ones are an exact rotation where the force is linear, and else a leapfrog."""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..numerics.jit import entry_point, jit
from ..sphere.motion import advance_centrally
from .gravity import kick_by_particles

FREQUENCY, UNIFORM, SHEET, SLAB, TABLE, TABLE_CHANGE, MIRRORED_PARTICLES, PARTICLES = range(8)
TABLE_END = 0.98  # a table runs over x = |z| / (|z| + scale), from 0 to this


class Field(NamedTuple):
    """The terms of a potential. Their parameters are in a separate vector, theta."""

    kinds: Any  # (terms,)
    first: Any  # (terms,) where in theta each term's parameters start
    constants: Array  # (terms,) a unit factor, or the parameter value at which a table was made
    tables: Array  # (terms, nodes) forces, for the terms that are tables
    table_scale: float
    step_ratio: Array  # (particles,) each particle's time step over dt
    order: Any  # (2, particles) scratch for self-gravity
    keys: Array  # (2, particles) scratch for self-gravity


@entry_point
def frequency(field: Field, theta: Array) -> float:
    """The frequency of all orbits, or 0 if they differ."""
    stiffness = 0.0
    for term in range(field.kinds.size):
        if field.kinds[term] > UNIFORM:
            return 0.0
        stiffness += _stiffness(field, theta, term)
    return np.sqrt(stiffness)


@jit
def _stiffness(field: Field, theta: Array, term: int) -> float:
    value = theta[field.first[term]]
    return value * value if field.kinds[term] == FREQUENCY else field.constants[term] * value


@jit
def _transform(z: Array, v: Array, zz: float, zv: float, vz: float, vv: float) -> None:
    for i in range(z.size):
        z[i], v[i] = zz * z[i] + zv * v[i], vz * z[i] + vv * v[i]


@jit
def _tanh(x: float) -> float:
    """tanh to 1e-13, in arithmetic that vectorises: a Padé form at x/16, doubled four times."""
    y = min(max(x, -16.0), 16.0) / 16
    s = y * y
    top = y * (2027025.0 + s * (270270.0 + s * (6930.0 + s * 36.0)))
    bottom = 2027025.0 + s * (945945.0 + s * (51975.0 + s * (630.0 + s)))
    for _ in range(4):
        top, bottom = 2 * top * bottom, top * top + bottom * bottom
    return top / bottom


@jit
def _kick(
    field: Field,
    theta: Array,
    term: int,
    z: Array,
    v: Array,
    w: Array,
    step_ratio: Array,
    dt: float,
) -> None:
    kind, constant = field.kinds[term], field.constants[term]
    value = theta[field.first[term]]
    if kind <= UNIFORM:
        impulse = dt * _stiffness(field, theta, term)
        for i in range(z.size):
            v[i] -= impulse * step_ratio[i] * z[i]
    elif kind == SHEET:
        impulse, height = dt * constant * value, theta[field.first[term] + 1]
        for i in range(z.size):
            v[i] -= impulse * step_ratio[i] * z[i] / np.sqrt(z[i] * z[i] + height * height)
    elif kind == SLAB:
        height = theta[field.first[term] + 1]
        impulse, inverse = dt * constant * value * height, 1 / height
        for i in range(z.size):
            v[i] -= impulse * step_ratio[i] * _tanh(z[i] * inverse)
    elif kind <= TABLE_CHANGE:
        impulse, table = dt if kind == TABLE else dt * (value - constant), field.tables[term]
        last = table.size - 2.0
        for i in range(z.size if impulse else 0):
            x = abs(z[i]) / (abs(z[i]) + field.table_scale) * ((last + 1) / TABLE_END)
            node = np.uint32(x if x < last else last)
            force = table[node] + (x - node) * (table[node + 1] - table[node])
            v[i] += np.copysign(1.0, z[i]) * impulse * step_ratio[i] * force
    else:
        mirrored = kind == MIRRORED_PARTICLES
        kick_by_particles(z, v, w, dt * constant * value, mirrored, field.order, field.keys)


@jit
def _advance_vertically(
    field: Field,
    theta: Array,
    z: Array,
    v: Array,
    w: Array,
    step_ratio: Array,
    dt: float,
    steps: int,
) -> None:
    omega = frequency(field, theta)
    if omega:
        cos, sin = np.cos(omega * dt * steps), np.sin(omega * dt * steps)
        _transform(z, v, cos, sin / omega, -sin * omega, cos)
        return
    for step in range(steps + 1):
        drift = dt if 0 < step < steps else dt / 2 * (steps > 0)
        for i in range(z.size):
            z[i] += drift * step_ratio[i] * v[i]
        for term in range(field.kinds.size if step < steps else 0):
            _kick(field, theta, term, z, v, w, step_ratio, dt)


@entry_point
def advance(
    field: Any,
    theta: Array,
    position: Array,
    velocity: Array,
    w: Array,
    span: Any,
    dt: float,
    steps: int,
) -> None:
    """Move the particles in `span` by `steps` steps. A negative `dt` retraces them."""
    if position.ndim == 1:
        part = slice(span[0], span[1])
        _advance_vertically(
            field, theta, position[part], velocity[part], w, field.step_ratio[part], dt, steps
        )
    else:
        advance_centrally(field, theta, position, velocity, span, dt, steps)


@entry_point
def ramp(
    field: Any,
    theta: Array,
    position: Array,
    velocity: Array,
    w: Array,
    span: Any,
    dt: float,
    steps: int,
    change: Array,
) -> None:
    """Move the particles, adding `change` to theta before each step."""
    zz, zv, vz, vv = 1.0, 0.0, 0.0, 1.0  # rotations are multiplied up, and applied once
    for _ in range(steps):
        for k in range(theta.size):
            theta[k] += change[k]
        omega = frequency(field, theta) if position.ndim == 1 else 0.0
        if omega:
            cos, sin = np.cos(omega * dt), np.sin(omega * dt)
            zz, vz = cos * zz + sin / omega * vz, cos * vz - sin * omega * zz
            zv, vv = cos * zv + sin / omega * vv, cos * vv - sin * omega * zv
        else:
            advance(field, theta, position, velocity, w, span, dt, np.int64(1))
    if position.ndim == 1:
        _transform(position[span[0] : span[1]], velocity[span[0] : span[1]], zz, zv, vz, vv)
