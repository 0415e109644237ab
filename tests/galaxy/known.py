"""Galaxies whose answers are known. Nothing here uses the library.

Lengths are in kpc, velocities in km/s and masses in Msun, except on the sky, which is in arcsec.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.optimize import least_squares
from scipy.special import erf

G = 4.30091727e-6
DISTANCE = 20_000.0
KPC = DISTANCE * np.pi / 648_000  # in one arcsec
BRIGHTNESS = np.array([5000.0, 4000.0, 2000.0, 700.0, 170.0, 25.0, 2.0])  # in Lsun/pc²
SIGMA = np.array([0.7, 1.6, 3.5, 7.0, 14.0, 28.0, 60.0])  # in arcsec
MASS_TO_LIGHT, SCALE_DENSITY, SCALE_RADIUS = 5.0, 0.03, 15.0  # the halo is NFW, in Msun/pc³
PSF = 0.8
ERROR = 0.04  # of V and σ, as a share of σ


def luminosities(q):
    return 2 * np.pi * BRIGHTNESS * 1e6 * (SIGMA * KPC) ** 2 * q


def halo_mass(r):
    x = r / SCALE_RADIUS
    return 4 * np.pi * SCALE_DENSITY * 1e9 * SCALE_RADIUS**3 * (np.log1p(x) - x / (1 + x))


def round_mass(r):
    """The mass within r of the round galaxy and its halo."""
    x = np.asarray(r)[..., None] / (SIGMA * KPC)
    shares = erf(x / np.sqrt(2)) - np.sqrt(2 / np.pi) * x * np.exp(-(x**2) / 2)
    return MASS_TO_LIGHT * shares @ luminosities(1.0) + halo_mass(r)


def density(R, z, q):
    """The light in Lsun/kpc³ of the Gaussians, if they have the axis ratio q in space."""
    width = SIGMA * KPC
    peaks = luminosities(1.0) / (2 * np.pi) ** 1.5 / width**3
    return np.exp(-(R**2 + (z / q) ** 2)[..., None] / (2 * width**2)) @ peaks


def jeans(R, z, q):
    """ν σ_z² and ν ⟨v_φ²⟩ on the grid (R, z), if the Gaussians have the axis ratio q in space.

    They solve the Jeans equations of an f(E, Lz) (Binney & Tremaine 2008, §4.8.2). Each Gaussian
    keeps its luminosity, and there is no halo. The forces are sums over homoeoids (their §2.5).
    """
    R, z = np.meshgrid(R, z, indexing="ij")
    force_R = force_z = 0
    edges = np.geomspace(1e-7, 1e5, 120)  # of τ, which labels the confocal spheroids
    for tau, width in zip(np.sqrt(edges[1:] * edges[:-1]), np.diff(np.log(edges)), strict=True):
        inside = density(np.sqrt(R**2 / (1 + tau) + z**2 / (q**2 + tau)), 0, 1.0)
        attraction = (
            2 * np.pi * G * MASS_TO_LIGHT * inside * tau * width / (1 + tau) / np.sqrt(q**2 + tau)
        )
        force_R, force_z = (
            force_R + attraction * R / (1 + tau),
            force_z + attraction * z / (q**2 + tau),
        )
    nu = density(R, z, q) / q
    pressure = -cumulative_trapezoid((nu * force_z)[:, ::-1], z[0, ::-1], initial=0)[:, ::-1]
    return pressure, pressure + R * (np.gradient(pressure, R[:, 0], axis=0) + nu * force_R)


def pixels(rings=9, half_side=24):
    """The columns x, y and bin of 1 arcsec pixels, in rings that are cut into sectors."""
    along = np.arange(-half_side, half_side) + 0.5
    x, y = (each.ravel() for each in np.meshgrid(along, along[4:-4]))
    ring = np.digitize(np.hypot(x, y), np.geomspace(1.5, half_side, rings)[:-1])
    sectors = np.minimum(4 * (ring + 1), 2 * rings + 2)
    sector = (np.arctan2(y, x) / (2 * np.pi) % 1 * sectors).astype(int)
    return {"x": x, "y": y, "bin": np.unique(1000 * ring + sector, return_inverse=True)[1]}


def round_stars(count, rng, turned=0.6):
    """Positions and velocities, as (3, count), from Eddington's f(E) for the round galaxy.

    Reversing a star's velocity keeps the equilibrium (Lynden-Bell 1960). That is done to some of
    the stars with Lz < 0, up to a share `turned`, so that the galaxy rotates.
    """
    r = np.geomspace(1e-3, 60, 3000)
    force = G * round_mass(r) / r**2
    phi = cumulative_trapezoid(force, r, initial=0)
    # f(E) ∝ ∫ d²ρ/dΦ² dΦ / √(Φ - E), which is smooth in s = √(Φ - E).
    curvature = CubicSpline(phi, density(r, 0 * r, 1.0)).derivative(2)
    energy = phi[:-200]
    s = np.sqrt(phi[-1] - energy)[:, None] * np.linspace(0, 1, 1500) ** 2
    f = np.maximum(np.trapezoid(curvature(energy[:, None] + s**2), s), 0)

    # The speed at each quantile, for each radius.
    radii, quantiles = r[:-400:10], np.linspace(0, 1, 1001)
    speeds = []
    for here in phi[:-400:10]:
        v = np.sqrt(2 * (energy[-1] - here)) * np.linspace(0, 1, 2000)
        below = cumulative_trapezoid(v**2 * np.interp(here + v**2 / 2, energy, f), v, initial=0)
        speeds.append(np.interp(quantiles * 0.999999, below / below[-1], v))
    speed_at = RegularGridInterpolator((np.log(radii), quantiles), speeds)

    shares = luminosities(1.0) / luminosities(1.0).sum()
    position = rng.normal(size=(3, count)) * rng.choice(SIGMA * KPC, count, p=shares)
    radius = np.clip(np.linalg.norm(position, axis=0), radii[0], radii[-1])
    direction = rng.normal(size=(3, count))
    direction /= np.linalg.norm(direction, axis=0)
    velocity = direction * speed_at((np.log(radius), rng.uniform(size=count)))
    momentum = np.cross(position, velocity, axis=0)
    tilt = momentum[2] / np.linalg.norm(momentum, axis=0)
    return position, np.where(rng.uniform(size=count) < -turned * tilt, -velocity, velocity)


def gauss_hermite_series(v, amplitude, mean, width, h3, h4):
    y = (v - mean) / width
    third, fourth = (2 * y**3 - 3 * y) / np.sqrt(3), (4 * y**4 - 12 * y**2 + 3) / np.sqrt(24)
    return amplitude * np.exp(-(y**2) / 2) * (1 + h3 * third + h4 * fourth)


def series_fit(v, counts, mean, width):
    """V, σ, h3 and h4 of the series that fits a histogram best, from a rough V and σ."""
    shape, start = counts / counts.max(), [1, mean, width, 0, 0]
    return least_squares(lambda p: gauss_hermite_series(v, *p) - shape, start).x[1:]


def gauss_hermite_fit(velocities):
    mean, width = velocities.mean(), velocities.std()
    counts, edges = np.histogram(velocities, 100, (mean - 5 * width, mean + 5 * width))
    return series_fit((edges[1:] + edges[:-1]) / 2, counts, mean, width)


def observed(position, velocity, inclination, on_sky, rng):
    """The table of kinematics that an observer would make of some stars, without added noise."""
    sine, cosine = np.sin(np.radians(inclination)), np.cos(np.radians(inclination))
    x, y = np.array([position[0], position[1] * cosine + position[2] * sine]) / KPC
    x, y = np.array([x, y]) + PSF * rng.normal(size=(2, x.size))
    v = velocity[1] * sine - velocity[2] * cosine
    side = int(np.abs([on_sky["x"], on_sky["y"]]).max()) + 2
    bin_at = np.full((2 * side, 2 * side), -1)
    bin_at[(on_sky["x"] + side).astype(int), (on_sky["y"] + side).astype(int)] = on_sky["bin"]
    bins = bin_at[tuple(np.clip([x + side, y + side], 0, 2 * side - 1).astype(int))]
    groups = np.split(v[np.argsort(bins)], np.cumsum(np.bincount(bins + 1))[:-1])[1:]
    return kinematics(*np.transpose([gauss_hermite_fit(group) for group in groups]))


def kinematics(v, sigma, *h, error=ERROR):
    """A table in which V and σ have an `error` that is this share of σ."""
    table = {"bin": np.arange(v.size)}
    for name, value in zip(("v", "sigma", "h3", "h4"), (v, sigma, *h), strict=False):
        scale = np.full(v.size, 0.75) if name.startswith("h") else sigma
        table |= {name: value, f"{name}_error": error * scale}
    return table


def with_noise(table, rng):
    """The table with a draw from each of its errors added."""
    names = [name for name in table if f"{name}_error" in table]
    return table | {name: rng.normal(table[name], table[f"{name}_error"]) for name in names}
