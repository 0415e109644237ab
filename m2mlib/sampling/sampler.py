"""`sample`: draws of the weights and parameters, in chains that can be stopped and resumed."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .. import checks
from ..checks import ConvergenceWarning
from ..fitting.schedule import follow_the_force
from ..fitting.settings import Settings, check_steps_can_serve
from ..model.observations import Observations
from ..posterior import resampling
from ..posterior.mode import ParticlePosterior
from ..progress import bar
from ..results import diagnosis
from ..results.chain import Chain
from ..results.fit import Fit
from . import gibbs
from .checkpoint import Checkpoint
from .exact import sample_exactly, schedule_for
from .options import (
    ResamplingOptions,
    check_snapshot_size,
    gibbs_options,
    posterior_around,
    sampled_priors,
    seed_of,
)
from .sweeps import Sweeps
from .workers import Workers

DRAWS = 100
_FEWEST_TO_RESAMPLE = 500  # counted velocities; with fewer, refits give the mass a false tail
# Trajectories of the exact sampler to a draw, which leaves the draws nearly independent.
_STRIDE = 6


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
    draws, thin = DRAWS if draws is None else draws, 1 if thin is None else thin
    draws, chains, thin = map(checks.count, ("draws", "chains", "thin"), (draws, chains, thin))
    check_snapshot_size(fit, chains * draws / thin)
    saver = None if checkpoint is None else Checkpoint(checkpoint)
    fit = (saver and saver.twin_of(fit)) or fit
    for_gibbs = proposals, updates, steps, scheme, windows, ramp
    if fit.at_mode and any(option is not None for option in for_gibbs):
        fit = _redone_step_by_step(fit, progress)
    if fit.at_mode and _needs_the_exact_sampler(fit.data, saver):
        least_warmup = schedule_for(fit).warmup
        return sample_exactly(
            fit,
            free=free,
            priors=priors,
            draws=draws,
            chains=chains,
            warmup=max(checks.count("warmup", warmup or 0, least=0), least_warmup),
            thin=thin,
            rng=rng,
            saver=saver,
            executor=executor,
            progress=progress,
            stride=_STRIDE,
        )
    seed = seed_of(rng)
    plan: Any
    if fit.at_mode:
        sweeps, plan = _around_the_mode(fit, free, priors, warmup or 0, chains, seed, thin)
    else:
        options = gibbs_options(
            fit,
            free=free,
            priors=priors,
            warmup=warmup,
            proposals=proposals,
            updates=updates,
            steps=steps,
            scheme=scheme,
            windows=windows,
            ramp=ramp,
            chains=chains,
            seed=seed,
        )
        unaided = [name for name in options.names if name not in options.priors]
        caveats = dict.fromkeys([*fit.caveats, *diagnosis.unmeasured(fit.data, unaided, {})])
        sweeps = Sweeps(fit, options, thin, diagnosis.Diagnosis({}, tuple(caveats)))
        plan = gibbs.plan_for(fit, options)
    diagnosis.warn([new for new in sweeps.diagnosis.caveats if new not in fit.caveats])
    if saver and (saved := saver.resume(sweeps.chain(), any_seed=rng is None)):
        sweeps.restore(saved)
    _run(sweeps, replace(plan, options=sweeps.options), draws, saver, executor, progress)
    chain = sweeps.chain(draws)
    if not fit.at_mode:
        chain = _with_priors_checked(chain)
    if chain.advice:
        checks.warn(chain.advice, ConvergenceWarning)
    return chain


def _needs_the_exact_sampler(data: Observations, saver: Checkpoint | None) -> bool:
    """Whether the likelihood is too far from a Gaussian for refits to resampled data to serve."""
    counted = sum(c.value.sum() for c in data if c.counted and c.per_star)
    if 0 < counted < _FEWEST_TO_RESAMPLE and not data.individual.any():
        return not (saver and saver.holds_resampled_draws())
    return bool(data.individual.any())


def _with_priors_checked(chain: Chain) -> Chain:
    """A Gibbs chain, with a caveat for each parameter whose draws lie at the end of its prior."""
    priors = chain.settings["priors"]
    medians = {name: float(np.median(chain[name])) for name in priors}
    found = diagnosis.outlying(priors, medians, chain.fit.model.lower_bounds)
    new = [caveat for caveat in found if caveat not in chain.caveats]
    diagnosis.warn(new)
    return replace(chain, caveats=(*chain.caveats, *new))


def _redone_step_by_step(fit: Fit, progress: bool) -> Fit:
    """The paper's fit of the same problem, with its rates chosen."""
    names, automatic = list(fit.settings["free"]), "weight_prior" in fit.settings["chosen"]
    asked = Settings(
        free=dict.fromkeys(names, 0.0),
        deltas={name: 0.0 for name in names if name not in fit.start.observer},
        steady=any(name not in fit.start.observer for name in names),
        priors=sampled_priors(fit, names, None),
        weight_prior=None if automatic else fit.settings["weight_prior"],
        chosen=("steps", "dt", "eps", *names),
    )
    check_steps_can_serve(fit.start, fit.data, asked)
    return follow_the_force(fit.start, fit.data, asked, progress)


def _around_the_mode(
    fit: Fit,
    free: Iterable[str] | None,
    priors: Mapping[str, Any] | None,
    warmup: int,
    chains: int,
    seed: int,
    thin: int,
) -> tuple[Sweeps, resampling.Plan]:
    posterior = posterior_around(fit, free, priors, ParticlePosterior)
    warmup, best = checks.count("warmup", warmup, least=0), posterior.mode()
    options = ResamplingOptions(**posterior.settings, warmup=warmup, chains=chains, seed=seed)
    orbits = posterior.distribution.fixed_orbits(
        fit.start, *posterior.split(best.x), fitted=fit.model
    )
    sweeps = Sweeps(fit, options, thin, posterior.diagnose_with_particles(best, fit.model))
    return sweeps, resampling.Plan(posterior, best.x, orbits, options)


def _run(
    sweeps: Sweeps,
    plan: gibbs.Plan | resampling.Plan,
    draws: int,
    saver: Checkpoint | None,
    executor: Executor | None,
    progress: bool,
) -> None:
    sweep = gibbs.sweep if isinstance(plan, gibbs.Plan) else resampling.sweep
    total = sweeps.options.warmup + draws
    sweeps.reserve(draws)
    with (
        bar(total, "sample", "draw", progress) as shown,
        Workers(executor, sweeps.options.chains) as workers,
    ):
        shown.update(min(sweeps.done, total))
        try:
            while sweeps.done < total:
                jobs = [(plan, state, k, sweeps.done) for k, state in enumerate(sweeps.states)]
                sweeps.add(workers.run(sweep, jobs))
                shown.update()
                if saver and saver.due:
                    saver.write(sweeps.chain())
        finally:
            if saver:
                saver.write(sweeps.chain())
