"""DYNAMITE's aperture.dat and bins.dat, which say where the bins of its kinematics are.

aperture.dat has seven numbers: the x and y of the lower left corner and the width and the height,
all in arcsec, then 90° less the position angle, and then the counts of pixels along x and y.
bins.dat has the count of pixels and then each pixel's bin, with x running fastest and 0 for none.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ...tables.columns import is_path
from ...tables.text import decode
from .columns import LIMITS

BINS, APERTURE = "bins.dat", "aperture.dat"


def _numbers(path: Any) -> Array:
    """All the numbers in a text file, apart from its comments. Any other file has none."""
    with Path(path).expanduser().open("rb") as file:
        raw = file.read(LIMITS.file_bytes)
    try:
        words = re.sub(r"#.*", "", decode(raw, None)).replace(",", " ").split()
        return np.array(words, dtype=float)
    except ValueError:
        return np.zeros(0)


def beside(source: Any, name: str) -> Path | None:
    """The file of this `name` in the same folder as the file `source`, if there is one."""
    path = Path(source).expanduser().with_name(name) if is_path(source) else None
    return path if path and path.is_file() else None


def is_bins_file(source: Any) -> bool:
    """Whether `source` is a file of numbers whose first number counts the others."""
    numbers = _numbers(source) if is_path(source) and Path(source).is_file() else np.zeros(0)
    return numbers.size > 1 and numbers[0] == numbers.size - 1


def read(bins: Any, aperture: Any) -> tuple[dict[str, Array], float]:
    """A table of the pixels that are in a bin, and the position angle in degrees."""
    aperture = aperture or beside(bins, APERTURE)
    frame = _numbers(aperture) if is_path(aperture) else np.zeros(0)
    if frame.size != 7:
        raise ValueError(
            f"DYNAMITE's {BINS} needs its {APERTURE}, a text file of seven numbers: the corner, "
            "the size, an angle and the counts of pixels. Give that file's path as aperture=."
        )
    left, bottom, width, height, angle, across, up = frame
    numbers = _numbers(bins)[1:] if is_bins_file(bins) else np.zeros(0)
    if numbers.size != across * up:
        raise ValueError(
            f"{Path(aperture).name} has {across:g} × {up:g} pixels, so pixels= must be DYNAMITE's "
            f"{BINS} with that count, followed by as many whole numbers. Check that the two files "
            "belong together, and that neither is cut short."
        )
    row, column = np.divmod(np.flatnonzero(numbers), across)
    x, y = left + (column + 0.5) * width / across, bottom + (row + 0.5) * height / up
    return {"x": x, "y": y, "bin": numbers[numbers != 0]}, float(90 - angle)
