"""The result of sampling, its convergence checks, and the quantities estimated from it."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, FilePath
from ..model.interfaces import QUANTILES, Headline
from ..model.model import BasePotential, Model, RadialProfiles
from . import storage
from .encoding import saved_as
from .fit import FROM_THE_START, Fit, closing_lines, membership_of, prior_notes
from .report import Report

_DRAWS = 0, 1  # the axes of the chains and their draws


def _length(chains: int, draws: int) -> str:
    """The size of a sample in words, such as "2 chains of 100 draws"."""
    return f"{chains} chain{'s' * (chains != 1)} of {draws} draw{'s' * (draws != 1)}"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Report):
    """The posterior of a derived quantity, as `Chain.estimate` and `Chain.profiles` return it.

    Print it for a table with one row for each element of the quantity. `mean`, `std`, `median` and
    `interval` summarise the draws of all the chains together, in the quantity's own unit.

    Parameters
    ----------
    draws : ndarray, shape (chains, draws, ...)
        The quantity at every draw. Any further axes are those of the quantity itself.
    caveats : tuple of str
        The warnings that were raised while the quantity was computed.
    notes : tuple of str
        Remarks on the chain that the draws come from, which are printed below the table.
    """

    draws: Array
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def mean(self) -> float | Array:
        """The mean of the draws: a number, or an array of the quantity's shape."""
        return self.draws.mean(axis=_DRAWS)

    @property
    def std(self) -> float | Array:
        """The standard deviation of the draws: a number, or an array of the quantity's shape."""
        return self.draws.std(axis=_DRAWS)

    @property
    def median(self) -> float | Array:
        """The median of the draws: a number, or an array of the quantity's shape."""
        return np.median(self.draws, axis=_DRAWS)

    def interval(self, probability: float = 0.68) -> Array:
        """Find the central credible interval of the quantity.

        Parameters
        ----------
        probability : float, default 0.68
            The fraction of the draws that lie in the interval, between 0 and 1.

        Returns
        -------
        ndarray, shape (2, ...)
            The lower and the upper end. Any further axes are those of the quantity.
        """
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, but is {probability}.")
        return np.quantile(self.draws, [(1 - probability) / 2, (1 + probability) / 2], axis=_DRAWS)

    def _report(self) -> tuple[str, list[list[str]]]:
        rows = [["mean", "sd", "median", "68% interval", "95% interval"]]
        columns = self.mean, self.std, self.median, *self.interval(), *self.interval(0.95)
        for mean, std, median, a, b, c, d in zip(*map(np.ravel, columns), strict=True):
            spans = f"{a:.3g} to {b:.3g}", f"{c:.3g} to {d:.3g}"
            rows.append([f"{mean:.3g}", f"{std:.2g}", f"{median:.3g}", *spans])
        return f"Estimate from {_length(*self.draws.shape[:2])}", rows

    def _notes(self) -> list[str]:
        return [*self.notes, *(f"WARNING: {caveat}" for caveat in self.caveats)]


ENOUGH_DRAWS = 50  # effective draws that pin a standard deviation to about a tenth
HIGHEST_RHAT = 1.05
MOST_DIVERGENCES = 0.02  # of the draws
TOO_SHORT = "This chain is too short to trust"
_FEWEST_TO_DIAGNOSE = 8  # four in each half of a chain


@saved_as("fit draws snapshots acceptance settings thin state narrowing caveats moments notes")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chain(Report):
    """Draws from the posterior, as `m2m.sample` and `schwarzschild.sample` return them.

    Print it to see each parameter's mean and standard deviation, the checks of convergence, the
    priors and any warnings. `chain[name]` gives the draws of one parameter, and `estimate` and
    `profiles` give those of derived quantities. You do not make a Chain yourself.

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
    caveats : tuple of str
        The reasons not to trust the result, such as a poor fit or a parameter that the data cannot
        measure. Whether the chain is long enough is a separate matter, which `advice` reports.
    notes : tuple of str
        Findings that need no action, such as the level of a fitted background.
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
    >>> chain.advice  # empty, so the chain is long enough
    ''
    """

    fit: Fit
    draws: dict[str, Array]
    snapshots: dict[str, Array]
    acceptance: dict[str, float]
    settings: dict[str, Any]
    thin: int = 1
    state: dict[str, Array] = field(default_factory=dict)  # what resuming needs
    narrowing: dict[str, float] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    moments: dict[str, Array] = field(default_factory=dict)  # what each draw's profiles follow from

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
            replaced, but is left intact if the writing fails.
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
        notes = [self.advice] if self.advice else []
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

    @cached_property
    def measured(self) -> dict[str, Array]:
        """The draws of the quantities that are printed above the table, if there are any."""
        geometry, measure = self.fit.model.geometry, None
        if isinstance(geometry, Headline):
            measure = geometry.measure(self.fit.data, self.fit.model.distance)
        rows = list(map(measure, self.potentials())) if measure else []
        return {key: np.array([row[key] for row in rows]) for key in rows[0]} if rows else {}

    def _headline(self) -> list[str]:
        geometry = self.fit.model.geometry
        if not (self.measured and isinstance(geometry, Headline)):
            return []
        quantiles = {key: np.quantile(x, QUANTILES) for key, x in self.measured.items()}
        return geometry.headline(self.fit.data, self.fit.model.distance, quantiles, sampled=True)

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
        """Why the chain cannot be trusted yet and what to do, or "" if it passes the checks.

        A chain fails if a parameter's `ess` is below 50 or its `rhat` is above 1.05, or if over 2%
        of the sampler's trajectories or refits failed. Draws that are independent refits to
        resampled data are not judged by `ess` and `rhat`, and need only number 50.
        """
        names = [name for name in self.draws if name != "chi2"] or ["chi2"]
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
        if self.settings.get("divergences", 0) > MOST_DIVERGENCES * self["chi2"].size:
            return (
                "This chain may be biased: over 2% of the sampler's trajectories diverged, which "
                "means that the sampler could not follow a sharply curved part of the posterior. "
                "Free fewer parameters, or give them narrower priors."
            )
        if self._independent and min(self.acceptance.values(), default=1) < 1 - MOST_DIVERGENCES:
            return (
                "This chain may be biased: each draw is a new fit to resampled data, and over 2% "
                "of those fits did not converge. Free fewer parameters, or give them narrower "
                "priors."
            )
        if not reasons:
            return ""
        return (
            f"{TOO_SHORT}: {', and '.join(reasons)}. Its means and errors may be far off. "
            "Sample again with several times as many draws."
        )

    def _report(self) -> tuple[str, list[list[str]]]:
        chains, draws = self.draws["chi2"].shape
        title = f"Chain ({self.fit.method}): {_length(chains, draws)}"
        if self.advice:
            title += ", not to be trusted yet (see .advice)"
        rows = [["quantity", "mean", "sd", "acceptance", "ESS", "R-hat"]]
        for name, x in self.draws.items() if draws else ():
            accepted = f"{self.acceptance[name]:.2f}" if name in self.acceptance else ""
            checked = f"{self.ess[name]:.0f}", f"{self.rhat[name]:.2f}"
            rows.append([name, f"{x.mean():.3g}", f"{x.std():.2g}", accepted, *checked])
        return title, self.fit._with_units(rows)

    def _notes(self) -> list[str]:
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
        return [
            columns,
            chi2,
            self.fit._weights_note(),
            *prior_notes(self.settings, self.narrowing),
            *([] if self.fit.at_mode else [FROM_THE_START]),
            *closing_lines(self.fit.data, self.notes, self.caveats),
        ]
