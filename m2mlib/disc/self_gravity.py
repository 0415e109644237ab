"""The potential that the particles make themselves."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .. import checks
from ..checks import Array
from .custom_potentials import Tabulated
from .particles import Particles
from .potentials import PULL_PER_SURFACE_DENSITY, Potential

_LAYERS = 24  # of the table; each holds enough particles to smooth over their noise


@dataclass(frozen=True)
class SelfGravity(Potential):
    """The particles' own gravity: each is a sheet of `mass_scale` × w in Msun/pc².

    It has a value only within a model: see `Model.snapshot_potential`.
    """

    mass_scale: float
    units: ClassVar = {"mass_scale": checks.SURFACE_DENSITY}
    self_gravitating = True

    def made_by(self, particles: Particles) -> Potential:
        """The even, slightly smoothed potential of `particles`."""
        z, w = particles.z, particles.rows.sum(axis=0)
        order = np.argsort(np.abs(z))
        within = np.cumsum(w[order])
        shares = within[-1] * (1 - np.linspace(1, 0, _LAYERS + 1)[1:] ** 2)
        picks = np.unique(np.minimum(np.searchsorted(within, shares), z.size - 1))
        heights, unique = np.unique(np.append(0, np.abs(z[order][picks])), return_index=True)
        pull = PULL_PER_SURFACE_DENSITY * self.mass_scale * np.append(0, within[picks])
        return Tabulated(heights, -pull[unique], self.parameters)

    def _energy(self, z: Array) -> Array:
        raise ValueError(
            "SelfGravity depends on the particles, so it has no value of its own. Draw particles "
            "in a Slab first, and evaluate a model's potential with model.snapshot_potential."
        )
