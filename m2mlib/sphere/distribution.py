"""The smooth distribution function of a sphere. `shapes.py` has its prior.

All lengths here are in the data's own unit, so that a change of distance moves only the potential.
The coefficients are those of each population in turn, and then the sky's nuisances.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import Array
from ..compiled import labelled
from ..compiled.labelled import LEVEL, Nodes
from ..model.distributions import Misfit, SmoothDistribution, Trails
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from . import lattice, scales
from .custom_potentials import with_stars
from .grid import RADIAL_STEP, Grid
from .orbits import Orbits
from .shapes import Shapes
from .sky import Sky, background_note, has_background, initial_background
from .tables import gravity, pull_circular, tables_of, weighed
from .trails import SphericalTrails

HALF_LIGHT_IN_SPACE = 4 / 3  # the radius that holds half of the stars, over the projected one
_INNERMOST, _OUTERMOST = 0.03, 40  # the grid's least reach, in half-light radii
_BEYOND_THE_DATA = 6  # and in the farthest point's radius, since stars beyond it are in its sight
_CORE = 0.06  # in half-light radii; too little of the stars' mass is within to say how it lies
_SETTLING = 14  # rounds of making the stars' gravity theirs; each cuts the mismatch threefold


class SphericalDistribution(SmoothDistribution):
    """With its scales taken from `data`. `start` gives the number of populations and particles."""

    bent = True

    def __init__(self, start: Model, data: Observations, process: GaussianProcess) -> None:
        self.data, self.distance, self.count = data, start.distance, len(start.particles)
        layers = scales.layers(data, len(start.particles.rows))
        sizes, radii = [layer.radius for layer in layers], data.coordinate
        inner = max(min(_INNERMOST * min(sizes), radii.min()), _INNERMOST * min(sizes) / 10)
        farthest = max(np.max(c.R + c.kernel.reach) for c in data)
        outer = max(_OUTERMOST * max(sizes), _BEYOND_THE_DATA * farthest)
        self.size_in_sight = float(np.exp(np.mean(np.log(sizes))))
        self.pivot = self.size_in_sight * self.length(start.observer)
        self.grid = grid = Grid(inner, outer, scales.highest_dispersion(data, start))
        label = (grid.log_sites - grid.log_sites[0]) / np.ptp(grid.log_sites)
        self.shapes = [
            Shapes(grid.log_sites - np.log(size), label, total, process) for size, total in layers
        ]
        self.enclosing = grid.enclosing(_CORE * min(sizes))
        self.own = sum(shapes.size for shapes in self.shapes)
        self.observer_scales = {"distance": start.distance / 10}

    @cached_property
    def sky(self) -> Sky:
        return Sky(self.grid, self.data, len(self.shapes), self.distance, blurred=False)

    @cached_property
    def blurred_sky(self) -> Sky:
        return Sky(self.grid, self.data, len(self.shapes), self.distance, blurred=True)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.own + Sky.nuisances(self.data)

    @property
    def guessed(self) -> Any:  # type: ignore[override]
        return np.concatenate(
            [*(s.guessed for s in self.shapes), np.zeros(self.size - self.own, bool)]
        )

    @property
    def initial(self) -> Array:
        initial = np.zeros(self.size)
        for k, c in enumerate(filter(has_background, self.data), self.own):
            initial[k] = initial_background(c)
        return initial

    @property
    def region(self) -> str:
        return f"within {HALF_LIGHT_IN_SPACE * self.pivot:.3g} kpc"

    def mass_among_stars(self, term: Any) -> float:
        if term.self_gravitating:
            return term.total_mass / 2
        return float(term.mass_within(HALF_LIGHT_IN_SPACE * self.pivot))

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

    def sites(self, observer: Mapping[str, float]) -> Array:
        return self.grid.sites * self.length(observer)

    def shapes_at(self, coefficients: Array) -> list[tuple[Array, Array]]:
        """Each population's three functions, and their slopes."""
        rows = coefficients[: self.own].reshape(len(self.shapes), -1)
        return [shapes(row) for shapes, row in zip(self.shapes, rows, strict=True)]

    def misfit(
        self,
        terms: Sequence[Any],
        levels: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> Misfit:
        grid, nodes, sky, distance = self.grid, self.grid.nodes, self.sky, observer["distance"]
        shapes = self.shapes_at(coefficients)
        tables = [tables_of(grid, levels, values) for values, _ in shapes]
        found = [weighed(nodes, each) for each in tables]
        sums = np.array([sky.sums(each.mass.reshape(grid.shape)) for each in found])
        predicted, by_sums, by_nuisances = sky.predict(sums, distance, coefficients[self.own :])
        chi2, pull = self.data.pull(predicted)
        on_levels, on_coefficients = np.zeros(levels.size), []
        for table, masses, slopes, (_, by_coefficients) in zip(
            tables, found, by_sums, shapes, strict=True
        ):
            on_tables = np.zeros(table.shape)
            labelled.pull_tables(nodes, table, masses, sky.pull_masses(pull * slopes), on_tables)
            on_levels += pull_circular(grid, levels, on_tables)
            on_coefficients.append(
                on_tables[LEVEL:].ravel() @ by_coefficients.reshape(-1, by_coefficients.shape[-1])
            )
        on_observer = {}
        if "distance" in free:
            farther, _ = gravity(terms, self.sites({"distance": distance * (1 + 1e-6)}))
            by_logarithm = on_levels @ (farther - levels) / 1e-6 - pull @ (sky.fading * predicted)
            on_observer["distance"] = float(by_logarithm / distance)
        return Misfit(
            chi2,
            predicted,
            on_levels,
            on_observer,
            np.concatenate([*on_coefficients, by_nuisances @ pull]),
        )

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
        outside, own = gravity(terms, self.sites(observer))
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

        plummer = (grid.sites / np.hypot(grid.sites, self.size_in_sight)) ** 3
        circular2, shares = self.settle(
            model.potential.terms, model.observer, shells, plummer, _SETTLING
        )
        return [tables_of(grid, circular2, each) for each in shapes], shares

    def _orbits(self, model: Model, shares: Array) -> Orbits:
        sites = self.sites(model.observer)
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

    def at_particles(self, model: Model, coefficients: Array) -> Array:
        tables, _ = self._settled(model, coefficients)
        return self._weights(self._nodes_of(model, np.ones(len(model.particles))), tables)

    def seen_from(self, orbits: Model, model: Model) -> Model:
        position, velocity, w = orbits.particles.arrays
        farther = self.length(model.observer) / self.length(orbits.observer)
        return model.with_particles(position * farther, velocity, w)

    def realise(
        self, model: Model, coefficients: Array, *, count: int | None = None, phase: float = 0.0
    ) -> Model:
        """By default with as many particles as the start had. `phase` picks among even samples."""
        tables, shares = self._settled(model, coefficients)
        counts = np.exp([level for (level, *_), _ in self.shapes_at(coefficients)])
        stars = np.sum(counts / counts.sum(axis=1, keepdims=True), axis=0)
        particles, volumes = lattice.fill(
            self._orbits(model, shares),
            self.sites(model.observer),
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

    def trails(self, start: Model, model: Model, coefficients: Array) -> Trails:
        _, shares = self._settled(model, coefficients)
        return SphericalTrails(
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
        return moments | {"sites": self.sites(model.observer), "shares": shares}
