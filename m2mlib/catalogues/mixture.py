"""A mixture of Gaussians in (U, V, W), fitted to noisy velocities that may lack a component."""

from typing import Any

import numpy as np

from ..checks import Array
from ..progress import Tick
from ._xd import AMPLITUDE, COVARIANCE, MEAN, MIXTURE_COLUMNS, SCRATCH, improve
from .stars import Stars

MAX_COMPONENTS = 8
MAX_ROUNDS = 2000
TOLERANCE = 1e-4  # in the log likelihood of a whole bin, where 0.5 is one standard error
LEAST_LEVERAGE = 10
BATCH = 1_000_000  # stars × components × rounds between chances to hear Ctrl-C
UPPER = np.triu_indices(3)
MEAN_W, VARIANCE_W = MEAN + 2, COVARIANCE + 5  # the last entry of each


def blind_directions(stars: Stars, which: Any) -> Array:
    """The direction in which each star's velocity is not measured, or zeros."""
    return stars.direction[which] * ~stars.has_radial_velocity[which, None]


def rows_of(velocity: Array, covariance: Array, blind: Array, weights: Any = 1.0) -> Array:
    """Stars as the compiled fit takes them."""
    return np.column_stack(
        [velocity, covariance[:, *UPPER], blind, np.broadcast_to(weights, len(blind))]
    )


def leverage(blind: Array) -> float:
    """How many stars with a known W would measure σ_z² as well, were the velocities isotropic.

    Proper motions in one field, or near a Galactic pole, cannot tell W from U and V. The fit would
    then stay near its start in every bootstrap, and so claim a small error.
    """
    seen = (np.eye(3) - blind[:, :, None] * blind[:, None, :]).reshape(-1, 9)
    information = (seen.T @ seen).reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)
    return float(1 / np.linalg.inv(information + 1e-6 * np.eye(9))[8, 8])


def first_mixture(members: Array, components: int) -> tuple[Array, float]:
    """Nested round Gaussians on a scale that outliers do not set, and a floor on the variance."""
    centre = np.median(members[:, MEAN:COVARIANCE], axis=0)
    scale = np.median(np.sum((members[:, MEAN:COVARIANCE] - centre) ** 2, axis=1)) / 2 + 1e-6
    mixture = np.empty((components, MIXTURE_COLUMNS))
    mixture[:, MEAN:COVARIANCE] = centre
    mixture[:, COVARIANCE:AMPLITUDE] = np.outer(
        scale * np.geomspace(0.7, 4, components), np.eye(3)[UPPER]
    )
    mixture[:, AMPLITUDE] = 1 / components
    return mixture, 1e-3 * scale


def fit_mixture(members: Array, start: Array, floor: float, tick: Tick = int) -> tuple[Array, bool]:
    mixtures, scratch = np.stack([start] * 4), np.empty((len(start), SCRATCH))
    rounds = int(np.clip(BATCH // (len(members) * len(start)), 1, MAX_ROUNDS))
    for _ in range(0, MAX_ROUNDS, rounds):
        if improve(members, mixtures, scratch, rounds, TOLERANCE, floor):
            return mixtures[0], True
        tick(rounds)
    return mixtures[0], False
