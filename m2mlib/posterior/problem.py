"""The posterior as a least-squares problem, and the search for its most probable point.

Every coordinate has a unit Gaussian prior: first the parameters, then any coefficients of ln f. So
-2 ln of the posterior is a sum of squares, of the data's residuals and of the coordinates.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import scipy  # which loads its stats, half a second's work, only on first use
from scipy.optimize import OptimizeResult, least_squares
from scipy.special import ndtri

from ..checks import Array
from ..model.distributions import Distribution, SmoothDistribution
from ..model.findings import Finding, one_for_each_cause
from ..model.interfaces import SmoothPosterior, StarLists, assessment_of
from ..model.model import BasePotential, Model, RadialProfiles, checked_names
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..model.quantities import KEPT_PROBABILITIES
from ..progress import Tick, no_tick
from ..results import diagnosis
from ..results.diagnosis import DOMINATED_BY_PRIOR, Diagnosis, FittedParameter, unmeasured
from ..results.driver import ChainOptions
from ..results.fit import Fit
from ..results.result import evaluated

BREADTH = 3  # of an automatic prior: a factor for a positive parameter, and else in its scales
LIMIT = 8.0  # the standard deviations of a prior that are tabulated
_EDGE = 2.0
_GRID = np.linspace(-LIMIT, LIMIT, 3201)
TABLE_STEP = 2 * LIMIT / (_GRID.size - 1)


def default_prior(model: Model, name: str, observer_scales: Mapping[str, float]) -> Any:
    """A broad prior about the starting value."""
    value = model.parameters[name]
    if name in observer_scales:
        return scipy.stats.norm(value, BREADTH * observer_scales[name])
    index, own = model.potential.owners[name]
    if bounds := model.potential.terms[index].ranges.get(own):
        return scipy.stats.uniform(bounds[0], max(bounds[1], value) - bounds[0])
    if model.lower_bounds[name] == 0:
        return scipy.stats.lognorm(np.log(BREADTH), scale=value)
    return scipy.stats.norm(value, BREADTH * (abs(value) or 1))


class Coordinates:
    """The coordinates x in which each parameter's prior is a unit Gaussian.

    A parameter is θ(x) = Q(Φ(x)), where Φ is the Gaussian's cumulative distribution, and Q is the
    quantile function of the prior, cut at the parameter's bounds. θ(x) is tabulated on a grid.
    """

    def __init__(self, model: Model, priors: dict[str, Any]) -> None:
        self.names, tables = list(priors), []
        for name, prior in priors.items():
            bound = model.lower_bounds[name]
            ceiling = model.potential.upper_bounds.get(name, np.inf)
            below, above = prior.cdf(bound), prior.sf(ceiling)
            tail = (prior.sf(bound) - above) * scipy.stats.norm.cdf(-np.abs(_GRID))
            table = np.where(_GRID < 0, prior.ppf(below + tail), prior.isf(above + tail))
            tables.append(np.clip(table, bound + 1e-12 * abs(prior.median()), ceiling))
        self.tables = [table.tolist() for table in tables]  # plain floats are quicker one by one
        starts = zip(map(model.parameters.__getitem__, self.names), self.tables, strict=True)
        # At the very edge of its prior a parameter would not feel the data.
        self.start = np.clip(
            [np.interp(value, table, _GRID) for value, table in starts], -_EDGE, _EDGE
        )

    def __call__(self, x: Array) -> tuple[dict[str, float], list[float]]:
        """The parameters at `x`, and their derivatives."""
        values, slopes = {}, []
        for name, table, position in zip(self.names, self.tables, x.tolist(), strict=True):
            at = (min(max(position, -LIMIT), LIMIT - 1e-9) + LIMIT) / TABLE_STEP
            rise = table[int(at) + 1] - table[int(at)]
            values[name] = table[int(at)] + at % 1 * rise
            slopes.append(rise / TABLE_STEP if abs(position) < LIMIT else 0.0)
        return values, slopes


_RELEASED = 1e-2  # a prior that is to be ignored is widened by the inverse of this factor
_IMPRECISE_FACTOR = 2.0  # a mass that is less certain than this depends on its priors
_STEP = 1e-4  # of a coordinate, for a finite difference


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
    centred_on_data: Any = ()  # see SmoothDistribution

    def __init__(
        self,
        start: Model,
        data: Observations,
        priors: dict[str, Any],
        observer_scales: dict[str, float],
        from_the_data: dict[str, Any] | None = None,
    ) -> None:
        """A prior of None in `priors` becomes one `from_the_data`, or else one about the start."""
        self.start, self.data = start, data
        self.automatic = tuple(name for name, prior in priors.items() if prior is None)
        from_the_data = from_the_data or {}
        self.priors = {
            name: prior or from_the_data.get(name) or default_prior(start, name, observer_scales)
            for name, prior in priors.items()
        }
        self.coordinates = Coordinates(start, self.priors)
        # Where the data set the prior, its median is a better start than the model's own value.
        centred = [name in from_the_data for name in self.priors]
        self.initial = np.where(centred, 0.0, self.coordinates.start)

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
        return np.append(self.data.scaled_residuals(self.predict(x)), x)

    def optimum(self, x: Array, tick: Tick = no_tick) -> Optimum:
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

    def _covariance_root(self, best: Optimum, *, release_guesses: bool = False) -> Array:
        """The matrix A such that A Aᵀ = (Jᵀ J)⁻¹, the covariance of x at the optimum.

        J is the Jacobian of the residuals: the data's rows, and then the priors' unit matrix. With
        J = Q R, A = R⁻¹. A prior that was centred on a rough fit repeats the data, and
        `release_guesses` drops it.
        """
        prior_precision_root = np.ones(best.x.size)
        if release_guesses:
            prior_precision_root[len(self.priors) :] = np.where(
                self.centred_on_data, _RELEASED, 1.0
            )
        of_the_data = best.jacobian[: len(best.jacobian) - best.x.size]
        _, triangle = np.linalg.qr(np.vstack([of_the_data, np.diag(prior_precision_root)]))
        return np.linalg.inv(triangle)

    def _fitted(self, best: Optimum) -> list[FittedParameter]:
        values, slopes = self.coordinates(best.x[: len(self.priors)])
        widths = np.linalg.norm(self._covariance_root(best), axis=1)
        floors = self.start.lower_bounds
        return [
            FittedParameter(
                name, prior, floors[name], values[name], best.x[k], slopes[k], widths[k]
            )
            for k, (name, prior) in enumerate(self.priors.items())
        ]

    def errors(self, best: Optimum) -> dict[str, float]:
        """Each parameter's standard deviation, from the curvature at the optimum."""
        return {each.name: float(each.width * each.slope) for each in self._fitted(best)}

    def effective_parameters(self, best: Optimum) -> float:
        """How many numbers the data determine: Σ (1 - σ²), for the posterior's width σ in each x.

        This is the trace of the hat matrix, by which a fit lowers the expected χ².
        """
        return float(best.x.size - np.sum(self._covariance_root(best) ** 2))

    def diagnose(self, best: Optimum) -> Diagnosis:
        """How far the data narrow each prior, and all that the checks find at the optimum."""
        widths = np.linalg.norm(self._covariance_root(best, release_guesses=True), axis=1)
        narrowing = dict(zip(self.priors, widths.tolist(), strict=False))
        of_priors = diagnosis.prior_conflicts(self._fitted(best))
        conflicts = [name for finding in of_priors if finding.serious for name in finding.names]
        # Against a bound, a parameter stops following its coordinate, whose width then misleads.
        at_bounds = [
            name for each in of_priors if each.code == "prior-bound" for name in each.names
        ]
        narrowing |= {name: min(narrowing[name], DOMINATED_BY_PRIOR) for name in at_bounds}
        without_priors = [name for name in self.automatic if name not in conflicts]

        data, predicted = self.data, self.predict(best.x)
        fitted = self.start.with_parameters(**self.parameters(best.x))
        mass = diagnosis.log_mass(self.quantiles(best))
        findings = [
            *diagnosis.high_chi2(data, predicted),
            *diagnosis.low_chi2(data, predicted, self.effective_parameters(best)),
            *diagnosis.input_findings(self.start, data, by_steps=False),
            *of_priors,
            *self._what_is_measured(best, without_priors, narrowing),
            *assessment_of(data).review(fitted, data, predicted, self.priors, mass),
        ]
        return Diagnosis(narrowing, one_for_each_cause(findings))

    def details(self, x: Array) -> dict[str, Array]:
        """The prediction, as "predicted", with anything else that both fits and draws keep."""
        return {"predicted": self.predict(x)}

    def details_of_fit(self, x: Array) -> dict[str, Array]:
        """The prediction, as "predicted", with all that `Fit.details` keeps."""
        return self.details(x)

    def potential(self, x: Array) -> BasePotential:
        """The potential at `x`."""
        return self.start.with_parameters(**self.parameters(x)).potential

    def quantiles(self, best: Optimum) -> dict[str, Array]:
        """`Fit.quantiles`, for which each derived quantity is taken to be linear in x.

        A quantity with the gradient g by x has the width |g A|, where A is the covariance's root.
        """
        fitted = self.start.with_parameters(**self.parameters(best.x))
        derived = assessment_of(self.data).derived(fitted, self.data)
        if not derived:
            return {}
        # Self-gravity follows f, so it depends on the coefficients as well as the parameters.
        count = best.x.size if self.start.potential.has_self_gravity else len(self.priors)
        steps = _STEP * np.eye(count, best.x.size)
        potentials = [self.potential(x) for x in (best.x, *(best.x + steps))]
        root, quantiles = self._covariance_root(best)[:count], {}
        for quantity in derived:
            here, *nearby = map(quantity.gaussian_form, evaluated(quantity, potentials).values)
            gradient = (np.array(nearby) - here) / _STEP
            width = np.linalg.norm(gradient @ root)
            quantiles[quantity.key] = here + width * ndtri(KEPT_PROBABILITIES)
        return quantiles

    def _what_is_measured(
        self, best: Optimum, without_priors: list[str], narrowing: dict[str, float]
    ) -> list[Finding]:
        """Findings on what the data can and cannot measure."""
        return unmeasured(self.data, without_priors, narrowing)


