"""The panels of a disc."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, VelocityHistogram
from ..model.model import Model
from ..model.observations import Observations
from ..paper.optimiser import Optimiser, Settings
from ..results.chain import Chain
from ..results.fit import Fit
from . import style
from .style import Truth, finish, some_models

_LOOKS, _LOOKS_AT_A_DRAW = 128, 16  # a band averages over its draws' particle noise
_GOLDEN = 0.382  # no simple fraction, so that a ring of particles never shows one pattern twice


def seen(model: Model, constraint: Constraint, looks: int = 1) -> Array:
    """The mean prediction over `looks` snapshots, spread over a period."""
    engine = Optimiser(model, Observations([constraint]), Settings())
    return engine.observe(looks, model.period / (looks + _GOLDEN)).predicted


def curve_of(constraint: Constraint) -> tuple[Array, Constraint]:
    """The abscissae of a smooth curve through a constraint, and a constraint that measures it."""
    if isinstance(constraint, VelocityHistogram):
        return constraint.centres, constraint
    margin = 0.1 * np.ptp(constraint.z) or 3 * np.max(constraint.kernel.reach)
    z = np.linspace(constraint.z.min() - margin, constraint.z.max() + margin, 150)
    kernel = type(constraint.kernel)(np.median(constraint.kernel.width))
    return z, replace(constraint, z=z, value=z, error=1.0, covariance=None, kernel=kernel)


def _start_fit_and_band(
    ax: Any, x: Array, measure: Callable[[Model, int], Array], fit: Fit, chain: Chain | None
) -> Array:
    fitted = measure(fit.model, _LOOKS)
    ax.plot(x, measure(fit.start, _LOOKS), **style.START)
    ax.plot(x, fitted, **style.FIT)
    if chain is not None:
        style.band(ax, x, [measure(model, _LOOKS_AT_A_DRAW) for model in some_models(chain)])
    return fitted


def draw_data(ax: Any, data: Observations, index: int) -> None:
    """One constraint's points, on labelled axes whose range suits them and any curves so far."""
    constraint = data[index]
    (x, across, _), value, error = abscissa(constraint, data), constraint.value, constraint.error
    ax.errorbar(x, value, error, **style.DATA)
    ax.set(xlabel=across, ylabel=style.value_label(constraint, data))
    low, high = np.min(value - error), np.max(value + error)
    if not constraint.per_star and value.min() > 0:
        ax.set(yscale="log", ylim=(value.min() / 2.5, high * 2))
    else:
        ax.set_ylim(low - (high - low) / 3, high + (high - low) / 2)
    style.show_every_peak(ax)
    style.number_short_log_axis(ax.yaxis)


def profile(fit: Fit, chain: Chain | None, index: int, ax: Any) -> Figure:
    """See `plot.profile`."""
    own, ax = ax is None, style.axes(ax)
    x, curve = curve_of(fit.data[index])
    _start_fit_and_band(ax, x, lambda model, looks: seen(model, curve, looks), fit, chain)
    draw_data(ax, fit.data, index)
    return finish(ax, own)


def abscissa(constraint: Constraint, data: Observations) -> tuple[Array, str, str]:
    """Where a constraint's points are drawn, and the label and scale of that axis."""
    if isinstance(constraint, VelocityHistogram):
        return constraint.centres, style.label("vz", data), "linear"
    return constraint.z, style.label("height", data), "linear"


