"""Vertical profiles, and how a set of particles would be measured the same way."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..model.constraints import BaseConstraint, BaseHistogram, Kernel
from ..model.observations import Observations
from ..model.units import LARGEST, unit_of


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(BaseConstraint):
    """The base class of a disc's measurements: one quantity, measured at several heights.

    Use a subclass: `Density`, `MeanV2`, `DensityV2`, `MeanV` or `VelocityHistogram`. Collect the
    constraints in `Observations` to fit them.

    A model predicts each point as the sum Σ w K v^power over its particles. Here w is a particle's
    weight, v is its vertical velocity, and K is the kernel at the particle's distance in height
    from the point. A new observable is a subclass that sets `power`, and any of `per_star`,
    `heliocentric`, `units` and `label`.

    Parameters
    ----------
    z : array_like, shape (n,)
        Heights above the Sun (not above the mid-plane), in kpc or as a Quantity.
    value : array_like, shape (n,)
        The measured values. A Quantity is converted to the class's `units`.
    error : float or array_like, shape (n,) or (2, n), optional
        The standard errors, which must be positive. One number applies to every point. Two rows
        are upward and downward errors, whose sizes are averaged. Plain numbers are in the unit in
        which `value` was given. Give either `error` or `covariance`, and not both.
    kernel : Epanechnikov or TopHat
        The window in height over which each value was measured. It is required. For bins, use
        `TopHat` with the full width of a bin.
    covariance : array_like, shape (n, n), optional
        The covariance matrix of the values, in the square of their unit, for correlated errors.
        The attribute `error` then holds the square roots of its diagonal.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several. Each population is one
        row of the particles' weights. Give the number of the row, or a name, to which
        `Observations` assigns a row, or for a mixture one coefficient for each row.

    Attributes
    ----------
    population_name : str
        The name of the population, or "" if the population has only a number.
    power : int
        The power of the velocity in the sum. Every subclass must set it.
    per_star : bool
        Whether the quantity is a mean over stars, so that the sum is divided by Σ w K. It is False
        unless a subclass sets it.
    heliocentric : bool
        Whether v is measured relative to the moving Sun, as vz - vsun. It is False unless a
        subclass sets it.
    units : tuple of str
        The units to which a Quantity may be converted. The first that fits is used. By default
        the values are pure numbers.
    label : str
        The label of the quantity's axis in plots.

    Examples
    --------
    A new observable, the mean fourth power of the velocity:

    >>> class MeanV4(m2m.Constraint):
    ...     power, per_star = 4, True
    >>> MeanV4([0.0, 0.1], [6.1e4, 6.6e4], error=5e3, kernel=m2m.TopHat(0.1))
    MeanV4(2 points, z from 0 to 0.1)
    """

    z: Array
    value: Array
    error: Array = None  # type: ignore[assignment]  # always an array once it has been checked
    _: KW_ONLY
    kernel: Kernel
    covariance: Array | None = None
    population: int | str | Array = 0

    geometry, axis, axis_plural = "disc", "z", "heights"
    heliocentric: ClassVar[bool] = False  # whether v is measured from the moving Sun

    if TYPE_CHECKING:  # the fields are stored as arrays, but may be given as any array_like

        def __init__(
            self,
            z: ArrayLike,
            value: ArrayLike,
            error: ArrayLike | None = None,
            *,
            kernel: Kernel,
            covariance: ArrayLike | None = None,
            population: int | str | ArrayLike = 0,
        ) -> None: ...

    def kernels(self, position: Array, velocity: Array, *observer: float) -> tuple[Array, Array]:
        """K(z - zsun) v^power within each point's bin of velocity, and K(z - zsun) alone."""
        zsun, vsun = observer
        kernel = self.kernel(position[:, None] - zsun, self.z)
        v = velocity[:, None] - vsun * self.heliocentric
        low, high = self.velocity_bins
        return kernel * v**self.power * ((v >= low) & (v < high)), kernel


class Density(Constraint):
    """The density ν of a disc's tracer stars, measured at several heights.

    The tracers are the stars that were observed. They need not make the potential. Only the shape
    of their profile tells of the potential, so any unit of density will do.

    Parameters
    ----------
    z : array_like, shape (n,)
        Heights above the Sun (not above the mid-plane), in kpc or as a Quantity.
    value : array_like, shape (n,)
        The measured densities. Plain numbers may be in any unit. A Quantity is converted to pc⁻³,
        Msun pc⁻³ or kpc⁻¹, whichever fits.
    error : float or array_like, shape (n,) or (2, n), optional
        The standard errors, which must be positive. One number applies to every point. Two rows
        are upward and downward errors, whose sizes are averaged. Plain numbers are in the unit in
        which `value` was given. Give either `error` or `covariance`, and not both.
    kernel : Epanechnikov or TopHat
        The window in height over which each value was measured. It is required. For bins, use
        `TopHat` with the full width of a bin.
    covariance : array_like, shape (n, n), optional
        The covariance matrix of the values, in the square of their unit, for correlated errors.
        The attribute `error` then holds the square roots of its diagonal.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several. Each population is one
        row of the particles' weights. Give the number of the row, or a name, to which
        `Observations` assigns a row, or for a mixture one coefficient for each row.

    Examples
    --------
    Three bins that are each 0.1 kpc wide:

    >>> m2m.Density([-0.1, 0, 0.1], [8.0, 10.0, 8.2], error=0.3, kernel=m2m.TopHat(0.1))
    Density(3 points, z from -0.1 to 0.1)
    """

    power = 0
    units = checks.TRACER_DENSITY
    label = r"$\nu$"


