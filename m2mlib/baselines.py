"""The paper's two comparisons: a grid of fits, and a parametric isothermal model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .methods import fit
from .model.interfaces import IsothermalModel
from .model.model import Model, checked_names
from .model.observations import Observations
from .paper.orbits import adiabatically_evolved
from .progress import bar
from .results.report import printable

__all__ = ["Scan", "grid", "isothermal"]

_NODES = 31  # in ln σ
_NEGLIGIBLE = 25  # the rise in χ² at 5σ from the peak


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """`chi2` at trial `values` of the parameter `name`, read as the PDF exp(-χ²/2)."""

    name: str
    values: Array
    chi2: Array

    @property
    def pdf(self) -> Array:
        """The probability density at `values`."""
        likelihood = np.exp((self.chi2.min() - self.chi2) / 2)
        return likelihood / np.trapezoid(likelihood, self.values)

    @property
    def mean(self) -> float:
        """The mean of that density."""
        return float(np.trapezoid(self.pdf * self.values, self.values))

    @property
    def std(self) -> float:
        """Its standard deviation."""
        return float(np.sqrt(np.trapezoid(self.pdf * (self.values - self.mean) ** 2, self.values)))

    def __repr__(self) -> str:
        return printable(f"Scan({self.name} = {self.mean:.3g} ± {self.std:.2g})")


def _trial_values(model: Model, data: Observations, name: str, values: Any) -> Array:
    checked_names([name], model, data)
    values = np.unique(checks.vector("values", values, model.units(name)))
    checks.count("the number of different values", values.size, least=3)
    model.with_parameters(**{name: values[0]})  # fails now if the lowest is out of range
    return values


def grid(
    model: Model,
    data: Observations,
    name: str,
    values: Any,
    *,
    progress: bool = True,
    **options: Any,
) -> Scan:
    """Fit the weights with `name` fixed at each of `values`. `options` go to the paper's `fit`.

    The potential is changed adiabatically to each value, so every fit has the same orbits.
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
    model: Model, data: Observations, name: str, values: Any, *, progress: bool = True
) -> Scan:
    """The PDF of `name` if f ∝ exp(-E/σ²), marginalised over ln σ and the amplitude.

    `model` gives the other parameters. Its particles only centre the range of σ, a factor of 10
    either way. `chi2` is -2 ln of the marginal likelihood, for a flat prior on the amplitude.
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
