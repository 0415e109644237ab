"""The rough size, number and speed of a sphere's stars, from the data alone."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .. import checks
from ..checks import Array
from ..model.observations import Observations
from ..model.units import KM_S, G
from .constraints import Constraint, SurfaceDensity
from .counts import StarCounts, VelocityCounts, blurred_bin
from .star_velocities import DispersionLikelihood, StarVelocities

HALF_LIGHT_IN_SPACE = 4 / 3  # the radius that holds half of the stars, over the projected one
FEW_MEMBERS = 300  # so many velocities, or fewer, measure one mass and little else
_LEAST_ERROR = 0.2  # of a density: no real profile is closer than this to Plummer's everywhere
_OUTER_POINTS = 3  # of a density profile, whose median is its outer level
_FAINT_BACKGROUND = np.exp(-7)  # of the highest density: where the fit of a background starts
# The fall in a rough fit's cost, which is about χ²/2, that shows a background.
_CLEARLY_BETTER = 2.0
_TRIAL_SCALES = np.geomspace(1e-3, 3, 120)  # in units of the observed spread, errors included
_NEGLIGIBLE = 20.0  # a fall in ln of the likelihood, beyond which a trial does not matter
_STRAY_SHARE = 0.01  # of the velocities, which a rough estimate lets be anywhere
# Radius over dispersion, in kpc / (km/s), which is about a Gyr. The slowest known dwarfs have 0.5.
LONGEST_CROSSING = 0.6
DOUBTFUL_CROSSING = 0.15  # and only a few exceed this
_GROUP_DISPERSION = 100.0  # km/s; above it, a long crossing time may be that of a group of galaxies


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


class _RoughFit(NamedTuple):
    layer: Layer
    background: float
    cost: float


def outer_level(c: Constraint) -> float:
    """The density at the outer end of a profile, which a flat background cannot much exceed."""
    outermost = np.argsort(c.R)[-_OUTER_POINTS:]
    return float(np.median(np.maximum(c.value, c.error)[outermost]))


def _fit_plummer(R: Array, value: Array, error: Array, background: float) -> _RoughFit:
    """Fit Σ = N / (π a²) (1 + R²/a²)⁻² + b, from b = `background`. A b of 0 stays 0."""
    error = np.hypot(error, _LEAST_ERROR * value)
    excess = value - background if background > value.max() * _FAINT_BACKGROUND else value
    ring_widths = np.gradient(np.log(R + 1e-9 * R * np.arange(R.size)))  # in ln R
    first_total = 2 * np.pi * np.abs(np.maximum(excess, 0) * R**2 * ring_widths).sum()
    first_radius = R[np.argmin(np.abs(excess - excess.max() / 4))]
    first = np.array([first_radius, first_total, background])

    def residuals(log_change: Array) -> Array:
        radius, total, level = first * np.exp(log_change)
        model = total / (np.pi * radius**2) / (1 + (R / radius) ** 2) ** 2 + level
        return np.append((model - value) / np.hypot(error, _LEAST_ERROR * model), log_change / 3)

    best = least_squares(residuals, np.zeros(3), loss="soft_l1")
    radius, total, level = first * np.exp(best.x)
    return _RoughFit(Layer(radius, total), level, best.cost)


def evident_background(c: Constraint) -> float:
    """The level at which a density profile plainly flattens out, or 0 if it keeps falling."""
    level = outer_level(c)
    if len(c) < 2 * _OUTER_POINTS or level > c.value.max() / 2:
        return 0.0
    without, with_it = (_fit_plummer(c.R, c.value, c.error, start) for start in (0.0, level))
    evident = with_it.background > level / 2 and with_it.cost < without.cost - _CLEARLY_BETTER
    return with_it.background if evident else 0.0


def _plummer(c: Constraint) -> Layer:
    if isinstance(c, StarCounts):
        value, error = c.value / c.areas, c.error / c.areas
        return _fit_plummer(c.R, value, error, value.max() * _FAINT_BACKGROUND).layer
    fitted = isinstance(c, SurfaceDensity) and c.fit_background
    return _fit_plummer(c.R, c.value, c.error, evident_background(c) if fitted else 0.0).layer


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
    """Rough dispersions at the radii that a profile measures, in its own unit of velocity."""
    if c.power:
        gaussian = {2: 1, 4: 3}[c.power]
        return np.maximum(c.value / gaussian, 0) ** (1 / c.power)
    low, high = c.velocity_bins
    return np.sqrt(
        np.average((low + high) ** 2 / 4, weights=np.maximum(c.value, 1e-9), keepdims=True)
    )


def _counted_dispersion(counts: list[VelocityCounts]) -> DispersionLikelihood:
    """The likelihood of the dispersion σ of one Gaussian, which the counts' errors blur.

    ln L(σ) = Σ n ln p over the bins, where p is a bin's share of a Gaussian of variance σ² plus
    the squared error. So velocities with large errors count for little.
    """

    def at(trials: Array) -> DispersionLikelihood:
        log_likelihood = np.zeros(trials.size)
        for c in counts:
            widths = np.hypot(c.velocity_errors[:, None, None], trials[:, None])
            shares = blurred_bin(np.zeros((trials.size, 1)), c.v_min, c.v_max, widths)
            log_likelihood += np.log(shares + _STRAY_SHARE / np.bincount(c.ring)[c.ring]) @ c.value
        return DispersionLikelihood(trials, log_likelihood)

    observed = min(np.average(c.v_min, weights=c.value) or c.v_max.min() for c in counts)
    coarse = at(observed * _TRIAL_SCALES)
    # Many stars fix σ to less than one of those steps, so the trials are repeated about the peak.
    likely = np.flatnonzero(coarse.log_likelihood > coarse.log_likelihood.max() - _NEGLIGIBLE)
    lowest, highest = coarse.trials.take([likely[0] - 1, likely[-1] + 1], mode="clip")
    return at(np.geomspace(lowest, highest, _TRIAL_SCALES.size))


def dispersion_likelihoods(constraints: Iterable[Constraint]) -> list[DispersionLikelihood]:
    """For each population's stars, single or counted, that of the component that says the most."""
    single, counted = defaultdict(list), defaultdict(list)
    for c in constraints:
        if isinstance(c, StarVelocities):
            single[str(c.population)].append(c.dispersion_likelihood)
        elif isinstance(c, VelocityCounts):
            counted[str(c.population)].append(c)

    def log_width(likelihood: DispersionLikelihood) -> float:
        return np.ptp(np.log(likelihood.quantile([0.16, 0.84])))

    best = [min(components, key=log_width) for components in single.values()]
    return best + [_counted_dispersion(counts) for counts in counted.values()]


