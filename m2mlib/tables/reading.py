"""Turn a table of binned profiles into Observations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, MeanV2, VelocityHistogram
from ..model.kernels import Kernel
from ..model.observations import MAX_POINTS, Observations
from ..model.units import check_same_tracer
from . import cells
from .bins import kernels_of
from .columns import Columns
from .opening import Limits, Opening, open_table
from .schema import KINDS, LENGTHS, MEASURED, SPEEDS, STANDARDS
from .values import heights, measurements

LIMITS = Limits(rows=MAX_POINTS, file_bytes=10_000_000, memory_bytes=100_000_000)


def read(
    source: Any,
    opening: Opening,
    columns: Mapping[str, str | int | None] | None,
    units: Mapping[str, Any] | None,
    kernel: Kernel | None,
    by_row: bool | None,
) -> Observations:
    """See `Observations.read`."""
    for name, option in (("columns", columns), ("units", units)):
        checks.instance(name, option or {}, Mapping, '{"z": ...}')
    places = {k: int(x) for k, x in (columns or {}).items() if isinstance(x, int | np.integer)}
    opened = open_table(source, opening, LIMITS, positional=bool(places))
    if by_row or (by_row is None and opened.meta.get("numbered") and _is_by_row(opened, places)):
        opened = cells.numbered(_numbers(opened))
    table = Columns(opened, STANDARDS, columns or {}, units or {})
    listing = f"Its columns are {', '.join(opened.colnames):.300}. Name yours with columns="
    if ("z_min" in table) != ("z_max" in table) or not ("z" in table or "z_min" in table):
        raise ValueError(f"The table needs z, or both z_min and z_max. {listing}{{'z': ...}}.")
    measured = {name: ~table.empty(name) for name in MEASURED if name in table}
    measured = {name: rows for name, rows in measured.items() if rows.any()}
    if not measured:
        raise ValueError(f"The table has no values of {', '.join(MEASURED)}. {listing}.")
    if "v2" in measured and "sigma_z" in measured:
        raise ValueError(
            "The table has both v2 and sigma_z, which would count one measurement twice. "
            "Leave one out, as with columns={'sigma_z': None}."
        )
    physical = _is_physical(table, list(measured))
    return Observations(_constraints(table, measured, kernel), physical=physical)


def _numbers(table: Table) -> Any:
    """A table with no header as one masked array of rows and columns."""
    if any(column.dtype.kind not in "iuf" for column in table.itercols()):
        raise ValueError("A table that is stored by row must hold only plain numbers.")
    return np.ma.column_stack([column.data.astype(float) for column in table.itercols()])


def _is_by_row(table: Table, places: dict[str, int]) -> bool:
    """Whether a table with no header has its heights along a row, as their order shows."""
    numeric = all(column.dtype.kind in "iuf" for column in table.itercols())
    if not numeric or max(places.values()) >= len(table) or len(table) > len(table.columns):
        return False
    if max(places.values()) >= len(table.columns):
        return True
    numbers, place = _numbers(table).filled(np.nan), places.get("z", places.get("z_min", 0))
    steps = np.diff(numbers[place]), np.diff(numbers[:, place])
    along_row, down_column = (bool(np.all(step > 0) or np.all(step < 0)) for step in steps)
    if along_row == down_column:
        raise ValueError(
            f"The table has no header, {len(table)} rows and {len(table.columns)} columns, so a "
            "quantity could be either. Say which with by_row=True or by_row=False."
        )
    return along_row


def _constraints(
    table: Columns, measured: dict[str, Any], kernel: Kernel | None
) -> Iterator[Constraint]:
    used = np.any(list(measured.values()), axis=0)
    z, populations = heights(table, used), _populations(table, used)
    values = {name: measurements(table, name) for name in MEASURED if name in table}
    if set(measured) != {"fraction"}:  # a histogram's range is its own, and needs no kernel
        profiles = np.any([rows for name, rows in measured.items() if name != "fraction"], axis=0)
        kinds, widths = kernels_of(table, np.where(profiles | ~used, z, np.nan), profiles, kernel)
    covariances = table.series("covariance")
    for name, rows in _groups(table, z, populations, measured):
        value, error = values[name][:, rows]
        options = {"population": populations[rows[0]]} | _errors(
            table, name, rows, covariances, error
        )
        if name == "fraction":
            yield _histogram(table, rows, value, options)
            continue
        if name == "sigma_z":
            value, options["error"] = value**2, 2 * value * error
        width = widths[rows]
        shape = kinds[rows[0]](width if np.ptp(width) else width[0])
        if any(kinds[row] is not type(shape) for row in rows):
            odd = [row in rows and kind is not type(shape) for row, kind in enumerate(kinds)]
            table.refuse("kernel", odd, f"differs from the rest of {name}. Use one kind for it")
        yield KINDS.get(name, MeanV2)(z[rows], value, kernel=shape, **options)


def _errors(
    table: Columns, name: str, rows: Any, covariances: Array, error: Array
) -> dict[str, Any]:
    """The errors of these rows, or their covariance if they have one."""
    if np.isnan(covariances[rows]).all():
        return {"error": error}
    conversion = table.conversions[name]
    block = covariances[rows, : rows.size] * (conversion.factor if conversion else 1.0) ** 2
    sound = "constraint" in table and name != "sigma_z" and block.shape == (rows.size, rows.size)
    if not sound or not np.allclose(np.diag(block), error**2, rtol=1e-2, atol=0):
        raise ValueError(
            f"The covariance from {table.place(rows[0])} on does not match the errors of {name}. "
            "It needs a constraint column, a column for each point, and not sigma_z."
        )
    return {"covariance": block}


def _histogram(
    table: Columns, rows: Any, value: Array, options: dict[str, Any]
) -> VelocityHistogram:
    among = np.isin(np.arange(len(table.table)), rows)
    for name in ("z_min", "z_max", *SPEEDS):
        if name not in table:
            raise ValueError(f"The table has fraction but no {name}. A histogram needs its edges.")
        table.refuse(name, among & table.empty(name), "leaves a histogram's bin open. Fill it in")
    z_range = [table[name][rows[0]] for name in ("z_min", "z_max")]
    moved = (table["z_min"] != z_range[0]) | (table["z_max"] != z_range[1])
    table.refuse("z_min", among & moved, "changes the range of a histogram. Number it separately")
    low, high = table["v_min"][rows], table["v_max"][rows]
    gaps = rows[1:][np.abs(low[1:] - high[:-1]) > 1e-6 * (high - low)[1:]]
    table.refuse("v_min", np.isin(np.arange(among.size), gaps), "is not where the bin before ends")
    if "constraint" not in table and value.sum() > 1.5:
        raise ValueError(
            f"The fractions from {table.place(rows[0])} on sum to {value.sum():g}. Divide the "
            "counts and their errors by the number of stars in that range of heights."
        )
    return VelocityHistogram(np.append(low, high[-1]), value, z_range=z_range, **options)


def _is_physical(table: Columns, measured: list[str]) -> bool:
    """Whether heights and velocities have units. Some with and some without is refused."""
    wanted = {*LENGTHS, *measured, *SPEEDS * ("fraction" in measured)} - {"density", "fraction"}
    names = [name for name in table.standards if name in table and name in wanted]
    bare = [name for name in names if table.units[name] is None]
    if 0 < len(bare) < len(names):
        other = next(name for name in names if name not in bare)
        raise ValueError(
            f"{other} is in {table.units[other]}, but {bare[0]} has no unit. "
            f"Put one in its header, or give units={{{bare[0]!r}: ...}}."
        )
    check_same_tracer({k: table.conversions[k] for k in ("density", "density_v2") if k in measured})
    return not bare


def _populations(table: Columns, used: Any) -> list[Any]:
    """Each row's population: a number, a name numbered by its first appearance, or a mix."""
    numbers = np.zeros(used.size)
    if "population" in table:
        words = table.words("population")
        if all(cells.is_number(word) for word in words if word):
            numbers = table["population"]
        else:
            order = list(dict.fromkeys(word for word in words[used] if word))
            numbers = np.array([order.index(word) if word in order else np.nan for word in words])
    mixes = [mix[~np.isnan(mix)] for mix in table.series("population")]
    unclear = used & [not mix.size for mix in mixes] & ~((numbers >= 0) & (numbers % 1 == 0))
    table.refuse("population", unclear, "is not a population. Give a name, or a number from 0")
    pairs = zip(mixes, np.nan_to_num(numbers), strict=True)
    return [tuple(mix) if mix.size else int(number) for mix, number in pairs]


