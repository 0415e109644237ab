"""The disc's side of the seam: motion along z, seen from the Sun. See `Geometry`."""

from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..compiled import motion
from ..model.geometry import Channel, Geometry
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..model.units import LARGEST
from . import field, guess, isothermal, library, orbits, shells
from .constraints import Constraint
from .distribution import VerticalDistribution
from .ladder import rows_of
from .library import VerticalLibrary
from .particles import Particles

_LAYER_THICKNESS = 5  # in mean heights; hardly any particle is farther from the plane


def _period(model: Model, multiple: float) -> float:
    potential, w = model.snapshot_potential, model.particles.rows.sum(axis=0)
    energy = multiple * np.average(model.particles.energy(potential), weights=w)
    return float(orbits.period(potential, orbits.turning_height(potential, energy)))


def _shares_one_period(model: Model) -> bool:
    return orbits.share_a_period(model.snapshot_potential, np.abs(model.particles.z).max() or 1.0)


def _slide_limit(model: Model, data: Observations) -> float:
    return np.abs(data.z + model.zsun).max() + _LAYER_THICKNESS * np.abs(model.particles.z).mean()


def _observer_scales(model: Model, weighted: bool) -> dict[str, float]:
    z, vz, _ = model.particles.arrays
    weights = model.particles.rows.sum(axis=0) if weighted else None
    height, speed = (float(np.average(np.abs(x), weights=weights)) for x in (z, vz))
    return {"zsun": height, "vsun": speed}


def _check_free(names: list[str], data: Observations) -> None:
    if "vsun" in names and not any(constraint.heliocentric for constraint in data):
        raise ValueError("Only a MeanV or a VelocityHistogram constrains vsun. Add one, or fix it.")


def _blind_spots(names: list[str], data: Observations) -> dict[str, str]:
    reasons = {}
    if not guess.shows_the_plane(data):
        reasons["zsun"] = "they have no densities on both sides of the plane"
    of_potential = [name for name in names if name not in DISC.observer]
    if data.per_star.all():
        reasons |= dict.fromkeys(of_potential, "weighing needs a density as well as velocities")
    elif not any(c.power > 1 or np.isfinite(c.velocity_bins).any() for c in data):
        reasons |= dict.fromkeys(of_potential, "weighing needs a dispersion as well as a density")
    return {name: reason for name, reason in reasons.items() if name in names}


def _input_caveats(model: Model, data: Observations, *, by_steps: bool) -> list[str]:
    """Caveats for heights that cannot be in kpc, and for a density that has a flat background."""
    caveats = []
    units = {unit for term in model.potential.terms for unit in term.units.values()}
    farthest = np.abs(data.coordinate).max()
    if farthest > LARGEST and units & {checks.MASS_DENSITY, checks.SURFACE_DENSITY}:
        caveats.append(
            f"This potential needs heights in kpc, but the data reach {farthest:g}, which is far "
            'beyond any disc. Give their unit, as in units={"z": "pc"} or as a Quantity.'
        )
    if any(_levels_off(c) for c in data if not c.per_star and c.power == 0):
        caveats.append(
            "The density levels off far from the plane, as a background would. A disc's fit counts "
            "that as stars of the disc, which lowers the mass. Subtract the background."
        )
    return caveats


def _levels_off(c: Constraint) -> bool:
    """Whether ln of a density clearly makes under a tenth of its fall in the outer third.

    An exponential makes a third of it there, and a thin disc with a thick one about a fifth.
    """
    heights = np.abs(c.z)
    outer = (heights > 2 / 3 * heights.max()) & (c.value > c.error)
    if np.unique(heights[outer]).size < 3:
        return False
    logarithm, precision = np.log(c.value[outer]), c.value[outer] / c.error[outer]
    (slope, _), covariance = np.polyfit(heights[outer], logarithm, 1, w=precision, cov="unscaled")
    outer_fall = (np.sqrt(covariance[0, 0]) - slope) * heights.max() / 3
    whole_fall = np.log(c.value.max()) - logarithm.mean()
    return bool(whole_fall > 0.5 and outer_fall < whole_fall / 10)


def _channels(constraint: Constraint) -> list[Channel]:
    bins = zip(*constraint.velocity_bins, strict=True)
    return [(constraint.power, low, high, constraint.heliocentric) for low, high in bins]


def _reached(model: Model, constraint: Constraint) -> Any:
    potential, rows = model.snapshot_potential, model.particles.rows
    members = constraint.mix(len(rows)) @ rows > 0
    nearest = np.maximum(np.abs(constraint.z + model.zsun) - constraint.kernel.reach, 0)
    return potential(nearest) < model.particles.energy(potential)[members].max(initial=0.0)


def _log_weight_basis(model: Model, process: GaussianProcess) -> tuple[Array, Array]:
    particles, potential = model.particles, model.snapshot_potential
    energy, action = (
        x / np.average(x, weights=particles.w)
        for x in (particles.energy(potential), particles.action(potential))
    )
    smooth = process.basis(process.label(action, action.max())).T
    return np.array([np.ones_like(energy), energy]), smooth


def _isothermal(model: Model, data: Observations, sigma: float) -> Array:
    components = isothermal.Components(np.ones((1, 1)), np.full((1, 1), sigma))
    return isothermal.predict(data, model.potential, model.zsun, model.vsun, components)


DISC = Geometry(
    name="disc",
    taken_names=frozenset(["zsun", "vsun", *Particles.fields]),
    field=field.pack_field,
    is_tabulated=field.is_tabulated,
    step_cost=field.step_cost,
    period=_period,
    frequency=motion.frequency,
    shares_one_period=_shares_one_period,
    observer={"zsun": checks.LENGTH, "vsun": checks.VELOCITY},
    sliding="zsun",
    slide_limit=_slide_limit,
    kernel_slide=lambda model, data: min(np.min(c.kernel.reach) for c in data),
    observer_scales=_observer_scales,
    check_free=_check_free,
    blind_spots=_blind_spots,
    input_caveats=_input_caveats,
    fast_channels=((0.0, -np.inf, np.inf, 0.0), (2.0, -np.inf, np.inf, 0.0)),
    channels=_channels,
    room=rows_of,
    reached=_reached,
    averaged_kernels=library.particle_kernels,
    volumes=shells.volumes,
    log_weight_basis=_log_weight_basis,
    smooth_distribution=VerticalDistribution,
    orbit_library=VerticalLibrary,
    guess=guess.guess,
    isothermal=_isothermal,
)
