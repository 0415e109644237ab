"""The checks of a fitted model: how well it fits, and how much it owes to its priors."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from ..checks import Array
from ..model.findings import Finding
from ..model.interfaces import assessment_of
from ..model.model import Model
from ..model.observations import Observations
from ..model.quantities import KEPT_PROBABILITIES, LogMass

# Of its prior's width. Two parameters of which only the ratio is measured are left with 0.71.
DOMINATED_BY_PRIOR = 2 / 3
_FALSE_ALARMS = 0.01  # the chance that a sound fit has any data set whose χ² is called too high
_FAR_TOO_LOW = 0.5  # χ² for each degree of freedom
_FAR_OUT = 3.0  # standard deviations of a prior
_NEAR_A_BOUND = 2.3  # the same, beyond which 1% of a prior is left


class Diagnosis(NamedTuple):
    """What a fit or a sampler found at the mode. `Fit` describes the fields."""

    narrowing: dict[str, float]
    own_findings: tuple[Finding, ...]


def median_and_width(quantiles: Array) -> tuple[float, float]:
    """The centre and the standard deviation of a Gaussian, from an entry of `Fit.quantiles`."""
    width = np.ptp(quantiles) / np.ptp(ndtri(KEPT_PROBABILITIES))
    return float(np.median(quantiles)), float(width)


def log_mass(quantiles: Mapping[str, Array]) -> LogMass | None:
    """The summary's mass from `Fit.quantiles`, or None if the fit has no such mass."""
    return LogMass(*median_and_width(quantiles["log_mass"])) if "log_mass" in quantiles else None


# How well the model fits


class Chi2(NamedTuple):
    """The χ² of one data set, or of several together."""

    name: str
    value: float
    points: int

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 10 else f"{self.value:.2g}"
        return f"χ² = {value} for the {self.points:,} points of {self.name}"

    @property
    def significance(self) -> float:
        """The excess of χ² in standard deviations, by the formula of Wilson & Hilferty (1931).

        It ranks data sets whose tail probabilities are too small for a floating-point number.
        """
        variance = 2 / (9 * self.points)
        return (np.cbrt(self.value / self.points) - 1 + variance) / np.sqrt(variance)


def chi2_of_each_set(data: Observations, predicted: Array) -> list[Chi2]:
    """Each constraint's part of χ²."""
    parts = zip(data.names, data.split(data.deviances(predicted)), strict=True)
    return [Chi2(name, float(part.sum()), part.size) for name, part in parts]


def _with_their_total(sets: list[Chi2], name: str) -> list[Chi2]:
    """The sets, and then their sum, in which a small excess in each set can add up."""
    total = Chi2(name, sum(each.value for each in sets), sum(each.points for each in sets))
    return [*sets, total] if len(sets) > 1 else sets


def high_chi2(data: Observations, predicted: Array) -> list[Finding]:
    """One finding if any data set has a higher χ² than chance allows. It names the worst set.

    With n tests, a set of N points fails if P(χ²_N > its χ²) < `_FALSE_ALARMS` / n, which is
    Bonferroni's correction. Among thousands of points even a slight excess fails, so an excess
    that the geometry tolerates is only a note.
    """
    assessment, sets = assessment_of(data), chi2_of_each_set(data, predicted)
    tests = _with_their_total(sets, "all the data")
    # Written so that a χ² of NaN fails.
    failed = [x for x in tests if not chdtrc(x.points, x.value) > _FALSE_ALARMS / len(tests)]
    poor = [x for x in failed if not x.value < assessment.tolerated_chi2 * x.points]
    if not failed:
        return []
    single_sets = [each for each in poor or failed if each in sets]
    worst = max(single_sets or poor or failed, key=lambda each: each.significance)
    cure = assessment.cure_for_misfit(data, predicted)
    if not poor:
        text = f"The fit is slightly worse than chance allows: {worst}. {cure}"
        return [Finding("imperfect-fit", text)]
    others = len(single_sets) - 1
    also = f" {others} other data set{' fits' if others == 1 else 's fit'} poorly too."
    text = (
        f"The fit is poor: {worst}, where a good fit has about 1 for each point."
        f"{also if others > 0 else ''} So the result may be off by much more than its errors."
    )
    return [Finding("poor-fit", f"{text} {cure}")]


def low_chi2(data: Observations, predicted: Array, fitted_numbers: float) -> list[Finding]:
    """One finding if any data set with measured errors has a far lower χ² than chance allows.

    `fitted_numbers` is the effective number of parameters. Each set is judged as if it had to
    determine all of them, and so had that many fewer degrees of freedom than points.
    """
    has_errors = assessment_of(data).has_measured_errors(data)
    sets = [x for x, ok in zip(chi2_of_each_set(data, predicted), has_errors, strict=True) if ok]
    tests = _with_their_total(sets, "all the measurements")

    def chance(test: Chi2) -> float:
        freedom = test.points - fitted_numbers
        return chdtr(freedom, test.value) if test.value < _FAR_TOO_LOW * freedom else 1.0

    failed = [each for each in tests if chance(each) < _FALSE_ALARMS / len(tests)]
    if not failed:
        return []
    worst = min([each for each in failed if each in sets] or failed, key=chance)
    text = (
        f"χ² is far too low: {worst}, where about 1 for each point is expected. Either the errors "
        "are too large, and then so are the intervals, or the points are not independent, as after "
        "smoothing, or they are a mock without noise. Check the errors."
    )
    return [Finding("low-chi2", text)]


# Whether the data are what the fit takes them for


