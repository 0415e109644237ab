"""What fitting and sampling give back."""

import html
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .model import Model
from .observations import Observations
from .particles import Particles

ENOUGH_DRAWS = 50  # effective draws that pin a standard deviation to about a tenth
HIGHEST_RHAT = 1.05


class ConvergenceWarning(UserWarning):
    """A fit has not settled, or a chain is too short to trust."""


class _Report:
    """A title and a table, shown as text or in Jupyter as HTML."""

    def _report(self) -> tuple[str, list[list[str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._report()
        return f"{title}\n{text_table(rows)}"

    def _repr_html_(self) -> str:
        title, rows = self._report()
        lines = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        )
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<p>{html.escape(title)}</p><table>{body}</table>"


class _Result(_Report):
    def save(self: Any, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `m2mlib.load` reads. A failure leaves any old file whole."""
        from .storage import save

        save(self, path)


def text_table(rows: list[list[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(_Result):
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
            elif name != "vsun" or value:
                rows.append([name, f"{value:.3g}", "fixed"])
        totals = (f"{model.particles.w.sum():.3g}" for model in (self.start, self.model))
        return title, [*rows, ["total weight", *totals]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chain(_Result):
    """Draws from the posterior around `fit`. `chain[name]` has the shape (chains, draws).

    `draws` has the sampled parameters and "chi2". `snapshots` has the particles' "z", "vz" and "w"
    at every `thin`-th draw, with the leading axes (chains, kept draws). `settings` has every option
    that was used, and the seed.
    """

    fit: Fit
    draws: dict[str, Array]
    snapshots: dict[str, Array]
    acceptance: dict[str, float]
    settings: dict[str, Any]
    thin: int = 1
    state: dict[str, Array] = field(default_factory=dict)  # what resuming needs

    def __getitem__(self, name: str) -> Array:
        checks.known("quantity", [name], [*self.draws, *self.snapshots])
        return (self.draws | self.snapshots)[name]

    def models(self) -> Iterator[Model]:
        """The model at each kept draw, one chain after another."""
        fitted = self.fit.model
        for chain, kept in np.ndindex(self.snapshots["z"].shape[:2]):
            particles = Particles(*(self.snapshots[key][chain, kept] for key in ("z", "vz", "w")))
            values = {
                name: draws[chain, kept * self.thin]
                for name, draws in self.draws.items()
                if name in fitted.parameters
            }
            yield replace(fitted.with_parameters(**values), particles=particles)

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
            usable = x.shape[1] >= 8 and np.ptp(x) > 0
            if which == "rhat" and len(x) == 1:
                x = x[0, x.size % 2 :].reshape(2, x.size // 2)
            with np.errstate(divide="ignore", invalid="ignore"):
                result[name] = float(getattr(array_stats, which)(x)) if usable else np.nan
        return result

    @property
    def advice(self) -> str:
        """Why this chain is too short to trust and what to do, or "" if it passes."""
        names = [name for name in self.draws if name != "chi2"] or ["chi2"]
        few = [name for name in names if not self.ess[name] >= ENOUGH_DRAWS]
        apart = [name for name in names if self.rhat[name] > HIGHEST_RHAT]
        reasons = []
        if few:
            reasons.append(f"it has under {ENOUGH_DRAWS} independent draws of {', '.join(few)}")
        if apart:
            reasons.append(f"its parts disagree on {', '.join(apart)} (R-hat > {HIGHEST_RHAT})")
        if self.settings.get("divergences", 0) > 0.02 * self["chi2"].size:
            return (
                "This chain may be biased: over 2% of its trajectories diverged, because the "
                "posterior is sharply curved. Free fewer parameters, or give them narrower priors."
            )
        if not reasons:
            return ""
        return (
            f"This chain is too short to trust: {', and '.join(reasons)}. "
            "Ask for several times as many draws."
        )

    def _report(self) -> tuple[str, list[list[str]]]:
        chains, draws = self.draws["chi2"].shape
        title = f"Chain ({self.fit.method}): {chains} × {draws} draws"
        title += ", not to be trusted yet (see .advice)" * bool(self.advice)
        rows = [["quantity", "mean", "sd", "acceptance", "ESS", "R-hat"]]
        for name, x in self.draws.items() if draws else ():
            accepted = f"{self.acceptance[name]:.2f}" if name in self.acceptance else ""
            checked = f"{self.ess[name]:.0f}", f"{self.rhat[name]:.2f}"
            rows.append([name, f"{x.mean():.3g}", f"{x.std():.2g}", accepted, *checked])
        return title, rows
