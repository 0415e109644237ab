"""Distribution functions without particles, as a geometry gives them to the methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .model import Model
from .observations import Observations


class Misfit(NamedTuple):
    """χ² of a prediction, and the gradient of F = -χ²/2."""

    chi2: float
    predicted: Array
    by_levels: Array  # by the potential at each of the sites
    by_observer: dict[str, float]
    by_coefficients: Array
    by_own_levels: Array | None = None  # as `by_levels`, for a term that the stars themselves make
    details: Callable[[], dict[str, Array]] = dict  # gives what else was found, as in `Fit.details`


class Trails(ABC):
    """What particles saw as they went round their orbits in one model.

    Reweighting them gives the time-averaged prediction of any smooth f in any nearby model.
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
        """Its derivatives, of shape (points, coefficients)."""

    @abstractmethod
    def covered(self) -> "Trails":
        """Only the part that is within the reach of the model's own particles."""


class SmoothDistribution(ABC):
    """A smooth ln f of the orbits, linear in `size` coefficients that have unit Gaussian priors."""

    size: int
    guessed: Any  # marks the coefficients whose priors are centred on a rough fit to the data
    observer_scales: dict[str, float]  # as in `Geometry.observer_scales`, but from the data
    pivot: float  # the coordinate at which the data fix the potential best
    bent: bool = False  # whether the data leave the coefficients on a narrow, curved ridge

    @property
    def initial(self) -> Array:
        """The coefficients from which the search for the mode starts."""
        return np.zeros(self.size)

    @property
    def region(self) -> str:
        """Where `mass_among_stars` is, in words."""
        return f"within {self.pivot:.3g} of the plane"

    def level(self, term: Any, sites: Array) -> Array:
        """What `misfit` needs of one term of the potential at the `sites`."""
        return term._level(sites)

    def automatic_priors(self, start: Model, names: Collection[str]) -> dict[str, Any]:
        """The priors of any of these parameters that the data should set, and not the `start`."""
        return {}

    def mass_among_stars(self, term: Any) -> float:
        """A measure of the mass that one term of the potential has where the stars are."""
        return float(term._level(np.array([self.pivot]))[0])

    def notes(self, coefficients: Array, errors: Array) -> list[str]:
        """What the printed result says of the fitted coefficients, which have these errors."""
        return []

    @abstractmethod
    def sites(self, observer: Mapping[str, float]) -> Array:
        """The coordinates at which `misfit` needs the potential."""

    @abstractmethod
    def misfit(
        self,
        terms: Sequence[Any],
        levels: Array,
        observer: Mapping[str, float],
        coefficients: Array,
        free: Collection[str],
    ) -> Misfit:
        """Compare with the data, in the potential of `terms`, which is `levels` at the sites.

        Of the observer's parameters, only the gradients by the `free` ones are needed.
        """

    @abstractmethod
    def at_particles(self, model: Model, coefficients: Array) -> Array:
        """f where the model's particles are, of shape (populations, particles)."""

    def seen_from(self, orbits: Model, model: Model) -> Model:
        """`model`, with the particles of `orbits` where its own observer would see the same."""
        return model

    def moments(self, model: Model, coefficients: Array) -> dict[str, Array]:
        """What the geometry's profiles follow from, if it has any."""
        return {}

    @abstractmethod
    def trails(self, start: Model, model: Model, coefficients: Array) -> Trails:
        """Let the particles of `start` orbit in `model`, where a slow change would take them."""

    @abstractmethod
    def realise(self, model: Model, coefficients: Array) -> Model:
        """`model` with new particles that follow f, on orbits of the same labels every time."""


class OrbitLibrary(ABC):
    """A set of orbits, labelled so that they follow a slow change of the potential."""

    observer_scales: dict[str, float]

    @abstractmethod
    def design(self, model: Model, data: Observations) -> tuple[Array, Array]:
        """Their mean K v^power and K in `model`, each of shape (points, populations × orbits)."""

    @abstractmethod
    def realise(self, model: Model, w: Array) -> Model:
        """`model` with new particles on these orbits, weighted by `w` (populations, orbits)."""
