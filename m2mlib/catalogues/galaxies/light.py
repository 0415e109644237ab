"""`galaxy.MGE.read`: a table that has one Gaussian in each row."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...checks import Array
from ...galaxy.mge import MGE
from ...model.provenance import ReadingLog
from ...tables import cells
from ...tables.columns import Options
from ...tables.opening import Opening, open_table
from ..names import Quantity
from .columns import LIMITS, GalaxyColumns, angle_named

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
    if cells.spelling(found.headers[key]).startswith(("log", "lg")):
        return 10 ** cells.floats(found.column(key)) * found.factors[key]
    return found.whole(key)


def read_mge(source: Any, distance: Any, columns: Any, units: Any, opening: tuple[Any, ...]) -> MGE:
    """See `MGE.read`. `opening` holds its format, encoding and dataset."""
    options, log = Options.checked(columns, units, "sigma"), ReadingLog.of(source)
    table = open_table(source, Opening(*opening), LIMITS, options.names)
    required = "brightness", "sigma", "q"
    found = GalaxyColumns(table, options, log, _QUANTITIES, required)
    light = MGE(*(_linear(found, key) for key in required), distance=distance)

    if np.ptp(found.whole("twist")) > _ALIGNED:
        log.warn(
            f"The column {found.headers['twist']!r} gives the Gaussians different position angles. "
            "An axisymmetric galaxy has no such twist, so it is ignored. Fit the image again at "
            "one position angle, and check whether the galaxy is barred or triaxial."
        )
    if len(table) > 2 and np.polyfit(np.log(light.sigma), np.log(light.brightness), 1)[0] > 0:
        log.warn(
            f"The column {found.headers['brightness']!r} rises toward the wider Gaussians, so it "
            "may hold magnitudes or total luminosities. Convert it to each Gaussian's peak surface "
            "brightness in Lsun/pc²."
        )
    return replace(light, sigma=light.sigma * found.arcsec_per_unit("sigma", light.kpc_per_arcsec))
