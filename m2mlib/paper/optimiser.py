"""The optimiser: it builds the arrays of the loop in `step.py`, runs it, and detects divergence."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ForceOfChange, SmoothWeights
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy, GaussianProcess
from ..numerics.jit import aligned, padded
from ..numerics.kernel_sums import make_cells, make_kernels
from ..numerics.threads import Blocks, private_copy, run_on_threads
from ..progress import Tick, no_tick
from . import simplex
from .force_of_change import ObservationOperator, Points
from .orbits import ParticleState, within
from .parameters import ParameterUpdates
from .step import History, LoopState, Totals, observe_steps, run_steps
from .weights import SmoothBasis, WeightUpdates

UPDATE_EVERY = 10
_HISTORY_ROWS = 2000
_WEIGHT_FLOOR = 1e-13  # of the mean starting weight, so that it does not depend on the units
_ISOTHERMAL_PRECISION = 1e-2  # leaves that part of a smooth prior nearly free
_PRIOR_STEPS = 10  # a smooth prior takes at least this many steps to act, and so stays stable
_UPDATES_PER_DELTA = 30  # as in the authors' code: an update is at most this part of Δθ
_UPDATES_PER_SCALE = 10  # the same for the observer, whose scale is the size of the system

# A healthy fit hits a parameter's limit only on its way in from a far start. The potential's limit
# is the tighter, so it is allowed more such updates. Beyond those, one update in four is too many.
_LIMITED_AT_FIRST = {"observer": 20, "potential": 300}
_LIMITED_SHARE = 1 / 4
# A step may overshoot while the weights first settle, and by chance now and then.
_OVERSHOOTS_AT_FIRST, _OVERSHOOT_SHARE = 10, 1 / 100
_MOST_PERIOD_CHANGE = 20  # a factor, which no plausible start is off by


class DivergenceError(RuntimeError):
    """The error that `fit` or `sample` raises when a fit by steps becomes unstable.

    A fit by steps changes the weights and the free parameters at set rates. If a rate is too high,
    each step overshoots, and χ² or a parameter runs away. The message names the rate to lower:
    `eps` for the weights, or a parameter's rate in `free`. A fit that finds the posterior's mode,
    as the default does, has no rates and never raises this error.
    """


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `m2m.fit`, once they are checked. A zero stands for "not chosen yet"."""

    steps: int = 0
    dt: float = 0.0
    eps: float = 0.0
    free: dict[str, float] = field(default_factory=dict)  # the rate of each free parameter
    deltas: dict[str, float] = field(default_factory=dict)
    steady: bool = False  # whether the potential's force is two-sided, and averaged over a period
    update_every: int = UPDATE_EVERY
    priors: dict[str, Any] = field(default_factory=dict)
    weight_prior: Entropy | GaussianProcess | None = None
    smoothing: str | bool | None = None
    alpha: float = 0.0
    individual_steps: bool = False
    fixed_total: bool = False
    chosen: tuple[str, ...] = ()  # the options that the user left out


class Means(NamedTuple):
    """Averages over some steps. A point that never had a particle is NaN."""

    chi2: float
    predicted: Array


def force_of_change_of(model: Model) -> ForceOfChange:
    """The model's geometry, if that supports the paper's method."""
    return model.geometry.require(ForceOfChange, "A fit by steps")


