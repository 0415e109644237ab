"""Particles in motion, with no data to fit: orbits, and adiabatic changes of the potential."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..model.findings import Finding
from ..model.interfaces import OrbitIntegration, ParticleArrays, advance, ramp
from ..model.model import Model
from ..numerics.jit import padded, per_geometry
from ..numerics.threads import Blocks, private_copy, run_on_threads
from ..progress import Tick, bar, cores, no_tick

if TYPE_CHECKING:
    from astropy.units import Quantity

STEPS_PER_PERIOD = 64.618  # no simple fraction, so that orbits are not seen at a few phases only
ENOUGH_FOR_A_PERIOD = 2000  # particles, from which a typical period can be found
FEWEST_TO_SHARE = 100_000  # particles; with fewer, threads would mostly wait for each other
_BLOCK_SIZE, _MOST_BLOCKS = 6250, 64
_BLOCK_MULTIPLE = 16  # particles, which fill whole cache lines in every array
_FAST_ENERGY = 0.05  # of the mean energy: such an orbit is about as fast as any
_FEWEST_STEPS_PER_PERIOD = 6  # the leapfrog is unstable below π
_NANOSECONDS_PER_CHUNK = 5e7  # compiled code ignores Ctrl-C, so return to Python this often
_NANOSECONDS_PER_STEP = 50  # whatever the number of particles
# An adiabatic change takes this many periods, and this many more for each 100% of change.
_RAMP_PERIODS, _RAMP_PERIODS_PER_CHANGE = 10, 100


def integration_of(model: Model) -> OrbitIntegration:
    """The model's geometry, if that can move particles step by step."""
    return model.geometry.require(OrbitIntegration, "Moving particles step by step")


def time_step(model: Model, *, individual: bool = False, n_body: bool = False) -> float:
    """A step that resolves the fastest orbits, or with `individual` steps the typical orbit."""
    if individual or (integration_of(model).always_individual and not n_body):
        return model.period / (2 * STEPS_PER_PERIOD)
    return min(model.period, model.period_at(_FAST_ENERGY)) / STEPS_PER_PERIOD


def check_step(model: Model, dt: float, *, observed: bool) -> list[Finding]:
    """Refuse a step that the leapfrog cannot follow. Say if orbits are `observed` too rarely."""
    period = model.period_at(_FAST_ENERGY)
    if abs(dt) > period / _FEWEST_STEPS_PER_PERIOD:
        message = (
            f"dt = {dt:.3g} is too long for periods of {period:.3g}: the fastest orbits need at "
            f"least {_FEWEST_STEPS_PER_PERIOD} steps in a period. Lower dt, or leave dt out to "
            "have a time step chosen."
        )
        if not integration_of(model).shares_one_period(model):
            raise ValueError(message)
        if observed:
            return [Finding("long-time-step", message)]
    return []


@per_geometry
def _advance(field: Any, theta: Array, particles: ParticleArrays, dt: float, steps: int) -> None:
    advance(field, theta, particles, dt, steps)


@per_geometry
def _ramp(
    field: Any, theta: Array, particles: ParticleArrays, dt: float, steps: int, change: Array
) -> None:
    ramp(field, theta, particles, dt, steps, change)


class Snapshot(NamedTuple):
    """Where the particles are, and in what potential."""

    position: Array
    velocity: Array
    theta: Array
    field: Any


