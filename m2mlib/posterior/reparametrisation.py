"""Coordinates y for the sampler, in which the posterior is nearly a unit Gaussian.

The posterior's own coordinates are x. Whitening, x = mode + L y, is enough for a Gaussian posterior
of covariance L Lᵀ. For a curved posterior, up to three shears are added. Each shear moves some
coordinates by an amount that depends only on other coordinates, so its Jacobian determinant is 1
and the density needs no correction.

| Class | The curvature that its shear removes |
| --- | --- |
| `Reparametrisation` | Data fix the potential's depth far better than its division among terms. |
| `BoundedReparametrisation` | A parameter stops changing as it nears a bound of its prior. |
| `QuadraticReparametrisation` | The well measured directions depend on the poorly measured ones. |

Call any of them for ln P and its gradient at y, and use `locate` for the x at y.
"""

import numpy as np

from ..checks import Array
from .problem import Optimum
from .quadrature import QuadraturePosterior

_NARROW = 2.0  # how many times narrower than its prior an axis must be to get a quadratic shear
# Single stars leave a wide posterior, across which a quadratic describes only the narrowest axes.
_NARROW_FOR_STARS = 8.0
_STEP = 0.7  # of the finite differences that measure the quadratic, in standard deviations


class Reparametrisation:
    """Whitened coordinates, sheared so that the depth D = ln Φ(pivot) is linear in y.

    With the step s = `root` @ y,

        x = centre + s + d [D(centre) - D(centre + s - d g·s)].

    Here g is ∇D at the centre, and d is the direction that scales all terms of the potential alike,
    normalised to g·d = 1. So D(x) ≈ D(centre) + g·s. There is no shear, and d = 0, unless the
    potential has several free parameters and at least one of them is the amplitude of a term.
    """

    def __init__(self, posterior: QuadraturePosterior, centre: Array, root: Array) -> None:
        self.posterior, self.centre, self.root = posterior, centre, root
        self.direction = np.zeros(centre.size)  # d
        if len(posterior.moving) > 1:
            self.direction = self._scaling_direction()
            self.depth, self.depth_gradient = self._depth(centre)
        if self.direction.any():
            self.direction /= self.direction @ self.depth_gradient

    def _parameters(self, x: Array) -> tuple[dict[str, float], list[float]]:
        """The free parameters θ by name, and the derivative dθ/dx of each."""
        return self.posterior.coordinates(x[: len(self.posterior.priors)])

    def _scaling_direction(self) -> Array:
        """dx/dlnΦ = θ / (n dθ/dx) for each amplitude θ, and 0 for every other coordinate.

        θ is an amplitude if its term of the potential is proportional to θⁿ, with n > 0. That is
        tested by doubling θ, which must multiply the term by the same 2ⁿ at three places.
        """
        distribution = self.posterior.distribution
        values, dtheta_dx = self._parameters(self.centre)
        terms = self.posterior.terms(values)
        places = distribution.pivot * np.array([0.5, 1.0, 2.0])
        direction = np.zeros(self.centre.size)
        for k, (name, theta) in enumerate(values.items()):
            if name in self.posterior.moving and theta > 0 and dtheta_dx[k]:
                index, name_in_term = self.posterior.moving[name]
                doubled = distribution.gravity(
                    terms[index]._unchecked({name_in_term: 2 * theta}), places
                )
                n = np.log2(doubled / distribution.gravity(terms[index], places))
                if np.ptp(n) < 1e-6 < n[0]:
                    direction[k] = theta / (dtheta_dx[k] * n[0])
        return direction

    def _depth(self, x: Array) -> tuple[float, Array]:
        """D = ln Φ(pivot), and its gradient ∂D/∂x."""
        posterior = self.posterior
        values, dtheta_dx = self._parameters(x)
        terms = posterior.terms(values)
        pivot = np.array([posterior.distribution.pivot])
        parts = [posterior.distribution.gravity(term, pivot) for term in terms]
        dphi_dx = np.zeros(x.size)
        for k, (name, theta) in enumerate(values.items()):
            if name in posterior.moving:
                dphi_dx[k] = posterior.change(terms, parts, pivot, name, theta, dtheta_dx[k])[0]
        phi = sum(part[0] for part in parts)
        return np.log(phi), dphi_dx / phi

    def _sheared(self, y: Array) -> tuple[Array, Array]:
        """x = centre + s + d h(s), and the gradient ∂h/∂s of the shear's distance h."""
        step = self.root @ y
        unsheared = self.centre + step
        if not self.direction.any():
            return unsheared, np.zeros(y.size)
        depth, gradient = self._depth(unsheared - self.direction * (self.depth_gradient @ step))
        x = unsheared + self.direction * (self.depth - depth)
        return x, self.depth_gradient * (self.direction @ gradient) - gradient

    def locate(self, y: Array) -> Array:
        """The x at `y`."""
        return self._sheared(y)[0]

    def __call__(self, y: Array) -> tuple[float, Array]:
        """ln P and ∂lnP/∂y."""
        with np.errstate(all="ignore"):  # the sampler takes an overflow as a step too far
            x, dh_ds = self._sheared(y)
            if not np.isfinite(x @ x):
                return -np.inf, y
            lnP, dlnP_dx = self.posterior(x)
            return lnP, (dlnP_dx + dh_ds * (self.direction @ dlnP_dx)) @ self.root


