"""The rough size, number and dispersion of a sphere's stars, from the data alone."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .. import checks
from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..model.units import KM_S, G
from .constraints import Constraint, SurfaceDensity
from .counts import StarCounts, VelocityCounts, blurred_bin
from .star_velocities import DispersionLikelihood, StarVelocities

HALF_LIGHT_IN_SPACE = 4 / 3  # the radius that holds half of the stars, over the projected one
FEW_MEMBERS = 300  # so many velocities, or fewer, measure one mass and little else
_LEAST_ERROR = 0.2  # of a density: no real profile is closer than this to Plummer's everywhere
_OUTER_POINTS = 3  # of a density profile, whose median is its outer density
_FAINT_BACKGROUND = np.exp(-7)  # of the highest density: where the fit of a background starts
# The fall in a rough fit's cost that shows a background.
_CLEARLY_BETTER = 2.0
_TRIAL_SCALES = np.geomspace(1e-3, 3, 120)  # in units of the observed spread, errors included
_NEGLIGIBLE = 20.0  # a fall in ln of the likelihood, beyond which a trial does not matter
_OUTLIER_FRACTION = 0.01  # of the velocities, which a rough estimate lets be anywhere
# Radius over dispersion, in kpc / (km/s), which is about a Gyr. The slowest known dwarfs have 0.5.
LONGEST_CROSSING = 0.6
DOUBTFUL_CROSSING = 0.15  # and only a few exceed this
_GROUP_DISPERSION = 100.0  # km/s; a hotter system with a long crossing time may be a galaxy group


class PlummerFit(NamedTuple):
    """A Plummer sphere on a flat background, in the data's own unit."""

    radius: float  # the scale radius a, which holds half of the stars in projection
    total: float  # the number of stars
    background: float = 0.0
    cost: float = 0.0  # of the robust fit; it is about χ²/2


def check_together(data: Observations) -> None:
    """Refuse data that mix lengths with angles, or velocities on the sky with proper motions."""
    on_the_sky = {c.proper_motion for c in data if c.per_star and c.component != "los"}
    if len({c.angular for c in data}) > 1 or len(on_the_sky) > 1:
        raise ValueError(
            "These data mix angular and physical units. Give all radii as angles or all as "
            "lengths, and all motions on the sky in mas/yr or all in km/s. Convert the profiles "
            "that differ, at the system's distance."
        )


def outer_density(c: Constraint) -> float:
    """The density at the outer end of a profile, which a flat background cannot much exceed."""
    outermost = np.argsort(c.R)[-_OUTER_POINTS:]
    return float(np.median(np.maximum(c.value, c.error)[outermost]))


def _fit_plummer(R: Array, value: Array, error: Array, background: float) -> PlummerFit:
    """Fit Σ = N / (π a²) (1 + R²/a²)⁻² + b, from b = `background`. A b of 0 stays 0.

    The fit is by robust least squares in ln a, ln N and ln b, with weak priors about first guesses.
    """
    error = np.hypot(error, _LEAST_ERROR * value)
    excess = value - background if background > value.max() * _FAINT_BACKGROUND else value
    ring_widths = np.gradient(np.log(R + 1e-9 * R * np.arange(R.size)))  # in ln R
    first_total = 2 * np.pi * np.abs(np.maximum(excess, 0) * R**2 * ring_widths).sum()
    first_radius = R[np.argmin(np.abs(excess - excess.max() / 4))]
    first = np.array([first_radius, first_total, background])

    def residuals(log_change: Array) -> Array:
        radius, total, b = first * np.exp(log_change)
        model = total / (np.pi * radius**2) / (1 + (R / radius) ** 2) ** 2 + b
        return np.append((model - value) / np.hypot(error, _LEAST_ERROR * model), log_change / 3)

    best = least_squares(residuals, np.zeros(3), loss="soft_l1")
    return PlummerFit._make([*first * np.exp(best.x), best.cost])


