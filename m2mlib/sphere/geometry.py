"""The sphere as a `Geometry`: orbits in three dimensions, seen from afar.

`model/interfaces.py` explains each method.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from ..model.findings import Finding
from ..model.interfaces import Assessment, Channel, ForceOfChange, SmoothPosterior, StarLists
from ..model.model import MAX_PARTICLES, Geometry, Model, RadialProfiles
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..model.quantities import Derived, LogMass, ModelFree
from ..model.units import ARCMIN, KM_S, G
from ..numerics.kernel_sums import Cells
from ..results.encoding import register
from . import deposit, profiles, scales, star_likelihood, summary
from .constraints import COMPONENTS, Constraint, MeanV2, MeanV4, SurfaceDensity, VelocityHistogram
from .counts import StarCounts, VelocityCounts
from .custom_potentials import MassTable, SelfGravity, as_table, with_stars
from .distribution import SphericalDistribution
from .motion import CentralField, pack_field
from .particles import Particles
from .potentials import NFW, Plummer, PointMass, Potential, Sum
from .star_velocities import StarVelocities

PARTICLES = 20_000
_STEP_NANOSECONDS = 10
_SAME_DISPERSION = 0.15  # counts in bins and single stars give one within this share of the other


class Sphere(Geometry, ForceOfChange, SmoothPosterior, RadialProfiles, Assessment, StarLists):
    """A star cluster or a dwarf galaxy."""

    name = "sphere"
    particles = Particles
    observer: ClassVar = {"distance": checks.LENGTH}
    observer_floor = 0.0
    always_individual = True
    steps_between_gravity = 4  # of about 100 in a period
    position_parameter = "distance"
    kernels_stretch = True
    fast_channels = deposit.FAST_CHANNELS

    # Geometry

    def guess(
        self, data: Observations, potential: Any, n: int | None, rng: checks.Seed, distance: Any
    ) -> Model:
        """Nearly isotropic Plummer spheres of the data's sizes. With no potential, in their own."""
        count = PARTICLES if n is None else checks.count("n", n, most=MAX_PARTICLES)
        distance = scales.distance_for(data, distance)
        radius = scales.half_light_radius(data, distance)
        if potential is None:
            virial_mass = 32 / np.pi * radius * scales.central_dispersion(data, distance) ** 2 / G
            potential = Plummer(virial_mass, radius)
        # One particle on a circular orbit stands in, to give the distribution its scales.
        place, w = np.array([[radius], [0], [0]]), np.ones((data.populations, 1))
        resting = Model(Particles(place, np.zeros((3, 1)), w), potential, distance=distance)
        speed = resting.snapshot_potential.circular_speed(radius)
        lone = replace(resting, particles=Particles(place, np.array([[0], [speed], [0]]), w))
        smooth = SphericalDistribution(lone, data, GaussianProcess())
        coefficients = np.concatenate([prior.isotropic() for prior in smooth.priors])
        return smooth.realise(
            lone, coefficients, count=count, phase=np.random.default_rng(rng).uniform()
        )

    def period(self, model: Model, multiple: float) -> float:
        """The period of the circular orbit that encloses half of the weight, for any `multiple`.

        Faster orbits subdivide their own steps.
        """
        radius, w = model.particles.radius, model.particles.rows.sum(axis=0)
        half = np.quantile(radius, 0.5, weights=w, method="inverted_cdf")
        return float(2 * np.pi * half / model.snapshot_potential.circular_speed(half))

    def check_free(self, names: list[str], data: Observations) -> None:
        scales.check_together(data)
        if "distance" in names and not any(c.angular or c.proper_motion for c in data):
            raise ValueError(
                "Only angles and proper motions depend on the distance, and these data have "
                'neither, so the distance cannot be fitted. Remove "distance" from free=.'
            )
        if "distance" in names and any(c.proper_motion and not c.power for c in data):
            raise ValueError(
                "The distance cannot be fitted with a histogram of proper motions, whose bins "
                'are converted to km/s at one fixed distance. Remove "distance" from free=, or '
                "give the proper motions as dispersions."
            )

    def unmeasurable(self, names: list[str], data: Observations) -> dict[str, str]:
        reasons, of_potential = {}, [name for name in names if name != "distance"]
        moving = {c.proper_motion for c in data if c.per_star}
        if moving != {True, False}:
            reasons["distance"] = (
                "measuring a distance needs both proper motions and velocities along the line of "
                "sight"
            )
        if data.per_star.all() or not moving:
            reasons |= dict.fromkeys(
                of_potential, "measuring a mass needs both a surface density and velocities"
            )
        return {name: reason for name, reason in reasons.items() if name in names}

    def as_table(self, term: Any, model: Model) -> MassTable:
        return as_table(term)

    # OrbitIntegration

    def field(
        self, model: Model, step_ratio: Array, *, toward: Mapping[str, float], symmetrised: bool
    ) -> CentralField:
        return pack_field(model, step_ratio, toward)

    def is_tabulated(self, model: Model) -> bool:
        return True

    def step_cost(self, model: Model) -> float:
        return _STEP_NANOSECONDS

    # ForceOfChange

    def channels(self, constraint: Constraint) -> list[Channel]:
        kind = deposit.LOS + COMPONENTS.index(constraint.component) if constraint.per_star else 0.0
        bins = zip(*constraint.velocity_bins, strict=True)
        return [(constraint.power, low, high, kind) for low, high in bins]

    def workspace(self, data: Observations, particles: int, cells: Cells) -> deposit.Views:
        angle_unit = ARCMIN if data[0].angular else 0.0
        motion_unit = KM_S if any(c.proper_motion for c in data) else 0.0
        return deposit.make_views(angle_unit, motion_unit, particles, cells)

    def reached(self, model: Model, constraint: Constraint) -> Any:
        members = constraint.mix(len(model.particles.rows)) @ model.particles.rows > 0
        farthest = model.particles.radius[members].max(initial=0.0)
        return (constraint.R - constraint.kernel.reach) * constraint.scales(model.distance)[
            0
        ] < farthest

    def observer_scales(self, model: Model, *, weighted: bool) -> dict[str, float]:
        return {"distance": model.distance}

    def kernel_crossing(self, model: Model, data: Observations) -> float:
        return model.distance * min(np.min(c.kernel.reach / c.R) for c in data)

    def largest_move(self, model: Model, data: Observations) -> float:
        return 10 * model.distance

    # SmoothPosterior and RadialProfiles

    def smooth_distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> SphericalDistribution:
        return SphericalDistribution(start, data, process)

    def moments(self, model: Model) -> dict[str, Array]:
        return profiles.of_particles(model)

    def profiles(
        self, moments: Mapping[str, Array], potential: Potential, r: Any, population: int
    ) -> dict[str, Array]:
        of_mass = {"density": potential.density(r), "mass": potential.mass_within(r)}
        return profiles.at(moments, r, population) | of_mass

    def with_self_gravity(self, potential: Potential, moments: Mapping[str, Array]) -> Potential:
        return with_stars(potential, moments)

    # Assessment

    def derived(self, model: Model, data: Observations) -> list[Derived]:
        return summary.derived(model, data)

    def model_free(self, model: Model, data: Observations) -> list[ModelFree]:
        return summary.model_free(model, data)

    def input_findings(self, model: Model, data: Observations, *, by_steps: bool) -> list[Finding]:
        radius = scales.half_light_radius(data, model.distance)
        findings = model.potential.oversized_lengths(radius)
        findings += summary.implausible_size(data, model.distance)
        profiles = [c for c in data if isinstance(c, SurfaceDensity) and c.fit_background]
        if by_steps and any(map(scales.evident_background, profiles)):
            text = (
                "The density profile flattens out into a background of field stars. A fit by "
                "steps (one that is given eps= or steps=) counts those as stars of the system, "
                "which biases the mass. Subtract the background, or use the default fit, which "
                "models the background."
            )
            findings.append(Finding("unmodelled-background", text))
        return findings

    def review(
        self,
        model: Model,
        data: Observations,
        predicted: Array,
        free: Collection[str],
        mass: LogMass | None,
    ) -> list[Finding]:
        return summary.review(model, data, free, mass)

    def has_measured_errors(self, data: Observations) -> list[bool]:
        """The density that goes with a list of stars may have deliberately wide errors."""
        if summary.is_of_stars(data):
            return [c.per_star and not (c.counted or c.individual) for c in data]
        return super().has_measured_errors(data)

    # StarLists

    def star_residuals(self, constraint: Any, details: Mapping[str, Array], index: int) -> Array:
        return star_likelihood.residuals(constraint, details, index)

    def are_same_stars(self, old: Observations, new: Observations) -> bool:
        """Release 1.1 counted every list of stars in rings, the last of which ended at a star."""
        counts = [c for c in old if c.per_star and c.counted]
        stars = [c for c in new if c.per_star and (c.counted or c.individual)]
        if not (counts and stars):
            return False
        (old_total, old_radius), (new_total, new_radius) = _extent(counts), _extent(stars)
        old_sigma, new_sigma = (scales.central_dispersion(x, distance=0.0) for x in (old, new))
        return bool(
            np.isclose(old_total, new_total, rtol=0.01)
            and np.isclose(old_radius, new_radius, rtol=1e-6)
            and np.isclose(old_sigma, new_sigma, rtol=_SAME_DISPERSION)
        )


