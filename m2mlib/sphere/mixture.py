"""The likelihood of one star's velocity, when the star may be a member or may not.

    L = π p_member(v) + (1 - π) p_other(v),    ln(π / (1 - π)) = c + (the star's own log odds).

Both densities are blurred by the star's own error. A star's own log odds follow the light at its
radius, since the foreground is even across the field. So L is conditioned on the radius, and it
does not matter where the observer chose to take spectra.

The other stars are a foreground of two Gaussians, and of a third if a stream or a cold field lies
close to the system. In a clean sample they are just a few outliers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..checks import Array

# A mixture's parameters are one array, with these entries. It ends at one of the SIZES.
SYSTEMIC = 0  # the members' mean velocity
LOG_DISPERSION = 1  # ln of their dispersion, if they are taken to be Gaussian
LOG_ODDS = 2  # c
CLEAN = 3  # the size for a clean sample


class Component(NamedTuple):
    """The places among the parameters of one Gaussian of the foreground."""

    mean: int
    log_width: int
    log_odds: int | None  # against the first Gaussian


NARROW, WIDE, COLD = Component(3, 4, None), Component(5, 6, 7), Component(8, 9, 10)
WITH_FOREGROUND, WITH_COLD_COMPONENT = 8, 11
SIZES = CLEAN, WITH_FOREGROUND, WITH_COLD_COMPONENT

CLEAN_LOG_ODDS = -np.log(0.002)  # the median of c's prior in a clean sample
LEAST_FOREGROUND_WIDTH = 3.5  # in units of the members' dispersion
_OUTLIER_WIDTH = 5.0  # of the outliers' Cauchy distribution, in the members' observed dispersions
# This share of a foreground has that distribution too, so that no star is impossible.
_STRAY_SHARE = 0.01


class Likelihood(NamedTuple):
    """Of each star. The last axis of every array runs over the stars."""

    value: Array  # L, per km/s
    membership: Array  # the share of L that is the members'
    dlnL_dmember_density: Array  # ∂ ln L / ∂ p_member
    dlnL_dparameters: Array  # ∂ ln L / ∂ parameters, at a fixed p_member


def components(parameters: Array) -> list[Component]:
    """The Gaussians of a mixture's foreground."""
    return [each for each in (NARROW, WIDE, COLD) if each.mean < parameters.size]


def gaussian(offset: Array, variance: Array) -> Array:
    """The density of a Gaussian at an `offset` from its mean."""
    return np.exp(-0.5 * offset**2 / variance) / np.sqrt(2 * np.pi * variance)


def gaussian_pair(v: Array, centre: Array, variance: Array) -> Array:
    """The density at `v` of two equal Gaussians, at plus and minus `centre`."""
    return (gaussian(v - centre, variance) + gaussian(v + centre, variance)) / 2


def outlier_density(velocity: Array, error: Array, parameters: Array) -> Array:
    """A broad Cauchy distribution about the members. A fit holds it fixed."""
    width = _OUTLIER_WIDTH * np.hypot(np.exp(parameters[LOG_DISPERSION]), error)
    return width / np.pi / (width**2 + (velocity - parameters[SYSTEMIC]) ** 2)


def other_density(
    velocity: Array, error: Array, outliers: Array, parameters: Array
) -> tuple[Array, Array]:
    """p_other, and its derivatives by the parameters, of shape (parameters, stars)."""
    slopes = np.zeros((parameters.size, velocity.size))
    if parameters.size == CLEAN:
        return outliers, slopes
    log_odds = [
        0.0 if c.log_odds is None else parameters[c.log_odds] for c in components(parameters)
    ]
    shares = np.exp(log_odds - np.max(log_odds))
    shares /= shares.sum()
    parts = []
    for component, share in zip(components(parameters), shares, strict=True):
        offset = velocity - parameters[component.mean]
        square_width = np.exp(2 * parameters[component.log_width])
        variance = square_width + error**2
        part = (1 - _STRAY_SHARE) * share * gaussian(offset, variance)
        slopes[component.mean] = part * offset / variance
        slopes[component.log_width] = part * (offset**2 / variance - 1) * square_width / variance
        parts.append(part)
    total = np.sum(parts, axis=0)
    for component, share, part in zip(components(parameters), shares, parts, strict=True):
        if component.log_odds is not None:
            slopes[component.log_odds] = part - share * total
    return total + _STRAY_SHARE * outliers, slopes


def likelihood(
    member_density: Array, other: tuple[Array, Array], log_odds: Array, parameters: Array
) -> Likelihood:
    """Combine p_member with `other`, the result of `other_density`."""
    density, slopes = other
    odds = parameters[LOG_ODDS] + log_odds
    share, other_share = expit(odds), expit(-odds)
    value = share * member_density + other_share * density + 1e-300
    membership = share * member_density / value
    dlnL_dparameters = slopes * (other_share / value)
    dlnL_dparameters[LOG_ODDS] = membership - share
    return Likelihood(value, membership, share / value, dlnL_dparameters)


def with_gaussian_members(
    velocity: Array, error: Array, log_odds: Array, parameters: Array, outliers: Array | None = None
) -> Likelihood:
    """The likelihood if the members have one Gaussian distribution, at every radius."""
    if outliers is None:
        outliers = outlier_density(velocity, error, parameters)
    offset, square = velocity - parameters[SYSTEMIC], np.exp(2 * parameters[LOG_DISPERSION])
    variance = square + error**2
    other = other_density(velocity, error, outliers, parameters)
    found = likelihood(gaussian(offset, variance), other, log_odds, parameters)
    member_slope = (offset**2 / variance - 1) * square / variance
    found.dlnL_dparameters[SYSTEMIC] = found.membership * offset / variance
    found.dlnL_dparameters[LOG_DISPERSION] = found.membership * member_slope
    return found
