"""The Gibbs sampler: the paper's Algorithms 1, 2 and 3, which a sweep takes in turn.

Each draw resets the weights to the fit's starting ones. There are two schemes. The "paper" scheme
is the three algorithms alone, by default with windows of M steps that are whole periods. The
"joint" scheme, which is the default if the fit chose its own ε, mixes faster. It also refits the
parameters in Algorithm 1, and judges proposals by the χ² of the mean prediction.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..model.findings import give_warnings, not_among
from ..model.model import Model, checked_names
from ..model.observations import Observations
from ..model.priors import GaussianProcess
from ..progress import Tick, no_tick
from ..results.chain import Chain
from ..results.diagnosis import Diagnosis, outlying, unmeasured
from ..results.driver import ChainOptions, Draw, SweepSampler, sweep_generator
from ..results.fit import Fit
from .fit import conditional_errors, starting_weights
from .optimiser import DivergenceError, Optimiser, Settings
from .orbits import adiabatically_evolved, integration_of

_TARGET_ACCEPTANCE = 0.4
_BEST_PROPOSAL = 2.4  # in standard deviations, for Metropolis-Hastings on a Gaussian
_RAMP_PERIODS = 20
_ANHARMONIC_PERIODS = 4  # no window is a whole period of every orbit, so average over several
_WARMUP, _UPDATES = 10, 10
_REFIT_PERIODS, _REFIT_PARTICLE_STEPS = 150, 8e7  # a refit is cut to the longer of these
# Resetting the weights must neither overshoot nor drag the parameters along. So the first eighth
# of a joint refit has fixed parameters, and ε lowered by each of these factors in turn.
_SLOW_START, _SLOW_START_PART = (30, 3, 1), 8
_RETRIES = 1, 3, 10  # what ε is further divided by after each divergence


@dataclass(frozen=True, kw_only=True)
class GibbsSettings:
    """What a Gibbs chain records as its `settings`. `m2m.sample` describes them."""

    proposals: dict[str, float]
    tuned: tuple[str, ...]  # the parameters whose proposals the warm-up tunes
    updates: dict[str, int]  # K of Algorithms 2 and 3, for each sampled parameter in order
    windows: dict[str, int]  # M, for parameters that do not use whole periods
    scheme: str
    periods: int  # in the other windows
    ramp: int  # L of Algorithm 3
    steps: int  # in the refit of Algorithm 1
    warmup: int
    priors: dict[str, Any]
    chains: int
    seed: int


class Constants(NamedTuple):
    """All that stays the same along a chain."""

    restart: Model  # each refit starts from its weights
    data: Observations
    refit: Settings


def sweep(
    constants: Constants,
    recorded: dict[str, Any],
    last: Draw,
    chain: int,
    index: int,
    tick: Tick = no_tick,
) -> Draw:
    """Draw the weights, and then each parameter (equations 36 to 38).

    `recorded` holds the GibbsSettings, and `index` counts from the start of the warm-up.
    """
    settings = GibbsSettings(**recorded)
    random = sweep_generator(settings.seed, chain, index)
    parameters = dict(zip(settings.updates, last.values, strict=True))
    if settings.scheme == "joint" and settings.steps:
        # Fresh orbits, so that their heating by the changes of the potential does not add up.
        model = adiabatically_evolved(constants.restart, parameters, tick=tick)
    else:
        model = constants.restart.with_particles(*last.particles).with_parameters(**parameters)

    if settings.steps:
        model = resample_weights(constants, settings, model, random, tick)

    timing = Settings(dt=constants.refit.dt, individual_steps=constants.refit.individual_steps)
    optimiser = Optimiser(model, constants.data, timing, tick=tick)
    widths, accepted = last.widths.copy(), np.zeros(len(parameters))
    for k, name in enumerate(parameters):
        chi2, accepted[k] = metropolis_hastings(optimiser, settings, name, widths[k], random)
        if index < settings.warmup and name in settings.tuned:
            widths[k] *= np.exp(2 * (accepted[k] - _TARGET_ACCEPTANCE) / np.sqrt(1 + index))
    if not parameters:
        chi2 = _averaged_chi2(optimiser, settings, _window(optimiser, settings, None))

    values = np.array([optimiser.parameters[name] for name in parameters])
    return Draw(optimiser.model().particles.arrays, chi2, values, widths, accepted)


def resample_weights(
    constants: Constants,
    settings: GibbsSettings,
    model: Model,
    random: np.random.Generator,
    tick: Tick,
) -> Model:
    """Algorithm 1: add noise to the data (equation 28), and fit the weights to the noisy copy."""
    data_noise = constants.data.noise(random)
    # A Gaussian prior is one more set of measurements, so its mean gets noise too (§8.4).
    # That is exact only where the prediction is linear in the prior's coefficients.
    prior = constants.refit.weight_prior
    prior_noise = random.normal(size=prior.terms if isinstance(prior, GaussianProcess) else 0)
    restarted = model.with_weights(constants.restart.particles.w)

    def fitted(rates: Settings) -> Model:
        optimiser = Optimiser(restarted, constants.data, rates, tick=tick)
        optimiser.add_noise(data_noise, prior_noise)
        slow_steps = rates.steps // _SLOW_START_PART // len(_SLOW_START)
        if settings.scheme == "joint" and slow_steps:
            for factor in _SLOW_START:
                optimiser.configure(replace(rates, free={}, eps=rates.eps / factor))
                optimiser.run(slow_steps)
            optimiser.configure(rates)
        optimiser.run(rates.steps - optimiser.step)
        return optimiser.model()

    rates = constants.refit
    if "eps" in rates.chosen:
        # Rates that were chosen for the real data can be too high for a very noisy copy of them.
        for factor in _RETRIES:
            with contextlib.suppress(DivergenceError):
                return fitted(rates)
            rates = replace(rates, free={}, deltas={}, eps=rates.eps / factor)
    return fitted(rates)


def metropolis_hastings(
    optimiser: Optimiser,
    settings: GibbsSettings,
    name: str,
    width: float,
    random: np.random.Generator,
) -> tuple[float, float]:
    """Algorithm 2 for a parameter of the observer, or Algorithm 3 for one of the potential.

    A proposal θ' ~ N(θ, width²) is accepted with the probability
    min(1, exp(-(χ'² - χ²)/2) prior(θ') / prior(θ)), where each χ² is `_averaged_chi2`.
    Returns the final χ², and the share of the proposals that were accepted.
    """
    dt, prior = optimiser.settings.dt, settings.priors.get(name)

    def log_prior(value: float) -> float:
        if value <= optimiser.start.lower_bounds[name]:
            return -np.inf
        return prior.logpdf(value) if prior else 0.0

    before_the_window = optimiser.snapshot()
    window = _window(optimiser, settings, name)
    chi2, accepted = _averaged_chi2(optimiser, settings, window), 0
    for _ in range(settings.updates[name]):
        current, value = optimiser.snapshot(), optimiser.parameters[name]
        proposal = value + width * random.normal()
        log_uniform = -random.exponential()
        log_prior_ratio = log_prior(proposal) - log_prior(value)
        if log_prior_ratio == -np.inf:
            continue

        if name in optimiser.start.observer:
            # Algorithm 2: rewind the orbits, and look at the same window from the new place.
            optimiser.restore(before_the_window)
            optimiser.set_observer(name, proposal)
        else:
            # Algorithm 3: rewind by L steps while the potential changes, and advance by L - M.
            # If the potential did not change, that would give the same window again.
            optimiser.ramp(name, proposal, settings.ramp, -dt)
            window = _window(optimiser, settings, name)
            optimiser.advance(settings.ramp - window.steps, dt)

        trial_chi2 = _averaged_chi2(optimiser, settings, window)
        if log_uniform < log_prior_ratio + (chi2 - trial_chi2) / 2:
            chi2, accepted = trial_chi2, accepted + 1
        else:
            optimiser.restore(current)
    return chi2, accepted / settings.updates[name]


class _Window(NamedTuple):
    """The M steps over which χ² is averaged."""

    steps: int
    dt: float


def _window(optimiser: Optimiser, settings: GibbsSettings, name: str | None) -> _Window:
    """The user's window for this parameter, or else whole periods of the present potential."""
    if name in settings.windows:
        return _Window(settings.windows[name], optimiser.settings.dt)
    duration = settings.periods * optimiser.period()
    steps = max(1, round(duration / optimiser.settings.dt))
    return _Window(steps, duration / steps)


def _averaged_chi2(optimiser: Optimiser, settings: GibbsSettings, window: _Window) -> float:
    """Advance through the window. Return the paper's ⟨χ²(y)⟩, or in the joint scheme χ²(⟨y⟩)."""
    chi2, predicted = optimiser.observe(window.steps, window.dt)
    return optimiser.data.chi2(predicted) if settings.scheme == "joint" and chi2 < np.inf else chi2


# Setting up a chain


class GibbsSampler(SweepSampler):
    """The chain of sweeps around a fit by steps. `given` has the options that only it takes."""

    def __init__(self, fit: Fit, options: ChainOptions, given: Mapping[str, Any]) -> None:
        settings = _checked_settings(fit, options, given)
        without_priors = [name for name in settings.updates if name not in settings.priors]

        rates, is_joint = Settings(**fit.settings), settings.scheme == "joint"
        # Resampling the data says nothing of a prior, so a parameter with one is not refitted.
        refitted = without_priors if is_joint else []
        refit = replace(
            rates,
            steps=settings.steps,
            free={name: rate for name, rate in rates.free.items() if name in refitted},
            deltas={name: delta for name, delta in rates.deltas.items() if name in refitted},
            priors={},
        )
        orbits = adiabatically_evolved(fit.start, fit.model.parameters) if is_joint else fit.model
        restart = orbits.with_weights(starting_weights(fit.start, fit.data, rates))
        super().__init__(
            fit,
            options,
            vars(settings),
            Diagnosis({}, tuple(unmeasured(fit.data, without_priors, {}))),
            sweep=sweep,
            constants=Constants(restart, fit.data, refit),
            widths=settings.proposals,
        )

    def result(self) -> Chain:
        """The chain, with a finding for each parameter whose draws lie at the end of its prior."""
        chain, priors = super().result(), self.settings["priors"]
        medians = {name: float(np.median(chain[name])) for name in priors}
        found = outlying(priors, medians, self.fit.model.lower_bounds)
        give_warnings(not_among(found, self.fit.findings))
        return replace(chain, own_findings=(*chain.own_findings, *found))


def _checked_settings(fit: Fit, options: ChainOptions, given: Mapping[str, Any]) -> GibbsSettings:
    """Check the options, and fill in those that were left out."""
    model, seed = fit.model, options.new_seed()
    if model.potential.has_self_gravity:
        raise ValueError(
            "A model with SelfGravity cannot be sampled by the Gibbs sampler. Each draw restarts "
            "from the starting weights, which would change the potential abruptly and heat the "
            "orbits. Use a potential without SelfGravity. For a sphere, you can instead call "
            "m2m.fit and m2m.sample with their default options."
        )
    proposals, windows = dict(given.get("proposals", {})), dict(given.get("windows", {}))
    free = [*fit.settings["free"], *proposals] if options.free is None else options.free
    wanted = checked_names(free, model, fit.data)
    names = [name for name in model.parameters if name in wanted]
    updates = given.get("updates", {})
    updates = dict(updates) if isinstance(updates, Mapping) else dict.fromkeys(names, updates)
    checks.known("sampled parameter", [*proposals, *updates, *windows], names)

    tuned = [name for name in names if name not in proposals]
    for name, error in conditional_errors(model, fit.data, tuned).items():
        proposals[name] = _BEST_PROPOSAL * error
    steps = checks.count("steps", given.get("steps", _refit_steps(fit)), least=0)
    if not (steps or names):
        raise ValueError(
            "With steps=0 and no free parameter there is nothing to sample, since steps=0 holds "
            "the weights fixed. Name a parameter in free=, or leave out steps."
        )
    scheme = given.get("scheme") or ("joint" if "eps" in fit.settings["chosen"] else "paper")
    checks.known("scheme", [scheme], ["paper", "joint"])
    ramp = given.get("ramp", round(_RAMP_PERIODS * model.period / fit.settings["dt"]))
    warmup = options.warmup
    if warmup is None:
        warmup = _WARMUP if tuned else 0
    return GibbsSettings(
        proposals={
            name: checks.positive(f"the proposal of {name}", proposals[name], model.units(name))
            for name in names
        },
        tuned=tuple(tuned),
        updates={name: checks.count("updates", updates.get(name, _UPDATES)) for name in names},
        windows={name: checks.count(f"the window of {name}", windows[name]) for name in windows},
        scheme=scheme,
        periods=1 if integration_of(model).shares_one_period(model) else _ANHARMONIC_PERIODS,
        ramp=checks.count("ramp", ramp),
        steps=steps,
        warmup=checks.count("warmup", warmup, least=0),
        priors=fit.stated_priors(names, options.priors),
        chains=options.chains,
        seed=seed,
    )


def _refit_steps(fit: Fit) -> int:
    """The fit's number of steps. If the fit chose that itself, it is cut to keep a draw quick."""
    steps = fit.settings["steps"]
    if "steps" not in fit.settings["chosen"]:
        return steps
    enough = _REFIT_PERIODS * fit.model.period / fit.settings["dt"]
    return min(steps, round(max(enough, _REFIT_PARTICLE_STEPS / fit.model.particles.w.size)))
