"""The kernel of each row of a profile table."""

import re
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..model.constraints import Kernel, TopHat
from ..model.units import check_width
from .columns import Columns
from .schema import KERNELS

_NO_WIDTH = "Add the columns z_min and z_max, or give kernel=, such as TopHat(0.025)"


def kernels_of(
    table: Columns, z: Array, used: Any, kernel: Kernel | None, axis: str = "z"
) -> tuple[list[type[Kernel]], Array]:
    """The kind and width of each row's kernel. A radius with no width is left with NaN."""
    lower, upper = f"{axis}_min", f"{axis}_max"
    kinds: list[type[Kernel]] = [TopHat] * z.size
    if kernel is not None:
        checks.instance("kernel", kernel, Kernel, "Epanechnikov(0.075) or TopHat(0.025)")
        widths = checks.vector("the kernel's width", kernel.width, size=z.size)
        column = axis if axis in table else lower
        check_width(widths, kernel.unit, z[used], table.units[column], table.standard_unit(column))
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
    if lower in table:
        table.refuse(lower, used & table.empty(lower), "leaves its bin open. Fill it in")
        widths = table[upper] - table[lower]
        even = np.ptp(widths[used]) < 1e-9 * widths[used].min()  # but for rounding
        return kinds, np.full(z.size, np.median(widths[used])) if even else widths
    return kinds, np.full(z.size, _spacing(table, z) if axis == "z" else np.nan)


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


def kernel_of(
    table: Columns, name: str, rows: Any, kinds: list[type[Kernel]], widths: Array
) -> Any:
    """The kernel of one constraint's rows, or None if they have no width."""
    kind, width = kinds[rows[0]], widths[rows]
    odd = np.isin(np.arange(len(kinds)), rows) & [other is not kind for other in kinds]
    table.refuse("kernel", odd, f"differs from the rest of {name}. Use one kind for it")
    return None if np.isnan(width).all() else kind(width if np.ptp(width) else width[0])
