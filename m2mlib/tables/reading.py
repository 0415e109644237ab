"""Turn a table of binned profiles into Observations."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, MeanV2
from ..model.kernels import Kernel, TopHat
from ..model.observations import MAX_POINTS, Observations
from .columns import KERNELS, KINDS, LENGTHS, MEASURED, Columns
from .opening import open_table

MAX_BYTES = 10_000_000
_NINES = re.compile(r"-?99+(\.9+)?|-?1e\+[2-9]\d")
_NO_WIDTH = "Add the columns z_min and z_max, or give kernel=, such as TopHat(0.025)"


def read(
    source: Any,
    *,
    columns: Mapping[str, str | None] | None,
    units: Mapping[str, Any] | None,
    kernel: Kernel | None,
    format: str | None,
    encoding: str | None,
) -> Observations:
    """See `Observations.read`."""
    for name, option in (("columns", columns), ("units", units)):
        checks.instance(name, option or {}, Mapping, '{"z": ...}')
    opened = open_table(
        source, max_bytes=MAX_BYTES, max_rows=MAX_POINTS, format=format, encoding=encoding
    )
    table = Columns(opened, columns or {}, units or {})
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
    used = np.any(list(measured.values()), axis=0)
    z = _heights(table, used)
    values = {name: _measurements(table, name) for name in MEASURED if name in table}
    kinds, widths = _kernels(table, z, used, kernel)

    constraints: list[Constraint] = []
    for name, rows in _groups(table, z, measured):
        value, error = values[name][:, rows]
        if name == "sigma_z":
            value, error = value**2, 2 * value * error
        width = widths[rows]
        shape = kinds[rows[0]](width if np.ptp(width) else width[0])
        if any(kinds[row] is not type(shape) for row in rows):
            odd = [row in rows and kind is not type(shape) for row, kind in enumerate(kinds)]
            table.refuse("kernel", odd, f"differs from the rest of {name}. Use one kind for it")
        constraints.append(KINDS.get(name, MeanV2)(z[rows], value, error, kernel=shape))
    return Observations(constraints, physical=physical)


def _is_physical(table: Columns, measured: list[str]) -> bool:
    """Whether heights and velocities have units. Some with and some without is refused."""
    names = [name for name in (*LENGTHS, *measured) if name in table and name != "density"]
    bare = [name for name in names if table.units[name] is None]
    if 0 < len(bare) < len(names):
        other = next(name for name in names if name not in bare)
        raise ValueError(
            f"{other} is in {table.units[other]}, but {bare[0]} has no unit. "
            f"Put one in its header, or give units={{{bare[0]!r}: ...}}."
        )
    if "density" in measured and "density_v2" in measured:
        pure = checks.TRACER_DENSITY.index("")
        first, second = (table.standard(name) for name in ("density", "density_v2"))
        if (pure if first is None else first) != (pure if second is None else second):
            raise ValueError(
                f"density is in {table.units['density'] or 'no unit'}, and density_v2 in "
                f"{table.units['density_v2'] or 'no unit'}, which is not that times a squared "
                "speed. Make them agree with units=."
            )
    return not bare


def _refuse_placeholders(table: Columns, name: str, *, signed: bool) -> None:
    """Refuse a number such as -999 or 9999, unless it is like the rest of its column."""
    if "constraint" in table:
        return
    values = table.raw(name)
    nines = np.array([bool(_NINES.fullmatch(f"{value:g}")) for value in values])
    others = np.abs(values[~nines & ~np.isnan(values)])
    odd = (np.abs(values) > 3 * others.max(initial=0)) & (others.size > 0)
    odd |= (values < 0) & (not signed)
    table.refuse(name, nines & odd, "looks like a placeholder. Leave it empty if not measured")


def _heights(table: Columns, used: Any) -> Array:
    for name in ("z_min", "z_max") if "z_min" in table else ("z",):
        table.refuse(name, used & table.empty(name), "leaves its row with no height. Fill it in")
        _refuse_placeholders(table, name, signed=True)
    if "z_min" not in table:
        return table["z"]
    low, high = table["z_min"], table["z_max"]
    table.refuse("z_max", high <= low, "is not above z_min. Correct the edges")
    if "z" in table:
        outside = np.abs(table["z"] - (low + high) / 2) > 0.501 * (high - low)
        table.refuse("z", outside, "is not between z_min and z_max. Check their units")
    return (low + high) / 2


def _measurements(table: Columns, name: str) -> Array:
    """The values and errors of one quantity, as two rows."""
    other = f"{name}_error"
    value, error = table[name], table[other]
    _refuse_placeholders(table, name, signed=name == "mean_v")
    _refuse_placeholders(table, other, signed=False)
    cure = "Correct it, or empty both the value and its error"
    table.refuse(other, error <= 0, f"is not a positive error. {cure}")
    table.refuse(other, np.isnan(error) & ~np.isnan(value), f"leaves {name} with no error. {cure}")
    table.refuse(name, np.isnan(value) & ~np.isnan(error), f"has an error beside it. {cure}")
    if name == "sigma_z":
        table.refuse(name, value <= 0, f"is not a positive dispersion. {cure}")
    elif name != "mean_v" and "constraint" not in table:
        # Noise can take an estimate below zero, but not far.
        table.refuse(name, value < -5 * error, f"is over five errors below zero. {cure}")
    return np.array([value, error])


def _kernels(
    table: Columns, z: Array, used: Any, kernel: Kernel | None
) -> tuple[list[type[Kernel]], Array]:
    """The kind and width of each row's kernel."""
    kinds: list[type[Kernel]] = [TopHat] * z.size
    if kernel is not None:
        checks.instance("kernel", kernel, Kernel, "Epanechnikov(0.075) or TopHat(0.025)")
        widths = checks.vector("the kernel's width", kernel.width, size=z.size)
        if 0 < 10 * np.ptp(z[used]) < widths.min():
            raise ValueError(
                f"The kernel is {widths.min():g} wide, but the heights span {np.ptp(z[used]):g}. "
                "Heights with a unit become kpc: give the width in kpc, or as a Quantity."
            )
        return [type(kernel)] * z.size, widths
    if "kernel" in table:
        names = [re.sub(r"[ _-]", "", word.lower()) for word in table.words("kernel")]
        unknown = used & ~np.isin(names, list(KERNELS))
        table.refuse("kernel", unknown, f"is not a kernel. Use {' or '.join(KERNELS)}")
        if "kernel_width" not in table:
            raise ValueError("The table has kernel but no kernel_width. Add it, or give kernel=.")
        kinds = [KERNELS.get(name, TopHat) for name in names]
    if "kernel_width" in table:
        widths = table["kernel_width"]
        table.refuse("kernel_width", used & ~(widths > 0), "is not a positive width. Correct it")
        return kinds, widths
    if "z_min" in table:
        widths = table["z_max"] - table["z_min"]
        even = np.ptp(widths[used]) < 1e-9 * widths[used].min()  # but for rounding
        return kinds, np.full(z.size, np.median(widths[used])) if even else widths
    return kinds, np.full(z.size, _spacing(table, z))


