"""A galaxy's constraints: maps of its kinematics, and its light on the sky and in space."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..checks import Array
from ..model.constraints import BaseConstraint
from ..model.findings import Finding
from ..model.observations import Observations
from ..model.provenance import ReadingLog
from ..model.units import G
from .bins import MOST_BINS, Bins
from .mge import MGE

QUANTITIES = "v", "sigma", "h3", "h4"
MGE_ERROR = 0.03  # the relative error with which Gaussians usually fit a galaxy's image
_PATCHES = 10  # about how many parts of the image have independent errors of that size
GRAVITY_ERROR = MGE_ERROR / _PATCHES**0.5  # what those errors leave in the gravity of a given mass
_OUTSKIRTS = 2.0  # half-light radii, beyond which the image is faint and the MGE is less sure
SHELLS, WEDGES = 20, 6  # the cells in space, which are even in ln r and in √(|z| / r)
_FAINTEST = 1e-6  # of the brightest bin; a fainter bin is outside the galaxy
_LIGHT_BEYOND_SHELLS = 0.01  # the share of the light that is beyond the last edge of a shell
_MISALIGNED, _SIGNIFICANT = 10.0, 4.0  # in degrees, and in standard errors
_RINGS, _BINS_PER_RING = 4, 25  # at most and at least; the rotation has its own amplitude in each
_LEAST_COSINE_RANGE = 0.5  # bins that span less in cos θ are not at different places along x
# What real systems have, from massive globular clusters to the brightest galaxies of clusters.
_LUMINOSITIES = 1e5, 5e12  # Lsun
_HALF_LIGHT_RADII = 5e-4, 150.0  # kpc
_MASS_TO_LIGHT_RATIOS = 0.02, 500.0  # in solar units


class GalaxyConstraint(BaseConstraint):
    """Values with independent errors. `R` is each point's distance from the centre in arcsec."""

    geometry, axis = "galaxy", "R"
    most_points = (len(QUANTITIES) + 1) * MOST_BINS + SHELLS * WEDGES
    covariance = conversion = None
    population, population_name = 0, ""

    def __post_init__(self) -> None:
        """`observations` and its readers have checked the fields."""


@dataclass(frozen=True, eq=False, repr=False)
class KinematicMap(GalaxyConstraint):
    """One of the QUANTITIES of a Gauss-Hermite fit, in the bins whose numbers are `bin`."""

    quantity: str
    bin: Any
    R: Array
    value: Array
    error: Array
    per_star = True

    def __post_init__(self) -> None:
        vars(self)["bin"] = np.asarray(self.bin).astype(int)  # a file holds it as floats

    def __repr__(self) -> str:
        return f"KinematicMap({self.quantity} in {len(self)} bins)"

    @property
    def name(self) -> str:
        return self.quantity

    def extra_scatter(self, predicted: Array) -> float:
        """The least error that must be added in quadrature for a prediction to be acceptable.

        It is acceptable if χ² is within two standard deviations of the number of points. Errors
        that are too small would let the kinematics pull the model away from the measured light.
        """
        squares = (predicted - self.value) ** 2
        acceptable = len(self) + 2 * np.sqrt(2 * len(self))

        def excess(scatter: float) -> float:
            return float(np.sum(squares / (self.error**2 + scatter**2))) - acceptable

        return float(brentq(excess, 0, np.sqrt(squares.max()))) if excess(0) > 0 else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class LightOnSky(GalaxyConstraint):
    """The mean surface brightness of the MGE `light` in each of the `bins`, in Lsun/pc²."""

    light: MGE
    bins: Bins
    R: Array
    value: Array
    error: Array
    name = "light on the sky"

    def __repr__(self) -> str:
        return f"LightOnSky({len(self)} bins)"


@dataclass(frozen=True, eq=False, repr=False)
class LightInSpace(GalaxyConstraint):
    """The model's light in each cell in space, over that of the deprojected MGE. It should be 1."""

    R: Array
    value: Array
    error: Array
    name = "light in space"

    def __repr__(self) -> str:
        return f"LightInSpace({len(self)} cells)"


