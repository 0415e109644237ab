"""The quantities that a geometry adds to a result's summary, beside the free parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .findings import Finding

# The quantiles from which a row of a summary is made. The 95% point is for an upper limit.
PROBABILITIES = 0.025, 0.16, 0.5, 0.84, 0.95, 0.975
# The quantiles that `Fit.quantiles` keeps, which the file format fixes.
KEPT_PROBABILITIES = 0.05, 0.16, 0.5, 0.84, 0.95


class Derived(NamedTuple):
    """A function of the potential, such as the mass within a radius."""

    name: str
    of_potential: Callable[[Any], float]  # not a lambda, so that a result can be pickled
    unit: str  # as astropy reads it
    radius: float  # in kpc, or NaN if it has none
    definition: str
    parameters: tuple[str, ...]  # those of the potential that it depends on
    in_log: bool = False  # whether it is log₁₀ of the quantity that is nearly Gaussian
    bounds: tuple[float, float] = (-np.inf, np.inf)
    if_warned: Finding | None = None  # what a warning from `of_potential` means for a result

    @property
    def key(self) -> str:
        """The name under which a fit keeps the quantiles of its nearly Gaussian form."""
        return f"log_{self.name}" if self.in_log else self.name

    def gaussian_form(self, value: float) -> float:
        """The nearly Gaussian form of a value of this quantity."""
        return float(np.log10(value)) if self.in_log else value


class ModelFree(NamedTuple):
    """An estimate from the data alone, with which the fitted model can be compared."""

    name: str
    quantiles: Array  # at the PROBABILITIES
    unit: str
    radius: float
    definition: str


class LogMass(NamedTuple):
    """log₁₀ of a summary's `mass`, and its standard deviation."""

    value: float
    error: float
