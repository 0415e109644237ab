"""The result of a fit, and its diagnosis: how well it fits, and how much it owes to its priors."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from .. import checks
from ..checks import Array, FilePath, ReliabilityWarning
from ..model.interfaces import Headline, StarLists
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy
from . import storage
from .encoding import saved_as
from .report import Report

# Of its prior's width. Two parameters of which only the ratio is measured are left with 0.71.
BARELY_NARROWED = 2 / 3
# A fit is far too poor above this χ² a point, plus enough that chance cannot explain a few points.
_POOR_PER_POINT, _POOR_ANYWAY = 3, 20
NOT_CONVERGED = (
    "The fit has not converged: the search stopped before it reached the most probable model, so "
    "the values and their errors may be wrong. Free fewer parameters, or give them narrower priors."
)
FROM_THE_START = (
    "The weights were fitted step by step, and the data do not fix them all. So this result and "
    "its errors depend on the starting weights and the number of steps. Vary both to see how much."
)
_ABOUT_ERRORS = (
    "Each ± is an approximate standard deviation, from the curvature of the posterior at its peak."
)
_PRIOR_NAMES = {"norm": "normal", "lognorm": "log-normal", "loguniform": "log-uniform"}
_UNIT_NAMES = {checks.VELOCITY: "km/s", checks.FREQUENCY: "km/s/kpc"}  # where astropy's are obscure
_IMPROBABLE = 1e-3  # the chance of so high a χ², below which a result remarks on it
_FAR_OUT = 3.0  # standard deviations of a prior
_NEAR_A_BOUND = 2.3  # the same, beyond which 1% of a prior is left


class Diagnosis(NamedTuple):
    """The findings on how far a result can be trusted. `Fit` describes the fields."""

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
        f"The fit is far too poor, so its errors mean nothing: {poorest}, where a good fit has "
        "about 1 for each point. Check the units and the errors of the data, and look at "
        "m2m.plot.residuals(fit). Then free more of the potential's parameters, or try another "
        "potential."
        for poorest in poor[:1]
    ]


def improbable_fit(data: Observations, predicted: Array) -> list[str]:
    """A note if χ² is higher than chance allows, but the fit is not far too poor."""
    chi2 = data.chi2(predicted)
    if poor_fit(data, predicted) or chdtrc(data.size, chi2) > _IMPROBABLE:
        return []
    return [
        f"The fit is imperfect: chance would give χ² = {chi2:,.0f} for {data.size} points less "
        "than once in a thousand times. Either the data's errors are too small, or the model lacks "
        "something. So the result may be off by more than its errors. Look for a pattern in "
        "m2m.plot.residuals(fit), and see whether another potential changes the result."
    ]


def unmeasured(
    data: Observations, without_priors: Collection[str], narrowing: Mapping[str, float]
) -> list[str]:
    """A caveat for each parameter that the data cannot measure, of those `without_priors`.

    `narrowing` has each posterior's width over that of its automatic prior.
    """
    vague = (
        "its posterior is nearly as wide as its automatic prior, so the fitted value mostly "
        "reflects the starting value"
    )
    reasons = {name: vague for name in without_priors if narrowing.get(name, 0) > BARELY_NARROWED}
    reasons |= data.geometry.unmeasurable(list(without_priors), data)
    return [
        f"These data cannot measure {name}: {reason}. Leave {name} out of free= to hold it fixed, "
        "or give it a prior that you believe with priors=."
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
        f"{name} = {value:.3g} lies far out in its prior, which has 68% of its probability between "
        f"{low:.3g} and {high:.3g}. The data contradict that prior, and the prior biases the "
        "result. Check the units of the data. Then widen the prior or, if the prior is automatic, "
        "start the fit nearer to this value."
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
                    f"{name} is close to its lowest possible value, {floor:g}. Quote an upper "
                    "limit on it, and not a value with an error."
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


def give_warnings(caveats: Iterable[str]) -> None:
    """Warn of each caveat."""
    for caveat in caveats:
        checks.warn(caveat, ReliabilityWarning)


def prior_notes(settings: Mapping[str, Any], narrowing: Mapping[str, float]) -> list[str]:
    """A line for each of the priors on parameters in `settings`."""
    notes = []
    for name, prior in settings["priors"].items():
        low, high = prior.ppf([0.16, 0.84])
        origin = " (automatic)" if name in settings.get("automatic_priors", ()) else ""
        family = _PRIOR_NAMES.get(prior.dist.name, prior.dist.name)
        note = f"Prior on {name}{origin}: {family}, with 68% between {low:.3g} and {high:.3g}."
        if narrowing.get(name, 0) > BARELY_NARROWED:
            note += " The data BARELY NARROW this prior, so the result mostly repeats the prior."
        notes.append(note)
    return notes


def closing_lines(data: Observations, notes: Iterable[str], caveats: Iterable[str]) -> list[str]:
    """A result's notes and then its warnings, each after those from the reading of its data."""
    notes = [*(note for source in data.provenance for note in source.notes), *notes]
    from_reading = [warning for source in data.provenance for warning in source.warnings]
    return [*notes, *(f"WARNING: {warning}" for warning in (*from_reading, *caveats))]


