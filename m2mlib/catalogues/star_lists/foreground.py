"""Tell a system's stars from the foreground, by their radii and their velocities."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...checks import Array
from ...model.provenance import ReadingLog
from ...sphere.mixture import (
    LOG_DISPERSION,
    LOG_ODDS,
    SYSTEMIC,
    gaussian,
    other_density,
    outlier_density,
)
from ...sphere.star_velocities import EXACT
from . import peaks
from .peaks import Peak, Velocities
from .sample import FEWEST_STARS, StarSample, median

_ORBITAL_MOTION = 10.0  # km/s: what a binary may add to a star whose velocity varies
_MOST_LOG_ODDS = 20.0  # that one component may give, since no Gaussian holds that far out
_LARGEST_DWARF = 1.5  # kpc of half-light radius; a larger system may be as hot as a foreground


class Separation(NamedTuple):
    """What is known of each star's membership before the mass is fitted."""

    membership: Array
    log_odds: Array  # from all that is known of the star but its v_los, up to a constant
    peak: Peak | None  # of v_los, if that shows a foreground


def as_given(stars: StarSample) -> Separation:
    """The separation of stars whose membership is known."""
    return Separation(stars.weight, np.zeros(stars.weight.size), None)


def light_log_odds(radius: Array, half_light_radius: float) -> Array:
    """ln Σ(R) / Σ(a) = -2 ln((1 + R²/a²) / 2), for a Plummer profile of half-light radius a."""
    return -2 * np.log((1 + (radius / half_light_radius) ** 2) / 2)


def component(stars: StarSample, row: int, log_odds: Array) -> tuple[Velocities, Any]:
    """The stars that have a steady velocity along one axis, and their places among all stars."""
    which = np.flatnonzero(np.isfinite(stars.velocity[row]) & ~(stars.varies & (row == 0)))
    error = np.maximum(stars.error[row, which], EXACT)
    velocities = Velocities(stars.velocity[row, which], error, stars.weight[which], log_odds[which])
    return velocities, which


def _log_ratio(stars: StarSample, row: int, parameters: Array) -> Array:
    """ln(p_member / p_other) of each star's velocity along one axis, or 0 if it has none."""
    velocity = stars.velocity[row]
    error = np.hypot(stars.error[row], _ORBITAL_MOTION * (stars.varies & (row == 0)))
    variance = np.exp(2 * parameters[LOG_DISPERSION]) + error**2
    member = gaussian(velocity - parameters[SYSTEMIC], variance)
    outliers = outlier_density(velocity, error, parameters)
    other, _ = other_density(velocity, error, outliers, parameters)
    log_ratio = np.nan_to_num(np.log(member / other + 1e-300))
    return np.clip(log_ratio, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)


def separate(
    stars: StarSample, half_light_radius: float | None, stated: float | None, log: ReadingLog
) -> Separation:
    """Each star's membership. With no `half_light_radius`, the members' own stands in."""
    size = half_light_radius or stars.median_radius
    found = _separated(stars, size, stated)
    if half_light_radius is None and found.membership.min() < 1:
        size = median(stars.radius, found.membership)
        found = _separated(stars, size, stated)
    _report(stars, found, size, log, stated=stated is not None)
    return found


def _separated(stars: StarSample, half_light_radius: float, stated: float | None) -> Separation:
    """Find the peak in v_los, then in v_x and v_y. What each shows helps to find the next.

    A star's log odds of membership are a fitted constant, plus ln Σ(R) of the light, plus the sum
    of ln(p_member / p_other) over the components that show a foreground.
    """
    log_odds = light_log_odds(stars.radius, half_light_radius)
    evidence = np.zeros(stars.velocity.shape)
    los_peak, log_odds_offset = None, None
    small = half_light_radius < _LARGEST_DWARF
    for row in range(len(stars.velocity)):
        velocities, which = component(stars, row, log_odds + evidence.sum(axis=0))
        if not which.size:
            continue
        is_los = row == 0
        peak = peaks.find_peak(velocities, stated if is_los else None, is_los=is_los, small=small)
        if is_los and stated is not None:
            _check_stated(velocities, peak, stated, small=small)
        if peak.has_foreground:
            evidence[row] = _log_ratio(stars, row, peak.parameters)
            log_odds_offset = peak.parameters[LOG_ODDS]
            if is_los:
                los_peak = peak
    if log_odds_offset is None:
        return as_given(stars)
    membership = expit(log_odds_offset + log_odds + evidence.sum(axis=0))
    return Separation(membership, log_odds + evidence[1:].sum(axis=0), los_peak)


