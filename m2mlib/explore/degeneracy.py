"""The mass-anisotropy degeneracy, by the Jeans equation, which is linear in the mass."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import lsq_linear

from ..checks import Array
from ..model.units import G
from ..plot import style
from ..plot.figures import shared_legend
from ..sphere.potentials import NFW, Plummer
from .explorer import Control, Explorer

_HALF_LIGHT = 0.25  # kpc
_HALO = NFW(0.05, 1.0)
_RINGS = _HALF_LIGHT * np.geomspace(0.3, 4, 12)
_ERROR = 0.03  # of a dispersion
_RADII = _HALF_LIGHT * np.geomspace(0.02, 300, 400)
_DEPTHS = np.linspace(0, 4, 60)  # t, where r = R cosh t along the line of sight


def projected(mass: Array, beta: float) -> Array:
    """⟨v²⟩ in each ring for Plummer tracers: along the line of sight, outward, and across.

    The Jeans equation gives ν σ_r² = r^(-2β) ∫_r^∞ ν G M r^(2β - 2) dr. Each ⟨v²⟩ is the integral
    of that along the line of sight, times 1 - β R²/r², 1 - β + β R²/r² or 1 - β, over that of ν.
    """
    x, tracers = np.log(_RADII), Plummer(1.0, _HALF_LIGHT).density(_RADII)
    integrand = tracers * G * mass * _RADII ** (2 * beta - 1)
    integral_to_infinity = cumulative_trapezoid(integrand[::-1], -x[::-1], initial=0)[::-1]
    pressure = integral_to_infinity / _RADII ** (2 * beta)
    stretch = np.cosh(_DEPTHS)
    along = np.log(np.outer(_RINGS, stretch))
    shares = 1 - beta / stretch**2, 1 - beta + beta / stretch**2, 1 - beta
    stars, pressure = (np.interp(along, x, each) * stretch for each in (tracers, pressure))
    return np.array([np.trapezoid(pressure * share) for share in shares]) / np.trapezoid(stars)


def anisotropy() -> Explorer:
    """Show the degeneracy between a sphere's mass and its velocity anisotropy, with a slider.

    The mock data are the line-of-sight dispersions of an isotropic dwarf galaxy, with Plummer stars
    in an NFW halo. The slider sets the assumed anisotropy β = 1 - σ_t² / σ_r², from -2 (tangential
    orbits) to 0.4 (radial orbits). For each β, the Jeans equation gives the mass profile that fits
    the dispersions best. Very different masses fit about equally well, but they predict different
    ratios of the tangential to the radial dispersion on the sky, which proper motions can measure.

    Returns
    -------
    Explorer
        An object that shows the controls and the figure when it ends a Jupyter cell. Where widgets
        cannot run, it shows a still picture.
    """
    true_mass = _HALO.mass_within(_RADII)
    observed = projected(true_mass, 0.0)
    sizes = _HALF_LIGHT * np.geomspace(0.1, 30, 12)
    parts = np.array([Plummer(1e7, size).mass_within(_RADII) for size in sizes])

    def draw(figure: Figure, beta: float) -> str:
        each = np.array([projected(part, beta) for part in parts])
        design = each[:, 0] / (2 * _ERROR * observed[0])
        best = lsq_linear(design.T, np.full(_RINGS.size, 0.5 / _ERROR), (0, np.inf), "bvls")
        fitted, mass = np.sqrt(np.tensordot(best.x, each, 1)), best.x @ parts
        axes = figure.subplot_mosaic([["los", "mass"], ["sky", "mass"]], sharex=True)
        sigma, shown = np.sqrt(observed[0]), (_RINGS[0] / 2 < _RADII) & (_RINGS[-1] > _RADII)
        axes["los"].errorbar(_RINGS, sigma, _ERROR * sigma, **style.DATA)
        axes["los"].plot(_RINGS, fitted[0], **style.FIT)
        axes["los"].set(ylabel=r"$\sigma_\mathrm{los}$ (km s$^{-1}$)", ylim=(0, 1.4 * sigma.max()))
        axes["sky"].plot(_RINGS, fitted[2] / fitted[1], **style.FIT)
        axes["sky"].axhline(1, **style.TRUTH)
        axes["sky"].set(
            ylabel="tangential / radial on the sky", ylim=(0.7, 1.5), xlabel="$R$ (kpc)"
        )
        axes["mass"].loglog(_RADII[shown], mass[shown], **style.FIT)
        axes["mass"].loglog(_RADII[shown], true_mass[shown], **style.TRUTH)
        axes["mass"].set(xlabel="$r$ (kpc)", ylabel=r"$M(<r)$ ($M_\odot$)", ylim=(5e4, 5e8))
        shared_legend(figure, loc="upper center")
        inner, half = np.interp(_HALF_LIGHT * np.array([0.3, 1.3]), _RADII, mass / true_mass)
        return (
            f"χ² = {2 * best.cost:.1f} for {_RINGS.size} points. The mass is {inner:.2f} times the "
            f"truth at 0.3 half-light radii, and {half:.2f} times at 1.3."
        )

    return Explorer(draw, {"beta": Control("assumed β", -1.0, -2.0, 0.4, "linear")})
