"""The seam between the methods and a kind of stellar system.

The methods reach a geometry only through `model.geometry`, and through the base classes of its
particles, potentials and constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array, Units

QUANTILES = 0.05, 0.16, 0.5, 0.84, 0.95  # those of a main quantity that a result keeps
Channel = tuple[float, ...]  # the numbers that name one function of velocity to the compiled loop


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """What a geometry supplies. Above each function are its arguments and its result."""

    name: str  # the `geometry` of its particles, potentials and constraints
    taken_names: frozenset[str]  # by its observer and its particles, and so not by a potential

    # HOW PARTICLES MOVE
    # (model, each particle's step over dt, *, toward, symmetrised): the potential for the compiled
    # loop. Tables are exact at the model's parameters and at each value in `toward`.
    field: Callable[..., Any]
    # (potential): whether the field holds tables, which go stale when the parameters move.
    is_tabulated: Callable[..., bool]
    # (model, field): rough nanoseconds to move one particle by one step.
    step_cost: Callable[..., float]
    # (model, multiple): the period of a typical orbit, or of one with a multiple of its energy.
    period: Callable[..., float]
    # (field, theta): the frequency of all orbits, if a closed form says that they share one, or 0.
    frequency: Callable[..., float] = lambda field, theta: 0.0
    # (model): whether all its orbits take the same time.
    shares_one_period: Callable[..., bool]
    always_individual: bool = False  # whether every fit gives each particle its own time step
    steps_between_gravity: int = 0  # at which a table of the particles' gravity is renewed, if any

    # WHAT IS SEEN OF THEM
    observer: dict[str, Units]  # the observer's parameters, which are fields of Model
    observer_floor: float = -np.inf  # what they have to stay above
    sliding: str  # the one of them that slides the kernels over the particles
    # (model, data): how far it can go before it has left all the particles behind.
    slide_limit: Callable[..., float]
    # (model, data): the change in it that moves the narrowest kernel by its reach.
    kernel_slide: Callable[..., float]
    # (model, weighted): the change in each that would transform what is seen.
    observer_scales: Callable[..., dict[str, float]]
    # (names, data): raises if nothing in the data depends on one of these parameters.
    check_free: Callable[..., None]
    # (names, data): for each of these that the layout of the data leaves unmeasured, why.
    blind_spots: Callable[..., dict[str, str]]
    # (model, data, *, by_steps): signs that the data are not what the fit takes them for.
    input_caveats: Callable[..., list[str]]
    fast_channels: tuple[Channel, ...]  # those that the loop always measures
    # (constraint): the function of velocity that each point sums.
    channels: Callable[..., list[Channel]]
    stretching: bool = False  # whether the kernels slide in proportion to their coordinate
    # (data, particles, the cells' edges, the kernels' rows): scratch for the passes.
    room: Callable[..., Any]
    # (model, constraint): which points some orbit of the constraint's population passes through.
    reached: Callable[..., Any]
    # (model, constraint): ⟨K v^power⟩ along each particle's orbit, as (particles, points).
    averaged_kernels: Callable[..., Array]

    # HOW ORBITS ARE LABELLED
    # (model): the volume of phase space that each particle stands for. Without it, a fit that
    # finds a mode makes new particles.
    volumes: Callable[..., Array] | None
    # (model, process): the isothermal terms of ln w and those of the process, (terms, particles).
    log_weight_basis: Callable[..., tuple[Array, Array]]
    # (start, data, process): a SmoothDistribution, with its scales taken from the data.
    smooth_distribution: Callable[..., Any]
    # (start): an OrbitLibrary that spans its orbits.
    orbit_library: Callable[..., Any]

    # WHAT A PRINTED RESULT LEADS WITH, if anything
    # (data, distance): a function of a potential that gives the main quantities by name, or None.
    measure: Callable[..., Any] = lambda data, distance: None
    # (data, distance, the QUANTILES of each of them, *, sampled): the lines to print.
    headline: Callable[..., list[str]] = lambda data, distance, quantiles, sampled: []

    # PROFILES, if it has them
    # (model): arrays from which they follow, as `SmoothDistribution.moments` gives them.
    moments: Callable[..., dict[str, Array]] | None = None
    # (moments, coordinates, population): each by name.
    profiles: Callable[..., dict[str, Array]] | None = None
    # (potential, moments): with any self-gravity as those give it.
    drawn_potential: Callable[..., Any] | None = None

    # SIMPLE MODELS
    # (data, potential, n, rng, distance): see `Model.guess`.
    guess: Callable[..., Any]
    # (model, data, σ): what f ∝ exp(-E/σ²) of unit central density gives in place of the particles.
    isothermal: Callable[..., Array]

    def __post_init__(self) -> None:
        GEOMETRIES[self.name] = self


GEOMETRIES: dict[str, Geometry] = {}
