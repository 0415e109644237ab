"""The vertical dispersion in bins of height, from noisy velocities that may lack a component."""

from typing import Any

import numpy as np

from .. import checks
from ..checks import Array, ConvergenceWarning
from ..disc.constraints import MeanV, MeanV2
from ..progress import Tick, Workers, bar, cores
from . import mixture
from ._xd import AMPLITUDE, WEIGHT
from .profile import Bins, Profile
from .stars import Stars

MAX_BOOTSTRAPS = 100_000
_FITS_PER_CORE = 16  # at a time: enough to even out their lengths
_MOST_RESAMPLED = 20_000_000  # stars at a time, which bounds the memory


def dispersions(
    stars: Stars,
    edges: Any,
    *,
    components: int = 2,
    bootstraps: int = 200,
    min_stars: int = 50,
    population: Any = 0,
    rng: checks.Seed = None,
    progress: bool = True,
) -> Profile:
    """σ_z² (as `v2`) and the mean W (as `mean_v`), in km/s, between heights `edges` in kpc.

    A mixture of `components` Gaussians in (U, V, W) is fitted to each bin, allowing for every
    star's errors and missing radial velocity. σ_z² is the mixture's variance about its own mean,
    so it is free of the Sun's motion. Errors are the scatter among `bootstraps` refits.
    """
    checks.instance("stars", stars, Stars, 'catalogues.read("gaia.vot")')
    components = checks.count("components", components, most=mixture.MAX_COMPONENTS)
    bootstraps = checks.count("bootstraps", bootstraps, least=2, most=MAX_BOOTSTRAPS)
    bins = Bins(stars.z, edges, min_stars, physical=True, population=population)
    load = components * int(bins.counts.max())
    checks.count("components × the stars in the fullest bin", load, most=4 * mixture.BATCH)
    hidden = np.zeros(bins.size, bool)
    for i in bins.kept:
        seen = mixture.leverage(mixture.blind_directions(stars, bins.index == i))
        hidden[i] = seen < mixture.LEAST_LEVERAGE - 1e-6
    bins.leave_out(hidden, "too little of W is seen without more stars or radial velocities")

    # A stream for each bin, so that leaving one out does not change the others.
    streams = np.random.default_rng(rng).spawn(bins.size)
    fits = np.zeros((bins.size, 1 + bootstraps, 3))
    with (
        bar(len(bins.kept) * bootstraps, "bootstrap", "fit", progress) as shown,
        Workers(None, cores()) as workers,
    ):
        for i in bins.kept:
            inside = bins.index == i
            blind = mixture.blind_directions(stars, inside)
            members = mixture.rows_of(stars.velocity[inside], stars.covariance[inside], blind)
            count = len(members)
            start, floor = mixture.first_mixture(members, components)
            best, converged = mixture.fit_mixture(members, start, floor)
            fits[i, 0] = *_moments(best), converged
            at_once = max(cores(), min(_FITS_PER_CORE * cores(), _MOST_RESAMPLED // count))
            for first in range(1, 1 + bootstraps, at_once):
                batch = fits[i, first : first + at_once]
                # Drawn here and in order, so that the number of cores cannot matter.
                jobs = [
                    (members, streams[i].integers(count, size=count), best, floor) for _ in batch
                ]
                batch[:] = workers.run(_refit, jobs)
                shown.update(len(batch))
    mean, variance, settled = np.moveaxis(fits, 2, 0)
    if slow := [i for i in bins.kept if not settled[i, 0] or settled[i].mean() < 0.9]:
        checks.warn(
            f"The mixture had not settled after {mixture.MAX_ROUNDS:,} rounds in the bins that "
            f"start at z = {', '.join(f'{z:.3g}' for z in bins.edges[slow])}. "
            "Use fewer components.",
            ConvergenceWarning,
        )
    return Profile(
        bins,
        physical=True,
        v2=bins.constraint(MeanV2, variance[:, 0], variance[:, 1:].std(axis=1, ddof=1)),
        mean_v=bins.constraint(MeanV, mean[:, 0], mean[:, 1:].std(axis=1, ddof=1)),
    )


def _refit(
    members: Array, picks: Any, start: Array, floor: float, tick: Tick = int
) -> tuple[float, float, bool]:
    """Fit a bootstrap sample, with repeats as weights, which saves a third of the work."""
    repeats = np.bincount(picks, minlength=len(members))
    sample = members[repeats > 0]
    sample[:, WEIGHT] = repeats[repeats > 0]
    found, converged = mixture.fit_mixture(sample, start, floor, tick)
    return *_moments(found), converged


def _moments(found: Array) -> tuple[float, float]:
    """The mean and variance of W."""
    means, variances, amplitudes = found[:, [mixture.MEAN_W, mixture.VARIANCE_W, AMPLITUDE]].T
    mean = amplitudes @ means
    return float(mean), float(amplitudes @ (variances + (means - mean) ** 2))
