"""Priors on the weights."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import checks
from ..checks import Array

LEVEL_WIDTH = 5.0  # in a smooth f, the prior's standard deviation of ln of the number of stars


@dataclass(frozen=True, eq=False)
class Entropy:
    """An entropy prior, which keeps each particle's weight near a reference weight.

    The entropy is S = -μ Σ w (ln(w/ŵ) - 1), where w are the weights and ŵ the reference weights.
    Give it to `fit` as `weight_prior=`. The fit then maximises S - χ²/2 by the classic
    made-to-measure method, which adjusts the weights step by step while the particles orbit. That
    works for a disc or for a sphere's profiles, but not for a galaxy or in `schwarzschild.fit`.

    Parameters
    ----------
    mu : float
        The strength μ of the prior, which must be zero or positive. Zero is no prior. A larger
        value keeps the weights nearer to the reference, at the cost of a higher χ².
    reference : float or array_like, optional
        The reference weights ŵ, which must be positive: one number, or an array with the shape of
        the model's `particles.w`. By default they are the weights from which the fit starts.

    Examples
    --------
    >>> data, model = m2m.datasets.paper_mock(), m2m.datasets.paper_model(200)
    >>> fit = m2m.fit(model, data, weight_prior=m2m.Entropy(mu=100.0), steps=200, progress=False)
    >>> fit.settings["weight_prior"]
    Entropy(mu=100.0, reference=None)
    """

    mu: float
    _: KW_ONLY
    reference: float | Array | None = None

    def __post_init__(self) -> None:
        checks.set_frozen(self, mu=checks.positive("mu", self.mu, or_zero=True))
        if self.reference is not None:
            reference = checks.array("reference", self.reference)
            checks.require("reference", reference, reference > 0, "positive")
            checks.set_frozen(self, reference=reference)


@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
    """A prior that makes the distribution function f vary smoothly from orbit to orbit.

    The distribution function is the density of the tracer stars in position and velocity. Under
    this prior, ln f is a simple form plus a Gaussian process, which is a random smooth function of
    the orbit. `GaussianProcess()` is the default prior of `fit` and of `schwarzschild.fit`. Give
    another as `weight_prior=` to see how much a result depends on the prior.

    Each orbit has a label from 0, for the most tightly bound orbit, to 1, for the least. The
    covariance of the process between labels x and y is `amplitude² exp(-(x - y)² / (2 length²))`.

    Parameters
    ----------
    amplitude : float, default 1.0
        The standard deviation of the process, in ln f. A larger value lets f depart further from
        the simple form.
    length : float, default 0.15
        The correlation length, as a fraction of the range of the labels. A smaller value allows
        finer structure in f, and needs more `terms`.
    terms : int, default 10
        How many of the process's modes are kept, from the largest down. It is at most 50.

    Notes
    -----
    - For a disc, the simple form is isothermal, and the label rises with the orbit's energy. In a
      fit that adjusts the weights step by step, the label rises with the action, and the weights
      are the starting weights times a smooth function.
    - For a sphere, the simple form is a double power law in the radius of the circular orbit of
      the same energy, and the label is linear in the logarithm of that radius. The anisotropy
      varies with the label by such a process too.
    - For a galaxy, the simple form is a round, isotropic system, and the process runs over three
      labels of an orbit. It has a standard deviation of 2, 600 modes and its own correlation
      lengths, which the three arguments scale in proportion to their defaults.

    Examples
    --------
    Twice the default freedom, to give to a fit as `weight_prior=prior`:

    >>> prior = m2m.GaussianProcess(amplitude=2.0)
    >>> basis = prior.basis(np.linspace(0, 1, 50))
    >>> draw = basis @ np.random.default_rng(1).normal(size=prior.terms)  # a random change in ln f
    >>> draw.shape
    (50,)
    >>> print(f"{np.linalg.norm(basis[25]):.1f}")  # the standard deviation at one label
    2.0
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
        """Evaluate the modes of the process at the labels of some orbits.

        Parameters
        ----------
        label : ndarray, shape (orbits,)
            The label of each orbit, from 0 to 1.

        Returns
        -------
        ndarray, shape (orbits, terms)
            The matrix B, for which `B @ c` is a random draw of the process if the coefficients c
            are independent draws from the standard normal distribution.

        Notes
        -----
        This is the Karhunen-Loève expansion, B_k(x) = amplitude × Σ_n C(x, x_n) u_k(x_n) / √λ_k.
        C is the correlation function, and λ_k and u_k are its eigenvalues and eigenvectors on a
        grid of labels x_n.
        """
        nodes = np.linspace(0, 1, 101)

        def covariance(x: Array) -> Array:
            return np.exp(-0.5 * ((x[:, None] - nodes) / self.length) ** 2)

        eigenvalues, modes = np.linalg.eigh(covariance(nodes))
        eigenvalues, modes = eigenvalues[::-1][: self.terms], modes[:, ::-1][:, : self.terms]
        modes = modes * np.where(modes[0] < 0, -1, 1)  # LAPACK leaves the signs open
        return self.amplitude * covariance(label) @ modes / np.sqrt(np.maximum(eigenvalues, 1e-10))