def _check_stated(velocities: Velocities, peak: Peak, stated: float, *, small: bool) -> None:
    """Refuse a stated velocity at which the stars have no peak."""
    is_all_foreground = small and peak.dispersion > peaks.HOTTEST_DWARF
    if is_all_foreground or not peaks.is_near(peak, stated):
        found = peaks.find_peak(velocities, None, is_los=True, small=small)
        raise ValueError(
            "The stars have no cold peak (a group with nearly the same velocity) near "
            f"systemic_velocity = {stated:g} km/s. Without that argument, the best peak is at "
            f"{found.systemic:.0f} km/s, with a dispersion of {found.dispersion:.2g} km/s. Check "
            "the sign and the frame of systemic_velocity, or leave it out."
        )


def _report(
    stars: StarSample, found: Separation, half_light_radius: float, log: ReadingLog, *, stated: bool
) -> None:
    """Say what was found, and warn if the peak may not be the system's."""
    velocities, which = component(stars, 0, found.log_odds)
    cure = "Give the system's velocity as systemic_velocity=, or give a membership."
    if found.peak is None:
        if found.membership.min() < 1:
            log.add(
                "membership",
                f"By their proper motions, about {found.membership.sum():,.0f} stars are members.",
            )
        elif which.size and half_light_radius < _LARGEST_DWARF:
            dispersion = peaks.clean_peak(velocities).dispersion
            if dispersion > peaks.HOTTEST_DWARF:
                log.add(
                    "doubtful-peak",
                    "The velocities show no cold peak (a group of stars with nearly the same "
                    "velocity), so all stars are taken as members. But their dispersion of "
                    f"{dispersion:.0f} km/s is like that of the Milky Way's foreground stars, so "
                    f"the mass may be far too high. {cure} If all the stars are members, give "
                    "membership=1.",
                )
        return
    systemic = found.peak.systemic
    log.add(
        "membership",
        f"About {found.membership.sum():,.0f} of the {found.membership.size:,} stars are members "
        f"of the system, with line-of-sight velocities that peak at {systemic:.1f} km/s. The "
        "other stars are modelled as foreground stars of the Milky Way.",
    )
    if round(found.membership.sum()) < FEWEST_STARS:
        log.add(
            "few-members",
            f"The system's peak in velocity has under {FEWEST_STARS} members, which is too few to "
            "measure a dispersion. The fitted mass will mostly repeat its prior, so do not quote "
            "it as a measurement.",
            names=("mass", "wolf_mass", "dispersion"),
        )
    if peaks.significance(velocities, found.peak) < peaks.CLEAR:
        if stated:
            cure = "Give a membership, or remove some foreground by colour or proper motion."
        log.add(
            "doubtful-peak",
            f"The peak in the velocities at {systemic:.1f} km/s is so weak that chance could have "
            f"made it, so the fitted mass may come from foreground stars. {cure}",
        )
    if second := peaks.second_peak(velocities, found.peak):
        velocity, count = second
        text = (
            f"The velocities have a second cold peak, of about {count:.0f} stars at "
            f"{velocity:.0f} km/s, which may be a stream or another system."
        )
        if stated and count < 3 * found.membership.sum():
            log.add("membership", f"{text} Those stars are counted as foreground.")
        elif stated:
            log.add(
                "doubtful-peak",
                f"{text} That peak has far more stars than the peak at the systemic_velocity that "
                "you gave. Check systemic_velocity.",
            )
        else:
            log.add(
                "doubtful-peak",
                f"{text} The peak at {systemic:.0f} km/s is taken to be the system, because the "
                "positions of its stars follow the system's light better. To confirm that "
                "choice, or to choose the other peak, give systemic_velocity=.",
            )
