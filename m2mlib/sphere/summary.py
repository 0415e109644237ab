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
    """Whether the data have both light and the velocities of a list of stars."""
    has_velocities = any(c.per_star and (c.individual or c.counted) for c in data)
    return has_velocities and not data.per_star.all()


def measure(data: Observations, distance: float) -> Callable[[Any], dict[str, float]] | None:
    """The function of a potential that gives log₁₀ of the half-light mass, and of any J-factor.

    "j_diverges" is 1 where J is set by its inner cutoff.
    """
    if not _is_of_stars(data):
        return None
    radius = scales.HALF_LIGHT_IN_SPACE * scales.half_light_radius(data, distance)

    def measured(potential: Any) -> dict[str, float]:
        values = {"log_mass": float(np.log10(potential.mass_within(radius)))}
        if distance and any(term.dark for term in potential.terms):
            with warnings.catch_warnings(record=True, action="always") as caught:
                values["log_j"] = potential.j_factor(distance)
            values["j_diverges"] = float(any(w.category is ReliabilityWarning for w in caught))
        return values

    return measured


def _interval(quantiles: Array, form: str, unit: str = "") -> str:
    """A median with its 68% interval, in words."""
    low, middle, high = quantiles
    if low == high:  # no free parameter changes this quantity
        return f"{middle:{form}}{unit}"
    return f"{middle:{form}}{unit} (68%: {low:{form}} to {high:{form}})"


def _resolved(
    where: str, mass: Array, radius: float, likelihood: DispersionLikelihood
) -> list[str]:
    """The lines on the mass, if the dispersion is resolved. `mass` has five quantiles."""
    dispersions = likelihood.quantile([0.16, 0.5, 0.84])
    wolf = scales.wolf_mass(radius, dispersions)
    return [
        f"Mass within {where}: {_interval(mass[1:-1], '.3g', ' Msun')}.",
        f"Wolf's estimate of that mass: {_interval(wolf, '.3g', ' Msun')}, "
        f"from a velocity dispersion of σ = {_interval(dispersions, '.2f', ' km/s')}.",
    ]


def _unresolved(
    where: str, limit: float | None, radius: float, likelihood: DispersionLikelihood
) -> list[str]:
    """The lines on the mass, if it has only an upper limit. Only a chain gives `limit`."""

    def wolf_limit(dispersion: float) -> str:
        return f"below {scales.wolf_mass(radius, dispersion):.3g} Msun (σ < {dispersion:.2g} km/s)"

    flat = likelihood.quantile(0.95)
    logarithmic = likelihood.quantile(0.95, lowest_log_uniform=min(_LOWEST_DISPERSION, flat / 10))
    fitted_limit = (
        "sample this fit, and print the chain, to get the upper limit."
        if limit is None
        else f"below {limit:.3g} Msun (95%), with the priors listed below."
    )
    return [
        "The velocity dispersion σ is not resolved: the measurement errors alone could explain "
        "the scatter of the velocities. So the data give only an upper limit on the mass.",
        f"Mass within {where}: {fitted_limit}",
        "An upper limit depends on the prior, so quote the prior with the limit. For comparison, "
        f"Wolf's estimate of that mass is, at 95%, {wolf_limit(flat)} with a prior that is flat "
        f"in σ, but {wolf_limit(logarithmic)} with a prior that is flat in ln σ.",
    ]


def _j_factor(quantiles: Mapping[str, Array], *, resolved: bool) -> list[str]:
    """The lines on the J-factor."""
    log_j = quantiles["log_j"]
    value = _interval(log_j[1:-1], ".2f") if resolved else f"below {log_j[-1]:.2f} (95%)"
    lines = [
        f"log10 of the J-factor within 0.5 degrees, in GeV^2/cm^5: {value}.",
        "The J-factor is the squared density of dark matter, integrated along the line of sight "
        "and over that circle on the sky. The gamma-ray flux from annihilating dark matter would "
        "be proportional to J.",
    ]
    if quantiles["j_diverges"][-1] > 0:
        lines.append(
            "The upper end of the range of the J-factor comes from halos with inner slopes of "
            "1.5 or more. For such halos J diverges, and its value is set by an arbitrary inner "
            "cutoff. To avoid that, give the inner slope a prior that ends at 1.5, as in "
            "priors={'inner_slope': scipy.stats.uniform(0, 1.5)}."
        )
    return lines


def headline(
    data: Observations, distance: float, quantiles: Mapping[str, Array], *, sampled: bool
) -> list[str]:
    """The lines for the 5%, 16%, 50%, 84% and 95% points of what `measure` gives.

    Those points are of a chain if they are `sampled`, and else from the curvature at a mode.
    """
    if not quantiles:
        return []
    radius = scales.half_light_radius(data, distance)
    where = f"r = {1e3 * scales.HALF_LIGHT_IN_SPACE * radius:.4g} pc"
    first = [c for c in data if c.mix(data.populations)[0] > 0]
    likelihood, *_ = scales.dispersion_likelihoods(first) or scales.dispersion_likelihoods(data)
    mass = 10 ** quantiles["log_mass"]
    resolved = likelihood.is_resolved
    if resolved:
        lines = _resolved(where, mass, radius, likelihood)
    else:  # such a posterior is far from Gaussian, so its curvature gives no limit
        lines = _unresolved(where, mass[-1] if sampled else None, radius, likelihood)
    whose = "the first population's" if data.populations > 1 else "the"
    lines.append(
        f"The radius r is 4/3 of {whose} projected half-light radius, R = {1e3 * radius:.4g} pc. "
        "That sphere holds about half of the stars, and its mass is what their velocities measure "
        "best. Wolf's estimate, 4 σ² R / G (Wolf et al. 2010), is a simple check on the fit."
    )
    if "log_j" in quantiles and (resolved or sampled):
        lines += _j_factor(quantiles, resolved=resolved)
    if resolved and not sampled:
        lines.append(
            "The fitted intervals above are approximate, since they come from the curvature of "
            "the posterior at its peak. For intervals to quote, pass this fit to sample() and "
            "print the chain."
        )
    return lines
