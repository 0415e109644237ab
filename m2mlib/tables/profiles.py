"""The reader of a table of profiles, and what a geometry must add to it.

A row holds measurements at one height or radius, and the rows of one quantity and one population
make a constraint. `ProfileTable` does all that is the same for every geometry. Each geometry has a
subclass, which the module of its name in this folder exports as `TABLE`.
"""

import importlib
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from astropy.table import Table

from .. import checks
from ..checks import Array
from ..model.constraints import BaseConstraint, Epanechnikov, Kernel, TopHat
from ..model.observations import Observations, comparable
from ..model.provenance import ReadingLog
from ..model.units import check_width
from . import cells
from .columns import Options
from .profile_columns import ProfileColumns, Standards, both_sides

KERNELS = {"tophat": TopHat, "epanechnikov": Epanechnikov}
VELOCITY_EDGES = "v_min", "v_max"
LABELS = "kernel", "constraint", "population", "population_name"
_FEWEST_WITH_A_TOTAL = 4  # rows: the total, and three that it sums up
# They are asked in this order. A table that none recognises is read as the first one's.
GEOMETRIES_WITH_TABLES = "disc", "sphere"


def table_class(geometry: str) -> type["ProfileTable"]:
    """The subclass for the geometry of this name, which is imported only when it is needed."""
    return importlib.import_module(f".{geometry}", __package__).TABLE


class RowKernels(NamedTuple):
    """The kernel of each row of a table. A row whose width is unknown has NaN."""

    kinds: list[type[Kernel]]
    widths: Array


class Written(NamedTuple):
    """What a geometry says of how one of its constraints is written."""

    key: str  # of the column of values
    unit: str  # of the values
    length_unit: str = "kpc"
    velocity_unit: str = "km/s"
    extent: Array | None = None  # a histogram's range along the axis
    columns: Mapping[str, tuple[Any, str]] = {}  # the values and unit of each further column
    series: Mapping[str, Any] = {}  # vectors, which take a numbered column for each entry
    flags: Mapping[str, int] = {}


class _Group(NamedTuple):
    """What the rows of one constraint have in common. Constraints are sorted by these fields."""

    number: float  # in the column "constraint"
    population: tuple[Any, ...]
    order: int  # of the quantity among the geometry's
    extent: tuple[float, ...]  # of a histogram along the axis
    key: str


