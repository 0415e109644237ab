"""The panels of a sphere."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..paper.optimiser import Optimiser, Settings
from ..paper.orbits import time_step
from ..results.chain import Chain
from ..results.fit import Fit
from ..sphere import star_results
from ..sphere.constraints import MeanV2, VelocityHistogram
from ..sphere.counts import StarCounts, VelocityCounts
from . import style
from .style import Truth, finish, some_models

_LOOKS = 32
_SHOWN_DISPERSIONS = 7  # on either side of the systemic velocity, so that the foreground shows too


def _seen(model: Model, data: Observations) -> Array:
    return Optimiser(model, data, Settings()).observe(_LOOKS, 4 * time_step(model)).predicted


def _draws(fit: Fit, chain: Chain | None) -> list[Any]:
    """For each constraint, the draws' predictions as (points, draws), or None."""
    if chain is None:
        return [None] * len(fit.data)
    if "predicted" in chain.moments:
        return fit.data.split(chain.moments["predicted"].reshape(-1, fit.data.size).T)
    return fit.data.split(np.array([_seen(model, fit.data) for model in some_models(chain)]).T)


def _speed_unit(c: Any, data: Observations) -> str:
    top, bottom = ("mas", "yr") if c.proper_motion else ("km", "s")
    power = c.power if c.power > 2 else 1
    unit = f" ({top}$^{{{power if power > 1 else ''}}}$ {bottom}$^{{-{power}}}$)"
    return unit * (data.physical or c.proper_motion)


def _compare(
    ax: Any, x: Array, value: Array, error: Array, fitted: Array, draws: Any, **look: Any
) -> None:
    order = np.argsort(x)
    ax.errorbar(x, value, error, **style.DATA | look)
    ax.plot(x[order], fitted[order], **style.FIT)
    if draws is not None:
        style.band(ax, x[order], draws[order].T)


def _counted_speeds(ax: Any, fit: Fit, index: int, draws: Any, within: float | None) -> None:
    """The inner stars, and a tenth of the outer ones, so that both shapes can be seen."""
    c, fitted = fit.data[index], fit.data.split(fit.predicted)[index]
    half = np.quantile(c.R, 0.5, weights=c.value, method="inverted_cdf")
    inner = (half if within is None else within) >= c.R
    low, column = np.unique_inverse(c.v_min)
    widths = np.diff(low, append=2 * low[-1] - low[-2] if low.size > 1 else c.v_max[0])
    parts = (inner, 1.0, "inner stars", "black"), (~inner, 0.1, "outer stars / 10", "white")
    for which, scale, name, face in parts[: 2 if within is None else 1]:
        if stars := c.value[which].sum():
            add = (column == np.arange(low.size)[:, None]) * which
            per_star, counts = scale / (stars * widths), add @ c.value
            band = None if draws is None else per_star[:, None] * (add @ draws)
            value, error, line = per_star * np.array(
                [np.where(counts, counts, np.nan), np.sqrt(counts), add @ fitted]
            )
            _compare(
                ax, low + widths / 2, value, error, line, band, label=name, markerfacecolor=face
            )
    ax.set(yscale="log", xlabel=rf"$|v_\mathrm{{{c.component}}}|$" + _speed_unit(c, fit.data))
    ax.set(ylabel="$p(|v|)$", ylim=(0.03 / (c.value.sum() * widths[-1]), 2 / low[-1] * 3))


def single_stars(ax: Any, fit: Fit, chain: Chain | None, index: int) -> None:
    """Velocity against radius, coloured by membership, with the model's band."""
    c: Any = fit.data[index]
    keys = [f"{name}_{index}" for name in ("membership", "systemic", "dispersion")]
    membership, systemic, dispersion = (fit.details[key] for key in keys)
    if chain is not None:
        membership, systemic, dispersion = (chain.moments[key].mean(axis=(0, 1)) for key in keys)
    R = np.geomspace(c.R.min(), c.R.max(), 60)
    width = star_results.dispersion_at(c, dispersion, R)
    ax.plot(R, systemic + 0 * R, **style.FIT | {"linewidth": 1})
    for multiple, shade in (2, "#FAE6D5"), (1, "#F2BF96"):
        look = {"color": shade, "label": rf"model, $\pm{multiple}\sigma$"}
        ax.fill_between(
            R, systemic - multiple * width, systemic + multiple * width, **style.BAND | look
        )

    ax.errorbar(c.R, c.value, c.error, fmt="none", ecolor="0.55", elinewidth=0.5, zorder=2)
    order, size = np.argsort(membership), np.clip(3000 / len(c), 4, 20)
    dots = ax.scatter(c.R[order], c.value[order], size, membership[order], vmin=0, vmax=1, zorder=3)
    dots.set(cmap="viridis_r", edgecolor="0.3", linewidth=0.3)
    ax.figure.colorbar(dots, ax=ax, label="probability of membership")
    typical_error = np.quantile(c.error, 0.8, weights=membership, method="inverted_cdf")
    reach = _SHOWN_DISPERSIONS * np.hypot(np.median(width), typical_error)
    ax.set(
        xscale="log", xlabel=style.label("R", fit.data), ylim=systemic + reach * np.array([-1, 1])
    )
    ax.set_ylabel(c.label + _speed_unit(c, fit.data))
    style.number_short_log_axis(ax.xaxis)


