"""The panels of a sphere. `panels.GeometryPanels` describes the functions that others call."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .. import checks
from ..checks import Array
from ..model.model import Model
from ..model.observations import Observations
from ..paper.optimiser import Optimiser
from ..paper.orbits import time_step
from ..results.chain import Chain
from ..results.fit import Fit
from ..sphere import star_likelihood
from ..sphere.constraints import Constraint, MeanV2, VelocityHistogram
from ..sphere.counts import StarCounts, VelocityCounts
from ..sphere.scales import outermost_velocity
from . import style
from .style import Style, Truth, finish, some_models

_SNAPSHOTS = 32
_SHOWN_DISPERSIONS = 7  # on either side of the systemic velocity, so that the foreground shows too
_MEMBERS: Style = {"histtype": "step", "color": "black", "label": "members, as measured"}


def _mean_prediction(model: Model, data: Observations) -> Array:
    """The prediction, averaged over snapshots that are four time steps apart."""
    return Optimiser(model, data).observe(_SNAPSHOTS, 4 * time_step(model)).predicted


def _drawn_predictions(fit: Fit, chain: Chain | None) -> list[Any]:
    """For each constraint, the draws' predictions as (points, draws), or None without a chain."""
    if chain is None:
        return [None] * len(fit.data)
    if "predicted" in chain.moments:
        return fit.data.split(chain.moments["predicted"].reshape(-1, fit.data.size).T)
    return fit.data.split(np.array([_mean_prediction(m, fit.data) for m in some_models(chain)]).T)


def _velocity_unit(c: Constraint, data: Observations) -> str:
    """The unit for an axis label, in brackets. A second moment is drawn as its square root."""
    if not (data.physical or c.proper_motion):
        return ""
    length, time = ("mas", "yr") if c.proper_motion else ("km", "s")
    power = c.power if c.power > 2 else 1
    return f" ({length}$^{{{power if power > 1 else ''}}}$ {time}$^{{-{power}}}$)"


def _draw_data_and_model(
    ax: Axes, x: Array, value: Array, error: Array, fitted: Array, draws: Array | None, **dots: Any
) -> None:
    """Error bars whose style `dots` may alter, the fitted curve, and a band for any `draws`."""
    order = np.argsort(x)
    ax.errorbar(x, value, error, **style.DATA | dots)
    ax.plot(x[order], fitted[order], **style.FIT)
    if draws is not None:
        style.band(ax, x[order], draws[order].T)


def _draw_speed_counts(
    ax: Axes, fit: Fit, index: int, draws: Array | None, within: float | None
) -> None:
    """p(|v|) = count / (stars × bin width), from a `VelocityCounts` summed over its rings.

    The rings `within` a radius are drawn. Without that radius, the inner half of the stars is
    drawn, and the outer half ten times lower, so that both shapes can be seen.
    """
    c, fitted = fit.data[index], fit.data.split(fit.predicted)[index]
    median_radius = np.quantile(c.R, 0.5, weights=c.value, method="inverted_cdf")
    inner = (median_radius if within is None else within) >= c.R
    low, speed_bin = np.unique_inverse(c.v_min)
    widths = np.diff(low, append=2 * low[-1] - low[-2] if low.size > 1 else c.v_max[0])
    groups = [(inner, 1.0, {"label": "inner stars", "markerfacecolor": "black"})]
    if within is None:
        groups.append(
            (~inner, 0.1, {"label": "outer stars, divided by 10", "markerfacecolor": "white"})
        )
    for in_group, scale, dots in groups:
        if stars := c.value[in_group].sum():
            sum_rings = (speed_bin == np.arange(low.size)[:, None]) & in_group  # (bins, points)
            counts = sum_rings @ c.value
            norm = scale / (stars * widths)
            value, error = norm * np.where(counts, counts, np.nan), norm * np.sqrt(counts)
            curve = norm * (sum_rings @ fitted)
            band = None if draws is None else norm[:, None] * (sum_rings @ draws)
            _draw_data_and_model(ax, low + widths / 2, value, error, curve, band, **dots)
    ax.set(yscale="log", xlabel=rf"$|v_\mathrm{{{c.component}}}|$" + _velocity_unit(c, fit.data))
    ax.set(ylabel="$p(|v|)$", ylim=(0.03 / (c.value.sum() * widths[-1]), 2 / low[-1] * 3))


