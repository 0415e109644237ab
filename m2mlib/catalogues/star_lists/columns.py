"""Find the positions, velocities and membership in a table of one cluster's or dwarf's stars."""

from collections.abc import Collection
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from ...model.provenance import ReadingLog
from ...tables import cells
from ...tables.columns import Options
from .. import unread
from ..columns import StarColumns
from ..names import QUANTITIES, Quantity
from . import membership


def _with_units(names: str) -> str:
    """These names, alone and as in x_arcmin."""
    return " ".join(name + unit for name in names.split() for unit in ("", *cells.LENGTH_SUFFIXES))


_RADIAL = QUANTITIES["radial_velocity"]
_QUANTITIES = {key: QUANTITIES[key] for key in ("ra", "dec", "pmra", "pmdec")} | {
    "x": Quantity("kpc", _with_units("x xi")),
    "y": Quantity("kpc", _with_units("y eta")),
    "R": Quantity("kpc", _with_units("r radius rad rproj rprojected sep separation")),
    "variable": Quantity("", ""),
    "v_los": _RADIAL._replace(
        aliases=f"radialvelocity {_RADIAL.aliases} vz hv vel velocity vr vh vbary cz "
        "meanrv rvmean vmean vgsr vlsr"
    ),
    "v_x": Quantity("km/s", ""),
    "v_y": Quantity("km/s", ""),
    "membership": Quantity(
        "",
        "member members ismember memberflag flagmember memflag mem memb mmb mm mbr "
        "pmem pmemb pmember pmmb memprob membprob memberprob probmem probmemb probmember "
        "membershipprob membershipprobability prob proba probability logodds lnodds",
    ),
}
_IDENTIFIERS = "id", "star", "starid", "name", "starname", "sourceid", "objid", "object", "target"
_VARIABILITY_FLAGS = {"var", "variable", "isvariable", "varflag"}
_VARIABILITY_FLAGS |= {"bin", "binary", "isbinary", "binflag"}
OFFSETS = "x", "y"
SKY = "ra", "dec"
RADIUS = ("R",)
VELOCITIES = "v_los", "v_x", "v_y"
_ARGUMENTS = {"pmra": "v_x", "pmdec": "v_y"}  # what `from_stars` calls the proper motions
_FLAGS = "membership", "variable"  # which may be text
_STANDARD_COORDINATES = "xi", "eta"  # which are angles, in degrees or arcminutes as it may be
PHOTOMETRIC = *OFFSETS, *SKY, *RADIUS, "membership"  # all that a table of photometry is read for


