"""Potentials with no closed form of ours: a user's function, or a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..model.potentials import FixedTable, FromFunction
from .potentials import Potential

_ENERGY_UNIT = "km2 s-2"


class CustomPotential(FromFunction, Potential):
    """Φ = `function(z, **parameters)`, for a NumPy function that is even in z and rises with |z|.

    A Quantity that the function returns is converted to (km/s)². A parameter that starts positive
    stays positive.
    """

    def __init__(self, function: Callable[..., Any], /, **parameters: float) -> None:
        super().__init__(function, **parameters)
        self._check_even()

    def _energy(self, z: Array) -> Array:
        plane = self._evaluate(np.zeros(1), _ENERGY_UNIT)
        return self._evaluate(z, _ENERGY_UNIT) - np.ravel(plane)[0]


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(FixedTable, Potential):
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

    def stands_for(self, term: Any) -> bool:
        return np.allclose(term.force(self.heights), self.forces, rtol=1e-6, atol=0)

    def _energy(self, z: Array) -> Array:
        return -vars(self)["_integral"](np.abs(z))

    def _force(self, z: Array) -> Array:
        return np.sign(z) * vars(self)["_curve"](np.abs(z))
