"""What each method needs of a geometry.

A geometry is a subclass of `model.Geometry`, and of each interface here that it supports. A method
asks for its interface with `geometry.require`, which refuses a geometry that lacks it.

| Interface | Needed by |
| --- | --- |
| `OrbitIntegration` | `evolve` |
| `ForceOfChange` | a fit by steps, and the Gibbs sampler |
| `SmoothWeights` | a fit by steps with a `GaussianProcess` |
| `SmoothPosterior` | the default fit and its samplers, and `schwarzschild` |
| `OrbitSuperposition` | the default fit and its sampler, where f has no formula |
| `OrbitAverages` | `schwarzschild.kernels`, and its fit with no prior on the weights |
| `IsothermalModel` | `baselines.isothermal` |
| `Assessment` | every fit, for its findings and its summary |
| `StarLists`, `model.RadialProfiles` | the results, which say more if it has them |

In compiled code, `theta` is the array of `Model.parameters`: the observer's, then the potential's.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from ..checks import Array
from ..numerics.jit import geometry_specific
from ..numerics.kernel_sums import Cells, Kernels
from .distributions import LibraryDistribution, OrbitLibrary, SmoothDistribution
from .findings import Finding
from .model import Model
from .observations import Observations
from .priors import GaussianProcess
from .quantities import Derived, LogMass, ModelFree

Channel = tuple[float, ...]  # a function of velocity, as a row of `Cells.channels`


class ParticleArrays(NamedTuple):
    """The particles in compiled code. Those of zero weight at the end fill up the last vector."""

    position: Array  # the last axis of each array runs over the particles
    velocity: Array
    w: Array  # (populations, particles)
    first: int  # the range of the particles to work on
    last: int  # exclusive


class OrbitIntegration(ABC):
    """Moves particles. The geometry also registers `advance` and `ramp` for its field."""

    always_individual = False  # whether every fit gives each particle its own time step
    # The steps between renewals of a table of self-gravity, or 0 if `advance` computes it itself.
    steps_between_gravity = 0

    @abstractmethod
    def field(
        self, model: Model, step_ratio: Array, *, toward: Mapping[str, float], symmetrised: bool
    ) -> tuple[Any, ...]:
        """The potential, as the named tuple that `advance` takes.

        `step_ratio` is each particle's time step over dt. Any table of the force is exact at the
        model's parameters, and at each value in `toward`. Self-gravity may be `symmetrised`.
        """

    @abstractmethod
    def is_tabulated(self, model: Model) -> bool:
        """Whether the field holds tables, which must be renewed when the parameters move."""

    @abstractmethod
    def step_cost(self, model: Model) -> float:
        """Rough nanoseconds to move one particle by one step."""

    def shares_one_period(self, model: Model) -> bool:
        """Whether all the model's orbits take the same time."""
        return False

    def exact_period(self, field: Any, theta: Array) -> float | None:
        """The period of all orbits, if a closed form gives one."""
        return None


@geometry_specific
def advance(field: Any, theta: Array, particles: ParticleArrays, dt: float, steps: int) -> None:
    """Move the particles by `steps` steps of `dt`. A negative `dt` retraces their orbits."""


@geometry_specific
def ramp(
    field: Any, theta: Array, particles: ParticleArrays, dt: float, steps: int, change: Array
) -> None:
    """Like `advance`, but add `change` to `theta` before each step."""


class ForceOfChange(OrbitIntegration):
    """Measures particles. The geometry also registers `deposit` and `gather` for its workspace."""

    position_parameter: str  # the observer's parameter that moves the kernels over the particles
    kernels_stretch = False  # whether they move in proportion to their coordinate
    fast_channels: tuple[Channel, ...]  # those that `deposit` always measures, starting with g = 1

    @abstractmethod
    def channels(self, constraint: Any) -> list[Channel]:
        """The function of velocity that each point of a constraint sums."""

    @abstractmethod
    def workspace(self, data: Observations, particles: int, cells: Cells) -> tuple[Any, ...]:
        """The named tuple in which `deposit` leaves what `gather` needs."""

    @abstractmethod
    def reached(self, model: Model, constraint: Any) -> Any:
        """Which of a constraint's points some orbit of its population passes through."""

    @abstractmethod
    def observer_scales(self, model: Model, *, weighted: bool) -> dict[str, float]:
        """A large change in each of the observer's parameters, judged from the particles."""

    @abstractmethod
    def kernel_crossing(self, model: Model, data: Observations) -> float:
        """The change in `position_parameter` that moves the narrowest kernel by its reach."""

    @abstractmethod
    def largest_move(self, model: Model, data: Observations) -> float:
        """The change in `position_parameter` that takes the data away from all particles."""


