"""What the potentials of all geometries share: their parameters, and their sums."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from .. import checks
from ..checks import Array, Units
from .registry import GEOMETRIES

if TYPE_CHECKING:
    pass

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
