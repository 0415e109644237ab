"""Stars: heights and Galactic velocities, with errors propagated from the astrometry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import CartesianRepresentation, SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from ..checks import Array
from ..model.findings import Finding
from ..model.units import KM_S
from ..results.report import Report

MAX_STARS = 10_000_000
CORRELATIONS = {
    "parallax_pmra_corr": (0, 1),
    "parallax_pmdec_corr": (0, 2),
    "pmra_pmdec_corr": (1, 2),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stars(Report):
    """The usable stars of a catalogue, with their heights and Galactic velocities.

    `catalogues.read` returns this object: you do not make it yourself. Print it to see how the
    columns were read, and which rows were dropped. `len(stars)` is the number of stars, and
    `stars[mask]` selects some of them, by a boolean array, an array of indices or a slice.

    Vectors are along the Galactic axes, which point toward the Galactic centre, in the direction of
    rotation, and toward the north Galactic pole. The velocities along them are U, V and W.

    Parameters
    ----------
    z : ndarray, shape (n,)
        The height of each star above the Sun, in kpc.
    direction : ndarray, shape (n, 3)
        The unit vector from the Sun to each star.
    velocity : ndarray, shape (n, 3)
        The velocity (U, V, W) relative to the Sun, in km/s. For a star with no radial velocity, it
        is only the part across the sky: the part along `direction` is zero.
    covariance : ndarray, shape (n, 3, 3)
        The covariance of the error of `velocity`, in km²/s². For a star with no radial velocity, it
        too has no part along `direction`.
    has_radial_velocity : ndarray of bool, shape (n,)
        Whether each star has a usable radial velocity.
    table : astropy.table.Table
        These stars' rows of the catalogue, in the same order, for selecting by colour or the like.
    dropped : dict of str to int
        The number of the catalogue's other rows that were dropped for each reason.
    notes : tuple of str
        Which column was read as what, and what was assumed.
    findings : tuple of Finding
        What the reader warned of. Profiles of these stars pass it on to their fits.

    Examples
    --------
    >>> stars = m2m.catalogues.read(m2m.catalogues.mock(500, rng=1))
    >>> nearby = stars[stars.table["parallax"] > 10]
    >>> bool(np.all(np.abs(nearby.z) < 0.1))
    True
    """

    z: Array
    direction: Array
    velocity: Array
    covariance: Array
    has_radial_velocity: NDArray[np.bool_]
    table: Table
    dropped: dict[str, int]
    notes: tuple[str, ...]
    findings: tuple[Finding, ...] = ()

    def __len__(self) -> int:
        return self.z.size

    def __getitem__(self, which: Any) -> Stars:
        # A comparison with an empty cell is masked, and selects nothing.
        which = np.ma.filled(which, False) if np.ma.isMaskedArray(which) else which
        rows = np.atleast_1d(np.arange(len(self))[which])
        names = "z", "direction", "velocity", "covariance", "has_radial_velocity", "table"
        dropped = dict(self.dropped)
        if others := len(self) - np.unique(rows).size:
            dropped["not selected"] = dropped.get("not selected", 0) + others
        return replace(self, dropped=dropped, **{name: getattr(self, name)[rows] for name in names})

    def _report(self) -> tuple[str, list[list[str]]]:
        title = f"Stars: {len(self):,}, of which {self.has_radial_velocity.sum():,} have"
        rows = [["rows", "number"], ["kept", f"{len(self):,}"]]
        rows += [[f"dropped: {why}", f"{number:,}"] for why, number in self.dropped.items()]
        return f"{title} a radial velocity.", rows

    def _notes(self) -> list[str]:
        return list(self.notes)


class Measured(NamedTuple):
    """Astrometry in the Gaia archive's units. The last axis runs over the stars."""

    longitude: Array
    latitude: Array
    parallax: Array
    motion: Array  # (2, stars) along the longitude, times the cosine of the latitude, and across it
    errors: Array  # (3, stars) of the parallax and the motion
    correlations: Array  # (3, stars) in the order of CORRELATIONS
    radial: Array  # NaN if not measured
    radial_error: Array


@cache
def _to_galactic() -> Array:
    """The rotation matrix from ICRS to Galactic axes."""
    return SkyCoord(CartesianRepresentation(np.eye(3)), frame="icrs").galactic.cartesian.xyz.value


def _sky_axes(found: Measured, galactic_position: bool, galactic_motion: bool) -> tuple[Array, ...]:
    """The Galactic unit vectors east, north and outward, for the frame of the proper motions."""
    longitude, latitude = np.radians(found.longitude), np.radians(found.latitude)
    level = np.cos(latitude)
    outward = np.stack([np.cos(longitude) * level, np.sin(longitude) * level, np.sin(latitude)], 1)
    position_rotation = np.eye(3) if galactic_position else _to_galactic()
    motion_rotation = np.eye(3) if galactic_motion else _to_galactic()
    if galactic_position != galactic_motion:
        outward = outward @ position_rotation.T @ motion_rotation
        longitude = np.arctan2(outward[:, 1], outward[:, 0])
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=1)
    return tuple(x @ motion_rotation.T for x in (east, np.cross(outward, east), outward))


def project(found: Measured, galactic_position: bool, galactic_motion: bool) -> dict[str, Any]:
    """The arrays of `Stars`, from valid astrometry.

    The velocity is v = k (μ_east east + μ_north north) / ϖ + v_r outward, where k = 4.74 km/s per
    mas/yr at 1 kpc. To first order its covariance is J C Jᵀ + σ_r² outward outwardᵀ, where C is the
    covariance of (ϖ, μ_east, μ_north) and J is the derivative of v by those three.
    """
    east, north, outward = _sky_axes(found, galactic_position, galactic_motion)
    measured = np.isfinite(found.radial)
    parallax = found.parallax[:, None]
    scale = KM_S / parallax
    eastward, northward = found.motion[..., None]
    across = scale * (eastward * east + northward * north)

    jacobian = np.stack([-across / parallax, east * scale, north * scale], axis=2)
    jacobian *= found.errors.T[:, None]  # which leaves only the correlations in C
    correlation = np.tile(np.eye(3), (measured.size, 1, 1))
    for values, (i, j) in zip(found.correlations, CORRELATIONS.values(), strict=True):
        correlation[:, i, j] = correlation[:, j, i] = values
    along = outward * np.where(measured, found.radial_error, 0.0)[:, None]
    covariance = jacobian @ correlation @ jacobian.mT + along[:, :, None] * along[:, None, :]
    return {
        "z": outward[:, 2] / found.parallax,
        "direction": outward,
        "velocity": across + outward * np.where(measured, found.radial, 0.0)[:, None],
        "covariance": (covariance + covariance.mT) / 2,
        "has_radial_velocity": measured,
    }
