"""Figures of several panels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..checks import Array
from ..results.chain import Chain
from ..results.fit import Fit
from . import panels, style
from .style import TrueValue, Truth, styled

if TYPE_CHECKING:
    from astropy.units import Quantity


def shared_legend(figure: Figure, **where: Any) -> None:
    """One legend above all panels, with each label once."""
    if entries := style.legend_entries(figure.axes):
        where = where or {"loc": "outside upper center"}
        figure.legend(entries.values(), entries.keys(), ncols=len(entries), **where)


def _sampled(chain: Chain) -> dict[str, Array]:
    """The draws of each parameter. For a list of stars, those of log_mass come first."""
    draws = {name: x for name, x in chain.draws.items() if name != "chi2"} or chain.draws
    # Such stars measure their mass much better than any one parameter of their halo.
    has_mass = chain.fit.data.has_star_velocities and chain.derived
    if has_mass and np.ptp(mass := chain.derived_draws("mass")):
        return {"log_mass": np.log10(mass)} | draws
    return draws


def _draw_posterior(ax: Axes, chain: Chain, name: str, truth: Truth) -> None:
    """The share of a quantity's draws in each bin, beside the share of its prior."""
    draws, prior = _sampled(chain)[name], chain.settings["priors"].get(name)
    low, high = np.quantile(draws, [0.001, 0.999])
    # A logarithmic axis suits a positive quantity that spans a decade and has no upper bound.
    wide = low > 0 and high > 10 * low and not (prior and np.isfinite(prior.support()[1]))
    bins = min(25, int(np.sqrt(draws.size)) + 2)
    edges = np.geomspace(low, high, bins + 1) if wide else np.histogram_bin_edges([low, high], bins)
    shares = np.histogram(draws, edges)[0] / draws.size
    ax.stairs(shares, edges, fill=True, color="0.45", label="posterior")
    if prior is not None:
        line_style: style.Style = style.START | {"label": "prior", "linewidth": 1.5}
        ax.stairs(np.diff(prior.cdf(edges)), edges, baseline=None, **line_style)
    if truth and truth.get(name) is not None:
        ax.axvline(truth[name], **style.TRUTH)
    ax.set(xscale="log" if wide else "linear", yticks=[])
    if wide:
        style.number_short_log_axis(ax.xaxis)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))


@styled
def summary(
    fit: Fit,
    chain: Chain | None = None,
    *,
    truth: Mapping[str, TrueValue] | None = None,
    within: float | Quantity | None = None,
) -> Figure:
    """Draw the main figure of a fit: the data, the fitted model, and the parameters.

    The figure has three columns, as in Bovy, Kawata & Hunt (2018).

    - The left column shows the data, with the model's prediction.
    - The middle column shows the model. For a disc, that is the distribution function and the
      distribution of velocities. For a sphere, it is the density, the enclosed mass and the
      anisotropy. For a galaxy, it is the enclosed mass, the circular speed, the fraction of dark
      matter and the anisotropy.
    - The right column shows how the free parameters and χ² changed during the fit. Given a `chain`,
      it shows each parameter's posterior and prior instead, unless the fit was made by steps (with
      `steps=`, `eps=` or the like).

    Parameters
    ----------
    fit : Fit
        The result of `m2m.fit` or `schwarzschild.fit`.
    chain : Chain, optional
        Draws from the posterior around `fit`, from `m2m.sample`. Grey bands then show the central
        68% of the draws, and for radial profiles the central 95% too. By default there are no
        bands.
    truth : dict, optional
        Known values to draw as dashed lines, such as those behind mock data. The name of a
        parameter maps to a number. For a disc, "weights" maps to the true weight of each particle,
        and "sigma" to the dispersion of a Gaussian distribution of velocities. For a sphere or a
        galaxy, a key of `Model.profiles`, such as "mass", maps to a function of the radius in kpc.
        By default none is drawn.
    within : float or Quantity, optional
        For a disc only: show the velocities of the stars within this height above or below the Sun,
        in kpc. By default the stars at all heights are shown.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> fit = m2m.fit(m2m.Model.guess(data, n=400, rng=1), data, free=["zsun"])
    >>> figure = m2m.plot.summary(fit, truth={"zsun": 0.05, "sigma": 0.1})
    >>> figure.savefig("summary.png")
    """
    geometry = panels.geometry_panels(fit)
    posteriors = chain if fit.at_mode else None
    if posteriors:
        names = list(_sampled(posteriors))
    else:
        parameters = [name for name in fit.history if name not in ("time", "chi2", "weights")]
        names = [*(parameters or [name for name in fit.history if name == "weights"]), "chi2"]
    height = max(6.2, 2.2 * len(geometry.data_panels(fit.data)), 1.6 * len(names))
    figure = plt.figure(figsize=(12, height))
    *columns, right = figure.subfigures(1, 3, squeeze=False)[0]
    geometry.summary(columns, fit, chain, truth, within)
    axes = right.subplots(len(names), sharex=not posteriors, squeeze=False)[:, 0]
    for name, ax in zip(names, axes, strict=True):
        if posteriors:
            _draw_posterior(ax, posteriors, name, truth)
            ax.set_xlabel(style.label(name, fit.data))
        else:
            panels.history(fit, name, truth=truth, ax=ax)
            ax.label_outer()
    shared_legend(figure)
    return figure


