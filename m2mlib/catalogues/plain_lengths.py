"""Positions with no unit are in kpc. Ask for the unit wherever that cannot well be true."""

import numpy as np
from astropy.coordinates import SkyCoord

from ..model.units import LARGEST
from ..sphere import scales
from .star_inputs import StarInput
from .star_sample import StarSample, in_angles, median, position_unit, spread

_WIDEST_ON_THE_SKY = 0.12  # radians of half-light radius; the Sagittarius dwarf has 0.1
_SAME_SIZE = 3.0  # the factor within which two samples of one system have the same median radius
_OTHER_SIZE = 10.0  # and beyond which they cannot both be right
_SAME_POSITIONS = 1.25  # the same for one sample's offsets and its sky coordinates


def _ask(given: StarInput, reason: str) -> str:
    names = "R is" if "R" in given.columns else "x and y are"
    if given.table is None:
        cure = "Give them as a Quantity, with their unit."
    else:
        key = given.table.position[0]
        cure = f'Give the unit in the header, or as in units={{"{key}": "arcmin"}}, "pc" or "kpc".'
    return (
        f"Plain {names} in kpc, and {given.log.provenance.name} gives no unit. "
        f"If read as kpc, {reason}. {cure}"
    )


def _factor_apart(one: float, other: float) -> float:
    return max(one, other) / max(min(one, other), 1e-300)


def check_size(given: StarInput, stars: StarSample, distance: float | None) -> None:
    """Refuse plain positions that would make the system impossibly large, or warn of a doubt."""
    if position_unit(given) is not None:
        return
    size = median(stars.radius, stars.weight)
    if np.mean(stars.radius > LARGEST) > 0.25:
        raise ValueError(_ask(given, f"many stars would be beyond {LARGEST:g} kpc"))
    if given.table is None:  # in code, plain numbers are kpc by the rule, and the fit checks them
        return
    doubts = []
    if distance and (extent := given.table.sky_extent()) and np.isfinite(stars.angle).all():
        if _factor_apart(_extent(given), extent * distance) > _SAME_POSITIONS:
            raise ValueError(
                _ask(given, "the offsets disagree with ra and dec, which need centre=")
            )
    elif distance and size > _WIDEST_ON_THE_SKY * distance:
        doubts.append(f"half of the stars would be over {np.degrees(size / distance):.0f}° out")
    known = np.isfinite(stars.velocity[0])
    dispersion = spread(stars.velocity[0, known], stars.weight[known]) if known.any() else 0.0
    reason = (
        f"the half-light radius would be {size:.3g} kpc, which is very large for a dispersion "
        f"of {dispersion:.2g} km/s"
    )
    if scales.too_diffuse(size, dispersion):
        raise ValueError(_ask(given, reason))
    if scales.too_diffuse(size, dispersion, scales.DOUBTFUL_CROSSING):
        doubts.append(reason)
    for doubt in doubts[:1]:
        given.log.warn(_ask(given, doubt))


def _extent(given: StarInput) -> float:
    """The median distance of the rows from their middle, as `MemberTable.sky_extent` finds it."""
    offsets = (given.columns[key] - np.nanmedian(given.columns[key]) for key in "xy")
    return float(np.nanmedian(np.hypot(*offsets)))


def check_same_size(
    inputs: tuple[StarInput, StarInput],
    samples: tuple[StarSample, StarSample],
    distance: float | None,
) -> None:
    """Compare the sizes of the stars with spectra and of the photometry, which should agree."""
    sizes = [median(sample.radius, sample.weight) for sample in samples]
    apart = _factor_apart(*sizes)
    for plain, other in (0, 1), (1, 0):
        unit, given = position_unit(inputs[other]), inputs[plain]
        if position_unit(given) is not None or unit is None:
            continue
        angular = in_angles(inputs[other])
        in_kpc = unit.to("rad") * distance if angular else unit.to("kpc")
        apart_if_shared = _factor_apart(sizes[plain] * in_kpc, sizes[other])
        on_the_sky = isinstance(inputs[other].columns.get("x"), SkyCoord)
        other_name = inputs[other].log.provenance.name
        reason = f"the size is no likelier than in {unit}, the unit of {other_name}"
        if apart > _SAME_SIZE and (_SAME_SIZE * apart_if_shared < apart or apart > _OTHER_SIZE):
            reason = f"the size differs {apart:.0f}-fold from that in {other_name}"
            raise ValueError(_ask(given, reason))
        if in_kpc != 1 and apart_if_shared < _SAME_SIZE and given.table:
            if not on_the_sky:
                raise ValueError(_ask(given, reason))
            given.log.warn(_ask(given, reason))
    if apart > _OTHER_SIZE:
        inputs[0].log.warn(
            f"Half of the stars with velocities are within {sizes[0]:.3g} kpc, but half of the "
            f"photometry is within {sizes[1]:.3g} kpc. Check the units and the centre of both."
        )
