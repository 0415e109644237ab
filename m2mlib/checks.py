"""Turn what users pass into plain float64, or say what is wrong with it."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:  # these are slow to import
    from astropy.table import Table
    from pandas import DataFrame
    from scipy.stats.distributions import rv_frozen

Array: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = int | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = "FilePath | Table | DataFrame | Mapping[str, ArrayLike] | np.ndarray"
FrozenDistribution: TypeAlias = "rv_frozen"  # such as scipy.stats.norm(0, 1)
Units: TypeAlias = tuple[str, ...]

# A Quantity is converted to the first of these units that it can be.
PURE: Units = ("",)
LENGTH: Units = ("kpc",)
ANGLE: Units = ("arcmin",)
MASS: Units = ("Msun",)
VELOCITY: Units = ("km s-1",)
TIME: Units = ("kpc s/km",)
FREQUENCY: Units = ("km/(s kpc)",)
MASS_DENSITY: Units = ("Msun/pc3",)
SURFACE_DENSITY: Units = ("Msun/pc2",)
TRACER_DENSITY: Units = ("pc-3", "Msun pc-3", "kpc-1", "")


class ReliabilityWarning(UserWarning):
    """A warning that a result, or the reading of some data, may not be trustworthy.

    For example, the model fits the data poorly, the data cannot measure a parameter, or a prior
    decides the answer. The message says what was found and what to do. A `Fit` or a `Chain` keeps
    these messages in its `findings`, and is not `trusted` if any of them is serious.

    To make a script stop at any such warning, call
    `warnings.simplefilter("error", m2m.ReliabilityWarning)`.
    """


class ConvergenceWarning(ReliabilityWarning):
    """A warning that a fit has not converged, or that a chain is too short or may be biased.

    It is a kind of `ReliabilityWarning`. The result is still returned, but should not be quoted.
    Such a fit has `converged` set to False, and such a chain keeps the message as its `advice`.
    """


def array(name: str, value: Any, units: Units = PURE) -> Array:
    """Return `value` as a new, finite, read-only array, converting a Quantity to `units`."""
    mask = getattr(value, "mask", False)  # pandas has a method of this name
    if not callable(mask) and np.any(mask):
        raise ValueError(f"{name} has masked entries. Leave those points out.")
    if isinstance(value, list | tuple) and any(hasattr(item, "unit") for item in value):
        value = [array(name, item, units) for item in value]
    elif getattr(value, "unit", None) is not None:
        value = _converted(name, value, units)
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError
        result = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be made of real numbers, but is {value!r:.60}.") from None
    require(name, result, np.isfinite(result), "finite")
    result.flags.writeable = False
    return result


def _converted(name: str, value: Any, units: Units) -> Array:
    for unit in units:
        if value.unit.is_equivalent(unit):
            return value.unit.to(unit, np.asarray(value, dtype=np.float64))
    wanted = units[0] or "a pure number"
    is_angle_for_length = units == LENGTH and value.unit.is_equivalent("rad")
    cure = " Multiply the angle in radians by the distance." if is_angle_for_length else ""
    raise ValueError(f"{name} is in {value.unit}, which does not convert to {wanted}.{cure}")


def require(name: str, values: Array, good: Any, what: str) -> None:
    """Raise, naming the first entry of `values` that is not `good`."""
    if not np.all(good):
        where = np.unravel_index(np.argmin(good), values.shape)
        entry = f"{name}[{', '.join(map(str, where))}]" if where else "it"
        raise ValueError(f"{name} must be {what}, but {entry} is {values[where]:g}.")


def vector(name: str, value: Any, units: Units = PURE, *, size: int | None = None) -> Array:
    """Return a one-dimensional array. With `size`, one number stands for all entries."""
    result = array(name, value, units)
    if result.ndim == 0:
        return array(name, np.full(size or 1, result))
    if result.ndim != 1 or result.size == 0 or result.size != (size or result.size):
        wanted = f"{size} values" if size else "a one-dimensional array of at least one value"
        raise ValueError(f"{name} has shape {result.shape}. Give {wanted}.")
    return result


def number(name: str, value: Any, units: Units = PURE) -> float:
    """Return one finite number."""
    result = array(name, value, units)
    if result.ndim or isinstance(value, bool | str):
        raise ValueError(f"{name} must be a single number, but is {value!r:.60}.")
    return float(result)


def positive(name: str, value: Any, units: Units = PURE, *, or_zero: bool = False) -> float:
    """Return one number above zero."""
    result = number(name, value, units)
    if result < 0 or (result == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted}, but is {result:g}.")
    return result


def count(name: str, value: Any, *, least: int = 1, most: int = 2**62) -> int:
    """Return a whole number. A float such as 1e5 will do."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if value > most:
        raise ValueError(
            f"{name} is {int(value):,}, over the limit of {most:,}. Give a smaller number."
        )
    return int(value)


def known(what: str, names: Iterable[Any], choices: Iterable[str], *, cure: str = "") -> None:
    """Raise if any of `names` is not among `choices`, suggesting the nearest, and any `cure`."""
    choices = list(choices)
    for name in names:
        if name not in choices:
            near = difflib.get_close_matches(str(name), choices, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            listed = ", ".join(choices)
            options = f"Choose from: {listed}." if choices else "There are none to choose from."
            raise ValueError(f"Unknown {what} {name!r}.{hint} {options} {cure}".rstrip())


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Raise unless `value` is a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be like {example}, but has the type {type(value).__name__}.")


def priors(given: Mapping[str, Any] | None, start: Mapping[str, float]) -> dict[str, Any]:
    """Return priors that are distributions of the parameters in `start`, and allow that start."""
    checked = dict(given or {})
    cure = "A parameter can have a prior only if free= names that parameter."
    known("free parameter in priors", checked, start, cure=cure)
    for name, prior in checked.items():
        if not (hasattr(prior, "dist") and hasattr(prior.dist, "logpdf")):
            raise TypeError(
                f"The prior on {name} must be a frozen continuous distribution from scipy.stats, "
                "such as scipy.stats.norm(1.3, 0.1)."
            )
        if any(hasattr(value, "unit") for value in (*prior.args, *prior.kwds.values())):
            raise ValueError(
                f"SciPy would ignore the units in the prior on {name}. "
                "Give plain numbers in the parameter's own unit, as in model.parameters."
            )
        if not np.isfinite(prior.logpdf(start[name])):
            raise ValueError(
                f"The prior on {name} rules out its starting value, {start[name]:g}. "
                "Start from a value that the prior allows, or widen the prior."
            )
    return checked


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def set_frozen(frozen: object, **fields: Any) -> None:
    """Store checked fields on a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
