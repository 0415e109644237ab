"""A disc's kernels, averaged over time along orbits, and reweighted for any smooth f(E).

A data point measures N = ∫ K(z) u^p f dz dv, or the ratio N / D of two such integrals. Here u is
the velocity v, or v - vsun for a heliocentric quantity, and it may be limited to a bin. Orbits
that fill phase space turn each integral into a sum, in three steps:

1. `_quarter_orbits` integrates the orbits in one model.
2. `_slice_kernels` cuts each kernel into thin slices of height, and `_sample_slice` adds up the
   time that orbits spend in each. The passages of neighbouring orbits through one slice make one
   orbit sample, which has an energy E and a weight W = Σ (volume of phase space) × K u^p.
3. Then N = Σ W f(E), summed over the samples.

A sample stands for the same volume whatever f and the potential are. So in a nearby model only its
energy changes, and `_deposit_samples` repeats step 3 without running the orbits again.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..checks import Array
from ..model.distributions import OrbitAveragedKernels
from ..model.model import Model
from ..model.observations import Observations
from ..numerics.interpolation import Indices, interval_of
from ..numerics.jit import entry_point, jit
from ..numerics.kernel_sums import HIGHEST, LOWEST, POWER, integer_power
from ..paper.orbits import ParticleState
from . import orbits
from .deposit import HELIOCENTRIC
from .orbits import Particles
from .potentials import Potential
from .shells import shells

STEPS = 64  # in a quarter of each orbit's own period
ORBITS = 4000  # at least; with fewer, orbits that turn inside a narrow bin make it noisy
_ORBITS_AT_ONCE = 20_000
# Slices are thin enough for a change of the potential to be linear across each.
_SLICES_PER_SCALE_HEIGHT, _MOST_SLICES = 4, 64
_ALL_STARS = 0.0, -np.inf, np.inf, 0.0  # the channel of a mean's denominator: u⁰, for every u
# The running sums of an orbit sample: Σ W, Σ |W|, and Σ |W| times each quantity that it averages.
_WEIGHT, _ABS_WEIGHT, _ENERGY, _FRACTION, _VELOCITY, _SUM_COUNT = range(6)


class QuarterOrbits(NamedTuple):
    """Each orbit from its top until it is through the plane. The other quarters mirror this one."""

    z: Array  # (orbits, steps), falling
    speed: Array  # (orbits, steps)
    energy: Array  # (orbits,)
    volume: Array  # (orbits,) ΔE dt, the phase space that one time step stands for
    energy_bin: Indices  # (orbits,) the interval of f's grid; orbits in one share their samples


class Slices(NamedTuple):
    """Ranges of height above the plane, each within the kernel of one integral."""

    integral: Indices  # (slices,), as are all but the last
    low: Array
    high: Array
    centre: Array  # of the kernel, which is K(z) = peak + quadratic × (z - centre)²
    peak: Array
    quadratic: Array
    channel: Array  # (slices, 4) the power p, the range of u, and 1 if u is heliocentric


class OrbitSamples(NamedTuple):
    """All arrays have the shape (samples,). The last three are means, weighted by |W|."""

    integral: Indices  # to which the sample adds
    edge: Indices  # its slice's lower edge in the list of all edges; the upper edge is the next
    weight: Array  # W
    fraction: Array  # of the way from the lower edge to the upper edge
    energy: Array
    velocity: Array  # NaN unless the channel is heliocentric


class TabulatedDistribution(Protocol):
    """What `VerticalKernels` needs of the `VerticalDistribution` in `distribution.py`."""

    energies: Array  # (grid,) in units of Φ at the height `pivot`
    pivot: float
    basis: Array  # (populations, coefficients of each, grid) ∂ln f/∂coefficients
    least_scale_height: float  # that of the thinnest population

    def f(self, coefficients: Array) -> Array:
        """f √Φ(pivot) at the `energies`, of shape (populations, grid)."""


class VerticalKernels(OrbitAveragedKernels):
    """The kernels of `data`, averaged along orbits in `model` that cover those of `start`."""

    def __init__(
        self, table: TabulatedDistribution, start: Model, model: Model, data: Observations
    ) -> None:
        self.table = table
        self.vsun = model.vsun
        self.per_star = data.per_star
        # How much of each population each point sees, as (points, populations).
        self.mix = np.repeat([c.mix(len(table.basis)) for c in data], list(map(len, data)), axis=0)
        integrals, self.numerator, self.denominator = _distinct_integrals(data)
        self.shape = len(integrals), table.energies.size

        grid = table.energies * model.potential(table.pivot)
        energy_edges, self.top_of_particles = _energy_edges(start, model.potential, grid)
        zmax = float(orbits.turning_height(model.potential, energy_edges[-1]))
        slices = _slice_kernels(integrals, model.zsun, zmax, table.least_scale_height)
        self.samples = _orbit_samples(model, slices, energy_edges, grid)
        edges = np.column_stack([slices.low, slices.high]).ravel()
        self.edges_above_sun = edges - model.zsun
        self.phi_at_edges = model.potential(edges)

    def _kernels(self, terms: Sequence[Potential], observer: Mapping[str, float]) -> Array:
        """The matrix of shape (integrals, grid) whose product with f gives every N and D."""
        z = np.append(self.edges_above_sun + observer["zsun"], self.table.pivot)
        phi = sum((term._energy(z) for term in terms[1:]), terms[0]._energy(z))
        unit = phi[-1]  # of energy
        delta_phi = phi[:-1] - self.phi_at_edges
        delta_vsun = observer["vsun"] - self.vsun
        kernels = np.zeros(self.shape)
        _deposit_samples(self.samples, delta_phi, delta_vsun, unit, self.table.energies, kernels)
        return kernels / np.sqrt(unit)

    def _prediction_and_denominator(self, kernels: Array, f: Array) -> tuple[Array, Array]:
        """y = N / D and D for each point. D is 1 unless the point is a mean over stars."""
        integrals = kernels @ f.T
        numerator = (integrals[self.numerator] * self.mix).sum(axis=1)
        stars = (integrals[self.denominator] * self.mix).sum(axis=1)
        denominator = np.where(self.per_star, stars + 1e-290, 1.0)
        return numerator / denominator, denominator

    def predict(
        self, terms: Sequence[Potential], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        kernels = self._kernels(terms, observer)
        return self._prediction_and_denominator(kernels, self.table.f(coefficients))[0]

    def gradient(
        self, terms: Sequence[Potential], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        """∂y/∂c = Σ (∂y/∂f) f (∂ln f/∂c) over the grid, with ∂y/∂f = (∂N/∂f - y ∂D/∂f) / D."""
        kernels, f = self._kernels(terms, observer), self.table.f(coefficients)
        y, denominator = self._prediction_and_denominator(kernels, f)
        y_dD_df = (y * self.per_star)[:, None] * kernels[self.denominator]
        dy_df = (kernels[self.numerator] - y_dD_df) / denominator[:, None]
        dy_dc = [dy_df * f[p] @ basis.T for p, basis in enumerate(self.table.basis)]
        return np.hstack([self.mix[:, [p]] * block for p, block in enumerate(dy_dc)])

    def within_particles(self) -> Self:
        reached = self.samples.energy < self.top_of_particles
        part = copy.copy(self)
        part.samples = OrbitSamples._make(column[reached] for column in self.samples)
        return part


def _distinct_integrals(data: Observations) -> tuple[Array, Indices, Indices]:
    """The integrals that the data need, and the index of each point's N and D among them.

    An integral is a row of eight numbers: four for its kernel, then four for its channel.
    """
    kernels = np.vstack([c.kernel.rows(c.z) for c in data])
    channels = np.array([row for c in data for row in data.geometry.channels(c)])
    denominator_channels = np.where(data.per_star[:, None], _ALL_STARS, channels)
    needed = np.block([[kernels, channels], [kernels, denominator_channels]])
    integrals, index = np.unique(needed, axis=0, return_inverse=True)
    numerator, denominator = index.reshape(2, -1)
    return integrals, numerator, denominator


def _energy_edges(start: Model, potential: Potential, grid: Array) -> tuple[Array, float]:
    """The energies between the orbits to follow, and the energy that the particles reach.

    The shells of `start` keep their actions in `potential`. One more shell, which has no particles,
    takes the orbits on to the end of f's `grid`. The particles of a shell would all trace nearly
    one path, so each shell is split evenly instead, into as many orbits as its width calls for.
    """
    # A position is a fractional index into the grid. Between indices, √E and √J are linear in it.
    indices = np.arange(grid.size)
    actions = np.append(0, orbits.action(potential, orbits.turning_height(potential, grid[1:])))
    shell_edges = np.interp(np.sqrt(shells(start).actions), np.sqrt(actions), indices)
    top_of_particles = np.interp(shell_edges[-1], indices, np.sqrt(grid)) ** 2
    shell_edges = np.unique(np.append(shell_edges, indices[-1]))
    orbits_in_shell = np.ceil(np.diff(shell_edges) * ORBITS / indices[-1])
    orbits_below = np.append(0, np.cumsum(orbits_in_shell))
    orbit_edges = np.interp(np.arange(orbits_below[-1] + 1), orbits_below, shell_edges)
    return np.interp(orbit_edges, indices, np.sqrt(grid)) ** 2, float(top_of_particles)


def _quarter_orbits(model: Model, energy_edges: Array, grid: Array) -> QuarterOrbits:
    """Integrate the orbit midway between each pair of edges, in steps of period / (4 STEPS)."""
    energy = (energy_edges[1:] + energy_edges[:-1]) / 2
    particles = Particles(orbits.turning_height(model.potential, energy), vz=0.0, w=1.0)
    launched = replace(model, particles=particles)
    state, typical_dt = ParticleState(launched, individual=True), launched.period / (4 * STEPS)
    z, v = state.position[: energy.size], state.velocity[: energy.size]  # without the padding
    heights, speeds = np.zeros((2, z.size, STEPS + 2))
    for step in range(STEPS + 2):
        heights[:, step], speeds[:, step] = z, -v
        state.advance(1, typical_dt)
    dt = typical_dt * state.step_ratio[: energy.size]
    energy_bin = np.searchsorted(grid, energy) - 1
    return QuarterOrbits(heights, speeds, energy, np.diff(energy_edges) * dt, energy_bin)


def _slice_kernels(integrals: Array, zsun: float, zmax: float, scale_height: float) -> Slices:
    """Cut the part of each integral's kernel that has |z| < `zmax` into slices of equal width."""
    centre, reach, peak, quadratic = integrals[:, :4].T
    centre = centre + zsun
    bottom, top = np.clip([centre - reach, centre + reach], -zmax, zmax)
    counts = np.ceil((top - bottom) * _SLICES_PER_SCALE_HEIGHT / scale_height).clip(1, _MOST_SLICES)
    parent = np.repeat(np.arange(len(integrals)), counts.astype(int))  # each slice's integral
    slices_below = np.arange(parent.size) - np.searchsorted(parent, parent)
    width = ((top - bottom) / counts)[parent]
    low = bottom[parent] + width * slices_below
    kernel = centre[parent], peak[parent], quadratic[parent]
    return Slices(parent, low, low + width, *kernel, channel=integrals[parent, 4:])