def _draw(ax: Any, fit: Fit, chain: Chain | None, index: int, draws: Any) -> None:
    if fit.data[index].individual:
        single_stars(ax, fit, chain, index)
        return
    c, fitted = fit.data[index], fit.data.split(fit.predicted)[index]
    value, error, unit = c.value, c.error, _speed_unit(c, fit.data)
    if isinstance(c, VelocityCounts):
        _counted_speeds(ax, fit, index, draws, None)
        return
    x, across, scale = abscissa(c, fit.data)
    ax.set(xscale=scale, xlabel=across, ylabel=c.label + unit * bool(c.power))
    if isinstance(c, MeanV2):
        value, fitted = np.sqrt(np.maximum([value, fitted], 0))
        error, draws = np.sqrt(value**2 + error) - value, None if draws is None else np.sqrt(draws)
        ax.set_ylabel(rf"$\sigma_\mathrm{{{c.component}}}$" + unit)
    elif isinstance(c, StarCounts):
        value, error, fitted = np.array([np.where(value, value, np.nan), error, fitted]) / c.areas
        draws = None if draws is None else draws / c.areas[:, None]
        ax.set_ylabel("stars in a unit of area")
    if not c.per_star:
        ax.set_yscale("log")
    _compare(ax, x, value, error, fitted, draws)
    style.number_short_log_axis(ax.xaxis)


def profile(fit: Fit, chain: Chain | None, index: int, ax: Any) -> Figure:
    """See `plot.profile`."""
    own, ax = ax is None, style.axes(ax)
    _draw(ax, fit, chain, index, _draws(fit, chain)[index])
    return finish(ax, own)


def abscissa(c: Any, data: Observations) -> tuple[Array, str, str]:
    """Where a constraint's points are drawn, and the label and scale of that axis."""
    if isinstance(c, VelocityHistogram):
        across = rf"$v_\mathrm{{{c.component}}}$" + _speed_unit(c, data)
        return c.centres, across, "linear"
    return c.R, "projected radius, $R$ (arcmin)" if c.angular else style.label("R", data), "log"


