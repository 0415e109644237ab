"""Extreme deconvolution (Bovy, Hogg & Roweis 2011) of three-dimensional velocities.

A symmetric matrix is held as its six entries xx, xy, xz, yy, yz, zz, so that rounding can never
make it asymmetric. The rows of the arrays are:

    stars     velocity (3), error covariance (6), unmeasured direction (3, or zeros), weight
    mixture   mean (3), covariance (6), amplitude
"""

from typing import Any

import numpy as np

from ..checks import Array
from ..numerics.jit import entry_point, jit

SCRATCH = 21  # columns for each component: one star's nine terms, χ², height, and ten sums
_CHI2, _HEIGHT, _SUMS = 9, 10, 11
_TERMS = 9  # u and A - u uᵀ of `_compare`; the sum after theirs is that of the stars' shares
MEAN, COVARIANCE, AMPLITUDE, MIXTURE_COLUMNS = 0, 3, 9, 10  # where each starts in a row
_BLIND, WEIGHT = 9, 12  # the same for a star, after its velocity and covariance
_LONGEST = 256  # stride


@jit
def _three(row: Array, at: int) -> Any:
    return row[at], row[at + 1], row[at + 2]


@jit
def _six(row: Array, at: int) -> Any:
    return row[at], row[at + 1], row[at + 2], row[at + 3], row[at + 4], row[at + 5]


@jit
def _times(m: Any, x: float, y: float, z: float) -> Any:
    """A symmetric matrix times a vector."""
    xx, xy, xz, yy, yz, zz = m
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@jit
def _less_outer(m: Any, scale: float, x: float, y: float, z: float) -> Any:
    """A symmetric matrix less `scale` times the outer product of a vector with itself."""
    a, b, c = scale * x, scale * y, scale * z
    return m[0] - a * x, m[1] - a * y, m[2] - a * z, m[3] - b * y, m[4] - b * z, m[5] - c * z


@jit
def _invert(a: float, b: float, c: float, d: float, e: float, f: float) -> Any:
    """The inverse and its determinant, by elimination: cofactors fail for a needle-like matrix."""
    p = 1 / a
    q = 1 / (d - b * b * p)
    e -= b * c * p
    r = 1 / (f - c * c * p - e * e * q)
    inverse = _less_outer((p, 0.0, 0.0, 0.0, 0.0, 0.0), -q, -b * p, 1.0, 0.0)
    return _less_outer(inverse, -r, (b * e * q - c) * p, -e * q, 1.0), p * q * r


@jit
def _compare(star: Array, component: Array, out: Array) -> None:
    """For precision A and residual r, store u = A r, A - u uᵀ, χ² and the Gaussian's height."""
    s, v = _six(star, COVARIANCE), _six(component, COVARIANCE)
    inverse, k = _invert(
        s[0] + v[0], s[1] + v[1], s[2] + v[2], s[3] + v[3], s[4] + v[4], s[5] + v[5]
    )
    # Projecting onto the sky is the same as an infinite error along the line of sight.
    bx, by, bz = _three(star, _BLIND)
    x, y, z = _times(inverse, bx, by, bz)
    along = x * bx + y * by + z * bz
    blind = 1 / along if along > 0 else 1.0
    precision = _less_outer(inverse, blind, x, y, z)
    rx, ry, rz = star[0] - component[0], star[1] - component[1], star[2] - component[2]
    x, y, z = _times(precision, rx, ry, rz)
    out[0], out[1], out[2] = x, y, z
    out[3], out[4], out[5], out[6], out[7], out[8] = _less_outer(precision, 1.0, x, y, z)
    out[_CHI2] = x * rx + y * ry + z * rz
    out[_HEIGHT] = component[AMPLITUDE] * np.sqrt(k * blind)


@jit
def _expect(stars: Array, mixture: Array, scratch: Array) -> float:
    """Share each star among the components, sum their terms, and return the log likelihood."""
    components = len(mixture)
    for j in range(components):
        for term in range(_SUMS, SCRATCH):
            scratch[j, term] = 0.0
    likelihood = 0.0
    for i in range(len(stars)):
        least = np.inf  # taken out of the exponents, or an outlier would underflow them all
        for j in range(components):
            _compare(stars[i], mixture[j], scratch[j])
            least = min(least, scratch[j, _CHI2])
        total = 0.0
        for j in range(components):
            scratch[j, _HEIGHT] *= np.exp((least - scratch[j, _CHI2]) / 2)
            total += scratch[j, _HEIGHT]
        likelihood += stars[i, WEIGHT] * (np.log(total) - least / 2)
        weight = stars[i, WEIGHT] / total
        for j in range(components):
            share = weight * scratch[j, _HEIGHT]
            for term in range(_TERMS):
                scratch[j, _SUMS + term] += share * scratch[j, term]
            scratch[j, _SUMS + _TERMS] += share
    return likelihood


