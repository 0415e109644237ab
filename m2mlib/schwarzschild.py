"""Orbit-averaged (Schwarzschild) modelling of a disc or a sphere.

Each orbit contributes to the data through its time average, so no particles are moved and there is
no particle noise. This is the limit that made-to-measure modelling reaches when the weights change
slowly (section 8.1 of Bovy, Kawata & Hunt 2018). The models, data, units and results are the same
as for `m2m.fit`. Galaxies are not supported.

- `fit` finds the most probable distribution function and parameters.
- `sample` draws from their posterior with the No-U-Turn sampler, an exact Markov chain method.
- `kernels` gives each orbit's contribution to each data point, for a disc.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Literal

from . import checks
from .checks import Array, FilePath, FrozenDistribution, Seed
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
    """Compute each particle's contribution to each data point, averaged over its orbit.

    The contribution is the time average of `K v**power`. Here K is the data point's kernel, v is
    the vertical velocity, and `power` is 0 for a `Density` and 2 for a `DensityV2` or a `MeanV2`.
    This function is only for a disc.

    Parameters
    ----------
    model : Model
        The particles, the potential that they orbit in, and the observer.
    constraint : Constraint
        One set of measurements, such as `data[0]`.

    Returns
    -------
    ndarray, shape (particles, points)
        The contributions per unit weight. So `model.particles.w @ kernels(model, constraint)` is
        the time-averaged prediction for a `Density` or a `DensityV2`. For a mean per star, such as
        a `MeanV2`, that product still has to be divided by the density.

    Examples
    --------
    >>> model, data = m2m.datasets.paper_model(100), m2m.datasets.paper_mock()
    >>> m2m.schwarzschild.kernels(model, data[0]).shape
    (100, 6)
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
    priors: Mapping[str, FrozenDistribution] | None = None,
    weight_prior: GaussianProcess | Literal["auto"] | None = "auto",
    progress: bool = True,
) -> Fit:
    """Find the most probable distribution function and parameters, by averaging over orbits.

    By default this finds the same posterior mode as `m2m.fit`, but it integrates over the
    distribution function f directly, without particle noise. Nothing needs tuning.

    Parameters
    ----------
    model : Model
        The starting model of a disc or a sphere, such as `Model.guess(data)`. Its potential must
        not include `SelfGravity`. It is not changed.
    data : Observations
        The measurements to fit.
    free : list of str, optional
        The parameters to fit, from the keys of `model.parameters`. All others keep their values.
        By default only the distribution function is fitted.
    priors : dict, optional
        A prior for any free parameter, by name, as a frozen continuous distribution from
        `scipy.stats`, such as `{"zsun": scipy.stats.norm(0.02, 0.01)}`. Give plain numbers in the
        parameter's own unit. Each other free parameter gets a broad automatic prior, usually
        about its starting value, which the result prints and records in its `settings`.
    weight_prior : GaussianProcess, None or "auto", default "auto"
        A `GaussianProcess` makes ln f vary smoothly from orbit to orbit, and "auto" stands for
        `GaussianProcess()`. None, which is only for a disc, is classic Schwarzschild modelling: the
        weights need only be non-negative, on orbits that reach as far as the model's particles do.
        Such a fit cannot be sampled.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Fit
        The result. Its `model` has the fitted parameters and new particles, which are spaced evenly
        around each orbit.

    Raises
    ------
    ValueError
        If a name in `free` is unknown, or if the model is a galaxy or has `SelfGravity`.
    TypeError
        If `weight_prior` is an `Entropy`, which only `m2m.fit` takes.

    Warns
    -----
    ReliabilityWarning
        If the model fits poorly, or the data cannot measure a parameter or contradict its prior.
    ConvergenceWarning
        If the fit has not converged.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> model = m2m.Model.guess(data, n=500, rng=1)
    >>> result = m2m.schwarzschild.fit(model, data, free=["omega"])
    >>> print(f"{result.model.parameters['omega']:.1f} ± {result.errors['omega']:.1f}")
    1.2 ± 0.1
    """
    names = checked_names(free, model, data)
    given = checks.priors(priors, {name: model.parameters[name] for name in names})
    if model.potential.has_self_gravity:
        raise ValueError(
            "schwarzschild.fit needs an external potential, but this model's potential includes "
            "the particles' own SelfGravity. Use m2m.fit for such a model."
        )
    if weight_prior == "auto":
        weight_prior = GaussianProcess()
    if not isinstance(weight_prior, GaussianProcess | None):
        raise TypeError(
            "In schwarzschild.fit, weight_prior must be GaussianProcess() or None. "
            "For Entropy, use m2m.fit."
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
    priors: Mapping[str, FrozenDistribution] | None = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
    rng: Seed = None,
    checkpoint: FilePath | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the distribution function and the parameters jointly, with the No-U-Turn sampler.

    This Markov chain method is exact whatever the shape of the posterior. By default the chains
    run until they have converged, so most users need to give only a seed.

    Parameters
    ----------
    fit : Fit
        A result of `schwarzschild.fit` with a `GaussianProcess` prior, which is the default.
    free : list of str, optional
        The parameters to sample, from the keys of `fit.model.parameters`. All others keep their
        fitted values. The default is the fit's free parameters.
    priors : dict, optional
        A prior for any free parameter, by name, as a frozen continuous distribution from
        `scipy.stats`, such as `{"zsun": scipy.stats.norm(0.02, 0.01)}`. Give plain numbers in the
        parameter's own unit. These priors add to the fit's priors, or replace them.
    draws : int, optional
        The number of draws in each chain. By default each chain takes 500, and goes on to at most
        3,000 until every effective sample size (`Chain.ess`) is above 400 and every R-hat
        (`Chain.rhat`) is below 1.01. For single stars it starts with 300 draws, and the targets
        are 200 and 1.03.
    chains : int, default 4
        The number of independent chains, which run in parallel.
    warmup : int, optional
        The number of iterations, at least 20, in which each chain tunes itself before it draws.
        The default is 300, or 150 for single stars.
    thin : int, optional
        Keep the particles of only every `thin`-th draw. The default keeps about 100 sets of
        particles in all. The parameters are kept for every draw in any case.
    rng : int or numpy.random.Generator, optional
        The seed. The same seed gives the same draws. By default a new seed is taken, and is
        recorded in the chain's `settings`.
    checkpoint : str or path-like, optional
        A file to which the chain is saved after each round of at most 1,500 draws. If the file
        exists, the same call resumes the chain in it, and a call with more `draws` extends it.
    executor : concurrent.futures.Executor, optional
        Where to run the chains, such as a Dask client's `get_executor()`. By default they run in
        separate processes on this machine.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Chain
        The draws. `chain[name]` has those of one parameter, in the shape (chains, draws).

    Raises
    ------
    ValueError
        If `fit` is from `m2m.fit` or has `weight_prior=None`, or if the checkpoint was made by a
        different call.

    Warns
    -----
    ConvergenceWarning
        If the chain is too short to trust, or may be biased. `Chain.advice` keeps the message.

    Examples
    --------
    This chain is far too short to quote. For real work, leave out `draws`, `warmup` and `chains`.

    >>> data = m2m.datasets.paper_mock()
    >>> model = m2m.Model.guess(data, n=500, rng=1)
    >>> result = m2m.schwarzschild.fit(model, data, free=["omega"])
    >>> chain = m2m.schwarzschild.sample(result, draws=10, warmup=20, chains=1, rng=2)
    >>> chain["omega"].shape
    (1, 10)
    """
    checks.instance("fit", fit, Fit, "the result of m2m.schwarzschild.fit")
    if fit.method != "schwarzschild" or fit.settings["weight_prior"] is None:
        raise ValueError(
            "schwarzschild.sample needs a fit from m2m.schwarzschild.fit with a smooth prior on "
            "the weights, which is the default. If this fit has weight_prior=None, fit again "
            "without that option. If this fit is from m2m.fit, use m2m.sample."
        )
    saver = None if checkpoint is None else Checkpoint(checkpoint)
    options = ChainOptions(
        free=free, priors=priors, draws=draws, chains=chains, warmup=warmup, thin=thin, rng=rng
    )
    sampler = NutsSampler(saver.own_fit(fit) if saver else fit, options)
    return run_chain(sampler, saver, executor, any_seed=rng is None, progress=progress)
