"""Two simpler ways to measure one parameter, to compare with `m2m.fit` and `m2m.sample`.

Bovy, Kawata & Hunt (2018) use both. Each tries a list of values of the parameter, and returns a
`Scan`, which has χ² at each value and the probability density that follows from it.

- `grid` fits the weights of a disc or a sphere at each value.
- `isothermal` assumes that a disc's stars have the same velocity dispersion at every height.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Array, FrozenDistribution
from .methods import fit
from .model.interfaces import IsothermalModel
from .model.model import Model, checked_names
from .model.observations import Observations
from .model.priors import Entropy, GaussianProcess
from .paper.orbits import adiabatically_evolved
from .progress import bar
from .results.report import printable

if TYPE_CHECKING:
    from astropy.units import Quantity

__all__ = ["Scan", "grid", "isothermal"]

_NODES = 31  # in ln σ
_NEGLIGIBLE = 25  # the rise in χ² at 5σ from the peak


class FitOptions(TypedDict, total=False):
    """The options of `m2m.fit` that `grid` passes on."""

    free: Iterable[str] | Mapping[str, float | None] | None
    priors: Mapping[str, FrozenDistribution] | None
    weight_prior: Entropy | GaussianProcess | Literal["auto"] | None
    steps: int | None
    dt: float | Quantity | None
    eps: float | None
    deltas: Mapping[str, float | Quantity] | None
    steady: bool | None
    update_every: int | None
    smoothing: str | bool | None
    alpha: float | Quantity | None
    individual_steps: bool
    fixed_total: bool


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """The χ² at trial values of one parameter, which `grid` and `isothermal` return.

    `pdf`, `mean` and `std` take exp(-χ²/2) as the parameter's probability density. They are only
    meaningful if the trial values cover the whole peak, and are close enough to resolve it.

    Parameters
    ----------
    name : str
        The name of the parameter.
    values : ndarray, shape (n,)
        The trial values in increasing order, in the parameter's unit.
    chi2 : ndarray, shape (n,)
        The χ² at each trial value.
    """

    name: str
    values: Array
    chi2: Array

    @property
    def pdf(self) -> Array:
        """The probability density at each of `values`: exp(-χ²/2), scaled to integrate to 1."""
        likelihood = np.exp((self.chi2.min() - self.chi2) / 2)
        return likelihood / np.trapezoid(likelihood, self.values)

    @property
    def mean(self) -> float:
        """The mean of the parameter under `pdf`, in the parameter's unit."""
        return float(np.trapezoid(self.pdf * self.values, self.values))

    @property
    def std(self) -> float:
        """The standard deviation of the parameter under `pdf`, in the parameter's unit."""
        return float(np.sqrt(np.trapezoid(self.pdf * (self.values - self.mean) ** 2, self.values)))

    def __repr__(self) -> str:
        return printable(f"Scan({self.name} = {self.mean:.3g} ± {self.std:.2g})")


def _trial_values(model: Model, data: Observations, name: str, values: ArrayLike) -> Array:
    checked_names([name], model, data)
    values = np.unique(checks.vector("values", values, model.units(name)))
    checks.count("the number of different values", values.size, least=3)
    model.with_parameters(**{name: values[0]})  # fails now if the lowest is out of range
    return values


def grid(
    model: Model,
    data: Observations,
    name: str,
    values: ArrayLike,
    *,
    progress: bool = True,
    **options: Unpack[FitOptions],
) -> Scan:
    """Fit the weights at each of several fixed values of one parameter.

    The potential is changed adiabatically (slowly) from the model's value to each trial value, so
    that every fit starts from orbits with the same actions.

    Parameters
    ----------
    model : Model
        The starting model of a disc or a sphere.
    data : Observations
        The measurements to fit.
    name : str
        The parameter to scan, which is a key of `model.parameters`.
    values : array_like, shape (n,)
        At least three different trial values, in the parameter's unit or as a Quantity. They are
        sorted, and repeats are dropped.
    progress : bool, default True
        Whether to show a progress bar.
    **options
        Options of `m2m.fit` for every fit, such as `steps`, `dt` and `eps`. Here `weight_prior` is
        None by default, so each fit is a fit by steps with a flat prior on the weights.

    Returns
    -------
    Scan
        The χ² of the fit at each value, with the `pdf`, `mean` and `std` that follow from it.

    Examples
    --------
    >>> model, data = m2m.datasets.paper_model(), m2m.datasets.paper_mock()
    >>> scan = m2m.baselines.grid(model, data, "zsun", [0.0, 0.05, 0.1], steps=3000)
    >>> print(scan.values[scan.chi2.argmin()])
    0.05
    """
    options.setdefault("weight_prior", None)
    values, chi2 = _trial_values(model, data, name, values), []
    with bar(values.size, "grid", "fit", progress) as shown:
        for value in values:
            chi2.append(
                fit(
                    adiabatically_evolved(model, {name: value}), data, progress=False, **options
                ).chi2
            )
            shown.update()
    return Scan(name, values, np.array(chi2))