@geometry_specific
def deposit(
    workspace: Any, cells: Cells, particles: ParticleArrays, theta: Array, moments: Array
) -> None:
    """Add the particles, as the observer sees them, to `moments`, which is like `cells.moments`."""


@geometry_specific
def gather(
    workspace: Any,
    cells: Cells,
    kernels: Kernels,
    particles: ParticleArrays,
    theta: Array,
    dF_dw: Array,
    dF_dtheta: Array,
) -> None:
    """Read `dF_dw` from `cells.parabolas`, and fill in the observer's part of `dF_dtheta`."""


class SmoothWeights(ABC):
    """Writes ln w as a sum of smooth functions of the orbits."""

    @abstractmethod
    def log_weight_basis(self, model: Model, process: GaussianProcess) -> tuple[Array, Array]:
        """The isothermal terms of ln w, and those of the process, each as (terms, particles)."""


class SmoothPosterior(ABC):
    """Has a smooth distribution function."""

    @abstractmethod
    def smooth_distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> SmoothDistribution:
        """The family of smooth f, with its scales taken from the data."""


class OrbitSuperposition(ABC):
    """Has a smooth distribution function that only a library of orbits can represent."""

    @abstractmethod
    def library_distribution(
        self, start: Model, data: Observations, process: GaussianProcess
    ) -> LibraryDistribution:
        """The library and the prior on its weights, with their scales taken from the data."""


class OrbitAverages(ABC):
    """Averages kernels over single orbits."""

    @abstractmethod
    def averaged_kernels(self, model: Model, constraint: Any) -> Array:
        """⟨K v^power⟩ along each particle's orbit, as (particles, points)."""

    @abstractmethod
    def orbit_library(self, start: Model) -> OrbitLibrary:
        """A library that spans the orbits of `start`."""


class IsothermalModel(ABC):
    """Predicts the data from an isothermal distribution function."""

    @abstractmethod
    def isothermal(self, model: Model, data: Observations, sigma: float) -> Array:
        """The prediction of f ∝ exp(-E/σ²) with unit central density, in the model's potential."""


class Assessment(ABC):
    """Judges a fit, and names the quantities that its summary has beside the free parameters."""

    # An improbable χ² is serious only above this value for each point. Below it, the errors are too
    # small by under a tenth.
    tolerated_chi2 = 1.2

    @abstractmethod
    def derived(self, model: Model, data: Observations) -> list[Derived]:
        """The functions of the potential that these data measure. The first is named "mass"."""

    def model_free(self, model: Model, data: Observations) -> list[ModelFree]:
        """The estimates from the data alone, with which the mass can be compared."""
        return []

    @abstractmethod
    def input_findings(self, model: Model, data: Observations, *, by_steps: bool) -> list[Finding]:
        """Any signs that the data are not what the fit takes them for."""

    def review(
        self,
        model: Model,
        data: Observations,
        predicted: Array,
        free: Collection[str],
        mass: LogMass | None,
    ) -> list[Finding]:
        """The geometry's own findings on the parameters of a fitted `model`."""
        return []

    def has_measured_errors(self, data: Observations) -> list[bool]:
        """For each constraint, whether its errors were measured, so that a low χ² is a fault."""
        return [not (c.counted or c.individual) for c in data]

    def cure_for_misfit(self, data: Observations, predicted: Array) -> str:
        """What to do about a χ² that is too high."""
        return (
            "Check the units and the errors of those data, and look for a pattern in "
            "m2m.plot.residuals(fit). Then free more parameters, or try another potential."
        )


def assessment_of(data: Observations) -> Assessment:
    """The geometry of these data, as an `Assessment`."""
    return data.geometry.require(Assessment, "A fit")


class StarLists(ABC):
    """Fits single stars, each by its own likelihood."""

    @abstractmethod
    def star_residuals(self, constraint: Any, details: Mapping[str, Array], index: int) -> Array:
        """The residuals of the stars in `data[index]`, from the `details` of a fit."""

    @abstractmethod
    def are_same_stars(self, old: Observations, new: Observations) -> bool:
        """Whether an earlier release made `old` from the stars that now give `new`."""
