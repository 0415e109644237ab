"""The record of a run of Gibbs chains, and its passage to and from a Chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from . import tuning
from .gibbs import Plan, State
from .results import Chain, Fit
from .settings import Settings
from .swarm import carried


class Record:
    """The sweeps of all chains so far. It grows by one append, so Ctrl-C cannot tear it."""

    def __init__(self, fit: Fit, options: dict[str, Any], thin: int) -> None:
        self.fit, self.options, self.thin = fit, options, thin
        self.names, particles = list(options["updates"]), fit.model.particles
        values = np.array([fit.model.parameters[name] for name in self.names])
        widths = np.array(list(options["proposals"].values()))
        first = State(particles.z, particles.vz, particles.w, fit.chi2, values, widths, 0 * widths)
        self.sweeps = [[first] * options["chains"]]

    @property
    def done(self) -> int:
        return len(self.sweeps) - 1

    @property
    def states(self) -> list[State]:
        return self.sweeps[-1]

    def plan(self) -> Plan:
        fit, options = self.fit, self.options
        settings = Settings(**fit.settings)
        # Resampling the data says nothing of a prior, so a parameter with one is not refitted.
        joint = [
            name
            for name in self.names
            if options["scheme"] == "joint" and name not in options["priors"]
        ]
        free, deltas = (
            {k: v for k, v in both.items() if k in joint}
            for both in (settings.free, settings.deltas)
        )
        refit = replace(settings, steps=options["steps"], free=free, deltas=deltas, priors={})
        shared = {key: options[key] for key in Plan.__dataclass_fields__ if key in options}
        orbits = (
            carried(fit.start, fit.model.parameters) if options["scheme"] == "joint" else fit.model
        )
        restart = orbits.with_weights(tuning.starting_weights(fit.start, fit.data, settings))
        return Plan(restart=restart, data=fit.data, refit=refit, **shared)

    def add(self, states: list[State]) -> None:
        """Append a sweep, and drop the particles of the one before unless they are to be kept."""
        draw = self.done - 1 - self.options["warmup"]
        self.sweeps.append(states)
        if draw < 0 or draw % self.thin:
            none = np.zeros(0)
            self.sweeps[-2] = [state._replace(z=none, vz=none, w=none) for state in self.sweeps[-2]]

    def _stack(self, key: str, sweeps: list[list[State]]) -> Any:
        """One field as an array of shape (chains, sweeps, ...)."""
        shape = len(self.states), len(sweeps), *np.shape(getattr(self.states[0], key))
        rows = [[getattr(sweep[k], key) for sweep in sweeps] for k in range(len(self.states))]
        return np.array(rows).reshape(shape)

    def chain(self, draws: int | None = None) -> Chain:
        """The first `draws` draws as a Chain, with the latest state to resume from."""
        sweeps = self.sweeps[1 + self.options["warmup"] :][:draws]
        values, accepted = self._stack("values", sweeps), self._stack("accepted", sweeps)
        state = {key: self._stack(key, self.sweeps[-1:])[:, 0] for key in State._fields}
        state |= {"done": np.array([float(self.done)]), "all_accepted": accepted}
        return Chain(
            fit=self.fit,
            draws={n: values[..., k] for k, n in enumerate(self.names)}
            | {"chi2": self._stack("chi2", sweeps)},
            snapshots={key: self._stack(key, sweeps[:: self.thin]) for key in ("z", "vz", "w")},
            acceptance={
                n: float(accepted[..., k].mean()) for k, n in enumerate(self.names) if sweeps
            },
            settings=self.options,
            thin=self.thin,
            state=state if self.options["warmup"] + len(sweeps) >= self.done else {},
        )

    def restore(self, saved: Chain) -> None:
        self.options, state = saved.settings, saved.state
        chains, draws = saved["chi2"].shape
        last = [State(*(state[key][k] for key in State._fields)) for k in range(chains)]

        def drawn(k: int, draw: int) -> State:
            particles = {key: rows[k, draw // self.thin] for key, rows in saved.snapshots.items()}
            values = np.array([saved[name][k, draw] for name in self.names])
            found = {"chi2": saved["chi2"][k, draw], "accepted": state["all_accepted"][k, draw]}
            return last[k]._replace(values=values, **particles, **found)

        warmup = [last] * (1 + int(state["done"][0]) - draws)
        self.sweeps = warmup + [[drawn(k, draw) for k in range(chains)] for draw in range(draws)]
        self.sweeps[-1] = last
