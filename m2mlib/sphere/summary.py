"""What a result for a list of stars leads with: the half-light mass, Wolf's estimate, and J."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..checks import Array, ReliabilityWarning
from ..model.observations import Observations
from . import scales
from .star_velocities import DispersionLikelihood

_LOWEST_DISPERSION = 0.1  # km/s: where the prior that is flat in ln σ starts


def _is_of_stars(data: Observations) -> bool:
    has_velocities = any(c.per_star and (c.individual or c.counted) for c in data)
    return has_velocities and not data.per_star.all()


def measure(data: Observations, distance: float) -> Callable[[Any], dict[str, float]] | None:
    """The function of a potential that gives log₁₀ of the half-light mass, and of J if it has one.

    "j_diverges" is 1 where J is set by its inner cutoff.
    """
    if not _is_of_stars(data):
        return None
    radius = scales.HALF_LIGHT_IN_SPACE * scales.half_light_radius(data, distance)

    def measured(potential: Any) -> dict[str, float]:
        found = {"log_mass": float(np.log10(potential.mass_within(radius)))}
        if distance and any(term.dark for term in potential.terms):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found["log_j"] = potential.j_factor(distance)
            found["j_diverges"] = float(any(w.category is ReliabilityWarning for w in caught))
        return found

    return measured


def _interval(quantiles: Array, form: str, unit: str = "") -> str:
    low, middle, high = quantiles
    return f"{middle:{form}}{unit} (68%: {low:{form}} to {high:{form}})"


def _resolved(
    where: str, mass: Array, radius: float, likelihood: DispersionLikelihood
) -> list[str]:
    dispersions = likelihood.quantile([0.16, 0.5, 0.84])
    wolf = scales.wolf_mass(radius, dispersions)
    return [
        f"Mass within {where}: {_interval(mass[1:-1], '.3g', ' Msun')}.",
        f"Wolf's estimate of that mass: {_interval(wolf, '.3g', ' Msun')}, "
        f"from a dispersion of {_interval(dispersions, '.2f', ' km/s')}.",
    ]


def _unresolved(
    where: str, mass: Array, radius: float, likelihood: DispersionLikelihood
) -> list[str]:
    flat = likelihood.quantile(0.95)
    logarithmic = likelihood.quantile(0.95, lowest_log_uniform=min(_LOWEST_DISPERSION, flat / 10))
    return [
        "The dispersion is not resolved, since the errors alone could explain the velocities. So "
        "the mass is only an upper limit.",
        f"Mass within {where}: below {mass[-1]:.3g} Msun (95%), with the priors listed below.",
        "That limit depends on the prior. Wolf's estimate is below "
        f"{scales.wolf_mass(radius, flat):.3g} Msun (σ < {flat:.2g} km/s) with a prior that is "
        f"flat in σ, but below {scales.wolf_mass(radius, logarithmic):.3g} Msun (σ < "
        f"{logarithmic:.2g} km/s) with one that is flat in ln σ.",
    ]


def headline(data: Observations, distance: float, quantiles: Mapping[str, Array]) -> list[str]:
    """The lines for the 5%, 16%, 50%, 84% and 95% points of what `measure` gives."""
    if not quantiles:
        return []
    radius = scales.half_light_radius(data, distance)
    where = f"4/3 of the half-light radius ({1e3 * scales.HALF_LIGHT_IN_SPACE * radius:.4g} pc)"
    first = [c for c in data if c.mix(data.populations)[0] > 0]
    likelihood, *_ = scales.dispersion_likelihoods(first) or scales.dispersion_likelihoods(data)
    describe = _resolved if likelihood.is_resolved else _unresolved
    lines = describe(where, 10 ** quantiles["log_mass"], radius, likelihood)
    if "log_j" in quantiles:
        log_j = quantiles["log_j"]
        value = (
            _interval(log_j[1:-1], ".2f")
            if likelihood.is_resolved
            else f"below {log_j[-1]:.2f} (95%)"
        )
        lines.append(f"log10 of the J-factor within 0.5 degrees, in GeV²/cm^5: {value}.")
        if quantiles["j_diverges"][-1] > 0:
            lines.append(
                "The upper end of that J-factor has inner slopes of 1.5 or more, for which an "
                "arbitrary inner cutoff sets it. A prior on the slope that ends at 1.5 avoids that."
            )
    return lines
