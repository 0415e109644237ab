"""Find the columns of a galaxy's tables: its kinematics, its pixels and its Gaussians."""

from collections.abc import Iterable, Mapping
from typing import Any

from astropy import units as u

from ...checks import Array
from ...model.provenance import ReadingLog
from ...tables import cells
from ...tables.columns import Options
from ...tables.opening import Limits
from ..columns import StarColumns
from ..names import Quantity

LIMITS = Limits(rows=1_000_000, file_bytes=200_000_000, memory_bytes=500_000_000)


def angle_named(names: str) -> Quantity:
    """An angle whose column has one of these names, alone or with a unit as in x_arcsec."""
    suffixes = "", *cells.LENGTH_SUFFIXES
    return Quantity("arcsec", " ".join(name + end for name in names.split() for end in suffixes))


class GalaxyColumns(StarColumns):
    """The columns of one table that hold some `quantities`, of which some are `required`."""

    def __init__(
        self,
        table: Any,
        options: Options,
        log: ReadingLog,
        quantities: Mapping[str, Quantity],
        required: Iterable[str],
        with_errors: tuple[str, ...] = (),
    ) -> None:
        self.quantities, self.with_errors, self.log = dict(quantities), with_errors, log
        super().__init__(table, options.names, options.units)
        for key in self.quantities:
            self._take(key)
        for key in required:
            if key not in self:
                self.faults.append(self.lacks(key))
        for key in self.headers:  # a length may stand in for an angle
            unit = self.unit_of(key)
            if quantities[key].unit == "arcsec" and unit and unit.is_equivalent("kpc"):
                self.quantities[key] = quantities[key]._replace(unit="kpc")
        try:
            self._finish()
        except ValueError as error:
            raise ValueError(f"Cannot read {log.provenance.name}: {error}") from None

    def lacks(self, key: str) -> str:
        """The message for a column that is needed and was not found."""
        return (
            f"There is no column for {key}. The columns are {', '.join(self.table.colnames):.300}. "
            f'If one of them is {key}, name it with columns={{"{key}": "its name"}}.'
        )

    def _error_candidates(self, key: str, free: list[str]) -> list[str]:
        # sigma_v is the error of v only if another column is the dispersion.
        return super()._error_candidates(key, [name for name in free if name in self.unread])

    def _label(self, key: str) -> Any:
        suffix = cells.suffixed_unit(self.headers[key])
        return super()._label(key) or (u.Unit(suffix) if suffix else None)

    def whole(self, key: str) -> Array:
        """All the rows of a quantity in its standard unit, with NaN where it is missing."""
        return self.values(key, slice(None))

    def arcsec_per_unit(self, key: str, kpc_per_arcsec: float) -> float:
        """What converts the `whole` of an angle to arcsec, since it may be given as a length."""
        return 1 / kpc_per_arcsec if self.quantities[key].unit == "kpc" else 1.0
