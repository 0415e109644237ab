"""The joint posterior of a smooth distribution function and the free parameters.

ln f(E) = ln f₀ - βE + a Gaussian process over the orbits, which are labelled by energy. Energy is
counted in units of the potential at a fixed height. A deeper potential then leaves the density
alone, which straightens the posterior and makes it several times quicker to sample.

Every coordinate has a unit Gaussian prior: first the parameters, then ln f₀, β and the process's
terms for each population.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import guess, orbits, packing
from ..checks import Array
from ..compiled.smooth import evaluate
from ..model import SOLAR, Model
from ..observations import Observations
from ..potentials import Potential
from ..priors import GaussianProcess
from . import quadrature
from .coordinates import Coordinates, default_prior
from .library import PHASES

GRID = 128
LEVEL_WIDTH = 5.0  # the prior's standard deviation of ln f₀
SLOPE_WIDTH = 0.5  # the same for β, as a fraction of its mean


class Posterior:
    """Call it for the log density and its gradient. `start` gives the fixed parameters."""

    def __init__(
        self, start: Model, data: Observations, priors: dict[str, Any], process: GaussianProcess
    ) -> None:
        """A prior of None in `priors` is replaced by the default."""
        self.start, self.data, count = start, data, len(start.particles.rows)
        # The scales come from the data, so that the answer does not depend on the particles.
        potential, zsun, _, components = guess.smooth_fit(data, start.potential, count)
        density, sigma, depth = np.moveaxis(components, -1, 0)
        variance = np.average(sigma**2, weights=density, axis=1) / depth[:, 0]
        typical = float(np.exp(np.log(variance).mean()))
        self.unit_height = float(orbits.turning_height(potential, typical))
        height = float(orbits.turning_height(potential, typical / 2))
        top = potential(guess.highest_orbit(data, potential, zsun, components)) / typical

        self.energies = np.sinh(np.linspace(0, np.arcsinh(np.sqrt(3 * top)), GRID)) ** 2
        slope = np.outer(typical / variance, self.energies)
        level = density.sum(axis=1) * np.sqrt(typical / variance / (2 * np.pi))
        smooth = process.basis(process.label(self.energies, float(top))).T
        self.mean = np.log(level)[:, None] - slope
        self.basis = np.array(
            [[LEVEL_WIDTH + 0 * row, SLOPE_WIDTH * row, *smooth] for row in slope]
        )
        self.quadrature, heights = quadrature.pack(data, count, self.energies, height)
        self.heights = np.append(heights, 0.0)  # the last place is for the unit height
        self.points = packing.pack_data(data, count, 0, slopes=False)[2]
        self.priors = {
            name: prior or default_prior(start, name, height, np.sqrt(typical * depth[0, 0]))
            for name, prior in priors.items()
        }
        self.coordinates = Coordinates(start, self.priors)
        self.initial = np.append(self.coordinates.start, np.zeros(count * (2 + process.terms)))
        self.moving = {name: at for name, at in start.potential._owners.items() if name in priors}

    def _f(self, x: Array) -> Array:
        """f of shape (populations, grid)."""
        terms = x[len(self.priors) :].reshape(len(self.mean), 1, -1)
        return np.exp(self.mean + (terms @ self.basis)[:, 0])

    def terms(self, values: dict[str, float]) -> list[Potential]:
        """The potential's terms at these values of the free parameters."""
        terms = list(self.start.potential.terms)
        for name, (index, own) in self.moving.items():
            terms[index] = terms[index]._unchecked({own: values[name]})
        return terms

    def change(
        self,
        terms: list[Potential],
        parts: list[Array],
        z: Array,
        name: str,
        value: float,
        slope: float,
    ) -> Array:
        """∂Φ/∂x at `z` for one parameter, given each term's part of Φ there."""
        index, own = self.moving[name]
        return (
            terms[index]._unchecked({own: value + 1e-6 * slope})._energy(z) - parts[index]
        ) / 1e-6

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, slopes = self.coordinates(x[: len(self.priors)])
        terms = self.terms(values)
        z = self.heights + values.get("zsun", self.start.zsun)
        z[-1] = self.unit_height
        parts, f = [term._energy(z) for term in terms], self._f(x)
        levels, vsun = sum(parts[1:], parts[0]), values.get("vsun", self.start.vsun)
        on_f, on_levels = np.zeros(f.shape), np.zeros(z.size)
        self.chi2, on_vsun, on_scale = evaluate(
            self.quadrature, self.points, f, levels, vsun, levels[-1], on_f, on_levels
        )
        on_zsun = -sum(on_levels @ term._force(z) for term in terms if "zsun" in values)
        on_levels[-1] = on_scale / levels[-1]

        gradient = -x
        for k, (name, slope) in enumerate(zip(values, slopes, strict=True)):
            if name in SOLAR:
                gradient[k] += slope * (on_zsun if name == "zsun" else on_vsun)
            else:
                gradient[k] += on_levels @ self.change(terms, parts, z, name, values[name], slope)
        gradient[len(values) :] += (self.basis @ (on_f * f)[..., None]).ravel()
        return -(self.chi2 + x @ x) / 2, gradient

    def parameters(self, x: Array) -> dict[str, float]:
        """The free parameters at `x`."""
        return self.coordinates(x[: len(self.priors)])[0]

    def predict(self, x: Array) -> Array:
        """The prediction at all points."""
        self(x)
        return self.points.predicted.copy()

    def residuals(self, x: Array) -> Array:
        """Numbers whose squares sum to -2 ln of the posterior."""
        return np.append(self.data.whiten(self.predict(x) - self.data.value), x)

    def model(self, x: Array) -> Model:
        """The model at `x`, as particles on orbits of the same energies for every `x`."""
        model = self.start.with_parameters(**self.parameters(x))
        energies = (
            np.interp(
                np.linspace(0, 1, 4 * GRID + 1), np.linspace(0, 1, GRID), np.sqrt(self.energies)
            )
            ** 2
        )
        scale = model.potential(self.unit_height)
        zmax = orbits.turning_height(model.potential, scale * energies[1:])
        area = 2 * np.pi * np.diff(orbits.action(model.potential, zmax[1::2]), prepend=0)
        mass = (
            area
            * [np.interp(energies[1::2], self.energies, f) for f in self._f(x)]
            / np.sqrt(scale)
        )
        particles = guess.on_rings(model.potential, zmax[::2], mass, PHASES * area.size, 0.0)
        return replace(model, particles=particles)
