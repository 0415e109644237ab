"""Vertical profiles, and how a set of particles would be measured the same way."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from ..model.constraints import BaseConstraint, BaseHistogram, Kernel
from ..model.observations import Observations
from ..model.units import LARGEST, unit_of


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(BaseConstraint):
    """Measurements `value` at heights `z` above the Sun, all of shape (points,).

    Give either `error` or a (points, points) `covariance`. `error` may have two rows, up and down,
    whose mean is taken. `kernel` says how the quantity was measured. For particles with several
    rows of weights, `population` is the row that was measured, or one coefficient for each row. It
    may also be a name, to which `Observations` gives a row.

    The model of a point is Σ w K(z) v^power over the particles. A new observable is a subclass
    that sets `power`, and any of `per_star`, `heliocentric`, `units` and `label`.
    """

    z: Any
    value: Any
    error: Any = None
    _: KW_ONLY
    kernel: Kernel
    covariance: Any = None
    population: Any = 0

    geometry, axis, axis_plural = "disc", "z", "heights"
    heliocentric: ClassVar[bool] = False  # whether v is measured from the moving Sun

    def kernels(self, position: Array, velocity: Array, *observer: float) -> tuple[Array, Array]:
        """K(z - zsun) v^power within each point's bin of velocity, and K(z - zsun) alone."""
        zsun, vsun = observer
        kernel = self.kernel(position[:, None] - zsun, self.z)
        v = velocity[:, None] - vsun * self.heliocentric
        low, high = self.velocity_bins
        return kernel * v**self.power * ((v >= low) & (v < high)), kernel


class Density(Constraint):
    """The density ν of the tracers, in any unit."""

    power = 0
    units = checks.TRACER_DENSITY
    label = r"$\nu$"


class DensityV2(Constraint):
    """The density times the mean squared velocity, with the Sun's motion already removed."""

    power = 2
    units = tuple(f"km2 s-2 {unit}".strip() for unit in checks.TRACER_DENSITY)
    label = r"$\nu\,\langle v_z^2\rangle$"


class MeanV2(Constraint):
    """The mean squared velocity, with the Sun's motion already removed: the dispersion squared."""

    power = 2
    per_star = True
    units = ("km2 s-2",)
    label = r"$\langle v_z^2\rangle$"


class MeanV(Constraint):
    """The mean velocity relative to the Sun, which in equilibrium is -vsun."""

    power = 1
    per_star = True
    heliocentric = True
    units = checks.VELOCITY
    label = r"$\langle v_z\rangle$"


class VelocityHistogram(BaseHistogram, Constraint):
    """The fraction of the stars within `z_range` that is in each bin of heliocentric velocity.

    `edges` has one more entry than `value`. Stars outside the bins count toward the total.
    """

    heliocentric = True
    label = "fraction of stars"
    z_range: Array

    def __init__(
        self,
        edges: Any,
        value: Any,
        error: Any = None,
        *,
        z_range: Any,
        covariance: Any = None,
        population: Any = 0,
    ) -> None:
        moving, placed = unit_of(edges), unit_of(z_range)
        z_range = checks.vector("z_range", z_range, checks.LENGTH, size=2)
        if moving and not placed and np.abs(z_range).max() > LARGEST:
            raise ValueError(
                f"The edges have a unit, so the plain z_range ({z_range[0]:g}, {z_range[1]:g}) is "
                "in kpc, which is too far. Give it in kpc, or as a Quantity."
            )
        z, kernel = self._set_bins(edges, checks.VELOCITY, value, z_range)
        super().__init__(
            z, value, error, kernel=kernel, covariance=covariance, population=population
        )


def shows_the_plane(data: Observations) -> bool:
    """Whether the densities rise and fall again. One flank says little of where the middle is.

    They do if they lie on both sides of the Sun, or peak farther from it than their mean height.
    """
    densities = [c for c in data if not c.per_star]
    if not densities:
        return False
    z = np.concatenate([c.z for c in densities])
    reach = np.concatenate([np.broadcast_to(c.kernel.reach, len(c)) for c in densities])
    both_sides = np.any(z > reach / 2) and np.any(z < -reach / 2)
    nearest_peak = min(abs(c.z[np.argmax(c.value)]) for c in densities)
    return bool(both_sides or nearest_peak > np.abs(z).mean())
