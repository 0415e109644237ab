"""A sphere's table of profiles: its column names, and the constraints that they stand for.

The key of a quantity of velocity is a stem and a component, as in sigma_los.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from astropy.table import Table

from .. import checks
from ..model.constraints import BaseConstraint, Kernel
from ..model.observations import Observations
from ..model.provenance import ReadingLog, StarList
from ..model.units import LARGEST
from ..sphere.constraints import (
    COMPONENTS,
    PER_AREA,
    MeanV2,
    MeanV4,
    SurfaceDensity,
    VelocityHistogram,
    dispersion,
)
from ..sphere.counts import StarCounts, VelocityCounts
from ..sphere.scales import DOUBTFUL_CROSSING, half_light_radius, too_diffuse, typical_dispersions
from ..sphere.star_velocities import StarVelocities
from . import cells
from .columns import Options
from .profile_columns import LIKE_A_MEASUREMENT, with_errors
from .profiles import LABELS, VELOCITY_EDGES, ProfileTable, RowKernels, Written


def _keys(stem: str) -> tuple[str, ...]:
    return tuple(f"{stem}_{component}" for component in COMPONENTS)


def _velocity_units(power: int) -> checks.Units:
    return f"km{power} s-{power}", f"mas{power} yr-{power}"


_STEMS = {
    SurfaceDensity: "density",
    MeanV2: "v2",
    MeanV4: "v4",
    VelocityHistogram: "fraction",
    StarCounts: "count",
    VelocityCounts: "count",
    StarVelocities: "star_v",
}
_POWERS = {"sigma": 1, "v2": 2, "v4": 4}  # of velocity
_RADII = "R", "R_min", "R_max", "kernel_width"
_MOMENTS = {  # only a velocity on the sky may be a proper motion
    f"{stem}_{component}": _velocity_units(power)[: 1 if component == "los" else 2]
    for stem, power in _POWERS.items()
    for component in COMPONENTS
}
_MEASURED = {"density": PER_AREA} | _MOMENTS | dict.fromkeys(_keys("fraction"), checks.PURE)
_COUNTS = "count", *_keys("count")
_STARS = _keys("star_v")  # the velocities of single stars
_SQUARES = dict(zip(_keys("sigma"), _keys("v2"), strict=True))
# The keys that do not show a table to be a sphere's, because other geometries have them too.
_COMMON_KEYS = "density", "density_error", "kernel_width", *VELOCITY_EDGES, *LABELS
_RADIUS_ALIASES = {
    name + unit for name in ("r", "rad", "radius", "rproj") for unit in ("", *cells.LENGTH_SUFFIXES)
}
_HOTTEST_GALAXY = 400.0  # km/s; a hotter system is a cluster of galaxies, and may be far larger


class SphereTable(ProfileTable):
    """Profiles against the projected radius R."""

    axis = "R"
    axis_noun = "radius"
    standards = (
        dict.fromkeys(_RADII, checks.LENGTH + checks.ANGLE)
        | dict.fromkeys(VELOCITY_EDGES, _velocity_units(1))
        | with_errors(_MEASURED | dict.fromkeys(_STARS, checks.VELOCITY))
        | dict.fromkeys(("star_weight", "star_log_odds"), checks.PURE)
        | {"star_distance": checks.LENGTH}
        | dict.fromkeys((*_COUNTS, *LABELS, "fit_background"), checks.PURE)
    )
    quantities = *_MEASURED, *_COUNTS, *_STARS
    squares = _SQUARES
    histograms = _keys("fraction")
    binned = *_keys("fraction"), *_keys("count")
    writable = _STEMS

    def __init__(
        self, table: Table, options: Options, kernel: Kernel | None, log: ReadingLog
    ) -> None:
        super().__init__(table, _with_radius_named(table, options), kernel, log)

    @classmethod
    def recognises(cls, table: Table, keys: Collection[str]) -> bool:
        if any(key in cls.standards and key not in _COMMON_KEYS for key in keys):
            return True
        spellings = set(map(cells.spelling, [*table.colnames, *keys]))
        return bool(spellings & {"rmin", *_RADIUS_ALIASES}) and not spellings & {"z", "zmin"}

    def describe_columns(self) -> None:
        """Also warn of unread columns, since a sphere's quantities have many spellings."""
        super().describe_columns()
        if self.columns.left_out:  # then the user has looked at the columns already
            return
        for header in self.unread:
            spelt = cells.spelling(header)
            if LIKE_A_MEASUREMENT.match(spelt) and "err" not in spelt:
                self.log.add(
                    "unread-column",
                    f"The column {header!r} is not read. If it is a measurement, say which, as in "
                    f"columns={{'sigma_los': {header!r}}} or columns={{'density': {header!r}}}.",
                )

    def check_units(self) -> bool:
        wanted = {*_RADII, *(key for key in self.measured if key in _MOMENTS)}
        if any(key in self.binned for key in self.measured):
            if not all(key in self.columns for key in VELOCITY_EDGES):
                raise ValueError(
                    "The table has bins of velocity, so it needs the columns v_min and v_max for "
                    "the edges of those bins."
                )
            wanted.update(VELOCITY_EDGES)
        physical = self.have_units(wanted)
        for alike in _RADII, VELOCITY_EDGES:
            if len({self.columns.standard_unit(key) for key in alike if key in self.columns}) > 1:
                raise ValueError(
                    f"Give {', '.join(alike)} in units of one kind: either all physical (such as "
                    "kpc or km/s), or all angular (such as arcmin or mas/yr)."
                )
        return physical

    def constraints(self) -> list[tuple[BaseConstraint, int]]:
        complaint = (
            "is not a positive radius. Give the radius of the middle of the ring that was measured"
        )
        self.columns.refuse(self.coordinate_key, self.used & ~(self.centres > 0), complaint)
        if "density" in self.columns:
            self._give_empty_rings_errors()
        kernels = self.row_kernels(self.centres, self.used)
        built = [(self._constraint(key, rows, kernels), rows[0]) for key, rows in self.groups()]
        if not self.physical and "constraint" not in self.columns:
            self._check_plain_radii(Observations(constraint for constraint, _ in built))
        return built

    def _constraint(self, key: str, rows: Any, kernels: RowKernels) -> BaseConstraint:
        if key in _STARS:
            return self._with_star_list(self._single_stars(key, rows), rows)
        columns = self.columns
        stem, _, component = key.partition("_")
        options = {"population": self.populations[rows[0]]}
        options["angular"] = columns.standard_unit(self.coordinate_key) in checks.ANGLE
        if component:
            velocity_unit = columns.standard_unit("v_min" if key in self.binned else key)
            options |= {"component": component, "proper_motion": velocity_unit.startswith("mas")}
        if stem != "fraction":
            options["kernel"] = self.kernel_of(key, rows, kernels)
        if stem == "count":
            return self._with_star_list(self._counts(key, rows, options), rows)

        value, error = self.measurements(key)[:, rows]
        options |= self.errors_of(key, rows, columns.series("covariance"), error)
        if stem == "fraction":
            edges, R_range = self.histogram_of(rows, value)
            return VelocityHistogram(edges, value, R_range=R_range, **options)
        if stem == "density" and "fit_background" in columns:
            options["fit_background"] = bool(columns["fit_background"][rows[0]] != 0)
        make: Any = {"density": SurfaceDensity, "sigma": dispersion, "v2": MeanV2, "v4": MeanV4}
        return make[stem](self.centres[rows], value, **options)

    def _single_stars(self, key: str, rows: Any) -> StarVelocities:
        columns = self.columns
        if not all(other in columns for other in ("star_weight", "star_log_odds", "mixture_0")):
            raise ValueError(
                f"The table has {key}, but not the other columns that Observations.write gives "
                "single stars. To read a list of stars, use sphere.from_stars."
            )
        rough = columns.series("mixture")[rows[0]]
        return StarVelocities(
            self.centres[rows],
            columns[key][rows],
            columns[f"{key}_error"][rows],
            population=self.populations[rows[0]],
            component=key.removeprefix("star_v_"),
            weight=columns["star_weight"][rows],
            log_odds=columns["star_log_odds"][rows],
            rough=rough[~np.isnan(rough)],
        )

    def _counts(self, key: str, rows: Any, options: dict[str, Any]) -> BaseConstraint:
        if options["kernel"] is None:
            raise ValueError(f"The table has {key}, so it needs its rings' R_min and R_max.")
        columns = self.columns
        R = self.centres[rows]
        if key == "count":
            return StarCounts(R, columns[key][rows], **options)
        blur = columns.series("blur")[rows[0]]
        bins = {edge: columns[edge][rows] for edge in VELOCITY_EDGES}
        errors = blur[~np.isnan(blur)] if np.isfinite(blur).any() else 0.0
        return VelocityCounts(R, columns[key][rows], **bins, velocity_errors=errors, **options)

    def _with_star_list(self, constraint: BaseConstraint, rows: Any) -> BaseConstraint:
        """Add the stars' distance, if the table has it. The table's own rows are now their list."""
        if "star_distance" not in self.columns:
            return constraint
        distance = float(self.columns["star_distance"][rows[0]])
        if np.isnan(distance):
            return constraint
        count = len(constraint) if constraint.individual else 0
        star_list = StarList(np.ones(count), np.arange(float(count)), distance)
        return constraint.labelled(star_list=star_list)

    def _give_empty_rings_errors(self) -> None:
        """Give an error to the rings beyond a truncation, whose density is given as 0 ± 0.

        A count of no stars is uncertain by about one star, and the smallest other error stands in.
        """
        for side in self.sides:
            density, error = side.raw("density"), side.raw("density_error")
            beyond = self.centres > self.centres[density > 0].max(initial=0)
            empty = beyond & (density == 0) & (error == 0)
            if empty.any() and np.any(error > 0):
                filled = side.column("density_error").astype(float)
                filled[empty] = error[error > 0].min()
                side.table.replace_column(side.headers["density_error"], filled)
                if side is self.columns:
                    self.log.add(
                        "error-floor",
                        f"The {empty.sum()} outermost densities are 0 ± 0. An error of zero "
                        "cannot be fitted, so these points are given the smallest error of the "
                        "other densities.",
                    )

    def _check_plain_radii(self, data: Observations) -> None:
        """Ask for the unit of radii that would be implausible in kpc, or warn of a doubt."""
        key = self.coordinate_key

        def request(reason: str) -> str:
            return (
                f"{key} has no unit, so it is taken as kpc, but {reason}. Give the units in the "
                f'header, or as in units={{"{key}": "pc", "sigma_los": "km/s"}}.'
            )

        sigma = max(typical_dispersions(data, distance=1.0), default=0.0)
        if data.R.max() > LARGEST and sigma < _HOTTEST_GALAXY:
            raise ValueError(
                request(f"it reaches {data.R.max():g}, which in kpc is implausibly large")
            )
        if data.per_star.all():
            return
        radius = half_light_radius(data, distance=1.0)
        reason = f"the system would then be far too large for a dispersion of {sigma:.2g} km/s"
        if too_diffuse(radius, sigma):
            raise ValueError(request(reason))
        if too_diffuse(radius, sigma, DOUBTFUL_CROSSING):
            self.log.add("doubtful-unit", request(reason))

    @classmethod
    def written(cls, constraint: Any) -> Written:
        stem = _STEMS[type(constraint)]
        length, time = ("mas", "yr") if constraint.proper_motion else ("km", "s")
        unit = ""  # a constraint does not know which unit its density is in
        columns, series, flags = {}, {}, {}
        if stem in _POWERS:
            unit = f"{length}{_POWERS[stem]}/{time}{_POWERS[stem]}"
        elif isinstance(constraint, StarVelocities):
            unit = f"{length}/{time}"
            columns["star_weight"] = constraint.weight, ""
            columns["star_log_odds"] = constraint.log_odds, ""
            series["mixture"] = constraint.rough
        elif isinstance(constraint, VelocityCounts):
            series["blur"] = constraint.velocity_errors
        elif isinstance(constraint, SurfaceDensity) and not constraint.fit_background:
            flags["fit_background"] = 0
        if constraint.star_list:
            columns["star_distance"] = constraint.star_list.distance, "kpc"
        return Written(
            key=f"{stem}_{constraint.component}" if constraint.per_star else stem,
            unit=unit,
            length_unit="arcmin" if constraint.angular else "kpc",
            velocity_unit=f"{length}/{time}",
            extent=constraint.R_range if stem == "fraction" else None,
            columns=columns,
            series=series,
            flags=flags,
        )


def _with_radius_named(table: Table, options: Options) -> Options:
    """Add to the `options` that a column such as "radius" or "R_pc" is R, if none is named R."""
    aliased = [name for name in table.colnames if cells.spelling(name) in _RADIUS_ALIASES]
    has_radius = "R" in options.names or "r" in map(cells.spelling, table.colnames)
    if not has_radius and len(aliased) == 1 and aliased[0] not in options.names.values():
        options = options._replace(names={"R": aliased[0], **options.names})
    if unit := cells.suffixed_unit(str(options.names.get("R"))):
        options = options._replace(default_units={**options.default_units, "R": unit})
    return options


TABLE = SphereTable
