"""What each geometry's GalpyPotential needs: the terms, their units, and an amplitude."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from .potentials import FromFunction


def _scaled(table: Callable[[Array], Array], x: Array, amplitude: float) -> Array:
    return amplitude * table(x)


class ScaledGalpy(FromFunction):
    """`amplitude` times a `table` of a galpy potential. It can be sent to another process."""

    def __init__(self, table: Callable[[Array], Array], amplitude: float) -> None:
        super().__init__(partial(_scaled, table), amplitude=checks.positive("amplitude", amplitude))

    def __repr__(self) -> str:
        return f"GalpyPotential(amplitude={self._values['amplitude']!r})"


def galpy_terms(potential: Any) -> Iterator[Any]:
    """The single potentials in a galpy potential, sum or nested list."""
    try:
        from galpy.potential import Force, linearPotential, planarPotential
    except ImportError:
        raise ImportError("GalpyPotential needs galpy: pip install galpy") from None
    if isinstance(potential, list | tuple) or "Composite" in type(potential).__name__:
        for term in potential:
            yield from galpy_terms(term)
    elif isinstance(potential, Force | linearPotential | planarPotential):
        yield potential
    else:
        raise TypeError(f"GalpyPotential needs a galpy potential, but got {potential!r:.60}.")


def galpy_scales(terms: list[Any]) -> tuple[float, float]:
    """ro in kpc and vo in km/s: those that any term sets. galpy would ask only the first."""
    from galpy.util.conversion import get_physical

    if not terms:
        raise ValueError("The list of galpy potentials is empty. Give at least one.")
    scales, found = [get_physical(term, include_set=True) for term in terms], []
    for name in "ro", "vo":
        values = [each[name] for each in scales if each[f"{name}Set"]] or [scales[0][name]]
        if not np.allclose(values, values[0], rtol=1e-8):
            raise ValueError(
                f"The galpy potentials set {name} to both {min(values):g} and {max(values):g}. "
                "Build them all with the same ro and vo."
            )
        found.append(float(values[0]))
    ro, vo = found
    return ro, vo
