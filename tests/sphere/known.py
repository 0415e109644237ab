"""Spheres with closed forms. No truth here uses the library's arithmetic."""

import numpy as np
from scipy.integrate import quad

import m2mlib as m2m
from m2mlib import sphere

G = 4.300917270e-6
MASS, RADIUS = 1e5, 0.003
PLUMMER = sphere.Plummer(MASS, RADIUS)
ANISOTROPIES = {
    "isotropic": lambda x: 0 * x,
    "Osipkov-Merritt": lambda x: x**2 / (x**2 + 1.5**2),
    "tangential": lambda x: -(x**2) / (1 + x**2),  # Dejonghe (1987), with q = -2
}


def radial_square(kind, x):
    """σ_r² of a Plummer sphere at x = r/a, in GM/a: Merritt (1985) and Dejonghe (1987)."""
    boost = (1.5**2 + 0.5 + 1.5 * x**2) / (1.5**2 + x**2) if kind == "Osipkov-Merritt" else 1
    return boost / (8 if kind == "tangential" else 6) / np.sqrt(1 + x**2)


def on_the_sky(kind, X):
    """The surface density and the three mean squares at X = R/a."""

    def along(factor):
        def integrand(depth):
            x = np.hypot(X, depth)
            return (1 + x**2) ** -2.5 * factor(x, ANISOTROPIES[kind](x), (X / x) ** 2)

        return quad(integrand, 0, np.inf)[0]

    shares = (lambda b, s: 1 - b * s), (lambda b, s: 1 - b + b * s), (lambda b, s: 1 - b)
    squares = [along(lambda x, b, s, f=f: radial_square(kind, x) * f(b, s)) for f in shares]
    stars = along(lambda *_: 1)
    return 1e4 * 1.5 * stars / (np.pi * RADIUS**2), *(
        G * MASS / RADIUS * s / stars for s in squares
    )


def profiles(kind="isotropic", rng=None, error=0.03, points=16):
    """Of 10,000 stars in `PLUMMER`, with noise if there is a seed."""
    X = np.geomspace(0.15, 6, points)
    exact = np.array([on_the_sky(kind, x) for x in X]).T
    noise = 0 if rng is None else np.random.default_rng(rng).normal(size=exact.shape)
    density, *squares = zip(exact * (1 + error * noise), error * exact, strict=True)
    R = X * RADIUS
    components = zip(squares, ("los", "radial", "tangential"), strict=True)
    moving = [sphere.MeanV2(R, *square, component=c) for square, c in components]
    return m2m.Observations([sphere.SurfaceDensity(R, *density), *moving], physical=True)


def stars(count, rng, mass=2e7, radius=0.25):
    """Positions and velocities of an isotropic Plummer sphere, whose f goes as (-E)^3.5."""
    rng = np.random.default_rng(rng)
    r = radius / np.sqrt(rng.uniform(size=count) ** (-2 / 3) - 1)
    speed = np.sqrt(rng.beta(1.5, 4.5, count) * 2 * G * mass / np.hypot(r, radius))
    directions = rng.normal(size=(2, 3, count))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return r * directions[0], speed * directions[1]


def plummer_fit(data, solver=m2m.schwarzschild, mass=4e7, radius=0.25, **options):
    """The fit of a Plummer sphere's mass. By default it is for `stars`, from twice their mass."""
    start = m2m.Model.guess(data, potential=sphere.Plummer(mass, radius), n=1000, rng=1)
    return solver.fit(start, data, free=["stellar_mass"], **options)


def mass_of(*arguments, **options):
    """The mass that `plummer_fit` finds, and its error."""
    fit = plummer_fit(*arguments, **options)
    return fit.model.parameters["stellar_mass"], fit.errors["stellar_mass"]
