"""Choose the rates of a fit from the curvature of χ², in ways that no unit can affect."""

from dataclasses import replace

import numpy as np

from .checks import Array
from .engine import Engine
from .model import SOLAR, Model
from .observations import Observations
from .priors import Entropy
from .settings import Settings
from .swarm import STEPS_PER_PERIOD, time_step

WEIGHT_SPEED = 1.0  # ελ/ω. Faster weights follow the orbits round, and so fit a model that sloshes.
SOLAR_PERIODS = 2.0  # how long zsun and vsun would take to relax under frozen weights
POTENTIAL_PERIODS = 3.0  # the same for the potential, which must not outrun the weights
RELATIVE_DELTA = 0.3


def _jacobian(model: Model, data: Observations) -> tuple[Array, Array]:
    """The residuals and their derivatives by all weights, both in units of the errors."""
    particles, rows = model.particles, model.particles.rows
    blocks, residuals = [], []
    for constraint in data:
        mix = constraint.mix(len(rows))
        kernel, window = constraint.kernels(particles.z, particles.vz, model.zsun, model.vsun)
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


def weight_rate(engine: Engine, settings: Settings, tries: int = 20) -> tuple[float, float]:
    """A safe ε, and the fraction by which a typical weight then changes in one step."""
    data, dt = engine.data, settings.dt
    model = engine.model(most=max(500, 2_000_000 // (data.z.size * len(engine.w))))
    residuals, jacobian = _jacobian(model, data)
    w = model.particles.rows.ravel()
    # On the simplex, the gradient carries one more factor of the weight.
    factor = w * len(model.particles) / len(engine.start.particles) if settings.fixed_total else 1.0
    scaled = jacobian * np.sqrt(w * factor)
    direction = np.linalg.norm(scaled, axis=1)
    for _ in range(20):  # power iteration for λ, the largest eigenvalue of B diag(w) Bᵀ
        direction = scaled @ (direction / (np.linalg.norm(direction) or 1) @ scaled)
    stiffness = float(np.linalg.norm(direction))
    if isinstance(settings.weight_prior, Entropy):
        stiffness += settings.weight_prior.mu * np.max(factor)
    if not stiffness and tries:  # the particles may only be passing between the kernels
        opening = engine.snapshot()
        engine.advance(7, dt)
        later = weight_rate(engine, settings, tries - 1)
        engine.restore(opening)
        return later
    if not stiffness:
        raise ValueError("No particle is near a data point. Use more, or Model.guess(data).")
    pull = np.sqrt(np.average((residuals @ jacobian * factor) ** 2, weights=w))
    speed = min(WEIGHT_SPEED * 2 * np.pi / model.period, 0.4 / dt, settings.alpha / 2 or np.inf)
    eps = min(speed / stiffness, 0.1 / (dt * pull) if pull else np.inf)
    return float(eps), float(eps * dt * pull)


def conditional_errors(model: Model, data: Observations, names: list[str]) -> dict[str, float]:
    """How well each parameter is measured if the weights and the other parameters are known."""
    if not names:
        return {}
    period, steps = model.period, round(STEPS_PER_PERIOD)
    rows, errors = model.particles.rows.sum(axis=0), {}
    spreads = {"zsun": model.particles.z, "vsun": model.particles.vz}
    engine = Engine(model, data, Settings())
    opening = engine.snapshot()
    for name in names:
        value, seen = model.parameters[name], []
        scale = (
            np.average(np.abs(spreads[name]), weights=rows) if name in SOLAR else abs(value) or 1
        )
        for trial in value - scale / 10, value + scale / 10:
            engine.restore(opening)
            engine.ramp(name, trial, 1 if name in SOLAR else 3 * steps, period / steps)
            seen.append(engine.watch(steps, engine.period() / steps)[1])
        change = np.linalg.norm(data.whiten(np.nan_to_num(seen[1] - seen[0])))
        # An error is at most the parameter's own scale.
        errors[name] = float(scale / 5 / max(float(change), 0.2))
    return errors


def is_noisy(engine: Engine) -> bool:
    """Whether particle noise is a fair part of χ².

    Each particle then sees its own share of the residuals, and loses weight for it, unless they
    are smoothed. That biases the fit.
    """
    opening, steps = engine.snapshot(), round(STEPS_PER_PERIOD)
    chi2, predicted = engine.watch(steps, engine.period() / steps)
    engine.restore(opening)
    return chi2 - engine.data.chi2(predicted) > 0.1 * predicted.size


def _roughness(engine: Engine) -> float:
    """The curvature in zsun of one snapshot's χ²/2, which particle noise can make far larger."""
    shift = min(np.min(c.kernel.reach) for c in engine.data) / 2
    opening, seen = engine.snapshot(), []
    for side in -shift, shift:
        engine.theta[0] += side
        seen.append(engine.watch(1, engine.settings.dt)[1])
        engine.restore(opening)
    slope = engine.data.whiten(np.nan_to_num(seen[1] - seen[0])) / (2 * shift)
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


def retuned(engine: Engine, asked: Settings, errors: dict[str, float]) -> Settings:
    """What was `asked` for, with the gaps filled to suit the engine's present state."""
    model = engine.model(most=2000)
    settings, period = first_choices(model, asked), model.period
    if "smoothing" in asked.chosen:
        settings = replace(settings, alpha=min(2 * np.pi / period, 1 / settings.dt))
    # After a time τ, a change of the potential shows 2 sin²(ωτ) of its adiabatic effect.
    angle = min(2 * np.pi * settings.update_every * settings.dt / period, np.pi / 2)
    slowness = POTENTIAL_PERIODS * 2 * float(np.sin(angle)) ** 2 * len(settings.deltas)
    free = {
        name: rate or errors[name] ** 2 / (period * (SOLAR_PERIODS if name in SOLAR else slowness))
        for name, rate in asked.free.items()
    }
    if asked.free.get("zsun") == 0:
        free["zsun"] = min(free["zsun"], 0.02 / (settings.dt * _roughness(engine)))
    return replace(settings, free=free, eps=asked.eps or weight_rate(engine, settings)[0])
