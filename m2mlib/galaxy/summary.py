"""What a galaxy's result says: the mass that it leads with, its warnings and its notes."""

from collections.abc import Collection, Mapping

import numpy as np

from ..checks import Array
from ..model.interfaces import Measure
from ..model.units import G
from .maps import QUANTITIES, Maps
from .potentials import Potential

_POOR = 1.5  # χ² a kinematic point, above which the data's errors are too small by a fifth or more
_CHANCE = 3.0  # standard deviations of χ²


def check_together(potential: Potential, maps: Maps) -> None:
    """Raise unless the light of the data can be a tracer in this potential."""
    stars = potential.stars[0]
    if not np.isclose(stars.light.distance, maps.light.distance):
        raise ValueError(
            f"The Stars are at {stars.light.distance / 1000:g} Mpc, but the light of the data is "
            f"at {maps.light.distance / 1000:g} Mpc. Give both MGEs the same distance."
        )
    maps.light.check_inclination(stars.inclination)


def measure(maps: Maps) -> Measure:
    """The function of a potential that gives its mass and dark share in the half-light radius."""
    radius = maps.light.half_light_radius

    def measured(potential: Potential) -> dict[str, float]:
        values = {"log_half_light_mass": float(np.log10(potential.mass_within(radius)))}
        if any(term.dark for term in potential.spherical_terms):
            values["dark_share"] = float(potential.dark_share(radius))
        return values

    return measured


def _interval(quantiles: Array, form: str, unit: str = "") -> str:
    _, low, middle, high, _ = quantiles
    spread = f" (68%: {low:{form}} to {high:{form}})" if low < high else ""
    return f"{middle:{form}}{unit}{spread}"


def headline(maps: Maps, quantiles: Mapping[str, Array]) -> list[str]:
    """The lines for the QUANTILES of what `measure` gives."""
    radius = maps.light.half_light_radius
    where = f"{radius:.3g} kpc, or {radius / maps.light.kpc_per_arcsec:.3g} arcsec"
    mass = _interval(10 ** quantiles["log_half_light_mass"], ".3g", " Msun")
    lines = [f"Mass within a sphere of the half-light radius ({where}): {mass}."]
    if "dark_share" in quantiles:
        share = _interval(np.clip(quantiles["dark_share"], 0, 1), ".2f")
        lines.append(f"Share of that mass that is dark matter: {share}.")
    return lines


def sense_of_rotation(w: Array) -> str:
    """A note on the weights of the orbits with Lz > 0, which are followed by those with Lz < 0."""
    share = w[: w.size // 2].sum() / w.sum()
    side = "positive" if share > 0.5 else "negative"
    return (
        f"{max(share, 1 - share):.0%} of the light is on orbits that recede at {side} x, where x "
        "runs along the major axis, as it does in plot.maps."
    )


def _goodness_of_fit(maps: Maps, predicted: Array) -> tuple[list[str], list[str]]:
    """A caveat or a note, if the kinematics scatter about the model by more than their errors."""
    added = [
        f"{scatter:.2g}{' km/s' if c.quantity in QUANTITIES[:2] else ''} for {c.quantity}"
        for c, scatter in zip(maps.kinematics, maps.extra_scatter(predicted), strict=True)
        if scatter
    ]
    if not added:
        return [], []
    value = np.concatenate([c.value for c in maps.kinematics])
    error = np.concatenate([c.error for c in maps.kinematics])
    per_point = np.mean(((predicted[: value.size] - value) / error) ** 2)
    words = (
        f"The kinematics scatter about the model by more than their errors: χ² per point is "
        f"{per_point:.1f}. The fit therefore added errors in quadrature: {', '.join(added)}."
    )
    if per_point < max(_POOR, 1 + _CHANCE * np.sqrt(2 / value.size)):
        return [], [words]
    advice = (
        "That is fair only if the residuals look like noise, so look at plot.maps. If they show a "
        "pattern, the result may be off by much more than its errors. A pattern points to a wrong "
        "centre, inclination, PSF or MGE, or to a bar."
    )
    return [f"{words} {advice}"], []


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
) -> tuple[list[str], list[str]]:
    """The caveats and the notes on a fitted `potential`."""
    caveats, notes = _goodness_of_fit(maps, predicted)
    if "point_mass" in potential.parameters and (words := _unresolved_black_hole(potential, maps)):
        if "point_mass" in free:
            caveats.append(f"{words} Leave point_mass out of free, or quote only an upper limit.")
        else:
            notes.append(words)
    if "inclination" in free:
        notes.append(
            "The inclination is not measured, so its value comes from its prior and from any "
            "masses that are fixed. The errors of the other parameters allow for its range."
        )
    return caveats, notes
