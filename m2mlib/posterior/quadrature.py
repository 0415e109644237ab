"""The posterior with no particles: f is integrated exactly, and so is its gradient."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..checks import Array
from ..model.model import BasePotential
from ..progress import Tick, no_tick
from .problem import TABLE_STEP, FormulaPosterior, Optimum

_PARAMETER_STEP = 1e-6  # of a coordinate, for the finite difference of the potential
_COEFFICIENT_STEP = 1e-5  # for the finite difference of the gradient
_CLOSE_ENOUGH = 0.02  # in standard deviations: how near to the mode Newton's method has to come
_MOST_ITERATIONS = 100


class QuadraturePosterior(FormulaPosterior):
    """Call it for the log density and its gradient."""

    @property
    def bounded(self) -> list[bool]:
        """For each free parameter, whether its prior has both a lower and an upper bound."""
        return [bool(np.isfinite(prior.support()).all()) for prior in self.priors.values()]

    def change(
        self,
        terms: list[BasePotential],
        parts: list[Array],
        coordinates: Array,
        name: str,
        value: float,
        slope: float,
    ) -> Array:
        """∂(gravity)/∂x at `coordinates` for the parameter `name`, by a finite difference.

        `parts` holds each term's gravity there, and `slope` is d(value)/dx.
        """
        index, own_name = self.moving[name]
        stepped = terms[index]._unchecked({own_name: value + _PARAMETER_STEP * slope})
        return (self.distribution.gravity(stepped, coordinates) - parts[index]) / _PARAMETER_STEP

    def __call__(self, x: Array) -> tuple[float, Array]:
        """ln P = -(χ² + |x|²)/2, and its gradient by x."""
        values, slopes = self.coordinates(x[: len(self.priors)])
        terms, observer = self.terms(values), self.observer | values
        grid = self.distribution.gravity_grid(observer)
        parts = [self.distribution.gravity(term, grid) for term in terms]
        self.likelihood = found = self.distribution.likelihood(
            terms, sum(parts[1:], parts[0]), observer, x[len(values) :], values
        )
        gradient = -x
        for k, ((name, value), slope) in enumerate(zip(values.items(), slopes, strict=True)):
            if name in self.observer:
                gradient[k] += slope * found.dlnL_dobserver[name]
            else:
                is_own = terms[self.moving[name][0]].self_gravitating
                dlnL_dgravity: Any = found.dlnL_dself_gravity if is_own else found.dlnL_dgravity
                gradient[k] += dlnL_dgravity @ self.change(terms, parts, grid, name, value, slope)
        gradient[len(values) :] += found.dlnL_dcoefficients
        return -(found.chi2 + float(x @ x)) / 2, gradient

    def predict(self, x: Array) -> Array:
        self(x)
        return self.likelihood.predicted

    def details(self, x: Array) -> dict[str, Array]:
        self(x)
        return self.likelihood.details() | {"predicted": self.likelihood.predicted}

    def _curvature(self, x: Array) -> Array:
        """The Hessian of -ln of the posterior, by finite differences of its gradient."""
        here, rows = self(x)[1], []
        for k, axis in enumerate(np.eye(x.size)):
            if k < len(self.priors):  # a parameter's map from x is straight within a step
                step = TABLE_STEP * axis
                rows.append((self(x - step)[1] - self(x + step)[1]) / (2 * TABLE_STEP))
            else:
                rows.append((here - self(x + _COEFFICIENT_STEP * axis)[1]) / _COEFFICIENT_STEP)
        curvature = np.nan_to_num(rows, posinf=0, neginf=0)
        return (curvature + curvature.T) / 2

    def optimum(self, x: Array, tick: Tick = no_tick) -> Optimum:
        """Single stars' likelihoods are no sum of squares, so for them this is Newton's method."""
        if not self.data.individual.any():
            return super().optimum(x, tick)
        path, chi2 = [x], [self.data.chi2(self.predict(x))]
        curvature = [np.eye(x.size)]  # the latest

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient = self(x)
            return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (np.inf, x)

        def hessian(x: Array) -> Array:
            curvature[0] = self._curvature(x)
            return curvature[0]

        def distance_to_mode(x: Array) -> float:
            """Newton's decrement, with no direction taken to be flatter than its prior."""
            eigenvalues, axes = np.linalg.eigh(curvature[0])
            return float(np.linalg.norm(self(x)[1] @ axes / np.sqrt(np.maximum(eigenvalues, 1))))

        def record(x: Array) -> None:
            tick(1)
            if not np.array_equal(x, path[-1]):
                path.append(x.copy())
                chi2.append(self.data.chi2(self.predict(x)))
                if distance_to_mode(x) < _CLOSE_ENOUGH:
                    raise StopIteration

        with np.errstate(all="ignore"):  # an overflow is taken as a step too far
            options = {"maxiter": _MOST_ITERATIONS}
            x = minimize(
                objective,
                x,
                method="trust-exact",
                jac=True,
                hess=hessian,
                callback=record,
                options=options,
            ).x
        hessian(x)
        # The gradient has small jumps, from interpolation, which can stop the search just short.
        converged = distance_to_mode(x) < 10 * _CLOSE_ENOUGH
        return Optimum(x, self._as_jacobian(curvature[0], x), converged, path, chi2)

    def _as_jacobian(self, curvature: Array, x: Array) -> Array:
        """A matrix like the residuals' Jacobian J: the data's rows, then the priors' unit matrix.

        JᵀJ is the `curvature`, less two parts that Gauss-Newton would leave out too. One is where
        the data's is negative. The other is x², which comes from the curvature of the map from x
        to a parameter that has two bounds.
        """
        bounded = self.bounded
        from_the_map = np.zeros(x.size)
        from_the_map[: len(bounded)] = x[: len(bounded)] ** 2 * bounded
        eigenvalues, axes = np.linalg.eigh(curvature - np.diag(1 + from_the_map))
        return np.vstack([np.sqrt(np.maximum(eigenvalues, 0))[:, None] * axes.T, np.eye(x.size)])
