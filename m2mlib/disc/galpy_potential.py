"""The vertical potential of a galpy potential."""

from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..model.galpy_scales import ScaledGalpy, galpy_scales, galpy_terms
from .custom_potentials import CustomPotential, Tabulated

_HEIGHTS = 1e-2 * np.sinh(np.linspace(0, np.arcsinh(1e4), 1200))  # to 100 kpc, even within 10 pc
_ASYMMETRY = 1e-4  # of the force; galpy's own interpolations are no more even than this


class GalpyPotential(ScaledGalpy, CustomPotential):
    """The vertical potential of a galpy potential, or a sum or list of them, at `radius` in kpc.

    A one-dimensional potential needs no radius. The one parameter, `amplitude`, scales the whole.
    It uses the ro and vo that any of the terms sets, and takes the azimuth and the time to be 0.
    It must be symmetric about the plane, and needs the `galpy` extra.
    """

    def __init__(
        self, potential: Any, *, radius: float | None = None, amplitude: float = 1.0
    ) -> None:
        terms = list(galpy_terms(potential))
        ro, vo = galpy_scales(terms)
        scaled = None if radius is None else checks.positive("radius", radius, checks.LENGTH) / ro

        def force(heights: Array) -> Array:
            return (
                np.array([sum(_force(t, scaled, z / ro) for t in terms) for z in heights])
                * vo**2
                / ro
            )

        forces, tried = force(_HEIGHTS), slice(1, None, 40)
        if not np.allclose(force(-_HEIGHTS[tried]), -forces[tried], rtol=_ASYMMETRY, atol=0):
            raise ValueError(
                "This galpy potential is not symmetric about the plane there, as m2mlib's models "
                "must be. Leave out its tilted, warped or offset terms."
            )
        table = Tabulated(_HEIGHTS, forces, {})
        checks.set_frozen(self, _table=table)
        super().__init__(table._energy, amplitude)

    def _force(self, z: Array) -> Array:
        return self._values["amplitude"] * vars(self)["_table"]._force(z)


def _force(term: Any, radius: float | None, z: float) -> float:
    """The vertical force of one galpy potential, in galpy's natural units."""
    if term.dim == 1:
        return term.force(z, use_physical=False)
    if term.dim == 2:
        raise ValueError("A planar galpy potential has no vertical force. Give the 3D one.")
    if radius is None:
        raise ValueError("A three-dimensional galpy potential needs radius=, in kpc.")
    return term.zforce(radius, z, phi=0.0, use_physical=False)
