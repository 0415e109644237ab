"""What all constraints have: values with errors, each measured through a kernel.

A kernel says how much a star at some distance from a point counts toward the measurement there.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Units
from . import units
from .provenance import Provenance, StarList
from .units import unit_of

MAX_POINTS = 8000  # at four kernel edges a point, cells can still be numbered in 15 bits


@dataclass(frozen=True, eq=False)
class Kernel:
    """A parabola of unit area that is cut off at a distance `reach` from its centre.

    `width` is one number, or one for each point of a constraint.
    """

    width: float | Array
    unit: ClassVar[Any] = None  # the one that the width came in; an instance sets its own
    reach_per_width: ClassVar[float]
    edge_drop: ClassVar[float]  # the fraction of the peak that is lost at the edge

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
        peak = 1 / (2 * self.reach * (1 - self.edge_drop / 3))
        return peak, -peak * self.edge_drop / self.reach**2

    @property
    def smooth(self) -> Kernel:
        """A kernel with a usable slope, from which a fit by steps takes the gradient in zsun."""
        return self

    def rows(self, centres: Array) -> Array:
        """The centre, reach and two coefficients of the kernel at each of `centres`."""
        return np.column_stack(np.broadcast_arrays(centres, self.reach, *self.coefficients))

    def __call__(self, z: Any, centre: Any = 0.0) -> Array:
        """Evaluate the kernel.

        Parameters
        ----------
        z : float or array_like
            Where to evaluate the kernel, in the unit of `width`. A Quantity is converted to kpc.
        centre : float or ndarray, default 0.0
            The centre of the kernel, as plain numbers in the same unit.

        Returns
        -------
        ndarray
            The kernel, in the inverse of that unit. Its lower edge counts as inside the kernel, and
            its upper edge as outside.
        """
        z = checks.array("z", z, checks.LENGTH)
        a, b = self.coefficients
        inside = (z >= centre - self.reach) & (z < centre + self.reach)
        return np.where(inside, np.maximum(a + b * (z - centre) ** 2, 0), 0.0)


class Epanechnikov(Kernel):
    """A smooth, parabolic window about each data point, whose half-width is `width`.

    A constraint's kernel says how much a star at a distance x from a data point, in height or in
    projected radius, counts toward that point. This kernel is K(x) = 3/(4h) (1 - x²/h²) for x
    between -h and h, and zero elsewhere, where h is `width`. It has unit area, and a standard
    deviation of h/√5.

    Parameters
    ----------
    width : float, array_like of shape (n,), or Quantity
        The half-width h: the distance from the centre at which the kernel falls to zero. The whole
        window spans twice this.
        Give one positive number, or one for each point of the constraint. Plain numbers are in kpc,
        or in arcmin for a sphere whose radii are angles. A Quantity is converted.

    See Also
    --------
    TopHat : A plain bin, whose `width` is its full width.

    Examples
    --------
    >>> kernel = m2m.Epanechnikov(0.1)  # from 0.1 kpc below each point to 0.1 kpc above it
    >>> print(kernel([0.0, 0.05, 0.11]).round(3))
    [7.5   5.625 0.   ]
    """

    reach_per_width = 1.0
    edge_drop = 1.0


class TopHat(Kernel):
    """A bin in height, or a ring on the sky, whose full width is `width`.

    A constraint's kernel says how much a star at a distance x from a data point, in height or in
    projected radius, counts toward that point. This kernel is 1/`width` from x = -`width`/2 up to
    x = `width`/2, and zero elsewhere, so all stars in the bin count equally. A star exactly on an
    edge belongs to the bin above that edge. Use this kernel for binned data.

    Parameters
    ----------
    width : float, array_like of shape (n,), or Quantity
        The full width: the upper edge of the bin minus its lower edge. The data point is in the
        middle of the bin.
        Give one positive number, or one for each point of the constraint. Plain numbers are in kpc,
        or in arcmin for a sphere whose radii are angles. A Quantity is converted.

    See Also
    --------
    Epanechnikov : A smooth window, whose `width` is its half-width.

    Examples
    --------
    >>> kernel = m2m.TopHat(0.1)  # from 0.05 kpc below each point to 0.05 kpc above it
    >>> print(kernel([0.0, 0.04, 0.06]).round(3))
    [10. 10.  0.]
    """

    reach_per_width = 0.5
    edge_drop = 0.0

    @property
    def smooth(self) -> Kernel:
        """A bin has no usable slope, so the Epanechnikov kernel of equal variance stands in."""
        return Epanechnikov(self.width * np.sqrt(5 / 12))


def _checked_population(population: Any) -> dict[str, Any]:
    """The `population` and `population_name` for a number, a name or a mix."""
    if isinstance(population, str):
        if not population.strip():
            raise ValueError("population is an empty name. Give a name, or a number from 0.")
        # Observations gives each name a number of its own.
        return {"population": 0, "population_name": str(population).strip()}
    if np.ndim(population):
        population = checks.vector("population", population)
        checks.require("population", population, population >= 0, "zero or positive")
    else:
        population = checks.count("population", population, least=0)
    return {"population": population, "population_name": ""}


def even_error(error: Any, size: int) -> Any:
    """`error`, or the mean size of its two rows if it has one up and one down."""
    paired = isinstance(error, list | tuple) or np.ndim(error) == 2
    if paired and len(error) == 2 and np.shape(error[0]) == (size,):
        up, down = (part if hasattr(part, "unit") else np.asarray(part) for part in error)
        return (abs(up) + abs(down)) / 2
    return error


class BaseConstraint:
    """Measurements `value` at the points `coordinate`. A geometry's subclass is a dataclass.

    The model of a point is Σ w K v^power over the particles.
    """

    value: Any
    error: Any
    kernel: Kernel
    covariance: Any
    population: Any
    population_name: str  # or "" if the population has only a number
    conversion: units.Conversion | None  # from the unit that the values came in
    provenance: tuple[Provenance, ...] = ()  # of each source that the numbers were read from
    star_list: StarList | None = None  # on the first velocities that were made from a list of stars

    geometry: ClassVar[str]
    most_points: ClassVar[int] = MAX_POINTS  # in all the constraints of one fit
    axis: ClassVar[str]  # the field that holds the coordinate
    axis_plural: ClassVar[str]  # what messages call its values
    axis_units: ClassVar[Units] = checks.LENGTH
    power: ClassVar[int]
    per_star: ClassVar[bool] = False  # whether the sum is divided by Σ w K
    counted: ClassVar[bool] = False  # whether the values are counts, with a Poisson likelihood
    individual: ClassVar[bool] = False  # whether each point is one star, with its own likelihood
    units: ClassVar[Units] = checks.PURE
    label: ClassVar[str] = "value"

    def __post_init__(self) -> None:
        name = type(self).__name__
        checks.count(f"{name}.power", getattr(self, "power", None), least=0)
        coordinate = checks.vector(f"{name} {self.axis}", self.coordinate, self.axis_units)
        size, stated = coordinate.size, units.unit_of(self.value)
        conversion = units.conversion(f"{name} value", stated, self.units)
        value = units.converted(f"{name} value", self.value, conversion, self.units)
        value = checks.vector(f"{name} value", value)
        if value.size != size:
            raise ValueError(
                f"{name} has {size} {self.axis_plural} but {value.size} values. Give one value "
                f"for each of the {self.axis_plural}."
            )
        self._check_lengths(coordinate, physical=conversion is not None)
        if (self.error is None) == (self.covariance is None):
            raise ValueError(f"{name} needs either error or covariance, and not both.")
        if self.covariance is None:
            what = f"{name} error"
            error = units.converted_error(what, even_error(self.error, size), stated, self.units)
            error = checks.vector(what, error, size=size)
            checks.require(what, error, error > 0, "positive")
        else:
            covariance = self._checked_covariance(size, stated)
            error = checks.array("error", np.sqrt(np.diag(covariance)))
            checks.set_frozen(self, covariance=covariance)
        checks.set_frozen(self, value=value, error=error, **_checked_population(self.population))
        checks.set_frozen(self, conversion=conversion, **{self.axis: coordinate})

    def _check_lengths(self, coordinate: Array, *, physical: bool) -> None:
        checks.instance("kernel", self.kernel, Kernel, "Epanechnikov(0.075) or TopHat(0.025)")
        checks.vector("the kernel's width", self.kernel.width, size=coordinate.size)
        stated, farthest = units.unit_of(self.coordinate), np.abs(coordinate).max()
        units.check_width(self.kernel.width, self.kernel.unit, coordinate, stated, *self.axis_units)
        in_kpc = stated is None and self.axis_units == checks.LENGTH
        if in_kpc and (physical or self.kernel.unit) and farthest > units.LARGEST:
            raise ValueError(
                f"The values or the kernel of this {type(self).__name__} have units, so its "
                f"{self.axis_plural}, which have none, are taken to be in kpc. But they reach "
                f"{farthest:g}, which is implausibly far. Give the {self.axis_plural} in kpc, or "
                "as a Quantity."
            )

    def _checked_covariance(self, size: int, value_unit: Any) -> Array:
        name = f"{type(self).__name__} covariance"
        squared = tuple(f"{unit} {unit}".strip() for unit in self.units)
        value_unit = None if value_unit is None else value_unit**2
        covariance = units.converted_error(name, self.covariance, value_unit, squared)
        if covariance.shape != (size, size):
            raise ValueError(
                f"{name} has shape {covariance.shape}. Give a matrix of shape ({size}, {size}), "
                "with a row and a column for each point."
            )
        scale = np.sqrt(np.abs(np.diag(covariance)))
        if np.any(np.abs(covariance - covariance.T) > 1e-8 * np.outer(scale, scale)):
            raise ValueError(
                f"{name} is not symmetric. Fill in the matrix on both sides of its diagonal."
            )
        try:
            np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{name} is not positive definite, so it cannot be inverted to give χ². Check its "
                "entries, and drop any point that the other points determine exactly, such as "
                "the last bin of a histogram that sums to 1."
            ) from None
        return covariance

    def __len__(self) -> int:
        return self.coordinate.size

    def __repr__(self) -> str:
        population = f", population {self.population_name!r}" if self.population_name else ""
        return f"{type(self).__name__}({len(self)} points, {self._coverage()}{population})"

    def _coverage(self) -> str:
        """Where the measurements are, in words."""
        return f"{self.axis} from {self.coordinate.min():.4g} to {self.coordinate.max():.4g}"

    @property
    def coordinate(self) -> Array:
        """The position of each point: a disc's height `z`, or else the radius `R`."""
        return getattr(self, self.axis)

    @property
    def name(self) -> str:
        """The name of this constraint in printed results."""
        return type(self).__name__

    @property
    def factor(self) -> Array:
        """What each point's sum is multiplied by."""
        return np.ones(len(self))

    @property
    def velocity_bins(self) -> tuple[Array, Array]:
        """The lowest and highest velocity that count toward each point."""
        return np.full(len(self), -np.inf), np.full(len(self), np.inf)

    def with_population(self, population: int | str | ArrayLike) -> Self:
        """Return a copy of these measurements that is assigned to another population of stars.

        A model can hold several populations, such as young and old stars, in one potential. Each
        population is one row of the particles' weights.

        Parameters
        ----------
        population : int, str or array_like of shape (populations,)
            The number of the row, from 0. Or a name, to which `Observations` assigns a row. Or, if
            the measured stars are a mixture, a coefficient of zero or more for each row: `[1, 1]`
            is all the stars of two populations together.

        Returns
        -------
        Constraint
            A constraint of the same class, with the same values and errors.

        Examples
        --------
        >>> density = m2m.Density([0.0, 0.1], [10.0, 8.2], error=0.3, kernel=m2m.TopHat(0.1))
        >>> density.with_population("old")
        Density(2 points, z from 0 to 0.1, population 'old')
        """
        return self.labelled(**_checked_population(population))

    def labelled(self, **labels: Any) -> Self:
        """A copy with other attributes, such as its `provenance`. They are not checked."""
        changed = copy.copy(self)
        checks.set_frozen(changed, **labels)
        return changed

    def mix(self, populations: int) -> Array:
        """The coefficient of each row of weights in the stars that were measured."""
        if np.ndim(self.population) == 0 and self.population < populations:
            return np.eye(populations)[self.population]
        if np.shape(self.population) == (populations,):
            return self.population
        raise ValueError(
            f"{self!r} is of population {self.population}, but the particles have {populations} "
            "row(s) of weights. Each population needs its own row, and rows are counted from 0. "
            "Give w the shape (populations, particles), or let Model.guess make the particles."
        )

    def deviances(self, predicted: Array) -> Array:
        """For `individual` stars, each one's part of χ².

        That part is -2 ln of its likelihood, plus a constant that makes it about 1 in a good fit.
        """
        raise NotImplementedError

    def kernels(self, position: Array, velocity: Array, *observer: float) -> tuple[Array, Array]:
        """K v^power and K alone, each of shape (particles, points)."""
        raise NotImplementedError


class BaseHistogram(BaseConstraint):
    """The fraction of the stars within one range of the coordinate that is in each velocity bin."""

    power, per_star = 0, True
    edges: Array

    def _set_bins(
        self, edges: Any, velocity_units: Units, value: Any, extent: Array
    ) -> tuple[Array, Kernel]:
        """Check and keep the `edges` and the `extent`. Return the points, and their kernel."""
        (low, high), name = extent, f"{self.axis}_range"
        if low >= high:
            raise ValueError(f"{name} must be (lowest, highest), but is ({low:g}, {high:g}).")
        bins = checks.vector("VelocityHistogram value", value).size
        edges = checks.vector("edges", edges, velocity_units, size=bins + 1)
        checks.require("edges", edges, np.diff(edges, prepend=-np.inf) > 0, "increasing")
        checks.set_frozen(self, edges=edges, **{name: extent})
        return np.full(bins, (low + high) / 2), TopHat(high - low)

    @property
    def velocity_bins(self) -> tuple[Array, Array]:
        return self.edges[:-1], self.edges[1:]

    @property
    def centres(self) -> Array:
        """The velocity in the middle of each bin."""
        return np.mean(self.velocity_bins, axis=0)