def _orbit_samples(model: Model, slices: Slices, energy_edges: Array, grid: Array) -> OrbitSamples:
    """Run the orbits, and make a sample for each slice and interval of `grid` that they visit.

    A heliocentric channel has separate samples for rising and falling stars, since a change of
    vsun shifts their energies in opposite ways.
    """
    sums = np.zeros((slices.low.size, 2, grid.size, _SUM_COUNT))
    for first in range(0, energy_edges.size - 1, _ORBITS_AT_ONCE):
        batch = _quarter_orbits(model, energy_edges[first : first + _ORBITS_AT_ONCE + 1], grid)
        for s in range(len(sums)):
            _sample_slice(slices, s, batch, model.vsun, sums[s])
    occupied = sums[..., _ABS_WEIGHT] > 0
    slice_index = np.nonzero(occupied)[0]
    totals = sums[occupied].T.copy()  # of shape (_SUM_COUNT, samples), with contiguous rows
    means = totals / totals[_ABS_WEIGHT]
    return OrbitSamples(
        integral=slices.integral[slice_index],
        edge=2 * slice_index,
        weight=totals[_WEIGHT],
        fraction=means[_FRACTION],
        energy=means[_ENERGY],
        velocity=np.where(slices.channel[slice_index, HELIOCENTRIC], means[_VELOCITY], np.nan),
    )


