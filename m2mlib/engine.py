"""The engine: one model and one data set in the compiled loop, with a watch for divergence."""

import numpy as np

from . import packing, simplex
from .checks import Array
from .compiled import loop, motion, weights
from .model import SOLAR, Model
from .observations import Observations
from .priors import Entropy, GaussianProcess
from .settings import Settings
from .swarm import Orbits, Tick

WEIGHT_FLOOR = 1e-13  # of the mean starting weight, so that it does not depend on the units
HISTORY_ROWS = 2000
_TRACKED_WEIGHTS = 10


class DivergenceError(RuntimeError):
    """A rate was too high, and the fit ran away."""


def _weighting(model: Model, settings: Settings) -> weights.Weighting:
    rows, prior, none = model.particles.rows, settings.weight_prior, np.zeros((0, 0))
    floor = WEIGHT_FLOOR * rows.mean(axis=1)
    how = weights.Weighting(
        weights.PLAIN, rows.shape[1], floor, 0.0, none, 0.0, none, rows.sum(axis=1), *[none] * 4
    )
    if isinstance(prior, Entropy):
        reference = rows if prior.reference is None else prior.reference + 0 * rows
        how = how._replace(mu=prior.mu, reference=np.maximum(reference, floor[:, None]))
    if settings.smoothing == "force":
        how = how._replace(smoothed=np.zeros(rows.shape))
    if settings.fixed_total:
        y = np.array([simplex.from_weights(row) for row in rows])
        how = how._replace(mode=weights.SIMPLEX, y=y)
    if isinstance(prior, GaussianProcess):
        particles, potential = model.particles, model.snapshot_potential
        energy, action = particles.energy(potential), particles.action(potential)
        isothermal = [np.ones_like(energy), energy / np.average(energy, weights=particles.w)]
        action = action / np.average(action, weights=particles.w)
        basis = np.vstack([*isothermal, *prior.basis(prior.label(action, action.max())).T])
        terms = np.zeros((4, len(basis)))
        terms[1] = [1e-2, 1e-2] + [1.0] * prior.terms  # the isothermal part is nearly free
        how = how._replace(mode=weights.BASIS, basis=basis, terms=terms, metric=np.eye(len(basis)))
    return how


