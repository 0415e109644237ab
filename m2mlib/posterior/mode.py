"""The default fit: particles whose weights follow a smooth f to the mode of the posterior.

The particles orbit, and give the time-averaged force of change on f's coefficients and on the
parameters. Each step multiplies that force by the inverse of its time-averaged curvature
(Gauss-Newton). Between runs of the orbits, another potential is tried by reweighting the particles.
"""

from typing import Any

import numpy as np

from ..checks import Array
from ..model.distributions import FixedOrbits, OrbitAveragedKernels
from ..model.findings import Finding, give_warnings, not_among
from ..model.model import Model
from ..model.observations import Observations
from ..progress import Tick, bar, no_tick
from ..results.diagnosis import Diagnosis
from ..results.fit import NOT_CONVERGED, Fit
from .problem import FormulaPosterior, Optimum, Problem
from .quadrature import QuadraturePosterior

MOST_RUNS = 8  # of the orbits
_NEAR = 1.0  # in standard deviations: orbits run this near the mode need not be run again
_STEP = 1e-5  # of a parameter's coordinate, for its finite difference
_MISSING_CHI2 = 10  # what leaving out the orbits without particles may cost, beyond 1 a point
_HEAVIEST_PARTICLE = 0.05  # of a population's stars


class ParticlePosterior(FormulaPosterior):
    """The posterior, as the particles of `start` measure it."""

    kernels: OrbitAveragedKernels

    def _arguments(self, x: Array) -> tuple[list[Any], dict[str, float], Array]:
        values = self.parameters(x)
        return self.terms(values), self.observer | values, x[len(values) :]

    def predict(self, x: Array) -> Array:
        return self.kernels.predict(*self._arguments(x))

    def jacobian(self, x: Array) -> Array:
        """J = ∂r/∂x for the residuals r. The force is -Jᵀ r, and its curvature is JᵀJ."""
        here, steps = self.predict(x), _STEP * np.eye(len(self.priors), x.size)
        dy_dparameters = [(self.predict(x + step) - here) / _STEP for step in steps]
        slopes = np.column_stack([*dy_dparameters, self.kernels.gradient(*self._arguments(x))])
        return np.vstack([self.data.residual_jacobian(here, slopes), np.eye(x.size)])

    def mode(self, tick: Tick = no_tick) -> Optimum:
        """Run the orbits and step to the optimum, until that is close to where they were run.

        The distance is |J δx|, which is in standard deviations of the posterior.
        """
        x = self.initial
        path: list[Array] = []
        chi2: list[float] = []
        for _ in range(MOST_RUNS):
            self.kernels = self.distribution.orbit_averaged_kernels(self.start, *self.split(x))
            best = self.optimum(x, tick)
            path, chi2 = path + best.path, chi2 + best.chi2
            if settled := np.linalg.norm(best.jacobian @ (best.x - x)) < _NEAR:
                break
            x = best.x
        return best._replace(converged=best.converged and bool(settled), path=path, chi2=chi2)

    def diagnose_with_particles(self, best: Optimum, model: Model) -> Diagnosis:
        """`diagnose`, which also judges the particles of the fitted `model`."""
        found = self.diagnose(best)
        return found._replace(own_findings=(*found.own_findings, *self._uncovered(model, best.x)))

    def _uncovered(self, model: Model, x: Array) -> list[Finding]:
        """A finding if the particles of the fitted `model` cannot stand for its f."""
        missing = self.predict(x) - self.kernels.within_particles().predict(*self._arguments(x))
        rows = model.particles.rows
        if np.sum(self.data.whiten(missing) ** 2) > self.data.size + _MISSING_CHI2:
            fault = "the particles do not reach far enough from the centre"
        elif np.max(rows / rows.sum(axis=1, keepdims=True)) > _HEAVIEST_PARTICLE:
            fault = "too few particles are where most of the stars are"
        else:
            return []
        text = (
            f"The particles do not cover the orbits that the data need: {fault}. This does not "
            "affect the fitted parameters, but the particles of fit.model do not reproduce the "
            "data. Deal with any other warning first. Then fit again, starting from "
            "Model.guess(data) with a larger number of particles, n."
        )
        return [Finding("uncovered-orbits", text)]


def _weight_history(posterior: ParticlePosterior, orbits: FixedOrbits, best: Optimum) -> Array:
    """The weights of a few particles at each iteration, as (iterations, particles)."""
    tracked = orbits.model.particles.tracked
    arrays = (array[..., tracked] for array in orbits.model.particles.arrays)
    few = FixedOrbits(orbits.model.with_particles(*arrays), orbits.volumes[tracked])
    models = (posterior.distribution.reweighted(few, *posterior.split(x)) for x in best.path)
    return np.array([model.particles.rows[0] for model in models])


def solved(problem: Any, settings: dict[str, Any], method: str, progress: bool) -> Fit:
    """The fit at the optimum of a `problem` that needs no particles until it is solved."""
    with bar(None, "fit", "iteration", progress) as shown:
        best = problem.optimum(problem.initial, shown.update)
    return fit_at(
        problem,
        best,
        problem.diagnose(best),
        model=problem.model(best.x),
        history=problem.history(best),
        settings=settings | problem.settings,
        method=method,
    )


def fit_at(problem: Problem, best: Optimum, found: Diagnosis, **fields: Any) -> Fit:
    """Give the warnings of a fit at the optimum `best`, and build it with these other `fields`."""
    give_warnings(not_among(found.own_findings, problem.data.findings))
    if not best.converged:
        give_warnings([NOT_CONVERGED])
    details = problem.details_of_fit(best.x)
    predicted = details.pop("predicted")
    return Fit(
        start=problem.start,
        data=problem.data,
        chi2=problem.data.chi2(predicted),
        predicted=predicted,
        converged=best.converged,
        errors=problem.errors(best),
        details=details,
        quantiles=problem.quantiles(best),
        **found._asdict(),
        **fields,
    )


def find_the_mode(
    model: Model,
    data: Observations,
    priors: dict[str, Any],
    settings: dict[str, Any],
    progress: bool,
) -> Fit:
    """The most probable weights, and parameters in `priors`. The result records the `settings`."""
    process = settings["weight_prior"]
    if data.individual.any():  # one star's likelihood is too fine for particles to measure
        return solved(QuadraturePosterior(model, data, priors, process), settings, "m2m", progress)
    posterior = ParticlePosterior(model, data, priors, process)
    with bar(None, "fit", "iteration", progress) as shown:
        best = posterior.mode(shown.update)
    at_the_mode, coefficients = posterior.split(best.x)
    orbits = posterior.distribution.fixed_orbits(model, posterior.parameters(best.x), coefficients)
    fitted = posterior.distribution.reweighted(orbits, at_the_mode, coefficients)
    weights = _weight_history(posterior, orbits._replace(model=fitted), best)
    return fit_at(
        posterior,
        best,
        posterior.diagnose_with_particles(best, fitted),
        model=fitted,
        history=posterior.history(best) | {"weights": weights},
        settings=settings | posterior.settings,
    )
