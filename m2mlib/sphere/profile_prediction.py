"""Predict a sphere's profiles and counts from the mass on the grid, with their contamination.

Each data point has a kernel K(R) and a function g(v) of one component of velocity. Its two sums
over the stars are the numerator Σ mass K g and the denominator Σ mass K. The stars alone give

    p₀ = factor × numerator                    for a density or a count of stars,
    p₀ = factor × numerator / denominator      for a moment or a histogram of velocities.

A moment of proper motions is also divided by a power of the distance. Each source of contamination
j has a nuisance parameter θ_j with a unit Gaussian prior, and the full prediction is

    p = p₀ + Σ_j exp(width_j θ_j) (added_j - replaced_j p₀).
"""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.observations import Observations
from ..model.units import KM_S
from . import scales
from .constraints import Constraint, SurfaceDensity
from .counts import StarCounts, VelocityCounts, blurred_bin
from .grid import DIRECTIONS, SPEEDS, Grid, Indices, sharpening
from .projection import Projection, Ring, velocity_matrix

# The medians of the log-normal priors, and their widths in the logarithm. A background is a
# fraction of all the stars counted, or of a profile's outermost density.
_BACKGROUND, _BACKGROUND_WIDTH = 0.02, 2.0
_OUTLIERS, _OUTLIER_WIDTH = 0.002, 1.0  # as a fraction of all the velocities


class _VelocityFunction(NamedTuple):
    """g(v) = v^power from `low` to `high` in km/s, and 0 elsewhere. By default g = 1.

    With `errors`, g is the probability that |v| is measured to be between those limits.
    """

    power: int = 0
    low: float = -np.inf
    high: float = np.inf
    errors: tuple[float, ...] | None = None

    def matrix(self, grid: Grid, degrees: Indices) -> Array:
        """The `velocity_matrix` of g."""
        power, low, high, errors = self
        if errors is not None:
            speeds = np.linspace(0, grid.speed_at(SPEEDS + 0.75), 2000)
            chances = blurred_bin(speeds, low, high, errors)
            return velocity_matrix(grid, lambda v: np.interp(np.abs(v), speeds, chances), degrees)
        if np.isinf([low, high]).all():
            matrix = velocity_matrix(grid, lambda v: v**power, degrees, smooth=True)
            return matrix * (degrees <= power)[:, None]  # v^power has no terms of a higher degree
        return velocity_matrix(grid, lambda v: v**power * ((v >= low) & (v < high)), degrees)


def _velocity_functions(c: Constraint, distance: float) -> list[_VelocityFunction]:
    """The function g of each point of `c`."""
    errors = tuple(c.velocity_errors) if isinstance(c, VelocityCounts) else None
    bins = np.array(c.velocity_bins) * c.scales(distance)[1]
    return [_VelocityFunction(c.power, low, high, errors) for low, high in bins.T]


def has_background(c: Constraint) -> bool:
    """Whether a fit adds a flat background to the model of `c`."""
    return isinstance(c, StarCounts) or (isinstance(c, SurfaceDensity) and c.fit_background)


def background_density(c: Constraint, nuisance: float = 0.0) -> float:
    """The background's surface density, which is the prior's median × exp(width × `nuisance`)."""
    scale = c.value.sum() / c.areas.sum() if isinstance(c, StarCounts) else scales.outer_density(c)
    return _BACKGROUND * scale * np.exp(_BACKGROUND_WIDTH * nuisance)


def initial_background(c: Constraint) -> float:
    """The nuisance parameter from which a fit starts: that of any evident background, or else 0.

    If a fit started from too faint a background, f would first absorb the field stars.
    """
    evident = scales.evident_background(c) if isinstance(c, SurfaceDensity) else 0.0
    return np.log(evident / background_density(c)) / _BACKGROUND_WIDTH if evident else 0.0


def background_note(c: Constraint, name: str, nuisance: float, error: float) -> str:
    """What a printed result says of the background of `c`, whose `nuisance` has this `error`."""
    density, relative_error = background_density(c, nuisance), _BACKGROUND_WIDTH * error
    if relative_error > 0.5:  # the density is within two errors of zero
        return f"Uniform background of field stars in {name}: none is detected."
    if isinstance(c, StarCounts):
        unit = f"stars per square {c.axis_units[0]}"
    else:
        unit = c.units[c.conversion.kind] if c.conversion else "in the unit of the density"
    level = f"{density:.3g} ± {density * relative_error:.2g} {unit}"
    return f"Uniform background of field stars in {name}: {level}."


class Contamination(NamedTuple):
    """The terms of the sum over j in the prediction p, with a row for each nuisance parameter."""

    added: Array  # (nuisances, points) the contaminants at θ = 0
    replaced: Array  # (nuisances, points) the fraction of the system's stars that they replace
    width: Array  # (nuisances,)


