"""Profiles on the sky, and how a sphere of particles would be measured the same way."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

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

    R: Any
    value: Any
    error: Any = None
    _: KW_ONLY
    kernel: Any = None
    covariance: Any = None
    population: Any = 0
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
                'A proper motion is on the sky. Give component="radial" or "tangential".'
            )
        radii = checks.vector(f"{type(self).__name__} R", self.R, self.axis_units)
        checks.require("R", radii, radii > 0, "positive: the middle of its ring")
        if self.kernel is None:
            checks.set_frozen(self, kernel=_narrow_rings(radii, units.unit_of(self.R)))
        super().__post_init__()
        inner = self.R - self.kernel.reach
        checks.require("R", self.R, inner > -1e-9 * self.R, "at least half of its ring's width")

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
        weighted = plain = 0.0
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
    """The tracers in a unit of area at projected radii `R`: a kpc², or an arcmin² for angles.

    `error`, `covariance` and `population` are as for a disc's `Constraint`. A `TopHat` is a ring;
    with no `kernel`, each point gets a narrow one. Quantities in angles set `angular`, and `R` is
    then in arcmin, which needs the model's distance.

    Published profiles often include field stars, so a fit adds a flat background to the model, and
    its printed form reports the level. `fit_background=False` holds that background at zero.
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
    """The mean square of one `component` of velocity, with the system's own motion removed.

    `component` is "los", "radial" or "tangential". Quantities in proper motion set `proper_motion`,
    and velocities are then in mas/yr. The other options are those of `SurfaceDensity`.
    """

    power, per_star, symbol = 2, True, r"$\langle v_c^2\rangle$"


class MeanV4(Constraint):
    """The mean fourth power of one `component`. The options are those of `MeanV2`."""

    power, per_star, symbol = 4, True, r"$\langle v_c^4\rangle$"


def dispersion(
    R: Any,
    sigma: Any,
    error: Any,
    *,
    kernel: Kernel | None = None,
    population: Any = 0,
    component: str = "los",
    angular: bool = False,
    proper_motion: bool = False,
) -> MeanV2:
    """The `MeanV2` for a published dispersion: σ², with the error 2σ δσ."""
    in_mas_yr = proper_motion or has_unit(sigma, "mas/yr")
    standards = PROPER_MOTION if in_mas_yr else checks.VELOCITY
    stated = units.unit_of(sigma)
    sigma = units.converted("sigma", sigma, units.conversion("sigma", stated, standards), standards)
    sigma = checks.vector("sigma", sigma)
    checks.require("sigma", sigma, sigma > 0, "positive")
    error = units.converted_error("error", even_error(error, sigma.size), stated, standards)
    return MeanV2(
        R,
        sigma**2,
        2 * sigma * checks.vector("error", error, size=sigma.size),
        kernel=kernel,
        population=population,
        component=component,
        angular=angular,
        proper_motion=in_mas_yr,
    )


class VelocityHistogram(BaseHistogram, Constraint):
    """The fraction of the stars in the ring `R_range` between `edges` of one `component`.

    `edges` has one more entry than `value`. The options are those of `MeanV2`.
    """

    symbol = "fraction of stars"
    R_range: Array

    def __init__(
        self,
        edges: Any,
        value: Any,
        error: Any = None,
        *,
        R_range: Any,
        covariance: Any = None,
        population: Any = 0,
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
            value,
            error,
            kernel=kernel,
            covariance=covariance,
            population=population,
            component=component,
            angular=angular,
            proper_motion=in_mas_yr,
        )
