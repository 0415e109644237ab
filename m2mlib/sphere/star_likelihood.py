"""From mass on the grid to the likelihood of each star's velocity, and back for its gradient.

At a few radii, the model's distribution of one component of velocity is fitted, by least squares,
with pairs of Gaussians at ±u_k that have the widths h_k:

    p(v | R) = Σ_k a_k(R) [N(v; u_k, h_k²) + N(v; -u_k, h_k²)] / 2.

The a_k are linear in the mass, and are interpolated in ln R to each star. The star's error e then
only changes each variance to h_k² + e², and the system's own velocity only shifts v.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..checks import Array
from . import mixture
from .grid import DIRECTIONS, Grid, cubic_interpolation
from .mixture import LOG_DISPERSION, LOG_ODDS, SYSTEMIC
from .projection import Projection, Ring, velocity_matrix
from .star_velocities import StarVelocities

_RING_STEP = 0.4  # in ln R
# The spacing of the u_k, in the grid's dispersions, is min(finest + growth × u_k, coarsest).
_FINEST, _GROWTH, _COARSEST = 0.07, 0.25, 0.4
_WIDTH = 0.75  # h_k over that spacing, at which the sum of equal Gaussians is flat to 1e-4
_REACH = 6.0  # standard deviations beyond the last Gaussian, past which a star cannot be a member
# The standard deviations of the nuisances' priors, which are centred on the rough mixture.
_SYSTEMIC_PRIOR = 5.0  # in standard errors of the mean
_LOG_ODDS_PRIOR, _CLEAN_LOG_ODDS_PRIOR = 2.0, 1.0
# For each Gaussian of a foreground. The prior on its mean is as wide as the Gaussian itself.
_LOG_WIDTH_PRIOR, _COMPONENT_LOG_ODDS_PRIOR = 0.4, 1.0


class Evaluation(NamedTuple):
    """The stars' likelihood for one model, with what its gradient needs."""

    likelihood: mixture.Likelihood
    systemic: float
    totals: Array  # (rings, 1) Σ_k of the a_k before they are normalised
    amplitudes: Array  # (rings, k) the normalised a_k
    pairs: Array  # (stars near the system's velocity, k) each pair of Gaussians, at each star
    dmember_dsystemic: Array  # ∂ p_member / ∂ systemic, for the same stars


def ring_radii(c: StarVelocities) -> Array:
    """The radii at which the a_k are computed. A star beyond these radii takes the nearest."""
    inner, outer = c.member_radii
    count = int(np.log(outer / inner) / _RING_STEP) + 2
    # Cubic interpolation needs one more at each end.
    return inner * np.exp(_RING_STEP * np.arange(-1, count + 1))


def nuisance_scales(c: StarVelocities) -> Array:
    """The matrix S in: the mixture's parameters = `c.rough` + S @ (the nuisance parameters)."""
    widths = np.zeros(c.rough.size)
    widths[SYSTEMIC] = _SYSTEMIC_PRIOR * c.mean_error if c.component == "los" else 0.0
    widths[LOG_ODDS] = _LOG_ODDS_PRIOR if c.has_foreground else _CLEAN_LOG_ODDS_PRIOR
    for mean, log_width, log_odds in mixture.components(c.rough):
        widths[mean], widths[log_width] = np.exp(c.rough[log_width]), _LOG_WIDTH_PRIOR
        if log_odds is not None:
            widths[log_odds] = _COMPONENT_LOG_ODDS_PRIOR
    assert not widths[LOG_DISPERSION]  # f gives the members' dispersion
    return np.diag(widths)[:, widths > 0]


def _basis(grid: Grid) -> tuple[Array, Array]:
    """The centres u_k and the widths h_k of the pairs of Gaussians, in km/s."""
    centres, spacings = [0.0], [_FINEST]
    while centres[-1] * grid.sigma < grid.speeds[-1]:
        centres.append(centres[-1] + spacings[-1])
        spacings.append(min(_FINEST + _GROWTH * centres[-1], _COARSEST))
    return grid.sigma * np.array(centres), grid.sigma * _WIDTH * np.array(spacings)


def _projection_to_amplitudes(grid: Grid, c: StarVelocities) -> Projection:
    """The linear map from masses on the grid to the a_k at the `ring_radii`, not yet normalised.

    The least-squares amplitudes are a = G⁻¹ b. Here b_k = ∫ p(v) g_k(v) dv for the pair of
    Gaussians g_k, and G_jk = ∫ g_j(v) g_k(v) dv.
    """
    centres, widths = _basis(grid)
    degrees = np.arange(0, 2 * DIRECTIONS, 2)
    matrices = [
        velocity_matrix(grid, partial(mixture.gaussian_pair, centre=u, variance=h**2), degrees)
        for u, h in zip(centres, widths, strict=True)
    ]
    overlaps = mixture.gaussian_pair(centres[:, None], centres, widths[:, None] ** 2 + widths**2)
    thin_rings = [Ring(R, 1e-3 * R, 1.0, 0.0, c.component) for R in ring_radii(c)]
    return Projection(grid, thin_rings, np.stack(matrices, 2) @ np.linalg.inv(overlaps), degrees)


