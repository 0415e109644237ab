"""The engine: one model and one data set in the compiled loop, with a watch for divergence."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..compiled import loop, motion, weights
from ..compiled.objective import Meter
from ..model.model import Model
from ..model.observations import Observations
from ..model.packing import pack_data, team_of_one
from ..model.priors import GaussianProcess
from ..numerics.jit import aligned
from ..progress import Tick
from . import threads
from .settings import Settings
from .swarm import ParticleState
from .weighting import pack_weighting, renew_metric

HISTORY_ROWS = 2000
_TRACKED_WEIGHTS = 10
_UPDATES_PER_DELTA = 30  # the paper's limit: one update is at most this part of the difference
_UPDATES_PER_SCALE = 10  # the same for the observer, whose scale is the size of the system

# A healthy fit hits a parameter's limit only on its way in from a far start. The potential's limit
# is the tighter, so it is allowed more such updates. Beyond those, one update in four is too many.
_LIMITED_AT_FIRST = {"observer": 20, "potential": 300}
_LIMITED_SHARE = 1 / 4
# χ² may leap while the weights first settle, and by chance now and then.
_LEAPS_AT_FIRST, _LEAP_SHARE = 10, 1 / 100
_MOST_PERIOD_CHANGE = 20  # a factor, which no plausible start is off by
# The arrays of which each thread writes only its own particles' part, or that none writes.
_DIVIDED = set("position velocity w gradient index above weight_history lookup precision".split())  # noqa: SIM905
_DIVIDED |= {f"{when}_{what}" for when in ("earlier", "trial") for what in ("position", "velocity")}


class DivergenceError(RuntimeError):
    """A rate was too high, and the fit ran away."""


class Means(NamedTuple):
    """Averages over some steps. A mean that never had a particle is NaN."""

    chi2: float
    predicted: Array


def tracked_particles(count: int) -> Any:
    """Which of `count` particles have their weights in a fit's history."""
    return np.unique(np.linspace(0, count - 1, _TRACKED_WEIGHTS).astype(int))


