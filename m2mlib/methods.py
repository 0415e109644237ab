"""`fit` and `sample`: they check their options, and choose between `paper/` and `posterior/`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from . import checks
from .checks import FilePath, FrozenDistribution, Seed
from .model.interfaces import ForceOfChange, OrbitIntegration, OrbitSuperposition
from .model.model import Model, checked_names
from .model.observations import Observations
from .model.priors import Entropy, GaussianProcess
from .paper.fit import fit_by_steps, suggested_steps
from .paper.gibbs import GibbsSampler
from .paper.optimiser import UPDATE_EVERY, Settings
from .posterior.mode import find_the_mode
from .posterior.nuts import NutsSampler, schedule_for
from .posterior.resampling import resampling_sampler
from .posterior.superposition import superpose, superposition_sampler
from .results.chain import Chain
from .results.checkpoint import Checkpoint
from .results.driver import ChainOptions, Sampler, check_snapshot_size, run_chain
from .results.fit import Fit

if TYPE_CHECKING:
    from astropy.units import Quantity

_DRAWS = 100
_FEWEST_TO_RESAMPLE = 500  # counted velocities; with fewer, refits give the mass a false tail
_STRIDE = 6  # trajectories of the exact sampler to a draw, which leaves draws nearly independent


def fit(
    model: Model,
    data: Observations,
    *,
    free: Iterable[str] | Mapping[str, float | None] | None = None,
    priors: Mapping[str, FrozenDistribution] | None = None,
    weight_prior: Entropy | GaussianProcess | Literal["auto"] | None = "auto",
    steps: int | None = None,
    dt: float | Quantity | None = None,
    eps: float | None = None,
    deltas: Mapping[str, float | Quantity] | None = None,
    steady: bool | None = None,
    update_every: int | None = None,
    smoothing: str | bool | None = None,
    alpha: float | Quantity | None = None,
    individual_steps: bool = False,
    fixed_total: bool = False,
    progress: bool = True,
) -> Fit:
    """Fit a model's particle weights, and any of its parameters, to data.

    The call is the same for a disc, a sphere or a galaxy, and most users need only `free` and
    perhaps `priors`::

        model = m2m.Model.guess(data, rng=1)
        print(model.parameters)  # the names that can be free, with their starting values
        result = m2m.fit(model, data, free=["omega"])
        print(result)  # whether it is trusted, the fitted values and any warnings

    By default this finds the mode of the posterior: the most probable smooth distribution function
    f and free parameters, as `schwarzschild.fit` does too. Nothing needs tuning, and the answer
    does not depend on the starting weights. Pass the result to `sample` for the uncertainties.

    The options from `steps` to `fixed_total` are only for a *fit by steps*, which is the
    made-to-measure (M2M) algorithm of Bovy, Kawata & Hunt (2018), "the paper". See the Notes.

    Parameters
    ----------
    model : Model
        The starting particles, potential and observer. `Model.guess(data)` makes a suitable one.
        It is not changed.
    data : Observations
        The measurements to fit, of the same kind of system as the model.
    free : list of str, or dict, optional
        The parameters to fit, from the keys of `model.parameters`. Examples are "zsun" and "omega"
        for a disc, "stellar_mass" and "distance" for a sphere, and "mass_to_light" for a galaxy.
        All other parameters keep their values. By default only the weights are fitted.

        For a fit by steps, this may be a dict from each name to its rate ε_θ, where
        dθ/dt = ε_θ ∂F/∂θ (see the Notes). A rate of None is chosen for you.
    priors : dict, optional
        A prior for any free parameter, by name, as a frozen continuous distribution from
        `scipy.stats`, such as `{"zsun": scipy.stats.norm(0.02, 0.01)}`. Give plain numbers in the
        parameter's own unit. In the default fit, each other free parameter gets a broad
        automatic prior, usually about its starting value, which `Fit.explain` shows. In a fit
        by steps, the other parameters have flat priors.
    weight_prior : GaussianProcess, Entropy, None or "auto", default "auto"
        The prior on the weights. A `GaussianProcess` makes ln f vary smoothly from orbit to orbit.
        An `Entropy` pulls each weight toward a reference value. None is a flat prior. "auto" stands
        for `GaussianProcess()`, or for None in a fit by steps. In a fit by steps, a
        `GaussianProcess` keeps the weights equal to the starting weights times a smooth function.

    Returns
    -------
    Fit
        The result. Its `model` is the fitted model, `model.parameters` has the fitted values, and
        `errors` has their approximate errors. Its `settings` records every option, whether given
        or chosen.

    Other Parameters
    ----------------
    steps : int, optional
        The number of time steps. By default the fit runs until χ² and the parameters stop
        changing, and warns if they never do.
    dt : float or Quantity, optional
        The time step, in the unit of `model.period`, which is kpc/(km/s) for data in kpc and km/s.
        By default it is a small fraction of an orbital period.
    eps : float, optional
        The rate ε at which the weights change. By default it is chosen so that the weights respond
        on the time scale of an orbit, and no faster.
    deltas : dict, optional
        For each free parameter of the potential, by name, the finite-difference step with which
        ∂F/∂θ is found, in the parameter's unit. The default is 30% of the parameter's value.
    steady : bool, optional
        If True, that finite difference is two-sided and is averaged over an orbital period, so that
        particle noise neither biases the potential nor makes it fluctuate. If False, it is
        one-sided and instantaneous, as in the paper. The default is True if the rate of any free
        parameter of the potential is left to be chosen, and otherwise False.
    update_every : int, optional
        The number of steps between updates of the potential's parameters, by default 10.
    smoothing : {"residuals", "force", False}, optional
        What to average over a time 1/`alpha`, to reduce particle noise: the residuals of the data,
        or the force of change on each weight. By default the residuals are smoothed only if `eps`
        is left out and the particle noise is significant beside the data's errors. False turns
        that off.
    alpha : float or Quantity, optional
        The inverse of the smoothing time, at most 1/`dt`. Give it together with `smoothing`.
    individual_steps : bool, default False
        Whether each particle of a disc has its own time step, in proportion to its orbital period.
        A sphere's particles always do.
    fixed_total : bool, default False
        Whether to hold the total weight of each population at its starting value. `eps` is then
        the rate of the coordinates that `m2mlib.simplex` describes.
    progress : bool, default True
        Whether to show a progress bar.

    Raises
    ------
    ValueError
        If a name in `free` is not a parameter of the model, or if the options do not suit each
        other or the data. A galaxy, and the data of `sphere.from_stars`, cannot be fitted by steps.
    DivergenceError
        If a fit by steps becomes unstable. The message names the rate to lower.

    Warns
    -----
    ReliabilityWarning
        If the model fits poorly, or the data cannot measure a parameter or contradict its prior.
    ConvergenceWarning
        If the fit has not converged.

    See Also
    --------
    sample : Draw from the posterior around a fit, for the uncertainties.
    Model.guess : Make a starting model from the data.

    Notes
    -----
    A fit by steps moves the particles along their orbits. At each time step, every weight w
    changes as dw/dt = ε w ∂F/∂w, where F is -χ²/2 plus the logarithm of the prior. The paper calls
    this gradient the force of change. The data seldom fix every weight, so the result depends on
    the starting weights and on the number of steps.

    You get a fit by steps if you set any option from `steps` to `fixed_total`, give a rate in
    `free`, set `weight_prior` to None or an `Entropy`, or fit a disc that has `SelfGravity`.
    Whatever you leave out is then chosen to suit the problem.

    Examples
    --------
    Fit the Sun's height and the vertical frequency of a mock disc, whose true values are 0.05
    and 1.3.

    >>> data = m2m.datasets.paper_mock()
    >>> model = m2m.Model.guess(data, n=500, rng=1)
    >>> list(model.parameters)
    ['zsun', 'vsun', 'omega']
    >>> result = m2m.fit(model, data, free=["zsun", "omega"])
    >>> print(result)
    Fit (m2m): χ² = ... for 12 points, converged
    Trusted: no check found a serious fault.
    quantity   best fit   68% interval   95% interval   status
    zsun       0.05...   measured
    omega      1.2...    measured
    ...
    >>> print(f"{result.errors['zsun']:.3f}")
    0.005

    Fit the weights alone by steps, as the paper does.

    >>> stepped = m2m.fit(m2m.datasets.paper_model(), data, steps=3000)
    >>> stepped.settings["steps"]
    3000
    """
    names = checked_names(list(free) if isinstance(free, Mapping) else free, model, data)
    rates = {k: x for k, x in free.items() if x is not None} if isinstance(free, Mapping) else {}
    of_potential = [name for name in names if name in model.potential.parameters]
    deltas = dict(deltas or {})
    cure = "deltas= is only for the potential's parameters that free= names."
    checks.known("free parameter of the potential in deltas", deltas, of_potential, cure=cure)
    if smoothing:
        checks.known("smoothing", [smoothing], ["residuals", "force"])
    if (not smoothing) != (alpha is None):
        raise ValueError(
            "Give smoothing ('residuals' or 'force') and alpha together, or give neither. alpha "
            "is the inverse of the time over which to smooth."
        )

    by_steps = any(x is not None for x in (steps, dt, eps, steady, smoothing, update_every))
    by_steps |= bool(rates or deltas or individual_steps or fixed_total or _is_n_body(model))
    scalars = {"steps": steps, "dt": dt, "eps": eps}
    chosen = [name for name, value in scalars.items() if value is None]
    chosen += [name for name in names if name not in rates]
    if weight_prior == "auto":
        weight_prior = None if by_steps else GaussianProcess()
        chosen += [] if by_steps else ["weight_prior"]
    if steady is None:
        steady = any(name not in rates for name in of_potential)

    def optional(name: str, value: Any, units: checks.Units = checks.PURE) -> float:
        return 0.0 if value is None else checks.positive(name, value, units)

    asked = Settings(
        steps=0 if steps is None else checks.count("steps", steps),
        dt=optional("dt", dt, checks.TIME),
        eps=optional("eps", eps),
        free={name: optional(f"the rate of {name}", rates.get(name)) for name in names},
        deltas={
            name: optional(f"the delta of {name}", deltas.get(name), model.units(name))
            for name in of_potential
        },
        steady=bool(steady),
        update_every=checks.count(
            "update_every", UPDATE_EVERY if update_every is None else update_every
        ),
        priors=checks.priors(priors, {name: model.parameters[name] for name in names}),
        weight_prior=weight_prior,
        smoothing=smoothing,
        alpha=optional("alpha", alpha, checks.FREQUENCY),
        individual_steps=bool(individual_steps),
        fixed_total=bool(fixed_total),
        chosen=tuple(chosen),
    )
    if asked.alpha * asked.dt > 1 + 1e-12:
        raise ValueError(
            f"alpha = {asked.alpha:g} is above 1/dt = {1 / asked.dt:g}, so the smoothing time "
            "1/alpha would be shorter than one step. Lower alpha, or leave out the smoothing."
        )
    if by_steps or not isinstance(weight_prior, GaussianProcess):
        return fit_by_steps(model, data, asked, progress)

    wanted = {name: asked.priors.get(name) for name in names}
    settings = vars(asked) | {"free": dict.fromkeys(names)}
    if isinstance(model.geometry, OrbitSuperposition):
        return superpose(model, data, wanted, settings, progress)
    result = find_the_mode(model, data, wanted, settings, progress)
    if isinstance(model.geometry, ForceOfChange) and not data.individual.any():
        result.settings.update(suggested_steps(result.model, data, asked))  # see `Fit`
    return result


def _is_n_body(model: Model) -> bool:
    """Whether the particles attract each other within the loop, so that only steps can fit them."""
    geometry = model.geometry
    in_the_loop = isinstance(geometry, OrbitIntegration) and not geometry.steps_between_gravity
    return model.potential.has_self_gravity and in_the_loop


def sample(
    fit: Fit,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, FrozenDistribution] | None = None,
    draws: int | None = None,
    chains: int = 1,
    warmup: int | None = None,
    thin: int | None = None,
    proposals: Mapping[str, float | Quantity] | None = None,
    updates: int | Mapping[str, int] | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    windows: Mapping[str, int] | None = None,
    ramp: int | None = None,
    rng: Seed = None,
    checkpoint: FilePath | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the weights and parameters from their posterior, to find a fit's uncertainties.

    The call is the same for a disc, a sphere or a galaxy, and most users need only the seed `rng`
    and perhaps `draws`::

        chain = m2m.sample(result, rng=1)  # result is from m2m.fit
        print(chain)  # whether it is trusted, the medians and intervals, and any warnings

    The sampler is chosen to suit the fit, as the Notes describe. The options from `proposals` to
    `ramp` are only for the Gibbs sampler of Bovy, Kawata & Hunt (2018), "the paper".

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit`. For a result of `schwarzschild.fit`, use `schwarzschild.sample`.
    free : list of str, optional
        The parameters to sample, from the keys of `fit.model.parameters`. All others keep their
        fitted values. The default is the fit's free parameters, and any named in `proposals`.
    priors : dict, optional
        A prior for any free parameter, by name, as a frozen continuous distribution from
        `scipy.stats`, such as `{"zsun": scipy.stats.norm(0.02, 0.01)}`. Give plain numbers in the
        parameter's own unit. These priors add to the fit's priors, or replace them.
    draws : int, optional
        The number of draws in each chain, by default 100.
    chains : int, default 1
        The number of independent chains, which run in parallel.
    warmup : int, optional
        The number of draws to discard at the start of each chain. By default there are none, except
        that the Gibbs sampler takes 10 if it has to tune a proposal. The No-U-Turn sampler always
        warms up for at least 300 iterations, or 150 for single stars.
    thin : int, optional
        Keep the particles of only every `thin`-th draw, to save memory. By default all are kept.
        The parameters are kept for every draw in any case.

    Returns
    -------
    Chain
        The draws. `chain[name]` has those of one parameter, in the shape (chains, draws).
        `chain.estimate` and `chain.profiles` give the uncertainties of derived quantities.

    Other Parameters
    ----------------
    proposals : dict, optional
        For each parameter, by name, the standard deviation of its Gaussian Metropolis-Hastings
        proposal, in the parameter's unit. Any that are left out are tuned during the warm-up.
    updates : int or dict, optional
        The number of Metropolis-Hastings updates in each draw, for all parameters or for each by
        name. The default is 10.
    steps : int, optional
        The number of time steps in which each draw refits the weights. The default is the fit's
        own number, which is cut short if the fit chose a very long run. 0 keeps the weights fixed.
    scheme : {"paper", "joint"}, optional
        "paper" follows the paper's Algorithms 1 to 3. "joint" also refits the parameters to the
        resampled data, which makes successive draws less correlated. It judges each proposal by
        the χ² of the time-averaged model, which has no particle noise. The default is "joint" if
        the fit chose its own `eps`, and otherwise "paper".
    windows : dict, optional
        For each parameter, by name, the number of time steps over which χ² is averaged to judge a
        proposal. The default is a whole number of orbital periods.
    ramp : int, optional
        The number of time steps over which the potential changes slowly to a proposed value. The
        default spans 20 orbital periods.
    rng : int or numpy.random.Generator, optional
        The seed. The same seed gives the same draws. By default a new seed is taken, and is
        recorded in the chain's `settings`.
    checkpoint : str or path-like, optional
        A file to which the chain is saved as it grows. If the file exists, the same call resumes
        the chain in it, and a call with more `draws` extends that chain.
    executor : concurrent.futures.Executor, optional
        Where to compute the draws, such as a `ProcessPoolExecutor` or a Dask client's
        `get_executor()`. By default they are computed on this machine. The draws depend on the
        seed, and not on the executor.
    progress : bool, default True
        Whether to show a progress bar.

    Raises
    ------
    ValueError
        If the checkpoint was made by a different call, if the kept particles would take over 4 GB,
        or if the Gibbs sampler is needed for a model that has `SelfGravity`.

    Warns
    -----
    ConvergenceWarning
        If the chain is too short to trust, or may be biased. `Chain.advice` keeps the message.
    ReliabilityWarning
        If the data cannot measure a sampled parameter, or contradict its prior.

    See Also
    --------
    fit : Make the fit that is sampled.
    Chain : What the result holds.

    Notes
    -----
    There are three samplers.

    - After a default fit, each draw is a new fit to a copy of the data and of the priors to which
      random noise has been added. These draws are independent of each other. They follow the
      posterior exactly if it is Gaussian, and otherwise approximately.
    - A sphere's single stars, or its counts of fewer than 500 stars in bins of velocity, have
      likelihoods that are too far from Gaussian for that. Their draws come from the No-U-Turn
      sampler, an exact Markov chain method that `schwarzschild.sample` also uses. A
      `VelocityHistogram` has Gaussian errors, so it does not select this sampler.
    - After a fit by steps, the paper's Gibbs sampler refits the weights to noisy data, and then
      updates each parameter by Metropolis-Hastings. Its errors depend on the starting weights.
      Setting any option from `proposals` to `ramp` also selects this sampler, and a default fit
      is then first redone by steps.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> result = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
    >>> chain = m2m.sample(result, draws=50, rng=2)
    >>> chain["omega"].shape
    (1, 50)
    >>> print(f"{chain['omega'].std():.1f}")
    0.1
    """
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    if fit.method != "m2m":
        raise ValueError(
            "This fit is from the orbit-averaged solver, m2m.schwarzschild.fit. Sample it with "
            "m2m.schwarzschild.sample."
        )
    options = ChainOptions(
        free=free,
        priors=priors,
        draws=checks.count("draws", _DRAWS if draws is None else draws),
        chains=checks.count("chains", chains),
        warmup=warmup,
        thin=checks.count("thin", 1 if thin is None else thin),
        rng=rng,
    )
    check_snapshot_size(fit, options.chains * options.draws / options.thin)
    saver = None if checkpoint is None else Checkpoint(checkpoint)
    fit = saver.own_fit(fit) if saver else fit
    for_gibbs: dict[str, Any] = {"proposals": proposals, "updates": updates, "steps": steps}
    for_gibbs |= {"scheme": scheme, "windows": windows, "ramp": ramp}
    given = {name: value for name, value in for_gibbs.items() if value is not None}

    sampler: Sampler
    if not fit.at_mode:
        sampler = GibbsSampler(fit, options, given)
    elif given:
        sampler = GibbsSampler(_redone_by_steps(fit, progress), options, given)
    elif isinstance(fit.model.geometry, OrbitSuperposition):
        sampler = superposition_sampler(fit, options, progress)
    elif _needs_the_exact_sampler(fit.data, saver):
        warmup = max(checks.count("warmup", warmup or 0, least=0), schedule_for(fit).warmup)
        sampler = NutsSampler(fit, replace(options, warmup=warmup), stride=_STRIDE)
    else:
        sampler = resampling_sampler(fit, options)
    return run_chain(sampler, saver, executor, any_seed=rng is None, progress=progress)


def _needs_the_exact_sampler(data: Observations, saver: Checkpoint | None) -> bool:
    """Whether the likelihood is too far from a Gaussian for refits to resampled data to serve."""
    counted = sum(c.value.sum() for c in data if c.counted and c.per_star)
    if 0 < counted < _FEWEST_TO_RESAMPLE and not data.individual.any():
        return not (saver and saver.holds_resampled_draws())
    return bool(data.individual.any())


def _redone_by_steps(fit: Fit, progress: bool) -> Fit:
    """The paper's fit of the same problem, with its rates chosen."""
    names, automatic = list(fit.settings["free"]), "weight_prior" in fit.settings["chosen"]
    asked = Settings(
        free=dict.fromkeys(names, 0.0),
        deltas={name: 0.0 for name in names if name not in fit.start.observer},
        steady=any(name not in fit.start.observer for name in names),
        priors=fit.stated_priors(names, None),
        weight_prior=None if automatic else fit.settings["weight_prior"],
        chosen=("steps", "dt", "eps", *names),
    )
    return fit_by_steps(fit.start, fit.data, asked, progress)
