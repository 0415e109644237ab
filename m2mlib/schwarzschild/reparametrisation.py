"""The coordinates in which the sampler moves, chosen to make the posterior nearly round.

Data fix the potential's depth far better than its division among the terms, so with several free
parameters the posterior is a thin, bent ridge. Scaling all terms at once, by an amount that depends
only on that division, flattens the ridge. Such a shear has a Jacobian of 1.
"""

import numpy as np

from ..checks import Array
from .posterior import AveragedPosterior


class Reparametrisation:
    """x = centre + root y, then sheared. Call it for the log density at y and its gradient."""

    def __init__(self, posterior: AveragedPosterior, centre: Array, root: Array) -> None:
        self.posterior, self.centre, self.root = posterior, centre, root
        self.direction = np.zeros(centre.size)
        if len(posterior.moving) < 2:
            return
        values, slopes = posterior.coordinates(centre[: len(posterior.priors)])
        terms, sites = (
            posterior.terms(values),
            posterior.distribution.pivot * np.array([0.5, 1.0, 2.0]),
        )
        for k, name in enumerate(values):
            if name in posterior.moving and values[name] > 0 and slopes[k]:
                index, own = posterior.moving[name]
                power = np.log2(
                    terms[index]._unchecked({own: 2 * values[name]})._level(sites)
                    / terms[index]._level(sites)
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
        parts = [term._level(sites) for term in terms]
        for k, name in enumerate(values):
            if name in posterior.moving:
                gradient[k] = posterior.change(terms, parts, sites, name, values[name], slopes[k])[
                    0
                ]
        depth = sum(part[0] for part in parts)
        return np.log(depth), gradient / depth

    def point(self, y: Array) -> tuple[Array, Array]:
        """x, and the gradient of the shear by the unsheared x."""
        step = self.root @ y
        if not self.direction.any():
            return self.centre + step, self.direction
        depth, tilt = self._log_depth(self.centre + step - self.direction * (self.tilt @ step))
        x = self.centre + step + self.direction * (self.depth - depth)
        return x, self.tilt * (self.direction @ tilt) - tilt

    def __call__(self, y: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):  # the sampler takes an overflow as a step too far
            x, shear = self.point(y)
            if not np.isfinite(x @ x):
                return -np.inf, y
            value, gradient = self.posterior(x)
            return value, (gradient + shear * (self.direction @ gradient)) @ self.root
