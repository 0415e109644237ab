"""The likelihood of one star's velocity, when the star may be a member or may not.

    L = π p_member(v) + (1 - π) p_other(v),    ln(π / (1 - π)) = c + (the star's own log odds).

Both densities are blurred by the star's own error. A star's own log odds follow the light at its
radius, since the foreground is even across the field. So L is conditioned on the radius, and it
does not matter where the observer chose to take spectra.

The other stars are a foreground of two Gaussians, or in a clean sample just a few outliers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..checks import Array

# A mixture's parameters are one array, with these entries. A clean sample has only the first three.
(
    SYSTEMIC,  # the members' mean velocity
    LOG_DISPERSION,  # ln of their dispersion, if they are taken to be Gaussian
    LOG_ODDS,  # c
    NARROW_MEAN,  # of the foreground's first Gaussian
    NARROW_LOG_WIDTH,
    WIDE_MEAN,  # of its second
    WIDE_LOG_WIDTH,
    WIDE_LOG_ODDS,  # of a foreground star's being in the second
    WITH_FOREGROUND,  # the size of the array
) = range(9)
CLEAN = LOG_ODDS + 1  # its size for a clean sample

CLEAN_LOG_ODDS = -np.log(0.002)  # the median of c's prior in a clean sample
_OUTLIER_WIDTH = 5.0  # of the outliers' Cauchy distribution, in the members' observed dispersions
_STRAY_SHARE = (
    0.01  # of a foreground, which has that distribution too, so that no star is impossible
)


class Likelihood(NamedTuple):
    """Of each star. The last axis of every array runs over the stars."""

    value: Array  # L, per km/s
    membership: Array  # the share of L that is the members'
    by_member_density: Array  # ∂ ln L / ∂ p_member
    by_parameters: Array  # ∂ ln L / ∂ parameters, at a fixed p_member


def gaussian(offset: Array, variance: Array) -> Array:
    """The density of a Gaussian at an `offset` from its mean."""
    return np.exp(-0.5 * offset**2 / variance) / np.sqrt(2 * np.pi * variance)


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
    wide_share = expit(parameters[WIDE_LOG_ODDS])
    parts = []
    for mean, log_width, share in (
        (NARROW_MEAN, NARROW_LOG_WIDTH, 1 - wide_share),
        (WIDE_MEAN, WIDE_LOG_WIDTH, wide_share),
    ):
        offset, square_width = velocity - parameters[mean], np.exp(2 * parameters[log_width])
        variance = square_width + error**2
        part = (1 - _STRAY_SHARE) * share * gaussian(offset, variance)
        slopes[mean] = part * offset / variance
        slopes[log_width] = part * (offset**2 / variance - 1) * square_width / variance
        parts.append(part)
    narrow, wide = parts
    slopes[WIDE_LOG_ODDS] = wide * (1 - wide_share) - narrow * wide_share
    return narrow + wide + _STRAY_SHARE * outliers, slopes


def likelihood(
    member_density: Array, other: tuple[Array, Array], log_odds: Array, parameters: Array
) -> Likelihood:
    """Combine p_member with `other`, the result of `other_density`."""
    density, slopes = other
    odds = parameters[LOG_ODDS] + log_odds
    share, other_share = expit(odds), expit(-odds)
    value = share * member_density + other_share * density + 1e-300
    membership = share * member_density / value
    by_parameters = slopes * (other_share / value)
    by_parameters[LOG_ODDS] = membership - share
    return Likelihood(value, membership, share / value, by_parameters)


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
    by_log_dispersion = (offset**2 / variance - 1) * square / variance
    found.by_parameters[SYSTEMIC] = found.membership * offset / variance
    found.by_parameters[LOG_DISPERSION] = found.membership * by_log_dispersion
    return found
