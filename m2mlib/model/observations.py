"""Observations: all the constraints that one model has to fit."""

import os
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import kl_div

from .. import checks
from ..checks import Array
from . import joining
from .constraints import BaseConstraint
from .geometry import GEOMETRIES, Geometry
from .kernels import Kernel
from .provenance import Provenance
from .units import Conversion, check_same_tracer

MAX_POINTS = 8000  # at four kernel edges a point, cells can still be numbered in 15 bits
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
        if len({constraint.geometry for constraint in constraints}) > 1:
            raise ValueError("These constraints are of both a disc and a sphere. Fit them apart.")
        checks.count("the number of data points", sum(map(len, constraints)), most=MAX_POINTS)
        joining.check_length_units(constraints)
        constraints = tuple(joining.matched_by_name(constraints))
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
        from ..tables.reading import read

        return read(
            source,
            columns=columns,
            units=units,
            kernel=kernel,
            format=format,
            encoding=encoding,
            dataset=dataset,
            by_row=by_row,
        )

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save a table that `read` restores exactly: .csv, .tsv, .txt, .ecsv, .fits or .vot."""
        from ..tables.writing import write

        write(self, path, overwrite=overwrite)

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
    def geometry(self) -> Geometry:
        """The kind of system that was measured."""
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
        return [None if c.covariance is None else np.linalg.cholesky(c.covariance) for c in self]

    @cached_property
    def _plain(self) -> tuple[Array, Array, bool]:
        """The values, the errors, and whether none are correlated."""
        return self.value, self.error, all(root is None for root in self._roots)

    def whiten(self, residuals: Array) -> Array:
        """Scale residuals (first axis: all points) so that their squares sum to χ²."""
        _, error, independent = self._plain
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

    def misfits(self, predicted: Array) -> Array:
        """Numbers whose squares sum to χ². For counts that is the Poisson deviance.

        Single stars have no such numbers, and get 0. See `deviances`.
        """
        value, *_ = self._plain
        misfits = self.whiten(predicted - value)
        misfits[self.individual] = 0
        if self.counted.any():
            expected, found = np.maximum(predicted[self.counted], 1e-100), value[self.counted]
            misfits[self.counted] = np.sign(misfits[self.counted]) * np.sqrt(
                2 * np.abs(kl_div(found, expected))
            )
        return misfits

    def misfit_slopes(self, predicted: Array, slopes: Array) -> Array:
        """The derivatives of `misfits`, from `slopes` of the prediction, (points, directions)."""
        whitened, counted = self.whiten(slopes), self.counted
        if counted.any():
            expected = np.maximum(predicted[counted], 1e-100)
            misfits = self.misfits(predicted)[counted]
            close = np.abs(misfits) < 1e-4  # where the ratio below is all rounding
            gain = (1 - self._plain[0][counted] / expected) / np.where(close, 1, misfits)
            whitened[counted] = np.where(close, expected**-0.5, gain)[:, None] * slopes[counted]
        return whitened

    def pull(self, predicted: Array) -> tuple[float, Array]:
        """χ², and the slope of -χ²/2 by each prediction, for data with no single stars."""
        (value, error, independent), misfits = self._plain, self.misfits(predicted)
        pull = -misfits / error if independent else -misfits @ self.whiten(np.eye(value.size))
        pull[self.counted] = (value / np.maximum(predicted, 1e-100) - 1)[self.counted]
        return float(misfits @ misfits), pull

    def chi2(self, predicted: Array) -> float:
        """The χ² of a prediction for all points."""
        return float(np.sum(self.deviances(predicted)))

    def deviances(self, predicted: Array) -> Array:
        """Each point's part of χ²."""
        pieces = zip(self, self.split(predicted), self.split(self.misfits(predicted)), strict=True)
        return np.concatenate([c.deviances(x) if c.individual else r**2 for c, x, r in pieces])

    def noise(self, rng: checks.Seed) -> Array:
        """One draw of the measurement noise at all points, correlations included."""
        normal = self.split(np.random.default_rng(rng).normal(size=self.size))
        pieces = zip(self, self._roots, normal, strict=True)
        return np.concatenate([c.error * x if root is None else root @ x for c, root, x in pieces])
