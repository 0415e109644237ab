"""Remove a system's own motion, and warn if its stars are not as a sphere's would be."""

import numpy as np

from ...checks import Array
from ...model.provenance import ReadingLog
from .sample import FEWEST_STARS, StarSample, median, spread

_HALO_DISPERSION = 300.0  # km/s: the prior on each component of a system's motion across the sky
_CLIP = 5.0  # dispersions, beyond which a star says nothing about the mean
_CLEAR = 16.0  # a χ² of two degrees of freedom that chance passes once in 3,000 times
_HARMLESS_ROTATION = 0.2  # of the dispersion
_HARMLESS_ELLIPTICITY = 0.15
_MOST_DEPTH_NOISE = 0.5  # of the spread of the velocities on the sky, beyond which one is left out
_RECEDING = 3000.0  # km/s, from which the expansion of the universe adds 1% to a dispersion
_SECTORS = 12
_FEWEST_FOR_SECTORS = 300  # stars


def at_rest(
    stars: StarSample, distance: float | None, log: ReadingLog, *, proper_motions: bool
) -> StarSample:
    """The stars less the system's motion, as each star sees it. It warns if they then rotate.

    The motion V minimises Σ w (v - B V)², for the projections B of `_perspective`. The velocities
    must be in polar axes, and the centre's own v_los is left in them. `proper_motions` says that
    the velocities on the sky were found from angles, at one distance.
    """
    projection = _perspective(stars, distance)
    has_sky_velocities = np.isfinite(stars.velocity[1:]).any()
    sky_precision = 0.0 if has_sky_velocities else 1 / _HALO_DISPERSION**2
    prior_precision = np.diag(np.array([sky_precision, sky_precision, 0]) + 1e-12)
    motion = np.zeros(3)
    for _ in range(3):  # the outliers stand out once the motion is gone
        weights = _clipped_weights(stars, stars.velocity - np.tensordot(motion, projection, 1))
        matrix, vector = _normal_equations(projection, stars.velocity, weights)
        motion = np.linalg.solve(matrix + prior_precision, vector)

    if np.isfinite(stars.angle).all():
        # Without proper motions, crossing the sky looks like rotation, and may explain some.
        known_motion = motion if has_sky_velocities else motion * [0, 0, 1]
        gradient = 0.0 if has_sky_velocities or not distance else _HALO_DISPERSION / distance
        residuals = stars.velocity - np.tensordot(known_motion, projection, 1)
        _warn_of_rotation(stars._replace(velocity=residuals), weights, gradient, log)
    if abs(motion[2]) > _RECEDING:
        log.add(
            "system-motion",
            f"The system recedes at {motion[2]:,.0f} km/s. Its velocities are used as given, so if "
            "they are cz, divide them by 1 + z for the dispersion in its own frame.",
        )
    bulk = np.tensordot(motion, projection, 1)
    bulk[0] -= motion[2]
    stars = stars._replace(velocity=stars.velocity - bulk)
    if has_sky_velocities and proper_motions and distance:
        stars = _allowing_for_depth(stars, bulk[1:], distance, log)
    return stars


def _perspective(stars: StarSample, distance: float | None) -> Array:
    """B[i, j, star]: how the system's motion along axis i adds to a star's component j.

    The axes are x, y and the line of sight to the centre. For a star at the angle θ from the centre
    and the position angle φ, with V_R = V_x cos φ + V_y sin φ, the components are

        v_los = V_R sin θ + V_z cos θ
        v_radial = V_R cos θ - V_z sin θ
        v_tangential = V_y cos φ - V_x sin φ.
    """
    sin_theta = stars.radius / (distance or np.inf)
    cos_theta = np.sqrt(1 - np.minimum(sin_theta, 1) ** 2)
    # Where a star's direction from the centre is unknown, these take their means of 0.
    cos_phi, sin_phi = np.nan_to_num([np.cos(stars.angle), np.sin(stars.angle)])
    along_x = sin_theta * cos_phi, cos_theta * cos_phi, -sin_phi
    along_y = sin_theta * sin_phi, cos_theta * sin_phi, cos_phi
    along_z = cos_theta, -sin_theta, np.zeros_like(cos_theta)
    return np.array([along_x, along_y, along_z])


def _clipped_weights(stars: StarSample, velocity: Array) -> Array:
    """w = membership / (σ² + error²) for each velocity, or 0 if it is missing or an outlier."""
    weights = np.zeros(velocity.shape)
    for row, values in enumerate(velocity):
        known = np.isfinite(values)
        if known.any():
            v, membership = values[known], stars.weight[known]
            variance = spread(v, membership) ** 2 + stars.error[row, known] ** 2 + 1e-12
            is_near = (v - median(v, membership)) ** 2 < _CLIP**2 * variance
            weights[row, known] = np.where(is_near, membership / variance, 0.0)
    return weights


