"""`fit` and `sample`: they check their options, and choose between `paper/` and `posterior/`."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

from . import checks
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

_DRAWS = 100
_FEWEST_TO_RESAMPLE = 500  # counted velocities; with fewer, refits give the mass a false tail
_STRIDE = 6  # trajectories of the exact sampler to a draw, which leaves draws nearly independent


def fit(
    model: Model,
    data: Observations,
    *,
    free: Iterable[str] | Mapping[str, float | None] | None = None,
    priors: Mapping[str, Any] | None = None,
    weight_prior: Entropy | GaussianProcess | Literal["auto"] | None = "auto",
    steps: int | None = None,
    dt: float | None = None,
    eps: float | None = None,
    deltas: Mapping[str, float] | None = None,
    steady: bool | None = None,
    update_every: int | None = None,
    smoothing: str | bool | None = None,
    alpha: float | None = None,
    individual_steps: bool = False,
    fixed_total: bool = False,
    progress: bool = True,
) -> Fit:
    """Fit the weights of `model`, and its `free` parameters, to `data`.

    By default this finds the mode of a stated posterior, the same as `schwarzschild.fit` does, so
    the answer does not depend on the starting weights. Print the result to see what it rests on.

    free: names of `model.parameters` to fit, or a dictionary from each to its rate.
    priors: a frozen scipy.stats distribution for any free parameter. At a mode, the others have
        broad ones about their starting values.
    weight_prior: a `GaussianProcess` is a smooth prior on ln f, and the default. None is flat.

    A rate, a flat or `Entropy` prior, a disc's `SelfGravity`, or any option below asks for the
    paper's fit, which follows the force of change step by step from the starting weights. Its prior
    is then flat by default, and a process keeps the weights at the starting ones times a smooth
    function. What is left out is chosen from the problem, and recorded in the result's `settings`.

    steps: how many steps to take. Without it the fit runs until it settles, or warns.
    dt, eps: the time step, and the rate ε of the weights.
    deltas: the finite difference of each free parameter of the potential; 30% of it by default.
    steady: take that difference both ways, and average it over a period, so that particle noise
        neither biases the potential nor shakes it. The default is to do so if a rate of the
        potential is chosen, and otherwise to follow the paper.
    update_every: the steps between updates of the potential, 10 by default.
    smoothing, alpha: smooth the "residuals" or the "force" over a time 1/alpha. If ε is chosen
        and the particles are noisy beside the errors, the residuals are smoothed, unless this
        is False.
    individual_steps: give each particle a time step in proportion to its period.
    fixed_total: keep each population's total weight. ε is then a rate on the simplex.

    Raises DivergenceError, naming the rate to lower, if the fit runs away.
    """
    names = checked_names(list(free) if isinstance(free, Mapping) else free, model, data)
    rates = {k: x for k, x in free.items() if x is not None} if isinstance(free, Mapping) else {}
    of_potential = [name for name in names if name in model.potential.parameters]
    deltas = dict(deltas or {})
    checks.known("free parameter of the potential in deltas", deltas, of_potential)
    if smoothing:
        checks.known("smoothing", [smoothing], ["residuals", "force"])
    if (not smoothing) != (alpha is None):
        raise ValueError("Give smoothing ('residuals' or 'force') and its rate alpha together.")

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
            f"alpha = {asked.alpha:g} is above 1/dt = {1 / asked.dt:g}, which already means "
            "no smoothing. Lower alpha."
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
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    chains: int = 1,
    warmup: int | None = None,
    thin: int | None = None,
    proposals: Mapping[str, float] | None = None,
    updates: int | Mapping[str, int] | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    windows: Mapping[str, int] | None = None,
    ramp: int | None = None,
    rng: checks.Seed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the weights and parameters by refitting to resampled data.

    A fit that found a mode, as the default does, gets independent draws from its posterior. Single
    stars and sparse counts cannot be resampled fairly, so their draws come from the exact sampler
    of `schwarzschild.sample`, after at least its default warm-up.

    free: the parameters to sample. By default, the fit's free ones and any in `proposals`.
    priors: frozen scipy.stats distributions, which add to or replace the fit's.
    draws, chains: the draws in each chain, by default 100, and how many chains run side by side.
    warmup: draws that are dropped: by default 10 if any proposal has to be tuned, and else none.
    thin: keep the particles of only every `thin`-th draw. Parameters are kept for every draw.
    checkpoint: a file to save to along the way, and to resume or extend from if it exists.
    executor: where to run the draws. They depend on the seed alone.

    A fit that took steps gets the paper's Gibbs sampler, whose errors depend on the start. Any
    option below asks for that too, and so first redoes a default fit step by step.

    proposals: the standard deviation of each parameter's proposal. Those left out are tuned.
    updates: Metropolis-Hastings updates in a draw, for all parameters or each: 10 by default.
    steps: M2M steps for each draw of the weights: by default as in the fit, if that was not very
        long. 0 keeps the weights fixed.
    scheme: "paper" follows its Algorithms 1 to 3. "joint" also refits the parameters to the
        resampled data, which mixes faster, and judges proposals by the χ² of the averaged model,
        which has no particle noise. It is the default if the fit chose its own ε.
    windows: steps over which to average χ², for each parameter. The default is whole periods.
    ramp: steps over which the potential changes to a proposal. The default is 20 periods.
    """
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    if fit.method != "m2m":
        raise ValueError("This fit is orbit-averaged. Sample it with m2m.schwarzschild.sample.")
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
