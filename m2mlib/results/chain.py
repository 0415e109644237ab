"""The result of sampling, its convergence checks, and the quantities estimated from it."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..model.interfaces import QUANTILES, Headline
from ..model.model import Model, RadialProfiles
from . import storage
from .encoding import saved_as
from .fit import FROM_THE_START, Fit, closing_lines, membership_of, prior_notes
from .report import Report

_DRAWS = 0, 1  # the axes of the chains and their draws


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Report):
    """`draws` has the shape (chains, draws), followed by that of the quantity."""

    draws: Array
    caveats: tuple[str, ...] = ()  # the warnings that the quantity gave

    @property
    def mean(self) -> Any:
        return self.draws.mean(axis=_DRAWS)

    @property
    def std(self) -> Any:
        return self.draws.std(axis=_DRAWS)

    @property
    def median(self) -> Any:
        return np.median(self.draws, axis=_DRAWS)

    def interval(self, probability: float = 0.68) -> Array:
        """The ends of the central interval that holds this share of the draws."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, but is {probability}.")
        return np.quantile(self.draws, [(1 - probability) / 2, (1 + probability) / 2], axis=_DRAWS)

    def _report(self) -> tuple[str, list[list[str]]]:
        rows = [["mean", "sd", "median", "68% interval", "95% interval"]]
        columns = self.mean, self.std, self.median, *self.interval(), *self.interval(0.95)
        for mean, std, median, a, b, c, d in zip(*map(np.ravel, columns), strict=True):
            spans = f"{a:.3g} to {b:.3g}", f"{c:.3g} to {d:.3g}"
            rows.append([f"{mean:.3g}", f"{std:.2g}", f"{median:.3g}", *spans])
        chains, draws, *_ = self.draws.shape
        return f"Estimate from {chains} × {draws} draws", rows

    def _notes(self) -> list[str]:
        return [f"WARNING: {caveat}" for caveat in self.caveats]


ENOUGH_DRAWS = 50  # effective draws that pin a standard deviation to about a tenth
HIGHEST_RHAT = 1.05
MOST_DIVERGENCES = 0.02  # of the draws
TOO_SHORT = "This chain is too short to trust"
_FEWEST_TO_DIAGNOSE = 8  # four in each half of a chain


