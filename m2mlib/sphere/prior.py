"""The smooth prior on a sphere's f(E, L), as three functions of the size of an orbit.

Let r_c and L_c be the radius and angular momentum of the circular orbit of energy E. With
x = ln(r_c / half-light radius) and η = L / L_c,

    f = N(x) A(x, η) / [Ā(x) (2π L_c)³],    A = (η² + 0.01)^-b(x) (1 + κ(x) η²)^-3,

where Ā = ∫ A dη² is the mean of A over the orbits of one energy. So N is close to the number of
stars in a unit of x, whatever the potential and the anisotropy. That keeps the posterior's
coefficients nearly uncorrelated.

N is a double power law in r_c with free slopes, times the exponential of a Gaussian process. With
κ = 0, a constant b is the anisotropy β. κ removes the near-circular orbits, as the Osipkov-Merritt
and Michie forms do. Both b and ln κ carry Gaussian processes too, so β(r) is free.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_expit

from ..checks import Array
from ..model.priors import LEVEL_WIDTH, GaussianProcess
from .grid import Grid
from .phase_space import ETA2_SOFTENING, KAPPA_POWER
from .scales import PlummerFit

# The priors on |d ln N / dx| at the two ends are log-normal, with these medians and this width.
_MEDIAN_SLOPES, _SLOPE_WIDTH = np.array([3.8, 2.3]), 0.5
_BETA_WIDTH = 0.5  # the standard deviation of the constant part of b
_BETA_AMPLITUDE = 0.35  # of the Gaussian process in b, relative to that in ln N
_BETA_MODES = 6  # the most modes of the process that b uses; ln κ uses two fewer
_TAPER = 0.9  # N falls to zero this far below the largest x, as larger orbits would leave the grid
_TOTAL, _SLOPES = 0, slice(1, 3)  # where the number of stars and the slopes are in the coefficients

# The quadrature for Ā is Gauss-Legendre in t = √η, which crowds the nodes toward radial orbits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_ETA2 = ((_NODES + 1) / 2) ** 4
_ETA2_WEIGHTS = _WEIGHTS * 2 * ((_NODES + 1) / 2) ** 3
_LOG_SOFTENED_ETA2 = np.log(_ETA2 + ETA2_SOFTENING)


class AnisotropyPrior(NamedTuple):
    """The Gaussian priors that set how radial the orbits may be."""

    beta: float  # the mean of b
    log_kappa: float  # the mean of ln κ at the half-light radius
    log_kappa_width: float
    kappa_slope: float  # the mean of d ln κ / dx
    kappa_slope_width: float


NEARLY_ISOTROPIC = AnisotropyPrior(-0.1, -3.0, 2.0, 1.0, 1.0)
# A few stars say little about β, so its intervals are mostly the prior's. They have to take in the
# radial outskirts of an Osipkov-Merritt system, whose ln κ rises with x at a slope of 3 or 4.
BROAD = AnisotropyPrior(-0.2, -1.0, 2.3, 2.2, 1.8)


class Functions(NamedTuple):
    """ln(N / Ā), b and ln κ of one population."""

    values: Array  # (3, x)
    jacobian: Array  # (3, x, coefficients) their derivatives by the population's coefficients


class PopulationPrior:
    """Turns `size` coefficients c, which have unit Gaussian priors, into one population's f.

    The three functions are `mean` + `basis` @ c, apart from the slopes and normalisation of N.
    The coefficients are, in order:

    - for N: the number of stars, the inner and outer slopes, and the modes of the process;
    - for b: a constant, and modes;
    - for ln κ: a constant, a slope in x, and modes.

    Parameters
    ----------
    grid : Grid
        The functions are evaluated where r_c is each of the grid's table radii.
    plummer : PlummerFit
        Gives the population's half-light radius, and the median of its number of stars.
    process : GaussianProcess
        Its labels run from 0 at the first x to 1 at the last.
    anisotropy : AnisotropyPrior
    """

    def __init__(
        self, grid: Grid, plummer: PlummerFit, process: GaussianProcess, anisotropy: AnisotropyPrior
    ) -> None:
        x = grid.log_table_radii - np.log(plummer.radius)
        modes = process.basis((x - x[0]) / np.ptp(x))
        one = np.ones(x.size)
        beta_modes = modes[:, :_BETA_MODES]
        kappa_trend = anisotropy.log_kappa_width * one, anisotropy.kappa_slope_width * x
        self.basis = block_diag(
            np.column_stack([np.zeros((x.size, _SLOPES.stop)), modes]),
            np.column_stack([_BETA_WIDTH * one, _BETA_AMPLITUDE * beta_modes]),
            np.column_stack([*kappa_trend, beta_modes[:, :-2]]),
        ).reshape(3, x.size, -1)
        log_taper = log_expit((x[-1] - _TAPER - x) * 8)
        log_kappa = anisotropy.log_kappa + anisotropy.kappa_slope * x
        self.mean = np.array([log_taper, anisotropy.beta * one, log_kappa])
        # The first column tends to x at small radii, and the second to -x at large radii.
        self.power_laws = np.column_stack([log_expit(2 * x), log_expit(-2 * x)]) / 2
        self.log_total = np.log(
            plummer.total / (x[1] - x[0])
        )  # of the sum of N over the values of x
        self.size = self.basis.shape[-1]
        self.centred_on_data = np.arange(self.size) == _TOTAL

    def isotropic(self) -> Array:
        """The coefficients that keep the median N, and come closest to b = 0 and ln κ = -8."""
        _, beta, log_kappa = self.mean
        change = np.concatenate([np.zeros(beta.size), -beta, -8 - log_kappa])
        return np.linalg.lstsq(self.basis.reshape(-1, self.size), change, rcond=1e-3)[0]

    def functions(self, coefficients: Array) -> Functions:
        """ln(N / Ā), b and ln κ at each x, and their derivatives by the `coefficients`."""
        result = Functions(self.mean + self.basis @ coefficients, self.basis.copy())
        # These are views, so the steps below change `result` in place.
        log_n, beta, log_kappa = result.values
        dlog_n, dbeta, dlog_kappa = result.jacobian

        # Multiply N by the double power law.
        slopes = _MEDIAN_SLOPES * np.exp(_SLOPE_WIDTH * coefficients[_SLOPES])
        log_n += self.power_laws @ slopes
        dlog_n[:, _SLOPES] = _SLOPE_WIDTH * self.power_laws * slopes

        # Normalise N, so that only one coefficient changes the number of stars, which the data fix.
        log_n -= log_n.max()
        n = np.exp(log_n)
        log_n += self.log_total + LEVEL_WIDTH * coefficients[_TOTAL] - np.log(n.sum())
        dlog_n -= n @ dlog_n / n.sum()
        dlog_n[:, _TOTAL] = LEVEL_WIDTH

        # Divide N by Ā. The integrand has the shape (x, η).
        kappa_factor = 1 / (1 + np.exp(log_kappa)[:, None] * _ETA2)
        beta_factor = np.exp(-beta[:, None] * _LOG_SOFTENED_ETA2)
        integrand = _ETA2_WEIGHTS * beta_factor * kappa_factor**KAPPA_POWER
        mean = integrand.sum(axis=1)
        dlog_mean_dbeta = -(integrand @ _LOG_SOFTENED_ETA2) / mean
        dlog_mean_dlog_kappa = KAPPA_POWER * np.vecdot(integrand, kappa_factor - 1) / mean
        log_n -= np.log(mean)
        dlog_n -= dlog_mean_dbeta[:, None] * dbeta + dlog_mean_dlog_kappa[:, None] * dlog_kappa
        return result


def functions_of(priors: list[PopulationPrior], coefficients: Array) -> list[Functions]:
    """Each population's functions. `coefficients` starts with those of each population in turn."""
    size = priors[0].size
    return [each.functions(coefficients[p * size :][:size]) for p, each in enumerate(priors)]