def membership_of(data: Observations, details: Mapping[str, Array]) -> Array:
    """The probability of membership of each row of the data's star lists, from `Fit.details`."""
    lists = []
    for k, c in enumerate(data):
        if c.star_list and c.star_list.point.size:
            probability, point = c.star_list.membership.copy(), c.star_list.point.astype(int)
            if c.individual:
                probability[point >= 0] = details[f"membership_{k}"][point[point >= 0]]
            lists.append(probability)
    if not lists:
        raise ValueError(
            "These data hold no list of stars, so there are no membership probabilities. "
            "Only data that are made by sphere.from_stars have such a list."
        )
    return np.concatenate(lists)


@saved_as(
    "model start data chi2 predicted history settings converged method errors narrowing caveats "
    "notes details quantiles"
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Report):
    """The result of `m2m.fit` or `schwarzschild.fit`: a fitted model, and how well it fits.

    Print it to see the fitted values, the priors that they rest on, and any warnings. The values
    themselves are in `fit.model.parameters`. The printed "total weight" is the sum of the
    particles' weights, which counts the tracer stars or their light, and is not the mass. You do
    not make a Fit yourself.

    There are two kinds. The default fit finds the mode (the peak) of the posterior. A fit by steps
    follows the made-to-measure algorithm through time, and has no `errors` or `narrowing`.

    Parameters
    ----------
    model : Model
        The fitted model: its particles with their weights, its potential and its observer.
    start : Model
        The model that the fit started from.
    data : Observations
        The data that were fitted.
    chi2 : float
        The χ² of the fit. In a fit by steps it is the mean χ² of the snapshots in the last orbital
        period, and so includes particle noise. `data.chi2(predicted)` is without that noise.
    predicted : ndarray, shape (points,)
        The model's value at every data point, averaged over the orbits, in the order and the units
        of `data.value`. For a single star it is the likelihood of that star's velocity.
    history : dict of str to ndarray
        The course of the fit, with one row for each iteration, or for each of at most 2,000 evenly
        spaced steps. The keys are "time" (or the iteration's number), "chi2" and each free
        parameter. If the fit moved particles, "weights" follows up to ten of their weights, except
        in a galaxy.
    settings : dict
        Every option of the fit by name, whether given or chosen. Iterating over its "free" gives
        the names of the free parameters. Its "priors" includes the automatic priors, whose
        parameters "automatic_priors" names. "chosen" names the options that you left out.

        A default `m2m.fit` takes no steps. Its "dt", "eps" and "steps" are suggestions for going on
        from `model` with a fit by steps: the time step and the rate of the weights that such a fit
        would choose, and the steps in one orbital period. They are 0 for single stars and galaxies.
    converged : bool or None
        Whether the fit converged. It is None if the number of steps was given.
    method : {"m2m", "schwarzschild"}
        Whether `m2m.fit` or `schwarzschild.fit` made the fit.
    errors : dict of str to float
        Each free parameter's approximate standard deviation in its own unit, from the curvature of
        the posterior at its mode. For errors to quote, sample the fit.
    narrowing : dict of str to float
        For each free parameter, the width of its posterior divided by the width of its prior. Near
        0 the data decide the value, and near 1 the prior does. Above 2/3 the printed fit marks the
        parameter. Part of the prior on the distribution function is centred on a rough fit to the
        same data. That part is left out of this ratio, so that the data are not counted twice.
    caveats : tuple of str
        The reasons not to trust the fit, each of which was also given as a `ReliabilityWarning`.
    notes : tuple of str
        Findings that need no action, such as the level of a fitted background.
    details : dict of str to ndarray
        For internal use: what `residuals`, `membership` and the plots are computed from.
    quantiles : dict of str to ndarray
        For internal use: the quantiles of the quantities that are printed above the table.

    See Also
    --------
    sample : Draw from the posterior around a fit.
    load : Read a saved fit.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
    >>> fit.converged, fit.caveats
    (True, ())
    >>> print(f"{fit.errors['zsun']:.3f}")
    0.005
    >>> fit.residuals.shape
    (12,)
    """

    model: Model
    start: Model
    data: Observations
    chi2: float
    predicted: Array
    history: dict[str, Array]
    settings: dict[str, Any]
    converged: bool | None = None
    method: str = "m2m"
    errors: dict[str, float] = field(default_factory=dict)
    narrowing: dict[str, float] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # For single stars: each one's membership, the systemic velocity, and the model's dispersion.
    # For a library of orbits: the systemic velocity, and what repeats the last run of the orbits.
    details: dict[str, Array] = field(default_factory=dict)
    quantiles: dict[str, Array] = field(default_factory=dict)  # of what the printed form leads with

    @property
    def residuals(self) -> Array:
        """The residual (data - model) / error at every data point, of shape (points,).

        The order is that of `data.value`. For counts, the residual is the signed square root of
        the Poisson deviance. For a single star, it is the star's velocity minus the systemic
        velocity, divided by the model's dispersion and the star's error added in quadrature. It is
        NaN for a star that is probably not a member.
        """
        gaussian = (self.data.value - self.predicted) / self.data.error
        residuals = np.where(
            self.data.counted, -self.data.scaled_residuals(self.predicted), gaussian
        )
        for k, (c, part) in enumerate(zip(self.data, self.data.split(residuals), strict=True)):
            if c.individual:
                geometry = self.model.geometry.require(StarLists, "A list of stars")
                part[:] = geometry.star_residuals(c, self.details, k)
        return residuals

    @property
    def membership(self) -> Array:
        """The probability that each star belongs to the cluster or dwarf, of shape (stars,).

        There is one value for each row that was given to `sphere.from_stars`, in the same order. A
        row with no position has NaN. If several lists were joined, their rows follow one another.
        For data that hold no list of stars, this raises a ValueError.
        """
        return membership_of(self.data, self.details)

    @property
    def chi2_by_constraint(self) -> list[float]:
        """Each constraint's χ², without particle noise."""
        return chi2_by_constraint(self.data, self.predicted)

    @property
    def at_mode(self) -> bool:
        """Whether this fit found the mode of a posterior, and is not a fit by steps."""
        return self.method != "m2m" or "automatic_priors" in self.settings

    def stated_priors(self, names: list[str], more: Mapping[str, Any] | None) -> dict[str, Any]:
        """The priors that the user gave this fit on the parameters `names`, updated with `more`."""
        stated = set(names) - set(self.settings.get("automatic_priors", ()))
        priors = {name: prior for name, prior in self.settings["priors"].items() if name in stated}
        values = {name: self.model.parameters[name] for name in names}
        return checks.priors(priors | dict(more or {}), values)

    def save(self, path: FilePath) -> None:
        """Save the fit, with its models and data, to a netCDF file that `m2m.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write, such as "fit.nc", in a folder that exists. An existing file is
            replaced, but is left intact if the writing fails.
        """
        storage.write(path, self, self.data)

    def _report(self) -> tuple[str, list[list[str]]]:
        state = {None: "", True: ", converged", False: ", NOT converged"}[self.converged]
        title = f"Fit ({self.method}): χ² = {self.chi2:.3g} for {self.predicted.size} points{state}"
        averaged = self.data.chi2(self.predicted)
        if self.chi2 > 1.5 * averaged + self.predicted.size / 2:
            title += f" (χ² = {averaged:.3g} without the particle noise)"
        rows = [["parameter", "start", "fitted"]]
        hidden_if_zero = set(self.model.observer) - set(self.model.geometry.always_printed)
        for name, value in self.model.parameters.items():
            if name in self.settings["free"]:
                error = f" ± {self.errors[name]:.2g}" if name in self.errors else ""
                rows.append([name, f"{self.start.parameters[name]:.3g}", f"{value:.3g}{error}"])
            elif value or name not in hidden_if_zero:
                rows.append([name, f"{value:.3g}", "fixed"])
        totals = (f"{model.particles.w.sum():.3g}" for model in (self.start, self.model))
        return title, self._with_units([*rows, ["total weight", *totals]])

    def _with_units(self, rows: list[list[str]]) -> list[list[str]]:
        """A table of parameters with a last column of their units, unless any units would do."""
        units = self.model.geometry.observer | self.model.potential.parameter_units
        has_a_mass = any("Msun" in unit for unit, *_ in units.values())
        if not (self.data.physical or has_a_mass):
            return rows
        names = {name: _UNIT_NAMES.get(unit, unit[0]) for name, unit in units.items()}
        heading, *body = rows
        return [[*heading, "unit"], *([*row, names.get(row[0], "")] for row in body)]

    def _headline(self) -> list[str]:
        geometry = self.model.geometry
        if not (self.quantiles and isinstance(geometry, Headline)):
            return []
        return geometry.headline(self.data, self.model.distance, self.quantiles, sampled=False)

    def _weights_note(self) -> str:
        prior = self.settings["weight_prior"]
        if prior is None:
            return "Prior on the weights: flat, so that no set of weights is preferred."
        if self.at_mode:
            return (
                "Prior on the distribution function f: ln f varies smoothly from orbit to orbit, "
                f"about a rough fit to the data. This is weight_prior={prior}."
            )
        if isinstance(prior, Entropy):
            target = "starting" if prior.reference is None else "reference"
            return (
                f"Prior on the weights: an entropy with mu = {prior.mu:.3g}, which pulls each "
                f"weight toward its {target} value."
            )
        return (
            "Prior on the weights: they are the starting weights times a function that varies "
            f"smoothly from orbit to orbit. This is weight_prior={prior}."
        )

    def _notes(self) -> list[str]:
        parts = zip(self.data.names, self.chi2_by_constraint, self.data, strict=True)
        each = ", ".join(f"{name} {chi2:.1f} ({len(c)} points)" for name, chi2, c in parts)
        return [
            *([_ABOUT_ERRORS] if self.errors else []),
            f"Orbit-averaged χ² of each constraint: {each}.",
            self._weights_note(),
            *prior_notes(self.settings, self.narrowing),
            *([] if self.at_mode else [FROM_THE_START]),
            *closing_lines(self.data, self.notes, self.caveats),
        ]
