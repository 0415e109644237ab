"""From mass on the grid to the likelihood of each star's velocity, and back for its gradient.

At a few radii, the model's distribution of one component of velocity is fitted, by least squares,
with pairs of Gaussians at ±u_k that have the widths h_k:

    p(v | R) = Σ_k a_k(R) [N(v; u_k, h_k²) + N(v; -u_k, h_k²)] / 2.

The a_k are linear in the mass, and are interpolated in ln R to each star. The star's error e then
only changes each variance to h_k² + e², and the system's own velocity only shifts v.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..checks import Array
from . import mixture
from .constraints import COMPONENTS
from .grid import DIRECTIONS, Grid, lagrange
from .mixture import LOG_DISPERSION, LOG_ODDS, SYSTEMIC
from .projection import Projection, velocity_matrix
from .star_velocities import StarVelocities

_RING_STEP = 0.4  # in ln R
# The spacing of the u_k, in the grid's dispersions, grows from the first of these to the last.
_FINEST, _GROWTH, _COARSEST = 0.07, 0.25, 0.4
_WIDTH = 0.75  # h_k over that spacing, at which the sum of equal Gaussians is flat to 1e-4
_REACH = 6.0  # standard deviations beyond the last Gaussian, past which a star cannot be a member
# The standard deviations of the nuisances' priors, which are centred on the rough mixture.
_SYSTEMIC_PRIOR = 5.0  # in standard errors of the mean
_LOG_ODDS_PRIOR, _CLEAN_LOG_ODDS_PRIOR = 2.0, 1.0
# For each Gaussian of a foreground. That of its mean is its own width.
_LOG_WIDTH_PRIOR, _COMPONENT_LOG_ODDS_PRIOR = 0.4, 1.0


class Evaluation(NamedTuple):
    """The stars' likelihood for one model, with what its gradient needs."""

    likelihood: mixture.Likelihood
    systemic: float
    totals: Array  # (rings, 1) Σ_k of the a_k before they are normalised
    amplitudes: Array  # (rings, k) the normalised a_k
    pairs: Array  # (stars near the system's velocity, k) each pair of Gaussians at their velocities
    dmember_dsystemic: Array  # ∂ p_member / ∂ systemic, for those stars


def ring_radii(c: StarVelocities) -> Array:
    """Where the distribution of velocities is computed. A star beyond them takes the nearest."""
    inner, outer = c.member_radii
    count = int(np.log(outer / inner) / _RING_STEP) + 2
    # Cubic interpolation needs one more at each end.
    return inner * np.exp(_RING_STEP * np.arange(-1, count + 1))


def nuisance_scales(c: StarVelocities) -> Array:
    """The change in the mixture's parameters for each unit of each nuisance."""
    widths = np.zeros(c.rough.size)
    widths[SYSTEMIC] = _SYSTEMIC_PRIOR * c.mean_error if c.component == "los" else 0.0
    widths[LOG_ODDS] = _LOG_ODDS_PRIOR if c.has_foreground else _CLEAN_LOG_ODDS_PRIOR
    for mean, log_width, log_odds in mixture.components(c.rough):
        widths[mean], widths[log_width] = np.exp(c.rough[log_width]), _LOG_WIDTH_PRIOR
        if log_odds is not None:
            widths[log_odds] = _COMPONENT_LOG_ODDS_PRIOR
    assert not widths[LOG_DISPERSION]  # f takes its place
    return np.diag(widths)[:, widths > 0]


def _basis(grid: Grid) -> tuple[Array, Array]:
    """The u_k and the h_k, in km/s."""
    centres, spacings = [0.0], [_FINEST]
    while centres[-1] * grid.sigma < grid.speeds[-1]:
        centres.append(centres[-1] + spacings[-1])
        spacings.append(min(_FINEST + _GROWTH * centres[-1], _COARSEST))
    return grid.sigma * np.array(centres), grid.sigma * _WIDTH * np.array(spacings)


