"""The look that all figures share: colours, axis labels and the matplotlib style."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..model.constraints import BaseConstraint
from ..model.model import Model
from ..model.observations import Observations
from ..results.chain import Chain
from ..results.fit import Fit

TrueValue = ArrayLike | Callable[[Array], ArrayLike]  # a value, or a function of the radius
Truth = Mapping[str, Any] | None
Style = dict[str, Any]  # keyword arguments for matplotlib
MOST_DOTS, _MOST_MODELS = 3000, 100
PERCENTILES = 16, 84
_FEW_DECADES = 10**2.1  # any wider range of a logarithmic axis holds two powers of ten
_MOST_STRETCH = 3  # of a linear axis, in its own lengths
STYLE = Path(__file__).with_name("house.mplstyle")

# Each role differs in its line or marker as well as in colour.
START: Style = {"color": "#0072B2", "linestyle": ":", "label": "start"}
FIT: Style = {"color": "#D55E00", "label": "fit"}
TRUTH: Style = {"color": "#009E73", "linestyle": "--", "label": "truth", "zorder": 4}
DATA: Style = {
    "color": "black",
    "fmt": "o",
    "markersize": 3.5,
    "elinewidth": 1,
    "label": "data",
    "zorder": 5,
}
BAND: Style = {"color": "0.75", "linewidth": 0, "label": "68% of draws", "zorder": 0}
_NO_DATA: Style = {
    "fill": False,
    "hatch": "//",
    "edgecolor": "0.75",
    "linewidth": 0.8,
    "label": "beyond the data",
}
_BEYOND_THE_DATA = 1.3  # a profile's axis reaches at least this far, so that the data's end shows
_WIDE_BAND: Style = BAND | {"color": "0.9", "label": "95% of draws", "zorder": -1}
_MARKERS = "os^DvPX"
_LOGARITHMIC = "density", "mass", "tracer_density"  # of the radial profiles

_KM_PER_S = r"km s$^{-1}$"
# The symbol and unit of each quantity that may label an axis.
_QUANTITIES = {
    "height": (r"height above the Sun, $\tilde z$", "kpc"),
    "zmax": (r"orbit's greatest height, $z_\mathrm{max}$", "kpc"),
    "z": ("$z$", "kpc"),
    "vz": ("$v_z$", _KM_PER_S),
    "time": ("time", r"kpc / km s$^{-1}$"),
    "chi2": (r"$\chi^2$", None),
    "weights": ("weight", None),
    "f": ("distribution function, $f$", None),
    "zsun": (r"$z_\odot$", "kpc"),
    "vsun": (r"$v_\odot$", _KM_PER_S),
    "omega": (r"$\omega$", rf"{_KM_PER_S} kpc$^{{-1}}$"),
    "surface_density": (r"$\Sigma$", r"$M_\odot$ pc$^{-2}$"),
    "scale_height": ("$D$", "kpc"),
    "halo_density": (r"$\rho_\mathrm{halo}$", r"$M_\odot$ pc$^{-3}$"),
    "slab_density": (r"$\rho_\mathrm{slab}$", r"$M_\odot$ pc$^{-3}$"),
    "slab_height": ("$H$", "kpc"),
    "r": ("radius, $r$", "kpc"),
    "R": ("projected radius, $R$", "kpc"),
    "orbit": ("size of the orbit", "kpc"),
    "speed": ("$|v|$", _KM_PER_S),
    "distance": ("distance", "kpc"),
    "density": (r"$\rho$", r"$M_\odot$ pc$^{-3}$"),
    "mass": ("$M(<r)$", r"$M_\odot$"),
    "log_mass": (r"$\log_{10}$ mass", r"$M_\odot$"),
    "anisotropy": (r"anisotropy, $\beta$", None),
    "tracer_density": ("tracer density", "per kpc$^3$"),
    "radial_dispersion": (r"$\sigma_r$", _KM_PER_S),
    "tangential_dispersion": (r"$\sigma_t$", _KM_PER_S),
    "vertical_anisotropy": (r"anisotropy, $\beta_z$", None),
    "rotation": (r"mean $v_\phi$", _KM_PER_S),
    "circular_speed": ("$v_c$", _KM_PER_S),
    "dark_share": ("dark matter fraction", None),
    "mass_to_light": ("$M/L$", r"$M_\odot / L_\odot$"),
    "inclination": ("inclination", "degrees"),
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

# A decorator that draws in the house style without changing the user's own settings.
styled = plt.style.context(STYLE)


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return plt.subplots()[1] if ax is None else ax


def legend_entries(panels: Iterable[Axes]) -> dict[str, Artist]:
    """Each label of these panels once, with the line or patch that it stands for."""
    entries: dict[str, Artist] = {}
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True)) | entries
    return entries


def finish(ax: Axes, *, legend: bool) -> Figure:
    """The whole figure that holds `ax`, with a legend beside `ax` if that is wanted."""
    if legend:
        entries = legend_entries([ax])
        ax.legend(entries.values(), entries.keys(), loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure.figure  # the first may be a subfigure


def one_panel(
    draw: Callable[Concatenate[Axes, P], None], ax: Axes | None, *args: P.args, **kwargs: P.kwargs
) -> Figure:
    """Call `draw` on the user's `ax`, or on a new figure, which gets a legend of any labels."""
    panel = axes(ax)
    draw(panel, *args, **kwargs)
    return finish(panel, legend=ax is None and bool(legend_entries([panel])))


