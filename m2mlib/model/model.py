"""A model: particles, the potential that they orbit in, and the observer who sees them.

A model belongs to one `Geometry`, such as a disc or a sphere. `interfaces.py` lists what else a
geometry can offer.
"""

import dataclasses
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from .. import checks
from ..checks import Array, Units
from .constraints import BaseConstraint
from .observations import Observations
from .registry import GEOMETRIES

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
                raise ValueError(f"A parameter cannot be called {name!r}. Choose another name.")

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, any of which a fit can free."""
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

    def with_parameters(self, **values: float) -> Self:
        """A copy with some parameters changed."""
        checks.known("parameter", values, self.parameters)
        return dataclasses.replace(self, **values)

    def _unchecked(self, values: dict[str, float]) -> Self:
        """`with_parameters` for values known to be valid, in a tenth of the time."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **values)
        return changed

    @property
    def has_self_gravity(self) -> bool:
        """Whether the particles make any term."""
        return any(term.self_gravitating for term in self.terms)

    def made_by(self, particles: Any) -> Any:
        """This term as `particles` make it now, which for most terms is the term itself."""
        return self

    def __add__(self, other: Any) -> Any:
        """The sum of two potentials. A parameter's name that repeats gets _2, _3 and so on."""
        checks.instance("what is added to a potential", other, BasePotential, "another one")
        wider, narrower = (other, self) if self.geometry in other.includes else (self, other)
        if narrower.geometry not in (wider.geometry, *wider.includes):
            raise ValueError(
                f"{self!r} is of a {self.geometry}, but {other!r} is of a {other.geometry}."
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
    """What `+` makes. Each geometry has one subclass."""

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

    position: Any
    velocity: Any
    w: Any

    fields = "position", "velocity", "w"

    def __post_init__(self) -> None:
        position = checks.array("position", self.position, checks.LENGTH)
        velocity = checks.array("velocity", self.velocity, checks.VELOCITY)
        if position.shape != velocity.shape or position.ndim != 2 or len(position) != 3:
            raise ValueError(
                f"position and velocity have the shapes {position.shape} and {velocity.shape}. "
                "Give both the shape (3, particles)."
            )
        w = self._checked_weights(position.shape[1])
        checks.set_frozen(self, position=position, velocity=velocity, w=w)

    @property
    def radius(self) -> Array:
        """Each particle's distance from the centre."""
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
    ) -> "Model":
        """See `Model.guess`."""

    def predict(self, model: "Model", data: Observations | BaseConstraint) -> Array:
        """See `Model.predict`. By default it sums the kernels over the particles where they are."""
        if not isinstance(data, BaseConstraint):
            return np.concatenate([self.predict(model, constraint) for constraint in data])
        total, stars = model.sums(data)
        return total / np.where(stars > 0, stars, np.nan) if data.per_star else total

    @abstractmethod
    def period(self, model: "Model", multiple: float) -> float:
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
    def input_caveats(self, model: "Model", data: Observations, *, by_steps: bool) -> list[str]:
        """Warnings for any sign that the data are not what the fit takes them for."""

    @abstractmethod
    def as_table(self, term: Any, model: "Model") -> BasePotential:
        """What a file keeps of a term of the model's potential whose code it cannot hold."""


class RadialProfiles(ABC):
    """The interface of a geometry whose models have `Model.profiles`."""

    @abstractmethod
    def moments(self, model: "Model") -> dict[str, Array]:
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
            f"Here {subject} of a {geometry.name}, but {what} is of a {other}. A sphere's classes "
            "are in m2mlib.sphere, a galaxy's in m2mlib.galaxy, and a disc's in m2mlib itself."
        )


@dataclass(frozen=True, eq=False)
class Model(Generic[P, V]):
    """`particles` in a `potential`.

    A disc is seen from a height `zsun`, while moving up at `vsun`. A sphere is seen from
    `distance`, which only data in angles need.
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

    @staticmethod
    def guess(
        data: Observations,
        *,
        potential: BasePotential | None = None,
        n: int | None = None,
        rng: checks.Seed = None,
        distance: float | None = None,
    ) -> "Model":
        """A start whose `n` particles cover `data`, weighted to fit them roughly.

        Unless a potential is given, it is a fitted harmonic one, or for a sphere a Plummer sphere,
        or for a galaxy edge-on `Stars`. A sphere's `distance` is by default the one that its proper
        motions suggest.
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
        """Everything but the weights that a fit can free, by name."""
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
        """The potential, with any `SelfGravity` worked out from the particles as they are now."""
        return sum_of(term.made_by(self.particles) for term in self.potential.terms)

    @cached_property
    def period(self) -> float:
        """The period of a typical orbit: for a disc, one with the particles' mean energy."""
        return self.period_at(1.0)

    def period_at(self, multiple: float) -> float:
        """See `Geometry.period`."""
        return self.geometry.period(self, multiple)

    @property
    def radial_profiles(self) -> RadialProfiles:
        """The geometry, if it has radial profiles."""
        if not isinstance(self.geometry, RadialProfiles):
            raise ValueError(f"A {self.geometry.name} has no radial profiles. Use predict.")
        return self.geometry

    @cached_property
    def _moments(self) -> dict[str, Array]:
        return self.radial_profiles.moments(self)

    def profiles(self, r: Any, *, population: int = 0) -> dict[str, Array]:
        """A sphere's or a galaxy's profiles at radii `r` in kpc, averaged over its orbits.

        They are the "tracer_density" in weight per kpc³, the "radial_dispersion", the
        "tangential_dispersion" along one axis, the "anisotropy", and the "mass" within `r`. A
        sphere also has the "density" of its mass. A galaxy's profiles are means over spherical
        shells. It also has the "dark_share" within `r`, the "circular_speed" in its plane, its mean
        "rotation", and the "vertical_anisotropy", 1 - σ_z² / σ_R².
        """
        return self.radial_profiles.profiles(self._moments, self.snapshot_potential, r, population)

    def anisotropy(self, r: Any, *, population: int = 0) -> Array:
        """Binney's β at radii `r`: 0 if isotropic, 1 if radial, and negative if tangential."""
        return self.profiles(r, population=population)["anisotropy"]

    def with_parameters(self, **values: float) -> Self:
        """A copy with some parameters changed, and the same particles."""
        checks.known("parameter", values, self.parameters)
        observer: dict[str, Any] = {k: values.pop(k) for k in self.observer if k in values}
        potential = self.potential.with_parameters(**values) if values else self.potential
        return replace(self, potential=potential, **observer)

    def with_weights(self, w: Any) -> Self:
        """A copy with other weights on the same particles."""
        position, velocity, _ = self.particles.arrays
        return self.with_particles(position, velocity, w)

    def with_particles(self, position: Array, velocity: Array, w: Array) -> Self:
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
        """What this snapshot gives at all points. A mean over no particles is NaN."""
        return self.geometry.predict(self, data)


def checked_names(free: Iterable[str] | None, model: Model, data: Observations) -> list[str]:
    """The names of parameters to free, which the model must have and the data must depend on."""
    checks.instance("model", model, Model, "Model(particles, potential)")
    checks.instance("data", data, Observations, "Observations([Density(...), ...])")
    model.check_data(data[0])
    if isinstance(free, Mapping):
        raise TypeError("Here free is a list of names. Put values in priors= or proposals=.")
    if isinstance(free, str):
        free = [free]
    names = list(dict.fromkeys(map(str, () if free is None else free)))
    checks.known("free parameter", names, model.parameters)
    model.geometry.check_free(names, data)
    return names
