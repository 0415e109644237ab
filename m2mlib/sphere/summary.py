"""What a sphere's result says: the half-light mass, J, Wolf's estimate, and their checks."""

from collections.abc import Collection
from operator import methodcaller

import numpy as np

from ..model.findings import Finding
from ..model.model import Model
from ..model.observations import Observations
from ..model.quantities import PROBABILITIES, Derived, LogMass, ModelFree
from . import scales
from .scales import HALF_LIGHT_IN_SPACE
from .star_velocities import DispersionLikelihood

_LOWEST_DISPERSION = 0.1  # km/s: where the prior that is flat in ln σ starts
_SMALLEST_RADIUS = 2e-4  # kpc; the most compact young clusters have twice this half-light radius
_LARGEST_RADIUS = 5000.0  # kpc, which is beyond the largest clusters of galaxies
# Wolf's estimate assumes a flat dispersion profile, so it has an error of its own, in dex.
_ERROR_OF_WOLF = 0.05
_FAR_FROM_WOLF = 3.5  # standard deviations
# In dex. Unresolved velocities cannot fix a mass this well, so only priors and fixed terms can.
_NARROWEST_LIMIT = 0.15
_DIVERGENT_J = Finding(
    "divergent-j-factor",
    "The upper end of the range of the J-factor comes from halos with inner slopes of 1.5 or more. "
    "For such halos J diverges, and its value is set by an arbitrary inner cutoff. To avoid that, "
    "give the inner slope a prior that ends at 1.5, as in "
    "priors={'inner_slope': scipy.stats.uniform(0, 1.5)}.",
    ("log_j",),
)


def is_of_stars(data: Observations) -> bool:
    """Whether the data have both a density and the velocities of a list of stars."""
    return data.has_star_velocities and not data.per_star.all()


def derived(model: Model, data: Observations) -> list[Derived]:
    """The best-measured mass and any J-factor, if the data have both a density and velocities."""
    potential, distance = model.potential, model.distance
    if data.per_star.all() or not data.per_star.any():
        return []
    half_light = scales.half_light_radius(data, distance)
    outermost = scales.outermost_velocity(data, distance)
    whose = "the first population's" if data.populations > 1 else "the"
    of_the_stars = f"{whose} projected half-light radius, R = {1e3 * half_light:.4g} pc"
    if half_light <= outermost:
        radius = HALF_LIGHT_IN_SPACE * half_light
        where = (
            f"That is 4/3 of {of_the_stars}. This sphere contains about half of the stars, and its "
            "mass is what their velocities measure best."
        )
    else:
        radius, where = outermost, f"The velocities end there, inside {of_the_stars}."
    mass = Derived(
        "mass",
        methodcaller("mass_within", radius),
        unit="Msun",
        radius=radius,
        definition=f"the total mass within r = {1e3 * radius:.4g} pc. {where}",
        parameters=tuple(potential.parameters),
        in_log=True,
    )
    halos = [term for term in potential.terms if term.dark]
    if not (halos and distance):
        return [mass]
    j_factor = Derived(
        "log_j",
        methodcaller("j_factor", distance),
        unit="dex(GeV2/cm5)",
        radius=np.nan,
        definition=(
            "log10 of the J-factor within 0.5 degrees, in GeV^2/cm^5. J is the squared density of "
            "dark matter, integrated along the line of sight and over that circle on the sky. The "
            "gamma-ray flux from annihilating dark matter would be proportional to J."
        ),
        parameters=potential.parameters_of(halos),
        if_warned=_DIVERGENT_J,
    )
    return [mass, j_factor]


def _dispersion_likelihood(data: Observations) -> DispersionLikelihood:
    """That of the first population's stars, or else of any."""
    first = [c for c in data if c.mix(data.populations)[0] > 0]
    likelihood, *_ = scales.dispersion_likelihoods(first) or scales.dispersion_likelihoods(data)
    return likelihood


def model_free(model: Model, data: Observations) -> list[ModelFree]:
    """For a list of stars: Wolf's estimate, if the stars reach far enough, and their dispersion."""
    if not is_of_stars(data):
        return []
    sigma = _dispersion_likelihood(data).quantile(PROBABILITIES)
    definition = (
        "the members' velocity dispersion σ, as one Gaussian, with a prior that is flat in σ."
    )
    dispersion = ModelFree("dispersion", sigma, "km/s", np.nan, definition)
    half_light = scales.half_light_radius(data, model.distance)
    if half_light > scales.outermost_velocity(data, model.distance):
        return [dispersion]
    wolf = ModelFree(
        "wolf_mass",
        scales.wolf_mass(half_light, sigma),
        "Msun",
        HALF_LIGHT_IN_SPACE * half_light,
        "Wolf's estimate of that mass, 4 σ² R / G (Wolf et al. 2010), as a check on the fit.",
    )
    return [wolf, dispersion]


