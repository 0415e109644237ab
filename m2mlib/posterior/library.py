"""Classic Schwarzschild modelling: non-negative weights on a library of orbits, with no prior."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..checks import Array
from ..model.interfaces import OrbitAverages
from ..model.model import Model
from ..model.observations import Observations
from .problem import Problem

_LINEARISATIONS = 30
_STRIDE = 0.7  # of the way to each linear solution; stopping short keeps weight in every kernel
_FIRM = 1e3  # the inverse of the relative error with which a total weight is held


class _Solution(NamedTuple):
    model: Model  # with the parameters, but not yet the particles
    w: Array
    predicted: Array


class LibraryProblem(Problem):
    """The best weights on a library of orbits that span those of `start`, for any parameters."""

    def __init__(self, start: Model, data: Observations, priors: dict[str, Any]) -> None:
        geometry = start.geometry.require(OrbitAverages, "weight_prior=None in schwarzschild.fit")
        self.library = geometry.orbit_library(start)
        super().__init__(start, data, priors, self.library.observer_scales)

    def _solve(self, x: Array) -> _Solution:
        model, data = self.start.with_parameters(**self.parameters(x)), self.data
        upper, lower = self.library.design(model, data)
        total, ratio = model.particles.w.sum(), data.per_star
        w, predicted = np.full(upper.shape[1], total / upper.shape[1]), data.value
        # A mean per star is not linear in the weights, so linearise and repeat.
        for _ in range(_LINEARISATIONS if ratio.any() else 1):
            stars = np.where(ratio, lower @ w + 1e-300, 1.0)
            matrix = data.whiten((upper - (predicted * ratio)[:, None] * lower) / stars[:, None])
            target = data.whiten(data.value - predicted * ratio)
            if ratio.all():  # nothing else would fix the total weight
                matrix = np.vstack([matrix, _FIRM / total + 0 * w])
                target = np.append(target, _FIRM)
            norms = np.linalg.norm(matrix, axis=0)
            norms[norms == 0] = 1
            solution = nnls(matrix / norms, target, maxiter=30 * w.size)[0] / norms
            w = w + (solution - w) * (_STRIDE if ratio.any() else 1)
            predicted = upper @ w / np.where(ratio, lower @ w + 1e-300, 1.0)
        return _Solution(model, w.reshape(len(model.particles.rows), -1), predicted)

    def predict(self, x: Array) -> Array:
        return self._solve(x).predicted

    def model(self, x: Array) -> Model:
        """The model at `x`, with particles spaced evenly round each orbit."""
        model, w, _ = self._solve(x)
        return self.library.realise(model, w)
