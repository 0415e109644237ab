"""The velocities of single stars, each of which is fitted by its own likelihood."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from .. import checks
from ..checks import Array
from ..model.constraints import TopHat
from . import mixture
from .constraints import Constraint
from .mixture import LOG_DISPERSION, LOG_ODDS, SYSTEMIC

EXACT = 1e-6  # km/s: the error that stands for none
_RING_WIDTH = 0.3  # of a star's radius: the ring in which a snapshot's particles are compared to it
_PARTICLE_BLUR = 0.2  # in dispersions: the width that each of those particles is given
_DISPERSION_TRIALS = 120
_MEAN_TRIALS = np.linspace(-3.5, 3.5, 15)  # in standard errors of the mean
# The trials of ln σ reach this many errors below and above its estimate.
_ERRORS_BELOW, _ERRORS_ABOVE = 10.0, 7.0
_UNRESOLVED = 0.01  # of the observed spread: a dispersion below it is as good as none


class DispersionLikelihood(NamedTuple):
    """The likelihood of the dispersion σ of Gaussian members, at trials that are even in ln σ."""

    trials: Array
    log_likelihood: Array

    def quantile(self, probability: Any, *, lowest_log_uniform: float | None = None) -> Any:
        """A quantile of the posterior of σ.

        The prior is flat in σ, or if `lowest_log_uniform` is given, flat in ln σ above that value.
        """
        prior = self.trials if lowest_log_uniform is None else self.trials >= lowest_log_uniform
        posterior = prior * np.exp(self.log_likelihood - self.log_likelihood.max()) + 1e-300
        below = (np.cumsum(posterior) - posterior / 2) / posterior.sum()
        return np.interp(probability, below, self.trials)

    @property
    def is_resolved(self) -> bool:
        """Whether σ = 0 is ruled out, at about two standard deviations."""
        return bool(self.log_likelihood.max() - self.log_likelihood[0] > 2)


@dataclass(frozen=True, eq=False, repr=False)
class StarVelocities(Constraint):
    """One `component` of the velocity of each star, at its projected radius `R` in kpc.

    `mixture.py` has the likelihood. The model's prediction for a star is that likelihood.

    Attributes
    ----------
    value, error : ndarray, shape (stars,)
        In km/s. The system's mean velocity is still in them, but its perspective is not.
    weight : ndarray, shape (stars,)
        How much each star counts: the membership that was given, or 1.
    log_odds : ndarray, shape (stars,)
        Each star's own log odds of membership, from its radius and any proper motion.
    rough : ndarray
        The parameters of the mixture that fits best if the members are Gaussian. A fit starts
        from them, and its χ² is measured from that mixture's likelihood.
    """

    _: KW_ONLY
    weight: Any = 1.0
    log_odds: Any = 0.0
    rough: Any = None

    power, per_star, individual, symbol = 0, True, True, "$v_c$"

    def __post_init__(self) -> None:
        radii = checks.vector("StarVelocities R", self.R, checks.LENGTH)
        checks.require("R", radii, radii > 0, "positive")
        checks.set_frozen(self, kernel=TopHat(_RING_WIDTH * radii))
        super().__post_init__()
        weight = checks.vector("weight", self.weight, size=len(self))
        checks.require("weight", weight, (weight > 0) & (weight <= 1), "above 0, and at most 1")
        rough = checks.vector("rough", self.rough)
        if rough.size not in mixture.SIZES:
            raise ValueError(
                f"The model of these stars' members and foreground has {rough.size} parameters "
                "(the columns mixture_0, mixture_1, ... of a saved table), but that number must "
                f"be one of {mixture.SIZES}. Make the data again with sphere.from_stars."
            )
        log_odds = checks.vector("log_odds", self.log_odds, size=len(self))
        checks.set_frozen(self, weight=weight, log_odds=log_odds, rough=rough)

    @property
    def units(self) -> checks.Units:  # type: ignore[override]
        return checks.VELOCITY

    @property
    def has_foreground(self) -> bool:
        """Whether a foreground is fitted, and not just a few outliers."""
        return self.rough.size > mixture.CLEAN

    @cached_property
    def outliers(self) -> Array:
        """The outliers' density at each star's velocity."""
        return mixture.outlier_density(self.value, self.error, self.rough)

    @cached_property
    def rough_likelihood(self) -> mixture.Likelihood:
        """Each star's likelihood in the `rough` mixture."""
        return mixture.with_gaussian_members(self.value, self.error, self.log_odds, self.rough)

    @property
    def members(self) -> Array:
        """How much each star counts as a member, in the `rough` mixture."""
        return self.weight * self.rough_likelihood.membership

    @cached_property
    def mean_error(self) -> float:
        """The standard error of the members' mean velocity, [Σ members / (σ² + error²)]^-1/2."""
        variance = np.exp(2 * self.rough[LOG_DISPERSION]) + self.error**2
        return float(np.sum(self.members / variance) + 1e-12) ** -0.5

    @property
    def member_radii(self) -> tuple[float, float]:
        """The range of radii in which the model has to follow these stars' velocities closely.

        It runs from the innermost star, or 1/30 of the members' median radius if that is larger,
        to the outermost star that may be a member.
        """
        typical = np.quantile(self.R, 0.5, weights=self.members, method="inverted_cdf")
        outermost = self.R[self.members > 0.01].max(initial=typical)
        return max(self.R.min(), typical / 30), float(outermost)

    def deviances(self, predicted: Array) -> Array:
        """-2 ln(L / L_rough) + 1, times the weight: 1 a star for a fit as good as the rough one."""
        return self.weight * (1 - 2 * np.log(predicted / self.rough_likelihood.value))

    @cached_property
    def _rough_terms(self) -> tuple[Array, Array]:
        """π and (1 - π) p_other of each star, in the `rough` mixture."""
        other, _ = mixture.other_density(self.value, self.error, self.outliers, self.rough)
        member_fraction = expit(self.rough[LOG_ODDS] + self.log_odds)
        return member_fraction, (1 - member_fraction) * other

    def _likelihood_for(self, member_density: Array) -> Array:
        """L = π p_member + (1 - π) p_other, with π and p_other held as in the `rough` mixture."""
        member_fraction, other_term = self._rough_terms
        return member_fraction * member_density + other_term + 1e-300

    def of_velocity(self, v: Array) -> Array:
        """Each star's likelihood if the members all had the velocity ±v of one particle."""
        variance = self.error**2 + (_PARTICLE_BLUR * np.exp(self.rough[LOG_DISPERSION])) ** 2
        offsets = self.value - self.rough[SYSTEMIC]
        return self._likelihood_for(mixture.gaussian_pair(offsets, v, variance))

    @cached_property
    def dispersion_likelihood(self) -> DispersionLikelihood:
        """L(σ) = ∫ Π L_star dv₀, for Gaussian members whose dispersion is σ and whose mean is v₀.

        The rest of the mixture is held at `rough`. On the sky v₀ is known, so there is no integral.
        """
        count = max(self.members.sum(), 1.0)
        sigma = np.exp(self.rough[LOG_DISPERSION])
        observed = self.mean_error * np.sqrt(count)  # the dispersion and a typical error together
        log_error = 1 / np.sqrt(2 * count)  # of that observed spread
        lowest = sigma * np.exp(-_ERRORS_BELOW * log_error * (observed / sigma) ** 2)
        highest = observed * np.exp(_ERRORS_ABOVE * log_error)
        if self.has_foreground:  # very hot members would pass for foreground, so L never reaches 0
            narrow = np.exp(self.rough[mixture.NARROW.log_width])
            highest = min(highest, max(2.5 * observed, narrow / mixture.LEAST_FOREGROUND_WIDTH))
        trials = np.geomspace(max(lowest, _UNRESOLVED * observed), highest, _DISPERSION_TRIALS)

        offsets = self.value - self.rough[SYSTEMIC]
        log_likelihood = []
        for trial in trials:
            variance = trial**2 + self.error**2
            means, log_spacing = np.zeros((1, 1)), 0.0
            if self.component == "los":
                mean_error = np.sum(self.members / variance + 1e-12) ** -0.5
                means, log_spacing = mean_error * _MEAN_TRIALS[:, None], np.log(mean_error)
            each_star = self._likelihood_for(mixture.gaussian(offsets - means, variance))
            log_likelihood.append(logsumexp(np.log(each_star) @ self.weight) + log_spacing)
        return DispersionLikelihood(trials, np.array(log_likelihood))
