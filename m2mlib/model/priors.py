"""Priors on the weights, and the handling of scipy.stats priors on parameters."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array

LEVEL_WIDTH = 5.0  # in a smooth f, the prior's standard deviation of ln of the number of stars


@dataclass(frozen=True, eq=False)
class Entropy:
    """S = -μ Σ w (ln(w/ŵ) - 1), which pulls each weight toward ŵ.

    ŵ is `reference`, or the starting weights if that is left out.
    """

    mu: float
    _: KW_ONLY
    reference: Any = None

    def __post_init__(self) -> None:
        checks.set_frozen(self, mu=checks.positive("mu", self.mu, or_zero=True))
        if self.reference is not None:
            reference = checks.array("reference", self.reference)
            checks.require("reference", reference, reference > 0, "positive")
            checks.set_frozen(self, reference=reference)


@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
    """A smooth prior: ln f is isothermal plus a Gaussian process over the orbits.

    Orbits are labelled from 0 to 1. The process has a squared-exponential covariance of standard
    deviation `amplitude` and correlation `length`, and is cut to its `terms` largest modes.
    """

    amplitude: float = 1.0
    length: float = 0.15
    terms: int = 10

    def __post_init__(self) -> None:
        checks.set_frozen(
            self,
            amplitude=checks.positive("amplitude", self.amplitude),
            length=checks.positive("length", self.length),
            terms=checks.count("terms", self.terms, most=50),
        )

    @staticmethod
    def label(size: Array, top: float) -> Array:
        """Labels for orbits of an action or energy `size`, in units of a typical one.

        They are even in height within the bulk and closer beyond it, and reach 1 at `top`.
        """
        return np.arcsinh(np.sqrt(size)) / np.arcsinh(np.sqrt(top))

    def basis(self, label: Array) -> Array:
        """B of shape (orbits, terms), such that the process is B times unit normal deviates."""
        nodes = np.linspace(0, 1, 101)

        def covariance(x: Array) -> Array:
            return np.exp(-0.5 * ((x[:, None] - nodes) / self.length) ** 2)

        power, modes = np.linalg.eigh(covariance(nodes))
        power, modes = power[::-1][: self.terms], modes[:, ::-1][:, : self.terms]
        modes = modes * np.where(modes[0] < 0, -1, 1)  # LAPACK leaves the signs open
        return self.amplitude * covariance(label) @ modes / np.sqrt(np.maximum(power, 1e-10))


def checked_priors(priors: Mapping[str, Any] | None, start: Mapping[str, float]) -> dict[str, Any]:
    """Check that `priors` are distributions on the parameters in `start`, and allow that start."""
    priors = dict(priors or {})
    checks.known("free parameter in priors", priors, start)
    for name, prior in priors.items():
        if not (hasattr(prior, "dist") and hasattr(prior.dist, "logpdf")):
            raise TypeError(
                f"The prior on {name} must be a frozen continuous distribution from scipy.stats, "
                "such as scipy.stats.norm(1.3, 0.1)."
            )
        if any(hasattr(value, "unit") for value in (*prior.args, *prior.kwds.values())):
            raise ValueError(
                f"SciPy would ignore the units in the prior on {name}. "
                "Give plain numbers, in kpc and km/s."
            )
        if not np.isfinite(prior.logpdf(start[name])):
            raise ValueError(
                f"The prior on {name} rules out its starting value, {start[name]:g}. "
                "Start inside the prior, or widen it."
            )
    return priors
