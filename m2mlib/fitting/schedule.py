"""The paper's fit: follow the force of change step by step, for a set time or until it settles."""

from dataclasses import replace

import numpy as np

from .. import checks
from ..checks import Array, ConvergenceWarning
from ..model.model import Model
from ..model.observations import Observations
from ..progress import bar
from ..results import diagnosis
from ..results.fit import Fit
from . import tuning
from .engine import Means, Optimiser
from .settings import Settings, unreached

SETTLING_PERIODS = 10
STAGE_PERIODS = 20
FEWEST_STAGES, MOST_STAGES = 8, 150
_FAR_WORSE = 10  # the factor on the starting χ², and on the number of points, that means a runaway
_LOOKS = 32  # at the start, in one period


def follow_the_force(model: Model, data: Observations, asked: Settings, progress: bool) -> Fit:
    """Run the fit that was `asked` for, choosing whatever it leaves open."""
    scaled = model.with_weights(tuning.starting_weights(model, data, asked))
    with bar(asked.steps or None, "fit", "step", progress) as shown:
        engine = Optimiser(
            scaled, data, tuning.first_choices(model, asked), all_cores=True, tick=shown.update
        )
        schedule = _Schedule(engine, asked)
        converged = schedule.tune_and_converge() if asked.chosen else None
        chi2, predicted = schedule.finish()
    caveats = diagnosis.unmeasured(data, [k for k in asked.free if k not in asked.priors], {})
    caveats += model.geometry.input_caveats(model, data, by_steps=True)
    caveats += diagnosis.outlying(asked.priors, engine.parameters, model.lower_bounds)
    if converged:  # a fit of a set length may be meant to stop early
        caveats = diagnosis.poor_fit(data, predicted) + caveats
    diagnosis.warn(caveats)
    if converged is False:
        checks.warn(
            f"The fit has not converged after {engine.step:,} steps: {schedule.unsettled} still "
            "changing. Give it more steps, free fewer parameters, or add priors.",
            ConvergenceWarning,
        )
    return Fit(
        model=engine.model(),
        start=model,
        data=data,
        chi2=chi2,
        predicted=predicted,
        history=schedule.history(),
        settings=vars(replace(engine.settings, steps=engine.step)),
        converged=converged,
        caveats=tuple(caveats),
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


class _Schedule:
    """The schedule of one fit: settle the weights, tune in stages, and average the last period."""

    def __init__(self, engine: Optimiser, asked: Settings) -> None:
        self.engine, self.asked = engine, asked
        self.steps, self.times = [0], [0.0]  # wherever dt may have changed
        self.unsettled = ""

    def _steps(self, periods: float) -> int:
        return max(1, round(periods * self.engine.period() / self.engine.settings.dt))

    def _spare(self) -> float:
        """The steps left before the last period."""
        return self.asked.steps - self.engine.step - self._steps(1) if self.asked.steps else np.inf

    def _take(self, steps: float) -> Means:
        result = self.engine.run(int(steps))
        self.steps.append(self.engine.step)
        self.times.append(self.times[-1] + steps * self.engine.settings.dt)
        return result

    def _fit_weights_alone(self) -> None:
        """Choose ε anew each time that they have changed by about half."""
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
            self._fit_weights_alone()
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

    def finish(self) -> Means:
        """Take the remaining steps, and return the means over the last period."""
        engine, total = self.engine, self.asked.steps
        while total and (spare := self._spare()) > 0:
            self._take(spare - spare // 50)  # the period, and so `spare`, may yet change
        chi2, predicted = self._take(total - engine.step if total else self._steps(1))
        for constraint, piece in zip(engine.data, engine.data.split(predicted), strict=True):
            if np.isnan(piece).any():
                raise unreached(constraint, np.isnan(piece))
        pulled = self.asked.priors or self.asked.weight_prior
        misfit = engine.data.chi2(predicted)  # particle noise is no sign of divergence
        far = misfit > _FAR_WORSE * predicted.size
        if not pulled and far and misfit > _FAR_WORSE * self._starting_chi2():
            raise engine.diverged("χ² ended far above where it began", engine.most_limited())
        return Means(chi2, predicted)

    def _starting_chi2(self) -> float:
        """The mean χ² of the start over a period, since one snapshot can be lucky."""
        start = self.engine.start
        return (
            Optimiser(start, self.engine.data, Settings())
            .observe(_LOOKS, start.period / _LOOKS)
            .chi2
        )

    def history(self) -> dict[str, Array]:
        history = self.engine.history()
        steps = self.engine.thin * np.arange(history["chi2"].size)
        return {"time": np.interp(steps, self.steps, self.times)} | history
