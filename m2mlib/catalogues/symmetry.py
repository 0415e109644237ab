"""Take away a sphere's own motion, and say if its stars are not as a sphere's would be."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import Array
from .sightings import Sightings

_HALO_SPEED = 300.0  # km/s: how fast it might cross the sky, along one axis, if nothing says
_CLIP = 5.0  # dispersions, beyond which a star says nothing about the mean
_CLEAR = 16.0  # a χ² of two degrees of freedom that chance passes once in 3,000 times
_SLOW, _ROUND = 0.2, 0.15  # the rotation over the dispersion, and the ellipticity, that do no harm
_SECTORS, _FEWEST_FOR_SECTORS = 12, 300


def median(values: Array, weights: Array) -> float:
    """The weighted one."""
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def spread(values: Array, weights: Array) -> float:
    """The standard deviation of a Gaussian with the same quartiles, which outliers cannot move."""
    return median(np.abs(values - median(values, weights)), weights) / 0.6745


def _information(stars: Sightings, velocity: Array) -> Array:
    """The weight of each velocity in a mean: 0 if it is missing or an outlier."""
    weights = np.zeros(velocity.shape)
    for row, values, errors in zip(weights, velocity, stars.error, strict=True):
        if (known := np.isfinite(values)).any():
            v, w = values[known], stars.weight[known]
            variance = spread(v, w) ** 2 + errors[known] ** 2 + 1e-12
            row[known] = w / variance * ((v - median(v, w)) ** 2 < _CLIP**2 * variance)
    return weights


def _perspective(stars: Sightings, distance: float | None) -> Array:
    """How a motion along x, y and the line of sight adds to each velocity: (3, 3, stars)."""
    off = stars.radius / (distance or np.inf)
    on, cos, sin = np.sqrt(1 - np.minimum(off, 1) ** 2), np.cos(stars.angle), np.sin(stars.angle)
    return np.array([[off * cos, on * cos, -sin], [off * sin, on * sin, cos], [on, -off, 0 * on]])


def _normal_equations(shapes: Array, velocity: Array, weights: Array) -> tuple[Array, Array]:
    shapes, weights = shapes.reshape(len(shapes), -1), weights.ravel()
    return shapes * weights @ shapes.T, shapes @ (weights * np.nan_to_num(velocity.ravel()))


def at_rest(stars: Sightings, distance: float | None) -> tuple[Sightings, list[str]]:
    """The stars less the system's motion, as each sees it, and caveats if they then rotate."""
    shapes, motion = _perspective(stars, distance), np.zeros(3)
    moving = np.isfinite(stars.velocity[1:]).any()
    for _ in range(3):  # the outliers stand out once the motion is gone
        weights = _information(stars, stars.velocity - np.tensordot(motion, shapes, 1))
        curvature, force = _normal_equations(shapes, stars.velocity, weights)
        firmness = np.array([not moving, not moving, 0]) / _HALO_SPEED**2 + 1e-12
        motion = np.linalg.solve(curvature + np.diag(firmness), force)
    # Without proper motions, crossing the sky looks like rotation, and may explain some.
    unknown = 0.0 if moving or not distance else _HALO_SPEED / distance
    measured = stars.velocity - np.tensordot(motion * [moving, moving, 1], shapes, 1)
    caveats = list(_rotation(stars, measured, weights, unknown))
    return stars._replace(velocity=stars.velocity - np.tensordot(motion, shapes, 1)), caveats


def _rotation(stars: Sightings, velocity: Array, weights: Array, unknown: float) -> Iterator[str]:
    """`unknown` is the scatter of the gradient across the sky that perspective alone could make."""
    half = median(stars.radius, stars.weight)
    lever = np.minimum(stars.radius / half, 2)  # so that the few farthest stars do not decide
    shapes = {0: lever * np.array([np.cos(stars.angle), np.sin(stars.angle)]), 2: lever[None]}
    for row, shape in shapes.items():
        if np.count_nonzero(known := weights[row] > 0) > len(shape):
            curvature, force = _normal_equations(shape, velocity[row], weights[row])
            covariance = np.linalg.pinv(curvature)
            speed = covariance @ force
            doubt = covariance + np.eye(len(shape)) * (unknown * half) ** 2
            ratio = np.linalg.norm(speed) / (
                spread(velocity[row, known], stars.weight[known]) or np.inf
            )
            if speed @ np.linalg.pinv(doubt) @ speed > _CLEAR and ratio > _SLOW:
                yield (
                    f"The stars rotate {'on the sky' if row else 'along the line of sight'}, at "
                    f"{np.linalg.norm(speed):.2g} km/s or {ratio:.2g} of their dispersion. The "
                    "model counts that as random motion, so take its anisotropy with caution."
                )


def _harmonic(stars: Sightings, which: Any, order: int) -> tuple[float, float]:
    """The size of ⟨exp(i order angle)⟩ among some stars, and its χ²."""
    w = stars.weight[which]
    total = abs(np.sum(w * np.exp(1j * order * stars.angle[which])))
    return total / (w.sum() or 1), 2 * total**2 / (w @ w or 1)


def complete_radius(stars: Sightings) -> float:
    """The farthest star's, or if the field is clearly not round, that of the circle within it."""
    if stars.radius.size >= _FEWEST_FOR_SECTORS:
        farthest = np.zeros(_SECTORS)
        sector = np.floor(stars.angle / (2 * np.pi) * _SECTORS + 0.5).astype(int) % _SECTORS
        np.maximum.at(farthest, sector, stars.radius)
        inner = farthest.min() * np.cos(np.pi / _SECTORS)
        if max(_harmonic(stars, stars.radius > inner, k)[1] for k in (1, 2, 4)) > 2 * _CLEAR:
            return float(inner)
    return float(stars.radius.max())


def shape_caveats(stars: Sightings, within: float) -> Iterator[str]:
    """Caveats if the stars `within` a radius are flattened, or off the centre."""
    quadrupole, chi2 = _harmonic(stars, stars.radius <= within, 2)
    if chi2 > _CLEAR and (ellipticity := 2 * quadrupole / (1 + quadrupole)) > _ROUND:
        yield (
            f"The stars are flattened, with an ellipticity of about {ellipticity:.2f}. A sphere "
            "averages over that, and its errors leave out the unknown depth."
        )
    dipole, chi2 = _harmonic(stars, stars.radius <= within, 1)
    if chi2 > _CLEAR and dipole > _ROUND:
        yield "The stars are lopsided. Check the centre, and that the photometry covers all sides."
