"""A model: particles, the potential that they orbit in, and the observer who sees them.

A model belongs to one `Geometry`, such as a disc or a sphere. `interfaces.py` lists what else a
geometry can offer.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Units
from .constraints import BaseConstraint
from .findings import Finding
from .observations import Observations
from .registry import GEOMETRIES

if TYPE_CHECKING:
    from astropy.units import Quantity

_TAKEN = {"chi2", "time", "weights", "chain", "draw"}
_SUMS: dict[str, type] = {}  # by geometry


def sum_of(terms: Iterable[Any]) -> Any:
    """The potential that has these terms, of which there is at least one."""
    return functools.reduce(operator.add, terms)


@dataclass(frozen=True)
class BasePotential:
    """A frozen dataclass whose fields are its parameters, and which defines `_energy`."""

    geometry: ClassVar[str]
    includes: ClassVar[tuple[str, ...]] = ()  # other geometries whose terms may be added to it
    self_gravitating: ClassVar[bool] = False  # whether the particles make it
    units: ClassVar[dict[str, Units]] = {}
    # Of the parameters whose automatic prior is uniform:
    ranges: ClassVar[dict[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        self._check_names(self.parameters)
        for name, value in self.parameters.items():
            value = checks.positive(
                name, value, self.units.get(name, checks.PURE), or_zero=name in self.ranges
            )
            checks.set_frozen(self, **{name: value})

    def _check_names(self, names: Iterable[str]) -> None:
        """Refuse parameter names that a result could not tell from its other contents."""
        for name in names:
            if not name.isidentifier() or name in _TAKEN | GEOMETRIES[self.geometry].taken_names:
                raise ValueError(
                    f"A parameter cannot be called {name!r}: its name must be a Python identifier "
                    "that models and results do not already use for something else. Choose "
                    "another name."
                )

    @property
    def parameters(self) -> dict[str, float]:
        """The potential's parameters, as a dictionary from each name to its value.

        A fit can free any of these names. The values are plain numbers, in the units that the
        potential's class documents. In a sum of potentials, a name that repeats gets the ending
        `_2`, `_3` and so on.
        """
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def lower_bounds(self) -> dict[str, float]:
        """What each parameter has to stay above."""
        return dict.fromkeys(self.parameters, 0.0)

    @property
    def upper_bounds(self) -> dict[str, float]:
        """The greatest value of each parameter that has one."""
        return {}

    @property
    def terms(self) -> tuple[Any, ...]:
        """The potentials that this one is the sum of."""
        return (self,)

    @property
    def owners(self) -> dict[str, tuple[int, str]]:
        """For each parameter, the term that it belongs to and its name there."""
        owners: dict[str, tuple[int, str]] = {}
        for index, term in enumerate(self.terms):
            for own in term.parameters:
                name, repeat = own, 1
                while name in owners:
                    repeat += 1
                    name = f"{own}_{repeat}"
                owners[name] = index, own
        return owners

    def parameters_of(self, terms: list[Any]) -> tuple[str, ...]:
        """The names of the parameters that belong to these of its terms."""
        places = [k for k, own in enumerate(self.terms) if any(own is term for term in terms)]
        return tuple(name for name, (index, _) in self.owners.items() if index in places)

    @property
    def parameter_units(self) -> dict[str, Units]:
        """The units of each parameter, which for a user's own function are not known."""
        return {
            name: self.terms[index].units.get(own, checks.PURE)
            for name, (index, own) in self.owners.items()
        }

    @property
    def mass_parameters(self) -> list[str]:
        """The parameters that are masses or densities. With any, lengths have to be in kpc."""
        return [name for name, (unit, *_) in self.parameter_units.items() if "Msun" in unit]

    def oversized_lengths(self, size: float) -> list[Finding]:
        """A finding for each of the potential's lengths far beyond the system's `size` in kpc."""
        units = self.parameter_units
        return [
            Finding(
                "oversized-length",
                f"{name} = {value:g} kpc is over {_OVERSIZED} times the size of the system that "
                f"the data cover, which is {size:.3g} kpc. A plain number is taken as kpc. If you "
                f"meant pc, the result is wrong: give {name} in kpc or as a Quantity.",
                (name,),
            )
            for name, value in self.parameters.items()
            if units[name] == checks.LENGTH and value > _OVERSIZED * size > 0
        ]

    def with_parameters(self, **values: float) -> Self:
        """Return a copy of the potential with some parameters changed.

        Parameters
        ----------
        **values : float or Quantity
            The new values, under names from `parameters`, in the units that the potential's class
            documents. The parameters of your own function must be plain numbers.

        Returns
        -------
        Potential
            A potential of the same kind. The original is unchanged.

        Raises
        ------
        ValueError
            If a name is not among `parameters`, or a value is not allowed.

        Examples
        --------
        >>> m2m.Sheet(40.0, 0.2).with_parameters(surface_density=50.0)
        Sheet(surface_density=50.0, scale_height=0.2)
        """
        checks.known("parameter", values, self.parameters)
        return dataclasses.replace(self, **values)

    def _unchecked(self, values: dict[str, float]) -> Self:
        """`with_parameters` for values known to be valid, in a tenth of the time."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **values)
        return changed

    @property
    def has_self_gravity(self) -> bool:
        """Whether any term of the potential is the gravity of the particles themselves."""
        return any(term.self_gravitating for term in self.terms)

    def made_by(self, particles: Any) -> Any:
        """This term as `particles` make it now, which for most terms is the term itself."""
        return self

    def __add__(self, other: BasePotential) -> BasePotential:
        """Add two potentials, as in `stars + halo`.

        Parameters
        ----------
        other : Potential
            A potential of the same kind of system: a disc's for a disc, and a sphere's for a
            sphere. A sphere's potential, such as a halo or a black hole, may also be added to a
            galaxy's, and the sum is then a galaxy's potential.

        Returns
        -------
        Potential
            The sum, which has the parameters of all its terms. A parameter's name that repeats
            gets the ending `_2`, `_3` and so on, from left to right.

        Raises
        ------
        ValueError
            If the two potentials are of systems that cannot be combined.

        Examples
        --------
        >>> list((m2m.Sheet(30.0, 0.3) + m2m.Sheet(12.0, 0.1)).parameters)
        ['surface_density', 'scale_height', 'surface_density_2', 'scale_height_2']
        """
        checks.instance("what is added to a potential", other, BasePotential, "another potential")
        wider, narrower = (other, self) if self.geometry in other.includes else (self, other)
        if narrower.geometry not in (wider.geometry, *wider.includes):
            raise ValueError(
                f"These potentials cannot be added: {self!r} is of a {self.geometry}, but "
                f"{other!r} is of a {other.geometry}. A sphere's potentials are in m2mlib.sphere, "
                "a galaxy's in m2mlib.galaxy, and a disc's in m2mlib itself."
            )
        return _SUMS[wider.geometry](self.terms + other.terms)

    def _energy(self, z: Array, /) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _energy(z).")

    def _force(self, z: Array, /) -> Array:
        """-dΦ/dz, by a central difference of the fourth order."""
        step = np.where(z == 0, 1.0, 1e-3 * z)
        near = self._energy(z - step) - self._energy(z + step)
        far = self._energy(z - 2 * step) - self._energy(z + 2 * step)
        return np.where(z == 0, 0.0, (8 * near - far) / (12 * step))


@dataclass(frozen=True, repr=False)
class SumOfTerms(BasePotential):
    """A sum of potentials, as `+` makes it. Each geometry has one subclass."""

    addends: tuple[Any, ...]

    def __init_subclass__(cls) -> None:
        _SUMS[cls.geometry] = cls

    def __post_init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.addends))

    @property
    def terms(self) -> tuple[Any, ...]:
        return self.addends

    @property
    def parameters(self) -> dict[str, float]:
        return {name: self.terms[i].parameters[own] for name, (i, own) in self.owners.items()}

    @property
    def lower_bounds(self) -> dict[str, float]:
        return {name: self.terms[i].lower_bounds[own] for name, (i, own) in self.owners.items()}

    @property
    def upper_bounds(self) -> dict[str, float]:
        bounds = {
            name: self.terms[i].upper_bounds.get(own) for name, (i, own) in self.owners.items()
        }
        return {name: bound for name, bound in bounds.items() if bound is not None}

    def with_parameters(self, **values: float) -> Self:
        checks.known("parameter", values, self.owners)
        terms = list(self.addends)
        for name, value in values.items():
            index, own = self.owners[name]
            terms[index] = terms[index].with_parameters(**{own: value})
        return type(self)(tuple(terms))

    def _energy(self, z: Array) -> Array:
        return sum((term._energy(z) for term in self.addends[1:]), self.addends[0]._energy(z))

    def _force(self, z: Array) -> Array:
        return sum((term._force(z) for term in self.addends[1:]), self.addends[0]._force(z))


_OVERSIZED = 300  # a length in pc that is taken as kpc is 1,000 times too large
MAX_PARTICLES = 10**8
_TRACKED_WEIGHTS = 10
_KERNELS_AT_ONCE = 2**18  # particles × points, which bounds the memory of a prediction
_ANY_UNIT = checks.LENGTH + checks.VELOCITY  # for a zero that the geometry does not use
T = TypeVar("T")


class BaseParticles:
    """Weighted points in phase space. The last axis of every array runs over the particles.

    A geometry's subclass is a dataclass of the `fields`.
    """

    w: Any
    geometry: ClassVar[str]
    fields: ClassVar[tuple[str, str, str]]  # the names of the position, velocity and weight

    def _checked_weights(self, count: int) -> Array:
        w = checks.array("w", self.w)
        if w.ndim != 2 or w.shape[1] != count:
            w = checks.vector("w", w, size=count)
        checks.require("w", w, w >= 0, "zero or positive")
        if not np.all(w.any(axis=-1)):
            raise ValueError("All of a population's weights are zero. Start from positive weights.")
        return w

    def __len__(self) -> int:
        return self.w.shape[-1]

    def __repr__(self) -> str:
        return f"Particles({len(self):,} particles, total weight {self.w.sum():.4g})"

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The positions, velocities and weights."""
        position, velocity, w = (getattr(self, name) for name in self.fields)
        return position, velocity, w

    @property
    def rows(self) -> Array:
        """The weights in the shape (populations, particles), even for one population."""
        return np.atleast_2d(self.w)

    @property
    def tracked(self) -> Any:
        """The numbers of the few particles whose weights a fit's history follows."""
        return np.unique(np.linspace(0, len(self) - 1, _TRACKED_WEIGHTS).astype(int))

    @property
    def dispersion(self) -> float:
        """The root-mean-square velocity along one axis."""
        _, velocity, _ = self.arrays
        squares = np.mean(np.atleast_2d(velocity) ** 2, axis=0)
        return float(np.sqrt(np.average(squares, weights=self.rows.sum(axis=0))))

    def energy(self, potential: Any) -> Array:
        """Each particle's energy per unit mass."""
        raise NotImplementedError

    def period(self, potential: Any) -> Array:
        """Each particle's orbital period."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class BaseParticles3D(BaseParticles):
    """Particles whose `position` and `velocity` have the shape (3, particles)."""

    position: Array
    velocity: Array
    w: Array

    fields = "position", "velocity", "w"

    def __post_init__(self) -> None:
        position = checks.array("position", self.position, checks.LENGTH)
        velocity = checks.array("velocity", self.velocity, checks.VELOCITY)
        shapes, expected = {position.shape, velocity.shape}, (3, position.size // 3)
        if shapes != {expected}:
            raise ValueError(
                f"position and velocity have the shapes {position.shape} and {velocity.shape}. "
                "Give both the shape (3, particles)."
            )
        w = self._checked_weights(position.shape[1])
        checks.set_frozen(self, position=position, velocity=velocity, w=w)

    @property
    def radius(self) -> Array:
        """Each particle's distance from the centre in space, in kpc, of shape (particles,)."""
        return np.sqrt(np.sum(self.position**2, axis=0) + 1e-200)


