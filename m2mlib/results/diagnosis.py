"""What a result rests on: its priors, how well it fits, and what the data cannot measure."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .. import checks
from ..checks import Array
from ..model.observations import Observations
from .report import ReliabilityWarning

# Of its prior's width. Two parameters of which only the ratio is measured are left with 0.71.
BARELY_NARROWED = 2 / 3
# A fit is far too poor above this χ² a point, plus enough that chance cannot explain a few points.
_POOR_PER_POINT, _POOR_ANYWAY = 3, 20
NOT_CONVERGED = "The fit has not converged. Free fewer parameters, or give them priors."
FROM_THE_START = (
    "No prior was solved to the end here, so this result and its errors depend on its start."
)


def chi2_by_constraint(data: Observations, predicted: Array) -> list[float]:
    """Each constraint's part of χ²."""
    return [float(part @ part) for part in data.split(data.misfits(predicted))]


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
