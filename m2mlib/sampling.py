"""`sample`: draws of the weights and parameters, in chains that can be stopped and resumed."""

import os
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from . import checks, orbits, tuning
from .gibbs import sweep
from .outside import has_self_gravity
from .priors import checked_priors
from .progress import bar
from .record import Record
from .results import Chain, ConvergenceWarning, Fit
from .settings import checked_names
from .workers import Workers

RAMP_PERIODS = 20
ANHARMONIC_PERIODS = 4  # no window is a whole period of every orbit, so average over several
WARMUP = 10
REFIT_PERIODS, REFIT_PARTICLE_STEPS = 150, 8e7
MAX_SNAPSHOT_BYTES = 4e9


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
    options = _checked(fit, free, priors, warmup, proposals, updates, steps, scheme, windows, ramp)
    record = Record(fit, options | {"chains": chains, "seed": seed_of(rng)}, thin)
    saver = None
    if checkpoint is not None:
        from .checkpoint import Checkpoint

        saver = Checkpoint(checkpoint)
        if saved := saver.resume(record.chain(), any_seed=rng is None):
            record.restore(saved)
    plan = record.plan()
    total = plan.warmup + draws
    with (
        bar(total, "sample", "draw", progress) as shown,
        Workers(executor, chains) as workers,
    ):
        shown.update(min(record.done, total))
        try:
            while record.done < total:
                jobs = [(plan, state, k, record.done) for k, state in enumerate(record.states)]
                record.add(workers.run(sweep, jobs))
                shown.update()
                if saver and saver.due:
                    saver.write(record.chain())
        finally:
            if saver:
                saver.write(record.chain())
    chain = record.chain(draws)
    if chain.advice:
        warnings.warn(chain.advice, ConvergenceWarning, stacklevel=2)
    return chain


def check_snapshot_size(fit: Fit, kept: float) -> None:
    """Refuse a chain whose particles would not fit in memory."""
    size = kept * (fit.model.particles.w.nbytes + 2 * fit.model.particles.z.nbytes)
    if size > MAX_SNAPSHOT_BYTES:
        raise ValueError(f"The particles would take {size / 1e9:.0f} GB, over 4 GB. Raise thin.")


def seed_of(rng: checks.Seed) -> int:
    """The whole number from which all of a run's randomness is derived."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**63))
    return checks.count("rng", rng, least=0, most=2**128)


def sampled_priors(fit: Fit, names: list[str], priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """The fit's priors on the parameters `names`, updated with `priors`."""
    inherited = {name: p for name, p in fit.settings["priors"].items() if name in names}
    return checked_priors(
        inherited | dict(priors or {}), {n: fit.model.parameters[n] for n in names}
    )


def _refit_steps(fit: Fit) -> int:
    """The fit's steps. If it chose them itself, no more than keeps a draw quick."""
    steps = fit.settings["steps"]
    if "steps" not in fit.settings["chosen"]:
        return steps
    enough = REFIT_PERIODS * fit.model.period / fit.settings["dt"]
    return min(steps, round(max(enough, REFIT_PARTICLE_STEPS / fit.model.particles.w.size)))


def _checked(
    fit: Fit,
    free: Iterable[str] | None,
    priors: Mapping[str, Any] | None,
    warmup: int | None,
    proposals: Mapping[str, float] | None,
    updates: int | Mapping[str, int],
    steps: int | None,
    scheme: str | None,
    windows: Mapping[str, int] | None,
    ramp: int | None,
) -> dict[str, Any]:
    """Check the options, and fill in those left out."""
    if fit.method != "m2m":
        raise ValueError("This fit is orbit-averaged. Sample it with m2m.schwarzschild.sample.")
    model, proposals = fit.model, dict(proposals or {})
    if has_self_gravity(model.potential):
        raise ValueError(
            "A model with SelfGravity cannot be sampled: each draw restarts from the starting "
            "weights, which would jolt the potential and heat the orbits. Sample with a Slab."
        )
    names = checked_names(
        [*fit.settings["free"], *proposals] if free is None else free, model, fit.data
    )
    names = [name for name in model.parameters if name in names]
    counts = dict(updates) if isinstance(updates, Mapping) else dict.fromkeys(names, updates)
    checks.known("sampled parameter", [*proposals, *counts, *(windows or {})], names)
    tuned = tuple(name for name in names if name not in proposals)
    errors = tuning.conditional_errors(model, fit.data, list(tuned))
    proposals |= {name: 2.4 * error for name, error in errors.items()}
    steps = _refit_steps(fit) if steps is None else checks.count("steps", steps, least=0)
    if not (steps or names):
        raise ValueError("With steps=0 and no free parameter there is nothing to sample.")
    scheme = scheme or ("joint" if "eps" in fit.settings["chosen"] else "paper")
    checks.known("scheme", [scheme], ["paper", "joint"])
    harmonic = orbits.share_a_period(model.potential, model.particles.zmax(model.potential).max())
    ramp = round(RAMP_PERIODS * model.period / fit.settings["dt"]) if ramp is None else ramp
    return {
        "proposals": {
            name: checks.positive(f"the proposal of {name}", proposals[name], model.units(name))
            for name in names
        },
        "tuned": tuned,
        "updates": {name: checks.count("updates", counts.get(name, 10)) for name in names},
        "windows": {k: checks.count(f"the window of {k}", v) for k, v in (windows or {}).items()},
        "scheme": scheme,
        "periods": 1 if harmonic else ANHARMONIC_PERIODS,
        "ramp": checks.count("ramp", ramp),
        "steps": steps,
        "warmup": checks.count(
            "warmup", WARMUP * bool(tuned) if warmup is None else warmup, least=0
        ),
        "priors": sampled_priors(fit, names, priors),
    }
