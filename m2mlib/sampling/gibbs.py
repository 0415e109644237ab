"""One sweep of the Gibbs sampler: the paper's Algorithms 1, 2 and 3.

A sweep is a pure function of the plan, the state and its place in the chain. So it can run
anywhere, be run again after a failure, and always give the same draw.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..fitting import tuning
from ..fitting.engine import DivergenceError, Optimiser
from ..fitting.settings import Settings
from ..fitting.swarm import adiabatically_evolved
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..progress import Tick
from ..results.fit import Fit
from .options import GibbsOptions
from .sweeps import State, sweep_generator

TARGET_ACCEPTANCE = 0.4
# A restart is a jolt, which must neither overshoot nor drag the parameters along. So the first
# eighth of a joint refit has fixed parameters, and ε lowered by each of these factors in turn.
_GENTLENESS, _GENTLE_PART = (30, 3, 1), 8
_RETRIES = 1, 3, 10  # what ε is further divided by after each divergence


@dataclass(frozen=True)
class Plan:
    """All that stays the same along a chain. Each refit starts from the weights of `restart`."""

    restart: Model
    data: Observations
    refit: Settings
    options: GibbsOptions


def plan_for(fit: Fit, options: GibbsOptions) -> Plan:
    """The plan for sampling around `fit`."""
    settings, joint = Settings(**fit.settings), options.scheme == "joint"
    # Resampling the data says nothing of a prior, so a parameter with one is not refitted.
    refitted = [name for name in options.updates if joint and name not in options.priors]
    free, deltas = (
        {k: v for k, v in both.items() if k in refitted}
        for both in (settings.free, settings.deltas)
    )
    refit = replace(settings, steps=options.steps, free=free, deltas=deltas, priors={})
    orbits = adiabatically_evolved(fit.start, fit.model.parameters) if joint else fit.model
    restart = orbits.with_weights(tuning.starting_weights(fit.start, fit.data, settings))
    return Plan(restart, fit.data, refit, options)


def _refit(
    plan: Plan, refit: Settings, model: Model, noises: tuple[Array, Array], tick: Tick
) -> Model:
    engine = Optimiser(model.with_weights(plan.restart.particles.w), plan.data, refit, tick=tick)
    engine.resample(*noises)
    gentle = refit.steps // _GENTLE_PART if plan.options.scheme == "joint" else 0
    settling = gentle // len(_GENTLENESS)
    for gentleness in _GENTLENESS if settling else ():
        engine.configure(replace(refit, free={}, eps=refit.eps / gentleness))
        engine.run(settling)
    engine.configure(refit)
    engine.run(refit.steps - len(_GENTLENESS) * settling)
    return engine.model()


def _resample_weights(plan: Plan, model: Model, random: np.random.Generator, tick: Tick) -> Model:
    """Algorithm 1: refit, from the starting weights, to data with fresh noise added."""
    refit, prior = plan.refit, plan.refit.weight_prior
    # A Gaussian prior is one more set of measurements, so its mean gets noise too.
    terms = prior.terms if isinstance(prior, GaussianProcess) else 0
    noises = plan.data.noise(random), random.normal(size=terms)
    if "eps" in refit.chosen:
        # Rates chosen for the real data can be too high for a very noisy copy of them.
        for slower in _RETRIES:
            with contextlib.suppress(DivergenceError):
                return _refit(plan, refit, model, noises, tick)
            refit = replace(refit, free={}, deltas={}, eps=refit.eps / slower)
    return _refit(plan, refit, model, noises, tick)


def _window(plan: Plan, engine: Optimiser, name: str) -> tuple[int, float]:
    """The number and the size of the steps over which χ² is averaged."""
    if name in plan.options.windows:
        return plan.options.windows[name], plan.refit.dt
    duration = plan.options.periods * engine.period()
    steps = max(1, round(duration / plan.refit.dt))
    return steps, duration / steps


def _averaged_chi2(plan: Plan, engine: Optimiser, window: tuple[int, float]) -> float:
    chi2, predicted = engine.observe(*window)
    return plan.data.chi2(predicted) if plan.options.scheme == "joint" and chi2 < np.inf else chi2


def _metropolis(
    plan: Plan, engine: Optimiser, name: str, width: float, random: np.random.Generator
) -> tuple[float, float]:
    """Algorithm 2 or 3 for one parameter. Returns the final χ² and the fraction accepted."""
    dt, prior = plan.refit.dt, plan.options.priors.get(name)

    def log_prior(value: float) -> float:
        allowed = value > plan.restart.lower_bounds[name]
        return (prior.logpdf(value) if prior else 0.0) if allowed else -np.inf

    opening, window = engine.snapshot(), _window(plan, engine, name)
    chi2, accepted = _averaged_chi2(plan, engine, window), 0
    for _ in range(plan.options.updates[name]):
        current, value = engine.snapshot(), engine.parameters[name]
        proposal, threshold = value + width * random.normal(), -random.exponential()
        gain = log_prior(proposal) - log_prior(value)
        if gain == -np.inf:
            continue
        if name in plan.restart.observer:
            engine.restore(opening)
            engine.set_observer(name, proposal)
        else:
            # Going back and then forward would retrace the same orbits if nothing changed.
            engine.ramp(name, proposal, plan.options.ramp, -dt)
            steps, _ = window = _window(plan, engine, name)
            engine.advance(plan.options.ramp - steps, dt)
        trial = _averaged_chi2(plan, engine, window)
        if threshold < gain + (chi2 - trial) / 2:
            chi2, accepted = trial, accepted + 1
        else:
            engine.restore(current)
    return chi2, accepted / plan.options.updates[name]


def sweep(plan: Plan, state: State, chain: int, index: int, tick: Tick = int) -> State:
    """Draw the weights, then each parameter. `index` counts from the start of the warm-up."""
    random = sweep_generator(plan.options.seed, chain, index)
    now = dict(zip(plan.options.updates, state.values, strict=True))
    if plan.options.scheme == "joint" and plan.refit.steps:
        # Fresh orbits, so that no shaking of them adds up.
        model = adiabatically_evolved(plan.restart, now, tick=tick)
    else:
        model = plan.restart.with_particles(*state.particles).with_parameters(**now)
    if plan.refit.steps:
        model = _resample_weights(plan, model, random, tick)
    watching = Settings(dt=plan.refit.dt, individual_steps=plan.refit.individual_steps)
    engine = Optimiser(model, plan.data, watching, tick=tick)
    widths, accepted = state.widths.copy(), np.zeros(len(plan.options.updates))
    for k, name in enumerate(plan.options.updates):
        chi2, accepted[k] = _metropolis(plan, engine, name, widths[k], random)
        if index < plan.options.warmup and name in plan.options.tuned:
            widths[k] *= np.exp(2 * (accepted[k] - TARGET_ACCEPTANCE) / np.sqrt(1 + index))
    if not plan.options.updates:
        chi2 = _averaged_chi2(plan, engine, _window(plan, engine, ""))
    end = engine.model().particles
    values = [engine.parameters[name] for name in plan.options.updates]
    return State(end.arrays, chi2, np.array(values), widths, accepted)