def membership(ax: Axes, fit: Fit, chain: Chain | None, index: int) -> None:
    """The single stars of `fit.data[index]`, coloured by membership, over the model's bands."""
    c = fit.data[index]
    keys = [f"{name}_{index}" for name in ("membership", "systemic", "dispersion")]
    p_member, systemic, dispersion = (
        fit.details[key] if chain is None else chain.moments[key].mean(axis=(0, 1)) for key in keys
    )
    R = np.geomspace(c.R.min(), c.R.max(), 60)
    sigma = star_likelihood.dispersion_at(c, dispersion, R)
    ax.plot(R, np.full(R.size, systemic), linewidth=1, **style.FIT)
    for n, colour in (2, "#FAE6D5"), (1, "#F2BF96"):
        band_style: Style = style.BAND | {"color": colour, "label": rf"model, $\pm{n}\sigma$"}
        ax.fill_between(R, systemic - n * sigma, systemic + n * sigma, **band_style)

    ax.errorbar(c.R, c.value, c.error, fmt="none", ecolor="0.55", elinewidth=0.5, zorder=2)
    order = np.argsort(p_member)  # members are drawn last, on top
    size = np.clip(3000 / len(c), 4, 20)
    dots = ax.scatter(c.R[order], c.value[order], size, p_member[order], vmin=0, vmax=1, zorder=3)
    dots.set(cmap="viridis_r", edgecolor="0.3", linewidth=0.3)
    ax.figure.colorbar(dots, ax=ax, label="probability of membership")
    typical_error = np.quantile(c.error, 0.8, weights=p_member, method="inverted_cdf")
    reach = _SHOWN_DISPERSIONS * np.hypot(np.median(sigma), typical_error)
    ax.set(xscale="log", xlabel=style.label("R", fit.data))
    ax.set(ylim=(systemic - reach, systemic + reach), ylabel=c.label + _velocity_unit(c, fit.data))
    style.number_short_log_axis(ax.xaxis)


def _draw_binned(ax: Axes, fit: Fit, index: int, draws: Array | None, **dots: Any) -> None:
    """A profile or a histogram. ⟨v²⟩ is drawn as a dispersion, and counts as a surface density."""
    c = fit.data[index]
    value, error, fitted = c.value, c.error, fit.data.split(fit.predicted)[index]
    unit = _velocity_unit(c, fit.data) if c.power else ""
    x, x_label, x_scale = abscissa(c, fit.data)
    ax.set(xscale=x_scale, xlabel=x_label, ylabel=c.label + unit)
    if isinstance(c, MeanV2):
        value, fitted = np.sqrt(np.maximum([value, fitted], 0))
        error = np.sqrt(value**2 + error) - value
        draws = None if draws is None else np.sqrt(draws)
        ax.set_ylabel(rf"$\sigma_\mathrm{{{c.component}}}$" + unit)
    elif isinstance(c, StarCounts):
        value, error, fitted = np.array([np.where(value, value, np.nan), error, fitted]) / c.areas
        draws = None if draws is None else draws / c.areas[:, None]
        ax.set_ylabel("stars per unit area")
    if not c.per_star:
        ax.set_yscale("log")
    _draw_data_and_model(ax, x, value, error, fitted, draws, **dots)
    style.number_short_log_axis(ax.xaxis)


def profile(ax: Axes, fit: Fit, chain: Chain | None, index: int) -> None:
    """One constraint's points, with the fitted model."""
    _draw_constraint(ax, fit, chain, index, _drawn_predictions(fit, chain)[index])


def _draw_constraint(ax: Axes, fit: Fit, chain: Chain | None, index: int, draws: Any) -> None:
    """Draw `fit.data[index]` in the way that suits its kind, given its `_drawn_predictions`."""
    if fit.data[index].individual:
        membership(ax, fit, chain, index)
    elif isinstance(fit.data[index], VelocityCounts):
        _draw_speed_counts(ax, fit, index, draws, within=None)
    else:
        _draw_binned(ax, fit, index, draws)


def abscissa(c: Constraint, data: Observations) -> tuple[Array, str, str]:
    """Where a constraint's points are drawn, and the label and scale of that axis."""
    if isinstance(c, VelocityHistogram):
        return c.centres, rf"$v_\mathrm{{{c.component}}}$" + _velocity_unit(c, data), "linear"
    return c.R, "projected radius, $R$ (arcmin)" if c.angular else style.label("R", data), "log"


