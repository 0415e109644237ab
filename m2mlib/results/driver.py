"""The one driver of all samplers. It runs a chain, saves it along the way, and resumes it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..model.findings import give_warnings, not_among
from ..progress import Tick, Workers, bar, cores, no_tick
from .chain import Chain
from .checkpoint import Checkpoint
from .diagnosis import Diagnosis
from .fit import Fit

_MAX_SNAPSHOT_BYTES = 4e9


@dataclass(frozen=True, kw_only=True)
class ChainOptions:
    """The options of `m2m.sample` that all samplers have. None asks for the sampler's default."""

    free: Iterable[str] | None
    priors: Mapping[str, Any] | None
    draws: Any
    chains: int
    warmup: int | None
    thin: Any
    rng: checks.Seed

    def new_seed(self) -> int:
        """The whole number from which all of a run's randomness is derived."""
        if self.rng is None or isinstance(self.rng, np.random.Generator):
            return int(np.random.default_rng(self.rng).integers(2**63))
        return checks.count("rng", self.rng, least=0, most=2**128)


def check_snapshot_size(fit: Fit, kept: float) -> None:
    """Refuse a chain whose particles would not fit in memory."""
    size = kept * sum(array.nbytes for array in fit.model.particles.arrays)
    if size > _MAX_SNAPSHOT_BYTES:
        raise ValueError(
            f"Keeping the particles of these draws would take {size / 1e9:.1f} GB of memory, over "
            "the limit of 4 GB. Raise thin: thin=10 keeps the particles of every tenth draw, and "
            "still keeps the parameters of every draw."
        )


class Sampler(ABC):
    """A chain that grows in units, such as sweeps, and can be saved after any of them."""

    fit: Fit
    settings: dict[str, Any]  # what the Chain records, with at least "chains" and "seed"
    diagnosis: Diagnosis
    saves_every_unit = False  # or only every few seconds

    @property
    def jobs(self) -> int:
        """How many jobs can run side by side."""
        return self.settings["chains"]

    @property
    @abstractmethod
    def done(self) -> int:
        """How far the chain has come. It is saved as the state's "done"."""

    @abstractmethod
    def progress(self) -> tuple[int, int]:
        """The work that is done, and all the work, for a progress bar."""

    @abstractmethod
    def is_finished(self) -> bool:
        """Whether the chain is as long as it should be."""

    @abstractmethod
    def extend(self, workers: Workers, tick: Tick) -> None:
        """Add one unit to every chain."""

    @abstractmethod
    def chain(self) -> Chain:
        """All the draws so far, with the state to resume from."""

    @abstractmethod
    def restore(self, saved: Chain) -> None:
        """Go on from a chain that was saved with its state."""

    @abstractmethod
    def result(self) -> Chain:
        """The finished chain. A checkpoint may have held more draws than this has."""

    def local_executor(self) -> AbstractContextManager[Executor | None]:
        """Where to run if the user gives no executor. None stands for this process."""
        return nullcontext()


def run_chain(
    sampler: Sampler,
    checkpoint: Checkpoint | None,
    executor: Executor | None,
    *,
    any_seed: bool,
    progress: bool,
) -> Chain:
    """Run a sampler to its end. With `any_seed`, a checkpoint goes on with its own seed."""
    give_warnings(not_among(sampler.diagnosis.own_findings, sampler.fit.findings))
    if checkpoint and (saved := checkpoint.resume(sampler.chain(), any_seed=any_seed)):
        sampler.restore(saved)
    with (
        bar(sampler.progress()[1], "sample", "draw", progress) as shown,
        nullcontext(executor) if executor else sampler.local_executor() as pool,
        Workers(pool, sampler.jobs) as workers,
    ):
        shown.update(min(sampler.progress()))
        try:
            while not sampler.is_finished():
                sampler.extend(workers, shown.update)
                shown.update(sampler.progress()[0] - shown.n)
                if checkpoint and (checkpoint.is_due or sampler.saves_every_unit):
                    checkpoint.write(sampler.chain())
        finally:  # also after Ctrl-C
            if checkpoint and sampler.done > checkpoint.done:
                checkpoint.write(sampler.chain())
    chain = sampler.result()
    give_warnings(chain.convergence_findings)
    return chain