@entry_point
def _sample_slice(slices: Slices, s: int, batch: QuarterOrbits, vsun: float, out: Array) -> None:
    """Add every passage through slice `s` to `out`, of shape (directions, grid, _SUM_COUNT)."""
    for i in range(len(batch.z)):
        for side in -1, 1:
            _add_passages(slices, s, batch, i, side, vsun, out)


@jit
def _add_passages(
    slices: Slices, s: int, batch: QuarterOrbits, i: int, side: int, vsun: float, out: Array
) -> None:
    """Add the rise and the fall of orbit `i` through slice `s`, on one `side` (±1) of the plane.

    The orbit is taken to be straight during each time step. A step adds the weight

        W = volume × (the part of the step that is in the slice) × (the mean K there) × u^p.
    """
    z, speed, channel = batch.z[i], batch.speed[i], slices.channel[s]
    # On this side, the slice covers the distances from the plane between `near` and `far`.
    near = max(min(side * slices.low[s], side * slices.high[s]), 0.0)
    far = max(side * slices.low[s], side * slices.high[s])
    if far <= near or z[0] <= near:
        return
    for k in range(_first_step_below(z, far), z.size - 1):
        top, bottom = min(z[k], far), max(z[k + 1], near)
        if top <= bottom:  # the orbit has left the slice
            return
        middle, length = (top + bottom) / 2, top - bottom
        step_length = z[k] - z[k + 1]
        speed_at_middle = speed[k] + (speed[k + 1] - speed[k]) * (z[k] - middle) / step_length
        mean_square_offset = (side * middle - slices.centre[s]) ** 2 + length**2 / 12
        mean_kernel = slices.peak[s] + slices.quadratic[s] * mean_square_offset
        volume_times_kernel = batch.volume[i] * length / step_length * mean_kernel
        fraction = (side * middle - slices.low[s]) / (slices.high[s] - slices.low[s])
        for falling in range(2):
            v = -speed_at_middle if falling else speed_at_middle
            u = v - vsun * channel[HELIOCENTRIC]
            if channel[LOWEST] <= u < channel[HIGHEST]:
                weight = volume_times_kernel * integer_power(u, channel[POWER])
                sums = out[falling if channel[HELIOCENTRIC] else 0, batch.energy_bin[i]]
                sums[_WEIGHT] += weight
                sums[_ABS_WEIGHT] += abs(weight)
                sums[_ENERGY] += abs(weight) * batch.energy[i]
                sums[_FRACTION] += abs(weight) * fraction
                sums[_VELOCITY] += abs(weight) * v


