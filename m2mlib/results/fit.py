"""The result of a fit."""

import os
from dataclasses import dataclass
from typing import Any

from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from . import storage
from .encoding import saved_as
from .report import Report


@saved_as("model start data chi2 predicted history settings converged method")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Report):
    """A fitted `model`, with the `data` and the `start` that it came from.

    `chi2` and `predicted` (at all points) are means over the last orbital period. `history` has
    thinned arrays of "time" (or the iteration), "chi2", each free parameter, and a few "weights".
    `settings` has every option that was used, chosen or given; its "free" runs over the names of
    the free parameters. `converged` is None if the number of steps was given. `method` is "m2m"
    or "schwarzschild".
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

    @property
    def residuals(self) -> Array:
        """(data - model) / error at all points."""
        return (self.data.value - self.predicted) / self.data.error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `m2mlib.load` reads. A failure leaves any old file whole."""
        storage.write(path, self, self.data)

    def _report(self) -> tuple[str, list[list[str]]]:
        state = {None: "", True: ", converged", False: ", NOT converged"}[self.converged]
        title = f"Fit ({self.method}): χ² = {self.chi2:.3g} for {self.predicted.size} points{state}"
        averaged = self.data.chi2(self.predicted)
        if self.chi2 > 1.5 * averaged + self.predicted.size / 2:
            title += f" (χ² = {averaged:.3g} without the particle noise)"
        rows = [["parameter", "start", "fitted"]]
        for name, value in self.model.parameters.items():
            if name in self.settings["free"]:
                rows.append([name, f"{self.start.parameters[name]:.3g}", f"{value:.3g}"])
            elif value or name == self.model.geometry.sliding or name not in self.model.observer:
                rows.append([name, f"{value:.3g}", "fixed"])
        totals = (f"{model.particles.w.sum():.3g}" for model in (self.start, self.model))
        return title, [*rows, ["total weight", *totals]]
