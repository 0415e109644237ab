"""What a geometry gives to `posterior/`: distribution functions that need no particles.

The distribution function f is the density of the tracer stars in phase space. A smooth f is set by
its coefficients, and a particle's weight is f times the volume that it stands for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .findings import Finding
from .model import Model
from .observations import Observations

LEAST_WEIGHT = 1e-300  # so that no population's weights all underflow to zero


class LikelihoodGradients(NamedTuple):
    """χ² of a prediction, and the gradients of the log likelihood ln L = -χ²/2."""

    chi2: float
    predicted: Array  # (points,)
    dlnL_dgravity: Array  # by `SmoothDistribution.gravity` at each point of its grid
    dlnL_dobserver: dict[str, float]
    dlnL_dcoefficients: Array
    dlnL_dself_gravity: Array | None = None  # as `dlnL_dgravity`, for the stars' own gravity
    details: Callable[[], dict[str, Array]] = dict  # computes the entries of `Fit.details`


class FixedOrbits(NamedTuple):
    """Particles that are kept on their orbits, and given the weights of one f after another."""

    model: Model
    volumes: Array  # (particles,) the volume of phase space that each particle stands for


class OrbitAveragedKernels(ABC):
    """The kernels of the data, averaged over time along orbits that were run in one model.

    Reweighting the orbits gives the prediction of any smooth f in any nearby model.
    """

    @abstractmethod
    def predict(
        self, terms: Sequence[Any], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        """The prediction at all points, in the potential that is the sum of `terms`."""

    @abstractmethod
    def gradient(
        self, terms: Sequence[Any], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        """The derivatives of the prediction, of shape (points, coefficients)."""

    def within_particles(self) -> "OrbitAveragedKernels":
        """The kernels without the orbits that the fitted model's own particles do not reach."""
        return self