def resampled(w: Array, count: int, random: np.random.Generator) -> Any:
    """The numbers of `count` particles, which are chosen in proportion to their weights `w`.

    They are at evenly spaced quantiles, with one random offset, which is systematic resampling.
    """
    quantiles = (np.arange(count) + random.uniform(0, 0.99)) / count
    return np.searchsorted(np.cumsum(w) / w.sum(), quantiles)


P = TypeVar("P", bound=BaseParticles)
V = TypeVar("V", bound=BasePotential)


class Geometry(ABC):
    """A kind of stellar system. Making an instance of a subclass registers it under its `name`."""

    name: str  # the `geometry` of its particles, potentials and constraints
    particles: type[BaseParticles]
    observer: ClassVar[dict[str, checks.Units]]  # the fields of Model that place its observer
    observer_floor = -np.inf  # what those have to stay above
    always_printed: tuple[str, ...] = ()  # those that a fit prints even if they are fixed at 0

    def __init__(self) -> None:
        GEOMETRIES[self.name] = self

    @property
    def taken_names(self) -> set[str]:
        """The names that a parameter of a potential cannot have."""
        return {*self.observer, *self.particles.fields}

    def require(self, interface: type[T], what: str) -> T:
        """This geometry as an `interface`, or an error that says `what` it does not support."""
        if isinstance(self, interface):
            return self
        raise ValueError(
            f"{what} is not available for a {self.name}. Choose another method or other options."
        )

    @abstractmethod
    def guess(
        self, data: Observations, potential: Any, n: int | None, rng: checks.Seed, distance: Any
    ) -> Model:
        """See `Model.guess`."""

    def predict(self, model: Model, data: Observations | BaseConstraint) -> Array:
        """See `Model.predict`. By default it sums the kernels over the particles where they are."""
        if not isinstance(data, BaseConstraint):
            return np.concatenate([self.predict(model, constraint) for constraint in data])
        total, stars = model.sums(data)
        return total / np.where(stars > 0, stars, np.nan) if data.per_star else total

    @abstractmethod
    def period(self, model: Model, multiple: float) -> float:
        """The period of an orbit with a `multiple` of the typical energy.

        It sets the time step. A geometry whose fast orbits subdivide their steps ignores
        the `multiple`.
        """

    @abstractmethod
    def check_free(self, names: list[str], data: Observations) -> None:
        """Raise if nothing in the data depends on one of these parameters."""

    @abstractmethod
    def unmeasurable(self, names: list[str], data: Observations) -> dict[str, str]:
        """For each of these parameters that such data cannot measure, the reason."""

    @abstractmethod
    def as_table(self, term: Any, model: Model) -> BasePotential:
        """What a file keeps of a term of the model's potential whose code it cannot hold."""