def evident_background(c: Constraint) -> float:
    """The density at which a profile plainly flattens out, or 0 if it keeps falling."""
    outermost = outer_density(c)
    if len(c) < 2 * _OUTER_POINTS or outermost > c.value.max() / 2:
        return 0.0
    without, fit = (_fit_plummer(c.R, c.value, c.error, start) for start in (0.0, outermost))
    evident = fit.background > outermost / 2 and fit.cost < without.cost - _CLEARLY_BETTER
    return fit.background if evident else 0.0


def _plummer(c: Constraint) -> PlummerFit:
    """The Plummer sphere that fits one profile of densities or counts."""
    if isinstance(c, StarCounts):
        value, error = c.value / c.areas, c.error / c.areas
        return _fit_plummer(c.R, value, error, value.max() * _FAINT_BACKGROUND)
    fitted = isinstance(c, SurfaceDensity) and c.fit_background
    return _fit_plummer(c.R, c.value, c.error, evident_background(c) if fitted else 0.0)


def plummer_fits(data: Observations, populations: int) -> list[PlummerFit]:
    """A Plummer sphere for each population, from the profile in which it has the largest part."""
    check_together(data)
    densities = [c for c in data if not c.per_star and c.value.max() > 0 and len(c) > 1]
    if not densities:
        return [PlummerFit(float(np.median(data.coordinate)), 1.0)] * populations
    mixes = np.array([c.mix(populations) for c in densities])
    purest = np.argmax(mixes / mixes.sum(axis=1, keepdims=True), axis=0)
    fits = {k: _plummer(densities[k]) for k in set(purest)}
    return [PlummerFit(fits[k].radius, fits[k].total / mixes[k].sum()) for k in purest]


def dispersions(c: Constraint) -> Array:
    """Rough dispersions at the radii that a profile measures, in its own unit of velocity.

    They are ⟨v²⟩^(1/2), or (⟨v⁴⟩ / 3)^(1/4) as for a Gaussian, or a histogram's root mean square.
    """
    if c.power:
        gaussian_moment = {2: 1, 4: 3}[c.power]
        return np.maximum(c.value / gaussian_moment, 0) ** (1 / c.power)
    centres = np.mean(c.velocity_bins, axis=0)
    return np.sqrt(np.average(centres**2, weights=np.maximum(c.value, 1e-9), keepdims=True))


def _counted_dispersion(counts: list[VelocityCounts]) -> DispersionLikelihood:
    """The likelihood of the dispersion σ of one Gaussian, which the counts' errors blur.

    ln L(σ) = Σ n ln p over the bins, where p is a bin's fraction of a Gaussian of variance σ² plus
    the squared error. So velocities with large errors count for little.
    """

    def at(trials: Array) -> DispersionLikelihood:
        log_likelihood = np.zeros(trials.size)
        for c in counts:
            widths = np.hypot(c.velocity_errors[:, None, None], trials[:, None])
            chances = blurred_bin(np.zeros((trials.size, 1)), c.v_min, c.v_max, widths)
            outliers = _OUTLIER_FRACTION / np.bincount(c.ring)[c.ring]
            log_likelihood += np.log(chances + outliers) @ c.value
        return DispersionLikelihood(trials, log_likelihood)

    observed = min(np.average(c.v_min, weights=c.value) or c.v_max.min() for c in counts)
    coarse = at(observed * _TRIAL_SCALES)
    # Many stars fix σ to less than one of those steps, so the trials are repeated about the peak.
    likely = np.flatnonzero(coarse.log_likelihood > coarse.log_likelihood.max() - _NEGLIGIBLE)
    lowest, highest = coarse.trials.take([likely[0] - 1, likely[-1] + 1], mode="clip")
    return at(np.geomspace(lowest, highest, _TRIAL_SCALES.size))


