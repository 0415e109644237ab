"""Kernels: how much a star at some distance from a point counts toward a measurement there."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from .units import unit_of


@dataclass(frozen=True, eq=False)
class Kernel:
    """A parabola of unit area that is cut off at a distance `reach` from its centre.

    `width` is one number, or one for each point of a constraint.
    """

    width: Any
    unit: ClassVar[Any] = None  # the one that the width came in; an instance sets its own
    reach_per_width: ClassVar[float]
    droop: ClassVar[float]  # the fraction of the peak that is lost at the edge

    def __post_init__(self) -> None:
        width = checks.vector("the kernel's width", self.width, checks.LENGTH + checks.ANGLE)
        checks.require("the kernel's width", width, width > 0, "positive")
        several = isinstance(self.width, list | tuple) or np.ndim(self.width)
        checks.set_frozen(
            self, unit=unit_of(self.width), width=width if several else float(width[0])
        )

    @property
    def reach(self) -> Any:
        """The distance beyond which the kernel is zero."""
        return self.width * self.reach_per_width

    @property
    def coefficients(self) -> tuple[Any, Any]:
        """(a, b) such that the kernel is a + b x² within its reach."""
        peak = 1 / (2 * self.reach * (1 - self.droop / 3))
        return peak, -peak * self.droop / self.reach**2

    @property
    def smooth(self) -> "Kernel":
        """The kernel whose slope gives the force on zsun."""
        return self

    def rows(self, centres: Array) -> Array:
        """The centre, reach and two coefficients of the kernel at each of `centres`."""
        return np.column_stack(np.broadcast_arrays(centres, self.reach, *self.coefficients))

    def __call__(self, z: Any, centre: Any = 0.0) -> Array:
        """The kernel about `centre` at `z`. Its lower edge is inside and its upper edge is not."""
        z = checks.array("z", z, checks.LENGTH)
        a, b = self.coefficients
        inside = (z >= centre - self.reach) & (z < centre + self.reach)
        return np.where(inside, np.maximum(a + b * (z - centre) ** 2, 0), 0.0)


class Epanechnikov(Kernel):
    """3/(4h) (1 - x²/h²) for |x| < h, where h is `width`: one number, or one for each point."""

    reach_per_width = 1.0
    droop = 1.0


class TopHat(Kernel):
    """A bin or a ring whose full width is `width`: one number, or one for each point."""

    reach_per_width = 0.5
    droop = 0.0

    @property
    def smooth(self) -> Kernel:
        """A bin has no usable slope, so the Epanechnikov kernel of equal variance stands in."""
        return Epanechnikov(self.width * np.sqrt(5 / 12))
