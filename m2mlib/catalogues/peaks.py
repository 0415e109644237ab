"""Find a system's own peak among the velocities of a list of stars, and any foreground beneath it.

The members are taken to be Gaussian here, which is enough to find them. `sphere/mixture.py` has
the likelihood, and the fit of the mass goes on to refine all that is found here.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ..checks import Array
from ..sphere import mixture
from ..sphere.mixture import CLEAN, LOG_DISPERSION, LOG_ODDS, SYSTEMIC
from .star_sample import FEWEST_STARS, median, spread

# The Milky Way's disc and halo along a line of sight, in km/s. A foreground is taken to be at least
# a few times as hot as the system, so that it cannot stand in for the members' own wings.
_FOREGROUND_WIDTHS, _LEAST_WIDTH = np.array([40.0, 110.0]), 15.0
_WIDTHS_IN_DISPERSIONS, _LEAST_IN_DISPERSIONS = np.array([5.0, 10.0]), 3.5
_TYPICAL_DISPERSION = 5.0  # km/s: the median of a very broad prior
_TRIAL_DISPERSIONS, _TRIAL_LOG_ODDS = (1.5, 4.0, 10.0), (-3.0, -1.0, 1.0, 3.0)
_TRIAL_SHARES = 0.003, 0.01, 0.03, 0.1, 0.3  # of all the stars, in a second peak
_MOST_TRIAL_VELOCITIES, _PEAKS_TRIED = 150, 3
_MOST_SEARCHED, _MOST_FITTED = 2000, 20_000  # stars, beyond which an even selection stands in
# Radial orbits give a system long wings of its own, which must not be taken for a foreground. So
# some of the stars must be farther out than any wing, or many must be well beyond the peak.
_FAR, _FEWEST_FAR = 7.0, 0.003  # in observed dispersions, and as a share of the stars
_WELL_BEYOND, _MANY = 4.0, 0.1
_WEAK = 3.0  # a gain in ln of the likelihood that just pays for a foreground's six parameters
CLEAR = 10.0  # one that chance does not give, even after a search
HOTTEST_DWARF = 25.0  # km/s; a list with a larger dispersion is more likely to be all foreground
_LEAST_SECOND_PEAK = 0.03  # of the members; a smaller one may be their own wing, and does no harm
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

    def likelihood(self, parameters: Array) -> mixture.Likelihood:
        """For Gaussian members. In a clean sample, a star's own odds are not used."""
        log_odds = self.log_odds * (parameters.size > CLEAN)
        return mixture.with_gaussian_members(self.value, self.error, log_odds, parameters)


class Peak(NamedTuple):
    """A fitted mixture."""

    parameters: Array
    log_evidence: float  # roughly, and up to a constant that is the same for all peaks
    members: float


def fit_peak(
    stars: Velocities, start: Array, foreground_widths: Array = _FOREGROUND_WIDTHS
) -> Peak:
    """The most probable mixture near `start`, which has a foreground if `start` has."""
    stars = stars.at_most(_MOST_FITTED)
    dispersion, middle = np.exp(start[LOG_DISPERSION]), median(stars.value, stars.weight)
    observed = np.hypot(dispersion, np.median(stars.error))
    # Each parameter's Gaussian prior as (mean, width), its least value, and a typical change in it.
    priors = [(0.0, np.inf), (np.log(_TYPICAL_DISPERSION), 2.0), (mixture.CLEAN_LOG_ODDS, 1.0)]
    least, steps = [-np.inf, np.log(observed / 100), -np.inf], [observed, 1.0, 1.0]
    if start.size > CLEAN:
        priors[LOG_ODDS] = 0.0, 3.0
        for width in np.maximum(foreground_widths, _WIDTHS_IN_DISPERSIONS * dispersion):
            priors += [(middle, 3 * width), (np.log(width), 0.5)]
            least += [-np.inf, np.log(max(_LEAST_WIDTH, _LEAST_IN_DISPERSIONS * dispersion))]
            steps += [width, 1.0]
        priors, least, steps = [*priors, (0.0, 1.5)], [*least, -np.inf], [*steps, 1.0]
    (means, widths), scale = np.transpose(priors), np.array(steps) / np.sqrt(stars.weight.sum())
    outliers = mixture.outlier_density(stars.value, stars.error, start)
    log_odds = stars.log_odds * (start.size > CLEAN)

    def objective(change: Array) -> tuple[float, Array]:
        parameters = start + scale * change
        found = mixture.with_gaussian_members(
            stars.value, stars.error, log_odds, parameters, outliers
        )
        offsets = (parameters - means) / widths
        value = offsets @ offsets / 2 - stars.weight @ np.log(found.value)
        return value, scale * (offsets / widths - found.by_parameters @ stars.weight)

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
    observed = max(spread(stars.value, precise), median(stars.error, precise)) or np.std(
        stars.value
    )
    start = np.array([median(stars.value, precise), np.log(observed), mixture.CLEAN_LOG_ODDS])
    # The outliers' width follows the start, so the fit is repeated from its own result.
    return fit_peak(stars, fit_peak(stars, start).parameters)


