"""Lay out a vertical potential as the plain arrays that the compiled leapfrog takes."""

from collections.abc import Mapping

import numpy as np

from ..checks import Array
from ..compiled import motion
from ..model.model import Model
from . import potentials
from .custom_potentials import SelfGravity

_TABLE_NODES = 4096
_TERM_NANOSECONDS, _SORT_NANOSECONDS = 3, 80
_CLOSED_FORMS: dict[type, tuple[int, float]] = {
    potentials.Harmonic: (motion.FREQUENCY, 1.0),
    potentials.Halo: (motion.UNIFORM, potentials.STIFFNESS_PER_DENSITY),
    potentials.Sheet: (motion.SHEET, potentials.PULL_PER_SURFACE_DENSITY),
    potentials.Slab: (motion.SLAB, potentials.STIFFNESS_PER_DENSITY),
    SelfGravity: (motion.MIRRORED_PARTICLES, potentials.PULL_PER_SURFACE_DENSITY),
}


def is_tabulated(potential: potentials.Potential) -> bool:
    """Whether any term has no compiled closed form."""
    return any(type(term) not in _CLOSED_FORMS for term in potential.terms)


def step_cost(model: Model, field: motion.Field) -> float:
    """Rough nanoseconds to move one particle by one step."""
    sorting = _SORT_NANOSECONDS * model.potential.has_self_gravity
    return _TERM_NANOSECONDS * field.kinds.size + sorting


def pack_field(
    model: Model, step_ratio: Array, *, toward: Mapping[str, float], symmetrised: bool
) -> motion.Field:
    """Pack the potential. A term with no closed form becomes a table of its force.

    Such a table is exact at the model's parameters and at each value in `toward`, and is linear in
    the parameter in between.
    """
    names = list(model.parameters)
    scale = 2 * float(np.mean(np.abs(model.particles.z))) or 1.0
    x = np.linspace(0, motion.TABLE_END, _TABLE_NODES)
    heights = scale * x / (1 - x)
    rows: list[tuple[int, int, float, Array]] = []
    first = len(model.observer)
    for term in model.potential.terms:
        if type(term) in _CLOSED_FORMS:
            kind, constant = _CLOSED_FORMS[type(term)]
            unmirrored = kind == motion.MIRRORED_PARTICLES and not symmetrised
            rows.append((motion.PARTICLES if unmirrored else kind, first, constant, 0 * x))
        else:
            force = term.force(heights)
            rows.append((motion.TABLE, 0, 0.0, force))
            for index, (own, value) in enumerate(term.parameters.items(), first):
                if (other := toward.get(names[index], value)) != value:
                    change = term.with_parameters(**{own: other}).force(heights) - force
                    rows.append((motion.TABLE_CHANGE, index, value, change / (other - value)))
        first += len(term.parameters)
    kinds, firsts, constants, tables = map(np.array, zip(*rows, strict=True))
    if not np.all(np.isfinite(tables)):
        raise ValueError(
            f"The force of {model.potential!r} is not finite everywhere below |z| = "
            f"{heights[-1]:.3g}. Write it so that it does not overflow there."
        )
    sorted_count = step_ratio.size if kinds.max() >= motion.MIRRORED_PARTICLES else 0
    order = np.tile(np.arange(sorted_count, dtype=np.uint32), (2, 1))
    return motion.Field(
        kinds, firsts, constants, tables, scale, step_ratio, order, np.zeros(order.shape)
    )
