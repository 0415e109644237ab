"""Counts of stars, which are fitted by their own likelihood, so that a sparse bin is no trouble."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from .. import checks
from ..checks import Array
from ..model.constraints import TopHat
from .constraints import Constraint


@dataclass(frozen=True, eq=False, repr=False)
class _Counts(Constraint):
    counted, power = True, 0

    def __post_init__(self) -> None:
        value = checks.vector("the counts", self.value)
        checks.require("the counts", value, value >= 0, "zero or positive")
        checks.instance("kernel", self.kernel, TopHat, "TopHat(widths), for rings")
        # The error is only for plots. The likelihood does not use it.
        checks.set_frozen(self, error=np.sqrt(np.maximum(value, 1)), covariance=None)
        super().__post_init__()


class StarCounts(_Counts):
    """How many stars each ring holds, as Poisson counts. A fit adds a uniform background."""

    symbol = "stars in a ring"

    @property
    def factor(self) -> Array:
        """Each ring's width, since the kernel gives the stars in a unit of R."""
        return np.full(len(self), self.kernel.width)

    @property
    def areas(self) -> Array:
        """Each ring's area."""
        return 2 * np.pi * self.R * self.kernel.width


@dataclass(frozen=True, eq=False, repr=False)
class VelocityCounts(_Counts):
    """How many of a ring's stars have |v| from `v_min` to `v_max`, given how many it has in all.

    Each ring's bins must cover every |v|. The model is blurred by Gaussians whose widths are
    `velocity_errors`, each equally likely. A fit allows for a few outliers.
    """

    _: KW_ONLY
    v_min: Any = None
    v_max: Any = None
    velocity_errors: Any = 0.0

    per_star, symbol = True, "stars in a bin"

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = (
            checks.vector(k, getattr(self, k), checks.VELOCITY, size=len(self))
            for k in ("v_min", "v_max")
        )
        errors = checks.vector("velocity_errors", self.velocity_errors, checks.VELOCITY)
        checks.require("v_min", low, (low >= 0) & (low < high), "from 0, and below v_max")
        checks.require("velocity_errors", errors, errors >= 0, "zero or positive")
        if self.proper_motion:
            raise ValueError(
                "Counts of stars in bins of velocity must be in km/s, but these bins are proper "
                "motions. Convert v_min and v_max to km/s at the system's distance."
            )
        checks.set_frozen(self, v_min=low, v_max=high, velocity_errors=errors)
        covered = np.bincount(self.ring, high - low)
        top = np.zeros(covered.size)
        np.maximum.at(top, self.ring, high)
        if not np.allclose(covered, top):
            raise ValueError(
                "The counts in each ring need bins of velocity that run from 0 up, with no gap "
                "or overlap. Check v_min and v_max."
            )

    @property
    def ring(self) -> Any:
        """The number of each point's ring, from the inside."""
        return np.unique_inverse(self.R).inverse_indices

    @property
    def velocity_bins(self) -> tuple[Array, Array]:
        return self.v_min, self.v_max

    @property
    def factor(self) -> Array:
        """The number of stars in each point's ring."""
        return np.bincount(self.ring, self.value)[self.ring]

    def of_velocity(self, v: Array) -> Array:
        return blurred_bin(v, self.v_min, self.v_max, self.velocity_errors)


def blurred_bin(v: Array, low: Any, high: Any, errors: Any) -> Array:
    """The chance that a velocity `v` is measured with its size between `low` and `high`.

    P = Σ_± [Φ((high ± v) / e) - Φ((low ± v) / e)], averaged over the `errors` e, where Φ is the
    cumulative distribution of a unit Gaussian.
    """
    chance = np.zeros(np.broadcast(v, low).shape)
    for error in np.maximum(errors, 1e-12):
        for signed in v, -v:
            chance += ndtr((high - signed) / error) - ndtr((low - signed) / error)
    return chance / len(errors)
