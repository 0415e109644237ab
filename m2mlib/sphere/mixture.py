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
    """Where one Gaussian of the foreground has its entries in the mixture's parameters."""

    mean: int
    log_width: int
    log_odds: int | None  # against the first Gaussian


NARROW, WIDE, COLD = Component(3, 4, None), Component(5, 6, 7), Component(8, 9, 10)
WITH_FOREGROUND, WITH_COLD_COMPONENT = 8, 11
SIZES = CLEAN, WITH_FOREGROUND, WITH_COLD_COMPONENT

CLEAN_LOG_ODDS = -np.log(0.002)  # the median of c's prior in a clean sample
LEAST_FOREGROUND_WIDTH = 3.5  # in units of the members' dispersion
_OUTLIER_WIDTH = 5.0  # of the outliers' Cauchy distribution, in the members' observed dispersions
# This fraction of a foreground has the outliers' distribution too, so that no star is impossible.
_OUTLIER_FRACTION = 0.01


class Likelihood(NamedTuple):
    """The likelihood of each star. The last axis of every array runs over the stars."""

    value: Array  # L, per km/s
    membership: Array  # π p_member / L, the probability that the star is a member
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
    """The Cauchy density w / (π (w² + (v - systemic)²)), for w = 5 √(σ² + error²).

    A fit holds this density fixed.
    """
    width = _OUTLIER_WIDTH * np.hypot(np.exp(parameters[LOG_DISPERSION]), error)
    return width / np.pi / (width**2 + (velocity - parameters[SYSTEMIC]) ** 2)


def other_density(
    velocity: Array, error: Array, outliers: Array, parameters: Array
) -> tuple[Array, Array]:
    """p_other, and its derivatives by the parameters, of shape (parameters, stars).

    With a foreground, p_other = 0.99 Σ_j a_j N(v; mean_j, width_j² + error²) + 0.01 `outliers`,
    where the fractions a_j ∝ exp(log odds_j) sum to 1. In a clean sample, p_other = `outliers`.
    """
    derivatives = np.zeros((parameters.size, velocity.size))
    if parameters.size == CLEAN:
        return outliers, derivatives
    gaussians = components(parameters)
    log_odds = [0.0 if c.log_odds is None else parameters[c.log_odds] for c in gaussians]
    fractions = np.exp(log_odds - np.max(log_odds))
    fractions /= fractions.sum()
    parts = []
    for component, fraction in zip(gaussians, fractions, strict=True):
        offset = velocity - parameters[component.mean]
        width2 = np.exp(2 * parameters[component.log_width])
        variance = width2 + error**2
        part = (1 - _OUTLIER_FRACTION) * fraction * gaussian(offset, variance)
        derivatives[component.mean] = part * offset / variance
        derivatives[component.log_width] = part * (offset**2 / variance - 1) * width2 / variance
        parts.append(part)
    total = np.sum(parts, axis=0)
    for component, fraction, part in zip(gaussians, fractions, parts, strict=True):
        if component.log_odds is not None:
            derivatives[component.log_odds] = part - fraction * total
    return total + _OUTLIER_FRACTION * outliers, derivatives


def likelihood(
    member_density: Array, other: tuple[Array, Array], log_odds: Array, parameters: Array
) -> Likelihood:
    """L = π p_member + (1 - π) p_other, where `other` is the result of `other_density`."""
    density, derivatives = other
    odds = parameters[LOG_ODDS] + log_odds
    fraction, other_fraction = expit(odds), expit(-odds)
    value = fraction * member_density + other_fraction * density + 1e-300
    membership = fraction * member_density / value
    dlnL_dparameters = derivatives * (other_fraction / value)
    dlnL_dparameters[LOG_ODDS] = membership - fraction
    return Likelihood(value, membership, fraction / value, dlnL_dparameters)


def with_gaussian_members(
    velocity: Array, error: Array, log_odds: Array, parameters: Array, outliers: Array | None = None
) -> Likelihood:
    """The likelihood for p_member = N(v; systemic, σ² + error²), with one σ at every radius."""
    if outliers is None:
        outliers = outlier_density(velocity, error, parameters)
    offset = velocity - parameters[SYSTEMIC]
    sigma2 = np.exp(2 * parameters[LOG_DISPERSION])
    variance = sigma2 + error**2
    other = other_density(velocity, error, outliers, parameters)
    result = likelihood(gaussian(offset, variance), other, log_odds, parameters)
    dlnp_dlog_dispersion = (offset**2 / variance - 1) * sigma2 / variance
    result.dlnL_dparameters[SYSTEMIC] = result.membership * offset / variance
    result.dlnL_dparameters[LOG_DISPERSION] = result.membership * dlnp_dlog_dispersion
    return result
