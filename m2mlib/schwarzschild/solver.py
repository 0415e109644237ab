"""`schwarzschild.fit`: the orbit-averaged problem, solved to convergence."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from .. import checks
from ..checks import Array
from ..fitting.settings import check_reach, checked_names
from ..model.constraints import BaseConstraint
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess, checked_priors
from ..posterior.library import LibraryProblem
from ..posterior.mode import solved
from ..posterior.quadrature import QuadraturePosterior
from ..results.fit import Fit


def kernels(model: Model, constraint: BaseConstraint) -> Array:
    """⟨K v^power⟩ along each particle's orbit, of shape (particles, points).

    So `model.particles.w @ kernels(model, constraint)` is the time average of a Density or a
    DensityV2. For a mean per star it is the numerator.
    """
    checks.instance("constraint", constraint, BaseConstraint, "one entry of the data, data[0]")
    return model.geometry.averaged_kernels(model, constraint)


def fit(
    model: Model,
    data: Observations,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    weight_prior: GaussianProcess | Literal["auto"] | None = "auto",
    progress: bool = True,
) -> Fit:
    """Find the most probable distribution function and `free` parameters. Nothing needs tuning.

    priors: a frozen scipy.stats distribution for any free parameter. The others get broad ones
        about their starting values, which the result's `settings` records.
    weight_prior: a `GaussianProcess` is a smooth prior on ln f, and the default. With None the
        weights only have to be non-negative, on orbits that go as far as the model's particles do.

    The fitted model has new particles, spaced evenly round each orbit.
    """
    names = checked_names(free, model, data)
    given = checked_priors(priors, {name: model.parameters[name] for name in names})
    if model.potential.has_self_gravity:
        raise ValueError(
            "The orbit-averaged solver needs an external potential. For SelfGravity, use m2m.fit."
        )
    if weight_prior == "auto":
        weight_prior = GaussianProcess()
    if not isinstance(weight_prior, GaussianProcess | None):
        raise TypeError(
            "weight_prior must be GaussianProcess() or None here. For Entropy, use m2m.fit."
        )
    wanted = {name: given.get(name) for name in names}
    problem: QuadraturePosterior | LibraryProblem
    if weight_prior is None:
        check_reach(model, data)
        problem = LibraryProblem(model, data, wanted)
    else:
        problem = QuadraturePosterior(model, data, wanted, weight_prior)
    settings = {"free": tuple(names), "weight_prior": weight_prior}
    return solved(problem, settings, "schwarzschild", progress)
