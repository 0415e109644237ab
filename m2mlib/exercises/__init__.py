"""The checks of the course's exercises. A notebook reaches them through `run.check`."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from . import dynamics, statistics
from .marking import Mistake

# Each has the name of the function that the student writes.
_CHECKS = {
    check.__name__: check
    for check in (
        dynamics.force_of_change,
        statistics.resample,
        statistics.metropolis,
        dynamics.leapfrog,
        statistics.gibbs,
        dynamics.mean_v2_force,
    )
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
