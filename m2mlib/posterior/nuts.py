"""Exact draws of the joint posterior of f and the parameters, by nutpie's No-U-Turn sampler.

nutpie cannot resume a chain, so a chain is joined from rounds, each of which warms up afresh.
"""

import copy
import itertools
import multiprocessing
import pickle
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .. import checks
from ..checks import Array
from ..progress import Tick, Workers, cores, no_tick
from ..results.chain import Chain
from ..results.driver import ChainOptions, Sampler, check_snapshot_size
from ..results.fit import Fit
from .quadrature import QuadraturePosterior
from .reparametrisation import ReparametrisedPosterior, reparametrise

LONGEST_ROUND = 1500
_KEPT_MODELS = 100  # by default
_TARGET_ACCEPTANCE = 0.95  # short steps, for the posterior is curved
_IDLE_SECONDS = 60  # a process takes seconds to start, so it waits this long for more work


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


class Draws(NamedTuple):
    """The first axis runs over the draws, or over the chains and then their draws."""

    x: Array
    chi2: Array
    accepted: Array
    diverged: Array


class NutsSampler(Sampler):
    """See `schwarzschild.sample`. One draw is taken from every `stride` trajectories."""

    saves_every_unit = True

    def __init__(self, fit: Fit, options: ChainOptions, *, stride: int = 1) -> None:
        self.fit, self.thin, self.schedule = fit, options.thin, schedule_for(fit)
        self.stops_when_converged = options.draws is None
        self.most = sum(self.schedule.rounds)
        if options.draws is not None:
            self.most = checks.count("draws", options.draws)
        chains = checks.count("chains", options.chains)
        warmup = self.schedule.warmup if options.warmup is None else options.warmup
        warmup = checks.count("warmup", warmup, least=20)
        if self.thin is not None:
            check_snapshot_size(fit, chains * self.most / checks.count("thin", self.thin))

        self.posterior = posterior = QuadraturePosterior.around(fit, options)
        self.settings = posterior.settings | {"chains": chains, "warmup": warmup}
        self.settings |= {"seed": options.new_seed(), "automatic_length": options.draws is None}
        if stride > 1:
            self.settings["stride"] = stride
        best = posterior.optimum(posterior.initial)
        self.mode, self.diagnosis = best.x, posterior.diagnose(best)
        self.density = reparametrise(posterior, best)
        none = np.zeros((chains, 0))
        self.draws = Draws(np.zeros((chains, 0, best.x.size)), none, none, none)

    @property
    def done(self) -> int:
        return self.draws.chi2.shape[1]

    @property
    def _round_ends(self) -> list[int]:
        """The length of a chain after each round."""
        first = self.schedule.rounds if self.settings["automatic_length"] else ()
        ends = np.cumsum([*first, *[LONGEST_ROUND] * (self.most // LONGEST_ROUND + 1)])
        return [*ends[ends < self.most].tolist(), self.most]

    def progress(self) -> tuple[int, int]:
        chains, warmup, ends = self.settings["chains"], self.settings["warmup"], self._round_ends
        rounds_done = sum(end <= self.done for end in ends)
        return chains * (rounds_done * warmup + self.done), chains * (len(ends) * warmup + ends[-1])

    def _final_length(self) -> int | None:
        """The length at which the chain stops, or None if it has not come that far."""
        for end in self._round_ends:
            if end > self.done:
                return None
            if self.stops_when_converged:
                chain = self._without_particles(end)
                ess, rhat = min(chain.ess.values()), max(chain.rhat.values())
                if ess > self.schedule.ess and rhat < self.schedule.rhat:
                    return end
        return self.most

    def is_finished(self) -> bool:
        return self._final_length() is not None

    def extend(self, workers: Workers, tick: Tick) -> None:
        ends, chains = self._round_ends, self.settings["chains"]
        index = sum(end <= self.done for end in ends)
        first = ends[index - 1] if index else 0
        seeds = np.random.SeedSequence(self.settings["seed"]).generate_state((index + 1) * chains)
        lengths = self.settings["warmup"], ends[index] - first, self.settings.get("stride", 1)
        jobs = [(self.density, *lengths, int(seed)) for seed in seeds[-chains:]]
        if workers.executor is None:  # the density is Python code, so threads would only take turns
            found = [run_round(*job, tick=tick) for job in jobs]
        else:
            found = workers.run(run_round, jobs)
        # A round that was cut short is run again. Rounding may change it, so its old draws stay.
        already = self.done - first
        fields = zip(self.draws, zip(*found, strict=True), strict=True)
        self.draws = Draws(*(np.hstack([old, np.array(new)[:, already:]]) for old, new in fields))

    def restore(self, saved: Chain) -> None:
        self.settings = saved.settings
        self.draws = Draws(*(saved.state[field] for field in Draws._fields))

    def chain(self) -> Chain:
        chain = self._without_particles(self.done)
        return self._with_particles(chain) if self.done else chain

    def result(self) -> Chain:
        return self._with_particles(self._without_particles(self._final_length() or 0))

    @contextmanager
    def local_executor(self) -> Iterator[Executor | None]:
        """loky's processes need no guard in the user's script, and take functions from anywhere."""
        import loky

        count = min(self.settings["chains"], cores())
        try:
            cloudpickle.dumps(self.density)
        except (TypeError, pickle.PicklingError):
            count = 1
        if count == 1 or multiprocessing.current_process().daemon:
            yield None
            return
        pool = loky.get_reusable_executor(
            count, timeout=_IDLE_SECONDS, env={"OPENBLAS_NUM_THREADS": "1"}
        )
        try:
            yield pool
        except BaseException:
            pool.shutdown(wait=False, kill_workers=True)
            raise

    def _without_particles(self, length: int) -> Chain:
        """The first `length` draws."""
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

    def _with_particles(self, chain: Chain) -> Chain:
        """`chain`, with particles for every `thin`-th draw, and any profiles for every draw."""
        posterior, particles, x = self.posterior, self.fit.model.particles, chain.state["x"]
        thin = int(self.thin or np.ceil(chain["chi2"].size / _KEPT_MODELS))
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


def _nutpie() -> Any:
    # On import, ArviZ 0.23 announces its next version and notes the date in the user's cache.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            import nutpie.compiled_pyfunc
        except OSError:
            from unittest.mock import patch

            with (
                TemporaryDirectory() as cache,
                patch("platformdirs.user_cache_dir", return_value=cache),
            ):
                import nutpie.compiled_pyfunc
    return nutpie


def run_round(
    density: ReparametrisedPosterior,
    warmup: int,
    draws: int,
    stride: int,
    seed: int,
    tick: Tick = no_tick,
) -> Draws:
    """Warm up afresh, and draw. A longer round with the same seed starts with the same draws.

    A draw is the last of `stride` trajectories, and has their mean acceptance and divergence.
    """
    nutpie = _nutpie()
    density = copy.deepcopy(density)  # so that no two chains share its scratch arrays
    size, trajectories = density.centre.size, itertools.count(1)

    def expand(y: Array) -> dict[str, Array]:
        """What nutpie keeps of the end of each trajectory: x, and then χ²."""
        done = next(trajectories)
        tick(int(done <= warmup or (done - warmup) % stride == 0))
        density(y)
        return {"x": np.append(density.locate(y), density.posterior.likelihood.chi2)}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(size + 1,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size) / 2,
    )
    running = nutpie.sample(
        model,
        tune=warmup,
        draws=draws * stride,
        seed=seed,
        chains=1,
        cores=1,
        target_accept=_TARGET_ACCEPTANCE,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = running.wait()  # nutpie's own blocking mode would swallow Ctrl-C
    except KeyboardInterrupt:
        running.cancel()
        raise
    (rows,), stats = trace.posterior["x"].to_numpy(), trace.sample_stats
    accepted, diverged = (
        stats[key].to_numpy().reshape(draws, stride).mean(axis=1)
        for key in ("mean_tree_accept", "diverging")
    )
    rows = rows[stride - 1 :: stride]
    return Draws(rows[:, :size], rows[:, size], accepted, diverged)
