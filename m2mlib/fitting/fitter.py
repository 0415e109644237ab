"""`fit`: made-to-measure optimisation of the weights, the observer and the potential."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..model.model import Model
from ..model.observations import Observations
from ..posterior.mode import find_the_mode
from ..results.fit import Fit
from .schedule import follow_the_force
from .settings import FitOptions, WeightPrior, checked_settings


def fit(
    model: Model,
    data: Observations,
    *,
    free: Iterable[str] | Mapping[str, float | None] | None = None,
    priors: Mapping[str, Any] | None = None,
    weight_prior: WeightPrior = "auto",
    steps: int | None = None,
    dt: float | None = None,
    eps: float | None = None,
    deltas: Mapping[str, float] | None = None,
    steady: bool | None = None,
    update_every: int | None = None,
    smoothing: str | bool | None = None,
    alpha: float | None = None,
    individual_steps: bool = False,
    fixed_total: bool = False,
    progress: bool = True,
) -> Fit:
    """Fit the weights of `model`, and its `free` parameters, to `data`.

    By default this finds the mode of a stated posterior, the same as `schwarzschild.fit` does, so
    the answer does not depend on the starting weights. Print the result to see what it rests on.

    free: names of `model.parameters` to fit, or a dictionary from each to its rate.
    priors: a frozen scipy.stats distribution for any free parameter. At a mode, the others have
        broad ones about their starting values.
    weight_prior: a `GaussianProcess` is a smooth prior on ln f, and the default. None is flat.

    A rate, a flat or `Entropy` prior, a disc's `SelfGravity`, or any option below asks for the
    paper's fit, which follows the force of change step by step from the starting weights. Its prior
    is then flat by default, and a process keeps the weights at the starting ones times a smooth
    function. What is left out is chosen from the problem, and recorded in the result's `settings`.

    steps: how many steps to take. Without it the fit runs until it settles, or warns.
    dt, eps: the time step, and the rate ε of the weights.
    deltas: the finite difference of each free parameter of the potential; 30% of it by default.
    steady: take that difference both ways, and average it over a period, so that particle noise
        neither biases the potential nor shakes it. The default is to do so if a rate of the
        potential is chosen, and otherwise to follow the paper.
    update_every: the steps between updates of the potential, 10 by default.
    smoothing, alpha: smooth the "residuals" or the "force" over a time 1/alpha. If ε is chosen
        and the particles are noisy beside the errors, the residuals are smoothed, unless this
        is False.
    individual_steps: give each particle a time step in proportion to its period.
    fixed_total: keep each population's total weight. ε is then a rate on the simplex.

    Raises DivergenceError, naming the rate to lower, if the fit runs away.
    """
    options = FitOptions(
        free=free,
        priors=priors,
        weight_prior=weight_prior,
        steps=steps,
        dt=dt,
        eps=eps,
        deltas=deltas,
        steady=steady,
        update_every=update_every,
        smoothing=smoothing,
        alpha=alpha,
        individual_steps=individual_steps,
        fixed_total=fixed_total,
    )
    asked, process = checked_settings(model, data, options)
    if process:
        return find_the_mode(model, data, asked, process, progress)
    return follow_the_force(model, data, asked, progress)