class Maps(NamedTuple):
    """The constraints of one galaxy, by their roles. `kinematics` begins with v and sigma."""

    kinematics: tuple[KinematicMap, ...]
    on_sky: LightOnSky
    in_space: LightInSpace

    @classmethod
    def of(cls, data: Any) -> "Maps":
        """Take apart the result of `galaxy.from_maps`."""
        names = [constraint.name for constraint in data] if isinstance(data, Observations) else []
        roles = [*QUANTITIES[:2], LightOnSky.name, LightInSpace.name]
        if names[:2] + names[-2:] != roles or len(set(names)) < len(names):
            raise ValueError(
                "A galaxy's data must be the whole result of one call of galaxy.from_maps. To "
                'leave h3 and h4 out, give that function columns={"h3": None, "h4": None}.'
            )
        return cls(data.constraints[:-2], data[-2], data[-1])

    def extra_scatter(self, predicted: Array) -> list[float]:
        """Each map's `KinematicMap.extra_scatter`, from the prediction at all points."""
        pieces = np.split(predicted, np.cumsum([len(c) for c in self.kinematics]))
        return [c.extra_scatter(piece) for c, piece in zip(self.kinematics, pieces, strict=False)]

    @property
    def systemic(self) -> float:
        """A first estimate of the systemic velocity, from the map of V alone."""
        return rotation(self.bins, self.v).systemic

    @property
    def v(self) -> KinematicMap:
        return self.kinematics[0]

    @property
    def sigma(self) -> KinematicMap:
        return self.kinematics[1]

    @property
    def light(self) -> MGE:
        return self.on_sky.light

    @property
    def bins(self) -> Bins:
        return self.on_sky.bins

    @property
    def edge(self) -> float:
        """The radius in kpc at which the map ends."""
        return self.bins.reach * self.light.kpc_per_arcsec

    @property
    def mass_radius(self) -> float:
        """Where the mass is quoted, in kpc: the half-light radius, or the edge if nearer."""
        return min(self.light.half_light_radius, self.edge)

    @property
    def virial_mass_to_light(self) -> float:
        """M/L from M = 5 R_e ⟨V² + σ²⟩ / G, averaged over the light (Cappellari et al. 2006)."""
        squares = (self.v.value - self.systemic) ** 2 + self.sigma.value**2
        mean_square = np.average(squares, weights=self.on_sky.value * self.bins.areas)
        light = self.light
        return float(5 * light.half_light_radius * mean_square / (G * light.luminosities.sum()))


def implausible_size(maps: Maps) -> list[Finding]:
    """A finding if no known system has this luminosity, size or ratio of mass to light."""
    light = maps.light
    luminosity, radius = light.luminosities.sum(), light.half_light_radius
    tests = [
        (luminosity, _LUMINOSITIES),
        (radius, _HALF_LIGHT_RADII),
        (maps.virial_mass_to_light, _MASS_TO_LIGHT_RATIOS),
    ]
    if all(least < value < most for value, (least, most) in tests):
        return []
    text = (
        f"At {light.distance / 1000:.4g} Mpc the galaxy has a luminosity of {luminosity:.2g} Lsun, "
        f"a half-light radius of {radius:.2g} kpc and a mass-to-light ratio of about "
        f"{maps.virial_mass_to_light:.2g}, which is unlike any known galaxy. Check the distance, "
        "and that the Gaussians have sigma in arcsec and their peak brightness in Lsun/pc²."
    )
    return [Finding("implausible-size", text)]


class Rotation(NamedTuple):
    """What a map of the mean velocity shows without any dynamical model."""

    systemic: float  # in km/s
    misalignment: float  # of the steepest gradient from the major axis, in degrees toward +y
    significance: float  # of that misalignment, in standard errors


