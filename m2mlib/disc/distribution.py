"""The smooth distribution function of a disc.

ln f(E) = ln f₀ - βE + a Gaussian process over the orbits, which are labelled by energy. Energy is
counted in units of the potential at a fixed height, the pivot. A deeper potential then leaves the
density alone, which straightens the posterior and makes it several times quicker to sample.

The coefficients are ln f₀, β and the process's terms, for one population after another.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..checks import Array
from ..model.distributions import FixedOrbits, LikelihoodGradients, SmoothDistribution
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import LEVEL_WIDTH, GaussianProcess
from ..paper.force_of_change import Points
from ..paper.optimiser import points_of
from ..paper.orbits import adiabatically_evolved
from . import guess, orbits, quadrature
from .library import PHASES
from .orbit_averaging import VerticalKernels
from .potentials import Potential
from .quadrature import Nodes, Tables, evaluate
from .shells import volumes

GRID = 128
SLOPE_WIDTH = 0.5  # the prior's standard deviation of β, as a fraction of its mean
_BEYOND_TOP = 3  # how far the grid goes, in energies of the highest orbit that the data need
_PIVOT = -1  # its place among the sites


class VerticalDistribution(SmoothDistribution):
    """f is linear between `energies`, where ln f = `mean` + coefficients @ `basis`."""

    def __init__(self, start: Model, data: Observations, process: GaussianProcess) -> None:
        count = len(start.particles.rows)
        # The scales come from the data, so that the answer does not depend on the particles.
        potential, zsun, _, components = guess.smooth_fit(data, start.potential, count)
        density, sigma, depth = components
        variance = np.average(sigma**2, weights=density, axis=1) / depth
        typical = float(np.exp(np.log(variance).mean()))
        self.pivot = float(orbits.turning_height(potential, typical))
        height = float(orbits.turning_height(potential, typical / 2))
        top = potential(guess.highest_orbit(data, potential, zsun, components)) / typical
        self.observer_scales = {"zsun": height, "vsun": np.sqrt(typical * depth)}

        self.energies = np.sinh(np.linspace(0, np.arcsinh(np.sqrt(_BEYOND_TOP * top)), GRID)) ** 2
        slope = np.outer(typical / variance, self.energies)
        level = density.sum(axis=1) * np.sqrt(typical / variance / (2 * np.pi))
        smooth = process.basis(process.label(self.energies, float(top))).T
        self.mean = np.log(level)[:, None] - slope
        self.basis = np.array(
            [[LEVEL_WIDTH + 0 * row, SLOPE_WIDTH * row, *smooth] for row in slope]
        )
        self.size = self.basis[..., 0].size
        self.centred_on_data = np.tile([True, True] + [False] * process.terms, count)
        self.data, self.thinnest = (
            data,
            float(orbits.turning_height(potential, variance.min() / 2)),
        )

    @cached_property
    def _quadrature(self) -> tuple[Tables, Nodes, Points, Array]:
        """What `misfit` integrates with, and its sites for a Sun in the plane."""
        count, height = len(self.mean), self.observer_scales["zsun"]
        tables, nodes, heights = quadrature.pack(self.data, count, self.energies, height)
        points = points_of(self.data)
        return tables, nodes, points, np.append(heights, 0.0)

    def f(self, coefficients: Array) -> Array:
        """f of shape (populations, grid)."""
        return np.exp(self.mean + (coefficients.reshape(len(self.mean), 1, -1) @ self.basis)[:, 0])

    @property
    def region(self) -> str:
        return f"within {self.pivot:.3g} of the plane"

    def mass_among_stars(self, term: Potential) -> float:
        return float(term._energy(np.array([self.pivot]))[0])

    def gravity(self, term: Potential, coordinates: Array) -> Array:
        return term._energy(coordinates)

    def gravity_grid(self, observer: Mapping[str, float]) -> Array:
        *_, heights = self._quadrature
        z = heights + observer["zsun"]
        z[_PIVOT] = self.pivot
        return z

    def likelihood(
        self,
        terms: Sequence[Potential],
        levels: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> LikelihoodGradients:
        f, scale = self.f(coefficients), levels[_PIVOT]
        on_f, on_levels = np.zeros(f.shape), np.zeros(levels.size)
        tables, nodes, points, _ = self._quadrature
        chi2, on_vsun, on_log_scale = evaluate(
            tables, nodes, points, f, levels, observer["vsun"], scale, on_f, on_levels
        )
        on_observer = {"vsun": on_vsun}
        if "zsun" in free:
            z = self.gravity_grid(observer)
            on_observer["zsun"] = -float(sum(on_levels @ term._force(z) for term in terms))
        on_levels[_PIVOT] = on_log_scale / scale
        on_coefficients = (self.basis @ (on_f * f)[..., None]).ravel()
        return LikelihoodGradients(
            chi2, points.predicted.copy(), on_levels, on_observer, on_coefficients
        )

    def f_at_particles(self, model: Model, coefficients: Array) -> Array:
        scale = model.potential(self.pivot)
        energy = model.particles.energy(model.potential) / scale
        f = [np.interp(energy, self.energies, row, right=0.0) for row in self.f(coefficients)]
        return f / np.sqrt(scale)

    def orbit_averaged_kernels(
        self, start: Model, model: Model, coefficients: Array
    ) -> VerticalKernels:
        return VerticalKernels(
            start,
            model,
            self.data,
            f=self.f,
            basis=self.basis,
            energies=self.energies,
            pivot=self.pivot,
            height=self.thinnest,
        )

    def realise(self, model: Model, coefficients: Array) -> Model:
        # Two rings for each energy of the grid, at the odd places. The even ones are their edges.
        places = np.linspace(0, 1, 4 * GRID + 1)
        energies = np.interp(places, np.linspace(0, 1, GRID), np.sqrt(self.energies)) ** 2
        scale = model.potential(self.pivot)
        zmax = orbits.turning_height(model.potential, scale * energies[1:])
        rings, edges = zmax[::2], zmax[1::2]
        area = 2 * np.pi * np.diff(orbits.action(model.potential, edges), prepend=0)
        f = [np.interp(energies[1::2], self.energies, row) for row in self.f(coefficients)]
        mass = area * f / np.sqrt(scale)
        particles = guess.on_rings(model.potential, rings, mass, PHASES * rings.size, 0.0)
        return replace(model, particles=particles)

    def fixed_orbits(
        self, start: Model, model: Model, coefficients: Array, *, fitted: Model | None = None
    ) -> FixedOrbits:
        """The user's own particles, whose volumes an adiabatic change of the potential keeps."""
        return FixedOrbits(fitted or _evolved_in_stages(start, model.parameters), volumes(start))


def _evolved_in_stages(model: Model, values: dict[str, float]) -> Model:
    """Change the potential adiabatically, with a new time step for each doubling or halving."""
    old = model.parameters
    ratios = {k: values[k] / old[k] for k in model.potential.parameters if old[k] * values[k] > 0}
    stages = int(np.ceil(max((abs(np.log2(ratio)) for ratio in ratios.values()), default=1)))
    for stage in range(1, stages):
        partway = {name: old[name] * ratio ** (stage / stages) for name, ratio in ratios.items()}
        model = adiabatically_evolved(model, partway, all_cores=True)
    return adiabatically_evolved(model, values, all_cores=True)
