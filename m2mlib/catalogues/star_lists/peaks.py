"""Find a system's own peak among the velocities of a list of stars, and any foreground beneath it.

The members are taken to be Gaussian here, which is enough to find them. `sphere/mixture.py` has
the likelihood, and the fit of the mass goes on to refine all that is found here.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, softmax

from ...checks import Array
from ...sphere.mixture import (
    CLEAN,
    CLEAN_LOG_ODDS,
    COLD,
    LEAST_FOREGROUND_WIDTH,
    LOG_DISPERSION,
    LOG_ODDS,
    NARROW,
    SYSTEMIC,
    WIDE,
    WITH_COLD_COMPONENT,
    Likelihood,
    components,
    gaussian,
    other_density,
    outlier_density,
    with_gaussian_members,
)
from .sample import FEWEST_STARS, median, spread

# The Milky Way's disc and halo along a line of sight, in km/s. A foreground is taken to be at least
# a few times as hot as the system, so that it cannot stand in for the members' own wings.
_FOREGROUND_WIDTHS = np.array([40.0, 110.0])
_LEAST_WIDTH = 15.0
_WIDTHS_IN_DISPERSIONS = np.array([5.0, 10.0])
# Weak Gaussian priors, as (mean, standard deviation).
_LOG_DISPERSION_PRIOR = np.log(5.0), 2.0  # in km/s
_CLEAN_LOG_ODDS_PRIOR = CLEAN_LOG_ODDS, 1.0
_LOG_ODDS_PRIOR = 0.0, 3.0
_WIDE_LOG_ODDS_PRIOR = 0.0, 1.5
_MEAN_PRIOR = 3.0  # the standard deviation for a foreground Gaussian's mean, in units of its width
_LOG_WIDTH_PRIOR = 0.5  # the standard deviation for the logarithm of its width
_TRIAL_DISPERSIONS = 1.5, 4.0, 10.0  # km/s
_TRIAL_LOG_ODDS = -3.0, -1.0, 1.0, 3.0
_TRIAL_SHARES = 0.003, 0.01, 0.03, 0.1, 0.3  # of all the stars, in a second peak
_NEAR_THE_STATED = np.linspace(-9, 9, 7)  # km/s from a stated velocity, at which a peak is sought
_MOST_TRIAL_VELOCITIES = 150
_PEAKS_TRIED = 3
_MOST_SEARCHED, _MOST_FITTED = 2000, 20_000  # stars, beyond which an even selection stands in
# Radial orbits give a system long wings of its own, which must not be taken for a foreground. So
# some of the stars must be farther out than any wing, or many must be well beyond the peak.
_FAR, _WELL_BEYOND = 7.0, 4.0  # in observed dispersions
_FEWEST_FAR, _MANY = 0.003, 0.1  # as shares of the stars
_WIDEST_WINGS = 18.0  # km/s, which allows for a hot second population
_WINGS_IN_DISPERSIONS = 4.5
_WEAK = 3.0  # a gain in ln of the likelihood that just pays for a foreground's six parameters
CLEAR = 10.0  # a gain that chance does not give, even after a search
HOTTEST_DWARF = 25.0  # km/s; a list with a larger dispersion is more likely to be all foreground
_LEAST_SECOND_PEAK = 0.03  # of the members; a smaller one may be their own wing, and does no harm
_DIVIDED_DISPERSIONS = np.array([0.08, 0.3])  # trials for a peak within another, in that one's
_FAR_WIDER = 6.0  # than the members: no second population of the same system is that much hotter
_MOST_WITH_WINGS = 2.5  # a system's stars, over those of its cold core
_COST_OF_WINGS = 0.15  # in ln of the likelihood for each star, when one Gaussian has to hold them
_FEWEST_IN_PEAK = 2.5


class Velocities(NamedTuple):
    """One component of some stars' velocities, as `sphere/mixture.py` takes them."""

    value: Array
    error: Array
    weight: Array
    log_odds: Array

    def select(self, which: Any) -> Self:
        """Some of the stars."""
        return type(self)(*(array[which] for array in self))

    def at_most(self, count: int) -> Self:
        """An even selection of the stars."""
        return self.select(slice(None, None, 1 + (self.value.size - 1) // count))

    def likelihood(self, parameters: Array, outliers: Array | None = None) -> Likelihood:
        """Each star's likelihood, for Gaussian members. A clean sample ignores `log_odds`."""
        log_odds = self.log_odds if parameters.size > CLEAN else np.zeros_like(self.log_odds)
        return with_gaussian_members(self.value, self.error, log_odds, parameters, outliers)


class Peak(NamedTuple):
    """A fitted mixture."""

    parameters: Array
    log_evidence: float  # roughly, and up to a constant that is the same for all peaks
    members: float

    @property
    def systemic(self) -> float:
        """The members' mean velocity."""
        return self.parameters[SYSTEMIC]

    @property
    def dispersion(self) -> float:
        """The members' dispersion, without their errors."""
        return np.exp(self.parameters[LOG_DISPERSION])

    @property
    def has_foreground(self) -> bool:
        """Whether the other stars are a foreground, as against a few outliers."""
        return self.parameters.size > CLEAN


class _Parameter(NamedTuple):
    """How the search treats one of a mixture's parameters."""

    prior: tuple[float, float]
    least: float = -np.inf
    step: float = 1.0  # a change in it that one star could just detect


def _parameters(stars: Velocities, start: Array, foreground_widths: Array) -> list[_Parameter]:
    """How the search treats each parameter, in the order of `sphere/mixture.py`."""
    dispersion = np.exp(start[LOG_DISPERSION])
    middle = median(stars.value, stars.weight)
    observed = np.hypot(dispersion, np.median(stars.error))
    members = [
        _Parameter((0.0, np.inf), step=observed),
        _Parameter(_LOG_DISPERSION_PRIOR, least=np.log(observed / 100)),
    ]
    if start.size == CLEAN:
        return [*members, _Parameter(_CLEAN_LOG_ODDS_PRIOR)]
    least_width = max(_LEAST_WIDTH, LEAST_FOREGROUND_WIDTH * dispersion)
    gaussians = []
    for width in np.maximum(foreground_widths, _WIDTHS_IN_DISPERSIONS * dispersion):
        gaussians.append(_Parameter((middle, _MEAN_PRIOR * width), step=width))
        gaussians.append(_Parameter((np.log(width), _LOG_WIDTH_PRIOR), least=np.log(least_width)))
    gaussians.append(_Parameter(_WIDE_LOG_ODDS_PRIOR))
    if start.size == WITH_COLD_COMPONENT:
        width = np.exp(start[COLD.log_width])
        gaussians.append(_Parameter((start[COLD.mean], _MEAN_PRIOR * width), step=width))
        gaussians.append(_Parameter(_LOG_DISPERSION_PRIOR, least=np.log(width / 10)))
        gaussians.append(_Parameter(_LOG_ODDS_PRIOR))
    return [*members, _Parameter(_LOG_ODDS_PRIOR), *gaussians]


def fit_peak(
    stars: Velocities, start: Array, foreground_widths: Array = _FOREGROUND_WIDTHS
) -> Peak:
    """The most probable mixture near `start`, which has a foreground if `start` has.

    It maximises ln P = Σ weight ln L + ln prior. The evidence is taken as P times the error of the
    peak's velocity, which is Laplace's approximation in that one parameter.
    """
    stars = stars.at_most(_MOST_FITTED)
    treatments = _parameters(stars, start, foreground_widths)
    priors, least, steps = map(np.array, zip(*treatments, strict=True))
    means, widths = priors.T
    scale = steps / np.sqrt(stars.weight.sum())
    outliers = outlier_density(stars.value, stars.error, start)

    def objective(change: Array) -> tuple[float, Array]:
        parameters = start + scale * change
        found = stars.likelihood(parameters, outliers)
        offsets = (parameters - means) / widths
        value = offsets @ offsets / 2 - stars.weight @ np.log(found.value)
        return value, scale * (offsets / widths - found.dlnL_dparameters @ stars.weight)

    bounds = [(lowest, None) for lowest in (least - start) / scale]
    with np.errstate(all="ignore"):  # an overflow is taken as a step too far
        best = minimize(
            objective, np.zeros(start.size), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12
        )
    parameters = start + scale * best.x
    members = stars.weight * stars.likelihood(parameters).membership
    # A narrow peak is found by chance more easily, since there are more places to look for it.
    information = np.sum(members / (np.exp(2 * parameters[LOG_DISPERSION]) + stars.error**2))
    return Peak(parameters, -best.fun - np.log(information + 1e-12) / 2, members.sum())


def clean_peak(stars: Velocities) -> Peak:
    """The mixture in which all but a few outliers are members."""
    precise = stars.weight / (spread(stars.value, stars.weight) ** 2 + stars.error**2 + 1e-12) ** 2
    observed = max(spread(stars.value, precise), median(stars.error, precise))
    observed = observed or float(np.std(stars.value))
    start = np.array([median(stars.value, precise), np.log(observed), CLEAN_LOG_ODDS])
    # The outliers' width follows the start, so the fit is repeated from its own result.
    return fit_peak(stars, fit_peak(stars, start).parameters)


def _trial_peaks(
    stars: Velocities,
    velocities: Array,
    dispersions: Any = _TRIAL_DISPERSIONS,
    least_width: float = _FOREGROUND_WIDTHS[0],
) -> list[Array]:
    """The best few (velocity, ln dispersion, log odds), against one broad peak of all stars.

    A trial gains Σ weight ln(1 - π + π p_peak / p_broad), where π is a star's prior probability of
    being in the peak. The trials that are returned are over three dispersions apart.
    """
    width = max(spread(stars.value, stars.weight), least_width)
    offset = stars.value - median(stars.value, stars.weight)
    cauchy = width / np.pi / (width**2 + offset**2)
    broad = (gaussian(offset, width**2 + stars.error**2) + cauchy) / 2
    gains: list[float] = []
    trials: list[tuple[float, ...]] = []
    for dispersion in dispersions:
        variance = dispersion**2 + stars.error**2
        ratio = gaussian(stars.value - velocities[:, None], variance) / broad
        for log_odds in _TRIAL_LOG_ODDS:
            share = expit(np.clip(log_odds + stars.log_odds, -30, 30))
            gains.extend(np.log(1 - share + share * ratio) @ stars.weight)
            trials.extend((velocity, np.log(dispersion), log_odds) for velocity in velocities)
    chosen: list[Array] = []
    for index in np.argsort(gains)[::-1]:
        trial = np.array(trials[index])
        if all(_are_apart(trial, other) for other in chosen):
            chosen.append(trial)
        if len(chosen) == _PEAKS_TRIED:
            break
    return chosen


def _are_apart(one: Array, other: Array) -> bool:
    wider = np.exp(max(one[LOG_DISPERSION], other[LOG_DISPERSION]))
    return abs(one[SYSTEMIC] - other[SYSTEMIC]) > 3 * wider


def _with_foreground(stars: Velocities, trial: Array, *, like_the_disc: bool) -> Peak:
    """Fit a peak near `trial` with a foreground, whose widths are the Milky Way's or the data's."""
    dispersion = np.exp(trial[LOG_DISPERSION])
    far = np.abs(stars.value - trial[SYSTEMIC]) > 3 * np.hypot(dispersion, stars.error)
    others = stars.weight * np.where(far, 1.0, 1e-3)
    typical = _FOREGROUND_WIDTHS
    if not like_the_disc:
        typical = np.maximum(typical, spread(stars.value, others) * np.array([0.7, 2.0]))
    narrow, wide = np.log(np.maximum(typical, _WIDTHS_IN_DISPERSIONS * dispersion))
    middle = median(stars.value, others)
    first = fit_peak(stars, np.append(trial, [middle, narrow, middle, wide, 0.0]), typical)
    return fit_peak(stars, first.parameters, typical)


def _share_beyond(stars: Velocities, peak: Peak, dispersions: float) -> float:
    """The share of the stars with |v - systemic| > `dispersions` √(σ² + error²)."""
    observed = np.hypot(peak.dispersion, stars.error)
    far = np.abs(stars.value - peak.systemic) > dispersions * observed
    return float(np.average(far, weights=stars.weight))


def _may_be_wings(stars: Velocities, peak: Peak) -> bool:
    """Whether the other stars, or a Gaussian of them, are close about the members' own velocity."""
    widest = max(_WIDEST_WINGS, _WINGS_IN_DISPERSIONS * peak.dispersion)
    others = stars.weight * (1 - stars.likelihood(peak.parameters).membership) + 1e-12
    groups = [(median(stars.value, others), spread(stars.value, others))]
    for mean, log_width, _ in components(peak.parameters):
        groups.append((peak.parameters[mean], np.exp(peak.parameters[log_width])))
    return any(abs(mean - peak.systemic) < width / 2 and width < widest for mean, width in groups)


def _is_a_foreground(stars: Velocities, peak: Peak) -> bool:
    """Whether the stars outside the peak are too far out to be the members' own wings."""
    if _may_be_wings(stars, peak):
        return _share_beyond(stars, peak, 2 * _FAR) > _FEWEST_FAR
    some_are_far = _share_beyond(stars, peak, _FAR) > _FEWEST_FAR
    return some_are_far or _share_beyond(stars, peak, _WELL_BEYOND) > _MANY


def _keeping_wings(stars: Velocities, peaks: list[Peak]) -> list[Peak]:
    """The `peaks`, less any that is only the cold core of another, with its wings as foreground.

    Wings that far outnumber their core, or are far hotter, are a real foreground that happens to
    have the system's own velocity.
    """
    whole = [peak for peak in peaks if not _may_be_wings(stars, peak)]

    def is_a_core(peak: Peak) -> bool:
        return any(
            is_near(other, peak.systemic)
            and 1 < other.members / peak.members < _MOST_WITH_WINGS
            and peak.log_evidence - other.log_evidence < _COST_OF_WINGS * other.members
            for other in whole
        )

    return [peak for peak in peaks if not (_may_be_wings(stars, peak) and is_a_core(peak))]


def _divided(stars: Velocities, peak: Peak, stated: float | None) -> Peak:
    """`peak`, or if it clearly holds two things, the one that follows the light.

    The other is a stream or a cold field, and becomes a third Gaussian of the foreground. It must
    lie apart from the members, or be far wider than they are: a system's own stars may well have
    two dispersions, but not a mean that differs between them.
    """
    membership = stars.likelihood(peak.parameters).membership
    inside = stars._replace(weight=stars.weight * membership).select(membership > 0.1)
    if inside.weight.sum() < 3 * FEWEST_STARS:
        return peak
    observed = spread(inside.value, inside.weight)
    if observed == 0:  # equal velocities cannot be divided
        return peak
    velocities = np.quantile(inside.value, np.linspace(0.05, 0.95, 19))
    trials = _trial_peaks(inside, velocities, observed * _DIVIDED_DISPERSIONS, observed)
    foreground = peak.parameters[CLEAN:]
    if not foreground.size:
        narrow, wide = np.log(np.maximum(_FOREGROUND_WIDTHS, _WIDTHS_IN_DISPERSIONS * observed))
        foreground = np.array([velocities.mean(), narrow, velocities.mean(), wide, 0.0])

    best, required = peak, peak.log_evidence + CLEAR
    for trial in trials:
        outside_trial = np.abs(inside.value - trial[SYSTEMIC]) > 2 * np.exp(trial[LOG_DISPERSION])
        rest = inside.weight * outside_trial
        if rest.sum() < FEWEST_STARS:
            continue
        width = max(spread(inside.value, rest), observed / 10)
        others = max(stars.weight.sum() - peak.members, 1)
        cold = [median(inside.value, rest), np.log(width), np.log(rest.sum() / others)]
        found = fit_peak(stars, np.concatenate([trial, foreground, cold]))
        distinct = _is_distinct(found, np.median(inside.error), stated)
        # Any extra Gaussian fits a system's own wings better, so the peak has to stand by itself.
        real = found.members > peak.members / 10 and significance(stars, found) > 2 * CLEAR
        if distinct and real and found.log_evidence > required:
            best, required = found, found.log_evidence
    return best


def _is_distinct(peak: Peak, typical_error: float, stated: float | None) -> bool:
    """Whether the mixture's third Gaussian lies apart from the members, or is far wider."""
    mean, width = peak.parameters[COLD.mean], np.exp(peak.parameters[COLD.log_width])
    if abs(mean - peak.systemic) > 2 * (peak.dispersion + width):
        # The members have to be the nearer of the two to a stated velocity.
        return stated is None or abs(peak.systemic - stated) <= abs(mean - stated)
    return width > _FAR_WIDER * np.hypot(peak.dispersion, typical_error)


def find_peak(stars: Velocities, stated: float | None, *, is_los: bool, small: bool) -> Peak:
    """The system's peak, with a foreground if the stars show one.

    It is the peak near a `stated` velocity, or else the one that best follows the light. A weak
    peak is believed only if the stars cannot all be members: they are too hot along the line of
    sight for a `small` system.
    """
    searched = stars.at_most(_MOST_SEARCHED)
    chosen = clean = clean_peak(searched)
    observed = np.hypot(clean.dispersion, np.median(stars.error))
    colder_than_a_foreground = observed < _LEAST_WIDTH / 2
    if colder_than_a_foreground and not _share_beyond(stars, clean, _WELL_BEYOND):
        trials = []
    elif stated is None:
        likeliest = np.argsort(-searched.log_odds, kind="stable")[:_MOST_TRIAL_VELOCITIES]
        trials = _trial_peaks(searched, searched.value[likeliest])
        trials.append(np.append(clean.parameters[:LOG_ODDS], max(_TRIAL_LOG_ODDS)))
    else:
        trials = _trial_peaks(searched, stated + _NEAR_THE_STATED)
    # The best peak is tried from a hot start too, in case it has a cold core.
    if trials:
        systemic, _, log_odds = trials[0]
        trials.append(np.array([systemic, np.log(max(_TRIAL_DISPERSIONS)), log_odds]))

    required_gain = CLEAR
    if is_los and small and observed > HOTTEST_DWARF:
        required_gain = _WEAK
    if stated is not None:
        all_stars_are_there = abs(stated - clean.systemic) < 2 * observed
        if required_gain == _WEAK or not all_stars_are_there:
            required_gain = -np.inf  # the user has settled that there is a peak

    peaks = [_with_foreground(searched, trial, like_the_disc=is_los) for trial in trials]
    peaks = [x for x in peaks if x.members > _FEWEST_IN_PEAK and _is_a_foreground(searched, x)]
    peaks = _keeping_wings(searched, peaks)
    best = max(peaks, key=lambda peak: peak.log_evidence, default=None)
    if best is not None:
        gain = min(best.log_evidence - clean.log_evidence, significance(searched, best))
        chosen = best if gain > required_gain else clean
    if is_los and small:
        chosen = _divided(searched, chosen, stated)
    return chosen if searched.value.size == stars.value.size else refitted(stars, chosen)


def is_near(peak: Peak, velocity: float) -> bool:
    """Whether a stated `velocity` can be meant for this peak."""
    reach = 2 * _NEAR_THE_STATED.max() + 2 * peak.dispersion
    return bool(abs(velocity - peak.systemic) < reach)


def refitted(stars: Velocities, peak: Peak) -> Peak:
    """The same peak, fitted to other stars or to slightly changed velocities.

    If that would turn the members' wings into foreground, the peak stays as it was.
    """
    if not peak.has_foreground:
        return fit_peak(stars, peak.parameters)
    widths = np.exp(peak.parameters[[NARROW.log_width, WIDE.log_width]])
    found = fit_peak(stars, peak.parameters, widths)
    return peak if _may_be_wings(stars, found) and not _may_be_wings(stars, peak) else found


def significance(stars: Velocities, peak: Peak) -> float:
    """Σ weight ln(L / p_foreground): how much the peak gains over its own foreground alone."""
    outliers = outlier_density(stars.value, stars.error, peak.parameters)
    foreground, _ = other_density(stars.value, stars.error, outliers, peak.parameters)
    return float(stars.weight @ np.log(stars.likelihood(peak.parameters).value / foreground))


def second_peak(stars: Velocities, peak: Peak) -> tuple[float, float] | None:
    """The velocity and the number of stars of a clear second cold peak, if there is one.

    A trial peak that holds the share s of the stars gains Σ weight ln(1 - s + s p_trial / L).
    """
    stars = stars.at_most(_MOST_SEARCHED)
    found = stars.likelihood(peak.parameters)
    has_third = peak.parameters.size == WITH_COLD_COMPONENT
    if has_third and np.exp(peak.parameters[COLD.log_width]) < max(_TRIAL_DISPERSIONS):
        share = softmax([0, peak.parameters[WIDE.log_odds], peak.parameters[COLD.log_odds]])[-1]
        return peak.parameters[COLD.mean], share * np.sum(1 - found.membership)
    observed = np.hypot(peak.dispersion, np.median(stars.error))
    apart = np.abs(stars.value - peak.systemic) > 3 * observed
    if not apart.any():
        return None
    velocities = np.sort(stars.value[apart])[:: 1 + apart.sum() // (2 * _MOST_TRIAL_VELOCITIES)]
    best_gain, best = CLEAR, None
    fewest = max(FEWEST_STARS, _LEAST_SECOND_PEAK * found.membership.sum())
    for dispersion in _TRIAL_DISPERSIONS[:2]:
        variance = dispersion**2 + stars.error**2
        ratio = gaussian(stars.value - velocities[:, None], variance) / found.value
        for share in _TRIAL_SHARES:
            total = 1 - share + share * ratio
            in_peak = share * ratio / total
            gains = np.log(total) @ stars.weight * (in_peak.sum(axis=1) >= fewest)
            if gains.max() > best_gain:
                best_gain, members = gains.max(), in_peak[np.argmax(gains)]
                best = float(np.average(stars.value, weights=members)), float(members.sum())
    return best