class StarLikelihood:
    """The likelihood of the stars of `c`, for masses on `grid`. `size` counts its nuisances."""

    def __init__(self, grid: Grid, c: StarVelocities, populations: int) -> None:
        self.c, self.mix, self.scales = c, c.mix(populations), nuisance_scales(c)
        self.size = self.scales.shape[1]
        self.centres, self.widths = centres, widths = _basis(grid)
        degrees, radii = np.arange(0, 2 * DIRECTIONS, 2), ring_radii(c)

        # Least squares: a = G⁻¹ ∫ p(v) pair(v) dv, where G holds the pairs' overlaps.
        pairs = (
            partial(mixture.gaussian_pair, centre=u, variance=h**2)
            for u, h in zip(centres, widths, strict=True)
        )
        overlaps = mixture.gaussian_pair(
            centres[:, None], centres, widths[:, None] ** 2 + widths**2
        )
        by_speed = np.stack([velocity_matrix(grid, pair, degrees) for pair in pairs], axis=2)
        rings = [(R, 1e-3 * R, 1.0, 0.0, COMPONENTS.index(c.component)) for R in radii]
        self.projection = Projection(grid, rings, by_speed @ np.linalg.inv(overlaps), degrees)

        variances = widths**2 + c.error[:, None] ** 2
        reach = centres[-1] + _REACH * (np.sqrt(variances[:, -1]) + c.mean_error)
        self.near = near = np.flatnonzero(np.abs(c.value - c.rough[SYSTEMIC]) < reach)
        self.precisions = 1 / variances[near]
        self.heights = np.sqrt(self.precisions / (2 * np.pi)) / 2
        places = np.log(c.R[near] / radii[0]) / _RING_STEP
        self.interpolation = lagrange(np.clip(places, 1, radii.size - 2), radii.size)

    def __call__(self, masses: Array, nuisances: Array) -> Evaluation:
        """For `masses` of shape (populations, *grid.shape)."""
        c, parameters = self.c, self.c.rough + self.scales @ nuisances
        seen = np.einsum("p,prk->rk", self.mix, self.projection(masses))
        totals = np.maximum(seen.sum(axis=1, keepdims=True), 1e-290)
        amplitudes = seen / totals
        at_stars = self.interpolation @ amplitudes

        v = (c.value[self.near] - parameters[SYSTEMIC])[:, None]
        pairs, slopes = np.zeros((2, *self.precisions.shape))
        for offset in v - self.centres, v + self.centres:
            scaled = offset * self.precisions
            gaussians = self.heights * np.exp(-0.5 * offset * scaled)
            pairs += gaussians
            slopes += gaussians * scaled
        member = np.zeros(len(c))
        # The fitted sum can dip below zero in the far wings, where the model has next to no stars.
        member[self.near] = np.maximum(np.vecdot(at_stars, pairs), 0)

        other = mixture.other_density(c.value, c.error, c.outliers, parameters)
        found = mixture.likelihood(member, other, c.log_odds, parameters)
        dmember_dsystemic = np.vecdot(at_stars, slopes)
        return Evaluation(found, parameters[SYSTEMIC], totals, amplitudes, pairs, dmember_dsystemic)

    def gradient(self, found: Evaluation) -> tuple[Array, Array]:
        """Of Σ weight ln L: by each population's masses, and by the nuisances."""
        weight, likelihood = self.c.weight, found.likelihood
        dlnL_dmember = (weight * likelihood.dlnL_dmember_density * (likelihood.membership > 0))[
            self.near
        ]
        dlnL_dparameters = likelihood.dlnL_dparameters @ weight
        dlnL_dparameters[SYSTEMIC] = dlnL_dmember @ found.dmember_dsystemic
        dlnL_damplitudes = self.interpolation.T @ (dlnL_dmember[:, None] * found.pairs)
        mean = np.vecdot(dlnL_damplitudes, found.amplitudes)[:, None]
        dlnL_dmasses = self.projection.transpose((dlnL_damplitudes - mean) / found.totals)
        return np.multiply.outer(self.mix, dlnL_dmasses), dlnL_dparameters @ self.scales

    def dispersions(self, found: Evaluation) -> Array:
        """The model's dispersion at each of the `ring_radii`."""
        return np.sqrt(np.maximum(found.amplitudes @ (self.centres**2 + self.widths**2), 0))
