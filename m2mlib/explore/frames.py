"""`playback`: the first few periods of a fit, frame by frame."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..disc.orbits import Particles
from ..model.model import Model
from ..model.observations import Observations
from ..paper.fit import check_reach, weight_rate
from ..paper.optimiser import Optimiser, Settings
from ..paper.orbits import time_step
from ..plot import disc, style
from ..plot.figures import shared_legend
from .explorer import Explorer, Player
from .live import small_model

FRAMES, STEPS_PER_FRAME = 100, 4
_SPEED_UP = 2  # times the rate that a fit would choose, so that a few periods show the whole change
_TOO_HOT = 1.7  # the default start's dispersion, over that of the hottest population
_WEDGE = 0.3  # its half-angle, in radians
_LARGEST_DOT = 25  # the area of a heavy particle, in square points


def _unfitted(guess: Model) -> Model:
    """Particles of equal weight that are too hot, so that there is something to watch."""
    rows = guess.particles.rows
    sigma = max(guess.with_weights(row).particles.dispersion for row in rows)
    count = len(guess.particles)
    hot = Particles.isothermal(count, sigma=_TOO_HOT * sigma, potential=guess.potential, rng=0)
    w = np.outer(rows.sum(axis=1), hot.w)
    return guess.with_particles(hot.z, hot.vz, w.reshape(guess.particles.w.shape))


def _fitted_frames(start: Model, data: Observations) -> tuple[list[Model], float]:
    """The model at each frame, and the periods between two frames."""
    check_reach(start, data)
    timing = Settings(dt=time_step(start))
    optimiser, frames = Optimiser(start, data, timing), [start]
    for _ in range(FRAMES):
        optimiser.configure(replace(timing, eps=_SPEED_UP * weight_rate(optimiser, timing)[0]))
        optimiser.run(STEPS_PER_FRAME)
        frames.append(optimiser.model())
    return frames, STEPS_PER_FRAME * timing.dt / start.period


def _shade_kernels(ax: Any, data: Observations, zsun: float, top: float, fastest: float) -> None:
    """Each height is as dark as the kernel that sees it best."""
    z = np.linspace(-top, top, 800)[:, None] - zsun
    seen = np.hstack([c.kernel(z, c.z) / c.kernel(c.z, c.z) for c in data]).max(axis=1)
    extent = -top, top, -fastest, fastest
    ax.imshow(seen[None] ** 2, "Blues", vmin=0, vmax=3, extent=extent, aspect="auto")
    ax.fill([], [], color="#abd0e6", label="kernels")


def playback(data: Observations, *, model: Model | None = None) -> Explorer:
    """Animate the first few orbital periods of a made-to-measure fit to a disc.

    The left panel shows the particles circling in the plane of height and vertical velocity, each
    with an area in proportion to its weight. A weight changes while its particle crosses a kernel,
    which is the shaded range of heights that a data point measures. The particles that start in one
    wedge of the plane are coloured, so that you can follow them. The right panel shows the model
    approaching the first constraint. A button plays the frames, and a slider picks one.

    Parameters
    ----------
    data : Observations
        The measurements of a disc, such as `datasets.paper_mock()` or your own.
    model : Model, optional
        The model that the fit starts from. For speed, at most 4,000 of its particles are used. The
        default has 2,000 particles of equal weight, whose velocity dispersion is too high for the
        data, so that there is a change to watch.

    Returns
    -------
    Explorer
        An object that shows the controls and the figure when it ends a Jupyter cell. Where widgets
        cannot run, it shows a still picture.

    Raises
    ------
    ValueError
        If the data are not of a disc.
    """
    start = small_model(data, model)
    start = _unfitted(start) if model is None else start
    frames, periods_per_frame = _fitted_frames(start, data)
    x, curve = disc.curve_of(data[0])
    first = disc.mean_prediction(start, curve)
    top, fastest = (1.1 * np.abs(each).max() for each in (start.particles.z, start.particles.vz))
    wedge = np.abs(np.arctan2(start.particles.vz / fastest, start.particles.z / top)) < _WEDGE
    heavy = max(np.quantile(frame.particles.rows.sum(axis=0), 0.99) for frame in frames)

    def draw(figure: Figure, frame: int) -> str:
        plane, profile = figure.subplots(1, 2)
        now = frames[checks.count("frame", frame, least=0, most=FRAMES)]
        z, vz, w = now.particles.z, now.particles.vz, now.particles.rows.sum(axis=0)
        _shade_kernels(plane, data, start.zsun, top, fastest)
        area, look = _LARGEST_DOT * w / heavy, {"alpha": 0.7, "linewidths": 0}
        for part, colour, text in (
            (~wedge, "0.3", "area ∝ weight"),
            (wedge, "#009E73", "marked particles"),
        ):
            plane.scatter(z[part], vz[part], area[part], colour, **look)
            plane.scatter([], [], _LARGEST_DOT, colour, label=text, **look)
        plane.set(xlabel=style.label("z", data), ylabel=style.label("vz", data))
        plane.set(xlim=(-top, top), ylim=(-fastest, fastest))
        profile.plot(x, first, **style.START)
        disc.draw_data(profile, data, 0)  # before the curve that moves, so that the axes keep still
        profile.plot(x, disc.mean_prediction(now, curve), **style.FIT | {"label": "now"})
        profile.minorticks_off()
        shared_legend(figure, loc="upper center")
        chi2 = data.chi2(now.predict(data))
        return f"After {frame * periods_per_frame:.2f} periods, χ² = {chi2:.2f}"

    return Player(draw, FRAMES)
