"""Profiles on the sky, and how a sphere of particles would be measured the same way."""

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


def views(position: Array, velocity: Array) -> list[tuple[Array, dict[str, Array]]]:
    """The projected radius and the three velocities of particles, seen along each axis in turn."""
    seen = []
    for axis in range(3):
        (_, x, y), (along, vx, vy) = np.roll(position, -axis, 0), np.roll(velocity, -axis, 0)
        radius = np.sqrt(x**2 + y**2 + 1e-200)
        speeds = along, (x * vx + y * vy) / radius, (x * vy - y * vx) / radius
        seen.append((radius, dict(zip(COMPONENTS, speeds, strict=True))))
    return seen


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
        moving = self.power > 0 and has_unit(self.value, f"mas{self.power} yr-{self.power}")
        checks.set_frozen(
            self,
            angular=bool(self.angular or has_unit(self.R, "arcmin")),
            proper_motion=bool(self.proper_motion or moving),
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
        return type(self).__name__ + f" {self.component}" * self.per_star

    def scales(self, distance: float) -> tuple[float, float]:
        """The kpc in a unit of `R`, and the km/s in a unit of velocity."""
        if (self.angular or self.proper_motion) and not distance:
            raise ValueError(f"{self!r} is in angles, so the model needs distance=, in kpc.")
        return (
            distance * ARCMIN if self.angular else 1.0,
            distance * KM_S if self.proper_motion else 1.0,
        )

    def of_velocity(self, v: Array) -> Array:
        """What each point sums, for velocities of shape (..., 1), which count with either sign."""
        low, high = self.velocity_bins
        return np.mean([u**self.power * ((u >= low) & (u < high)) for u in (v, -v)], axis=0)

    def kernels(self, position: Array, velocity: Array, *observer: float) -> tuple[Array, Array]:
        (length, speed), weighted, plain = self.scales(*observer), 0.0, 0.0
        for radius, speeds in views(position, velocity):
            window = self.kernel(radius[:, None] / length, self.R) / 3
            weighted += window * self.of_velocity(speeds[self.component][:, None] / speed)
            plain += window
        return weighted * self.factor, np.asarray(plain)


def _narrow_rings(radii: Array, unit: Any) -> Kernel:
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
    moving = proper_motion or has_unit(sigma, "mas/yr")
    standards, stated = PROPER_MOTION if moving else checks.VELOCITY, units.unit_of(sigma)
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
        proper_motion=moving,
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
        moving = proper_motion or has_unit(edges, "mas/yr")
        ring = checks.vector("R_range", R_range, checks.ANGLE if angular else checks.LENGTH, size=2)
        checks.require("R_range", ring, ring >= 0, "zero or positive")
        R, kernel = self._set_bins(edges, PROPER_MOTION if moving else checks.VELOCITY, value, ring)
        super().__init__(
            R,
            value,
            error,
            kernel=kernel,
            covariance=covariance,
            population=population,
            component=component,
            angular=angular,
            proper_motion=moving,
        )
