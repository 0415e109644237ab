"""The standard columns of a profile table, and the constraints that they stand for."""

from .. import checks, sphere
from ..disc.constraints import Constraint, Density, DensityV2, MeanV, MeanV2, VelocityHistogram
from ..model.constraints import Epanechnikov, TopHat
from ..sphere.constraints import COMPONENTS, PER_AREA

KINDS: dict[str, type[Constraint]] = {
    "density": Density,
    "v2": MeanV2,
    "density_v2": DensityV2,
    "mean_v": MeanV,
    "fraction": VelocityHistogram,
}
KERNELS = {"tophat": TopHat, "epanechnikov": Epanechnikov}
LENGTHS = ("z", "z_min", "z_max", "kernel_width")
SPEEDS = ("v_min", "v_max")
_LABELS = "kernel", "constraint", "population", "population_name"
# In the order of the constraints that are read, where sigma_z takes the place of v2.
MEASURED = {"density": Density.units, "sigma_z": checks.VELOCITY} | {
    name: kind.units for name, kind in KINDS.items()
}
STANDARDS = (
    dict.fromkeys(LENGTHS, checks.LENGTH)
    | dict.fromkeys(SPEEDS, checks.VELOCITY)
    | {name + suffix: units for name, units in MEASURED.items() for suffix in ("", "_error")}
    | dict.fromkeys(_LABELS, checks.PURE)
)

# A sphere's. A quantity of velocity is followed by its component, as in sigma_los.
RING_KINDS: dict[str, type] = {
    "density": sphere.SurfaceDensity,
    "v2": sphere.MeanV2,
    "v4": sphere.MeanV4,
    "fraction": sphere.VelocityHistogram,
}
RADII = ("R", "R_min", "R_max", "kernel_width")
_MOVING = {
    stem: (f"km{power} s-{power}", f"mas{power} yr-{power}")
    for stem, power in (("sigma", 1), ("v2", 2), ("v4", 4))
}
RING_MEASURED = {"density": PER_AREA} | {
    f"{stem}_{component}": units[:1] if component == "los" else units
    for stem, units in (_MOVING | {"fraction": checks.PURE}).items()
    for component in COMPONENTS
}
STARS = tuple(f"star_v_{component}" for component in COMPONENTS)  # single stars' velocities
COUNTS = ("count", *(f"count_{component}" for component in COMPONENTS))
RING_STANDARDS = (
    dict.fromkeys(RADII, checks.LENGTH + checks.ANGLE)
    | dict.fromkeys(SPEEDS, _MOVING["sigma"])
    | {name + suffix: units for name, units in RING_MEASURED.items() for suffix in ("", "_error")}
    | {name + suffix: checks.VELOCITY for name in STARS for suffix in ("", "_error")}
    | dict.fromkeys(("star_weight", "star_log_odds"), checks.PURE)
    | {"star_distance": checks.LENGTH}
    | dict.fromkeys((*COUNTS, *_LABELS, "fit_background"), checks.PURE)
)