def isothermal(
    model: Model, data: Observations, name: str, values: ArrayLike, *, progress: bool = True
) -> Scan:
    """Find the probability density of one parameter, if the stars of a disc are isothermal.

    The distribution function is taken to be f = A exp(-E/σ²), where E is the vertical energy. The
    likelihood is integrated over the amplitude A and over ln σ, with a flat prior on each.

    Parameters
    ----------
    model : Model
        A disc, which gives the potential and the values of the other parameters. Its particles
        only set the range of σ, which is a factor of 10 either way from their velocity dispersion.
    data : Observations
        The measurements. They must include a `Density` or a `DensityV2`, which sets the amplitude.
    name : str
        The parameter to scan, which is a key of `model.parameters`.
    values : array_like, shape (n,)
        At least three different trial values, in the parameter's unit or as a Quantity. They are
        sorted, and repeats are dropped.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Scan
        Its `chi2` is -2 ln of the integrated likelihood at each value, up to a constant. Its `pdf`,
        `mean` and `std` describe the parameter.

    Examples
    --------
    >>> model, data = m2m.datasets.paper_model(), m2m.datasets.paper_mock()
    >>> scan = m2m.baselines.isothermal(model, data, "omega", np.linspace(0.9, 1.7, 9))
    >>> print(f"{scan.mean:.1f} ± {scan.std:.1f}")
    1.3 ± 0.1
    """
    values = _trial_values(model, data, name, values)
    geometry = model.geometry.require(IsothermalModel, "baselines.isothermal")
    linear = ~data.per_star
    if not linear.any():
        raise ValueError(
            "The isothermal model needs a Density or a DensityV2 to set its amplitude."
        )
    typical = model.particles.dispersion

    def marginal(trial: Model, log_sigma: float) -> float:
        """-2 ln ∫ exp(-χ²/2) dA = |b|² - (a·b)²/|a|² + ln |a|², where χ² = |A a - b|²."""
        unit = geometry.isothermal(trial, data, typical * np.exp(log_sigma))
        a, b = data.whiten(unit * linear), data.whiten(data.value - unit * ~linear)
        scale = np.abs(a).max()  # taken out of a, so that its square cannot underflow
        a /= scale
        overlap = max(float(a @ b), 0.0)  # the amplitude A cannot be negative
        return b @ b - overlap**2 / (a @ a) + np.log(a @ a) + 2 * np.log(scale)

    def marginalised(value: float) -> float:
        """-2 ln of the integral of that likelihood over ln σ."""
        trial, low, high = model.with_parameters(**{name: value}), -np.log(10), np.log(10)
        for _ in range(3):  # close in on the peak, however narrow it is
            nodes = np.linspace(low, high, _NODES)
            curve = np.array([marginal(trial, node) for node in nodes])
            near = np.flatnonzero(curve < curve.min() + _NEGLIGIBLE)
            low, high = nodes[max(near[0] - 1, 0)], nodes[min(near[-1] + 1, _NODES - 1)]
        return curve.min() - 2 * np.log(np.trapezoid(np.exp((curve.min() - curve) / 2), nodes))

    chi2 = []
    with bar(values.size, "isothermal", "value", progress) as shown:
        for value in values:
            chi2.append(marginalised(value))
            shown.update()
    return Scan(name, values, np.array(chi2))
