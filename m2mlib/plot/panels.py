"""Figures of one panel, and the interface through which each geometry draws its own."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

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
from .style import TrueValue, Truth, finish, one_panel, styled

if TYPE_CHECKING:
    from astropy.units import Quantity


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
    if isinstance(fit, Chain):
        raise TypeError(
            "This figure needs a Fit as its first argument, but was given a Chain. A chain holds "
            "its fit, so give chain.fit, as in plot.summary(chain.fit, chain)."
        )
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    return importlib.import_module(f".{fit.model.geometry.name}", __package__)


@styled
def profile(
    fit: Fit, chain: Chain | None = None, *, index: int = 0, ax: Axes | None = None
) -> Figure:
    """Draw one measured quantity, with the fitted model's prediction of it.

    For a disc, the starting model is drawn too. For a sphere, ⟨v²⟩ is drawn as its square root, the
    dispersion, and counts of stars in rings are drawn as a surface density.

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`.
    chain : Chain, optional
        Draws from the posterior around `fit`, from `m2m.sample`. A grey band then shows the central
        68% of the draws. By default there is no band. A galaxy's figure has no band.
    index : int, default 0
        Which constraint to draw: `fit.data[index]`. Print `fit.data` to list the constraints.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in, to which no legend is added. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.
    """
    return one_panel(geometry_panels(fit).profile, ax, fit, chain, index)


@styled
def residuals(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """Draw the residual (data - model) / error of every data point.

    Profiles are drawn against height or radius, and velocity histograms against velocity. Data of
    both kinds get two panels, or in `ax` a second axis along the top. In a good fit, about two
    thirds of the points lie in the grey band, which spans one standard error on either side of
    zero.

    The legend names each constraint. Several data sets of one quantity are named by what differs
    among them: the component of velocity, the population of stars, the file, or else the range of
    heights or radii.

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.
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
        handles = [panel.axhspan(-1, 1, color="0.9", label="±1 standard error")]
        panel.axhline(0, color="0.5", linewidth=0.8)
    names = style.names(fit.data)
    for k, residual in enumerate(fit.data.split(fit.residuals)):
        panel, marker = panels[kinds.index(is_histogram[k])], style.marker(k)
        handles += panel.plot(x[k], residual, marker, color=f"C{k}", label=names[k])
    style.number_short_log_axis(panels[0].xaxis)
    panels[0].set_ylabel("(data − model) / error")
    panels[-1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    return finish(panels[0], legend=False)


@styled
def weights(
    fit: Fit,
    chain: Chain | None = None,
    *,
    truth: Mapping[str, TrueValue] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the fitted weights, or the distribution function, against the size of the orbit.

    All populations are added together. What is drawn depends on the system.

    - For a disc, it is the distribution function f against each orbit's greatest height. f is a
      particle's weight divided by the volume of phase space that the particle stands for. A fit by
      steps shows the weights themselves, as Bovy, Kawata & Hunt (2018) do, if the weights started
      equal or if `truth` has them.
    - For a sphere, it is each particle's weight, coloured by the circularity of its orbit. After a
      fit by steps, each weight is divided by its starting value.
    - For a galaxy, it is how the light is divided among circularities, for the orbits of each size.

    The circularity is an orbit's angular momentum (in a galaxy, about the symmetry axis) divided by
    that of the circular orbit with the same energy.

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`.
    chain : Chain, optional
        Draws from the posterior around `fit`, from `m2m.sample`. A disc then gets a band for the
        central 68% of the draws, and a galaxy shows the mean of the draws. A sphere ignores it.
    truth : dict, optional
        For a disc only: `{"weights": w}` draws the true weights `w`, of shape (particles,).
    ax : matplotlib.axes.Axes, optional
        The axes to draw in, to which no legend is added. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.
    """
    return one_panel(geometry_panels(fit).weights, ax, fit, chain, truth)


@styled
def velocities(
    fit: Fit,
    chain: Chain | None = None,
    *,
    truth: Mapping[str, TrueValue] | None = None,
    within: float | Quantity | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the fitted model's distribution of velocities.

    For a disc, it is the distribution of the vertical velocity in the rest frame of the disc, for
    all populations together. The starting model is drawn too.

    For a sphere whose stars were counted in bins of absolute velocity, each set of counts gets a
    panel with the model (in `ax`, only the first set is drawn). The inner and the outer half of the
    stars are drawn apart. For any other sphere, it is the model's distribution along the line of
    sight, with a histogram of the members if the data are single stars.

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`, for a disc or a sphere.
    chain : Chain, optional
        Draws from the posterior around `fit`, from `m2m.sample`. A grey band then shows the central
        68% of the draws. By default there is no band. A sphere has a band only for counts.
    truth : dict, optional
        For a disc only: `{"sigma": 12.0}` draws a Gaussian with that dispersion, in km/s.
    within : float or Quantity, optional
        Show only the stars within this height above or below the Sun (for a disc), or within this
        projected radius (for a sphere), in kpc. By default all the stars are shown.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in, to which no legend is added. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.

    Raises
    ------
    ValueError
        If the fit is of a galaxy. Use `plot.maps` for a galaxy's velocities.
    """
    return geometry_panels(fit).velocities(ax, fit, chain, truth, within)


