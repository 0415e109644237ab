"""Profiles in bins of height: the bins, the result, and the profiles that need only sums."""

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
from .stars import Stars

MAX_SAMPLES = 10_000_000
MAX_BINS = 4000  # a density and a dispersion in each fill an Observations
Kind = TypeVar("Kind", bound=Constraint)


class Bins:
    """Heights sorted into bins, which as in `TopHat` hold their lower edge and not their upper."""

    def __init__(
        self, z: Array, edges: Any, min_stars: int, *, physical: bool, population: Any
    ) -> None:
        only_one_has_a_unit = physical == (unit_of(edges) is None)
        edges = checks.vector("edges", edges, checks.LENGTH)
        if not 2 <= edges.size <= MAX_BINS + 1:
            raise ValueError(
                f"edges must have from 2 to {MAX_BINS + 1:,} heights, but has {edges.size:,}. "
                "Give the bins' boundaries, such as np.linspace(-0.2, 0.2, 17)."
            )
        checks.require("edges", edges, np.diff(edges, prepend=-np.inf) > 0, "increasing")
        narrowest = np.diff(edges).min()
        span = np.ptp(z) if z.size else 0
        plausible = 1 / 1e4 < narrowest / (span or narrowest) < 10
        if only_one_has_a_unit and edges.size > 2 and not plausible:
            raise ValueError(
                f"The bins are at least {narrowest:g} wide, but the heights span {span:g}. "
                "If one has a unit, both are in kpc: give the other in the same unit."
            )
        self.z = z
        self.edges = edges
        self.size = edges.size - 1
        self.population = population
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
        kept = self.kept
        centres = (self.edges[1:] + self.edges[:-1]) / 2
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
        name = "Profile (kpc, km/s)" if self.physical else "Profile"
        title = f"{name}: {len(self[0])} of {self.counts.size} bins measured."
        return f"{title} Stars beyond the edges: {self.outside:,}.", rows


def _rounded(value: float, error: float) -> str:
    """A value, to the second digit of its error."""
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{places}f} ± {error:.{places}f}"


def densities(
    stars: Any,
    edges: Any,
    *,
    area: Any,
    completeness: Any = None,
    bin_completeness: Any = None,
    min_stars: int = 10,
    population: Any = 0,
) -> Profile:
    """The number density (pc⁻³) of `Stars`, or of heights in kpc, with Poisson errors.

    A survey misses stars, and its catalogue does not say how many. You must give the fraction
    that it finds and `read` keeps: `completeness` for each star, or `bin_completeness` for each
    bin. `area` (kpc²) is the survey's volume in a bin over the bin's width, for all or for each.
    """
    if (completeness is None) == (bin_completeness is None):
        raise ValueError(
            "Star counts are not densities until the survey's selection is undone, and m2mlib "
            "cannot work that out. Give the fraction of stars that were found, as either "
            "completeness (for each star) or bin_completeness (for each bin), and not both. "
            "Give completeness=1 only if no star is missing."
        )
    z = stars.z if isinstance(stars, Stars) else _heights(stars)
    physical = isinstance(stars, Stars) or bool(unit_of(stars))
    bins = Bins(z, edges, min_stars, physical=physical, population=population)
    area = checks.vector("area", area, ("kpc2",), size=bins.size)
    checks.require("area", area, (area > 0) | (bins.counts == 0), "positive")
    volume = area * np.diff(bins.edges) * 1e9
    if bin_completeness is None:
        weights = 1 / _fraction("completeness", completeness, np.ones(z.size, bool))
    else:
        weights = np.ones(z.size)
        volume = volume * _fraction("bin_completeness", bin_completeness, bins.counts > 0)
    return Profile(bins, physical=True, density=_density(bins, weights, volume))


def bin_samples(
    z: Any,
    vz: Any,
    edges: Any,
    *,
    weights: Any = 1.0,
    min_stars: int = 10,
    physical: bool = False,
    population: Any = 0,
) -> Profile:
    """The density (weight per unit height) and ⟨v²⟩ of exact, complete, independent samples.

    `vz` is taken about zero, so remove any bulk motion first. `physical` says that the units are
    kpc and km/s, as they are if `z` and `vz` are Quantities.
    """
    z_has_a_unit = unit_of(z) is not None
    physical = physical or all(map(unit_of, (z, vz)))
    z, vz, weights = checked_samples(z, vz, weights)
    bins = Bins(z, edges, min_stars, physical=z_has_a_unit, population=population)
    effective = _effective_counts(bins, weights)
    bins.leave_out(effective < min_stars - 1e-6, f"its weights amount to under {min_stars} stars")

    def mean(values: Array) -> tuple[Array, Array]:
        """⟨x⟩ = Σ w x / Σ w, and its error √(Σ w² (x - ⟨x⟩)² n / (n - 1)) / Σ w, n effective."""
        with np.errstate(divide="ignore", invalid="ignore"):  # in bins that are left out
            total = bins.sum(weights)
            average = bins.sum(weights * values) / total
            scatter = bins.sum((weights * (values - average.take(bins.index, mode="clip"))) ** 2)
            return average, np.sqrt(scatter * effective / (effective - 1)) / total

    v2, v2_error = mean(vz**2)
    bins.leave_out(v2_error <= 1e-12 * v2, "all its stars have the same speed")
    return Profile(
        bins,
        physical=physical,
        density=_density(bins, weights, np.diff(bins.edges)),
        v2=bins.constraint(MeanV2, v2, v2_error),
        mean_v=bins.constraint(MeanV, *mean(vz)),
    )


def checked_samples(z: Any, vz: Any, weights: Any) -> tuple[Array, Array, Array]:
    """A snapshot's heights, velocities and weights."""
    z, vz = _heights(z), checks.vector("vz", vz, checks.VELOCITY)
    if vz.size != z.size:
        raise ValueError(f"z has {z.size:,} values but vz has {vz.size:,}. Give one each.")
    weights = checks.vector("weights", weights, ("", "Msun"), size=z.size)
    checks.require("weights", weights, weights >= 0, "zero or positive")
    return z, vz, weights


def _heights(z: Any) -> Array:
    checks.count("the number of heights", np.size(z), most=MAX_SAMPLES)
    return checks.vector("z", z, checks.LENGTH)


def _fraction(name: str, value: Any, needed: Any) -> Array:
    value = checks.vector(name, value, size=needed.size)
    checks.require(name, value, ((value > 0) & (value <= 1)) | ~needed, "above 0 and at most 1")
    return value


def _effective_counts(bins: Bins, weights: Array) -> Array:
    """(Σ w)² / Σ w² in each bin, which is the number of equal weights that would be as noisy."""
    squares = bins.sum(weights**2)
    return bins.sum(weights) ** 2 / np.where(squares > 0, squares, 1.0)


def _density(bins: Bins, weights: Array, volume: Array) -> Density:
    """Σ w / volume in each bin, with the Poisson error √(Σ w²) / volume."""
    with np.errstate(divide="ignore", invalid="ignore"):  # in bins that are left out
        value, error = bins.sum(weights) / volume, np.sqrt(bins.sum(weights**2)) / volume
    return bins.constraint(Density, value, error)
