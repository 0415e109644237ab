"""Which orbits a galaxy's model has, and the smooth prior on their weights.

Each orbit starts in the equatorial plane, at the radius r_c of the circular orbit of its energy and
at that orbit's speed. So no search for the allowed region is needed, and an orbit keeps its labels
when the potential changes. The direction of its velocity is

    (v_R, v_φ, v_z) / v_c = (sin ψ cos χ, cos ψ, sin ψ sin χ).

The three labels are ln r_c, ψ and χ. cos ψ is the circularity Lz / L_c, and the tilt χ stands for
the third integral. Reversing the velocity gives a counter-rotating copy, with π - ψ, at no cost.

An orbit's weight is w = w₀ exp(g). The guess w₀ is that of a round, isotropic galaxy with the same
light at each radius. g is a Gaussian process over the labels, with a Matérn covariance, written as
a sum of cosines whose coefficients are independent (Solin & Särkkä 2020).
"""

from functools import cached_property

import numpy as np

from ..checks import Array
from ..model.priors import GaussianProcess
from ..numerics.quasi_random import quasi_random
from . import orbits
from .maps import Maps
from .potentials import Potential

_SMALLEST = 0.15  # the radius of the smallest orbit, in units of the map's resolution
_SPARSER = 0.35  # orbits that the map does not resolve or reach are this much sparser in ln r_c
_SEEN_BEYOND = 1.5  # orbits up to this many times the map's reach still pass through the map
_RADII = 300  # at which the density of the orbits is tabulated
_INNERMOST = 30  # of those radii, which share the light that is within the smallest orbit
_LEAST_SHELL = 1e-9  # of all the light, so that no orbit starts with a weight of zero

# What `GaussianProcess()` stands for in a galaxy. Other values of its fields scale these.
_AMPLITUDE = 2.0  # the standard deviation of g
_LENGTHS = np.array([2.0, 0.8, 1.0])  # the correlation lengths in ln r_c, ψ and χ
_MODES = 600
_SMOOTHNESS = 1.5  # the Matérn index ν
_HIGHEST_WAVE = 40  # the most half waves of a cosine along one label


def _spread_of_sizes(maps: Maps) -> tuple[Array, Array]:
    """Radii in arcsec, and the share of the orbits whose circular radius is within each."""
    resolution, reach = maps.bins.resolution, maps.bins.reach
    radii = np.geomspace(_SMALLEST * resolution, maps.in_space.R.max(), _RADII + 1)
    is_mapped = (radii[1:] > resolution / 2) & (radii[1:] < _SEEN_BEYOND * reach)
    orbits_within = np.cumsum(np.append(0, np.where(is_mapped, 1.0, _SPARSER)))
    return radii, orbits_within / orbits_within[-1]


def _light_per_orbit(light_within: Array, orbits_within: Array, size_quantile: Array) -> Array:
    """d(light)/d(share of the orbits) at each orbit, from both totals within the same radii."""
    shells = np.diff(light_within) + _LEAST_SHELL * light_within[-1]
    shells[:_INNERMOST] += light_within[0] / _INNERMOST
    middles = (orbits_within[1:] + orbits_within[:-1]) / 2
    return np.interp(size_quantile, middles, shells / np.diff(orbits_within))


