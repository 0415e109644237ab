"""Which pixels each bin of a map has, from whatever the tables say of that."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...checks import Array
from .columns import GalaxyColumns

_ON_A_GRID = 0.98  # the share of the rows that must be equally far from their nearest neighbours
_SQUARE = 1.25  # on a square grid, a pixel's four nearest neighbours are this equally far
_MOST_ALONG = 400  # of the pixels that are made up, along the longer side of the map
_BIN_REACH = 0.75  # of the distance from a bin's centre to its fourth nearest neighbour
_ON_A_LINE = 0.05  # points whose spread across is under this share of their spread along
_SCATTERED = 3.0  # times the spread of the next widest bin


class Pixels(NamedTuple):
    """Square pixels, each of which belongs to a row of the table of kinematics, or to -1."""

    centres: Array  # (pixels, 2) in arcsec
    row: Any
    size: float


def positions(table: GalaxyColumns, kpc_per_arcsec: float) -> Array:
    """The x and y of each row of a table in arcsec, as (rows, 2)."""
    xy = [table.whole(key) * table.arcsec_per_unit(key, kpc_per_arcsec) for key in "xy"]
    if (bad := ~np.isfinite(xy).all(axis=0)).any():
        raise ValueError(
            f"{table.log.provenance.name} has no x or y in {table.place(int(bad.argmax()))}. "
            "Fill it in, or remove that row."
        )
    return np.column_stack(xy)


def _separations(table: GalaxyColumns, points: Array) -> Array:
    """The distance from each of the table's `points` to its nearest neighbour."""
    distances = KDTree(points).query(points, k=2)[0][:, 1]
    if not distances.all():
        raise ValueError(
            f"In {table.log.provenance.name}, the position in {table.place(distances.argmin())} "
            "is that of another row too. Give each position once."
        )
    return distances


def _pixel_size(table: GalaxyColumns, centres: Array) -> float:
    """The side of the pixels, from the distances between their `centres`."""
    nearest = float(np.median(_separations(table, centres)))
    four_nearest = np.median(KDTree(centres).query(centres, k=5)[0][:, 1:], axis=0)
    if four_nearest[-1] < _SQUARE * nearest:
        return float(four_nearest.mean())  # which rounding of the positions does not bias
    table.log.add(
        "map-layout",
        "The pixels do not fill a square grid. Each is taken to be a square whose side is the "
        f"usual distance to the nearest pixel, {nearest:.3g} arcsec.",
    )
    return nearest


def _first_rows(kinematics: GalaxyColumns, signatures: Array) -> Any:
    """For each row, the first row that has the same bin number. Their measurements must agree."""
    numbers = kinematics.whole("bin")
    _, first, group = np.unique(numbers, return_index=True, return_inverse=True)
    rows = np.where(numbers >= 0, first[group], -1)
    if (differs := (rows >= 0) & np.any(signatures != signatures[rows], axis=1)).any():
        row = differs.argmax()
        raise ValueError(
            f"Bin {numbers[row]:g} has different kinematics in {kinematics.place(rows[row])} and "
            f"{kinematics.place(row)}. Give each bin its own number. If the column "
            f'{kinematics.headers["bin"]!r} is something else, give columns={{"bin": None}}.'
        )
    return rows


def _numbers_by_order(kinematics: GalaxyColumns, numbers: Array) -> Array:
    """The bin of each row, in a table of kinematics that has no column for it."""
    used, rows = np.unique(numbers[numbers >= 0]), len(kinematics.table)
    if used.size != rows or used[0] not in (0, 1) or used[-1] - used[0] != rows - 1:
        raise ValueError(
            f"The pixels have {used.size} bin numbers, from {used[0]:g} to {used[-1]:g}, but the "
            f"kinematics have {rows} rows, so their order cannot stand for the bins. "
            + kinematics.lacks("bin")
        )
    for header in kinematics.unread:
        column = np.asarray(kinematics.table[header])
        is_numeric = column.dtype.kind in "fiu" and column.ndim == 1
        if is_numeric and np.array_equal(np.sort(column), used) and np.any(column != used):
            raise ValueError(
                f"The column {header!r} holds the pixels' bin numbers, but not in order. If it "
                f'numbers the bins, give columns={{"bin": "{header}"}}. Otherwise remove it.'
            )
    kinematics.log.add(
        "map-layout",
        f"The kinematics have no column for the bin, so their rows are taken to be the bins "
        f"{used[0]:g} to {used[-1]:g} in order.",
    )
    return used