def weights(fit: Fit, chain: Chain | None, truth: Truth, ax: Any) -> Figure:
    """See `plot.weights`."""
    ax, particles = style.axes(ax), fit.model.particles
    w = particles.rows.sum(axis=0) / (1.0 if fit.at_mode else fit.start.particles.rows.sum(axis=0))
    some = slice(None, None, 1 + w.size // style.MOST_DOTS)
    size, eta = (x[some] for x in particles.labels(fit.model.snapshot_potential))
    dots = ax.scatter(size, w[some], c=eta, s=4, vmin=0, vmax=1)
    ax.figure.colorbar(dots, ax=ax, label=r"$L / L_\mathrm{circular}$")
    ax.set(xscale="log", yscale="log", xlabel=style.label("orbit", fit.data))
    ax.set(ylabel="weight" if fit.at_mode else "weight / its first")
    ax.set_ylim(max(w.min() / 2, np.median(w) / 1e4), 2 * w.max())
    return finish(ax, False)


def velocities(
    fit: Fit, chain: Chain | None, truth: Truth, within: float | None, ax: Any
) -> Figure:
    """See `plot.velocities`."""
    within = None if within is None else checks.positive("within", within, checks.LENGTH)
    counted = [k for k, c in enumerate(fit.data) if isinstance(c, VelocityCounts)]
    draws = _draws(fit, chain if counted else None)
    own = ax is None
    if own and len(counted) > 1:
        _, axes = plt.subplots(1, len(counted), figsize=(4 * len(counted) + 1.5, 3.6))
    else:
        axes = [style.axes(ax)]
    for index, panel in zip(counted, axes, strict=False):
        _counted_speeds(panel, fit, index, draws[index], within)
    if not counted:
        particles = fit.model.particles
        edges = np.linspace(-4, 4, 33) * particles.dispersion
        ring, everyone = (0, within or 2 * particles.radius.max()), np.ones(len(particles.rows))
        bins = VelocityHistogram(edges, edges[1:], 1.0, R_range=ring, population=everyone)
        seen = _seen(fit.model, Observations([bins])) / np.diff(edges)
        axes[0].plot(bins.centres, seen, **style.FIT)
        for k, c in enumerate(fit.data):
            if c.individual and c.component == "los":
                members = fit.details[f"membership_{k}"] * np.less_equal(c.R, ring[1])
                offsets, look = (
                    c.value - fit.details[f"systemic_{k}"],
                    {"histtype": "step", "color": "black"},
                )
                label = "members, with their errors"
                axes[0].hist(
                    offsets, 1.5 * edges[::2], weights=members, density=True, label=label, **look
                )
        axes[0].set(xlabel=r"$v_\mathrm{los}$" + _speed_unit(bins, fit.data), ylabel="$p(v)$")
    return finish(axes[-1], own)


def _radii(fit: Fit) -> Array:
    """Over the range of the data, without the few stars at either end."""
    particles = fit.model.particles
    seen = fit.data.coordinate * fit.data[0].scales(fit.model.distance)[0]
    w = particles.rows.sum(axis=0)
    inner, outer = np.quantile(particles.radius, [0.003, 0.98], weights=w, method="inverted_cdf")
    return np.geomspace(max(inner, seen.min() / 2), min(outer, 2 * seen.max()), 40)


def _draw_radial(
    ax: Any, fit: Fit, r: Array, name: str, curves: tuple[Any, Any], truth: Truth
) -> None:
    fitted, drawn = curves
    checks.known("quantity", [name], fitted)
    ax.plot(r, fitted[name], **style.FIT)
    if drawn:
        ax.fill_between(r, *drawn[name].interval(0.68), **style.BAND)
        wide = {"color": "0.9", "label": "95% of draws", "zorder": -1}
        ax.fill_between(r, *drawn[name].interval(0.95), **style.BAND | wide)
    if truth and name in truth:
        ax.plot(r, truth[name](r) + 0 * r, **style.TRUTH)
    ax.set(xscale="log", xlabel=style.label("r", fit.data), ylabel=style.label(name, fit.data))
    style.number_short_log_axis(ax.xaxis)
    if name == "anisotropy":
        ax.set_ylim(min(max(ax.get_ylim()[0], -3), -0.5), 1)
    elif "dispersion" not in name:
        ax.set_yscale("log")


def _curves(fit: Fit, chain: Chain | None, r: Array, population: int) -> tuple[Any, Any]:
    drawn = None if chain is None else chain.profiles(r, population=population)
    return fit.model.profiles(r, population=population), drawn


def radial_profile(
    fit: Fit, chain: Chain | None, quantity: str, truth: Truth, population: int, ax: Any
) -> Figure:
    """See `plot.radial_profile`."""
    own, ax, r = ax is None, style.axes(ax), _radii(fit)
    _draw_radial(ax, fit, r, quantity, _curves(fit, chain, r, population), truth)
    return finish(ax, own)


def orbit_sizes(model: Model) -> tuple[Array, str]:
    """Each particle's, and the quantity's name."""
    return model.particles.labels(model.snapshot_potential)[0], "orbit"


def _panels(data: Observations) -> list[list[int]]:
    """The constraints that share each panel: profiles of one quantity, from several sources."""
    groups: dict[Any, list[int]] = {}
    for k, c in enumerate(data):
        alone = c.individual or isinstance(c, VelocityCounts | VelocityHistogram)
        groups.setdefault(k if alone else (c.name, str(c.population)), []).append(k)
    return list(groups.values())


def rows(data: Observations) -> int:
    """How many panels a summary gives to the data."""
    return len(_panels(data))


def summarise(
    fit: Fit, chain: Chain | None, truth: Truth, within: float | None, left: Any, middle: Any
) -> None:
    """Draw the data in the subfigure `left`, and the profiles in `middle`."""
    groups, draws, r = _panels(fit.data), _draws(fit, chain), _radii(fit)
    for group, ax in zip(groups, left.subplots(len(groups), squeeze=False)[:, 0], strict=True):
        for index in group:
            _draw(ax, fit, chain, index, draws[index])
    curves = _curves(fit, chain, r, 0)
    for name, ax in zip(
        ("density", "mass", "anisotropy"), middle.subplots(3, sharex=True), strict=True
    ):
        _draw_radial(ax, fit, r, name, curves, truth)
        ax.label_outer()
