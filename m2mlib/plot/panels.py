"""Figures of one panel, and the interface through which each geometry draws its own."""

import importlib
from typing import Any, Protocol

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from .. import checks
from ..checks import Array
from ..model.constraints import BaseHistogram
from ..model.model import Model
from ..model.observations import Observations
from ..results.chain import Chain
from ..results.fit import Fit
from . import style
from .style import Truth, finish, one_panel, styled

_MARKERS = "os^DvPX"


class GeometryPanels(Protocol):
    """The functions of the module `plot/<name>.py`, which draws the geometry of that name.

    A geometry with radial profiles also has `profile_radii`, which gives the radii to draw them at.
    A geometry whose data can be single stars has `membership`, and one whose data are maps has
    `maps`. Those two draw the public figures of the same names.
    """

    def profile(self, ax: Axes, fit: Fit, chain: Chain | None, index: int) -> None:
        """Draw `plot.profile`."""

    def weights(self, ax: Axes, fit: Fit, chain: Chain | None, truth: Truth) -> None:
        """Draw `plot.weights`."""

    def velocities(
        self, ax: Axes | None, fit: Fit, chain: Chain | None, truth: Truth, within: float | None
    ) -> Figure:
        """Draw `plot.velocities`. Without `ax`, the geometry chooses how many panels to make."""

    def abscissa(self, constraint: Any, data: Observations) -> tuple[Array, str, str]:
        """Where a constraint's points are drawn, and the label and scale of that axis."""

    def orbit_sizes(self, model: Model) -> tuple[Array, str]:
        """The size of each particle's orbit, and the name of that quantity for `style.label`."""

    def data_panels(self, data: Observations) -> list[list[int]]:
        """For each panel that `plot.summary` gives to the data, the indices of its constraints."""

    def summary(
        self,
        columns: list[SubFigure],
        fit: Fit,
        chain: Chain | None,
        truth: Truth,
        within: float | None,
    ) -> None:
        """Draw the first two columns of `plot.summary`: the data, and then the model."""


def geometry_panels(fit: Fit) -> GeometryPanels:
    """The module that draws the geometry of `fit`, which is imported only when it is needed."""
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    return importlib.import_module(f".{fit.model.geometry.name}", __package__)


@styled
def profile(
    fit: Fit, chain: Chain | None = None, *, index: int = 0, ax: Axes | None = None
) -> Figure:
    """The constraint `fit.data[index]`, with the fitted model, and for a disc the starting one."""
    return one_panel(geometry_panels(fit).profile, ax, fit, chain, index)