def _matched(kinematics: GalaxyColumns, signatures: Array, numbers: Array) -> Any:
    """The row of the kinematics for each of the pixels' bin `numbers`, or -1 if there is none."""
    if not np.any(numbers >= 0):
        raise ValueError("No pixel has a bin number. Number the bins from 0 or from 1.")
    if "bin" in kinematics:
        rows = np.setdiff1d(_first_rows(kinematics, signatures), -1)
        own = kinematics.whole("bin")[rows]
    else:
        rows, own = np.arange(len(signatures)), _numbers_by_order(kinematics, numbers)

    without_pixels = np.setdiff1d(own, numbers)
    without_rows = np.setdiff1d(numbers[numbers >= 0], own)
    if without_pixels.size and without_rows.size:
        raise ValueError(
            f"No pixel is in bin {without_pixels[0]:g} of the kinematics, and the kinematics have "
            f"no row for bin {without_rows[0]:g} of the pixels. Number both alike, and give -1 to "
            "a pixel that is in no bin."
        )
    if without_pixels.size:
        kinematics.log.add(
            "left-out",
            f"{without_pixels.size:,} bins of the kinematics, such as bin {without_pixels[0]:g}, "
            "are left out, because no pixel is in them.",
        )
    if (unknown := without_rows[without_rows > 0]).size:
        kinematics.log.add(
            "left-out",
            f"The pixels of {unknown.size:,} bins, such as bin {unknown[0]:g}, are left out, "
            "because the kinematics have no row for those bins.",
        )
    row_of = dict(zip(own.tolist(), rows.tolist(), strict=True))
    return np.array([row_of.get(number, -1) for number in numbers.tolist()])


def _warn_of_a_scattered_bin_0(table: GalaxyColumns, centres: Array, row: Any) -> None:
    """Some programs give the number 0 to the pixels that are in no bin."""
    is_in_bin_0 = (table.whole("bin") == 0) & (row >= 0)
    others = (row >= 0) & ~is_in_bin_0
    if not (is_in_bin_0.any() and others.any()):
        return
    _, group = np.unique(row[others], return_inverse=True)
    counts = np.bincount(group)
    variances = sum(
        np.bincount(group, x**2) / counts - (np.bincount(group, x) / counts) ** 2
        for x in centres[others].T
    )
    if centres[is_in_bin_0].var(axis=0).sum() > _SCATTERED**2 * max(np.max(variances), 0) > 0:
        table.log.add(
            "doubtful-bins",
            f"The {is_in_bin_0.sum():,} pixels of bin 0 are spread far more widely than those of "
            "any other bin. If 0 also marks the pixels that are in no bin, give those pixels -1.",
        )


def _check_centres(kinematics: GalaxyColumns, own: Array, centres: Array, row: Any) -> None:
    """Warn unless the kinematics' `own` positions are mostly in the pixels of their bins."""
    used = np.setdiff1d(row, -1)
    _, nearest_pixel = KDTree(centres).query(own[used])
    if (share := np.mean(row[nearest_pixel] == used)) < 0.5:
        kinematics.log.add(
            "doubtful-bins",
            f"Only {share:.0%} of the x and y in the kinematics lie in the pixels of their own "
            "bin, so the rows may be matched to the wrong bins. Check the bins' numbers. If these "
            'x and y are in another frame, leave them out with columns={"x": None, "y": None}, '
            "under the name of the file of kinematics.",
        )


