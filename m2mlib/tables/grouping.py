"""Which rows of a profile table make one constraint, and what they share."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..checks import Array
from . import cells
from .columns import Columns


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


def populations_of(table: Columns, used: Any) -> list[Any]:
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
            for repeat in () if binned else np.flatnonzero(np.diff(z[rows]) == 0):
                table.refuse(
                    along,
                    np.arange(z.size) == rows[repeat + 1],
                    f"repeats the {'height' if axis == 'z' else 'radius'} of "
                    f"{table.place(rows[repeat])}. Remove one row, or number separate sets of "
                    "measurements in a column named constraint",
                )
        yield name, rows
