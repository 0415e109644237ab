"""Constraints: measured profiles, and how a set of particles would be measured the same way."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from . import checks
from .checks import Array, Units
from .kernels import Kernel, TopHat


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """Measurements `value` at heights `z` above the Sun, all of shape (points,).

    Give either `error` or a (points, points) `covariance`. `kernel` says how the quantity was
    measured. For particles with several rows of weights, `population` is the row that was
    measured, or one coefficient for each row.

    The model of a point is Σ w K(z) v^power over the particles. A new observable is a subclass
    that sets the class variables below.
    """

    z: Any
    value: Any
    error: Any = None
    _: KW_ONLY
    kernel: Kernel
    covariance: Any = None
    population: Any = 0

    power: ClassVar[int]
    per_star: ClassVar[bool] = False  # whether the sum is divided by Σ w K(z)
    heliocentric: ClassVar[bool] = False  # whether v is measured from the moving Sun
    units: ClassVar[Units] = checks.PURE
    label: ClassVar[str] = "value"

    def __post_init__(self) -> None:
        name = type(self).__name__
        checks.count(f"{name}.power", getattr(self, "power", None), least=0)
        z = checks.vector(f"{name} z", self.z, checks.LENGTH)
        value = checks.vector(f"{name} value", self.value, self.units)
        if value.size != z.size:
            raise ValueError(f"{name} has {z.size} heights but {value.size} values. Give one each.")
        checks.instance("kernel", self.kernel, Kernel, "Epanechnikov(0.075) or TopHat(0.025)")
        checks.vector("the kernel's width", self.kernel.width, size=z.size)
        if (self.error is None) == (self.covariance is None):
            raise ValueError(f"{name} needs either error or covariance, and not both.")
        if self.covariance is None:
            error = checks.vector(f"{name} error", self.error, self.units, size=z.size)
            checks.require(f"{name} error", error, error > 0, "positive")
        else:
            covariance = self._checked_covariance(z.size)
            error = checks.array("error", np.sqrt(np.diag(covariance)))
            checks.settle(self, covariance=covariance)
        if np.ndim(self.population):
            population: Any = checks.vector("population", self.population)
            checks.require("population", population, population >= 0, "zero or positive")
        else:
            population = checks.count("population", self.population, least=0)
        checks.settle(self, z=z, value=value, error=error, population=population)

    def _checked_covariance(self, size: int) -> Array:
        name = f"{type(self).__name__} covariance"
        squared = tuple(f"{unit} {unit}".strip() for unit in self.units)
        covariance = checks.array(name, self.covariance, squared)
        if covariance.shape != (size, size):
            raise ValueError(f"{name} has shape {covariance.shape}. Give ({size}, {size}).")
        scale = np.sqrt(np.abs(np.diag(covariance)))
        if np.any(np.abs(covariance - covariance.T) > 1e-8 * np.outer(scale, scale)):
            raise ValueError(f"{name} is not symmetric. Fill in both triangles.")
        try:
            np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{name} is not positive definite. Drop points that others determine exactly."
            ) from None
        return covariance

    def __len__(self) -> int:
        return self.z.size

    def __repr__(self) -> str:
        heights = f"z from {self.z.min():.4g} to {self.z.max():.4g}"
        return f"{type(self).__name__}({len(self)} points, {heights})"

    @property
    def velocity_bins(self) -> tuple[Array, Array]:
        """The lowest and highest velocity that count toward each point."""
        return np.full(len(self), -np.inf), np.full(len(self), np.inf)

    def mix(self, populations: int) -> Array:
        """The coefficient of each row of weights in the stars that were measured."""
        if np.ndim(self.population) == 0 and self.population < populations:
            return np.eye(populations)[self.population]
        if np.shape(self.population) == (populations,):
            return self.population
        raise ValueError(
            f"{self!r} is of population {self.population}, but the particles have {populations} "
            "row(s) of weights. Give w the shape (populations, particles)."
        )

    def kernels(self, z: Array, vz: Array, zsun: float, vsun: float) -> tuple[Array, Array]:
        """K(z) v^power and K(z) alone, each of shape (particles, points)."""
        window = self.kernel(z[:, None] - zsun, self.z)
        v = vz[:, None] - vsun * self.heliocentric
        low, high = self.velocity_bins
        return window * v**self.power * ((v >= low) & (v < high)), window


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
    units = checks.SPEED
    label = r"$\langle v_z\rangle$"


class VelocityHistogram(Constraint):
    """The fraction of the stars within `z_range` that is in each bin of heliocentric velocity.

    `edges` has one more entry than `value`. Stars outside the bins count toward the total.
    """

    power = 0
    per_star = True
    heliocentric = True
    label = "fraction of stars"
    edges: Array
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
        z_range = checks.vector("z_range", z_range, checks.LENGTH, size=2)
        low, high = z_range
        if low >= high:
            raise ValueError(f"z_range must be (lowest, highest), but is ({low:g}, {high:g}).")
        bins = checks.vector("VelocityHistogram value", value).size
        edges = checks.vector("edges", edges, checks.SPEED, size=bins + 1)
        checks.require("edges", edges, np.diff(edges, prepend=-np.inf) > 0, "increasing")
        checks.settle(self, edges=edges, z_range=z_range)
        super().__init__(
            np.full(bins, (low + high) / 2),
            value,
            error,
            kernel=TopHat(high - low),
            covariance=covariance,
            population=population,
        )

    @property
    def velocity_bins(self) -> tuple[Array, Array]:
        return self.edges[:-1], self.edges[1:]
