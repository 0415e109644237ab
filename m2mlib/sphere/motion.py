"""Integrate orbits in a spherical potential, by a leapfrog that conserves E and L.

One step of length h is the kick-drift-kick leapfrog (Binney & Tremaine 2008, section 3.4),

    v ← v - (h/2) ∇Φ(x),    x ← x + h v,    v ← v - (h/2) ∇Φ(x),

which conserves L in a central force. A small correction then restores the particle's energy.
A particle that passes close to the centre divides its step into shorter substeps.

The potential is tabulated against s = r², so that ∇Φ = 2 x dΦ/ds needs no square root. dΦ/ds is
linear between the nodes. There are 64 nodes to each doubling of s, so the leading bits of the
float s give its row in the table.

`pack_field` and `central_field` make the table, and `advance_centrally` takes the steps. The
compiled helpers work on `WIDTH` particles at once. In them, a value of type `Lanes` holds one
number for each of those particles, and `if_above(a, b, p, q)` is `np.where(a > b, p, q)`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, advance, ramp
from ..model.model import Model
from ..numerics.jit import LANES, aligned, entry_point, jit, jit_hot, padded
from ..numerics.simd import load, load_pair, pair, peek, store, transpose
from ..numerics.vector_math import absolute, at_least, ceiling, if_above, lane_bits, root
from .potentials import Potential

Lanes = Any  # a vector of `simd.py`, which exists only in compiled code
Vector = tuple[Lanes, Lanes, Lanes]  # three Cartesian components

NODE_BITS = 46  # the bits of a float s that do not affect its row in the table
PHI, DPHI_DS, D2PHI_DS2, NODE_S = range(LANES)  # the columns of the table
MAX_ANGLE = 0.2  # in radians: how far one step may take a particle round the centre
WIDTH = 2 * LANES  # the particles that step together
BATCH = 2048  # the particles that take all their steps before the next do, to stay in the cache
POSITION, VELOCITY, TIME, ENERGY, QUEUE_ROWS = 0, 3, 6, 7, 8  # the rows of `CentralField.queue`
_INNERMOST, _OUTERMOST = 2.0**-20, 2.0**14  # the table's range of r, in units of the system's size
_CORE_TOLERANCE = 0.1  # the fraction by which dΦ/ds may change within a harmonic core


class CentralField(NamedTuple):
    """The table of a potential, and the leapfrog's workspace.

    The table follows the potential's parameters θ linearly:

        table = tables[0] + Σ_k (θ[index[k]] - origin[k]) tables[k + 1].
    """

    first_node: int  # the leading bits of the first node's s
    core: float  # the s within which the force is nearly harmonic, and needs no shorter steps
    tables: Array  # (1 + varied parameters, nodes, 4) the table at `origin`, and its derivatives
    index: Any  # (varied parameters,) integers: where each parameter is in θ
    origin: Array  # (varied parameters,)
    mixed_at: Array  # (varied parameters,) the values for which `table` was last computed
    table: Array  # (nodes, 4)
    step_ratio: Array  # (particles,) each particle's time step over dt
    energy: Array  # (BATCH,) the energy that each particle must keep, or NaN before its first step
    deferred_time: Array  # (BATCH,) the time step of a particle that needs substeps, or else 0
    queued: Any  # (BATCH,) integers: which particle is in each column of `queue`
    queue: Array  # (QUEUE_ROWS, over BATCH) the particles that need substeps, side by side


def _tabulate(potential: Potential, s: Array) -> Array:
    """The columns Φ, dΦ/ds = v_c² / (2 s), d²Φ/ds² and s, with a row for each node s = r².

    Φ is the integral of dΦ/ds by the trapezoid rule. It is 0 at the system's size, so that neither
    a core nor a point mass loses precision. Beyond the last node, dΦ/ds is constant.
    """
    dphi_ds = potential.circular_speed(np.sqrt(s)) ** 2 / (2 * s)
    if not np.all(np.isfinite(dphi_ds)):
        raise ValueError(
            f"The mass of {potential!r} is not finite out to r = {np.sqrt(s[-1]):.3g}. Rewrite "
            "the potential's function so that it does not overflow at large radii."
        )
    increments = np.diff(s) * (dphi_ds[1:] + dphi_ds[:-1]) / 2
    inside, outside = np.split(increments, [np.searchsorted(s, s[0] / _INNERMOST**2)])
    phi = np.r_[-np.cumsum(inside[::-1])[::-1], 0, np.cumsum(outside)]
    d2phi_ds2 = np.append(np.diff(dphi_ds) / np.diff(s), 0)
    return np.column_stack([phi, dphi_ds, d2phi_ds2, s])


def central_field(potential: Potential, size: float, step_ratio: Array) -> CentralField:
    """Tabulate a fixed `potential`, for a system whose radius is about `size`, in kpc."""
    # The nodes are all the floats in the range of s whose last NODE_BITS bits are zero.
    s_range = (size * np.array([_INNERMOST, _OUTERMOST])) ** 2
    first, last = s_range.view(np.int64) >> NODE_BITS
    s = (np.arange(first, last) << NODE_BITS).view(np.float64)
    table = _tabulate(potential, s)
    harmonic = np.abs(table[:, DPHI_DS] - table[0, DPHI_DS]) < _CORE_TOLERANCE * table[0, DPHI_DS]
    return CentralField(
        first_node=int(first),
        core=float(s[np.argmin(harmonic)]),
        tables=np.array([table]),
        index=np.zeros(0, np.int64),
        origin=np.zeros(0),
        mixed_at=np.zeros(0),
        table=padded(table),
        step_ratio=step_ratio,
        energy=aligned(BATCH),
        deferred_time=aligned(BATCH),
        queued=np.zeros(BATCH, np.int64),
        # The rows are lengthened, since rows a power of two apart would share cache sets.
        queue=aligned(QUEUE_ROWS, BATCH + WIDTH),
    )


def pack_field(model: Model, step_ratio: Array, toward: Mapping[str, float]) -> CentralField:
    """Tabulate a model's potential, with its derivatives by the parameters named in `toward`.

    The derivatives are finite differences, so the table is also exact at each value in `toward`.
    """
    size = float(np.median(model.particles.radius))
    field = central_field(model.snapshot_potential, size, step_ratio)
    tables, varied = [field.table], []
    for k, (name, value) in enumerate(model.parameters.items()):
        if name not in model.observer and toward.get(name, value) != value:
            other = model.with_parameters(**{name: toward[name]}).snapshot_potential
            change = _tabulate(other, field.table[:, NODE_S]) - field.table
            tables.append(change / (toward[name] - value))
            varied.append(k)
    index = np.array(varied, np.int64)
    theta = np.fromiter(model.parameters.values(), float)[index]
    return field._replace(tables=np.array(tables), index=index, origin=theta, mixed_at=theta.copy())


@jit
def _update_table(field: CentralField, theta: Array) -> None:
    """Compute `field.table` for the parameters `theta`, unless they have not changed."""
    changed = False
    for k in range(field.index.size):
        changed |= field.mixed_at[k] != theta[field.index[k]]
        field.mixed_at[k] = theta[field.index[k]]
    if not changed:
        return
    for at in range(0, field.table.size, LANES):
        row = load(field.tables, at)
        for k in range(field.index.size):
            derivative = load(field.tables, (k + 1) * field.table.size + at)
            row = row + (field.mixed_at[k] - field.origin[k]) * derivative
        store(field.table, at, row)


@jit
def _table_rows(field: CentralField, s: Lanes, lane: int) -> Lanes:
    """The table's rows for the particles `lane` and `lane` + 4, side by side."""
    low = (lane_bits(s, lane) >> NODE_BITS) - field.first_node
    high = (lane_bits(s, lane + LANES) >> NODE_BITS) - field.first_node
    return pair(load(field.table, LANES * low), load(field.table, LANES * high))


