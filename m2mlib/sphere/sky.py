"""Predict a sphere's profiles and counts from mass on the grid, with their backgrounds."""

from typing import Any

import numpy as np

from ..checks import Array
from ..model.observations import Observations
from ..model.units import KM_S
from . import scales
from .constraints import COMPONENTS, Constraint, SurfaceDensity
from .counts import StarCounts, VelocityCounts, blurred_bin
from .grid import DIRECTIONS, SPEEDS, Grid, sharpening
from .projection import Projection, velocity_matrix

# The priors on the nuisances are log-normal: their medians, and their widths in the logarithm.
# A background is a share of all the stars counted, or of a density profile's outer level.
_BACKGROUND, _BACKGROUND_WIDTH = 0.02, 2.0
_OUTLIERS, _OUTLIER_WIDTH = 0.002, 1.0  # as a share of all the velocities
_EVERY_STAR = 0, -np.inf, np.inf, None


def _channel_matrix(grid: Grid, channel: tuple[Any, ...], degrees: Any) -> Array:
    """The `velocity_matrix` of a power of the velocity, or of a bin that errors may blur."""
    power, low, high, errors = channel
    if errors is not None:
        table = np.linspace(0, grid.speed_at(SPEEDS + 0.75), 2000)
        shares = blurred_bin(table, low, high, errors)
        return velocity_matrix(grid, lambda v: np.interp(np.abs(v), table, shares), degrees)
    if np.isinf([low, high]).all():  # v^power has no terms of a higher degree
        matrix = velocity_matrix(grid, lambda v: v**power, degrees, smooth=True)
        return matrix * (degrees <= power)[:, None]
    return velocity_matrix(grid, lambda v: v**power * ((v >= low) & (v < high)), degrees)


def _channels(c: Constraint, distance: float) -> list[tuple[Any, ...]]:
    errors = tuple(c.velocity_errors) if isinstance(c, VelocityCounts) else None
    bins = np.array(c.velocity_bins) * c.scales(distance)[1]
    return [(c.power, low, high, errors) for low, high in bins.T]


def has_background(c: Constraint) -> bool:
    """Whether a fit adds a flat background to the model of `c`."""
    return isinstance(c, StarCounts) or (isinstance(c, SurfaceDensity) and c.fit_background)


def background_level(c: Constraint, nuisance: float = 0.0) -> float:
    """The background's surface density. The `nuisance` has a unit Gaussian prior."""
    scale = c.value.sum() / c.areas.sum() if isinstance(c, StarCounts) else scales.outer_level(c)
    return _BACKGROUND * scale * np.exp(_BACKGROUND_WIDTH * nuisance)


def initial_background(c: Constraint) -> float:
    """The nuisance from which a fit starts. From a faint one, f would first absorb the field."""
    evident = scales.evident_background(c) if isinstance(c, SurfaceDensity) else 0.0
    return np.log(evident / background_level(c)) / _BACKGROUND_WIDTH if evident else 0.0


def background_note(c: Constraint, name: str, nuisance: float, error: float) -> str:
    """What a printed result says of the background of `c`, whose nuisance has this `error`."""
    level, relative_error = background_level(c, nuisance), _BACKGROUND_WIDTH * error
    if relative_error > 0.5:  # the level is within two errors of zero
        return f"Flat background of {name}: none is detected."
    if isinstance(c, StarCounts):
        unit = f"stars per square {c.axis_units[0]}"
    else:
        unit = c.units[c.conversion.kind] if c.conversion else "in the unit of the density"
    return f"Flat background of {name}: {level:.3g} ± {level * relative_error:.2g} {unit}."


