"""A disc's table of profiles: its column names, and the constraints that they stand for."""

from collections.abc import Collection
from typing import Any

import numpy as np
from astropy.table import Table

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, Density, DensityV2, MeanV, MeanV2, VelocityHistogram
from ..model.constraints import BaseConstraint
from ..model.units import check_same_tracer
from . import cells
from .profile_columns import SIDED_ERRORS, with_errors
from .profiles import LABELS, VELOCITY_EDGES, ProfileTable, Written

_KINDS: dict[str, type[Constraint]] = {
    "density": Density,
    "v2": MeanV2,
    "density_v2": DensityV2,
    "mean_v": MeanV,
    "fraction": VelocityHistogram,
}
_KEYS = {kind: key for key, kind in _KINDS.items()}
_LENGTHS = "z", "z_min", "z_max", "kernel_width"
_SQUARES = {"sigma_z": "v2"}
# In the order of the constraints that are read, where sigma_z takes the place of v2.
_MEASURED = {"density": Density.units, "sigma_z": checks.VELOCITY}
_MEASURED |= {key: kind.units for key, kind in _KINDS.items()}
# A constraint does not know which unit its density is in, so none is written.
_WRITTEN_UNITS = {"v2": "km2/s2", "density_v2": "km2/s2", "mean_v": "km/s"}
_NO_WIDTH = "Add the columns z_min and z_max, or give kernel=, such as TopHat(0.025)"


class DiscTable(ProfileTable):
    """Profiles against the height z."""

    axis = "z"
    axis_noun = "height"
    axis_hint = " A sphere's table has the projected radius R in place of z."
    standards = (
        dict.fromkeys(_LENGTHS, checks.LENGTH)
        | dict.fromkeys(VELOCITY_EDGES, checks.VELOCITY)
        | with_errors(_MEASURED)
        | dict.fromkeys(LABELS, checks.PURE)
    )
    quantities = tuple(_MEASURED)
    squares = _SQUARES
    histograms = binned = ("fraction",)
    signed = ("mean_v",)
    writable = _KEYS

    @classmethod
    def recognises(cls, table: Table, keys: Collection[str]) -> bool:
        spellings = set(map(cells.spelling, [*table.colnames, *keys]))
        has_heights = bool(spellings & {"z", "zmin"})
        return has_heights and all(k in cls.standards or k.endswith(SIDED_ERRORS) for k in keys)

    def check_units(self) -> bool:
        wanted = {*_LENGTHS, *self.measured} - {"density", "fraction"}
        if "fraction" in self.measured:
            wanted.update(VELOCITY_EDGES)
        physical = self.have_units(wanted)
        densities = [key for key in ("density", "density_v2") if key in self.measured]
        check_same_tracer({key: self.columns.conversions[key] for key in densities})
        return physical

    def constraints(self) -> list[tuple[BaseConstraint, int]]:
        measurements = {key: self.measurements(key) for key in _MEASURED if key in self.columns}
        # A histogram's range is its own, so only the rows of the profiles need a kernel.
        if profiles := [rows for key, rows in self.measured.items() if key != "fraction"]:
            in_a_profile = np.any(profiles, axis=0)
            heights = np.where(self.used & ~in_a_profile, np.nan, self.centres)
            kernels = self.row_kernels(heights, in_a_profile)
        covariances = self.columns.series("covariance")

        def constraint(key: str, rows: Any) -> Constraint:
            value, error = measurements[key][:, rows]
            options = self.errors_of(key, rows, covariances, error)
            options["population"] = self.populations[rows[0]]
            if key == "fraction":
                edges, z_range = self.histogram_of(rows, value)
                return VelocityHistogram(edges, value, z_range=z_range, **options)
            options["kernel"] = self.kernel_of(key, rows, kernels)
            if key == "sigma_z":
                options["error"] = 2 * value * error
                return MeanV2(self.centres[rows], value**2, **options)
            return _KINDS[key](self.centres[rows], value, **options)

        return [(constraint(key, rows), rows[0]) for key, rows in self.groups()]

    def default_width(self, centres: Array) -> float:
        """The spacing of the even bins that have these `centres`, of which a few may be missing."""
        heights = np.unique(centres[~np.isnan(centres)])
        if heights.size < 2:
            raise ValueError(f"One height alone does not tell the width of its bin. {_NO_WIDTH}.")
        gaps = np.diff(heights)
        steps = gaps / np.quantile(gaps, 0.5, method="lower")
        whole = np.maximum(np.round(steps), 1)
        uneven = np.abs(steps / whole - 1) > 0.03 / np.sqrt(whole)  # allows for rounded heights
        if np.mean(whole == 1) <= 0.5:
            uneven |= whole > 1
        complaint = (
            f"breaks the even spacing of the heights, so the bin widths are unknown. {_NO_WIDTH}"
        )
        self.columns.refuse("z", np.isin(centres, heights[1:][uneven]), complaint)
        return float(np.ptp(heights) / whole.sum())

    @classmethod
    def written(cls, constraint: Any) -> Written:
        key = _KEYS[type(constraint)]
        extent = constraint.z_range if key == "fraction" else None
        return Written(key, _WRITTEN_UNITS.get(key, ""), extent=extent)


TABLE = DiscTable
