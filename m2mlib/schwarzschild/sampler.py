"""`schwarzschild.sample`: the joint posterior, drawn by nutpie's No-U-Turn sampler."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..progress import bar
from ..results import Chain, ConvergenceWarning, Fit
from ..sampling import check_snapshot_size, sampled_priors, seed_of
from ..settings import checked_names
from ..workers import Workers
from .chart import Chart
from .posterior import Posterior
from .solver import optimum

KEPT_MODELS = 100


def _nuts(
    chart: Chart, warmup: int, draws: int, seed: int, tick: Callable[[int], object] = int
) -> tuple[Array, Array, float, int]:
    """One chain. Returns its coordinates, χ², the acceptance and the number of divergences."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc
    chart = copy.deepcopy(chart)  # so that no two chains share its scratch arrays
    size = chart.centre.size

    def expand(y: Array) -> dict[str, Array]:
        tick(1)
        chart(y)
        return {"x": np.append(chart.point(y)[0], chart.posterior.chi2)}

    model = from_pyfunc(
        size,
        lambda: chart,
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


def sample(
    fit: Fit,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 300,
    thin: int | None = None,
    rng: checks.Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the distribution function and the parameters jointly.

    The options are those of `m2m.sample`. By default `thin` keeps the particles of about 100
    draws, and the chains run one after another.
    """
    checks.instance("fit", fit, Fit, "the result of m2m.schwarzschild.fit")
    if fit.method != "schwarzschild" or fit.settings["weight_prior"] is None:
        raise ValueError(
            "Only a fit from m2m.schwarzschild.fit with its smooth prior can be sampled here. "
            "Refit that way, or use m2m.sample for a fit from m2m.fit."
        )
    draws, chains = checks.count("draws", draws), checks.count("chains", chains)
    warmup, seed = checks.count("warmup", warmup, least=20), seed_of(rng)
    thin = -(-draws * chains // KEPT_MODELS) if thin is None else checks.count("thin", thin)
    check_snapshot_size(fit, chains * draws / thin)
    names = checked_names(fit.settings["free"] if free is None else free, fit.model, fit.data)
    given = sampled_priors(fit, names, priors)
    held = {name: value for name, value in fit.model.parameters.items() if name not in names}
    start, wanted = fit.start.with_parameters(**held), {name: given.get(name) for name in names}
    posterior = Posterior(start, fit.data, wanted, fit.settings["weight_prior"])
    best = optimum(posterior, progress=False)[0]
    root = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac))  # makes the peak round

    seeds = np.random.SeedSequence(seed).generate_state(chains).tolist()
    jobs = [(Chart(posterior, best.x, root), warmup, draws, each) for each in seeds]
    with bar(chains * (warmup + draws), "sample", "draw", progress) as shown:
        if executor is None:  # the density is Python code, so threads would only take turns
            results = [_nuts(*job, tick=shown.update) for job in jobs]
        else:
            with Workers(executor, chains) as workers:
                results = workers.run(_nuts, jobs)
    x, chi2, accepted, diverged = map(np.array, zip(*results, strict=True))
    values = [[posterior.parameters(draw) for draw in row] for row in x]
    kept = [[posterior.model(draw).particles for draw in row[::thin]] for row in x]
    chain = Chain(
        fit=fit,
        draws={n: np.array([[v[n] for v in row] for row in values]) for n in names}
        | {"chi2": chi2},
        snapshots={
            k: np.array([[getattr(p, k) for p in row] for row in kept]) for k in ("z", "vz", "w")
        },
        acceptance=dict.fromkeys(names, float(accepted.mean())),
        settings={
            "priors": posterior.priors,
            "chains": chains,
            "warmup": warmup,
            "seed": seed,
            "divergences": int(diverged.sum()),
        },
        thin=thin,
    )
    if chain.advice:
        warnings.warn(chain.advice, ConvergenceWarning, stacklevel=2)
    return chain
