"""The smooth prior on a sphere's f(E, L), as three functions of the orbit's size.

x is ln of the circular radius of an orbit's energy, over the half-light radius, and η is its L over
that circular orbit's. Then f = N(x) A(x, η) / (2π L_circular)³, where A averages to 1 over η. So N
is close to the stars in a unit of x whatever the potential and the anisotropy, which keeps the
posterior nearly round.

N has free slopes at both ends, times a Gaussian process. A = (η² + core)^-b (1 + κ η²)^-3: alone, b
is the anisotropy β, and κ removes the near-circular orbits, as the Osipkov-Merritt and Michie forms
do. Both b and ln κ are processes too, so β(r) is free.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit

from ..checks import Array
from ..model.priors import LEVEL_WIDTH, GaussianProcess
from .phase_space import CORE, CUT_POWER

INNER_SLOPE, OUTER_SLOPE, SLOPE_WIDTH = 3.8, 2.3, 0.5  # medians of |d ln N / dx|, and a width in ln
BIAS_WIDTH, BIAS_WIGGLE = 0.5, 0.35  # the last is relative to the process
_ANISOTROPY_TERMS = 6
_TAPER = 0.9  # in x below the last site: larger orbits would leave the grid, and so fade out
_ETA, _ETA_WEIGHTS = np.polynomial.legendre.leggauss(12)
_ETA2 = ((_ETA + 1) / 2) ** 4  # squared twice over, which crowds the nodes toward radial orbits
_ETA_WEIGHTS = _ETA_WEIGHTS * 2 * ((_ETA + 1) / 2) ** 3
_LOG_ETA2 = np.log(_ETA2 + CORE)
_INNER, _OUTER = 1, 2  # the places of the slopes among the coefficients


class AnisotropyPrior(NamedTuple):
    """The means and standard deviations that set how radial the orbits may be."""

    bias: float  # the mean of b
    cut: tuple[float, float]  # of ln κ at the half-light radius
    cut_slope: tuple[float, float]  # of its rise with x


NEARLY_ISOTROPIC = AnisotropyPrior(-0.1, (-3.0, 2.0), (1.0, 1.0))
# A few stars say little about β, so its intervals are mostly the prior's. They have to take in the
# radial outskirts of an Osipkov-Merritt system, whose ln κ rises with x at a slope of 3 or 4.
BROAD = AnisotropyPrior(-0.2, (-1.0, 2.3), (2.2, 1.8))


class Shapes:
    """ln(N / normaliser), b and ln κ at `x`, for one population of about `total` stars."""

    def __init__(
        self, x: Array, label: Array, total: float, process: GaussianProcess, prior: AnisotropyPrior
    ) -> None:
        (cut, cut_width), (cut_slope, cut_slope_width) = prior.cut, prior.cut_slope
        smooth, one = process.basis(label), np.ones((x.size, 1))
        some = smooth[:, :_ANISOTROPY_TERMS]
        self.inner, self.outer = log_expit(2 * x) / 2, log_expit(-2 * x) / 2
        blocks = [
            np.hstack([np.zeros((x.size, 3)), smooth]),
            np.hstack([BIAS_WIDTH * one, BIAS_WIGGLE * some]),
            np.hstack([cut_width * one, cut_slope_width * x[:, None], some[:, :-2]]),
        ]
        ends = np.cumsum([block.shape[1] for block in blocks])
        self.size, self.linear = int(ends[-1]), np.zeros((len(blocks), x.size, ends[-1]))
        for row, block, end in zip(self.linear, blocks, ends, strict=True):
            row[:, end - block.shape[1] : end] = block
        self.log_total = np.log(total / (x[1] - x[0]))
        level = log_expit((x[-1] - _TAPER - x) * 8)
        self.mean = np.array([level, np.full(x.size, prior.bias), cut + cut_slope * x])
        self.centred_on_data = np.arange(self.size) == 0

    def isotropic(self) -> Any:
        """The coefficients of the prior's own N, with next to no anisotropy."""
        target = np.zeros(self.mean.shape)
        _, bias, log_cut = self.mean
        target[1:] = -bias, -8 - log_cut
        return np.linalg.lstsq(self.linear.reshape(-1, self.size), target.ravel(), rcond=1e-3)[0]

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        """The three functions, (3, x), and their slopes by the coefficients, (3, x, size)."""
        values, slopes = self.mean + self.linear @ coefficients, self.linear.copy()
        (level, bias, log_cut), (by_level, by_bias, by_cut) = values, slopes
        for place, median, shape in (
            (_INNER, INNER_SLOPE, self.inner),
            (_OUTER, OUTER_SLOPE, self.outer),
        ):
            term = median * np.exp(SLOPE_WIDTH * coefficients[place]) * shape
            level += term
            by_level[:, place] = SLOPE_WIDTH * term
        # Only the first coefficient changes the number of stars, which the data fix so well.
        shares = np.exp(level - level.max())
        level += self.log_total + LEVEL_WIDTH * coefficients[0] - level.max() - np.log(shares.sum())
        by_level -= shares @ by_level / shares.sum()
        by_level[:, 0] = LEVEL_WIDTH
        kept = 1 / (1 + np.exp(log_cut)[:, None] * _ETA2)
        terms = _ETA_WEIGHTS * np.exp(-bias[:, None] * _LOG_ETA2) * kept**CUT_POWER
        mean = terms.sum(axis=1)
        level -= np.log(mean)
        by_level += (terms @ _LOG_ETA2 / mean)[:, None] * by_bias
        by_level += (CUT_POWER * np.sum(terms * (1 - kept), axis=1) / mean)[:, None] * by_cut
        return values, slopes
