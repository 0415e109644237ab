"""What all potentials have: named parameters, a value along one coordinate, and sums."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .. import checks
from ..checks import Array, Units
from .geometry import GEOMETRIES
from .units import unit_of

_TAKEN = {"chi2", "time", "weights", "chain", "draw"}
_SUMS: dict[str, type] = {}  # by geometry


def sum_of(terms: Iterable[Any]) -> Any:
    """The potential that has these terms, of which there is at least one."""
    return functools.reduce(operator.add, terms)


def check_names(names: Iterable[str], geometry: str) -> None:
    """Refuse parameter names that results and files could not tell from their other contents."""
    for name in names:
        if not name.isidentifier() or name in _TAKEN | GEOMETRIES[geometry].taken_names:
            raise ValueError(f"A parameter cannot be called {name!r}. Choose another name.")


@dataclass(frozen=True)
class BasePotential:
    """A frozen dataclass whose fields are its parameters, and which defines `_energy`."""

    geometry: ClassVar[str]
    self_gravitating: ClassVar[bool] = False  # whether the particles make it
    units: ClassVar[dict[str, Units]] = {}
    # Of the parameters whose automatic prior is uniform:
    ranges: ClassVar[dict[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        check_names(self.parameters, self.geometry)
        for name, value in self.parameters.items():
            value = checks.positive(
                name, value, self.units.get(name, checks.PURE), or_zero=name in self.ranges
            )
            checks.set_frozen(self, **{name: value})

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, any of which a fit can free."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def lower_bounds(self) -> dict[str, float]:
        """What each parameter has to stay above."""
        return dict.fromkeys(self.parameters, 0.0)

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
        if other.geometry != self.geometry:
            raise ValueError(
                f"{self!r} is of a {self.geometry}, but {other!r} is of a {other.geometry}."
            )
        return _SUMS[self.geometry](self.terms + other.terms)

    def _energy(self, z: Array, /) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _energy(z).")

    def _force(self, z: Array, /) -> Array:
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


class FromFunction(BasePotential):
    """A potential made by a user's `function` of a coordinate and of named parameters."""

    function: Callable[..., Any]
    _values: dict[str, float]
    _bounds: dict[str, float]

    def __init__(self, function: Callable[..., Any], /, **parameters: float) -> None:
        values = {name: checks.number(name, value) for name, value in parameters.items()}
        check_names(values, self.geometry)
        try:
            inspect.signature(function).bind(0.0, **values)
        except TypeError as error:
            raise TypeError(
                f"The potential cannot be called as f(x, **{values}): {error}"
            ) from None
        bounds = {name: 0.0 if value > 0 else -np.inf for name, value in values.items()}
        checks.set_frozen(self, function=function, _values=values, _bounds=bounds)

    def __repr__(self) -> str:
        values = "".join(f", {name}={value!r}" for name, value in self._values.items())
        return f"{type(self).__name__}({getattr(self.function, '__name__', 'function')}{values})"

    __eq__, __hash__ = object.__eq__, object.__hash__

    def _evaluate(self, x: Array, unit: str) -> Array:
        """The user's function at `x`, as plain numbers in `unit`."""
        result = self.function(x, **self._values)
        if np.ndim(result) == 0:  # a constant
            result = result * np.ones(np.shape(x))
        stated = unit_of(result)
        if stated is None:
            return np.asarray(result, dtype=float)
        if not stated.is_equivalent(unit):
            raise ValueError(
                f"The function of {type(self).__name__} returns {stated}, which does not convert "
                f"to {unit}. Its arguments are plain numbers, with lengths in kpc."
            )
        return stated.to(unit, np.asarray(result, dtype=float))

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._values)

    @property
    def lower_bounds(self) -> dict[str, float]:
        return dict(self._bounds)

    def with_parameters(self, **values: float) -> Self:
        checks.known("parameter", values, self._values)
        return self._unchecked({name: checks.number(name, value) for name, value in values.items()})

    def _unchecked(self, values: dict[str, float]) -> Self:
        changed = super()._unchecked({})
        checks.set_frozen(changed, _values=self._values | values)
        return changed


class FixedTable(BasePotential):
    """A potential known only by a table. `values` are a mere record of its parameters."""

    values: dict[str, float]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.values})"

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.values)

    def with_parameters(self, **values: float) -> Self:
        if self.values | values != self.values:
            raise ValueError(
                "This potential was saved as a table, because a file cannot hold its code, so its "
                "parameters cannot change. Give the original: m2m.load(path, potential=...)."
            )
        return self

    def _unchecked(self, values: dict[str, float]) -> Self:
        return self.with_parameters(**values)

    def stands_for(self, term: Any) -> bool:
        """Whether this is the table of `term`."""
        raise NotImplementedError