@jit
def _potential_at(field: CentralField, s: Lanes) -> tuple[Lanes, Lanes]:
    """Φ and dΦ/ds, from the Taylor series to second order about the node below `s`."""
    innermost, outermost = peek(field.table, NODE_S), peek(field.table, field.table.size - 1)
    clipped = if_above(s, outermost, outermost, at_least(s, innermost))
    phi, dphi_ds, d2phi_ds2, node_s = transpose(
        _table_rows(field, clipped, 0),
        _table_rows(field, clipped, 1),
        _table_rows(field, clipped, 2),
        _table_rows(field, clipped, 3),
    )
    ds = s - node_s
    return phi + ds * (dphi_ds + ds * d2phi_ds2 * 0.5), dphi_ds + ds * d2phi_ds2


@jit
def _dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def _combine(p: Lanes, a: Vector, q: Lanes, b: Vector) -> Vector:
    """The linear combination p a + q b."""
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@jit
def _kick_and_drift(x: Vector, v: Vector, dphi_ds: Lanes, h: Lanes) -> tuple[Vector, Vector]:
    """The first part of a step: v ← v - h x dΦ/ds, and then x ← x + h v."""
    v = _combine(1.0, v, -1.0 * h * dphi_ds, x)
    return _combine(1.0, x, h, v), v


