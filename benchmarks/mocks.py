"""Seeded random problems with a known truth, measured with the kernels that model them."""

from dataclasses import replace

import numpy as np

import m2mlib as m2m
from m2mlib.disc import isothermal


def measured(template, potential, zsun, components, relative_error, rng=None):
    """Fill in the constraints `template` from isothermal (density, sigma) `components`.

    A `relative_error` of None gives the errors of the paper's mock. Only an `rng` adds noise.
    """
    data = m2m.Observations(template)
    components = isothermal.Components(*np.transpose([components], (2, 0, 1)))
    truth = isothermal.predict(data, potential, zsun, 0.0, components)
    errors = [
        relative_error * y if relative_error else 0.2 * np.sqrt(y * y.max()) * (0.1 / c.z) ** 2
        for c, y in zip(data, data.split(truth), strict=True)
    ]
    return m2m.Observations(
        replace(c, value=value + error * (rng.normal(size=len(c)) if rng else 0), error=error)
        for c, value, error in zip(data, data.split(truth), errors, strict=True)
    )


def untuned_problem(seed):
    """Data in random units, the true parameters, and a starting ω up to twice off."""
    rng = np.random.default_rng([5, seed])

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    omega, sigma, density = log_uniform(0.1, 100), log_uniform(0.1, 30), log_uniform(1e-4, 1e4)
    height, count = sigma / omega, round(log_uniform(6, 100))
    components = [(density, sigma)]
    if rng.uniform() < 0.5:
        components.append((density * rng.uniform(0.05, 0.5), sigma * rng.uniform(1.5, 2.5)))
    zsun = height * rng.uniform(-0.3, 0.3)
    z = np.linspace(-1, 1, count) * height * rng.uniform(1.5, 2.5)
    spacing = z[1] - z[0]
    kernel = m2m.TopHat(spacing) if rng.uniform() < 0.5 else m2m.Epanechnikov(spacing)
    second = m2m.MeanV2 if rng.uniform() < 0.5 else m2m.DensityV2
    template = [kind(z, z, 1.0, kernel=kernel) for kind in (m2m.Density, second)]
    data = measured(template, m2m.Harmonic(omega), zsun, components, log_uniform(0.01, 0.3), rng)
    return data, {"zsun": zsun, "omega": omega}, omega * log_uniform(0.5, 2)
