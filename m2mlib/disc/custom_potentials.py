"""Potentials with no closed form of ours: a function, a table, galpy, or the particles' own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from ..model.custom_potentials import (
    FixedTable,
    FromFunction,
    ScaledGalpy,
    galpy_scales,
    galpy_terms,
)
from .orbits import Particles
from .potentials import FORCE_PER_SURFACE_DENSITY, Potential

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


_HEIGHTS = 1e-2 * np.sinh(np.linspace(0, np.arcsinh(1e4), 1200))  # to 100 kpc, even within 10 pc
_ASYMMETRY = 1e-4  # of the force; galpy's own interpolations are no more even than this


class GalpyPotential(ScaledGalpy, CustomPotential):
    """The vertical potential of a galpy potential, or a sum or list of them, at `radius` in kpc.

    A one-dimensional potential needs no radius. The one parameter, `amplitude`, scales the whole.
    It uses the ro and vo that any of the terms sets, and takes the azimuth and the time to be 0.
    It must be symmetric about the plane, and needs the `galpy` extra.
    """

    def __init__(
        self, potential: Any, *, radius: float | None = None, amplitude: float = 1.0
    ) -> None:
        terms = list(galpy_terms(potential))
        ro, vo = galpy_scales(terms)
        scaled = None if radius is None else checks.positive("radius", radius, checks.LENGTH) / ro

        def force(heights: Array) -> Array:
            return (
                np.array([sum(_force(t, scaled, z / ro) for t in terms) for z in heights])
                * vo**2
                / ro
            )

        forces, tried = force(_HEIGHTS), slice(1, None, 40)
        if not np.allclose(force(-_HEIGHTS[tried]), -forces[tried], rtol=_ASYMMETRY, atol=0):
            raise ValueError(
                "This galpy potential is not symmetric about the plane there, as m2mlib's models "
                "must be. Leave out its tilted, warped or offset terms."
            )
        table = Tabulated(_HEIGHTS, forces, {})
        checks.set_frozen(self, _table=table)
        super().__init__(table._energy, amplitude)

    def _force(self, z: Array) -> Array:
        return self._values["amplitude"] * vars(self)["_table"]._force(z)


def _force(term: Any, radius: float | None, z: float) -> float:
    """The vertical force of one galpy potential, in galpy's natural units."""
    if term.dim == 1:
        return term.force(z, use_physical=False)
    if term.dim == 2:
        raise ValueError("A planar galpy potential has no vertical force. Give the 3D one.")
    if radius is None:
        raise ValueError("A three-dimensional galpy potential needs radius=, in kpc.")
    return term.zforce(radius, z, phi=0.0, use_physical=False)


_LAYERS = 24  # of the table; each holds enough particles to smooth over their noise


@dataclass(frozen=True)
class SelfGravity(Potential):
    """The particles' own gravity: each is a sheet of `mass_scale` × w in Msun/pc².

    It has a value only within a model: see `Model.snapshot_potential`.
    """

    mass_scale: float
    units: ClassVar = {"mass_scale": checks.SURFACE_DENSITY}
    self_gravitating = True

    def made_by(self, particles: Particles) -> Potential:
        """The potential of `particles`, whose force is -2πG `mass_scale` × the weight within |z|.

        That force is tabulated at a few heights, which are closer in weight far from the plane.
        """
        w = particles.rows.sum(axis=0)
        order = np.argsort(np.abs(particles.z))
        heights, within = np.abs(particles.z[order]), np.cumsum(w[order])
        wanted = within[-1] * (1 - np.linspace(1, 0, _LAYERS + 1)[1:] ** 2)
        picks = np.unique(np.minimum(np.searchsorted(within, wanted), w.size - 1))
        heights, distinct = np.unique(np.append(0, heights[picks]), return_index=True)
        force = -FORCE_PER_SURFACE_DENSITY * self.mass_scale * np.append(0, within[picks])
        return Tabulated(heights, force[distinct], self.parameters)

    def _energy(self, z: Array) -> Array:
        raise ValueError(
            "SelfGravity depends on the particles, so it has no value of its own. Draw particles "
            "in a Slab first, and evaluate a model's potential with model.snapshot_potential."
        )
