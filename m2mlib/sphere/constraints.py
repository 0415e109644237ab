"""Profiles on the sky, and how a sphere of particles would be measured the same way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Units
from ..model import units
from ..model.constraints import BaseConstraint, BaseHistogram, Kernel, TopHat, even_error
from ..model.units import ARCMIN, KM_S, has_unit

COMPONENTS = "los", "radial", "tangential"  # along the line of sight, and the two on the sky
PROPER_MOTION: Units = ("mas yr-1",)
PER_AREA: Units = "kpc-2", "Msun kpc-2", "arcmin-2", "Lsun kpc-2", ""
_WIDEST_DEFAULT = 0.1  # of its radius: across a wider ring, a steep profile is not straight


def _views(position: Array, velocity: Array) -> Iterator[tuple[Array, dict[str, Array]]]:
    """The particles' projected radii and `COMPONENTS` of velocity, seen along each axis in turn."""
    for axis in range(3):
        _, x, y = np.roll(position, -axis, 0)
        los, vx, vy = np.roll(velocity, -axis, 0)
        R = np.sqrt(x**2 + y**2 + 1e-200)
        yield R, {"los": los, "radial": (x * vx + y * vy) / R, "tangential": (x * vy - y * vx) / R}


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(BaseConstraint):
    """Measurements `value` at projected radii `R`, all of shape (points,).

    `SurfaceDensity` and `MeanV2` describe the options.
    """

    R: Array
    value: Array
    error: Array = None  # type: ignore[assignment]  # always an array once it has been checked
    _: KW_ONLY
    kernel: Kernel = None  # type: ignore[assignment]
    covariance: Array | None = None
    population: int | str | Array = 0
    component: str = "los"
    angular: bool = False
    proper_motion: bool = False

    geometry, axis, axis_plural = "sphere", "R", "radii"
    symbol: ClassVar[str]

    def __post_init__(self) -> None:
        checks.known("component", [self.component], COMPONENTS)
        in_mas_yr = self.power > 0 and has_unit(self.value, f"mas{self.power} yr-{self.power}")
        checks.set_frozen(
            self,
            angular=bool(self.angular or has_unit(self.R, "arcmin")),
            proper_motion=bool(self.proper_motion or in_mas_yr),
        )
        if self.proper_motion and self.component == "los":
            raise ValueError(
                "These velocities are proper motions, which lie in the plane of the sky, but "
                'their component is "los", the line of sight. Give component="radial" or '
                '"tangential".'
            )
        radii = checks.vector(f"{type(self).__name__} R", self.R, self.axis_units)
        checks.require("R", radii, radii > 0, "positive: the middle of its ring")
        if self.kernel is None:
            checks.set_frozen(self, kernel=_narrow_rings(radii, units.unit_of(self.R)))
        super().__post_init__()
        inner = self.R - self.kernel.reach
        wanted = "at least half of its ring's width, so that no ring reaches past the centre"
        checks.require("R", self.R, inner > -1e-9 * self.R, wanted)

    @property
    def axis_units(self) -> Units:  # type: ignore[override]
        return checks.ANGLE if self.angular else checks.LENGTH

    @property
    def units(self) -> Units:  # type: ignore[override]
        p = self.power
        return (f"mas{p} yr-{p}" if self.proper_motion else f"km{p} s-{p}",) if p else checks.PURE

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.symbol.replace("_c", rf"_\mathrm{{{self.component}}}")

    @property
    def name(self) -> str:
        kind = type(self).__name__
        return f"{kind} {self.component}" if self.per_star else kind

    def _coverage(self) -> str:
        unit = " arcmin" if self.angular else ""
        component = "" if self.component == "los" else f", {self.component}"
        return f"{super()._coverage()}{unit}{component}"

    def scales(self, distance: float) -> tuple[float, float]:
        """The kpc in a unit of `R`, and the km/s in a unit of velocity."""
        if (self.angular or self.proper_motion) and not distance:
            raise ValueError(f"{self!r} is in angles, so the model needs distance=, in kpc.")
        return (
            distance * ARCMIN if self.angular else 1.0,
            distance * KM_S if self.proper_motion else 1.0,
        )

    def of_velocity(self, v: Array) -> Array:
        """The function g(v) that each point sums: v^power within the point's bin, and 0 outside.

        `v` has the shape (..., 1). The sphere does not rotate, so g is averaged over v and -v.
        """
        low, high = self.velocity_bins
        return np.mean([u**self.power * ((u >= low) & (u < high)) for u in (v, -v)], axis=0)

    def kernels(self, position: Array, velocity: Array, *observer: float) -> tuple[Array, Array]:
        """factor × K(R) g(v), and K(R) alone, as (particles, points), averaged over three views."""
        length_unit, velocity_unit = self.scales(*observer)
        weighted: float | Array = 0.0
        plain: float | Array = 0.0
        for R, velocities in _views(position, velocity):
            window = self.kernel(R[:, None] / length_unit, self.R) / 3
            v = velocities[self.component][:, None] / velocity_unit
            weighted += window * self.of_velocity(v)
            plain += window
        return weighted * self.factor, np.asarray(plain)


