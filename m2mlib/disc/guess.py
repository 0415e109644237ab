"""A sound starting model, made from the data alone."""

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

PHASES = 8  # particles evenly spaced round each orbit, which cancels most of their noise
SIZES = [2000, 4000, 8000]  # how many particles to try
QUIET = 0.05  # the particle noise that is low enough, as χ² a point
HEADROOM = 7  # in σ², above the farthest point; faster stars give 0.3% of its ⟨v²⟩
_HOT_LOG_DENSITY, _HOT_LOG_SIGMA = -3, 0.6  # of the second component, relative to the first
# The widths of the weak priors in `smooth_fit`, in scale heights, dispersions or logarithms.
_SHARED_WIDTHS = {"zsun": 1.0, "vsun": 1.0, "depth": 1.0}
_POPULATION_WIDTHS = {"density": 5.0, "sigma": 1.0, "hot density": 1.5, "hot sigma": 0.3}
_ZSUN, _VSUN, _LOG_DEPTH = range(len(_SHARED_WIDTHS))
_MOST_STEPS = 60  # more only creep along the valley in which the two components merge
_LONG_AFTER = 1e3  # periods, by when rings that turn at different rates have sheared apart


def _scales(data: Observations, potential: Potential | None) -> tuple[float, float, float]:
    """A rough mid-plane density, scale height and dispersion."""
    densities = [c for c in data if c.power == 0 and not c.per_star and c.value.max() > 0]
    pressures = [c for c in data if c.power == 2 and not c.per_star and c.value.max() > 0]
    height = float(np.abs(data.z).mean() + np.mean(data[0].kernel.reach))
    for profile in (densities + pressures)[:1]:
        share = np.maximum(profile.value, 0)
        height = np.sqrt(np.average(profile.z**2 + profile.kernel.reach**2 / 3, weights=share))
    variances = [np.median(c.value) for c in data if c.power == 2 and c.per_star]
    variances += [p.value.max() / d.value.max() for p in pressures for d in densities]
    for histogram in (c for c in data if isinstance(c, VelocityHistogram)):
        centres = histogram.centres
        variances.append(np.cov(centres, aweights=np.maximum(histogram.value, 1e-9), ddof=0))
    variances = [variance for variance in variances if variance > 0]
    if not variances and potential is None:
        raise ValueError(
            "These data have no measure of the velocity dispersion, so they cannot suggest a "
            "potential. Add a MeanV2 or a DensityV2, or give potential=."
        )
    variance = np.median(variances) if variances or not potential else 2 * potential(height)
    peaks = [c.value.max() for c in densities] + [c.value.max() / variance for c in pressures]
    return float(np.max(peaks) if peaks else 1 / height), float(height), float(np.sqrt(variance))


def smooth_fit(
    data: Observations, potential: Potential | None, count: int
) -> tuple[Potential, float, float, Components]:
    """Fit two isothermal components to each of `count` populations, in a multiple of the potential.

    Returns the potential (a harmonic one for None), zsun, vsun, and the components. Weak priors
    settle whatever the data leave open.
    """
    density, height, sigma = _scales(data, potential)
    shape = potential or Harmonic(sigma / height)
    widths = np.array([*_SHARED_WIDTHS.values(), *[*_POPULATION_WIDTHS.values()] * count])

    located = shows_the_plane(data)

    def unpack(x: Array) -> tuple[float, float, Components]:
        level, spread, hot_level, hot_spread = x[len(_SHARED_WIDTHS) :].reshape(count, -1).T
        levels = density * np.exp([level, level + hot_level + _HOT_LOG_DENSITY])
        sigmas = sigma * np.exp([spread, spread + hot_spread + _HOT_LOG_SIGMA])
        components = Components(levels.T, sigmas.T, np.exp(x[_LOG_DEPTH]))
        return x[_ZSUN] * height if located else 0.0, x[_VSUN] * sigma, components

    def residuals(x: Array) -> Array:
        misfit = isothermal.predict(data, shape, *unpack(x)) - data.value
        return np.append(data.whiten(misfit), x / widths)

    # The Sun is either in the plane, or the data are centred on it.
    shifts = [0.0, -data.z.mean() / height] if located else [0.0]
    log_depth = np.log(sigma**2 / 2 / shape(height))
    starts = np.zeros((len(shifts), widths.size))
    # SciPy sizes its first step by the distance from 0, so rounding error must not pose as one.
    starts[:, _ZSUN], starts[:, _LOG_DEPTH] = np.round(shifts, 6), np.round(log_depth, 6)
    bound = 8 * widths + abs(log_depth) + np.abs(starts[:, _ZSUN]).max()
    best = min(
        (least_squares(residuals, x, bounds=(-bound, bound), max_nfev=_MOST_STEPS) for x in starts),
        key=lambda r: r.cost,
    )
    zsun, vsun, components = unpack(best.x)
    if potential is None:
        shape = Harmonic(sigma / height * np.exp(best.x[_LOG_DEPTH] / 2))
        components = components._replace(depth=1.0)
    return shape, zsun, vsun if any(c.heliocentric for c in data) else 0.0, components


