"""Profile: what was measured in bins of height, and which bins were left out."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, Density, MeanV, MeanV2
from ..model.constraints import TopHat
from ..model.observations import Observations
from ..model.units import unit_of
from ..results.report import Report

MAX_BINS = 4000  # a density and a dispersion in each fill an Observations
Kind = TypeVar("Kind", bound=Constraint)


class Bins:
    """Heights sorted into bins, which as in `TopHat` hold their lower edge and not their upper."""

    def __init__(
        self, z: Array, edges: Any, min_stars: int, *, physical: bool, population: Any
    ) -> None:
        plain, edges = unit_of(edges) is None, checks.vector("edges", edges, checks.LENGTH)
        if not 2 <= edges.size <= MAX_BINS + 1:
            raise ValueError(
                f"edges must have from 2 to {MAX_BINS + 1:,} heights, but has {edges.size:,}. "
                "Give the bins' boundaries, such as np.linspace(-0.2, 0.2, 17)."
            )
        checks.require("edges", edges, np.diff(edges, prepend=-np.inf) > 0, "increasing")
        narrowest, span = np.diff(edges).min(), np.ptp(z) if z.size else 0
        if (
            physical == plain
            and edges.size > 2
            and not 1 / 1e4 < narrowest / (span or narrowest) < 10
        ):
            raise ValueError(
                f"The bins are at least {narrowest:g} wide, but the heights span {span:g}. "
                "If one has a unit, both are in kpc: give the other in the same unit."
            )
        self.z, self.edges, self.size, self.population = z, edges, edges.size - 1, population
        self.min_stars = checks.count("min_stars", min_stars, least=2)
        # Stars below and above the edges go to bins -1 and `size`, which `sum` discards.
        self.index = np.searchsorted(edges, z, side="right") - 1
        self.counts = self.sum(None)
        self.left_out: dict[int, str] = {}
        self.leave_out(self.counts < self.min_stars, f"fewer than {self.min_stars} stars")

    def sum(self, values: Array | None) -> Any:
        """The sum of one value for each star over each bin."""
        return np.bincount(self.index + 1, values, minlength=self.size + 2)[1:-1]

    def leave_out(self, unusable: Any, why: str) -> None:
        """Leave out the bins of a mask. Each keeps the first reason that it was given."""
        self.left_out = dict.fromkeys(np.flatnonzero(unusable).tolist(), why) | self.left_out
        if len(self.left_out) == self.size:
            message = f"No bin can be measured: {'; '.join(sorted(set(self.left_out.values())))}."
            if self.z.size and self.counts.max() < self.min_stars:
                message += (
                    f" There are {self.z.size:,} stars from {self.z.min():.3g} to "
                    f"{self.z.max():.3g}, and the edges run from {self.edges[0]:.3g} to "
                    f"{self.edges[-1]:.3g}. Check that both are in the same unit (kpc for a "
                    "catalogue), widen the bins, or lower min_stars."
                )
            raise ValueError(message)

    @property
    def kept(self) -> list[int]:
        """The numbers of the bins that are measured."""
        return [i for i in range(self.size) if i not in self.left_out]

    def constraint(self, kind: Callable[..., Kind], value: Array, error: Array) -> Kind:
        """A constraint on the kept bins, from values and errors for all bins."""
        kept, centres = self.kept, (self.edges[1:] + self.edges[:-1]) / 2
        kernel = TopHat(np.diff(self.edges)[kept])
        return kind(
            centres[kept], value[kept], error[kept], kernel=kernel, population=self.population
        )


class Profile(Report, Observations):
    """`Observations` made from stars. Print it to see every bin.

    Its constraints are `density` and `v2`, each None if it was not measured. `mean_v` is not among
    them, since fitting it needs the Sun's motion. `counts` has the stars in each bin of `edges`,
    and `outside` those beyond them. `left_out` maps each unmeasured bin's number to the reason.
    """

    density: Density | None
    v2: MeanV2 | None
    mean_v: MeanV | None
    edges: Array
    counts: Array
    left_out: dict[int, str]
    outside: int  # stars beyond the edges

    def __init__(
        self,
        bins: Bins,
        *,
        physical: bool,
        density: Density | None = None,
        v2: MeanV2 | None = None,
        mean_v: MeanV | None = None,
    ) -> None:
        super().__init__([c for c in (density, v2) if c is not None], physical=physical)
        checks.set_frozen(self, density=density, v2=v2, mean_v=mean_v, edges=bins.edges)
        checks.set_frozen(self, counts=bins.counts, left_out=dict(sorted(bins.left_out.items())))
        checks.set_frozen(self, outside=int(bins.z.size - bins.counts.sum()))

    def _report(self) -> tuple[str, list[list[str]]]:
        named = {"density": self.density, "v2": self.v2, "mean_v": self.mean_v}
        measured = {name: c for name, c in named.items() if c is not None}
        cells = zip(*(map(_rounded, c.value, c.error) for c in measured.values()), strict=True)
        rows = [["z from", "to", "stars", *measured, "left out" if self.left_out else ""]]
        for i, count in enumerate(self.counts):
            values = [""] * len(measured) if i in self.left_out else next(cells)
            edges = (f"{edge:.4g}" for edge in self.edges[i : i + 2].round(12) + 0.0)
            rows.append([*edges, f"{count:,}", *values, self.left_out.get(i, "")])
        title = (
            f"Profile{' (kpc, km/s)' * self.physical}: {len(self[0])} of {self.counts.size} bins"
        )
        return f"{title} measured. Stars beyond the edges: {self.outside:,}.", rows


def _rounded(value: float, error: float) -> str:
    """A value, to the second digit of its error."""
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{places}f} ± {error:.{places}f}"
