"""The panels of a disc. `panels.GeometryPanels` describes the functions that others call."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, VelocityHistogram
from ..disc.shells import volumes
from ..model.model import Model
from ..model.observations import Observations
from ..paper.optimiser import Optimiser
from ..results.chain import Chain
from ..results.fit import Fit
from . import style
from .style import Truth, finish, some_models

_SNAPSHOTS = 128
_SNAPSHOTS_OF_A_DRAW = 16  # fewer will do, since a band averages over its draws' particle noise
_GOLDEN = 0.382  # no simple fraction, so that evenly spaced particles never repeat a pattern


def mean_prediction(model: Model, constraint: Constraint, snapshots: int = 1) -> Array:
    """The prediction, averaged over `snapshots` that are spread over a period."""
    optimiser = Optimiser(model, Observations([constraint]))
    return optimiser.observe(snapshots, model.period / (snapshots + _GOLDEN)).predicted


def curve_of(constraint: Constraint) -> tuple[Array, Constraint]:
    """The abscissae of a smooth curve through a constraint, and a constraint that measures it."""
    if isinstance(constraint, VelocityHistogram):
        return constraint.centres, constraint
    margin = 0.1 * np.ptp(constraint.z) or 3 * np.max(constraint.kernel.reach)
    z = np.linspace(constraint.z.min() - margin, constraint.z.max() + margin, 150)
    kernel = type(constraint.kernel)(np.median(constraint.kernel.width))
    unused = np.ones_like(z)  # a prediction needs no values or errors
    return z, replace(constraint, z=z, value=unused, error=unused, covariance=None, kernel=kernel)


def _draw_models(
    ax: Axes, x: Array, predict: Callable[[Model, int], Array], fit: Fit, chain: Chain | None
) -> Array:
    """Draw `predict(model, snapshots)` for the start, the fit and any draws. Return the fit's."""
    fitted = predict(fit.model, _SNAPSHOTS)
    ax.plot(x, predict(fit.start, _SNAPSHOTS), **style.START)
    ax.plot(x, fitted, **style.FIT)
    if chain is not None:
        style.band(ax, x, [predict(model, _SNAPSHOTS_OF_A_DRAW) for model in some_models(chain)])
    return fitted


def draw_data(ax: Axes, data: Observations, index: int) -> None:
    """One constraint's points, on labelled axes whose range suits them and any curves so far."""
    constraint = data[index]
    x, x_label, _ = abscissa(constraint, data)
    value, error = constraint.value, constraint.error
    ax.errorbar(x, value, error, **style.DATA)
    ax.set(xlabel=x_label, ylabel=style.value_label(constraint, data))
    low, high = np.min(value - error), np.max(value + error)
    if not constraint.per_star and value.min() > 0:
        ax.set(yscale="log", ylim=(value.min() / 2.5, high * 2))
    else:
        ax.set_ylim(low - (high - low) / 3, high + (high - low) / 2)
    style.show_every_peak(ax)
    style.number_short_log_axis(ax.yaxis)


def profile(ax: Axes, fit: Fit, chain: Chain | None, index: int) -> None:
    """One constraint's points, over the curves of the starting and fitted models."""
    x, curve = curve_of(fit.data[index])
    _draw_models(ax, x, lambda model, count: mean_prediction(model, curve, count), fit, chain)
    draw_data(ax, fit.data, index)


def abscissa(constraint: Constraint, data: Observations) -> tuple[Array, str, str]:
    """Where a constraint's points are drawn, and the label and scale of that axis."""
    if isinstance(constraint, VelocityHistogram):
        return constraint.centres, style.label("vz", data), "linear"
    return constraint.z, style.label("height", data), "linear"