def highest_orbit(
    data: Observations, potential: Potential, zsun: float, components: Components
) -> float:
    """How high orbits must go to give a full velocity distribution at the farthest point."""
    far = max(np.max(np.abs(c.z + zsun) + c.kernel.reach) for c in data)
    density, sigma, depth = components
    # Only ratios matter, so the densities there are raised as far from underflow as they can be.
    there = np.exp(np.log(density) - depth * potential(far) / sigma**2 + LARGEST_LOG) + 1e-300
    variance = np.max(np.sum(there * (sigma**2 / depth), axis=1) / there.sum(axis=1))
    return float(orbits.turning_height(potential, potential(far) + HEADROOM * variance))


def on_rings(
    potential: Potential, zmax: Array, mass: Array, n: int, phase: Array | float
) -> Particles:
    """`n` particles spaced evenly round the orbits `zmax`, sharing `mass` (populations, orbits)."""
    ring = np.arange(n) * zmax.size // n
    members = np.bincount(ring)[ring]
    golden = (np.arange(zmax.size) * (np.sqrt(5) - 1) / 2 + phase)[ring]  # rings interleave
    parts = [
        orbits.phase_point(potential, zmax[ring[part]], (part + golden[part]) / members[part])
        for part in np.array_split(np.arange(n), 1 + n // 20_000)
    ]
    w = np.maximum(mass[:, ring] / members, 1e-12 * mass.max(axis=1, keepdims=True) + 1e-300)
    z, vz = np.hstack(parts)
    return Particles(z, vz, w if len(w) > 1 else w[0])


def _orbit_masses(
    potential: Potential, components: Components, top: float, rings: int
) -> tuple[Array, Array]:
    """The heights of `rings` orbits, and the mass that each stands for.

    The data prefer `depth` times this potential. Orbits are weighted by their action there, so
    that the weights are right once the fit has slowly moved the potential.
    """
    density, sigma = components.density[..., None], components.sigma[..., None]
    depth = components.depth
    log_height = np.log(top) + np.linspace(-12, 5, 600)
    log_action = np.log(orbits.action(potential, np.exp(log_height)))
    shift = np.log(depth) / 2
    moved = np.interp(
        np.interp(np.log(top), log_height, log_action) + shift, log_action, log_height
    )
    # Orbits are evenly spaced within the thinnest layer, and ever wider apart above it.
    thinnest = orbits.turning_height(potential, 2 * sigma.min() ** 2 / depth)
    stretch = np.sinh(np.linspace(1e-6, np.arcsinh(top / thinnest), 2 * rings + 1))
    nodes = max(top, np.exp(moved)) * stretch / stretch[-1]
    log_actions = np.interp(np.log(nodes), log_height, log_action)
    preferred = np.exp(np.interp(log_actions[1::2] - shift, log_action, log_height))
    f = np.sum(density / sigma * np.exp(-depth * potential(preferred) / sigma**2), axis=1)
    return nodes[1::2], np.sqrt(2 * np.pi) * f * np.diff(np.exp(log_actions[::2]))


def guess(
    data: Observations, potential: Potential | None, n: int | None, rng: checks.Seed, distance: None
) -> Model:
    """See `Model.guess`."""
    if distance is not None:
        raise ValueError("distance is for a sphere, and these data are of a disc. Leave it out.")
    if potential is not None and potential.has_self_gravity:
        raise ValueError(
            "Model.guess needs a potential that is known without the particles. Guess with a "
            "Slab in place of SelfGravity, then build a Model from those particles."
        )
    sizes = SIZES if n is None else [checks.count("n", n, most=MAX_PARTICLES)]
    shape, zsun, vsun, components = smooth_fit(data, potential, data.populations)
    top, phase = highest_orbit(data, shape, zsun, components), np.random.default_rng(rng).uniform()
    sheared = not orbits.share_a_period(shape, top)

    def build(size: int, fewer: int, time: float) -> Model:
        # Rings that turn at different rates cannot cancel each other's noise, only their own.
        rings = max(1, -(-size // (round(np.sqrt(size / 2)) if sheared else PHASES)) - fewer)
        zmax, mass = _orbit_masses(shape, components, top, rings)
        turned = phase + time * orbits.period(shape, top) / orbits.period(shape, zmax)
        return Model(on_rings(shape, zmax, mass, size, turned), shape, zsun=zsun, vsun=vsun)

    for size in sizes[:-1]:
        # Two different sets of particles differ by twice the variance of the particle noise.
        one, other = build(size, 0, _LONG_AFTER), build(size, 3, _LONG_AFTER + 0.4)
        difference = other.predict(data) - one.predict(data)
        if data.chi2(data.value + difference) < 2 * QUIET * data.size:
            return build(size, 0, 0.0)
    return build(sizes[-1], 0, 0.0)