@jit
def _first_step_below(z: Array, height: float) -> int:
    """The first k with z[k + 1] < `height`, for a falling `z`, by bisection."""
    low, high = 0, z.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if z[middle + 1] < height else (middle + 1, high)
    return low


@entry_point
def _deposit_samples(
    samples: OrbitSamples,
    delta_phi: Array,
    delta_vsun: float,
    energy_unit: float,
    energies: Array,
    out: Array,
) -> None:
    """Add to `out` the matrix (integrals, grid) for which out @ f = Σ W f(E') over the samples.

    Since the orbits were run, Φ has changed by `delta_phi` at the edges of the slices, and vsun by
    `delta_vsun`. A sample keeps its height and velocity relative to the Sun, so its energy is now

        E' = E + ΔΦ + Δvsun (v + Δvsun / 2),

    whose last term is for heliocentric channels only. f is linear between the `energies`, which are
    in units of `energy_unit`, so W is shared between the two energies on either side of E'.
    """
    k = 0
    for n in range(samples.integral.size):
        at_low, at_high = delta_phi[samples.edge[n]], delta_phi[samples.edge[n] + 1]
        energy = samples.energy[n] + at_low + samples.fraction[n] * (at_high - at_low)
        v = samples.velocity[n]
        delta_kinetic = 0.0 if np.isnan(v) else delta_vsun * (v + delta_vsun / 2)
        energy = (energy + delta_kinetic) / energy_unit
        k = interval_of(energies, energy, k)
        t = max((energy - energies[k]) / (energies[k + 1] - energies[k]), 0.0)
        # Beyond the grid t is above 1, and f falls to zero in one more interval.
        upper_share = t if t < 1 else max(2 - t, 0.0)
        out[samples.integral[n], k] += samples.weight[n] * max(1 - t, 0.0)
        out[samples.integral[n], k + 1] += samples.weight[n] * upper_share
