"""Choose the rates of a fit from the curvature of χ², in ways that no unit can affect."""

from dataclasses import replace

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy
from .engine import Optimiser
from .settings import Settings
from .swarm import ENOUGH_FOR_A_PERIOD, STEPS_PER_PERIOD, time_step

WEIGHT_SPEED = 1.0  # ελ/ω. Faster weights follow the orbits round, and so fit a model that sloshes.
OBSERVER_PERIODS = 2.0  # how long the observer would take to relax under frozen weights
POTENTIAL_PERIODS = 3.0  # the same for the potential, which must not outrun the weights
RELATIVE_DELTA = 0.3
NOISY = 0.1  # the particle noise, as χ² a point, above which the residuals are smoothed
_STIFFEST_STEP = 0.4  # ελ dt; Euler's method overshoots above 1
_LARGEST_STEP = 0.1  # the fraction by which a typical weight may change in one step
_ROUGHEST_STEP = 0.02  # the observer's rate times dt and the curvature of a noisy snapshot
_JACOBIAN_ENTRIES, _FEWEST_PARTICLES = 2_000_000, 500  # λ is found from a sample of this size
_POWER_ITERATIONS = 20
_STEPS_TO_A_KERNEL = 7  # how far to look ahead at a time when no particle is in one


def _jacobian(model: Model, data: Observations) -> tuple[Array, Array]:
    """The residuals and their derivatives by all weights, both in units of the errors."""
    rows, blocks, residuals = model.particles.rows, [], []
    for constraint in data:
        mix = constraint.mix(len(rows))
        kernel, window = model.kernels(constraint)
        total, stars = mix @ rows @ kernel, mix @ rows @ window
        if constraint.per_star:
            # A nearly empty kernel is a passing accident, which must not set the rate.
            enough = stars > 1e-6 * stars.max()
            stars = np.where(enough, stars, np.inf)
            total = np.where(enough, total / stars, constraint.value)
            kernel = (kernel - total * window) / stars
        blocks.append(np.kron(mix, kernel.T))
        residuals.append(total - constraint.value)
    return data.whiten(np.concatenate(residuals)), data.whiten(np.vstack(blocks))


def starting_weights(model: Model, data: Observations, settings: Settings) -> Array:
    """The model's weights, scaled to the data if ε is ours to choose and they are far off.

    No one ε suits both a fit's start and its end if the weights differ a millionfold.
    """
    w, linear = model.particles.w, [c for c in data if not c.per_star]
    if "eps" not in settings.chosen or settings.fixed_total or not linear:
        return w
    seen = sum(np.sum(model.predict(c) / c.error) for c in linear)
    wanted = sum(np.sum(c.value / c.error) for c in linear)
    return w * wanted / seen if seen > 0 < wanted and not 0.1 < wanted / seen < 10 else w


