"""Observations: all the constraints that one model has to fit."""

import os
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import kl_div

from .. import checks
from ..checks import Array
from .constraints import BaseConstraint, Kernel
from .provenance import Provenance
from .registry import GEOMETRIES, table_function
from .units import Conversion, check_same_tracer

_PRINTED_WIDTH = 100
C = TypeVar("C", bound=BaseConstraint)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations(Generic[C]):
    """A sequence of constraints. Arrays over "all points" follow their order.

    `physical` says that lengths are in kpc and velocities in km/s, so that plots can say so.
    Populations that have names are matched by them. Print the data to see which columns were read
    as what, and what was assumed.
    """

    constraints: tuple[C, ...]
    physical: bool

    def __init__(self, constraints: Iterable[C], *, physical: bool = False) -> None:
        listed: Any = [constraints] if isinstance(constraints, BaseConstraint) else constraints
        constraints = tuple(listed)
        if not constraints:
            raise ValueError("Observations needs at least one constraint, such as a Density.")
        for constraint in constraints:
            checks.instance("each constraint", constraint, BaseConstraint, "Density(z, value, ...)")
        first, *others = sorted({constraint.geometry for constraint in constraints})
        if others:
            raise ValueError(
                f"These constraints are of both a {first} and a {others[0]}. Fit them apart."
            )
        points = sum(map(len, constraints))
        checks.count("the number of data points", points, most=constraints[0].most_points)
        check_length_units(constraints)
        constraints = tuple(matched_by_name(constraints))
        checks.set_frozen(self, constraints=constraints, physical=bool(physical))
        tracers: dict[str, dict[str, Conversion | None]] = {}
        for name, c in zip(self.names, self, strict=True):
            if not c.per_star:
                tracers.setdefault(str(c.population), {})[name] = c.conversion
        for conversions in tracers.values():
            check_same_tracer(conversions)

    @staticmethod
    def read(
        source: Any,
        *,
        columns: Mapping[str, str | int | None] | None = None,
        units: Mapping[str, Any] | None = None,
        kernel: Kernel | None = None,
        format: str | None = None,
        encoding: str | None = None,
        dataset: str | int | None = None,
        by_row: bool | None = None,
    ) -> "Observations":
        """Read binned profiles of up to 8,000 rows from a file, table, dictionary or array.

        The columns are z (or z_min and z_max) and any of density, v2 or sigma_z, density_v2, mean_v
        and fraction (with v_min and v_max), each with its _error. An empty cell is not measured.
        `columns` and `units` are keyed by those names, as in {"z": "height"}, {"z": 0} for a
        position, and {"z": "pc"}. `kernel` replaces the bin. `dataset` picks one of several tables
        in a file. `by_row` says whether a table with no header has a quantity in each row.

        A sphere's table has R in place of z, and any of density, sigma_los, sigma_radial and
        sigma_tangential, or the same with v2 or v4. In either, an error may be an _error_up and an
        _error_down.

        A list of files is read and joined. Each entry of `columns` then applies to the files that
        have such a column, and each entry of `units` to the files that state no unit for it. An
        entry under a file's name, as in {"density.dat": {"R": "arcmin"}}, is for that file alone.
        """
        read = table_function("Observations.read")
        return read(source, columns, units, kernel, (format, encoding, dataset), by_row)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save a table that `read` restores exactly: .csv, .tsv, .txt, .ecsv, .fits or .vot."""
        table_function("Observations.write")(self, path, overwrite=overwrite)

    def __iter__(self) -> Iterator[C]:
        return iter(self.constraints)

    def __len__(self) -> int:
        return len(self.constraints)

    def __getitem__(self, index: int) -> C:
        return self.constraints[index]

    def __repr__(self) -> str:
        lines = [f"Population {k} is {name!r}." for name, k in self.population_names.items()]
        lines += [line for source in self.provenance for line in source.lines()]
        wrapped = (textwrap.fill(line, _PRINTED_WIDTH, subsequent_indent="    ") for line in lines)
        return "\n".join([f"Observations({list(self.constraints)})", *wrapped])

    @property
    def provenance(self) -> list[Provenance]:
        """What is known of each source that the constraints were read from."""
        return list(dict.fromkeys(source for c in self for source in c.provenance))

    @property
    def population_names(self) -> dict[str, int]:
        """The number of each population that has a name, which is its row of a model's weights."""
        names = {
            c.population: c.population_name for c in self.constraints[::-1] if c.population_name
        }
        return {names[number]: number for number in sorted(names)}

    @property
    def geometry(self) -> Any:
        """The `Geometry` of the system that was measured."""
        return GEOMETRIES[self[0].geometry]

    @property
    def coordinate(self) -> Array:
        """Where all points are: a disc's heights `z`, or a sphere's projected radii `R`."""
        return np.concatenate([constraint.coordinate for constraint in self])

    z = R = coordinate

    @property
    def names(self) -> list[str]:
        """Each constraint's class, with its place where several share one."""
        kinds = [constraint.name for constraint in self]
        counts = Counter(kinds)
        return [f"{kind} data[{k}]" if counts[kind] > 1 else kind for k, kind in enumerate(kinds)]

    @property
    def size(self) -> int:
        """The number of points."""
        return sum(map(len, self))

    @property
    def value(self) -> Array:
        """The values of all points."""
        return np.concatenate([constraint.value for constraint in self])

    @property
    def error(self) -> Array:
        """The errors of all points."""
        return np.concatenate([constraint.error for constraint in self])

    @property
    def per_star(self) -> NDArray[np.bool_]:
        """Which of all points are means per star, and so not linear in the weights."""
        return np.concatenate([np.full(len(c), c.per_star) for c in self])

    @cached_property
    def counted(self) -> NDArray[np.bool_]:
        """Which of all points are counts of stars."""
        return np.concatenate([np.full(len(c), c.counted) for c in self])

    @cached_property
    def individual(self) -> NDArray[np.bool_]:
        """Which of all points are single stars, each with a likelihood of its own."""
        return np.concatenate([np.full(len(c), c.individual) for c in self])

    @property
    def populations(self) -> int:
        """How many rows of weights the constraints refer to."""
        return max(
            np.size(c.population) if np.ndim(c.population) else c.population + 1 for c in self
        )

    def split(self, values: Array) -> list[Array]:
        """Cut an array whose first axis runs over all points into one piece a constraint."""
        return np.split(values, np.cumsum([len(constraint) for constraint in self])[:-1])

    @cached_property
    def _roots(self) -> list[Array | None]:
        """The Cholesky factor L of each constraint's covariance, C = L Lᵀ, if it has one."""
        return [None if c.covariance is None else np.linalg.cholesky(c.covariance) for c in self]

    @cached_property
    def _cached(self) -> tuple[Array, Array, bool]:
        """The values, the errors, and whether none are correlated. Samplers need them often."""
        return self.value, self.error, all(root is None for root in self._roots)

    def whiten(self, residuals: Array) -> Array:
        """L⁻¹ Δ, or Δ/σ for independent errors. The first axis of Δ runs over all points."""
        _, error, independent = self._cached
        if independent:
            return (residuals.T / error).T
        pieces = zip(self, self._roots, self.split(residuals), strict=True)
        whitened = []
        for constraint, root, piece in pieces:
            if root is None:
                whitened.append((piece.T / constraint.error).T)
            else:  # a sampler's step that overflows must give NaN, and not an exception
                whitened.append(solve_triangular(root, piece, lower=True, check_finite=False))
        return np.concatenate(whitened)

    def scaled_residuals(self, predicted: Array) -> Array:
        """The numbers r whose squares sum to χ²: the whitened y - Y, for the prediction y.

        For a count n, r = ±√(2 (y - n + n ln(n/y))), which is the Poisson deviance residual. Single
        stars have no such number, and get 0: see `deviances`.
        """
        value, *_ = self._cached
        r, counted = self.whiten(predicted - value), self.counted
        r[self.individual] = 0
        if counted.any():
            deviance = 2 * np.abs(kl_div(value[counted], np.maximum(predicted[counted], 1e-100)))
            r[counted] = np.sign(r[counted]) * np.sqrt(deviance)
        return r

    def residual_jacobian(self, predicted: Array, dy_dx: Array) -> Array:
        """∂r/∂x for the `scaled_residuals`, from `dy_dx` of shape (points, coordinates).

        For a count, ∂r/∂y = (1 - n/y) / r, which tends to 1/√y as r goes to 0.
        """
        value, *_ = self._cached
        dr_dx, counted = self.whiten(dy_dx), self.counted
        if counted.any():
            y, r = np.maximum(predicted[counted], 1e-100), self.scaled_residuals(predicted)[counted]
            is_small = np.abs(r) < 1e-4  # where the ratio is all rounding
            dr_dy = np.where(is_small, y**-0.5, (1 - value[counted] / y) / np.where(is_small, 1, r))
            dr_dx[counted] = dr_dy[:, None] * dy_dx[counted]
        return dr_dx

    def chi2_and_gradient(self, predicted: Array) -> tuple[float, Array]:
        """χ², and ∂(-χ²/2)/∂y = -C⁻¹ (y - Y), or n/y - 1 for a count. Not for single stars."""
        value, error, independent = self._cached
        r = self.scaled_residuals(predicted)
        dlnL_dy = -r / error if independent else -r @ self.whiten(np.eye(value.size))
        dlnL_dy[self.counted] = (value / np.maximum(predicted, 1e-100) - 1)[self.counted]
        return float(r @ r), dlnL_dy

    def chi2(self, predicted: Array) -> float:
        """The χ² of a prediction for all points."""
        return float(np.sum(self.deviances(predicted)))

    def deviances(self, predicted: Array) -> Array:
        """Each point's part of χ²."""
        pieces = zip(
            self, self.split(predicted), self.split(self.scaled_residuals(predicted)), strict=True
        )
        return np.concatenate([c.deviances(x) if c.individual else r**2 for c, x, r in pieces])

    def noise(self, rng: checks.Seed) -> Array:
        """One draw of the measurement noise at all points, correlations included."""
        normal = self.split(np.random.default_rng(rng).normal(size=self.size))
        pieces = zip(self, self._roots, normal, strict=True)
        return np.concatenate([c.error * x if root is None else root @ x for c, root, x in pieces])


