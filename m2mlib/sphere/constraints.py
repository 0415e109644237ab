"""Profiles on the sky, and how a sphere of particles would be measured the same way."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array, Units
from ..model import units
from ..model.constraints import BaseConstraint
from ..model.kernels import Kernel, TopHat

COMPONENTS = "los", "radial", "tangential"  # along the line of sight, and the two on the sky
ARCMIN = np.pi / 10800  # in radians
KM_S = 4.740470464  # the speed of 1 mas/yr at 1 kpc
PROPER_MOTION: Units = ("mas yr-1",)
PER_AREA: Units = "kpc-2", "Msun kpc-2", "arcmin-2", "Lsun kpc-2", ""
_WIDEST_DEFAULT = 0.1  # of its radius: across a wider ring, a steep profile is not straight


def has_unit(value: Any, unit: str) -> bool:
    """Whether `value` is a Quantity that converts to `unit`."""
    own = units.unit_of(value)
    return own is not None and own.is_equivalent(unit)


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

    `error` may have two rows, up and down, whose mean is taken. A `TopHat` is a ring; with no
    `kernel`, each point gets a narrow one. `component` is "los", "radial" or "tangential".

    Quantities in angles set `angular`, and `R` is then in arcmin. Those in proper motion set
    `proper_motion`, and velocities are then in mas/yr. Either needs the model's distance.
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

    geometry, axis, axis_plural, largest = "sphere", "R", "radii", np.inf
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
        checks.set_frozen(self, error=_symmetric(self.error, radii.size))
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


def _symmetric(error: Any, size: int) -> Any:
    paired = isinstance(error, list | tuple) or np.ndim(error) == 2
    if paired and len(error) == 2 and np.shape(error[0]) == (size,):
        up, down = (part if hasattr(part, "unit") else np.asarray(part) for part in error)
        return (abs(up) + abs(down)) / 2
    return error


class SurfaceDensity(Constraint):
    """The tracers in a unit of area: a kpc², or an arcmin² if `R` is an angle."""

    power, symbol = 0, r"$\Sigma$"

    @property
    def units(self) -> Units:  # type: ignore[override]
        return PER_AREA

    @property
    def factor(self) -> Array:
        return 1 / (2 * np.pi * self.R)


class MeanV2(Constraint):
    """The mean square of one `component`, with the system's own motion removed."""

    power, per_star, symbol = 2, True, r"$\langle v_c^2\rangle$"


class MeanV4(Constraint):
    """The mean fourth power of one `component`."""

    power, per_star, symbol = 4, True, r"$\langle v_c^4\rangle$"


def dispersion(R: Any, sigma: Any, error: Any, **options: Any) -> MeanV2:
    """The `MeanV2` for a published dispersion: σ², with the error 2σ δσ."""
    moving = options.get("proper_motion", False) or has_unit(sigma, "mas/yr")
    standards, stated = PROPER_MOTION if moving else checks.SPEED, units.unit_of(sigma)
    sigma = checks.vector(
        "sigma",
        units.converted("sigma", sigma, units.conversion("sigma", stated, standards), standards),
    )
    checks.require("sigma", sigma, sigma > 0, "positive")
    error = _symmetric(error, sigma.size)
    by = units.error_conversion("error", units.unit_of(error), stated, standards)
    error = checks.vector("error", units.converted("error", error, by, standards), size=sigma.size)
    options["proper_motion"] = moving
    return MeanV2(R, sigma**2, 2 * sigma * error, **options)


class VelocityHistogram(Constraint):
    """The fraction of the stars in the ring `R_range` between `edges` of one `component`."""

    power, per_star, symbol = 0, True, "fraction of stars"
    edges: Array
    R_range: Array

    def __init__(
        self, edges: Any, value: Any, error: Any = None, *, R_range: Any, **options: Any
    ) -> None:
        angular = options.pop("angular", False) or has_unit(R_range, "arcmin")
        moving = options.pop("proper_motion", False) or has_unit(edges, "mas/yr")
        inner, outer = R_range = checks.vector(
            "R_range", R_range, checks.ANGLE if angular else checks.LENGTH, size=2
        )
        if not 0 <= inner < outer:
            raise ValueError(f"R_range must be (inner, outer), but is ({inner:g}, {outer:g}).")
        bins = checks.vector("VelocityHistogram value", value).size
        edges = checks.vector(
            "edges", edges, PROPER_MOTION if moving else checks.SPEED, size=bins + 1
        )
        checks.require("edges", edges, np.diff(edges, prepend=-np.inf) > 0, "increasing")
        checks.set_frozen(self, edges=edges, R_range=R_range)
        options |= {"kernel": TopHat(outer - inner), "angular": angular, "proper_motion": moving}
        super().__init__(np.full(bins, (inner + outer) / 2), value, error, **options)

    @property
    def velocity_bins(self) -> tuple[Array, Array]:
        return self.edges[:-1], self.edges[1:]