class Distribution(ABC):
    """A smooth f of the orbits, whose `size` coefficients have unit Gaussian priors."""

    size: int
    centred_on_data: Any  # marks the coefficients whose priors are centred on a rough fit
    observer_scales: dict[str, float]  # a large change in each of the observer's parameters

    @property
    def initial(self) -> Array:
        """The coefficients from which the search for the mode starts."""
        return np.zeros(self.size)

    @property
    @abstractmethod
    def region(self) -> str:
        """Where `mass_among_stars` is measured, in words."""

    @abstractmethod
    def mass_among_stars(self, term: Any) -> float:
        """A measure of the mass that one term of the potential has where the stars are."""

    def automatic_priors(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """The priors of any of these parameters that the data should set, and not the `start`."""
        return {}

    def notes(self, coefficients: Array, errors: Array) -> list[Finding]:
        """What a result says of the fitted coefficients, which have these errors."""
        return []

    def moments(self, model: Model, coefficients: Array) -> dict[str, Array]:
        """The velocity moments that a chain keeps of each draw, if a formula gives them."""
        return {}

    @abstractmethod
    def realise(self, model: Model, coefficients: Array) -> Model:
        """`model` with new particles that follow f, on orbits of the same labels every time."""


class SmoothDistribution(Distribution):
    """An f that is a formula in the integrals of motion, and so is known in any potential."""

    pivot: float  # the coordinate at which the data fix the potential best
    is_curved: bool = False  # whether the coefficients' posterior is narrow and far from Gaussian

    # The likelihood, by integrating f

    @abstractmethod
    def gravity_grid(self, observer: Mapping[str, float]) -> Array:
        """The coordinates at which `likelihood` needs the potential."""

    @abstractmethod
    def gravity(self, term: Any, coordinates: Array) -> Array:
        """What `likelihood` needs of one term of the potential, such as Φ. It adds over terms."""

    @abstractmethod
    def likelihood(
        self,
        terms: Sequence[Any],
        gravity: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> LikelihoodGradients:
        """Compare f with the data, in the potential whose `terms` sum to `gravity` on the grid.

        Of the observer's parameters, only the `free` ones need their gradients.
        """

    # The same f, with particles

    @abstractmethod
    def orbit_averaged_kernels(
        self, start: Model, model: Model, coefficients: Array
    ) -> OrbitAveragedKernels:
        """Run orbits in `model` that cover those of the particles of `start`."""

    @abstractmethod
    def f_at_particles(self, model: Model, coefficients: Array) -> Array:
        """f where the model's particles are, of shape (populations, particles)."""

    def realiser(self, model: Model, coefficients: Array) -> Callable[[Model, Array], Model]:
        """A function like `realise`, which is quick enough for many draws near this one."""
        return self.realise

    def fixed_orbits(
        self,
        start: Model,
        values: dict[str, float],
        coefficients: Array,
        *,
        fitted: Model | None = None,
    ) -> FixedOrbits:
        """The particles of a fit from `start` to the parameters `values`. By default they are new.

        `fitted` is the result of that fit, if it has been made already.
        """
        realised = self.realise(start.with_parameters(**values), coefficients)
        f = self.f_at_particles(realised, coefficients).sum(axis=0)
        w = realised.particles.rows.sum(axis=0)
        return FixedOrbits(realised, volumes=w / np.where(f > 0, f, np.inf))

    def reweighted(self, orbits: FixedOrbits, model: Model, coefficients: Array) -> Model:
        """The particles of `orbits` with the parameters of `model`, and weights w = f × volume."""
        moved = orbits.model.with_parameters(**model.parameters)
        w = orbits.volumes * self.f_at_particles(moved, coefficients) + LEAST_WEIGHT
        return moved.with_weights(w.reshape(moved.particles.w.shape))


class PotentialShape(NamedTuple):
    """A potential, as a speed and a shape. The shape alone sets the paths of the orbits.

    The prediction is still nearly linear over a change of the shape whose length is 1.
    """

    log_speed: float
    shape: Array


class LinearisedPrediction(NamedTuple):
    """The prediction y at all points, and its derivatives. Those by the coefficients cost more."""

    y: Array
    dy_dlog_speed: Array
    jacobian: Callable[[], Array]  # computes ∂y/∂c, of shape (points, coefficients)
    gradient: Callable[[Array], Array]  # computes ∂F/∂c from ∂F/∂y, without that matrix


class LibraryKernels(ABC):
    """The kernels of the data, averaged over time along the orbits of one potential's shape."""

    @abstractmethod
    def linearised(self, log_speed: float, coefficients: Array) -> LinearisedPrediction:
        """The prediction of an f, in the potential of this shape that has another speed."""

    @abstractmethod
    def halves(self, coefficients: Array) -> Array:
        """The prediction of each half of the orbits alone, as (2, points). They differ by noise."""

    @abstractmethod
    def moments(self, log_speed: float, coefficients: Array) -> dict[str, Array]:
        """The velocity moments that a chain keeps of each draw."""

    @abstractmethod
    def notes(self, coefficients: Array) -> list[Finding]:
        """What a result says of the orbits that the data see."""


class LibraryDistribution(Distribution):
    """An f with no formula, which is known as the weights of a library of labelled orbits."""

    unmeasurable: tuple[str, ...] = ()  # the parameters that the data would measure wrongly

    @abstractmethod
    def shape(self, terms: Sequence[Any]) -> PotentialShape:
        """The speed and the shape of the potential that is the sum of `terms`."""

    @abstractmethod
    def run_orbits(
        self, model: Model, run_fraction: float, log_speed: float, expected: Array
    ) -> LibraryKernels:
        """Run the orbits for this fraction of a full run, in `model` scaled to `log_speed`.

        The kernels need be accurate only for predictions near the `expected` one.
        """

    @abstractmethod
    def reweighted(self, fitted: Model, model: Model, coefficients: Array) -> Model:
        """The particles of a `fitted` model, with the parameters of `model` and another f."""

    @abstractmethod
    def errors(self, predicted: Array) -> Array:
        """The errors to assume at all points, given that the best model predicts this."""

    @abstractmethod
    def details(self, coefficients: Array) -> dict[str, Array]:
        """What `Fit.details` keeps of the coefficients."""


class OrbitLibrary(ABC):
    """A set of orbits, labelled so that they follow a slow change of the potential."""

    observer_scales: dict[str, float]

    @abstractmethod
    def design(self, model: Model, data: Observations) -> tuple[Array, Array]:
        """The orbits' mean K v^power and mean K, each of shape (points, populations × orbits)."""

    @abstractmethod
    def realise(self, model: Model, w: Array) -> Model:
        """`model` with new particles on these orbits, weighted by `w` (populations, orbits)."""
