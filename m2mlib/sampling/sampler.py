"""`sample`: draws of the weights and parameters, in chains that can be stopped and resumed."""

import os
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from .. import checks
from ..progress import bar
from ..results.chain import Chain
from ..results.fit import Fit
from ..results.report import ConvergenceWarning
from . import gibbs
from .checkpoint import Checkpoint
from .options import check_snapshot_size, gibbs_options, seed_of
from .sweeps import Sweeps
from .workers import Workers


def sample(
    fit: Fit,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 100,
    chains: int = 1,
    warmup: int | None = None,
    thin: int = 1,
    proposals: Mapping[str, float] | None = None,
    updates: int | Mapping[str, int] = 10,
    steps: int | None = None,
    scheme: str | None = None,
    windows: Mapping[str, int] | None = None,
    ramp: int | None = None,
    rng: checks.Seed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw weights by refitting to resampled data, and parameters by Metropolis-Hastings.

    free: the parameters to sample. By default, the fit's free ones and any in `proposals`.
    priors: frozen scipy.stats distributions, which add to or replace the fit's.
    draws, chains: the draws in each chain, and how many chains run side by side.
    warmup: draws that are dropped: by default 10 if any proposal has to be tuned, and else none.
    thin: keep the particles of every `thin`-th draw. Parameters are kept for every draw.
    proposals: the standard deviation of each parameter's proposal. Those left out are tuned.
    updates: Metropolis-Hastings updates in each draw, for all parameters or for each.
    steps: M2M steps for each draw of the weights: by default as in the fit, if that was not very
        long. 0 keeps the weights fixed.
    scheme: "paper" follows its Algorithms 1 to 3. "joint" also refits the parameters to the
        resampled data, which mixes faster, and judges proposals by the χ² of the averaged model,
        which has no particle noise. It is the default if the fit chose its own ε.
    windows: steps over which to average χ², for each parameter. The default is whole periods.
    ramp: steps over which the potential changes to a proposal. The default is 20 periods.
    checkpoint: a file to save to along the way, and to resume or extend from if it exists.
    executor: where to run the draws. They depend on the seed alone.
    """
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    draws, chains, thin = map(checks.count, ("draws", "chains", "thin"), (draws, chains, thin))
    check_snapshot_size(fit, chains * draws / thin)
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
        seed=seed_of(rng),
    )
    sweeps = Sweeps(fit, options, thin)
    saver = None if checkpoint is None else Checkpoint(checkpoint)
    if saver and (saved := saver.resume(sweeps.chain(), any_seed=rng is None)):
        sweeps.restore(saved)
    plan, total = gibbs.plan_for(fit, sweeps.options), sweeps.options.warmup + draws
    with (
        bar(total, "sample", "draw", progress) as shown,
        Workers(executor, chains) as workers,
    ):
        shown.update(min(sweeps.done, total))
        try:
            while sweeps.done < total:
                jobs = [(plan, state, k, sweeps.done) for k, state in enumerate(sweeps.states)]
                sweeps.add(workers.run(gibbs.sweep, jobs))
                shown.update()
                if saver and saver.due:
                    saver.write(sweeps.chain())
        finally:
            if saver:
                saver.write(sweeps.chain())
    chain = sweeps.chain(draws)
    if chain.advice:
        warnings.warn(chain.advice, ConvergenceWarning, stacklevel=2)
    return chain
