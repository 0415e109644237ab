"""The coordinates in which the sampler moves, chosen to make the posterior nearly round.

Data fix the potential's depth far better than its division among the terms, so with several free
parameters the posterior is a thin, bent ridge. Scaling all terms at once, by an amount that depends
only on that division, flattens the ridge. Such a shear has a Jacobian of 1.
"""

import numpy as np

from ..checks import Array
from .problem import Optimum
from .quadrature import QuadraturePosterior

_NARROW = 2.0  # how many times narrower than its prior an axis must be to need straightening
# Single stars leave a wide posterior, across which the bends of its milder axes are not quadratic.
_NARROW_FOR_STARS = 8.0
_PROBE = 0.7  # the step at which its bends are measured, in standard deviations


class Reparametrisation:
    """x = centre + root y, then sheared. Call it for the log density at y and its gradient."""

    def __init__(self, posterior: QuadraturePosterior, centre: Array, root: Array) -> None:
        self.posterior, self.centre, self.root = posterior, centre, root
        self.direction = np.zeros(centre.size)
        if len(posterior.moving) < 2:
            return
        values, slopes = posterior.coordinates(centre[: len(posterior.priors)])
        terms, level = posterior.terms(values), posterior.distribution.gravity
        sites = posterior.distribution.pivot * np.array([0.5, 1.0, 2.0])
        for k, name in enumerate(values):
            if name in posterior.moving and values[name] > 0 and slopes[k]:
                index, own = posterior.moving[name]
                power = np.log2(
                    level(terms[index]._unchecked({own: 2 * values[name]}), sites)
                    / level(terms[index], sites)
                )
                if np.ptp(power) < 1e-6 < power[0]:  # this parameter only scales its term
                    self.direction[k] = values[name] / (slopes[k] * power[0])
        self.depth, self.tilt = self._log_depth(centre)
        if self.direction.any():
            self.direction /= self.direction @ self.tilt

    def _log_depth(self, x: Array) -> tuple[float, Array]:
        """ln Φ at the pivot, and its gradient."""
        posterior, gradient = self.posterior, np.zeros(x.size)
        values, slopes = posterior.coordinates(x[: len(posterior.priors)])
        terms, sites = posterior.terms(values), np.array([posterior.distribution.pivot])
        parts = [posterior.distribution.gravity(term, sites) for term in terms]
        for k, name in enumerate(values):
            if name in posterior.moving:
                change = posterior.change(terms, parts, sites, name, values[name], slopes[k])
                gradient[k] = change[0]
        depth = sum(part[0] for part in parts)
        return np.log(depth), gradient / depth

    def locate(self, y: Array) -> Array:
        """The x at `y`."""
        return self._sheared(y)[0]

    def _sheared(self, y: Array) -> tuple[Array, Array]:
        """x, and the gradient of the shear by the unsheared x."""
        step = self.root @ y
        if not self.direction.any():
            return self.centre + step, self.direction
        depth, tilt = self._log_depth(self.centre + step - self.direction * (self.tilt @ step))
        x = self.centre + step + self.direction * (self.depth - depth)
        return x, self.tilt * (self.direction @ tilt) - tilt

    def __call__(self, y: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):  # the sampler takes an overflow as a step too far
            x, shear = self._sheared(y)
            if not np.isfinite(x @ x):
                return -np.inf, y
            value, gradient = self.posterior(x)
            return value, (gradient + shear * (self.direction @ gradient)) @ self.root


class Saturating(Reparametrisation):
    """The same, where a prior has two ends. Near one, its parameter stops following its coordinate.

    So the other coordinates are made to follow the parameter itself, which is one more shear.
    """

    def __init__(self, posterior: QuadraturePosterior, centre: Array, root: Array) -> None:
        super().__init__(posterior, centre, root)
        not_an_amplitude = self.direction[: len(posterior.priors)] == 0
        self.bounded = np.flatnonzero(np.logical_and(posterior.bounded, not_an_amplitude))
        self.value, self.slope = self._parameters(centre)
        covariance = root @ root[self.bounded].T
        follow = covariance @ np.linalg.inv(covariance[self.bounded])
        follow[self.bounded] = 0
        if self.direction.any():  # the depth is seen to already
            follow -= np.outer(self.direction, self.tilt @ follow)
        self.follow = np.linalg.solve(root, follow)

    def _parameters(self, x: Array) -> tuple[Array, Array]:
        values, slopes = self.posterior.coordinates(x[: len(self.posterior.priors)])
        return np.array([*values.values()])[self.bounded], np.array(slopes)[self.bounded]

    def _followed(self, y: Array) -> tuple[Array, Array]:
        step = self.root @ y
        value, slope = self._parameters(self.centre + step)
        lag = (value - self.value) / self.slope - step[self.bounded]
        return y + self.follow @ lag, slope / self.slope - 1

    def locate(self, y: Array) -> Array:
        return super().locate(self._followed(y)[0])

    def __call__(self, y: Array) -> tuple[float, Array]:
        if not np.isfinite(y).all():
            return -np.inf, y
        moved, lag_slope = self._followed(y)
        value, gradient = super().__call__(moved)
        return value, gradient + (gradient @ self.follow * lag_slope) @ self.root[self.bounded]


class Straightened:
    """`inner` at y plus a quadratic in y, which follows the bends of a narrow ridge.

    The axes of `inner` run from the narrowest to the broadest. Each of the first `narrow` is moved
    by an amount that depends only on later ones, so the Jacobian is 1.
    """

    def __init__(self, inner: Reparametrisation, narrow: int) -> None:
        self.inner, self.centre, self.posterior = inner, inner.centre, inner.posterior
        size = inner.centre.size
        steps, middle = _PROBE * np.eye(size), inner(np.zeros(size))[1]

        def bend(step: Array) -> Array:
            """The second difference of the force along the narrow axes."""
            return (inner(step)[1] + inner(-step)[1] - 2 * middle)[:narrow] / _PROBE**2

        along, self.bends = [bend(step) for step in steps], np.zeros((narrow, size, size))
        for i, j in zip(*np.tril_indices(size), strict=True):
            mixed = along[i] if i == j else (bend(steps[i] + steps[j]) - along[i] - along[j]) / 2
            self.bends[:j, i, j] = self.bends[:j, j, i] = np.nan_to_num(
                mixed[:j], posinf=0, neginf=0
            )

    def _bent(self, y: Array) -> tuple[Array, Array]:
        slopes, moved = self.bends @ y, y.copy()
        moved[: len(slopes)] += slopes @ y / 2
        return moved, slopes

    def locate(self, y: Array) -> Array:
        """The x at `y`."""
        return self.inner.locate(self._bent(y)[0])

    def __call__(self, y: Array) -> tuple[float, Array]:
        moved, slopes = self._bent(y)
        value, gradient = self.inner(moved)
        return value, gradient + gradient[: len(slopes)] @ slopes


def rounded(posterior: QuadraturePosterior, best: Optimum) -> "Density":
    """The posterior in coordinates in which its peak is round."""
    if not posterior.distribution.is_curved:
        root = np.linalg.cholesky(np.linalg.inv(best.jacobian.T @ best.jacobian))
        return Reparametrisation(posterior, best.x, root)
    _, narrowing, axes = np.linalg.svd(best.jacobian, full_matrices=False)
    inner = Saturating(posterior, best.x, axes.T / narrowing)
    narrow = _NARROW_FOR_STARS if posterior.data.individual.any() else _NARROW
    return Straightened(inner, int(np.sum(narrowing > narrow)))


Density = Reparametrisation | Straightened
