"""The disc as a `Geometry`: motion along z, seen from the Sun.

`model/interfaces.py` explains each method.
"""

from collections.abc import Mapping
from operator import methodcaller
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from ..model.findings import Finding
from ..model.interfaces import (
    Assessment,
    Channel,
    ForceOfChange,
    IsothermalModel,
    OrbitAverages,
    SmoothPosterior,
    SmoothWeights,
)
from ..model.model import Geometry, Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..model.quantities import Derived
from ..model.units import LARGEST
from ..numerics.jit import aligned
from ..numerics.kernel_sums import Cells
from ..results.encoding import register
from . import deposit, guess, isothermal, library, motion, orbits, potentials
from .constraints import (
    Constraint,
    Density,
    DensityV2,
    MeanV,
    MeanV2,
    VelocityHistogram,
    shows_the_plane,
)
from .custom_potentials import SelfGravity, Tabulated
from .distribution import VerticalDistribution
from .orbits import Particles

_LAYER_THICKNESS = 5  # in mean heights; hardly any particle is farther from the plane
_HIGHEST_UNIFORM = 0.6  # kpc, about twice the scale height of the Milky Way's thin disc
_TABLE_NODES = 4096
_TERM_NANOSECONDS, _SORT_NANOSECONDS = 3, 80
# For each term that `motion.py` has a closed form of: its kind, and its constant.
_CLOSED_FORMS: dict[type, tuple[int, float]] = {
    potentials.Harmonic: (motion.HARMONIC, 1.0),
    potentials.Halo: (motion.UNIFORM, potentials.STIFFNESS_PER_DENSITY),
    potentials.Sheet: (motion.SHEET, potentials.FORCE_PER_SURFACE_DENSITY),
    potentials.Slab: (motion.SLAB, potentials.STIFFNESS_PER_DENSITY),
    SelfGravity: (motion.MIRRORED_PARTICLES, potentials.FORCE_PER_SURFACE_DENSITY),
}