@styled
def residuals(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """(data - model) / error against height or radius. Histograms are against velocity.

    Data of both kinds get two panels, or in `ax` a second axis along the top.
    """
    geometry = geometry_panels(fit)
    x, labels, scales = zip(*(geometry.abscissa(c, fit.data) for c in fit.data), strict=True)
    is_histogram = [isinstance(c, BaseHistogram) for c in fit.data]
    kinds = sorted(set(is_histogram))  # profiles come first, and each kind has its own x axis
    if ax is None and len(kinds) > 1:
        frames = panels = list(plt.subplots(1, 2, sharey=True, figsize=(10, 3.6))[1])
    else:
        frames = [style.axes(ax)]
        panels = frames + [frames[0].twiny() for _ in kinds[1:]]
    for kind, panel in zip(kinds, panels, strict=True):
        members = [k for k in range(len(x)) if is_histogram[k] == kind]
        (label, scale), *other_axes = {(labels[k], scales[k]) for k in members}
        panel.set(xlabel="velocity" if other_axes else label, xscale=scale)
    for panel in frames:
        handles = [panel.axhspan(-1, 1, color="0.9", label="±1 error")]
        panel.axhline(0, color="0.5", linewidth=0.8)
    names = style.names(fit.data)
    for k, residual in enumerate(fit.data.split(fit.residuals)):
        panel, marker = panels[kinds.index(is_histogram[k])], _MARKERS[k % len(_MARKERS)]
        handles += panel.plot(x[k], residual, marker, color=f"C{k}", label=names[k])
    style.number_short_log_axis(panels[0].xaxis)
    panels[0].set_ylabel("(data − model) / error")
    panels[-1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    return finish(panels[0], legend=False)


@styled
def weights(
    fit: Fit, chain: Chain | None = None, *, truth: Truth = None, ax: Axes | None = None
) -> Figure:
    """The distribution function f, summed over populations, against each orbit's size.

    f is a particle's weight over its share of phase space. A fit by steps shows the weights
    themselves, as the paper does, if they started equal or `truth` has them. A sphere shows each
    weight over the particle's first, or at a mode the weights, coloured by the orbit's shape. It
    has no use for `chain` or `truth`.

    A galaxy shows how its light is shared among circularities, for the orbits of each size. With a
    `chain` that is the mean over the draws.
    """
    return one_panel(geometry_panels(fit).weights, ax, fit, chain, truth)


@styled
def velocities(
    fit: Fit,
    chain: Chain | None = None,
    *,
    truth: Truth = None,
    within: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The distribution of velocities at all heights, or `within` a distance of the Sun.

    For a sphere it is that of the speeds that were counted, in its inner and outer half, or else
    the model's along the line of sight, with any single stars' histogram. `within` is then a
    projected radius, and there is no `truth`.
    """
    return geometry_panels(fit).velocities(ax, fit, chain, truth, within)


@styled
def radial_profile(
    fit: Fit,
    chain: Chain | None = None,
    *,
    quantity: str = "mass",
    truth: Truth = None,
    population: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """One of the `Model.profiles` against radius. In `truth` it is a function of the radius."""
    radii = getattr(geometry_panels(fit), "profile_radii", None)
    if radii is None:
        name = fit.model.geometry.name
        raise ValueError(
            f"radial_profile is for a sphere or a galaxy, and this fit is of a {name}. Use profile."
        )
    panel = style.axes(ax)
    style.draw_radial_profiles({quantity: panel}, radii(fit), fit, chain, truth, population)
    return finish(panel, legend=ax is None)


@styled
def maps(fit: Fit) -> Figure:
    """A galaxy's maps of V, σ and any h3 and h4: the data, the model, and the residuals.

    The residuals are (data - model) / error. The maps are turned so that the major axis is level.

    Parameters
    ----------
    fit : Fit
        Of data from `galaxy.from_maps`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    draw = getattr(geometry_panels(fit), "maps", None)
    if draw is None:
        name = fit.model.geometry.name
        raise ValueError(f"maps is for a galaxy, and this fit is of a {name}. Use plot.summary.")
    return draw(fit)


@styled
def membership(fit: Fit, chain: Chain | None = None, *, ax: Axes | None = None) -> Figure:
    """Each star's velocity against its radius, coloured by its probability of membership.

    The bands are one and two of the model's dispersions about the systemic velocity, before the
    stars' errors are added.

    Parameters
    ----------
    fit : Fit
        Of data from `sphere.from_stars`. The first set of velocities is drawn.
    chain : Chain, optional
        If it is given, the membership and the bands are the means over its draws.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    """
    draw = getattr(geometry_panels(fit), "membership", None)
    index = next((k for k, c in enumerate(fit.data) if c.individual), None)
    if draw is None or index is None:
        raise ValueError(
            "These data have no single stars to draw: they are profiles, or so many stars that "
            "they were counted in bins. Use plot.summary."
        )
    panel = style.axes(ax)
    draw(panel, fit, chain, index)
    if ax is None:
        panel.figure.legend(loc="outside upper center", ncols=3)
    return finish(panel, legend=False)


@styled
def history(fit: Fit, name: str = "chi2", *, truth: Truth = None, ax: Axes | None = None) -> Figure:
    """How "chi2", a free parameter or a few "weights" changed during the fit."""
    checks.known("history", [name], [key for key in fit.history if key != "time"])
    return one_panel(_draw_history, ax, fit, name, truth)


def _draw_history(ax: Axes, fit: Fit, name: str, truth: Truth) -> None:
    """Draw `history`. The weights' curves have no label, so they get no legend."""
    line_style = {} if name == "weights" else style.FIT
    ax.plot(fit.history["time"], fit.history[name], linewidth=1, **line_style)
    if fit.at_mode:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if name in ("chi2", "weights"):
        ax.set_yscale("log")
        style.number_short_log_axis(ax.yaxis)
    elif truth and name in truth:
        ax.axhline(truth[name], **style.TRUTH)
    ax.set_xlabel("iteration" if fit.at_mode else style.label("time", fit.data))
    ax.set_ylabel("a few weights" if name == "weights" else style.label(name, fit.data))