@saved_as("fit draws snapshots acceptance settings thin state narrowing caveats moments notes")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chain(Report):
    """Draws from the posterior around `fit`. `chain[name]` has the shape (chains, draws).

    `draws` has the sampled parameters and "chi2". `snapshots` has the particles' arrays, such as
    "w", at every `thin`-th draw, with the leading axes (chains, kept draws). `settings` has
    every option that was used, and the seed. `acceptance` has each parameter's share of accepted
    proposals. `caveats` and `notes` are as in Fit.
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
        """One of the `draws` or `snapshots`."""
        checks.known("quantity", [name], [*self.draws, *self.snapshots])
        return (self.draws | self.snapshots)[name]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `m2mlib.load` reads. A failure leaves any old file whole."""
        storage.write(path, self, self.fit.data, self.draws)

    def models(self) -> Iterator[Model]:
        """The model at each kept draw, one chain after another."""
        fitted = self.fit.model
        for chain, kept in np.ndindex(self.snapshots["w"].shape[:2]):
            arrays = (self.snapshots[key][chain, kept] for key in fitted.particles.fields)
            values = {
                name: draws[chain, kept * self.thin]
                for name, draws in self.draws.items()
                if name in fitted.parameters
            }
            yield fitted.with_parameters(**values).with_particles(*arrays)

    def potentials(self) -> Iterator[Any]:
        """The potential at every draw, kept or not, one chain after another."""
        fitted, geometry = self.fit.model.potential, self.fit.model.geometry
        drawn = {name: x for name, x in self.draws.items() if name in fitted.parameters}
        for at in np.ndindex(self["chi2"].shape):
            potential = fitted.with_parameters(**{name: x[at] for name, x in drawn.items()})
            if self.moments and isinstance(geometry, RadialProfiles):
                potential = geometry.with_self_gravity(potential, self._moments_at(at))
            yield potential

    def _moments_at(self, chain_and_draw: tuple[int, ...]) -> dict[str, Array]:
        return {key: x[chain_and_draw] for key, x in self.moments.items()}

    def profiles(self, r: Any, *, population: int | str = 0) -> dict[str, Estimate]:
        """The `Model.profiles` at radii `r`, each as `estimate` would give it.

        They cover every draw, or of a Gibbs chain those that were kept. `population` is a number,
        or one of the data's `population_names`.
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

    def estimate(self, quantity: Callable[[Any], Any]) -> Estimate:
        """Summarise a function of each draw's potential, such as `lambda p: p.density(0)`.

        The result has `mean`, `std`, `median`, `interval(probability)` and all the `draws`.
        If `quantity` warns, each warning is given once, with the number of draws that raised it.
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
        return Estimate(array.reshape(*self["chi2"].shape, *array.shape[1:]), tuple(caveats))

    @property
    def membership(self) -> Array:
        """As `Fit.membership`, but the mean over the draws."""
        means = {key: x.mean(axis=(0, 1)) for key, x in self.moments.items()}
        return membership_of(self.fit.data, means)

    @cached_property
    def measured(self) -> dict[str, Array]:
        """The draws of what the printed form leads with, if it leads with anything."""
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
        """The bulk effective sample size of each quantity: NaN if it cannot be estimated."""
        return self._diagnostic("ess")

    @cached_property
    def rhat(self) -> dict[str, float]:
        """The rank-normalised split R-hat of each quantity. A lone chain is first cut in two."""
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
        """Why this chain is too short to trust and what to do, or "" if it passes."""
        names = [name for name in self.draws if name != "chi2"] or ["chi2"]
        if self._independent:  # by construction, so chance alone would move the ESS and R-hat
            few = names if self["chi2"].size < ENOUGH_DRAWS else []
            apart = []
        else:
            few = [name for name in names if not self.ess[name] >= ENOUGH_DRAWS]
            apart = [name for name in names if self.rhat[name] > HIGHEST_RHAT]
        reasons = []
        if few:
            reasons.append(f"it has under {ENOUGH_DRAWS} independent draws of {', '.join(few)}")
        if apart:
            reasons.append(f"its parts disagree on {', '.join(apart)} (R-hat > {HIGHEST_RHAT})")
        if self.settings.get("divergences", 0) > MOST_DIVERGENCES * self["chi2"].size:
            return (
                "This chain may be biased: over 2% of its trajectories diverged, because the "
                "posterior is sharply curved. Free fewer parameters, or give them narrower priors."
            )
        if self._independent and min(self.acceptance.values(), default=1) < 1 - MOST_DIVERGENCES:
            return (
                "This chain may be biased: over 2% of its refits did not converge. Free fewer "
                "parameters, or give them narrower priors."
            )
        if not reasons:
            return ""
        return f"{TOO_SHORT}: {', and '.join(reasons)}. Ask for several times as many draws."

    def _report(self) -> tuple[str, list[list[str]]]:
        chains, draws = self.draws["chi2"].shape
        title = f"Chain ({self.fit.method}): {chains} × {draws} draws"
        if self.advice:
            title += ", not to be trusted yet (see .advice)"
        rows = [["quantity", "mean", "sd", "acceptance", "ESS", "R-hat"]]
        for name, x in self.draws.items() if draws else ():
            accepted = f"{self.acceptance[name]:.2f}" if name in self.acceptance else ""
            checked = f"{self.ess[name]:.0f}", f"{self.rhat[name]:.2f}"
            rows.append([name, f"{x.mean():.3g}", f"{x.std():.2g}", accepted, *checked])
        return title, rows

    def _notes(self) -> list[str]:
        noisy = self.settings.get("scheme") == "paper"
        which = "a mean over snapshots, with particle noise" if noisy else "orbit-averaged"
        return [
            f"chi2 is each draw's, against the real data, and is {which}.",
            self.fit._weights_note(),
            *prior_notes(self.settings, self.narrowing),
            *([] if self.fit.at_mode else [FROM_THE_START]),
            *closing_lines(self.fit.data, self.notes, self.caveats),
        ]