def contamination_of(data: Observations) -> Contamination:
    """A flat background for each density that has one, and then the outliers of `VelocityCounts`.

    A background adds to the system's stars. Outliers replace a fraction of a ring's stars, and are
    spread equally over the ring's velocity bins. All `VelocityCounts` share that one fraction.
    """
    count = sum(map(has_background, data)) + any(isinstance(c, VelocityCounts) for c in data)
    added, replaced = np.zeros((2, count, data.size))
    width = np.full(count, _BACKGROUND_WIDTH)
    background = 0  # the row of the next background
    for c, end in zip(data, np.cumsum([len(c) for c in data]), strict=True):
        points = slice(end - len(c), end)
        if has_background(c):
            areas = c.areas if isinstance(c, StarCounts) else 1.0
            added[background, points] = background_density(c) * areas
            background += 1
        elif isinstance(c, VelocityCounts):
            stars_in_ring, bins_in_ring = c.factor, np.bincount(c.ring)[c.ring]
            added[-1, points] = _OUTLIERS * stars_in_ring / bins_in_ring
            replaced[-1, points] = _OUTLIERS * (stars_in_ring > 0)
            width[-1] = _OUTLIER_WIDTH
    return Contamination(added, replaced, width)


class Prediction(NamedTuple):
    """The prediction p at every point, and its derivatives."""

    value: Array  # (points,)
    dp_dsums: Array  # (populations, 2, points) by each point's own numerator and denominator
    dp_dnuisances: Array  # (nuisances, points)


class ProfilePredictor:
    """Predicts `data` in two steps: `sums` is linear in the masses, and `predict` does the rest.

    `distance` converts any bins of proper motion to km/s. Set `blurred` for masses that were
    divided between neighbouring radii and speeds, as orbit samples are, to undo that blur.
    """

    def __init__(
        self, grid: Grid, data: Observations, populations: int, distance: float, *, blurred: bool
    ) -> None:
        self.is_ratio, self.is_count = data.per_star, data.counted
        self.contamination = contamination_of(data)
        # How much each population counts toward each point, as (populations, points).
        self.mix = np.vstack([np.tile(c.mix(populations), (len(c), 1)) for c in data]).T
        self.factor = np.concatenate([c.factor for c in data])
        # At each point, p₀ is proportional to the distance to the power of minus this number.
        self.distance_power = np.array([c.power * c.proper_motion for c in data for _ in c.R])

        # Many points share a ring or a function g, so only the distinct ones are projected.
        # The first function is g = 1, for the denominators.
        rings = [Ring._make([*row, c.component]) for c in data for row in c.kernel.rows(c.R)]
        functions = [g for c in data for g in _velocity_functions(c, distance)]
        ring_numbers = {ring: k for k, ring in enumerate(dict.fromkeys(rings))}
        g_numbers = {g: k for k, g in enumerate(dict.fromkeys([_VelocityFunction(), *functions]))}
        first_of_ring = len(g_numbers) * np.array([ring_numbers[ring] for ring in rings])
        # Where each numerator and denominator is in the flattened projection, as (2, points).
        self.index = np.array([first_of_ring + [g_numbers[g] for g in functions], first_of_ring])

        binned = any(np.isfinite(c.velocity_bins).any() for c in data)
        degrees = np.arange(0, 2 * DIRECTIONS if binned else 1 + max(c.power for c in data), 2)
        matrices = np.stack([g.matrix(grid, degrees) for g in g_numbers], axis=2)
        if blurred:
            matrices = sharpening(SPEEDS) @ matrices
            matrices[0, :, 0] = 1  # the blur conserves mass, so g = 1 needs no correction
        self.projection = Projection(grid, ring_numbers, matrices, degrees, blurred=blurred)

    def sums(self, masses: Array) -> Array:
        """The numerators and denominators, (n, 2, points), for n sets of masses on the grid."""
        return self.projection(masses).reshape(len(masses), -1)[:, self.index]

    def mass_gradient(self, dF_dsums: Array) -> Array:
        """∂F/∂mass from ∂F/∂sums, for one set of masses. This is the transpose of `sums`."""
        rings, functions = self.projection.shape
        gradient = np.bincount(self.index.ravel(), dF_dsums.ravel(), rings * functions)
        return self.projection.transpose(np.asarray(gradient, float).reshape(rings, functions))

    def predict(self, sums: Array, distance: float, nuisances: Array) -> Prediction:
        """The prediction p of this module's equations, from each population's `sums`."""
        numerator, denominator = np.sum(self.mix[:, None] * sums, axis=0)
        denominator = np.where(self.is_ratio, np.maximum(denominator, 1e-290), 1.0)
        km_s_per_mas_yr = float(KM_S * distance) or 1.0  # a distance of 0 means that none is needed
        dp0_dnumerator = self.factor * km_s_per_mas_yr**-self.distance_power / denominator
        # A count is never negative, but a truncated series can be, where there are few stars.
        dp0_dnumerator *= (numerator > 0) | ~self.is_count
        p0 = dp0_dnumerator * numerator
        dp0_ddenominator = -p0 / denominator * self.is_ratio

        added, replaced, width = self.contamination
        amplitudes = np.exp(width * nuisances)
        terms = amplitudes[:, None] * (added - replaced * p0)
        dp_dp0 = 1 - amplitudes @ replaced
        dp_dsums = self.mix[:, None] * (np.array([dp0_dnumerator, dp0_ddenominator]) * dp_dp0)
        return Prediction(p0 + terms.sum(axis=0), dp_dsums, width[:, None] * terms)
