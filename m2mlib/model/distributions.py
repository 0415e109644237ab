"""Distribution functions without particles, as a geometry gives them to the methods."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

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


class SmoothDistribution(ABC):
    """A smooth ln f of the orbits, linear in `size` coefficients that have unit Gaussian priors."""

    size: int
    observer_scales: dict[str, float]  # as in `Geometry.observer_scales`, but from the data
    pivot: float  # the coordinate at which the data fix the potential best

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
