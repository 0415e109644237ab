"""The vertical dispersion in bins of height, from noisy velocities that may lack a component."""

import warnings
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..compiled.deconvolution import (
    AMPLITUDE,
    COVARIANCE,
    MEAN,
    MIXTURE_COLUMNS,
    SCRATCH,
    WEIGHT,
    improve,
)
from ..disc.constraints import MeanV, MeanV2
from ..progress import bar
from ..results.report import ConvergenceWarning
from .profile import Bins, Profile
from .stars import Stars

MAX_COMPONENTS = 8
MAX_BOOTSTRAPS = 100_000
MAX_ROUNDS = 2000
TOLERANCE = 1e-4  # in the log likelihood of a whole bin, where 0.5 is one standard error
LEAST_LEVERAGE = 10
_BATCH = 1_000_000  # stars × components × rounds between chances to hear Ctrl-C
_UPPER = np.triu_indices(3)
_MEAN_W, _VARIANCE_W = MEAN + 2, COVARIANCE + 5  # the last entry of each


def dispersions(
    stars: Stars,
    edges: Any,
    *,
    components: int = 2,
    bootstraps: int = 200,
    min_stars: int = 50,
    rng: checks.Seed = None,
    progress: bool = True,
) -> Profile:
    """σ_z² (as `v2`) and the mean W (as `mean_v`), in km/s, between heights `edges` in kpc.

    A mixture of `components` Gaussians in (U, V, W) is fitted to each bin, allowing for every
    star's errors and missing radial velocity. σ_z² is the mixture's variance about its own mean,
    so it is free of the Sun's motion. Errors are the scatter among `bootstraps` refits.
    """
    checks.instance("stars", stars, Stars, 'catalogues.read("gaia.vot")')
    components = checks.count("components", components, most=MAX_COMPONENTS)
    bootstraps = checks.count("bootstraps", bootstraps, least=2, most=MAX_BOOTSTRAPS)
    bins = Bins(stars.z, edges, min_stars)
    load = components * int(bins.counts.max())
    checks.count("components × the stars in the fullest bin", load, most=2 * _BATCH)
    blind = stars.direction * ~stars.has_radial_velocity[:, None]
    noise = stars.covariance[:, *_UPPER]
    rows = np.column_stack([stars.velocity, noise, blind, np.ones(len(stars))])
    hidden = np.zeros(bins.size, bool)
    for i in bins.kept:
        hidden[i] = _leverage(blind[bins.index == i]) < LEAST_LEVERAGE - 1e-6
    bins.leave_out(hidden, "too little of W is seen without more stars or radial velocities")

    # A stream for each bin, so that leaving one out does not change the others.
    streams = np.random.default_rng(rng).spawn(bins.size)
    fits = np.zeros((bins.size, 1 + bootstraps, 3))
    with bar(len(bins.kept) * bootstraps, "bootstrap", "fit", progress) as shown:
        for i in bins.kept:
            members = rows[bins.index == i]
            start, floor = _start(members, components)
            best, converged = _fit(members, start, floor)
            fits[i, 0] = *_moments(best), converged
            for draw in range(1, 1 + bootstraps):
                mixture, converged = _fit(_resample(members, streams[i]), best, floor)
                fits[i, draw] = *_moments(mixture), converged
                shown.update()
    mean, variance, settled = np.moveaxis(fits, 2, 0)
    if slow := [i for i in bins.kept if not settled[i, 0] or settled[i].mean() < 0.9]:
        warnings.warn(
            f"The mixture had not settled after {MAX_ROUNDS:,} rounds in the bins that start at "
            f"z = {', '.join(f'{z:.3g}' for z in bins.edges[slow])}. Use fewer components.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Profile(
        bins,
        physical=True,
        v2=bins.constraint(MeanV2, variance[:, 0], variance[:, 1:].std(axis=1, ddof=1)),
        mean_v=bins.constraint(MeanV, mean[:, 0], mean[:, 1:].std(axis=1, ddof=1)),
    )


def _leverage(blind: Array) -> float:
    """How many stars with a known W would measure σ_z² as well, were the velocities isotropic.

    Proper motions in one field, or near a Galactic pole, cannot tell W from U and V. The fit would
    then stay near its start in every bootstrap, and so claim a small error.
    """
    seen = (np.eye(3) - blind[:, :, None] * blind[:, None, :]).reshape(-1, 9)
    information = (seen.T @ seen).reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)
    return float(1 / np.linalg.inv(information + 1e-6 * np.eye(9))[8, 8])


def _start(members: Array, components: int) -> tuple[Array, float]:
    """Nested round Gaussians on a scale that outliers do not set, and a floor on the variance."""
    centre = np.median(members[:, MEAN:COVARIANCE], axis=0)
    scale = np.median(np.sum((members[:, MEAN:COVARIANCE] - centre) ** 2, axis=1)) / 2 + 1e-6
    mixture = np.empty((components, MIXTURE_COLUMNS))
    mixture[:, MEAN:COVARIANCE] = centre
    mixture[:, COVARIANCE:AMPLITUDE] = np.outer(
        scale * np.geomspace(0.7, 4, components), np.eye(3)[_UPPER]
    )
    mixture[:, AMPLITUDE] = 1 / components
    return mixture, 1e-3 * scale


def _resample(members: Array, random: np.random.Generator) -> Array:
    """A bootstrap sample, with repeats as weights, which saves a third of the work."""
    repeats = np.bincount(random.integers(len(members), size=len(members)), minlength=len(members))
    sample = members[repeats > 0]
    sample[:, WEIGHT] = repeats[repeats > 0]
    return sample


def _fit(members: Array, start: Array, floor: float) -> tuple[Array, bool]:
    mixtures, scratch = np.stack([start] * 4), np.empty((len(start), SCRATCH))
    rounds = int(np.clip(_BATCH // (len(members) * len(start)), 1, MAX_ROUNDS))
    batches = range(0, MAX_ROUNDS, rounds)
    converged = any(improve(members, mixtures, scratch, rounds, TOLERANCE, floor) for _ in batches)
    return mixtures[0], converged


def _moments(mixture: Array) -> tuple[float, float]:
    """The mean and variance of W."""
    means, variances, amplitudes = mixture[:, [_MEAN_W, _VARIANCE_W, AMPLITUDE]].T
    mean = amplitudes @ means
    return float(mean), float(amplitudes @ (variances + (means - mean) ** 2))