def _draw_weight_traces(ax: Axes, chain: Chain) -> None:
    """The standardised weights of five particles, from small orbits to large, along the chains."""
    chains, draws = chain["chi2"].shape
    sizes, size_name = panels.geometry_panels(chain.fit).orbit_sizes(chain.fit.model)
    particles = np.argsort(sizes)[(sizes.size * np.array([0.05, 0.2, 0.4, 0.6, 0.8])).astype(int)]
    # The numbers of the draws whose weights were kept, counted across all chains.
    kept = (draws * np.arange(chains)[:, None] + np.arange(0, draws, chain.thin)).ravel()
    for i, colour in zip(particles, plt.get_cmap()(np.linspace(0, 0.9, 5)), strict=True):
        w = chain["w"][..., i].reshape(kept.size, -1).sum(axis=1)
        standardised = (w - w.mean()) / (w.std() or 1)
        ax.plot(kept, standardised, color=colour, linewidth=0.9, label=f"{sizes[i]:.2g}")
    ax.set_ylabel("(weight − mean) /\nstandard deviation")
    symbol = style.label(size_name, chain.fit.data).split(", ")[-1]
    ax.legend(handles=ax.lines[-5:], title=symbol, loc="center left", bbox_to_anchor=(1, 0.5))


@styled
def traces(chain: Chain, *, truth: Mapping[str, TrueValue] | None = None) -> Figure:
    """Draw χ², five particles' weights and each sampled parameter against the number of the draw.

    Use this figure to see whether the sampler has converged: each trace should look like noise
    about a steady level. Several chains are drawn end to end, with a vertical line between them.
    The five particles range from small orbits to large, and each weight is shown as its distance
    from its own mean, in standard deviations.

    Parameters
    ----------
    chain : Chain
        The result of `m2m.sample` or `schwarzschild.sample`.
    truth : dict of str to float, optional
        Known values of the parameters, by name and in their own units, as in `{"omega": 1.3}`. Each
        is drawn as a dashed line. By default none is drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.
    """
    chains, draws = chain["chi2"].shape
    names = ["chi2", "weights", *(name for name in chain.draws if name != "chi2")]
    figure, axes = plt.subplots(len(names), sharex=True, figsize=(9, 1.75 * len(names) + 0.5))
    for name, ax in zip(names, axes, strict=True):
        if name != "weights":
            ax.plot(chain[name].ravel(), color="black", linewidth=0.9)
            ax.set_ylabel(style.label(name, chain.fit.data))
            if truth and name in truth:
                ax.axhline(truth[name], **style.TRUTH)
        for border in draws * np.arange(1, chains):
            ax.axvline(border - 0.5, color="0.6", linewidth=1, label="start of the next chain")
    shared_legend(figure)  # before the weights are drawn, since they have a legend of their own
    _draw_weight_traces(axes[1], chain)
    axes[-1].set_xlabel("draw")
    return figure


@styled
def corner(chain: Chain, *, truth: Mapping[str, TrueValue] | None = None) -> Figure:
    """Draw a corner plot: the posterior of each sampled parameter, and of each pair.

    The diagonal has a histogram of each parameter, under its mean and standard deviation. The other
    panels have a dot for each draw. If no parameter was sampled, the histogram is of χ².

    Parameters
    ----------
    chain : Chain
        The result of `m2m.sample` or `schwarzschild.sample`.
    truth : dict of str to float, optional
        Known values of the parameters, by name and in their own units, as in `{"omega": 1.3}`. Each
        is drawn as a dashed line. By default none is drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can change further or save with its `savefig`.
    """
    names = [name for name in chain.draws if name != "chi2"] or ["chi2"]
    count = len(names)
    size = max(5.0, 2.2 * count)
    figure, axes = plt.subplots(count, count, figsize=(size, size), sharex="col", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        across, up = names[column], names[row]
        x = chain[across].ravel()
        if row == column:
            ax.hist(x, bins=min(30, int(np.sqrt(x.size)) + 1), color="0.65", label="draws")
            ax.set(yticks=[], title=f"{x.mean():.3g} ± {x.std():.2g}")
        else:
            ax.plot(x, chain[up].ravel(), ".", color="black", alpha=min(0.7, 8 / np.sqrt(x.size)))
            ax.set_ylabel(style.label(up, chain.fit.data))
            if truth and up in truth:
                ax.axhline(truth[up], **style.TRUTH)
        if truth and across in truth:
            ax.axvline(truth[across], **style.TRUTH)
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.set_xlabel(style.label(across, chain.fit.data))
        ax.label_outer()
    shared_legend(figure)
    return figure
