"""Dispersions and histograms of the vertical velocity W, freed of the measurement errors.

Both start from a mixture of Gaussians in (U, V, W), which `deconvolution` fits to noisy velocities
that may lack a radial component.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from .. import checks
from ..checks import Array
from ..disc.constraints import MeanV, MeanV2, VelocityHistogram
from ..model import units
from ..model.provenance import Provenance, ReadingLog
from ..progress import Tick, Workers, bar, cores, no_tick
from . import deconvolution
from .deconvolution import AMPLITUDE, COVARIANCE, MEAN, MEAN_W, VARIANCE_W, WEIGHT
from .profile import Bins, Profile, checked_samples
from .stars import Stars

MAX_BOOTSTRAPS = 100_000
_FITS_PER_CORE = 16  # at a time: enough to even out their lengths
_MOST_RESAMPLED = 20_000_000  # stars at a time, which bounds the memory
_LEAST_EFFECTIVE_STARS = 10

FEWEST_STARS = 50  # in a histogram
MAX_BINS = 200
_MOST_TO_SMOOTH = 100_000  # stars; more would not improve the mixture enough to matter
_STARS_AT_ONCE = 20_000
_UNKNOWN = 1e6  # the variance of an unmeasured velocity, over that of the stars
_LEAST_RESOLVED = 1e-3  # the share of the information that blurring may leave in any pattern
_MOCK_STARS = 20_000  # that measure the blurring
_MOCK_WIDENING = 1.5  # they are drawn this much wider than the mixture, to sample its tails
_PRIOR_STARS = 10  # of average weight, which steady the mean weight in a sparse bin
_W = 2  # its place in (U, V, W)


class _Sample(NamedTuple):
    """Measured velocities. The first axis runs over the stars."""

    velocity: Array
    noise: Array  # the covariance of the velocity's error
    unmeasured: Array  # the direction in which the velocity is not measured, or zeros
    weights: Array

    @classmethod
    def of(cls, stars: Stars, which: Any) -> Self:
        """Some of a catalogue's stars, with equal weights."""
        unmeasured = _unmeasured_directions(stars, which)
        weights = np.ones(len(unmeasured))
        return cls(stars.velocity[which], stars.covariance[which], unmeasured, weights)

    def select(self, which: Any) -> Self:
        """Some of the stars."""
        return type(self)(*(array[which] for array in self))


def _unmeasured_directions(stars: Stars, which: Any) -> Array:
    return stars.direction[which] * ~stars.has_radial_velocity[which, None]


def _effective_stars(unmeasured: Array) -> float:
    """How many stars with a known W would measure σ_z² as well, were the velocities isotropic.

    A star is seen through the projection P = I - n nᵀ, for its `unmeasured` direction n. The Fisher
    information on the velocities' covariance is F ∝ Σ P ⊗ P, and the result is 1 / (F⁻¹)_WW,WW.

    Proper motions in one field, or near a Galactic pole, cannot tell W from U and V. The fit would
    then stay near its start in every bootstrap, and so claim a small error.
    """
    projections = (np.eye(3) - unmeasured[:, :, None] * unmeasured[:, None, :]).reshape(-1, 9)
    information = (projections.T @ projections).reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)
    return float(1 / np.linalg.inv(information + 1e-6 * np.eye(9))[8, 8])