def _spacing(table: Columns, z: Array) -> float:
    """The width of the even bins that are centred on `z`, of which a few may be missing."""
    heights = np.unique(z[~np.isnan(z)])
    if heights.size < 2:
        raise ValueError(f"One height does not tell the width of its bin. {_NO_WIDTH}.")
    gaps = np.diff(heights)
    steps = gaps / np.quantile(gaps, 0.5, method="lower")
    whole = np.maximum(np.round(steps), 1)
    uneven = np.abs(steps / whole - 1) > 0.03 / np.sqrt(whole)  # room for rounded heights
    if np.mean(whole == 1) <= 0.5:
        uneven |= whole > 1
    complaint = f"breaks the even spacing, so the bin widths are unknown. {_NO_WIDTH}"
    table.refuse("z", np.isin(z, heights[1:][uneven]), complaint)
    return float(np.ptp(heights) / whole.sum())


def _groups(table: Columns, z: Array, measured: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The quantity and the rows of each constraint."""
    if "constraint" in table:
        numbers, used = table["constraint"], np.any(list(measured.values()), axis=0)
        table.refuse("constraint", used & (numbers % 1 != 0), "is not a whole number. Correct it")
        for number in np.unique(numbers[used]):
            for name, filled in measured.items():
                if (rows := np.flatnonzero(filled & (numbers == number))).size:
                    yield name, rows
        return
    for name, filled in measured.items():
        rows = np.flatnonzero(filled)
        rows = rows[np.argsort(z[rows], kind="stable")]
        for repeat in np.flatnonzero(np.diff(z[rows]) == 0):
            table.refuse(
                "z_min" if "z_min" in table else "z",
                np.arange(z.size) == rows[repeat + 1],
                f"repeats the height of {table.place(rows[repeat])}. Remove one row, or number "
                "separate sets of measurements in a column named constraint",
            )
        yield name, rows