class DensityV2(Constraint):
    """The tracers' density times their mean squared vertical velocity, ν⟨v²⟩, at several heights.

    The Sun's own motion must already have been removed from the velocities. If you have measured
    the dispersion itself, use `MeanV2`.

    Parameters
    ----------
    z : array_like, shape (n,)
        Heights above the Sun (not above the mid-plane), in kpc or as a Quantity.
    value : array_like, shape (n,)
        The measured ν⟨v²⟩, in (km/s)² times the unit of any `Density` of the same population, or
        as a Quantity.
    error : float or array_like, shape (n,) or (2, n), optional
        The standard errors, which must be positive. One number applies to every point. Two rows
        are upward and downward errors, whose sizes are averaged. Plain numbers are in the unit in
        which `value` was given. Give either `error` or `covariance`, and not both.
    kernel : Epanechnikov or TopHat
        The window in height over which each value was measured. It is required. For bins, use
        `TopHat` with the full width of a bin.
    covariance : array_like, shape (n, n), optional
        The covariance matrix of the values, in the square of their unit, for correlated errors.
        The attribute `error` then holds the square roots of its diagonal.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several. Each population is one
        row of the particles' weights. Give the number of the row, or a name, to which
        `Observations` assigns a row, or for a mixture one coefficient for each row.

    Examples
    --------
    >>> density, sigma = np.array([10.0, 8.2]), np.array([12.0, 12.5])
    >>> m2m.DensityV2([0, 0.1], density * sigma**2, error=60.0, kernel=m2m.TopHat(0.1))
    DensityV2(2 points, z from 0 to 0.1)
    """

    power = 2
    units = tuple(f"km2 s-2 {unit}".strip() for unit in checks.TRACER_DENSITY)
    label = r"$\nu\,\langle v_z^2\rangle$"


class MeanV2(Constraint):
    """The mean squared vertical velocity ⟨v²⟩ of a disc's tracer stars, at several heights.

    The Sun's own motion must already have been removed from the velocities, so that ⟨v²⟩ is the
    square of the velocity dispersion. For a dispersion σ with the error δσ, give the value σ² and
    the error 2σ δσ.

    Parameters
    ----------
    z : array_like, shape (n,)
        Heights above the Sun (not above the mid-plane), in kpc or as a Quantity.
    value : array_like, shape (n,)
        The measured ⟨v²⟩, in (km/s)² or as a Quantity.
    error : float or array_like, shape (n,) or (2, n), optional
        The standard errors, which must be positive. One number applies to every point. Two rows
        are upward and downward errors, whose sizes are averaged. Plain numbers are in the unit in
        which `value` was given. Give either `error` or `covariance`, and not both.
    kernel : Epanechnikov or TopHat
        The window in height over which each value was measured. It is required. For bins, use
        `TopHat` with the full width of a bin.
    covariance : array_like, shape (n, n), optional
        The covariance matrix of the values, in the square of their unit, for correlated errors.
        The attribute `error` then holds the square roots of its diagonal.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several. Each population is one
        row of the particles' weights. Give the number of the row, or a name, to which
        `Observations` assigns a row, or for a mixture one coefficient for each row.

    Examples
    --------
    >>> sigma, sigma_error = np.array([12.0, 12.5]), 0.3  # in km/s
    >>> m2m.MeanV2([0, 0.1], sigma**2, error=2 * sigma * sigma_error, kernel=m2m.TopHat(0.1))
    MeanV2(2 points, z from 0 to 0.1)
    """

    power = 2
    per_star = True
    units = ("km2 s-2",)
    label = r"$\langle v_z^2\rangle$"


