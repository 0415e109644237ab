"""Find the columns of a galaxy's tables: its kinematics, its pixels and its Gaussians."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy import units as u

from ...checks import Array
from ...model.provenance import ReadingLog
from ...tables import cells
from ...tables.columns import Options
from ...tables.opening import Limits, Opening, open_table
from ..columns import StarColumns
from ..names import Quantity

LIMITS = Limits(rows=1_000_000, file_bytes=200_000_000, memory_bytes=500_000_000)


def angle_named(names: str) -> Quantity:
    """An angle whose column has one of these names, alone or with a unit as in x_arcsec."""
    suffixes = "", *cells.LENGTH_SUFFIXES
    return Quantity("arcsec", " ".join(name + end for name in names.split() for end in suffixes))


def opened(source: Any, opening: Opening, names: Any, usual: tuple[str, ...]) -> Any:
    """Open one of a galaxy's tables, whose `usual` columns serve as an example in a message.

    A dictionary of images of one shape is a table with a row for each pixel.
    """
    if isinstance(source, Mapping) and len({np.shape(image) for image in source.values()}) == 1:
        source = {name: np.ravel(x) if np.ndim(x) == 2 else x for name, x in source.items()}
    try:
        return open_table(source, opening, LIMITS, names)
    except ValueError as error:
        positions = ", ".join(f'"{name}": {k}' for k, name in enumerate(usual))
        message = re.sub(r'columns=\{"z": 0.*?\}', f"columns={{{positions}}}", str(error))
        raise ValueError(message) from None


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
        self._warn_of_telling_names()

    def _warn_of_telling_names(self) -> None:
        """Warn of a column whose name says that it holds something other than what is read."""
        for key, header in self.headers.items():
            name = cells.spelling(header)
            if key.endswith("_error") and re.search("i?var(iance)?$|^i?var", name):
                self.log.add(
                    "doubtful-unit",
                    f"The column {header!r} is read as a standard error, but its name suggests a "
                    "variance or an inverse variance. If so, convert it to a standard error first.",
                )
            is_angle = key in self.quantities and self.quantities[key].unit == "arcsec"
            if is_angle and key != "y" and "pix" in name and self.unit_of(key) is None:
                self.log.add(
                    "doubtful-unit",
                    f"The column {header!r} is read in arcsec, but its name suggests that it "
                    f'counts pixels. Give the size of a pixel, as in units={{"{key}": "0.2 '
                    f'arcsec"}}, or confirm the unit with units={{"{key}": "arcsec"}}.',
                )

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