def input_findings(start: Model, data: Observations, *, by_steps: bool) -> list[Finding]:
    """The geometry's own findings on the data, and any on populations that do not match."""
    with_density: set[int] = set()
    with_velocities: set[int] = set()
    for c in data:
        populations = np.flatnonzero(c.mix(data.populations)).tolist()
        (with_velocities if c.per_star else with_density).update(populations)
    findings = assessment_of(data).input_findings(start, data, by_steps=by_steps)
    only_density, only_velocities = with_density - with_velocities, with_velocities - with_density
    if only_density and only_velocities:
        text = (
            f"Population {min(only_density)} has a density but no velocities, and population "
            f"{min(only_velocities)} has velocities but no density. Number or name the "
            "populations alike in all the data."
        )
        findings.append(Finding("unmatched-populations", text))
    return findings


# How much the result owes to its priors


class FittedParameter(NamedTuple):
    """A free parameter at the mode. Its coordinate x is the one whose prior is a unit Gaussian."""

    name: str
    prior: Any
    floor: float  # the least value that has a meaning, such as 0 for a mass
    value: float
    x: float
    slope: float  # d value / dx
    width: float  # the posterior's standard deviation in x


def unmeasured(
    data: Observations, without_priors: Collection[str], narrowing: Mapping[str, float]
) -> list[Finding]:
    """A finding for each reason why the data cannot measure parameters of those `without_priors`.

    `narrowing` has each posterior's width over that of its automatic prior.
    """
    vague = (
        "the posterior is nearly as wide as the automatic prior, so the fitted value mostly "
        "reflects the starting value"
    )
    reasons = {k: vague for k in without_priors if narrowing.get(k, 0) > DOMINATED_BY_PRIOR}
    reasons |= data.geometry.unmeasurable(list(without_priors), data)
    names_by_reason = defaultdict(list)
    for name, reason in reasons.items():
        names_by_reason[reason].append(name)
    findings = []
    for reason, names in names_by_reason.items():
        subject = names[0] if len(names) == 1 else "each of these parameters"
        text = (
            f"These data cannot measure {' or '.join(names)}: {reason}. Leave {subject} out of "
            "free= to hold it fixed, or give it a prior that you believe with priors=."
        )
        findings.append(Finding("unmeasured-parameter", text, tuple(names)))
    return findings


def _hard_bound(prior: Any, floor: float, side: float) -> float | None:
    """Where the prior is cut off above (`side` > 0) or below, or None if it only tails away."""
    low, high = prior.support()
    bound = high if side > 0 else max(low, floor)
    if not np.isfinite(bound):
        return None
    density = prior.pdf(bound - np.sign(side) * 1e-12 * abs(bound))
    least = 0.01 * prior.pdf(prior.median()) if bound == floor else 0.0
    return float(bound) if density > least else None


def _presses(name: str, side: float, bound: float) -> Finding:
    text = (
        f"{name} presses on the {'upper' if side > 0 else 'lower'} bound of its prior, "
        f"{bound:.3g}. The data prefer a value beyond that bound, so the result and its small "
        "error come from the prior. Widen the prior, or check the units of the data."
    )
    return Finding("prior-bound", text, (name,))


def _far_out(name: str, value: float, prior: Any) -> Finding:
    low, high = prior.ppf([0.16, 0.84])
    text = (
        f"{name} = {value:.3g} lies far out in its prior, which has 68% of its probability between "
        f"{low:.3g} and {high:.3g}. The data contradict that prior, and the prior biases the "
        "result. Check the units of the data. Then widen the prior or, if the prior is automatic, "
        "start the fit nearer to this value."
    )
    return Finding("prior-conflict", text, (name,))


def _at_its_floor(name: str, floor: float) -> Finding:
    text = (
        f"{name} is close to its lowest possible value, {floor:g}. Quote an upper limit on it, "
        "and not a value with an error."
    )
    return Finding("at-lowest-value", text, (name,))


def prior_conflicts(parameters: Iterable[FittedParameter]) -> list[Finding]:
    """A finding for each parameter whose prior the data contradict, or that is at its floor.

    At the mode the gradient of ln L by x balances the prior's, which is -x. The data's curvature is
    I = 1/width² - 1. So the data alone prefer the value + slope x / I, with an error of slope / √I,
    and they disagree with the prior by x / √(1 - width²) standard deviations.
    """
    findings = []
    for name, prior, floor, value, x, slope, width in parameters:
        if abs(x) < 1:  # well inside its prior, where the ratios below could be 0 / 0
            continue
        information = max(1 / width**2 - 1, 1e-12)
        preferred, error = value + slope * x / information, slope / np.sqrt(information)
        bound = _hard_bound(prior, floor, x)
        if bound is None:
            if abs(x) * np.sqrt(1 + 1 / information) > _FAR_OUT:
                findings.append(_far_out(name, value, prior))
            continue
        excess = np.sign(x) * (preferred - bound)
        informative = error < np.ptp(prior.ppf([0.25, 0.75]))
        if excess > (0 if informative else 2 * error) or not slope:
            if bound == floor:  # no prior can be widened there
                findings.append(_at_its_floor(name, floor))
            else:
                findings.append(_presses(name, x, bound))
    return findings


def outlying(
    priors: Mapping[str, Any], values: Mapping[str, float], floors: Mapping[str, float]
) -> list[Finding]:
    """The serious findings of `prior_conflicts`, from the values of a result that has no mode."""
    findings = []
    for name, prior in priors.items():
        x = ndtri(prior.cdf(values[name]))
        bound = _hard_bound(prior, floors[name], x)
        if bound is None and abs(x) > _FAR_OUT:
            findings.append(_far_out(name, values[name], prior))
        elif bound is not None and bound != floors[name] and abs(x) > _NEAR_A_BOUND:
            findings.append(_presses(name, x, bound))
    return findings
