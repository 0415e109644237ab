"""A third geometry needs no change to shared code: here, oscillators in a plane that only move."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pytest

import m2mlib as m2m
from m2mlib.model.constraints import BaseConstraint
from m2mlib.model.interfaces import OrbitIntegration, advance
from m2mlib.model.model import BaseParticles, BasePotential, Geometry
from m2mlib.model.registry import GEOMETRIES


@dataclass(frozen=True, eq=False)
class Particles(BaseParticles):
    position: np.ndarray
    velocity: np.ndarray
    w: np.ndarray
    geometry, fields = "plane", ("position", "velocity", "w")


@dataclass(frozen=True)
class Oscillator(BasePotential):
    omega: float
    geometry = "plane"


@dataclass(frozen=True, eq=False, repr=False)
class Density(BaseConstraint):
    x: list
    value: list
    error: float
    kernel, covariance, population = m2m.TopHat(0.1), None, 0
    geometry, axis, power = "plane", "x", 0


class Field(NamedTuple):
    step_ratio: np.ndarray


@advance.register(Field)
def leapfrog(field, theta, particles, dt, steps):
    x, v = particles.position, particles.velocity
    for _ in range(steps):
        for axis in range(2):
            for i in range(particles.first, particles.last):
                x[axis, i] += v[axis, i] * dt / 2
                v[axis, i] -= theta[0] ** 2 * x[axis, i] * dt
                x[axis, i] += v[axis, i] * dt / 2


class Plane(Geometry, OrbitIntegration):
    name, particles = "plane", Particles
    observer: ClassVar = {}
    guess = unmeasurable = input_caveats = as_table = None  # which only fits and files need

    def check_free(self, names, data):
        pass

    def period(self, model, multiple):
        return 2 * np.pi / model.potential.omega

    def field(self, model, step_ratio, *, toward, symmetrised):
        return Field(step_ratio)

    def is_tabulated(self, model):
        return False

    def step_cost(self, model):
        return 5


@pytest.fixture
def model():
    Plane()
    position, velocity = np.random.default_rng(1).normal(size=(2, 2, 7))
    yield m2m.Model(Particles(position, velocity, np.ones(7)), Oscillator(2.0))
    del GEOMETRIES["plane"]


def test_it_evolves_by_its_own_compiled_code(model):
    after_a_quarter = m2m.evolve(model, model.period / 4, dt=1e-3).particles
    assert after_a_quarter.position == pytest.approx(model.particles.velocity / 2, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"steps": 10}])
def test_the_methods_that_it_lacks_are_refused(model, options):
    data = m2m.Observations([Density([0.0], [1.0], 0.1)])
    with pytest.raises(ValueError, match="is not available for a plane"):
        m2m.fit(model, data, **options)
