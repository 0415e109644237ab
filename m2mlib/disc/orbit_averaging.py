"""Let a disc's particles orbit, and keep what they saw."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..checks import Array
from ..model.distributions import OrbitAveragedKernels
from ..model.model import Model
from ..model.observations import Observations
from ..paper.orbits import ParticleState
from . import orbit_samples, orbits
from .deposit import HELIOCENTRIC
from .orbits import Particles
from .potentials import Potential
from .shells import shells

STEPS = 64  # in a quarter of each orbit's own period
ORBITS = 4000  # at least; with fewer, orbits that turn inside a narrow bin make it noisy
_ORBITS_AT_ONCE = 20_000
_STRIPS_PER_HEIGHT, _MOST_STRIPS = 4, 64  # a change of potential is straight across a strip
_EVERY_STAR = 0.0, -np.inf, np.inf, 0.0  # the channel of a mean's denominator


class VerticalKernels(OrbitAveragedKernels):
    """For f on `energies`, in units of Φ at `pivot`. `height` is that of the thinnest layer."""

    def __init__(
        self,
        start: Model,
        model: Model,
        data: Observations,
        *,
        f: Callable[[Array], Array],
        basis: Array,
        energies: Array,
        pivot: float,
        height: float,
    ) -> None:
        self.f, self.basis, self.energies, self.pivot = f, basis, energies, pivot
        self.vsun, self.per_star = model.vsun, data.per_star
        self.mix = np.repeat([c.mix(len(basis)) for c in data], list(map(len, data)), axis=0)
        grid = energies * model.potential(pivot)
        edges, self.highest = _orbit_edges(start, model.potential, grid)
        ceiling = float(orbits.turning_height(model.potential, edges[-1]))
        rows, self.numerator, self.denominator = _rows(data)
        strips, row = _strips(rows, model.zsun, ceiling, height)
        sums = np.zeros((row.size, 2, grid.size, orbit_samples.SUMS))
        for paths in _paths(model, edges, grid):
            for index, out in enumerate(sums):
                orbit_samples.follow(strips, index, paths, model.vsun, out)

        heights = np.column_stack([strips.low, strips.high]).ravel()
        self.sites, self.levels = heights - model.zsun, model.potential(heights)
        self.shape = len(rows), grid.size
        visited = sums[..., orbit_samples.SIZE] > 0
        strip, sums = np.nonzero(visited)[0], sums[visited].T
        means = sums / sums[orbit_samples.SIZE]
        self.visits = orbit_samples.Visits(
            row=row[strip],
            edge=2 * strip,
            place=means[orbit_samples.PLACE].copy(),
            mass=sums[orbit_samples.MASS].copy(),
            energy=means[orbit_samples.ENERGY].copy(),
            velocity=np.where(
                strips.channel[strip, HELIOCENTRIC], means[orbit_samples.VELOCITY], np.nan
            ),
        )

    def _kernels(self, terms: Sequence[Potential], observer: Mapping[str, float]) -> Array:
        """The time-averaged kernels of shape (rows, grid), which multiply f."""
        z = np.append(self.sites + observer["zsun"], self.pivot)
        levels = sum((term._energy(z) for term in terms[1:]), terms[0]._energy(z))
        rise, scale, kernels = levels[:-1] - self.levels, levels[-1], np.zeros(self.shape)
        orbit_samples.spread(
            self.visits, rise, observer["vsun"] - self.vsun, scale, self.energies, kernels
        )
        return kernels / np.sqrt(scale)

    def _ratio(self, kernels: Array, f: Array) -> tuple[Array, Array]:
        """The prediction, and what it has been divided by."""
        sums = kernels @ f.T
        total, stars = (
            (sums[r] * self.mix).sum(axis=1) for r in (self.numerator, self.denominator)
        )
        stars = np.where(self.per_star, stars + 1e-290, 1.0)
        return total / stars, stars

    def predict(
        self, terms: Sequence[Potential], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        return self._ratio(self._kernels(terms, observer), self.f(coefficients))[0]

    def gradient(
        self, terms: Sequence[Potential], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        kernels, f = self._kernels(terms, observer), self.f(coefficients)
        predicted, stars = self._ratio(kernels, f)
        mean = (predicted * self.per_star)[:, None]
        by_f = (kernels[self.numerator] - mean * kernels[self.denominator]) / stars[:, None]
        populations = zip(self.mix.T, f, self.basis, strict=True)
        return np.hstack([mix[:, None] * (by_f * row @ basis.T) for mix, row, basis in populations])

    def within_particles(self) -> Self:
        part, within = copy.copy(self), self.visits.energy < self.highest
        part.visits = orbit_samples.Visits(*(column[within] for column in self.visits))
        return part


def _orbit_edges(start: Model, potential: Potential, grid: Array) -> tuple[Array, float]:
    """The energies between the orbits to follow, and the energy that the particles reach.

    The particles of one shell would trace nearly one path, so they are spread across it instead.
    One more shell, which has no particles, takes the orbits on to the end of the `grid`.
    """
    actions = orbits.action(potential, orbits.turning_height(potential, grid[1:]))
    nodes = np.arange(grid.size)
    places = np.interp(np.sqrt(shells(start).actions), np.sqrt(np.append(0, actions)), nodes)
    highest = np.interp(places[-1], nodes, np.sqrt(grid)) ** 2
    places = np.unique(np.append(places, nodes[-1]))
    counts = np.cumsum(np.ceil(np.diff(places) * ORBITS / nodes[-1]))
    places = np.interp(np.arange(counts[-1] + 1), np.append(0, counts), places)
    return np.interp(places, nodes, np.sqrt(grid)) ** 2, float(highest)


def _paths(model: Model, edges: Array, grid: Array) -> Iterator[orbit_samples.Paths]:
    """Follow an orbit between each pair of `edges`, each at a time step that suits it."""
    for first in range(0, edges.size - 1, _ORBITS_AT_ONCE):
        part = edges[first : first + _ORBITS_AT_ONCE + 1]
        energy = (part[1:] + part[:-1]) / 2
        particles = Particles(orbits.turning_height(model.potential, energy), 0.0, 1.0)
        launched = replace(model, particles=particles)
        state, typical_dt = ParticleState(launched, individual=True), launched.period / (4 * STEPS)
        dt = typical_dt * state.step_ratio[: energy.size]
        heights, speeds = np.zeros((2, energy.size, STEPS + 2))
        for step in range(STEPS + 2):
            heights[:, step], speeds[:, step] = (
                state.position[: energy.size],
                -state.velocity[: energy.size],
            )
            state.advance(1, typical_dt)
        pool = np.searchsorted(grid, energy) - 1
        yield orbit_samples.Paths(heights, speeds, energy, np.diff(part) * dt, pool)


def _rows(data: Observations) -> tuple[Array, Any, Any]:
    """The distinct sums, as kernel and channel, and which are each point's two."""
    kernels = np.vstack([c.kernel.rows(c.z) for c in data])
    channels = np.array([row for c in data for row in data.geometry.channels(c)])
    denominators = np.where(data.per_star[:, None], _EVERY_STAR, channels)
    wanted = np.block([[kernels, channels], [kernels, denominators]])
    rows, index = np.unique(wanted, axis=0, return_inverse=True)
    numerator, denominator = index.reshape(2, -1)
    return rows, numerator, denominator


def _strips(
    rows: Array, zsun: float, ceiling: float, height: float
) -> tuple[orbit_samples.Strips, Any]:
    """Slice each row's kernel, as far as orbits go. Also return the row of each strip."""
    centre, reach, peak, bend, *channel = rows.T
    low, high = np.clip([centre + zsun - reach, centre + zsun + reach], -ceiling, ceiling)
    counts = np.clip(np.ceil((high - low) * _STRIPS_PER_HEIGHT / height), 1, _MOST_STRIPS)
    row = np.repeat(np.arange(len(rows)), counts.astype(int))
    width = ((high - low) / counts)[row]
    low = low[row] + width * (np.arange(row.size) - np.searchsorted(row, row))
    channels = np.transpose(channel)[row]
    return orbit_samples.Strips(
        low, low + width, centre[row] + zsun, peak[row], bend[row], channels
    ), row
