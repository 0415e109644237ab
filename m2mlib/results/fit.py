"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .. import checks
from ..checks import Array, FilePath
from ..model.findings import Finding, not_among
from ..model.interfaces import StarLists
from ..model.model import BasePotential, Model, RadialProfiles
from ..model.observations import Observations
from ..model.priors import Entropy
from ..model.quantities import PROBABILITIES, Derived
from . import migration, storage
from .diagnosis import chi2_of_each_set, median_and_width
from .encoding import saved_as
from .result import Evaluated, Result, evaluated

NOT_CONVERGED = Finding(
    "not-converged",
    "The fit has not converged: the search stopped before it reached the most probable model, so "
    "the values and their errors may be wrong. Free fewer parameters, or give them narrower "
    "priors.",
)
_FROM_THE_START = Finding(
    "starting-weights",
    "The weights were fitted step by step, and the data do not fix them all. So this result and "
    "its errors depend on the starting weights and the number of steps. Vary both to see how much.",
)
_ABOUT_ERRORS = (
    "Each ± is an approximate standard deviation, from the curvature of the posterior at its peak."
)
_DEVIATIONS = ndtri(PROBABILITIES)  # of a Gaussian's quantiles from its centre
_FARTHEST_X = 5.0  # beyond it, at a bound or far out in a prior, F(θ) is lost in rounding
_SAME_VALUE = 1e-3  # in a derived quantity, which a potential that was saved as a table may change


def _only_the_median(value: float) -> Array:
    return np.where(_DEVIATIONS == 0, value, np.nan)


