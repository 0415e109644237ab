"""The question that both solvers answer, and the search for its most probable point.

Every coordinate has a unit Gaussian prior: first the parameters, then any coefficients of ln f. So
-2 ln of the posterior is a sum of squares, of the data's residuals and of the coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..model.potentials import BasePotential
from ..model.priors import GaussianProcess
from ..progress import Tick
from ..results import diagnosis
from .coordinates import Coordinates, default_prior

_RELEASED = 1e-2  # what is left of a prior that is let go, in the inverse of its width


class Optimum(NamedTuple):
    """The most probable point `x`, and the way there."""

    x: Array
    jacobian: Array  # of the residuals at x
    converged: bool
    path: list[Array]
    chi2: list[float]  # along the path


class Problem:
    """Fit `data` by the parameters in `priors`. `start` gives the others."""

    jacobian: Any = None  # a method that differentiates the residuals, if there is one
    guessed: Any = ()  # see SmoothDistribution

    def __init__(
        self,
        start: Model,
        data: Observations,
        priors: dict[str, Any],
        observer_scales: dict[str, float],
    ) -> None:
        """A prior of None in `priors` is replaced by an automatic one."""
        self.start, self.data = start, data
        self.automatic = tuple(name for name, prior in priors.items() if prior is None)
        self.priors = {k: p or default_prior(start, k, observer_scales) for k, p in priors.items()}
        self.coordinates = Coordinates(start, self.priors)
        self.initial = self.coordinates.start

    @property
    def settings(self) -> dict[str, Any]:
        """The priors, as a result records them."""
        return {"priors": self.priors, "automatic_priors": self.automatic}

    def parameters(self, x: Array) -> dict[str, float]:
        """The free parameters at `x`."""
        return self.coordinates(x[: len(self.priors)])[0]

    def predict(self, x: Array) -> Array:
        """The prediction at all points."""
        raise NotImplementedError

    def residuals(self, x: Array) -> Array:
        """Numbers whose squares sum to -2 ln of the posterior."""
        return np.append(self.data.misfits(self.predict(x)), x)

    def optimum(self, x: Array, tick: Tick = int) -> Optimum:
        """Take Gauss-Newton steps from `x`, within a region where they can be trusted."""
        path, chi2 = [], []

        def note(x: Array, residuals: Array) -> None:
            path.append(x.copy())
            chi2.append(float(np.sum(residuals[: self.data.size] ** 2)))
            tick(1)

        note(x, self.residuals(x))
        if not x.size:
            return Optimum(x, np.zeros((self.data.size, 0)), True, path, chi2)
        found = self.descend(x, callback=note)
        return Optimum(found.x, found.jac, bool(found.success), path, chi2)

    def descend(
        self,
        x: Array,
        *,
        noise: Array | float = 0.0,
        first_step: float = 1.0,
        tolerance: float = 1e-7,
        callback: Callable[[Array, Array], object],
    ) -> OptimizeResult:
        """SciPy's least squares of the residuals less `noise`. Each step's x goes to `callback`."""
        jacobian: Any = self.jacobian
        with np.errstate(all="ignore"):  # SciPy takes an overflow as a step too far
            # It sizes its first step by the distance from 0, so it is given the change in x.
            found = least_squares(
                lambda change: self.residuals(x + change) - noise,
                np.zeros(x.size),
                (lambda change: jacobian(x + change)) if jacobian else "2-point",
                x_scale=first_step,
                ftol=tolerance,
                callback=lambda intermediate_result: callback(
                    x + intermediate_result.x, intermediate_result.fun
                ),
            )
        found.x += x
        return found

    def history(self, best: Optimum) -> dict[str, Array]:
        """χ² and the free parameters at each iteration."""
        values = [self.parameters(x) for x in best.path]
        steps = {"time": np.arange(float(len(values))), "chi2": np.array(best.chi2)}
        return steps | {name: np.array([row[name] for row in values]) for name in self.priors}

    def _widths(self, best: Optimum, firmness: Array) -> Array:
        """Each parameter's standard deviation over its prior's, if priors had this `firmness`."""
        _, triangle = np.linalg.qr(np.vstack([best.jacobian[: self.data.size], np.diag(firmness)]))
        return np.linalg.norm(np.linalg.inv(triangle)[: len(self.priors)], axis=1)

    def errors(self, best: Optimum) -> dict[str, float]:
        """Each parameter's standard deviation, from the curvature at the optimum."""
        _, slopes = self.coordinates(best.x[: len(self.priors)])
        errors = self._widths(best, np.ones(best.x.size)) * slopes
        return dict(zip(self.priors, errors.tolist(), strict=True))

    def narrowing(self, best: Optimum) -> dict[str, float]:
        """The share of each prior's width that the data leave. A guess is not counted as data."""
        firmness = np.append(np.ones(len(self.priors)), np.where(self.guessed, _RELEASED, 1.0))
        return dict(zip(self.priors, self._widths(best, firmness).tolist(), strict=True))

    def caveats(self, best: Optimum) -> tuple[str, ...]:
        """The reasons not to trust the answer."""
        unmeasured = diagnosis.unmeasured(self.data, self.automatic, self.narrowing(best))
        return *diagnosis.poor_fit(self.data, self.predict(best.x)), *unmeasured


class Posterior(Problem):
    """The joint posterior of a smooth distribution function and the free parameters."""

    def __init__(
        self, start: Model, data: Observations, priors: dict[str, Any], process: GaussianProcess
    ) -> None:
        self.distribution = start.geometry.smooth_distribution(start, data, process)
        super().__init__(start, data, priors, self.distribution.observer_scales)
        self.initial = np.append(self.initial, np.zeros(self.distribution.size))
        self.observer, self.guessed = start.observer, self.distribution.guessed
        self.moving = {name: at for name, at in start.potential.owners.items() if name in priors}

    def terms(self, values: dict[str, float]) -> list[BasePotential]:
        """The potential's terms at these values of the free parameters."""
        terms = list(self.start.potential.terms)
        for name, (index, own) in self.moving.items():
            terms[index] = terms[index]._unchecked({own: values[name]})
        return terms

    def model(self, x: Array) -> Model:
        """The model at `x`, with new particles."""
        model = self.start.with_parameters(**self.parameters(x))
        return self.distribution.realise(model, x[len(self.priors) :])

    def scaffold(self, x: Array) -> tuple[Model, Array]:
        """The `model` at `x`, and the volumes of phase space that its particles stand for."""
        model = self.model(x)
        f = self.distribution.at_particles(model, x[len(self.priors) :]).sum(axis=0)
        return model, model.particles.rows.sum(axis=0) / np.where(f > 0, f, np.inf)

    def weighted(self, orbits: Model, volumes: Array, x: Array) -> Model:
        """The model at `x`, on the particles of `orbits`, which stand for these `volumes`."""
        model = self.distribution.seen_from(orbits, orbits.with_parameters(**self.parameters(x)))
        w = volumes * self.distribution.at_particles(model, x[len(self.priors) :]) + 1e-300
        return model.with_weights(w.reshape(orbits.particles.w.shape))

    def moments(self, x: Array) -> dict[str, Array]:
        """What a chain keeps of each draw, if the geometry has profiles."""
        if self.start.geometry.profiles is None:
            return {}
        model = self.start.with_parameters(**self.parameters(x))
        return self.distribution.moments(model, x[len(self.priors) :]) | {
            "predicted": self.predict(x)
        }