class StarListColumns(StarColumns):
    """The columns of a table of stars. `position` holds the keys of the form that it is in.

    Parameters
    ----------
    has_centre : bool
        Whether the user gave a centre, so that sky coordinates are preferred to offsets.
    supplied : collection of str
        The quantities that the user gave as arguments. The table is not searched for them.
    file : str
        The file's name, if advice has to single it out from another file.
    """

    quantities = _QUANTITIES
    with_errors = *VELOCITIES, *_ARGUMENTS

    def __init__(
        self,
        table: Any,
        options: Options,
        log: ReadingLog,
        *,
        has_centre: bool,
        supplied: Collection[str] = (),
        file: str = "",
    ) -> None:
        super().__init__(table, options.names, options.units)
        self.log = log
        self.file = file
        self.left_out |= {key for key in self.keys if _argument(key) in supplied}
        forms = (SKY, OFFSETS, RADIUS) if has_centre else (OFFSETS, SKY, RADIUS)
        self.position = self._take_first_form(forms)
        pairs = ("v_x", "v_y"), tuple(_ARGUMENTS)
        moving = any(all(map(self._candidates, pair)) or self.named.keys() & pair for pair in pairs)
        motion = self._take_first_form(pairs) if moving and "v_x" not in supplied else ()
        self._take("v_los")
        self._take_membership()
        self._take_variability()

        bare = [key for key in self.headers if self._label(key) is None]
        self.defaults_used = {key for key in options.default_units if key in bare}
        for key, unit in options.default_units.items():
            if key in bare or key.endswith("_error"):
                self.given_units.setdefault(key, cells.as_unit(unit))
        self.quantities = dict(self.quantities)
        for key in set(self.headers) & {*OFFSETS, *RADIUS, *motion}:
            self._allow_angles(key)
        self._finish()
        self._warn_of_unread()

    def _candidates(self, key: str) -> list[str]:
        candidates = super()._candidates(key)
        if key != "R" or key in self.named:
            return candidates
        # In a star list, r is as often a magnitude.
        upper_case = [name for name in self.table.colnames if cells.split_header(name)[0] == "R"]
        return [x for x in upper_case or candidates if unread.stated_unit(self.table, x) != u.mag]

    def _allow_angles(self, key: str) -> None:
        """An angle may stand in for a length, and a proper motion for a velocity."""
        unit, header = self.unit_of(key), self.headers[key]
        for angular in "arcmin", "mas/yr":
            if unit is not None and unit.is_equivalent(angular):
                self.quantities[key] = self.quantities[key]._replace(unit=angular)
        if unit is None and cells.spelling(header) in _STANDARD_COORDINATES:
            self.faults.append(
                f"Column {header!r} has no unit, and coordinates of that name are usually angles. "
                f'Give the unit, as in units={{"{key}": "arcmin"}}, or "deg", "arcsec" or "kpc".'
            )

    def _take_membership(self) -> None:
        """Read the one column that is named like a membership, and never choose among several."""
        if self.is_settled("membership"):
            return self._take("membership")
        spellings = self._spellings("membership")
        found = [name for name in self.unread if cells.spelling(name) in spellings]
        found = [name for name in found if not cells.mask_of(self.table[name]).all()]
        found = [name for name in found if name.lower() == "membership"] or found
        if len(found) > 1:
            self.faults.append(
                f"Each of {', '.join(map(repr, found))} could be the membership. Choose with "
                f'columns={{"membership": {found[0]!r}}}, or use none with {{"membership": None}}.'
            )
        if found:
            self.headers["membership"] = found[0]

    def _take_variability(self) -> None:
        """Read a flag of varying velocity. A `var` may also be a variance, and a `bin` a ring."""
        if self.is_settled("variable"):
            return self._take("variable")
        for name in self.unread:
            column, spelt = self.table[name], cells.spelling(name)
            if spelt in _VARIABILITY_FLAGS and column.ndim == 1 and membership.is_a_flag(column):
                numbered = spelt == "bin" and column.dtype.kind in "fiu"
                if not numbered or "binar" in unread.description(column):
                    self.headers.setdefault("variable", name)
                else:
                    what, lack = "a flag of binaries", "so no star is left out as a binary"
                    self.log.add("unread-column", unread.advice([name], what, "variable", lack))

    def _label(self, key: str) -> Any:
        suffix = cells.suffixed_unit(self.headers[key]) if key in (*OFFSETS, *RADIUS) else None
        return super()._label(key) or (u.Unit(suffix) if suffix else None)

    def _factor(self, key: str) -> float:
        return 1.0 if key in _FLAGS else super()._factor(key)

    def _check_numbers(self, key: str) -> None:
        if key not in _FLAGS or self.column(key).ndim != 1:
            super()._check_numbers(key)

    def _warn_of_unread(self) -> None:
        """Name any unread column that could be a missing velocity, error or membership."""
        table, log = self.table, self.log
        if self.is_missing("v_los") and (found := unread.possible_velocities(table, self.unread)):
            what = "the velocity along the line of sight"
            advice = unread.advice(found, what, "v_los", "so the stars have no v_los")
            if not self.headers.keys() & self.with_errors:  # the stars have no other velocity
                raise ValueError(advice)
            log.add("unread-column", advice)
        self.warn_of_unread_errors(log, anywhere=("v_los",))
        if self.is_settled("membership"):
            return
        read = self.headers.get("membership")
        found = membership.possible_columns(table, self.unread, by_values=read is None)
        if found and read:
            log.add(
                "ambiguous-membership",
                f"The column {read!r} is read as the membership, but {', '.join(map(repr, found))} "
                "could be a membership too. Say which column to use, as in "
                f'columns={{"membership": {read!r}}}.',
            )
        elif found:
            lack = "so the stars have no given membership"
            log.add(
                "unread-membership",
                unread.advice(found, "the membership", "membership", lack, self.file),
            )

    def arguments(self) -> dict[str, Any]:
        """What the table has, as the arguments of `from_stars`. It is recorded in the log."""
        found = {key: self._argument_values(key) for key in self.headers if key not in _FLAGS}
        if "variable" in self:
            found["variable"] = self.column("variable")
        if header := self.headers.get("membership"):
            found["membership"] = membership.probabilities(
                self.table[header],
                f"Column {header!r}",
                self.log,
                unit=self.unit_of("membership"),
                log_odds=membership.are_log_odds(header),
            )
        if self.position == SKY:
            found["x"] = SkyCoord(found.pop("ra"), self._checked_declination(found.pop("dec")))
        for name in self.unread:
            column = self.table[name]
            is_a_name = cells.spelling(name) in _IDENTIFIERS and column.ndim == 1
            if is_a_name and np.any(column != column[0]):
                found.setdefault("identifier", column)
                self.headers.setdefault("identifier", name)
        self.describe(self.log)
        return {_argument(key): values for key, values in found.items()}

    def _meaning(self, key: str) -> str:
        if key == "membership" and membership.are_log_odds(self.headers[key]):
            return "the natural logarithm of the odds of membership"
        meanings = {
            "identifier": "the star's name",
            "variable": "a flag for stars whose velocity varies, such as binaries",
        }
        return meanings.get(key, key)

    def _argument_values(self, key: str) -> Any:
        """A column as a Quantity. A position with no unit stays plain, to be checked later."""
        values = self.values(key, slice(None))
        if key in (*OFFSETS, *RADIUS) and self.unit_of(key) is None:
            return values
        return values * u.Unit(self.quantities[key.removesuffix("_error")].unit)

    def _checked_declination(self, dec: Any) -> Any:
        """The declinations, with NaN for a placeholder such as -999."""
        impossible = np.abs(dec) > 90 * u.deg
        if impossible.mean() > 0.5:
            raise ValueError(
                f"Column {self.headers['dec']!r} is beyond ±90°. Check that it is the declination."
            )
        return np.where(impossible, np.nan * u.deg, dec)

    def sky_extent(self) -> float | None:
        """The stars' median angle from their middle in radians, if ra and dec are here unread."""
        if self.position == SKY or any(len(self._candidates(key)) != 1 for key in SKY):
            return None
        try:
            sky = self.table[[self._candidates(key)[0] for key in SKY]]
            other = StarListColumns(sky, Options({}, {}), ReadingLog(""), has_centre=True)
        except ValueError:
            return None
        ra, dec = np.radians([other.values(key, slice(None)) for key in SKY])
        east = np.angle(np.exp(1j * (ra - np.nanmedian(ra)))) * np.cos(dec)
        return float(np.nanmedian(np.hypot(east, dec - np.nanmedian(dec))))


def _argument(key: str) -> str:
    """What `from_stars` calls a quantity or its error."""
    value = key.removesuffix("_error")
    return key.replace(value, _ARGUMENTS.get(value, value))