D = TypeVar("D", bound=Distribution)


class Posterior(Problem, Generic[D]):
    """The joint posterior of a smooth distribution function and the free parameters."""

    def __init__(
        self,
        start: Model,
        data: Observations,
        priors: dict[str, Any],
        process: GaussianProcess,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        """A prior that the data set in an `earlier` fit is kept, so that its chains can resume."""
        self.distribution = self._distribution(start, data, process)
        without_priors = [name for name, prior in priors.items() if prior is None]
        from_the_data = self.distribution.automatic_priors(start, without_priors)
        from_the_data |= {k: prior for k, prior in (earlier or {}).items() if k in from_the_data}
        super().__init__(start, data, priors, self.distribution.observer_scales, from_the_data)
        self.initial = np.append(self.initial, self.distribution.initial)
        self.observer, self.centred_on_data = start.observer, self.distribution.centred_on_data
        self.moving = {name: at for name, at in start.potential.owners.items() if name in priors}

    def _distribution(self, start: Model, data: Observations, process: GaussianProcess) -> D:
        raise NotImplementedError

    @classmethod
    def around(cls, fit: Fit, options: ChainOptions) -> Self:
        """A fit's posterior, with the parameters that are not to be sampled held where it ended."""
        free = list(fit.settings["free"]) if options.free is None else options.free
        names = checked_names(free, fit.model, fit.data)
        stated = fit.stated_priors(names, options.priors)
        held = {name: value for name, value in fit.model.parameters.items() if name not in names}
        start, priors = fit.start.with_parameters(**held), {k: stated.get(k) for k in names}
        return cls(start, fit.data, priors, fit.settings["weight_prior"], fit.settings["priors"])

    def terms(self, values: dict[str, float]) -> list[BasePotential]:
        """The potential's terms at these values of the free parameters."""
        terms = list(self.start.potential.terms)
        for name, (index, own) in self.moving.items():
            terms[index] = terms[index]._unchecked({own: values[name]})
        return terms

    def potential(self, x: Array) -> BasePotential:
        """The potential at `x`, with any self-gravity as the smooth f makes it."""
        (model, coefficients), geometry = self.split(x), self.start.geometry
        if model.potential.has_self_gravity and isinstance(geometry, RadialProfiles):
            moments = self.distribution.moments(model, coefficients)
            return geometry.with_self_gravity(model.potential, moments)
        return model.potential

    def _mass_gradients(self, x: Array) -> tuple[Array, Array]:
        """Each term's mass where the stars are, and its gradient by x, (terms, coordinates)."""

        def masses(x: Array) -> Array:
            return np.array(
                [*map(self.distribution.mass_among_stars, self.terms(self.parameters(x)))]
            )

        here = masses(x)
        gradients = np.zeros((here.size, x.size))
        for k, step in enumerate(_STEP * np.eye(len(self.priors), x.size)):
            gradients[:, k] = (masses(x + step) - here) / _STEP
        return here, gradients

    def _what_is_measured(
        self, best: Optimum, without_priors: list[str], narrowing: dict[str, float]
    ) -> list[Finding]:
        """Judge by the mass where the stars are, since a term's parameters may be degenerate.

        A quantity with the gradient g by x has the width |g| in the prior, and |g A| in the
        posterior, where A is the root of the covariance.
        """
        masses, gradients = self._mass_gradients(best.x)
        root = self._covariance_root(best, release_guesses=True)
        widths = np.linalg.norm(self._covariance_root(best), axis=1)
        count, region = len(self.priors), self.distribution.region
        findings = self.distribution.notes(best.x[count:], widths[count:])

        def is_narrowed(gradient: Array) -> bool:
            in_the_prior = np.linalg.norm(gradient)
            return bool(np.linalg.norm(gradient @ root) < DOMINATED_BY_PRIOR * in_the_prior)

        of_the_total = gradients.sum(axis=0)
        factor = np.exp(np.linalg.norm(of_the_total @ root) / masses.sum())
        vague = [name for name in self.moving if narrowing[name] > DOMINATED_BY_PRIOR]
        explained: list[str] = []  # the vague parameters that need no finding of their own
        if self.data.geometry.unmeasurable(
            [k for k in without_priors if k in self.moving], self.data
        ):
            pass  # `unmeasured` says which kind of data is missing
        elif factor > _IMPRECISE_FACTOR:
            explained = vague
            is_measured = is_narrowed(of_the_total)
            findings.append(_uncertain_mass(region, factor, self.moving, is_measured=is_measured))
        else:
            for term, gradient in enumerate(gradients):
                own = [name for name, (index, _) in self.moving.items() if index == term]
                own_vague = [name for name in own if name in vague]
                if own_vague and len(own) > 1 and is_narrowed(gradient):
                    explained += own_vague
                    findings.append(_degenerate(region, own, own_vague))
            # The total may be measured although its division among the terms is not.
            if not explained and len(vague) == len(self.moving) > 1 and is_narrowed(of_the_total):
                explained = vague
                findings.append(_degenerate(region, vague, vague))
        rest = {name: ratio for name, ratio in narrowing.items() if name not in explained}
        return [*unmeasured(self.data, without_priors, rest), *findings]

    def split(self, x: Array) -> tuple[Model, Array]:
        """The start with the parameters at `x`, and the coefficients of f at `x`."""
        return self.start.with_parameters(**self.parameters(x)), x[len(self.priors) :]

    def model(self, x: Array) -> Model:
        """The model at `x`, with new particles."""
        return self.distribution.realise(*self.split(x))

    def moments(self, x: Array) -> dict[str, Array]:
        """What a chain keeps of each draw, if the geometry has profiles or single stars."""
        if not isinstance(self.start.geometry, RadialProfiles | StarLists):
            return {}
        return self.distribution.moments(*self.split(x)) | self.details(x)

    def details_of_fit(self, x: Array) -> dict[str, Array]:
        """The details with any moments of f, so that the fit's profiles have no particle noise."""
        return self.moments(x) or self.details(x)


def _uncertain_mass(
    region: str, factor: float, parameters: Iterable[str], *, is_measured: bool
) -> Finding:
    """The finding that the mass in a `region` is uncertain by a large `factor`."""
    cure = "add velocities whose errors are smaller than the velocity dispersion"
    if is_measured:
        text = (
            f"The mass {region}, where the stars are, is uncertain by a factor of {factor:.2g}, so "
            f"the priors affect it. Quote its whole interval and the priors, or {cure}."
        )
        return Finding("imprecise-mass", text, ("mass", *parameters))
    text = (
        f"These data cannot measure the mass {region}, where the stars are. That mass is uncertain "
        f"by a factor of {factor:.2g}, and is dominated by the priors. To measure it, {cure}."
    )
    return Finding("unmeasured-mass", text, ("mass",))


def _degenerate(region: str, parameters: list[str], vague: list[str]) -> Finding:
    """The finding that the data measure a mass, but not all the `parameters` that make it."""
    text = (
        f"The data measure the mass {region}, but different combinations of the parameters "
        f"{', '.join(parameters)} give that same mass. So the data say little about "
        f"{', '.join(vague)}. Such a degeneracy is normal: quote the mass, and not the parameters "
        'whose status is "prior".'
    )
    return Finding("degenerate-parameters", text, ("mass", *parameters))


class FormulaPosterior(Posterior[SmoothDistribution]):
    """The posterior of an f that is a formula in the integrals of motion."""

    def _distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> SmoothDistribution:
        geometry = start.geometry.require(SmoothPosterior, "A distribution function with a formula")
        return geometry.smooth_distribution(start, data, process)