class ProfileTable(ABC):
    """One table of profiles, while it is being read.

    Attributes
    ----------
    sides : list of ProfileColumns
        The columns with their upward errors, and if any errors are uneven, with their downward.
    columns : ProfileColumns
        The first of the `sides`.
    measured : dict
        For each quantity that has any values, the mask of its filled rows.
    used : ndarray of bool
        Which rows hold any measurement.
    centres, populations : sequence
        The coordinate and the population of each row.
    """

    axis: ClassVar[str]  # the key of the coordinate
    axis_noun: ClassVar[str]  # what messages call the coordinate
    axis_hint: ClassVar[str] = ""  # is added to the message that the table has no coordinate
    standards: ClassVar[Standards]  # every key that the table may have
    quantities: ClassVar[Sequence[str]]  # the keys that make constraints, in the order of those
    squares: ClassVar[Mapping[str, str]]  # for the key of each dispersion, that of its square
    histograms: ClassVar[Collection[str]]  # the quantities whose rows are bins of one histogram
    binned: ClassVar[Collection[str]]  # all the quantities whose rows are bins of velocity
    signed: ClassVar[Collection[str]] = ()  # the quantities that may be negative
    writable: ClassVar[Collection[type]]  # the classes of constraint that a table can hold

    def __init__(
        self, table: Table, options: Options, kernel: Kernel | None, log: ReadingLog
    ) -> None:
        self.given_kernel = kernel
        self.log = log
        self.lower, self.upper = f"{self.axis}_min", f"{self.axis}_max"
        self.sides = both_sides(table, self.standards, options)
        self.columns = self.sides[0]
        self.describe_columns()
        self.measured = self._measured_rows()
        self.used = np.any(list(self.measured.values()), axis=0)
        self.physical = self.check_units()
        self.centres = self._centres()
        self.populations = self._populations()

    # What a geometry adds.

    @classmethod
    @abstractmethod
    def recognises(cls, table: Table, keys: Collection[str]) -> bool:
        """Whether `table` is this geometry's, given the `keys` of columns= and units=."""

    @abstractmethod
    def check_units(self) -> bool:
        """Refuse units that do not go together, and say whether the table has physical units."""

    @abstractmethod
    def constraints(self) -> list[tuple[BaseConstraint, int]]:
        """The constraint for each of the `groups`, with its first row."""

    @classmethod
    @abstractmethod
    def written(cls, constraint: Any) -> Written:
        """How one of the `writable` constraints is written."""

    def default_width(self, centres: Array) -> float:
        """The width of the bins at these `centres` if nothing gives one. NaN leaves it open."""
        return np.nan

    # The table as a whole.

    def observations(self) -> Observations:
        """All the constraints, each labelled with its source and its population's name."""
        built = self.constraints()
        unit = self.columns.units[self.coordinate_key]
        provenance = replace(self.log.provenance, length_unit="" if unit is None else str(unit))
        names = np.full(self.used.size, "")
        if "population_name" in self.columns:
            names = self.columns.words("population_name")
        elif self._populations_are_named():
            names = self.columns.words("population")
        labelled = []
        for constraint, row in built:
            name = str(names[row]) if np.isscalar(constraint.population) else ""  # a mix has none
            labelled.append(constraint.labelled(provenance=(provenance,), population_name=name))
        return Observations(labelled, physical=self.physical)

    @property
    def coordinate_key(self) -> str:
        """The key of the coordinate, or that of the lower edge if the table has only edges."""
        return self.axis if self.axis in self.columns else self.lower

    @property
    def unread(self) -> list[str]:
        """The headers of the columns that neither side reads."""
        taken = {header for side in self.sides for header in side.headers.values()}
        return [header for header in self.columns.table.colnames if header not in taken]

    def describe_columns(self) -> None:
        """Record which column is read as what, and in which unit."""
        for key, header in self.columns.headers.items():
            if re.search(r"_\d+$", key):  # one of a numbered series, which may have hundreds
                continue
            unit = self.columns.units[key] or self.columns.units.get(key.removesuffix("_error"))
            downward = self.sides[-1].headers[key]
            meaning = key if downward == header else f"{key}, averaged with {downward!r}"
            self.log.column(header, meaning, unit)
        self.log.unread(self.unread)
        self.log.extend(self.columns.findings)

    def _measured_rows(self) -> dict[str, Any]:
        columns, axis, lower, upper = self.columns, self.axis, self.lower, self.upper
        headers = ", ".join(columns.table.colnames)
        listing = (
            f"Its columns are {headers:.300}. If your columns have other names, say which is "
            "which with columns="
        )
        if (lower in columns) != (upper in columns) or self.coordinate_key not in columns:
            raise ValueError(
                f"The table needs {axis}, or both {lower} and {upper}. {listing}{{{axis!r}: ...}}."
                + self.axis_hint
            )
        filled = {key: ~columns.empty(key) for key in self.quantities if key in columns}
        measured = {key: rows for key, rows in filled.items() if rows.any()}
        if not measured:
            raise ValueError(f"The table has no values of {', '.join(self.quantities)}. {listing}.")
        for sigma, square in self.squares.items():
            if sigma in measured and square in measured:
                raise ValueError(
                    f"The table has both {square} and {sigma}, which would count one measurement "
                    f"twice. Leave one of these columns out, as with columns={{{sigma!r}: None}}."
                )
        return measured

    def have_units(self, wanted: Collection[str]) -> bool:
        """Whether the `wanted` columns have units. It is refused that only some of them do."""
        units = self.columns.units
        keys = [key for key in self.standards if key in self.columns and key in wanted]
        bare = [key for key in keys if units[key] is None]
        if 0 < len(bare) < len(keys):
            other = next(key for key in keys if key not in bare)
            raise ValueError(
                f"{other} is in {units[other]}, but {bare[0]} has no unit. Lengths and velocities "
                "must either all have units or all have none. Put the unit in the column's "
                f"header, or give units={{{bare[0]!r}: ...}}."
            )
        return not bare

    # What each row holds.

    def _centres(self) -> Array:
        """The middle of each row's edges if it has them, and otherwise its coordinate."""
        columns, axis, lower, upper = self.columns, self.axis, self.lower, self.upper
        has_edges = np.full(self.used.size, axis not in columns)
        if lower in columns:
            has_edges |= ~columns.empty(lower) | ~columns.empty(upper)
        for key, needed in (lower, has_edges), (upper, has_edges), (axis, ~has_edges):
            if needed.any():
                complaint = (
                    f"leaves its row with no {self.axis_noun}. Fill in the cell, or remove the row"
                )
                columns.refuse(key, self.used & needed & columns.empty(key), complaint)
                columns.refuse_placeholders(key, signed=True)
        if lower not in columns:
            return columns[axis]
        low, high = columns[lower], columns[upper]
        columns.refuse(upper, high <= low, f"is not above {lower}. Correct the edges")
        middle = (low + high) / 2
        if axis not in columns:
            return middle
        outside = np.abs(columns[axis] - middle) > 0.501 * (high - low)
        columns.refuse(
            axis,
            outside,
            f"is not between {lower} and {upper}. Check the units of these three columns",
        )
        return np.where(has_edges, middle, columns[axis])

    def _populations_are_named(self) -> bool:
        words = self.columns.words("population") if "population" in self.columns else []
        return any(word and not cells.is_number(word) for word in words)

    def _populations(self) -> list[Any]:
        """Each row's population: a number, a name numbered by its first appearance, or a mix."""
        columns = self.columns
        numbers = np.zeros(self.used.size)
        if self._populations_are_named():
            words = [comparable(word) for word in columns.words("population")]
            order = list(dict.fromkeys(word for word in np.array(words)[self.used] if word))
            numbers = np.array([order.index(word) if word in order else np.nan for word in words])
        elif "population" in columns:
            numbers = columns["population"]
        mixes = [mix[~np.isnan(mix)] for mix in columns.series("population")]
        is_whole = (numbers >= 0) & (numbers % 1 == 0)
        unclear = self.used & ~is_whole & [not mix.size for mix in mixes]
        complaint = "is not a population. Give a name, or a number from 0"
        columns.refuse("population", unclear, complaint)
        pairs = zip(mixes, np.nan_to_num(numbers), strict=True)
        return [tuple(mix) if mix.size else int(number) for mix, number in pairs]

    def measurements(self, key: str) -> Array:
        """A quantity's values and errors, in the shape (2, rows). Uneven errors are averaged."""
        return np.mean([self._checked_measurements(side, key) for side in self.sides], axis=0)

    def _checked_measurements(self, side: ProfileColumns, key: str) -> Array:
        error_key = f"{key}_error"
        value, error = side[key], side[error_key]
        side.refuse_placeholders(key, signed=key in self.signed)
        side.refuse_placeholders(error_key, signed=False)
        no_value, no_error = np.isnan(value), np.isnan(error)
        cure = "Correct the cell, or empty both the value and its error"
        side.refuse(error_key, error <= 0, f"is not a positive error. {cure}")
        side.refuse(error_key, no_error & ~no_value, f"leaves {key} with no error. {cure}")
        side.refuse(key, no_value & ~no_error, f"has an error beside it, but no value. {cure}")
        if key in self.squares:
            side.refuse(key, value <= 0, f"is not a positive dispersion. {cure}")
        elif key not in self.signed and "constraint" not in side:
            # Noise can take an estimate below zero, but not far.
            complaint = (
                f"is more than five times its error below zero, although {key} cannot be "
                f"negative. {cure}"
            )
            side.refuse(key, value < -5 * error, complaint)
        return np.array([value, error])

    def row_kernels(self, centres: Array, used: Any) -> RowKernels:
        """The kernels that the user gives, or else the table's own, or else its bins.

        Only the rows in the mask `used` need to have a kernel.
        """
        columns, kernel = self.columns, self.given_kernel
        if kernel is not None:
            checks.instance("kernel", kernel, Kernel, "Epanechnikov(0.075) or TopHat(0.025)")
            widths = checks.vector("the kernel's width", kernel.width, size=used.size)
            unit = columns.units[self.coordinate_key]
            standard = columns.standard_unit(self.coordinate_key)
            check_width(widths, kernel.unit, centres[used], unit, standard)
            return RowKernels([type(kernel)] * used.size, widths)
        kinds: list[type[Kernel]] = [TopHat] * used.size
        if "kernel" in columns:
            names = [re.sub(r"[ _-]", "", word.lower()) for word in columns.words("kernel")]
            unknown = used & ~np.isin(names, list(KERNELS))
            columns.refuse("kernel", unknown, f"is not a kernel. Use {' or '.join(KERNELS)}")
            if "kernel_width" not in columns:
                raise ValueError(
                    "The table has a column kernel but no kernel_width. Add a column "
                    "kernel_width, or give kernel=, such as TopHat(0.025)."
                )
            kinds = [KERNELS.get(name, TopHat) for name in names]
        if "kernel_width" in columns:
            widths = columns["kernel_width"]
            complaint = "is not a positive width. Correct it"
            columns.refuse("kernel_width", used & ~(widths > 0), complaint)
        elif self.lower in columns:
            is_open = used & columns.empty(self.lower)
            columns.refuse(
                self.lower,
                is_open,
                "leaves its bin without an edge, so the bin's width is unknown. Fill in the cell",
            )
            widths = columns[self.upper] - columns[self.lower]
            if np.ptp(widths[used]) < 1e-9 * widths[used].min():  # equal but for rounding
                widths = np.full(used.size, np.median(widths[used]))
        else:
            widths = np.full(used.size, self.default_width(centres))
        return RowKernels(kinds, widths)

    # The rows of one constraint.

    def groups(self) -> Iterator[tuple[str, Any]]:
        """The quantity and the rows of each constraint.

        A table with the column "constraint" is taken as it stands. In any other table, each
        constraint's rows are sorted, and are checked for a total and for repeats.
        """
        for group, members in sorted(self._rows_by_group().items()):
            rows = np.array(members)
            if "constraint" in self.columns:
                yield group.key, rows
            elif group.key in self.binned:
                yield group.key, self._sorted_by("v_min", rows)
            else:
                along = self.lower if self.lower in self.columns else self.axis
                rows = self._sorted_by(along, rows)
                self._refuse_total(group.key, along, rows)
                self._refuse_repeats(along, rows)
                yield group.key, rows

    def _rows_by_group(self) -> dict[_Group, list[int]]:
        columns = self.columns
        is_numbered = "constraint" in columns
        numbers = columns["constraint"] if is_numbered else np.zeros(self.used.size)
        fractional = self.used & (numbers % 1 != 0)
        columns.refuse("constraint", fractional, "is not a whole number. Correct it")
        tops = columns[self.upper] if self.lower in columns else self.centres
        groups: dict[_Group, list[int]] = {}
        for order, (key, filled) in enumerate(self.measured.items()):
            split_by_extent = key in self.histograms and not is_numbered
            for row in np.flatnonzero(filled):
                extent = (self.centres[row], tops[row]) if split_by_extent else ()
                population = tuple(np.ravel(self.populations[row]))
                group = _Group(numbers[row], population, order, extent, key)
                groups.setdefault(group, []).append(int(row))
        return groups

    def _sorted_by(self, key: str, rows: Any) -> Any:
        return rows[np.argsort(self.columns[key][rows], kind="stable")]

    def _refuse_total(self, key: str, along: str, rows: Any) -> None:
        """Refuse a row that sums up the other `rows`, which are sorted by the column `along`."""
        if rows.size < _FEWEST_WITH_A_TOTAL:
            return
        columns = self.columns
        is_total = np.zeros(rows.size, bool)
        if self.lower in columns:
            is_total |= _spans_the_rest(columns[self.lower][rows], columns[self.upper][rows])
        for header in columns.unread:
            is_total |= _is_labelled_as_total(columns.table[header], rows)
        if key not in self.signed:
            values = columns[key][rows]
            last, others = values[-1], values[:-1]
            is_the_sum = np.isclose(last, others.sum(), rtol=1e-3, atol=0)
            is_last_in_file = rows[-1] == rows.max()
            is_total[-1] |= is_last_in_file and is_the_sum and last > 1.2 * others.max()
        complaint = "is in a row that seems to be the total of the others. Remove that row"
        columns.refuse_rows(along, rows[is_total], complaint)

    def _refuse_repeats(self, along: str, rows: Any) -> None:
        """Refuse a coordinate that is twice among the sorted `rows`."""
        repeats = np.flatnonzero(np.diff(self.centres[rows]) == 0)
        if repeats.size:
            first, second = rows[repeats[0] : repeats[0] + 2]
            complaint = (
                f"repeats the {self.axis_noun} of {self.columns.place(first)}. Remove one row. If "
                "the rows are of different populations, name the column that holds the "
                'population with columns={"population": ...}. If the rows are separate '
                "measurements, give each set of measurements its own number in a column named "
                "constraint"
            )
            self.columns.refuse_rows(along, [second], complaint)

    def kernel_of(self, key: str, rows: Any, kernels: RowKernels) -> Any:
        """The kernel of one constraint's `rows`, or None if they have no width."""
        kind, width = kernels.kinds[rows[0]], kernels.widths[rows]
        odd = [row for row in rows if kernels.kinds[row] is not kind]
        complaint = (
            f"differs from the kernel in the other rows of {key}. Use one kind of kernel for all "
            "the rows of a quantity"
        )
        self.columns.refuse_rows("kernel", odd, complaint)
        return None if np.isnan(width).all() else kind(width if np.ptp(width) else width[0])

    def errors_of(self, key: str, rows: Any, covariances: Array, error: Array) -> dict[str, Any]:
        """One constraint's argument `error`, or its `covariance` if its `rows` have one."""
        if np.isnan(covariances[rows]).all():
            return {"error": error}
        block = covariances[rows, : rows.size] * self.columns.factor(key) ** 2
        is_square = block.shape == (rows.size, rows.size)
        allowed = is_square and "constraint" in self.columns and key not in self.squares
        if not allowed or not np.allclose(np.diag(block), error**2, rtol=1e-2, atol=0):
            raise ValueError(
                f"The covariance from {self.columns.place(rows[0])} on does not match the errors "
                f"of {key}. A covariance needs a column named constraint that numbers the "
                "constraints, and the columns covariance_0, covariance_1 and so on, one for each "
                "point of the constraint. Its diagonal must be the squared errors. A dispersion "
                "(sigma) cannot have a covariance, so give the mean squared velocity (v2) in its "
                "place."
            )
        return {"covariance": block}

    def histogram_of(self, rows: Any, fractions: Array) -> tuple[Array, Array]:
        """The edges in velocity of the histogram in these `rows`, and its range along the axis."""
        columns = self.columns
        for key in self.lower, self.upper, *VELOCITY_EDGES:
            if key not in columns:
                raise ValueError(
                    f"The table has a histogram of velocities, but no {key}. A histogram needs the "
                    f"columns {self.lower}, {self.upper}, v_min and v_max for its bins' edges."
                )
            is_open = columns.empty(key)[rows]
            columns.refuse_rows(
                key, rows[is_open], "leaves a histogram's bin without an edge. Fill in the cell"
            )
        extents = np.column_stack([columns[self.lower], columns[self.upper]])[rows]
        moved = np.any(extents != extents[0], axis=1)
        complaint = (
            f"changes the range of a histogram, whose rows must all have the same {self.lower} "
            f"and {self.upper}. Give each histogram its own number in the column constraint"
        )
        columns.refuse_rows(self.lower, rows[moved], complaint)
        low, high = columns["v_min"][rows], columns["v_max"][rows]
        after_a_gap = np.abs(low[1:] - high[:-1]) > 1e-6 * (high - low)[1:]
        complaint = (
            "is not where the bin before ends. A histogram's bins of velocity must have no gaps "
            "and no overlaps"
        )
        columns.refuse_rows("v_min", rows[1:][after_a_gap], complaint)
        if "constraint" not in columns and fractions.sum() > 1.5:
            raise ValueError(
                f"The fractions from {columns.place(rows[0])} on sum to {fractions.sum():g}, but "
                "the fractions of a histogram should sum to 1 or less. Divide the counts and "
                f"their errors by the number of stars between {self.lower} and {self.upper}."
            )
        return np.append(low, high[-1]), extents[0]


def _spans_the_rest(low: Array, high: Array) -> Any:
    """The mask of the one bin that covers all other bins, if those do not overlap each other."""
    spans = (low <= low.min()) & (high >= high.max())
    overlap = high[~spans][:-1] - low[~spans][1:]
    return spans & (spans.sum() == 1) & np.all(overlap < 0.1 * (high - low)[~spans][1:])


def _is_labelled_as_total(column: Any, rows: Any) -> Any:
    """The mask of the one among `rows` for which a column of text has a label such as "Total"."""
    if not hasattr(column, "dtype") or column.dtype.kind not in "OSUT" or column.ndim != 1:
        return False
    labelled = np.array([bool(cells.TOTAL_LABEL.match(str(cell))) for cell in column[rows]])
    return labelled & (labelled.sum() == 1)