def _quantiles_about_the_mode(value: float, error: float, prior: Any, bounds: Array) -> Array:
    """A parameter's quantiles, if its posterior is Gaussian in the coordinate x of the search.

    The coordinate is x = Φ⁻¹(F(θ)), where F is the cumulative distribution of the prior between the
    parameter's `bounds`, and Φ is the unit Gaussian's. So no interval crosses a bound. The width in
    x is the `error` times dx/dθ = F′(θ) / φ(x), and is at most the prior's own width, which is 1.
    """
    below, up_to_the_top = prior.cdf(bounds)
    allowed = up_to_the_top - below
    x = ndtri((prior.cdf(value) - below) / allowed)
    if not abs(x) < _FARTHEST_X:
        return np.clip(value + error * _DEVIATIONS, *bounds)
    dx_dtheta = prior.pdf(value) / allowed * np.sqrt(2 * np.pi) * np.exp(x**2 / 2)
    width = min(error * dx_dtheta, 1.0)
    return prior.ppf(below + allowed * ndtr(x + width * _DEVIATIONS))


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
    "model start data chi2 predicted history settings converged method errors narrowing "
    "own_findings details quantiles",
    upgrade=migration.fit,
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """The result of `m2m.fit` or `schwarzschild.fit`: a fitted model, and how well it fits.

    Print it to see whether it is `trusted`, its `summary` and any serious `findings`. `explain`
    gives the priors and the diagnostics. The fitted values are also in `fit.model.parameters`. You
    do not make a Fit yourself.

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
        0 the data decide the value, and near 1 the prior does. Above 2/3 its status in the summary
        is "prior". Part of the prior on the distribution function is centred on a rough fit to the
        same data. That part is left out of this ratio, so that the data are not counted twice.
    own_findings : tuple of Finding
        For internal use: what the fit itself found. `findings` has these and the readers'.
    details : dict of str to ndarray
        For internal use: what `residuals`, `membership` and the plots are computed from.
    quantiles : dict of str to ndarray
        For internal use: the quantiles of the summary's derived quantities.

    See Also
    --------
    sample : Draw from the posterior around a fit.
    load : Read a saved fit.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
    >>> fit.converged, fit.trusted
    (True, True)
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
    own_findings: tuple[Finding, ...] = ()
    # For single stars: each one's membership, the systemic velocity, and the model's dispersion.
    # For a library of orbits: the systemic velocity, and what repeats the last run of the orbits.
    details: dict[str, Array] = field(default_factory=dict)
    quantiles: dict[str, Array] = field(default_factory=dict)  # under each `Derived.key`

    _value_heading = "best fit"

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
        return [each.value for each in chi2_of_each_set(self.data, self.predicted)]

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
            replaced, but is left intact if the writing fails, as it does on a full disk.
        """
        storage.write(path, self, self.data)

    @property
    def smooth_potential(self) -> BasePotential:
        """The fitted potential, with any self-gravity from the smooth f, or else the particles."""
        geometry = self.model.geometry
        if "radii" in self.details and isinstance(geometry, RadialProfiles):
            return geometry.with_self_gravity(self.model.potential, self.details)
        return self.model.snapshot_potential

    # What a `Result` needs

    @property
    def _model_and_data(self) -> tuple[Model, Observations]:
        return self.model, self.data

    @property
    def _diagnosed(self) -> tuple[Finding, ...]:
        on_convergence = [NOT_CONVERGED] if self.converged is False else []
        # A fit by steps has its own finding, which names the parameters that were still changing.
        on_convergence = not_among(on_convergence, self.own_findings)
        on_the_method = [] if self.at_mode else [_FROM_THE_START]
        return *self.own_findings, *on_convergence, *on_the_method

    @cached_property
    def _evaluated(self) -> dict[str, Evaluated]:
        return {each.name: evaluated(each, [self.smooth_potential]) for each in self.derived}

    def _parameter_quantiles(self) -> dict[str, Array]:
        quantiles = {}
        for name in self.settings["free"]:
            value = self.model.parameters[name]
            quantiles[name] = _only_the_median(value)
            if name in self.errors:
                ceiling = self.model.potential.upper_bounds.get(name, np.inf)
                bounds = np.array([self.model.lower_bounds[name], ceiling])
                prior, error = self.settings["priors"][name], self.errors[name]
                quantiles[name] = _quantiles_about_the_mode(value, error, prior, bounds)
        return quantiles

    def _derived_quantiles(self, quantity: Derived) -> Array:
        (value,) = self._evaluated[quantity.name].values
        if quantity.key not in self.quantiles:
            return _only_the_median(value)
        centre, width = median_and_width(self.quantiles[quantity.key])
        # An older file may hold the quantiles of the same quantity within another radius.
        if not np.isclose(centre, quantity.gaussian_form(value), rtol=0, atol=_SAME_VALUE):
            return _only_the_median(value)
        gaussian = centre + width * _DEVIATIONS
        return np.clip(10**gaussian if quantity.in_log else gaussian, *quantity.bounds)

    def _title(self) -> str:
        state = {None: "", True: ", converged", False: ", NOT converged"}[self.converged]
        chi2 = f"{self.chi2:,.0f}" if 1e3 <= self.chi2 < 1e7 else f"{self.chi2:.3g}"
        title = f"Fit ({self.method}): χ² = {chi2} for {self.predicted.size:,} points{state}"
        averaged = self.data.chi2(self.predicted)
        if self.chi2 > 1.5 * averaged + self.predicted.size / 2:
            title += f" (χ² = {averaged:.3g} without the particle noise)"
        return title

    def _remarks_on_the_table(self) -> list[str]:
        if not self.settings["free"]:
            about_intervals = "No parameter was free."
        elif self.errors:
            about_intervals = "These intervals are approximate: sample the fit for those to quote."
        else:
            about_intervals = "This fit has no intervals: sample it to get them."
        remarks = [*super()._remarks_on_the_table(), about_intervals]
        if self.converged is None:
            remarks.append("Its length was given, so nothing has tested that it converged.")
        return remarks

    def _diagnostics(self) -> tuple[list[list[str]], list[str]]:
        table = [["parameter", "start", "fitted"]]
        hidden_if_zero = set(self.model.observer) - set(self.model.geometry.always_printed)
        for name, value in self.model.parameters.items():
            if name in self.settings["free"]:
                error = f" ± {self.errors[name]:.2g}" if name in self.errors else ""
                table.append([name, f"{self.start.parameters[name]:.3g}", f"{value:.3g}{error}"])
            elif value or name not in hidden_if_zero:
                table.append([name, f"{value:.3g}", "fixed"])
        totals = (f"{model.particles.w.sum():.3g}" for model in (self.start, self.model))
        table.append(["total weight", *totals])
        return self._with_units(table), [*([_ABOUT_ERRORS] if self.errors else []), *self.about()]

    def about(self) -> list[str]:
        """Lines on the χ² of each data set and on the weights, which a chain repeats."""
        sets = chi2_of_each_set(self.data, self.predicted)
        each = ", ".join(f"{name} {chi2:.1f} ({points} points)" for name, chi2, points in sets)
        return [f"Orbit-averaged χ² of each constraint in the fit: {each}.", self._weights_note()]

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
