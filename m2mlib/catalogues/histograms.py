"""Velocity histograms, freed of the measurement errors, with covariances that hold in sparse bins.

A mixture of Gaussians gives each star's chance of being in each bin. The sum of those chances is a
blurred histogram, and their overlap says how blurred, so it can be undone. The covariance comes
from the mixture's smooth counts: one from the counts themselves would make an empty bin exact.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from .. import checks
from ..checks import Array
from ..disc.constraints import VelocityHistogram
from ..model import units
from . import mixture
from ._xd import AMPLITUDE, COVARIANCE, MEAN
from .counting import checked_samples
from .stars import Stars

FEWEST_STARS, MAX_BINS = 50, 200
_MOST_TO_SMOOTH = 100_000  # stars; more would not improve the mixture enough to matter
_STARS_AT_ONCE = 20_000
_UNKNOWN = 1e6  # the variance of an unmeasured velocity, over that of the stars
_LEAST_RESOLVED = 1e-3  # the share of the information that blurring may leave in any pattern
_IMITATED, _BROADER = 20_000, 1.5  # the stars that measure the blurring, and their wider spread
_FEW = 10
_W = 2  # its place in (U, V, W)


def histogram(
    stars: Stars, edges: Any, *, z_range: Any, components: int = 2, population: Any = 0
) -> VelocityHistogram:
    """The fraction of the stars within `z_range` (kpc) between `edges` of heliocentric W (km/s).

    It allows for each star's errors and missing radial velocity. Free `vsun` when you fit it.
    """
    checks.instance("stars", stars, Stars, 'catalogues.read("gaia.vot")')
    inside = _within(stars.z, edges, z_range)
    blind = mixture.blind_directions(stars, inside)
    if mixture.leverage(blind) < mixture.LEAST_LEVERAGE:
        raise ValueError("Too little of W is seen there. Use more stars, or radial velocities.")
    sample = _Sample(stars.velocity[inside], stars.covariance[inside], blind, np.ones(len(blind)))
    return _deconvolved(sample, edges, z_range, components).with_population(population)


def bin_velocities(
    z: Any,
    vz: Any,
    edges: Any,
    *,
    z_range: Any,
    weights: Any = 1.0,
    vz_error: Any = 0.0,
    components: int = 2,
    population: Any = 0,
) -> VelocityHistogram:
    """The `histogram` of independent samples, as in a snapshot, with any Gaussian `vz_error`."""
    error = units.converted_error("vz_error", vz_error, units.unit_of(vz), checks.VELOCITY)
    z, vz, weights = checked_samples(z, vz, weights)
    error = checks.vector("vz_error", error, size=z.size)
    checks.require("vz_error", error, error >= 0, "zero or positive")
    inside = _within(np.where(weights > 0, z, np.nan), edges, z_range)
    vz, weights, up = vz[inside], weights[inside], np.eye(3)[_W]
    variances = np.where(up, error[inside, None] ** 2, _UNKNOWN * (vz.var() or 1.0))
    noise, blind = variances[:, None] * np.eye(3), np.zeros((vz.size, 3))
    sample = _Sample(np.outer(vz, up), noise, blind, weights / weights.mean())
    return _deconvolved(sample, edges, z_range, components).with_population(population)


def _within(z: Array, edges: Any, z_range: Any) -> Any:
    bins = checks.count("the number of bins", len(np.atleast_1d(edges)) - 1, most=MAX_BINS)
    low, high = VelocityHistogram(edges, np.ones(bins), 1.0, z_range=z_range).z_range
    inside = (z >= low) & (z < high)
    if inside.sum() < FEWEST_STARS:
        raise ValueError(
            f"Only {inside.sum()} stars are between {low:g} and {high:g}, and a histogram needs "
            f"{FEWEST_STARS}. Widen z_range, and check that it is in the heights' unit."
        )
    return inside


def _chances(edges: Array, mean: Array, variance: Array) -> Array:
    """A Gaussian's share below the edges, in each bin, and above them, along a new last axis."""
    # The nudge puts an exact velocity that is on an edge into the bin above it.
    distance = edges - 1e-9 * np.ptp(edges) - mean[..., None]
    below = ndtr(distance / np.sqrt(np.maximum(variance, 1e-300))[..., None])
    return np.diff(below, prepend=0, append=1)


class _Sample(NamedTuple):
    """The first axis runs over the stars."""

    velocity: Array
    noise: Array  # the covariance of its error
    blind: Array
    weights: Array

    def part(self, which: Any) -> "_Sample":
        return _Sample(*(array[which] for array in self))


