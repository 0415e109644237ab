"""Independent draws around a mode: find it again for resampled data and a resampled prior.

This is the paper's Algorithm 1 with its section 8.4. It is exact where the prediction is linear in
the coordinates, across the posterior.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..model.distributions import FixedOrbits
from ..progress import Tick
from ..sampling.options import ResamplingOptions
from ..sampling.sweeps import State, sweep_generator
from .mode import ParticlePosterior

_TOLERANCE = 1e-5  # the relative change of -2 ln of the posterior that ends a refit


@dataclass(frozen=True)
class Plan:
    """All that stays the same along a chain. Every draw reweights the particles of `orbits`."""

    posterior: ParticlePosterior
    mode: Array
    orbits: FixedOrbits
    options: ResamplingOptions


def sweep(plan: Plan, state: State, chain: int, index: int, tick: Tick = int) -> State:
    """One draw, which owes nothing to the `state` before it."""
    posterior, data = plan.posterior, plan.posterior.data
    # The residuals are in units of their errors, or of their priors' widths.
    noise = sweep_generator(plan.options.seed, chain, index).normal(size=data.size + plan.mode.size)
    found = posterior.descend(
        plan.mode,
        noise=noise,
        first_step=np.sqrt(plan.mode.size),  # how far a draw from the prior is
        tolerance=_TOLERANCE,
        callback=lambda *step: tick(1),
    )
    model = posterior.distribution.reweighted(plan.orbits, *posterior.split(found.x))
    values = np.array(list(posterior.parameters(found.x).values()))
    chi2, converged = data.chi2(posterior.predict(found.x)), np.full(values.size, found.success)
    return State(
        model.particles.arrays,
        chi2,
        values,
        state.widths,
        converged.astype(float),
        posterior.moments(found.x),
    )