@jit
def _maximise(component: Array, sums: Array, total: float, floor: float) -> None:
    """With g = ⟨u⟩ and H = ⟨A - u uᵀ⟩ + g gᵀ, the mean gains V g and the covariance loses V H V."""
    members = sums[_TERMS] + 1e-12  # a component that has lost its stars stays where it is
    for term in range(_TERMS):
        sums[term] /= members
    v = _six(component, COVARIANCE)
    h = _less_outer(_six(sums, COVARIANCE), -1.0, sums[0], sums[1], sums[2])
    shift = _times(v, sums[0], sums[1], sums[2])
    at = COVARIANCE
    for row, (x, y, z) in enumerate(((v[0], v[1], v[2]), (v[1], v[3], v[4]), (v[2], v[4], v[5]))):
        x, y, z = _times(h, x, y, z)
        loss = _times(v, x, y, z)
        component[row] += shift[row]
        component[at] += floor / (members + 1)
        for column in range(row, 3):
            component[at] -= loss[column]
            at += 1
    component[AMPLITUDE] = members / total


@entry_point
def step(stars: Array, start: Array, end: Array, scratch: Array, floor: float) -> float:
    """Write the mixture one EM step on from `start` to `end`. Return the likelihood of `start`.

    `floor` is a variance, shared among a component's stars, that stops it collapsing onto a few.
    """
    likelihood, total = _expect(stars, start, scratch), 0.0
    for j in range(len(start)):
        total += scratch[j, _SUMS + _TERMS]
    for j in range(len(start)):
        for term in range(MIXTURE_COLUMNS):
            end[j, term] = start[j, term]
        _maximise(end[j], scratch[j, _SUMS:], total, floor)
    return likelihood


@jit
def _stride(zero: Array, one: Array, two: Array) -> float:
    """How many more steps three successive mixtures would take to settle, as a power of two.

    A stride that varied smoothly would amplify rounding, so results would depend on the processor.
    """
    speed = bend = 0.0
    for j in range(len(zero)):
        xx, _, _, yy, _, zz = _six(zero[j], COVARIANCE)
        size = (xx + yy + zz) / 3
        for term in range(MIXTURE_COLUMNS):
            weight = 1 / size if term < COVARIANCE else 1 / size**2 if term < AMPLITUDE else 1.0
            speed += weight * (one[j, term] - zero[j, term]) ** 2
            bend += weight * (two[j, term] - 2 * one[j, term] + zero[j, term]) ** 2
    stride = 1.0
    while stride < _LONGEST and 4 * stride**2 * bend < speed:
        stride *= 2
    return stride


@jit
def _leap(zero: Array, one: Array, two: Array, stride: float, out: Array) -> bool:
    """Extrapolate three successive mixtures, and say whether the result is a valid one."""
    for j in range(len(zero)):
        for term in range(MIXTURE_COLUMNS):
            first, second = one[j, term] - zero[j, term], two[j, term] - one[j, term]
            out[j, term] = zero[j, term] + 2 * stride * first + stride**2 * (second - first)
        a, b, c, d, e, f = _six(out[j], COVARIANCE)
        determinant = a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d)
        if not (out[j, AMPLITUDE] > 0 and a > 0 and a * d > b * b and determinant > 0):
            return False
    return True


@entry_point
def improve(
    stars: Array, mixtures: Array, scratch: Array, rounds: int, tolerance: float, floor: float
) -> bool:
    """Improve `mixtures[0]` in place for up to `rounds` rounds, and say whether it has converged.

    The other three `mixtures` are scratch. Plain EM crawls where components overlap, so a round is
    two steps and a leap along their path (SQUAREM; Varadhan & Roland 2008). The fit has converged
    once a round changes the log likelihood by under `tolerance`.
    """
    zero, one, two, trial = mixtures[0], mixtures[1], mixtures[2], mixtures[3]
    for _ in range(rounds):
        before = step(stars, zero, one, scratch, floor)
        plain = step(stars, one, two, scratch, floor)
        stride, after = _stride(zero, one, two), -np.inf
        while stride > 1 and not after >= plain:
            if _leap(zero, one, two, stride, trial):
                after = step(stars, trial, trial, scratch, floor)
            stride /= 2
        if not after >= plain:
            after = step(stars, two, trial, scratch, floor)
        for j in range(len(zero)):
            for term in range(MIXTURE_COLUMNS):
                zero[j, term] = trial[j, term]
        if abs(after - before) < tolerance:
            return True
    return False