def weights(fit: Fit, chain: Chain | None, truth: Truth, ax: Any) -> Figure:
    """See `plot.weights`."""
    own, ax, true = ax is None, style.axes(ax), (truth or {}).get("weights")
    as_f = fit.at_mode or (true is None and np.ptp(fit.start.particles.rows, axis=1).any())
    same_particles = fit.method == "m2m"  # the other solver makes new ones
    from ..disc.shells import volumes

    share = volumes(fit.start if same_particles else fit.model) if as_f else 1.0

    def shown(model: Model) -> Array:
        return model.particles.rows.sum(axis=0) / (share if same_particles else volumes(model))

    zmax = fit.model.particles.zmax(fit.model.snapshot_potential)
    order = np.argsort(zmax)[:: 1 + zmax.size // style.MOST_DOTS]
    x, fitted = zmax[order], shown(fit.model)[order]
    # Neighbouring orbits share a point of each curve, since their own values are noisy.
    groups = np.array_split(np.arange(x.size), min(120, x.size))
    centres = [x[group].mean() for group in groups]
    if same_particles:
        ax.plot(x, shown(fit.start)[order], **style.START)
    ax.plot(x, fitted, "-" if fit.at_mode else ".", markersize=2.5, **style.FIT)
    if chain is not None and fit.at_mode:  # in each draw a particle is on another orbit
        curves = []
        for model in some_models(chain):
            heights = model.particles.zmax(model.potential)
            rising = np.argsort(heights)
            curves.append(np.interp(centres, heights[rising], shown(model)[rising]))
        style.band(ax, centres, curves)
    elif chain is not None:
        drawn = chain["w"][..., order].reshape(*chain["w"].shape[:2], -1, order.size).sum(axis=2)
        drawn = drawn / np.broadcast_to(share, zmax.size)[order]
        band = np.array([np.percentile(drawn[..., group], style.PERCENTILES) for group in groups])
        ax.fill_between(centres, *band.T, **style.BAND)
    if true is not None:
        true = (np.asarray(true) / share)[order]
        ax.plot(centres, [np.median(true[group]) for group in groups], **style.TRUTH)
    ax.set(yscale="log", ylim=(max(fitted.min() / 3, fitted.max() / 1e5), fitted.max() * 4))
    if fit.at_mode:  # its orbits go far beyond where f leaves the panel
        ax.set_xlim(0, min(x[-1], 1.3 * x[fitted >= ax.get_ylim()[0]][-1]))
    ax.set(
        xlabel=style.label("zmax", fit.data),
        ylabel=style.label("f" if as_f else "weights", fit.data),
    )
    style.show_every_peak(ax)
    style.number_short_log_axis(ax.yaxis)
    return finish(ax, own)


def velocities(
    fit: Fit, chain: Chain | None, truth: Truth, within: float | None, ax: Any
) -> Figure:
    """See `plot.velocities`."""
    own, ax, particles = ax is None, style.axes(ax), fit.model.particles
    sigma = particles.dispersion
    edges = np.linspace(-4.5, 4.5, 38) * sigma
    reach = (
        1e3 * np.abs(particles.z).max()
        if within is None
        else checks.positive("within", within, checks.LENGTH)
    )
    everyone = np.ones(len(particles.rows))
    bins = VelocityHistogram(edges, edges[1:], 1.0, z_range=(-reach, reach), population=everyone)
    x = bins.centres

    def measure(model: Model, looks: int) -> Array:
        return seen(replace(model, vsun=0.0), bins, looks) / np.diff(edges)

    fitted = _start_fit_and_band(ax, x, measure, fit, chain)
    if truth and "sigma" in truth:
        gaussian = np.exp(-((x / truth["sigma"]) ** 2) / 2) / (np.sqrt(2 * np.pi) * truth["sigma"])
        ax.plot(x, gaussian, **style.TRUTH)
    ax.set(
        yscale="log",
        ylim=(fitted.max() / 3e3, fitted.max() * 2),
        xlabel=style.label("vz", fit.data),
    )
    ax.set_ylabel("$p(v_z)$" + ("" if within is None else rf" for $|\tilde z| < {reach:g}$"))
    style.show_every_peak(ax)
    return finish(ax, own)


def orbit_sizes(model: Model) -> tuple[Array, str]:
    """Each particle's, and the quantity's name."""
    return model.particles.zmax(model.snapshot_potential), "zmax"


def rows(data: Observations) -> int:
    """How many panels a summary gives to the data."""
    return len(data)


def summarise(
    fit: Fit, chain: Chain | None, truth: Truth, within: float | None, left: Any, middle: Any
) -> None:
    """Draw the data in the subfigure `left`, and the distribution function in `middle`."""
    for index, ax in enumerate(left.subplots(len(fit.data), squeeze=False)[:, 0]):
        profile(fit, chain, index, ax)
    top, bottom = middle.subplots(2)
    weights(fit, chain, truth, top)
    velocities(fit, chain, truth, within, bottom)
