"""The options of an M2M fit, checked against the model and the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

import numpy as np

from .. import checks
from ..model.constraints import BaseConstraint
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy, GaussianProcess, checked_priors

FAST_ENERGY = 0.05  # of the mean energy: such an orbit is about as fast as any
_FEWEST_STEPS_PER_PERIOD = 6  # the leapfrog is unstable below π
UPDATE_EVERY = 10

WeightPrior = Entropy | GaussianProcess | Literal["auto"] | None


class FitOptions(TypedDict, total=False):
    """The options of `fit`, where they are described, as its caller gives them."""

    free: Iterable[str] | Mapping[str, float | None] | None
    priors: Mapping[str, Any] | None
    weight_prior: WeightPrior
    steps: int | None
    dt: float | None
    eps: float | None
    deltas: Mapping[str, float] | None
    steady: bool | None
    update_every: int | None
    smoothing: str | bool | None
    alpha: float | None
    individual_steps: bool
    fixed_total: bool


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `fit` once they are checked. A zero stands for "not chosen yet"."""

    steps: int = 0
    dt: float = 0.0
    eps: float = 0.0
    free: dict[str, float] = field(default_factory=dict)
    deltas: dict[str, float] = field(default_factory=dict)
    steady: bool = False
    update_every: int = UPDATE_EVERY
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
    model.check_data(data[0])
    if isinstance(free, Mapping):
        raise TypeError("Here free is a list of names. Put values in priors= or proposals=.")
    names = (
        [free]
        if isinstance(free, str)
        else [*dict.fromkeys(map(str, () if free is None else free))]
    )
    checks.known("free parameter", names, model.parameters)
    model.geometry.check_free(names, data)
    return names


def checked_settings(
    model: Model, data: Observations, given: FitOptions
) -> tuple[Settings, GaussianProcess | None]:
    """Check every option of `fit`, and note which are left to be chosen.

    Also return the smooth prior whose mode to find, or None if the options ask for steps.
    """
    free, every = given["free"], given["update_every"]
    rates = dict(free) if isinstance(free, Mapping) else {}
    names = checked_names(list(free) if isinstance(free, Mapping) else free, model, data)
    deltas = dict(given["deltas"] or {})
    of_potential = [name for name in names if name in model.potential.parameters]
    checks.known("free parameter of the potential in deltas", deltas, of_potential)
    if given["smoothing"]:
        checks.known("smoothing", [given["smoothing"]], ["residuals", "force"])
    if (not given["smoothing"]) != (given["alpha"] is None):
        raise ValueError("Give smoothing ('residuals' or 'force') and its rate alpha together.")

    stepwise = any(
        [
            *(
                given.get(name) is not None
                for name in ("steps", "dt", "eps", "steady", "smoothing", "update_every")
            ),
            *(rate is not None for rate in rates.values()),
            deltas,
            given["individual_steps"],
            given["fixed_total"],
            model.potential.has_self_gravity and not model.geometry.steps_between_gravity,
        ]
    )
    prior, automatic = given["weight_prior"], False
    if prior == "auto":
        prior, automatic = None if stepwise else GaussianProcess(), not stepwise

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
        update_every=checks.count("update_every", UPDATE_EVERY if every is None else every),
        priors=checked_priors(given["priors"], {name: model.parameters[name] for name in names}),
        weight_prior=prior,
        smoothing=given["smoothing"],
        alpha=optional("alpha", given["alpha"], checks.FREQUENCY),
        individual_steps=bool(given["individual_steps"]),
        fixed_total=bool(given["fixed_total"]),
        chosen=(
            *(name for name in ("steps", "dt", "eps") if given.get(name) is None),
            *(name for name in names if rates.get(name) is None),
            *["weight_prior"] * automatic,
        ),
    )
    if settings.alpha * settings.dt > 1 + 1e-12:
        raise ValueError(
            f"alpha = {settings.alpha:g} is above 1/dt = {1 / settings.dt:g}, which already means "
            "no smoothing. Lower alpha."
        )
    if isinstance(prior, GaussianProcess) and not stepwise:
        return settings, prior
    check_steps_can_serve(model, data, settings)
    return settings, None


def check_step(model: Model, dt: float, *, watched: bool) -> None:
    """Refuse a step that the leapfrog cannot follow. Warn if orbits are `watched` too rarely."""
    period = model.period_at(FAST_ENERGY)
    if abs(dt) > period / _FEWEST_STEPS_PER_PERIOD:
        message = (
            f"dt = {dt:.3g} is too long for periods of {period:.3g}. Lower it, or leave it out."
        )
        if not model.geometry.shares_one_period(model):
            raise ValueError(message)
        if watched:
            checks.warn(message)


def check_steps_can_serve(model: Model, data: Observations, settings: Settings) -> None:
    """Refuse a step-by-step fit whose options clash, or whose particles miss the data."""
    prior, w = settings.weight_prior, model.particles.w
    if not isinstance(prior, Entropy | GaussianProcess | None):
        raise TypeError("weight_prior must be Entropy(mu), GaussianProcess() or None.")
    if isinstance(prior, Entropy) and np.shape(prior.reference) not in ((), w.shape):
        raise ValueError(f"The entropy's reference must have the weights' shape, {w.shape}.")
    if isinstance(prior, GaussianProcess) and (settings.fixed_total or w.ndim > 1):
        raise ValueError(
            "Step by step, a GaussianProcess prior works with neither fixed_total nor several "
            "populations. Use Entropy, or leave out fixed_total, steps and the rates."
        )
    if settings.fixed_total and not w.all():
        raise ValueError("With fixed_total, every starting weight must be above zero.")
    if data.counted.any() or data.individual.any():
        raise ValueError(
            "Single stars and their counts need their own likelihood, which a fit by steps lacks. "
            "Leave out eps, the rates and the other options of the steps."
        )
    one_clock = model.potential.has_self_gravity and not model.geometry.always_individual
    if settings.individual_steps and one_clock:
        raise ValueError(
            "individual_steps does not work with SelfGravity, because particles that pull on each "
            "other must share one clock. Drop individual_steps."
        )
    check_reach(model, data)
    check_step(model, settings.dt, watched=True)


def check_reach(model: Model, data: Observations) -> None:
    """Raise if no orbit reaches the data, or a point at which a mean is taken."""
    any_reached = False
    for constraint in data:
        reached = model.geometry.reached(model, constraint)
        any_reached |= bool(reached.any())
        if constraint.per_star and not reached.all():
            raise unreached(constraint, ~reached)
    if not any_reached:
        raise ValueError(
            f"No particle reaches any data point. Check {model.geometry.sliding} and the "
            f"{data[0].axis_plural}' units."
        )


def unreached(constraint: BaseConstraint, missed: Any) -> ValueError:
    """The error for a mean over no particles, at the first of the points that are `missed`."""
    where = f"{constraint.axis} = {constraint.coordinate[missed][0]:g}"
    return ValueError(
        f"No particle reaches the {type(constraint).__name__} point at {where}, so the model has "
        "no mean there. Use hotter or more particles, a wider kernel, or Model.guess(data); or "
        "drop the point."
    )
