"""The posterior of an f that is known only as the weights of a library of orbits.

Such an f has hundreds of coefficients, and another potential needs another run of the orbits. Two
facts keep the runs few. Multiplying the whole potential by s² leaves every orbit's path as it was,
and multiplies its velocity by s, so the prediction follows such a scaling exactly. And the
prediction is nearly linear in the potential's shape, so two more runs for each direction in which
that shape can change give its slopes. The orbits are run again until the mode is near the potential
in which they were run.

Here `log_speed` is the logarithm of a potential's typical circular speed, and the shape is what is
left of the potential when that speed is scaled out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, eigh, solve_triangular
from scipy.optimize import OptimizeResult, brentq, minimize

from ..checks import Array
from ..model.distributions import LibraryDistribution, LibraryKernels, PotentialShape
from ..model.interfaces import OrbitSuperposition
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..numerics.matrices import times_matrix, times_vector
from ..progress import Tick, bar, no_tick
from ..results import encoding
from ..results.diagnosis import Diagnosis
from ..results.driver import ChainOptions, Draw, IndependentSampler, sweep_generator
from ..results.fit import Fit
from .mode import fit_at
from .problem import Optimum, Posterior

_SHORT_RUN = 1 / 8  # of a full run: enough to find the way to the mode
_MOST_SHORT_RUNS, _MOST_FULL_RUNS = 4, 3
# The mode is near the orbits' potential within this change of its shape, and of its log_speed.
_NEAR_SHAPE, _NEAR_SPEED = 0.5, 0.03
_LARGEST_STEP = 2.0  # of a finite difference, in standard deviations of the parameter's prior
_NEW_DIRECTION = 0.05  # the least change of shape that is worth two runs of the orbits
_STEP = 1e-5  # of a parameter's coordinate, for the derivative of the potential's shape
_MOST_CURVATURES, _STEPS_PER_CURVATURE = 12, 40  # in the search for the mode
_SAME_ERRORS = 0.05  # the relative change within which the assumed errors have settled
_MOST_STEPS = 1000  # of a refit
_CLOSE_ENOUGH = 0.1  # in standard deviations: how near to the optimum a search has to come
_REACHED = 3 * _CLOSE_ENOUGH  # a search that ends this near counts as a success
_LAST_RUN = "run_at", "run_expected", "run_slopes"  # the keys of `Fit.details` that can repeat it


class Slopes(NamedTuple):
    """The prediction's derivatives along the directions in which the potential's shape changes."""

    origin: PotentialShape  # where the orbits were run
    to_directions: Any  # (directions, shape) turns a change of shape into a step along each
    dy: Array  # (points, directions)


class SuperpositionPosterior(Posterior[LibraryDistribution]):
    """The posterior, as the latest run of the orbits gives it. The data's errors are independent.

    Attributes
    ----------
    run_at : ndarray
        The x at which the orbits were last run.
    expected : ndarray, shape (points,)
        The prediction that was expected of that run, which at first is the data themselves.
    error : ndarray, shape (points,)
        The errors that are assumed. They are above the data's own if `expected` fits poorly.
    """

    kernels: LibraryKernels
    slopes: Slopes
    run_at: Array
    expected: Array
    error: Array

    def _distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> LibraryDistribution:
        geometry = start.geometry.require(OrbitSuperposition, "A library of orbits")
        return geometry.library_distribution(start, data, process)

    def _shape(self, x: Array) -> PotentialShape:
        return self.distribution.shape(self.terms(self.parameters(x)))

    # Running the orbits

    def _steps(self, x: Array) -> dict[str, tuple[Array, Array]]:
        """A step in x and the change of shape that it makes, for each parameter that needs one.

        A step is as large as the prediction is linear over, since that keeps the noise of its
        finite difference small. A parameter needs none if the others can make the same change.
        """
        steps = {}
        for name, unit in zip(self.priors, np.eye(len(self.priors), x.size), strict=True):

            def change(size: float, unit: Array = unit) -> Array:
                return (self._shape(x + size * unit).shape - self._shape(x - size * unit).shape) / 2

            size = _LARGEST_STEP
            if np.linalg.norm(change(size)) > 1:
                size = brentq(lambda size: np.linalg.norm(change(size)) - 1, 0, size, xtol=1e-3)
            steps[name] = size * unit, change(size)

        needed: dict[str, tuple[Array, Array]] = {}
        for name in sorted(steps, key=lambda name: -round(np.linalg.norm(steps[name][1]), 1)):
            changes = np.column_stack([change for _, change in (*needed.values(), steps[name])])
            _, triangle = np.linalg.qr(changes)
            if abs(triangle[-1, -1]) > _NEW_DIRECTION:  # the part that the earlier ones cannot make
                needed[name] = steps[name]
        return needed

    def run_orbits(
        self,
        x: Array,
        expected: Array,
        run_fraction: float,
        tick: Tick,
        known_slopes: Array | None = None,
    ) -> None:
        """Find the kernels at `x`, and the slopes for the f at `x` by central differences.

        `run_fraction` is the share of a full run. `known_slopes` is an earlier `Slopes.dy`.
        """
        vars(self).pop("kernels", None)  # which frees their memory
        self.run_at, self.expected = x, expected
        self.error = self.distribution.errors(expected)
        origin, steps = self._shape(x), self._steps(x)
        coefficients = x[len(self.priors) :]

        def run(at: Array) -> LibraryKernels:
            tick(1)
            model, _ = self.split(at)
            return self.distribution.run_orbits(model, run_fraction, origin.log_speed, expected)

        def difference(step: Array) -> Array:
            return (run(x + step).halves(coefficients) - run(x - step).halves(coefficients)) / 2

        halves = np.zeros((2, self.data.size, len(steps)))
        changes = np.zeros((origin.shape.size, len(steps)))
        for k, (step, change) in enumerate(steps.values()):
            changes[:, k] = change
            if known_slopes is None:
                halves[..., k] = difference(step)
        self.kernels = run(x)
        dy = known_slopes
        if dy is None:
            is_measurable = np.array([k not in self.distribution.unmeasurable for k in steps], bool)
            dy = self._without_noise(halves, is_measurable, origin.log_speed, coefficients)
        self.slopes = Slopes(origin, np.linalg.pinv(changes), dy)

    def _without_noise(
        self, halves: Array, is_measurable: Any, log_speed: float, coefficients: Array
    ) -> Array:
        """Slopes that claim no more information than they hold, from each half of the orbits' own.

        Noise in a slope looks like a change that no f can mimic. Let the measured slopes D have the
        information T = Dᵀ C⁻¹ D, where C is the covariance of the data and of f's prior together.
        Half of the difference between the halves is noise alone, and has the information N. Then
        D (1 - T⁻¹ N) gives both the unbiased step and its true scatter. This is the regression
        calibration of Carroll et al. (2006), for errors in an explanatory variable. In the basis
        where T = 1 and N is diagonal, it multiplies each slope by 1 - N_kk, which is clipped at 0.

        The part of D that a scaling of the potential can mimic is exact, and is kept. The slope of
        a parameter that is not measurable keeps only the part that the other slopes can mimic. So
        the data say nothing of that parameter, but its uncertainty passes on to the others.
        """
        dy, noise = halves.mean(axis=0), (halves[0] - halves[1]) / 2
        if not dy.size:
            return dy
        here = self.kernels.linearised(log_speed, coefficients)
        dr_dc = here.jacobian() / self.error[:, None]
        curvature_root = cholesky(dr_dc.T @ dr_dc + np.eye(coefficients.size))

        def information(a: Array, b: Array) -> Array:
            """aᵀ C⁻¹ b, where C = 1 + J Jᵀ for whitened data, by Woodbury's identity."""
            a, b = a / self.error[:, None], b / self.error[:, None]
            return a.T @ (b - dr_dc @ cho_solve((curvature_root, False), dr_dc.T @ b))

        def projected(slopes: Array, onto: Array) -> Array:
            return onto @ np.linalg.lstsq(information(onto, onto), information(onto, slopes))[0]

        of_speed = here.dy_dlog_speed[:, None]
        if is_measurable.any():
            exact = projected(dy[:, is_measurable], onto=of_speed)
            noise = noise[:, is_measurable]
            rest = dy[:, is_measurable] - exact
            noise_shares, axes = eigh(information(noise, noise), information(rest, rest))
            kept = np.clip(1 - noise_shares, 0, 1)
            dy[:, is_measurable] = exact + rest @ (axes * kept) @ np.linalg.inv(axes)
        dy[:, ~is_measurable] = projected(
            dy[:, ~is_measurable], np.hstack([of_speed, dy[:, is_measurable]])
        )
        return dy

    def _is_near_the_run(self, x: Array) -> bool:
        log_speed, *steps = self._speed_and_shape(x)
        is_near_speed = abs(log_speed - self.slopes.origin.log_speed) < _NEAR_SPEED
        return bool(is_near_speed and np.linalg.norm(steps) < _NEAR_SHAPE)

    def mode(self, tick: Tick = no_tick) -> Optimum:
        """Run the orbits and find the optimum, until that is near where they were run.

        The runs are short at first, and then full. Each expects the prediction of the last optimum.
        """
        x, expected = self.initial, self.data.value
        path: list[Array] = []
        chi2: list[float] = []
        for run_fraction, most_runs in (_SHORT_RUN, _MOST_SHORT_RUNS), (1.0, _MOST_FULL_RUNS):
            for _ in range(most_runs):
                self.run_orbits(x, expected, run_fraction, tick)
                best = self.optimum(x, tick)
                is_first = not path  # its slopes are those of the prior's f, which does not fit
                path, chi2 = path + best.path, chi2 + best.chi2
                x, expected = best.x, self.predict(best.x)
                error = self.distribution.errors(expected)
                has_same_errors = np.allclose(error, self.error, rtol=_SAME_ERRORS, atol=0)
                if settled := self._is_near_the_run(x) and has_same_errors and not is_first:
                    break
        return best._replace(converged=best.converged and settled, path=path, chi2=chi2)

    # The prediction between runs

    def _speed_and_shape(self, x: Array) -> Array:
        """The potential's log_speed, and then its step along each direction of the slopes."""
        log_speed, shape = self._shape(x)
        return np.append(log_speed, self.slopes.to_directions @ (shape - self.slopes.origin.shape))

    def _linearised(self, x: Array) -> tuple[Array, Array, Any]:
        """The prediction, its derivatives by the parameters' x, and its `LinearisedPrediction`."""
        count, position = len(self.priors), self._speed_and_shape(x)
        here = self.kernels.linearised(position[0], x[count:])
        nearby = [self._speed_and_shape(x[:count] + step) for step in _STEP * np.eye(count)]
        dposition_dx = (np.reshape(nearby, (count, position.size)) - position).T / _STEP
        dy_dposition = np.column_stack([here.dy_dlog_speed, self.slopes.dy])
        y = here.y + np.sum(self.slopes.dy * position[1:], axis=1)
        return y, np.einsum("ij,jk", dy_dposition, dposition_dx), here

    def predict(self, x: Array) -> Array:
        return self._linearised(x)[0]

    def residuals(self, x: Array) -> Array:
        return np.append((self.predict(x) - self.data.value) / self.error, x)

    def jacobian(self, x: Array) -> Array:
        """J = ∂r/∂x for the residuals r."""
        _, dy_dparameters, here = self._linearised(x)
        dy_dx = np.hstack([dy_dparameters, here.jacobian()])
        return np.vstack([dy_dx / self.error[:, None], np.eye(x.size)])

    def refit(
        self, x: Array, root: Array, noise: Array, most_steps: int, tick: Tick = no_tick
    ) -> tuple[Array, bool]:
        """Minimise |r(x) - noise|² from `x`, and say whether the minimum was reached.

        The steps are those of L-BFGS, which needs only the gradient Jᵀ r. It is taken in the
        coordinates z of x + `root` z, where root rootᵀ is near the inverse of the curvature JᵀJ.
        There the gradient's length is the distance from the minimum, in standard deviations.
        """
        value, error, points = self.data.value, self.error, self.data.size

        def cost(z: Array) -> tuple[float, Array]:
            tick(0)
            moved = x + times_vector(root, z)
            y, dy_dparameters, here = self._linearised(moved)
            r = np.append((y - value) / error, moved) - noise
            dcost_dy = r[:points] / error
            of_data = np.append(
                np.einsum("i,ik", dcost_dy, dy_dparameters), here.gradient(dcost_dy)
            )
            return np.sum(r**2) / 2, times_matrix(of_data + r[points:], root)

        # SciPy tests the gradient's largest component, which is about a fifth of its length.
        options = {"maxiter": most_steps, "gtol": _CLOSE_ENOUGH / 5, "ftol": 0.0, "maxcor": 20}
        found = minimize(cost, np.zeros(x.size), jac=True, method="L-BFGS-B", options=options)
        reached = found.success or np.linalg.norm(found.jac) < _REACHED
        return x + times_vector(root, found.x), bool(reached)

    def descend(
        self, x: Array, *, callback: Callable[[Array, Array], object], **_: Any
    ) -> OptimizeResult:
        """`refit` with no noise, with the curvature found afresh every few dozen steps."""
        for _round in range(_MOST_CURVATURES):
            jacobian, residuals = self.jacobian(x), self.residuals(x)
            root = inverse_root(jacobian)
            if success := np.linalg.norm(residuals @ jacobian @ root) < _REACHED:
                break
            x, _reached = self.refit(x, root, np.zeros(residuals.size), _STEPS_PER_CURVATURE)
            callback(x, self.residuals(x))
        return OptimizeResult(x=x, jac=jacobian, success=success)

    # What a result keeps

    def details(self, x: Array) -> dict[str, Array]:
        return super().details(x) | self.distribution.details(x[len(self.priors) :])

    def moments(self, x: Array) -> dict[str, Array]:
        of_orbits = self.kernels.moments(self._shape(x).log_speed, x[len(self.priors) :])
        return of_orbits | self.details(x)

    def diagnose(self, best: Optimum) -> Diagnosis:
        found = super().diagnose(best)
        notes = self.kernels.notes(best.x[len(self.priors) :])
        return found._replace(own_findings=(*found.own_findings, *notes))


