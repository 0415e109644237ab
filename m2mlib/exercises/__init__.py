"""The checks of the course's exercises. A notebook reaches them through `run.check`.

Each exercise has a check that calls the student's function on a small problem. If the answer is
wrong, the check compares it with the answers that common mistakes give, and raises a `Mistake`
with a hint. `verdict` runs the check that has the function's name, and words the outcome.
"""

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .. import checks
from ..checks import Array

_POINTS, _PARTICLES = 4, 7
_ONE_EACH = "one number for each particle"
_TIMES_THE_WEIGHTS = "It is multiplied by the weights. That factor is in the step, not the force."
_ERRORS_ONCE = "It divides by each error once. χ² divides by its square."
_DURATION, _STEPS = 8.0, 800  # of the leapfrog's orbits
_LEAPFROG_ERROR, _FIRST_ORDER_ERROR = 1e-3, 0.3  # over that many steps
_RESAMPLINGS, _CHAIN_LENGTH = 5000, 40_000
_TOLERANCE = 0.12  # on a mean or a covariance, for unit variances


class Mistake(Exception):
    """Its message says what is wrong, without giving the answer away."""


def answer_of(
    function: Callable[..., Any], *arguments: Any, shape: tuple[int, ...], holding: str
) -> Array:
    """What `function` returns, which must be finite numbers of this `shape`.

    `holding` says in words what should be returned. The function must not change its arguments.
    """
    copies = [x.copy() if isinstance(x, np.ndarray) else x for x in arguments]
    returned = function(*copies)
    if returned is None or returned is ...:
        raise Mistake(f"It returns nothing. Return {holding}.")
    for given, copy in zip(arguments, copies, strict=True):
        if isinstance(given, np.ndarray) and not np.array_equal(given, copy):
            raise Mistake("It changes an array that it was given. Write x = x + y, and not x += y.")
    try:
        answer = np.array(returned, dtype=float)
    except (TypeError, ValueError):
        raise Mistake(f"It does not return an array of numbers. Return {holding}.") from None
    if answer.shape != shape:
        raise Mistake(f"It returns the shape {answer.shape}, and not {shape}. Return {holding}.")
    if not np.isfinite(answer).all():
        raise Mistake("It returns infinity or NaN. Look at each division, logarithm and root.")
    return answer


def compare(answer: Array, right: Array, mistakes: Mapping[str, Array], otherwise: str) -> None:
    """Raise a `Mistake` unless `answer` is `right`.

    `mistakes` maps each hint to the wrong answer that calls for it. `otherwise` is the hint for an
    answer that matches none of the mistakes, and is no multiple of the right answer.
    """

    def matches(candidate: Array) -> bool:
        return np.allclose(answer, candidate, rtol=0, atol=1e-4 * np.abs(candidate).max())

    if matches(right):
        return
    factor = np.vdot(answer, right) / np.vdot(right, right)
    general = {
        "Its sign is reversed.": -right,
        f"It is {factor:.3g} times the right answer.": factor * right,
    }
    known = (words for words, wrong in {**mistakes, **general}.items() if matches(wrong))
    raise Mistake(next(known, otherwise))


# The exercises that have one right answer


def _gradient(objective: Callable[[Array], float], w: Array) -> Array:
    """∂objective/∂w, by central differences."""
    steps = 1e-6 * np.eye(w.size)
    return np.array([objective(w + step) - objective(w - step) for step in steps]) / 2e-6


