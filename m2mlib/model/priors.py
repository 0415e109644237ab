"""Priors on the weights."""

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
        """arcsinh(√size) / arcsinh(√top): labels from 0 to 1 for the orbits up to `top`.

        `size` is an action or an energy, in units of a typical one. The labels are even in an
        orbit's amplitude where most stars are, and logarithmic beyond.
        """
        return np.arcsinh(np.sqrt(size)) / np.arcsinh(np.sqrt(top))

    def basis(self, label: Array) -> Array:
        """B of shape (orbits, terms), such that the process is B times unit normal deviates.

        B_k(x) = amplitude × Σ_n C(x, x_n) u_k(x_n) / √λ_k, where C is the correlation function,
        and λ_k and u_k are its eigenvalues and eigenvectors on a grid x_n (Karhunen-Loève).
        """
        nodes = np.linspace(0, 1, 101)

        def covariance(x: Array) -> Array:
            return np.exp(-0.5 * ((x[:, None] - nodes) / self.length) ** 2)

        eigenvalues, modes = np.linalg.eigh(covariance(nodes))
        eigenvalues, modes = eigenvalues[::-1][: self.terms], modes[:, ::-1][:, : self.terms]
        modes = modes * np.where(modes[0] < 0, -1, 1)  # LAPACK leaves the signs open
        return self.amplitude * covariance(label) @ modes / np.sqrt(np.maximum(eigenvalues, 1e-10))