def band(ax: Axes, x: Any, curves: Any) -> None:
    """Shade the middle 68% of `curves`, whose first axis runs over the draws."""
    ax.fill_between(x, *np.percentile(curves, PERCENTILES, axis=0), **BAND)


def _fitted_profiles(fit: Fit, r: Array, population: int) -> dict[str, Array]:
    """`Model.profiles` of the fitted f, computed in the same way as `Chain.profiles` of a draw.

    The model's particles are only a noisy sample of f. They are used if the fit did not keep the
    moments of f, as with a fit by steps or an older file.
    """
    if "radii" not in fit.details:
        return fit.model.profiles(r, population=population)
    return fit.model.radial_profiles.profiles(fit.details, fit.smooth_potential, r, population)


class ProfileRadii(NamedTuple):
    """Where a radial profile is drawn, in kpc."""

    drawn: Array
    data_end: float  # the projected radius of the outermost velocities, or 0 if there are none


def _mark_the_end_of_the_data(ax: Axes, radii: ProfileRadii) -> None:
    """Hatch the radii beyond the velocities, where a profile is an extrapolation."""
    if radii.data_end:
        right = max(radii.drawn[-1], _BEYOND_THE_DATA * radii.data_end)
        ax.axvspan(radii.data_end, right, **_NO_DATA)
        ax.set_xlim(right=right)


def draw_radial_profiles(
    panels: dict[str, Axes],
    radii: ProfileRadii,
    fit: Fit,
    chain: Chain | None,
    truth: Truth,
    population: int,
) -> None:
    """Draw each of the `Model.profiles` that `panels` names, in the axes given for it."""
    r = radii.drawn
    drawn = None if chain is None else chain.profiles(r, population=population)
    fitted = _fitted_profiles(fit, r, population)
    checks.known("quantity", list(panels), fitted)
    for name, ax in panels.items():
        ax.plot(r, fitted[name], **FIT)
        if drawn:
            ax.fill_between(r, *drawn[name].interval(0.68), **BAND)
            ax.fill_between(r, *drawn[name].interval(0.95), **_WIDE_BAND)
        if truth and name in truth:
            ax.plot(r, truth[name](r) + np.zeros(r.size), **TRUTH)  # it may be one number
        ax.set(xscale="log", xlabel=label("r", fit.data), ylabel=label(name, fit.data))
        _mark_the_end_of_the_data(ax, radii)
        number_short_log_axis(ax.xaxis)
        if name == "anisotropy":
            ax.set_ylim(min(max(ax.get_ylim()[0], -3), -0.5), 1)
        elif name in _LOGARITHMIC:
            ax.set_yscale("log")
            number_short_log_axis(ax.yaxis)


def show_every_peak(ax: Axes) -> None:
    """Raise the top of `ax` above its curves, unless that would flatten all the rest."""
    low, high = ax.get_ylim()
    # A line across the whole panel, from axhline, has another transform and is left out.
    curves = [line.get_ydata() for line in ax.lines if line.get_transform() == ax.transData]
    heights = np.concatenate([[low], *map(np.ravel, curves)]).astype(float)
    peak = heights[np.isfinite(heights)].max()
    if ax.get_yscale() == "log":
        needed, most = 1.3 * peak, high * (high / low)
    else:
        needed, most = peak + (peak - low) / 20, high + _MOST_STRETCH * (high - low)
    ax.set_ylim(low, np.clip(needed, high, most))


