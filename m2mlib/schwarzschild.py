"""Orbit-averaged modelling: what M2M tends to when it is run slowly (the paper's section 8.1)."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal

from . import checks
from .checks import Array
from .model.constraints import BaseConstraint
from .model.interfaces import ForceOfChange, OrbitAverages
from .model.model import Model, checked_names
from .model.observations import Observations
from .model.priors import GaussianProcess
from .paper.fit import check_reach
from .posterior.library import LibraryProblem
from .posterior.mode import solved
from .posterior.nuts import NutsSampler
from .posterior.quadrature import QuadraturePosterior
from .results.chain import Chain
from .results.checkpoint import Checkpoint
from .results.driver import ChainOptions, run_chain
from .results.fit import Fit

__all__ = ["fit", "kernels", "sample"]


def kernels(model: Model, constraint: BaseConstraint) -> Array:
    """⟨K v^power⟩ along each particle's orbit, of shape (particles, points).

    So `model.particles.w @ kernels(model, constraint)` is the time average of a Density or a
    DensityV2. For a mean per star it is the numerator.
    """
    checks.instance("constraint", constraint, BaseConstraint, "one entry of the data, data[0]")
    model.check_data(constraint)
    geometry = model.geometry.require(OrbitAverages, "schwarzschild.kernels")
    return geometry.averaged_kernels(model, constraint)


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
    given = checks.priors(priors, {name: model.parameters[name] for name in names})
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
        if isinstance(model.geometry, ForceOfChange):
            check_reach(model, data)
        problem = LibraryProblem(model, data, wanted)
    else:
        problem = QuadraturePosterior(model, data, wanted, weight_prior)
    settings = {"free": tuple(names), "weight_prior": weight_prior}
    return solved(problem, settings, "schwarzschild", progress)


def sample(
    fit: Fit,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
    rng: checks.Seed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the distribution function and the parameters jointly.

    The options are those of `m2m.sample`. By default each chain has a `warmup` of 300 and takes 500
    draws, or up to 3,000 if it needs them for an ESS of 400 and an R-hat of 1.01. With single stars
    it has 150 and takes 300, and needs an ESS of 200 and an R-hat of 1.03. The default `thin` keeps
    the particles of about 100 draws. The chains run side by side in local processes. A `checkpoint`
    is written after each round of at most 1,500 draws.
    """
    checks.instance("fit", fit, Fit, "the result of m2m.schwarzschild.fit")
    if fit.method != "schwarzschild" or fit.settings["weight_prior"] is None:
        raise ValueError(
            "Only a fit from m2m.schwarzschild.fit with its smooth prior can be sampled here. "
            "Refit that way, or use m2m.sample for a fit from m2m.fit."
        )
    saver = None if checkpoint is None else Checkpoint(checkpoint)
    options = ChainOptions(
        free=free, priors=priors, draws=draws, chains=chains, warmup=warmup, thin=thin, rng=rng
    )
    sampler = NutsSampler(saver.own_fit(fit) if saver else fit, options)
    return run_chain(sampler, saver, executor, any_seed=rng is None, progress=progress)
