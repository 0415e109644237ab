"""The exercises whose answers are random. Each tolerance is over five of its standard errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks import Array
from .marking import Mistake, answer_of

_RESAMPLINGS, _STEPS = 5000, 40_000
_TOLERANCE = 0.12  # on a mean or a covariance, for unit variances


def _near(found: Array | float, wanted: Array | float) -> bool:
    return np.allclose(found, wanted, rtol=0, atol=_TOLERANCE)


def _correlation(x: Array, y: Array) -> float:
    return float(np.corrcoef(x, y)[0, 1])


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
        holding = "the position after every step, also when the proposal was refused"
        arguments = log_posterior, start, width, _STEPS, random
        return answer_of(function, *arguments, shape=(_STEPS,), holding=holding)[_STEPS // 40 :]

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
    if abs(accepted - 2 / np.pi * np.arctan(2 * sd / width)) > _TOLERANCE / 4:
        raise Mistake("The draws are right, but the steps are not Gaussian with the given width.")
    x = walk(lambda x: -x if x > 0 else -np.inf, 1.0)
    if x.min() <= 0 or abs(x.mean() - 1) > 2 * _TOLERANCE:
        raise Mistake("It fails at a boundary. Where the log posterior is -inf, it must stay put.")


def gibbs(function: Callable[..., Any], random: np.random.Generator) -> None:
    """Notebook 5: two correlated Gaussians, drawn in turn."""
    for rho in 0.8, -0.5:
        holding = "a row (x, y) for each sweep"
        draws = answer_of(function, rho, _STEPS, random, shape=(_STEPS, 2), holding=holding)
        variances = draws.var(axis=0)
        if variances.min() < 1e-3:
            raise Mistake("One of the two comes to rest. Draw it, and do not just take its mean.")
        correlation = _correlation(*draws.T)
        if _near(correlation, 0):
            raise Mistake("x and y are not correlated. Draw y for the new x, not the one before.")
        if not (_near(correlation, rho) and _near(draws.mean(axis=0), 0)):
            raise Mistake(f"The correlation is {correlation:.2f}, not {rho}. Check both means.")
        if _near(variances, 1 - rho**2):
            raise Mistake("The draws are too narrow. 1 - rho² is a variance: take its root.")
        if not _near(variances, 1):
            raise Mistake(f"The variance is {variances[0]:.2f}, not 1. Check the width of a turn.")
        x = draws[:, 0]
        if not _near(_correlation(x[1:], x[:-1]), rho**2):
            raise Mistake("The draws are right, but each must start from the sweep before.")