def _trial_peaks(stars: Velocities, velocities: Array) -> list[Array]:
    """The best few (velocity, ln dispersion, log odds), against one broad Gaussian of all stars."""
    width = max(spread(stars.value, stars.weight), _FOREGROUND_WIDTHS[0])
    offset = stars.value - median(stars.value, stars.weight)
    broad = (
        mixture.gaussian(offset, width**2 + stars.error**2) + width / np.pi / (width**2 + offset**2)
    ) / 2
    gains: list[float] = []
    trials: list[tuple[float, ...]] = []
    for dispersion in _TRIAL_DISPERSIONS:
        variance = dispersion**2 + stars.error**2
        ratio = mixture.gaussian(stars.value - velocities[:, None], variance) / broad
        for log_odds in _TRIAL_LOG_ODDS:
            share = expit(np.clip(log_odds + stars.log_odds, -30, 30))
            gains.extend(np.log(1 - share + share * ratio) @ stars.weight)
            trials.extend((velocity, np.log(dispersion), log_odds) for velocity in velocities)
    chosen: list[Array] = []
    for index in np.argsort(gains)[::-1]:
        trial = np.array(trials[index])
        reaches = (3 * np.exp(max(x[LOG_DISPERSION], trial[LOG_DISPERSION])) for x in chosen)
        if all(
            abs(x[SYSTEMIC] - trial[SYSTEMIC]) > r for x, r in zip(chosen, reaches, strict=True)
        ):
            chosen.append(trial)
        if len(chosen) == _PEAKS_TRIED:
            break
    return chosen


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
    observed = np.hypot(np.exp(peak.parameters[LOG_DISPERSION]), stars.error)
    far = np.abs(stars.value - peak.parameters[SYSTEMIC]) > dispersions * observed
    return float(np.average(far, weights=stars.weight))


def find_peak(
    stars: Velocities, stated: float | None, *, along_the_sight: bool, small: bool
) -> Peak:
    """The system's peak, with a foreground if the stars show one.

    It is the peak near a `stated` velocity, or else the one that best follows the light. A weak
    peak is believed only if the stars cannot all be members: they are too hot along the line of
    sight for a `small` system.
    """
    searched = stars.at_most(_MOST_SEARCHED)
    chosen = clean = clean_peak(searched)
    observed = np.hypot(np.exp(clean.parameters[LOG_DISPERSION]), np.median(stars.error))
    if observed < _LEAST_WIDTH / 2 and not _share_beyond(stars, clean, _WELL_BEYOND):
        trials = []  # the stars are colder than any foreground
    elif stated is None:
        likeliest = np.argsort(-searched.log_odds, kind="stable")[:_MOST_TRIAL_VELOCITIES]
        trials = _trial_peaks(searched, searched.value[likeliest])
        trials.append(np.append(clean.parameters[:LOG_ODDS], 2.0))
    else:
        trials = _trial_peaks(searched, np.array([stated]))
    peaks = [_with_foreground(searched, trial, like_the_disc=along_the_sight) for trial in trials]
    peaks = [peak for peak in peaks if peak.members > _FEWEST_IN_PEAK]
    best = max(peaks, key=lambda peak: peak.log_evidence, default=None)
    if best is not None and (
        _share_beyond(searched, best, _FAR) > _FEWEST_FAR
        or _share_beyond(searched, best, _WELL_BEYOND) > _MANY
    ):
        # A stated velocity settles that there is a peak, unless all the stars are in it.
        insisted = stated is not None and (
            abs(stated - clean.parameters[SYSTEMIC]) > 2 * observed or observed > HOTTEST_DWARF
        )
        too_hot = along_the_sight and small and observed > HOTTEST_DWARF
        if insisted or best.log_evidence - clean.log_evidence > (_WEAK if too_hot else CLEAR):
            chosen = best
    return chosen if searched.value.size == stars.value.size else refitted(stars, chosen)


def refitted(stars: Velocities, peak: Peak) -> Peak:
    """The same peak, fitted to other stars or to slightly changed velocities."""
    if peak.parameters.size == CLEAN:
        return fit_peak(stars, peak.parameters)
    widths = np.exp(peak.parameters[[mixture.NARROW_LOG_WIDTH, mixture.WIDE_LOG_WIDTH]])
    return fit_peak(stars, peak.parameters, widths)


def significance(stars: Velocities, peak: Peak) -> float:
    """How much the peak raises ln of the likelihood, over its own foreground alone."""
    outliers = mixture.outlier_density(stars.value, stars.error, peak.parameters)
    foreground, _ = mixture.other_density(stars.value, stars.error, outliers, peak.parameters)
    return float(stars.weight @ np.log(stars.likelihood(peak.parameters).value / foreground))


def second_peak(stars: Velocities, peak: Peak) -> tuple[float, float] | None:
    """The velocity and the number of stars of a clear second cold peak, if there is one."""
    stars = stars.at_most(_MOST_SEARCHED)
    found = stars.likelihood(peak.parameters)
    apart = np.abs(stars.value - peak.parameters[SYSTEMIC]) > 3 * np.hypot(
        np.exp(peak.parameters[LOG_DISPERSION]), np.median(stars.error)
    )
    if not apart.any():
        return None
    velocities = np.sort(stars.value[apart])[:: 1 + apart.sum() // (2 * _MOST_TRIAL_VELOCITIES)]
    best_gain, best = CLEAR, None
    fewest = max(FEWEST_STARS, _LEAST_SECOND_PEAK * found.membership.sum())
    for dispersion in _TRIAL_DISPERSIONS[:2]:
        variance = dispersion**2 + stars.error**2
        ratio = mixture.gaussian(stars.value - velocities[:, None], variance) / found.value
        for share in _TRIAL_SHARES:
            total = 1 - share + share * ratio
            in_peak = share * ratio / total
            gains = np.log(total) @ stars.weight * (in_peak.sum(axis=1) >= fewest)
            if gains.max() > best_gain:
                best_gain, members = gains.max(), in_peak[np.argmax(gains)]
                best = float(np.average(stars.value, weights=members)), float(members.sum())
    return best