@jit
def _kick_and_correct(
    field: CentralField, x: Vector, v: Vector, energy: Lanes, h: Lanes
) -> tuple[Vector, Vector]:
    """The rest of a step: v ← v - h x dΦ/ds, and then the least change that restores `energy`.

    The correction multiplies r by 1 + α and divides v_t by the same factor, which keeps L. It also
    multiplies v_r by 1 + β. To first order the energy changes by

        δE = α (v_c² - v_t²) + β v_r².

    With u² = v² + v_c², the solution with the least α² + (β v_r / u)² is

        α = λ (v_c² - v_t²),    β = λ u²,    λ = δE / [(v_c² - v_t²)² + u² v_r²].

    On a circular orbit both δE and that denominator vanish, so 10⁻⁴ u⁴ is added to the denominator.
    """
    s = _dot(x, x) + 1e-300
    phi, dphi_ds = _potential_at(field, s)
    v = _combine(1.0, v, -1.0 * h * dphi_ds, x)

    v2 = _dot(v, v)
    vr_over_r = _dot(x, v) * (1.0 / s)
    vr2, vc2 = vr_over_r * vr_over_r * s, 2.0 * s * dphi_ds
    dE_dlnr = vc2 - (v2 - vr2)
    u2 = v2 + absolute(vc2)
    denominator = dE_dlnr * dE_dlnr + u2 * (vr2 + 1e-4 * u2) + 1e-300
    multiplier = (energy - phi - v2 * 0.5) / denominator  # λ
    r_factor, vr_factor = 1.0 + multiplier * dE_dlnr, 1.0 + multiplier * u2
    vt_factor = 1.0 / r_factor
    new_x = r_factor * x[0], r_factor * x[1], r_factor * x[2]
    return new_x, _combine(vt_factor, v, vr_over_r * (vr_factor - vt_factor), x)


@jit
def _step_limit(field: CentralField, s: Lanes, v: Vector, dphi_ds: Lanes) -> tuple[Lanes, Lanes]:
    """The squares of the distance d and the speed u that limit a step to h ≤ d / u.

    d = MAX_ANGLE × r and u = max(|v|, v_c). Within the core, r is the core's radius.
    """
    distance2 = at_least(s, field.core) * MAX_ANGLE**2
    vc2 = distance2 * absolute(dphi_ds) * (2 / MAX_ANGLE**2)
    return distance2, at_least(_dot(v, v), vc2)


@jit
def _load_vector(rows: Array, i: int) -> Vector:
    """Three consecutive rows of `WIDTH` particles, from the flat index `i`."""
    stride = rows.shape[1]
    return load_pair(rows, i), load_pair(rows, stride + i), load_pair(rows, 2 * stride + i)


@jit
def _store_vector(rows: Array, i: int, vector: Vector) -> None:
    """The inverse of `_load_vector`."""
    for axis in range(3):
        store(rows, axis * rows.shape[1] + i, vector[axis])


@jit
def _record_first_energy(energies: Array, at: int, phi: Lanes, v: Vector) -> None:
    """Store E = Φ + v²/2 where `energies` is still NaN, so that the steps' errors do not add up."""
    recorded = load_pair(energies, at)
    store(energies, at, if_above(recorded, -np.inf, recorded, phi + _dot(v, v) * 0.5))


@jit_hot
def _take_whole_steps(
    field: CentralField, position: Array, velocity: Array, first: int, last: int, dt: float
) -> None:
    """Step each particle once. If its step is too long, set its `deferred_time` and leave it."""
    for i in range(first, last, WIDTH):
        x, v = _load_vector(position, i), _load_vector(velocity, i)
        h = dt * load_pair(field.step_ratio, i)
        phi, dphi_ds = _potential_at(field, _dot(x, x))
        distance2, speed2 = _step_limit(field, _dot(x, x), v, dphi_ds)
        deferred = if_above(h * h * speed2, distance2, h, 0.0)
        store(field.deferred_time, i - first, deferred)
        _record_first_energy(field.energy, i - first, phi, v)
        x, v = _kick_and_drift(x, v, dphi_ds, h - deferred)
        _store_vector(position, i, x)
        _store_vector(velocity, i, v)
    # In two short loops, the processor can work on several groups of particles at once.
    for i in range(first, last, WIDTH):
        x, v = _load_vector(position, i), _load_vector(velocity, i)
        h = dt * load_pair(field.step_ratio, i) - load_pair(field.deferred_time, i - first)
        x, v = _kick_and_correct(field, x, v, load_pair(field.energy, i - first), h)
        _store_vector(position, i, x)
        _store_vector(velocity, i, v)


