"""The result of sampling, its convergence checks, and the quantities estimated from it."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .. import checks
from ..checks import Array, FilePath
from ..model.custom_potentials import FixedTable
from ..model.findings import Finding, not_among
from ..model.model import BasePotential, Model, RadialProfiles
from ..model.observations import Observations
from ..model.quantities import PROBABILITIES, Derived
from . import migration, storage
from .encoding import saved_as
from .estimate import Estimate, chain_length
from .fit import Fit, membership_of
from .result import Evaluated, Result, evaluated
from .summary import UPPER_LIMIT

ENOUGH_DRAWS = 50  # effective draws that pin a standard deviation to about a tenth
HIGHEST_RHAT = 1.05
MOST_DIVERGENCES = 0.02  # of the draws
TOO_SHORT = "This chain is too short to trust"
_TINY = 1e-12  # a probability that is as good as 0
_FEWEST_TO_DIAGNOSE = 8  # four in each half of a chain
# The findings of a fit that no longer apply to a parameter that a chain gives another prior.
_ABOUT_A_PRIOR = {
    "at-lowest-value",
    "degenerate-parameters",
    "prior-bound",
    "prior-conflict",
    "unmeasured-parameter",
}


@saved_as(
    "fit draws snapshots acceptance settings thin state narrowing own_findings moments",
    upgrade=migration.chain,
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chain(Result):
    """Draws from the posterior, as `m2m.sample` and `schwarzschild.sample` return them.

    Print it to see whether it is `trusted`, its `summary` and any serious `findings`. `explain`
    gives the priors and the checks of convergence. `chain[name]` gives the draws of one parameter,
    and `estimate` and `profiles` give those of other quantities. You do not make a Chain yourself.

    Parameters
    ----------
    fit : Fit
        The fit that was sampled, which holds the data and the best model.
    draws : dict of str to ndarray
        The draws of each sampled parameter in its own unit, and of "chi2", each of shape
        (chains, draws). "chi2" compares each draw's model with the observed data. The warm-up is
        not included.
    snapshots : dict of str to ndarray
        The particles at every `thin`-th draw. The keys are "z", "vz" and the weights "w" for a
        disc, and otherwise "position", "velocity" and "w". Each array has the axes
        (chains, kept draws), followed by those of the particles' own array.
    acceptance : dict of str to float
        For each sampled parameter, the fraction of the proposals that were accepted. If the draws
        are independent refits to resampled data, it is the fraction of the refits that converged.
    settings : dict
        The sampler's options by name, whether given or chosen, with the "priors" and the "seed".
        The No-U-Turn sampler adds "divergences", the number of draws whose trajectory diverged.
    thin : int
        The number of draws from one snapshot of the particles to the next.
    state : dict of str to ndarray
        For internal use: what is needed to resume the chain from a checkpoint.
    narrowing : dict of str to float
        For each sampled parameter, the width of its posterior at the mode divided by the width of
        its prior. It is empty for the Gibbs sampler.
    own_findings : tuple of Finding
        For internal use: what the sampler itself found. `findings` has these and all the others.
    moments : dict of str to ndarray
        For internal use: what each draw's `profiles` and `membership` are computed from.

    See Also
    --------
    sample : Make a chain.
    load : Read a saved chain.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
    >>> chain = m2m.sample(fit, draws=50, rng=2)
    >>> list(chain.draws)
    ['zsun', 'omega', 'chi2']
    >>> print(f"{chain['omega'].std():.1f}")
    0.1
    >>> chain.trusted
    True
    """

    fit: Fit
    draws: dict[str, Array]
    snapshots: dict[str, Array]
    acceptance: dict[str, float]
    settings: dict[str, Any]
    thin: int = 1
    state: dict[str, Array] = field(default_factory=dict)  # what resuming needs
    narrowing: dict[str, float] = field(default_factory=dict)
    own_findings: tuple[Finding, ...] = ()
    moments: dict[str, Array] = field(default_factory=dict)  # what each draw's profiles follow from

    _value_heading = "median"

    def __getitem__(self, name: str) -> Array:
        """Get the draws of one quantity, as in `chain["omega"]`.

        Parameters
        ----------
        name : str
            A sampled parameter, "chi2", or a key of `snapshots` such as "w" for the weights.

        Returns
        -------
        ndarray
            For a parameter or "chi2", the shape is (chains, draws). For an array of the particles,
            it is (chains, kept draws), followed by that array's own shape.
        """
        checks.known("quantity", [name], [*self.draws, *self.snapshots])
        return (self.draws | self.snapshots)[name]

    def save(self, path: FilePath) -> None:
        """Save the chain, with its fit and data, to a netCDF file that `m2m.load` reads.

        ArviZ can open the same file.

        Parameters
        ----------
        path : str or path-like
            The file to write, such as "chain.nc", in a folder that exists. An existing file is
            replaced, but is left intact if the writing fails, as it does on a full disk.
        """
        storage.write(path, self, self.fit.data, self.draws)

    def models(self) -> Iterator[Model]:
        """Iterate over the models of the draws whose particles were kept.

        Yields
        ------
        Model
            The particles, weights and parameters of every `thin`-th draw, one chain after another.
        """
        fitted = self.fit.model
        for chain, kept in np.ndindex(self.snapshots["w"].shape[:2]):
            arrays = (self.snapshots[key][chain, kept] for key in fitted.particles.fields)
            values = {
                name: draws[chain, kept * self.thin]
                for name, draws in self.draws.items()
                if name in fitted.parameters
            }
            yield fitted.with_parameters(**values).with_particles(*arrays)

    def potentials(self) -> Iterator[BasePotential]:
        """Iterate over the potentials of all the draws, whatever `thin` is.

        Yields
        ------
        Potential
            The potential with one draw's parameters, one chain after another.
        """
        fitted, geometry = self.fit.model.potential, self.fit.model.geometry
        drawn = {name: x for name, x in self.draws.items() if name in fitted.parameters}
        for at in np.ndindex(self["chi2"].shape):
            potential = fitted.with_parameters(**{name: x[at] for name, x in drawn.items()})
            if self.moments and isinstance(geometry, RadialProfiles):
                potential = geometry.with_self_gravity(potential, self._moments_at(at))
            yield potential

    def _moments_at(self, chain_and_draw: tuple[int, ...]) -> dict[str, Array]:
        return {key: x[chain_and_draw] for key, x in self.moments.items()}

    def profiles(self, r: ArrayLike, *, population: int | str = 0) -> dict[str, Estimate]:
        """Estimate the radial profiles of a sphere or a galaxy, with their uncertainties.

        Every draw is used, except that a chain from the Gibbs sampler uses every `thin`-th draw.
        A galaxy's profiles are means over spherical shells. A disc has no radial profiles.

        Parameters
        ----------
        r : float or array_like of shape (n,)
            Radii in three dimensions (not projected), in kpc or as a Quantity. With a single
            number, the results have no axis of length n.
        population : int or str, default 0
            The population of stars to describe: its number, or a name from
            `chain.fit.data.population_names`.

        Returns
        -------
        dict of str to Estimate
            Each value has a `mean`, `std` and `median` of shape (n,), an `interval(probability)` of
            shape (2, n), and the `draws`, of shape (chains, draws, n). The keys are:

            - "tracer_density": the density of the stars, in weight per kpc³.
            - "radial_dispersion", "tangential_dispersion": the velocity dispersions in km/s. The
              tangential dispersion is along one axis.
            - "anisotropy": Binney's β, which is 0 for isotropic orbits, 1 for radial orbits, and
              negative for tangential orbits.
            - "mass": the total mass within `r`, in M☉.
            - "density", for a sphere only: the total mass density, in M☉/pc³.
            - For a galaxy only: "dark_share", the fraction of the mass within `r` that is dark;
              "circular_speed" in the equatorial plane and the mean "rotation", both in km/s; and
              "vertical_anisotropy", which is 1 - σ_z² / σ_R².

        Examples
        --------
        >>> data = m2m.datasets.m4()
        >>> model = m2m.Model.guess(data, n=500, rng=1)
        >>> fit = m2m.fit(model, data, free=["stellar_mass"])
        >>> chain = m2m.sample(fit, draws=5, rng=2)  # far too few draws to quote
        >>> mass = chain.profiles([0.001, 0.002, 0.004])["mass"]
        >>> mass.median.shape, mass.interval(0.95).shape
        ((3,), (2, 3))
        """
        if isinstance(population, str):
            checks.known("population", [population], self.fit.data.population_names)
            population = self.fit.data.population_names[population]
        shape = self["chi2" if self.moments else "w"].shape[:2]
        if self.moments:
            geometry = self.fit.model.radial_profiles
            rows = [
                geometry.profiles(self._moments_at(at), potential, r, population)
                for at, potential in zip(np.ndindex(shape), self.potentials(), strict=True)
            ]
        else:
            rows = [model.profiles(r, population=population) for model in self.models()]
        return {
            key: Estimate(np.reshape([row[key] for row in rows], (*shape, *np.shape(rows[0][key]))))
            for key in rows[0]
        }

    def estimate(self, quantity: Callable[..., ArrayLike]) -> Estimate:
        """Estimate any function of the potential, such as a mass, with its uncertainty.

        Parameters
        ----------
        quantity : callable
            A function that takes a potential and returns a plain number or an array. It is called
            for every draw. Examples are `lambda p: p.density(0)` for a disc, and
            `lambda p: p.mass_within(0.3)` for a sphere or a galaxy. A plain height or radius is in
            kpc, whatever the unit of your file was.

        Returns
        -------
        Estimate
            An object that prints as a table. Its members are in the unit that `quantity` returns,
            and summarise all the chains together:

            - `mean`, `std` and `median`: numbers, or arrays of the quantity's shape.
            - `interval(probability=0.68)`: the lower and upper ends of the central interval that
              holds this fraction of the draws, as an array whose first axis has the length 2.
            - `draws`: every value, in the shape (chains, draws) followed by the quantity's shape.
            - `caveats`: the messages of any warnings that `quantity` raised, as a tuple. Each
              warning is also given once, with the number of draws that raised it.

        Examples
        --------
        The mass density at the Galaxy's mid-plane in M☉/pc³, from F dwarfs in Gaia DR1:

        >>> data = m2m.datasets.gaia_f_stars()
        >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
        >>> chain = m2m.sample(fit, draws=50, rng=2)
        >>> density = chain.estimate(lambda potential: potential.density(0))
        >>> print(f"{density.mean:.1f}")
        0.1
        >>> low, high = density.interval(0.95)
        >>> print(low < density.median < high)
        True
        """
        values, raised = [], Counter[tuple[str, type[Warning]]]()
        for potential in self.potentials():
            with warnings.catch_warnings(record=True, action="always") as caught:
                values.append(quantity(potential))
            raised.update({(str(warning.message), warning.category) for warning in caught})
        caveats = []
        for (message, category), draws in raised.items():
            caveats.append(f"This concerns {draws:,} of the {len(values):,} draws. {message}")
            checks.warn(caveats[-1], category)
        array = np.array(values, dtype=float)
        notes = [f"The chain is not trusted. {finding.text}" for finding in self._serious]
        if self.mass_status == UPPER_LIMIT:
            notes.append(
                "These data give only an upper limit on the mass. For any quantity that grows with "
                "the mass, quote the one-sided 95% limit, which is interval(0.9)[1]."
            )
        if not self.draws.keys() & self.fit.model.potential.parameters.keys():
            notes.append(
                "None of the potential's parameters was free, so these data have not measured this "
                "quantity. Name those parameters in free=, and fit and sample again."
            )
        by_chain = array.reshape(*self["chi2"].shape, *array.shape[1:])
        return Estimate(by_chain, tuple(caveats), tuple(notes))

    @property
    def membership(self) -> Array:
        """The probability that each star belongs to the cluster or dwarf, of shape (stars,).

        It is the mean over the draws. There is one value for each row that was given to
        `sphere.from_stars`, in the same order, with NaN for a row that has no position. For data
        that hold no list of stars, this raises a ValueError.
        """
        means = {key: x.mean(axis=(0, 1)) for key, x in self.moments.items()}
        return membership_of(self.fit.data, means)

    @property
    def _independent(self) -> bool:
        return self.settings.get("scheme") == "independent"

    @cached_property
    def ess(self) -> dict[str, float]:
        """The effective sample size (ESS) of each sampled parameter and of "chi2", by name.

        This is the number of independent draws that would be as informative as all the chains
        together, by the "bulk" estimate of ArviZ. About 50 fix a standard deviation to 10%. The
        value is NaN if a chain has fewer than 8 draws, or if the quantity never changes.
        """
        return self._diagnostic("ess")

    @cached_property
    def rhat(self) -> dict[str, float]:
        """The convergence statistic R-hat of each sampled parameter and of "chi2", by name.

        R-hat compares the spread between chains with the spread within them. It is near 1 if they
        agree, and above 1.05 a Markov chain is too short. This is the rank-normalised split R-hat,
        and a single chain is first cut in two. The value is NaN if a chain has fewer than 8 draws,
        or if the quantity never changes.
        """
        return self._diagnostic("rhat")

    def _diagnostic(self, which: str) -> dict[str, float]:
        from arviz_stats.base import array_stats

        result = {}
        for name, x in self.draws.items():
            usable = x.shape[1] >= _FEWEST_TO_DIAGNOSE and np.ptp(x) > 0
            if which == "rhat" and len(x) == 1:
                x = x[0, x.size % 2 :].reshape(2, x.size // 2)
            with np.errstate(divide="ignore", invalid="ignore"):
                result[name] = float(getattr(array_stats, which)(x)) if usable else np.nan
        return result

    @property
    def advice(self) -> str:
        """Why the sampling itself has failed and what to do, or "" if it passes the checks.

        A chain fails if a parameter's `ess` is below 50 or its `rhat` is above 1.05, or if over 2%
        of the sampler's trajectories or refits failed. Draws that are independent refits to
        resampled data are not judged by `ess` and `rhat`, and need only number 50. This is one of
        the `findings`. Use `trusted` to ask whether the chain has any serious finding at all.
        """
        return "".join(finding.text for finding in self.convergence_findings)

    @property
    def convergence_findings(self) -> list[Finding]:
        """At most one finding, since a sampler that fails also gives few independent draws."""
        cure = "Free fewer parameters, or give them narrower priors."
        if self.settings.get("divergences", 0) > MOST_DIVERGENCES * self["chi2"].size:
            cause = (
                "over 2% of the sampler's trajectories diverged, which means that the sampler "
                "could not follow a sharply curved part of the posterior"
            )
            return [Finding("biased-chain", f"This chain may be biased: {cause}. {cure}")]
        if self._independent and min(self.acceptance.values(), default=1) < 1 - MOST_DIVERGENCES:
            cause = (
                "each draw is a new fit to resampled data, and over 2% of those fits did not "
                "converge"
            )
            return [Finding("biased-chain", f"This chain may be biased: {cause}. {cure}")]
        if reasons := self._signs_of_being_short():
            text = (
                f"{TOO_SHORT}: {', and '.join(reasons)}. Its values and errors may be far off. "
                "Sample again with several times as many draws."
            )
            return [Finding("short-chain", text)]
        return []

    def _signs_of_being_short(self) -> list[str]:
        names = self._sampled or ["chi2"]
        if self._independent:  # by construction, so chance alone would move the ESS and R-hat
            few = names if self["chi2"].size < ENOUGH_DRAWS else []
            apart = []
        else:
            few = [name for name in names if not self.ess[name] >= ENOUGH_DRAWS]
            apart = [name for name in names if self.rhat[name] > HIGHEST_RHAT]
        reasons = []
        if few:
            reasons.append(
                f"it has fewer than {ENOUGH_DRAWS} effectively independent draws of "
                f"{', '.join(few)}"
            )
        if apart:
            reasons.append(
                f"different parts of the run disagree on {', '.join(apart)} "
                f"(R-hat > {HIGHEST_RHAT})"
            )
        return reasons

    # What a `Result` needs

    @property
    def _sampled(self) -> list[str]:
        return [name for name in self.draws if name != "chi2"]

    @property
    def _model_and_data(self) -> tuple[Model, Observations]:
        return self.fit.model, self.fit.data

    @cached_property
    def _diagnosed(self) -> tuple[Finding, ...]:
        """The fit's findings and the sampler's, each once.

        A finding on a parameter's prior lapses if the chain gives that parameter another prior, for
        the sampler has then judged it afresh. Holding a parameter fixed cures its being unmeasured.
        """
        priors, of_the_fit = self.settings.get("priors", {}), self.fit.settings["priors"]
        with_new_priors = {k for k in priors if not _same_prior(priors[k], of_the_fit.get(k))}

        def has_lapsed(finding: Finding) -> bool:
            if finding.code == "unmeasured-parameter" and {*finding.names} - self.draws.keys():
                return True
            return finding.code in _ABOUT_A_PRIOR and bool(with_new_priors & {*finding.names})

        inherited = [finding for finding in self.fit._diagnosed if not has_lapsed(finding)]
        return *inherited, *not_among(self.own_findings, inherited), *self.convergence_findings

    @cached_property
    def derived(self) -> list[Derived]:
        """Those of the fit, unless there are no draws, or no code to evaluate them with."""
        potential = self.fit.model.potential
        tables = [k for k, term in enumerate(potential.terms) if isinstance(term, FixedTable)]
        lacks_code = any(k in tables and x in self.draws for x, (k, _) in potential.owners.items())
        return [] if lacks_code or not self["chi2"].size else self.fit.derived

    @cached_property
    def _evaluated(self) -> dict[str, Evaluated]:
        potentials = list(self.potentials())
        return {quantity.name: evaluated(quantity, potentials) for quantity in self.derived}

    def derived_draws(self, name: str) -> Array:
        """The draws of one of the `derived` quantities, of shape (chains, draws)."""
        return self._evaluated[name].values.reshape(self["chi2"].shape)

    def _parameter_quantiles(self) -> dict[str, Array]:
        names = self._sampled if self["chi2"].size else []
        return {name: np.quantile(self[name], PROBABILITIES) for name in names}

    def _derived_quantiles(self, quantity: Derived) -> Array:
        return np.quantile(self.derived_draws(quantity.name), PROBABILITIES)

    def _widths_of_draws(self) -> Mapping[str, float]:
        """Half of the draws' 68% interval, in the coordinate whose prior is a unit Gaussian."""
        widths = {}
        for name, prior in self.settings.get("priors", {}).items() if self["chi2"].size else ():
            probabilities = prior.cdf(np.quantile(self[name], [0.16, 0.84]))
            widths[name] = float(np.ptp(ndtri(np.clip(probabilities, _TINY, 1 - _TINY))) / 2)
        return widths

    def _title(self) -> str:
        return f"Chain ({self.fit.method}): {chain_length(*self['chi2'].shape)}"

    def _diagnostics(self) -> tuple[list[list[str]], list[str]]:
        table = [["quantity", "mean", "sd", "acceptance", "ESS", "R-hat"]]
        for name, x in self.draws.items() if self["chi2"].size else ():
            accepted = f"{self.acceptance[name]:.2f}" if name in self.acceptance else ""
            checked = f"{self.ess[name]:.0f}", f"{self.rhat[name]:.2f}"
            table.append([name, f"{x.mean():.3g}", f"{x.std():.2g}", accepted, *checked])
        if self._independent:
            columns = (
                "Each draw is an independent fit to resampled data, and acceptance is the fraction "
                "that converged. So the effective sample size (ESS) and R-hat vary only by chance."
            )
        else:
            columns = (
                f"ESS is the effective number of independent draws, and should be {ENOUGH_DRAWS} "
                "or more. R-hat compares different parts of the run, and should be "
                f"{HIGHEST_RHAT} or less."
            )
        if self.settings.get("scheme") == "paper":
            chi2 = "chi2 compares each draw with the observed data, and includes particle noise."
        else:
            chi2 = (
                "chi2 compares each draw's orbit-averaged model with the observed data. It is "
                "normally higher than the fit's, since the draws scatter around the best model."
            )
        return self._with_units(table), [columns, chi2, *self.fit.about()]


def _same_prior(one: Any, other: Any) -> bool:
    """Whether two distributions have the same quantiles, to within rounding."""
    if other is None:
        return False
    these, those = one.ppf(PROBABILITIES), other.ppf(PROBABILITIES)
    return bool(np.allclose(these, those, rtol=0, atol=1e-4 * np.ptp(these)))
