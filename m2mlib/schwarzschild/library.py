"""Classic Schwarzschild modelling: non-negative weights on a library of orbits, with no prior."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from .. import guess, orbits
from ..checks import Array
from ..model import Model
from ..observations import Observations
from .averaging import design
from .coordinates import Coordinates, default_prior

ORBITS = 300
PHASES = 16


class Library:
    """Orbits that span those of `start`, labelled by action so that they follow the potential."""

    def __init__(self, start: Model, data: Observations, priors: dict[str, Any]) -> None:
        """A prior of None in `priors` is replaced by the default."""
        self.start, self.data, particles = start, data, start.particles
        self.zmax = particles.zmax(start.potential).max() * np.arange(1, ORBITS + 1) / ORBITS
        self.log_action = np.log(orbits.action(start.potential, self.zmax))
        height = float(particles.zmax(start.potential).mean())
        self.priors = {
            name: prior or default_prior(start, name, height, 2 * np.pi * height / start.period)
            for name, prior in priors.items()
        }
        self.coordinates = Coordinates(start, self.priors)
        self.initial = self.coordinates.start

    def parameters(self, x: Array) -> dict[str, float]:
        """The free parameters at `x`."""
        return self.coordinates(x)[0]

    def _solve(self, x: Array) -> tuple[Model, Array, Array, Array]:
        """The model's parameters, its orbits, their best weights, and what those predict."""
        model, data, zmax = self.start.with_parameters(**self.parameters(x)), self.data, self.zmax
        for _ in range(8 * (model.potential != self.start.potential)):  # Newton's method, in logs
            action = orbits.action(model.potential, zmax)
            slope = (
                -model.potential.force(zmax)
                * zmax
                * orbits.period(model.potential, zmax)
                / (2 * np.pi * action)
            )
            zmax = zmax * np.exp((self.log_action - np.log(action)) / slope)
        upper, lower = design(model, data, zmax)
        total, ratio = model.particles.w.sum(), data.per_star
        w, predicted = np.full(upper.shape[1], total / upper.shape[1]), data.value
        # A mean per star is not linear in the weights, so linearise and repeat.
        for _ in range(30 if ratio.any() else 1):
            stars = np.where(ratio, lower @ w + 1e-300, 1.0)
            matrix = data.whiten((upper - (predicted * ratio)[:, None] * lower) / stars[:, None])
            target = data.whiten(data.value - predicted * ratio)
            if ratio.all():  # nothing else would fix the total weight
                matrix, target = np.vstack([matrix, 1e3 / total + 0 * w]), np.append(target, 1e3)
            norms = np.linalg.norm(matrix, axis=0)
            norms[norms == 0] = 1
            solution = nnls(matrix / norms, target, maxiter=30 * w.size)[0] / norms
            # Stopping short of the solution keeps some weight in every kernel.
            w = w + (solution - w) * (0.7 if ratio.any() else 1)
            predicted = upper @ w / np.where(ratio, lower @ w + 1e-300, 1.0)
        return model, zmax, w.reshape(-1, ORBITS), predicted

    def predict(self, x: Array) -> Array:
        """The prediction at all points."""
        return self._solve(x)[3]

    def residuals(self, x: Array) -> Array:
        """Numbers whose squares sum to χ², plus the priors' part."""
        return np.append(self.data.whiten(self.predict(x) - self.data.value), x)

    def model(self, x: Array) -> Model:
        """The model at `x`, with particles spaced evenly round each orbit."""
        model, zmax, w, _ = self._solve(x)
        return replace(
            model, particles=guess.on_rings(model.potential, zmax, w, PHASES * ORBITS, 0.0)
        )