class Disc(
    Geometry,
    ForceOfChange,
    SmoothWeights,
    SmoothPosterior,
    OrbitAverages,
    IsothermalModel,
    Assessment,
):
    """The vertical structure of a disc, which every method supports."""

    name = "disc"
    particles = Particles
    observer: ClassVar = {"zsun": checks.LENGTH, "vsun": checks.VELOCITY}
    always_printed = ("zsun",)
    position_parameter = "zsun"
    fast_channels = deposit.FAST_CHANNELS

    # Geometry

    def guess(
        self, data: Observations, potential: Any, n: int | None, rng: checks.Seed, distance: Any
    ) -> Model:
        return guess.guess(data, potential, n, rng, distance)

    def period(self, model: Model, multiple: float) -> float:
        """The period of the orbit with a `multiple` of the particles' mean energy."""
        potential, w = model.snapshot_potential, model.particles.rows.sum(axis=0)
        energy = multiple * np.average(model.particles.energy(potential), weights=w)
        return float(orbits.period(potential, orbits.turning_height(potential, energy)))

    def check_free(self, names: list[str], data: Observations) -> None:
        if "vsun" in names and not any(constraint.heliocentric for constraint in data):
            raise ValueError(
                "Only a MeanV or a VelocityHistogram depends on vsun, the Sun's vertical "
                "velocity, and the data have neither. Add such a constraint, or leave vsun out "
                "of free=."
            )

    def unmeasurable(self, names: list[str], data: Observations) -> dict[str, str]:
        reasons = {}
        if not shows_the_plane(data):
            reasons["zsun"] = (
                "locating the mid-plane needs a density profile that covers both sides of the plane"
            )
        of_potential = [name for name in names if name not in self.observer]
        if data.per_star.all():
            reasons |= dict.fromkeys(
                of_potential, "measuring a mass needs a density profile as well as velocities"
            )
        elif not any(c.power > 1 or np.isfinite(c.velocity_bins).any() for c in data):
            reasons |= dict.fromkeys(
                of_potential, "measuring a mass needs a dispersion as well as a density profile"
            )
        return {name: reason for name, reason in reasons.items() if name in names}

    def as_table(self, term: Any, model: Model) -> Tabulated:
        heights = np.abs(model.particles.z).max() * np.sinh(np.linspace(0, 7, 1000)) / 100
        return Tabulated(heights, term.force(heights), term.parameters)

    # Assessment

    def derived(self, model: Model, data: Observations) -> list[Derived]:
        """The surface density within half the densities' reach, unless any units would do."""
        heights = data.coordinate if data.per_star.all() else data.coordinate[~data.per_star]
        height = float(np.abs(heights).max() / 2)
        if not (height and (data.physical or model.potential.mass_parameters)):
            return []
        mass = Derived(
            "mass",
            methodcaller("surface_density_within", height),
            unit="Msun/pc2",
            radius=height,
            definition=(
                f"the mass per unit area within {height:.3g} kpc of the mid-plane, on both sides "
                "together. That is half of the greatest height at which the density is measured."
            ),
            parameters=tuple(model.potential.parameters),
            in_log=True,
        )
        return [mass]

    def input_findings(self, model: Model, data: Observations, *, by_steps: bool) -> list[Finding]:
        """Lengths that cannot be in kpc, too simple a potential, and a flat background."""
        findings = model.potential.oversized_lengths(float(np.median(np.abs(data.coordinate))))
        units = {unit for term in model.potential.terms for unit in term.units.values()}
        farthest = np.abs(data.coordinate).max()
        if farthest > LARGEST and units & {checks.MASS_DENSITY, checks.SURFACE_DENSITY}:
            text = (
                "This potential needs heights in kpc, but the heights of the data reach "
                f"{farthest:g}, which in kpc is far beyond any disc. If the heights are in "
                'another unit, the fitted masses are wrong. State the unit, with units={"z": '
                '"pc"} in Observations.read or by giving z as a Quantity.'
            )
            findings.append(Finding("implausible-size", text))
        is_harmonic = isinstance(model.potential, potentials.Harmonic)
        if data.physical and is_harmonic and farthest > _HIGHEST_UNIFORM:
            text = (
                f"The data reach {farthest:.3g} kpc from the Sun, but a Harmonic potential has the "
                "same mass density at every height. A real disc thins out within a few hundred pc, "
                "so the mass far from the plane will come out too high. Give Model.guess a "
                "potential that thins out, such as m2m.Sheet(40, 0.2) + m2m.Halo(0.01)."
            )
            findings.append(Finding("uniform-density", text))
        if any(_levels_off(c) for c in data if not c.per_star and c.power == 0):
            text = (
                "The density levels off far from the plane, as it would if it included a uniform "
                "background of other stars. A disc's fit counts such a background as stars of "
                "the disc, and so underestimates the mass. Subtract the background from the "
                "density."
            )
            findings.append(Finding("unmodelled-background", text))
        return findings

    # OrbitIntegration

    def field(
        self, model: Model, step_ratio: Array, *, toward: Mapping[str, float], symmetrised: bool
    ) -> motion.VerticalField:
        """The model's potential as a row for each term, of one of the kinds that `motion.py` lists.

        A term with no closed form becomes a TABLE of its force. For each of its parameters in
        `toward`, a TABLE_CHANGE adds the table's derivative, whose constant is the present value.
        """
        names = list(model.parameters)
        scale = 2 * float(np.mean(np.abs(model.particles.z))) or 1.0
        x = np.linspace(0, motion.TABLE_END, _TABLE_NODES)
        heights, no_table = scale * x / (1 - x), np.zeros(_TABLE_NODES)
        rows: list[tuple[int, int, float, Array]] = []  # kind, first parameter, constant, table
        first = len(model.observer)
        for term in model.potential.terms:
            if type(term) in _CLOSED_FORMS:
                kind, constant = _CLOSED_FORMS[type(term)]
                if kind == motion.MIRRORED_PARTICLES and not symmetrised:
                    kind = motion.PARTICLES
                rows.append((kind, first, constant, no_table))
            else:
                force = term.force(heights)
                rows.append((motion.TABLE, 0, 0.0, force))
                for index, (own_name, value) in enumerate(term.parameters.items(), first):
                    if (other := toward.get(names[index], value)) != value:
                        change = term.with_parameters(**{own_name: other}).force(heights) - force
                        rows.append((motion.TABLE_CHANGE, index, value, change / (other - value)))
            first += len(term.parameters)
        kinds, firsts, constants, tables = map(np.array, zip(*rows, strict=True))
        if not np.all(np.isfinite(tables)):
            raise ValueError(
                f"The force of {model.potential!r} is not finite everywhere below |z| = "
                f"{heights[-1]:.3g}, the height up to which the force is tabulated for moving the "
                "particles. Rewrite the potential's function so that it does not overflow at "
                "large heights."
            )
        # Self-gravity sorts the particles by height, and needs workspace for that.
        to_sort = step_ratio.size if model.potential.has_self_gravity else 0
        order = np.tile(np.arange(to_sort, dtype=np.uint32), (2, 1))
        return motion.VerticalField(
            kinds,
            firsts,
            constants,
            tables,
            scale,
            step_ratio,
            order,
            heights=np.zeros(order.shape),
        )

    def is_tabulated(self, model: Model) -> bool:
        return any(type(term) not in _CLOSED_FORMS for term in model.potential.terms)

    def step_cost(self, model: Model) -> float:
        sorting = _SORT_NANOSECONDS if model.potential.has_self_gravity else 0
        return _TERM_NANOSECONDS * len(model.potential.terms) + sorting

    def shares_one_period(self, model: Model) -> bool:
        return orbits.share_a_period(
            model.snapshot_potential, np.abs(model.particles.z).max() or 1.0
        )

    def exact_period(self, field: motion.VerticalField, theta: Array) -> float | None:
        if field.kinds.max() > motion.UNIFORM:
            return None
        values = theta[field.first_parameter]
        omega2 = np.where(field.kinds == motion.HARMONIC, values**2, field.constants * values)
        return float(2 * np.pi / np.sqrt(omega2.sum()))

    # ForceOfChange

    def channels(self, constraint: Constraint) -> list[Channel]:
        bins = zip(*constraint.velocity_bins, strict=True)
        return [(constraint.power, low, high, constraint.heliocentric) for low, high in bins]

    def workspace(self, data: Observations, particles: int, cells: Cells) -> deposit.Locations:
        return deposit.Locations(np.zeros(particles, np.uint32), aligned(particles))

    def reached(self, model: Model, constraint: Constraint) -> Any:
        """Whether Φ at each kernel's nearest edge to the plane is below some particle's energy."""
        potential, rows = model.snapshot_potential, model.particles.rows
        members = constraint.mix(len(rows)) @ rows > 0
        nearest = np.maximum(np.abs(constraint.z + model.zsun) - constraint.kernel.reach, 0)
        return potential(nearest) < model.particles.energy(potential)[members].max(initial=0.0)

    def observer_scales(self, model: Model, *, weighted: bool) -> dict[str, float]:
        z, vz, _ = model.particles.arrays
        weights = model.particles.rows.sum(axis=0) if weighted else None
        height, velocity = (float(np.average(np.abs(x), weights=weights)) for x in (z, vz))
        return {"zsun": height, "vsun": velocity}

    def kernel_crossing(self, model: Model, data: Observations) -> float:
        return min(np.min(c.kernel.reach) for c in data)

    def largest_move(self, model: Model, data: Observations) -> float:
        return (
            np.abs(data.z + model.zsun).max() + _LAYER_THICKNESS * np.abs(model.particles.z).mean()
        )

    # The other methods

    def log_weight_basis(self, model: Model, process: GaussianProcess) -> tuple[Array, Array]:
        """The isothermal terms are 1 and the energy. The process runs over the orbits' actions."""
        particles, potential = model.particles, model.snapshot_potential
        energy, action = (
            x / np.average(x, weights=particles.w)
            for x in (particles.energy(potential), particles.action(potential))
        )
        smooth = process.basis(process.label(action, action.max())).T
        return np.array([np.ones_like(energy), energy]), smooth

    def smooth_distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> VerticalDistribution:
        return VerticalDistribution(start, data, process)

    def averaged_kernels(self, model: Model, constraint: Constraint) -> Array:
        return library.particle_kernels(model, constraint)

    def orbit_library(self, start: Model) -> library.VerticalLibrary:
        return library.VerticalLibrary(start)

    def isothermal(self, model: Model, data: Observations, sigma: float) -> Array:
        components = isothermal.Components(np.ones((1, 1)), np.full((1, 1), sigma))
        return isothermal.predict(data, model.potential, model.zsun, model.vsun, components)


def _levels_off(c: Constraint) -> bool:
    """Whether a density profile is clearly flat far from the plane.

    The profile counts as flat if under a tenth of the whole fall in ln(density) happens in the
    outer third of the heights. For an exponential that share is a third, and for a thin disc with
    a thick disc it is about a fifth.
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


DISC = Disc()

_POINTS = "z value error kernel covariance population"
for _kind in Density, DensityV2, MeanV2, MeanV:
    register(_kind, _POINTS)
register(Constraint, _POINTS, traits=("power", "per_star", "heliocentric", "label"))
register(VelocityHistogram, "edges value error z_range covariance population")
register(Particles, "z vz w")
register(potentials.Harmonic, "omega")
register(potentials.Halo, "halo_density")
register(potentials.Sheet, "surface_density scale_height")
register(potentials.Slab, "slab_density slab_height")
register(potentials.Sum, "addends")
register(Tabulated, "heights forces values")
register(SelfGravity, "mass_scale")
