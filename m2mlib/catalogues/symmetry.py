"""Take away a sphere's own motion, and say if its stars are not as a sphere's would be."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import Array
from ..model.provenance import ReadingLog
from .star_sample import FEWEST_STARS, StarSample, median, spread

_HALO_SPEED = 300.0  # km/s: how fast it might cross the sky, along one axis, if nothing says
_CLIP = 5.0  # dispersions, beyond which a star says nothing about the mean
_CLEAR = 16.0  # a χ² of two degrees of freedom that chance passes once in 3,000 times
_SLOW, _ROUND = 0.2, 0.15  # the rotation over the dispersion, and the ellipticity, that do no harm
_MOST_DEPTH_NOISE = 0.5  # of the spread of the velocities on the sky, beyond which one is left out
_RECEDING = 3000.0  # km/s, from which the expansion of the universe adds 1% to a dispersion
_SECTORS, _FEWEST_FOR_SECTORS = 12, 300


def _information(stars: StarSample, velocity: Array) -> Array:
    """The weight of each velocity in a mean: 0 if it is missing or an outlier."""
    weights = np.zeros(velocity.shape)
    for row, values, errors in zip(weights, velocity, stars.error, strict=True):
        if (known := np.isfinite(values)).any():
            v, w = values[known], stars.weight[known]
            variance = spread(v, w) ** 2 + errors[known] ** 2 + 1e-12
            row[known] = w / variance * ((v - median(v, w)) ** 2 < _CLIP**2 * variance)
    return weights


def _perspective(stars: StarSample, distance: float | None) -> Array:
    """How a motion along x, y and the line of sight adds to each velocity: (3, 3, stars)."""
    off = stars.radius / (distance or np.inf)  # the sine of the angle from the centre
    on = np.sqrt(1 - np.minimum(off, 1) ** 2)
    # Where a star's direction from the centre is unknown, these take their means.
    cos, sin = np.nan_to_num([np.cos(stars.angle), np.sin(stars.angle)])
    return np.array([[off * cos, on * cos, -sin], [off * sin, on * sin, cos], [on, -off, 0 * on]])


def _normal_equations(shapes: Array, velocity: Array, weights: Array) -> tuple[Array, Array]:
    shapes, weights = shapes.reshape(len(shapes), -1), weights.ravel()
    return shapes * weights @ shapes.T, shapes @ (weights * np.nan_to_num(velocity.ravel()))


def at_rest(
    stars: StarSample, distance: float | None, log: ReadingLog, *, proper_motions: bool
) -> StarSample:
    """The stars less the system's motion, as each sees it. It warns if they then rotate.

    Their velocities must have been `turned`. The centre's own v_los is left in.

    `proper_motions` says that the velocities on the sky were found from angles, at one distance.
    """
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
    if np.isfinite(stars.angle).all():
        for caveat in _rotation(stars, measured, weights, unknown):
            log.warn(caveat)
    if abs(motion[2]) > _RECEDING:
        log.note(
            f"The system recedes at {motion[2]:,.0f} km/s. Its velocities are used as given, so if "
            "they are cz, divide them by 1 + z for the dispersion in its own frame."
        )
    bulk = np.tensordot(motion, shapes, 1)
    bulk[0] -= motion[2]
    stars = stars._replace(velocity=stars.velocity - bulk)
    if moving and proper_motions and distance:
        stars = _allowing_for_depth(stars, bulk[1:], distance, log)
    return stars


def _allowing_for_depth(
    stars: StarSample, bulk: Array, distance: float, log: ReadingLog
) -> StarSample:
    """Treat each star's unknown depth as an error in its velocity on the sky.

    A star that is z behind the centre has the proper motion (V + v) / (D + z), so at the distance
    D it seems to move at v - V z / D about the system's `bulk` motion V. In a Plummer sphere of
    radius a, the stars at R have ⟨z²⟩ = (a² + R²) / 2. A real system's depth is known only
    roughly, so a component is left out where this error would be a large part of the dispersion.
    What remains is mostly across V. That choice depends on position alone, so it adds no bias.
    """
    depth = np.sqrt((median(stars.radius, stars.weight) ** 2 + stars.radius**2) / 2)
    noise = np.abs(bulk) * depth / distance
    velocity, error = stars.velocity.copy(), stars.error.copy()
    known = np.isfinite(velocity[1])
    radial, tangential = velocity[1:, known]
    across_the_bulk = np.arctan2(bulk[1, known], bulk[0, known]) + np.pi / 2
    unaffected = radial * np.cos(across_the_bulk) + tangential * np.sin(across_the_bulk)
    swamped = known & (noise > _MOST_DEPTH_NOISE * spread(unaffected, stars.weight[known]))
    too_few = np.sum(known & ~swamped, axis=1, keepdims=True) < FEWEST_STARS
    swamped |= known & too_few
    error[1:] = np.hypot(error[1:], noise)
    velocity[1:][swamped] = error[1:][swamped] = np.nan
    if swamped.any():
        log.note(
            f"The system crosses the sky at {np.median(np.hypot(*bulk)):.3g} km/s, so a star's "
            f"unknown depth adds to its proper motion. That is allowed for, and {swamped.sum():,} "
            f"of the {2 * known.sum():,} components on the sky are left out, where it dominates."
        )
    return stars._replace(velocity=velocity, error=error)


def _rotation(stars: StarSample, velocity: Array, weights: Array, unknown: float) -> Iterator[str]:
    """`unknown` is the scatter of the gradient across the sky that perspective alone could make."""
    half = median(stars.radius, stars.weight)
    lever = np.minimum(stars.radius / half, 2)  # so that the few farthest stars do not decide
    shapes = {0: lever * np.array([np.cos(stars.angle), np.sin(stars.angle)]), 2: lever[None]}
    for row, shape in shapes.items():
        if np.count_nonzero(known := weights[row] > 0) > len(shape):
            curvature, force = _normal_equations(shape, velocity[row], weights[row])
            covariance = np.linalg.pinv(curvature)
            speed = covariance @ force
            # The weights come from the quartiles, which understate a distribution with long wings.
            residuals = (velocity[row] - speed @ shape)[known]
            covariance *= max(weights[row, known] @ residuals**2 / stars.weight[known].sum(), 1)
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


def _harmonic(stars: StarSample, which: Any, order: int) -> tuple[float, float]:
    """The size of ⟨exp(i order angle)⟩ among some stars, and its χ²."""
    w = stars.weight[which]
    total = abs(np.sum(w * np.exp(1j * order * stars.angle[which])))
    return total / (w.sum() or 1), 2 * total**2 / (w @ w or 1)


def complete_radius(stars: StarSample) -> float:
    """The farthest star's, or if the field is clearly not round, that of the circle within it."""
    if stars.radius.size >= _FEWEST_FOR_SECTORS and np.isfinite(stars.angle).all():
        farthest = np.zeros(_SECTORS)
        sector = np.floor(stars.angle / (2 * np.pi) * _SECTORS + 0.5).astype(int) % _SECTORS
        np.maximum.at(farthest, sector, stars.radius)
        inner = farthest.min() * np.cos(np.pi / _SECTORS)
        if max(_harmonic(stars, stars.radius > inner, k)[1] for k in (1, 2, 4)) > 2 * _CLEAR:
            return float(inner)
    return float(stars.radius.max())


def shape_caveats(stars: StarSample, within: float) -> Iterator[str]:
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
