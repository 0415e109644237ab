"""Fits that are small enough to follow a slider, and that show a divergence as it happened."""

from dataclasses import dataclass, replace

import numpy as np

from .. import checks
from ..methods import fit
from ..model.model import Model
from ..model.observations import Observations
from ..model.priors import Entropy
from ..paper.fit import fit_by_steps, with_default_steps
from ..paper.optimiser import DivergenceError, Optimiser, Settings
from ..paper.orbits import ParticleState
from ..results.fit import Fit

MOST_PARTICLES = 4000
STEPS = 6500  # about a hundred periods
_GUESSED_PARTICLES = 2000
_GROWTH = 8  # a replay looks at the model whenever it has grown by this part of its length


def small_model(data: Observations, model: Model | None) -> Model:
    """`model` with few enough particles, or a guess for None."""
    checks.instance("data", data, Observations, "datasets.paper_mock()")
    if data.geometry.name != "disc":
        raise ValueError(
            f"This explorer is for a disc, but the data are of a {data.geometry.name}. For a "
            "sphere, try explore.anisotropy(), which needs no data."
        )
    model = Model.guess(data, n=_GUESSED_PARTICLES, rng=0) if model is None else model
    checks.instance("model", model, Model, "Model.guess(data)")
    return ParticleState(model).model(most=MOST_PARTICLES)


@dataclass(frozen=True)
class Live:
    """A small model, and the settings that suit it."""

    start: Model
    settings: Settings

    @classmethod
    def tuned(cls, data: Observations, model: Model | None, *free: str) -> "Live":
        """With the rates that a fit chooses for the weights and the `free` parameters."""
        start = small_model(data, model)
        chosen = fit(start, data, free=free, steps=STEPS, progress=False).settings
        return cls(start, Settings(**chosen))

    def fit(
        self,
        model: Model,
        data: Observations,
        *,
        eps: float | None = None,
        free: dict[str, float] | None = None,
        weight_prior: Entropy | None = None,
    ) -> tuple[Fit, DivergenceError | None]:
        """The fit, or as much of it as there was before it diverged, and then the reason."""
        free = free or {}
        asked = Settings(
            steps=self.settings.steps,
            dt=self.settings.dt,
            eps=checks.positive("eps", eps or self.settings.eps),
            free={name: checks.positive(f"the rate of {name}", free[name]) for name in free},
            deltas={name: 0.0 for name in free if name not in model.observer},
            steady=self.settings.steady,
            weight_prior=weight_prior,
        )
        try:
            return fit_by_steps(model, data, asked, progress=False), None
        except DivergenceError as error:
            return _replayed(model, data, with_default_steps(model, asked)), error


def _replayed(model: Model, data: Observations, settings: Settings) -> Fit:
    """Repeat a fit that diverged, in short runs, so that there is something to show.

    The result has the last model before the divergence, and the history of χ² up to the divergence.
    """
    optimiser, last = Optimiser(model, data, settings), model
    try:
        while optimiser.step < settings.steps:
            optimiser.run(min(1 + optimiser.step // _GROWTH, settings.steps - optimiser.step))
            last = optimiser.model()
    except DivergenceError:
        pass
    history = optimiser.history()
    reached = np.flatnonzero(history["chi2"] > 0)  # the loop stops writing once χ² is infinite
    history = {name: values[reached] for name, values in history.items()}
    return Fit(
        model=last,
        start=model,
        data=data,
        chi2=float(history["chi2"][-1]) if reached.size else np.inf,
        predicted=last.predict(data),
        history={"time": reached.astype(float) * optimiser.record.thin * settings.dt} | history,
        settings=vars(replace(settings, steps=optimiser.step)),
    )
