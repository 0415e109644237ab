"""A library of vertical orbits, labelled by action."""

from dataclasses import replace

import numpy as np

from ..checks import Array
from ..model.distributions import OrbitLibrary
from ..model.model import Model
from ..model.observations import Observations
from . import orbits
from .averaging import orbit_kernels
from .guess import on_rings
from .potentials import Potential

ORBITS = 300
PHASES = 16  # particles on each orbit
_NEWTON_STEPS = 8


class VerticalLibrary(OrbitLibrary):
    """Orbits evenly spaced in height, up to the highest of `start`."""

    def __init__(self, start: Model) -> None:
        self.potential, reached = start.potential, start.particles.zmax(start.potential)
        self.zmax = reached.max() * np.arange(1, ORBITS + 1) / ORBITS
        self.log_action = np.log(orbits.action(start.potential, self.zmax))
        height = float(reached.mean())
        self.observer_scales = {"zsun": height, "vsun": 2 * np.pi * height / start.period}

    def _heights(self, potential: Potential) -> Array:
        """Where orbits of the same actions turn in `potential`, by Newton's method in logs."""
        zmax = self.zmax
        for _ in range(0 if potential == self.potential else _NEWTON_STEPS):
            action, period = orbits.action(potential, zmax), orbits.period(potential, zmax)
            slope = -potential.force(zmax) * zmax * period / (2 * np.pi * action)
            zmax = zmax * np.exp((self.log_action - np.log(action)) / slope)
        return zmax

    def design(self, model: Model, data: Observations) -> tuple[Array, Array]:
        zmax, populations = self._heights(model.potential), len(model.particles.rows)
        numerators, denominators = [], []
        for c in data:
            weighted, plain = orbit_kernels(c, model.potential, zmax, model.zsun, model.vsun)
            numerators.append(np.kron(c.mix(populations), weighted.T))
            denominators.append(np.kron(c.mix(populations), plain.T))
        return np.vstack(numerators), np.vstack(denominators)

    def realise(self, model: Model, w: Array) -> Model:
        zmax = self._heights(model.potential)
        return replace(model, particles=on_rings(model.potential, zmax, w, PHASES * ORBITS, 0.0))
