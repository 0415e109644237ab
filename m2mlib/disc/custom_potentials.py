"""Potentials with no closed form of ours: a user's function, galpy, or a table."""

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
        z = np.array([0.01, 0.1, 1.0])
        above = self._energy(z)
        if above.shape != z.shape or not np.allclose(above, self._energy(-z), rtol=1e-8, atol=0):
            raise ValueError("The potential must give one value for each z, the same at z and -z.")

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


class GalpyPotential(CustomPotential):
    """The vertical potential of a galpy potential, or a list of them, at `radius` in kpc.

    Its one parameter, `amplitude`, scales the whole. It uses the galpy potential's own ro and vo,
    and takes the azimuth to be 0.
    """

    def __init__(self, potential: Any, *, radius: float, amplitude: float = 1.0) -> None:
        try:
            from galpy.potential import evaluatezforces
            from galpy.util.conversion import get_physical
        except ImportError:
            raise ImportError("GalpyPotential needs galpy: pip install galpy") from None
        scales = get_physical(potential)
        radius = checks.positive("radius", radius, checks.LENGTH) / scales["ro"]
        heights = 1e-2 * np.sinh(np.linspace(0, np.arcsinh(1e4), 1200))
        forces = [
            evaluatezforces(potential, radius, z, phi=0.0, use_physical=False)
            for z in heights / scales["ro"]
        ]
        table = Tabulated(heights, np.array(forces) * scales["vo"] ** 2 / scales["ro"], {})
        checks.set_frozen(self, _table=table)
        super().__init__(_Scaled(table), amplitude=checks.positive("amplitude", amplitude))

    def __repr__(self) -> str:
        return f"GalpyPotential(amplitude={self._values['amplitude']!r})"

    def _force(self, z: Array) -> Array:
        return self._values["amplitude"] * vars(self)["_table"]._force(z)


@dataclass(frozen=True)
class _Scaled:
    """A function that, unlike a closure, can be sent to another process."""

    table: Tabulated

    def __call__(self, z: Array, amplitude: float) -> Array:
        return amplitude * self.table._energy(z)
