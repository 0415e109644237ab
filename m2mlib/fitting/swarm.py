"""Particles in motion, in the compiled loop's arrays, with no data to fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..compiled import motion
from ..model.model import Model
from ..numerics.jit import padded
from ..progress import Tick, bar
from . import threads
from .settings import FAST_ENERGY, check_step

STEPS_PER_PERIOD = 64.618  # no simple fraction, so that orbits are not seen at a few phases only
ENOUGH_FOR_A_PERIOD = 2000  # particles
_NANOSECONDS_PER_CHUNK = 5e7  # compiled code ignores Ctrl-C, so return to Python this often
_NANOSECONDS_PER_STEP = 50  # whatever the number of particles
# A slow change takes this many periods, and this many more for each 100% of change.
_RAMP_PERIODS, _RAMP_PERIODS_PER_CHANGE = 10, 100


def time_step(model: Model, *, individual: bool = False, n_body: bool = False) -> float:
    """A step that resolves the fastest orbits, or with `individual` steps the typical one."""
    if individual or (model.geometry.always_individual and not n_body):
        return model.period / (2 * STEPS_PER_PERIOD)
    return min(model.period, model.period_at(FAST_ENERGY)) / STEPS_PER_PERIOD


class Snapshot(NamedTuple):
    """Where the particles are, and in what potential."""

    position: Array
    velocity: Array
    theta: Array
    field: Any


class ParticleState:
    """A model's particles and parameters, changed in place. `tick` hears of every few steps.

    In an `n_body` run all particles share one clock. With `all_cores`, many particles use them all.
    """

    def __init__(
        self,
        model: Model,
        *,
        individual: bool = False,
        n_body: bool = False,
        all_cores: bool = False,
        tick: Tick = int,
    ) -> None:
        particles, self.geometry = model.particles, model.geometry
        self.start, self.tick, self.n_body = model, tick, n_body
        self.names = list(model.parameters)
        self.theta = np.array(list(model.parameters.values()))
        position, velocity, _ = particles.arrays
        self.position, self.velocity, self.w = map(padded, (position, velocity, particles.rows))
        individual |= self.geometry.always_individual and not n_body
        step_ratio = (
            particles.period(model.snapshot_potential) / model.period if individual else 1.0
        )
        self.step_ratio = padded(np.broadcast_to(step_ratio, len(particles)))
        self.tabulated = self.geometry.is_tabulated(model.potential)
        self.toward: Mapping[str, float] = {}
        self.field = self.geometry.field(model, self.step_ratio, toward={}, symmetrised=not n_body)
        self.gravity_steps = self.geometry.steps_between_gravity * model.potential.has_self_gravity
        # Particles that pull on each other within the loop cannot be divided.
        apart = self.gravity_steps or not model.potential.has_self_gravity
        self.cuts = threads.block_cuts(
            self.step_ratio.size, shared=bool(apart) and self._is_divisible()
        )
        self.blocks = threads.shares(self.cuts) if all_cores else [(0, self.cuts.size - 1)]
        # A rough cost of one step in nanoseconds, which only sizes the chunks.
        each = self.geometry.step_cost(model, self.field)
        self.cost = _NANOSECONDS_PER_STEP + self.step_ratio.size * each

    def _is_divisible(self) -> bool:
        return True

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.names, self.theta.tolist(), strict=True))

    def set_observer(self, name: str, value: float) -> None:
        """Move the observer at once. The potential has to `ramp`."""
        self.theta[self.names.index(name)] = value

    def model(self, most: int | None = None) -> Model:
        """The present state, or about `most` of its particles with the same total weight."""
        n, start = len(self.start.particles), self.start
        part = slice(None, n) if n <= (most or n) else np.arange(most or n) * n // (most or n)
        w = self.w[:, part]
        if w.shape[1] < n:
            w = w + 1e-300
            w *= self.w.sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
        w = w if start.particles.w.ndim > 1 else w[0]
        now = start.with_parameters(**self.parameters)
        return now.with_particles(self.position[..., part], self.velocity[..., part], w)

    def period(self) -> float:
        """The period of a typical orbit now."""
        if frequency := self.geometry.frequency(self.field, self.theta):
            return 2 * np.pi / frequency
        return self.model(most=ENOUGH_FOR_A_PERIOD).period

    def snapshot(self) -> Snapshot:
        """The orbits and the parameters, for `restore`."""
        return Snapshot(self.position.copy(), self.velocity.copy(), self.theta.copy(), self.field)

    def restore(self, snapshot: Snapshot) -> None:
        """Go back exactly to a `snapshot`."""
        self.position[:], self.velocity[:], self.theta[:], self.field = snapshot

    @contextmanager
    def excursion(self) -> Iterator[None]:
        """Afterwards, the orbits and the parameters are as they were before."""
        before = self.snapshot()
        try:
            yield
        finally:
            self.restore(before)

    def tabulate(self, toward: Mapping[str, float]) -> None:
        """Remake any tables of the force, to be exact here and at the values in `toward`."""
        self.toward = toward
        if self.tabulated:
            here = (
                self.model()
                if self.gravity_steps
                else self.start.with_parameters(**self.parameters)
            )
            self.field = self.geometry.field(
                here, self.step_ratio, toward=toward, symmetrised=not self.n_body
            )

    def chunks(self, steps: int, longest: float = np.inf) -> Iterator[int]:
        """Cut `steps` into short runs. The cuts never depend on the clock or on the cores."""
        if self.gravity_steps:
            longest = 1 if self.n_body else self.gravity_steps
        size = max(1, int(min(_NANOSECONDS_PER_CHUNK / self.cost, longest)))
        for done in range(0, steps, size):
            if self.gravity_steps:
                self.tabulate(self.toward)
            yield min(size, steps - done)
            self.tick(min(size, steps - done))

    def field_for(self, rank: int) -> Any:
        """The field, with its own scratch for each thread but the first."""
        return threads.own_copy(self.field, ("step_ratio", "tables")) if rank else self.field

    def _move(self, function: Any, *arguments: Any) -> None:
        jobs = []
        for rank, (first, last) in enumerate(self.blocks):
            span = (int(self.cuts[first]), int(self.cuts[last]))
            theta = self.theta.copy() if rank else self.theta
            particles = self.position, self.velocity, self.w
            jobs.append(
                partial(function, self.field_for(rank), theta, *particles, span, *arguments)
            )
        threads.together(jobs)

    def advance(self, steps: int, dt: float) -> None:
        """Move the particles in the present potential. Negative `steps` rewind them."""
        for chunk in self.chunks(abs(steps)):
            self._move(motion.advance, np.sign(steps) * dt, chunk)

    def ramp(self, name: str, value: float, steps: int, dt: float) -> None:
        """Move the particles while one parameter changes steadily to `value`."""
        index, change = self.names.index(name), np.zeros_like(self.theta)
        change[index] = (value - self.theta[index]) / steps
        self.tabulate({name: value})
        for chunk in self.chunks(steps):
            self._move(motion.ramp, dt, chunk, change)
        self.theta[index] = value


def adiabatically_evolved(
    model: Model, values: Mapping[str, float], *, all_cores: bool = False, tick: Tick = int
) -> Model:
    """The model after parameters have changed so slowly that every orbit keeps its action."""
    swarm, dt = ParticleState(model, all_cores=all_cores, tick=tick), time_step(model)
    for name, value in values.items():
        old = model.parameters[name]
        if name not in model.observer and value != old:
            change = abs(value - old) / max(abs(value), abs(old))
            periods = _RAMP_PERIODS + _RAMP_PERIODS_PER_CHANGE * change
            swarm.ramp(name, value, round(periods * model.period / dt), dt)
    return swarm.model().with_parameters(**values)


def evolve(model: Model, time: float, *, dt: float | None = None, progress: bool = True) -> Model:
    """The model after `time`, with its weights and parameters frozen.

    With `SelfGravity` this is an N-body run. Unlike in a fit, a disc's force is not made even. A
    sphere's stays spherical.
    """
    checks.instance("model", model, Model, "Model(particles, potential)")
    time = checks.number("time", time, checks.TIME)
    dt = time_step(model, n_body=True) if dt is None else checks.positive("dt", dt, checks.TIME)
    check_step(model, min(dt, abs(time)), watched=False)
    steps = max(1, int(np.ceil(abs(time) / dt - 1e-9)))
    with bar(steps, "evolve", "step", progress) as shown:
        swarm = ParticleState(model, n_body=True, all_cores=True, tick=shown.update)
        swarm.advance(steps, time / steps)
    return swarm.model()
