"""The joint posterior of a smooth distribution function and the free parameters.

Every coordinate has a unit Gaussian prior: first the parameters, then the coefficients of ln f.
"""

from typing import Any

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..model.potentials import BasePotential
from ..model.priors import GaussianProcess
from .coordinates import Coordinates, default_prior

_NUDGE = 1e-6  # of a coordinate, for the finite difference of the potential


class Posterior:
    """Call it for the log density and its gradient. `start` gives the fixed parameters."""

    def __init__(
        self, start: Model, data: Observations, priors: dict[str, Any], process: GaussianProcess
    ) -> None:
        """A prior of None in `priors` is replaced by the default."""
        self.start, self.data, self.observer = start, data, start.observer
        self.distribution = start.geometry.smooth_distribution(start, data, process)
        self.priors = {
            name: prior or default_prior(start, name, self.distribution.observer_scales)
            for name, prior in priors.items()
        }
        self.coordinates = Coordinates(start, self.priors)
        self.initial = np.append(self.coordinates.start, np.zeros(self.distribution.size))
        self.moving = {name: at for name, at in start.potential.owners.items() if name in priors}

    def terms(self, values: dict[str, float]) -> list[BasePotential]:
        """The potential's terms at these values of the free parameters."""
        terms = list(self.start.potential.terms)
        for name, (index, own) in self.moving.items():
            terms[index] = terms[index]._unchecked({own: values[name]})
        return terms

    def change(
        self,
        terms: list[BasePotential],
        parts: list[Array],
        sites: Array,
        name: str,
        value: float,
        slope: float,
    ) -> Array:
        """∂Φ/∂x at `sites` for one parameter, given each term's part of Φ there."""
        index, own = self.moving[name]
        nudged = terms[index]._unchecked({own: value + _NUDGE * slope})
        return (nudged._energy(sites) - parts[index]) / _NUDGE

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, slopes = self.coordinates(x[: len(self.priors)])
        terms, observer = self.terms(values), self.observer | values
        sites = self.distribution.sites(observer)
        parts = [term._energy(sites) for term in terms]
        self.misfit = misfit = self.distribution.misfit(
            terms, sum(parts[1:], parts[0]), observer, x[len(values) :], values
        )
        gradient = -x
        for k, ((name, value), slope) in enumerate(zip(values.items(), slopes, strict=True)):
            if name in self.observer:
                gradient[k] += slope * misfit.by_observer[name]
            else:
                gradient[k] += misfit.by_levels @ self.change(
                    terms, parts, sites, name, value, slope
                )
        gradient[len(values) :] += misfit.by_coefficients
        return -(misfit.chi2 + float(x @ x)) / 2, gradient

    def parameters(self, x: Array) -> dict[str, float]:
        """The free parameters at `x`."""
        return self.coordinates(x[: len(self.priors)])[0]

    def predict(self, x: Array) -> Array:
        """The prediction at all points."""
        self(x)
        return self.misfit.predicted

    def residuals(self, x: Array) -> Array:
        """Numbers whose squares sum to -2 ln of the posterior."""
        return np.append(self.data.whiten(self.predict(x) - self.data.value), x)

    def model(self, x: Array) -> Model:
        """The model at `x`, as particles on orbits of the same labels for every `x`."""
        model = self.start.with_parameters(**self.parameters(x))
        return self.distribution.realise(model, x[len(self.priors) :])