def _small_problem(random: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """Random kernels of shape (points, particles), weights, measured values and their errors."""
    kernels = random.uniform(size=(_POINTS, _PARTICLES))
    w = random.uniform(0.3, 2, _PARTICLES)
    return kernels, w, random.uniform(1, 6, _POINTS), random.uniform(0.3, 0.7, _POINTS)


def force_of_change(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 1: ∂F/∂w for F = -χ²/2 - μ Σ w (ln(w/ŵ) - 1), first with μ = 0."""
    kernels, w, value, error = _small_problem(random)
    reference, mu = random.uniform(0.3, 2, _PARTICLES), 5.0

    def answer(strength: float) -> Array:
        arguments = kernels, w, value, error, strength, reference
        return answer_of(function, *arguments, shape=w.shape, holding=_ONE_EACH)

    data = _gradient(lambda w: -np.sum(((kernels @ w - value) / error) ** 2) / 2, w)
    of_the_data = {
        "The data's force has the wrong sign. A weight must grow if the model is too low.": -data,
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
    """Notebook 6: ∂F/∂w for F = -χ²/2, where the data measure y = ⟨v²⟩ = Σ w K v² / Σ w K."""
    kernels, w, value, error = _small_problem(random)
    v = random.normal(size=_PARTICLES)

    def mean_v2(w: Array) -> Array:
        return kernels @ (w * v**2) / (kernels @ w)

    right = _gradient(lambda w: -np.sum(((mean_v2(w) - value) / error) ** 2) / 2, w)
    y, density = mean_v2(w), kernels @ w
    dF_dy = (value - y) / error**2
    excess = (v**2 - y[:, None]) * kernels  # density × ∂y/∂w
    mistakes = {
        "It treats the density as fixed. A weight is in the denominator of ⟨v²⟩ too.": (
            dF_dy / density @ kernels * v**2
        ),
        "It is not divided by the density. Where stars are dense, a particle counts for less.": (
            dF_dy @ excess
        ),
        _ERRORS_ONCE: dF_dy * error / density @ excess,
        _TIMES_THE_WEIGHTS: w * right,
    }
    answer = answer_of(function, kernels, v, w, value, error, shape=w.shape, holding=_ONE_EACH)
    otherwise = "It is not the slope of -χ²/2. Check that your ⟨v²⟩ is a ratio of two sums."
    compare(answer, right, mistakes, otherwise)


def leapfrog(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 4: orbits in a potential whose strength changes."""
    start = random.uniform(0.5, 1, (2, _PARTICLES))  # z and v
    dt = _DURATION / _STEPS

    def force(z: Array, strength: float) -> Array:
        return -strength * z / np.sqrt(1 + z**2)

    def exact(first: float, last: float) -> Array:
        """The final z and v, if the strength changes steadily from `first` to `last`."""

        def rates(t: float, state: Array) -> Array:
            z, v = state.reshape(start.shape)
            return np.append(v, force(z, first + (last - first) * t / _DURATION))

        path = solve_ivp(rates, (0, _DURATION), start.ravel(), rtol=1e-9, atol=1e-9)
        return path.y[:, -1].reshape(start.shape)

    strengths = 1 + (np.arange(_STEPS) + 0.5) / _STEPS
    arguments = *start, force, strengths, dt
    answer = answer_of(function, *arguments, shape=start.shape, holding="z and v")

    def distance_to(other: Array) -> float:
        return float(np.abs(answer - other).max())

    right = exact(1, 2)
    if distance_to(right) < _LEAPFROG_ERROR:
        return
    if min(distance_to(exact(1, 1)), distance_to(exact(2, 2))) < 10 * _LEAPFROG_ERROR:
        raise Mistake("The potential never changes. Take the next of the strengths in each step.")
    if distance_to(start) < 3 * dt:
        raise Mistake("The particles hardly move. Is the return inside the loop?")
    if distance_to(right) < _FIRST_ORDER_ERROR:
        raise Mistake(
            "It is close, but its error goes as dt and not dt². Put the kick between two half "
            "drifts, and take the force where the first one ends."
        )
    if np.abs(answer).max() > 10 * np.abs(right).max():
        raise Mistake("The particles fly away. Add the force as it is, times dt.")
    raise Mistake("The orbits are wrong. Each step must drift by dt in all, and kick by dt in all.")


# The exercises whose answers are random. Each tolerance is over five standard errors.


def _near(found: Array | float, wanted: Array | float) -> bool:
    return np.allclose(found, wanted, rtol=0, atol=_TOLERANCE)


def resample(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 2: data with fresh noise, whose errors are correlated."""
    value, error = np.array([10.0, 20.0, 30.0]), np.array([0.5, 2.0, 3.0])
    correlation = np.array([[1.0, 0.8, -0.5], [0.8, 1.0, -0.2], [-0.5, -0.2, 1.0]])
    scale = np.outer(error, error)
    covariance = correlation * scale

    def draw(rng: np.random.Generator) -> Array:
        holding = "one number for each data point"
        return answer_of(function, value, covariance, rng, shape=value.shape, holding=holding)

    draws = np.array([draw(random) for _ in range(_RESAMPLINGS)])
    if not np.ptp(draws, axis=0).any():
        raise Mistake("It gives the same numbers every time. Draw new noise from rng.")
    if not np.array_equal(draw(np.random.default_rng(1)), draw(np.random.default_rng(1))):
        raise Mistake("One seed gives different noise each time. Draw only from rng.")
    found, root = np.cov(draws.T), np.linalg.cholesky(covariance)
    if not _near((draws.mean(axis=0) - value) / np.sqrt(np.diag(found) + error**2), 0):
        raise Mistake("The draws are not centred on the data. Add the noise to value.")
    if _near(found / scale, correlation):
        return
    mistakes = {
        "The errors have the right sizes, but are not correlated.": np.diag(error**2),
        "The noise is scaled by the covariance. It needs a square root.": covariance @ covariance,
        "The noise is scaled by the variances. It needs a square root.": np.diag(error**4),
        "The Cholesky factor is transposed. L x has the covariance L Lᵀ.": root.T @ root,
    }
    for words, wrong in mistakes.items():
        sizes = np.sqrt(np.outer(np.diag(wrong), np.diag(wrong)))
        if _near(found / sizes, wrong / sizes):
            raise Mistake(words)
    raise Mistake(f"The covariance is\n{found.round(1)}\nwhere it should be\n{covariance}")


def metropolis(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 3: a random walk that samples a posterior."""
    mean, sd, width = 3.0, 0.5, 1.2

    def walk(log_posterior: Callable[[float], float], start: float) -> Array:
        """The student's chain, without a warm-up of a fortieth of its length."""
        holding = "the position after every step, also when the proposal was refused"
        arguments = log_posterior, start, width, _CHAIN_LENGTH, random
        chain = answer_of(function, *arguments, shape=(_CHAIN_LENGTH,), holding=holding)
        return chain[_CHAIN_LENGTH // 40 :]

    # The constant must drop out.
    x = walk(lambda x: -20 - ((x - mean) / sd) ** 2 / 2, mean + 3 * sd)
    accepted, variance = np.mean(np.diff(x) != 0), x.var() / sd**2
    if accepted > 0.99:
        raise Mistake("It moves in nearly every step. It must refuse some proposals, and stay.")
    if abs(x.mean() - mean) > 10 * sd:
        raise Mistake("It runs away from the peak. A higher log posterior is better.")
    if variance < 0.02:
        raise Mistake("It comes to rest. It must sometimes accept a proposal that is worse.")
    if not (_near(variance, 1) and _near((x.mean() - mean) / sd, 0)):
        raise Mistake(
            f"On a Gaussian of mean {mean:g} and width {sd:g}, it gives {x.mean():.2f} ± "
            f"{x.std():.2f}. Propose from where you are now, and accept with the probability "
            "exp(new - old), where old is the log posterior there. There is no factor of 2."
        )
    # On a Gaussian, Gaussian proposals are accepted at the rate (2/π) arctan(2 sd / width).
    if abs(accepted - 2 / np.pi * np.arctan(2 * sd / width)) > _TOLERANCE / 4:
        raise Mistake("The draws are right, but the steps are not Gaussian with the given width.")
    x = walk(lambda x: -x if x > 0 else -np.inf, 1.0)
    if x.min() <= 0 or abs(x.mean() - 1) > 2 * _TOLERANCE:
        raise Mistake("It fails at a boundary. Where the log posterior is -inf, it must stay put.")


def gibbs(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 5: two correlated Gaussians, drawn in turn."""
    for rho in 0.8, -0.5:
        holding = "a row (x, y) for each sweep"
        draws = answer_of(
            function, rho, _CHAIN_LENGTH, random, shape=(_CHAIN_LENGTH, 2), holding=holding
        )
        variances = draws.var(axis=0)
        if variances.min() < 1e-3:
            raise Mistake("Either x or y comes to rest. Draw it, and do not just take its mean.")
        correlation = np.corrcoef(draws[:, 0], draws[:, 1])[0, 1]
        if _near(correlation, 0):
            raise Mistake("x and y are not correlated. Draw y for the new x, not the one before.")
        if not (_near(correlation, rho) and _near(draws.mean(axis=0), 0)):
            raise Mistake(f"The correlation is {correlation:.2f}, not {rho}. Check both means.")
        if _near(variances, 1 - rho**2):
            raise Mistake("The draws are too narrow. 1 - rho² is a variance: take its root.")
        if not _near(variances, 1):
            raise Mistake(
                f"The variance is {variances[0]:.2f}, not 1. Check the standard deviation with "
                "which x is drawn given y, and y given x."
            )
        autocorrelation = np.corrcoef(draws[1:, 0], draws[:-1, 0])[0, 1]
        if not _near(autocorrelation, rho**2):
            raise Mistake("The draws are right, but each must start from the sweep before.")


# Each check has the name of the function that the student writes.
_CHECKS = {
    check.__name__: check
    for check in (force_of_change, resample, metropolis, leapfrog, gibbs, mean_v2_force)
}


def verdict(function: Callable[..., Any], rng: checks.Seed = 0) -> str:
    """Whether a student's `function` is right, or what is wrong. Its errors are not raised."""
    name = getattr(function, "__name__", repr(function))
    checks.known("exercise", [name], _CHECKS)
    try:
        with np.errstate(all="ignore"):
            _CHECKS[name](function, np.random.default_rng(rng))
    except NotImplementedError:
        return f"{name} is not written yet."
    except Mistake as mistake:
        return f"{name} is not right yet. {mistake}"
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        source = getattr(getattr(function, "__code__", None), "co_filename", None)
        lines = [frame.line for frame in frames if frame.filename == source and frame.line]
        where = f"\nIt happened in the line: {lines[-1]}" if lines else ""
        return f"{name} stopped with a {type(error).__name__}: {error}{where}"
    return f"{name} is correct."