def _narrow_rings(radii: Array, unit: Any) -> Kernel:
    """A ring about each radius that is a tenth as wide, or narrower so that no rings overlap."""
    distinct = np.unique(radii)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[1:], gaps[:-1])[np.searchsorted(distinct, radii)]
    rings = TopHat(np.minimum(nearest, _WIDEST_DEFAULT * radii))
    checks.set_frozen(rings, unit=unit)
    return rings


@dataclass(frozen=True, eq=False, repr=False)
class SurfaceDensity(Constraint):
    """The surface density of the tracer stars, measured in rings on the sky.

    Only the shape of the profile matters to the mass, so star counts and surface brightness both
    serve, in any linear unit (not in magnitudes). To fit the profile, put it in an `Observations`
    together with velocities, such as a `dispersion`.

    Parameters
    ----------
    R : array_like or Quantity, shape (n,)
        The projected radius of the middle of each ring, which must be positive. Plain numbers are
        in kpc, or in arcmin if `angular` is set. A Quantity may be a length or an angle.
    value : array_like or Quantity, shape (n,)
        The tracers per unit area. Plain numbers are taken as per kpc², or per arcmin² if the radii
        are angles. A Quantity may be a number, a mass or a luminosity per area, or a number per
        solid angle.
    error : float, array_like of shape (n,) or (2, n), or Quantity, optional
        The standard errors. Plain numbers are in the same unit as `value`. Two rows are upper and
        lower errors, which are averaged. Give either `error` or `covariance`.
    kernel : TopHat or Epanechnikov, optional
        The range of radii over which each point was measured. `TopHat(widths)` gives rings of those
        full widths, which must not reach past the centre. By default each ring is a tenth of its
        radius wide, or narrower if it would overlap the next ring.
    covariance : array_like or Quantity, shape (n, n), optional
        The covariance matrix of the values, in place of `error`, if their errors are correlated.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several: a number from 0, or a
        name. For a mixture, give a coefficient for each population, such as `[1, 1]`.
    component : str, default "los"
        This has no meaning for a density. Leave it at its default.
    angular : bool, default False
        Whether the radii are angles, in arcmin. It is set for you if `R` is a Quantity in angles.
        The model then needs a `distance`.
    proper_motion : bool, default False
        This has no meaning for a density. Leave it at its default.
    fit_background : bool, default True
        Whether a fit adds a uniform background to the model, since published profiles often include
        field stars. The fit's findings give its level. False holds the background at zero.

    Attributes
    ----------
    population_name : str
        The population's name, or "" if it has only a number.

    Examples
    --------
    >>> import astropy.units as u
    >>> R = [0.5, 1.5, 2.5, 3.5] * u.arcmin
    >>> density = m2m.sphere.SurfaceDensity(
    ...     R, [410, 190, 62, 21], error=[12, 5, 2, 1], kernel=m2m.TopHat(1 * u.arcmin)
    ... )
    >>> len(density), density.angular
    (4, True)
    """

    _: KW_ONLY
    fit_background: bool = True

    power, symbol = 0, r"$\Sigma$"

    @property
    def units(self) -> Units:  # type: ignore[override]
        return PER_AREA

    @property
    def factor(self) -> Array:
        """The kernel gives the stars in a unit of R, and Σ is that number over 2π R."""
        return 1 / (2 * np.pi * self.R)