class MeanV(Constraint):
    """The mean vertical velocity of a disc's tracer stars relative to the Sun, at several heights.

    Do not remove the Sun's motion. In equilibrium the mean is -vsun at every height, so this
    constraint measures the Sun's vertical velocity, the model's parameter `vsun`.

    Parameters
    ----------
    z : array_like, shape (n,)
        Heights above the Sun (not above the mid-plane), in kpc or as a Quantity.
    value : array_like, shape (n,)
        The measured mean velocities, positive toward greater z, in km/s or as a Quantity.
    error : float or array_like, shape (n,) or (2, n), optional
        The standard errors, which must be positive. One number applies to every point. Two rows
        are upward and downward errors, whose sizes are averaged. Plain numbers are in the unit in
        which `value` was given. Give either `error` or `covariance`, and not both.
    kernel : Epanechnikov or TopHat
        The window in height over which each value was measured. It is required. For bins, use
        `TopHat` with the full width of a bin.
    covariance : array_like, shape (n, n), optional
        The covariance matrix of the values, in the square of their unit, for correlated errors.
        The attribute `error` then holds the square roots of its diagonal.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several. Each population is one
        row of the particles' weights. Give the number of the row, or a name, to which
        `Observations` assigns a row, or for a mixture one coefficient for each row.

    Examples
    --------
    >>> m2m.MeanV([-0.1, 0.1], [-7.4, -6.9], error=0.4, kernel=m2m.TopHat(0.2))
    MeanV(2 points, z from -0.1 to 0.1)
    """

    power = 1
    per_star = True
    heliocentric = True
    units = checks.VELOCITY
    label = r"$\langle v_z\rangle$"


class VelocityHistogram(BaseHistogram, Constraint):
    """A histogram of the vertical velocities of a disc's stars, within one range of heights.

    The velocities are relative to the Sun: do not remove the Sun's motion, which the model's
    parameter `vsun` allows for.

    Parameters
    ----------
    edges : array_like, shape (n + 1,)
        The increasing edges of the n bins of velocity, in km/s or as a Quantity.
    value : array_like, shape (n,)
        The fraction of the stars in each bin: the count in the bin, divided by the number of all
        stars within `z_range`. Stars whose velocities are outside every bin count toward that
        number, so the fractions may sum to less than 1. Do not divide by the width of the bin.
    error : float or array_like, shape (n,) or (2, n), optional
        The standard errors, which must be positive. One number applies to every point. Two rows
        are upward and downward errors, whose sizes are averaged. Plain numbers are in the unit in
        which `value` was given. Give either `error` or `covariance`, and not both.
    z_range : array_like, shape (2,)
        The lowest and the highest height of the stars above the Sun (not above the mid-plane), in
        kpc or as a Quantity. It is required.
    covariance : array_like, shape (n, n), optional
        The covariance matrix of the values, in the square of their unit, for correlated errors.
        The attribute `error` then holds the square roots of its diagonal.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several. Each population is one
        row of the particles' weights. Give the number of the row, or a name, to which
        `Observations` assigns a row, or for a mixture one coefficient for each row.

    Examples
    --------
    Of 400 stars within 50 pc of the Sun's height, 380 are in these three bins:

    >>> counts = np.array([90, 205, 85])
    >>> histogram = m2m.VelocityHistogram(
    ...     [-30, -15, 0, 15], counts / 400, error=np.sqrt(counts) / 400, z_range=(-0.05, 0.05)
    ... )
    >>> print(len(histogram), f"{histogram.value.sum():.2f}")
    3 0.95
    """

    heliocentric = True
    label = "fraction of stars"
    z_range: Array

    def __init__(
        self,
        edges: ArrayLike,
        value: ArrayLike,
        error: ArrayLike | None = None,
        *,
        z_range: ArrayLike,
        covariance: ArrayLike | None = None,
        population: int | str | ArrayLike = 0,
    ) -> None:
        moving, placed = unit_of(edges), unit_of(z_range)
        z_range = checks.vector("z_range", z_range, checks.LENGTH, size=2)
        if moving and not placed and np.abs(z_range).max() > LARGEST:
            raise ValueError(
                f"The velocity edges have a unit, so the plain z_range ({z_range[0]:g}, "
                f"{z_range[1]:g}) is taken to be in kpc, which is far beyond any disc. Give "
                "z_range in kpc, or as a Quantity."
            )
        z, kernel = self._set_bins(edges, checks.VELOCITY, value, z_range)
        super().__init__(
            z, value, error, kernel=kernel, covariance=covariance, population=population
        )


def shows_the_plane(data: Observations) -> bool:
    """Whether the densities cover both sides of the mid-plane, and so can locate the plane.

    That is so if the points lie on both sides of the Sun, or if the densities peak farther from
    the Sun than the points' mean distance from it.
    """
    densities = [c for c in data if not c.per_star]
    if not densities:
        return False
    z = np.concatenate([c.z for c in densities])
    reach = np.concatenate([np.broadcast_to(c.kernel.reach, len(c)) for c in densities])
    both_sides = np.any(z > reach / 2) and np.any(z < -reach / 2)
    nearest_peak = min(abs(c.z[np.argmax(c.value)]) for c in densities)
    return bool(both_sides or nearest_peak > np.abs(z).mean())
