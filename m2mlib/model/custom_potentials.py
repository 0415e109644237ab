"""Potentials with no closed form of ours: a user's function, a table, or a galpy potential."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from .. import checks
from ..checks import Array
from .model import BasePotential
from .units import unit_of


class FromFunction(BasePotential):
    """A potential made by a user's `function` of a coordinate and of named parameters."""

    function: Callable[..., Any]
    _values: dict[str, float]
    _bounds: dict[str, float]

    def __init__(self, function: Callable[..., Any], /, **parameters: float) -> None:
        values = {name: checks.number(name, value) for name, value in parameters.items()}
        self._check_names(values)
        try:
            inspect.signature(function).bind(0.0, **values)
        except TypeError as error:
            raise TypeError(
                f"The potential's function cannot be called as f(x, **{values}): {error}. Its "
                "first argument must be the height or the radius, and each of its other "
                "arguments needs a starting value, given by name."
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
    """A potential known only by a table. `values` records the parameters that it was made with."""

    values: dict[str, float]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.values})"

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.values)

    def with_parameters(self, **values: float) -> Self:
        if self.values | values != self.values:
            raise ValueError(
                "This potential was saved as a table of numbers, because a file cannot hold the "
                "code of a function, so its parameters cannot change. Give the original "
                "potential when you load the file: m2m.load(path, potential=...)."
            )
        return self

    def _unchecked(self, values: dict[str, float]) -> Self:
        return self.with_parameters(**values)

    def stands_for(self, term: Any) -> bool:
        """Whether this is the table of `term`."""
        raise NotImplementedError


def _scaled(table: Callable[[Array], Array], x: Array, amplitude: float) -> Array:
    return amplitude * table(x)


class ScaledGalpy(FromFunction):
    """`amplitude` times a `table` of a galpy potential. It can be sent to another process."""

    def __init__(self, table: Callable[[Array], Array], amplitude: float) -> None:
        super().__init__(partial(_scaled, table), amplitude=checks.positive("amplitude", amplitude))

    def __repr__(self) -> str:
        return f"GalpyPotential(amplitude={self._values['amplitude']!r})"


def galpy_terms(potential: Any) -> Iterator[Any]:
    """The single potentials in a galpy potential, sum or nested list."""
    try:
        from galpy.potential import Force, linearPotential, planarPotential
    except ImportError:
        raise ImportError("GalpyPotential needs galpy: pip install galpy") from None
    if isinstance(potential, list | tuple) or "Composite" in type(potential).__name__:
        for term in potential:
            yield from galpy_terms(term)
    elif isinstance(potential, Force | linearPotential | planarPotential):
        yield potential
    else:
        raise TypeError(f"GalpyPotential needs a galpy potential, but got {potential!r:.60}.")


def galpy_scales(terms: list[Any]) -> tuple[float, float]:
    """ro in kpc and vo in km/s: those that any term sets. galpy would ask only the first."""
    from galpy.util.conversion import get_physical

    if not terms:
        raise ValueError("The list of galpy potentials is empty. Give at least one.")
    scales, found = [get_physical(term, include_set=True) for term in terms], []
    for name in "ro", "vo":
        values = [each[name] for each in scales if each[f"{name}Set"]] or [scales[0][name]]
        if not np.allclose(values, values[0], rtol=1e-8):
            raise ValueError(
                f"The galpy potentials set {name} to both {min(values):g} and {max(values):g}. "
                "Build them all with the same ro and vo."
            )
        found.append(float(values[0]))
    ro, vo = found
    return ro, vo
