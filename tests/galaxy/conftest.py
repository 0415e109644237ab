import numpy as np
import pytest

import m2mlib as m2m
from m2mlib import galaxy, sphere

from . import known

ROUND = galaxy.MGE(known.BRIGHTNESS, known.SIGMA, 1.0, distance=known.DISTANCE)
# Edge-on, each of these Gaussians has the luminosity of a round one.
FLAT = galaxy.MGE(known.BRIGHTNESS / 0.5, known.SIGMA, 0.5, distance=known.DISTANCE)
HALO = sphere.NFW(known.SCALE_DENSITY, known.SCALE_RADIUS, 1.0)
TRUTH = galaxy.Stars(ROUND, known.MASS_TO_LIGHT, 70) + HALO
PIXELS = known.pixels()
FREE = ["mass_to_light", "scale_density"]
SYSTEMIC = 1432.0


def read(table, light=ROUND, **options):
    return galaxy.from_maps(table, **{"pixels": PIXELS, "light": light, "psf": known.PSF} | options)


def plain(pixels=PIXELS, **options):
    """Data whose values do not matter."""
    bins = pixels["bin"].max() + 1
    return read(known.kinematics(np.zeros(bins), np.full(bins, 140.0)), pixels=pixels, **options)


@pytest.fixture(scope="session")
def stars():
    return known.round_stars(1_500_000, np.random.default_rng(1))


@pytest.fixture(scope="session")
def exact(stars):
    """The round galaxy's kinematics, without noise. It recedes, and turns the other way."""
    table = known.observed(*stars, 70, PIXELS, np.random.default_rng(2))
    return table | {"v": SYSTEMIC - table["v"], "h3": -table["h3"]}


@pytest.fixture(scope="session")
def data(exact):
    return read(known.with_noise(exact, np.random.default_rng(3)))


@pytest.fixture(scope="session")
def fitted(data):
    start = TRUTH.with_parameters(mass_to_light=3.5, scale_density=0.06)
    return m2m.fit(m2m.Model.guess(data, potential=start, n=3000, rng=1), data, free=FREE)