class Optimiser(ParticleState):
    """Runs M2M on a copy of `model`. `settings` may be replaced between calls, by `configure`."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        settings: Settings,
        *,
        all_cores: bool = False,
        tick: Tick = int,
    ) -> None:
        self.data, self.settings, self.step, self.thin = data, settings, 0, 1
        super().__init__(
            model, individual=settings.individual_steps, all_cores=all_cores, tick=tick
        )
        meter = pack_data(
            data, len(self.w), self.step_ratio.size, slopes=self.geometry.sliding in settings.free
        )
        self.meter = meter._replace(team=team_of_one(self.cuts, meter.cells.moments))
        self.state = loop.State(
            self.position,
            self.velocity,
            self.w,
            self.theta,
            observers=len(model.observer),
            gradient=aligned(*self.w.shape),
        )
        self.weighting = pack_weighting(model, settings)
        self.steering, self.log = self._new_steering(), self._new_log(HISTORY_ROWS)
        self.observer_scales = self.geometry.observer_scales(model, False)
        self.slide_limit = self.geometry.slide_limit(model, data)
        self.first_period = self.period()
        self.cost += self._measuring_cost()
        self.configure(settings)

    def _is_divisible(self) -> bool:
        """Whether the particles meet only in their cells, and in no other sum over them all."""
        settings = self.settings
        others = set(settings.free) & set(self.geometry.observer) - {self.geometry.sliding}
        return not (
            others or settings.fixed_total or isinstance(settings.weight_prior, GaussianProcess)
        )

    def _measuring_cost(self) -> int:
        """Rough nanoseconds for one step, besides moving the particles."""
        plain = self.weighting.mode == weights.PLAIN and not self.weighting.mu
        per_weight, per_window = 2 * len(self.meter.cells.channels) + (0 if plain else 15), 20
        by_data = per_window * self.meter.windows.sums.size + self.meter.points.precision.size
        return self.w.size * per_weight + by_data

    def _new_steering(self) -> loop.Steering:
        settings, size, moving = self.settings, self.theta.size, bool(self.settings.deltas)
        lowest, highest = np.array([*self.start.lower_bounds.values()]), np.full(size, np.inf)
        for name, prior in settings.priors.items():
            (low, high), k = prior.support(), self.names.index(name)
            lowest[k], highest[k] = max(low, lowest[k]), high
        *axes, count = self.position.shape
        return loop.Steering(
            rates=np.zeros(size),
            deltas=np.zeros(size),
            limits=np.zeros(size),
            forces=np.zeros(size),
            prior_point=np.zeros(size),
            prior_slope=np.zeros(size),
            prior_curvature=np.zeros(size),
            lowest=lowest,
            highest=highest,
            every=settings.update_every * moving,
            earlier_position=aligned(*axes, count * moving),
            earlier_velocity=aligned(*axes, count * moving),
            trial_position=aligned(*axes, count * moving),
            trial_velocity=aligned(*axes, count * moving),
            trials=np.zeros((1 + settings.steady, size, self.data.size)),
            memory=0.0,
            smoothed=np.zeros(self.data.size),
            blend=1.0,
            limited=np.zeros(size, dtype=np.int64),
        )

    def _new_log(self, rows: int) -> loop.Log:
        tracked = tracked_particles(len(self.start.particles))
        return loop.Log(
            tally=np.zeros(3),
            predicted_sum=np.zeros(self.data.size),
            predicted_count=np.zeros(self.data.size),
            tracked=tracked,
            chi2_history=np.zeros(rows),
            theta_history=np.zeros((rows, self.theta.size)),
            weight_history=np.zeros((rows, tracked.size)),
        )

    def configure(self, settings: Settings) -> None:
        """Take new rates, finite differences and time step."""
        steering, memory = self.steering, settings.alpha * settings.dt
        if settings.dt != self.settings.dt and self.step and steering.every:
            # The finite difference starts from an earlier snapshot, which must suit the new step.
            position, velocity = steering.earlier_position, steering.earlier_velocity
            position[:], velocity[:] = self.position, self.velocity
            since = (self.step - 1) % steering.every + 1
            motion.advance(
                self.field,
                self.theta,
                position,
                velocity,
                self.w,
                (0, self.step_ratio.size),
                -settings.dt,
                since,
            )
        self.settings = settings
        steering.rates[:] = [settings.free.get(name, 0.0) for name in self.names]
        steering.deltas[:] = [settings.deltas.get(name, 0.0) for name in self.names]
        steering.limits[:] = steering.deltas / _UPDATES_PER_DELTA
        for name, scale in self.observer_scales.items():
            steering.limits[self.names.index(name)] = (scale + 1e-300) / _UPDATES_PER_SCALE
        blend = min(steering.every * settings.dt / self.period(), 1.0) if settings.steady else 1.0
        self.steering = steering._replace(
            memory=memory * (settings.smoothing == "residuals"), blend=blend
        )
        self.weighting = self.weighting._replace(memory=memory * (settings.smoothing == "force"))

    def resample(self, data_noise: Array, prior_noise: Array) -> None:
        """Add noise to the data, and to the mean of the Gaussian process if there is one."""
        self.meter.points.value[:] += data_noise
        if prior_noise.size:
            self.weighting.coefficients[-prior_noise.size :] = prior_noise

    def _call(
        self, log: loop.Log, eps: float, dt: float, start: int, steps: int, thin: int
    ) -> bool:
        steering = self.steering if eps else self.steering._replace(every=0)
        jobs = []
        for rank, team in enumerate(threads.teams(self.meter.team, self.blocks)):
            own = partial(threads.own_copy, shared=_DIVIDED) if rank else lambda arrays: arrays
            meter, field = Meter._make([*map(own, self.meter[:-1]), team]), self.field_for(rank)
            arrays = meter, field, own(self.state), self.weighting, own(steering), own(log)
            jobs.append(partial(loop.run, *arrays, eps, dt, start, start + steps, thin))
        return threads.together(jobs) == start + steps

    @staticmethod
    def _means(log: loop.Log, steps: int) -> Means:
        counts = np.where(log.predicted_count > 0, log.predicted_count, np.nan)
        return Means(float(log.tally[loop.CHI2_SUM] / steps), log.predicted_sum / counts)

    def observe(self, steps: int, dt: float) -> Means:
        """Advance the orbits and change nothing else."""
        log = self._new_log(rows=0)
        finite = all(self._call(log, 0.0, dt, 0, chunk, 0) for chunk in self.chunks(steps))
        means = self._means(log, steps)
        sound = finite and np.isfinite(means.predicted).all()
        return means if sound else means._replace(chi2=np.inf)

    def run(self, steps: int) -> Means:
        """Take `steps` M2M steps."""
        settings, log = self.settings, self.log
        log.tally[loop.CHI2_SUM] = log.predicted_sum[:] = log.predicted_count[:] = 0
        stale = self.tabulated or settings.priors or self.weighting.mode == weights.BASIS
        for chunk in self.chunks(steps, self.first_period / settings.dt if stale else np.inf):
            while self.step + chunk > HISTORY_ROWS * self.thin:
                for history in log.chi2_history, log.theta_history, log.weight_history:
                    history[: HISTORY_ROWS // 2] = history[::2]
                self.thin *= 2
            if stale:
                self._linearise()
            finite = self._call(log, settings.eps, settings.dt, self.step, chunk, self.thin)
            self.step += chunk
            self._check(finite and bool(np.isfinite(self.w.sum() + self.theta.sum())))
        return self._means(log, steps)

    def _linearise(self) -> None:
        """Renew the local approximations that the compiled loop cannot make for itself."""
        here, settings, steering = self.parameters, self.settings, self.steering
        if settings.deltas:
            self.tabulate({k: here[k] + d / _UPDATES_PER_DELTA for k, d in settings.deltas.items()})
        for name, prior in settings.priors.items():
            (low, high), k = prior.support(), self.names.index(name)
            h = min(steering.limits[k] / 100, (high - low) / 8)  # well within an update and a range
            steering.prior_point[k] = x = np.clip(here[name], low + 2 * h, high - 2 * h)
            below, at, above = prior.logpdf([x - h, x, x + h])
            steering.prior_slope[k] = (above - below) / (2 * h)
            steering.prior_curvature[k] = min((above - 2 * at + below) / h**2, 0)
        if self.weighting.mode == weights.BASIS:
            renew_metric(self.weighting, self.w[0], settings)

    def _check(self, finite: bool) -> None:
        for name, limited in zip(self.names, self.steering.limited, strict=True):
            kind = "observer" if name in self.geometry.observer else "potential"
            updates = self.step // (1 if kind == "observer" else self.settings.update_every)
            if limited > _LIMITED_AT_FIRST[kind] + _LIMITED_SHARE * updates:
                raise self.diverged(f"{name} is jumping to and fro", name)
        if not finite:
            raise self.diverged("χ² became infinite")
        if self.log.tally[loop.LEAPS] > _LEAPS_AT_FIRST + _LEAP_SHARE * self.step:
            raise self.diverged("χ² leaps up and down because each step overshoots")
        name = self.geometry.sliding
        if abs(self.parameters[name] - self.start.parameters[name]) > self.slide_limit:
            raise self.diverged(f"{name} has carried the data away from the particles", name)
        change = self.period() / self.first_period if self.steering.every else 1.0
        if not 1 / _MOST_PERIOD_CHANGE < change < _MOST_PERIOD_CHANGE:
            raise self.diverged(
                "the potential has changed faster than the weights can follow",
                " and ".join(self.settings.deltas),
            )

    def most_limited(self) -> str | None:
        """The parameter whose updates were most often too large, if any ever were."""
        worst = int(np.argmax(self.steering.limited))
        return self.names[worst] if self.steering.limited[worst] else None

    def diverged(self, symptom: str, name: str | None = None) -> DivergenceError:
        """The error that blames the rate of the parameter `name`, or else eps."""
        now = self.settings.free.get(name) if name else self.settings.eps
        rate = (f"the rate of {name}" if name else "eps") + (f" (now {now:.3g})" if now else "")
        cure = f"Lower {rate} by a factor of 10, or leave it out to have it chosen."
        if (name or "eps") in self.settings.chosen:
            cure = f"Use more particles or wider kernels, add priors, or set {rate} lower yourself."
        return DivergenceError(f"The fit diverged: {symptom}. {cure}")

    def history(self) -> dict[str, Array]:
        """χ², the free parameters and a few weights, at every `thin`-th step so far."""
        log, rows = self.log, slice(-(-self.step // self.thin))
        free = {k: log.theta_history[rows, self.names.index(k)] for k in self.settings.free}
        found = {"chi2": log.chi2_history[rows], **free, "weights": log.weight_history[rows]}
        return {name: values.copy() for name, values in found.items()}