def weights(ax: Axes, fit: Fit, chain: Chain | None, truth: Truth) -> None:
    """f = weight / volume, or else the weight itself, against each particle's greatest height."""
    true_weights = (truth or {}).get("weights")
    started_unequal = np.ptp(fit.start.particles.rows, axis=1).any()
    show_f = fit.at_mode or (true_weights is None and started_unequal)
    same_particles = fit.method == "m2m"  # Schwarzschild's method makes new particles
    zmax, _ = orbit_sizes(fit.model)
    volume = volumes(fit.start if same_particles else fit.model) if show_f else np.ones(zmax.size)

    def ordinate(model: Model) -> Array:
        return model.particles.rows.sum(axis=0) / (volume if same_particles else volumes(model))

    shown = np.argsort(zmax)[:: 1 + zmax.size // style.MOST_DOTS]
    x, fitted = zmax[shown], ordinate(fit.model)[shown]
    # Neighbouring orbits share a point of the band and of the truth, since each orbit is noisy.
    groups = np.array_split(np.arange(x.size), min(120, x.size))
    centres = [x[group].mean() for group in groups]
    if same_particles:
        ax.plot(x, ordinate(fit.start)[shown], **style.START)
    ax.plot(x, fitted, "-" if fit.at_mode else ".", markersize=2.5, **style.FIT)
    if chain is not None and fit.at_mode:  # in each draw a particle is on another orbit
        curves = []
        for model in some_models(chain):
            heights = model.particles.zmax(model.potential)
            rising = np.argsort(heights)
            curves.append(np.interp(centres, heights[rising], ordinate(model)[rising]))
        style.band(ax, centres, curves)
    elif chain is not None:
        w = chain["w"][..., shown]
        drawn = w.reshape(*w.shape[:2], -1, shown.size).sum(axis=2) / volume[shown]
        band = np.array([np.percentile(drawn[..., group], style.PERCENTILES) for group in groups])
        ax.fill_between(centres, *band.T, **style.BAND)
    if true_weights is not None:
        true = (np.asarray(true_weights) / volume)[shown]
        ax.plot(centres, [np.median(true[group]) for group in groups], **style.TRUTH)

    ax.set(yscale="log", ylim=(max(fitted.min() / 3, fitted.max() / 1e5), fitted.max() * 4))
    if fit.at_mode:  # its orbits go far beyond where f leaves the panel
        ax.set_xlim(0, min(x[-1], 1.3 * x[fitted >= ax.get_ylim()[0]][-1]))
    ax.set_xlabel(style.label("zmax", fit.data))
    ax.set_ylabel(style.label("f" if show_f else "weights", fit.data))
    style.show_every_peak(ax)
    style.number_short_log_axis(ax.yaxis)


def velocities(
    ax: Axes | None, fit: Fit, chain: Chain | None, truth: Truth, within: float | None
) -> Figure:
    """p(vz) in the frame of the disc, for all populations together."""
    panel, particles = style.axes(ax), fit.model.particles
    edges = np.linspace(-4.5, 4.5, 38) * particles.dispersion
    everywhere = 1e3 * np.abs(particles.z).max()
    reach = everywhere if within is None else checks.positive("within", within, checks.LENGTH)
    everyone = np.ones(len(particles.rows))
    bins = VelocityHistogram(edges, edges[1:], 1.0, z_range=(-reach, reach), population=everyone)

    def probability_density(model: Model, snapshots: int) -> Array:
        return mean_prediction(replace(model, vsun=0.0), bins, snapshots) / np.diff(edges)

    peak = _draw_models(panel, bins.centres, probability_density, fit, chain).max()
    if truth and "sigma" in truth:
        sigma = truth["sigma"]
        gaussian = np.exp(-((bins.centres / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
        panel.plot(bins.centres, gaussian, **style.TRUTH)
    panel.set(yscale="log", ylim=(peak / 3e3, peak * 2), xlabel=style.label("vz", fit.data))
    panel.set_ylabel("$p(v_z)$" + ("" if within is None else rf" for $|\tilde z| < {reach:g}$"))
    style.show_every_peak(panel)
    return finish(panel, legend=ax is None)


def orbit_sizes(model: Model) -> tuple[Array, str]:
    """Each particle's greatest height, and the name of that quantity."""
    return model.particles.zmax(model.snapshot_potential), "zmax"


def data_panels(data: Observations) -> list[list[int]]:
    """Each constraint has a panel of its own."""
    return [[index] for index in range(len(data))]


def summary(
    columns: list[SubFigure], fit: Fit, chain: Chain | None, truth: Truth, within: float | None
) -> None:
    """Draw the data in the first column, and the weights and velocities in the second."""
    for index, ax in enumerate(columns[0].subplots(len(fit.data), squeeze=False)[:, 0]):
        profile(ax, fit, chain, index)
        style.name_data_sets(ax, fit.data, [index])
    top, bottom = columns[1].subplots(2)
    weights(top, fit, chain, truth)
    velocities(bottom, fit, chain, truth, within)
