"""The galaxy as a `Geometry`: an axisymmetric system, seen at an inclination.

`model/interfaces.py` explains each method.
"""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from ..model.constraints import BaseConstraint
from ..model.findings import Finding
from ..model.interfaces import Assessment, OrbitSuperposition
from ..model.model import Geometry, Model, RadialProfiles
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..model.quantities import Derived, LogMass
from ..model.registry import GEOMETRIES
from ..numerics.matrices import times_matrix
from ..results.encoding import register
from . import distribution, profiles, summary
from .bins import Bins
from .distribution import GalaxyDistribution
from .kernels import ObservationOperator, cell_averages
from .maps import KinematicMap, LightInSpace, LightOnSky, Maps, implausible_size
from .mge import MGE
from .particles import Particles
from .potentials import Potential, Stars, Sum, positive_radii
from .prior import OrbitPrior

_QUICK_STEPS = 4000  # of each orbit, where the particles of a finished model are averaged


class Galaxy(Geometry, OrbitSuperposition, RadialProfiles, Assessment):
    """A flattened galaxy that may rotate."""

    name = "galaxy"
    particles = Particles
    observer: ClassVar = {}  # the distance belongs to the MGE, and the inclination to the Stars
    tolerated_chi2 = 1.5  # since the fit widens the errors of a map that it cannot follow

    # Geometry

    def guess(
        self, data: Observations, potential: Any, n: int | None, rng: checks.Seed, distance: Any
    ) -> Model:
        """The weights of a round, isotropic galaxy. With no potential, edge-on `Stars` alone."""
        maps = Maps.of(data)
        if distance is not None:
            raise ValueError(
                "A galaxy's distance is that of its MGE, so give the distance to galaxy.MGE or "
                "MGE.read. Leave distance= out of Model.guess."
            )
        least, most = distribution.FEWEST_PARTICLES, distribution.MOST_PARTICLES
        n = distribution.PARTICLES if n is None else checks.count("n", n, least=least, most=most)
        if potential is None:
            potential = Stars(maps.light, maps.virial_mass_to_light, inclination=90.0)
        summary.check_together(potential, maps)
        prior = OrbitPrior(maps, potential.stars[0].inclination, n // 2, GaussianProcess())
        empty = Model(Particles(np.ones((3, 1)), np.zeros((3, 1)), np.ones(1)), potential)
        phase = np.random.default_rng(rng).uniform()
        return distribution.with_particles_on_orbits(empty, prior, prior.guess, phase)

    def predict(self, model: Model, data: Observations | BaseConstraint) -> Array:
        """The time average along the particles' orbits, since one snapshot is far too noisy."""
        maps, potential = Maps.of(data), model.potential
        summary.check_together(potential, maps)
        sizes, _ = model.particles.labels(potential)
        state, w = model.particles.state, model.particles.rows.sum(axis=0)
        predicted = data.value
        for _pass in range(2):  # the second pass expands about the model, as `gauss_hermite` asks
            operator = ObservationOperator(maps, predicted)
            forward, _ = operator.average(potential, state, sizes, _QUICK_STEPS).kernels
            cell_light = operator.cell_light(potential.stars[0].inclination)
            predicted = operator.predict(times_matrix(w, forward), cell_light, 1.0, maps.systemic).y
        return predicted

    def period(self, model: Model, multiple: float) -> float:
        """The period of the circular orbit at the half-light radius, for any `multiple`."""
        radius = model.potential.stars[0].light.half_light_radius
        return float(2 * np.pi * radius / model.potential.circular_speed(radius))

    def check_free(self, names: list[str], data: Observations) -> None:
        if any(name.startswith("inclination_") for name in names):
            raise ValueError(distribution.ONE_INCLINATION)

    def unmeasurable(self, names: list[str], data: Observations) -> dict[str, str]:
        reason = (
            "orbits can fit such maps almost equally well at any inclination, and the small "
            "differences in χ² falsely favour edge-on models, so the fit ignores those differences"
        )
        return {name: reason for name in names if name in GalaxyDistribution.unmeasurable}

    def as_table(self, term: Any, model: Model) -> Any:
        if term.geometry == self.name:
            raise ValueError(f"A {type(term).__name__} cannot be saved. Use galaxy.Stars itself.")
        return GEOMETRIES[term.geometry].as_table(term, model)

    # OrbitSuperposition and RadialProfiles

    def library_distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> GalaxyDistribution:
        return GalaxyDistribution(start, data, process)

    def moments(self, model: Model) -> dict[str, Array]:
        sizes, _ = model.particles.labels(model.potential)
        radii, cells = cell_averages(model.potential, model.particles.state, sizes, _QUICK_STEPS)
        w = model.particles.rows.sum(axis=0)
        return profiles.shell_moments(radii, cells, w, np.zeros(w.size))

    def profiles(
        self, moments: Mapping[str, Array], potential: Potential, r: Any, population: int
    ) -> dict[str, Array]:
        checks.count("population", population, least=0, most=0)
        return profiles.interpolated_profiles(moments, potential, positive_radii("r", r))

    def with_self_gravity(self, potential: Potential, moments: Mapping[str, Array]) -> Potential:
        return potential

    # Assessment

    def derived(self, model: Model, data: Observations) -> list[Derived]:
        return summary.derived(model.potential, Maps.of(data))

    def input_findings(self, model: Model, data: Observations, *, by_steps: bool) -> list[Finding]:
        maps = Maps.of(data)
        oversized = model.potential.oversized_lengths(maps.light.half_light_radius)
        return [*oversized, *implausible_size(maps)]

    def review(
        self,
        model: Model,
        data: Observations,
        predicted: Array,
        free: Collection[str],
        mass: LogMass | None,
    ) -> list[Finding]:
        return summary.review(model.potential, Maps.of(data), predicted, free)

    def has_measured_errors(self, data: Observations) -> list[bool]:
        """The errors of the light are deliberately wide."""
        return [isinstance(c, KinematicMap) for c in data]

    def cure_for_misfit(self, data: Observations, predicted: Array) -> str:
        return summary.cure_for_misfit(Maps.of(data), predicted)


GALAXY = Galaxy()

_SAVED: dict[type, str] = {
    MGE: "brightness sigma q distance allow_nearby",
    Bins: "x y bin pixel_size psf_sigma psf_weight",
    KinematicMap: "quantity bin R value error",
    LightOnSky: "light bins R value error",
    LightInSpace: "R value error",
    Stars: "light mass_to_light inclination",
    Sum: "addends",
    Particles: "position velocity w",
}
for _kind, _fields in _SAVED.items():
    register(_kind, _fields, package="galaxy")
