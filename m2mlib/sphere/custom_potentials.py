"""Spherical potentials that come from a function, from galpy, from a table or from particles."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PchipInterpolator

from .. import checks
from ..checks import Array
from ..model.custom_potentials import (
    FixedTable,
    FromFunction,
    ScaledGalpy,
    galpy_scales,
    galpy_terms,
)
from ..model.model import sum_of
from ..model.units import G
from .particles import Particles
from .potentials import LOG_RADII, PC3, Potential

if TYPE_CHECKING:
    import galpy.potential

_RADII = np.exp(LOG_RADII)
_NEGLIGIBLE = 1e-9  # of the whole mass
_EDGE_ROUNDS, _EDGE_TRIALS = 5, 200  # they find a truncation to 1e-13, for finite differences
# galpy is tabulated evenly in ln r, with 400 radii from 0.001 pc to 1 Mpc, and on to 10 Gpc.
_GALPY_RADII = 1e-6 * 1e9 ** (np.arange(578) / 399)
_COMPARED_WITHIN = 500.0  # kpc; in files of release 1.1, a galpy potential's mass ends at 1 Mpc
_SHELLS = 64  # of the particles' own mass; each holds enough of them to smooth over their noise
_FEWEST_IN_CORE = 20  # particles, within which the density is taken to be uniform


class CustomMass(FromFunction, Potential):
    """A spherical potential that is defined by your own function for the enclosed mass.

    It counts as dark matter. To give a density in place of a mass, use `CustomDensity`.

    Parameters
    ----------
    function : callable
        Called as `function(r, **parameters)`, where `r` is a NumPy array of radii in kpc. It
        returns the mass within each radius, in Msun or as a Quantity. The mass must be finite
        from 10⁻⁹ to 10⁷ kpc, and must never fall outward.
    **parameters : float
        The starting value of each of the function's other arguments, by name, as a plain number.
        A fit can free any of them. A parameter that starts positive stays positive.

    Notes
    -----
    A saved result holds a table of the mass, and not the function's code. To vary the parameters
    again, give the potential when loading: `m2m.load(path, potential=...)`.

    Examples
    --------
    >>> def hernquist(r, halo_mass, halo_radius):
    ...     return halo_mass * (r / (r + halo_radius)) ** 2
    >>> halo = m2m.sphere.CustomMass(hernquist, halo_mass=1e9, halo_radius=1.0)
    >>> print(f"{halo.circular_speed(1.0):.0f} km/s")
    33 km/s
    """

    def __init__(self, function: Callable[..., ArrayLike], /, **parameters: float) -> None:
        super().__init__(function, **parameters)
        with np.errstate(all="ignore"):
            mass = self._mass(_RADII)
        sound = np.shape(mass) == _RADII.shape and np.isfinite(mass).all() and mass[-1] > 0
        if not sound or np.diff(mass).min() < -_NEGLIGIBLE * mass[-1]:
            raise ValueError(
                "The potential's function must give a finite value for each radius in an array "
                "from 1e-9 to 1e7 kpc, and a positive enclosed mass that never falls outward. "
                "Check the function for overflow at both ends of that range, and for a negative "
                "density."
            )

    def _mass(self, r: Array) -> Array:
        return self._evaluate(r, *checks.MASS)


class CustomDensity(CustomMass):
    """A spherical potential that is defined by your own function for the mass density.

    The density is integrated numerically to give the mass. It counts as dark matter.

    Parameters
    ----------
    function : callable
        Called as `function(r, **parameters)`, where `r` is a NumPy array of radii in kpc. It
        returns the density at each radius, in Msun/pc³ or as a Quantity. The density must be finite
        and not negative from 10⁻⁹ to 10⁷ kpc. It may be truncated: that is, it may drop to zero at
        some radius, and stay there.
    **parameters : float
        The starting value of each of the function's other arguments, by name, as a plain number.
        A fit can free any of them. A parameter that starts positive stays positive.

    Notes
    -----
    A saved result holds a table of the mass, and not the function's code. To vary the parameters
    again, give the potential when loading: `m2m.load(path, potential=...)`.

    Examples
    --------
    >>> def burkert(r, core_density, core_radius):
    ...     x = r / core_radius
    ...     return core_density / ((1 + x) * (1 + x**2))
    >>> halo = m2m.sphere.CustomDensity(burkert, core_density=0.1, core_radius=0.5)
    >>> print(f"{halo.mass_within(0.5):.1e} Msun")
    2.0e+07 Msun
    """

    def _density(self, r: Array) -> Array:
        return self._evaluate(r, *checks.MASS_DENSITY)

    def _mass(self, r: Array) -> Array:
        """M(r) = ∫ 4π r³ ρ d ln r, by a spline that ends where the density does."""
        log_radii = LOG_RADII
        integrand = self._mass_per_log_radius(log_radii)
        if np.shape(integrand) != log_radii.shape or not np.all(np.abs(integrand) < np.inf):
            return np.full(np.shape(r), np.nan)
        last = np.flatnonzero(integrand).max(initial=0)
        if 0 < last < log_radii.size - 1 and integrand[last] > _NEGLIGIBLE * integrand.max():
            edge = self._edge(log_radii[last], log_radii[last + 1])
            log_radii = np.append(log_radii[:last], edge)
            integrand = self._mass_per_log_radius(log_radii)
        within = CubicSpline(log_radii, integrand).antiderivative()
        at_nodes = within(log_radii)
        # A cubic spline overshoots at a sharp step, which would make the mass fall outward.
        if np.diff(at_nodes).min() < -_NEGLIGIBLE * at_nodes[-1]:
            within = PchipInterpolator(log_radii, integrand).antiderivative()
        uniform_centre = integrand[0] / 3
        return uniform_centre + within(np.clip(np.log(r), log_radii[0], log_radii[-1]))

    def _mass_per_log_radius(self, log_radii: Array) -> Array:
        radii = np.exp(log_radii)
        return 4 * np.pi * PC3 * radii**3 * self._density(radii)

    def _edge(self, inside: float, outside: float) -> float:
        """ln of the last radius with any density, which is between the two logarithms given.

        Each round evaluates the density on a finer grid, within one interval of the round before.
        """
        for _ in range(_EDGE_ROUNDS):
            trials = np.linspace(inside, outside, _EDGE_TRIALS)
            last = np.flatnonzero(self._density(np.exp(trials[:-1]))).max(initial=0)
            inside, outside = trials[last], trials[last + 1]
        return inside


@dataclass(frozen=True, eq=False, repr=False)
class MassTable(FixedTable, Potential):
    """The `masses` within `radii`: a power law inside them all, and constant outside."""

    radii: Array
    masses: Array
    values: dict[str, float]
    is_dark: bool = False

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        """Interpolate y = ln M in x = ln r, with one more node far beyond each end."""
        x, y = np.log(self.radii), np.log(np.maximum(self.masses, 1e-300))
        inner_slope = (y[1] - y[0]) / (x[1] - x[0])
        x, y = np.r_[x[0] - 60, x, x[-1] + 60], np.r_[y[0] - 60 * inner_slope, y, y[-1]]
        checks.set_frozen(self, _curve=PchipInterpolator(x, y), dark=self.is_dark)

    def _mass(self, r: Array) -> Array:
        return np.exp(vars(self)["_curve"](np.log(r)))

    def stands_for(self, term: Any) -> bool:
        """Whether this table has the same masses as the potential `term`."""
        near = self.radii < _COMPARED_WITHIN
        return np.allclose(term.mass_within(self.radii[near]), self.masses[near], rtol=1e-6, atol=0)


def as_table(term: Potential) -> MassTable:
    """What a file keeps of a term whose code it cannot hold."""
    return MassTable(_RADII, term.mass_within(_RADII), term.parameters, term.dark)


class GalpyPotential(ScaledGalpy, CustomMass):
    """A spherical potential from the package galpy, times a factor that can be fitted.

    Its mass is tabulated once, from 0.001 pc to 10 Gpc, so galpy's own parameters stay fixed. It
    counts as dark matter.

    Parameters
    ----------
    potential : galpy.potential.Potential, or a sum or list of them
        Three-dimensional potentials whose sum is spherical. They are converted to kpc and km/s with
        the scales `ro` and `vo` that any of the terms sets, or else with galpy's defaults.
    amplitude : float, default 1.0
        A positive factor that multiplies the mass at every radius. It is the only parameter.

    Raises
    ------
    ValueError
        If the potential is not spherical, or its terms set different values of `ro` or `vo`.
    ImportError
        If galpy is not installed.
    """

    def __init__(
        self,
        potential: galpy.potential.Potential | Sequence[galpy.potential.Potential],
        *,
        amplitude: float = 1.0,
    ) -> None:
        terms = list(galpy_terms(potential))
        ro, vo = galpy_scales(terms)
        if any(term.dim != 3 for term in terms):
            raise ValueError(
                "A sphere needs three-dimensional galpy potentials, but a term of this "
                "potential is planar or one-dimensional. Give the three-dimensional "
                "potential that the term was made from."
            )

        def masses(radii: Array, latitude: float, phi: float) -> Array:
            """M = -r² F_r / G, from the radial force along one direction."""
            cos, sin = np.cos(latitude), np.sin(latitude)
            options = {"phi": phi, "use_physical": False}
            forces = [sum(t.rforce(r * cos, r * sin, **options) for t in terms) for r in radii / ro]
            return -np.array(forces) * vo**2 / ro * radii**2 / G

        radii = _GALPY_RADII
        tried = slice(100, 400, 20)  # the radii at which a second direction is compared
        with np.errstate(all="ignore"):  # some of galpy's forms overflow far outside the system
            within = masses(radii, 0.0, 0.0)
        if not np.allclose(masses(radii[tried], 1.0, 1.0), within[tried], rtol=1e-4, atol=0):
            raise ValueError(
                "This galpy potential is not spherical. Leave out its flattened terms."
            )
        table = MassTable(radii, np.fmax.accumulate(np.where(np.isinf(within), np.nan, within)), {})
        super().__init__(table._mass, amplitude)


@dataclass(frozen=True)
class SelfGravity(Potential):
    """The gravity of the model's own particles, for a system in which mass follows light.

    The particles share `total_mass` in proportion to their weights, so the shape of the potential
    is fitted together with the distribution of the stars. This suits a star cluster. Add an `NFW`
    halo or a `PointMass` with `+`. `SelfGravity` itself does not count as dark matter.

    Parameters
    ----------
    total_mass : float or Quantity
        The mass of all the particles together, in Msun.

    Notes
    -----
    This potential depends on the particles, so calling it or its `mass_within` raises a ValueError.
    Use a model's `snapshot_potential`, which is the potential that its particles now make.

    Fit it with `m2m.fit`. It does not work with `schwarzschild.fit` or the Gibbs sampler.

    Examples
    --------
    >>> data = m2m.datasets.m4()
    >>> model = m2m.Model.guess(data, potential=m2m.sphere.SelfGravity(8e4), n=500, rng=1)
    >>> print(f"{model.snapshot_potential.mass_within(1.0):.1e} Msun")  # within 1 kpc
    8.0e+04 Msun
    """

    total_mass: float
    units: ClassVar = {"total_mass": checks.MASS}
    self_gravitating, dark = True, False

    def made_by(self, particles: Particles) -> Potential:
        """The spherical potential of `particles`, with M(<r) = total_mass × Σ_{r_i < r} w_i / Σ w.

        M is tabulated at radii that are even in ln r, which smooths over the particles' noise.
        Among the innermost few particles, the density is taken to be uniform.
        """
        r, w = particles.radius, particles.rows.sum(axis=0)
        rank = min(_FEWEST_IN_CORE, r.size - 1)
        core = np.partition(r, rank)[rank]
        log_radii, step = np.linspace(np.log(core), np.log(2 * r.max()), _SHELLS, retstep=True)
        index = (np.log(np.maximum(r, core)) - log_radii[0]) / step
        shell = np.clip(np.ceil(index), 0, _SHELLS - 1).astype(int)
        fractions = np.cumsum(np.bincount(shell, w, _SHELLS)) / w.sum() + 1e-30
        # One more radius, a factor e within the core, makes M ∝ r³ there.
        radii = np.exp(np.append(log_radii[0] - 1, log_radii))
        return self.spread_as(radii, np.append(fractions[0] * np.exp(-3), fractions))

    def spread_as(self, radii: Array, fractions: Array) -> Potential:
        """The potential of `total_mass`, if these `fractions` of the mass are within `radii`."""
        return MassTable(radii, self.total_mass * fractions, self.parameters)

    def _mass(self, r: Array) -> Array:
        raise ValueError(
            "SelfGravity depends on the particles, so it cannot be evaluated without a model. "
            "Use model.snapshot_potential, which is the potential that the model's particles "
            "make."
        )


def with_stars(potential: Potential, profiles: Mapping[str, Array]) -> Potential:
    """`potential`, with any `SelfGravity` replaced by a table of the stars' mass.

    `profiles` has the keys of a saved chain's moments: "sites" are radii in kpc, and "shares" are
    the fractions of the stars' mass within those radii.
    """
    mass_profile = profiles["sites"], profiles["shares"]
    return sum_of(t.spread_as(*mass_profile) if t.self_gravitating else t for t in potential.terms)
