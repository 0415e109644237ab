"""The options of `sample`, checked against the fit, with the gaps filled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .. import checks
from ..fitting import tuning
from ..fitting.settings import checked_names
from ..model.priors import checked_priors
from ..posterior.problem import Posterior
from ..results.fit import Fit

RAMP_PERIODS = 20
ANHARMONIC_PERIODS = 4  # no window is a whole period of every orbit, so average over several
WARMUP = 10
UPDATES = 10
REFIT_PERIODS, REFIT_PARTICLE_STEPS = 150, 8e7
MAX_SNAPSHOT_BYTES = 4e9
_BEST_PROPOSAL = 2.4  # in standard deviations, for Metropolis-Hastings on a Gaussian
P = TypeVar("P", bound=Posterior)


@dataclass(frozen=True, kw_only=True)
class GibbsOptions:
    """What a Gibbs chain records as its `settings`. `sample` describes them."""

    proposals: dict[str, float]
    tuned: tuple[str, ...]  # the parameters whose proposals the warm-up tunes
    updates: dict[str, int]  # for each sampled parameter, in order
    windows: dict[str, int]  # in steps, for parameters that do not use whole periods
    scheme: str
    periods: int  # in the other windows
    ramp: int
    steps: int
    warmup: int
    priors: dict[str, Any]
    chains: int
    seed: int

    @property
    def names(self) -> list[str]:
        return list(self.updates)

    @property
    def widths(self) -> list[float]:
        return list(self.proposals.values())


@dataclass(frozen=True, kw_only=True)
class ResamplingOptions:
    """What a chain of independent draws records as its `settings`."""

    priors: dict[str, Any]  # for each sampled parameter, in order
    automatic_priors: tuple[str, ...]
    warmup: int
    chains: int
    seed: int
    scheme: str = "independent"

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    @property
    def widths(self) -> list[float]:
        return [0.0] * len(self.priors)


def check_snapshot_size(fit: Fit, kept: float) -> None:
    """Refuse a chain whose particles would not fit in memory."""
    size = kept * sum(array.nbytes for array in fit.model.particles.arrays)
    if size > MAX_SNAPSHOT_BYTES:
        raise ValueError(f"The particles would take {size / 1e9:.0f} GB, over 4 GB. Raise thin.")


def seed_of(rng: checks.Seed) -> int:
    """The whole number from which all of a run's randomness is derived."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**63))
    return checks.count("rng", rng, least=0, most=2**128)


def sampled_priors(fit: Fit, names: list[str], priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """The priors that the user gave the fit on the parameters `names`, updated with `priors`."""
    given = set(names) - set(fit.settings.get("automatic_priors", ()))
    inherited = {name: prior for name, prior in fit.settings["priors"].items() if name in given}
    return checked_priors(
        inherited | dict(priors or {}), {n: fit.model.parameters[n] for n in names}
    )


def posterior_around(
    fit: Fit, free: Iterable[str] | None, priors: Mapping[str, Any] | None, kind: type[P]
) -> P:
    """The fit's posterior, with the parameters that are not `free` held where it left them."""
    wanted = list(fit.settings["free"]) if free is None else free
    names = checked_names(wanted, fit.model, fit.data)
    given = sampled_priors(fit, names, priors)
    held = {name: value for name, value in fit.model.parameters.items() if name not in names}
    start = fit.start.with_parameters(**held)
    wanted_priors, settings = {name: given.get(name) for name in names}, fit.settings
    return kind(start, fit.data, wanted_priors, settings["weight_prior"], settings["priors"])


def _refit_steps(fit: Fit) -> int:
    """The fit's steps. If it chose them itself, no more than keeps a draw quick."""
    steps = fit.settings["steps"]
    if "steps" not in fit.settings["chosen"]:
        return steps
    enough = REFIT_PERIODS * fit.model.period / fit.settings["dt"]
    return min(steps, round(max(enough, REFIT_PARTICLE_STEPS / fit.model.particles.w.size)))


def gibbs_options(
    fit: Fit,
    *,
    free: Iterable[str] | None,
    priors: Mapping[str, Any] | None,
    warmup: int | None,
    proposals: Mapping[str, float] | None,
    updates: int | Mapping[str, int] | None,
    steps: int | None,
    scheme: str | None,
    windows: Mapping[str, int] | None,
    ramp: int | None,
    chains: int,
    seed: int,
) -> GibbsOptions:
    """Check the options, and fill in those left out."""
    model, proposals = fit.model, dict(proposals or {})
    if model.potential.has_self_gravity:
        raise ValueError(
            "A model with SelfGravity cannot be sampled: each draw restarts from the starting "
            "weights, which would jolt the potential and heat the orbits. "
            "Use another potential, or for a sphere the default fit."
        )
    names = checked_names(
        [*fit.settings["free"], *proposals] if free is None else free, model, fit.data
    )
    names = [name for name in model.parameters if name in names]
    updates = {} if updates is None else updates
    counts = dict(updates) if isinstance(updates, Mapping) else dict.fromkeys(names, updates)
    checks.known("sampled parameter", [*proposals, *counts, *(windows or {})], names)
    tuned = tuple(name for name in names if name not in proposals)
    errors = tuning.conditional_errors(model, fit.data, list(tuned))
    proposals |= {name: _BEST_PROPOSAL * error for name, error in errors.items()}
    steps = _refit_steps(fit) if steps is None else checks.count("steps", steps, least=0)
    if not (steps or names):
        raise ValueError("With steps=0 and no free parameter there is nothing to sample.")
    scheme = scheme or ("joint" if "eps" in fit.settings["chosen"] else "paper")
    checks.known("scheme", [scheme], ["paper", "joint"])
    ramp = round(RAMP_PERIODS * model.period / fit.settings["dt"]) if ramp is None else ramp
    return GibbsOptions(
        proposals={
            name: checks.positive(f"the proposal of {name}", proposals[name], model.units(name))
            for name in names
        },
        tuned=tuned,
        updates={name: checks.count("updates", counts.get(name, UPDATES)) for name in names},
        windows={k: checks.count(f"the window of {k}", v) for k, v in (windows or {}).items()},
        scheme=scheme,
        periods=1 if model.geometry.shares_one_period(model) else ANHARMONIC_PERIODS,
        ramp=checks.count("ramp", ramp),
        steps=steps,
        warmup=checks.count("warmup", WARMUP * bool(tuned) if warmup is None else warmup, least=0),
        priors=sampled_priors(fit, names, priors),
        chains=chains,
        seed=seed,
    )
