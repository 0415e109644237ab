"""Check that the stars' sizes and velocities agree with each other, and with the light.

A disagreement usually means a wrong unit. In particular, positions with no unit are in kpc, so the
unit is asked for wherever that cannot well be true.
"""

import numpy as np
from astropy.coordinates import SkyCoord

from ...model.observations import Observations
from ...model.provenance import ReadingLog
from ...model.units import LARGEST
from ...sphere.scales import DOUBTFUL_CROSSING, central_dispersion, half_light_radius, too_diffuse
from ...sphere.summary import implausible_size
from .inputs import StarInput
from .light import BEYOND_THE_STARS, FARTHEST
from .sample import FEWEST_STARS, StarSample, median, spread

_WIDEST_ON_THE_SKY = 0.12  # radians of half-light radius; the Sagittarius dwarf has 0.1
_SAME_SIZE = 3.0  # the factor within which two samples of one system have the same median radius
_OTHER_SIZE = 10.0  # and beyond which they cannot both be right
_SAME_POSITIONS = 1.25  # the same for one sample's offsets and its sky coordinates
_MOST_OFF_THE_LIGHT = 8  # the factor between the members' median radius and the half-light radius
_LOCAL_GROUP = 1000.0  # its radius in kpc; a larger plain distance may have been meant in pc
_HOTTEST_CLUSTER = 30.0  # km/s
_TOO_HOT = 3  # times the spread along the line of sight: no sphere's is that large on the sky


def _ask(given: StarInput, reason: str) -> str:
    """The request for the positions' unit. `reason` says what is wrong if they are in kpc."""
    names = "radii R" if "R" in given.columns else "offsets x and y"
    if given.table is None:
        cure = "Give the positions as a Quantity, with their unit."
    else:
        key = given.table.position[0]
        cure = f'Give the unit in the header, or as in units={{"{key}": "arcmin"}}, "pc" or "kpc".'
    return (
        f"The {names} of {given.log.provenance.name} have no unit, so they are taken to be in "
        f"kpc. But then {reason}. {cure}"
    )


def _factor_apart(one: float, other: float) -> float:
    return max(one, other) / max(min(one, other), 1e-300)


def check_size(given: StarInput, stars: StarSample, distance: float | None) -> None:
    """Refuse plain positions that would make the system impossibly large, or warn of a doubt."""
    if given.position_unit() is not None:
        return
    size = stars.median_radius
    if np.mean(stars.radius > LARGEST) > 0.25:
        raise ValueError(_ask(given, f"many stars would be beyond {LARGEST:g} kpc"))
    if given.table is None:  # in code, plain numbers are kpc by the rule, and the fit checks them
        return
    doubt = ""
    if distance and (extent := given.table.sky_extent()) and np.isfinite(stars.angle).all():
        if _factor_apart(_extent(given), extent * distance) > _SAME_POSITIONS:
            reason = "the offsets disagree with ra and dec (to use those columns, give centre=)"
            raise ValueError(_ask(given, reason))
    elif distance and size > _WIDEST_ON_THE_SKY * distance:
        doubt = (
            f"half of the stars would be over {np.degrees(size / distance):.0f}° from the centre"
        )
    known = np.isfinite(stars.velocity[0])
    dispersion = spread(stars.velocity[0, known], stars.weight[known]) if known.any() else 0.0
    reason = (
        f"the half-light radius would be {size:.3g} kpc, which is very large for a dispersion "
        f"of {dispersion:.2g} km/s"
    )
    if too_diffuse(size, dispersion):
        raise ValueError(_ask(given, reason))
    if doubt or too_diffuse(size, dispersion, DOUBTFUL_CROSSING):
        given.log.add("doubtful-unit", _ask(given, doubt or reason))


def _extent(given: StarInput) -> float:
    """The median distance of the rows from their middle, to compare with their `sky_extent`."""
    offsets = (given.columns[key] - np.nanmedian(given.columns[key]) for key in "xy")
    return float(np.nanmedian(np.hypot(*offsets)))