def inverse_root(jacobian: Array) -> Any:
    """The matrix A such that A Aᵀ = (JᵀJ)⁻¹, in single precision."""
    triangle = cholesky(jacobian.T @ jacobian)
    inverse = solve_triangular(triangle, np.eye(len(triangle)))
    return np.ascontiguousarray(inverse, dtype=np.float32)


def superpose(
    model: Model,
    data: Observations,
    priors: dict[str, Any],
    settings: dict[str, Any],
    progress: bool,
) -> Fit:
    """`find_the_mode`, for a geometry whose f is a library of orbits."""
    posterior = SuperpositionPosterior(model, data, priors, settings["weight_prior"])
    with bar(None, "fit", "iteration", progress) as shown:
        best = posterior.mode(shown.update)
    fit = fit_at(
        posterior,
        best,
        posterior.diagnose(best),
        model=posterior.model(best.x),
        history=posterior.history(best),
        settings=settings | posterior.settings,
    )
    last_run = posterior.run_at, posterior.expected, posterior.slopes.dy
    fit.details.update(zip(_LAST_RUN, last_run, strict=True))
    return fit


class Constants(NamedTuple):
    """All that stays the same along a chain. Every draw reweights the particles of `fitted`."""

    posterior: SuperpositionPosterior
    mode: Array
    root: Array  # of the covariance at the mode
    fitted: Model


