"""Extreme deconvolution (Bovy, Hogg & Roweis 2011) of three-dimensional velocities.

The true velocities follow a mixture of Gaussians with amplitudes α, means m and covariances V.
Star i has the measured velocity w_i, with the error covariance S_i. The fit maximises

    ln L = Σ_i weight_i ln Σ_j α_j N(w_i | m_j, V_j + S_i)

by expectation-maximisation (EM). A star with no radial velocity has an infinite error along its
line of sight, which is called its unmeasured direction.

A symmetric matrix is held as its six entries xx, xy, xz, yy, yz, zz, so that rounding can never
make it asymmetric. The rows of the arrays are:

    stars       velocity (3), error covariance (6), unmeasured direction (3, or zeros), weight
    mixture     mean (3), covariance (6), amplitude
    workspace   for one star u (3), A - u uᵀ (6), χ² and the density, as in `_star_terms`; then
                the sums over all stars of the first nine (9), and of the responsibilities
"""

from typing import Any

import numpy as np

from ..checks import Array
from ..numerics.jit import entry_point, jit
from ..progress import Tick, no_tick

MAX_COMPONENTS = 8
MAX_ROUNDS = 2000
TOLERANCE = 1e-4  # in the log likelihood of a whole bin, where 0.5 is one standard error
BATCH = 1_000_000  # stars × components × rounds between chances to hear Ctrl-C
_LONGEST_EXTRAPOLATION = 256  # in EM steps

# Where each part starts in a row of a mixture, of the stars, and of the workspace.
MEAN, COVARIANCE, AMPLITUDE, MIXTURE_COLUMNS = 0, 3, 9, 10
_UNMEASURED, WEIGHT = 9, 12
_CHI2, _DENSITY, _SUMS, WORKSPACE_COLUMNS = 9, 10, 11, 21
_TERMS = 9  # the entries of u and of A - u uᵀ
MEAN_W, VARIANCE_W = MEAN + 2, COVARIANCE + 5
_UPPER = np.triu_indices(3)


def star_rows(velocity: Array, covariance: Array, unmeasured: Array, weights: Array) -> Array:
    """The array of stars that the fit takes."""
    return np.column_stack([velocity, covariance[:, *_UPPER], unmeasured, weights])


def covariances_of(mixture: Array) -> Array:
    """The covariance V of each component, in the shape (components, 3, 3)."""
    full = np.zeros((len(mixture), 3, 3))
    full[:, *_UPPER] = full.mT[:, *_UPPER] = mixture[:, COVARIANCE:AMPLITUDE]
    return full


def first_mixture(stars: Array, components: int) -> tuple[Array, float]:
    """Concentric isotropic Gaussians to start from, and a floor on their variances.

    The variances run from 0.7 s² to 4 s², where s² = median |w - median w|² / 2 resists outliers.
    """
    velocity = stars[:, MEAN:COVARIANCE]
    centre = np.median(velocity, axis=0)
    scale = np.median(np.sum((velocity - centre) ** 2, axis=1)) / 2 + 1e-6
    variances = scale * np.geomspace(0.7, 4, components)
    mixture = np.empty((components, MIXTURE_COLUMNS))
    mixture[:, MEAN:COVARIANCE] = centre
    mixture[:, COVARIANCE:AMPLITUDE] = np.outer(variances, np.eye(3)[_UPPER])
    mixture[:, AMPLITUDE] = 1 / components
    return mixture, 1e-3 * scale


