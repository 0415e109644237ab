"""`schwarzschild.sample`: the joint posterior, drawn by nutpie's No-U-Turn sampler."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..fitting.settings import checked_names
from ..progress import Tick, bar
from ..results.chain import Chain
from ..results.fit import Fit
from ..results.report import ConvergenceWarning
from ..sampling.options import check_snapshot_size, sampled_priors, seed_of
from ..sampling.workers import Workers
from .posterior import Posterior
from .reparametrisation import Reparametrisation
from .solver import optimum

KEPT_MODELS = 100
ROUNDS = 500, 1000, 1500


def _nuts(
    density: Reparametrisation, warmup: int, draws: int, seed: int, tick: Tick = int
) -> tuple[Array, Array, float, int]:
    """One chain. Returns its coordinates, χ², the acceptance and the number of divergences."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc
    density = copy.deepcopy(density)  # so that no two chains share its scratch arrays
    size = density.centre.size

    def expand(y: Array) -> dict[str, Array]:
        tick(1)
        density(y)
        return {"x": np.append(density.point(y)[0], density.posterior.misfit.chi2)}

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(size + 1,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size) / 2,
    )
    options: dict[str, Any] = {
        "chains": 1,
        "cores": 1,
        "progress_bar": False,
        "target_accept": 0.95,
    }
    running = nutpie.sample(model, tune=warmup, draws=draws, seed=seed, blocking=False, **options)
    try:
        trace = running.wait()  # nutpie's own blocking mode would swallow Ctrl-C
    except KeyboardInterrupt:
        running.cancel()
        raise
    x, stats = trace.posterior["x"].to_numpy()[0], trace.sample_stats
    return (
        x[:, :-1],
        x[:, -1],
        float(stats["mean_tree_accept"].mean()),
        int(stats["diverging"].sum()),
    )


def _round(
    jobs: list[tuple[Reparametrisation, int, int, int]], executor: Executor | None, progress: bool
) -> list[Array]:
    """What `_nuts` returns for each job, stacked along a first axis of chains."""
    with bar(sum(job[1] + job[2] for job in jobs), "sample", "draw", progress) as shown:
        if executor is None:  # the density is Python code, so threads would only take turns
            results = [_nuts(*job, tick=shown.update) for job in jobs]
        else:
            with Workers(executor, len(jobs)) as workers:
                results = workers.run(_nuts, jobs)
    return [np.array(part) for part in zip(*results, strict=True)]


def sample(
    fit: Fit,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int = 300,
    thin: int | None = None,
    rng: checks.Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the distribution function and the parameters jointly.

    The options are those of `m2m.sample`. By default each chain takes 500 draws, and up to 3,000
    if it needs them for an ESS of 400 and an R-hat of 1.01. `thin` keeps the particles of about
    100 draws, and the chains run one after another.
    """
    checks.instance("fit", fit, Fit, "the result of m2m.schwarzschild.fit")
    if fit.method != "schwarzschild" or fit.settings["weight_prior"] is None:
        raise ValueError(
            "Only a fit from m2m.schwarzschild.fit with its smooth prior can be sampled here. "
            "Refit that way, or use m2m.sample for a fit from m2m.fit."
        )
    rounds = ROUNDS if draws is None else (checks.count("draws", draws),)
    chains = checks.count("chains", chains)
    warmup, seed = checks.count("warmup", warmup, least=20), seed_of(rng)
    if thin is not None:
        check_snapshot_size(fit, chains * sum(rounds) / checks.count("thin", thin))
    names = checked_names(fit.settings["free"] if free is None else free, fit.model, fit.data)
    given = sampled_priors(fit, names, priors)
    held = {name: value for name, value in fit.model.parameters.items() if name not in names}
    start, wanted = fit.start.with_parameters(**held), {name: given.get(name) for name in names}
    posterior = Posterior(start, fit.data, wanted, fit.settings["weight_prior"])
    best = optimum(posterior, progress=False)[0]
    root = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac))  # makes the peak round

    density, seeds = Reparametrisation(posterior, best.x, root), np.random.SeedSequence(seed)
    settings = {"priors": posterior.priors, "chains": chains, "warmup": warmup, "seed": seed}
    runs = []
    # Each round warms up afresh, and its draws are joined on to the chains so far.
    for length, row in zip(
        rounds, seeds.generate_state(len(rounds) * chains).reshape(-1, chains), strict=True
    ):
        runs.append(
            _round([(density, warmup, length, int(each)) for each in row], executor, progress)
        )
        x, chi2, accepted, diverged = map(np.hstack, zip(*runs, strict=True))
        values = [[posterior.parameters(draw) for draw in each] for each in x]
        drawn = {name: np.array([[v[name] for v in each] for each in values]) for name in names}
        chain = Chain(
            fit=fit,
            draws=drawn | {"chi2": chi2},
            snapshots={},
            acceptance=dict.fromkeys(names, float(accepted.mean())),
            settings=settings | {"divergences": int(diverged.sum())},
        )
        if draws or (min(chain.ess.values()) > 400 and max(chain.rhat.values()) < 1.01):
            break
    thin = int(thin or -(-chi2.size // KEPT_MODELS))
    kept = [[posterior.model(draw).particles for draw in each[::thin]] for each in x]
    snapshots = {
        k: np.array([[getattr(p, k) for p in each] for each in kept])
        for k in fit.model.particles.fields
    }
    chain = replace(chain, snapshots=snapshots, thin=thin)
    if chain.advice:
        warnings.warn(chain.advice, ConvergenceWarning, stacklevel=2)
    return chain
