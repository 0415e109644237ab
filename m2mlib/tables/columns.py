"""The columns of a profile table: which is which, in what unit, and whether its cells are sound."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, Density, DensityV2, MeanV, MeanV2
from ..model.kernels import Epanechnikov, TopHat
from . import cells

KINDS: dict[str, type[Constraint]] = {
    "density": Density,
    "v2": MeanV2,
    "density_v2": DensityV2,
    "mean_v": MeanV,
}
KERNELS = {"tophat": TopHat, "epanechnikov": Epanechnikov}
LENGTHS = ("z", "z_min", "z_max", "kernel_width")
# In the order of the constraints that are read, where sigma_z takes the place of v2.
MEASURED = {"density": Density.units, "sigma_z": checks.SPEED} | {
    name: kind.units for name, kind in KINDS.items()
}
UNITS = (
    dict.fromkeys(LENGTHS, checks.LENGTH)
    | {name + suffix: units for name, units in MEASURED.items() for suffix in ("", "_error")}
    | dict.fromkeys(("kernel", "constraint"), checks.PURE)
)


def _parts(header: str) -> tuple[str, str]:
    """The standard spelling of a header's name, and the text of its unit."""
    header = unicodedata.normalize("NFKC", header).strip()
    name, *unit = re.split(r"(?=[(\[])", header, maxsplit=1)
    name = re.sub(r"[\s_-]+", "_", name.strip().lower()).strip("_")
    name = re.sub(r"^e_(.*)|^(.*)_err$", r"\1\2_error", name)
    name = {"zmin": "z_min", "zmax": "z_max"}.get(name, name)
    return name, cells.unbracketed("".join(unit))


