"""Exact draws of the joint posterior of f and the parameters, by the No-U-Turn sampler."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import ConvergenceWarning
from ..posterior.quadrature import QuadraturePosterior
from ..posterior.reparametrisation import reparametrise
from ..progress import Tick, bar
from ..results import diagnosis
from ..results.chain import Chain
from ..results.fit import Fit
from .checkpoint import Checkpoint
from .nuts import Draws, nuts
from .options import check_snapshot_size, posterior_around, seed_of
from .workers import Workers, processes

KEPT_MODELS = 100
LONGEST_ROUND = 1500  # nutpie cannot resume, so chains are joined from rounds that warm up afresh


class Schedule(NamedTuple):
    """The default warm-up, and the rounds of a chain whose length was left open.

    Such a chain stops after the first round that leaves it with this `ess` and `rhat`.
    """

    warmup: int
    rounds: tuple[int, ...]
    ess: float
    rhat: float


FOR_PROFILES = Schedule(300, (500, 1000, LONGEST_ROUND), ess=400, rhat=1.01)
# Single stars' posteriors are so wide that an error of a fourteenth of the width, which is what an
# ESS of 200 leaves, does not matter.
FOR_STARS = Schedule(150, (300, 300, 900, LONGEST_ROUND), ess=200, rhat=1.03)


def schedule_for(fit: Fit) -> Schedule:
    """The schedule that suits the fit's data."""
    return FOR_STARS if fit.data.individual.any() else FOR_PROFILES


def sample_exactly(
    fit: Fit,
    *,
    free: Iterable[str] | None,
    priors: Mapping[str, Any] | None,
    draws: int | None,
    chains: int,
    warmup: int | None,
    thin: int | None,
    rng: checks.Seed,
    saver: Checkpoint | None,
    executor: Executor | None,
    progress: bool,
    stride: int = 1,
) -> Chain:
    """See `schwarzschild.sample`. One draw is taken from every `stride` trajectories."""
    schedule = schedule_for(fit)
    most = sum(schedule.rounds) if draws is None else checks.count("draws", draws)
    warmup = schedule.warmup if warmup is None else warmup
    chains, warmup = checks.count("chains", chains), checks.count("warmup", warmup, least=20)
    if thin is not None:
        check_snapshot_size(fit, chains * most / checks.count("thin", thin))
    posterior = posterior_around(fit, free, priors, QuadraturePosterior)
    options = {
        "chains": chains,
        "warmup": warmup,
        "seed": seed_of(rng),
        "automatic_length": not draws,
    }
    if stride > 1:
        options["stride"] = stride
    run = _Run(fit, posterior, posterior.settings | options, thin)
    diagnosis.warn([new for new in run.diagnosis.caveats if new not in fit.caveats])
    if saver and (saved := saver.resume(run.chain(0), any_seed=rng is None)):
        run.settings, run.draws = saved.settings, Draws(*(saved.state[k] for k in Draws._fields))
    rounds = _rounds(most, schedule.rounds if run.settings["automatic_length"] else ())

    with (
        bar(
            chains * sum(warmup + length for length in rounds), "sample", "draw", progress
        ) as shown,
        nullcontext(executor) if executor else processes(chains, run.density) as pool,
    ):
        for index, end in enumerate(np.cumsum(rounds).tolist()):
            if run.length < end:
                run.draw(index, end - rounds[index], end, pool, shown.update)
                if saver:
                    saver.write(run.with_particles(run.chain(end)))
            chain = run.chain(end)
            if not draws and _is_enough(chain, schedule):
                break
    if chain.advice:
        checks.warn(chain.advice, ConvergenceWarning)
    return run.with_particles(chain)


