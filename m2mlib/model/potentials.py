"""What all potentials have: named parameters, a value along one coordinate, and sums."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .. import checks
from ..checks import Array, Units

_TAKEN = {"zsun", "vsun", "chi2", "time", "weights", "z", "vz", "w", "chain", "draw"}


def check_names(names: Iterable[str]) -> None:
    """Refuse parameter names that results and files could not tell from their other contents."""
    for name in names:
        if not name.isidentifier() or name in _TAKEN:
            raise ValueError(f"A parameter cannot be called {name!r}. Choose another name.")


@dataclass(frozen=True)
class BasePotential:
    """A frozen dataclass whose fields are its parameters, and which defines `_energy`."""

    geometry: ClassVar[str]
    self_gravitating: ClassVar[bool] = False  # whether the particles make it
    units: ClassVar[dict[str, Units]] = {}

    def __post_init__(self) -> None:
        check_names(self.parameters)
        for name, value in self.parameters.items():
            value = checks.positive(name, value, self.units.get(name, checks.PURE))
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

    def _energy(self, z: Array, /) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _energy(z).")

    def _force(self, z: Array, /) -> Array:
        step = np.where(z == 0, 1.0, 1e-3 * z)
        near = self._energy(z - step) - self._energy(z + step)
        far = self._energy(z - 2 * step) - self._energy(z + 2 * step)
        return np.where(z == 0, 0.0, (8 * near - far) / (12 * step))


@dataclass(frozen=True, repr=False)
class SumOfTerms(BasePotential):
    """A sum of potentials. A parameter name that repeats gets a suffix: _2, _3 and so on."""

    addends: tuple[Any, ...]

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