def weight_rate(engine: Optimiser, settings: Settings, tries: int = 20) -> tuple[float, float]:
    """A safe ε, and the fraction by which a typical weight then changes in one step."""
    data, dt = engine.data, settings.dt
    model = engine.model(
        most=max(_FEWEST_PARTICLES, _JACOBIAN_ENTRIES // (data.size * len(engine.w)))
    )
    residuals, jacobian = _jacobian(model, data)
    w = model.particles.rows.ravel()
    # On the simplex, the gradient carries one more factor of the weight.
    factor = w * len(model.particles) / len(engine.start.particles) if settings.fixed_total else 1.0
    scaled = jacobian * np.sqrt(w * factor)
    direction = np.linalg.norm(scaled, axis=1)
    for _ in range(_POWER_ITERATIONS):  # for λ, the largest eigenvalue of B diag(w) Bᵀ
        direction = scaled @ (direction / (np.linalg.norm(direction) or 1) @ scaled)
    stiffness = float(np.linalg.norm(direction))
    if isinstance(settings.weight_prior, Entropy):
        stiffness += settings.weight_prior.mu * np.max(factor)
    if not stiffness and tries:  # the particles may only be passing between the kernels
        with engine.excursion():
            engine.advance(_STEPS_TO_A_KERNEL, dt)
            return weight_rate(engine, settings, tries - 1)
    if not stiffness:
        raise ValueError("No particle is near a data point. Use more, or Model.guess(data).")
    pull = np.sqrt(np.average((residuals @ jacobian * factor) ** 2, weights=w))
    frequency = 2 * np.pi / model.period
    speed = min(WEIGHT_SPEED * frequency, _STIFFEST_STEP / dt, settings.alpha / 2 or np.inf)
    eps = min(speed / stiffness, _LARGEST_STEP / (dt * pull) if pull else np.inf)
    return float(eps), float(eps * dt * pull)


def conditional_errors(model: Model, data: Observations, names: list[str]) -> dict[str, float]:
    """How well each parameter is measured if the weights and the other parameters are known."""
    if not names:
        return {}
    period, steps = model.period, round(STEPS_PER_PERIOD)
    scales = model.geometry.observer_scales(model, True)
    engine, errors = Optimiser(model, data, Settings(), all_cores=True), {}
    for name in names:
        value, seen = model.parameters[name], []
        scale = scales.get(name, abs(value) or 1)
        for trial in value - scale / 10, value + scale / 10:
            with engine.excursion():
                engine.ramp(name, trial, 1 if name in scales else 3 * steps, period / steps)
                seen.append(engine.observe(steps, engine.period() / steps).predicted)
        lowered, raised = seen
        change = np.linalg.norm(data.whiten(np.nan_to_num(raised - lowered)))
        # The trials are a fifth of the scale apart, and an error is at most the whole of it.
        errors[name] = float(scale / 5 / max(float(change), 1 / 5))
    return errors


def is_noisy(engine: Optimiser) -> bool:
    """Whether particle noise is a fair part of χ².

    Each particle then sees its own share of the residuals, and loses weight for it, unless they
    are smoothed. That biases the fit.
    """
    steps = round(STEPS_PER_PERIOD)
    with engine.excursion():
        chi2, predicted = engine.observe(steps, engine.period() / steps)
    return chi2 - engine.data.chi2(predicted) > NOISY * predicted.size


def _roughness(engine: Optimiser) -> float:
    """The curvature of one snapshot's χ²/2 as the kernels slide, which particle noise inflates."""
    name, seen = engine.geometry.sliding, []
    shift = engine.geometry.kernel_slide(engine.start, engine.data) / 2
    for side in -shift, shift:
        with engine.excursion():
            engine.set_observer(name, engine.parameters[name] + side)
            seen.append(engine.observe(1, engine.settings.dt).predicted)
    lowered, raised = seen
    slope = engine.data.whiten(np.nan_to_num(raised - lowered)) / (2 * shift)
    return float(slope @ slope) or 1e-300


def first_choices(model: Model, settings: Settings) -> Settings:
    """Fill in the time step and the finite differences."""
    dt = time_step(model, individual=settings.individual_steps)
    deltas = {
        name: delta or RELATIVE_DELTA * (abs(model.parameters[name]) or 1)
        for name, delta in settings.deltas.items()
    }
    return replace(
        settings, dt=settings.dt or min(dt, 1 / (settings.alpha or 1e-300)), deltas=deltas
    )


def retuned(engine: Optimiser, asked: Settings, errors: dict[str, float]) -> Settings:
    """What was `asked` for, with the gaps filled to suit the engine's present state."""
    model = engine.model(most=ENOUGH_FOR_A_PERIOD)
    settings, period = first_choices(model, asked), model.period
    if "smoothing" in asked.chosen:
        settings = replace(settings, alpha=min(2 * np.pi / period, 1 / settings.dt))
    # After a time τ, a change of the potential shows 2 sin²(ωτ) of its adiabatic effect.
    angle = min(2 * np.pi * settings.update_every * settings.dt / period, np.pi / 2)
    slowness = POTENTIAL_PERIODS * 2 * float(np.sin(angle)) ** 2 * len(settings.deltas)
    periods = dict.fromkeys(asked.free, slowness) | dict.fromkeys(model.observer, OBSERVER_PERIODS)
    free = {k: rate or errors[k] ** 2 / (period * periods[k]) for k, rate in asked.free.items()}
    if asked.free.get(sliding := model.geometry.sliding) == 0:
        free[sliding] = min(free[sliding], _ROUGHEST_STEP / (settings.dt * _roughness(engine)))
    return replace(settings, free=free, eps=asked.eps or weight_rate(engine, settings)[0])
