"""Observations: all the constraints that one model has to fit."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import kl_div

from .. import checks
from ..checks import Array, FilePath, TableLike
from .constraints import BaseConstraint, Kernel
from .findings import Finding
from .provenance import Provenance, ReadingLog
from .registry import GEOMETRIES, table_function
from .units import Conversion, check_same_tracer

if TYPE_CHECKING:
    from astropy.units import UnitBase

_PRINTED_WIDTH = 100
C = TypeVar("C", bound=BaseConstraint)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations(Generic[C]):
    """All the measurements that one model has to fit, as a sequence of constraints.

    A constraint is one quantity measured at several points, such as a density profile. Build the
    observations from constraints, or get them from `Observations.read` (a table of profiles),
    `sphere.from_stars` (a list of stars) or `galaxy.from_maps` (kinematic maps).

    Indexing, iteration and `len` refer to the constraints. Arrays over all points, such as `value`,
    join the constraints' points in order. Print the observations to see which columns of a file
    were read as what, and what was assumed.

    Parameters
    ----------
    constraints : iterable of Constraint, or one Constraint
        The measurements, which must all be of one kind of system. A disc or a sphere may have up
        to 8,000 points in all. Constraints whose populations have the same name are given the same
        population number, whatever the case or the spacing of the name. To join two sets of
        observations, give `[*first, *second]`.
    physical : bool, default False
        Whether lengths are in kpc and velocities in km/s, so that plots can label their axes with
        those units. It converts nothing.

    Raises
    ------
    ValueError
        If there are no constraints, if they are of different kinds of system, or if their units
        seem to disagree.

    Examples
    --------
    >>> bins = m2m.TopHat(0.1)
    >>> density = m2m.Density([-0.1, 0, 0.1], [8.0, 10.0, 8.2], error=0.3, kernel=bins)
    >>> v2 = m2m.MeanV2([0, 0.1], [144.0, 150.0], error=7.0, kernel=bins)
    >>> data = m2m.Observations([density, v2], physical=True)
    >>> len(data), data.value.shape
    (2, (5,))
    >>> data[1]
    MeanV2(2 points, z from 0 to 0.1)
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
                f"These constraints are of both a {first} and a {others[0]}, but one model "
                "describes only one kind of system. Put each system's constraints in an "
                "Observations of its own."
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
        source: TableLike | Sequence[FilePath],
        *,
        columns: Mapping[str, str | int | Mapping[str, str | int | None] | None] | None = None,
        units: Mapping[str, str | UnitBase | Mapping[str, str | UnitBase]] | None = None,
        kernel: Kernel | None = None,
        format: str | None = None,
        encoding: str | None = None,
        dataset: str | int | None = None,
        by_row: bool | None = None,
    ) -> Observations:
        r"""Read the binned profiles of a disc or a sphere from a table, or from several files.

        Each row holds the measurements at one height or radius, and an empty cell means "not
        measured". A table with a height `z` is a disc's, and a table with a radius `R` is a
        sphere's. The Notes list the columns. Print the result to check how each column was read.
        For a list of single stars, use `sphere.from_stars` or `catalogues.read`.

        Parameters
        ----------
        source : str, Path, Table, DataFrame, dict, ndarray, or list of paths
            A local file, an astropy Table, a pandas DataFrame, a dictionary of columns or an
            array, with up to 8,000 rows. A file may be delimited text (such as CSV), ECSV, FITS,
            VOTable, CDS/MRT, IPAC, LaTeX, HTML, JSON, HDF5, Parquet, `.npy` or `.npz`, and may be
            compressed with gzip, bzip2 or xz. A list of files is read and joined.
        columns : dict, optional
            Your table's names for the standard columns, with the standard name as the key, as in
            `{"z": "height"}`. Give a position from 0, as in `{"z": 0}`, if the table has no header,
            and None to leave a quantity out. With several files, an entry applies to the files
            that have such a column. By default the columns are found by their standard names.
        units : dict, optional
            Units that the table does not state, with the standard name as the key, as in
            `{"z": "pc", "sigma_z": "km/s"}`. With one file, they must not contradict the table.
            With several, an entry applies to the files that state no unit for that column. In
            `units` and `columns` alike, an entry under a file's name, as in
            `{"density.dat": {"R": "arcmin"}}`, is for that file alone.
        kernel : Epanechnikov or TopHat, optional
            The window over which each row was measured, with one width or one for each row. It
            replaces the table's own bins, which the Notes describe.
        format : str, optional
            The file's format: "text", "csv", "tsv", "votable", "json", "fits", "hdf5", "parquet",
            "npy", "npz", or any of astropy's ASCII formats. By default the content decides.
        encoding : str, optional
            The encoding of a text file. By default a byte-order mark decides, and failing that
            UTF-8 is tried, and then Windows-1252.
        dataset : str or int, optional
            Which table to read from a file that has several: the name or number of a FITS
            extension, or a name in an HDF5 or `.npz` file. The default is the first table of a
            FITS file, and the only table of any other file.
        by_row : bool, optional
            Whether a table with no header has each quantity in a row, and not in a column. By
            default the direction in which the heights or radii are sorted decides.

        Returns
        -------
        Observations
            One constraint for each quantity and population, with its points sorted by height or
            radius. `physical` is True if the lengths and velocities had units.

        Raises
        ------
        ValueError
            If a column or a unit is missing or ambiguous, or a cell is invalid, such as an error
            that is not positive or a placeholder like -999. The message says where.

        Notes
        -----
        **A disc's table** needs the heights and at least one quantity. Each column is converted to
        the unit that is listed here.

        - `z`, or the edges `z_min` and `z_max`: the height above the Sun, in kpc. A row that has
          edges is placed midway between them, in a sphere's table too.
        - `density`: the density of the tracer stars, in pc⁻³, Msun pc⁻³ or kpc⁻¹, or with no unit.
        - `sigma_z`: the vertical velocity dispersion, in km/s. It is read as a `MeanV2` of σ².
        - `v2`, in place of `sigma_z`: the mean squared vertical velocity, with the Sun's motion
          removed, in km²/s².
        - `density_v2`: the density times `v2`, in the density's unit times km²/s².
        - `mean_v`: the mean vertical velocity relative to the Sun, in km/s.
        - `fraction`: a histogram, with a row for each bin of velocity. It is the fraction of the
          stars between `z_min` and `z_max` whose velocity relative to the Sun is between `v_min`
          and `v_max`, in km/s. It needs all four of those columns.

        **A sphere's table** needs the radii and at least one quantity.

        - `R` (or `radius`), or the edges `R_min` and `R_max`: the projected radius, as a length in
          kpc or as an angle in arcmin.
        - `density`: the surface density of the tracer stars, in kpc⁻², arcmin⁻², Msun kpc⁻² or
          Lsun kpc⁻², or with no unit. Only its shape matters.
        - `sigma_los`: the velocity dispersion along the line of sight, in km/s.
        - `sigma_radial`, `sigma_tangential`: the dispersions in the plane of the sky, along and
          across the projected radius, in km/s or as proper motions in mas/yr.
        - `v2_los`, `v2_radial`, `v2_tangential`, each in place of its dispersion: the mean squared
          velocities, in km²/s², or on the sky in mas²/yr².
        - `v4_los`, `v4_radial`, `v4_tangential`: the mean fourth powers of the velocities, in
          km⁴/s⁴, or on the sky in mas⁴/yr⁴.
        - `fraction_los`, `fraction_radial`, `fraction_tangential`: histograms, with a row for each
          bin of velocity. Each is the fraction of the stars between `R_min` and `R_max` whose
          velocity is between `v_min` and `v_max`, in km/s, or on the sky in mas/yr.
        - `fit_background`: 0 to hold the uniform background of `density` at zero. By default a fit
          adds such a background to the model. This column has no error.

        **Either table** may also have these columns, which have no errors.

        - `population`: the name, or the number from 0, of the population of stars in that row.
        - `kernel_width` and `kernel`: the width of each row's window, as a length or an angle like
          the coordinate, and its shape. The shape is "tophat" (the default), for which the width
          is the full width, or "epanechnikov", for which it is the half-width.
        - `constraint`: a whole number that groups the rows into separate constraints, whose rows
          then keep their order and may repeat a height or radius.
        - `covariance_0`, `covariance_1` and so on: the covariance of that row with each row of its
          constraint, in the square of the value's unit. They need the column `constraint`, and do
          not work with a dispersion, so give its square.

        `write` adds further columns for mixed populations and for the data of `sphere.from_stars`.
        They are read back, but are not meant to be written by hand.

        **Errors.** Every quantity needs a column of standard errors, named like `density_error`,
        `density_err` or `e_density`. An error with no unit has the unit of its value. Uneven
        errors, named like `density_error_up` and `density_error_down`, are averaged.

        **Units** come from the file's metadata, from a header such as `z (pc)` or `z [pc]`, from a
        row of units below the header, or from `units`. The lengths and the velocities must either
        all have units or all have none, in which case they are taken as kpc and km/s. Percentages
        and logarithms are refused. Case and punctuation in the columns' names do not matter, and
        columns with other names are ignored.

        **Bins.** Each row's window is set by the first that is present of the argument `kernel`,
        the column `kernel_width`, and the edges. With none of these, a disc's heights must be
        evenly spaced, and their spacing is the width of the bins. Each of a sphere's points then
        gets a ring that is a tenth of its radius wide, or narrower.

        Examples
        --------
        A disc, whose dispersion was not measured in the first bin:

        >>> from pathlib import Path
        >>> _ = Path("disc.csv").write_text(
        ...     "z (pc),density,density_error,sigma_z (km/s),sigma_z_error\n"
        ...     "-50,14.1,0.4,,\n"
        ...     "0,16.4,0.4,11.9,0.2\n"
        ...     "50,13.8,0.4,12.1,0.3\n"
        ... )
        >>> m2m.Observations.read("disc.csv")
        Observations([Density(3 points, z from -0.05 to 0.05), MeanV2(2 points, z from 0 to 0.05)])
        Columns of disc.csv:
          'z (pc)' is read as z, in pc
          'density' is read as density
          'density_error' is read as density_error
          'sigma_z (km/s)' is read as sigma_z, in km / s
          'sigma_z_error' is read as sigma_z_error, in km / s

        A sphere, from a file that has its own names and states no units:

        >>> _ = Path("cluster.txt").write_text(
        ...     "R  stars  e_stars  disp  e_disp\n"
        ...     "1  310.0  12.0     4.9   0.3\n"
        ...     "3   95.0   5.0     4.2   0.2\n"
        ...     "9    8.1   0.7     3.1   0.3\n"
        ... )
        >>> data = m2m.Observations.read(
        ...     "cluster.txt",
        ...     columns={"density": "stars", "sigma_los": "disp"},
        ...     units={"R": "arcmin", "sigma_los": "km/s"},
        ... )
        >>> list(data)
        [SurfaceDensity(3 points, R from 1 to 9 arcmin), MeanV2(3 points, R from 1 to 9 arcmin)]
        """
        read = table_function("Observations.read")
        return read(source, columns, units, kernel, (format, encoding, dataset), by_row)

    def write(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Save a disc's or a sphere's observations as a table that `read` restores exactly.

        The table has one row for each point, with its kernel and its population. Densities are
        written without a unit, because a constraint does not record which unit it has.

        Parameters
        ----------
        path : str or Path
            The file to write. Its ending chooses the format: `.csv`, `.tsv`, `.txt`, `.dat`,
            `.ecsv`, `.fits`, or `.vot` or `.xml` for a VOTable.
        overwrite : bool, default False
            Whether to replace an existing file. A write that fails leaves that file as it was.

        Raises
        ------
        FileExistsError
            If the file exists and `overwrite` is False.
        ValueError
            If the ending is unknown, or if a table cannot hold the data: a galaxy's maps, your own
            subclass of a constraint or a kernel, or a covariance of over 500 points.

        Examples
        --------
        >>> data = m2m.datasets.gaia_f_stars()
        >>> data.write("f_stars.csv")
        >>> np.array_equal(m2m.Observations.read("f_stars.csv").value, data.value)
        True
        """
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
        listed = f"Observations({list(self.constraints)})"
        if len(listed) > _PRINTED_WIDTH:
            listed = "\n".join(["Observations([", *(f"    {c!r}," for c in self), "])"])
        return "\n".join([listed, *wrapped])

    @property
    def provenance(self) -> list[Provenance]:
        """What is known of each source that the constraints were read from."""
        return list(dict.fromkeys(source for c in self for source in c.provenance))

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the readers found. Every result of these data inherits it."""
        return tuple(dict.fromkeys(each for source in self.provenance for each in source.findings))

    @property
    def population_names(self) -> dict[str, int]:
        """The populations that have names, as a dictionary from each name to its number.

        The number is the population's row in a model's weights, and is what `population=` takes in
        `Model.profiles`. The dictionary is empty if no population has a name.
        """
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
        """The position of every point, of shape (points,), in the order of the constraints.

        `z` and `R` are two names for this array. For a disc it holds the heights above the Sun, in
        kpc. For a sphere it holds the projected radii, in kpc, or in arcmin if they were given as
        angles. For a galaxy it holds the radius `R` of each point of each constraint.
        """
        return np.concatenate([constraint.coordinate for constraint in self])

    z = R = coordinate

    @property
    def names(self) -> list[str]:
        """Each constraint's class, with its source or else its place where several share one."""
        kinds = [constraint.name for constraint in self]
        sources = [c.provenance[-1].name if c.provenance else "" for c in self]
        with_kind, with_source = Counter(kinds), Counter(zip(kinds, sources, strict=True))
        names = []
        for place, (kind, source) in enumerate(zip(kinds, sources, strict=True)):
            if with_kind[kind] == 1:
                names.append(kind)
            elif source and with_source[kind, source] == 1:
                names.append(f"{kind} from {source}")
            else:
                population = self[place].population_name
                names.append(f"{kind} data[{place}]" + (f" of {population}" if population else ""))
        return names

    @property
    def size(self) -> int:
        """The number of points."""
        return sum(map(len, self))

    @property
    def value(self) -> Array:
        """The measured value at every point, of shape (points,), in the order of the constraints.

        Each value is in the unit of its own constraint. A dispersion that was read from a table of
        profiles is held as its square.
        """
        return np.concatenate([constraint.value for constraint in self])

    @property
    def error(self) -> Array:
        """The standard error of every point, of shape (points,), in the order and units of `value`.

        For a constraint with a covariance, the errors are the square roots of its diagonal.
        """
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
    def has_star_velocities(self) -> bool:
        """Whether any velocities are those of a list of stars, one by one or counted in bins."""
        return any(c.per_star and (c.individual or c.counted) for c in self)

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
        """Compute the χ² of a prediction against these measurements.

        For Gaussian errors, χ² is the sum of ((predicted - value) / error)², or its generalisation
        for a constraint that has a covariance. Counts of stars add their Poisson deviance. Each
        single star adds -2 ln of its likelihood, plus a constant that makes its part about 1 in a
        good fit.

        Parameters
        ----------
        predicted : ndarray, shape (points,)
            The prediction at every point, in the order and the units of `value`, as
            `Model.predict` gives it.

        Returns
        -------
        float
            The total χ², which is not divided by the number of points.

        Examples
        --------
        >>> density = m2m.Density([0.0, 0.1], [10.0, 8.0], error=0.5, kernel=m2m.TopHat(0.1))
        >>> m2m.Observations([density]).chi2(np.array([10.5, 7.0]))
        5.0
        """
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
            log = ReadingLog("")  # it has no name, since no one file is at fault
            log.add(
                "unnamed-population",
                f"{c!r} names no population, but the other data have the populations "
                f"{_listed(names)}. It is taken to be of {names[0]!r}, which biases the fit if "
                "that is wrong. Say which population was measured, with a population column in "
                "the table or with the constraint's with_population(). For a mixture of all the "
                f"populations, use with_population({[1] * (max(names) + 1)}).",
            )
            c = c.labelled(population_name=names[0], provenance=(log.provenance, *c.provenance))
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
                f"in {source.name} it is in {unit}, and the two profiles would then not match in "
                f"size. Look up the unit that the authors of {bare_source.name} used, and put it "
                f'in the header of that table, or give units={{"{bare.axis}": ...}}.'
            )