def weights(ax: Axes, fit: Fit, chain: Chain | None, truth: Truth) -> None:
    """Each weight, or after a fit by steps its ratio to its start, against the orbit's size."""
    particles = fit.model.particles
    w = particles.rows.sum(axis=0) / (1.0 if fit.at_mode else fit.start.particles.rows.sum(axis=0))
    shown = slice(None, None, 1 + w.size // style.MOST_DOTS)
    size, circularity = particles.labels(fit.model.snapshot_potential)
    dots = ax.scatter(size[shown], w[shown], c=circularity[shown], s=4, vmin=0, vmax=1)
    ax.figure.colorbar(dots, ax=ax, label=r"circularity, $L / L_\mathrm{circular}$")
    ax.set(xscale="log", yscale="log", xlabel=style.label("orbit", fit.data))
    ax.set(ylabel="weight" if fit.at_mode else "weight / starting weight")
    ax.set_ylim(max(w.min() / 2, np.median(w) / 1e4), 2 * w.max())


def _draw_line_of_sight(ax: Axes, fit: Fit, within: float | None) -> None:
    """The model's p(v_los) `within` a projected radius, and the histogram of any single stars."""
    particles = fit.model.particles
    edges = np.linspace(-4, 4, 33) * particles.dispersion
    radius = within or 2 * particles.radius.max()
    everyone = np.ones(len(particles.rows))
    bins = VelocityHistogram(edges, edges[1:], 1.0, R_range=(0, radius), population=everyone)
    fractions = _mean_prediction(fit.model, Observations([bins]))
    ax.plot(bins.centres, fractions / np.diff(edges), **style.FIT)
    for k, c in enumerate(fit.data):
        if c.individual and c.component == "los":
            members = fit.details[f"membership_{k}"] * np.less_equal(c.R, radius)
            v = c.value - fit.details[f"systemic_{k}"]
            ax.hist(v, 1.5 * edges[::2], weights=members, density=True, **_MEMBERS)
    ax.set(xlabel=r"$v_\mathrm{los}$" + _velocity_unit(bins, fit.data), ylabel="$p(v)$")


def velocities(
    ax: Axes | None, fit: Fit, chain: Chain | None, truth: Truth, within: float | None
) -> Figure:
    """A panel for each set of counted speeds, or else the line-of-sight velocities."""
    within = None if within is None else checks.positive("within", within, checks.LENGTH)
    counted = [k for k, c in enumerate(fit.data) if isinstance(c, VelocityCounts)]
    draws = _drawn_predictions(fit, chain if counted else None)
    if ax is None and len(counted) > 1:
        _, panels = plt.subplots(1, len(counted), figsize=(4 * len(counted) + 1.5, 3.6))
    else:
        panels = [style.axes(ax)]
    for index, panel in zip(counted, panels, strict=False):
        _draw_speed_counts(panel, fit, index, draws[index], within)
    if not counted:
        _draw_line_of_sight(panels[0], fit, within)
    return finish(panels[-1], legend=ax is None)


def profile_radii(fit: Fit) -> style.ProfileRadii:
    """Radii that span the range of the data, without the few stars at either end."""
    particles = fit.model.particles
    R = fit.data.coordinate * fit.data[0].scales(fit.model.distance)[0]
    w = particles.rows.sum(axis=0)
    inner, outer = np.quantile(particles.radius, [0.003, 0.98], weights=w, method="inverted_cdf")
    drawn = np.geomspace(max(inner, R.min() / 2), min(outer, 2 * R.max()), 40)
    return style.ProfileRadii(drawn, outermost_velocity(fit.data, fit.model.distance))


def orbit_sizes(model: Model) -> tuple[Array, str]:
    """The size of each particle's orbit, and the name of that quantity."""
    return model.particles.labels(model.snapshot_potential)[0], "orbit"


def data_panels(data: Observations) -> list[list[int]]:
    """The constraints that share each panel: profiles of one quantity, from several sources."""
    groups: dict[object, list[int]] = {}
    for k, c in enumerate(data):
        alone = c.individual or isinstance(c, VelocityCounts | VelocityHistogram)
        axes = c.name, str(c.population), c.angular, c.proper_motion  # the last two set the units
        groups.setdefault(k if alone else axes, []).append(k)
    return list(groups.values())


def summary(
    columns: list[SubFigure], fit: Fit, chain: Chain | None, truth: Truth, within: float | None
) -> None:
    """Draw the data in the first column, and three radial profiles in the second."""
    groups = data_panels(fit.data)
    draws = _drawn_predictions(fit, chain)
    for group, ax in zip(groups, columns[0].subplots(len(groups), squeeze=False).flat, strict=True):
        first, *others = group
        _draw_constraint(ax, fit, chain, first, draws[first])
        for place, index in enumerate(others, start=1):
            dots = {"fmt": style.marker(place), "markerfacecolor": "white", "label": None}
            _draw_binned(ax, fit, index, draws[index], **dots)
        style.name_data_sets(ax, fit.data, group)
    density, mass, anisotropy = columns[1].subplots(3, sharex=True)
    panels = {"density": density, "mass": mass, "anisotropy": anisotropy}
    style.draw_radial_profiles(panels, profile_radii(fit), fit, chain, truth, population=0)
    for ax in panels.values():
        ax.label_outer()
