"""Potentials with no closed form of ours: a user's function, or a table."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import checks
from ..checks import Array
from ..model.potentials import check_names
from .potentials import Potential


class CustomPotential(Potential):
    """Φ = `function(z, **parameters)`, for a NumPy function that is even in z and rises with |z|.

    A parameter that starts positive stays positive.
    """

    function: Callable[..., Any]
    _values: dict[str, float]
    _bounds: dict[str, float]

    def __init__(self, function: Callable[..., Any], /, **parameters: float) -> None:
        values = {name: checks.number(name, value) for name, value in parameters.items()}
        check_names(values)
        try:
            inspect.signature(function).bind(0.0, **values)
        except TypeError as error:
            raise TypeError(
                f"The potential cannot be called as f(z, **{values}): {error}"
            ) from None
        bounds = {name: 0.0 if value > 0 else -np.inf for name, value in values.items()}
        checks.set_frozen(self, function=function, _values=values, _bounds=bounds)
        self._check_even()

    def __repr__(self) -> str:
        values = "".join(f", {name}={value!r}" for name, value in self._values.items())
        return f"CustomPotential({getattr(self.function, '__name__', 'function')}{values})"

    __eq__, __hash__ = object.__eq__, object.__hash__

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

    def _energy(self, z: Array) -> Array:
        plane = self.function(np.zeros(1), **self._values)
        return np.asarray(self.function(z, **self._values), dtype=float) - np.ravel(plane)[0]


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Potential):
    """A potential known by its `forces` at `heights` from 0 up, with `values` as a mere record."""

    heights: Array
    forces: Array
    values: dict[str, float]

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        from scipy.interpolate import PchipInterpolator

        # One far node continues the last force, so that no orbit leaves the table.
        heights = np.append(self.heights, self.heights[-1] * np.array([2.0, 1e6]))
        curve = PchipInterpolator(heights, np.append(self.forces, [self.forces[-1]] * 2))
        checks.set_frozen(self, _curve=curve, _integral=curve.antiderivative())

    def __repr__(self) -> str:
        return f"Tabulated({self.values})"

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

    def _energy(self, z: Array) -> Array:
        return -vars(self)["_integral"](np.abs(z))

    def _force(self, z: Array) -> Array:
        return np.sign(z) * vars(self)["_curve"](np.abs(z))