def from_table(
    kinematics: GalaxyColumns, signatures: Array, table: GalaxyColumns, kpc_per_arcsec: float
) -> Pixels:
    """The pixels of a `table`. Without bin numbers, each joins the bin whose centre is nearest.

    `signatures` has the measurements in each row of the `kinematics`. They serve only to tell
    whether two rows are of the same bin.
    """
    centres = positions(table, kpc_per_arcsec)
    size = _pixel_size(table, centres)
    has_centres = "x" in kinematics and "y" in kinematics
    if "bin" in table:
        row = _matched(kinematics, signatures, table.whole("bin"))
        _warn_of_a_scattered_bin_0(table, centres, row)
        if has_centres:
            _check_centres(kinematics, positions(kinematics, kpc_per_arcsec), centres, row)
    elif has_centres:
        row = KDTree(positions(kinematics, kpc_per_arcsec)).query(centres)[1]
        table.log.add(
            "map-layout", "The pixels have no bin numbers, so each joins the nearest bin's centre."
        )
    else:
        raise ValueError(f"Cannot read {table.log.provenance.name}: {table.lacks('bin')}")
    return Pixels(centres, row, size)


def _by_equal_neighbours(points: Array, signatures: Array, size: float) -> Any:
    """For each pixel, the first row of the patch of neighbours that have its measurements."""
    pairs = KDTree(points).query_pairs(1.5 * size, output_type="ndarray")  # diagonals included
    first, second = pairs[np.all(signatures[pairs[:, 0]] == signatures[pairs[:, 1]], axis=1)].T
    links = coo_array((np.ones(first.size), (first, second)), shape=(len(points),) * 2)
    _, patch = connected_components(links, directed=False)
    _, first_rows = np.unique(patch, return_index=True)
    return first_rows[patch]


def _around_centres(kinematics: GalaxyColumns, points: Array, least_separation: float) -> Pixels:
    """Made-up pixels, each of which belongs to the nearest of the bins' centres."""
    along, across = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if across < _ON_A_LINE * along:
        raise ValueError(
            "The bins' centres lie on one line, as those of a long slit do, so they do not show "
            "how wide the bins are. Give pixels=, with small pixels that cover the slit."
        )
    kinematics.log.add(
        "map-layout",
        "Only the bins' centres are known, so each bin is taken to be the area that is nearest to "
        "its centre. Give pixels= for their true shapes.",
    )
    tree = KDTree(points)
    reach = _BIN_REACH * tree.query(points, k=5)[0][:, -1]
    low, high = (points - reach[:, None]).min(axis=0), (points + reach[:, None]).max(axis=0)
    size = max(least_separation / 2, np.max(high - low) / _MOST_ALONG)
    grid = np.mgrid[low[0] : high[0] : size, low[1] : high[1] : size].reshape(2, -1).T
    distance, row = tree.query(grid)
    return Pixels(grid, np.where(distance < reach[row], row, -1), size)


def from_kinematics(kinematics: GalaxyColumns, signatures: Array, kpc_per_arcsec: float) -> Pixels:
    """The pixels of a table of kinematics that has a position in each row.

    Positions that fill a grid, or that share bin numbers, are the pixels themselves. Any others
    are the bins' centres. `signatures` is as for `from_table`.
    """
    points = positions(kinematics, kpc_per_arcsec)
    separations = _separations(kinematics, points)
    row = _first_rows(kinematics, signatures) if "bin" in kinematics else np.arange(len(points))
    if np.bincount(row[row >= 0]).max(initial=0) > 1:
        return Pixels(points, row, _pixel_size(kinematics, points))
    if np.mean(np.isclose(separations, np.median(separations), rtol=0.1)) < _ON_A_GRID:
        return _around_centres(kinematics, points, separations.min())
    # A binned map is often saved pixel by pixel, with no number or with one for each pixel.
    size = _pixel_size(kinematics, points)
    return Pixels(
        points, np.where(row < 0, -1, _by_equal_neighbours(points, signatures, size)), size
    )