class BoundedReparametrisation(Reparametrisation):
    """`Reparametrisation` after one more shear, for parameters θ whose priors have two bounds.

    Near a bound, θ stops changing with its coordinate. The other coordinates are correlated with θ
    itself, so they should stop too. This shear replaces y by y + R e(y), where

        e = [θ(centre + s) - θ(centre)] / θ'(centre) - s

    is the nonlinear part of each bounded θ, and R is the linear regression of the other coordinates
    on the bounded coordinates. Amplitudes are left out, since the shear of the depth moves them.
    """

    def __init__(self, posterior: QuadraturePosterior, centre: Array, root: Array) -> None:
        super().__init__(posterior, centre, root)
        not_an_amplitude = self.direction[: len(posterior.priors)] == 0
        self.bounded = np.flatnonzero(np.logical_and(posterior.bounded, not_an_amplitude))
        self.theta, self.dtheta_dx = self._bounded_parameters(centre)
        covariance = root @ root[self.bounded].T  # of every coordinate with the bounded coordinates
        regression = covariance @ np.linalg.inv(covariance[self.bounded])
        regression[self.bounded] = 0
        if self.direction.any():  # the depth has its own shear, so this shear must not change it
            regression -= np.outer(self.direction, self.depth_gradient @ regression)
        self.regression = np.linalg.solve(root, regression)  # R, which acts on y rather than x

    def _bounded_parameters(self, x: Array) -> tuple[Array, Array]:
        """θ and dθ/dx for the bounded parameters."""
        values, dtheta_dx = self._parameters(x)
        return np.array([*values.values()])[self.bounded], np.array(dtheta_dx)[self.bounded]

    def _shifted(self, y: Array) -> tuple[Array, Array]:
        """y + R e, and de/ds for each bounded parameter."""
        step = self.root @ y
        theta, dtheta_dx = self._bounded_parameters(self.centre + step)
        nonlinear_part = (theta - self.theta) / self.dtheta_dx - step[self.bounded]
        return y + self.regression @ nonlinear_part, dtheta_dx / self.dtheta_dx - 1

    def locate(self, y: Array) -> Array:
        return super().locate(self._shifted(y)[0])

    def __call__(self, y: Array) -> tuple[float, Array]:
        if not np.isfinite(y).all():
            return -np.inf, y
        shifted, de_ds = self._shifted(y)
        lnP, gradient = super().__call__(shifted)
        return lnP, gradient + (gradient @ self.regression * de_ds) @ self.root[self.bounded]


class QuadraticReparametrisation:
    """`inner` after a shear that moves each of its first `narrow` coordinates by a quadratic:

        y_k → y_k + ½ Σ H_kij y_i y_j, summed over i, j > k.

    The axes of `inner` must run from the narrowest to the broadest. H_kij = ∂³lnP/∂y_k∂y_i∂y_j at
    the mode, so to second order the shear follows the peak of ln P along y_k as broader axes vary.
    """

    def __init__(self, inner: Reparametrisation, narrow: int) -> None:
        self.inner, self.centre, self.posterior = inner, inner.centre, inner.posterior
        size = inner.centre.size
        gradient_at_mode = inner(np.zeros(size))[1]

        def second_difference(step: Array) -> Array:
            """Σ H_kij a_i a_j for each narrow axis k, where `step` is _STEP × a."""
            return (inner(step)[1] + inner(-step)[1] - 2 * gradient_at_mode)[:narrow] / _STEP**2

        steps = _STEP * np.eye(size)
        diagonal = [second_difference(step) for step in steps]
        self.hessians = np.zeros((narrow, size, size))  # H
        for i, j in zip(*np.tril_indices(size), strict=True):  # j <= i
            entry = diagonal[i]
            if i != j:
                entry = (second_difference(steps[i] + steps[j]) - diagonal[i] - diagonal[j]) / 2
            finite = np.nan_to_num(entry[:j], posinf=0, neginf=0)
            self.hessians[:j, i, j] = self.hessians[:j, j, i] = finite

    def _shifted(self, y: Array) -> tuple[Array, Array]:
        """y after the shear, and the derivatives H y of the shifts, of shape (narrow, size)."""
        dshift_dy = self.hessians @ y
        shifted = y.copy()
        shifted[: len(dshift_dy)] += dshift_dy @ y / 2
        return shifted, dshift_dy

    def locate(self, y: Array) -> Array:
        """The x at `y`."""
        return self.inner.locate(self._shifted(y)[0])

    def __call__(self, y: Array) -> tuple[float, Array]:
        """ln P and ∂lnP/∂y."""
        shifted, dshift_dy = self._shifted(y)
        lnP, gradient = self.inner(shifted)
        return lnP, gradient + gradient[: len(dshift_dy)] @ dshift_dy


ReparametrisedPosterior = Reparametrisation | QuadraticReparametrisation


def reparametrise(posterior: QuadraturePosterior, best: Optimum) -> ReparametrisedPosterior:
    """The posterior, whitened by the covariance (JᵀJ)⁻¹ at its mode `best`, and sheared."""
    if not posterior.distribution.is_curved:
        root = np.linalg.cholesky(np.linalg.inv(best.jacobian.T @ best.jacobian))
        return Reparametrisation(posterior, best.x, root)
    # A singular value of J says how many times narrower than the prior its principal axis is.
    _, narrowing, axes = np.linalg.svd(best.jacobian, full_matrices=False)
    inner = BoundedReparametrisation(posterior, best.x, axes.T / narrowing)
    threshold = _NARROW_FOR_STARS if posterior.data.individual.any() else _NARROW
    return QuadraticReparametrisation(inner, narrow=int(np.sum(narrowing > threshold)))
