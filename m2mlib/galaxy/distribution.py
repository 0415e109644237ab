"""A galaxy's distribution function, as the weights of a library of orbits."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import scipy

from ..checks import Array
from ..model.distributions import (
    LibraryDistribution,
    LibraryKernels,
    LinearisedPrediction,
    PotentialShape,
)
from ..model.findings import Finding
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..numerics.matrices import times_matrix, times_vector
from ..numerics.quasi_random import quasi_random
from . import profiles, summary
from .kernels import ObservationOperator
from .maps import GRAVITY_ERROR, Maps
from .particles import at_random_phases
from .potentials import circular_speed_squared
from .prior import OrbitPrior

STEPS = 16_000  # of each orbit in a full run, which is about 150 periods
_SHORT_RUN = 1000  # steps, which tell whether an orbit passes through the map
PARTICLES = 8000  # half of which are reversed copies of the others
FEWEST_PARTICLES, MOST_PARTICLES = 1000, 32_000
_SHAPE_RADII = 10  # at which the circular speed is compared between potentials
_SHAPE_STEP = 0.12  # the rms relative change of v_c² over which the data are still nearly linear
_INCLINATION_STEP = 10.0  # the same for the inclination, in degrees
_SYSTEMIC_WIDTH = 0.25  # of its prior, in units of the median dispersion
SYSTEMIC, GRAVITY, MODES = 0, 1, slice(2, None)  # places among the coefficients
_LARGEST_LOG = 50.0  # of a weight over its guess, so that no trial step can overflow

ONE_INCLINATION = (
    "This potential has several Stars, which have to share one inclination. A fit would change "
    "the inclination of only one of them, so leave the inclinations out of free=."
)


class GalaxyDistribution(LibraryDistribution):
    """The coefficients are those of SYSTEMIC, of GRAVITY, and then of the MODES of the prior.

    The MGE is also the model of the stars' mass, so its errors make the gravity of a given mass a
    little uncertain. GRAVITY multiplies the force by 1 ± GRAVITY_ERROR to allow for that.
    """

    unmeasurable = ("inclination",)

    def __init__(self, start: Model, data: Observations, process: GaussianProcess) -> None:
        self.maps = maps = Maps.of(data)
        summary.check_together(start.potential, maps)
        count = int(np.clip(len(start.particles), FEWEST_PARTICLES, MOST_PARTICLES)) // 2
        self.prior = OrbitPrior(maps, start.potential.stars[0].inclination, count, process)
        self.size = MODES.start + self.prior.basis.shape[1]
        self.centred_on_data = np.arange(self.size) == SYSTEMIC
        self.observer_scales = {}
        self.systemic_width = _SYSTEMIC_WIDTH * np.median(maps.sigma.value)
        self.rough_systemic = maps.systemic
        arcsec = np.geomspace(maps.bins.resolution, maps.bins.reach, _SHAPE_RADII)
        self.shape_radii = arcsec * maps.light.kpc_per_arcsec

    @property
    def region(self) -> str:
        return f"within {self.maps.mass_radius:.3g} kpc"

    def mass_among_stars(self, term: Any) -> float:
        return float(term._mass(np.array(self.maps.mass_radius)))

    def automatic_priors(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """An inclination may be any at which the Gaussians can be deprojected."""
        if "inclination" not in names:
            return {}
        if len(start.potential.stars) > 1:
            raise ValueError(ONE_INCLINATION)
        least = max(start.lower_bounds["inclination"], self.maps.light.least_inclination)
        return {"inclination": scipy.stats.uniform(least, 90 - least)}

    def notes(self, coefficients: Array, errors: Array) -> list[Finding]:
        velocity, error = self.systemic(coefficients), self.systemic_width * errors[SYSTEMIC]
        systemic = f"The systemic velocity is {velocity:z.1f} ± {error:.1f} km/s."
        return [Finding("system-motion", systemic), Finding("orbit-prior", self.prior.description)]

    def errors(self, predicted: Array) -> Array:
        """The data's own errors, with any extra scatter of the kinematics added in quadrature."""
        kinematics, on_sky, in_space = self.maps
        scatters = zip(kinematics, self.maps.extra_scatter(predicted), strict=True)
        raised = [np.hypot(c.error, scatter) for c, scatter in scatters]
        return np.concatenate([*raised, on_sky.error, in_space.error])

    def details(self, coefficients: Array) -> dict[str, Array]:
        return {"systemic_velocity": np.array([self.systemic(coefficients)])}

    def systemic(self, coefficients: Array) -> float:
        """The systemic velocity in km/s."""
        return float(self.rough_systemic + self.systemic_width * coefficients[SYSTEMIC])

    def weights(self, coefficients: Array) -> Array:
        """w = w₀ exp(B c) in Lsun, for the orbits and then for their reversed copies."""
        g = times_vector(self.prior.basis, coefficients[MODES])
        return self.prior.guess * np.exp(np.clip(g, -_LARGEST_LOG, _LARGEST_LOG))

    def shape(self, terms: Sequence[Any]) -> PotentialShape:
        """The speed is the rms circular speed over the map, and the shape is v_c² over its mean."""
        squares = circular_speed_squared(terms, self.shape_radii)
        curve = squares / squares.mean() / (_SHAPE_STEP * np.sqrt(squares.size))
        inclination = next(term.inclination for term in terms if term.geometry == "galaxy")
        shape = np.append(curve, inclination / _INCLINATION_STEP)
        return PotentialShape(float(np.log(squares.mean()) / 2), shape)

    def run_orbits(
        self, model: Model, run_fraction: float, log_speed: float, expected: Array
    ) -> "GalaxyKernels":
        operator = ObservationOperator(self.maps, expected)
        return GalaxyKernels(self, operator, model, int(run_fraction * STEPS), log_speed)

    def realise(self, model: Model, coefficients: Array) -> Model:
        return with_particles_on_orbits(model, self.prior, self.weights(coefficients), phase=0.0)

    def reweighted(self, fitted: Model, model: Model, coefficients: Array) -> Model:
        """The velocities follow the circular speed, which keeps the particles near equilibrium."""
        speeds = [self.shape(each.potential.terms).log_speed for each in (fitted, model)]
        position, velocity, _ = fitted.particles.arrays
        scaled = velocity * np.exp(speeds[1] - speeds[0])
        return model.with_particles(position, scaled, self.weights(coefficients))


