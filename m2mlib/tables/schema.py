"""The standard columns of a profile table, and the constraints that they stand for."""

from .. import checks
from ..disc.constraints import Constraint, Density, DensityV2, MeanV, MeanV2, VelocityHistogram
from ..model.kernels import Epanechnikov, TopHat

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
# In the order of the constraints that are read, where sigma_z takes the place of v2.
MEASURED = {"density": Density.units, "sigma_z": checks.SPEED} | {
    name: kind.units for name, kind in KINDS.items()
}
STANDARDS = (
    dict.fromkeys(LENGTHS, checks.LENGTH)
    | dict.fromkeys(SPEEDS, checks.SPEED)
    | {name + suffix: units for name, units in MEASURED.items() for suffix in ("", "_error")}
    | dict.fromkeys(("kernel", "constraint", "population"), checks.PURE)
)
