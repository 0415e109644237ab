"""The explorers that rerun a fit: which controls each has, what it fits, and what it draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..disc.constraints import VelocityHistogram
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy
from ..paper.optimiser import DivergenceError
from ..paper.orbits import ParticleState, adiabatically_evolved
from ..plot import panels
from ..plot.figures import shared_legend
from ..results.fit import Fit
from .explorer import Control, Explorer
from .live import Live

_LESSON = (
    "The picture shows the fit just before it diverged. When a rate is too high, a step lands "
    "beyond the minimum of χ², on a steeper slope, and the next step overshoots further. Move the "
    "slider back."
)


def _rate(label: str, value: float, *, needs: str | None = None) -> Control:
    return Control(label, value, value / 1e3, value * 1e3, needs=needs)


def _draw_fit(figure: Figure, result: Fit, failure: DivergenceError | None, top_right: str) -> str:
    """Up to two constraints, the weights or a parameter's history, and the history of χ²."""
    axes = figure.subplots(2, 2)
    for index in range(min(2, len(result.data))):
        panels.profile(result, index=index, ax=axes[index, 0])
    axes[1, 0].set_visible(len(result.data) > 1)
    if top_right in result.settings["free"]:
        panels.history(result, top_right, ax=axes[0, 1])
    elif failure:
        panels.history(result, "weights", ax=axes[0, 1])
    else:
        panels.weights(result, ax=axes[0, 1])
    panels.history(result, ax=axes[1, 1])
    for ax in axes.flat:
        ax.minorticks_off()  # they take half of the drawing time
    shared_legend(figure, loc="upper center")
    if failure:
        return f"{str(failure).split(' by a factor')[0]}. {_LESSON}"
    ends = (
        f", {name} ends at {result.model.parameters[name]:.3g}" for name in result.settings["free"]
    )
    return f"χ² = {result.chi2:.2f} for {result.predicted.size} points{''.join(ends)}"


def weights(data: Observations, *, model: Model | None = None) -> Explorer:
    """Show sliders for the settings that control how a disc's weights are fitted.

    Each move reruns a made-to-measure fit of about a hundred orbital periods, and draws the first
    two constraints, the weights and the history of χ². The sliders are:

    - the rate ε at which the weights change. Too low a rate does not converge, and too high a rate
      diverges;
    - the strength μ of the entropy prior, which holds the weights near their starting values;
    - the number of particles;
    - the width of the kernel, which is the window over which the model is measured.

    Parameters
    ----------
    data : Observations
        The measurements of a disc, such as `datasets.paper_mock()` or your own.
    model : Model, optional
        The model that each fit starts from. For speed, at most 4,000 of its particles are used. By
        default it is guessed from `data`, with 2,000 particles.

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
    live = Live.tuned(data, model)
    start, settings = live.start, live.settings
    count, width = len(start.particles), float(np.median(data[0].kernel.width))
    balance = 1 / (settings.eps * start.period)  # the μ that acts within one period

    def draw(figure: Figure, eps: float, mu: float, particles: int, kernel_width: float) -> str:
        widened = (
            c
            if isinstance(c, VelocityHistogram)
            else replace(c, kernel=type(c.kernel)(c.kernel.width * kernel_width / width))
            for c in data
        )
        outcome = live.fit(
            ParticleState(start).model(most=particles),
            Observations(widened, physical=data.physical),
            eps=eps,
            weight_prior=Entropy(mu),
        )
        return _draw_fit(figure, *outcome, "weights")

    controls = {
        "eps": _rate("rate ε", settings.eps),
        "mu": Control("entropy strength μ", balance / 1e5, balance / 1e5, balance * 10),
        "particles": Control("particles", min(count, 1000), min(count, 20), count, "count"),
        "kernel_width": Control("kernel width", width, width / 6, width * 6),
    }
    return Explorer(draw, controls)


def zsun(data: Observations, *, model: Model | None = None) -> Explorer:
    """Show sliders for a fit of the Sun's height above the mid-plane of a disc.

    One slider sets the height at which the fit starts, and the other sets the rate at which the fit
    changes that height. Each move reruns a made-to-measure fit of about a hundred orbital periods,
    and draws the first two constraints and the histories of the height and of χ².

    Parameters
    ----------
    data : Observations
        The measurements of a disc, such as `datasets.paper_mock()` or your own.
    model : Model, optional
        The model that each fit starts from. For speed, at most 4,000 of its particles are used. By
        default it is guessed from `data`, with 2,000 particles.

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
    live = Live.tuned(data, model, "zsun")
    start, settings = live.start, live.settings
    span = float(np.abs(data.z).max() or np.max(data[0].kernel.reach)) * 0.75

    def draw(figure: Figure, zsun: float, rate: float) -> str:
        outcome = live.fit(replace(start, zsun=zsun), data, free={"zsun": rate})
        return _draw_fit(figure, *outcome, "zsun")

    height = Control("starting z☉", start.zsun, start.zsun - span, start.zsun + span, "linear")
    rate = settings.free["zsun"]
    return Explorer(
        draw, {"zsun": height, "rate": Control("rate of z☉", rate, rate / 1e4, rate * 1e4)}
    )


def potential(data: Observations, *, model: Model | None = None, name: str = "omega") -> Explorer:
    """Show sliders for a fit of one parameter of a disc's potential.

    One slider sets the assumed value of the parameter, from half to twice its value in `model`. A
    switch lets the fit change the parameter, at the rate that the second slider sets. Each move
    reruns a made-to-measure fit of about a hundred orbital periods.

    Parameters
    ----------
    data : Observations
        The measurements of a disc, such as `datasets.paper_mock()` or your own.
    model : Model, optional
        The model that each fit starts from. For speed, at most 4,000 of its particles are used. By
        default it is guessed from `data`, with 2,000 particles.
    name : str, default "omega"
        The parameter to vary, which is a key of `model.potential.parameters`. The default is the
        frequency ω of a `Harmonic` potential.

    Returns
    -------
    Explorer
        An object that shows the controls and the figure when it ends a Jupyter cell. Where widgets
        cannot run, it shows a still picture.

    Raises
    ------
    ValueError
        If the data are not of a disc, or the potential has no parameter `name`.
    """
    live = Live.tuned(data, model, name)
    start, settings = live.start, live.settings
    checks.known("parameter of the potential", [name], start.potential.parameters)
    first, symbol = start.parameters[name], {"omega": "ω"}.get(name, name)

    def draw(figure: Figure, value: float, free: bool, rate: float) -> str:
        outcome = live.fit(
            adiabatically_evolved(start, {name: value}), data, free={name: rate} if free else None
        )
        return _draw_fit(figure, *outcome, name)

    low, high = sorted([first / 2, first * 2 or 1])
    controls = {
        "value": Control(f"assumed {symbol}", first, low, high, "linear"),
        "rate": _rate(f"rate of {symbol}", settings.free[name], needs="free"),
        "free": Control(f"let the fit change {symbol}", False, kind="switch"),
    }
    return Explorer(draw, controls)
