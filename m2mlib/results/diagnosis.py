"""What a result rests on: its priors, how well it fits, and what the data cannot measure."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .. import checks
from ..checks import Array, ReliabilityWarning
from ..model.observations import Observations

# Of its prior's width. Two parameters of which only the ratio is measured are left with 0.71.
BARELY_NARROWED = 2 / 3
# A fit is far too poor above this χ² a point, plus enough that chance cannot explain a few points.
_POOR_PER_POINT, _POOR_ANYWAY = 3, 20
NOT_CONVERGED = "The fit has not converged. Free fewer parameters, or give them priors."
FROM_THE_START = (
    "No prior was solved to the end here, so this result and its errors depend on its start."
)
_FAR_OUT = 3.0  # standard deviations of a prior
_NEAR_A_BOUND = 2.3  # the same, beyond which 1% of a prior is left


class Diagnosis(NamedTuple):
    """What a result says of itself. `Fit` describes the fields."""

    narrowing: dict[str, float]
    caveats: tuple[str, ...]
    notes: tuple[str, ...] = ()


class FittedParameter(NamedTuple):
    """A free parameter at the mode. Its coordinate x is the one whose prior is a unit Gaussian."""

    name: str
    prior: Any
    floor: float  # the least value that has a meaning, such as 0 for a mass
    value: float
    x: float
    slope: float  # d value / dx
    width: float  # the posterior's standard deviation in x


def chi2_by_constraint(data: Observations, predicted: Array) -> list[float]:
    """Each constraint's part of χ²."""
    return [float(part.sum()) for part in data.split(data.deviances(predicted))]


def poor_fit(data: Observations, predicted: Array) -> list[str]:
    """A caveat if any constraint, or the whole, is fitted far worse than its errors allow."""
    parts = [*zip(data.names, chi2_by_constraint(data, predicted), map(len, data), strict=True)]
    parts.append(("all the data", data.chi2(predicted), data.size))
    poor = [
        f"χ² = {chi2:,.0f} for the {points} points of {name}"
        for name, chi2, points in parts
        if not chi2 < _POOR_PER_POINT * points + _POOR_ANYWAY
    ]
    return [
        f"The fit is far too poor, so its errors mean nothing: {poorest}. Check the units and the "
        "errors of the data, look at plot.residuals, and free or change the potential."
        for poorest in poor[:1]
    ]


def unmeasured(
    data: Observations, unaided: Collection[str], narrowing: Mapping[str, float]
) -> list[str]:
    """A caveat for each parameter with no prior of the user's that the data cannot measure."""
    vague = "they barely narrow its automatic prior, so it echoes its starting value"
    reasons = {name: vague for name in unaided if narrowing.get(name, 0) > BARELY_NARROWED}
    reasons |= data.geometry.blind_spots(list(unaided), data)
    return [
        f"These data cannot measure {name}: {reason}. Fix it, or give it a prior that you believe."
        for name, reason in reasons.items()
    ]


def _hard_bound(prior: Any, floor: float, side: float) -> float | None:
    """Where the prior is cut off above (`side` > 0) or below, or None if it only tails away."""
    low, high = prior.support()
    bound = high if side > 0 else max(low, floor)
    if not np.isfinite(bound):
        return None
    density = prior.pdf(bound - np.sign(side) * 1e-12 * abs(bound))
    least = 0.01 * prior.pdf(prior.median()) if bound == floor else 0.0
    return float(bound) if density > least else None


def _presses(name: str, side: float, bound: float) -> str:
    return (
        f"{name} presses on the {'upper' if side > 0 else 'lower'} bound of its prior, "
        f"{bound:.3g}. The data prefer a value beyond that bound, so the result and its small "
        "error come from the prior. Widen the prior, or check the units of the data."
    )


def _far_out(name: str, value: float, prior: Any) -> str:
    low, high = prior.ppf([0.16, 0.84])
    return (
        f"{name} = {value:.3g} lies far out in its prior, which has 68% from {low:.3g} to "
        f"{high:.3g}. The data contradict that prior, and the result is pulled toward it. Check "
        "the units of the data, then widen the prior or start nearer to the result."
    )


def prior_conflicts(parameters: Iterable[FittedParameter]) -> tuple[dict[str, str], list[str]]:
    """A caveat for each parameter whose prior the data contradict, and notes on any at a floor.

    At the mode the gradient of ln L by x balances the prior's, which is -x. The data's curvature is
    I = 1/width² - 1. So the data alone prefer the value + slope x / I, with an error of slope / √I,
    and they disagree with the prior by x / √(1 - width²) standard deviations.
    """
    caveats, notes = {}, []
    for name, prior, floor, value, x, slope, width in parameters:
        if abs(x) < 1:  # well inside its prior, where the ratios below could be 0 / 0
            continue
        information = max(1 / width**2 - 1, 1e-12)
        preferred, error = value + slope * x / information, slope / np.sqrt(information)
        bound = _hard_bound(prior, floor, x)
        if bound is None:
            if abs(x) * np.sqrt(1 + 1 / information) > _FAR_OUT:
                caveats[name] = _far_out(name, value, prior)
            continue
        excess = np.sign(x) * (preferred - bound)
        informative = error < np.ptp(prior.ppf([0.25, 0.75]))
        if excess > (0 if informative else 2 * error) or not slope:
            if bound == floor:  # no prior can be widened there
                notes.append(
                    f"{name} is close to its least value, {floor:g}. Quote an upper limit."
                )
            else:
                caveats[name] = _presses(name, x, bound)
    return caveats, notes


def outlying(
    priors: Mapping[str, Any], values: Mapping[str, float], floors: Mapping[str, float]
) -> list[str]:
    """The caveats of `prior_conflicts`, judged from the values alone, for a result with no mode."""
    caveats = []
    for name, prior in priors.items():
        x = ndtri(prior.cdf(values[name]))
        bound = _hard_bound(prior, floors[name], x)
        if bound is None and abs(x) > _FAR_OUT:
            caveats.append(_far_out(name, values[name], prior))
        elif bound is not None and bound != floors[name] and abs(x) > _NEAR_A_BOUND:
            caveats.append(_presses(name, x, bound))
    return caveats


def warn(caveats: Iterable[str]) -> None:
    """Warn of each caveat."""
    for caveat in caveats:
        checks.warn(caveat, ReliabilityWarning)


def prior_notes(settings: Mapping[str, Any], narrowing: Mapping[str, float]) -> list[str]:
    """A line for each of the priors on parameters in `settings`."""
    notes = []
    for name, prior in settings["priors"].items():
        low, high = prior.ppf([0.16, 0.84])
        origin = "automatic " if name in settings.get("automatic_priors", ()) else ""
        mark = ". The data BARELY NARROW it" * (narrowing.get(name, 0) > BARELY_NARROWED)
        notes.append(
            f"Prior on {name}: {origin}{prior.dist.name}, 68% from {low:.3g} to {high:.3g}{mark}."
        )
    return notes


def closing_lines(data: Observations, notes: Iterable[str], caveats: Iterable[str]) -> list[str]:
    """A result's notes and then its warnings, each after those from the reading of its data."""
    notes = [*(note for source in data.provenance for note in source.notes), *notes]
    from_reading = [warning for source in data.provenance for warning in source.warnings]
    return [*notes, *(f"WARNING: {warning}" for warning in (*from_reading, *caveats))]