def _covariances(fitted: Array) -> Array:
    full = np.zeros((len(fitted), 3, 3))
    full[:, *mixture.UPPER] = full.mT[:, *mixture.UPPER] = fitted[:, COVARIANCE:AMPLITUDE]
    return full


def _memberships(sample: _Sample, fitted: Array, edges: Array) -> Iterator[tuple[Array, Array]]:
    """Some stars' weights, and their chances of being in each bin, given what was measured."""
    means, covariances = fitted[:, MEAN:COVARIANCE], _covariances(fitted)
    for first in range(0, sample.weights.size, _STARS_AT_ONCE):
        velocity, noise, blind, weights = sample.part(slice(first, first + _STARS_AT_ONCE))
        own = (noise + _UNKNOWN * covariances.max() * blind[:, :, None] * blind[:, None])[:, None]
        precision, offset = np.linalg.inv(covariances + own), velocity[:, None] - means
        pull = np.einsum("nkij,nkj->nki", precision, offset)
        log_density = (np.linalg.slogdet(precision).logabsdet - np.sum(pull * offset, axis=2)) / 2
        shares = softmax(np.log(fitted[:, AMPLITUDE]) + log_density, axis=1)
        # In this form both are exact for a star with no error.
        mean = velocity[:, None, _W] - np.sum(own[..., _W, :] * pull, axis=2)
        variance = np.einsum("ki,nkij,nj->nk", covariances[:, _W], precision, own[:, 0, _W])
        yield weights, np.einsum("nk,nkb->nb", shares, _chances(edges, mean, variance))


def _imitation(sample: _Sample, fitted: Array) -> _Sample:
    """Weighted stars that follow the mixture evenly, and are measured as the real ones were."""
    like = sample.part(np.arange(_IMITATED) * sample.weights.size // _IMITATED)
    even = qmc.Halton(4, scramble=False).fast_forward(1).random(_IMITATED)
    normal, component = ndtri(even[:, :3]), (even[:, 3] * len(fitted)).astype(int)
    root = np.linalg.cholesky(_covariances(fitted)[component] + like.noise)
    velocity = fitted[component, MEAN:COVARIANCE] + _BROADER * np.einsum("nij,nj->ni", root, normal)
    weights = fitted[component, AMPLITUDE] * np.exp(
        (1 - _BROADER**2) * np.sum(normal**2, axis=1) / 2
    )
    return like._replace(velocity=velocity, weights=weights / weights.sum())


def _deconvolved(sample: _Sample, edges: Any, z_range: Any, components: int) -> VelocityHistogram:
    components = checks.count("components", components, most=mixture.MAX_COMPONENTS)
    edges, total = checks.vector("edges", edges, checks.VELOCITY), sample.weights.sum()
    members = mixture.rows_of(
        *sample.part(slice(None, None, 1 + sample.weights.size // _MOST_TO_SMOOTH))
    )
    fitted, _ = mixture.fit_mixture(members, *mixture.first_mixture(members, components))
    w_mean, w_variance = fitted[:, mixture.MEAN_W], fitted[:, mixture.VARIANCE_W]
    smooth = fitted[:, AMPLITUDE] @ _chances(edges, w_mean, w_variance)

    counts, squares = np.zeros((2, smooth.size))
    for weights, chances in _memberships(sample, fitted, edges):
        counts, squares = counts + weights @ chances, squares + weights**2 @ chances
    overlap = 1e-3 / total * np.eye(smooth.size)  # keeps an empty bin from dividing by zero
    for weights, chances in _memberships(_imitation(sample, fitted), fitted, edges):
        overlap += chances.T * weights @ chances
    expected = overlap.sum(axis=1)
    sharpness = overlap / np.sqrt(np.outer(expected, expected))
    if np.linalg.eigvalsh(sharpness).min() < _LEAST_RESOLVED:
        raise ValueError("The bins are far narrower than the velocities' errors. Use wider ones.")
    value = smooth + np.linalg.solve(overlap / expected, counts / total - smooth)

    # A few average stars steady a sparse bin's weight, and no bin is known to better than one star.
    weight = (squares + _FEW * np.mean(sample.weights**2)) / (counts + _FEW)
    deviation = np.sqrt(np.maximum(smooth * total, weight) * weight) / total
    of_the_total = (np.eye(smooth.size) - smooth[:, None]) * deviation
    covariance = of_the_total @ np.linalg.solve(sharpness, of_the_total.T)
    within = slice(1, -1)
    covariance = (covariance + covariance.T)[within, within] / 2
    return VelocityHistogram(edges, value[within], covariance=covariance, z_range=z_range)