def check_same_size(
    inputs: tuple[StarInput, StarInput],
    samples: tuple[StarSample, StarSample],
    distance: float | None,
) -> None:
    """Compare the sizes of the stars with spectra and of the photometry, which should agree.

    If only one of the two has a unit, the other one's plain numbers may be in that unit too.
    """
    sizes = [stars.median_radius for stars in samples]
    apart = _factor_apart(*sizes)
    for plain, other in (0, 1), (1, 0):
        given, unit = inputs[plain], inputs[other].position_unit()
        if given.position_unit() is not None or unit is None:
            continue
        in_kpc = unit.to("rad") * distance if inputs[other].in_angles() else unit.to("kpc")
        apart_if_shared = _factor_apart(sizes[plain] * in_kpc, sizes[other])
        other_name = inputs[other].log.provenance.name
        if apart > _SAME_SIZE and (_SAME_SIZE * apart_if_shared < apart or apart > _OTHER_SIZE):
            reason = (
                f"the median radius of these stars would differ {apart:.0f}-fold from that of "
                f"{other_name}"
            )
            raise ValueError(_ask(given, reason))
        if in_kpc != 1 and apart_if_shared < _SAME_SIZE and given.table:
            reason = (
                "the unit is in doubt, since the sizes of the two samples would also agree if "
                f"these positions were in {unit}, like those of {other_name}"
            )
            if not isinstance(inputs[other].columns.get("x"), SkyCoord):
                raise ValueError(_ask(given, reason))
            given.log.add("doubtful-unit", _ask(given, reason))
    if apart > _OTHER_SIZE:
        inputs[0].log.add(
            "size-mismatch",
            f"Half of the stars with velocities are within {sizes[0]:.3g} kpc, but half of the "
            f"photometry is within {sizes[1]:.3g} kpc. Check the units and the centre of both.",
        )


def check_light_is_among(stars: StarSample, size: float, *, plain: bool) -> None:
    """Refuse a half-light radius `size` far from the stars' radii. A `plain` one had no unit."""
    near = np.sum(stars.radius < FARTHEST * size)
    too_large = plain and size > BEYOND_THE_STARS * np.quantile(stars.radius, 0.95)
    if too_large or near < FEWEST_STARS:
        raise ValueError(
            f"The half-light radius is {size:.3g} kpc, but the stars are from "
            f"{stars.radius.min():.3g} to {stars.radius.max():.3g} kpc from the centre. Check the "
            "distance, the centre and the half-light radius. A plain length is in kpc, so give "
            "any other length with its unit, as in 19.5 * u.pc."
        )


def check_such_a_system_exists(
    data: Observations, plain_distance: float | None, log: ReadingLog
) -> None:
    """Warn if no known system has this size, or if it is doubtful at a distance with no unit."""
    if findings := implausible_size(data, distance=0.0):
        log.extend(findings)
    elif plain_distance and plain_distance > _LOCAL_GROUP:
        radius, dispersion = half_light_radius(data, 0.0), central_dispersion(data, 0.0)
        if too_diffuse(radius, dispersion, DOUBTFUL_CROSSING):
            log.add(
                "doubtful-unit",
                f"The distance has no unit, so it is taken to be {plain_distance:g} kpc. But the "
                f"half-light radius is {radius:.3g} kpc, which is very large for a dispersion of "
                f"{dispersion:.2g} km/s. Give the distance with its unit, as in "
                f"distance={plain_distance:g} * u.pc, or * u.kpc if that is what you meant.",
            )


def compare_with_the_light(members: StarSample, size: float, log: ReadingLog) -> None:
    """Warn if the members lie far inside or outside the half-light radius, or to one side."""
    typical = members.median_radius
    if not 1 / _MOST_OFF_THE_LIGHT < typical / size < _MOST_OFF_THE_LIGHT:
        log.add(
            "size-mismatch",
            f"Half of the members are within {typical:.3g} kpc, but the half-light radius is "
            f"{size:.3g} kpc. The two radii should be similar, and the mass is proportional to "
            "the half-light radius. Check the units of both, and the centre.",
        )
    if np.isfinite(members.angle).all():
        places = members.radius * np.exp(1j * members.angle)
        middle = np.average(places, weights=members.weight)
        if abs(middle) > max(size, median(np.abs(places - middle), members.weight)):
            log.add(
                "doubtful-centre",
                f"The members are lopsided: their mean position is {abs(middle) / size:.1f} "
                "half-light radii from the centre. Unless only one side of the system was "
                "observed, check the centre.",
            )


def check_spread_on_the_sky(stars: StarSample, log: ReadingLog, *, proper_motions: bool) -> None:
    """Warn if the members' motions on the sky are far faster than their errors can explain."""
    along, moving = np.isfinite(stars.velocity[:2])
    if not moving.any():
        return
    seen = min(spread(row[moving], stars.weight[moving]) for row in stars.velocity[1:])
    error = median(stars.error[1, moving], stars.weight[moving])
    if stars.weight[along].sum() >= 2 * FEWEST_STARS:
        expected = np.hypot(spread(stars.velocity[0, along], stars.weight[along]), error)
        doubt = seen > _TOO_HOT * expected > 0
        comparison = (
            f"but their errors and the line-of-sight dispersion explain only {expected:.3g} km/s"
        )
    else:
        doubt = proper_motions and not error and seen > _HOTTEST_CLUSTER
        comparison = "and have no errors"
    if doubt:
        log.add(
            "noisy-proper-motions",
            f"The velocities on the sky scatter by {seen:.3g} km/s, {comparison}. Noise that the "
            "errors leave out would be mistaken for orbital motion, and inflate the mass. Check "
            "the errors of the proper motions, the distance and the membership, or leave the "
            "proper motions out.",
        )