def rotation(bins: Bins, v: KinematicMap) -> Rotation:
    """Fit V = systemic + a cos θ + b sin θ, for the angle θ from the major axis.

    a and b may differ from ring to ring. An axisymmetric galaxy has b = 0. The misalignment is
    arctan(b / a) for the ring in which it is most significant, so that a core that counter-rotates
    cannot cancel it. The errors are scaled up to the scatter about the fit.
    """
    angle = np.arctan2(bins.y, bins.x)
    cosine, sine = bins.mean(np.cos(angle)), bins.mean(np.sin(angle))
    rings = int(np.clip(len(v) // _BINS_PER_RING, 1, _RINGS))
    rank_by_radius = np.argsort(np.argsort(v.R))
    ring = rank_by_radius * rings // len(v)
    in_ring = ring[:, None] == np.arange(rings)
    terms = [np.ones(len(v)), in_ring * cosine[:, None], in_ring * sine[:, None]]
    design = np.column_stack(terms) / v.error[:, None]
    covariance = np.linalg.pinv(design.T @ design)
    # About the median, so that a map which cannot tell the terms apart still gives a sound value.
    median = np.median(v.value)
    scaled = (v.value - median) / v.error
    fitted = covariance @ design.T @ scaled
    scatter = max(1.0, np.sqrt(np.mean((scaled - design @ fitted) ** 2)))
    a, b = fitted[1:].reshape(2, rings)
    _, b_error = scatter * np.sqrt(np.diag(covariance)[1:]).reshape(2, rings) + 1e-12
    worst = np.argmax(np.abs(b) / b_error)
    direction = np.degrees(np.arctan2(b[worst], a[worst]))
    misalignment = (direction + 90) % 180 - 90  # from -90° to 90°, for either sense of rotation
    return Rotation(
        systemic=float(median + fitted[0]),
        misalignment=float(misalignment),
        significance=float(abs(b[worst]) / b_error[worst]),
    )


def receding_side(bins: Bins, v: KinematicMap) -> int:
    """+1 if the map recedes at positive x, -1 if at negative x, and 0 if its bins cannot tell.

    The sign is that of a, in a fit of V = systemic + a cos θ, whose errors are scaled up to the
    scatter about the fit. A map that hardly rotates cannot tell, and nor can bins that are annuli.
    """
    cosine = bins.mean(np.cos(np.arctan2(bins.y, bins.x)))
    weights = v.error**-2
    cosine, velocity = (x - np.average(x, weights=weights) for x in (cosine, v.value))
    if np.ptp(cosine) < _LEAST_COSINE_RANGE:
        return 0
    information = weights @ cosine**2
    amplitude = weights @ (cosine * velocity) / information
    scatter = max(1.0, np.sqrt(np.mean(weights * (velocity - amplitude * cosine) ** 2)))
    error = scatter / np.sqrt(information)
    return int(np.sign(amplitude)) if abs(amplitude) > _SIGNIFICANT * error else 0


def _shell_radii(light: MGE, bins: Bins) -> Array:
    """The outer radii in arcsec of the shells, from the resolution to where the light ends.

    The first shell includes the centre, and the last shell includes all that is beyond it.
    """
    radii = np.geomspace(light.sigma.min(), 5 * light.sigma.max(), 200)
    within = light.light_within(radii * light.kpc_per_arcsec, 90.0) / light.luminosities.sum()
    outermost = max(np.interp(1 - _LIGHT_BEYOND_SHELLS, within, radii), bins.reach)
    return np.geomspace(bins.resolution, outermost, SHELLS)


def _light_error(points: int) -> float:
    """The relative error of each of some `points` of light that together cover the galaxy.

    An MGE is too bright or too faint over whole patches, so its error does not average out over
    the points in a patch. So error = MGE_ERROR √(points / patches), for which the mean over one
    patch has the MGE_ERROR.
    """
    return MGE_ERROR * np.sqrt(max(points / _PATCHES, 1))


def observations(
    light: MGE,
    bins: Bins,
    measured: Mapping[str, tuple[Array, Array]],
    position_angle: float,
    log: ReadingLog,
    pixel_log: ReadingLog,
) -> Observations:
    """A galaxy's constraints, with a warning in `log` for what a model cannot fit.

    `measured` has the values and errors in every bin, for v and sigma and perhaps for h3 and h4.
    Only h3 and h4 may be NaN, where they were not measured. `position_angle` is the one by which
    the pixels were turned, which is needed to advise a better one. The constraints keep both logs.
    """
    kinematics, placeholders = [], []
    for quantity, (value, error) in measured.items():
        kept = np.flatnonzero(np.isfinite(value))
        if quantity in QUANTITIES[2:] and np.unique(value[kept]).size <= 1:
            placeholders.append(quantity)
        else:
            radii = bins.radii[kept]
            kinematics.append(KinematicMap(quantity, kept, radii, value[kept], error[kept]))
    if placeholders:
        log.add(
            "placeholder-moments",
            f"Every bin has the same {' and '.join(placeholders)}. Such values are placeholders "
            "and not measurements, so they are not fitted. To leave them out without this "
            f"warning, give columns={dict.fromkeys(placeholders)}.",
        )

    found = rotation(bins, kinematics[0])
    if abs(found.misalignment) > _MISALIGNED and found.significance > _SIGNIFICANT:
        log.add(
            "misaligned-rotation",
            "The galaxy does not rotate about its minor axis: the velocity changes fastest along "
            f"a line {abs(found.misalignment):.0f}° from the major axis. An axisymmetric model "
            "cannot fit that. First check that x = y = 0 is the galaxy's centre. Then check the "
            "position angle, which the velocities put near "
            f"{(position_angle + found.misalignment) % 180:.0f}°. If the centre and your angle "
            "are both right, the galaxy may be barred or triaxial.",
        )

    brightness = bins.brightness(light)
    if brightness.min() < _FAINTEST * light.image(np.zeros(1), np.zeros(1), bins.resolution).item():
        raise ValueError(
            f"The MGE has no light in a bin that is {bins.radii[brightness.argmin()]:.3g} arcsec "
            f"from the centre, since its widest Gaussian has a sigma of {light.sigma.max():.3g} "
            "arcsec. Check that the pixels and the Gaussians are both in arcsec, and that the "
            "pixels are measured from the galaxy's centre."
        )
    on_sky = LightOnSky(light, bins, bins.radii, brightness, _light_error(len(bins)) * brightness)
    cells = np.repeat(_shell_radii(light, bins), WEDGES)
    outskirts = _OUTSKIRTS * light.half_light_radius / light.kpc_per_arcsec
    errors = _light_error(cells.size) * np.maximum(cells / outskirts, 1)
    in_space = LightInSpace(cells, np.ones(cells.size), np.minimum(errors, 1))
    log.extend(light.findings, warn=False)
    log.extend(implausible_size(Maps(tuple(kinematics), on_sky, in_space)))
    first = kinematics[0].labelled(provenance=(pixel_log.provenance, log.provenance))
    return Observations([first, *kinematics[1:], on_sky, in_space], physical=True)
