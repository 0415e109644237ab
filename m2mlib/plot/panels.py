"""Figures of one panel."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import checks
from ..model.constraints import BaseHistogram
from ..results.chain import Chain
from ..results.fit import Fit
from . import disc, sphere, style
from .style import Truth, finish, styled

_MARKERS = "os^DvPX"


def drawer(fit: Fit) -> Any:
    """The module that draws the geometry of `fit`."""
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    return {"disc": disc, "sphere": sphere}[fit.model.geometry.name]


@styled
def profile(fit: Fit, chain: Chain | None = None, *, index: int = 0, ax: Any = None) -> Figure:
    """The constraint `fit.data[index]`, with the fitted model, and for a disc the starting one."""
    return drawer(fit).profile(fit, chain, index, ax)


@styled
def residuals(fit: Fit, *, ax: Any = None) -> Figure:
    """(data - model) / error against height or radius. Histograms are against velocity.

    Data of both kinds get two panels, or in `ax` a second axis along the top.
    """
    geometry, data = drawer(fit), fit.data
    places = [geometry.abscissa(constraint, data) for constraint in data]
    binned = [isinstance(constraint, BaseHistogram) for constraint in data]
    kinds = sorted(set(binned))
    if ax is None and len(kinds) > 1:
        _, row = plt.subplots(1, 2, sharey=True, figsize=(10, 3.6))
        shaded = panels = list(row)
    else:
        shaded = [style.axes(ax)]
        panels = shaded + [shaded[0].twiny() for _ in kinds[1:]]
    for kind, panel in zip(kinds, panels, strict=True):
        (across, scale), *others = {x[1:] for x, k in zip(places, binned, strict=True) if k == kind}
        panel.set(xlabel="velocity" if others else across, xscale=scale)
    for panel in shaded:
        handles = [panel.axhspan(-1, 1, color="0.9", label="±1 error")]
        panel.axhline(0, color="0.5", linewidth=0.8)
    pieces = zip(places, data.split(fit.residuals), style.names(data), strict=True)
    for k, ((x, *_), residual, name) in enumerate(pieces):
        panel = panels[kinds.index(binned[k])]
        handles += panel.plot(x, residual, _MARKERS[k % len(_MARKERS)], color=f"C{k}", label=name)
    style.number_short_log_axis(panels[0].xaxis)
    panels[0].set_ylabel("(data − model) / error")
    panels[-1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    return finish(panels[0], False)


@styled
def weights(fit: Fit, chain: Chain | None = None, *, truth: Truth = None, ax: Any = None) -> Figure:
    """The distribution function f, summed over populations, against each orbit's size.

    f is a particle's weight over its share of phase space. A fit by steps shows the weights
    themselves, as the paper does, if they started equal or `truth` has them. A sphere shows each
    weight over the particle's first, or at a mode the weights, coloured by the orbit's shape. It
    has no use for `chain` or `truth`.
    """
    return drawer(fit).weights(fit, chain, truth, ax)


@styled
def velocities(
    fit: Fit,
    chain: Chain | None = None,
    *,
    truth: Truth = None,
    within: float | None = None,
    ax: Any = None,
) -> Figure:
    """The distribution of velocities at all heights, or `within` a distance of the Sun.

    For a sphere it is that of the speeds that were counted, in its inner and outer half, or else
    the model's along the line of sight, with any single stars' histogram. `within` is then a
    projected radius, and there is no `truth`.
    """
    return drawer(fit).velocities(fit, chain, truth, within, ax)


@styled
def radial_profile(
    fit: Fit,
    chain: Chain | None = None,
    *,
    quantity: str = "mass",
    truth: Truth = None,
    population: int = 0,
    ax: Any = None,
) -> Figure:
    """One of a sphere's `Model.profiles` against radius. In `truth` it is a function of that."""
    if drawer(fit) is not sphere:
        raise ValueError("radial_profile is for a sphere, and this fit is of a disc. Use profile.")
    return sphere.radial_profile(fit, chain, quantity, truth, population, ax)


@styled
def membership(fit: Fit, chain: Chain | None = None, *, ax: Any = None) -> Figure:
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
    checks.instance("fit", fit, Fit, "the result of m2m.fit")
    index = next((k for k, c in enumerate(fit.data) if c.individual), None)
    if index is None:
        raise ValueError(
            "These data have no single stars to draw: they are profiles, or so many stars that "
            "they were counted in bins. Use plot.summary."
        )
    own, ax = ax is None, style.axes(ax)
    sphere.single_stars(ax, fit, chain, index)
    if own:
        ax.figure.legend(loc="outside upper center", ncols=3)
    return finish(ax, False)


@styled
def history(fit: Fit, name: str = "chi2", *, truth: Truth = None, ax: Any = None) -> Figure:
    """How "chi2", a free parameter or a few "weights" changed during the fit."""
    checks.known("history", [name], [key for key in fit.history if key != "time"])
    own, ax = ax is None, style.axes(ax)
    look = {"linewidth": 1} if name == "weights" else style.FIT | {"linewidth": 1}
    ax.plot(fit.history["time"], fit.history[name], **look)
    if fit.at_mode:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if name in ("chi2", "weights"):
        ax.set_yscale("log")
        style.number_short_log_axis(ax.yaxis)
    elif truth and name in truth:
        ax.axhline(truth[name], **style.TRUTH)
    ax.set_xlabel("iteration" if fit.at_mode else style.label("time", fit.data))
    ax.set_ylabel("a few weights" if name == "weights" else style.label(name, fit.data))
    return finish(ax, own and name != "weights")
