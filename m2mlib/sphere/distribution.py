"""A sphere's smooth distribution function: its likelihood, and particles that follow it.

This file joins the steps from the coefficients to the data:

| File | Step |
| --- | --- |
| `prior.py` | From the coefficients to three functions of an orbit's size |
| `phase_space.py` | From those functions and the potential to f at any point |
| `self_consistency.py` | The masses at the nodes of `grid.py`, with the stars' own gravity |
| `projection.py` | From the masses to sums over rings on the sky |
| `profile_prediction.py` | From the sums to profiles and counts |
| `star_likelihood.py` | From the sums to the likelihood of each single star |
| `orbit_averaging.py` | The same masses from orbiting particles, in place of the grid's nodes |

The grid's lengths are in the data's own unit, so a change of distance moves only the potential.
The coefficients are those of each population in turn, then the nuisance parameters of the profiles,
and then the nuisance parameters of each set of single stars.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..checks import Array
from ..model.distributions import LEAST_WEIGHT, FixedOrbits, LikelihoodGradients, SmoothDistribution
from ..model.findings import Finding
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from . import phase_space, profile_prediction, scales
from .constraints import Constraint
from .custom_potentials import SelfGravity, with_stars
from .grid import RADIAL_STEP, SPEEDS, Grid, sharpening
from .orbit_averaging import SphericalKernels, sample_groups
from .orbits import Orbits
from .particles import Particles
from .potentials import J_DIVERGENT_SLOPE, NFW, Potential
from .prior import BROAD, NEARLY_ISOTROPIC, PopulationPrior, functions_of
from .profile_prediction import ProfilePredictor, has_background
from .self_consistency import Gravity, Iteration, MassSolver, gravity_of
from .star_likelihood import Evaluation, StarLikelihood, nuisance_scales
from .star_velocities import StarVelocities

_INNERMOST, _OUTERMOST = 0.03, 40  # the grid's least range of radii, in half-light radii
# The grid also reaches this multiple of the farthest point's radius, to cover its line of sight.
_BEYOND_THE_DATA = 6
_CORE = 0.06  # in half-light radii; too little of the stars' mass is within to say how it lies
_LIKELIHOOD_UPDATES, _PRECISE_UPDATES = 5, 14  # of the self-gravity: in a fit, and for its results
_DISTANCE_STEP = 1e-6  # the relative finite-difference step
_AMPLITUDE_PRIOR_WIDTH = 5.0  # as a factor, for the prior that single stars give a mass
_MOST_AT_TOP_SPEED = 0.004  # the fraction for a Gaussian that has twice the grid's dispersion


def _radial_range(c: Constraint) -> tuple[float, float]:
    """The least and the greatest radius at which a constraint needs the model."""
    if isinstance(c, StarVelocities):
        return c.member_radii
    return c.R.min(), np.max(c.R + c.kernel.reach)


def _grid_for(data: Observations, start: Model, half_light_radii: list[float]) -> Grid:
    """A grid that covers every population and all the data, but for points at the very centre."""
    ranges = np.array([_radial_range(c) for c in data])
    usual_inner = _INNERMOST * min(half_light_radii)
    inner = np.clip(ranges.min(), usual_inner / 10, usual_inner)
    outer = max(_OUTERMOST * max(half_light_radii), _BEYOND_THE_DATA * ranges.max())
    return Grid(inner, outer, scales.highest_dispersion(data, start))


def _top_speed_penalty(masses: Array) -> tuple[float, Array]:
    """χ² = (s / s₀)² for the fraction s of the stars at the top speed, and ∂(-χ²/2) / ∂mass.

    A very heavy model loses its fast stars off the grid, and its slow stars alone can imitate a far
    lighter model. This penalty rules that out.
    """
    at_top_speed = np.zeros(masses.shape[1:])
    at_top_speed[SPEEDS - 1 :: SPEEDS] = 1
    total = masses.sum() + 1e-290
    fraction = np.sum(masses * at_top_speed) / total
    dlnL_dmasses = (fraction - at_top_speed) * fraction / (total * _MOST_AT_TOP_SPEED**2)
    return (fraction / _MOST_AT_TOP_SPEED) ** 2, dlnL_dmasses


class _Comparison(NamedTuple):
    """How well some masses on the grid fit the data. The gradients are of ln L = -χ²/2."""

    chi2: float
    predicted: Array  # (points,)
    dlnL_dmasses: Array  # (populations, radii × speeds, directions)
    dlnL_dnuisances: Array
    dlnL_dlog_distance: float  # through the proper motions alone, at fixed masses
    stars: dict[int, Evaluation]  # for each set of single stars, under its index in the data


class SphericalDistribution(SmoothDistribution):
    """The smooth f of a sphere, whose grid and prior take their scales from `data`.

    `start` gives the distance, and the numbers of populations and particles. Each of the prior's
    three functions carries the Gaussian `process`.
    """

    is_curved = True

    def __init__(self, start: Model, data: Observations, process: GaussianProcess) -> None:
        self.data, self.distance = data, start.distance
        self.particle_count = len(start.particles)
        self.observer_scales = {"distance": start.distance / 10}
        plummers = scales.plummer_fits(data, len(start.particles.rows))
        radii = [each.radius for each in plummers]
        self.mean_radius = float(np.exp(np.mean(np.log(radii))))
        self.pivot = self.mean_radius * self.length(start.observer)
        self.grid = grid = _grid_for(data, start, radii)
        anisotropy = BROAD if data.individual.any() else NEARLY_ISOTROPIC
        self.priors = [PopulationPrior(grid, each, process, anisotropy) for each in plummers]
        self.enclosing = grid.enclosed_mass_matrix(core=_CORE * min(radii))

        if data.individual.all():
            raise ValueError(
                "These data have stars' velocities but no light (the stars' surface density), "
                "and a mass needs both. Pass all the constraints that from_stars returned."
            )
        self.profiles = Observations(c for c in data if not c.individual)
        self.f_size = sum(prior.size for prior in self.priors)
        profile_nuisances = profile_prediction.contamination_of(self.profiles).width.size
        star_nuisances = [nuisance_scales(c).shape[1] for c in data if c.individual]
        # Where each group of coefficients ends: for f, for the profiles, and for each set of stars.
        self.ends = np.cumsum([self.f_size, profile_nuisances, *star_nuisances])
        self.size = int(self.ends[-1])
        nuisances = np.zeros(self.size - self.f_size, bool)
        self.centred_on_data = np.hstack([*(p.centred_on_data for p in self.priors), nuisances])

    @cached_property
    def solver(self) -> MassSolver:
        """Finds the masses at the grid's nodes. Any self-gravity starts as a Plummer sphere's."""
        shell = np.repeat(np.arange(self.grid.radii.size), SPEEDS)
        plummer = (self.grid.table_radii / np.hypot(self.grid.table_radii, self.mean_radius)) ** 3
        return MassSolver(self.grid, self.grid.nodes, shell, self.enclosing, plummer)

    @cached_property
    def predictor(self) -> ProfilePredictor:
        """Predicts the profiles from the masses at the grid's nodes."""
        populations = len(self.priors)
        return ProfilePredictor(self.grid, self.profiles, populations, self.distance, blurred=False)

    @cached_property
    def sample_predictor(self) -> ProfilePredictor:
        """Predicts the data from the masses of orbit samples, which are spread over the nodes."""
        return ProfilePredictor(self.grid, self.data, len(self.priors), self.distance, blurred=True)

    @cached_property
    def star_likelihoods(self) -> dict[int, StarLikelihood]:
        """The likelihood of each set of single stars, under its index in the data."""
        single = ((k, c) for k, c in enumerate(self.data) if c.individual)
        return {k: StarLikelihood(self.grid, c, len(self.priors)) for k, c in single}

    @property
    def initial(self) -> Array:
        initial = np.zeros(self.size)
        for k, c in enumerate(filter(has_background, self.data), start=self.f_size):
            initial[k] = profile_prediction.initial_background(c)
        return initial

    @property
    def region(self) -> str:
        return f"within {scales.HALF_LIGHT_IN_SPACE * self.pivot:.3g} kpc"

    def mass_among_stars(self, term: Potential) -> float:
        """The term's mass within the sphere that holds about half of the stars."""
        if isinstance(term, SelfGravity):
            return term.total_mass / 2
        return float(term.mass_within(scales.HALF_LIGHT_IN_SPACE * self.pivot))

    def automatic_priors(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """For single stars, the priors of the main term's amplitude and of a halo's inner slope.

        A few stars leave the inner slope to its prior, and from 1.5 up the J-factor has no value.
        So the slope's prior then ends at 1.5, unless the start is steeper.
        """
        if not self.data.individual.any():
            return {}
        priors = self._amplitude_prior(start, names)
        members = max(c.members.sum() for c in self.data if c.individual)
        if members <= scales.FEW_MEMBERS and "inner_slope" in names:
            index, _ = start.potential.owners["inner_slope"]
            term = start.potential.terms[index]
            if isinstance(term, NFW) and term.inner_slope < J_DIVERGENT_SLOPE:
                priors["inner_slope"] = scipy.stats.uniform(0, J_DIVERGENT_SLOPE)
        return priors

    def _amplitude_prior(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """A log-normal prior on the main term's density or mass, about Wolf's estimate.

        A few stars measure the mass so loosely that a prior about the start would bias the mass.
        The main term is the heaviest dark term, or with no dark matter the heaviest of all. At the
        prior's median, it makes up what the other terms leave of the estimate, and at least 10%.
        """
        terms = start.potential.terms
        masses = [self.mass_among_stars(term) for term in terms]
        main = max(range(len(terms)), key=lambda k: (terms[k].dark, masses[k]))
        for name, (index, name_in_term) in start.potential.owners.items():
            if name not in names or index != main:
                continue
            if scales.is_amplitude(terms[main], name_in_term, self.mass_among_stars):
                dispersion = scales.central_dispersion(self.data, self.distance)
                estimate = scales.wolf_mass(self.pivot, dispersion)
                wanted = max(estimate - (sum(masses) - masses[main]), estimate / 10)
                median = start.parameters[name] * wanted / masses[main]
                return {name: scipy.stats.lognorm(np.log(_AMPLITUDE_PRIOR_WIDTH), scale=median)}
        return {}

    def notes(self, coefficients: Array, errors: Array) -> list[Finding]:
        named = zip(self.data, self.data.names, strict=True)
        with_background = [(c, name) for c, name in named if has_background(c)]
        return [
            Finding(
                "background",
                profile_prediction.background_note(c, name, coefficients[k], errors[k]),
            )
            for k, (c, name) in enumerate(with_background, start=self.f_size)
        ]

    # The likelihood, by integrating f over the grid

    def length(self, observer: Mapping[str, float]) -> float:
        """The data's unit of length, in kpc."""
        return self.data[0].scales(observer["distance"])[0]

    def gravity_grid(self, observer: Mapping[str, float]) -> Array:
        """The grid's table radii, in kpc."""
        return self.grid.table_radii * self.length(observer)

    def gravity(self, term: Potential, coordinates: Array) -> Array:
        """v_c² at these radii. For `SelfGravity` it is G M / r, as if all the stars were within."""
        return np.add(*gravity_of([term], coordinates))

    def likelihood(
        self,
        terms: Sequence[Potential],
        gravity: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> LikelihoodGradients:
        """χ² = -2 ln L of the data, and the gradients of ln L by the chain rule.

        The calculation runs from the coefficients to the prior's functions, to the masses at the
        grid's nodes, and to χ². The gradients then take the same steps backward.
        """
        functions = functions_of(self.priors, coefficients)
        parts = Gravity(external=gravity, stars=np.zeros(gravity.size))
        if any(term.self_gravitating for term in terms):
            parts = gravity_of(terms, self.gravity_grid(observer))
        iterations = list(self.solver.iterate(functions, parts, _LIKELIHOOD_UPDATES))
        masses = np.array([f.mass for f in iterations[-1].populations])
        distance = observer["distance"]
        fit = self._compare(masses, distance, coefficients)

        dlnL_dparts, dlnL_dfunctions = self.solver.gradients(iterations, parts, fit.dlnL_dmasses)
        dlnL_dcoefficients = [
            gradient.ravel() @ each.jacobian.reshape(gradient.size, -1)
            for gradient, each in zip(dlnL_dfunctions, functions, strict=True)
        ]
        dlnL_dobserver = {}
        if "distance" in free:
            # At a greater distance, the same angles on the sky are at greater radii.
            farther_radii = self.gravity_grid({"distance": distance * (1 + _DISTANCE_STEP)})
            change = np.subtract(gravity_of(terms, farther_radii), parts)
            dlnL_dlog_d = np.vdot(dlnL_dparts, change) / _DISTANCE_STEP + fit.dlnL_dlog_distance
            dlnL_dobserver["distance"] = float(dlnL_dlog_d / distance)
        return LikelihoodGradients(
            chi2=fit.chi2,
            predicted=fit.predicted,
            dlnL_dgravity=dlnL_dparts.external,
            dlnL_dobserver=dlnL_dobserver,
            dlnL_dcoefficients=np.concatenate([*dlnL_dcoefficients, fit.dlnL_dnuisances]),
            dlnL_dself_gravity=dlnL_dparts.stars,
            details=partial(self._details, fit.stars),
        )

    def _compare(self, masses: Array, distance: float, coefficients: Array) -> _Comparison:
        """χ² of masses on the grid: that of the profiles, plus that of each set of single stars."""
        _, profile_nuisances, *star_nuisances = np.split(coefficients, self.ends[:-1])
        predictor = self.predictor
        prediction = predictor.predict(predictor.sums(masses), distance, profile_nuisances)
        chi2, dlnL_dp = self.profiles.chi2_and_gradient(prediction.value)
        dlnL_dmasses = np.array([predictor.mass_gradient(dlnL_dp * d) for d in prediction.dp_dsums])
        dlnL_dnuisances = [prediction.dp_dnuisances @ dlnL_dp]
        dlnL_dlog_distance = -dlnL_dp @ (predictor.distance_power * prediction.value)
        predicted = np.empty(self.data.size)
        predicted[~self.data.individual] = prediction.value

        stars = {}
        for (k, each), nuisances in zip(self.star_likelihoods.items(), star_nuisances, strict=True):
            stars[k] = each(masses, nuisances)
            chi2 += each.stars.deviances(stars[k].likelihood.value).sum()
            mass_gradient, nuisance_gradient = each.gradient(stars[k])
            dlnL_dmasses += mass_gradient
            dlnL_dnuisances.append(nuisance_gradient)
        if stars:
            penalty, mass_gradient = _top_speed_penalty(masses)
            chi2 += penalty
            dlnL_dmasses += mass_gradient
            likelihoods = [evaluation.likelihood.value for evaluation in stars.values()]
            predicted[self.data.individual] = np.hstack(likelihoods)
        return _Comparison(
            chi2, predicted, dlnL_dmasses, np.hstack(dlnL_dnuisances), dlnL_dlog_distance, stars
        )

    def _details(self, stars: dict[int, Evaluation]) -> dict[str, Array]:
        """The entries of `Fit.details` for each set of single stars."""
        details = {}
        for k, evaluation in stars.items():
            details[f"membership_{k}"] = self.data[k].weight * evaluation.likelihood.membership
            details[f"systemic_{k}"] = np.array([evaluation.systemic])
            details[f"dispersion_{k}"] = self.star_likelihoods[k].dispersions(evaluation)
        return details

    def _solve(self, model: Model, coefficients: Array) -> Iteration:
        """f on the grid in the model's potential, with any self-gravity iterated to convergence."""
        functions = functions_of(self.priors, coefficients)
        gravity = gravity_of(model.potential.terms, self.gravity_grid(model.observer))
        return self.solver.solve(functions, gravity, _PRECISE_UPDATES)

    def moments(self, model: Model, coefficients: Array) -> dict[str, Array]:
        """The moments that `profiles.py` defines, and the stars' mass profile for `with_stars`."""
        grid, solution = self.grid, self._solve(model, coefficients)
        mass = np.reshape([f.mass for f in solution.populations], (-1, *grid.shape)) / RADIAL_STEP
        return {
            "radii": grid.radii * self.length(model.observer),
            "stars": mass.sum(axis=(2, 3)),
            "radial": np.tensordot(mass, np.outer(grid.speeds**2, grid.cosines**2)),
            "tangential": np.tensordot(mass, np.outer(grid.speeds**2, 1 - grid.cosines**2)),
            "sites": self.gravity_grid(model.observer),
            "shares": solution.mass_fractions,
        }

    # The same f, with particles

    def _orbits(self, model: Model, solution: Iteration) -> Orbits:
        """The orbits in the model's potential, with any self-gravity as in `solution`."""
        radii = self.gravity_grid(model.observer)
        potential = with_stars(model.potential, {"sites": radii, "shares": solution.mass_fractions})
        return Orbits(potential, radii[0], radii[-1])

    def _particle_masses(self, model: Model, solution: Iteration, volumes: Array) -> Array:
        """f × `volumes` at the model's particles, of shape (populations, particles)."""
        particles, length = model.particles, self.length(model.observer)
        v2 = np.sum(particles.velocity**2, axis=0)
        l2 = (particles.angular_momentum / length) ** 2
        points = self.grid.points_at(particles.radius / length, v2, l2, volumes)
        tables = [f.table for f in solution.populations]
        return np.array([phase_space.evaluate(points, table).mass[:, 0] for table in tables])

    def f_at_particles(self, model: Model, coefficients: Array) -> Array:
        unit_volumes = np.ones(len(model.particles))
        return self._particle_masses(model, self._solve(model, coefficients), unit_volumes)

    def reweighted(self, orbits: FixedOrbits, model: Model, coefficients: Array) -> Model:
        """At another distance, the particles are first scaled to keep their angles on the sky."""
        position, velocity, w = orbits.model.particles.arrays
        scale = self.length(model.observer) / self.length(orbits.model.observer)
        scaled = orbits.model.with_particles(position * scale, velocity, w)
        return super().reweighted(orbits._replace(model=scaled), model, coefficients)

    def realiser(self, model: Model, coefficients: Array) -> Callable[[Model, Array], Model]:
        """New particles take long to make, so one set is reweighted for every draw."""
        return partial(self.reweighted, self.fixed_orbits(model, {}, coefficients))

    def realise(
        self, model: Model, coefficients: Array, *, count: int | None = None, phase: float = 0.0
    ) -> Model:
        """`model` with a quasi-random sample of new particles, whose weights are f × volume.

        By default there are as many particles as the start had. `phase` chooses among samples.
        """
        solution = self._solve(model, coefficients)
        # The particles are spread over the orbits as if all populations had equally many stars.
        stars = np.exp([each.values[0] for each in functions_of(self.priors, coefficients)])
        stars = np.sum(stars / stars.sum(axis=1, keepdims=True), axis=0)
        position, velocity, volumes = self._orbits(model, solution).quasi_random_sample(
            self.gravity_grid(model.observer), stars, count or self.particle_count, phase
        )
        model = replace(model, particles=Particles(position, velocity, np.ones(volumes.size)))
        volumes /= self.length(model.observer) ** 3
        w = self._particle_masses(model, solution, volumes) + LEAST_WEIGHT
        return model.with_weights(w if len(w) > 1 else w[0])

    def orbit_averaged_kernels(
        self, start: Model, model: Model, coefficients: Array
    ) -> SphericalKernels:
        """Run orbits that cover the whole grid, and so any particles of `start`."""
        grid, solution = self.grid, self._solve(model, coefficients)
        groups = sample_groups(grid, self._orbits(model, solution), self.length(model.observer))
        enclosing = self.enclosing @ sharpening(grid.radii.size)  # the samples are blurred in r
        return SphericalKernels(
            priors=self.priors,
            solver=MassSolver(
                grid, groups.points, groups.shell, enclosing, solution.mass_fractions
            ),
            to_grid=groups.to_grid,
            predictor=self.sample_predictor,
            gravity_grid=self.gravity_grid,
        )