class OrbitPrior:
    """The labels of `count` orbits, and the weights of those orbits and of their reversed copies.

    Attributes
    ----------
    sizes, psi, chi : ndarray, shape (count,)
        The labels, with r_c in kpc and ψ up to π/2. Each half of the orbits covers them evenly.
    guess : ndarray, shape (2 × count,)
        w₀ in Lsun, for the orbits and then for their reversed copies.
    """

    def __init__(
        self, maps: Maps, inclination: float, count: int, process: GaussianProcess
    ) -> None:
        self.process, light = process, maps.light
        radii, orbits_within = _spread_of_sizes(maps)
        log_radii = np.log(radii * light.kpc_per_arcsec)
        self.log_range = log_radii[0], log_radii[-1]

        size_quantile, psi_quantile, chi_quantile = quasi_random(count, 3).T
        self.sizes = np.exp(np.interp(size_quantile, orbits_within, log_radii))
        self.psi = np.pi / 2 * psi_quantile  # even in ψ, so that a cold disc has orbits enough
        self.chi = np.arcsin(np.sqrt(chi_quantile))  # in proportion to sin χ cos χ

        light_within = light.light_within(np.exp(log_radii), inclination)
        per_orbit = _light_per_orbit(light_within, orbits_within, size_quantile)
        # An isotropic sphere has dN ∝ (v_R v_z / v_t) dΩ, where v_t is the tangential velocity.
        # Here v_R v_z dΩ ∝ sin³ψ sin χ cos χ dψ dχ, and the orbits already follow sin χ cos χ.
        tangential = np.hypot(np.cos(self.psi), np.sin(self.psi) * np.sin(self.chi))
        guess = np.tile(per_orbit * np.sin(self.psi) ** 3 / tangential, 2)
        self.guess = guess * light.luminosities.sum() / guess.sum()

    def launched(self, potential: Potential) -> Array:
        """Each orbit's first (x, y, z, vx, vy, vz), as a row."""
        speed, zero = orbits.circular_speeds(potential, self.sizes), np.zeros(self.sizes.size)
        meridional = speed * np.sin(self.psi)
        v_R, v_z = meridional * np.cos(self.chi), meridional * np.sin(self.chi)
        return np.column_stack([self.sizes, zero, zero, v_R, speed * np.cos(self.psi), v_z])

    @property
    def amplitude(self) -> float:
        """The standard deviation of g."""
        return _AMPLITUDE * self.process.amplitude / GaussianProcess().amplitude

    @property
    def lengths(self) -> Array:
        """The correlation lengths of g in ln r_c, ψ and χ."""
        return _LENGTHS * self.process.length / GaussianProcess().length

    @property
    def description(self) -> str:
        """A note on what the `process` stands for in a galaxy."""
        return (
            "For a galaxy, the prior on f lets the weight of an orbit differ by a typical factor "
            f"of {np.exp(self.amplitude):.2g} from its weight in a round, isotropic galaxy."
        )

    @cached_property
    def basis(self) -> Array:
        """B of shape (2 × count, modes), such that g = B c for unit Gaussian coefficients c.

        A mode is a product of cos(k π u) for the three labels u, each scaled to run from 0 to 1.
        Its variance is the Matérn spectrum, (2ν + |k π length|²)^-(ν + 3/2). The modes with the
        largest variances are kept.
        """
        usual = GaussianProcess()
        spans = np.array([np.ptp(self.log_range), np.pi, np.pi / 2])
        lengths = self.lengths / spans
        waves = np.indices((_HIGHEST_WAVE,) * 3).reshape(3, -1)
        squared_frequencies = np.sum((np.pi * waves * lengths[:, None]) ** 2, axis=0)
        spectrum = (2 * _SMOOTHNESS + squared_frequencies) ** -(_SMOOTHNESS + 1.5)
        kept = np.argsort(-spectrum, kind="stable")[: _MODES * self.process.terms // usual.terms]
        basis = self.amplitude * np.sqrt(spectrum[kept] / spectrum[kept].sum())

        log_sizes = np.tile(np.log(self.sizes) - self.log_range[0], 2)
        labels = log_sizes, np.append(self.psi, np.pi - self.psi), np.tile(self.chi, 2)
        for label, span, k in zip(labels, spans, waves[:, kept], strict=True):
            cosines = np.sqrt(2) * np.cos(np.pi * np.outer(label / span, np.arange(_HIGHEST_WAVE)))
            cosines[:, 0] = 1
            basis = basis * cosines[:, k]
        return np.ascontiguousarray(basis, dtype=np.float32)
