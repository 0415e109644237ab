"""The smooth distribution function of a sphere. `shapes.py` has its prior.

All lengths here are in the data's own unit, so that a change of distance moves only the potential.
The coefficients are those of each population in turn, then the sky's nuisances, and then those of
each set of single stars.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from ..checks import Array
from ..model.distributions import (
    FixedOrbits,
    LikelihoodGradients,
    OrbitAveragedKernels,
    SmoothDistribution,
)
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..model.units import G
from . import quasi_random, scales
from .custom_potentials import with_stars
from .grid import RADIAL_STEP, Grid
from .grid_masses import GridMasses, OwnGravity
from .orbit_averaging import SphericalKernels
from .orbits import Orbits
from .phase_space import Nodes, gravity, tables_of, weighed
from .potentials import J_DIVERGENT_SLOPE, NFW
from .shapes import BROAD, NEARLY_ISOTROPIC, Shapes
from .sky import Sky, background_note, has_background, initial_background
from .star_likelihood import Evaluation, StarLikelihood, nuisance_scales

_INNERMOST, _OUTERMOST = 0.03, 40  # the grid's least reach, in half-light radii
_BEYOND_THE_DATA = 6  # and in the farthest point's radius, since stars beyond it are in its sight
_CORE = 0.06  # in half-light radii; too little of the stars' mass is within to say how it lies
_SETTLING = 14  # rounds of making the stars' gravity theirs; each cuts the mismatch threefold
_AMPLITUDE_BREADTH = 5.0  # a factor: the width of the prior that single stars give a mass


def _span(c: Any) -> tuple[float, float]:
    """The least and the greatest radius at which a constraint needs the model."""
    return c.member_radii if c.individual else (c.R.min(), np.max(c.R + c.kernel.reach))


class SphericalDistribution(SmoothDistribution):
    """With its scales taken from `data`. `start` gives the number of populations and particles."""

    is_curved = True

    def __init__(self, start: Model, data: Observations, process: GaussianProcess) -> None:
        self.data, self.distance, self.count = data, start.distance, len(start.particles)
        layers = scales.layers(data, len(start.particles.rows))
        sizes, spans = [layer.radius for layer in layers], np.array([*map(_span, data)])
        inner = max(min(_INNERMOST * min(sizes), spans.min()), _INNERMOST * min(sizes) / 10)
        farthest = spans.max()
        outer = max(_OUTERMOST * max(sizes), _BEYOND_THE_DATA * farthest)
        self.size_in_sight = float(np.exp(np.mean(np.log(sizes))))
        self.pivot = self.size_in_sight * self.length(start.observer)
        self.grid = grid = Grid(inner, outer, scales.highest_dispersion(data, start))
        label = (grid.log_sites - grid.log_sites[0]) / np.ptp(grid.log_sites)
        prior = BROAD if data.individual.any() else NEARLY_ISOTROPIC
        self.shapes = [
            Shapes(grid.log_sites - np.log(size), label, total, process, prior)
            for size, total in layers
        ]
        self.enclosing = grid.enclosing(_CORE * min(sizes))
        self.own = sum(shapes.size for shapes in self.shapes)
        self.observer_scales = {"distance": start.distance / 10}
        if data.individual.all():
            raise ValueError(
                "These data have stars' velocities but no light. Pass all that from_stars returned."
            )
        self.profiles = Observations(c for c in data if not c.individual)
        counts = [nuisance_scales(c).shape[1] for c in data if c.individual]
        # Where each group of coefficients ends: those of f, of the sky, and of each set of stars.
        self.ends = np.cumsum([self.own, Sky.nuisances(self.profiles), *counts])

    @cached_property
    def sky(self) -> Sky:
        return Sky(self.grid, self.profiles, len(self.shapes), self.distance, blurred=False)

    @cached_property
    def star_likelihoods(self) -> dict[int, StarLikelihood]:
        """For each constraint that holds single stars, under its place in the data."""
        single = ((k, c) for k, c in enumerate(self.data) if c.individual)
        return {k: StarLikelihood(self.grid, c, len(self.shapes)) for k, c in single}

    @cached_property
    def blurred_sky(self) -> Sky:
        return Sky(self.grid, self.data, len(self.shapes), self.distance, blurred=True)

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.ends[-1])

    @property
    def centred_on_data(self) -> Any:  # type: ignore[override]
        return np.concatenate(
            [*(s.centred_on_data for s in self.shapes), np.zeros(self.size - self.own, bool)]
        )

    @property
    def initial(self) -> Array:
        initial = np.zeros(self.size)
        for k, c in enumerate(filter(has_background, self.data), self.own):
            initial[k] = initial_background(c)
        return initial

    @property
    def region(self) -> str:
        return f"within {scales.HALF_LIGHT_IN_SPACE * self.pivot:.3g} kpc"

    def gravity(self, term: Any, sites: Array) -> Array:
        """The squared circular speed. For the stars' own gravity, it is as if all were within."""
        return (
            G * term.total_mass / sites
            if term.self_gravitating
            else term._circular_speed_squared(sites)
        )

    def automatic_priors(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """For single stars: those of the main term's amplitude, and of a halo's inner slope.

        A few stars leave the inner slope to its prior, and from 1.5 up the J-factor has no value.
        So their prior ends there, unless the start is steeper.
        """
        if not self.data.individual.any():
            return {}
        priors = self._amplitude_prior(start, names)
        members = max(c.members.sum() for c in self.data if c.individual)
        if (
            members <= scales.FEW_MEMBERS
            and "inner_slope" in names
            and start.parameters["inner_slope"] < J_DIVERGENT_SLOPE
        ):
            index, _ = start.potential.owners["inner_slope"]
            if isinstance(start.potential.terms[index], NFW):
                priors["inner_slope"] = scipy.stats.uniform(0, J_DIVERGENT_SLOPE)
        return priors

    def _amplitude_prior(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """Centre the prior of the main term's density or mass on Wolf's estimate.

        A few stars measure the mass so loosely that a prior about the start would pull it there.
        The main term is the heaviest dark one, or with no dark matter the heaviest of all.
        """
        terms = start.potential.terms
        masses = [self.mass_among_stars(term) for term in terms]
        main = max(range(len(terms)), key=lambda k: (terms[k].dark, masses[k]))
        for name, (index, own) in start.potential.owners.items():
            if (
                name in names
                and index == main
                and scales.is_amplitude(terms[main], own, self.mass_among_stars)
            ):
                dispersion = scales.central_dispersion(self.data, self.distance)
                total, others = scales.wolf_mass(self.pivot, dispersion), sum(masses) - masses[main]
                wanted = max(total - others, total / 10)
                centre = start.parameters[name] * wanted / masses[main]
                return {name: scipy.stats.lognorm(np.log(_AMPLITUDE_BREADTH), scale=centre)}
        return {}

    def mass_among_stars(self, term: Any) -> float:
        if term.self_gravitating:
            return term.total_mass / 2
        return float(term.mass_within(scales.HALF_LIGHT_IN_SPACE * self.pivot))

    def notes(self, coefficients: Array, errors: Array) -> list[str]:
        named = zip(self.data, self.data.names, strict=True)
        profiles = [(c, name) for c, name in named if has_background(c)]
        return [
            background_note(c, name, coefficients[k], errors[k])
            for k, (c, name) in enumerate(profiles, self.own)
        ]

    def length(self, observer: Mapping[str, float]) -> float:
        """The kpc in the data's unit."""
        return self.data[0].scales(observer["distance"])[0]

    def gravity_grid(self, observer: Mapping[str, float]) -> Array:
        return self.grid.sites * self.length(observer)

    def shapes_at(self, coefficients: Array) -> list[tuple[Array, Array]]:
        """Each population's three functions, and their slopes."""
        rows = coefficients[: self.own].reshape(len(self.shapes), -1)
        return [shapes(row) for shapes, row in zip(self.shapes, rows, strict=True)]

    def likelihood(
        self,
        terms: Sequence[Any],
        levels: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> LikelihoodGradients:
        distance, shapes = observer["distance"], self.shapes_at(coefficients)
        own = None
        if any(term.self_gravitating for term in terms):
            levels, own_levels = gravity(terms, self.gravity_grid(observer))
            own = OwnGravity(own_levels, self._plummer_shares, self.enclosing)
        on_grid = GridMasses(self.grid, [values for values, _ in shapes], levels, own)
        masses = on_grid.masses

        _, sky_nuisances, *star_nuisances = np.split(coefficients, self.ends[:-1])
        sums = self.sky.sums(masses.reshape(-1, *self.grid.shape))
        profiles, slopes_in_sums, slopes = self.sky.predict(sums, distance, sky_nuisances)
        chi2, dlnL_dprofiles = self.profiles.chi2_and_gradient(profiles)
        dlnL_dmasses = np.array(
            [self.sky.pull_masses(dlnL_dprofiles * each) for each in slopes_in_sums]
        )
        dlnL_dnuisances = [slopes @ dlnL_dprofiles]
        predicted = np.empty(self.data.size)
        predicted[~self.data.individual] = profiles

        stars = {}
        for (k, likelihood), nuisances in zip(
            self.star_likelihoods.items(), star_nuisances, strict=True
        ):
            stars[k] = found = likelihood(masses, nuisances)
            chi2 += likelihood.c.deviances(found.likelihood.value).sum()
            stars_dlnL_dmasses, stars_dlnL_dnuisances = likelihood.gradient(found)
            dlnL_dmasses += stars_dlnL_dmasses
            dlnL_dnuisances.append(stars_dlnL_dnuisances)
        if stars:
            penalty, penalty_gradient = on_grid.too_fast()
            chi2 += penalty
            dlnL_dmasses += penalty_gradient
            predicted[self.data.individual] = np.hstack(
                [x.likelihood.value for x in stars.values()]
            )

        dlnL_dlevels, dlnL_down_levels, dlnL_dshapes = on_grid.gradients(dlnL_dmasses)
        dlnL_df = [
            gradient.ravel() @ shape_slopes.reshape(gradient.size, -1)
            for gradient, (_, shape_slopes) in zip(dlnL_dshapes, shapes, strict=True)
        ]
        dlnL_dobserver = {}
        if "distance" in free:
            farther, own_farther = gravity(
                terms, self.gravity_grid({"distance": distance * (1 + 1e-6)})
            )
            change = dlnL_dlevels @ (farther - levels)
            change += 0.0 if own is None else dlnL_down_levels @ (own_farther - own.circular2)
            fading = dlnL_dprofiles @ (self.sky.fading * profiles)
            dlnL_dobserver["distance"] = float((change / 1e-6 - fading) / distance)
        return LikelihoodGradients(
            chi2,
            predicted,
            dlnL_dlevels,
            dlnL_dobserver,
            np.concatenate([*dlnL_df, *dlnL_dnuisances]),
            dlnL_down_levels,
            partial(self._details, stars),
        )

    def _details(self, stars: dict[int, Evaluation]) -> dict[str, Array]:
        details = {}
        for k, found in stars.items():
            likelihood = self.star_likelihoods[k]
            details[f"membership_{k}"] = likelihood.c.weight * found.likelihood.membership
            details[f"systemic_{k}"] = np.array([found.systemic])
            details[f"dispersion_{k}"] = likelihood.dispersions(found)
        return details

    @cached_property
    def _plummer_shares(self) -> Array:
        return (self.grid.sites / np.hypot(self.grid.sites, self.size_in_sight)) ** 3

    def settle(
        self,
        terms: Sequence[Any],
        observer: Mapping[str, float],
        shells: Callable[[Array], Array],
        shares: Array,
        rounds: int,
    ) -> tuple[Array, Array]:
        """The squared circular speeds, and the share of the stars' mass within each site.

        With self-gravity, `shells` gives the mass at each radius for such speeds, and the `shares`
        are improved for some `rounds`.
        """
        outside, own = gravity(terms, self.gravity_grid(observer))
        for _ in range(rounds if own.any() else 0):
            within = np.maximum(self.enclosing @ shells(outside + own * shares), 1e-300)
            shares = np.maximum(within / within[-1], 1e-12)
        return outside + own * shares, shares

    def _settled(self, model: Model, coefficients: Array) -> tuple[list[Array], Array]:
        """Each population's tables, and the stars' shares, on the grid's own nodes."""
        grid, shapes = self.grid, [values for values, _ in self.shapes_at(coefficients)]

        def shells(circular2: Array) -> Array:
            masses = [weighed(grid.nodes, tables_of(grid, circular2, each)).mass for each in shapes]
            return np.reshape(masses, (len(shapes), grid.radii.size, -1)).sum(axis=(0, 2))

        circular2, shares = self.settle(
            model.potential.terms, model.observer, shells, self._plummer_shares, _SETTLING
        )
        return [tables_of(grid, circular2, each) for each in shapes], shares

    def _orbits(self, model: Model, shares: Array) -> Orbits:
        sites = self.gravity_grid(model.observer)
        return Orbits(
            with_stars(model.potential, {"sites": sites, "shares": shares}), sites[0], sites[-1]
        )

    def _weights(self, nodes: Nodes, tables: list[Array]) -> Array:
        return np.array([weighed(nodes, each).mass.ravel() for each in tables])

    def _nodes_of(self, model: Model, volumes: Array) -> Nodes:
        particles, length = model.particles, self.length(model.observer)
        speed2 = np.sum(particles.velocity**2, axis=0)
        l2 = (particles.angular_momentum / length) ** 2
        return self.grid.nodes_at(particles.radius / length, speed2, l2, volumes)

    def f_at_particles(self, model: Model, coefficients: Array) -> Array:
        tables, _ = self._settled(model, coefficients)
        return self._weights(self._nodes_of(model, np.ones(len(model.particles))), tables)

    def reweighted(self, orbits: FixedOrbits, model: Model, coefficients: Array) -> Model:
        """At another distance, the particles are first scaled to keep their angles on the sky."""
        position, velocity, w = orbits.model.particles.arrays
        stretch = self.length(model.observer) / self.length(orbits.model.observer)
        scaled = orbits.model.with_particles(position * stretch, velocity, w)
        return super().reweighted(orbits._replace(model=scaled), model, coefficients)

    def realiser(self, model: Model, coefficients: Array) -> Callable[[Model, Array], Model]:
        """New particles take long to make, so one set is reweighted for every draw."""
        return partial(self.reweighted, self.fixed_orbits(model, model, coefficients))

    def realise(
        self, model: Model, coefficients: Array, *, count: int | None = None, phase: float = 0.0
    ) -> Model:
        """By default with as many particles as the start had. `phase` picks among even samples."""
        tables, shares = self._settled(model, coefficients)
        counts = np.exp([level for (level, *_), _ in self.shapes_at(coefficients)])
        stars = np.sum(counts / counts.sum(axis=1, keepdims=True), axis=0)
        particles, volumes = quasi_random.fill(
            self._orbits(model, shares),
            self.gravity_grid(model.observer),
            stars,
            count or self.count,
            phase,
        )
        model = replace(model, particles=particles)
        w = (
            self._weights(self._nodes_of(model, volumes / self.length(model.observer) ** 3), tables)
            + 1e-300
        )
        return model.with_weights(w if len(w) > 1 else w[0])

    def orbit_averaged_kernels(
        self, start: Model, model: Model, coefficients: Array
    ) -> OrbitAveragedKernels:
        _, shares = self._settled(model, coefficients)
        return SphericalKernels(
            self, self._orbits(model, shares), self.length(model.observer), shares
        )

    def moments(self, model: Model, coefficients: Array) -> dict[str, Array]:
        """For each population, its mass in a unit of ln r, and that times ⟨v_r²⟩ and ⟨v_t²⟩."""
        grid, (tables, shares) = self.grid, self._settled(model, coefficients)
        mass = self._weights(grid.nodes, tables).reshape(-1, *grid.shape) / RADIAL_STEP
        weights = (
            np.outer(grid.speeds**2, grid.cosines**2),
            np.outer(grid.speeds**2, 1 - grid.cosines**2),
        )
        radial, tangential = (np.tensordot(mass, each, 2) for each in weights)
        radii = grid.radii * self.length(model.observer)
        moments = {
            "radii": radii,
            "stars": mass.sum(axis=(2, 3)),
            "radial": radial,
            "tangential": tangential,
        }
        return moments | {"sites": self.gravity_grid(model.observer), "shares": shares}
