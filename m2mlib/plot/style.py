"""The look that all figures share: colours, axis labels and the matplotlib style."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib.pyplot as plt

from ..disc.constraints import Constraint
from ..model.observations import Observations

STYLE = Path(__file__).with_name("house.mplstyle")

# Each role differs in its line or marker as well as in colour.
START: dict[str, Any] = {"color": "#0072B2", "linestyle": ":", "label": "start"}
FIT: dict[str, Any] = {"color": "#D55E00", "label": "fit"}
TRUTH: dict[str, Any] = {"color": "#009E73", "linestyle": "--", "label": "truth", "zorder": 4}
DATA: dict[str, Any] = {
    "color": "black",
    "fmt": "o",
    "markersize": 3.5,
    "elinewidth": 1,
    "label": "data",
    "zorder": 5,
}
BAND: dict[str, Any] = {"color": "0.75", "linewidth": 0, "label": "68% of draws", "zorder": 0}

_SPEED = r"km s$^{-1}$"
_QUANTITIES = {
    "height": (r"height above the Sun, $\tilde z$", "kpc"),
    "zmax": (r"orbit's greatest height, $z_\mathrm{max}$", "kpc"),
    "z": ("$z$", "kpc"),
    "vz": ("$v_z$", _SPEED),
    "time": ("time", r"kpc / km s$^{-1}$"),
    "chi2": (r"$\chi^2$", None),
    "weights": ("weight", None),
    "f": ("distribution function, $f$", None),
    "zsun": (r"$z_\odot$", "kpc"),
    "vsun": (r"$v_\odot$", _SPEED),
    "omega": (r"$\omega$", rf"{_SPEED} kpc$^{{-1}}$"),
    "surface_density": (r"$\Sigma$", r"$M_\odot$ pc$^{-2}$"),
    "scale_height": ("$D$", "kpc"),
    "halo_density": (r"$\rho_\mathrm{halo}$", r"$M_\odot$ pc$^{-3}$"),
    "slab_density": (r"$\rho_\mathrm{slab}$", r"$M_\odot$ pc$^{-3}$"),
    "slab_height": ("$H$", "kpc"),
    "mass_scale": ("mass scale", r"$M_\odot$ pc$^{-2}$"),
}

P = ParamSpec("P")
T = TypeVar("T")


def styled(function: Callable[P, T]) -> Callable[P, T]:
    """Draw in the house style without changing the user's own settings."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with plt.style.context(STYLE):
            return function(*args, **kwargs)

    return wrapper


def axes(ax: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    return plt.subplots()[1] if ax is None else ax


def label(name: str, data: Observations) -> str:
    """The axis label of a quantity, with its unit if the data have real ones."""
    text, unit = _QUANTITIES.get(name, (name.replace("$", r"\$"), None))
    return f"{text} ({unit})" if unit and data.physical else text


def names(data: Observations) -> list[str]:
    """Each constraint's label, with its place in `data` where several share one."""
    labels = [constraint.label for constraint in data]
    return [f"{x}, data[{k}]" if labels.count(x) > 1 else x for k, x in enumerate(labels)]


def value_label(constraint: Constraint, data: Observations) -> str:
    """The axis label of a constraint's values."""
    speed = {0: "", 1: _SPEED}.get(
        constraint.power, f"km$^{constraint.power}$ s$^{{-{constraint.power}}}$"
    )
    # A tracer density may be in any unit, and only its shape matters.
    unit = speed if constraint.per_star else f"data's unit × {speed}".removesuffix(" × ")
    return f"{constraint.label} ({unit})" if unit and data.physical else constraint.label
