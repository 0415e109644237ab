"""Constants, and the rules for the units of measurements from code, a table or a catalogue."""

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array, Units

G = 4.300917270e-6  # kpc (km/s)² / Msun
KM_S = 4.740470463533348  # the speed of 1 mas/yr at 1 kpc, which is 1 au/yr
ARCMIN = np.pi / 10800  # in radians

LARGEST = 50.0  # kpc; a plain length beyond it is in some other unit
_WIDEST_KERNEL = 10  # in spans of the points
_NARROWEST_KERNEL = 1 / 100  # in spacings of the points
_USUAL_BIN = 0.1  # kpc; it stands in for the spacing of a single point


class Conversion(NamedTuple):
    """From a stated unit to one of the standard ones."""

    kind: int  # which of them
    factor: float


def unit_of(value: Any) -> Any:
    """The unit of a Quantity, a column or a list of Quantities. None if it has none."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, list | tuple) and first:
        return unit_of(first)
    unit = getattr(first, "unit", None)
    return None if unit is None or unit == "" else unit


def conversion(name: str, unit: Any, standards: Units) -> Conversion | None:
    """How to convert `unit`, or None for none. Raises if it is no multiple of a standard one."""
    if unit is None or unit == "":
        return None
    # A percentage or a logarithm would convert without complaint, and wrongly.
    linear = hasattr(unit, "bases") and not {"%", "dex", "mag", "dB"} & set(map(str, unit.bases))
    for kind, standard in enumerate(standards):
        if linear and unit.is_equivalent(standard):
            return Conversion(kind, float(unit.to(standard)))
    raise ValueError(
        f"{name} is in '{unit}', which is not a multiple of {standards[0] or 1}. Convert the "
        "numbers to such a unit. Logarithms and percentages are not accepted, so give values as "
        "linear ones and errors as absolute ones."
    )


def error_conversion(name: str, unit: Any, value_unit: Any, standards: Units) -> Conversion | None:
    """An error with no unit has its value's. Otherwise both need units of one kind."""
    own, values = conversion(name, unit, standards), conversion(name, value_unit, standards)
    if own and (values is None or own.kind != values.kind):
        raise ValueError(
            f"{name} is in {unit}, but its value is in {value_unit or 'no unit'}. Give the value "
            "and the error units of one kind, or leave the error without a unit, so that it "
            "takes the unit of the value."
        )
    return own or values


def converted(name: str, value: Any, by: Conversion | None, standards: Units) -> Array:
    """`value` in standard units. Plain numbers are in the unit that `by` converts."""
    if by is None or unit_of(value) is None:
        return checks.array(name, checks.array(name, value) * (by.factor if by else 1.0))
    return checks.array(name, value, (standards[by.kind],))


def converted_error(name: str, error: Any, value_unit: Any, standards: Units) -> Array:
    """`error` in standard units, for a value that came in `value_unit`."""
    by = error_conversion(name, unit_of(error), value_unit, standards)
    return converted(name, error, by, standards)


def has_unit(value: Any, unit: str) -> bool:
    """Whether `value` is a Quantity that converts to `unit`."""
    own = unit_of(value)
    return own is not None and own.is_equivalent(unit)


def check_width(
    width: Any, width_unit: Any, points: Array, points_unit: Any, standard: str = "kpc"
) -> None:
    """Refuse a kernel's width and its points if a unit seems to have been left off either.

    This applies where only the width or only the points came with a unit. Both are now in the
    `standard` unit, since a plain number is taken to be in that unit already. They are refused if
    the plain number would make more sense in the unit that was stated.
    """
    if width_unit is not None and not width_unit.is_equivalent(standard):
        raise ValueError(
            f"The kernel's width is in {width_unit}, but its points are in {standard}. Give the "
            "width and the points both as lengths, or both as angles."
        )
    if (width_unit is None) == (points_unit is None):
        return
    width, gaps = float(np.median(width)), np.diff(np.unique(points))
    spacing = float(np.median(gaps)) if gaps.size else _USUAL_BIN
    # The width, if the plain number was meant to be in the other one's unit.
    if width_unit is None:
        if_shared = width * points_unit.to(standard)
    else:
        if_shared = width / width_unit.to(standard)
    likelier = abs(np.log(if_shared / spacing)) < abs(np.log(width / spacing))
    if width_unit is None:
        absurd = likelier or 0 < _WIDEST_KERNEL * np.ptp(points) < width
    else:
        absurd = likelier and width < _NARROWEST_KERNEL * spacing and gaps.size > 0
    if absurd:
        plain = "width" if width_unit is None else "points"
        raise ValueError(
            f"The kernel is {width:g} {standard} wide, but the points span {np.ptp(points):g} "
            f"{standard}, which suggests a mistake in the units. A number with no unit is taken "
            f"to be in {standard}, so give the {plain} in {standard}, or as a Quantity."
        )


def check_same_tracer(conversions: dict[str, Conversion | None]) -> None:
    """Refuse densities of one population whose units might not be the same once converted."""
    stated = {name: by for name, by in conversions.items() if by}
    rescaled = any(not np.isclose(by.factor, 1, atol=0) for by in stated.values())
    if len({by.kind for by in stated.values()}) > 1 or (rescaled and stated != conversions):
        raise ValueError(
            f"The densities in {' and '.join(conversions)} are of one population, so they must be "
            "in the same unit, but their units are of different kinds or only some are stated. "
            "Make them agree: state units of one kind for all (all number densities, for "
            "example), or state no unit for any."
        )
