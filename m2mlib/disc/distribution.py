"""The smooth distribution function of a disc.

For each population,

    ln f(E) = ln f₀ - βE + g(E),

where g is a Gaussian process. The coefficients are the departures of ln f₀ and β from a rough fit
to the data, in units of their priors' widths, and then the terms of g. They are listed for one
population after another.

Energy is counted in units of the potential at a fixed height, the pivot. What is tabulated is
f √Φ(pivot), against E / Φ(pivot). Deepening the potential then leaves the density alone, which
makes the posterior more nearly Gaussian, and several times quicker to sample.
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
from . import guess, orbits
from .library import PARTICLES_PER_ORBIT
from .orbit_averaging import VerticalKernels
from .potentials import Potential
from .quadrature import Nodes, Tables, build_quadrature, chi2_and_gradients
from .shells import volumes

GRID = 128  # the number of energies at which f is tabulated
SLOPE_WIDTH = 0.5  # the prior's standard deviation of β, as a fraction of its mean
_BEYOND_TOP = 3  # how far the grid goes, in energies of the highest orbit that the data need
_PIVOT = -1  # the index of the pivot in `gravity_grid`


class VerticalDistribution(SmoothDistribution):
    """f is linear between `energies`, where ln f = `mean` + coefficients @ `basis`."""

    def __init__(self, start: Model, data: Observations, process: GaussianProcess) -> None:
        self.data = data
        populations = len(start.particles.rows)
        # The scales come from the data, so that the answer does not depend on the particles.
        potential, zsun, _, components = guess.fit_isothermal(data, start.potential, populations)
        density, sigma, depth = components
        # Each population's σ² in `potential`. Their geometric mean is Φ(pivot), the unit of energy.
        variance = np.average(sigma**2, weights=density, axis=1) / depth
        energy_unit = float(np.exp(np.log(variance).mean()))
        self.pivot = float(orbits.turning_height(potential, energy_unit))
        scale_height = float(orbits.turning_height(potential, energy_unit / 2))
        self.least_scale_height = float(orbits.turning_height(potential, variance.min() / 2))
        self.observer_scales = {"zsun": scale_height, "vsun": np.sqrt(energy_unit * depth)}

        # The grid is even in √E at low energies, and in ln E at high energies.
        top = potential(guess.highest_orbit(data, potential, zsun, components)) / energy_unit
        self.energies = np.sinh(np.linspace(0, np.arcsinh(np.sqrt(_BEYOND_TOP * top)), GRID)) ** 2
        beta_E = np.outer(energy_unit / variance, self.energies)
        f0 = density.sum(axis=1) * np.sqrt(energy_unit / variance / (2 * np.pi))
        self.mean = np.log(f0)[:, None] - beta_E  # (populations, grid)
        constant = np.full(GRID, LEVEL_WIDTH)
        process_terms = process.basis(process.label(self.energies, float(top))).T
        self.basis = np.array([[constant, SLOPE_WIDTH * row, *process_terms] for row in beta_E])
        self.size = self.basis[..., 0].size
        self.centred_on_data = np.tile([True, True] + [False] * process.terms, populations)

    @cached_property
    def _quadrature(self) -> tuple[Tables, Nodes, Points, Array]:
        """What `likelihood` integrates with, and the heights above the Sun where it needs Φ."""
        populations = len(self.mean)
        scale_height = self.observer_scales["zsun"]
        tables, nodes, z = build_quadrature(self.data, populations, self.energies, scale_height)
        return tables, nodes, points_of(self.data), z

    def f(self, coefficients: Array) -> Array:
        """The table exp(mean + coefficients @ basis), of shape (populations, grid)."""
        return np.exp(self.mean + (coefficients.reshape(len(self.mean), 1, -1) @ self.basis)[:, 0])

    def _interpolated_f(self, energy: Array, coefficients: Array) -> Array:
        """Each population's table at `energy`, in units of Φ(pivot). It is 0 beyond the grid."""
        table = self.f(coefficients)
        return np.array([np.interp(energy, self.energies, row, right=0.0) for row in table])

    @property
    def region(self) -> str:
        unit = " kpc" if self.data.physical else ""
        return f"within {self.pivot:.3g}{unit} of the mid-plane"

    def mass_among_stars(self, term: Potential) -> float:
        return float(term._energy(np.array([self.pivot]))[0])

    def gravity(self, term: Potential, coordinates: Array) -> Array:
        return term._energy(coordinates)

    def gravity_grid(self, observer: Mapping[str, float]) -> Array:
        """The heights of the quadrature above the plane, and then the pivot."""
        *_, heights_above_sun = self._quadrature
        return np.append(heights_above_sun + observer["zsun"], self.pivot)

    def likelihood(
        self,
        terms: Sequence[Potential],
        phi: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> LikelihoodGradients:
        """χ² and the gradients of ln L = -χ²/2, where `phi` is Φ on the `gravity_grid`."""
        tables, nodes, points, _ = self._quadrature
        f = self.f(coefficients)
        energy_unit = phi[_PIVOT]
        dlnL_df, dlnL_dphi = np.zeros(f.shape), np.zeros(phi.size)
        chi2, dlnL_dvsun, dlnL_dlog_unit = chi2_and_gradients(
            tables, nodes, points, f, phi, observer["vsun"], energy_unit, dlnL_df, dlnL_dphi
        )
        dlnL_dobserver = {"vsun": dlnL_dvsun}
        if "zsun" in free:
            # ∂lnL/∂zsun = Σ (∂lnL/∂Φ) dΦ/dz. The pivot stays put, so its entry must still be 0.
            z = self.gravity_grid(observer)
            dlnL_dobserver["zsun"] = -float(sum(dlnL_dphi @ term._force(z) for term in terms))
        dlnL_dphi[_PIVOT] = dlnL_dlog_unit / energy_unit
        dlnL_dcoefficients = (self.basis @ (dlnL_df * f)[..., None]).ravel()
        return LikelihoodGradients(
            chi2, points.predicted.copy(), dlnL_dphi, dlnL_dobserver, dlnL_dcoefficients
        )

    def f_at_particles(self, model: Model, coefficients: Array) -> Array:
        energy_unit = model.potential(self.pivot)
        energy = model.particles.energy(model.potential) / energy_unit
        return self._interpolated_f(energy, coefficients) / np.sqrt(energy_unit)

    def orbit_averaged_kernels(
        self, start: Model, model: Model, coefficients: Array
    ) -> VerticalKernels:
        return VerticalKernels(self, start, model, self.data)

    def realise(self, model: Model, coefficients: Array) -> Model:
        """`model` with particles on 2 GRID orbits, each of which has the mass 2π ΔJ f(E)."""
        # On a grid that is four times finer, orbits alternate with the edges between them.
        finer = np.linspace(0, 1, 4 * GRID + 1)[1:]
        energies = np.interp(finer, np.linspace(0, 1, GRID), np.sqrt(self.energies)) ** 2
        energy_unit = model.potential(self.pivot)
        heights = orbits.turning_height(model.potential, energy_unit * energies)
        zmax, upper_edges = heights[::2], heights[1::2]
        area = 2 * np.pi * np.diff(orbits.action(model.potential, upper_edges), prepend=0)
        mass = area * self._interpolated_f(energies[::2], coefficients) / np.sqrt(energy_unit)
        n = PARTICLES_PER_ORBIT * zmax.size
        particles = guess.particles_on_orbits(model.potential, zmax, mass, n)
        return replace(model, particles=particles)

    def fixed_orbits(
        self,
        start: Model,
        values: dict[str, float],
        coefficients: Array,
        *,
        fitted: Model | None = None,
    ) -> FixedOrbits:
        """The user's own particles, whose volumes an adiabatic change of the potential keeps."""
        return FixedOrbits(fitted or _evolved_in_stages(start, values), volumes(start))


def _evolved_in_stages(model: Model, values: dict[str, float]) -> Model:
    """`model` after an adiabatic change of its parameters to `values`.

    No parameter changes by more than a factor of 2 in a stage, which has its own time step.
    """
    old = model.parameters
    scaled = [
        name for name in values if name not in model.observer and old[name] * values[name] > 0
    ]
    ratios = {name: values[name] / old[name] for name in scaled}
    stages = int(np.ceil(max((abs(np.log2(ratio)) for ratio in ratios.values()), default=1)))
    for stage in range(1, stages):
        partway = {name: old[name] * ratio ** (stage / stages) for name, ratio in ratios.items()}
        model = adiabatically_evolved(model, partway, all_cores=True)
    return adiabatically_evolved(model, values, all_cores=True)