class StarLikelihood:
    """The likelihood of the velocities of some `stars`, as a function of the masses on `grid`."""

    def __init__(self, grid: Grid, stars: StarVelocities, populations: int) -> None:
        self.stars = stars
        self.mix = stars.mix(populations)
        self.nuisance_scales = nuisance_scales(stars)
        self.centres, self.widths = _basis(grid)
        self.projection = _projection_to_amplitudes(grid, stars)

        # Only the stars `near` the system's velocity can be members, so only they need the a_k.
        variances = self.widths**2 + stars.error[:, None] ** 2
        reach = self.centres[-1] + _REACH * (np.sqrt(variances[:, -1]) + stars.mean_error)
        self.near = np.flatnonzero(np.abs(stars.value - stars.rough[SYSTEMIC]) < reach)
        self.precisions = 1 / variances[self.near]
        self.heights = np.sqrt(self.precisions / (2 * np.pi)) / 2  # of each Gaussian of a pair
        radii = ring_radii(stars)
        index = np.log(stars.R[self.near] / radii[0]) / _RING_STEP
        self.interpolation = cubic_interpolation(np.clip(index, 1, radii.size - 2), radii.size)

    def __call__(self, masses: Array, nuisances: Array) -> Evaluation:
        """Each star's L of `mixture.py`, with p_member = p(v - systemic | R) as defined above.

        `masses` holds each population's masses on the grid.
        """
        stars = self.stars
        parameters = stars.rough + self.nuisance_scales @ nuisances
        unnormalised = np.einsum("p,prk->rk", self.mix, self.projection(masses))
        totals = np.maximum(unnormalised.sum(axis=1, keepdims=True), 1e-290)
        amplitudes = unnormalised / totals
        amplitudes_at_stars = self.interpolation @ amplitudes

        v = (stars.value[self.near] - parameters[SYSTEMIC])[:, None]
        pairs, dpairs_dsystemic = np.zeros((2, *self.precisions.shape))
        for offset in v - self.centres, v + self.centres:
            offset_over_variance = offset * self.precisions
            gaussians = self.heights * np.exp(-0.5 * offset * offset_over_variance)
            pairs += gaussians
            dpairs_dsystemic += gaussians * offset_over_variance
        member = np.zeros(len(stars))
        # The fitted sum can dip below zero in the far wings, where the model has next to no stars.
        member[self.near] = np.maximum(np.vecdot(amplitudes_at_stars, pairs), 0)
        dmember_dsystemic = np.vecdot(amplitudes_at_stars, dpairs_dsystemic)

        other = mixture.other_density(stars.value, stars.error, stars.outliers, parameters)
        likelihood = mixture.likelihood(member, other, stars.log_odds, parameters)
        systemic = parameters[SYSTEMIC]
        return Evaluation(likelihood, systemic, totals, amplitudes, pairs, dmember_dsystemic)

    def gradient(self, at: Evaluation) -> tuple[Array, Array]:
        """The gradients of Σ weight ln L, by each population's masses and by the nuisances."""
        weight, likelihood = self.stars.weight, at.likelihood
        unclipped = likelihood.membership > 0
        dlnL_dmember = (weight * likelihood.dlnL_dmember_density * unclipped)[self.near]
        dlnL_dparameters = likelihood.dlnL_dparameters @ weight
        dlnL_dparameters[SYSTEMIC] = dlnL_dmember @ at.dmember_dsystemic
        dlnL_damplitudes = self.interpolation.T @ (dlnL_dmember[:, None] * at.pairs)
        # Raising one amplitude lowers all the normalised amplitudes of its ring.
        through_total = np.vecdot(dlnL_damplitudes, at.amplitudes)[:, None]
        dlnL_dmasses = self.projection.transpose((dlnL_damplitudes - through_total) / at.totals)
        return np.multiply.outer(self.mix, dlnL_dmasses), dlnL_dparameters @ self.nuisance_scales

    def dispersions(self, at: Evaluation) -> Array:
        """The model's dispersion at each of the `ring_radii`: σ² = Σ_k a_k (u_k² + h_k²)."""
        return np.sqrt(np.maximum(at.amplitudes @ (self.centres**2 + self.widths**2), 0))


def dispersion_at(c: StarVelocities, at_rings: Array, R: Array) -> Array:
    """The model's dispersion at the radii `R`, from those `at_rings` in `Fit.details`."""
    return np.interp(np.log(R), np.log(ring_radii(c)), at_rings)


def residuals(c: StarVelocities, details: Mapping[str, Array], k: int) -> Array:
    """(v - systemic) / √(σ(R)² + error²) for each probable member, and NaN for the other stars.

    `details` is as in `Fit`, and `k` is the place of `c` in the data.
    """
    spread = np.hypot(dispersion_at(c, details[f"dispersion_{k}"], c.R), c.error)
    scores = (c.value - details[f"systemic_{k}"]) / spread
    return np.where(details[f"membership_{k}"] > 0.5, scores, np.nan)
