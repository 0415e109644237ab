"""`fit`: made-to-measure optimisation of the weights, the Sun's position and the potential."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from . import tuning
from .checks import Array
from .engine import Engine
from .model import Model
from .observations import Observations
from .priors import Entropy, GaussianProcess
from .progress import bar
from .results import ConvergenceWarning, Fit
from .settings import Settings, checked_settings, unreached

SETTLING_PERIODS = 10
STAGE_PERIODS = 20
FEWEST_STAGES, MOST_STAGES = 8, 150


def fit(
    model: Model,
    data: Observations,
    *,
    free: Iterable[str] | Mapping[str, float | None] | None = None,
    priors: Mapping[str, Any] | None = None,
    weight_prior: Entropy | GaussianProcess | None = None,
    steps: int | None = None,
    dt: float | None = None,
    eps: float | None = None,
    deltas: Mapping[str, float] | None = None,
    steady: bool | None = None,
    update_every: int = 10,
    smoothing: str | bool | None = None,
    alpha: float | None = None,
    individual_steps: bool = False,
    fixed_total: bool = False,
    progress: bool = True,
) -> Fit:
    """Fit the weights of `model`, and its `free` parameters, to `data`.

    What is left out is chosen from the problem and recorded in the result's `settings`.

    free: names of `model.parameters` to fit, or a dictionary from each to its rate.
    priors: a frozen scipy.stats distribution for any free parameter.
    weight_prior: `Entropy(mu)` or `GaussianProcess()`. The default is flat. With the process,
        the weights stay the starting ones times a smooth function of the orbit.
    steps: how many steps to take. Without it the fit runs until it converges, or warns.
    dt, eps: the time step, and the rate ε of the weights.
    deltas: the finite difference of each free parameter of the potential; 30% of it by default.
    steady: take that difference both ways, and average it over a period, so that particle noise
        neither biases the potential nor shakes it. The default is to do so if a rate of the
        potential is chosen, and otherwise to follow the paper.
    update_every: the steps between updates of the potential.
    smoothing, alpha: smooth the "residuals" or the "force" over a time 1/alpha. If ε is chosen
        and the particles are noisy beside the errors, the residuals are smoothed, unless this
        is False.
    individual_steps: give each particle a time step in proportion to its period.
    fixed_total: keep each population's total weight. ε is then a rate on the simplex.

    Raises DivergenceError, naming the rate to lower, if the fit runs away.
    """
    options = {name: value for name, value in locals().items() if name != "progress"}
    asked = checked_settings(**options)
    scaled = model.with_weights(tuning.starting_weights(model, data, asked))
    with bar(asked.steps or None, "fit", "step", progress) as shown:
        engine = Engine(scaled, data, tuning.first_choices(model, asked), tick=shown.update)
        run = _Run(engine, asked)
        converged = run.tune_and_converge() if asked.chosen else None
        chi2, predicted = run.finish()
    if converged is False:
        warnings.warn(
            f"The fit has not converged after {engine.step:,} steps: {run.unsettled} still "
            "changing. Give it more steps, free fewer parameters, or add priors.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Fit(
        model=engine.model(),
        start=model,
        data=data,
        chi2=chi2,
        predicted=predicted,
        history=run.history(),
        settings=vars(replace(engine.settings, steps=engine.step)),
        converged=converged,
    )


def _drifts(values: list[float], tolerance: float) -> bool:
    """Whether the last two quarters of a run differ by more than `tolerance` and their noise.

    Changes die away like a power of time, so the look back grows with the run. In a long run the
    tolerance grows with it, and so becomes a limit on the rate of change.
    """
    quarter = len(values) // 4
    recent = np.array(values[-2 * quarter :])
    noise = np.sqrt(np.mean(np.diff(recent, 2) ** 2) / 3 / quarter)  # a trend drops out of this
    return (
        abs(recent[quarter:].mean() - recent[:quarter].mean())
        > tolerance * max(1, quarter / 6) + 2 * noise
    )


class _Run:
    """The schedule of one fit: settle the weights, tune in stages, and average the last period."""

    def __init__(self, engine: Engine, asked: Settings) -> None:
        self.engine, self.asked = engine, asked
        self.clock = [(0, 0.0)]  # (step, time) wherever dt may have changed
        self.unsettled = ""

    def _steps(self, periods: float) -> int:
        return max(1, round(periods * self.engine.period() / self.engine.settings.dt))

    def _spare(self) -> float:
        """The steps left before the last period."""
        return self.asked.steps - self.engine.step - self._steps(1) if self.asked.steps else np.inf

    def _take(self, steps: float) -> tuple[float, Array]:
        result = self.engine.run(int(steps))
        self.clock.append((self.engine.step, self.clock[-1][1] + steps * self.engine.settings.dt))
        return result

    def _settle(self) -> None:
        """Fit the weights alone, choosing ε anew each time that they have changed by about half."""
        engine, asked = self.engine, self.asked
        end = min(self._steps(SETTLING_PERIODS), asked.steps // 4 if asked.steps else np.inf)
        while engine.step < end:
            eps, change = (
                (asked.eps, 0) if asked.eps else tuning.weight_rate(engine, engine.settings)
            )
            engine.configure(replace(engine.settings, eps=eps))
            # Lasting change is soon over; what remains later is noise, so the runs lengthen.
            self._take(min(max(int(0.5 / (change or 1e-9)), engine.step // 8), end - engine.step))

    def tune_and_converge(self) -> bool | None:
        """Run in stages up to the last period. Unless steps were given, say if it converged."""
        engine, asked = self.engine, self.asked
        if {"eps", *asked.free} & {*asked.chosen}:
            self._settle()
        if not asked.eps and asked.smoothing is None and tuning.is_noisy(engine):
            asked = replace(asked, smoothing="residuals", chosen=(*asked.chosen, "smoothing"))
        names, stages = list(asked.free), []
        while True:
            errors = tuning.conditional_errors(engine.model(), engine.data, names)
            engine.configure(tuning.retuned(engine, asked, errors))
            if self._spare() <= 0:
                return None
            _, predicted = self._take(min(self._steps(STAGE_PERIODS), self._spare()))
            predicted = np.where(np.isnan(predicted), engine.data.value, predicted)
            stages.append({"χ²": engine.data.chi2(predicted)} | engine.parameters)
            if asked.steps or len(stages) < FEWEST_STAGES:
                continue
            tolerances = {"χ²": 1.0} | {name: error / 5 for name, error in errors.items()}
            moving = [k for k, most in tolerances.items() if _drifts([s[k] for s in stages], most)]
            if not moving or len(stages) == MOST_STAGES:
                self.unsettled = " and ".join(moving) + (" are" if len(moving) > 1 else " is")
                return not moving

    def finish(self) -> tuple[float, Array]:
        """Take the remaining steps, and return the means over the last period."""
        engine, total = self.engine, self.asked.steps
        while total and (spare := self._spare()) > 0:
            self._take(spare - spare // 50)  # the period, and so `spare`, may yet change
        chi2, predicted = self._take(total - engine.step if total else self._steps(1))
        for constraint, piece in zip(engine.data, engine.data.split(predicted), strict=True):
            if np.isnan(piece).any():
                raise unreached(type(constraint).__name__, constraint.z[np.isnan(piece)][0])
        pulled = self.asked.priors or self.asked.weight_prior
        misfit = engine.data.chi2(predicted)  # particle noise is no sign of divergence
        if not pulled and misfit > 10 * predicted.size and misfit > 10 * self._starting_chi2():
            worst = int(np.argmax(engine.steering.limited))
            name = engine.names[worst] if engine.steering.limited[worst] else None
            raise engine.diverged("χ² ended far above where it began", name)
        return chi2, predicted

    def _starting_chi2(self) -> float:
        """The mean χ² of the start over a period, since one snapshot can be lucky."""
        start = self.engine.start
        return Engine(start, self.engine.data, Settings()).watch(32, start.period / 32)[0]

    def history(self) -> dict[str, Array]:
        engine = self.engine
        rows, count = engine.history.copy(), len(engine.names)
        time = np.interp(engine.thin * np.arange(len(rows)), *np.transpose(self.clock))
        free = {name: rows[:, 1 + engine.names.index(name)] for name in self.asked.free}
        return {"time": time, "chi2": rows[:, 0], **free, "weights": rows[:, 1 + count :]}
