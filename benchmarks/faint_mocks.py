"""Mock spectra of faint dwarfs, with foreground stars. They share no code with the model.

The members are a Plummer sphere in a halo of any inner slope. Lengths here are in units of the
Plummer radius, which is the projected half-light radius, and G = 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, quad

G = 4.300917270e-6
RADII = np.geomspace(1e-3, 1e4, 1500)


def halo_density(r, size, slope):
    return (r / size) ** -slope * (1 + r / size) ** (slope - 3)


def halo_mass(r, size, slope):
    return quad(lambda x: 4 * np.pi * x**2 * halo_density(x, size, slope), 0, r)[0]


def binding_potential(size, slope):
    """Ψ = -Φ at the RADII."""
    shells = 4 * np.pi * RADII**2 * halo_density(RADII, size, slope)
    mass = halo_mass(RADII[0], size, slope) + cumulative_trapezoid(shells, RADII, initial=0)
    inward = cumulative_trapezoid((mass / RADII**2)[::-1], -RADII[::-1], initial=0)[::-1]
    return inward + mass[-1] / RADII[-1]


def members(psi, orbits, radii, rng):
    """The velocity along the radius and across it, of stars at `radii` in the potential `psi`.

    `orbits` is "isotropic", "radial" (Osipkov-Merritt, from twice the Plummer radius) or
    "tangential" (β = -1/2). The first two are by Eddington's formula, f ∝ ∫ ν'' dΨ / √(E - Ψ). The
    last has f = L f₁(E), with f₁ ∝ (ν/r)'' (Binney & Tremaine 2008, section 4.3).
    """
    stretch = 1 + (RADII / 2) ** 2 * (orbits == "radial")
    density = (1 + RADII**2) ** -2.5 * stretch / (RADII if orbits == "tangential" else 1)
    f = np.gradient(np.gradient(density, psi), psi)
    if orbits != "tangential":
        # With Ψ = E sin²θ the integral has no singularity.
        sine = np.sin(np.linspace(0, np.pi / 2, 2000))
        curvature = np.interp(psi[:, None] * sine**2, psi[::-1], f[::-1], left=0)
        f = np.sqrt(psi) * np.trapezoid(curvature * sine, axis=1)
    here = np.interp(radii, RADII, psi)[:, None]
    speeds = np.sqrt(2 * here) * np.linspace(0, 1, 1500) ** 2
    chance = np.maximum(np.interp(here - speeds**2 / 2, psi[::-1], f[::-1], left=0), 0)
    below = cumulative_trapezoid(
        chance * speeds ** (2 + (orbits == "tangential")), speeds, initial=0
    )
    speed = np.array(
        [np.interp(rng.uniform() * b[-1], b, s) for b, s in zip(below, speeds, strict=True)]
    )
    cosine = 2 * rng.beta(*[1.5 if orbits == "tangential" else 1] * 2, radii.size) - 1
    return speed * cosine, speed * np.sqrt((1 - cosine**2) / np.interp(radii, RADII, stretch))


def projected(psi, orbits, count, rng):
    """The projected radius and v_los of `count` members."""
    r = 1 / np.sqrt(rng.uniform(1e-8, 0.9999, count) ** (-2 / 3) - 1)
    radial, across = members(psi, orbits, r, rng)
    cosine, turn = rng.uniform(-1, 1, count), rng.uniform(0, 2 * np.pi, count)
    sine = np.sqrt(1 - cosine**2)
    return r * sine, radial * cosine + across * sine * np.cos(turn)


def log_j(density, distance, angle=0.5):
    """log₁₀ of J in GeV²/cm⁵, for a `density` in Msun/kpc³ and a halo that is small on the sky."""
    r, edge = np.geomspace(1e-6, distance, 4000), distance * np.radians(angle)
    seen = 1 - np.sqrt(1 - np.minimum(edge / r, 1) ** 2)
    return np.log10(
        4.447e6 * np.trapezoid(4 * np.pi * r**2 * density(r) ** 2 * seen, r) / distance**2
    )


class Mock(NamedTuple):
    stars: dict  # the arguments of `from_stars`
    is_member: np.ndarray
    log_mass: float  # within 4/3 of the half-light radius
    log_j: float
    systemic: float


def foreground_velocities(count, rng):
    """A disc with long tails, a skewed thick disc and a flat halo: not two Gaussians."""
    disc = rng.uniform(-40, 40) + 25 * rng.standard_t(3, count)
    thick = rng.choice([-1, 1]) * (rng.gamma(3, 35, count) - 50)
    return np.choose(
        rng.choice(3, count, p=[0.5, 0.3, 0.2]), [disc, thick, rng.uniform(-350, 350, count)]
    )


def mock(seed, *, count=None, dispersion=None, foreground=None):
    """A dwarf of 15 to 100 members and 2 to 6 km/s, with errors of 1 to 8 km/s."""
    rng = np.random.default_rng([20, seed])
    count = count or int(rng.integers(15, 101))
    dispersion = dispersion or rng.uniform(2, 6)
    foreground = rng.uniform(0, 0.85) if foreground is None else foreground
    radius, distance = np.exp(rng.uniform(np.log([0.02, 25]), np.log([0.2, 150])))
    size, slope = np.exp(rng.uniform(np.log(1.5), np.log(12))), rng.uniform(0, 1.3)
    orbits = "isotropic", "radial", "tangential"
    R, v = projected(binding_potential(size, slope), orbits[seed % 3], max(2000, 5 * count), rng)
    scale = dispersion / v.std()

    # The observer covers a few half-light radii, and favours the centre.
    field, others = rng.uniform(3, 6), round(count * foreground / (1 - foreground))

    def targeted(R, number):
        chance = (field > R) / (1 + R / 2)
        return rng.choice(R.size, number, replace=False, p=chance / chance.sum())

    picked, even = targeted(R, count), field * np.sqrt(rng.uniform(size=20 * others + 1))
    R = np.append(R[picked], even[targeted(even, others)])
    systemic = rng.uniform(-250, 250)
    v = np.append(systemic + scale * v[picked], foreground_velocities(others, rng))
    error, angle = np.exp(rng.uniform(0, np.log(8), R.size)), rng.uniform(0, 2 * np.pi, R.size)
    order = rng.permutation(R.size)
    columns = radius * R * np.cos(angle), radius * R * np.sin(angle), rng.normal(v, error), error
    stars = dict(zip(("x", "y", "v_los", "v_los_error"), np.array(columns)[:, order], strict=True))

    unit_mass = scale**2 * radius / G
    return Mock(
        stars | {"distance": distance, "half_light_radius": radius},
        order < count,
        np.log10(unit_mass * halo_mass(4 / 3, size, slope)),
        log_j(lambda r: unit_mass / radius**3 * halo_density(r / radius, size, slope), distance),
        systemic,
    )