class MeanV2(Constraint):
    """The mean square ⟨v²⟩ of one component of the stars' velocities, in rings on the sky.

    The system's own motion and the stars' measurement errors must already be removed. For a
    published dispersion σ, the function `dispersion` makes the `MeanV2` of σ².

    Parameters
    ----------
    R : array_like or Quantity, shape (n,)
        The projected radius of the middle of each ring, which must be positive. Plain numbers are
        in kpc, or in arcmin if `angular` is set. A Quantity may be a length or an angle.
    value : array_like or Quantity, shape (n,)
        The mean squared velocities, in (km/s)², or in (mas/yr)² for proper motions.
    error : float, array_like of shape (n,) or (2, n), or Quantity, optional
        The standard errors. Plain numbers are in the same unit as `value`. Two rows are upper and
        lower errors, which are averaged. Give either `error` or `covariance`.
    kernel : TopHat or Epanechnikov, optional
        The range of radii over which each point was measured. `TopHat(widths)` gives rings of those
        full widths, which must not reach past the centre. By default each ring is a tenth of its
        radius wide, or narrower if it would overlap the next ring.
    covariance : array_like or Quantity, shape (n, n), optional
        The covariance matrix of the values, in place of `error`, if their errors are correlated.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several: a number from 0, or a
        name. For a mixture, give a coefficient for each population, such as `[1, 1]`.
    component : {"los", "radial", "tangential"}, default "los"
        The direction of the velocity: along the line of sight, or in the plane of the sky, either
        away from the centre ("radial") or at right angles to that ("tangential").
    angular : bool, default False
        Whether the radii are angles, in arcmin. It is set for you if `R` is a Quantity in angles.
        The model then needs a `distance`.
    proper_motion : bool, default False
        Whether the velocities are proper motions, in mas/yr and not km/s. It is set for you if
        `value` is a Quantity of that kind. The model then needs a `distance`, and `component` must
        be "radial" or "tangential".

    Attributes
    ----------
    population_name : str
        The population's name, or "" if it has only a number.

    Examples
    --------
    >>> v2 = m2m.sphere.MeanV2([0.1, 0.3], [90.0, 75.0], error=8.0, kernel=m2m.TopHat(0.2))
    >>> len(v2), v2.component
    (2, 'los')
    """

    power, per_star, symbol = 2, True, r"$\langle v_c^2\rangle$"


class MeanV4(Constraint):
    """The mean fourth power ⟨v⁴⟩ of one component of the stars' velocities, in rings on the sky.

    Together with ⟨v²⟩, it measures the shape of the velocity distribution, which helps to tell mass
    from anisotropy. A Gaussian of dispersion σ has ⟨v⁴⟩ = 3 σ⁴. The system's own motion and the
    stars' measurement errors must already be removed.

    Parameters
    ----------
    R : array_like or Quantity, shape (n,)
        The projected radius of the middle of each ring, which must be positive. Plain numbers are
        in kpc, or in arcmin if `angular` is set. A Quantity may be a length or an angle.
    value : array_like or Quantity, shape (n,)
        The mean fourth powers, in (km/s)⁴, or in (mas/yr)⁴ for proper motions.
    error : float, array_like of shape (n,) or (2, n), or Quantity, optional
        The standard errors. Plain numbers are in the same unit as `value`. Two rows are upper and
        lower errors, which are averaged. Give either `error` or `covariance`.
    kernel : TopHat or Epanechnikov, optional
        The range of radii over which each point was measured. `TopHat(widths)` gives rings of those
        full widths, which must not reach past the centre. By default each ring is a tenth of its
        radius wide, or narrower if it would overlap the next ring.
    covariance : array_like or Quantity, shape (n, n), optional
        The covariance matrix of the values, in place of `error`, if their errors are correlated.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several: a number from 0, or a
        name. For a mixture, give a coefficient for each population, such as `[1, 1]`.
    component : {"los", "radial", "tangential"}, default "los"
        The direction of the velocity: along the line of sight, or in the plane of the sky, either
        away from the centre ("radial") or at right angles to that ("tangential").
    angular : bool, default False
        Whether the radii are angles, in arcmin. It is set for you if `R` is a Quantity in angles.
        The model then needs a `distance`.
    proper_motion : bool, default False
        Whether the velocities are proper motions, in mas/yr and not km/s. It is set for you if
        `value` is a Quantity of that kind. The model then needs a `distance`, and `component` must
        be "radial" or "tangential".

    Attributes
    ----------
    population_name : str
        The population's name, or "" if it has only a number.

    Examples
    --------
    >>> v4 = m2m.sphere.MeanV4([0.1, 0.3], [2.4e4, 1.7e4], error=5e3, kernel=m2m.TopHat(0.2))
    >>> len(v4)
    2
    """

    power, per_star, symbol = 4, True, r"$\langle v_c^4\rangle$"


