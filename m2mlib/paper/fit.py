"""A whole fit by steps: follow the force of change for a set time, or until the fit settles.

The paper sets its rates by hand. If the user does so too, a fit is `Optimiser.run` and little else.
The rest of this file chooses whatever was left out, by rules that no change of units can affect.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array
from ..model.constraints import BaseConstraint
from ..model.findings import Finding, give_warnings, not_among
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy, GaussianProcess
from ..progress import bar
from ..results.diagnosis import high_chi2, input_findings, outlying, unmeasured
from ..results.fit import Fit
from .optimiser import Means, Optimiser, Settings, force_of_change_of
from .orbits import ENOUGH_FOR_A_PERIOD, STEPS_PER_PERIOD, check_step, time_step

_SETTLING_PERIODS = 10  # in which the weights move alone
_STAGE_PERIODS = 20  # after which the rates are chosen anew
_FEWEST_STAGES, _MOST_STAGES = 8, 150
_FAR_WORSE = 10  # the factor on the starting χ², and on the number of points, that means a runaway
_SNAPSHOTS = 32  # in the period over which the starting χ² is averaged

_OBSERVER_PERIODS = 2.0  # how long the observer would take to relax under frozen weights
_POTENTIAL_PERIODS = 3.0  # the same for the potential, which must not outrun the weights
_RELATIVE_DELTA = 0.3  # the default finite difference of a parameter of the potential
_NOISY = 0.1  # the particle noise, as χ² a point, above which the residuals are smoothed
_STIFFEST_STEP = 0.4  # ελ dt; Euler's method overshoots above 1
_LARGEST_STEP = 0.1  # the fraction by which a typical weight may change in one step
_STIFFEST_OBSERVER_STEP = 0.02  # the observer's rate, times dt and a snapshot's curvature
_JACOBIAN_ENTRIES, _FEWEST_PARTICLES = 2_000_000, 500  # λ is found from a sample of this size
_POWER_ITERATIONS = 20
_STEPS_TO_A_KERNEL = 7  # how far to look ahead at a time when no particle is in a kernel


def fit_by_steps(model: Model, data: Observations, asked: Settings, progress: bool) -> Fit:
    """Run the fit that was `asked` for, choosing whatever it leaves open."""
    _check_problem(model, data, asked)
    of_the_step = check_step(model, asked.dt, observed=True)
    give_warnings(of_the_step)
    scaled = model.with_weights(starting_weights(model, data, asked))
    with bar(asked.steps or None, "fit", "step", progress) as shown:
        settings = with_default_steps(model, asked)
        optimiser = Optimiser(scaled, data, settings, all_cores=True, tick=shown.update)
        schedule = _Schedule(optimiser, asked)
        converged = schedule.tune_and_converge() if asked.chosen else None
        chi2, predicted = schedule.finish()

    findings = [] if converged is False else high_chi2(data, predicted)
    # A fit of a set length may be meant to stop early, so its χ² is recorded without a warning.
    without_warning = list(findings) if converged is None else []
    findings += unmeasured(data, [name for name in asked.free if name not in asked.priors], {})
    findings += input_findings(model, data, by_steps=True)
    findings += outlying(asked.priors, optimiser.parameters, model.lower_bounds)
    if converged is False:
        unsettled = " and ".join(schedule.unsettled)
        verb = "are" if len(schedule.unsettled) > 1 else "is"
        text = (
            f"The fit has not converged after {optimiser.step:,} steps: {unsettled} {verb} still "
            "changing. Run for longer with steps=, free fewer parameters, or give them priors."
        )
        findings.append(Finding("not-converged", text))
    give_warnings(not_among(findings, [*without_warning, *data.findings]))
    return Fit(
        model=optimiser.model(),
        start=model,
        data=data,
        chi2=chi2,
        predicted=predicted,
        history=schedule.history(),
        settings=vars(replace(optimiser.settings, steps=optimiser.step)),
        converged=converged,
        own_findings=(*of_the_step, *findings),
    )


class _Schedule:
    """The course of one fit: settle the weights, tune in stages, and average the last period."""

    def __init__(self, optimiser: Optimiser, asked: Settings) -> None:
        self.optimiser, self.asked = optimiser, asked
        self.steps, self.times = [0], [0.0]  # wherever dt may have changed
        self.unsettled: list[str] = []

    def tune_and_converge(self) -> bool | None:
        """Run in stages up to the last period. Unless steps were given, say if it converged."""
        optimiser, data, asked = self.optimiser, self.optimiser.data, self.asked
        if {"eps", *asked.free} & {*asked.chosen}:
            self._settle_weights()
        if not asked.eps and asked.smoothing is None and _is_noisy(optimiser):
            asked = replace(asked, smoothing="residuals", chosen=(*asked.chosen, "smoothing"))
        stages = []
        while True:
            errors = conditional_errors(optimiser.model(), data, list(asked.free))
            optimiser.configure(_with_chosen_rates(optimiser, asked, errors))
            if self._spare_steps() <= 0:
                return None
            _, predicted = self._run(min(self._steps_in(_STAGE_PERIODS), self._spare_steps()))
            predicted = np.where(np.isnan(predicted), data.value, predicted)
            stages.append({"χ²": data.chi2(predicted)} | optimiser.parameters)
            if asked.steps or len(stages) < _FEWEST_STAGES:
                continue
            tolerances = {"χ²": 1.0} | {name: error / 5 for name, error in errors.items()}
            self.unsettled = [
                name
                for name, tolerance in tolerances.items()
                if _drifts([stage[name] for stage in stages], tolerance)
            ]
            if not self.unsettled or len(stages) == _MOST_STAGES:
                return not self.unsettled

    def finish(self) -> Means:
        """Take the remaining steps, and return the means over the last period."""
        optimiser, data, total = self.optimiser, self.optimiser.data, self.asked.steps
        while total and (spare := self._spare_steps()) > 0:
            self._run(spare - spare // 50)  # the period, and so `spare`, may yet change
        means = self._run(total - optimiser.step if total else self._steps_in(1))
        for constraint, piece in zip(data, data.split(means.predicted), strict=True):
            if np.isnan(piece).any():
                raise _unreached(constraint, np.isnan(piece))
        has_priors = self.asked.priors or self.asked.weight_prior
        chi2 = data.chi2(means.predicted)  # without particle noise, which is no sign of divergence
        is_poor = chi2 > _FAR_WORSE * data.size
        if not has_priors and is_poor and chi2 > _FAR_WORSE * self._starting_chi2():
            raise optimiser.diverged("χ² ended far above where it began", optimiser.most_limited())
        return means

    def history(self) -> dict[str, Array]:
        """The optimiser's history, with the time of each row."""
        history = self.optimiser.history()
        steps = self.optimiser.record.thin * np.arange(history["chi2"].size)
        return {"time": np.interp(steps, self.steps, self.times)} | history

    def _settle_weights(self) -> None:
        """Fit the weights alone, and choose ε anew each time that they have changed by a half."""
        optimiser, asked = self.optimiser, self.asked
        end = min(self._steps_in(_SETTLING_PERIODS), asked.steps // 4 if asked.steps else np.inf)
        while optimiser.step < end:
            eps, change = asked.eps, 0.0
            if not eps:
                eps, change = weight_rate(optimiser, optimiser.settings)
            optimiser.configure(replace(optimiser.settings, eps=eps))
            # The initial transient is brief. What remains later is noise, so the runs lengthen.
            steps = max(int(0.5 / (change or 1e-9)), optimiser.step // 8)
            self._run(min(steps, end - optimiser.step))

    def _run(self, steps: float) -> Means:
        means = self.optimiser.run(int(steps))
        self.steps.append(self.optimiser.step)
        self.times.append(self.times[-1] + steps * self.optimiser.settings.dt)
        return means

    def _steps_in(self, periods: float) -> int:
        return max(1, round(periods * self.optimiser.period() / self.optimiser.settings.dt))

    def _spare_steps(self) -> float:
        """The steps that are left before the last period."""
        return (self.asked.steps or np.inf) - self.optimiser.step - self._steps_in(1)

    def _starting_chi2(self) -> float:
        """The mean χ² of the start over a period, since one snapshot can be lucky."""
        start, data = self.optimiser.start, self.optimiser.data
        return Optimiser(start, data).observe(_SNAPSHOTS, start.period / _SNAPSHOTS).chi2


def _drifts(values: list[float], tolerance: float) -> bool:
    """Whether the means of a run's last two quarters differ by more than `tolerance` plus noise.

    Changes die away like a power of time, so the quarters grow with the run. In a long run the
    tolerance grows too, and so becomes a limit on the rate of change.
    """
    quarter = len(values) // 4
    recent = np.array(values[-2 * quarter :])
    # A second difference has the variance 6σ², and no part of a steady trend. The difference of two
    # means has the variance 2σ² / quarter.
    noise = np.sqrt(np.mean(np.diff(recent, 2) ** 2) / 3 / quarter)
    drift = abs(recent[quarter:].mean() - recent[:quarter].mean())
    return drift > tolerance * max(1, quarter / 6) + 2 * noise


# Choosing the rates


def with_default_steps(model: Model, settings: Settings) -> Settings:
    """The `settings`, with the time step and the finite differences filled in."""
    dt = min(time_step(model, individual=settings.individual_steps), 1 / (settings.alpha or 1e-300))
    deltas = {
        name: delta or _RELATIVE_DELTA * (abs(model.parameters[name]) or 1)
        for name, delta in settings.deltas.items()
    }
    return replace(settings, dt=settings.dt or dt, deltas=deltas)


def suggested_steps(model: Model, data: Observations, asked: Settings) -> dict[str, Any]:
    """What would suit a fit by steps from `model`: dt, ε, the deltas, and the steps in a period."""
    settings = with_default_steps(model, asked)
    eps, _ = weight_rate(Optimiser(model, data), settings)
    steps = round(STEPS_PER_PERIOD)
    return {"steps": steps, "dt": settings.dt, "eps": eps, "deltas": settings.deltas}


def starting_weights(model: Model, data: Observations, settings: Settings) -> Array:
    """The model's weights, scaled to the data if ε is ours to choose and they are far off.

    No one ε suits both a fit's start and its end if the weights differ a millionfold.
    """
    w, linear = model.particles.w, [c for c in data if not c.per_star]
    if "eps" not in settings.chosen or settings.fixed_total or not linear:
        return w
    predicted = sum(np.sum(model.predict(c) / c.error) for c in linear)
    wanted = sum(np.sum(c.value / c.error) for c in linear)
    if predicted <= 0 or wanted <= 0 or 0.1 < wanted / predicted < 10:
        return w
    return w * wanted / predicted


def weight_rate(optimiser: Optimiser, settings: Settings, tries: int = 20) -> tuple[float, float]:
    """A safe ε, and the fraction by which a typical weight then changes in one step.

    The residuals r relax as dr/dt = -ε J diag(w) Jᵀ r, where J = ∂r/∂w. So the fastest pattern
    relaxes at the rate ελ, where λ is that matrix's largest eigenvalue. ελ is set to the orbital
    frequency: faster weights would follow the particles round, and fit an unsteady model.

    ε is lowered further if ελ would exceed 0.4/dt or α/2, or a typical weight would change by over
    a tenth in a step.
    """
    data, dt = optimiser.data, settings.dt
    sample = max(_FEWEST_PARTICLES, _JACOBIAN_ENTRIES // (data.size * len(optimiser.w)))
    model = optimiser.model(most=sample)
    residuals, jacobian = _residuals_and_jacobian(model, data)
    w = model.particles.rows.ravel()
    factor: Any = 1.0
    if settings.fixed_total:  # on the simplex, the gradient has one more factor of the weight
        factor = w * len(model.particles) / len(optimiser.start.particles)
    root = jacobian * np.sqrt(w * factor)
    direction = np.linalg.norm(root, axis=1)
    for _ in range(_POWER_ITERATIONS):
        direction = root @ (direction / (np.linalg.norm(direction) or 1) @ root)
    eigenvalue = float(np.linalg.norm(direction))
    if isinstance(settings.weight_prior, Entropy):
        eigenvalue += settings.weight_prior.mu * np.max(factor)

    if not eigenvalue and tries:  # the particles may only be passing between the kernels
        with optimiser.temporarily():
            optimiser.advance(_STEPS_TO_A_KERNEL, dt)
            return weight_rate(optimiser, settings, tries - 1)
    if not eigenvalue:
        raise ValueError(
            "No particle is near any data point, so the rate eps of the weights cannot be chosen. "
            "Use more particles, or start from Model.guess(data)."
        )
    typical_force = np.sqrt(np.average((residuals @ jacobian * factor) ** 2, weights=w))
    relaxation = min(2 * np.pi / model.period, _STIFFEST_STEP / dt, settings.alpha / 2 or np.inf)
    eps = relaxation / eigenvalue
    if typical_force:
        eps = min(eps, _LARGEST_STEP / (dt * typical_force))
    return float(eps), float(eps * dt * typical_force)


def _residuals_and_jacobian(model: Model, data: Observations) -> tuple[Array, Array]:
    """The residuals r in units of the errors, and J = ∂r/∂w, of shape (points, weights)."""
    w, blocks, residuals = model.particles.rows, [], []
    for constraint in data:
        mix = constraint.mix(len(w))
        dy_dw, plain_kernel = model.kernels(constraint)
        y, density = mix @ w @ dy_dw, mix @ w @ plain_kernel
        if constraint.per_star:
            # A nearly empty kernel is a passing accident, which must not set the rate.
            is_filled = density > 1e-6 * density.max()
            density = np.where(is_filled, density, np.inf)
            y = np.where(is_filled, y / density, constraint.value)
            dy_dw = (dy_dw - y * plain_kernel) / density
        blocks.append(np.kron(mix, dy_dw.T))
        residuals.append(y - constraint.value)
    return data.whiten(np.concatenate(residuals)), data.whiten(np.vstack(blocks))


def conditional_errors(model: Model, data: Observations, names: list[str]) -> dict[str, float]:
    """σ_θ = 1 / |∂r/∂θ|: each parameter's error if the weights and the others were known.

    The residuals r are averaged over a period, at two values that are a fifth of a scale apart.
    """
    if not names:
        return {}
    steps = round(STEPS_PER_PERIOD)
    observer_scales = force_of_change_of(model).observer_scales(model, weighted=True)
    optimiser, errors = Optimiser(model, data, all_cores=True), {}
    for name in names:
        value, predictions = model.parameters[name], []
        scale = observer_scales.get(name, abs(value) or 1)
        ramp_steps = 1 if name in observer_scales else 3 * steps
        for trial in value - scale / 10, value + scale / 10:
            with optimiser.temporarily():
                optimiser.ramp(name, trial, ramp_steps, model.period / steps)
                predictions.append(optimiser.observe(steps, optimiser.period() / steps).predicted)
        lowered, raised = predictions
        change = float(np.linalg.norm(data.whiten(np.nan_to_num(raised - lowered))))
        errors[name] = float(scale / 5 / max(change, 1 / 5))  # at most the whole scale
    return errors


def _with_chosen_rates(optimiser: Optimiser, asked: Settings, errors: dict[str, float]) -> Settings:
    """What was `asked` for, with the gaps filled to suit the optimiser's present state.

    A parameter with the error σ and the rate ε_θ relaxes in the time σ² / ε_θ.
    """
    model = optimiser.model(most=ENOUGH_FOR_A_PERIOD)
    settings, period = with_default_steps(model, asked), model.period
    if "smoothing" in asked.chosen:
        settings = replace(settings, alpha=min(2 * np.pi / period, 1 / settings.dt))
    # A sudden change of the potential makes a disc oscillate about its new state at 2ω. So after a
    # time τ, the change shows 1 - cos 2ωτ = 2 sin²(ωτ) of its adiabatic effect.
    angle = min(2 * np.pi * settings.update_every * settings.dt / period, np.pi / 2)
    potential_periods = _POTENTIAL_PERIODS * 2 * float(np.sin(angle)) ** 2 * len(settings.deltas)
    rates = {}
    for name, given in asked.free.items():
        periods = _OBSERVER_PERIODS if name in model.observer else potential_periods
        rates[name] = given or errors[name] ** 2 / (period * periods)
        if not given and name == optimiser.geometry.position_parameter:
            stable = _STIFFEST_OBSERVER_STEP / (settings.dt * _snapshot_curvature(optimiser))
            rates[name] = min(rates[name], stable)
    return replace(settings, free=rates, eps=asked.eps or weight_rate(optimiser, settings)[0])


def _snapshot_curvature(optimiser: Optimiser) -> float:
    """|∂r/∂θ|² of one snapshot as the kernels shift. Particle noise makes it larger."""
    name, predictions = optimiser.geometry.position_parameter, []
    shift = optimiser.geometry.kernel_crossing(optimiser.start, optimiser.data) / 2
    for side in -shift, shift:
        with optimiser.temporarily():
            optimiser.set_observer(name, optimiser.parameters[name] + side)
            predictions.append(optimiser.observe(1, optimiser.settings.dt).predicted)
    lowered, raised = predictions
    slope = optimiser.data.whiten(np.nan_to_num(raised - lowered)) / (2 * shift)
    return float(slope @ slope) or 1e-300


def _is_noisy(optimiser: Optimiser) -> bool:
    """Whether particle noise, ⟨χ²(y)⟩ - χ²(⟨y⟩) over a period, is a fair part of χ².

    Each particle then sees its own share of the residuals, and loses weight for it, unless they
    are smoothed. That biases the fit.
    """
    steps = round(STEPS_PER_PERIOD)
    with optimiser.temporarily():
        chi2, predicted = optimiser.observe(steps, optimiser.period() / steps)
    return chi2 - optimiser.data.chi2(predicted) > _NOISY * predicted.size


# Refusing what cannot be fitted


def _check_problem(model: Model, data: Observations, settings: Settings) -> None:
    """Refuse a step-by-step fit whose options clash, or whose particles miss the data."""
    prior, w = settings.weight_prior, model.particles.w
    if not isinstance(prior, Entropy | GaussianProcess | None):
        raise TypeError("weight_prior must be Entropy(mu), GaussianProcess() or None.")
    reference = prior.reference if isinstance(prior, Entropy) else None
    if reference is not None and np.shape(reference) not in ((), w.shape):
        raise ValueError(
            f"The entropy's reference must have the weights' shape, {w.shape}, but has the shape "
            f"{np.shape(reference)}. Give one reference for each weight, or one number for all."
        )
    if isinstance(prior, GaussianProcess) and (settings.fixed_total or w.ndim > 1):
        raise ValueError(
            "In a fit by steps, a GaussianProcess prior works with neither fixed_total nor several "
            "populations. Use an Entropy prior. Or leave out fixed_total, steps, eps and the other "
            "options of a fit by steps, to get the default fit."
        )
    if settings.fixed_total and not w.all():
        raise ValueError(
            "With fixed_total, every starting weight must be above zero, because the fit works "
            "with the weights' logarithms. Raise the zero weights a little with "
            "model.with_weights, or leave out fixed_total."
        )
    if data.counted.any() or data.individual.any():
        raise ValueError(
            "These data hold single stars or counts of stars, which need their own likelihood, but "
            "a fit by steps supports only Gaussian errors. Use the default fit: give m2m.fit only "
            "a list of names as free=, and any priors=."
        )
    one_clock = model.potential.has_self_gravity and not force_of_change_of(model).always_individual
    if settings.individual_steps and one_clock:
        raise ValueError(
            "individual_steps does not work with SelfGravity, because particles that pull on each "
            "other must share one clock. Drop individual_steps."
        )
    check_reach(model, data)


def check_reach(model: Model, data: Observations) -> None:
    """Raise if no orbit reaches the data, or a point at which a mean is taken."""
    geometry, any_reached = force_of_change_of(model), False
    for constraint in data:
        reached = geometry.reached(model, constraint)
        any_reached |= bool(reached.any())
        if constraint.per_star and not reached.all():
            raise _unreached(constraint, ~reached)
    if not any_reached:
        raise ValueError(
            "No particle reaches any data point, so there is nothing to fit. Check the model's "
            f"{geometry.position_parameter} and the units of the {data[0].axis_plural}, or start "
            "from Model.guess(data)."
        )


def _unreached(constraint: BaseConstraint, missed: Any) -> ValueError:
    """The error for a mean over no particles, at the first of the points that are `missed`."""
    where = f"{constraint.axis} = {constraint.coordinate[missed][0]:g}"
    return ValueError(
        f"No particle reaches the {type(constraint).__name__} point at {where}, so the model has "
        "no mean there. Start from Model.guess(data), or use more particles or particles with a "
        "larger velocity dispersion. You can also widen the kernel, or drop the point."
    )