def number_short_log_axis(axis: XAxis | YAxis) -> None:
    """Give a logarithmic x or y axis plain numbers, if it spans too few powers of ten to read."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high / low < _FEW_DECADES:
        multiples = (1, 3) if axis.axis_name == "x" else (1, 2, 5)  # labels side by side need room
        ticks = LogLocator(subs=multiples) if high / low > 5 else MaxNLocator(4)
        axis.set(major_locator=ticks, minor_locator=NullLocator())
        axis.set_major_formatter("{x:g}")


def some_models(chain: Chain) -> Iterator[Model]:
    """Up to 100 of a chain's models, evenly spaced, which is enough for a band."""
    chains, kept, *_ = chain["w"].shape
    return itertools.islice(chain.models(), 0, None, 1 + (chains * kept - 1) // _MOST_MODELS)


def label(name: str, data: Observations) -> str:
    """The axis label of a quantity, with its unit if the data have real ones."""
    text, unit = _QUANTITIES.get(name, (name.replace("$", r"\$"), None))
    return f"{text} ({unit})" if unit and data.physical else text


def marker(index: int) -> str:
    """The marker of the data set that has this place among the sets in a panel."""
    return _MARKERS[index % len(_MARKERS)]


def _quantity(constraint: BaseConstraint) -> str:
    """A constraint's label, or its name if its class has no label of its own."""
    return constraint.name if constraint.label == BaseConstraint.label else constraint.label


def _population(constraint: BaseConstraint) -> str:
    if np.ndim(constraint.population):
        return "populations mixed " + " : ".join(f"{x:g}" for x in constraint.population)
    return constraint.population_name or f"population {constraint.population}"


def _sources(group: list[BaseConstraint]) -> list[str]:
    """The names of each constraint's sources, without the names that the whole group shares."""
    sources = [[source.name for source in c.provenance if source.name] for c in group]
    shared = set(sources[0]).intersection(*sources)
    return [", ".join(name for name in each if name not in shared) for each in sources]


def _precision(constraint: BaseConstraint) -> str:
    """The typical error of counted stars' velocities, by which `from_stars` groups the stars."""
    errors = getattr(constraint, "velocity_errors", None)
    return "" if errors is None else f"errors of about {np.median(errors):.2g} km/s"


def _extent(constraint: BaseConstraint, data: Observations) -> str:
    """The range of heights or radii that a constraint covers."""
    covered = getattr(constraint, f"{constraint.axis}_range", constraint.coordinate)
    low, high = (f"{x:.3g}" for x in (np.min(covered), np.max(covered)))
    unit = " arcmin" if getattr(constraint, "angular", False) else " kpc" if data.physical else ""
    return f"{constraint.axis} = {low if low == high else f'{low} to {high}'}{unit}"


def _distinctions(group: list[BaseConstraint], data: Observations) -> list[str]:
    """Words that tell apart several constraints on one quantity.

    Each kind of description is tried in turn, on the constraints that have no words of their own
    so far. The last kind, a number, always succeeds.
    """
    components = [getattr(c, "component", "") for c in group]
    kinds = (
        [component.replace("los", "line of sight") for component in components],
        [_population(c) for c in group],
        _sources(group),
        [_precision(c) for c in group],
        [_extent(c, data) for c in group],
        [f"data set {k + 1} of {len(group)}" for k in range(len(group))],
    )
    words = [""] * len(group)
    for descriptions in kinds:
        earlier = list(words)
        for k, description in enumerate(descriptions):
            # A constraint with no words yet could be mistaken for any other in the group.
            look_alikes = [j for j, x in enumerate(earlier) if x == earlier[k] or not earlier[k]]
            tells_apart = any(descriptions[j] != description for j in look_alikes)
            if description and tells_apart:
                words[k] = f"{earlier[k]}, {description}" if earlier[k] else description
    return [x.replace("$", r"\$") for x in words]


def distinctions(data: Observations) -> list[str]:
    """For each constraint, what tells it from other data sets of its quantity, or "" if none."""
    quantities = [_quantity(c) for c in data]
    words: dict[int, str] = {}
    for quantity in set(quantities):
        places = [k for k, each in enumerate(quantities) if each == quantity]
        words.update(zip(places, _distinctions([data[k] for k in places], data), strict=True))
    return [words[k] for k in range(len(data))]


def names(data: Observations) -> list[str]:
    """Each constraint's name in a legend: its quantity, and any of its `distinctions`."""
    pairs = zip(map(_quantity, data), distinctions(data), strict=True)
    return [f"{quantity}, {words}" if words else quantity for quantity, words in pairs]


def name_data_sets(ax: Axes, data: Observations, indices: list[int]) -> None:
    """Say which data sets a panel shows, if `data` has several of that quantity."""
    words = distinctions(data)
    if len(indices) > 1:
        ax.legend(ax.containers, [words[k] for k in indices], loc="best", fontsize="small")
    elif words[indices[0]]:
        ax.set_title(words[indices[0]], loc="right", fontsize="small")


def value_label(constraint: BaseConstraint, data: Observations) -> str:
    """The axis label of a constraint's values, whose unit holds (km/s)^power."""
    power = constraint.power
    velocity = {0: "", 1: _KM_PER_S}.get(power, f"km$^{power}$ s$^{{-{power}}}$")
    # A tracer density may be in any unit, and only its shape matters.
    unit = velocity if constraint.per_star else f"data's unit × {velocity}".removesuffix(" × ")
    return f"{constraint.label} ({unit})" if unit and data.physical else constraint.label
