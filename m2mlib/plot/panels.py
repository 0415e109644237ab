"""Figures of one panel."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..checks import Array
from ..disc.constraints import Constraint, VelocityHistogram
from ..fitting.engine import Engine
from ..fitting.settings import Settings
from ..model.model import Model
from ..model.observations import Observations
from ..results.chain import Chain
from ..results.fit import Fit
from . import style
from .style import styled

Truth = Mapping[str, Any] | None
_MOST_MODELS = 100
_GOLDEN = 0.382  # no simple fraction, so that a ring of particles never shows one pattern twice


def seen(model: Model, constraint: Constraint, looks: int = 1) -> Array:
    """The mean prediction over `looks` snapshots, spread over a period."""
    engine = Engine(model, Observations([constraint]), Settings())
    return engine.watch(looks, model.period / (looks + _GOLDEN)).predicted


def curve_of(constraint: Constraint) -> tuple[Array, Constraint]:
    """The abscissae of a smooth curve through a constraint, and a constraint that measures it."""
    if isinstance(constraint, VelocityHistogram):
        return np.mean(constraint.velocity_bins, axis=0), constraint
    margin = 0.1 * np.ptp(constraint.z) or 3 * np.max(constraint.kernel.reach)
    z = np.linspace(constraint.z.min() - margin, constraint.z.max() + margin, 150)
    kernel = type(constraint.kernel)(np.median(constraint.kernel.width))
    return z, replace(constraint, z=z, value=z, error=1.0, covariance=None, kernel=kernel)


def _start_fit_and_band(
    ax: Any, x: Array, measure: Callable[[Model], Array], fit: Fit, chain: Chain | None
) -> Array:
    fitted = measure(fit.model)
    ax.plot(x, measure(fit.start), **style.START)
    ax.plot(x, fitted, **style.FIT)
    if chain is not None:
        stride = 1 + (chain["z"][..., 0].size - 1) // _MOST_MODELS
        curves = [measure(model) for model in itertools.islice(chain.models(), 0, None, stride)]
        ax.fill_between(x, *np.percentile(curves, [16, 84], axis=0), **style.BAND)
    return fitted


def _finish(ax: Any, legend: bool) -> Figure:
    if legend:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax.get_figure(root=True)


def draw_data(ax: Any, data: Observations, index: int) -> None:
    """One constraint's points, on labelled axes whose range suits them."""
    constraint = data[index]
    histogram = isinstance(constraint, VelocityHistogram)
    x, value, error = (
        curve_of(constraint)[0] if histogram else constraint.z,
        constraint.value,
        constraint.error,
    )
    ax.errorbar(x, value, error, **style.DATA)
    ax.set_xlabel(style.label("vz" if histogram else "height", data))
    ax.set_ylabel(style.value_label(constraint, data))
    low, high = np.min(value - error), np.max(value + error)
    if not constraint.per_star and value.min() > 0:
        ax.set(yscale="log", ylim=(value.min() / 2.5, high * 2))
    else:
        ax.set_ylim(low - (high - low) / 3, high + (high - low) / 2)


@styled
def profile(fit: Fit, chain: Chain | None = None, *, index: int = 0, ax: Any = None) -> Figure:
    """The constraint `fit.data[index]`, with the starting and the fitted model."""
    own, ax = ax is None, style.axes(ax)
    x, curve = curve_of(fit.data[index])
    _start_fit_and_band(ax, x, lambda model: seen(model, curve, 16), fit, chain)
    draw_data(ax, fit.data, index)
    return _finish(ax, own)


@styled
def residuals(fit: Fit, *, ax: Any = None) -> Figure:
    """(data - model) / error against height."""
    ax = style.axes(ax)
    ax.axhspan(-1, 1, color="0.9", label="±1 error")
    ax.axhline(0, color="0.5", linewidth=0.8)
    pieces = zip(fit.data, fit.data.split(fit.residuals), itertools.cycle("os^Dv"))
    for constraint, residual, marker in pieces:
        ax.plot(constraint.z, residual, marker, label=constraint.label)
    ax.set(xlabel=style.label("height", fit.data), ylabel="(data − model) / error")
    return _finish(ax, True)


@styled
def weights(fit: Fit, chain: Chain | None = None, *, truth: Truth = None, ax: Any = None) -> Figure:
    """Each particle's weight, summed over populations, against its fitted orbit's height."""
    own, ax = ax is None, style.axes(ax)
    zmax = fit.model.particles.zmax(fit.model.snapshot_potential)
    order = np.argsort(zmax)[:: 1 + zmax.size // 3000]
    x, fitted = zmax[order], fit.model.particles.rows.sum(axis=0)[order]
    # Neighbouring orbits share a point of each curve, since their own values are noisy.
    groups = np.array_split(np.arange(x.size), min(120, x.size))
    centres = [x[group].mean() for group in groups]
    if fit.method == "m2m":  # the other solver makes new particles
        ax.plot(x, fit.start.particles.rows.sum(axis=0)[order], **style.START)
    ax.plot(x, fitted, ".", markersize=2.5, **style.FIT)
    if chain is not None:
        drawn = chain["w"][..., order].reshape(*chain["w"].shape[:2], -1, order.size).sum(axis=2)
        band = np.array([np.percentile(drawn[..., group], [16, 84]) for group in groups])
        ax.fill_between(centres, *band.T, **style.BAND)
    if truth and "weights" in truth:
        true = np.asarray(truth["weights"])[order]
        ax.plot(centres, [np.median(true[group]) for group in groups], **style.TRUTH)
    ax.set(yscale="log", ylim=(max(fitted.min() / 3, fitted.max() / 1e5), fitted.max() * 4))
    ax.set(xlabel=style.label("zmax", fit.data), ylabel="weight")
    return _finish(ax, own)


@styled
def velocities(
    fit: Fit,
    chain: Chain | None = None,
    *,
    truth: Truth = None,
    within: float | None = None,
    ax: Any = None,
) -> Figure:
    """The distribution of velocities at all heights, or `within` a distance of the Sun."""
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
    x = curve_of(bins)[0]
    fitted = _start_fit_and_band(
        ax, x, lambda model: seen(replace(model, vsun=0.0), bins, 16) / np.diff(edges), fit, chain
    )
    if truth and "sigma" in truth:
        gaussian = np.exp(-((x / truth["sigma"]) ** 2) / 2) / (np.sqrt(2 * np.pi) * truth["sigma"])
        ax.plot(x, gaussian, **style.TRUTH)
    ax.set(
        yscale="log",
        ylim=(fitted.max() / 3e3, fitted.max() * 2),
        xlabel=style.label("vz", fit.data),
    )
    ax.set_ylabel("$p(v_z)$" + ("" if within is None else rf" for $|\tilde z| < {reach:g}$"))
    return _finish(ax, own)


@styled
def history(fit: Fit, name: str = "chi2", *, truth: Truth = None, ax: Any = None) -> Figure:
    """How "chi2", a free parameter or a few "weights" changed during the fit."""
    checks.known("history", [name], [key for key in fit.history if key != "time"])
    own, ax = ax is None, style.axes(ax)
    look = {"linewidth": 1} if name == "weights" else style.FIT | {"linewidth": 1}
    ax.plot(fit.history["time"], fit.history[name], **look)
    if name in ("chi2", "weights"):
        ax.set_yscale("log")
    elif truth and name in truth:
        ax.axhline(truth[name], **style.TRUTH)
    ax.set_xlabel(style.label("time", fit.data) if fit.method == "m2m" else "iteration")
    ax.set_ylabel("a few weights" if name == "weights" else style.label(name, fit.data))
    return _finish(ax, own and name != "weights")
