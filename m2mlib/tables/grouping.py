"""Which rows of a profile table make one constraint, and what they share."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array
from ..model.observations import Observations, comparable
from ..model.provenance import ReadingLog
from . import cells
from .columns import Columns

_FEWEST_WITH_A_TOTAL = 4  # rows: the total, and three that it sums up


def measured_rows(table: Columns, axis: str, names: Collection[str]) -> dict[str, Any]:
    """The filled rows of each of these quantities that the table has any of."""
    listing = f"Its columns are {', '.join(table.table.colnames):.300}. Name yours with columns="
    lower, upper = f"{axis}_min", f"{axis}_max"
    if (lower in table) != (upper in table) or not (axis in table or lower in table):
        raise ValueError(
            f"The table needs {axis}, or both {lower} and {upper}. {listing}{{{axis!r}: ...}}."
            + " A sphere's has R in place of z." * (axis == "z")
        )
    filled = {name: ~table.empty(name) for name in names if name in table}
    measured = {name: rows for name, rows in filled.items() if rows.any()}
    if not measured:
        raise ValueError(f"The table has no values of {', '.join(names)}. {listing}.")
    for sigma in (name for name in measured if name.startswith("sigma")):
        if (square := sigma.replace("sigma", "v2").removesuffix("_z")) in measured:
            raise ValueError(
                f"The table has both {square} and {sigma}, which would count one measurement "
                f"twice. Leave one out, as with columns={{{sigma!r}: None}}."
            )
    return measured


def is_physical(table: Columns, wanted: Collection[str]) -> bool:
    """Whether the `wanted` columns have units. Some with and some without is refused."""
    names = [name for name in table.standards if name in table and name in wanted]
    bare = [name for name in names if table.units[name] is None]
    if 0 < len(bare) < len(names):
        other = next(name for name in names if name not in bare)
        raise ValueError(
            f"{other} is in {table.units[other]}, but {bare[0]} has no unit. "
            f"Put one in its header, or give units={{{bare[0]!r}: ...}}."
        )
    return not bare


def errors_of(
    table: Columns, name: str, rows: Any, covariances: Array, error: Array
) -> dict[str, Any]:
    """The errors of these rows, or their covariance if they have one."""
    if np.isnan(covariances[rows]).all():
        return {"error": error}
    conversion = table.conversions[name]
    block = covariances[rows, : rows.size] * (conversion.factor if conversion else 1.0) ** 2
    sound = "constraint" in table and "sigma" not in name and block.shape == (rows.size, rows.size)
    if not sound or not np.allclose(np.diag(block), error**2, rtol=1e-2, atol=0):
        raise ValueError(
            f"The covariance from {table.place(rows[0])} on does not match the errors of {name}. "
            "It needs a constraint column, a column for each point, and no sigma."
        )
    return {"covariance": block}


def histogram_of(table: Columns, axis: str, rows: Any, value: Array) -> tuple[Array, Array]:
    """The edges in velocity of the histogram in these rows, and its range in `axis`."""
    among, lower, upper = np.isin(np.arange(len(table.table)), rows), f"{axis}_min", f"{axis}_max"
    for name in lower, upper, "v_min", "v_max":
        if name not in table:
            raise ValueError(f"The table has fraction but no {name}. A histogram needs its edges.")
        table.refuse(name, among & table.empty(name), "leaves a histogram's bin open. Fill it in")
    extent = np.array([table[name][rows[0]] for name in (lower, upper)])
    moved = (table[lower] != extent[0]) | (table[upper] != extent[1])
    table.refuse(lower, among & moved, "changes the range of a histogram. Number it separately")
    low, high = table["v_min"][rows], table["v_max"][rows]
    gaps = rows[1:][np.abs(low[1:] - high[:-1]) > 1e-6 * (high - low)[1:]]
    table.refuse("v_min", np.isin(np.arange(among.size), gaps), "is not where the bin before ends")
    if "constraint" not in table and value.sum() > 1.5:
        raise ValueError(
            f"The fractions from {table.place(rows[0])} on sum to {value.sum():g}. Divide the "
            "counts and their errors by the number of stars in that range."
        )
    return np.append(low, high[-1]), extent


def _are_names(table: Columns, column: str) -> bool:
    return not all(cells.is_number(word) for word in table.words(column) if word)


def assembled(
    constraints: Iterable[tuple[Any, int]],
    table: Columns,
    axis: str,
    log: ReadingLog,
    *,
    physical: bool,
) -> Observations:
    """Label each constraint, which comes with its first row, by its population and the `log`."""
    built = list(constraints)  # which may add to the log
    unit = table.units[axis if axis in table else f"{axis}_min"]
    provenance = replace(log.provenance, length_unit="" if unit is None else str(unit))
    names = np.full(len(table.table), "")
    if "population_name" in table:
        names = table.words("population_name")
    elif "population" in table and _are_names(table, "population"):
        names = table.words("population")
    labelled = [
        c.labelled(
            provenance=(provenance,), population_name=str(names[row]) * np.isscalar(c.population)
        )
        for c, row in built
    ]
    return Observations(labelled, physical=physical)


def _refuse_totals(table: Columns, axis: str, name: str, rows: Any) -> None:
    """Refuse a row that sums up the other `rows` of the quantity `name`.

    It spans bins that do not overlap each other, or is the only row with a label such as "Total",
    or is the last row and holds the sum of a column.
    """
    if rows.size < _FEWEST_WITH_A_TOTAL:
        return
    lower, upper = f"{axis}_min", f"{axis}_max"
    total, column = np.zeros(rows.size, bool), lower if lower in table else axis
    if lower in table:
        low, high = table[lower][rows], table[upper][rows]
        spans = (low <= low.min()) & (high >= high.max())
        overlap = high[~spans][:-1] - low[~spans][1:]
        total |= spans & np.all(overlap < 0.1 * (high - low)[~spans][1:]) & (spans.sum() == 1)
    for header in set(table.table.colnames) - set(table.headers.values()):
        cells_there = table.table[header]
        if getattr(cells_there, "dtype", np.dtype(float)).kind in "OSUT" and cells_there.ndim == 1:
            labelled = np.array(
                [bool(cells.TOTAL_LABEL.match(str(cell))) for cell in cells_there[rows]]
            )
            total |= labelled & (labelled.sum() == 1)
    last = rows == rows.max()
    if not (axis == "z" and name == "mean_v"):
        values = table[name][rows]
        is_the_sum = np.isclose(values[last], values[~last].sum(), rtol=1e-3, atol=0)
        total |= (
            last
            & is_the_sum
            & (values[last] > 1.2 * values[~last].max())
            & (rows[-1] == rows.max())
        )
    complaint = "is in a row that seems to be the total of the others. Remove that row"
    table.refuse(column, np.isin(np.arange(len(table.table)), rows[total]), complaint)


def populations_of(table: Columns, used: Any) -> list[Any]:
    """Each row's population: a number, a name numbered by its first appearance, or a mix."""
    numbers = np.zeros(used.size)
    if "population" in table:
        if _are_names(table, "population"):
            words = [comparable(word) for word in table.words("population")]
            order = list(dict.fromkeys(word for word in np.array(words)[used] if word))
            numbers = np.array([order.index(word) if word in order else np.nan for word in words])
        else:
            numbers = table["population"]
    mixes = [mix[~np.isnan(mix)] for mix in table.series("population")]
    unclear = used & [not mix.size for mix in mixes] & ~((numbers >= 0) & (numbers % 1 == 0))
    table.refuse("population", unclear, "is not a population. Give a name, or a number from 0")
    pairs = zip(mixes, np.nan_to_num(numbers), strict=True)
    return [tuple(mix) if mix.size else int(number) for mix, number in pairs]