# What must agree among constraints from different files: their populations and their units.

_MOST_APART = 30  # the factor between the sizes of two profiles of one system


def comparable(name: str) -> str:
    """A population's name, without the differences of case and spacing that mean nothing."""
    return " ".join(name.casefold().replace("_", " ").replace("-", " - ").split())


def matched_by_name(constraints: Sequence[C]) -> list[C]:
    """The constraints, renumbered so that each named population has one number, and its own.

    A name keeps the number that it first comes with, unless an earlier name has that number.
    """
    numbers: dict[str, int] = {}
    names: dict[int, str] = {}
    for c in constraints:
        if c.population_name and comparable(c.population_name) not in numbers:
            taken = {*names, *(o.population for o in constraints if _is_only_numbered(o))}
            unused = min(set(range(len(taken) + 1)) - taken)
            number = unused if c.population in names else c.population
            numbers[comparable(c.population_name)], names[number] = number, c.population_name

    matched = []
    for c in constraints:
        if c.population_name:
            number = numbers[comparable(c.population_name)]
            if number != c.population:
                c = c.labelled(population=number)
        elif len(names) > 1 and _is_only_numbered(c) and c.population == 0 and 0 in names:
            checks.warn(
                f"{c!r} names no population, but the other data have {_listed(names)}. It is taken "
                f"to be of {names[0]!r}. Say which it is with a population column or "
                "with_population(). A mixture of them all is "
                f"with_population({[1] * (max(names) + 1)}).",
                checks.ReliabilityWarning,
            )
            c = c.labelled(population_name=names[0])
        matched.append(c)
    if any(new is not old for new, old in zip(matched, constraints, strict=True)):
        _warn_of_unmatched(matched, names)
    return matched