class Sky:
    """Predicts `data` from masses of shape (populations, *grid.shape), and from some nuisances.

    The nuisances are each density's background, and then the outliers among any VelocityCounts.
    Masses that are `blurred` by `Grid.sharing` are sharpened first.
    """

    def __init__(
        self, grid: Grid, data: Observations, populations: int, distance: float, *, blurred: bool
    ) -> None:
        self.per_star = data.per_star
        self.mix = np.vstack([np.tile(c.mix(populations), (len(c), 1)) for c in data]).T
        self.factor = np.concatenate([c.factor for c in data])
        # A moment of proper motions falls with the distance.
        self.fading = np.concatenate([np.full(len(c), c.power * c.proper_motion) for c in data])
        rings = [(*row, COMPONENTS.index(c.component)) for c in data for row in c.kernel.rows(c.R)]
        channels = [channel for c in data for channel in _channels(c, distance)]
        ring_numbers = {ring: k for k, ring in enumerate(dict.fromkeys(rings))}
        numbers = {channel: k for k, channel in enumerate(dict.fromkeys([_EVERY_STAR, *channels]))}
        self.ring = np.array([ring_numbers[ring] for ring in rings])
        self.channel = np.array([numbers[channel] for channel in channels])

        binned = any(np.isfinite(c.velocity_bins).any() for c in data)
        degrees = np.arange(0, 2 * DIRECTIONS if binned else 1 + max(c.power for c in data), 2)
        by_speed = np.stack(
            [_channel_matrix(grid, channel, degrees) for channel in numbers], axis=2
        )
        if blurred:
            by_speed = sharpening(SPEEDS) @ by_speed
            by_speed[0, :, 0] = 1  # sharing keeps the mass itself
        self.projection = Projection(grid, ring_numbers, by_speed, degrees, blurred=blurred)
        self._add_nuisances(data)

    @staticmethod
    def nuisances(data: Observations) -> int:
        """How many there are."""
        return sum(map(has_background, data)) + any(isinstance(c, VelocityCounts) for c in data)

    def _add_nuisances(self, data: Observations) -> None:
        """Each adds its size times `added`, and takes `diluted` times that of the prediction."""
        added: list[Any] = []
        widths, starts = [], np.cumsum([0, *map(len, data)])
        outliers: Any = np.zeros(data.size)
        for c, start in zip(data, starts, strict=False):
            points = slice(start, start + len(c))
            if has_background(c):
                added.append(np.zeros(data.size))
                added[-1][points] = background_level(c) * (
                    c.areas if isinstance(c, StarCounts) else 1
                )
                widths.append(_BACKGROUND_WIDTH)
            elif isinstance(c, VelocityCounts):
                outliers[points] = c.factor / np.bincount(c.ring)[c.ring]
        diluted = [np.zeros(data.size)] * len(added)
        if outliers.any():
            added, widths = [*added, _OUTLIERS * outliers], [*widths, _OUTLIER_WIDTH]
            diluted.append(_OUTLIERS * (outliers > 0))
        self.added, self.diluted = (np.reshape(x, (-1, data.size)) for x in (added, diluted))
        self.widths, self.counted = np.array(widths), data.counted

    def sums(self, mass: Array) -> Array:
        """Each point's numerator and denominator, (..., 2, points), for (..., *grid.shape)."""
        seen = self.projection(mass)
        both = np.stack([seen[:, self.ring, self.channel], seen[:, self.ring, 0]], axis=1)
        return both.reshape(*mass.shape[:-3], 2, -1)

    def pull_masses(self, pulls: Array) -> Array:
        """The transpose of `sums`, for one population."""
        rings, channels = self.projection.shape
        where = np.append(self.ring * channels + self.channel, self.ring * channels)
        seen: Any = np.bincount(where, pulls.ravel(), rings * channels).reshape(rings, channels)
        return self.projection.transpose(seen)

    def predict(self, sums: Array, distance: float, nuisances: Array) -> tuple[Array, Array, Array]:
        """The prediction, and its slopes by every population's `sums` and by the nuisances."""
        total, stars = np.sum(self.mix[:, None] * sums, axis=0)
        stars = np.where(self.per_star, np.maximum(stars, 1e-290), 1.0)
        gain = self.factor * (KM_S * distance or 1.0) ** -self.fading.astype(float) / stars
        # A truncated series can dip below zero where there are next to no stars.
        gain = gain * ((total > 0) | ~self.counted)
        clean, sizes = gain * total, np.exp(self.widths * nuisances)
        extra, kept = sizes[:, None] * (self.added - self.diluted * clean), 1 - sizes @ self.diluted
        by_sums = np.array([gain, -clean / stars * self.per_star]) * kept
        return clean + extra.sum(axis=0), self.mix[:, None] * by_sums, self.widths[:, None] * extra