def groups_of(
    table: Columns, axis: str, z: Array, populations: list[Any], measured: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    """The quantity and the rows of each constraint."""
    used, numbered = np.any(list(measured.values()), axis=0), "constraint" in table
    numbers = table["constraint"] if numbered else np.zeros(z.size)
    table.refuse("constraint", used & (numbers % 1 != 0), "is not a whole number. Correct it")
    lower, upper = f"{axis}_min", f"{axis}_max"
    tops = table[upper] if lower in table else z
    groups: dict[tuple[Any, ...], list[int]] = {}
    for order, (name, filled) in enumerate(measured.items()):
        for row in np.flatnonzero(filled):
            extent = (z[row], tops[row]) if name.startswith("fraction") and not numbered else ()
            key = numbers[row], tuple(np.ravel(populations[row])), order, extent
            groups.setdefault((*key, name), []).append(int(row))
    for (*_, name), members in sorted(groups.items()):
        rows, binned = np.array(members), name.startswith(("fraction", "count_"))
        if not numbered:
            along = "v_min" if binned else lower if lower in table else axis
            rows = rows[np.argsort(table[along][rows], kind="stable")]
            if not binned:
                _refuse_totals(table, axis, name, rows)
            for repeat in () if binned else np.flatnonzero(np.diff(z[rows]) == 0):
                table.refuse(
                    along,
                    np.arange(z.size) == rows[repeat + 1],
                    f"repeats the {'height' if axis == 'z' else 'radius'} of "
                    f"{table.place(rows[repeat])}. Remove one row. If the rows are of "
                    'different populations, name their column with columns={"population": ...}. '
                    "If they are separate measurements, number those in a column named constraint",
                )
        yield name, rows