def _groups(
    table: Columns, z: Array, populations: list[Any], measured: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    """The quantity and the rows of each constraint."""
    used, numbered = np.any(list(measured.values()), axis=0), "constraint" in table
    numbers = table["constraint"] if numbered else np.zeros(z.size)
    table.refuse("constraint", used & (numbers % 1 != 0), "is not a whole number. Correct it")
    tops = table["z_max"] if "fraction" in measured and "z_max" in table else z
    groups: dict[tuple[Any, ...], list[int]] = {}
    for order, (name, filled) in enumerate(measured.items()):
        for row in np.flatnonzero(filled):
            extent = (z[row], tops[row]) if name == "fraction" and not numbered else ()
            key = numbers[row], tuple(np.ravel(populations[row])), order, extent
            groups.setdefault((*key, name), []).append(int(row))
    for (*_, name), members in sorted(groups.items()):
        rows = np.array(members)
        if not numbered:
            along = "v_min" if name == "fraction" else "z_min" if "z_min" in table else "z"
            rows = rows[np.argsort(table[along][rows], kind="stable")]
            for repeat in np.flatnonzero(np.diff(z[rows]) == 0) if name != "fraction" else ():
                table.refuse(
                    along,
                    np.arange(z.size) == rows[repeat + 1],
                    f"repeats the height of {table.place(rows[repeat])}. Remove one row, or number "
                    "separate sets of measurements in a column named constraint",
                )
        yield name, rows
