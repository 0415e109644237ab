"""Find the rows that are repeated observations of one star, and combine their velocities."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.stats import chi2

from ...checks import Array
from ...tables import cells

SAME_STAR = np.radians(0.5 / 3600)  # two positions that are closer than this are of one star
VARIABLE = 0.01  # a star is taken to vary if its repeats are less likely than this by chance
_SAME_NAMED_STAR = 0.02  # of the median radius; a number may be used again in another field
_MOST_PLACES_A_NAME = 1.2  # on average
_NEIGHBOURHOOD = 5  # in tolerances: the reach within which neighbours show how crowded a field is
_SAMPLE = 1000  # rows, which are enough to judge the crowding
_MOST_REPEATS = 100  # with more matches for each star than this, the field is crowded
_MOST_BY_CHANCE = 0.1  # of the matches, beyond which positions alone cannot identify a star


class Combined(NamedTuple):
    """One entry for each star. A star with no measured velocity has NaN."""

    velocity: Array
    error: Array
    varies: Any


def _groups(points: Array, tolerance: float) -> Any:
    """A number for each point, shared by those that are linked by steps within the `tolerance`."""
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    first, second = KDTree(distinct).query_pairs(tolerance, output_type="ndarray").T
    links = coo_array((np.ones(first.size), (first, second)), shape=(len(distinct),) * 2)
    return connected_components(links, directed=False)[1][which.ravel()]


def _by_position(points: Array, tolerance: float) -> Any | None:
    """`_groups`, or None if the field is so crowded that different stars would match by chance."""
    tree = KDTree(points)
    some = points[:: 1 + len(points) // _SAMPLE]
    if np.mean(tree.query_ball_point(some, tolerance, return_length=True)) > _MOST_REPEATS:
        return None
    groups = _groups(points, tolerance)
    matches = len(points) - (groups.max() + 1)
    if not matches:
        return groups
    _, first_rows = np.unique(groups, return_index=True)
    stars = KDTree(points[first_rows])
    # Positions that were rounded coincide within half of their last digit, whatever the tolerance.
    spacing = stars.query(stars.data, k=[2])[0].min()
    reach = _NEIGHBOURHOOD * max(tolerance, spacing / 2)
    neighbours = (stars.count_neighbors(stars, reach) - stars.n) / 2
    by_chance = neighbours / (_NEIGHBOURHOOD**2 - 1)  # in proportion to the areas
    return groups if by_chance <= 1 + _MOST_BY_CHANCE * matches else None


def _by_name(points: Array, names: Any) -> Any | None:
    """`_groups` of the rows that share a name and roughly a place, or None if that fails."""
    words = np.asarray(names).astype(str)
    unnamed = cells.mask_of(names) | (words == "")
    own_codes = len(points) + np.arange(len(points))
    codes = np.where(unnamed, own_codes, np.unique_inverse(words).inverse_indices)
    distinct = np.unique(codes).size
    if not len(points) / _MOST_REPEATS < distinct < len(points):
        return None
    reach = _SAME_NAMED_STAR * np.median(np.linalg.norm(points, axis=1))
    apart_by_name = 2 * reach * codes  # a third coordinate, in which two names are never in reach
    groups = _groups(np.column_stack([points, apart_by_name]), reach)
    # Names that are spread over many places are those of fields or systems, not of stars.
    return groups if 1 < groups.max() < _MOST_PLACES_A_NAME * distinct else None


def star_numbers(points: Array, names: Any, tolerance: float) -> Any:
    """For each row, the number of its star, counted in the order of their first rows.

    `points` has the shape (rows, 2), or (rows, 1) if there are only radii. Rows are of one star if
    they share a name and roughly a place, or if they are within the `tolerance` of each other.
    """
    numbers = None if names is None else _by_name(points, names)
    if numbers is None:
        numbers = np.arange(len(points))
    if points.shape[1] == 2:
        _, first_rows = np.unique(numbers, return_index=True)
        identical = 1e-12 * np.abs(points).max()  # but for floating-point error
        for reach in dict.fromkeys([max(tolerance, identical), identical]):
            if (groups := _by_position(points[first_rows], reach)) is not None:
                numbers = groups[numbers]
                break
    _, first_rows, which = np.unique(numbers, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[which]


def combined(star: Any, velocity: Array, error: Array) -> Combined:
    """Each star's mean velocity ⟨v⟩ = Σ w v / Σ w for w = 1 / error², with its error 1 / √(Σ w).

    A star varies if χ² = Σ w (v - ⟨v⟩)² is too large for chance. A row that merely copies another
    row counts once.
    """
    count = star.max() + 1
    rows = np.flatnonzero(np.isfinite(velocity))
    measurements = np.column_stack([star, velocity, error])[rows]
    _, distinct = np.unique(measurements, axis=0, return_index=True)
    star, velocity, error = (x[rows[distinct]] for x in (star, velocity, error))
    weights = 1 / np.maximum(error, 1e-9) ** 2
    repeats = np.bincount(star, minlength=count) - 1
    total = np.bincount(star, weights, count)
    total = np.where(total > 0, total, np.nan)
    mean = np.bincount(star, weights * velocity, count) / total
    misfit = np.bincount(star, weights * (velocity - mean[star]) ** 2, count)
    varies = (repeats > 0) & (chi2.sf(misfit, np.maximum(repeats, 1)) < VARIABLE)
    return Combined(mean, 1 / np.sqrt(total.astype(float)), varies)
