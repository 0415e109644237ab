"""The coordinates and measurements of a profile table, with what cannot be meant refused."""

import re
from typing import Any

import numpy as np

from ..checks import Array
from .columns import Columns

_NINES = re.compile(r"-?99+(\.9+)?|-?1e\+[2-9]\d")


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


def centres(table: Columns, used: Any, axis: str) -> Array:
    """The middle of each row's edges if it has them, and else its value of `axis`."""
    lower, upper = f"{axis}_min", f"{axis}_max"
    edged = ~table.empty(lower) | ~table.empty(upper) if lower in table else used & False
    edged |= axis not in table
    for name, needed in (lower, edged), (upper, edged), (axis, ~edged):
        if needed.any():
            cure = f"leaves its row with no {'height' if axis == 'z' else 'radius'}. Fill it in"
            table.refuse(name, used & needed & table.empty(name), cure)
            _refuse_placeholders(table, name, signed=True)
    if lower not in table:
        return table[axis]
    low, high = table[lower], table[upper]
    table.refuse(upper, high <= low, f"is not above {lower}. Correct the edges")
    if axis not in table:
        return (low + high) / 2
    outside = np.abs(table[axis] - (low + high) / 2) > 0.501 * (high - low)
    table.refuse(axis, outside, f"is not between {lower} and {upper}. Check their units")
    return np.where(edged, (low + high) / 2, table[axis])


def measurements(sides: list[Columns], name: str) -> Array:
    """The values and errors of one quantity, as two rows. The `sides`' errors are averaged."""
    return np.mean([_of_one_side(table, name) for table in sides], axis=0)


def _of_one_side(table: Columns, name: str) -> Array:
    other = f"{name}_error"
    value, error = table[name], table[other]
    _refuse_placeholders(table, name, signed=name == "mean_v")
    _refuse_placeholders(table, other, signed=False)
    cure = "Correct it, or empty both the value and its error"
    table.refuse(other, error <= 0, f"is not a positive error. {cure}")
    table.refuse(other, np.isnan(error) & ~np.isnan(value), f"leaves {name} with no error. {cure}")
    table.refuse(name, np.isnan(value) & ~np.isnan(error), f"has an error beside it. {cure}")
    if name.startswith("sigma"):
        table.refuse(name, value <= 0, f"is not a positive dispersion. {cure}")
    elif name != "mean_v" and "constraint" not in table:
        # Noise can take an estimate below zero, but not far.
        table.refuse(name, value < -5 * error, f"is over five errors below zero. {cure}")
    return np.array([value, error])
