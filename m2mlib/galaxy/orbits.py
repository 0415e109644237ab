"""Orbits in a tabulated axisymmetric potential, and their projection into the bins on the sky.

The integrator is the leapfrog with a time step that shrinks near the centre. Successive steps obey
dt_before × dt_after = τ², where the time scale τ depends only on the position between them. That
rule is the same backward in time, so the energy does not drift (Huang & Leimkuhler 1997). The one
exception is a close pass of a black hole, where `_next_step` limits the step, and the energy of
that orbit can change. The force has no torque about the z axis, so Lz is conserved to rounding.

The force is held as two squared frequencies, omega2_R = -F_R / R and omega2_z = -F_z / z. The angle
from the plane is held as root_sine = √(|z| / r), the square root of the sine of the latitude.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..checks import Array
from ..numerics.jit import entry_point, jit
from ..progress import Workers, cores
from .mge import MGE
from .potentials import Potential, gaussian_gravity

STEP = 0.1  # τ over the local dynamical time, which gives a circular orbit about 90 steps a period
CORE = 0.02  # of an orbit's size: within this radius, its speed no longer shortens its step
MOST_UNEVEN = 1.25  # the greatest factor between a step and τ
LOG_SPACING, _LATITUDES = 0.04, 49  # of the table of the force
_SOFTENING = 10.0  # of the spherical terms, in the table's smallest radii
_TABLE_RANGE = 0.01, 5.0  # of its radii, in units of the smallest orbit and of the largest
_TINY = 1e-60  # is added to a squared radius, so that it is never zero
_SPEED_RADII = 200  # between which the circular speed is interpolated
_PARTICLES_AT_ONCE = 2000  # which take about 0.1 s
# What is averaged in each cell in space: 1, v_φ, v_φ², v_R², v_z² and v_r².
LIGHT, V_PHI, V_PHI2, V_R2, V_Z2, V_RADIAL2 = range(6)
CELL_MOMENTS = 6


class ForceTable(NamedTuple):
    """-r² F_R / R and -r² F_z / z, on a grid that is even in ln r and in √(|z| / r).

    Both are close to the squared circular speed, and so vary slowly. The square root crowds the
    grid toward the plane, where a thin disc's force changes fast.
    """

    values: Array  # (radii, latitudes, 2)
    log_smallest: float  # ln of the first radius, within which the potential is harmonic


class Sky(NamedTuple):
    """How the stars are seen. Lengths are in the cells of the raster."""

    bins: Any  # see `Raster`
    cells_per_kpc: float
    sin_inclination: float
    cos_inclination: float
    views: Array  # (views, 4) cos and sin of an azimuth, and a draw of (x, y) from the PSF
    views_per_step: int
    channels_per_velocity: Array  # (bins + 1,) the inverse width of each histogram's channels

    @classmethod
    def empty(cls) -> "Sky":
        """A sky with no bins and no views, for orbits that are averaged only in space."""
        return cls(
            bins=np.zeros((0, 0, 4), np.uint16),
            cells_per_kpc=1.0,
            sin_inclination=1.0,
            cos_inclination=0.0,
            views=np.zeros((1, 4)),
            views_per_step=0,
            channels_per_velocity=np.zeros(1),
        )


class Shells(NamedTuple):
    """The edges of the shells in space, which are even in ln r."""

    log_first: float
    log_spacing: float


@functools.lru_cache(maxsize=8)
def _table_of_light(light: MGE, inclination: float, log_smallest: float, count: int) -> Array:
    """`ForceTable.values` for a mass-to-light ratio of 1. A fit needs it many times."""
    r = np.exp(log_smallest + LOG_SPACING * np.arange(count))[:, None]
    sine = np.linspace(0, 1, _LATITUDES) ** 2
    _, omega2_R, omega2_z = gaussian_gravity(light, inclination, r * np.sqrt(1 - sine**2), r * sine)
    return np.stack([r**2 * omega2_R, r**2 * omega2_z], axis=-1)


def force_table(potential: Potential, sizes: Array) -> ForceTable:
    """The table for orbits whose circular radii are `sizes`, in kpc.

    The spherical terms are softened far within the smallest orbit, as a Plummer sphere is, so that
    an orbit that passes a black hole takes a limited number of steps.
    """
    log_smallest = float(np.log(_TABLE_RANGE[0] * sizes.min()))
    count = int((np.log(_TABLE_RANGE[1] * sizes.max()) - log_smallest) / LOG_SPACING) + 2
    r = np.exp(log_smallest + LOG_SPACING * np.arange(count))
    softening = (1 + (_SOFTENING * r[0] / r) ** 2) ** -1.5
    values = np.zeros((count, _LATITUDES, 2))
    for term in potential.stars:
        of_light = _table_of_light(term.light, term.inclination, log_smallest, count)
        values += term.mass_to_light * of_light
    for term in potential.spherical_terms:
        values += (softening * term._circular_speed_squared(r))[:, None, None]
    if not np.all(np.isfinite(values) & (values > 0)):  # the loops would read outside their arrays
        raise ValueError(
            f"The gravity of {potential!r} is not finite and inward at all radii from {r[0]:.2g} "
            f"to {r[-1]:.2g} kpc, where the orbits are. Check any function of your own there."
        )
    return ForceTable(values, log_smallest)


def circular_speeds(potential: Potential, sizes: Array) -> Array:
    """The circular speed at each of many radii `sizes`, by interpolation."""
    radii = np.geomspace(sizes.min() / 2, 2 * sizes.max(), _SPEED_RADII)
    return CubicSpline(np.log(radii), potential.circular_speed(radii))(np.log(sizes))


def scales(potential: Potential, sizes: Array) -> Array:
    """The rows (size, circular speed) that set the time steps of orbits of these `sizes`."""
    return np.column_stack([sizes, circular_speeds(potential, sizes)])


def on_all_cores(job: Callable[[slice], None], count: int, at_once: int) -> None:
    """Call `job` on successive slices of `count` orbits. Python notices Ctrl-C between them."""
    parts = [(slice(first, first + at_once),) for first in range(0, count, at_once)]
    with Workers(None, cores()) as workers:
        workers.run(lambda part, tick=None: job(part), parts)


@jit
def _look_up(table: ForceTable, r2: float, z: float) -> tuple[float, float, float, float]:
    """-F_R / R and -F_z / z by bilinear interpolation, and then ln r and √(|z| / r)."""
    log_r, root_sine = 0.5 * np.log(r2), np.sqrt(abs(z) / np.sqrt(r2))
    row, column = (log_r - table.log_smallest) / LOG_SPACING, root_sine * (_LATITUDES - 1)
    if row < 0:
        row, r2 = 0.0, np.exp(2 * table.log_smallest)
    # Beyond the table the circular speed is constant. Stay just inside, so that row i + 1 exists.
    row = min(row, len(table.values) - 1.001)
    i, j = int(row), min(int(column), _LATITUDES - 2)
    outward, upward = row - i, column - j
    omega2_R = omega2_z = 0.0
    for di, row_weight in ((0, 1 - outward), (1, outward)):
        for dj, column_weight in ((0, 1 - upward), (1, upward)):
            omega2_R += row_weight * column_weight * table.values[i + di, j + dj, 0]
            omega2_z += row_weight * column_weight * table.values[i + di, j + dj, 1]
    return omega2_R / r2, omega2_z / r2, log_r, root_sine


@jit
def _next_step(dt_before: float, omega2_R: float, r2: float, size: float, speed: float) -> float:
    """The time step that follows one of length `dt_before`, which is 0 at the start of an orbit.

    It is τ² / dt_before, with τ² = STEP² / (omega2_R + speed² / (r² + core²)). The second term is
    the rate at which an orbit of this typical `speed` passes the centre. Close passes of a black
    hole can make long and short steps alternate ever more, so the step is kept near τ.
    """
    tau = STEP / np.sqrt(omega2_R + speed**2 / (r2 + (CORE * size) ** 2))
    return tau * min(max(tau / dt_before, 1 / MOST_UNEVEN), MOST_UNEVEN) if dt_before else tau


@entry_point
def _advance(table: ForceTable, state: Array, scales: Array, durations: Array) -> None:
    """Move each row (x, y, z, vx, vy, vz) of `state`, whose `scales` are (size, speed)."""
    for k in range(len(state)):
        x, y, z, vx, vy, vz = state[k]
        size, speed = scales[k]
        left, dt_before = durations[k], 0.0
        while True:
            r2 = x * x + y * y + z * z + _TINY
            omega2_R, omega2_z, _, _ = _look_up(table, r2, z)
            dt_after = min(_next_step(dt_before, omega2_R, r2, size, speed), left)
            kick = (dt_before + dt_after) / 2
            vx, vy, vz = (
                vx - kick * omega2_R * x,
                vy - kick * omega2_R * y,
                vz - kick * omega2_z * z,
            )
            if not dt_after > 0:
                break
            x, y, z = x + dt_after * vx, y + dt_after * vy, z + dt_after * vz
            left, dt_before = left - dt_after, dt_after
        state[k, 0], state[k, 1], state[k, 2] = x, y, z
        state[k, 3], state[k, 4], state[k, 5] = vx, vy, vz


def advanced(potential: Potential, state: Array, sizes: Array, periods: Array) -> Array:
    """The rows (x, y, z, vx, vy, vz) of `state`, after each has moved for its own time.

    The times are in `periods` of the circular orbits, whose radii are `sizes`.
    """
    table, orbit_scales = force_table(potential, sizes), scales(potential, sizes)
    durations = periods * 2 * np.pi * sizes / circular_speeds(potential, sizes)
    moved = np.array(state, order="C")

    def job(part: slice) -> None:
        _advance(table, moved[part], orbit_scales[part], durations[part])

    on_all_cores(job, len(moved), _PARTICLES_AT_ONCE)
    return moved


@jit
def _add_to_cell(cell: Array, point: tuple[float, ...], r2: float, time: float) -> None:
    """Add `time` times each of the CELL_MOMENTS of a `point` (x, y, z, vx, vy, vz)."""
    x, y, z, vx, vy, vz = point
    inverse_R = 1 / np.sqrt(x * x + y * y + _TINY)
    v_phi, v_R = (x * vy - y * vx) * inverse_R, (x * vx + y * vy) * inverse_R
    cell[LIGHT] += time
    cell[V_PHI] += time * v_phi
    cell[V_PHI2] += time * v_phi**2
    cell[V_R2] += time * v_R**2
    cell[V_Z2] += time * vz**2
    cell[V_RADIAL2] += time * (x * vx + y * vy + z * vz) ** 2 / r2


@jit
def _add_to_sky(
    histograms: Array, sky: Sky, view: int, point: tuple[float, ...], time: float
) -> None:
    """Turn a `point` to the azimuth of one view, project it, and add it and its mirror images.

    The line of sight is (0, sin i, -cos i), and the sky's axes are (1, 0, 0) and (0, cos i, sin i).
    An axisymmetric equilibrium has the same velocities at (x, -y), and opposite ones at (-x, ±y).
    """
    x, y, z, vx, vy, vz = point
    cos, sin, blur_x, blur_y = sky.views[view]
    across = (x * cos - y * sin) * sky.cells_per_kpc + blur_x
    up = ((x * sin + y * cos) * sky.cos_inclination + z * sky.sin_inclination) * sky.cells_per_kpc
    i, j = int(abs(across)), int(abs(up + blur_y))
    if i >= sky.bins.shape[0] or j >= sky.bins.shape[1]:
        return
    v_los = (vx * sin + vy * cos) * sky.sin_inclination - vz * sky.cos_inclination
    at_positive_x = v_los * np.copysign(1.0, across)
    channels = histograms.shape[1]
    for mirror in range(4):  # in the order of `bins.MIRRORS`, whose first two have x > 0
        number = sky.bins[i, j, mirror]
        v = at_positive_x if mirror < 2 else -at_positive_x
        channel = channels / 2 + v * sky.channels_per_velocity[number]
        histograms[number, np.uint32(min(max(channel, 0.0), channels - 1.0))] += time


@entry_point
def average_along_orbits(
    table: ForceTable,
    sky: Sky,
    shells: Shells,
    state: Array,
    scales: Array,
    steps: int,
    first_view: int,
    histograms: Array,
    cells: Array,
) -> None:
    """Follow each row of `state` for `steps` steps, and add up the time that it spends where.

    `histograms` is (orbits, bins + 1, channels), and its last bin takes whatever misses the map.
    Each step adds to it 4 × `sky.views_per_step` times. `cells` is (orbits, shells, wedges,
    CELL_MOMENTS). `scales` comes from the function of that name.
    """
    _, shell_count, wedge_count, _ = cells.shape
    view = first_view % len(sky.views)
    for k in range(len(state)):
        x, y, z, vx, vy, vz = state[k]
        size, speed = scales[k]
        dt_before = 0.0
        for _ in range(steps):
            r2 = x * x + y * y + z * z + _TINY
            omega2_R, omega2_z, log_r, root_sine = _look_up(table, r2, z)
            dt_after = _next_step(dt_before, omega2_R, r2, size, speed)

            # The first half of the kick brings the velocity level with the position.
            kick = dt_before / 2
            vx, vy, vz = (
                vx - kick * omega2_R * x,
                vy - kick * omega2_R * y,
                vz - kick * omega2_z * z,
            )
            point, time = (x, y, z, vx, vy, vz), (dt_before + dt_after) / 2
            shell = min(
                max(1 + (log_r - shells.log_first) / shells.log_spacing, 0), shell_count - 1
            )
            wedge = min(int(root_sine * wedge_count), wedge_count - 1)
            _add_to_cell(cells[k, int(shell), wedge], point, r2, time)
            for _ in range(sky.views_per_step):
                view = view + 1 if view + 1 < len(sky.views) else 0
                _add_to_sky(histograms[k], sky, view, point, time)

            kick = dt_after / 2
            vx, vy, vz = (
                vx - kick * omega2_R * x,
                vy - kick * omega2_R * y,
                vz - kick * omega2_z * z,
            )
            x, y, z, dt_before = x + dt_after * vx, y + dt_after * vy, z + dt_after * vz, dt_after
