"""Stars: heights and Galactic velocities, with errors propagated from the astrometry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import CartesianRepresentation, SkyCoord

from ..checks import Array
from ..results.report import Report

MAX_STARS = 1_000_000
KM_S = (units.au / units.yr).to("km/s")  # the speed of 1 mas/yr at a parallax of 1 mas
CORRELATIONS = {
    "parallax_pmra_corr": (0, 1),
    "parallax_pmdec_corr": (0, 2),
    "pmra_pmdec_corr": (1, 2),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stars(Report):
    """The usable stars of a catalogue, as `read` returns them. `stars[mask]` selects some.

    `z` is the height above the Sun in kpc. `velocity` (stars, 3) is the heliocentric (U, V, W) in
    km/s, and `covariance` (stars, 3, 3) is its error. Without `has_radial_velocity`, both lack
    their part along `direction`, the unit vector to the star. `table` has the stars' own rows of
    the catalogue. `dropped` counts the other rows by reason, and `notes` says what was assumed.
    """

    z: Array
    direction: Array
    velocity: Array
    covariance: Array
    has_radial_velocity: Any
    table: Any
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return self.z.size

    def __getitem__(self, which: Any) -> "Stars":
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
        return " ".join([f"{title} a radial velocity.", *self.notes]), rows


def project(columns: dict[str, Array]) -> dict[str, Any]:
    """The arrays of `Stars`, from valid columns with Gaia's names and units."""
    ra, dec = np.radians(columns["ra"]), np.radians(columns["dec"])
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=1)
    outward = np.stack([np.cos(ra) * np.cos(dec), np.sin(ra) * np.cos(dec), np.sin(dec)], axis=1)
    rotation = SkyCoord(CartesianRepresentation(np.eye(3)), frame="icrs").galactic.cartesian.xyz
    axes = rotation.value @ np.stack([east, np.cross(outward, east), outward], axis=2)

    parallax, measured = columns["parallax"], np.isfinite(columns["radial_velocity"])
    radial = np.where(measured, columns["radial_velocity"], 0.0)
    scale = KM_S / parallax
    local = np.stack([scale * columns["pmra"], scale * columns["pmdec"], radial], axis=1)
    velocity = np.einsum("nij,nj->ni", axes, local)

    # How (U, V, W) moves for one standard error in the parallax and in each proper motion.
    slopes = [
        (radial[:, None] * axes[:, :, 2] - velocity) / parallax[:, None],
        axes[:, :, 0] * scale[:, None],
        axes[:, :, 1] * scale[:, None],
    ]
    errors = np.stack([columns[f"{name}_error"] for name in ("parallax", "pmra", "pmdec")], axis=1)
    moves = np.stack(slopes, axis=2) * errors[:, None, :]
    correlation = np.tile(np.eye(3), (ra.size, 1, 1))
    for name, (i, j) in CORRELATIONS.items():
        correlation[:, i, j] = correlation[:, j, i] = columns[name]
    along = axes[:, :, 2] * np.where(measured, columns["radial_velocity_error"], 0.0)[:, None]
    covariance = moves @ correlation @ moves.mT + along[:, :, None] * along[:, None, :]
    return {
        "z": axes[:, 2, 2] / parallax,
        "direction": axes[:, :, 2].copy(),
        "velocity": velocity,
        "covariance": (covariance + covariance.mT) / 2,
        "has_radial_velocity": measured,
    }