class ParticleState:
    """A model's particles and parameters, as arrays that the compiled code changes in place.

    Parameters
    ----------
    individual : bool
        Whether each particle's time step is in proportion to its period.
    n_body : bool
        Whether this is an N-body run, with one time step for all and no symmetrised self-gravity.
    all_cores : bool
        Whether a large number of particles is shared among threads.
    tick : callable
        Is called with the number of steps taken, every few hundredths of a second.
    """

    def __init__(
        self,
        model: Model,
        *,
        individual: bool = False,
        n_body: bool = False,
        all_cores: bool = False,
        tick: Tick = no_tick,
    ) -> None:
        self.start, self.tick, self.n_body = model, tick, n_body
        self.integration = integration = integration_of(model)
        self.names = list(model.parameters)
        self.theta = np.array(list(model.parameters.values()))
        position, velocity, _ = model.particles.arrays
        self.position, self.velocity = padded(position), padded(velocity)
        self.w = padded(model.particles.rows)
        self.size = self.w.shape[1]  # the number of particles, with the padding
        self.particles = ParticleArrays(self.position, self.velocity, self.w, 0, self.size)

        step_ratio = np.ones(len(model.particles))
        if individual or (integration.always_individual and not n_body):
            step_ratio = model.particles.period(model.snapshot_potential) / model.period
        self.step_ratio = padded(step_ratio)
        self.is_tabulated = integration.is_tabulated(model)
        self.toward: Mapping[str, float] = {}
        self.field = integration.field(model, self.step_ratio, toward={}, symmetrised=not n_body)
        has_self_gravity = model.potential.has_self_gravity
        self.steps_between_gravity = integration.steps_between_gravity if has_self_gravity else 0
        self.nanoseconds_a_step = _NANOSECONDS_PER_STEP + self.size * integration.step_cost(model)

        # The blocks never depend on the machine, so neither does the result.
        blocks = 1
        if self.size >= FEWEST_TO_SHARE and self._is_divisible():
            blocks = min(self.size // _BLOCK_SIZE, _MOST_BLOCKS)
        starts = np.arange(blocks) * self.size // blocks
        self.block_edges = np.append(starts - starts % _BLOCK_MULTIPLE, self.size)
        self.threads = min(blocks, cores()) if all_cores else 1

    def _is_divisible(self) -> bool:
        """Whether blocks of particles can be integrated independently, without self-gravity."""
        return bool(self.steps_between_gravity) or not self.start.potential.has_self_gravity

    @property
    def parameters(self) -> dict[str, float]:
        """The present value of each parameter."""
        return dict(zip(self.names, self.theta.tolist(), strict=True))

    def set_observer(self, name: str, value: float) -> None:
        """Move the observer at once. The potential has to `ramp` instead."""
        self.theta[self.names.index(name)] = value

    def model(self, most: int | None = None) -> Model:
        """The present state, or at `most` so many of its particles with the same total weight."""
        count = len(self.start.particles)
        chosen: Any = slice(count)
        w = self.w[:, chosen]
        if most and most < count:
            chosen = np.arange(most) * count // most
            w = self.w[:, chosen] + 1e-300
            w *= self.w.sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
        w = w if self.start.particles.w.ndim > 1 else w[0]
        now = self.start.with_parameters(**self.parameters)
        return now.with_particles(self.position[..., chosen], self.velocity[..., chosen], w)

    def period(self) -> float:
        """The period of a typical orbit now."""
        exact = self.integration.exact_period(self.field, self.theta)
        return exact or self.model(most=ENOUGH_FOR_A_PERIOD).period

    def snapshot(self) -> Snapshot:
        """The orbits and the parameters, for `restore`."""
        return Snapshot(self.position.copy(), self.velocity.copy(), self.theta.copy(), self.field)

    def restore(self, snapshot: Snapshot) -> None:
        """Go back exactly to a `snapshot`."""
        self.position[:], self.velocity[:], self.theta[:], self.field = snapshot

    @contextmanager
    def temporarily(self) -> Iterator[None]:
        """A context after which the orbits and the parameters are as they were before it."""
        before = self.snapshot()
        try:
            yield
        finally:
            self.restore(before)

    def tabulate(self, toward: Mapping[str, float]) -> None:
        """Remake any tables of the force, to be exact here and at the values in `toward`."""
        self.toward = toward
        if not self.is_tabulated:
            return
        if self.steps_between_gravity:
            here = self.model()
        else:
            here = self.start.with_parameters(**self.parameters)
        self.field = self.integration.field(
            here, self.step_ratio, toward=toward, symmetrised=not self.n_body
        )

    def chunks(self, steps: int, longest: float = np.inf) -> Iterator[int]:
        """Cut `steps` into short runs. The cuts never depend on the clock or on the cores."""
        if self.steps_between_gravity:
            longest = 1 if self.n_body else self.steps_between_gravity
        size = max(1, int(min(_NANOSECONDS_PER_CHUNK / self.nanoseconds_a_step, longest)))
        for done in range(0, steps, size):
            if self.steps_between_gravity:
                self.tabulate(self.toward)
            yield min(size, steps - done)
            self.tick(min(size, steps - done))

    def advance(self, steps: int, dt: float) -> None:
        """Move the particles in the present potential. Negative `steps` rewind their orbits."""
        for chunk in self.chunks(abs(steps)):
            self.move(self.particles, np.sign(steps) * dt, chunk)

    def move(self, particles: ParticleArrays, dt: float, steps: int) -> None:
        """Move any copy of the `particles` in the present potential, in one short run."""
        self._call(_advance, particles, dt, steps)

    def ramp(self, name: str, value: float, steps: int, dt: float) -> None:
        """Move the particles while one parameter changes steadily to `value`."""
        index, change = self.names.index(name), np.zeros_like(self.theta)
        change[index] = (value - self.theta[index]) / steps
        self.tabulate({name: value})
        for chunk in self.chunks(steps):
            self._call(_ramp, self.particles, dt, chunk, change)
        self.theta[index] = value

    def _call(self, function: Any, particles: ParticleArrays, *arguments: Any) -> None:
        """Call `_advance` or `_ramp` for all particles, on one thread or several."""
        compiled = function(type(self.start.geometry))
        if self.threads == 1:
            compiled(self.field, self.theta, particles, *arguments)
            return

        def move_blocks(thread: int, blocks: Blocks) -> Array:
            theta = self.theta.copy()
            field = private_copy(self.field, self.size)
            compiled(field, theta, within(particles, blocks), *arguments)
            return theta

        self.theta[:] = run_on_threads(move_blocks, self.block_edges, self.threads)


def within(particles: ParticleArrays, blocks: Blocks) -> ParticleArrays:
    """The same arrays, with the range of one thread's `blocks`."""
    first, last = blocks.edges[[blocks.first, blocks.last]].tolist()
    return particles._replace(first=first, last=last)


def adiabatically_evolved(
    model: Model, values: Mapping[str, float], *, all_cores: bool = False, tick: Tick = no_tick
) -> Model:
    """The model after its parameters change so slowly that every orbit keeps its action."""
    state, dt = ParticleState(model, all_cores=all_cores, tick=tick), time_step(model)
    for name, value in values.items():
        old = model.parameters[name]
        if name not in model.observer and value != old:
            relative_change = abs(value - old) / max(abs(value), abs(old))
            periods = _RAMP_PERIODS + _RAMP_PERIODS_PER_CHANGE * relative_change
            state.ramp(name, value, round(periods * model.period / dt), dt)
    return state.model().with_parameters(**values)


def evolve(
    model: Model,
    time: float | Quantity,
    *,
    dt: float | Quantity | None = None,
    progress: bool = True,
) -> Model:
    """Move a model's particles along their orbits, with the weights and parameters held fixed.

    Use this to check that a fitted disc or sphere is in equilibrium: its predictions should then
    change only by particle noise. A galaxy cannot be evolved.

    If the potential includes `SelfGravity`, this is an N-body run. A disc's own force is then not
    made symmetric about the mid-plane, as it is during a fit. A sphere's force stays spherical.

    Parameters
    ----------
    model : Model
        The model to start from. It is not changed.
    time : float or Quantity
        How long to run, in kpc/(km/s), which is 0.978 Gyr. With `Harmonic` and data in other units,
        the unit is that of 1/omega. `model.period` is a typical orbital period in the same unit.
        A negative time runs the orbits backward.
    dt : float or Quantity, optional
        The longest time step, in the unit of `time`. By default it is about 1/65 of the period of
        the fastest orbits.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Model
        A copy of `model` whose particles have their new positions and velocities.

    Raises
    ------
    ValueError
        If the model is a galaxy, or if `dt` is too long for the orbits to be followed.

    Examples
    --------
    In a harmonic potential, every particle is back where it began after one period.

    >>> model = m2m.datasets.paper_model(100)
    >>> later = m2m.evolve(model, model.period)
    >>> np.allclose(later.particles.z, model.particles.z, atol=1e-3)
    True
    """
    checks.instance("model", model, Model, "Model(particles, potential)")
    time = checks.number("time", time, checks.TIME)
    dt = time_step(model, n_body=True) if dt is None else checks.positive("dt", dt, checks.TIME)
    check_step(model, min(dt, abs(time)), observed=False)
    steps = max(1, int(np.ceil(abs(time) / dt - 1e-9)))
    with bar(steps, "evolve", "step", progress) as shown:
        state = ParticleState(model, n_body=True, all_cores=True, tick=shown.update)
        state.advance(steps, time / steps)
    return state.model()