@styled
def radial_profile(
    fit: Fit,
    chain: Chain | None = None,
    *,
    quantity: str = "mass",
    truth: Mapping[str, TrueValue] | None = None,
    population: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Draw a sphere's or a galaxy's mass, anisotropy or other profile against radius.

    The radius is in three dimensions (not projected), in kpc, and spans the range of the data. The
    radii beyond the outermost velocities are hatched, since the profile is extrapolated there. If
    the fit keeps the profiles of its smooth distribution function, the line shows them. Otherwise,
    as after a fit by steps, the line is measured from the model's particles, and so has their
    noise.

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`, for a sphere or a galaxy.
    chain : Chain, optional
        Draws from the posterior around `fit`, from `m2m.sample`. Grey bands then show the central
        68% and 95% of the draws. By default there are no bands.
    quantity : str, default "mass"
        Which of the `Model.profiles` to draw. Every fit has "mass" (the total within the radius),
        "anisotropy" (Binney's β), "tracer_density", "radial_dispersion" and
        "tangential_dispersion". A sphere also has "density", of all the mass. A galaxy also has
        "dark_share" (the fraction of the enclosed mass that is dark), "circular_speed", "rotation"
        and "vertical_anisotropy".
    truth : dict of str to callable, optional
        The known profile under the key `quantity`, as a function of an array of radii in kpc. An
        example is `{"mass": potential.mass_within}`. By default none is drawn.
    population : int, default 0
        The number of the population of stars to describe. `fit.data.population_names` has the
        number of each name.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in, to which no legend is added. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.

    Raises
    ------
    ValueError
        If the fit is of a disc. Use `plot.profile` for a disc.
    """
    radii = getattr(geometry_panels(fit), "profile_radii", None)
    if radii is None:
        name = fit.model.geometry.name
        raise ValueError(
            f"plot.radial_profile is for a sphere or a galaxy, and this fit is of a {name}. "
            "Use plot.profile to draw its data and model."
        )
    panel = style.axes(ax)
    style.draw_radial_profiles({quantity: panel}, radii(fit), fit, chain, truth, population)
    return finish(panel, legend=ax is None)


@styled
def maps(fit: Fit) -> Figure:
    """Draw a galaxy's maps of V, σ and any h3 and h4: the data, the model, and the residuals.

    Each quantity has a row. The residuals are (data - model) / error. The maps are rotated so that
    the major axis is horizontal, and their axes are in arcsec.

    Parameters
    ----------
    fit : Fit
        A fit to data from `galaxy.from_maps`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.

    Raises
    ------
    ValueError
        If the fit is not of a galaxy.
    """
    draw = getattr(geometry_panels(fit), "maps", None)
    if draw is None:
        name = fit.model.geometry.name
        raise ValueError(
            f"plot.maps is for a galaxy, and this fit is of a {name}. Use plot.summary."
        )
    return draw(fit)


@styled
def membership(fit: Fit, chain: Chain | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw each star's velocity against its radius, coloured by its probability of membership.

    The bands span one and two times the model's velocity dispersion on either side of the systemic
    velocity. They do not include the stars' measurement errors.

    Parameters
    ----------
    fit : Fit
        A fit to data from `sphere.from_stars`. The first set of velocities is drawn.
    chain : Chain, optional
        Draws from the posterior around `fit`, from `m2m.sample`. The memberships and the bands are
        then the means over the draws. By default they are those of the fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in, to which no legend is added. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.

    Raises
    ------
    ValueError
        If the data hold no single stars, because they are profiles or were counted in bins.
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
def history(
    fit: Fit,
    name: str = "chi2",
    *,
    truth: Mapping[str, TrueValue] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw how χ², a free parameter or a few particles' weights changed during the fit.

    The horizontal axis is the iteration, or for a fit by steps the time. A curve that is still
    rising or falling at its end shows that the fit has not converged.

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`.
    name : str, default "chi2"
        What to draw: "chi2", the name of a free parameter, or "weights" if `fit.history` has that
        key.
    truth : dict of str to float, optional
        Known values of the parameters, by name and in their own units, as in `{"omega": 1.3}`. Each
        is drawn as a dashed line. By default none is drawn.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in, to which no legend is added. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.
    """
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