def _extent(constraints: list[Any]) -> tuple[float, float]:
    """How many velocities these constraints hold, and the radius of the farthest."""
    total = sum(np.sum(c.value if c.counted else c.weight) for c in constraints)
    return total, max(np.max(c.R + c.kernel.reach * c.counted) for c in constraints)


SPHERE = Sphere()

_OPTIONS = "covariance population component angular proper_motion"
_RINGS = f"R value error kernel {_OPTIONS}"
_SAVED: dict[type, str] = {
    Particles: "position velocity w",
    MeanV2: _RINGS,
    MeanV4: _RINGS,
    StarCounts: _RINGS,
    VelocityCounts: f"{_RINGS} v_min v_max velocity_errors",
    StarVelocities: "R value error population component weight log_odds rough",
    VelocityHistogram: f"edges value error R_range {_OPTIONS}",
    NFW: "scale_density scale_radius inner_slope",
    Plummer: "stellar_mass plummer_radius",
    PointMass: "point_mass",
    SelfGravity: "total_mass",
    Sum: "addends",
    MassTable: "radii masses values is_dark",
}
for _kind, _fields in _SAVED.items():
    register(_kind, _fields, package="sphere")
register(
    SurfaceDensity, f"{_RINGS} fit_background", package="sphere", formerly={"fit_background": False}
)