class Optimiser(ParticleState):
    """Runs M2M on a copy of `model`. `configure` replaces the rates between runs."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        settings: Settings | None = None,
        *,
        all_cores: bool = False,
        tick: Tick = no_tick,
    ) -> None:
        self.data, self.geometry = data, force_of_change_of(model)
        self.settings = settings = settings or Settings()
        self.step = 0
        super().__init__(
            model, individual=settings.individual_steps, all_cores=all_cores, tick=tick
        )
        self.operator = self._observation_operator()
        self.weight_updates = self._weight_updates()
        self.parameter_updates = self._parameter_updates()
        tracked = model.particles.tracked
        self.record = History(
            thin=1,
            chi2=np.zeros(_HISTORY_ROWS),
            theta=np.zeros((_HISTORY_ROWS, self.theta.size)),
            weights=np.zeros((_HISTORY_ROWS, tracked.size)),
            tracked=tracked,
            latest_chi2=np.zeros(1),
            overshoots=np.zeros(1, dtype=np.int64),
        )
        self.observer_scales = self.geometry.observer_scales(model, weighted=False)
        self.largest_move = self.geometry.largest_move(model, data)
        self.first_period = self.period()
        self.nanoseconds_a_step += self._measuring_cost()
        self.configure(settings)

    # Running the loop

    def run(self, steps: int) -> Means:
        """Take `steps` M2M steps. Raises DivergenceError if the fit runs away."""
        settings, totals = self.settings, self._new_totals()
        has_basis = isinstance(settings.weight_prior, GaussianProcess)
        is_approximated = self.is_tabulated or settings.priors or has_basis
        longest = self.first_period / settings.dt if is_approximated else np.inf
        for chunk in self.chunks(steps, longest):
            self._thin_history(self.step + chunk)
            if is_approximated:
                self._renew_approximations()
            finite = self._call_loop(run_steps, totals, settings.dt, self.step, self.step + chunk)
            self.step += chunk
            self._check_divergence(finite and bool(np.isfinite(self.w.sum() + self.theta.sum())))
        return _means(totals, steps)

    def observe(self, steps: int, dt: float) -> Means:
        """Advance the orbits and change nothing else. χ² is infinite if a point has no value."""
        totals = self._new_totals()
        finite = all(self._call_loop(observe_steps, totals, dt, n) for n in self.chunks(steps))
        means = _means(totals, steps)
        is_sound = finite and np.isfinite(means.predicted).all()
        return means if is_sound else means._replace(chi2=np.inf)

    def _call_loop(self, loop: Any, totals: Totals, dt: float, *steps: int) -> bool:
        """Call `run_steps` or `observe_steps`, on one thread or several."""
        compiled = loop(type(self.start.geometry))  # `per_geometry` gives each its own version
        self.operator.turn[0] = 0
        state = LoopState(
            particles=self.particles,
            theta=self.theta,
            field=self.field,
            dt=dt,
            operator=self.operator,
            weight_updates=self.weight_updates,
            parameter_updates=self.parameter_updates,
            totals=totals,
            history=self.record,
        )
        if self.threads == 1:
            return compiled(state, *steps)

        # The threads share the arrays that run over the particles, and each has a range of them.
        # Each repeats the little other work on copies of the other arrays, except for the blocks'
        # moments and the weights' history. The first thread's are the originals, for the result.
        states = [state] + [private_copy(state, self.size) for _ in range(self.threads - 1)]

        def run_blocks(thread: int, blocks: Blocks) -> bool:
            own = states[thread]
            operator = own.operator._replace(
                blocks=blocks, block_moments=state.operator.block_moments
            )
            history = own.history._replace(weights=state.history.weights)
            particles = within(state.particles, blocks)
            own = own._replace(particles=particles, operator=operator, history=history)
            return compiled(own, *steps)

        return run_on_threads(run_blocks, self.block_edges, self.threads)

    def configure(self, settings: Settings) -> None:
        """Take new rates, finite differences and time step."""
        updates = self.parameter_updates
        if settings.dt != self.settings.dt and self.step and updates.every:
            # The finite difference starts from an earlier snapshot, which must suit the new step.
            position, velocity = updates.earlier_position, updates.earlier_velocity
            position[:], velocity[:] = self.position, self.velocity
            earlier = self.particles._replace(position=position, velocity=velocity)
            self.move(earlier, -settings.dt, (self.step - 1) % updates.every + 1)
        self.settings = settings
        updates.rates[:] = [settings.free.get(name, 0.0) for name in self.names]
        updates.deltas[:] = [settings.deltas.get(name, 0.0) for name in self.names]
        updates.limits[:] = updates.deltas / _UPDATES_PER_DELTA
        for name, scale in self.observer_scales.items():
            updates.limits[self.names.index(name)] = (scale + 1e-300) / _UPDATES_PER_SCALE
        averaging = 1.0
        if settings.steady:  # over a period
            averaging = min(updates.every * settings.dt / self.period(), 1.0)
        self.parameter_updates = updates._replace(averaging=averaging)

        alpha_dt = settings.alpha * settings.dt
        self.operator = self.operator._replace(
            smoothing=alpha_dt if settings.smoothing == "residuals" else 0.0
        )
        self.weight_updates = self.weight_updates._replace(
            eps_dt=settings.eps * settings.dt,
            smoothing=alpha_dt if settings.smoothing == "force" else 0.0,
        )

    def add_noise(self, data_noise: Array, prior_noise: Array) -> None:
        """Add noise to the data, and to the mean of the Gaussian process if there is one."""
        self.operator.points.value[:] += data_noise
        if prior_noise.size:
            self.weight_updates.basis.coefficients[-prior_noise.size :] = prior_noise

    def history(self) -> dict[str, Array]:
        """χ², the free parameters and a few weights, at every `record.thin`-th step so far."""
        record, rows = self.record, int(np.ceil(self.step / self.record.thin))
        free = {name: record.theta[:, self.names.index(name)] for name in self.settings.free}
        columns = {"chi2": record.chi2, **free, "weights": record.weights}
        return {name: values[:rows].copy() for name, values in columns.items()}

    def _thin_history(self, last_step: int) -> None:
        """Drop every second row of the history, until it has space up to `last_step`."""
        while last_step > _HISTORY_ROWS * self.record.thin:
            for values in self.record.chi2, self.record.theta, self.record.weights:
                values[: _HISTORY_ROWS // 2] = values[::2]
            self.record = self.record._replace(thin=2 * self.record.thin)

    def _renew_approximations(self) -> None:
        """Update the force's tables, the priors' parabolas and the basis's metric."""
        here, settings, updates = self.parameters, self.settings, self.parameter_updates
        if settings.deltas:
            self.tabulate({k: here[k] + d / _UPDATES_PER_DELTA for k, d in settings.deltas.items()})
        for name, prior in settings.priors.items():
            k = self.names.index(name)
            low, high = prior.support()
            h = min(updates.limits[k] / 100, (high - low) / 8)  # well within an update and a range
            x = np.clip(here[name], low + 2 * h, high - 2 * h)
            below, at, above = prior.logpdf([x - h, x, x + h])
            updates.prior_point[k] = x
            updates.prior_slope[k] = (above - below) / (2 * h)
            updates.prior_curvature[k] = min((above - 2 * at + below) / h**2, 0)
        if isinstance(settings.weight_prior, GaussianProcess):
            basis, w = self.weight_updates.basis, self.w[0, : self.weight_updates.particles]
            overlap = basis.functions * w @ basis.functions.T
            damping = _PRIOR_STEPS * settings.eps * settings.dt * np.diag(basis.precision)
            basis.metric[:] = np.linalg.inv(overlap + damping)

    # Detecting divergence

    def _check_divergence(self, finite: bool) -> None:
        for name, limited in zip(self.names, self.parameter_updates.times_limited, strict=True):
            kind = "observer" if name in self.start.observer else "potential"
            updates = self.step if kind == "observer" else self.step // self.settings.update_every
            if limited > _LIMITED_AT_FIRST[kind] + _LIMITED_SHARE * updates:
                raise self.diverged(f"{name} is jumping back and forth, and does not settle", name)
        if not finite:
            raise self.diverged("χ² became infinite")
        if self.record.overshoots[0] > _OVERSHOOTS_AT_FIRST + _OVERSHOOT_SHARE * self.step:
            raise self.diverged("χ² leaps up and down because each step overshoots")
        name = self.geometry.position_parameter
        if abs(self.parameters[name] - self.start.parameters[name]) > self.largest_move:
            raise self.diverged(f"{name} has moved so far that the data miss the particles", name)
        change = self.period() / self.first_period if self.parameter_updates.every else 1.0
        if not 1 / _MOST_PERIOD_CHANGE < change < _MOST_PERIOD_CHANGE:
            symptom = "the potential has changed faster than the weights can follow"
            raise self.diverged(symptom, " and ".join(self.settings.deltas))

    def most_limited(self) -> str | None:
        """The parameter whose updates were most often too large, if any ever were."""
        counts = self.parameter_updates.times_limited
        return self.names[int(np.argmax(counts))] if counts.any() else None

    def diverged(self, symptom: str, name: str | None = None) -> DivergenceError:
        """The error that blames the rate of the parameter `name`, or else eps."""
        now = self.settings.free.get(name) if name else self.settings.eps
        rate = (f"the rate of {name}" if name else "eps") + (f" (now {now:.3g})" if now else "")
        cure = f"Lower {rate} by a factor of 10, or leave that rate out to have it chosen for you."
        if (name or "eps") in self.settings.chosen:
            cure = (
                "The rate was chosen automatically, but is too high for this problem. Use more "
                f"particles or wider kernels, add priors, or set {rate} lower yourself."
            )
        return DivergenceError(f"The fit diverged: {symptom}. {cure}")

    # Building the loop's arrays

    def _is_divisible(self) -> bool:
        """Threads share only the kernels' sums, so no other sum may run over all the particles."""
        settings = self.settings
        has_basis = isinstance(settings.weight_prior, GaussianProcess)
        others = (set(settings.free) & set(self.start.observer)) - {
            self.geometry.position_parameter
        }
        return super()._is_divisible() and not (others or has_basis or settings.fixed_total)

    def _measuring_cost(self) -> int:
        """Rough nanoseconds for one step, besides moving the particles."""
        updates, operator = self.weight_updates, self.operator
        is_plain = not (updates.mu or updates.totals.size or updates.basis.coefficients.size)
        per_weight = 2 * len(operator.cells.channels) + (0 if is_plain else 15)
        for_the_data = 20 * operator.kernels.sums.size + operator.points.inverse_covariances.size
        return self.w.size * per_weight + for_the_data

    def _new_totals(self) -> Totals:
        return Totals(np.zeros(1), np.zeros(self.data.size), np.zeros(self.data.size))

    def _observation_operator(self) -> ObservationOperator:
        data, geometry, populations = self.data, self.geometry, len(self.w)
        # A top hat has no usable slope, so the observer's force uses a smooth kernel instead.
        own = smooth = np.vstack([c.kernel.rows(c.coordinate) for c in data])
        if geometry.position_parameter in self.settings.free:
            smooth = np.vstack([c.kernel.smooth.rows(c.coordinate) for c in data])
        table, numbers = np.unique(np.vstack([own, smooth]), axis=0, return_inverse=True)
        kernel_of, smooth_kernel_of = numbers.reshape(2, -1)
        differentiable = np.arange(len(table))
        differentiable[kernel_of] = smooth_kernel_of

        wanted = [channel for c in data for channel in geometry.channels(c)]
        channels = list(dict.fromkeys([*geometry.fast_channels, *wanted]))
        channel_numbers = {channel: number for number, channel in enumerate(channels)}
        continuous = all(c.kernel.smooth is c.kernel for c in data)
        cells = make_cells(
            table, np.array(channels, dtype=float), populations, self.size, continuous=continuous
        )
        blocks = len(self.block_edges) - 1
        return ObservationOperator(
            points=points_of(data),
            kernel_of=kernel_of.astype(np.uint32),
            channel_of=np.array([channel_numbers[each] for each in wanted], dtype=np.uint32),
            mix=np.hstack([np.outer(c.mix(populations), c.factor) for c in data]),
            cells=cells,
            kernels=make_kernels(table, cells, differentiable, stretch=geometry.kernels_stretch),
            workspace=geometry.workspace(data, self.size, cells),
            smoothing=0.0,
            smoothed=np.zeros(data.size),
            blocks=Blocks(self.block_edges, 0, blocks),
            block_moments=aligned(2, blocks if blocks > 1 else 0, *cells.moments.shape),
            turn=np.zeros(1, dtype=np.int64),
        )

    def _weight_updates(self) -> WeightUpdates:
        settings, prior, w = self.settings, self.settings.weight_prior, self.start.particles.rows
        floor = _WEIGHT_FLOOR * w.mean(axis=1)
        mu = 0.0
        reference = y = functions = unused = np.zeros((0, 0))
        totals = precision = np.zeros(0)
        if isinstance(prior, Entropy):
            mu = prior.mu
            reference = w if prior.reference is None else np.broadcast_to(prior.reference, w.shape)
            reference = padded(np.maximum(reference, floor[:, None]))
        if settings.fixed_total:
            totals = w.sum(axis=1)
            y = np.array([simplex.from_weights(row) for row in w])
        if isinstance(prior, GaussianProcess):
            what = "A GaussianProcess in a fit by steps"
            geometry = self.start.geometry.require(SmoothWeights, what)
            isothermal, smooth = geometry.log_weight_basis(self.start, prior)
            functions = np.vstack([*isothermal, *smooth])
            precision = np.repeat([_ISOTHERMAL_PRECISION, 1.0], [len(isothermal), len(smooth)])
        coefficients, dF_dc, change = np.zeros((3, precision.size))
        metric = np.eye(precision.size)
        return WeightUpdates(
            eps_dt=0.0,
            dF_dw=aligned(*self.w.shape),
            particles=w.shape[1],
            floor=floor,
            mu=mu,
            reference=reference,
            smoothing=0.0,
            smoothed=aligned(*self.w.shape) if settings.smoothing == "force" else unused,
            totals=totals,
            y=y,
            basis=SmoothBasis(functions, coefficients, precision, metric, dF_dc, change),
        )

    def _parameter_updates(self) -> ParameterUpdates:
        settings, count = self.settings, self.theta.size
        lowest = np.array(list(self.start.lower_bounds.values()))
        highest = np.full(count, np.inf)
        for name, prior in settings.priors.items():
            k = self.names.index(name)
            low, highest[k] = prior.support()
            lowest[k] = max(low, lowest[k])
        # With a fixed potential, the copies of the orbits have no particles.
        shape = *self.position.shape[:-1], self.size if settings.deltas else 0
        sides = 2 if settings.steady else 1
        return ParameterUpdates(
            observer_count=len(self.start.observer),
            rates=np.zeros(count),
            dF_dtheta=np.zeros(count),
            limits=np.zeros(count),
            times_limited=np.zeros(count, dtype=np.int64),
            lowest=lowest,
            highest=highest,
            prior_point=np.zeros(count),
            prior_slope=np.zeros(count),
            prior_curvature=np.zeros(count),
            every=settings.update_every if settings.deltas else 0,
            deltas=np.zeros(count),
            averaging=1.0,
            earlier_position=aligned(*shape),
            earlier_velocity=aligned(*shape),
            trial_position=aligned(*shape),
            trial_velocity=aligned(*shape),
            trial_predictions=np.zeros((sides, count, self.data.size)),
        )


def points_of(data: Observations) -> Points:
    """The values and errors of `data`, with space for the model's values."""
    correlated: list[tuple[int, int, int]] = []
    inverse_covariances, first_point = np.zeros(0), 0
    for constraint in data:
        if constraint.covariance is not None:
            correlated.append((first_point, len(constraint), inverse_covariances.size))
            scale = np.outer(constraint.error, constraint.error)
            inverse = np.linalg.inv(constraint.covariance / scale) / scale
            inverse_covariances = np.append(inverse_covariances, inverse)
        first_point += len(constraint)
    density, predicted, residual, dF_dy = np.zeros((4, data.size))
    return Points(
        value=data.value,
        inverse_variance=data.error**-2.0,
        correlated=np.array(correlated, dtype=np.int64).reshape(-1, 3),
        inverse_covariances=inverse_covariances,
        per_star=data.per_star,
        density=density,
        predicted=predicted,
        residual=residual,
        dF_dy=dF_dy,
    )


def _means(totals: Totals, steps: int) -> Means:
    count = np.where(totals.steps > 0, totals.steps, np.nan)
    return Means(float(totals.chi2[0] / steps), totals.predicted / count)
