"""Classic Schwarzschild modelling: non-negative weights on a library of orbits, with no prior."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..checks import Array
from ..model.interfaces import OrbitAverages
from ..model.model import Model
from ..model.observations import Observations
from .problem import Optimum, Problem

_LINEARISATIONS = 30
_DAMPING = 0.7  # of the way to each linear solution; stopping short keeps weight in every kernel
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
        """The w ≥ 0 that minimises χ², where a point's prediction is y = N w, or N w / D w.

        A mean per star is linearised about the last w, as y + (N - y D) w / (D w_last), and the
        solution is repeated.
        """
        model, data = self.start.with_parameters(**self.parameters(x)), self.data
        N, D = self.library.design(model, data)
        total, is_mean = model.particles.w.sum(), data.per_star
        w, y = np.full(N.shape[1], total / N.shape[1]), data.value
        for _ in range(_LINEARISATIONS if is_mean.any() else 1):
            density, mean = np.where(is_mean, D @ w + 1e-300, 1.0), y * is_mean
            matrix = data.whiten((N - mean[:, None] * D) / density[:, None])
            target = data.whiten(data.value - mean)
            if is_mean.all():  # nothing else would fix the total weight
                matrix = np.vstack([matrix, np.full(w.size, _FIRM / total)])
                target = np.append(target, _FIRM)
            norms = np.linalg.norm(matrix, axis=0)
            norms[norms == 0] = 1
            solution = nnls(matrix / norms, target, maxiter=30 * w.size)[0] / norms
            w = w + (solution - w) * (_DAMPING if is_mean.any() else 1)
            y = N @ w / np.where(is_mean, D @ w + 1e-300, 1.0)
        return _Solution(model, w.reshape(len(model.particles.rows), -1), y)

    def effective_parameters(self, best: Optimum) -> float:
        """With no prior on the weights, they can follow any number of points."""
        return self.data.size

    def predict(self, x: Array) -> Array:
        return self._solve(x).predicted

    def model(self, x: Array) -> Model:
        """The model at `x`, with particles spaced evenly round each orbit."""
        model, w, _ = self._solve(x)
        return self.library.realise(model, w)
