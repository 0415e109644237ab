"""Independent draws around a mode: find it again for resampled data and a resampled prior.

This is the paper's Algorithm 1 with its section 8.4. It is exact where the prediction is linear in
the coordinates, across the posterior.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..model.distributions import FixedOrbits
from ..progress import Tick, no_tick
from ..results.driver import ChainOptions, Draw, SweepSampler, sweep_generator
from ..results.fit import Fit
from .mode import ParticlePosterior

_TOLERANCE = 1e-5  # the relative change of -2 ln of the posterior that ends a refit


class Constants(NamedTuple):
    """All that stays the same along a chain. Every draw reweights the same `orbits`."""

    posterior: ParticlePosterior
    mode: Array
    orbits: FixedOrbits


def sweep(
    constants: Constants,
    settings: dict[str, Any],
    last: Draw,
    chain: int,
    index: int,
    tick: Tick = no_tick,
) -> Draw:
    """One draw: the x that minimises |r(x) - n|², where the noise n is a unit Gaussian.

    The residuals r are those of the data and of the priors, each in units of its own error.
    """
    posterior, mode, data = constants.posterior, constants.mode, constants.posterior.data
    noise = sweep_generator(settings["seed"], chain, index).normal(size=data.size + mode.size)
    found = posterior.descend(
        mode,
        noise=noise,
        first_step=np.sqrt(mode.size),  # how far a draw from the prior is
        tolerance=_TOLERANCE,
        callback=lambda *step: tick(1),
    )
    model = posterior.distribution.reweighted(constants.orbits, *posterior.split(found.x))
    values = np.array(list(posterior.parameters(found.x).values()))
    return Draw(
        particles=model.particles.arrays,
        chi2=data.chi2(posterior.predict(found.x)),
        values=values,
        widths=last.widths,
        accepted=np.full(values.size, float(found.success)),
        moments=posterior.moments(found.x),
    )


def resampling_sampler(fit: Fit, options: ChainOptions) -> SweepSampler:
    """The chain of independent draws around a fit that found a mode."""
    seed, posterior = options.new_seed(), ParticlePosterior.around(fit, options)
    warmup = checks.count("warmup", options.warmup or 0, least=0)
    settings = {"warmup": warmup, "chains": options.chains, "seed": seed, "scheme": "independent"}
    best = posterior.mode()
    at_the_mode, coefficients = posterior.split(best.x)
    orbits = posterior.distribution.fixed_orbits(
        fit.start, at_the_mode.parameters, coefficients, fitted=fit.model
    )
    return SweepSampler(
        fit,
        options,
        posterior.settings | settings,
        posterior.diagnose_with_particles(best, fit.model),
        sweep=sweep,
        constants=Constants(posterior, best.x, orbits),
        widths=dict.fromkeys(posterior.priors, 0.0),
    )