def _is_only_numbered(c: BaseConstraint) -> bool:
    return not c.population_name and np.ndim(c.population) == 0


def _listed(names: dict[int, str]) -> str:
    return " and ".join(map(repr, names.values()))


def _warn_of_unmatched(constraints: Sequence[BaseConstraint], names: dict[int, str]) -> None:
    """Warn if the densities and the velocities seem to spell their populations differently."""
    with_density = {c.population for c in constraints if c.population_name and not c.per_star}
    with_velocity = {c.population for c in constraints if c.population_name and c.per_star}
    only_density = {number: names[number] for number in sorted(with_density - with_velocity)}
    only_velocity = {number: names[number] for number in sorted(with_velocity - with_density)}
    if only_density and only_velocity:
        checks.warn(
            f"There are densities but no velocities for {_listed(only_density)}, and velocities "
            f"but no densities for {_listed(only_velocity)}. Populations are matched by name, so "
            "give each population the same name in every file.",
            checks.ReliabilityWarning,
        )


def check_length_units(constraints: Sequence[BaseConstraint]) -> None:
    """Refuse a table with no unit of length that seems to share the unit of another table."""
    read = [(c, source) for c in constraints for source in c.provenance]
    stated = [(c, source) for c, source in read if source.length_unit]
    for bare, bare_source in (pair for pair in read if pair[1].length_unit == ""):
        for other, source in stated:
            from astropy.units import Unit  # a table has been read, so astropy is loaded already

            unit = Unit(source.length_unit)
            size, other_size = (np.abs(c.coordinate).mean() for c in (bare, other))
            if unit.is_equivalent("kpc") and size > 0 and other_size > 0:
                # How far the two profiles differ in size, if the bare one is in kpc or in `unit`.
                if_kpc = abs(np.log(size / other_size))
                if_shared = abs(np.log(size * unit.to("kpc") / other_size))
                if if_kpc <= min(if_shared, np.log(_MOST_APART)):
                    continue
            raise ValueError(
                f"{bare.axis} has no unit in {bare_source.name}, so it would be taken as kpc, but "
                f"in {source.name} it is in {unit}. Look up the unit that its authors used, and "
                "put it in "
                f'the header, or give units={{"{bare.axis}": ...}}.'
            )
