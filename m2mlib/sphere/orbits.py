"""Orbits in a spherical potential: their labels, their periods, and where they are when."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline

from ..checks import Array
from .field import central_field
from .motion import advance_centrally
from .potentials import Potential

_MARGIN = 5.0  # in ln r, beyond the radii in question: deep enough for any pericentre that matters
_ANGLES = (np.arange(48) + 0.5) * np.pi / 48


class Orbits:
    """Those in `potential` whose circular radii are between `inner` and `outer`.

    An orbit is labelled by that radius, and by η: its L as a share of the circular orbit's.
    """

    def __init__(self, potential: Potential, inner: float, outer: float) -> None:
        self.potential, self.range = potential, np.log([inner, outer])
        self.x = np.arange(np.log(inner) - _MARGIN, np.log(outer) + _MARGIN, 0.02)  # ln r
        self.circular2 = potential.circular_speed(np.exp(self.x)) ** 2
        # From the inside, which keeps the precision in a core.
        self.level = CubicSpline(self.x, self.circular2).antiderivative()
        self.energy = self.level(self.x) + self.circular2 / 2

    @classmethod
    def around(cls, potential: Potential, radii: Array) -> Self:
        """Those of particles that are now at `radii`."""
        return cls(potential, max(radii.min(), 1e-6 * radii.max()), radii.max())

    def circular(self, x: Array) -> tuple[Array, Array]:
        """The energy and L of the circular orbits at ln r = `x`."""
        speed = self.potential.circular_speed(np.exp(x))
        return self.level(x) + speed**2 / 2, np.exp(x) * speed

    def labels(self, position: Array, velocity: Array) -> tuple[Array, Array]:
        """The circular radius and η of particles. An unbound one counts as very far out."""
        x = np.log(np.sum(position**2, axis=0) + 1e-300) / 2
        energy = self.level(np.maximum(x, self.x[0])) + np.sum(velocity**2, axis=0) / 2
        x = np.interp(energy, self.energy, self.x)
        momentum = np.linalg.norm(np.cross(position, velocity, axis=0), axis=0)
        return np.exp(x), np.minimum(momentum / self.circular(x)[1], 1)

    @cached_property
    def _period_ratio(self) -> RectBivariateSpline:
        """The radial period over the circular one, against ln r and η."""
        inner, outer = self.range
        x, eta = np.linspace(inner - 0.1, outer + 0.1, 40)[:, None], np.linspace(0.02, 0.98, 10)
        energy, momentum = self.circular(x)

        def radial2(log_r: Array) -> Array:
            return 2 * (energy - self.level(log_r)) - (eta * momentum / np.exp(log_r)) ** 2

        turns = []
        for reach in -_MARGIN + 0.1, _MARGIN - 0.1:
            inside, step = x + 0 * eta, reach
            for _ in range(30):  # bisection, from the circular radius that every orbit crosses
                step /= 2
                inside = np.where(radial2(inside + step) > 0, inside + step, inside)
            turns.append(np.exp(inside))
        middle, half = (turns[1] + turns[0]) / 2, (turns[1] - turns[0]) / 2
        angles = _ANGLES[:, None, None]
        speeds = np.sqrt(np.maximum(radial2(np.log(middle - half * np.cos(angles))), 1e-300))
        period = 2 * np.pi * np.mean(half * np.sin(angles) / speeds, axis=0)
        ratio = period * momentum / (2 * np.pi * np.exp(2 * x))
        return RectBivariateSpline(x.ravel(), eta, ratio, bbox=[x.min(), x.max(), 0, 1])

    def radial_period(self, radius: Array, eta: Array) -> Array:
        """The time from one pericentre to the next."""
        circular = 2 * np.pi * radius / self.potential.circular_speed(radius)
        return circular * self._period_ratio.ev(np.log(radius), eta)

    def phase_volume(self, radius: Array, eta: Array) -> Array:
        """The volume of phase space in a unit of ln(radius) and of η."""
        x, step = np.log(radius), 1e-3
        (below, _), (_, momentum), (above, _) = (self.circular(x + k * step) for k in (-1, 0, 1))
        by_energy = 8 * np.pi**2 * eta * momentum**2 * self.radial_period(radius, eta)
        return by_energy * (above - below) / (2 * step)

    def launch(self, radius: Array, eta: Array) -> tuple[Array, Array]:
        """Particles on these orbits in the x-y plane, moving out through the circular radius."""
        speed, zero = self.potential.circular_speed(radius), np.zeros(radius.size)
        return np.array([radius, zero, zero]), speed * np.array([np.sqrt(1 - eta**2), eta, zero])

    def follow(
        self, position: Array, velocity: Array, times: Array, looks: int, *, steps: int = 2
    ) -> Iterator[tuple[Array, Array]]:
        """Move each particle for its own time, in place, pausing after each of `looks` parts."""
        assert position.flags.c_contiguous and velocity.flags.c_contiguous
        field = central_field(self.potential, np.exp(self.range.mean()), times / (looks * steps))
        for _ in range(looks):
            advance_centrally(field, np.zeros(0), position, velocity, (0, times.size), 1.0, steps)
            yield position, velocity

    def moved(self, position: Array, velocity: Array, times: Array) -> tuple[Array, Array]:
        """Where particles are after `times` of at most one radial period."""
        return next(self.follow(position.copy(), velocity.copy(), times, 1, steps=48))
