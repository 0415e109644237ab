"""One sweep of the Gibbs sampler: the paper's Algorithms 1, 2 and 3.

A sweep is a pure function of the plan, the state and its place in the chain. So it can run
anywhere, be run again after a failure, and always give the same draw.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .engine import DivergenceError, Engine
from .model import SOLAR, Model
from .observations import Observations
from .particles import Particles
from .priors import GaussianProcess
from .settings import Settings
from .swarm import Tick, carried

TARGET_ACCEPTANCE = 0.4


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that stays the same along a chain. Each refit starts from the weights of `restart`."""

    restart: Model
    data: Observations
    refit: Settings
    updates: dict[str, int]  # for each sampled parameter, in order
    windows: dict[str, int]  # in steps, for parameters that do not use whole periods
    scheme: str
    periods: int
    ramp: int
    priors: dict[str, Any]
    tuned: tuple[str, ...]
    warmup: int
    seed: int


class State(NamedTuple):
    """Where a chain stands after a sweep. The last three follow the order of `Plan.updates`."""

    z: Array
    vz: Array
    w: Array
    chi2: float
    values: Array
    widths: Array
    accepted: Array


def _refit(
    plan: Plan, refit: Settings, model: Model, noises: tuple[Array, Array], tick: Tick
) -> Model:
    engine = Engine(model.with_weights(plan.restart.particles.w), plan.data, refit, tick=tick)
    engine.points.value[:] += noises[0]
    if noises[1].size:
        engine.weighting.terms[0, 2:] = noises[1]
    settling = refit.steps // 24 if plan.scheme == "joint" else 0
    # A restart is a jolt, which must neither overshoot nor drag the parameters along.
    for gentleness in (30, 3, 1) if settling else ():
        engine.configure(replace(refit, free={}, eps=refit.eps / gentleness))
        engine.run(settling)
    engine.configure(refit)
    engine.run(refit.steps - 3 * settling)
    return engine.model()


def _resample_weights(plan: Plan, model: Model, random: np.random.Generator, tick: Tick) -> Model:
    """Algorithm 1: refit, from the starting weights, to data with fresh noise added."""
    refit, prior = plan.refit, plan.refit.weight_prior
    # A Gaussian prior is one more set of measurements, so its mean gets noise too.
    terms = prior.terms if isinstance(prior, GaussianProcess) else 0
    noises = plan.data.noise(random), random.normal(size=terms)
    if "eps" in refit.chosen:
        # Rates chosen for the real data can be too high for a very noisy copy of them.
        for slower in 1, 3, 10:
            with contextlib.suppress(DivergenceError):
                return _refit(plan, refit, model, noises, tick)
            refit = replace(refit, free={}, deltas={}, eps=refit.eps / slower)
    return _refit(plan, refit, model, noises, tick)


def _window(plan: Plan, engine: Engine, name: str) -> tuple[int, float]:
    """The number and the size of the steps over which χ² is averaged."""
    if name in plan.windows:
        return plan.windows[name], plan.refit.dt
    duration = plan.periods * engine.period()
    steps = max(1, round(duration / plan.refit.dt))
    return steps, duration / steps


def _averaged_chi2(plan: Plan, engine: Engine, window: tuple[int, float]) -> float:
    chi2, predicted = engine.watch(*window)
    return plan.data.chi2(predicted) if plan.scheme == "joint" and chi2 < np.inf else chi2


def _metropolis(
    plan: Plan, engine: Engine, name: str, width: float, random: np.random.Generator
) -> tuple[float, float]:
    """Algorithm 2 or 3 for one parameter. Returns the final χ² and the fraction accepted."""
    k, dt, prior = engine.names.index(name), plan.refit.dt, plan.priors.get(name)

    def log_prior(value: float) -> float:
        allowed = value > plan.restart.lower_bounds[name]
        return (prior.logpdf(value) if prior else 0.0) if allowed else -np.inf

    opening, window = engine.snapshot(), _window(plan, engine, name)
    chi2, accepted = _averaged_chi2(plan, engine, window), 0
    for _ in range(plan.updates[name]):
        current, value = engine.snapshot(), engine.theta[k]
        proposal, threshold = value + width * random.normal(), -random.exponential()
        gain = log_prior(proposal) - log_prior(value)
        if gain == -np.inf:
            continue
        if name in SOLAR:
            engine.restore(opening)
            engine.theta[k] = proposal
        else:
            # Going back and then forward would retrace the same orbits if nothing changed.
            engine.ramp(name, proposal, plan.ramp, -dt)
            window = _window(plan, engine, name)
            engine.advance(plan.ramp - window[0], dt)
        trial = _averaged_chi2(plan, engine, window)
        if threshold < gain + (chi2 - trial) / 2:
            chi2, accepted = trial, accepted + 1
        else:
            engine.restore(current)
    return chi2, accepted / plan.updates[name]


def sweep(plan: Plan, state: State, chain: int, index: int, tick: Tick = int) -> State:
    """Draw the weights, then each parameter. `index` counts from the start of the warm-up."""
    random = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=(chain, index)))
    now = dict(zip(plan.updates, state.values, strict=True))
    if plan.scheme == "joint" and plan.refit.steps:
        # Fresh orbits, so that no shaking of them adds up.
        model = carried(plan.restart, now, tick=tick)
    else:
        particles = Particles(state.z, state.vz, state.w)
        model = replace(plan.restart, particles=particles).with_parameters(**now)
    if plan.refit.steps:
        model = _resample_weights(plan, model, random, tick)
    watching = Settings(dt=plan.refit.dt, individual_steps=plan.refit.individual_steps)
    engine = Engine(model, plan.data, watching, tick=tick)
    widths, accepted = state.widths.copy(), np.zeros(len(plan.updates))
    for k, name in enumerate(plan.updates):
        chi2, accepted[k] = _metropolis(plan, engine, name, widths[k], random)
        if index < plan.warmup and name in plan.tuned:
            widths[k] *= np.exp(2 * (accepted[k] - TARGET_ACCEPTANCE) / np.sqrt(1 + index))
    if not plan.updates:
        chi2 = _averaged_chi2(plan, engine, _window(plan, engine, ""))
    end, values = engine.model().particles, [engine.parameters[name] for name in plan.updates]
    return State(end.z, end.vz, end.w, chi2, np.array(values), widths, accepted)
