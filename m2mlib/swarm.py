"""Particles in motion, in the compiled loop's arrays: the orbits, with no weights or data."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from . import checks, packing
from .compiled import motion
from .model import SOLAR, Model
from .outside import has_self_gravity
from .particles import Particles
from .progress import bar
from .settings import check_step

STEPS_PER_PERIOD = 64.618  # no simple fraction, so that orbits are not seen at a few phases only
_NANOSECONDS_PER_CHUNK = 5e7  # compiled code ignores Ctrl-C, so return to Python this often

Tick = Callable[[int], object]


def time_step(model: Model, *, individual: bool = False) -> float:
    """A step that resolves the fastest orbits, or with `individual` steps the typical one."""
    if individual:
        return model.period / (2 * STEPS_PER_PERIOD)
    return min(model.period, model.period_at(0.05)) / STEPS_PER_PERIOD


class Orbits:
    """A model's particles and parameters, changed in place. `tick` hears of every few steps."""

    def __init__(
        self, model: Model, *, individual: bool = False, mirrored: bool = True, tick: Tick = int
    ) -> None:
        particles = model.particles
        self.start, self.tick, self.mirrored = model, tick, mirrored
        self.names = list(model.parameters)
        self.theta = np.array(list(model.parameters.values()))
        self.z, self.v, self.w = map(packing.padded, (particles.z, particles.vz, particles.rows))
        pace = particles.period(model.potential) / model.period if individual else 1.0
        self.pace = packing.padded(np.broadcast_to(pace, len(particles)))
        self.tabulated = packing.is_tabulated(model.potential)
        self.field = packing.pack_field(model, self.pace, toward={}, mirrored=mirrored)
        # A rough cost of one step in nanoseconds, which only sizes the chunks.
        self.cost = 50 + self.z.size * (
            3 * self.field.kinds.size + 80 * has_self_gravity(model.potential)
        )

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.names, self.theta.tolist(), strict=True))

    def model(self, most: int | None = None) -> Model:
        """The present state, or about `most` of its particles with the same total weight."""
        n, start = len(self.start.particles), self.start
        part = slice(None, n) if n <= (most or n) else np.arange(most or n) * n // (most or n)
        w = self.w[:, part]
        if w.shape[1] < n:
            w = w + 1e-300
            w *= self.w.sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
        particles = Particles(self.z[part], self.v[part], w if start.particles.w.ndim > 1 else w[0])
        return replace(start.with_parameters(**self.parameters), particles=particles)

    def period(self) -> float:
        """The period of a typical orbit now."""
        return self.model(most=2000).period

    def snapshot(self) -> tuple[Any, ...]:
        """The orbits and the parameters, for `restore`."""
        return self.z.copy(), self.v.copy(), self.theta.copy(), self.field

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        """Go back exactly to a `snapshot`."""
        self.z[:], self.v[:], self.theta[:], self.field = snapshot

    def tabulate(self, toward: Mapping[str, float]) -> None:
        """Remake any tables of the force, to be exact here and at the values in `toward`."""
        if self.tabulated:
            here = self.start.with_parameters(**self.parameters)
            self.field = packing.pack_field(here, self.pace, toward=toward, mirrored=self.mirrored)

    def chunks(self, steps: int, longest: float = np.inf) -> Iterator[int]:
        """Cut `steps` into short runs. The cuts never depend on the clock."""
        size = max(1, int(min(_NANOSECONDS_PER_CHUNK / self.cost, longest)))
        for done in range(0, steps, size):
            yield min(size, steps - done)
            self.tick(min(size, steps - done))

    def advance(self, steps: int, dt: float) -> None:
        """Move the particles in the present potential. Negative `steps` rewind them."""
        for chunk in self.chunks(abs(steps)):
            motion.advance(
                self.field, self.theta, self.z, self.v, self.w, np.sign(steps) * dt, chunk
            )

    def ramp(self, name: str, value: float, steps: int, dt: float) -> None:
        """Move the particles while one parameter changes steadily to `value`."""
        index, change = self.names.index(name), np.zeros_like(self.theta)
        change[index] = (value - self.theta[index]) / steps
        self.tabulate({name: value})
        for chunk in self.chunks(steps):
            motion.ramp(self.field, self.theta, change, self.z, self.v, self.w, dt, chunk)
        self.theta[index] = value


def carried(model: Model, values: Mapping[str, float], *, tick: Tick = int) -> Model:
    """The model after parameters have changed so slowly that every orbit keeps its action."""
    orbits, dt = Orbits(model, tick=tick), time_step(model)
    for name, value in values.items():
        old = model.parameters[name]
        change = (
            0 if name in SOLAR or value == old else abs(value - old) / max(abs(value), abs(old))
        )
        if change:
            orbits.ramp(name, value, round((10 + 100 * change) * model.period / dt), dt)
    return orbits.model().with_parameters(**values)


def evolve(model: Model, time: float, *, dt: float | None = None, progress: bool = True) -> Model:
    """The model after `time`, with its weights and parameters frozen.

    With `SelfGravity` this is a true N-body run: unlike in a fit, the force is not made even.
    """
    checks.instance("model", model, Model, "Model(particles, potential)")
    time = checks.number("time", time, checks.TIME)
    dt = time_step(model) if dt is None else checks.positive("dt", dt, checks.TIME)
    check_step(model, min(dt, abs(time)), watched=False)
    steps = max(1, int(np.ceil(abs(time) / dt - 1e-9)))
    with bar(steps, "evolve", "step", progress) as shown:
        orbits = Orbits(model, mirrored=False, tick=shown.update)
        orbits.advance(steps, time / steps)
    return orbits.model()
