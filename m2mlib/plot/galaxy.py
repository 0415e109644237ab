"""The panels of a galaxy. `panels.GeometryPanels` describes the functions that others call."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..checks import Array
from ..galaxy.distribution import fraction_in_map
from ..galaxy.maps import Maps
from ..model.model import Model
from ..model.observations import Observations
from ..results.chain import Chain
from ..results.fit import Fit
from . import style
from .style import Truth

_LABELS = {
    "v": "$V$ (km s$^{-1}$)",
    "sigma": r"$\sigma$ (km s$^{-1}$)",
    "h3": "$h_3$",
    "h4": "$h_4$",
}
_SMALL_DATA: style.Style = style.DATA | {"markersize": 2, "elinewidth": 0.4}
_SHOWN = 0.98  # the share of a map's bins that its colours cover
_LARGEST_RESIDUAL = 4.0  # in errors
# The borders in circularity between the usual families of orbits (Zhu et al. 2018).
_FAMILIES = {"counter-rotating": -1.0, "hot": -0.25, "warm": 0.25, "cold": 0.8}


def maps(fit: Fit) -> Figure:
    """A row for each quantity, with the data, the model and the residuals."""
    kinematics, on_sky, _ = Maps.of(fit.data)
    bins, extent = on_sky.bins.on_the_sky()
    height = np.clip(3.0 * extent[3] / extent[1], 1.4, 3.2)
    size = 11.5, height * len(kinematics) + 0.8
    figure, axes = plt.subplots(len(kinematics), 3, figsize=size, sharex=True, sharey=True)
    predicted, residuals = fit.data.split(fit.predicted), fit.data.split(fit.residuals)
    for k, (c, row) in enumerate(zip(kinematics, axes, strict=False)):
        centre = {"v": fit.details["systemic_velocity"].item()}.get(c.quantity, 0.0)
        if c.quantity == "sigma":
            colours = "magma", *np.quantile(c.value, [1 - _SHOWN, _SHOWN])
        else:
            reach = np.quantile(np.abs(c.value - centre), _SHOWN)
            colours = "RdBu_r", centre - reach, centre + reach
        of_residuals = "PuOr_r", -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL
        panels = (c.value, colours), (predicted[k], colours), (residuals[k], of_residuals)
        for ax, (values, (cmap, low, high)) in zip(row, panels, strict=True):
            in_bins = np.full(len(on_sky) + 1, np.nan)  # the last entry is for the sky outside them
            in_bins[c.bin] = values
            image = in_bins[bins.T]
            ax.imshow(image, cmap, vmin=low, vmax=high, origin="lower", extent=extent)
        figure.colorbar(row[1].images[0], ax=row[1], label=_LABELS[c.quantity], extend="both")
        figure.colorbar(row[2].images[0], ax=row[2], label="errors", extend="both")
        row[0].set_ylabel("minor axis (arcsec)")
    for top, bottom, title in zip(
        axes[0], axes[-1], ("data", "model", "data − model"), strict=True
    ):
        top.set_title(title)
        bottom.set_xlabel("major axis (arcsec)")
    return figure


def abscissa(c: Any, data: Observations) -> tuple[Array, str, str]:
    """Where a constraint's points are drawn, and the label and scale of that axis."""
    return c.R, "radius (arcsec)", "log"


def profile(ax: Axes, fit: Fit, chain: Chain | None, index: int) -> None:
    """One constraint's points against radius, each with the model's value there."""
    c = fit.data[index]
    x, label, scale = abscissa(c, fit.data)
    ax.errorbar(x, c.value, c.error, **_SMALL_DATA)
    ax.plot(x, fit.data.split(fit.predicted)[index], "x", zorder=6, **style.FIT)
    ax.set(xscale=scale, xlabel=label, ylabel=_LABELS.get(c.name, c.name))
    style.number_short_log_axis(ax.xaxis)


def weights(ax: Axes, fit: Fit, chain: Chain | None, truth: Truth) -> None:
    """The fraction of the map's light at each circularity, for the orbits of each size."""
    particles, (_, on_sky, _) = fit.model.particles, Maps.of(fit.data)
    w = particles.w if chain is None else chain["w"].mean(axis=(0, 1))
    w = w * fraction_in_map(fit.model, fit.data, fit.predicted)  # the rest follows the prior
    size, circularity = particles.labels(fit.model.potential)
    circularity *= np.copysign(1, w @ circularity)  # the galaxy's own rotation counts as positive
    sizes = np.geomspace(on_sky.bins.resolution, on_sky.bins.reach, 13)
    edges = np.linspace(-1, 1, 17)
    arcsec = size / on_sky.light.kpc_per_arcsec
    light, *_ = np.histogram2d(circularity, arcsec, [edges, sizes], weights=w)
    mesh = ax.pcolormesh(sizes, edges, light / light.sum(axis=0), cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="fraction of the map's light at that size")
    for name, border in _FAMILIES.items():
        ax.axhline(border, color="0.3", linestyle=":", linewidth=0.8)
        ax.text(0.01, border + 0.03, name, transform=ax.get_yaxis_transform())
    ax.set(xscale="log", xlabel="size of the orbit (arcsec)")
    ax.set_ylabel(r"circularity, $L_z / L_\mathrm{circular}$")
    style.number_short_log_axis(ax.xaxis)


def velocities(
    ax: Axes | None, fit: Fit, chain: Chain | None, truth: Truth, within: float | None
) -> Figure:
    """A galaxy has no one distribution of velocities to draw."""
    raise ValueError("A galaxy's velocities differ from bin to bin. Draw them with plot.maps.")


def profile_radii(fit: Fit) -> style.ProfileRadii:
    """Radii in kpc from the resolution of the map to its edge."""
    measured = Maps.of(fit.data)
    resolution = measured.bins.resolution * measured.light.kpc_per_arcsec
    return style.ProfileRadii(np.geomspace(resolution, measured.edge, 40), measured.edge)


def orbit_sizes(model: Model) -> tuple[Array, str]:
    """The size of each particle's orbit, and the name of that quantity."""
    return model.particles.labels(model.potential)[0], "orbit"


def data_panels(data: Observations) -> list[list[int]]:
    """A panel for each map of the kinematics."""
    return [[k] for k in range(len(Maps.of(data).kinematics))]


def summary(
    columns: list[SubFigure], fit: Fit, chain: Chain | None, truth: Truth, within: float | None
) -> None:
    """Draw the kinematics in the first column, and four radial profiles in the second."""
    for index, ax in enumerate(columns[0].subplots(len(data_panels(fit.data)), sharex=True)):
        profile(ax, fit, chain, index)
        ax.label_outer()
    names = "mass", "circular_speed", "dark_share", "anisotropy"
    panels = dict(zip(names, columns[1].subplots(len(names), sharex=True), strict=True))
    style.draw_radial_profiles(panels, profile_radii(fit), fit, chain, truth, population=0)
    for ax in panels.values():
        ax.label_outer()
