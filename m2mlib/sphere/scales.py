"""The rough size, number and speed of a sphere's stars, from the data alone."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..checks import Array
from ..model.observations import Observations
from ..model.units import KM_S
from .constraints import Constraint
from .counts import StarCounts, VelocityCounts

_LEAST_ERROR = 0.2  # of a density: no real profile is closer than this to Plummer's everywhere


class Layer(NamedTuple):
    """A population, as a Plummer sphere in the data's own unit."""

    radius: float  # which holds half of it in projection
    total: float


def check_together(data: Observations) -> None:
    """Refuse data that mix lengths with angles, or speeds on the sky with proper motions."""
    on_the_sky = {c.proper_motion for c in data if c.per_star and c.component != "los"}
    if len({c.angular for c in data}) > 1 or len(on_the_sky) > 1:
        raise ValueError(
            "Give all radii as angles or all as lengths, and all motions on the sky in mas/yr or "
            "all in km/s. Convert some of them at the system's distance."
        )


def _plummer(c: Constraint) -> Layer:
    counted = isinstance(c, StarCounts)
    value, error = (x / c.areas if isinstance(c, StarCounts) else x for x in (c.value, c.error))
    error = np.hypot(error, _LEAST_ERROR * value)
    in_rings = (
        np.maximum(value, 0) * c.R**2 * np.gradient(np.log(c.R + 1e-9 * c.R * np.arange(len(c))))
    )
    first = np.log(
        [c.R[np.argmin(np.abs(value - value.max() / 4))], 2 * np.pi * np.abs(in_rings).sum()]
    )

    def residuals(x: Array) -> Array:
        radius, total = np.exp(first + x[:2])
        background = counted * value.max() * np.exp(x[2] - 7)
        model = total / (np.pi * radius**2) / (1 + (c.R / radius) ** 2) ** 2 + background
        return np.append((model - value) / np.hypot(error, _LEAST_ERROR * model), x / 3)

    return Layer(*np.exp(first + least_squares(residuals, np.zeros(3), loss="soft_l1").x[:2]))


def layers(data: Observations, populations: int) -> list[Layer]:
    """One for each population, from the density profile that is most its own."""
    check_together(data)
    densities = [c for c in data if not c.per_star and c.value.max() > 0 and len(c) > 1]
    if not densities:
        return [Layer(float(np.median(data.coordinate)), 1.0)] * populations
    mixes = np.array([c.mix(populations) for c in densities])
    purest = np.argmax(mixes / mixes.sum(axis=1, keepdims=True), axis=0)
    fits = {k: _plummer(densities[k]) for k in set(purest)}
    return [Layer(fits[k].radius, fits[k].total / mixes[k].sum()) for k in purest]


def dispersions(c: Constraint) -> Array:
    """Rough ones at the radii that `c` measures, in its own unit of velocity."""
    if c.power:
        gaussian = {2: 1, 4: 3}[c.power]
        return np.maximum(c.value / gaussian, 0) ** (1 / c.power)
    low, high = c.velocity_bins
    if isinstance(c, VelocityCounts):  # from the mean size, as the last bin is open
        return np.sqrt(np.pi / 2) * np.average(
            np.minimum((low + high) / 2, 1.3 * low + high.min() / 2), weights=c.value, keepdims=True
        )
    return np.sqrt(
        np.average((low + high) ** 2 / 4, weights=np.maximum(c.value, 1e-9), keepdims=True)
    )


def highest_dispersion(data: Observations, model: Any) -> float:
    """In km/s. With no velocities in the data, that of the model's particles."""
    speeds = [
        np.quantile(dispersions(c), 0.9) * c.scales(model.distance)[1] for c in data if c.per_star
    ]
    return float(max(speeds, default=0) or model.particles.dispersion)


def distance_of(data: Observations) -> float:
    """The one at which the proper motions are as fast as the velocities along the line of sight."""
    moving = [np.median(dispersions(c)) for c in data if c.per_star and c.proper_motion]
    along = [np.median(dispersions(c)) for c in data if c.per_star and c.component == "los"]
    if moving and along:
        return float(np.median(along) / np.median(moving) / KM_S)
    if moving or data[0].angular:
        raise ValueError("These data are in angles, and cannot suggest a distance. Give distance=.")
    return 0.0