def typical_dispersions(
    constraints: Iterable[Constraint], distance: float, quantile: float = 0.5
) -> list[float]:
    """In km/s: a `quantile` over each profile's radii, or of the posterior that stars give.

    That posterior has a flat prior, so it stays above zero if the dispersion is not resolved.
    """
    constraints = list(constraints)
    profiles = [c for c in constraints if c.per_star and not (c.counted or c.individual)]
    found = [np.quantile(dispersions(c), quantile) * c.scales(distance)[1] for c in profiles]
    found += [each.quantile(quantile) for each in dispersion_likelihoods(constraints)]
    return list(map(float, found))


def central_dispersion(data: Observations, distance: float) -> float:
    """One dispersion in km/s for all the data, from which a fit can start."""
    found = typical_dispersions(data, distance)
    if not found:
        raise ValueError("These data have no velocities to suggest a potential. Give potential=.")
    return float(np.median(found))


def half_light_radius(data: Observations, distance: float) -> float:
    """In kpc: the projected one of the Plummer sphere that is most like the first population."""
    return layers(data, data.populations)[0].radius * data[0].scales(distance)[0]


def wolf_mass(radius: float, dispersion: Any) -> Any:
    """M = 4 σ² R / G, within 4/3 of the projected half-light radius R (Wolf et al. 2010)."""
    return 4 * dispersion**2 * radius / G


def is_amplitude(term: Any, name: str, mass: Callable[[Any], float]) -> bool:
    """Whether the `mass` of a potential's term is in proportion to its parameter `name`."""
    value = term.parameters[name]
    return value > 0 and bool(np.isclose(mass(term._unchecked({name: 2 * value})), 2 * mass(term)))


def highest_dispersion(data: Observations, model: Any) -> float:
    """In km/s. With no velocities in the data, that of the model's particles."""
    found = typical_dispersions(data, model.distance, quantile=0.9)
    return float(max(found, default=0) or model.particles.dispersion)


def too_diffuse(radius: float, dispersion: float, longest: float = LONGEST_CROSSING) -> bool:
    """Whether a star would take implausibly long to cross a `radius` in kpc at this dispersion."""
    return 0 < dispersion < min(_GROUP_DISPERSION, radius / longest)


def distance_for(data: Observations, given: Any) -> float:
    """The distance that is `given`, or else the one that a list of stars came with.

    Failing those, it is the one at which the proper motions are as fast as v_los, or 0 for none.
    """
    if given is not None:
        return checks.positive("distance", given, checks.LENGTH)
    if stated := [c.star_list.distance for c in data if c.star_list and c.star_list.distance]:
        return stated[0]
    moving = [np.median(dispersions(c)) for c in data if c.per_star and c.proper_motion]
    along = typical_dispersions((c for c in data if c.component == "los"), distance=1.0)
    if moving and along:
        return float(np.median(along) / np.median(moving) / KM_S)
    if moving or data[0].angular:
        raise ValueError("These data are in angles, and cannot suggest a distance. Give distance=.")
    return 0.0
