"""Profiles in bins of height: the bins, the result, and the profiles that need only sums."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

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
                "Only one of the two has a unit, so the plain numbers were taken to be in kpc. "
                "Give the edges and the heights in the same unit."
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
                    f" There are {self.z.size:,} stars at heights from {self.z.min():.3g} to "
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
    """Measurements in bins of height, with an account of every bin.

    `catalogues.densities`, `catalogues.dispersions` and `catalogues.bin_samples` return this
    object: you do not make it yourself. Print it to see every bin. It is an `Observations` whose
    constraints are `density` and `v2`, so it can be fitted as it is. To join two profiles, use
    `m2m.Observations([*first, *second], physical=True)`.

    Each constraint has a point at the centre of every measured bin, and a `TopHat` kernel as wide
    as that bin.

    Parameters
    ----------
    bins : Bins
        For internal use: the stars' heights, sorted into bins.
    physical : bool
        Whether heights are in kpc and velocities in km/s.
    density : Density or None
        The density of the stars, or None if it was not measured.
    v2 : m2mlib.MeanV2 or None
        The mean squared vertical velocity, or None if it was not measured.
    mean_v : MeanV or None
        The mean vertical velocity, or None if it was not measured. It is not among the constraints,
        because fitting it needs the Sun's motion. To fit it, add it to your data and free "vsun".

    Attributes
    ----------
    edges : ndarray, shape (bins + 1,)
        The boundaries of all the bins, including any that were left out.
    counts : ndarray of int, shape (bins,)
        The number of stars in each bin.
    outside : int
        The number of stars below the first edge or above the last.
    left_out : dict of int to str
        The reason why each unmeasured bin was left out, by the bin's number from 0.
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
    stars: Stars | ArrayLike,
    edges: ArrayLike,
    *,
    area: ArrayLike,
    completeness: ArrayLike | None = None,
    bin_completeness: ArrayLike | None = None,
    min_stars: int = 10,
    population: int | str | ArrayLike = 0,
) -> Profile:
    """Measure the number density of stars in bins of height, with Poisson errors.

    A survey misses stars, and its catalogue does not say how many. So you must give the
    completeness: the fraction of all stars that the survey found and that `catalogues.read` kept.
    Give exactly one of `completeness` and `bin_completeness`. The errors include no uncertainty in
    the completeness.

    Parameters
    ----------
    stars : Stars or array_like of shape (n,)
        The stars from `catalogues.read`, or just their heights above the Sun, in kpc or as a
        Quantity.
    edges : array_like, shape (bins + 1,)
        The increasing boundaries of up to 4,000 bins of height above the Sun, in kpc or as a
        Quantity. A bin includes its lower edge and not its upper edge.
    area : float or array_like of shape (bins,)
        The surveyed volume in each bin divided by the bin's width, in kpc² or as a Quantity. For a
        vertical cylinder of radius R it is πR². A sphere or a cone needs a value for each bin.
    completeness : float or array_like of shape (n,), optional
        For each star, the probability that a star like it is in your list, above 0 and at most 1.
        The star then counts as 1 / completeness stars. Give 1 only if no star is missing.
    bin_completeness : float or array_like of shape (bins,), optional
        For each bin, the fraction of its stars that are in your list, above 0 and at most 1.
    min_stars : int, default 10
        A bin with fewer stars than this is left out. It must be at least 2.
    population : int, str or array_like, default 0
        Which population of a model these stars are, if the model has several: a number from 0, a
        name, or for a mixture a coefficient for each population.

    Returns
    -------
    Profile
        Observations whose one constraint, `density`, is in stars per pc³. Print it to see every
        bin.

    Raises
    ------
    ValueError
        If neither kind of completeness is given, or both are, or if no bin has enough stars.

    Examples
    --------
    A survey that finds half of the stars in a cylinder of radius 0.2 kpc:

    >>> heights = np.linspace(-0.099, 0.099, 1000)
    >>> profile = m2m.catalogues.densities(
    ...     heights, [-0.1, 0, 0.1], area=np.pi * 0.2**2, bin_completeness=0.5
    ... )
    >>> print(profile.counts, f"{profile.density.value[0]:.1e} per cubic parsec")
    [500 500] 8.0e-05 per cubic parsec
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
    z: ArrayLike,
    vz: ArrayLike,
    edges: ArrayLike,
    *,
    weights: ArrayLike = 1.0,
    min_stars: int = 10,
    physical: bool = False,
    population: int | str | ArrayLike = 0,
) -> Profile:
    """Measure the density and mean squared velocity of a simulation's particles in bins of height.

    The particles must be independent samples, with no measurement errors and none missing. The
    errors of the result are then those of sampling alone. Any consistent units will do. A Quantity
    is converted to kpc or km/s.

    Parameters
    ----------
    z : array_like, shape (n,)
        The heights of up to ten million particles. A fit takes them as heights above the Sun, which
        are heights above the mid-plane if the model's `zsun` is 0.
    vz : array_like, shape (n,)
        The vertical velocities. Their squares are averaged as they are, so subtract any bulk motion
        first.
    edges : array_like, shape (bins + 1,)
        The increasing boundaries of up to 4,000 bins of height, in the unit of `z`. A bin includes
        its lower edge and not its upper edge.
    weights : float or array_like of shape (n,), default 1.0
        The weight or mass of each particle, which must not be negative. A Quantity is converted to
        Msun.
    min_stars : int, default 10
        A bin is left out if its effective number of particles, (Σw)² / Σw² for the weights w, is
        below this. It must be at least 2.
    physical : bool, default False
        Whether the units are kpc and km/s, so that plots can label their axes. It is taken as True
        if `z` and `vz` are both Quantities.
    population : int, str or array_like, default 0
        Which population of a model these stars are, if the model has several: a number from 0, a
        name, or for a mixture a coefficient for each population.

    Returns
    -------
    Profile
        Observations with the constraints `density`, in weight per unit height, and `v2`, the mean
        of vz². Its `mean_v` is the mean of vz. Print it to see every bin.

    Raises
    ------
    ValueError
        If no bin has enough particles.

    Examples
    --------
    >>> z, vz = np.random.default_rng(1).normal(0, [[0.2], [10.0]], (2, 20_000))
    >>> profile = m2m.catalogues.bin_samples(z, vz, [-0.2, 0, 0.2], physical=True)
    >>> print(np.sqrt(profile.v2.value).round())
    [10. 10.]
    """
    z_has_a_unit = unit_of(z) is not None
    physical = physical or all(map(unit_of, (z, vz)))
    z, vz, weights = checked_samples(z, vz, weights)
    bins = Bins(z, edges, min_stars, physical=z_has_a_unit, population=population)
    effective = _effective_counts(bins, weights)
    bins.leave_out(
        effective < min_stars - 1e-6,
        f"weights so unequal that there are in effect fewer than {min_stars} stars",
    )

    def mean(values: Array) -> tuple[Array, Array]:
        """⟨x⟩ = Σ w x / Σ w, and its error √(Σ w² (x - ⟨x⟩)² n / (n - 1)) / Σ w, n effective."""
        with np.errstate(divide="ignore", invalid="ignore"):  # in bins that are left out
            total = bins.sum(weights)
            average = bins.sum(weights * values) / total
            scatter = bins.sum((weights * (values - average.take(bins.index, mode="clip"))) ** 2)
            return average, np.sqrt(scatter * effective / (effective - 1)) / total

    v2, v2_error = mean(vz**2)
    bins.leave_out(v2_error <= 1e-12 * v2, "all its stars have the same speed, so v2 has no error")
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
        raise ValueError(
            f"z has {z.size:,} values but vz has {vz.size:,}. Give one height and one velocity "
            "for each particle."
        )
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