def _normal_equations(basis: Array, velocity: Array, weights: Array) -> tuple[Array, Array]:
    """B W Bᵀ and B W v, for the least-squares fit of the `basis` functions B to `velocity`."""
    basis = basis.reshape(len(basis), -1)
    weights = weights.ravel()
    return basis * weights @ basis.T, basis @ (weights * np.nan_to_num(velocity.ravel()))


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
    depth = np.sqrt((stars.median_radius**2 + stars.radius**2) / 2)
    noise = np.abs(bulk) * depth / distance
    velocity, error = stars.velocity.copy(), stars.error.copy()
    known = np.isfinite(velocity[1])
    radial, tangential = velocity[1:, known]
    across_the_bulk = np.arctan2(bulk[1, known], bulk[0, known]) + np.pi / 2
    unaffected = radial * np.cos(across_the_bulk) + tangential * np.sin(across_the_bulk)
    dropped = known & (noise > _MOST_DEPTH_NOISE * spread(unaffected, stars.weight[known]))
    too_few = np.sum(known & ~dropped, axis=1, keepdims=True) < FEWEST_STARS
    dropped |= known & too_few
    error[1:] = np.hypot(error[1:], noise)
    velocity[1:][dropped] = error[1:][dropped] = np.nan
    if dropped.any():
        log.add(
            "system-motion",
            f"The system crosses the sky at {np.median(np.hypot(*bulk)):.3g} km/s, so each star's "
            "unknown depth along the line of sight adds scatter to its proper motion. That "
            "scatter is added to the errors. It is too large beside the dispersion for "
            f"{dropped.sum():,} of the {2 * known.sum():,} components of proper motion, which are "
            "left out.",
        )
    return stars._replace(velocity=velocity, error=error)


def _warn_of_rotation(
    stars: StarSample, weights: Array, unknown_gradient: float, log: ReadingLog
) -> None:
    """Warn if a fit of v_los = (a cos φ + b sin φ) x or v_tangential = c x shows rotation.

    Here x is the radius over the median radius. `unknown_gradient` is the scatter of the gradient
    of v_los across the sky that perspective alone could make, in km/s per kpc.
    """
    half = stars.median_radius
    radius = np.minimum(stars.radius / half, 2)  # so that the few farthest stars do not decide
    dipole = radius * np.array([np.cos(stars.angle), np.sin(stars.angle)])
    fits = (0, dipole, "along the line of sight"), (2, radius[None], "on the sky")
    for row, basis, where in fits:
        known = weights[row] > 0
        if known.sum() <= len(basis):
            continue
        velocity, membership = stars.velocity[row], stars.weight[known]
        matrix, vector = _normal_equations(basis, velocity, weights[row])
        covariance = np.linalg.pinv(matrix)
        amplitudes = covariance @ vector
        # The weights come from the quartiles, which understate a distribution with long wings.
        residuals = (velocity - amplitudes @ basis)[known]
        covariance *= max(weights[row, known] @ residuals**2 / membership.sum(), 1)
        covariance += np.eye(len(basis)) * (unknown_gradient * half) ** 2
        chi2 = amplitudes @ np.linalg.pinv(covariance) @ amplitudes
        speed = np.linalg.norm(amplitudes)
        ratio = speed / (spread(velocity[known], membership) or np.inf)
        if chi2 > _CLEAR and ratio > _HARMLESS_ROTATION:
            log.add(
                "rotating",
                f"The stars rotate {where}, at {speed:.2g} km/s or {ratio:.2g} of their "
                "dispersion. The model does not rotate, and counts the rotation as random "
                "motion, so treat the fitted anisotropy with caution.",
            )


def _harmonic(stars: StarSample, m: int) -> tuple[float, float]:
    """The amplitude |Σ w exp(i m φ)| / Σ w, and its χ² = 2 |Σ w exp(i m φ)|² / Σ w²."""
    w = stars.weight
    total = abs(np.sum(w * np.exp(1j * m * stars.angle)))
    return total / (w.sum() or 1), 2 * total**2 / (w @ w or 1)


def complete_radius(stars: StarSample) -> float:
    """The farthest star's radius, or if the field is clearly not round, its inscribed circle's."""
    if stars.radius.size >= _FEWEST_FOR_SECTORS and np.isfinite(stars.angle).all():
        farthest = np.zeros(_SECTORS)
        sector = np.floor(stars.angle / (2 * np.pi) * _SECTORS + 0.5).astype(int) % _SECTORS
        np.maximum.at(farthest, sector, stars.radius)
        inscribed = farthest.min() * np.cos(np.pi / _SECTORS)
        outside = stars.select(stars.radius > inscribed)
        if max(_harmonic(outside, m)[1] for m in (1, 2, 4)) > 2 * _CLEAR:
            return float(inscribed)
    return float(stars.radius.max())


def warn_of_shape(stars: StarSample, log: ReadingLog) -> None:
    """Warn if the stars are off the centre, or flattened.

    An amplitude A of the harmonic m = 2 stands for the ellipticity 2 A / (1 + A).
    """
    quadrupole, chi2 = _harmonic(stars, 2)
    ellipticity = 2 * quadrupole / (1 + quadrupole)
    if chi2 > _CLEAR and ellipticity > _HARMLESS_ELLIPTICITY:
        log.add(
            "flattened",
            f"The stars are flattened, with an ellipticity of about {ellipticity:.2f}. A "
            "spherical model averages over the flattening, and its errors leave out the system's "
            "unknown extent along the line of sight. So the mass is less certain than those "
            "errors say.",
        )
    dipole, chi2 = _harmonic(stars, 1)
    if chi2 > _CLEAR and dipole > _HARMLESS_ELLIPTICITY:
        log.add(
            "doubtful-centre",
            "The stars are lopsided: more of them lie on one side of the centre than chance can "
            "explain, which distorts the density profile. Check the centre, and that the sample "
            "of positions covers all sides.",
        )
