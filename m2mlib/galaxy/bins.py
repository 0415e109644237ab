"""Where on the sky each bin of an integral-field map is, and how the telescope blurred it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..checks import Array
from .mge import MGE

FEWEST_BINS, MOST_BINS = 5, 5000
# The raster has at most 8 cells along a pixel, and about 1,000 along its side.
_FINEST_DIVISION, _RASTER_SIDE = 8, 1000
# The signs of (x, y) in the four mirror images of a point on the sky.
MIRRORS = (1, 1), (1, -1), (-1, 1), (-1, -1)


class Raster(NamedTuple):
    """A fine grid over one quadrant of the sky, in which a star's bin is found by one look-up."""

    spacing: float  # in arcsec
    bins: Any  # (x, y, 4) the bin at each of the MIRRORS of a cell, or the number of bins for none


def _grid_angle(centres: Array) -> float:
    """The angle θ in radians by which the rows of a square grid of `centres` are turned.

    Nearest neighbours lie at the angles θ + k × 90°. As complex numbers, the fourth powers of their
    offsets therefore all have the angle 4θ.
    """
    _, nearest = KDTree(centres).query(centres, k=2)
    dx, dy = (centres[nearest[:, 1]] - centres).T
    return float(np.angle(np.sum((dx + 1j * dy) ** 4)) / 4)


@dataclass(frozen=True, eq=False)
class Bins:
    """The pixels of each bin, and the point-spread function (PSF).

    Attributes
    ----------
    x, y : ndarray, shape (pixels,)
        The pixels' centres in arcsec from the galaxy's centre, with x along its major axis.
    bin : ndarray, shape (pixels,)
        The bin of each pixel, from 0. Every bin has a pixel.
    pixel_size : float
        The side of a square pixel, in arcsec.
    psf_sigma, psf_weight : ndarray, shape (gaussians,)
        The standard deviations in arcsec of the PSF's round Gaussians, and their shares of the
        light, which sum to 1.
    """

    x: Array
    y: Array
    bin: Any
    pixel_size: float
    psf_sigma: Array
    psf_weight: Array

    def __post_init__(self) -> None:
        vars(self)["bin"] = np.asarray(self.bin).astype(int)  # a file holds it as floats

    def __len__(self) -> int:
        return int(self.bin.max()) + 1

    def mean(self, values: Array) -> Array:
        """The mean over each bin of `values`, which has one entry for each pixel."""
        return np.bincount(self.bin, values) / np.bincount(self.bin)

    @property
    def radii(self) -> Array:
        """The mean distance of each bin's pixels from the centre, in arcsec."""
        return self.mean(np.hypot(self.x, self.y))

    @property
    def reach(self) -> float:
        """The distance of the farthest pixel's edge from the centre, in arcsec."""
        return float(np.hypot(self.x, self.y).max() + self.pixel_size)

    @property
    def resolution(self) -> float:
        """The radius in arcsec within which the PSF's core and one pixel blur all detail."""
        core = self.psf_sigma[np.argmax(self.psf_weight / (self.psf_sigma**2 + 1e-12))]
        return float(np.hypot(core, self.pixel_size / 2))

    @cached_property
    def raster(self) -> Raster:
        """The bin at every point of the sky, which is that of the square pixel that covers it."""
        half_sides = np.array([np.abs(self.x).max(), np.abs(self.y).max()]) + self.pixel_size
        pixels_along = half_sides.max() / self.pixel_size
        # An even division keeps the cells within the pixels of a grid that is centred and upright.
        even_division = 2 * np.floor(_RASTER_SIDE / pixels_along / 2)
        division = np.clip(even_division, 2, _FINEST_DIVISION)
        spacing = float(self.pixel_size / division)
        x, y = (np.arange(0.5, side / spacing) * spacing for side in half_sides)
        cells = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)

        # In the frame of the pixels' own rows, a point is in a pixel if both of its offsets from
        # the pixel's centre are under half a pixel.
        centres = np.column_stack([self.x, self.y])
        turn = _grid_angle(centres)
        to_rows = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        pixels = KDTree(centres @ to_rows)
        half_pixel = 0.505 * self.pixel_size  # rounded coordinates must leave no gaps
        nearest = [
            pixels.query((cells * signs) @ to_rows, p=np.inf, distance_upper_bound=half_pixel)[1]
            for signs in MIRRORS
        ]
        bins = np.append(self.bin, len(self))[np.stack(nearest, axis=-1)]
        return Raster(spacing, bins.astype(np.uint16))

    def on_the_sky(self) -> tuple[Any, tuple[float, float, float, float]]:
        """The raster's bins over all four quadrants as (x, y), and their edges in x and then y."""
        spacing, bins = self.raster
        quadrant = {(x, y): bins[::x, ::y, k] for k, (x, y) in enumerate(MIRRORS)}
        whole = np.block([[quadrant[x, y] for y in (-1, 1)] for x in (-1, 1)])
        half_width, half_height = spacing * bins.shape[0], spacing * bins.shape[1]
        return whole, (-half_width, half_width, -half_height, half_height)

    def sum_over_cells(self, image: Array) -> Any:
        """Sum over each bin an `image` on the raster, which is the same in all four quadrants."""
        in_quadrants = np.repeat(image, len(MIRRORS))
        return np.bincount(self.raster.bins.ravel(), in_quadrants, len(self) + 1)[:-1]

    @cached_property
    def areas(self) -> Array:
        """The area of each bin in arcsec²."""
        spacing, bins = self.raster
        return self.sum_over_cells(np.full(bins.shape[:2], spacing**2))

    def brightness(self, light: MGE) -> Array:
        """The mean surface brightness of each bin in Lsun/pc², as seen through the PSF."""
        spacing, bins = self.raster
        x, y = ((np.arange(size) + 0.5) * spacing for size in bins.shape[:2])
        # A cell's own width is added, so that no Gaussian can fall between the cells' centres.
        blurs = np.maximum(self.psf_sigma, spacing / 2)
        images = np.array([light.image(x, y, blur) for blur in blurs])
        blurred = np.tensordot(self.psf_weight, images, 1)
        return self.sum_over_cells(blurred) * spacing**2 / self.areas
