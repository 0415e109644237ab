"""The explorers themselves: which controls each has, what it fits, and what it draws."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..disc.constraints import VelocityHistogram
from ..fitting.engine import Engine
from ..fitting.fitter import fit
from ..fitting.settings import Settings
from ..fitting.swarm import Swarm, carried
from ..fitting.tuning import weight_rate
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy
from ..plot import disc, panels, style
from ..plot.figures import shared_legend
from ..results.fit import Fit
from .explorer import Control, Explorer

LIVE_PARTICLES = 4000
LIVE_STEPS = 6500  # about a hundred periods
FRAMES = 100


@dataclass(frozen=True)
class _Live:
    """A model small enough to stay live, and the settings that suit it."""

    start: Model
    settings: Settings

    def fit(
        self,
        model: Model,
        data: Observations,
        *,
        eps: float | None = None,
        free: dict[str, float] | None = None,
        weight_prior: Entropy | None = None,
    ) -> Fit:
        settings = self.settings
        return fit(
            model,
            data,
            free=free,
            weight_prior=weight_prior,
            steps=settings.steps,
            dt=settings.dt,
            eps=eps or settings.eps,
            steady=settings.steady,
            progress=False,
        )


def _prepared(data: Observations, model: Model | None, *free: str) -> _Live:
    checks.instance("data", data, Observations, "datasets.paper_mock()")
    if data.geometry.name != "disc":
        raise ValueError("These explorers are for a disc. For a sphere, try explore.anisotropy.")
    model = Model.guess(data, n=2000, rng=0) if model is None else model
    checks.instance("model", model, Model, "Model.guess(data)")
    model = Swarm(model).model(most=LIVE_PARTICLES)
    tuned = fit(model, data, free=free, steps=LIVE_STEPS, progress=False)
    return _Live(model, Settings(**tuned.settings))


def _rate(label: str, value: float) -> Control:
    return Control(label, value, value / 1e3, value * 1e3)


def _draw_fit(figure: Figure, result: Fit, top_right: str) -> str:
    """Up to two constraints, the weights or a parameter's history, and the history of χ²."""
    axes = figure.subplots(2, 2)
    for index in range(min(2, len(result.data))):
        panels.profile(result, index=index, ax=axes[index, 0])
    axes[1, 0].set_visible(len(result.data) > 1)
    if top_right in result.history and top_right != "weights":
        panels.history(result, top_right, ax=axes[0, 1])
    else:
        panels.weights(result, ax=axes[0, 1])
    panels.history(result, ax=axes[1, 1])
    for ax in axes.flat:
        ax.minorticks_off()  # they take half of the drawing time
    shared_legend(figure, loc="upper center")
    ends = (
        f", {name} ends at {result.model.parameters[name]:.3g}" for name in result.settings["free"]
    )
    return f"χ² = {result.chi2:.2f} for {result.predicted.size} points{''.join(ends)}"


def weights(data: Observations, *, model: Model | None = None) -> Explorer:
    """Sliders for ε, the entropy strength μ, the number of particles and the kernel width."""
    live = _prepared(data, model)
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
        result = live.fit(
            Swarm(start).model(most=particles),
            Observations(widened, physical=data.physical),
            eps=eps,
            weight_prior=Entropy(mu),
        )
        return _draw_fit(figure, result, "weights")

    controls = {
        "eps": _rate("rate ε", settings.eps),
        "mu": Control("entropy strength μ", balance / 1e5, balance / 1e5, balance * 10),
        "particles": Control("particles", min(count, 1000), min(count, 20), count, "count"),
        "kernel_width": Control("kernel width", width, width / 6, width * 6),
    }
    return Explorer(draw, controls)


def zsun(data: Observations, *, model: Model | None = None) -> Explorer:
    """Sliders for the Sun's starting height and its rate."""
    live = _prepared(data, model, "zsun")
    start, settings = live.start, live.settings
    span = float(np.abs(data.z).max() or np.max(data[0].kernel.reach)) * 0.75

    def draw(figure: Figure, zsun: float, rate: float) -> str:
        result = live.fit(replace(start, zsun=zsun), data, free={"zsun": rate})
        return _draw_fit(figure, result, "zsun")

    height = Control("starting z☉", start.zsun, start.zsun - span, start.zsun + span, "linear")
    rate = settings.free["zsun"]
    return Explorer(
        draw, {"zsun": height, "rate": Control("rate of z☉", rate, rate / 1e4, rate * 1e4)}
    )


def potential(data: Observations, *, model: Model | None = None, name: str = "omega") -> Explorer:
    """Sliders for the assumed value of the potential's parameter `name`, and for its rate."""
    live = _prepared(data, model, name)
    start, settings = live.start, live.settings
    checks.known("parameter of the potential", [name], start.potential.parameters)
    first, symbol = start.parameters[name], {"omega": "ω"}.get(name, name)

    def draw(figure: Figure, value: float, free: bool, rate: float) -> str:
        result = live.fit(carried(start, {name: value}), data, free={name: rate} if free else None)
        return _draw_fit(figure, result, name)

    low, high = sorted([first / 2, first * 2 or 1])
    controls = {
        "value": Control(f"assumed {symbol}", first, low, high, "linear"),
        "rate": _rate(f"rate of {symbol}", settings.free[name]),
        "free": Control(f"let the fit change {symbol}", False, kind="switch"),
    }
    return Explorer(draw, controls)


def playback(data: Observations, *, model: Model | None = None) -> Explorer:
    """A play control through a fit: particles turn in the (z, v) plane as their weights change."""
    live = _prepared(data, model)
    start, settings = live.start, live.settings
    timing = Settings(dt=settings.dt)
    engine = Engine(start, data, timing)
    frames = [start]
    for _ in range(FRAMES):
        engine.configure(replace(timing, eps=2 * weight_rate(engine, timing)[0]))
        engine.run(4)
        frames.append(engine.model())
    x, curve = disc.curve_of(data[0])
    first = disc.seen(start, curve)
    limits = [1.1 * np.abs(values).max() for values in (start.particles.z, start.particles.vz)]
    area = 25 / max(np.quantile(frame.particles.rows.sum(axis=0), 0.99) for frame in frames)

    def draw(figure: Figure, frame: int) -> str:
        plane, profile = figure.subplots(1, 2)
        now = frames[frame]
        z, vz, w = now.particles.z, now.particles.vz, now.particles.rows.sum(axis=0)
        wedge = (
            np.abs(np.arctan2(start.particles.vz / limits[1], start.particles.z / limits[0])) < 0.3
        )
        for part, colour, text in (
            (~wedge, "0.45", "area ∝ weight"),
            (wedge, "#009E73", "one wedge, to follow"),
        ):
            plane.scatter(
                z[part], vz[part], area * w[part], colour, alpha=0.6, linewidths=0, label=text
            )
        plane.set(xlim=(-limits[0], limits[0]), ylim=(-limits[1], limits[1]))
        plane.set(xlabel=style.label("z", data), ylabel=style.label("vz", data))
        profile.plot(x, first, **style.START)
        profile.plot(x, disc.seen(now, curve), **style.FIT | {"label": "now"})
        disc.draw_data(profile, data, 0)
        profile.minorticks_off()
        shared_legend(figure, loc="upper center")
        periods, chi2 = 4 * frame * settings.dt / start.period, data.chi2(now.predict(data))
        return f"After {periods:.2f} periods, χ² = {chi2:.2f}"

    return Explorer(draw, {"frame": Control("frame", 0, 0, FRAMES, "play")})
