"""What a galaxy's result says: the quantities of its summary, and its own findings."""

from collections.abc import Collection
from operator import methodcaller

import numpy as np

from ..checks import Array
from ..model.findings import Finding
from ..model.quantities import Derived
from ..model.units import G
from .maps import QUANTITIES, Maps, receding_side
from .potentials import Potential


def check_together(potential: Potential, maps: Maps) -> None:
    """Raise unless the light of the data can be a tracer in this potential."""
    stars = potential.stars[0]
    if not np.isclose(stars.light.distance, maps.light.distance):
        raise ValueError(
            f"The Stars are at {stars.light.distance / 1000:g} Mpc, but the light of the data is "
            f"at {maps.light.distance / 1000:g} Mpc. Give both MGEs the same distance."
        )
    maps.light.check_inclination(stars.inclination)


def derived(potential: Potential, maps: Maps) -> list[Derived]:
    """The mass within the `Maps.mass_radius`, and the fraction of it that any halo has."""
    radius, half_light = maps.mass_radius, maps.light.half_light_radius
    where = "That is the half-light radius."
    if radius < half_light:
        where = f"The map ends there, inside the half-light radius of {half_light:.3g} kpc."
    mass = Derived(
        "mass",
        methodcaller("mass_within", radius),
        unit="Msun",
        radius=radius,
        definition=(
            f"the total mass within a sphere of {radius:.3g} kpc, or "
            f"{radius / maps.light.kpc_per_arcsec:.3g} arcsec. {where}"
        ),
        parameters=tuple(potential.parameters),
        in_log=True,
    )
    halos = [term for term in potential.spherical_terms if term.dark]
    if not halos:
        return [mass]
    dark_fraction = Derived(
        "dark_share",
        methodcaller("dark_share", radius),
        unit="",
        radius=radius,
        definition="the dark-matter fraction of that mass.",
        parameters=potential.parameters_of(halos),
        bounds=(0.0, 1.0),
    )
    return [mass, dark_fraction]


def sense_of_rotation(maps: Maps, forward: float, backward: float) -> list[Finding]:
    """A note on the light in the map from orbits with Lz > 0, and from their reversed copies.

    There is no note unless the measured velocities show the same sense by themselves.
    """
    side = receding_side(maps.bins, maps.v)
    if side != np.sign(forward - backward):
        return []
    text = (
        f"{max(forward, backward) / (forward + backward):.0%} of the light in the map is on orbits "
        f"that recede at {'positive' if side > 0 else 'negative'} x, where x runs along the major "
        "axis, as it does in plot.maps."
    )
    return [Finding("sense-of-rotation", text)] if side else []


def _added_errors(maps: Maps, predicted: Array) -> str:
    """A sentence on the errors that the fit added to the kinematics, or "" if it added none."""
    added = [
        f"{scatter:.2g}{' km/s' if c.quantity in QUANTITIES[:2] else ''} for {c.quantity}"
        for c, scatter in zip(maps.kinematics, maps.extra_scatter(predicted), strict=True)
        if scatter
    ]
    if not added:
        return ""
    return f"To match the scatter, the fit added errors in quadrature: {', '.join(added)}."


def cure_for_misfit(maps: Maps, predicted: Array) -> str:
    """What the fit did about a χ² that is too high, and what the user should do."""
    cure = (
        "Look at the residuals in m2m.plot.maps(fit). A pattern points to a wrong centre, "
        "inclination, PSF or MGE, or to a bar. If they look like noise, the errors are too small: "
        "give from_maps an error_floor=."
    )
    return f"{_added_errors(maps, predicted)} {cure}".lstrip()


def _unresolved_black_hole(potential: Potential, maps: Maps) -> str:
    """Words for a point mass whose sphere of influence, G M / σ², is within the resolution."""
    sigma, resolution = maps.sigma, maps.bins.resolution
    central = np.mean(sigma.value[max(2 * resolution, sigma.R.min()) >= sigma.R])
    mass = potential.parameters["point_mass"]
    influence = G * mass / central**2 / maps.light.kpc_per_arcsec
    if influence > resolution:
        return ""
    return (
        f"The black hole is not resolved. A mass of {mass:.2g} Msun has a sphere of influence "
        f"of {influence:.2g} arcsec, but the PSF and the pixels blur everything within "
        f"{resolution:.2g} arcsec."
    )


def review(
    potential: Potential, maps: Maps, predicted: Array, free: Collection[str]
) -> list[Finding]:
    """The findings on a fitted `potential`."""
    findings = []
    if text := _added_errors(maps, predicted):
        findings.append(Finding("added-errors", text))
    if "point_mass" in potential.parameters and (text := _unresolved_black_hole(potential, maps)):
        if "point_mass" in free:
            text += " Leave point_mass out of free, or quote only an upper limit."
            findings.append(Finding("unresolved-black-hole", text, ("point_mass",)))
        else:
            findings.append(Finding("fixed-black-hole", text))
    if "inclination" in free:
        text = (
            "The inclination is not measured, so its value comes from its prior and from any "
            "masses that are fixed. The errors of the other parameters allow for its range."
        )
        findings.append(Finding("assumed-inclination", text, ("inclination",)))
    return findings