class Engine(Orbits):
    """Runs M2M on a copy of `model`. `settings` may be replaced between calls, by `configure`."""

    def __init__(
        self, model: Model, data: Observations, settings: Settings, *, tick: Tick = int
    ) -> None:
        super().__init__(model, individual=settings.individual_steps, tick=tick)
        self.data, self.settings, self.step, self.thin = data, settings, 0, 1
        n, size, points = self.z.size, self.theta.size, data.z.size
        self.cells, self.windows, self.points = packing.pack_data(
            data, len(self.w), n, slopes="zsun" in settings.free
        )
        self.swarm = loop.Swarm(self.z, self.v, self.w, self.theta, packing.aligned(*self.w.shape))
        self.weighting = _weighting(model, settings)
        moving = bool(settings.deltas)
        lowest = list(model.lower_bounds.values())
        self.steering = loop.Steering(
            rates=np.zeros(size),
            deltas=np.zeros(size),
            limits=np.zeros(size),
            bounds=np.array([lowest, [np.inf] * size]),
            priors=np.zeros((3, size)),
            every=settings.update_every * moving,
            earlier=packing.aligned(4, n * moving),
            trials=np.zeros((1 + settings.steady, size, points)),
            memory=0.0,
            smoothed=np.zeros(points),
            blend=1.0,
            forces=np.zeros(size),
            limited=np.zeros(size, dtype=np.int64),
        )
        for name, prior in settings.priors.items():
            (low, high), k = prior.support(), self.names.index(name)
            self.steering.bounds[:, k] = max(low, lowest[k]), high
        tracked = np.unique(np.linspace(0, len(model.particles) - 1, _TRACKED_WEIGHTS).astype(int))
        history = np.zeros((HISTORY_ROWS, 1 + size + tracked.size))
        self.log = loop.Log(np.zeros(3), np.zeros((2, points)), tracked, history)
        self.spread = np.array([np.abs(self.z).mean(), np.abs(self.v).mean()]) + 1e-300
        self.first_period = self.period()
        plain = self.weighting.mode == weights.PLAIN and not self.weighting.mu
        each = 2 * len(self.cells.channels) + 15 * (not plain)
        self.cost += self.w.size * each + 20 * self.windows.sums.size + self.points.precision.size
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Take new rates, finite differences and time step."""
        steering, memory = self.steering, settings.alpha * settings.dt
        if settings.dt != self.settings.dt and self.step and steering.every:
            # The finite difference starts from an earlier snapshot, which must suit the new step.
            steering.earlier[:2] = self.z, self.v
            since = (self.step - 1) % steering.every + 1
            motion.advance(
                self.field, self.theta, *steering.earlier[:2], self.w, -settings.dt, since
            )
        self.settings = settings
        steering.rates[:] = [settings.free.get(name, 0.0) for name in self.names]
        steering.deltas[:] = [settings.deltas.get(name, 0.0) for name in self.names]
        steering.limits[:] = steering.deltas / 30
        steering.limits[: len(SOLAR)] = self.spread / 10
        blend = min(steering.every * settings.dt / self.period(), 1.0) if settings.steady else 1.0
        self.steering = steering._replace(
            memory=memory * (settings.smoothing == "residuals"), blend=blend
        )
        self.weighting = self.weighting._replace(memory=memory * (settings.smoothing == "force"))

    def _call(
        self, log: loop.Log, eps: float, dt: float, start: int, steps: int, thin: int
    ) -> bool:
        steering = self.steering if eps else self.steering._replace(every=0)
        arrays = self.cells, self.windows, self.points, self.field, self.swarm, self.weighting
        return (
            loop.run(*arrays, steering, log, eps, dt, start, start + steps, thin) == start + steps
        )

    @staticmethod
    def _means(log: loop.Log, steps: int) -> tuple[float, Array]:
        total, counts = log.predicted
        return float(log.chi2[0] / steps), total / np.where(counts > 0, counts, np.nan)

    def watch(self, steps: int, dt: float) -> tuple[float, Array]:
        """Advance the orbits and change nothing else. Return the mean χ² and predictions."""
        log = self.log._replace(chi2=np.zeros(3), predicted=np.zeros_like(self.log.predicted))
        finite = all(self._call(log, 0.0, dt, 0, chunk, 0) for chunk in self.chunks(steps))
        chi2, predicted = self._means(log, steps)
        return chi2 if finite and np.isfinite(predicted).all() else np.inf, predicted

    def run(self, steps: int) -> tuple[float, Array]:
        """Take `steps` M2M steps. Return the mean χ² and predictions over them."""
        settings, log = self.settings, self.log
        log.chi2[0] = log.predicted[:] = 0
        stale = self.tabulated or settings.priors or self.weighting.mode == weights.BASIS
        for chunk in self.chunks(steps, self.first_period / settings.dt if stale else np.inf):
            while self.step + chunk > HISTORY_ROWS * self.thin:
                log.history[: HISTORY_ROWS // 2] = log.history[::2]
                self.thin *= 2
            if stale:
                self._linearise()
            finite = self._call(log, settings.eps, settings.dt, self.step, chunk, self.thin)
            self.step += chunk
            self._check(finite and bool(np.isfinite(self.w.sum() + self.theta.sum())))
        return self._means(log, steps)

    def _linearise(self) -> None:
        """Renew the local approximations that the compiled loop cannot make for itself."""
        here, settings, how = self.parameters, self.settings, self.weighting
        if settings.deltas:
            self.tabulate({name: here[name] + d / 30 for name, d in settings.deltas.items()})
        for name, prior in settings.priors.items():
            low, high = prior.support()
            h = min(self.steering.limits[self.names.index(name)] / 100, (high - low) / 8)
            x = np.clip(here[name], low + 2 * h, high - 2 * h)
            below, at, above = prior.logpdf([x - h, x, x + h])
            curvature = min((above - 2 * at + below) / h**2, 0)
            self.steering.priors[:, self.names.index(name)] = (
                x,
                (above - below) / (2 * h),
                curvature,
            )
        if how.mode == weights.BASIS:
            # The second term keeps the prior's pull stable where the weights are tiny.
            overlap = how.basis * self.w[0, : how.real] @ how.basis.T
            stiff = 10 * settings.eps * settings.dt * np.diag(how.terms[1])
            how.metric[:] = np.linalg.inv(overlap + stiff)

    def _check(self, finite: bool) -> None:
        steering, moved = self.steering, self.theta[0] - self.start.zsun
        for k, name in enumerate(self.names):
            updates = self.step // (1 if name in SOLAR else self.settings.update_every)
            if steering.limited[k] > (20 if name in SOLAR else 300) + updates / 4:
                raise self.diverged(f"{name} is jumping to and fro", name)
        if not finite:
            raise self.diverged("χ² became infinite")
        if self.log.chi2[2] > 10 + self.step / 100:
            raise self.diverged("χ² leaps up and down because each step overshoots")
        if moved and abs(moved) > np.abs(self.data.z + self.start.zsun).max() + 5 * self.spread[0]:
            raise self.diverged("zsun has carried the data away from the particles", "zsun")
        if steering.every and not 1 / 20 < self.period() / self.first_period < 20:
            name = " and ".join(self.settings.deltas)
            raise self.diverged(
                "the potential has changed faster than the weights can follow", name
            )

    def diverged(self, symptom: str, name: str | None = None) -> DivergenceError:
        """The error that blames the rate of the parameter `name`, or else eps."""
        now = self.settings.free.get(name) if name else self.settings.eps
        rate = (f"the rate of {name}" if name else "eps") + (f" (now {now:.3g})" if now else "")
        cure = f"Lower {rate} by a factor of 10, or leave it out to have it chosen."
        if (name or "eps") in self.settings.chosen:
            cure = f"Use more particles or wider kernels, add priors, or set {rate} lower yourself."
        return DivergenceError(f"The fit diverged: {symptom}. {cure}")

    @property
    def history(self) -> Array:
        """The rows recorded so far, one for every `thin` steps."""
        return self.log.history[: -(-self.step // self.thin)]
