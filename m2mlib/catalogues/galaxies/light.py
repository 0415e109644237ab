"""`galaxy.MGE.read`: a table that has one Gaussian in each row."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...galaxy.mge import MGE
from ...model.provenance import ReadingLog
from ...tables import cells
from ...tables.columns import Options
from ...tables.opening import Opening
from ..names import Quantity
from .columns import GalaxyColumns, angle_named, opened

_BRIGHTNESS = "surfacebrightness i i0 surf surflum sb intensity"
_QUANTITIES = {
    "brightness": Quantity("Lsun/pc2", f"{_BRIGHTNESS} logi log10i logi0 logsurf logbrightness"),
    "sigma": angle_named("sigma sig sigmalum logsigma log10sigma"),
    "q": Quantity("", "qobs qlum qobslum axisratio axialratio ba"),
    "twist": Quantity("deg", "patwist pa"),
}
_ALIGNED = 3.0  # degrees between the Gaussians' major axes


def _linear(found: GalaxyColumns, key: str) -> Array:
    """A column's values, or 10 to their power if its name says that they are logarithms."""
    if re.search("^(log|lg)|log(10)?$", cells.spelling(found.headers[key])):
        return 10 ** cells.floats(found.column(key)) * found.factors[key]
    return found.whole(key)


def _counts_rows(column: Any) -> bool:
    is_numeric = column.dtype.kind in "fiu"
    return bool(is_numeric and column[0] in (0, 1) and np.all(np.diff(column) == 1))


def read_mge(source: Any, distance: Any, columns: Any, units: Any, opening: tuple[Any, ...]) -> MGE:
    """See `MGE.read`. `opening` holds its format, encoding and dataset."""
    options, log = Options.checked(columns, units, "sigma"), ReadingLog.of(source)
    required = "brightness", "sigma", "q"
    table = opened(source, Opening(*opening), options.names, required)
    if "i" in table.colnames and "i" not in options.names.values() and _counts_rows(table["i"]):
        table = table.copy(copy_data=False)
        table.rename_column("i", "row i")  # so that it is not taken for the brightness I
    found = GalaxyColumns(table, options, log, _QUANTITIES, required)
    values = [_linear(found, key) for key in required]
    if (is_incomplete := ~np.isfinite(values).all(axis=0)).any():
        raise ValueError(
            f"In {log.provenance.name}, the Gaussian in {found.place(int(is_incomplete.argmax()))} "
            "lacks its brightness, sigma or q. Fill that in, or remove the row."
        )
    light = MGE(*values, distance=distance)

    if np.ptp(found.whole("twist")) > _ALIGNED:
        log.add(
            "twisted-light",
            f"The column {found.headers['twist']!r} gives the Gaussians different position angles. "
            "An axisymmetric galaxy has no such twist, so it is ignored. Fit the image again at "
            "one position angle, and check whether the galaxy is barred or triaxial.",
        )
    if len(table) > 2 and np.polyfit(np.log(light.sigma), np.log(light.brightness), 1)[0] > 0:
        log.add(
            "doubtful-unit",
            f"The column {found.headers['brightness']!r} rises toward the wider Gaussians, so it "
            "may hold magnitudes or total luminosities. Convert it to each Gaussian's peak surface "
            "brightness in Lsun/pc².",
        )
    light = replace(light, sigma=light.sigma * found.arcsec_per_unit("sigma", light.kpc_per_arcsec))
    checks.set_frozen(light, findings=log.provenance.findings)
    return light
