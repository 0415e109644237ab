"""Initial conditions for an N-body simulation."""

from typing import Any

import numpy as np

from .. import checks
from ..model.model import MAX_PARTICLES, Model
from . import quasi_random
from .orbits import Orbits


def snapshot(
    model: Model,
    n: int,
    *,
    mass: Any = None,
    population: int | None = None,
    rng: checks.Seed = None,
) -> Any:
    """An astropy Table of `n` bodies of equal mass, in equilibrium in the model's potential.

    They share `mass`: by default that of its SelfGravity, and with none, they are massless tracers.
    Each takes a particle's orbit, by its weight, at a random phase and in a random plane. Bodies
    come in opposite pairs, so an even number has no momentum and is centred.
    """
    from astropy.table import Table

    checks.instance("model", model, Model, "fit.model")
    if model.geometry.name != "sphere":
        raise ValueError("snapshot is for a sphere, and this model is of a disc.")
    n, rows = checks.count("n", n, most=MAX_PARTICLES), model.particles.rows
    chosen = (
        slice(None)
        if population is None
        else [checks.count("population", population, least=0, most=len(rows) - 1)]
    )
    w, random = rows[chosen].sum(axis=0), np.random.default_rng(rng)
    if mass is None:
        mass = (
            sum(term.total_mass for term in model.potential.terms if term.self_gravitating)
            * w.sum()
            / rows.sum()
        )
    mass, pairs = checks.positive("mass", mass, checks.MASS, or_zero=True), -(-n // 2)
    picks = np.searchsorted(
        np.cumsum(w) / w.sum(), (np.arange(pairs) + random.uniform(0, 0.99)) / pairs
    )
    position, velocity = model.particles.position[:, picks], model.particles.velocity[:, picks]
    orbits = Orbits.around(model.snapshot_potential, model.particles.radius)
    times = random.uniform(size=pairs) * orbits.radial_period(*orbits.labels(position, velocity))
    moved = np.vstack(
        quasi_random.turned(
            *orbits.moved(position, velocity, times), random.uniform(size=(3, pairs))
        )
    )
    columns = [*np.hstack([moved, -moved])[:, :n], np.full(n, mass / n)]
    return Table(
        columns,
        names=["x", "y", "z", "vx", "vy", "vz", "mass"],
        units=[*["kpc"] * 3, *["km/s"] * 3, "Msun"],
    )
