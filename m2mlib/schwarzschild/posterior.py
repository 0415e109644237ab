"""The posterior with no particles: f is integrated exactly, and so is its gradient."""

from ..checks import Array
from ..fitting.posterior import Posterior
from ..model.potentials import BasePotential

_NUDGE = 1e-6  # of a coordinate, for the finite difference of the potential


class AveragedPosterior(Posterior):
    """Call it for the log density and its gradient."""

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
        return (nudged._level(sites) - parts[index]) / _NUDGE

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, slopes = self.coordinates(x[: len(self.priors)])
        terms, observer = self.terms(values), self.observer | values
        sites = self.distribution.sites(observer)
        parts = [term._level(sites) for term in terms]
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

    def predict(self, x: Array) -> Array:
        self(x)
        return self.misfit.predicted
