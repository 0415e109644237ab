"""The result of a fit."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..sphere import star_results
from . import diagnosis, storage
from .encoding import saved_as
from .report import Report


@saved_as(
    "model start data chi2 predicted history settings converged method errors narrowing caveats "
    "notes details quantiles"
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Report):
    """A fitted `model`, with the `data` and the `start` that it came from.

    `chi2` and `predicted` (at all points) are means over the orbits. `history` has thinned arrays
    of "time" (or the iteration), "chi2", each free parameter, and a few "weights". `settings` has
    every option, chosen or given; its "free" runs over the names of the free parameters.
    `converged` is None if the number of steps was given. `method` is "m2m" or "schwarzschild".

    A fit that finds a posterior's mode has each free parameter's `errors` from the curvature
    there, and its `narrowing`: the share of its prior's width that the data leave. `caveats` are
    the reasons that it gave not to trust it. `notes` are findings that need no action, such as a
    fitted background.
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
    details: dict[str, Array] = field(default_factory=dict)
    quantiles: dict[str, Array] = field(default_factory=dict)  # of what the printed form leads with

    @property
    def residuals(self) -> Array:
        """(data - model) / error at all points, or for counts the signed root of the deviance.

        A single star's is its offset from the systemic velocity, over the model's dispersion and
        its own error together. It is NaN if the star is probably no member.
        """
        gaussian = (self.data.value - self.predicted) / self.data.error
        residuals = np.where(
            self.data.counted, -self.data.scaled_residuals(self.predicted), gaussian
        )
        for k, (c, part) in enumerate(zip(self.data, self.data.split(residuals), strict=True)):
            if c.individual:
                part[:] = star_results.residuals(c, self.details, k)
        return residuals

    @property
    def membership(self) -> Array:
        """The probability that each star given to `sphere.from_stars` is a member, in their order.

        A row with no position has NaN. The rows of several joined lists follow one another.
        """
        return star_results.membership(self.data, self.details)

    @property
    def chi2_by_constraint(self) -> list[float]:
        """Each constraint's χ², without particle noise."""
        return diagnosis.chi2_by_constraint(self.data, self.predicted)

    @property
    def at_mode(self) -> bool:
        """Whether this solves a stated problem, and is not just where the steps stopped."""
        return self.method != "m2m" or "automatic_priors" in self.settings

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `m2mlib.load` reads. A failure leaves any old file whole."""
        storage.write(path, self, self.data)

    def _report(self) -> tuple[str, list[list[str]]]:
        state = {None: "", True: ", converged", False: ", NOT converged"}[self.converged]
        title = f"Fit ({self.method}): χ² = {self.chi2:.3g} for {self.predicted.size} points{state}"
        averaged = self.data.chi2(self.predicted)
        if self.chi2 > 1.5 * averaged + self.predicted.size / 2:
            title += f" (χ² = {averaged:.3g} without the particle noise)"
        rows, sliding = [["parameter", "start", "fitted"]], self.model.geometry.sliding
        for name, value in self.model.parameters.items():
            if name in self.settings["free"]:
                error = f" ± {self.errors[name]:.2g}" if name in self.errors else ""
                rows.append([name, f"{self.start.parameters[name]:.3g}", f"{value:.3g}{error}"])
            elif (
                value
                or (name == sliding and self.model.lower_bounds[name])
                or name not in self.model.observer
            ):
                rows.append([name, f"{value:.3g}", "fixed"])
        totals = (f"{model.particles.w.sum():.3g}" for model in (self.start, self.model))
        return title, [*rows, ["total weight", *totals]]

    def _headline(self) -> list[str]:
        return self.model.geometry.headline(
            self.data, self.model.distance, self.quantiles, sampled=False
        )

    def _weights_note(self) -> str:
        prior = self.settings["weight_prior"]
        if prior is None:
            return "Prior on the weights: flat."
        if self.at_mode:
            return f"Prior on f: {prior}, about a rough fit."
        return f"Prior on the weights: {type(prior).__name__}, about the starting ones."

    def _notes(self) -> list[str]:
        parts = zip(self.data.names, self.chi2_by_constraint, self.data, strict=True)
        each = ", ".join(f"{name} {chi2:.1f} ({len(c)} points)" for name, chi2, c in parts)
        return [
            f"Orbit-averaged χ²: {each}.",
            self._weights_note(),
            *diagnosis.prior_notes(self.settings, self.narrowing),
            *[diagnosis.FROM_THE_START] * (not self.at_mode),
            *diagnosis.closing_lines(self.data, self.notes, self.caveats),
        ]
