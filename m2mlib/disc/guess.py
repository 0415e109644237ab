"""A disc's starting model, made from the data alone.

`guess` fits two isothermal components to each population, lays orbits out as high as the data need,
and spaces particles evenly round those orbits, with the weights that the components give them.
"""

import numpy as np
from scipy.optimize import least_squares

from .. import checks
from ..checks import Array
from ..model.model import MAX_PARTICLES, Model
from ..model.observations import Observations
from ..numerics.interpolation import LARGEST_LOG
from . import isothermal, orbits
from .constraints import VelocityHistogram, shows_the_plane
from .isothermal import Components
from .orbits import Particles
from .potentials import Harmonic, Potential

_PARTICLES_PER_ORBIT = 8  # evenly spaced in phase, which cancels most of their noise
_PARTICLE_COUNTS = [2000, 4000, 8000]  # to try in turn
_ACCEPTABLE_NOISE = 0.05  # the particle noise that is low enough, as χ² a point
_ENERGY_MARGIN = 7  # in σ², above Φ at the farthest point; faster stars give 0.3% of its ⟨v²⟩
_HOT_LOG_DENSITY, _HOT_LOG_SIGMA = -3, 0.6  # of the second component, relative to the first
# The unknowns of `fit_isothermal` and the widths of their priors. zsun and vsun are in units of the
# rough scale height and dispersion, and the other unknowns are logarithms.
_SHARED_WIDTHS = {"zsun": 1.0, "vsun": 1.0, "depth": 1.0}
_POPULATION_WIDTHS = {"density": 5.0, "sigma": 1.0, "hot density": 1.5, "hot sigma": 0.3}
_ZSUN, _VSUN, _LOG_DEPTH = range(len(_SHARED_WIDTHS))
_MOST_STEPS = 60  # further steps make little progress, as the two components become alike
_MIXING_TIME = 1e3  # by when orbits of different periods have unrelated phases; see `guess`


def _rough_scales(data: Observations, potential: Potential | None) -> tuple[float, float, float]:
    """A rough mid-plane density ν₀, scale height h and dispersion σ, read directly from the data.

    h is the rms height of the first density profile, or without one the mean height of the points.
    σ² is the median of all estimates that the data offer, or without any it is 2Φ(h).
    ν₀ is the highest density measured, or without one it is 1/h.
    """
    densities = [c for c in data if c.power == 0 and not c.per_star and c.value.max() > 0]
    pressures = [c for c in data if c.power == 2 and not c.per_star and c.value.max() > 0]
    height = float(np.abs(data.z).mean() + np.mean(data[0].kernel.reach))
    if densities or pressures:
        profile = (densities or pressures)[0]
        z_squared = profile.z**2 + profile.kernel.reach**2 / 3
        height = np.sqrt(np.average(z_squared, weights=np.maximum(profile.value, 0)))
    variances = [np.median(c.value) for c in data if c.power == 2 and c.per_star]
    variances += [p.value.max() / d.value.max() for p in pressures for d in densities]
    for histogram in (c for c in data if isinstance(c, VelocityHistogram)):
        fractions = np.maximum(histogram.value, 1e-9)
        variances.append(np.cov(histogram.centres, aweights=fractions, ddof=0))
    variances = [variance for variance in variances if variance > 0]
    if not variances and potential is None:
        raise ValueError(
            "These data have no measure of the velocity dispersion, so they cannot suggest a "
            "potential. Add a MeanV2 or a DensityV2, or give potential=."
        )
    variance = np.median(variances) if variances or not potential else 2 * potential(height)
    peaks = [c.value.max() for c in densities] + [c.value.max() / variance for c in pressures]
    return float(np.max(peaks) if peaks else 1 / height), float(height), float(np.sqrt(variance))


