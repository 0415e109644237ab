"""`schwarzschild.fit`: the orbit-averaged problem, solved to convergence."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from .. import checks
from ..checks import Array
from ..fitting.settings import check_reach, checked_names
from ..model.constraints import BaseConstraint
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess, checked_priors
from ..progress import bar
from ..results.fit import Fit
from ..results.report import ConvergenceWarning
from .library import LibraryProblem
from .posterior import Posterior

_SMOOTH = GaussianProcess()


def kernels(model: Model, constraint: BaseConstraint) -> Array:
    """⟨K v^power⟩ along each particle's orbit, of shape (particles, points).

    So `model.particles.w @ kernels(model, constraint)` is the time average of a Density or a
    DensityV2. For a mean per star it is the numerator.
    """
    checks.instance("constraint", constraint, BaseConstraint, "one entry of the data, data[0]")
    return model.geometry.averaged_kernels(model, constraint)


def optimum(problem: Posterior | LibraryProblem, progress: bool) -> tuple[Any, dict[str, Array]]:
    """SciPy's least-squares result, and the history of χ² and the parameters on the way."""
    rows: list[list[float]] = []
    points = problem.data.size

    def note(intermediate_result: Any) -> None:
        x, misfit = intermediate_result.x, intermediate_result.fun[:points]
        rows.append([len(rows), misfit @ misfit, *problem.parameters(x).values()])
        shown.update()

    with bar(None, "fit", "iteration", progress) as shown, np.errstate(over="ignore"):
        result = OptimizeResult(
            x=problem.initial, fun=problem.residuals(problem.initial), success=True
        )
        note(result)
        if result.x.size:
            result = least_squares(problem.residuals, result.x, ftol=1e-7, callback=note)
    return result, dict(
        zip(["time", "chi2", *problem.priors], np.array(rows).T.copy(), strict=True)
    )


def fit(
    model: Model,
    data: Observations,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    weight_prior: GaussianProcess | None = _SMOOTH,
    progress: bool = True,
) -> Fit:
    """Find the most probable distribution function and `free` parameters. Nothing needs tuning.

    priors: a frozen scipy.stats distribution for any free parameter. The others get broad ones
        about their starting values, which the result's `settings` records.
    weight_prior: the smooth prior on ln f. With None the weights only have to be non-negative,
        on orbits that go as high as the model's particles do.

    The fitted model has new particles, spaced evenly round each orbit.
    """
    names = checked_names(free, model, data)
    given = checked_priors(priors, {name: model.parameters[name] for name in names})
    if model.potential.has_self_gravity:
        raise ValueError(
            "The orbit-averaged solver needs an external potential. For SelfGravity, use m2m.fit."
        )
    if not isinstance(weight_prior, GaussianProcess | None):
        raise TypeError(
            "weight_prior must be GaussianProcess() or None here. For Entropy, use m2m.fit."
        )
    wanted = {name: given.get(name) for name in names}
    problem: Posterior | LibraryProblem
    if weight_prior is None:
        check_reach(model, data)
        problem = LibraryProblem(model, data, wanted)
    else:
        problem = Posterior(model, data, wanted, weight_prior)
    result, history = optimum(problem, progress)
    if not result.success:
        message = "The fit has not converged. Free fewer parameters, or give them priors."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    predicted = problem.predict(result.x)
    return Fit(
        model=problem.model(result.x),
        start=model,
        data=data,
        chi2=data.chi2(predicted),
        predicted=predicted,
        history=history,
        settings={"free": tuple(names), "priors": problem.priors, "weight_prior": weight_prior},
        converged=bool(result.success),
        method="schwarzschild",
    )