def fit_mixture(
    stars: Array, start: Array, floor: float, tick: Tick = no_tick
) -> tuple[Array, bool]:
    """The mixture near `start` that maximises ln L, and whether the search for it converged."""
    mixtures = np.stack([start] * 4)
    workspace = np.empty((len(start), WORKSPACE_COLUMNS))
    rounds = int(np.clip(BATCH // (len(stars) * len(start)), 1, MAX_ROUNDS))
    for _ in range(0, MAX_ROUNDS, rounds):
        if _improve(stars, mixtures, workspace, rounds, TOLERANCE, floor):
            return mixtures[0], True
        tick(rounds)
    return mixtures[0], False


@entry_point
def _improve(
    stars: Array, mixtures: Array, workspace: Array, rounds: int, tolerance: float, floor: float
) -> bool:
    """Improve `mixtures[0]` in place for up to `rounds` rounds, and say whether it has converged.

    Plain EM is slow where components overlap, so this is SQUAREM (Varadhan & Roland 2008). A round
    takes two EM steps θ₀ → θ₁ → θ₂, extrapolates along them, and takes a third step from there. If
    that lowers the likelihood, the extrapolation is halved. The fit has converged once a round
    changes ln L by under `tolerance`. The other three `mixtures` are workspace.
    """
    theta0, theta1, theta2, trial = mixtures[0], mixtures[1], mixtures[2], mixtures[3]
    for _ in range(rounds):
        lnL_start = em_step(stars, theta0, theta1, workspace, floor)
        lnL_plain = em_step(stars, theta1, theta2, workspace, floor)
        lnL_trial = -np.inf
        length = _extrapolation_length(theta0, theta1, theta2)
        while length > 1 and not lnL_trial >= lnL_plain:  # in this form, NaN is a failure too
            if _extrapolate(theta0, theta1, theta2, length, trial):
                lnL_trial = em_step(stars, trial, trial, workspace, floor)
            length /= 2
        if not lnL_trial >= lnL_plain:
            lnL_trial = em_step(stars, theta2, trial, workspace, floor)
        for j in range(len(theta0)):
            for term in range(MIXTURE_COLUMNS):
                theta0[j, term] = trial[j, term]
        if abs(lnL_trial - lnL_start) < tolerance:
            return True
    return False


@jit
def _extrapolation_length(theta0: Array, theta1: Array, theta2: Array) -> float:
    """s = |θ₁ - θ₀| / |θ₂ - 2 θ₁ + θ₀|, rounded down to a power of two.

    The norms take each mean and covariance in units of its component's size. A length that varied
    smoothly would amplify rounding errors, so that results would depend on the processor.
    """
    first_squared = second_squared = 0.0  # of the first and second differences
    for j in range(len(theta0)):
        xx, _, _, yy, _, zz = _matrix(theta0[j], COVARIANCE)
        size = (xx + yy + zz) / 3
        for term in range(MIXTURE_COLUMNS):
            weight = 1 / size if term < COVARIANCE else 1 / size**2 if term < AMPLITUDE else 1.0
            first_squared += weight * (theta1[j, term] - theta0[j, term]) ** 2
            second = theta2[j, term] - 2 * theta1[j, term] + theta0[j, term]
            second_squared += weight * second**2
    length = 1.0
    while length < _LONGEST_EXTRAPOLATION and 4 * length**2 * second_squared < first_squared:
        length *= 2
    return length


@jit
def _extrapolate(theta0: Array, theta1: Array, theta2: Array, length: float, out: Array) -> bool:
    """Write θ₀ + 2 s (θ₁ - θ₀) + s² (θ₂ - 2 θ₁ + θ₀) to `out`, for the `length` s.

    Returns whether every amplitude is still positive, and every covariance positive definite.
    """
    for j in range(len(theta0)):
        for term in range(MIXTURE_COLUMNS):
            first, second = theta1[j, term] - theta0[j, term], theta2[j, term] - theta1[j, term]
            out[j, term] = theta0[j, term] + 2 * length * first + length**2 * (second - first)
        a, b, c, d, e, f = _matrix(out[j], COVARIANCE)
        determinant = a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d)
        if not (out[j, AMPLITUDE] > 0 and a > 0 and a * d > b * b and determinant > 0):
            return False
    return True


@entry_point
def em_step(stars: Array, start: Array, end: Array, workspace: Array, floor: float) -> float:
    """Write the mixture that is one EM step on from `start` to `end`. Return ln L of `start`."""
    log_likelihood = _expectation(stars, start, workspace)
    total = 0.0
    for j in range(len(start)):
        total += workspace[j, _SUMS + _TERMS]
    for j in range(len(start)):
        for term in range(MIXTURE_COLUMNS):
            end[j, term] = start[j, term]
        _maximisation(end[j], workspace[j, _SUMS:], total, floor)
    return log_likelihood


@jit
def _expectation(stars: Array, mixture: Array, workspace: Array) -> float:
    """Store Σ_i q u, Σ_i q (A - u uᵀ) and Σ_i q for each component, and return ln L.

    The responsibility of component j for star i is q = weight_i α_j N_ij / Σ_k α_k N_ik.
    """
    components = len(mixture)
    for j in range(components):
        for term in range(_SUMS, WORKSPACE_COLUMNS):
            workspace[j, term] = 0.0
    log_likelihood = 0.0
    for i in range(len(stars)):
        least_chi2 = np.inf  # taken out of the exponents, or an outlier would underflow them all
        for j in range(components):
            _star_terms(stars[i], mixture[j], workspace[j])
            least_chi2 = min(least_chi2, workspace[j, _CHI2])
        total = 0.0
        for j in range(components):
            workspace[j, _DENSITY] *= np.exp((least_chi2 - workspace[j, _CHI2]) / 2)
            total += workspace[j, _DENSITY]
        log_likelihood += stars[i, WEIGHT] * (np.log(total) - least_chi2 / 2)
        weight = stars[i, WEIGHT] / total
        for j in range(components):
            responsibility = weight * workspace[j, _DENSITY]
            for term in range(_TERMS):
                workspace[j, _SUMS + term] += responsibility * workspace[j, term]
            workspace[j, _SUMS + _TERMS] += responsibility
    return log_likelihood


@jit
def _star_terms(star: Array, component: Array, out: Array) -> None:
    """Store u = A r, A - u uᵀ, χ² = rᵀ A r and the peak density, for the residual r = w - m.

    With P = (V + S)⁻¹ and the unmeasured direction n, the precision is A = P - P n nᵀ P / nᵀ P n,
    and the peak density is α √(det P / nᵀ P n). If n is zero, they are P and α √(det P).
    """
    S, V = _matrix(star, COVARIANCE), _matrix(component, COVARIANCE)
    P, det_P = _invert(S[0] + V[0], S[1] + V[1], S[2] + V[2], S[3] + V[3], S[4] + V[4], S[5] + V[5])
    nx, ny, nz = star[_UNMEASURED], star[_UNMEASURED + 1], star[_UNMEASURED + 2]
    px, py, pz = _times(P, nx, ny, nz)
    nPn = px * nx + py * ny + pz * nz
    inverse_nPn = 1 / nPn if nPn > 0 else 1.0
    A = _minus_outer(P, inverse_nPn, px, py, pz)
    rx, ry, rz = star[0] - component[0], star[1] - component[1], star[2] - component[2]
    ux, uy, uz = _times(A, rx, ry, rz)
    out[0], out[1], out[2] = ux, uy, uz
    out[3], out[4], out[5], out[6], out[7], out[8] = _minus_outer(A, 1.0, ux, uy, uz)
    out[_CHI2] = ux * rx + uy * ry + uz * rz
    out[_DENSITY] = component[AMPLITUDE] * np.sqrt(det_P * inverse_nPn)


@jit
def _maximisation(component: Array, sums: Array, total: float, floor: float) -> None:
    """Update one component: m += V g, V += I floor / (Σ q + 1) - V H V, and α = Σ q / `total`.

    Here g = ⟨u⟩ and H = ⟨A - u uᵀ⟩ + g gᵀ, in means that are weighted by the responsibilities q.
    The variance `floor` stops a component from collapsing onto a few stars.
    """
    members = sums[_TERMS] + 1e-12  # a component that has lost its stars stays where it is
    for term in range(_TERMS):
        sums[term] /= members
    gx, gy, gz = sums[0], sums[1], sums[2]
    H = _minus_outer(_matrix(sums, COVARIANCE), -1.0, gx, gy, gz)
    V = _matrix(component, COVARIANCE)
    Vg = _times(V, gx, gy, gz)
    entry = COVARIANCE  # runs through the upper triangle, so each row starts on the diagonal
    for row, (x, y, z) in enumerate(((V[0], V[1], V[2]), (V[1], V[3], V[4]), (V[2], V[4], V[5]))):
        x, y, z = _times(H, x, y, z)
        row_of_VHV = _times(V, x, y, z)
        component[MEAN + row] += Vg[row]
        component[entry] += floor / (members + 1)
        for column in range(row, 3):
            component[entry] -= row_of_VHV[column]
            entry += 1
    component[AMPLITUDE] = members / total


@jit
def _matrix(row: Array, at: int) -> Any:
    """The symmetric matrix whose six entries start at `row[at]`."""
    return row[at], row[at + 1], row[at + 2], row[at + 3], row[at + 4], row[at + 5]


@jit
def _times(m: Any, x: float, y: float, z: float) -> Any:
    """M v, for a symmetric matrix M and v = (x, y, z)."""
    xx, xy, xz, yy, yz, zz = m
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@jit
def _minus_outer(m: Any, scale: float, x: float, y: float, z: float) -> Any:
    """M - scale v vᵀ, for a symmetric matrix M and v = (x, y, z)."""
    a, b, c = scale * x, scale * y, scale * z
    return m[0] - a * x, m[1] - a * y, m[2] - a * z, m[3] - b * y, m[4] - b * z, m[5] - c * z


@jit
def _invert(a: float, b: float, c: float, d: float, e: float, f: float) -> Any:
    """M⁻¹ and det M⁻¹, for the symmetric matrix M with these six entries.

    With M = L D Lᵀ and D⁻¹ = diag(p, q, r), M⁻¹ is a sum of outer products of the rows of L⁻¹.
    Cofactors would lose all precision when one eigenvalue is far larger than the other two.
    """
    p = 1 / a
    q = 1 / (d - b * b * p)
    e -= b * c * p
    r = 1 / (f - c * c * p - e * e * q)
    inverse = _minus_outer((p, 0.0, 0.0, 0.0, 0.0, 0.0), -q, -b * p, 1.0, 0.0)
    return _minus_outer(inverse, -r, (b * e * q - c) * p, -e * q, 1.0), p * q * r
