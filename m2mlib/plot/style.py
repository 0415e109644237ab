"""The look that all figures share: colours, axis labels and the matplotlib style."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ..model.model import Model
from ..model.observations import Observations
from ..results.chain import Chain

Truth = Mapping[str, Any] | None
MOST_DOTS, _MOST_MODELS = 3000, 100
PERCENTILES = 16, 84
_FEW_DECADES = 10**2.1  # any wider range holds two of them
_MOST_STRETCH = 3  # of a linear axis, in its own lengths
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
    "r": ("radius, $r$", "kpc"),
    "R": ("projected radius, $R$", "kpc"),
    "orbit": ("size of the orbit", "kpc"),
    "speed": ("$|v|$", _SPEED),
    "distance": ("distance", "kpc"),
    "density": (r"$\rho$", r"$M_\odot$ pc$^{-3}$"),
    "mass": ("$M(<r)$", r"$M_\odot$"),
    "log_mass": (r"$\log_{10} M(<\frac{4}{3} R_{1/2})$", r"$M_\odot$"),
    "anisotropy": (r"anisotropy, $\beta$", None),
    "tracer_density": ("tracers", "kpc$^{-3}$"),
    "radial_dispersion": (r"$\sigma_r$", _SPEED),
    "tangential_dispersion": (r"$\sigma_\theta$", _SPEED),
    "scale_density": (r"$\rho_0$", r"$M_\odot$ pc$^{-3}$"),
    "scale_radius": ("$r_0$", "kpc"),
    "inner_slope": (r"$\gamma$", None),
    "stellar_mass": (r"$M_\star$", r"$M_\odot$"),
    "plummer_radius": ("$a$", "kpc"),
    "point_mass": (r"$M_\bullet$", r"$M_\odot$"),
    "total_mass": ("$M$", r"$M_\odot$"),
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


def legend_entries(panels: Iterable[Any]) -> dict[str, Any]:
    """Each label of these panels once, with what it stands for."""
    entries: dict[str, Any] = {}
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    return entries


def finish(ax: Any, legend: bool) -> Figure:
    """The figure of `ax`, with a legend beside it if wanted."""
    if legend:
        entries = legend_entries([ax])
        ax.legend(entries.values(), entries.keys(), loc="upper left", bbox_to_anchor=(1, 1))
    return ax.get_figure(root=True)


def band(ax: Any, x: Any, curves: Any) -> None:
    """Shade the middle 68% of `curves`, whose first axis runs over the draws."""
    ax.fill_between(x, *np.percentile(curves, PERCENTILES, axis=0), **BAND)


def show_every_peak(ax: Any) -> None:
    """Raise the top of `ax` above its curves, unless that would flatten all the rest."""
    low, high = ax.get_ylim()
    curves = [line for line in ax.lines if line.get_transform() == ax.transData]  # not rules
    heights = np.concatenate([[low], *(np.ravel(line.get_ydata()) for line in curves)]).astype(
        float
    )
    peak = heights[np.isfinite(heights)].max()
    if ax.get_yscale() == "log":
        needed, most = 1.3 * peak, high * (high / low)
    else:
        needed, most = peak + (peak - low) / 20, high + _MOST_STRETCH * (high - low)
    ax.set_ylim(low, np.clip(needed, high, most))


def number_short_log_axis(axis: Any) -> None:
    """Give a logarithmic x or y axis plain numbers, if it spans too few powers of ten to read."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high / low < _FEW_DECADES:
        multiples = (1, 3) if axis.axis_name == "x" else (1, 2, 5)  # labels side by side need room
        ticks = LogLocator(subs=multiples) if high / low > 5 else MaxNLocator(4)
        axis.set(major_locator=ticks, minor_locator=NullLocator())
        axis.set_major_formatter("{x:g}")


def some_models(chain: Chain) -> Iterator[Model]:
    """Enough of a chain's for a band."""
    chains, kept, *_ = chain["w"].shape
    return itertools.islice(chain.models(), 0, None, 1 + (chains * kept - 1) // _MOST_MODELS)


def label(name: str, data: Observations) -> str:
    """The axis label of a quantity, with its unit if the data have real ones."""
    text, unit = _QUANTITIES.get(name, (name.replace("$", r"\$"), None))
    return f"{text} ({unit})" if unit and data.physical else text


def names(data: Observations) -> list[str]:
    """Each constraint's label, with its place in `data` if several share one."""
    labels = [constraint.label for constraint in data]
    return [f"{x}, data[{k}]" if labels.count(x) > 1 else x for k, x in enumerate(labels)]


def value_label(constraint: Any, data: Observations) -> str:
    """The axis label of a constraint's values."""
    speed = {0: "", 1: _SPEED}.get(
        constraint.power, f"km$^{constraint.power}$ s$^{{-{constraint.power}}}$"
    )
    # A tracer density may be in any unit, and only its shape matters.
    unit = speed if constraint.per_star else f"data's unit × {speed}".removesuffix(" × ")
    return f"{constraint.label} ({unit})" if unit and data.physical else constraint.label
