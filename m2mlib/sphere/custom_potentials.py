"""Spherical potentials that come from a function, from galpy, from a table or from particles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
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

_RADII = np.exp(LOG_RADII)
_NEGLIGIBLE = 1e-9  # of the whole mass
_EDGE_ROUNDS, _EDGE_TRIALS = 5, 200  # they find a truncation to 1e-13, for finite differences
# galpy is tabulated evenly in ln r, with 400 radii from 0.001 pc to 1 Mpc, and on to 10 Gpc.
_GALPY_RADII = 1e-6 * 1e9 ** (np.arange(578) / 399)
_COMPARED_WITHIN = 500.0  # kpc; in files of release 1.1, a galpy potential's mass ends at 1 Mpc
_SHELLS = 64  # of the particles' own mass; each holds enough of them to smooth over their noise
_FEWEST_IN_CORE = 20  # particles, within which the density is taken to be uniform


class CustomMass(FromFunction, Potential):
    """The mass in Msun within r in kpc is `function(r, **parameters)`, in NumPy.

    A Quantity that the function returns is converted. A parameter that starts positive stays
    positive.
    """

    def __init__(self, function: Callable[..., Any], /, **parameters: float) -> None:
        super().__init__(function, **parameters)
        with np.errstate(all="ignore"):
            mass = self._mass(_RADII)
        sound = np.shape(mass) == _RADII.shape and np.isfinite(mass).all() and mass[-1] > 0
        if not sound or np.diff(mass).min() < -_NEGLIGIBLE * mass[-1]:
            raise ValueError(
                "The function must give a finite value for each r from 10⁻⁹ to 10⁷ kpc, and a mass "
                "that never falls outward."
            )

    def _mass(self, r: Array) -> Array:
        return self._evaluate(r, *checks.MASS)


class CustomDensity(CustomMass):
    """The density in Msun/pc³ at r in kpc is `function(r, **parameters)`, in NumPy.

    A Quantity that the function returns is converted. The density may be truncated: that is, it
    may drop to zero at some radius, and stay there.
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
    """A spherical galpy potential, or a sum or list of them, scaled by its parameter `amplitude`.

    It uses the ro and vo that any of the terms sets, and is tabulated from 0.001 pc to 10 Gpc.
    """

    def __init__(self, potential: Any, *, amplitude: float = 1.0) -> None:
        terms = list(galpy_terms(potential))
        ro, vo = galpy_scales(terms)
        if any(term.dim != 3 for term in terms):
            raise ValueError("A sphere needs three-dimensional galpy potentials.")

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
    """The particles' own gravity, so that mass follows light: they share `total_mass` by weight.

    It has a value only within a model: see `Model.snapshot_potential`.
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
            "SelfGravity depends on the particles, so it has no value of its own. Use a model's "
            "snapshot_potential."
        )


def with_stars(potential: Potential, profiles: Mapping[str, Array]) -> Potential:
    """`potential`, with any `SelfGravity` replaced by a table of the stars' mass.

    `profiles` has the keys of a saved chain's moments: "sites" are radii in kpc, and "shares" are
    the fractions of the stars' mass within those radii.
    """
    mass_profile = profiles["sites"], profiles["shares"]
    return sum_of(t.spread_as(*mass_profile) if t.self_gravitating else t for t in potential.terms)