def sweep(
    constants: Constants,
    settings: dict[str, Any],
    last: Draw,
    chain: int,
    index: int,
    tick: Tick = no_tick,
) -> Draw:
    """One draw, by the resampling of the data and of the priors that `resampling.py` describes."""
    posterior, mode, root, fitted = constants
    size = posterior.data.size + mode.size
    noise = sweep_generator(settings["seed"], chain, index).normal(size=size)
    x, reached = posterior.refit(mode, root, noise, _MOST_STEPS, tick)
    model = posterior.distribution.reweighted(fitted, *posterior.split(x))
    values, moments = np.array(list(posterior.parameters(x).values())), posterior.moments(x)
    return Draw(
        particles=model.particles.arrays,
        chi2=posterior.data.chi2(moments["predicted"]),
        values=values,
        widths=last.widths,
        accepted=np.full(values.size, float(reached)),
        moments=moments,
    )


def superposition_sampler(fit: Fit, options: ChainOptions, progress: bool) -> IndependentSampler:
    """The chain of independent draws around a fit from `superpose`."""
    posterior = SuperpositionPosterior.around(fit, options)
    with bar(None, "orbits", "iteration", progress) as shown:
        if encoding.alike(posterior.priors, fit.settings["priors"]):  # repeat the fit's last run
            x, expected, slopes = (fit.details[key] for key in _LAST_RUN)
            posterior.run_orbits(x, expected, 1.0, shown.update, slopes)
            best = posterior.optimum(x, shown.update)
        else:
            best = posterior.mode(shown.update)
    return IndependentSampler(
        fit,
        options,
        posterior.settings,
        posterior.diagnose(best),
        sweep=sweep,
        constants=Constants(posterior, best.x, inverse_root(best.jacobian), fit.model),
        at_once=8,
    )