def dispersion_likelihoods(constraints: Iterable[Constraint]) -> list[DispersionLikelihood]:
    """The likelihood of the dispersion of each population's single stars, and of its counts.

    Single stars may have several components of velocity. The most precise component is used.
    """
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
    """Dispersions in km/s: a `quantile` over each profile's radii, or of the stars' posterior.

    That posterior has a flat prior, so it stays above zero if the dispersion is not resolved.
    """
    constraints = list(constraints)
    profiles = [c for c in constraints if c.per_star and not (c.counted or c.individual)]
    estimates = [np.quantile(dispersions(c), quantile) * c.scales(distance)[1] for c in profiles]
    estimates += [each.quantile(quantile) for each in dispersion_likelihoods(constraints)]
    return list(map(float, estimates))


def central_dispersion(data: Observations, distance: float) -> float:
    """One dispersion in km/s for all the data, from which a fit can start."""
    estimates = typical_dispersions(data, distance)
    if not estimates:
        raise ValueError(
            "These data have no velocities, so a starting mass cannot be guessed from them. Add "
            "velocities, or give Model.guess a potential= with parameters of your own."
        )
    return float(np.median(estimates))


def half_light_radius(data: Observations, distance: float) -> float:
    """The projected half-light radius in kpc, of a Plummer fit to the first population."""
    return plummer_fits(data, data.populations)[0].radius * data[0].scales(distance)[0]


def outermost_velocity(data: Observations, distance: float) -> float:
    """The projected radius in kpc at which the velocities end, or 0 if the data have none."""

    def edge(c: Constraint) -> float:
        if isinstance(c, StarVelocities):
            return c.member_radii[1]
        return float(np.max(c.R + c.kernel.reach)) * c.scales(distance)[0]

    return max((edge(c) for c in data if c.per_star), default=0.0)


def wolf_mass(radius: float, dispersion: Any) -> Any:
    """M = 4 σ² R / G, within 4/3 of the projected half-light radius R (Wolf et al. 2010)."""
    return 4 * dispersion**2 * radius / G


def is_amplitude(term: Any, name: str, mass: Callable[[Any], float]) -> bool:
    """Whether the `mass` of a potential's term is in proportion to its parameter `name`."""
    value = term.parameters[name]
    return value > 0 and bool(np.isclose(mass(term._unchecked({name: 2 * value})), 2 * mass(term)))


def highest_dispersion(data: Observations, model: Model) -> float:
    """The data's highest dispersion in km/s, or the particles' if the data have no velocities."""
    estimates = typical_dispersions(data, model.distance, quantile=0.9)
    return float(max(estimates, default=0) or model.particles.dispersion)


def too_diffuse(radius: float, dispersion: float, longest: float = LONGEST_CROSSING) -> bool:
    """Whether a star would take implausibly long to cross a `radius` in kpc at this dispersion."""
    return 0 < dispersion < min(_GROUP_DISPERSION, radius / longest)


def distance_for(data: Observations, given: Any) -> float:
    """The distance that is `given`, or else the distance that a list of stars came with.

    Failing both, it is the distance at which the proper motions have the same dispersion as the
    velocities along the line of sight. It is 0 if the data need no distance.
    """
    if given is not None:
        return checks.positive("distance", given, checks.LENGTH)
    if stated := [c.star_list.distance for c in data if c.star_list and c.star_list.distance]:
        return stated[0]
    proper_motions = [np.median(dispersions(c)) for c in data if c.per_star and c.proper_motion]
    line_of_sight = typical_dispersions((c for c in data if c.component == "los"), distance=1.0)
    if proper_motions and line_of_sight:
        return float(np.median(line_of_sight) / np.median(proper_motions) / KM_S)
    if proper_motions or data[0].angular:
        raise ValueError(
            "These data are in angles, so the model needs the system's distance, which can be "
            "guessed only from proper motions together with line-of-sight velocities. Give "
            "distance=, in kpc."
        )
    return 0.0