def with_particles_on_orbits(model: Model, prior: OrbitPrior, w: Array, phase: float) -> Model:
    """`model` with a particle on each orbit and each reversed copy. `phase` shifts them along."""
    state = prior.launched(model.potential)
    reversed_copies = state * [1, 1, 1, -1, -1, -1]
    sizes = np.tile(prior.sizes, 2)
    uniform = (quasi_random(sizes.size, 2) + phase) % 1
    moved = at_random_phases(model.potential, np.vstack([state, reversed_copies]), sizes, uniform).T
    return model.with_particles(moved[:3], moved[3:], w)


def fraction_in_map(model: Model, data: Observations, predicted: Array) -> Array:
    """The fraction of each particle's light that the map sees, from a short run of its orbit."""
    operator, potential = ObservationOperator(Maps.of(data), predicted), model.potential
    sizes, _ = model.particles.labels(potential)
    forward, _ = operator.average(potential, model.particles.state, sizes, _SHORT_RUN).kernels
    return operator.fraction_in_map(forward)


class GalaxyKernels(LibraryKernels):
    """The library's orbits in one model, with their velocities scaled to the speed `log_speed`."""

    def __init__(
        self,
        distribution: GalaxyDistribution,
        operator: ObservationOperator,
        model: Model,
        steps: int,
        log_speed: float,
    ) -> None:
        self.distribution, self.operator, self.log_speed = distribution, operator, log_speed
        potential, prior = model.potential, distribution.prior
        self.own_log_speed = distribution.shape(potential.terms).log_speed
        factor = np.exp(log_speed - self.own_log_speed)
        averaged = operator.average(
            potential, prior.launched(potential), prior.sizes, steps, factor
        )
        self.kernels = averaged.kernels.reshape(prior.guess.size, -1)
        self.cells = averaged.cells.astype(np.float32)
        self.cell_light = operator.cell_light(potential.stars[0].inclination)

    def linearised(self, log_speed: float, coefficients: Array) -> LinearisedPrediction:
        """The sums are Kᵀ w, so their derivatives by the modes' coefficients are Kᵀ diag(w) B."""
        distribution, basis = self.distribution, self.distribution.prior.basis
        operator, w = self.operator, distribution.weights(coefficients)
        speed_error = GRAVITY_ERROR / 2
        factor = np.exp(log_speed + speed_error * coefficients[GRAVITY] - self.log_speed)
        systemic = distribution.systemic(coefficients)
        found = operator.predict(times_matrix(w, self.kernels), self.cell_light, factor, systemic)
        dy_dothers = np.zeros((found.y.size, MODES.start))
        dy_dothers[: operator.mean.size, SYSTEMIC] = distribution.systemic_width
        dy_dothers[:, GRAVITY] = speed_error * found.dy_dlog_speed

        def jacobian() -> Array:
            dsums_dmodes = self.kernels.T @ (w.astype(np.float32)[:, None] * basis)
            return np.hstack([dy_dothers, found.dy_dsums.tocsr() @ dsums_dmodes])

        def gradient(dF_dy: Array) -> Array:
            dF_dw = times_vector(self.kernels, found.dy_dsums.T @ dF_dy)  # the force of change
            return np.append(np.einsum("i,ik", dF_dy, dy_dothers), times_matrix(w * dF_dw, basis))

        return LinearisedPrediction(found.y, found.dy_dlog_speed, jacobian, gradient)

    def halves(self, coefficients: Array) -> Array:
        operator, w = self.operator, self.distribution.weights(coefficients)
        is_first = np.arange(w.size) % (w.size // 2) < w.size // 4
        systemic = self.distribution.systemic(coefficients)
        sums = (times_matrix(2 * w * half, self.kernels) for half in (is_first, ~is_first))
        return np.array([operator.predict(x, self.cell_light, 1.0, systemic).y for x in sums])

    def moments(self, log_speed: float, coefficients: Array) -> dict[str, Array]:
        forward, backward = np.split(self.distribution.weights(coefficients), 2)
        radii = self.operator.shell_radii
        factor = np.exp(log_speed - self.own_log_speed)
        return profiles.shell_moments(radii, self.cells, forward, backward, factor)

    def notes(self, coefficients: Array) -> list[Finding]:
        in_map = self.operator.fraction_in_map(self.kernels)
        forward, backward = np.split(self.distribution.weights(coefficients) * in_map, 2)
        return summary.sense_of_rotation(self.distribution.maps, forward.sum(), backward.sum())