class RadialProfiles(ABC):
    """The interface of a geometry whose models have `Model.profiles`."""

    @abstractmethod
    def moments(self, model: Model) -> dict[str, Array]:
        """The particles' velocity moments, in the form of `SmoothDistribution.moments`."""

    @abstractmethod
    def profiles(
        self, moments: Mapping[str, Array], potential: Any, r: Any, population: int
    ) -> dict[str, Array]:
        """`Model.profiles`, from the moments of a model or of a draw."""

    @abstractmethod
    def with_self_gravity(self, potential: Any, moments: Mapping[str, Array]) -> BasePotential:
        """`potential`, with any self-gravity as a smooth f with these `moments` makes it."""


def _check_alike(geometry: Geometry, subject: str, other: str, what: str) -> None:
    if geometry.name != other:
        raise ValueError(
            f"A model and its data must be of one kind of system. Here {subject} of a "
            f"{geometry.name}, but {what} is of a {other}. A sphere's classes are in "
            "m2mlib.sphere, a galaxy's in m2mlib.galaxy, and a disc's in m2mlib itself."
        )


@dataclass(frozen=True, eq=False)
class Model(Generic[P, V]):
    """A stellar system: weighted particles, the potential that they orbit in, and the observer.

    The system is a disc (its vertical structure), a sphere (a star cluster or a dwarf galaxy), or
    an axisymmetric galaxy. The particles and the potential must be of the same kind: a disc's
    classes are in `m2mlib` itself, and the others in `m2mlib.sphere` and `m2mlib.galaxy`.

    The usual way to make a model is `Model.guess(data)`, whose result is a start for `fit`. A
    model never changes: `with_parameters` and `with_weights` return copies.

    Parameters
    ----------
    particles : Particles, sphere.Particles or galaxy.Particles
        The particles, which stand for the observed (tracer) stars.
    potential : Potential, sphere.Potential or galaxy.Potential
        The gravitational potential of all the mass.
    zsun : float or Quantity, default 0.0
        For a disc only: the Sun's height above the mid-plane, in kpc. A data point at the height z
        above the Sun is at z + zsun above the plane.
    vsun : float or Quantity, default 0.0
        For a disc only: the Sun's vertical velocity in km/s, positive toward greater z.
    distance : float or Quantity, default 0.0
        For a sphere only: its distance from the observer, in kpc. Only data in angles or in proper
        motions need a distance, and 0 means that none is given. A galaxy's distance belongs to its
        `galaxy.MGE`.

    Raises
    ------
    ValueError
        If the particles, the potential and the observer's parameters are not all of one kind of
        system.

    Examples
    --------
    >>> potential = m2m.Harmonic(omega=70.0)
    >>> particles = m2m.Particles.isothermal(1000, sigma=12.0, potential=potential, rng=1)
    >>> model = m2m.Model(particles, potential, zsun=0.02)
    >>> model.parameters
    {'zsun': 0.02, 'vsun': 0.0, 'omega': 70.0}
    """

    particles: P
    potential: V
    _: KW_ONLY
    zsun: float = 0.0
    vsun: float = 0.0
    distance: float = 0.0

    def __post_init__(self) -> None:
        checks.instance("particles", self.particles, BaseParticles, "Particles(z, vz, w)")
        checks.instance("potential", self.potential, BasePotential, "Harmonic(omega=1.3)")
        geometry = self.geometry
        _check_alike(geometry, "the particles are", self.potential.geometry, "the potential")
        for name in (field.name for field in dataclasses.fields(self) if field.kw_only):
            value = checks.number(name, getattr(self, name), geometry.observer.get(name, _ANY_UNIT))
            if value and name not in geometry.observer:
                owners = (other.name for other in GEOMETRIES.values() if name in other.observer)
                _check_alike(geometry, "the particles are", next(owners, "different system"), name)
            if value < geometry.observer_floor:
                raise ValueError(f"{name} must be positive, but is {value:g}.")
            checks.set_frozen(self, **{name: value})

    def __repr__(self) -> str:
        observer = "".join(f", {name}={value!r}" for name, value in self.observer.items())
        return f"Model(particles={self.particles!r}, potential={self.potential!r}{observer})"

    @staticmethod
    def guess(
        data: Observations,
        *,
        potential: BasePotential | None = None,
        n: int | None = None,
        rng: checks.Seed = None,
        distance: float | Quantity | None = None,
    ) -> Model:
        """Make a starting model for a fit, with particles that cover the data and roughly fit them.

        The data decide whether the model is a disc, a sphere or a galaxy. You choose the form of
        the potential, whose parameters `fit` can then adjust with `free=`.

        Parameters
        ----------
        data : Observations
            The measurements that the model will be fitted to.
        potential : Potential, sphere.Potential or galaxy.Potential, optional
            The potential, with rough starting values for its parameters. It is used unchanged.

            - For a disc, give a sum such as `m2m.Sheet(40, 0.2) + m2m.Halo(0.01)`, for the stars
              and gas and for the dark matter. The default is a `Harmonic` potential fitted to the
              data, which suits data close to the plane. A disc's `SelfGravity` is not allowed.
            - For a star cluster whose mass follows its light, give `sphere.SelfGravity(5e4)`, with
              a rough total mass in Msun. Fit it with `m2m.fit`, and not with `schwarzschild.fit`.
            - For a dwarf galaxy that is dominated by dark matter, give `sphere.NFW.guess(data)`.
              The default for any sphere is a `sphere.Plummer` with the data's half-light radius
              and the mass that the virial theorem gives, which has no dark halo.
            - For a galaxy with kinematic maps, give its stars and any spherical terms, such as
              `galaxy.Stars(light, mass_to_light=4, inclination=65) + sphere.NFW(0.02, 15)`, where
              `light` is its `galaxy.MGE`. The default is `galaxy.Stars` alone, seen edge-on, with
              the mass-to-light ratio that the virial theorem gives.
        n : int, optional
            The number of particles. By default a disc gets 2,000, 4,000 or 8,000, the fewest whose
            noise is well below the errors of the data. A sphere gets 20,000. A galaxy gets 8,000,
            and may have from 1,000 to 32,000.
        rng : int or numpy.random.Generator, optional
            The seed or the source of the random numbers that place the particles along their
            orbits. By default every call differs.
        distance : float or Quantity, optional
            For a sphere only: its distance in kpc. The default is the distance that was given to
            `sphere.from_stars`, or else the distance at which the proper motions have the same
            dispersion as the line-of-sight velocities. Profiles against angles that lack either
            kind of velocity need this argument.

        Returns
        -------
        Model
            The starting model, with one row of weights for each population in the data. A disc's
            `zsun` and `vsun` are rough estimates, or 0 if the data cannot measure them.

        Raises
        ------
        ValueError
            If the potential is of another kind of system than the data, or if a potential or a
            distance is needed and the data cannot suggest one.

        Examples
        --------
        A disc:

        >>> data = m2m.datasets.gaia_f_stars()
        >>> potential = m2m.Sheet(40.0, 0.2) + m2m.Halo(0.01)
        >>> model = m2m.Model.guess(data, potential=potential, n=2000, rng=1)
        >>> list(model.parameters)
        ['zsun', 'vsun', 'surface_density', 'scale_height', 'halo_density']

        A dwarf galaxy:

        >>> from m2mlib import sphere
        >>> data = m2m.datasets.sculptor()
        >>> model = m2m.Model.guess(data, potential=sphere.NFW.guess(data), n=2000, rng=1)
        >>> list(model.parameters)
        ['distance', 'scale_density', 'scale_radius', 'inner_slope']
        """
        checks.instance("data", data, Observations, "Observations([Density(...), ...])")
        if potential is not None:
            checks.instance("potential", potential, BasePotential, "Harmonic(omega=1.3)")
            _check_alike(data.geometry, "the data are", potential.geometry, "the potential")
        return data.geometry.guess(data, potential, n, rng, distance)

    def check_data(self, constraint: BaseConstraint) -> None:
        """Raise if `constraint` is of another geometry."""
        _check_alike(self.geometry, "the model is", constraint.geometry, repr(constraint))

    @property
    def geometry(self) -> Geometry:
        """The kind of system that this is."""
        return GEOMETRIES[self.particles.geometry]

    @property
    def observer(self) -> dict[str, float]:
        """The parameters that say where the particles are seen from."""
        return {name: getattr(self, name) for name in self.geometry.observer}

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that a fit can free, as a dictionary from each name to its value.

        They are the observer's parameters and then the potential's. The observer's are `zsun` (kpc)
        and `vsun` (km/s) for a disc, `distance` (kpc) for a sphere, and none for a galaxy. The
        particles' weights are not included.
        """
        return self.observer | self.potential.parameters

    @property
    def lower_bounds(self) -> dict[str, float]:
        """What each parameter has to stay above."""
        return (
            dict.fromkeys(self.observer, self.geometry.observer_floor) | self.potential.lower_bounds
        )

    def units(self, name: str) -> checks.Units:
        """What a Quantity for the parameter `name` is converted to."""
        known = dict(self.geometry.observer)
        for term in self.potential.terms:
            known |= term.units
        return known.get(name) or known.get(name.rpartition("_")[0], checks.PURE)

    @cached_property
    def snapshot_potential(self) -> V:
        """The potential, with any `SelfGravity` worked out from the particles as they are now.

        `SelfGravity` has no value of its own, so use this property to evaluate the force or the
        mass of a model that includes it. Without `SelfGravity` it is the same as `potential`.
        """
        return sum_of(term.made_by(self.particles) for term in self.potential.terms)

    @cached_property
    def period(self) -> float:
        """The period of a typical orbit, in kpc/(km/s), a unit that is 0.978 Gyr.

        For a disc, the orbit has the particles' weighted mean energy. For a sphere, it is the
        circular orbit that encloses half of the weight. For a galaxy, it is the circular orbit at
        the half-light radius.
        """
        return self.period_at(1.0)

    def period_at(self, multiple: float) -> float:
        """See `Geometry.period`."""
        return self.geometry.period(self, multiple)

    @property
    def radial_profiles(self) -> RadialProfiles:
        """The geometry, if it has radial profiles."""
        if not isinstance(self.geometry, RadialProfiles):
            raise ValueError(
                f"A {self.geometry.name} has no radial profiles. Use model.predict(data) for the "
                "model's values at the data points."
            )
        return self.geometry

    @cached_property
    def _moments(self) -> dict[str, Array]:
        return self.radial_profiles.moments(self)

    def profiles(self, r: ArrayLike, *, population: int = 0) -> dict[str, Array]:
        """Compute the radial profiles of a sphere or a galaxy: density, dispersions and mass.

        The profiles of the stars are averaged along the particles' orbits, which reduces their
        noise, and over spherical shells. They are NaN at radii where the model has no stars. For
        profiles with uncertainties, use `Chain.profiles`.

        Parameters
        ----------
        r : float or array_like
            Positive radii in space (not projected), in kpc or as a Quantity.
        population : int, default 0
            The population of stars, as the number of its row of weights.
            `Observations.population_names` has the number of each name. A galaxy has only 0.

        Returns
        -------
        dict of str to ndarray
            Each array has the shape of `r`. A sphere and a galaxy both have these keys:

            - "tracer_density": the density of the observed stars, in weight per kpc³. For a galaxy
              that is Lsun/kpc³.
            - "radial_dispersion": the dispersion σ_r of the radial velocity, in km/s.
            - "tangential_dispersion": the dispersion σ_t along one tangential axis, in km/s.
            - "anisotropy": Binney's β = 1 - σ_t² / σ_r².
            - "mass": the total mass within a sphere of radius `r`, in Msun.

            Only a sphere has:

            - "density": the density of the total mass, in Msun/pc³.

            Only a galaxy has:

            - "dark_share": the fraction of the mass within `r` that is dark matter.
            - "circular_speed": the speed of a circular orbit in the equatorial plane, in km/s.
            - "rotation": the stars' mean velocity about the symmetry axis, in km/s.
            - "vertical_anisotropy": 1 - σ_z² / σ_R², in cylindrical coordinates.

        Raises
        ------
        ValueError
            If the model is a disc. Use `predict` for a disc's profiles.

        Examples
        --------
        >>> from m2mlib import sphere
        >>> data = m2m.datasets.sculptor()
        >>> model = m2m.Model.guess(data, potential=sphere.Plummer(4e7, 0.3), n=2000, rng=1)
        >>> profiles = model.profiles([0.1, 0.3])
        >>> sorted(profiles)
        ['anisotropy', 'density', 'mass', 'radial_dispersion', 'tangential_dispersion',
         'tracer_density']
        >>> print(f"{profiles['mass'][1]:.2e} Msun within 0.3 kpc")
        1.41e+07 Msun within 0.3 kpc
        """
        return self.radial_profiles.profiles(self._moments, self.snapshot_potential, r, population)

    def anisotropy(self, r: ArrayLike, *, population: int = 0) -> Array:
        """Compute the velocity anisotropy β = 1 - σ_t² / σ_r² of a sphere or a galaxy.

        σ_r is the radial dispersion, and σ_t the dispersion along one tangential axis. Binney's β
        is 0 for isotropic velocities, 1 for purely radial orbits, and negative where tangential
        motion dominates.

        Parameters
        ----------
        r : float or array_like
            Positive radii in space (not projected), in kpc or as a Quantity.
        population : int, default 0
            The population of stars, as the number of its row of weights.
            `Observations.population_names` has the number of each name. A galaxy has only 0.

        Returns
        -------
        ndarray
            The anisotropy β, with the shape of `r`. It is NaN where the model has no stars.

        Raises
        ------
        ValueError
            If the model is a disc.
        """
        return self.profiles(r, population=population)["anisotropy"]

    def with_parameters(self, **values: float) -> Self:
        """Return a copy of the model with some parameters changed, and the same particles.

        The particles keep their positions, velocities and weights, so in a changed potential they
        are in general no longer in equilibrium.

        Parameters
        ----------
        **values : float or Quantity
            The new values, under names from `parameters`. Plain numbers are in the units that
            `Model` and the potential's class document.

        Returns
        -------
        Model
            The changed copy.

        Examples
        --------
        >>> m2m.datasets.paper_model().with_parameters(omega=1.5, zsun=0.0).parameters
        {'zsun': 0.0, 'vsun': 0.0, 'omega': 1.5}
        """
        checks.known("parameter", values, self.parameters)
        observer: dict[str, Any] = {k: values.pop(k) for k in self.observer if k in values}
        potential = self.potential.with_parameters(**values) if values else self.potential
        return replace(self, potential=potential, **observer)

    def with_weights(self, w: ArrayLike) -> Self:
        """Return a copy of the model with other weights on the same particles.

        Parameters
        ----------
        w : float or array_like, shape (particles,) or (populations, particles)
            The new weights, which must be zero or positive, with a row for each population if
            there are several. No row may be all zero. One number applies to every particle.

        Returns
        -------
        Model
            The changed copy.
        """
        position, velocity, _ = self.particles.arrays
        return self.with_particles(position, velocity, w)

    def with_particles(self, position: Array, velocity: Array, w: ArrayLike) -> Self:
        """A copy with other particles."""
        kind: Any = type(self.particles)
        return replace(self, particles=kind(position, velocity, w))

    def kernels(self, constraint: BaseConstraint, part: slice = slice(None)) -> tuple[Array, Array]:
        """`constraint.kernels` for a `part` of the particles, as this observer sees them."""
        self.check_data(constraint)
        position, velocity, _ = self.particles.arrays
        return constraint.kernels(position[..., part], velocity[..., part], *self.observer.values())

    def sums(self, constraint: BaseConstraint) -> tuple[Array, Array]:
        """Σ w K v^power and Σ w K at each point of `constraint`."""
        rows = self.particles.rows
        w = constraint.mix(len(rows)) @ rows
        totals = np.zeros((2, len(constraint)))
        batch = 1 + _KERNELS_AT_ONCE // len(constraint)
        for start in range(0, w.size, batch):
            part = slice(start, start + batch)
            totals += w[part] @ self.kernels(constraint, part)
        weighted, plain = totals
        return weighted, plain

    def predict(self, data: Observations | BaseConstraint) -> Array:
        """Compute the values that this model gives for some measurements.

        For a disc or a sphere, the prediction is a sum over the particles where they are now, so it
        has the noise of a finite number of particles. It includes no fitted background, and can
        differ from `Fit.predicted`. For a galaxy, it is an average along the particles' orbits.

        Parameters
        ----------
        data : Observations or Constraint
            The measurements to predict. For a galaxy, give the whole result of `galaxy.from_maps`.

        Returns
        -------
        ndarray, shape (points,)
            The prediction at every point, in the order and the units of `data.value`. A mean over
            stars, such as `MeanV2`, is NaN at a point whose kernel holds no particles. For a single
            star of `sphere.from_stars`, the prediction is the likelihood of its velocity.

        Examples
        --------
        Two particles of weight 1 are in the first bin, which is 0.5 kpc wide:

        >>> model = m2m.Model(m2m.Particles([0.1, 0.2], [5.0, -5.0], 1.0), m2m.Harmonic(70.0))
        >>> density = m2m.Density([0.25, 0.75], [3.8, 0.1], error=0.2, kernel=m2m.TopHat(0.5))
        >>> print(model.predict(density))
        [4. 0.]
        """
        return self.geometry.predict(self, data)


def checked_names(free: Iterable[str] | None, model: Model, data: Observations) -> list[str]:
    """The names of parameters to free, which the model must have and the data must depend on."""
    checks.instance("model", model, Model, "Model(particles, potential)")
    checks.instance("data", data, Observations, "Observations([Density(...), ...])")
    model.check_data(data[0])
    if isinstance(free, Mapping):
        raise TypeError(
            "In this function free must be a list of names of parameters, and not a dictionary. "
            "Give priors on the parameters with priors=. Only m2m.fit takes a dictionary of rates, "
            "and m2m.sample takes the widths of proposals as proposals=."
        )
    if isinstance(free, str):
        free = [free]
    names = list(dict.fromkeys(map(str, () if free is None else free)))
    checks.known("free parameter", names, model.parameters)
    model.geometry.check_free(names, data)
    return names
