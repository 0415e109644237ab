"""The measured V, σ, h3 and h4 of a map, without the values that mark a failed fit."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ... import checks
from ...checks import Array
from ...galaxy.bins import FEWEST_BINS, MOST_BINS
from ...galaxy.maps import QUANTITIES
from ...model.provenance import ReadingLog
from .. import unread
from ..names import without_placeholders, without_stand_ins
from .columns import GalaxyColumns

_VELOCITIES, _MOMENTS = QUANTITIES[:2], QUANTITIES[2:]
_LIKE_A_MOMENT = {"h3": "(?i)h_?3|skew", "h4": "(?i)h_?4|kurt"}
_LARGEST_MOMENT = 1.0  # of h3 or h4; a larger one is a code for a failed fit
_USUAL_DISPERSIONS = 2.0, 1000.0  # km/s, between which any galaxy's median is
_USUAL_ERRORS = 3e-4, 3.0  # of v, in units of the dispersion
_FASTEST = 1000.0  # km/s from the median of v, which no galaxy's rotation reaches
_SPEED_OF_LIGHT = 299_792.458  # km/s
_NOTABLE_REDSHIFT = 0.01  # above which a factor of 1 + z changes the mass by more than its error


class Measured(NamedTuple):
    """One quantity in each row or bin. Both are NaN where either is unusable."""

    value: Array
    error: Array


def error_floors(given: Any) -> dict[str, float]:
    """The error to add to each quantity."""
    floors = dict(given) if isinstance(given, Mapping) else dict.fromkeys(_VELOCITIES, given)
    checks.known("quantity in error_floor", floors, QUANTITIES)
    units = {name: checks.VELOCITY if name in _VELOCITIES else checks.PURE for name in floors}
    return {k: checks.positive("error_floor", x, units[k], or_zero=True) for k, x in floors.items()}


def _velocities(table: GalaxyColumns) -> Array:
    """v, with NaN for a code such as -999. A galaxy may itself recede at 999 or 9999 km/s."""
    v = table.whole("v")
    others = without_placeholders(v)
    is_among_others = (v > np.fmin.reduce(others)) & (v < np.fmax.reduce(others))
    return np.where(is_among_others, v, others)


def _one_quantity(table: GalaxyColumns, name: str, floor: float) -> Measured:
    error_key = f"{name}_error"
    if error_key not in table and not floor:
        raise ValueError(
            f"Cannot read {table.log.provenance.name}: {table.lacks(error_key)} If there is "
            f'none, give the error as error_floor={{"{name}": ...}}.'
        )
    value = _velocities(table) if name == "v" else without_placeholders(table.whole(name))
    error = np.zeros(value.size)
    if error_key in table:
        error = without_stand_ins(table.whole(error_key), is_error=True)

    # Pipelines mark a failed fit by an error of zero, unless they give no errors at all.
    has_errors = np.any(error > 0)
    is_usable = np.isfinite(value + error) & (error > 0 if has_errors else floor > 0)
    if name == "sigma":
        is_usable &= value > 0
    elif name in _MOMENTS:
        is_usable &= np.abs(value) < _LARGEST_MOMENT
    return Measured(*np.where(is_usable, [value, np.hypot(error, floor)], np.nan))


def in_rows(table: GalaxyColumns, floors: dict[str, float]) -> dict[str, Measured]:
    """Each quantity that the table has, in all of its rows."""
    measured = {}
    for name in QUANTITIES:
        if name in table:
            measured[name] = _one_quantity(table, name, floors.get(name, 0.0))
        elif table.is_missing(name):
            like = [header for header in table.unread if re.search(_LIKE_A_MOMENT[name], header)]
            if like:
                table.log.add(
                    "unread-column", unread.advice(like, name, name, f"so {name} is not fitted")
                )
    table.warn_of_unread_errors(table.log)
    return measured


def _without_common_codes(values: Array) -> Array:
    """NaN for a number such as 0 or -99, if far more bins have that number than any other."""
    was_allowed = np.isnan(without_placeholders(values))  # by `_velocities`
    return np.where(was_allowed, values, without_stand_ins(values))


def _check_units(v: Measured, sigma: Measured, log: ReadingLog) -> None:
    """Catch velocities that are not in km/s."""
    dispersion, (low, high) = np.nanmedian(sigma.value), _USUAL_DISPERSIONS
    if not low < dispersion < high:
        raise ValueError(
            f"The median sigma is {dispersion:.3g} km/s, which is outside the {low:g} to {high:g} "
            "km/s that galaxies have. If the table has another unit, give it, as in "
            'units={"v": "m/s", "sigma": "m/s"}.'
        )
    error, (low, high) = np.nanmedian(v.error), _USUAL_ERRORS
    if not low < error / dispersion < high:
        log.add(
            "doubtful-unit",
            f"The median error of v is {error:.3g} km/s, which is implausible beside a dispersion "
            f"of {dispersion:.3g} km/s. If v is in another unit, give it, as in "
            'units={"v": "m/s"}. If v is a redshift, multiply it by the speed of light first.',
        )


def in_bins(
    measured: dict[str, Measured], rows: Any, log: ReadingLog
) -> tuple[Any, dict[str, Measured]]:
    """Those of the bins' `rows` that have both v and sigma, and each quantity in those rows."""
    found = {
        name: Measured(_without_common_codes(value[rows]), error[rows])
        for name, (value, error) in measured.items()
    }
    v, sigma = found["v"], found["sigma"]
    is_usable = np.isfinite(v.value + sigma.value)
    if is_usable.any():
        _check_units(v, sigma, log)
        is_usable &= np.abs(v.value - np.median(v.value[is_usable])) < _FASTEST
    if left_out := np.sum(~is_usable):
        log.add(
            "left-out",
            f"{left_out:,} of the {rows.size:,} bins are left out, because v, sigma or an error "
            "is missing there, is impossible, or is a code for a failed fit.",
        )
    if not FEWEST_BINS <= is_usable.sum() <= MOST_BINS:
        raise ValueError(
            f"The map has {is_usable.sum():,} usable bins, and a model needs from {FEWEST_BINS} to "
            f"{MOST_BINS:,}. A usable bin has v and a positive sigma in km/s, with positive "
            "errors. If there are too many, bin the spectra to a higher signal-to-noise ratio."
        )
    found = {name: Measured(*np.array(each)[:, is_usable]) for name, each in found.items()}
    for name in _MOMENTS:
        if name in found and (missing := np.isnan(found[name].value).sum()):
            log.add(
                "left-out",
                f"In {missing:,} bins, {name} or its error is missing, so it is not fitted.",
            )
    return rows[is_usable], found


def in_rest_frame(v: Measured, redshift: float | None, log: ReadingLog) -> Measured:
    """Velocities v = cz, with their differences and their errors divided by 1 + `redshift`."""
    median = float(np.median(v.value))
    if redshift is None:
        if (z := median / _SPEED_OF_LIGHT) > _NOTABLE_REDSHIFT:
            log.add(
                "uncorrected-redshift",
                f"The galaxy recedes at {median:,.0f} km/s. If v is c times a redshift, its "
                f"differences are {z:.1%} larger than those in the galaxy's own frame, which "
                f"raises the mass. Give redshift={z:.4f} to correct them. If v is c ln(1 + z), as "
                "pPXF gives it, or is already corrected, give redshift=0.",
            )
        return v
    stretch = 1 + checks.positive("redshift", redshift, or_zero=True)
    return Measured(median + (v.value - median) / stretch, v.error / stretch)
