"""Potentials with no closed form of ours: a function, a table, galpy, or the particles' own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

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

if TYPE_CHECKING:
    from astropy.units import Quantity
    from galpy.potential import Force, linearPotential

_ENERGY_UNIT = "km2 s-2"


class CustomPotential(FromFunction, Potential):
    """A disc's vertical potential, given by your own function of the height.

    Parameters
    ----------
    function : callable
        Called as `function(z, **parameters)`, where z is a plain NumPy array of heights above the
        mid-plane in kpc. It returns Φ with the shape of z, in (km/s)² or as a Quantity, which is
        converted. Φ must be the same at z and -z, and must rise with `|z|`. Its value at z = 0 is
        subtracted.
    **parameters : float
        The starting value of each of the function's parameters, as a plain number. A fit can free
        any of them by name. A parameter that starts positive stays positive.

    Notes
    -----
    A saved result cannot hold the function's code, and keeps a table of the force in its place.
    To change the parameters after loading, give the original: `m2m.load(path, potential=...)`.

    Examples
    --------
    >>> def softened(z, strength, core):
    ...     return strength * np.sqrt(z**2 + core**2)
    >>> potential = m2m.CustomPotential(softened, strength=1000.0, core=0.3)
    >>> potential.parameters
    {'strength': 1000.0, 'core': 0.3}
    >>> print(f"{potential(0.4):.1f}")
    200.0
    """

    def __init__(self, function: Callable[..., ArrayLike], /, **parameters: float) -> None:
        super().__init__(function, **parameters)
        self._check_even()

    def _energy(self, z: Array) -> Array:
        plane = self._evaluate(np.zeros(1), _ENERGY_UNIT)
        return self._evaluate(z, _ENERGY_UNIT) - np.ravel(plane)[0]


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(FixedTable, Potential):
    """A potential that is interpolated from its `forces` at `heights` from 0 up.

    `values` records the parameters that the table was made with. They cannot be changed.
    """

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
    """A disc's vertical potential, taken from a galpy potential at one Galactocentric radius.

    This needs galpy (`pip install galpy`). The vertical force is tabulated once, at the azimuth 0
    and the time 0. It is converted to kpc and km/s with the `ro` and `vo` that any of the galpy
    terms sets, or else with galpy's defaults.

    Parameters
    ----------
    potential : galpy potential, or a sum or list of them
        A three-dimensional or a one-dimensional (vertical) potential, which must be symmetric
        about the mid-plane.
    radius : float or Quantity, optional
        The cylindrical radius in kpc (not in galpy's natural units). A three-dimensional potential
        requires it, and a one-dimensional potential does not.
    amplitude : float, default 1.0
        A positive factor on the whole potential. It is the only parameter that a fit can free.

    Raises
    ------
    ImportError
        If galpy is not installed.
    ValueError
        If the potential is planar or is not symmetric about the plane, or if its terms set
        different values of `ro` or `vo`.

    Notes
    -----
    For example, with `MWPotential2014` from `galpy.potential`, the potential near the Sun is
    `m2m.GalpyPotential(MWPotential2014, radius=8.0)`.
    """

    def __init__(
        self,
        potential: Force | linearPotential | Sequence[Force | linearPotential],
        *,
        radius: float | Quantity | None = None,
        amplitude: float = 1.0,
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
                "This galpy potential is not symmetric about the plane at this radius, but a "
                "disc's potential must be the same at z and -z. Leave out its tilted, warped or "
                "offset terms."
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
        raise ValueError(
            "A planar galpy potential has no vertical force. Give the three-dimensional "
            "potential that it was made from."
        )
    if radius is None:
        raise ValueError("A three-dimensional galpy potential needs radius=, in kpc.")
    return term.zforce(radius, z, phi=0.0, use_physical=False)


_LAYERS = 24  # of the table; each holds enough particles to smooth over their noise


@dataclass(frozen=True)
class SelfGravity(Potential):
    """The gravity of a disc's own particles, each of which is an infinite sheet of mass.

    This potential depends on the particles, so it has a value only within a model: evaluate
    `Model.snapshot_potential`. With it, `fit` adjusts the weights step by step as the particles
    move. It does not work with `Model.guess`, `sample`, `schwarzschild.fit` or `individual_steps`.
    For a star cluster, use `sphere.SelfGravity`.

    Parameters
    ----------
    mass_scale : float or Quantity
        The surface density for a unit of weight, in Msun/pc²: a particle of weight w is a sheet of
        `mass_scale` × w. If the weights sum to 1, it is the total surface density of the particles.
        It must be positive.

    Examples
    --------
    Draw the particles in a `Slab` of the same mass, and then let them make the potential:

    >>> particles = m2m.Particles.isothermal(2000, sigma=13.0, potential=m2m.Slab(0.1, 0.25), rng=1)
    >>> model = m2m.Model(particles, m2m.SelfGravity(mass_scale=50.0))
    >>> print(f"{model.snapshot_potential.surface_density_within(5.0):.0f} Msun/pc2")
    50 Msun/pc2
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
            "SelfGravity depends on the particles, so it has no value outside a model. To draw "
            "particles, use a Slab in its place. To evaluate the potential of a model that has "
            "SelfGravity, use model.snapshot_potential."
        )