def fit_isothermal(
    data: Observations, potential: Potential | None, populations: int
) -> tuple[Potential, float, float, Components]:
    """Fit two isothermal components to each population, in a multiple `depth` of the potential.

    This minimises χ² + Σ (x / width)² over the unknowns x, whose weak priors settle whatever the
    data leave open. It returns the potential, zsun, vsun and the components. A given potential is
    returned unchanged. For None, the result is the harmonic potential that fits, and `depth` is 1.
    """
    density, height, sigma = _rough_scales(data, potential)
    shape = potential or Harmonic(sigma / height)
    widths = np.array([*_SHARED_WIDTHS.values(), *[*_POPULATION_WIDTHS.values()] * populations])
    zsun_is_free = shows_the_plane(data)

    def unpack(x: Array) -> tuple[float, float, Components]:
        """zsun, vsun and the components that the unknowns stand for."""
        by_population = x[len(_SHARED_WIDTHS) :].reshape(populations, -1)
        log_density, log_sigma, hot_density, hot_sigma = by_population.T
        densities = density * np.exp([log_density, log_density + hot_density + _HOT_LOG_DENSITY])
        sigmas = sigma * np.exp([log_sigma, log_sigma + hot_sigma + _HOT_LOG_SIGMA])
        components = Components(densities.T, sigmas.T, np.exp(x[_LOG_DEPTH]))
        return x[_ZSUN] * height if zsun_is_free else 0.0, x[_VSUN] * sigma, components

    def residuals(x: Array) -> Array:
        difference = isothermal.predict(data, shape, *unpack(x)) - data.value
        return np.append(data.whiten(difference), x / widths)

    # One search starts with the Sun in the plane, and another with the data centred on the plane.
    zsun_starts = [0.0, -data.z.mean() / height] if zsun_is_free else [0.0]
    log_depth = np.log(sigma**2 / 2 / shape(height))
    starts = np.zeros((len(zsun_starts), widths.size))
    # SciPy sizes its first step by the distance from 0, so rounding error must not count as such.
    starts[:, _ZSUN] = np.round(zsun_starts, 6)
    starts[:, _LOG_DEPTH] = np.round(log_depth, 6)
    limit = 8 * widths + abs(log_depth) + np.abs(starts[:, _ZSUN]).max()
    fits = [
        least_squares(residuals, x, bounds=(-limit, limit), max_nfev=_MOST_STEPS) for x in starts
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    zsun, vsun, components = unpack(best)
    if potential is None:
        shape = Harmonic(sigma / height * np.exp(best[_LOG_DEPTH] / 2))
        components = components._replace(depth=1.0)
    return shape, zsun, vsun if any(c.heliocentric for c in data) else 0.0, components


def highest_orbit(
    data: Observations, potential: Potential, zsun: float, components: Components
) -> float:
    """How high orbits must go to give a full velocity distribution at the farthest point.

    That is where Φ = Φ(farthest) + 7σ², for the σ of the hottest population at the farthest point.
    """
    farthest = max(np.max(np.abs(c.z + zsun) + c.kernel.reach) for c in data)
    density, sigma, depth = components
    log_density = np.log(density) - depth * potential(farthest) / sigma**2
    # Only ratios matter, so the densities there are raised as far from underflow as they can be.
    weights = np.exp(log_density + LARGEST_LOG) + 1e-300
    variance = np.average(sigma**2 / depth, weights=weights, axis=1).max()
    return float(orbits.turning_height(potential, potential(farthest) + _ENERGY_MARGIN * variance))


def particles_on_orbits(
    potential: Potential, zmax: Array, mass: Array, n: int, shift: Array | float = 0.0
) -> Particles:
    """`n` particles, shared equally among the orbits that turn at `zmax`, and even in phase.

    The m particles of orbit k have the phases (i + 0.618 k + shift) / m of a period, for successive
    whole numbers i. The golden ratio keeps neighbouring orbits out of step. Each particle has 1/m
    of its orbit's `mass`, which has the shape (populations, orbits).
    """
    orbit = np.arange(n) * zmax.size // n  # of each particle
    m = np.bincount(orbit)[orbit]
    offset = np.arange(zmax.size) * (np.sqrt(5) - 1) / 2 + shift
    phase = (np.arange(n) + offset[orbit]) / m
    batches = np.array_split(np.arange(n), 1 + n // 20_000)  # which bound the memory
    z, vz = np.hstack([orbits.phase_point(potential, zmax[orbit[i]], phase[i]) for i in batches])
    w = np.maximum(mass[:, orbit] / m, 1e-12 * mass.max(axis=1, keepdims=True) + 1e-300)
    return Particles(z, vz, w if len(w) > 1 else w[0])


def _orbits_and_masses(
    potential: Potential, components: Components, top: float, count: int
) -> tuple[Array, Array]:
    """The heights zmax of `count` orbits in `potential`, and their masses 2π ΔJ f(J).

    The components were fitted in the potential depth × Φ, where an orbit of a given height has
    √depth times the action that it has in Φ. f is taken at each orbit's action in that potential,
    so that the weights are right once a fit has adiabatically changed Φ to it. The orbits reach the
    height `top` in both potentials. The masses have the shape (populations, orbits).
    """
    density, sigma = components.density[..., None], components.sigma[..., None]
    depth = components.depth
    log_action_ratio = np.log(depth) / 2
    # A table of ln J against ln zmax in Φ, which is read in both directions.
    log_zmax = np.log(top) + np.linspace(-12, 5, 600)
    log_action = np.log(orbits.action(potential, np.exp(log_zmax)))
    log_top_action = np.interp(np.log(top), log_zmax, log_action) + log_action_ratio
    highest = max(top, np.exp(np.interp(log_top_action, log_action, log_zmax)))

    # Edges alternate with orbits: evenly within the thinnest layer, and ever wider apart above it.
    thinnest = orbits.turning_height(potential, 2 * sigma.min() ** 2 / depth)
    spacing = np.sinh(np.linspace(1e-6, np.arcsinh(top / thinnest), 2 * count + 1))
    heights = highest * spacing / spacing[-1]
    log_J = np.interp(np.log(heights), log_zmax, log_action)
    fitted_zmax = np.exp(np.interp(log_J[1::2] - log_action_ratio, log_action, log_zmax))
    # This sum over the components is √(2π) f.
    scaled_f = np.sum(density / sigma * np.exp(-depth * potential(fitted_zmax) / sigma**2), axis=1)
    return heights[1::2], np.sqrt(2 * np.pi) * scaled_f * np.diff(np.exp(log_J[::2]))


def guess(
    data: Observations, potential: Potential | None, n: int | None, rng: checks.Seed, distance: None
) -> Model:
    """`Model.guess` for a disc. Without `n`, it takes the fewest particles whose noise is low."""
    if distance is not None:
        raise ValueError(
            "distance is for a sphere, and these data are of a disc. Leave distance= out of "
            "Model.guess."
        )
    if potential is not None and potential.has_self_gravity:
        raise ValueError(
            "Model.guess needs a potential that is known without the particles, and a disc's "
            "SelfGravity is not. Call Model.guess with a Slab in place of SelfGravity, and then "
            "build Model(guessed.particles, your_potential) from the result."
        )
    sizes = _PARTICLE_COUNTS if n is None else [checks.count("n", n, most=MAX_PARTICLES)]
    potential, zsun, vsun, components = fit_isothermal(data, potential, data.populations)
    top = highest_orbit(data, potential, zsun, components)
    random_shift = np.random.default_rng(rng).uniform()
    one_period = orbits.share_a_period(potential, top)

    def build(size: int, time: float = 0.0, fewer_orbits: int = 0) -> Model:
        """A model of `size` particles, after the highest orbit has turned by `time` spacings."""
        # Orbits of different periods cannot cancel each other's noise, so each needs more phases.
        per_orbit = _PARTICLES_PER_ORBIT if one_period else round(np.sqrt(size / 2))
        count = max(1, int(np.ceil(size / per_orbit)) - fewer_orbits)
        zmax, mass = _orbits_and_masses(potential, components, top, count)
        shift = random_shift + time * orbits.period(potential, top) / orbits.period(potential, zmax)
        particles = particles_on_orbits(potential, zmax, mass, size, shift)
        return Model(particles, potential, zsun=zsun, vsun=vsun)

    for size in sizes[:-1]:
        # Two different sets of particles differ by twice the variance of the particle noise.
        first = build(size, _MIXING_TIME).predict(data)
        second = build(size, _MIXING_TIME + 0.4, fewer_orbits=3).predict(data)
        if data.chi2(data.value + (second - first)) < 2 * _ACCEPTABLE_NOISE * data.size:
            return build(size)
    return build(sizes[-1])
