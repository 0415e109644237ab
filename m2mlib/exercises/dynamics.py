"""The exercises that have one right answer: two forces of change, and a leapfrog."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from ..checks import Array
from .marking import Mistake, answer_of, compare

_POINTS, _PARTICLES = 4, 7
_ONE_EACH = "one number for each particle"
_TIMES_THE_WEIGHTS = "It is multiplied by the weights. That factor is in the step, not the force."
_ERRORS_ONCE = "It divides by each error once. χ² divides by its square."
_DURATION, _STEPS = 8.0, 800
_LEAPFROG_ERROR, _FIRST_ORDER_ERROR = 1e-3, 0.3  # over that many steps


def _gradient(objective: Callable[[Array], float], w: Array) -> Array:
    nudges = 1e-6 * np.eye(w.size)
    return np.array([objective(w + nudge) - objective(w - nudge) for nudge in nudges]) / 2e-6


def _small_problem(random: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """Kernels, weights, values and errors."""
    kernels, w = random.uniform(size=(_POINTS, _PARTICLES)), random.uniform(0.3, 2, _PARTICLES)
    return kernels, w, random.uniform(1, 6, _POINTS), random.uniform(0.3, 0.7, _POINTS)


def force_of_change(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 1: ∂F/∂w, with the entropy."""
    kernels, w, value, error = _small_problem(random)
    reference, mu = random.uniform(0.3, 2, _PARTICLES), 5.0

    def answer(strength: float) -> Array:
        arguments = kernels, w, value, error, strength, reference
        return answer_of(function, *arguments, shape=w.shape, holding=_ONE_EACH)

    data = _gradient(lambda w: -np.sum(((kernels @ w - value) / error) ** 2) / 2, w)
    of_the_data = {
        "The data's force has the wrong sign. A weight must grow where the model is short.": -data,
        _ERRORS_ONCE: (value - kernels @ w) / error @ kernels,
        _TIMES_THE_WEIGHTS: w * data,
    }
    compare(answer(0.0), data, of_the_data, "With mu = 0, it is not the slope of -χ²/2.")
    entropy = _gradient(lambda w: -mu * np.sum(w * (np.log(w / reference) - 1)), w)
    of_the_entropy = {
        "The data's part is right, but the entropy's is missing.": data,
        "The entropy has the wrong sign. It must pull each weight toward its reference.": (
            data - entropy
        ),
        "The entropy's part is off by mu. Use the product rule on w (ln(w/ŵ) - 1).": (
            data + entropy + mu
        ),
    }
    compare(answer(mu), data + entropy, of_the_entropy, "Only the entropy's part is wrong.")


def mean_v2_force(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 6: ∂F/∂w for measurements of ⟨v²⟩."""
    kernels, w, value, error = _small_problem(random)
    v = random.normal(size=_PARTICLES)

    def mean_v2(w: Array) -> Array:
        return kernels @ (w * v**2) / (kernels @ w)

    right = _gradient(lambda w: -np.sum(((mean_v2(w) - value) / error) ** 2) / 2, w)
    y, density = mean_v2(w), kernels @ w
    pull, faster = (value - y) / error**2, (v**2 - y[:, None]) * kernels
    mistakes = {
        "It treats the density as fixed. A weight is in the denominator of ⟨v²⟩ too.": (
            pull / density @ kernels * v**2
        ),
        "It is not divided by the density. A particle counts for less in a crowd.": pull @ faster,
        _ERRORS_ONCE: pull * error / density @ faster,
        _TIMES_THE_WEIGHTS: w * right,
    }
    answer = answer_of(function, kernels, v, w, value, error, shape=w.shape, holding=_ONE_EACH)
    otherwise = "It is not the slope of -χ²/2. Check that your ⟨v²⟩ is a ratio of two sums."
    compare(answer, right, mistakes, otherwise)


def leapfrog(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 4: orbits in a potential whose strength changes."""
    start, dt = random.uniform(0.5, 1, (2, _PARTICLES)), _DURATION / _STEPS

    def force(z: Array, strength: float) -> Array:
        return -strength * z / np.sqrt(1 + z**2)

    def exact(first: float, last: float) -> Array:
        def rates(t: float, state: Array) -> Array:
            z, v = state.reshape(start.shape)
            return np.append(v, force(z, first + (last - first) * t / _DURATION))

        path = solve_ivp(rates, (0, _DURATION), start.ravel(), rtol=1e-9, atol=1e-9)
        return path.y[:, -1].reshape(start.shape)

    strengths = 1 + (np.arange(_STEPS) + 0.5) / _STEPS
    arguments = *start, force, strengths, dt
    answer = answer_of(function, *arguments, shape=start.shape, holding="z and v")

    def miss(other: Array) -> float:
        return float(np.abs(answer - other).max())

    if miss(right := exact(1, 2)) < _LEAPFROG_ERROR:
        return
    if min(miss(exact(1, 1)), miss(exact(2, 2))) < 10 * _LEAPFROG_ERROR:
        raise Mistake("The potential never changes. Take the next of the strengths in each step.")
    if miss(start) < 3 * dt:
        raise Mistake("The particles hardly move. Is the return inside the loop?")
    if miss(right) < _FIRST_ORDER_ERROR:
        raise Mistake(
            "It is close, but its error goes as dt and not dt². Put the kick between two half "
            "drifts, and take the force where the first one ends."
        )
    if np.abs(answer).max() > 10 * np.abs(right).max():
        raise Mistake("The particles fly away. Add the force as it is, times dt.")
    raise Mistake("The orbits are wrong. Each step must drift by dt in all, and kick by dt in all.")