def dispersions(
    stars: Stars,
    edges: ArrayLike,
    *,
    components: int = 2,
    bootstraps: int = 200,
    min_stars: int = 50,
    population: int | str | ArrayLike = 0,
    rng: checks.Seed = None,
    progress: bool = True,
) -> Profile:
    """Measure the variance and the mean of the stars' vertical velocity W in bins of height.

    A mixture of Gaussians in the three Galactic velocities (U, V, W) is fitted to each bin by
    extreme deconvolution (Bovy, Hogg & Roweis 2011). That allows for every star's errors, and for
    missing radial velocities. The variance σ_z² is about the bin's own mean, so it is free of the
    Sun's motion. Outliers count toward it, so remove any halo stars and clusters first.

    Parameters
    ----------
    stars : Stars
        The stars, from `catalogues.read`.
    edges : array_like, shape (bins + 1,)
        The increasing boundaries of up to 4,000 bins of height above the Sun, in kpc or as a
        Quantity. A bin includes its lower edge and not its upper edge.
    components : int, default 2
        The number of Gaussians in the mixture that describes the velocities, from 1 to 8.
    bootstraps : int, default 200
        How many times each bin's stars are resampled and fitted again, from 2 to 100,000. The
        errors are the scatter among those fits.
    min_stars : int, default 50
        A bin with fewer stars than this is left out. So is a bin whose stars say less about σ_z²
        than ten full velocities would, as with proper motions alone toward a Galactic pole.
    population : int, str or array_like, default 0
        Which population of a model these stars are, if the model has several: a number from 0, a
        name, or for a mixture a coefficient for each population.
    rng : int or numpy.random.Generator, optional
        The seed or generator for the resampling. By default the errors differ a little in each
        call.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Profile
        Observations whose one constraint, `v2`, is σ_z² in km²/s². Its `mean_v` is the mean of W
        relative to the Sun, in km/s. Print it to see every bin.

    Raises
    ------
    ValueError
        If no bin can be measured, or if `components` times the number of stars in a bin is over
        four million.

    Warns
    -----
    ConvergenceWarning
        If the fit of the mixture does not converge in some bin.

    Examples
    --------
    >>> from m2mlib import catalogues
    >>> stars = catalogues.read(catalogues.mock(10_000, sigma=12.0, rng=1))
    >>> profile = catalogues.dispersions(stars, [-0.2, 0.2], bootstraps=10, rng=2, progress=False)
    >>> print(f"{np.sqrt(profile.v2.value[0]):.0f} km/s")
    12 km/s
    """
    checks.instance("stars", stars, Stars, 'catalogues.read("gaia.vot")')
    components = checks.count("components", components, most=deconvolution.MAX_COMPONENTS)
    bootstraps = checks.count("bootstraps", bootstraps, least=2, most=MAX_BOOTSTRAPS)
    bins = Bins(stars.z, edges, min_stars, physical=True, population=population)
    load = components * int(bins.counts.max())
    checks.count("components × the stars in the fullest bin", load, most=4 * deconvolution.BATCH)
    hidden = np.zeros(bins.size, bool)
    for i in bins.kept:
        effective = _effective_stars(_unmeasured_directions(stars, bins.index == i))
        hidden[i] = effective < _LEAST_EFFECTIVE_STARS - 1e-6
    why = "measuring the vertical velocities needs more stars, or radial velocities"
    bins.leave_out(hidden, why)

    # A stream for each bin, so that leaving one bin out does not change the other bins.
    streams = np.random.default_rng(rng).spawn(bins.size)
    fits = np.zeros((bins.size, 1 + bootstraps, 3))  # the fit to the data, then the bootstraps
    with (
        bar(len(bins.kept) * bootstraps, "bootstrap", "fit", progress) as shown,
        Workers(None, cores()) as workers,
    ):
        for i in bins.kept:
            rows = deconvolution.star_rows(*_Sample.of(stars, bins.index == i))
            count = len(rows)
            start, floor = deconvolution.first_mixture(rows, components)
            best, converged = deconvolution.fit_mixture(rows, start, floor)
            fits[i, 0] = *_moments(best), converged
            at_once = max(cores(), min(_FITS_PER_CORE * cores(), _MOST_RESAMPLED // count))
            for first in range(1, 1 + bootstraps, at_once):
                batch = fits[i, first : first + at_once]
                # Drawn here and in order, so that the number of cores cannot matter.
                jobs = [(rows, streams[i].integers(count, size=count), best, floor) for _ in batch]
                batch[:] = workers.run(_refit, jobs)
                shown.update(len(batch))
    mean, variance, settled = np.moveaxis(fits, 2, 0)
    log = ReadingLog("")
    log.extend(stars.findings, warn=False)
    if slow := [i for i in bins.kept if not settled[i, 0] or settled[i].mean() < 0.9]:
        log.add(
            "unconverged-deconvolution",
            "The fit of a mixture of Gaussians to the velocities had not converged after "
            f"{deconvolution.MAX_ROUNDS:,} iterations in the bins that start at z = "
            f"{', '.join(f'{z:.3g}' for z in bins.edges[slow])} kpc. The dispersions and errors of "
            "those bins may be wrong. Use fewer Gaussians, by lowering components=.",
        )
    v2 = bins.constraint(MeanV2, variance[:, 0], variance[:, 1:].std(axis=1, ddof=1))
    mean_v = bins.constraint(MeanV, mean[:, 0], mean[:, 1:].std(axis=1, ddof=1))
    source = (log.provenance,)
    return Profile(
        bins,
        physical=True,
        v2=v2.labelled(provenance=source),
        mean_v=mean_v.labelled(provenance=source),
    )


def _refit(
    rows: Array, picks: Any, start: Array, floor: float, tick: Tick = no_tick
) -> tuple[float, float, bool]:
    """Fit a bootstrap sample, with repeats as weights, which saves a third of the work."""
    repeats = np.bincount(picks, minlength=len(rows))
    sample = rows[repeats > 0]
    sample[:, WEIGHT] = repeats[repeats > 0]
    mixture, converged = deconvolution.fit_mixture(sample, start, floor, tick)
    return *_moments(mixture), converged


def _moments(mixture: Array) -> tuple[float, float]:
    """The mean of W, which is ⟨W⟩ = Σ α m, and its variance Σ α (V + (m - ⟨W⟩)²)."""
    means, variances, amplitudes = mixture[:, [MEAN_W, VARIANCE_W, AMPLITUDE]].T
    mean = amplitudes @ means
    return float(mean), float(amplitudes @ (variances + (means - mean) ** 2))


def histogram(
    stars: Stars,
    edges: ArrayLike,
    *,
    z_range: ArrayLike,
    components: int = 2,
    population: int | str | ArrayLike = 0,
) -> VelocityHistogram:
    """Measure the distribution of the stars' vertical velocity W within a range of heights.

    The blurring by each star's errors, and by missing radial velocities, is undone with the help of
    a mixture of Gaussians that is fitted to the velocities. The result need not follow that
    mixture. W is relative to the Sun, so free "vsun" when you fit the histogram.

    Parameters
    ----------
    stars : Stars
        The stars, from `catalogues.read`.
    edges : array_like, shape (bins + 1,)
        The increasing boundaries of up to 200 bins of W, in km/s or as a Quantity.
    z_range : array_like, shape (2,)
        The lowest and highest height above the Sun, in kpc or as a Quantity. No completeness is
        applied, so keep the range narrow if the survey's selection changes with height.
    components : int, default 2
        The number of Gaussians in the mixture that describes the velocities, from 1 to 8.
    population : int, str or array_like, default 0
        Which population of a model these stars are, if the model has several: a number from 0, a
        name, or for a mixture a coefficient for each population.

    Returns
    -------
    VelocityHistogram
        The fraction of the stars within `z_range` that are in each bin, with the covariance of
        those fractions. Noise can make a fraction negative.

    Raises
    ------
    ValueError
        If fewer than 50 stars are within `z_range`, or if the bins are far narrower than the
        velocities' errors, or if the stars' directions on the sky leave W unmeasured.

    Examples
    --------
    >>> from m2mlib import catalogues
    >>> stars = catalogues.read(catalogues.mock(3000, rng=1))
    >>> shape = catalogues.histogram(stars, [-37, -17, 3, 23], z_range=(-0.1, 0.1))
    >>> print(shape.value.round(2))
    [0.15 0.67 0.16]
    """
    checks.instance("stars", stars, Stars, 'catalogues.read("gaia.vot")')
    sample = _Sample.of(stars, _within(stars.z, edges, z_range))
    if _effective_stars(sample.unmeasured) < _LEAST_EFFECTIVE_STARS:
        raise ValueError(
            "The stars in z_range say too little about the vertical velocity W for a histogram. "
            "Proper motions alone cannot measure W in one small field, or toward a Galactic pole. "
            "Use more stars from a wider area of the sky, or add radial velocities."
        )
    measured = _deconvolved(sample, edges, z_range, components).with_population(population)
    return measured.labelled(provenance=(Provenance("", findings=stars.findings),))


def bin_velocities(
    z: ArrayLike,
    vz: ArrayLike,
    edges: ArrayLike,
    *,
    z_range: ArrayLike,
    weights: ArrayLike = 1.0,
    vz_error: ArrayLike = 0.0,
    components: int = 2,
    population: int | str | ArrayLike = 0,
) -> VelocityHistogram:
    """Measure the distribution of a simulation's vertical velocities within a range of heights.

    The particles must be independent samples. If their velocities have Gaussian errors, the
    blurring by those errors is undone, as in `catalogues.histogram`. Any consistent units will do.
    A Quantity is converted to kpc or km/s.

    Parameters
    ----------
    z : array_like, shape (n,)
        The heights of up to ten million particles. A fit takes them as heights above the Sun.
    vz : array_like, shape (n,)
        The vertical velocities. A fit takes them as relative to the Sun.
    edges : array_like, shape (bins + 1,)
        The increasing boundaries of up to 200 bins of velocity, in the unit of `vz`.
    z_range : array_like, shape (2,)
        The lowest and highest height of the particles to count, in the unit of `z`.
    weights : float or array_like of shape (n,), default 1.0
        The weight or mass of each particle, which must not be negative. A Quantity is converted to
        Msun.
    vz_error : float or array_like of shape (n,), default 0.0
        The standard error of each velocity, in the unit of `vz`. The default is for exact
        velocities.
    components : int, default 2
        The number of Gaussians in the mixture that describes the velocities, from 1 to 8. The
        mixture serves to undo the errors, and to estimate the covariance.
    population : int, str or array_like, default 0
        Which population of a model these stars are, if the model has several: a number from 0, a
        name, or for a mixture a coefficient for each population.

    Returns
    -------
    VelocityHistogram
        The fraction of the stars within `z_range` that are in each bin, with the covariance of
        those fractions. Noise can make a fraction negative.

    Raises
    ------
    ValueError
        If fewer than 50 stars are within `z_range`, or if the bins are far narrower than the
        velocities' errors.

    Examples
    --------
    >>> z, vz = np.random.default_rng(1).normal(0, [[0.2], [10.0]], (2, 5000))
    >>> shape = m2m.catalogues.bin_velocities(z, vz, [-30, 0, 30], z_range=(-0.2, 0.2))
    >>> print(shape.value.round(1))
    [0.5 0.5]
    """
    error = units.converted_error("vz_error", vz_error, units.unit_of(vz), checks.VELOCITY)
    z, vz, weights = checked_samples(z, vz, weights)
    error = checks.vector("vz_error", error, size=z.size)
    checks.require("vz_error", error, error >= 0, "zero or positive")
    inside = _within(np.where(weights > 0, z, np.nan), edges, z_range)
    vz, weights = vz[inside], weights[inside]
    up = np.eye(3)[_W]  # U and V are given huge errors, so that only W counts
    variances = np.where(up, error[inside, None] ** 2, _UNKNOWN * (vz.var() or 1.0))
    noise = variances[:, None] * np.eye(3)
    sample = _Sample(np.outer(vz, up), noise, np.zeros((vz.size, 3)), weights / weights.mean())
    return _deconvolved(sample, edges, z_range, components).with_population(population)


def _within(z: Array, edges: Any, z_range: Any) -> Any:
    """The mask of the heights in `z_range`. It also checks the histogram's `edges`."""
    bins = checks.count("the number of bins", len(np.atleast_1d(edges)) - 1, most=MAX_BINS)
    low, high = VelocityHistogram(edges, np.ones(bins), 1.0, z_range=z_range).z_range
    inside = (z >= low) & (z < high)
    if inside.sum() < FEWEST_STARS:
        raise ValueError(
            f"Only {inside.sum()} stars are at heights between {low:g} and {high:g}, and a "
            f"histogram needs {FEWEST_STARS}. Widen z_range, and check that it is in the same unit "
            "as the heights (kpc for a catalogue)."
        )
    return inside


def _deconvolved(sample: _Sample, edges: Any, z_range: Any, components: int) -> VelocityHistogram:
    """The histogram of the true W, with a covariance that holds in sparse bins.

    A fitted mixture puts the fraction s_b in bin b, and gives each star a posterior probability p_b
    of being there. The mean ⟨p⟩ of the real stars is a blurred histogram. With the overlap
    O = ⟨p pᵀ⟩ of mock stars, the blurring is the matrix R_ab = O_ab / Σ_c O_bc, and so

        histogram = s + R⁻¹ (⟨p⟩ - s).

    All these arrays have two more bins, for the stars below and above the `edges`.
    """
    components = checks.count("components", components, most=deconvolution.MAX_COMPONENTS)
    edges = checks.vector("edges", edges, checks.VELOCITY)
    every = 1 + sample.weights.size // _MOST_TO_SMOOTH
    rows = deconvolution.star_rows(*sample.select(slice(None, None, every)))
    mixture, _ = deconvolution.fit_mixture(rows, *deconvolution.first_mixture(rows, components))
    smooth = mixture[:, AMPLITUDE] @ _bin_fractions(edges, *mixture[:, [MEAN_W, VARIANCE_W]].T)

    total = sample.weights.sum()
    counts, squared_weights = np.zeros((2, smooth.size))
    for weights, probabilities in _bin_probabilities(sample, mixture, edges):
        counts += weights @ probabilities
        squared_weights += weights**2 @ probabilities

    overlap = 1e-3 / total * np.eye(smooth.size)  # keeps an empty bin from dividing by zero
    for weights, probabilities in _bin_probabilities(_mock_stars(sample, mixture), mixture, edges):
        overlap += probabilities.T * weights @ probabilities
    expected = overlap.sum(axis=1)
    resolution = overlap / np.sqrt(np.outer(expected, expected))  # I, if there is no blurring
    if np.linalg.eigvalsh(resolution).min() < _LEAST_RESOLVED:
        raise ValueError(
            "The bins of velocity are far narrower than the errors of the velocities, so the "
            "blurring by those errors cannot be undone. Use wider bins."
        )
    value = smooth + np.linalg.solve(overlap / expected, counts / total - smooth)

    prior = _PRIOR_STARS * np.mean(sample.weights**2)
    star_weight = (squared_weights + prior) / (counts + _PRIOR_STARS)
    covariance = _histogram_covariance(smooth, total, star_weight, resolution)[1:-1, 1:-1]
    return VelocityHistogram(edges, value[1:-1], covariance=covariance, z_range=z_range)


def _histogram_covariance(
    smooth: Array, total: float, star_weight: Array, resolution: Array
) -> Array:
    """C = J resolution⁻¹ Jᵀ, with J_ab = (δ_ab - s_a) σ_b for fractions that sum to 1.

    Here σ_b = √(s_b total w_b) / total is the Poisson error of a bin whose stars have the weight
    w_b. It comes from the `smooth` fractions s, since the counts themselves would make an empty bin
    exact. No bin is known to better than one star.
    """
    poisson_error = np.sqrt(np.maximum(smooth * total, star_weight) * star_weight) / total
    jacobian = (np.eye(smooth.size) - smooth[:, None]) * poisson_error
    covariance = jacobian @ np.linalg.solve(resolution, jacobian.T)
    return (covariance + covariance.T) / 2


def _bin_fractions(edges: Array, mean: Array, variance: Array) -> Array:
    """A Gaussian's share below the `edges`, in each bin, and above them, along a new last axis.

    The share in bin b is Φ((edge_b+1 - mean) / σ) - Φ((edge_b - mean) / σ).
    """
    # The small shift puts an exact velocity that is on an edge into the bin above it.
    distance = edges - 1e-9 * np.ptp(edges) - mean[..., None]
    below = ndtr(distance / np.sqrt(np.maximum(variance, 1e-300))[..., None])
    return np.diff(below, prepend=0, append=1)


def _bin_probabilities(
    sample: _Sample, mixture: Array, edges: Array
) -> Iterator[tuple[Array, Array]]:
    """In batches, the stars' weights and the posterior probability that their W is in each bin.

    A star with the measured velocity w and the noise S belongs to a component (α, m, V) with a
    probability ∝ α N(w | m, V + S). Its true velocity is then Gaussian, with the mean
    w - S A (w - m) and the covariance V A S, where A = (V + S)⁻¹. These forms are exact for S = 0.
    """
    means, covariances = mixture[:, MEAN:COVARIANCE], deconvolution.covariances_of(mixture)
    huge_variance = _UNKNOWN * covariances.max()
    for first in range(0, sample.weights.size, _STARS_AT_ONCE):
        velocity, noise, unmeasured, weights = sample.select(slice(first, first + _STARS_AT_ONCE))
        # From here on, the axes are the star n, the component k, and the velocity's i and j.
        noise = (noise + huge_variance * unmeasured[:, :, None] * unmeasured[:, None])[:, None]
        precision = np.linalg.inv(covariances + noise)
        residual = velocity[:, None] - means
        weighted_residual = np.einsum("nkij,nkj->nki", precision, residual)
        chi2 = np.sum(weighted_residual * residual, axis=2)
        log_density = (np.linalg.slogdet(precision).logabsdet - chi2) / 2
        responsibility = softmax(np.log(mixture[:, AMPLITUDE]) + log_density, axis=1)
        mean = velocity[:, None, _W] - np.sum(noise[..., _W, :] * weighted_residual, axis=2)
        variance = np.einsum("ki,nkij,nj->nk", covariances[:, _W], precision, noise[:, 0, _W])
        fractions = _bin_fractions(edges, mean, variance)
        yield weights, np.einsum("nk,nkb->nb", responsibility, fractions)


def _mock_stars(sample: _Sample, mixture: Array) -> _Sample:
    """A quasi-random importance sample of the mixture, with the errors of the real stars.

    The velocity is m + b L x, for a standard normal x, L Lᵀ = V + S, and the widening b. The weight
    ∝ α exp((1 - b²) |x|² / 2) undoes that widening.
    """
    real = sample.select(np.arange(_MOCK_STARS) * sample.weights.size // _MOCK_STARS)
    uniform = qmc.Halton(4, scramble=False).fast_forward(1).random(_MOCK_STARS)
    normal = ndtri(uniform[:, :3])
    component = mixture[(uniform[:, 3] * len(mixture)).astype(int)]
    root = np.linalg.cholesky(deconvolution.covariances_of(component) + real.noise)
    offset = np.einsum("nij,nj->ni", root, normal)
    velocity = component[:, MEAN:COVARIANCE] + _MOCK_WIDENING * offset
    importance = np.exp((1 - _MOCK_WIDENING**2) * np.sum(normal**2, axis=1) / 2)
    weights = component[:, AMPLITUDE] * importance
    return real._replace(velocity=velocity, weights=weights / weights.sum())