class Columns:
    """The standard columns of `table`. Indexing gives float64 in standard units, NaN if empty."""

    def __init__(
        self, table: Table, names: Mapping[str, str | None], units: Mapping[str, Any]
    ) -> None:
        checks.known("key of columns= (the standard name comes first)", names, UNITS)
        self.table = table
        self.headers = self._match(names)
        checks.known("key of units=", units, self.headers)
        self.units = {name: self._unit(name, units.get(name)) for name in self.headers}
        for name in MEASURED:
            self._pair(name, f"{name}_error")

    def _match(self, names: Mapping[str, str | None]) -> dict[str, str]:
        spelt = {header: _parts(header)[0] for header in self.table.colnames}
        # Leaving a quantity out leaves its error out too.
        names = {f"{name}_error": None for name in names if names[name] is None} | dict(names)
        claims: dict[str, list[str]] = {}
        for name, given in names.items():
            if given is not None:
                alike = [header for header in spelt if spelt[header] == _parts(given)[0]]
                claims[name] = [given] if given in spelt or not alike else alike
                checks.known("column", claims[name], spelt)
        taken = [header for headers in claims.values() for header in headers]
        if len(set(taken)) < len(taken):
            raise ValueError("columns= uses one column twice. Give each name its own column.")
        spare = {h: name for h, name in spelt.items() if h not in taken and name not in names}
        for header, name in spare.items():
            if name in UNITS:
                claims.setdefault(name, []).append(header)
        for name, headers in claims.items():
            if len(headers) > 1:
                raise ValueError(
                    f"The columns {headers[0]!r} and {headers[1]!r} both mean {name}. "
                    f"Choose one with columns={{{name!r}: {headers[0]!r}}}."
                )
        absent = [name for name in MEASURED if name not in claims and name not in names]
        for header, name in spare.items():
            near = difflib.get_close_matches(name, absent, n=1, cutoff=0.8)
            if near and name not in UNITS and "err" not in name:
                warnings.warn(
                    f"The column {header!r} is not read. If it is {near[0]}, give "
                    f"columns={{{near[0]!r}: {header!r}}}, and if not, {{{near[0]!r}: None}}.",
                    stacklevel=5,
                )
        return {name: headers[0] for name, headers in claims.items()}

    def _unit(self, name: str, given: Any) -> Any:
        header = self.headers[name]
        own = [getattr(self.table[header], "unit", None), _parts(header)[1] or None]
        stated = [
            cells.unit(str(unit)) if isinstance(unit, str | u.UnrecognizedUnit) else u.Unit(unit)
            for unit in (given, *own)
            if unit is not None
        ]
        if given is not None:  # it stands in for a unit that cannot be read
            stated[1:] = [unit for unit in stated[1:] if not isinstance(unit, u.UnrecognizedUnit)]
        for unit in stated:
            # A percentage or a logarithm would convert without complaint, and wrongly.
            linear = isinstance(unit, u.UnitBase) and unit != u.percent
            if not (linear and (unit == u.one or unit.is_equivalent(UNITS[name]))):
                raise ValueError(
                    f"The column {header!r} is in '{unit}', which is not a multiple of "
                    f"{UNITS[name][0] or 1}. Convert the column, or if only the spelling is odd, "
                    f"give units={{{name!r}: ...}}."
                )
        stated = [unit for unit in stated if unit != u.one]
        for unit in stated[1:]:
            if unit != stated[0]:
                raise ValueError(
                    f"The column {header!r} is said to be in both {stated[0]} and {unit}. "
                    "Remove the wrong one from the table or from units=."
                )
        return stated[0] if stated else None

    def _pair(self, name: str, error: str) -> None:
        if (name in self) != (error in self):
            has, lacks = (name, error) if name in self else (error, name)
            raise ValueError(
                f"The table has {has} but no {lacks}. Add it, name it with "
                f"columns={{{lacks!r}: ...}}, or leave {has} out with columns={{{has!r}: None}}."
            )
        if name in self:
            if self.units[error] is None:
                self.units[error] = self.units[name]
            if self.standard(error) != self.standard(name):
                raise ValueError(
                    f"{error} is in {self.units[error]}, but {name} is in "
                    f"{self.units[name] or 'no unit'}. Give both a unit of one kind with units=."
                )

    def standard(self, name: str) -> int | None:
        """Which of the column's standard units it converts to, or None if it has no unit."""
        unit = self.units[name]
        return None if unit is None else [unit.is_equivalent(to) for to in UNITS[name]].index(True)

    def __contains__(self, name: str) -> bool:
        return name in self.headers

    def __getitem__(self, name: str) -> Array:
        values, index = self.raw(name), self.standard(name)
        return values if index is None else self.units[name].to(UNITS[name][index], values)

    def empty(self, name: str) -> Any:
        """Which cells of the column are empty."""
        column = self.table[self.headers[name]]
        if np.ndim(column) != 1 or not hasattr(column, "dtype"):
            raise ValueError(f"The column {self.headers[name]!r} must hold one number a row.")
        return np.zeros(len(column), bool) | getattr(column, "mask", False)

    def words(self, name: str) -> Any:
        """The column as text, with "" in empty cells."""
        text = np.asarray(self.table[self.headers[name]]).astype(str)
        return np.where(self.empty(name), "", text)

    def raw(self, name: str) -> Array:
        """The column's numbers as the table has them."""
        empty, values = self.empty(name), np.asarray(self.table[self.headers[name]])
        if values.dtype.kind not in "iuf":
            words = self.words(name)
            odd = ~empty & [not cells.is_number(word) for word in words]
            cure = "Write it like -1234.5, with no thousands separator, or leave the cell empty"
            self.refuse(name, odd, f"is not a number. {cure}")
            unclear = "has an unclear mark. Use decimal points, and no thousands separators"
            for mark in ",.":
                self.refuse(name, np.strings.find(words, mark) >= 0, unclear)
        values = np.where(empty, np.nan, values.astype(np.float64))
        self.refuse(name, np.isinf(values), "is not finite. Leave the cell empty if not measured")
        return values

    def place(self, row: int) -> str:
        """Where the user finds `row`."""
        lines = self.table.meta.get("lines")
        return f"row {row + 1}" if lines is None else f"line {lines[row]}"

    def refuse(self, name: str, bad: Any, complaint: str) -> None:
        """Raise at the first cell of the column that is `bad`."""
        if np.any(bad):
            row = int(np.argmax(bad))
            word = str(self.words(name)[row])
            cell = f"{word!r:.40}" if word else "the empty cell"
            where = f"{self.place(row)}, column {self.headers[name]!r}"
            raise ValueError(f"In {where}, {cell} {complaint}.")