@jit_hot
def _take_one_substep(field: CentralField, count: int, direction: float) -> None:
    """Step the first `count` particles of the queue by h = t / ⌈t u / d⌉.

    t is the time that a particle has left, and d / u is its `_step_limit`.
    """
    queue, stride = field.queue, field.queue.shape[1]
    for i in range(0, count, WIDTH):
        x = _load_vector(queue, POSITION * stride + i)
        v = _load_vector(queue, VELOCITY * stride + i)
        time_left = load_pair(queue, TIME * stride + i)
        phi, dphi_ds = _potential_at(field, _dot(x, x))
        _record_first_energy(queue, ENERGY * stride + i, phi, v)
        distance2, speed2 = _step_limit(field, _dot(x, x), v, dphi_ds)
        h = time_left / at_least(ceiling(time_left * root(speed2 / distance2)), 1.0)
        x, v = _kick_and_drift(x, v, dphi_ds, direction * h)
        x, v = _kick_and_correct(field, x, v, load_pair(queue, ENERGY * stride + i), direction * h)
        _store_vector(queue, POSITION * stride + i, x)
        _store_vector(queue, VELOCITY * stride + i, v)
        store(queue, TIME * stride + i, if_above(h, 0.0, time_left - h, 0.0))


@jit_hot
def _take_deferred_steps(
    field: CentralField, position: Array, velocity: Array, first: int, last: int, dt: float
) -> None:
    """Move each particle through its `deferred_time`, in as many substeps as it needs."""
    queued, queue = field.queued, field.queue
    # List the deferred particles. Without a branch, any other particle is simply overwritten.
    count = 0
    for i in range(last - first):
        queued[np.uint64(count)] = first + i
        count += peek(field.deferred_time, i) != 0
    # Copy them side by side, so that they too can step WIDTH at a time.
    for k in range(count):
        queue[TIME, k] = abs(field.deferred_time[queued[k] - first])
        queue[ENERGY, k] = field.energy[queued[k] - first]
        for axis in range(3):
            queue[POSITION + axis, k] = position[axis, queued[k]]
            queue[VELOCITY + axis, k] = velocity[axis, queued[k]]
    while count:
        _take_one_substep(field, count, np.copysign(1.0, dt))
        for k in range(count - 1, -1, -1):
            if not queue[TIME, k] > 0:
                # Copy this finished particle back, and give its column to the last in the queue.
                for axis in range(3):
                    position[axis, queued[k]] = queue[POSITION + axis, k]
                    velocity[axis, queued[k]] = queue[VELOCITY + axis, k]
                field.energy[queued[k] - first] = queue[ENERGY, k]
                count -= 1
                queued[k] = queued[count]
                for row in range(QUEUE_ROWS):
                    queue[row, k] = queue[row, count]


@entry_point
def advance_centrally(
    field: CentralField,
    theta: Array,
    position: Array,
    velocity: Array,
    span: tuple[int, int],
    dt: float,
    steps: int,
) -> None:
    """Move the particles in `span`, in place, by `steps` steps of dt × `field.step_ratio`.

    `theta` holds the model's parameters. `position` and `velocity` are contiguous arrays of shape
    (3, particles).
    """
    _update_table(field, theta)
    for first in range(span[0], span[1], BATCH):
        last = min(first + BATCH, span[1])
        first_leftover = last - (last - first) % WIDTH
        for i in range(last - first):
            field.energy[i] = np.nan
        for _ in range(steps):
            _take_whole_steps(field, position, velocity, first, first_leftover, dt)
            for i in range(first_leftover, last):  # too few to fill a vector, so they are queued
                field.deferred_time[i - first] = dt * field.step_ratio[i]
            _take_deferred_steps(field, position, velocity, first, last, dt)


@advance.register(CentralField)
def _advance(
    field: CentralField, theta: Array, particles: ParticleArrays, dt: float, steps: int
) -> None:
    span = particles.first, particles.last
    advance_centrally(field, theta, particles.position, particles.velocity, span, dt, steps)


@ramp.register(CentralField)
def _ramp(
    field: CentralField,
    theta: Array,
    particles: ParticleArrays,
    dt: float,
    steps: int,
    change: Array,
) -> None:
    for _ in range(steps):
        for k in range(theta.size):
            theta[k] += change[k]
        advance(field, theta, particles, dt, np.int64(1))
