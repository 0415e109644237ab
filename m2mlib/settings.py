"""The options of an M2M fit, checked against the model and the data."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import checks, orbits
from .model import Model
from .observations import Observations
from .outside import has_self_gravity
from .priors import Entropy, GaussianProcess, checked_priors


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `fit`, where they are described. A zero stands for "not chosen yet"."""

    steps: int = 0
    dt: float = 0.0
    eps: float = 0.0
    free: dict[str, float] = field(default_factory=dict)
    deltas: dict[str, float] = field(default_factory=dict)
    steady: bool = False
    update_every: int = 10
    priors: dict[str, Any] = field(default_factory=dict)
    weight_prior: Entropy | GaussianProcess | None = None
    smoothing: str | bool | None = None
    alpha: float = 0.0
    individual_steps: bool = False
    fixed_total: bool = False
    chosen: tuple[str, ...] = ()  # the options that the user left out


def checked_names(free: Iterable[str] | None, model: Model, data: Observations) -> list[str]:
    """The names of parameters to free, which the model must have and the data must depend on."""
    checks.instance("model", model, Model, "Model(particles, potential)")
    checks.instance("data", data, Observations, "Observations([Density(...), ...])")
    if isinstance(free, Mapping):
        raise TypeError("Here free is a list of names. Put values in priors= or proposals=.")
    names = (
        [free]
        if isinstance(free, str)
        else [*dict.fromkeys(map(str, () if free is None else free))]
    )
    checks.known("free parameter", names, model.parameters)
    if "vsun" in names and not any(constraint.heliocentric for constraint in data):
        raise ValueError("Only a MeanV or a VelocityHistogram constrains vsun. Add one, or fix it.")
    return names


def checked_settings(model: Model, data: Observations, **given: Any) -> Settings:
    """Check every option of `fit`, and note which are left to be chosen."""
    free, rates = given["free"], {}
    if isinstance(free, Mapping):
        free, rates = list(free), dict(free)
    names = checked_names(free, model, data)
    deltas = dict(given["deltas"] or {})
    of_potential = [name for name in names if name in model.potential.parameters]
    checks.known("free parameter of the potential in deltas", deltas, of_potential)
    if given["smoothing"]:
        checks.known("smoothing", [given["smoothing"]], ["residuals", "force"])
    if (not given["smoothing"]) != (given["alpha"] is None):
        raise ValueError("Give smoothing ('residuals' or 'force') and its rate alpha together.")

    def optional(name: str, value: Any, units: checks.Units = checks.PURE) -> float:
        return 0.0 if value is None else checks.positive(name, value, units)

    settings = Settings(
        steps=0 if given["steps"] is None else checks.count("steps", given["steps"]),
        dt=optional("dt", given["dt"], checks.TIME),
        eps=optional("eps", given["eps"]),
        free={name: optional(f"the rate of {name}", rates.get(name)) for name in names},
        deltas={
            name: optional(f"the delta of {name}", deltas.get(name), model.units(name))
            for name in of_potential
        },
        steady=any(rates.get(name) is None for name in of_potential)
        if given["steady"] is None
        else bool(given["steady"]),
        update_every=checks.count("update_every", given["update_every"]),
        priors=checked_priors(given["priors"], {name: model.parameters[name] for name in names}),
        weight_prior=given["weight_prior"],
        smoothing=given["smoothing"],
        alpha=optional("alpha", given["alpha"], checks.FREQUENCY),
        individual_steps=bool(given["individual_steps"]),
        fixed_total=bool(given["fixed_total"]),
        chosen=(
            *(name for name in ("steps", "dt", "eps") if given[name] is None),
            *(name for name in names if rates.get(name) is None),
        ),
    )
    if settings.alpha * settings.dt > 1 + 1e-12:
        raise ValueError(
            f"alpha = {settings.alpha:g} is above 1/dt = {1 / settings.dt:g}, which already means "
            "no smoothing. Lower alpha."
        )
    _check_combination(model, settings)
    check_reach(model, data)
    check_step(model, settings.dt, watched=True)
    return settings


def check_step(model: Model, dt: float, *, watched: bool) -> None:
    """Refuse a step that the leapfrog cannot follow. Warn if orbits are `watched` too rarely."""
    period, potential = model.period_at(0.05), model.snapshot_potential
    if abs(dt) > period / 6:
        message = (
            f"dt = {dt:.3g} is too long for periods of {period:.3g}. Lower it, or leave it out."
        )
        if not orbits.share_a_period(potential, np.abs(model.particles.z).max() or 1.0):
            raise ValueError(message)
        if watched:
            warnings.warn(message, stacklevel=4)


def _check_combination(model: Model, settings: Settings) -> None:
    prior, w = settings.weight_prior, model.particles.w
    if not isinstance(prior, Entropy | GaussianProcess | None):
        raise TypeError("weight_prior must be Entropy(mu), GaussianProcess() or None.")
    if isinstance(prior, Entropy) and np.shape(prior.reference) not in ((), w.shape):
        raise ValueError(f"The entropy's reference must have the weights' shape, {w.shape}.")
    if isinstance(prior, GaussianProcess) and (settings.fixed_total or w.ndim > 1):
        raise ValueError(
            "A GaussianProcess prior works with neither fixed_total nor several populations. "
            "Use Entropy, or drop that option."
        )
    if settings.fixed_total and not w.all():
        raise ValueError("With fixed_total, every starting weight must be above zero.")
    if settings.individual_steps and has_self_gravity(model.potential):
        raise ValueError(
            "individual_steps does not work with SelfGravity, because particles that pull on each "
            "other must share one clock. Drop individual_steps."
        )


def check_reach(model: Model, data: Observations) -> None:
    """Raise if no orbit reaches the data, or a point at which a mean is taken."""
    potential, rows = model.snapshot_potential, model.particles.rows
    energy, any_reached = model.particles.energy(potential), False
    for constraint in data:
        highest = energy[constraint.mix(len(rows)) @ rows > 0].max(initial=0.0)
        nearest = np.maximum(np.abs(constraint.z + model.zsun) - constraint.kernel.reach, 0)
        reached = potential(nearest) < highest
        any_reached |= bool(reached.any())
        if constraint.per_star and not reached.all():
            raise unreached(type(constraint).__name__, constraint.z[~reached][0])
    if not any_reached:
        raise ValueError("No particle reaches any data point. Check zsun and the heights' units.")


def unreached(kind: str, z: float) -> ValueError:
    """The error for a mean over no particles."""
    return ValueError(
        f"No particle reaches the {kind} point at z = {z:g}, so the model has no mean there. Use "
        "hotter or more particles, a wider kernel, or Model.guess(data); or drop the point."
    )
