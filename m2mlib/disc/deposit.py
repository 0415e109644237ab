"""The two passes over a disc's particles: from the weights to the cells, and back to ∂F/∂w.

`numerics/kernel_sums.py` explains the cells, their moments and their parabolas. Here the coordinate
is the height above the Sun. Nearly all data need only the channels g = 1 and g = v², so those two
fast channels are handled together, for four particles at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, deposit, gather
from ..numerics.jit import LANES, jit, jit_hot
from ..numerics.kernel_sums import (
    HIGHEST,
    LOWEST,
    POWER,
    VELOCITY_KIND,
    Cells,
    Kernels,
    integer_power,
    locate,
    parabola_at,
    shift_gradient,
)
from ..numerics.simd import halves, load, load_pair, pair, peek, quad, splat, store, transpose

HELIOCENTRIC = VELOCITY_KIND  # this column is 1 for v = vz - vsun, and 0 for v = vz
FAST_CHANNELS = (0.0, -np.inf, np.inf, 0.0), (2.0, -np.inf, np.inf, 0.0)
_ZSUN, _VSUN = range(2)  # their places in theta


class Locations(NamedTuple):
    """Where `deposit` found each particle."""

    cell: Any  # (particles,)
    offset: Array  # (particles,) the height x above the lower edge of that cell


@deposit.register(Locations)
def _deposit(
    workspace: Locations, cells: Cells, particles: ParticleArrays, theta: Array, moments: Array
) -> None:
    own = slice(particles.first, particles.last)
    found, vz = Locations(workspace.cell[own], workspace.offset[own]), particles.velocity[own]
    locate(cells, particles.position[own], theta[_ZSUN], found.cell, found.offset)
    for population in range(len(moments)):
        w = particles.w[population][own]
        _deposit_fast_channels(found, vz, w, moments[population])
        for channel in range(len(FAST_CHANNELS), len(cells.channels)):
            _deposit_channel(cells, channel, found, vz, w, theta[_VSUN], moments[population])


@gather.register(Locations)
def _gather(
    workspace: Locations,
    cells: Cells,
    kernels: Kernels,
    particles: ParticleArrays,
    theta: Array,
    dF_dw: Array,
    dF_dtheta: Array,
) -> None:
    own = slice(particles.first, particles.last)
    found, vz = Locations(workspace.cell[own], workspace.offset[own]), particles.velocity[own]
    dF_dtheta[_ZSUN] = dF_dtheta[_VSUN] = 0.0
    for population in range(len(dF_dw)):
        w, force = particles.w[population][own], dF_dw[population][own]
        parabolas = cells.parabolas[population]
        dF_dtheta[_ZSUN] += shift_gradient(kernels, population)
        _gather_fast_channels(found, vz, parabolas, force)
        for channel in range(len(FAST_CHANNELS), len(cells.channels)):
            dF_dtheta[_VSUN] += _gather_channel(
                cells, channel, found, vz, w, theta[_VSUN], parabolas, force
            )


@jit
def _cell_starts(found: Locations, i: int, per_cell: int) -> Any:
    """Where the cells of the four particles from `i` start, if a cell has `per_cell` numbers."""
    return (
        per_cell * peek(found.cell, i),
        per_cell * peek(found.cell, i + 1),
        per_cell * peek(found.cell, i + 2),
        per_cell * peek(found.cell, i + 3),
    )


@jit_hot
def _deposit_fast_channels(found: Locations, vz: Array, w: Array, moments: Array) -> None:
    """For each particle, moments[cell, 0] += w (1, x, x²) and moments[cell, 1] += w vz² (1, x, x²).

    The two channels of a cell lie side by side, so one addition of eight numbers serves both.
    """
    per_cell = moments.shape[1] * LANES
    for i in range(0, w.size, LANES):
        # Each of these pairs holds four particles in channel 0, and the same four in channel 1.
        weight, velocity = load(w, i), load(vz, i)
        x = pair(load(found.offset, i), load(found.offset, i))
        zeroth = pair(weight, weight * (velocity * velocity))
        first = zeroth * x
        second = zeroth * (x * x)
        # Regroup them by particle. A cell's fourth number is only padding.
        of_particle = transpose(zeroth, first, second, second)
        starts = _cell_starts(found, i, per_cell)
        for k in range(LANES):
            store(moments, starts[k], load_pair(moments, starts[k]) + of_particle[k])


@jit_hot
def _gather_fast_channels(found: Locations, vz: Array, parabolas: Array, dF_dw: Array) -> None:
    """∂F/∂w = P₀(x) + vz² P₁(x), where P₀ and P₁ are the parabolas of the particle's cell."""
    per_cell = parabolas.shape[1] * LANES
    for i in range(0, vz.size, LANES):
        starts = _cell_starts(found, i, per_cell)
        constant, linear, quadratic, _ = transpose(
            load_pair(parabolas, starts[0]),
            load_pair(parabolas, starts[1]),
            load_pair(parabolas, starts[2]),
            load_pair(parabolas, starts[3]),
        )
        x = pair(load(found.offset, i), load(found.offset, i))
        p0, p1 = halves(constant + x * (linear + x * quadratic))
        velocity = load(vz, i)
        store(dF_dw, i, p0 + p1 * (velocity * velocity))


@jit
def _deposit_channel(
    cells: Cells, channel: int, found: Locations, vz: Array, w: Array, vsun: float, moments: Array
) -> None:
    """moments[cell, channel] += w v^power (1, x, x²), for each particle in the channel's bin."""
    row = cells.channels[channel]
    power, low, high, shift = row[POWER], row[LOWEST], row[HIGHEST], vsun * row[HELIOCENTRIC]
    for i in range(vz.size):
        v = vz[i] - shift
        if (low <= v) & (v < high):
            x, at = found.offset[i], LANES * (peek(found.cell, i) * moments.shape[1] + channel)
            terms = quad(1.0, x, x * x, 0.0) * splat(w[i] * integer_power(v, power))
            store(moments, at, load(moments, at) + terms)


@jit
def _gather_channel(
    cells: Cells,
    channel: int,
    found: Locations,
    vz: Array,
    w: Array,
    vsun: float,
    parabolas: Array,
    dF_dw: Array,
) -> float:
    """Add P(x) g(v) to ∂F/∂w, and return this channel's ∂F/∂vsun = -Σ w P(x) dg/dv.

    Here g = v^power B(v), where B is 1 within the channel's bin. B has no usable slope, so dB/dv
    is that of the Epanechnikov kernel of the same area and variance.
    """
    row = cells.channels[channel]
    power, low, high, heliocentric = row[POWER], row[LOWEST], row[HIGHEST], row[HELIOCENTRIC]
    reach = (high - low) * np.sqrt(5 / 12)
    centre = bin_curvature = 0.0
    if np.isfinite(reach):
        centre = (low + high) / 2
        bin_curvature = -1.5 * (high - low) / reach**3

    dF_dvsun = 0.0
    for i in range(vz.size):
        v = vz[i] - vsun * heliocentric
        if abs(v - centre) < reach:
            dF_dg = parabola_at(parabolas[found.cell[i], channel], found.offset[i])
            in_bin = (low <= v) & (v < high)
            dF_dw[i] += in_bin * dF_dg * integer_power(v, power)
            dg_dv = in_bin * power * integer_power(v, power - 1)
            dg_dv += bin_curvature * (v - centre) * integer_power(v, power)
            dF_dvsun -= heliocentric * w[i] * dF_dg * dg_dv
    return dF_dvsun