def dispersion(
    R: ArrayLike,
    sigma: ArrayLike,
    error: ArrayLike,
    *,
    kernel: Kernel | None = None,
    population: int | str | ArrayLike = 0,
    component: str = "los",
    angular: bool = False,
    proper_motion: bool = False,
) -> MeanV2:
    """Make a constraint from a profile of the velocity dispersion σ.

    To fit the profile, put it in an `Observations` together with a `SurfaceDensity`.

    Parameters
    ----------
    R : array_like or Quantity, shape (n,)
        The projected radius of the middle of each ring, which must be positive. Plain numbers are
        in kpc, or in arcmin if `angular` is set. A Quantity may be a length or an angle.
    sigma : array_like or Quantity, shape (n,)
        The dispersions, in km/s, or in mas/yr for proper motions. They must be positive, and
        already corrected for the stars' measurement errors.
    error : float, array_like of shape (n,) or (2, n), or Quantity
        The standard errors. Plain numbers are in the same unit as `sigma`. Two rows are upper and
        lower errors, which are averaged.
    kernel : TopHat or Epanechnikov, optional
        The range of radii over which each point was measured. `TopHat(widths)` gives rings of those
        full widths, which must not reach past the centre. By default each ring is a tenth of its
        radius wide, or narrower if it would overlap the next ring.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several: a number from 0, or a
        name. For a mixture, give a coefficient for each population, such as `[1, 1]`.
    component : {"los", "radial", "tangential"}, default "los"
        The direction of the velocity: along the line of sight, or in the plane of the sky, either
        away from the centre ("radial") or at right angles to that ("tangential").
    angular : bool, default False
        Whether the radii are angles, in arcmin. It is set for you if `R` is a Quantity in angles.
        The model then needs a `distance`.
    proper_motion : bool, default False
        Whether the velocities are proper motions, in mas/yr and not km/s. It is set for you if
        `sigma` is a Quantity of that kind. The model then needs a `distance`, and `component` must
        be "radial" or "tangential".

    Returns
    -------
    MeanV2
        The constraint on the mean squared velocity. Its `value` is σ², and its `error` is 2 σ times
        the error of σ.

    Examples
    --------
    >>> import astropy.units as u
    >>> profile = m2m.sphere.dispersion([1, 3, 9] * u.pc, [5.0, 4.0, 3.0], error=0.5)
    >>> print(profile.R, profile.value, profile.error)
    [0.001 0.003 0.009] [25. 16.  9.] [5. 4. 3.]
    >>> on_the_sky = m2m.sphere.dispersion(
    ...     [1, 4] * u.arcmin, [0.55, 0.48] * u.mas / u.yr, error=0.02, component="radial"
    ... )
    >>> on_the_sky.angular, on_the_sky.proper_motion
    (True, True)
    """
    in_mas_yr = proper_motion or has_unit(sigma, "mas/yr")
    standards = PROPER_MOTION if in_mas_yr else checks.VELOCITY
    stated = units.unit_of(sigma)
    sigma = units.converted("sigma", sigma, units.conversion("sigma", stated, standards), standards)
    sigma = checks.vector("sigma", sigma)
    checks.require("sigma", sigma, sigma > 0, "positive")
    error = units.converted_error("error", even_error(error, sigma.size), stated, standards)
    unchecked: dict[str, Any] = {"R": R, "kernel": kernel, "population": population}
    return MeanV2(
        value=sigma**2,
        error=2 * sigma * checks.vector("error", error, size=sigma.size),
        component=component,
        angular=angular,
        proper_motion=in_mas_yr,
        **unchecked,
    )