def implausible_size(data: Observations, distance: float) -> list[Finding]:
    """A finding if no known system has this size, or is as large for its velocity dispersion."""
    radius = scales.half_light_radius(data, distance)
    dispersion = max(scales.typical_dispersions(data, distance, quantile=0.9), default=0.0)
    if scales.too_diffuse(radius, dispersion):
        fault = (
            f"{radius:.3g} kpc but a dispersion of at most {dispersion:.2g} km/s, which is more "
            "diffuse than any known cluster or dwarf"
        )
    elif radius < _SMALLEST_RADIUS:
        fault = f"{1e3 * radius:.2g} pc, which is smaller than any known star cluster"
    elif radius > _LARGEST_RADIUS:
        fault = f"{radius / 1e3:.2g} Mpc, which is larger than any known cluster of galaxies"
    else:
        return []
    text = (
        f"The stars have a half-light radius of {fault}. Check the unit of the radii and of the "
        "distance: a plain number is taken as kpc."
    )
    return [Finding("implausible-size", text)]


def _unresolved(
    model: Model,
    data: Observations,
    free: Collection[str],
    likelihood: DispersionLikelihood,
    mass: LogMass | None,
) -> Finding:
    """The finding that the dispersion is not resolved. It names all that has only a limit."""
    radius = scales.half_light_radius(data, model.distance)

    def wolf_limit(dispersion: float) -> str:
        return f"below {scales.wolf_mass(radius, dispersion):.3g} Msun (σ < {dispersion:.2g} km/s)"

    flat = likelihood.quantile(0.95)
    logarithmic = likelihood.quantile(0.95, lowest_log_uniform=min(_LOWEST_DISPERSION, flat / 10))
    text = (
        "The velocity dispersion σ is not resolved: the measurement errors alone could explain the "
        "scatter of the velocities. So the data give only an upper limit on the mass. An upper "
        "limit depends on the prior, so quote the prior with the limit. For comparison, Wolf's "
        f"estimate of that mass is, at 95%, {wolf_limit(flat)} with a prior that is flat in σ, but "
        f"{wolf_limit(logarithmic)} with a prior that is flat in ln σ."
    )
    names = ["dispersion", "wolf_mass"]
    moving = [name for name in model.potential.parameters if name in free]
    if not moving or (mass and mass.error < _NARROWEST_LIMIT):
        return Finding("unresolved-dispersion", text, tuple(names))  # the model's mass was assumed
    names += ["mass", "log_j"]
    if len(moving) == 1:  # the limit on the mass is then also a limit on its only parameter
        index, own_name = model.potential.owners[moving[0]]
        term = model.potential.terms[index]
        if term.self_gravitating or scales.is_amplitude(
            term, own_name, lambda each: float(each.mass_within(radius))
        ):
            names += moving
    return Finding("unresolved-dispersion", text, tuple(names))


def _far_from_wolf(mass: LogMass, wolf: ModelFree, *, is_resolved: bool) -> list[Finding]:
    """A finding if the fitted mass and Wolf's estimate differ by far more than both errors."""
    _, low, median, high, _, _ = np.log10(wolf.quantiles)
    difference = mass.value - median
    if difference < 0 and not is_resolved:  # any mass below an upper limit agrees with it
        return []
    wolf_error = high - median if difference > 0 else median - low
    deviations = abs(difference) / np.linalg.norm([mass.error, wolf_error, _ERROR_OF_WOLF])
    if deviations < _FAR_FROM_WOLF:
        return []
    text = (
        f"The fitted mass within {1e3 * wolf.radius:.3g} pc is {10**mass.value:.2g} Msun, but "
        f"Wolf's estimate from the velocity dispersion is {10**median:.2g} Msun. These differ by "
        f"{deviations:.0f} times their errors, so the model probably cannot give the stars their "
        "measured dispersion. Free the potential's mass or density, widen its prior, or try "
        "another potential. Check the membership too."
    )
    return [Finding("wolf-mismatch", text, ("mass", "wolf_mass"))]


def review(
    model: Model, data: Observations, free: Collection[str], mass: LogMass | None
) -> list[Finding]:
    """The findings on a fit to a list of stars, from the dispersion of those stars."""
    if not is_of_stars(data):
        return []
    likelihood = _dispersion_likelihood(data)
    findings = [] if likelihood.is_resolved else [_unresolved(model, data, free, likelihood, mass)]
    estimates = {estimate.name: estimate for estimate in model_free(model, data)}
    if mass and "wolf_mass" in estimates:
        findings += _far_from_wolf(mass, estimates["wolf_mass"], is_resolved=likelihood.is_resolved)
    return findings