class Draw(NamedTuple):
    """Where one chain stands after a sweep. Three of the arrays run over the parameters."""

    particles: tuple[Array, ...]  # their positions, velocities and weights, or () once dropped
    chi2: float
    values: Array
    widths: Array  # of the proposals
    accepted: Array  # the share of the proposals
    moments: Mapping[str, Array] = {}


_SAVED_FIELDS = "chi2", "values", "widths", "accepted"


def sweep_generator(seed: int, chain: int, index: int) -> np.random.Generator:
    """The randomness of one sweep, which depends on nothing that came before it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, index)))


class SweepSampler(Sampler):
    """A sampler whose unit is a sweep, which gives one draw of the weights and the parameters.

    `sweep(constants, settings, draw, chain, index)` must return the next `Draw`, and depend on its
    arguments alone. So it can run anywhere, or again after a failure, and give the same draw.
    `widths` has the first proposal of each parameter that is sampled.
    """

    def __init__(
        self,
        fit: Fit,
        options: ChainOptions,
        settings: dict[str, Any],
        diagnosis: Diagnosis,
        *,
        sweep: Callable[..., Draw],
        constants: Any,
        widths: dict[str, float],
    ) -> None:
        self.fit, self.settings, self.diagnosis = fit, settings, diagnosis
        self.draws, self.thin = options.draws, options.thin
        self.sweep, self.constants, self.names = sweep, constants, list(widths)
        particles, chains = fit.model.particles, settings["chains"]
        values = np.array([fit.model.parameters[name] for name in self.names])
        first_widths = np.array(list(widths.values()))
        start = Draw(particles.arrays, fit.chi2, values, first_widths, np.zeros(len(widths)))
        # The start, then each sweep's draws. It grows by one append, so Ctrl-C cannot tear it.
        self.sweeps = [[start] * chains]
        # The particles that are kept go straight into the arrays that the Chain will have.
        self.snapshots = {
            key: np.empty((chains, 0, *array.shape))
            for key, array in zip(particles.fields, particles.arrays, strict=True)
        }

    @property
    def done(self) -> int:
        return len(self.sweeps) - 1

    def progress(self) -> tuple[int, int]:
        return self.done, self.settings["warmup"] + self.draws

    def is_finished(self) -> bool:
        return self.done >= self.settings["warmup"] + self.draws

    def extend(self, workers: Workers, tick: Tick) -> None:
        latest = enumerate(self.sweeps[-1])
        jobs = [(self.constants, self.settings, draw, k, self.done) for k, draw in latest]
        self._append(workers.run(self.sweep, jobs))

    def _append(self, new: list[Draw]) -> None:
        """Add one sweep, which has a draw for each chain."""
        self._make_space()
        number = self.done - self.settings["warmup"]
        if number >= 0 and number % self.thin == 0:
            for k, draw in enumerate(new):
                for kept, array in zip(self.snapshots.values(), draw.particles, strict=True):
                    kept[k, number // self.thin] = array
        self.sweeps.append(new)
        self.sweeps[-2] = [draw._replace(particles=()) for draw in self.sweeps[-2]]

    def _make_space(self) -> None:
        """Grow the arrays of the kept particles to their final size, one at a time."""
        needed = len(range(0, self.draws, self.thin))
        for key in self.snapshots:
            chains, kept, *shape = self.snapshots[key].shape
            if kept < needed:
                larger = np.empty((chains, needed, *shape))
                larger[:, :kept] = self.snapshots[key]
                self.snapshots[key] = larger

    def result(self) -> Chain:
        return self.chain(self.draws)

    def chain(self, draws: int | None = None) -> Chain:
        warmup, latest = self.settings["warmup"], self.sweeps[-1]
        sweeps = self.sweeps[1 + warmup :][:draws]

        def stacked(field: str) -> Array:
            """One field of the draws, in the shape (chains, draws, ...)."""
            rows = [[getattr(sweep[k], field) for sweep in sweeps] for k in range(len(latest))]
            return np.reshape(
                rows, (len(latest), len(sweeps), *np.shape(getattr(latest[0], field)))
            )

        values, accepted = stacked("values"), stacked("accepted")
        state = {}
        if warmup + len(sweeps) >= self.done:  # only the latest sweep can be resumed from
            for k, key in enumerate(self.snapshots):
                state[key] = np.array([draw.particles[k] for draw in latest])
            for key in _SAVED_FIELDS:
                state[key] = np.array([getattr(draw, key) for draw in latest])
            state |= {"done": np.array([float(self.done)]), "all_accepted": accepted}
        acceptance, moments = {}, {}
        if sweeps:
            acceptance = {name: float(accepted[..., k].mean()) for k, name in enumerate(self.names)}
            for key in sweeps[0][0].moments:
                by_sweep = [[draw.moments[key] for draw in sweep] for sweep in sweeps]
                moments[key] = np.swapaxes(by_sweep, 0, 1)
        parameters = {name: values[..., k] for k, name in enumerate(self.names)}
        kept = len(range(0, len(sweeps), self.thin))
        return Chain(
            fit=self.fit,
            draws=parameters | {"chi2": stacked("chi2")},
            snapshots={key: array[:, :kept] for key, array in self.snapshots.items()},
            acceptance=acceptance,
            settings=dict(self.settings),
            thin=self.thin,
            state=state,
            moments=moments,
            **self.diagnosis._asdict(),
        )

    def restore(self, saved: Chain) -> None:
        self.settings, state = saved.settings, saved.state
        # The particles are taken over, so that they are never in memory twice.
        self.snapshots = {key: saved.snapshots.pop(key) for key in self.snapshots}
        chains, draws = saved["chi2"].shape

        def latest(k: int) -> Draw:
            particles = tuple(state[key][k] for key in self.snapshots)
            return Draw(particles, *(state[key][k] for key in _SAVED_FIELDS))

        def drawn(k: int, number: int) -> Draw:
            return latest(k)._replace(
                chi2=saved["chi2"][k, number],
                values=np.array([saved[name][k, number] for name in self.names]),
                accepted=state["all_accepted"][k, number],
                moments={key: array[k, number] for key, array in saved.moments.items()},
            )

        # The start and the warm-up were not saved, so the latest state holds their places.
        self.sweeps = [list(map(latest, range(chains)))] * (1 + int(state["done"].item()) - draws)
        self.sweeps += [[drawn(k, number) for k in range(chains)] for number in range(draws)]


def _several_sweeps(
    sweep: Callable[..., Draw],
    constants: Any,
    settings: dict[str, Any],
    last: Draw,
    places: list[tuple[int, int]],
    tick: Tick = no_tick,
) -> list[Draw]:
    """The draws at these places, each of which is a chain and an index."""
    return [sweep(constants, settings, last, chain, index, tick) for chain, index in places]


class IndependentSampler(SweepSampler):
    """A sampler whose sweeps ignore the last draw, so that even one chain's can run side by side.

    `settings` has the priors. Each job makes `at_once` draws, which is worth raising if the
    `constants` are slow to send to another process.
    """

    def __init__(
        self,
        fit: Fit,
        options: ChainOptions,
        settings: dict[str, Any],
        diagnosis: Diagnosis,
        *,
        sweep: Callable[..., Draw],
        constants: Any,
        at_once: int,
    ) -> None:
        warmup = checks.count("warmup", options.warmup or 0, least=0)
        own = {"warmup": warmup, "chains": options.chains, "seed": options.new_seed()}
        own_settings = settings | own | {"scheme": "independent"}
        widths = dict.fromkeys(settings["priors"], 0.0)
        super().__init__(
            fit, options, own_settings, diagnosis, sweep=sweep, constants=constants, widths=widths
        )
        self.at_once = at_once

    @property
    def jobs(self) -> int:
        return max(self.settings["chains"], cores())

    def extend(self, workers: Workers, tick: Tick) -> None:
        chains, (done, total) = self.settings["chains"], self.progress()
        indices = range(done, min(done + self.jobs * self.at_once // chains, total))
        places = [(chain, index) for index in indices for chain in range(chains)]
        per_job = math.ceil(len(places) / self.jobs)
        batches = [places[first : first + per_job] for first in range(0, len(places), per_job)]
        # These sweeps do not use the last draw's particles, so those are not sent to the workers.
        last = self.sweeps[-1][0]._replace(particles=())
        jobs = [(self.sweep, self.constants, self.settings, last, batch) for batch in batches]
        draws = [draw for batch in workers.run(_several_sweeps, jobs) for draw in batch]
        for first in range(0, len(draws), chains):
            self._append(draws[first : first + chains])
