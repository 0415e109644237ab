"""The options of an M2M fit, checked against the model and the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import checks
from .model import Model
from .observations import Observations
from .outside import SelfGravity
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
    smoothing: str | None = None
    alpha: float = 0.0
    individual_steps: bool = False
    fixed_total: bool = False
    chosen: tuple[str, ...] = ()  # the options that the user left out


def checked_names(free: Iterable[str] | None, model: Model, data: Observations) -> list[str]:
    """The names of parameters to free, which the model must have and the data must depend on."""
    checks.instance("model", model, Model, "Model(particles, potential)")
    checks.instance("data", data, Observations, "Observations([Density(...), ...])")
    names = [free] if isinstance(free, str) else list(dict.fromkeys(free or ()))
    checks.known("free parameter", names, model.parameters)
    if "vsun" in names and not any(constraint.heliocentric for constraint in data):
        raise ValueError("Only a MeanV or a VelocityHistogram constrains vsun. Add one, or fix it.")
    return names


def checked_settings(model: Model, data: Observations, **given: Any) -> Settings:
    """Check every option of `fit`, and note which are left to be chosen."""
    names = checked_names(given["free"], model, data)
    rates = given["free"] if isinstance(given["free"], Mapping) else {}
    deltas = dict(given["deltas"] or {})
    of_potential = [name for name in names if name in model.potential.parameters]
    checks.known("free parameter of the potential in deltas", deltas, of_potential)
    if given["smoothing"] is not None:
        checks.known("smoothing", [given["smoothing"]], ["residuals", "force"])
    if (given["smoothing"] is None) != (given["alpha"] is None):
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
    return settings


def has_self_gravity(model: Model) -> bool:
    """Whether the particles make any part of the potential."""
    return any(isinstance(term, SelfGravity) for term in model.potential.terms)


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
    if settings.individual_steps and has_self_gravity(model):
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