def _rounds(draws: int, first: tuple[int, ...]) -> list[int]:
    """The lengths of the rounds that make up `draws`: the `first`, and then the longest."""
    ends = np.cumsum([*first, *[LONGEST_ROUND] * (draws // LONGEST_ROUND + 1)])
    return np.diff([0, *ends[ends < draws], draws]).tolist()


def _is_enough(chain: Chain, schedule: Schedule) -> bool:
    return min(chain.ess.values()) > schedule.ess and max(chain.rhat.values()) < schedule.rhat


class _Run:
    """The draws so far, and their passage to a Chain."""

    def __init__(
        self, fit: Fit, posterior: QuadraturePosterior, settings: dict[str, Any], thin: int | None
    ) -> None:
        self.fit, self.posterior, self.settings, self.thin = fit, posterior, settings, thin
        best = posterior.optimum(posterior.initial)
        self.diagnosis = posterior.diagnose(best)
        self.mode = best.x
        self.density = reparametrise(posterior, best)
        none = np.zeros((settings["chains"], 0))
        self.draws = Draws(np.zeros((*none.shape, best.x.size)), none, none, none)

    @property
    def length(self) -> int:
        return self.draws.chi2.shape[1]

    def draw(self, index: int, first: int, end: int, pool: Executor | None, tick: Tick) -> None:
        """Take the round `index`, which gives the draws from `first` to `end`."""
        chains, warmup = self.settings["chains"], self.settings["warmup"]
        seeds = np.random.SeedSequence(self.settings["seed"]).generate_state((index + 1) * chains)
        stride = self.settings.get("stride", 1)
        jobs = [(self.density, warmup, end - first, stride, int(seed)) for seed in seeds[-chains:]]
        if pool is None:  # the density is Python code, so threads would only take turns
            found = [nuts(*job, tick=tick) for job in jobs]
        else:
            with Workers(pool, chains) as workers:
                found = workers.run(nuts, jobs)
            tick(chains * (warmup + end - first))
        joined = zip(self.draws, zip(*found, strict=True), strict=True)
        # A round that was cut short is run again. Rounding may change it, so its old draws stay.
        kept = self.length - first
        self.draws = Draws(*(np.hstack([old, np.array(new)[:, kept:]]) for old, new in joined))

    def chain(self, length: int) -> Chain:
        """The first `length` draws, without particles."""
        draws = Draws(*(part[:, :length] for part in self.draws))
        names = list(self.posterior.priors)
        values = [[*self.posterior.parameters(x).values()] for x in np.concatenate(draws.x)]
        columns = np.reshape(values, (*draws.chi2.shape, len(names)))
        return Chain(
            fit=self.fit,
            draws={name: columns[..., k] for k, name in enumerate(names)} | {"chi2": draws.chi2},
            snapshots={},
            acceptance={name: float(draws.accepted.mean()) for name in names if length},
            settings=self.settings | {"divergences": int(draws.diverged.sum())},
            state=draws._asdict() | {"done": np.array([float(length)])},
            **self.diagnosis._asdict(),
        )

    def with_particles(self, chain: Chain) -> Chain:
        """`chain`, with particles for every `thin`-th draw, and any profiles for every draw."""
        posterior, particles, x = self.posterior, self.fit.model.particles, chain.state["x"]
        thin = int(self.thin or -(-chain["chi2"].size // KEPT_MODELS))
        realise = posterior.distribution.realiser(*posterior.split(self.mode))
        kept = x[:, ::thin]
        arrays = [np.empty((*kept.shape[:2], *array.shape)) for array in particles.arrays]
        for at in np.ndindex(kept.shape[:2]):
            for array, drawn in zip(
                arrays, realise(*posterior.split(kept[at])).particles.arrays, strict=True
            ):
                array[at] = drawn
        moments = [[posterior.moments(draw) for draw in each] for each in x]
        stacked = {
            key: np.array([[m[key] for m in each] for each in moments]) for key in moments[0][0]
        }
        return replace(
            chain,
            snapshots=dict(zip(particles.fields, arrays, strict=True)),
            thin=thin,
            moments=stacked,
        )