class VelocityHistogram(BaseHistogram, Constraint):
    """A histogram of one component of the velocities of the stars in one ring on the sky.

    The velocities are relative to the system's own motion. The model is not blurred by measurement
    errors, so if those matter, give the single stars to `from_stars`.

    Parameters
    ----------
    edges : array_like or Quantity, shape (n + 1,)
        The edges of the velocity bins, in increasing order, in km/s, or in mas/yr for proper
        motions.
    value : array_like, shape (n,)
        The fraction of all the ring's stars that is in each bin. It is not divided by the bin's
        width, and sums to less than 1 if some stars are outside the bins.
    error : float, array_like of shape (n,) or (2, n), or Quantity, optional
        The standard errors. Plain numbers are in the same unit as `value`. Two rows are upper and
        lower errors, which are averaged. Give either `error` or `covariance`.
    R_range : array_like or Quantity, shape (2,)
        The ring's inner and outer projected radii. Plain numbers are in kpc, or in arcmin if
        `angular` is set. A Quantity may be a length or an angle.
    covariance : array_like or Quantity, shape (n, n), optional
        The covariance matrix of the values, in place of `error`, if their errors are correlated.
    population : int, str or array_like, default 0
        Which population of stars was measured, if the model has several: a number from 0, or a
        name. For a mixture, give a coefficient for each population, such as `[1, 1]`.
    component : {"los", "radial", "tangential"}, default "los"
        The direction of the velocity: along the line of sight, or in the plane of the sky, either
        away from the centre ("radial") or at right angles to that ("tangential").
    angular : bool, default False
        Whether the radii are angles, in arcmin. It is set for you if `R_range` is a Quantity in
        angles. The model then needs a `distance`.
    proper_motion : bool, default False
        Whether the velocities are proper motions, in mas/yr and not km/s. It is set for you if
        `edges` is a Quantity of that kind. The model then needs a `distance`, and `component` must
        be "radial" or "tangential".

    Attributes
    ----------
    population_name : str
        The population's name, or "" if it has only a number.

    Examples
    --------
    >>> histogram = m2m.sphere.VelocityHistogram(
    ...     [-20, -10, 0, 10, 20], [0.13, 0.35, 0.34, 0.14], error=0.03, R_range=(0.0, 0.2)
    ... )
    >>> len(histogram)
    4
    """

    symbol = "fraction of stars"
    R_range: Array

    def __init__(
        self,
        edges: ArrayLike,
        value: ArrayLike,
        error: ArrayLike | None = None,
        *,
        R_range: ArrayLike,
        covariance: ArrayLike | None = None,
        population: int | str | ArrayLike = 0,
        component: str = "los",
        angular: bool = False,
        proper_motion: bool = False,
    ) -> None:
        angular = angular or has_unit(R_range, "arcmin")
        in_mas_yr = proper_motion or has_unit(edges, "mas/yr")
        ring = checks.vector("R_range", R_range, checks.ANGLE if angular else checks.LENGTH, size=2)
        checks.require("R_range", ring, ring >= 0, "zero or positive")
        edge_units = PROPER_MOTION if in_mas_yr else checks.VELOCITY
        R, kernel = self._set_bins(edges, edge_units, value, ring)
        super().__init__(
            R,
            value,  # type: ignore[arg-type]  # the fields are typed as they are once checked
            error,  # type: ignore[arg-type]
            kernel=kernel,
            covariance=covariance,  # type: ignore[arg-type]
            population=population,  # type: ignore[arg-type]
            component=component,
            angular=angular,
            proper_motion=in_mas_yr,
        )
