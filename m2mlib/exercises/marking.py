"""What all checks do: call a student's function, and compare its answer with known mistakes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..checks import Array


class Mistake(Exception):
    """Says what is wrong, without giving the answer away."""


def answer_of(
    function: Callable[..., Any], *arguments: Any, shape: tuple[int, ...], holding: str
) -> Array:
    """What `function` returns, which must be finite numbers of this `shape`."""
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
        raise Mistake(f"What it returns is no array of numbers. Return {holding}.") from None
    if answer.shape != shape:
        raise Mistake(f"It returns the shape {answer.shape}, and not {shape}. Return {holding}.")
    if not np.isfinite(answer).all():
        raise Mistake("It returns infinity or NaN. Look at each division, logarithm and root.")
    return answer


def compare(answer: Array, right: Array, mistakes: Mapping[str, Array], otherwise: str) -> None:
    """Raise unless `answer` is `right`, with the words of any of the `mistakes` that it matches."""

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
