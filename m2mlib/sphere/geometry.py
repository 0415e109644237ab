"""The sphere's side of the seam: orbits in three dimensions, seen from afar. See `Geometry`."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from .. import checks
from ..compiled import sky
from ..compiled.cells import BEND
from ..model.geometry import Channel, Geometry
from ..model.model import Model
from ..model.observations import Observations
from ..model.particles import MAX_PARTICLES
from ..model.priors import GaussianProcess
from ..model.units import ARCMIN, KM_S, G
from . import motion, profiles, scales, summary
from .constraints import COMPONENTS, Constraint, SurfaceDensity
from .custom_potentials import with_stars
from .distribution import SphericalDistribution
from .particles import Particles
from .potentials import Plummer

PARTICLES = 20_000
_STEP_NANOSECONDS = 10
_STEPS_BETWEEN_GRAVITY = 4  # of about 100 in a period


def _guess(
    data: Observations, potential: Any, n: int | None, rng: checks.Seed, distance: Any
) -> Model:
    """Nearly isotropic Plummer spheres of the data's sizes. With no potential, in their own."""
    count = PARTICLES if n is None else checks.count("n", n, most=MAX_PARTICLES)
    distance = scales.distance_for(data, distance)
    radius = scales.half_light_radius(data, distance)
    if potential is None:
        virial_mass = 32 / np.pi * radius * scales.central_dispersion(data, distance) ** 2 / G
        potential = Plummer(virial_mass, radius)
    # One particle on a circular orbit stands in, to give the distribution its scales.
    place, w = [[radius], [0], [0]], np.ones((data.populations, 1))
    resting = Model(Particles(place, np.zeros((3, 1)), w), potential, distance=distance)
    speed = resting.snapshot_potential.circular_speed(radius)
    lone = replace(resting, particles=Particles(place, [[0], [speed], [0]], w))
    smooth = SphericalDistribution(lone, data, GaussianProcess())
    coefficients = np.concatenate([prior.isotropic() for prior in smooth.priors])
    return smooth.realise(
        lone, coefficients, count=count, phase=np.random.default_rng(rng).uniform()
    )


def _period(model: Model, multiple: float) -> float:
    """That of the circular orbit that holds half of the weight. Faster ones divide their steps."""
    radius, w = model.particles.radius, model.particles.rows.sum(axis=0)
    half = np.quantile(radius, 0.5, weights=w, method="inverted_cdf")
    return float(2 * np.pi * half / model.snapshot_potential.circular_speed(half))


def _check_free(names: list[str], data: Observations) -> None:
    scales.check_together(data)
    if "distance" in names and not any(c.angular or c.proper_motion for c in data):
        raise ValueError("Only angles and proper motions depend on the distance. Fix it.")
    if "distance" in names and any(c.proper_motion and not c.power for c in data):
        raise ValueError("With a histogram of proper motions the distance must be fixed.")


def _blind_spots(names: list[str], data: Observations) -> dict[str, str]:
    reasons, of_potential = {}, [name for name in names if name != "distance"]
    moving = {c.proper_motion for c in data if c.per_star}
    if moving != {True, False}:
        reasons["distance"] = "it needs both proper motions and velocities along the line of sight"
    if data.per_star.all() or not moving:
        reasons |= dict.fromkeys(
            of_potential, "weighing needs both a surface density and velocities"
        )
    return {name: reason for name, reason in reasons.items() if name in names}


def _input_caveats(model: Model, data: Observations, *, by_steps: bool) -> list[str]:
    caveats = []
    radius = scales.half_light_radius(data, model.distance)
    dispersion = max(scales.typical_dispersions(data, model.distance, quantile=0.9), default=0.0)
    if scales.too_diffuse(radius, dispersion):
        caveats.append(
            f"The stars have a half-light radius of {radius:.3g} kpc but a dispersion of only "
            f"{dispersion:.2g} km/s, which is more diffuse than any known cluster or dwarf. Check "
            "the unit of the radii and of the distance: a plain number is taken as kpc."
        )
    lit: set[int] = set()
    moving: set[int] = set()
    for c in data:
        (moving if c.per_star else lit).update(np.flatnonzero(c.mix(data.populations)).tolist())
    if lit - moving and moving - lit:
        caveats.append(
            f"Population {min(lit - moving)} has a density but no velocities, and population "
            f"{min(moving - lit)} has velocities but no density. Number or name the populations "
            "alike in all the data."
        )
    profiles = [c for c in data if isinstance(c, SurfaceDensity) and c.fit_background]
    if by_steps and any(map(scales.evident_background, profiles)):
        caveats.append(
            "The density profile flattens out into a background, which a fit by steps counts as "
            "stars of the system. Subtract the background, or use the default fit, which fits it."
        )
    return caveats


def _channels(c: Constraint) -> list[Channel]:
    row = sky.LOS + COMPONENTS.index(c.component)
    return [
        (c.power, low, high, row if c.per_star else 0.0)
        for low, high in zip(*c.velocity_bins, strict=True)
    ]


def _reached(model: Model, c: Constraint) -> Any:
    members = c.mix(len(model.particles.rows)) @ model.particles.rows > 0
    farthest = model.particles.radius[members].max(initial=0.0)
    return (c.R - c.kernel.reach) * c.scales(model.distance)[0] < farthest


def _view(data: Observations, particles: int, edges: Any, kernels: Any) -> sky.View:
    moving, curved = any(c.proper_motion for c in data), kernels[:, BEND].any()
    return sky.view_of(ARCMIN * data[0].angular, KM_S * moving, particles, edges.size - 1, curved)


def _refuse(what: str) -> Any:
    def refuse(*arguments: Any) -> NoReturn:
        raise ValueError(f"{what} is for a disc only. For a sphere, leave it out.")

    return refuse


SPHERE = Geometry(
    name="sphere",
    taken_names=frozenset(["distance", *Particles.fields]),
    field=motion.pack_field,
    is_tabulated=lambda potential: True,
    step_cost=lambda model, field: _STEP_NANOSECONDS,
    period=_period,
    shares_one_period=lambda model: False,
    always_individual=True,
    steps_between_gravity=_STEPS_BETWEEN_GRAVITY,
    observer={"distance": checks.LENGTH},
    observer_floor=0.0,
    sliding="distance",
    slide_limit=lambda model, data: 10 * model.distance,
    kernel_slide=lambda model, data: (
        model.distance * min(np.min(c.kernel.reach / c.R) for c in data)
    ),
    observer_scales=lambda model, weighted: {"distance": model.distance},
    check_free=_check_free,
    blind_spots=_blind_spots,
    input_caveats=_input_caveats,
    fast_channels=sky.FAST_CHANNELS,
    channels=_channels,
    stretching=True,
    room=_view,
    reached=_reached,
    averaged_kernels=_refuse("schwarzschild.kernels"),
    volumes=None,
    log_weight_basis=_refuse("A GaussianProcess in a fit by steps"),
    smooth_distribution=SphericalDistribution,
    orbit_library=_refuse("weight_prior=None in schwarzschild.fit"),
    measure=summary.measure,
    headline=summary.headline,
    moments=profiles.of_particles,
    profiles=profiles.at,
    drawn_potential=with_stars,
    guess=_guess,
    isothermal=_refuse("baselines.isothermal"),
)
