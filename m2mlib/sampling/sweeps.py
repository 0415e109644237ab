"""The sweeps of a run so far, and their passage to and from a Chain."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..results.chain import Chain
from ..results.diagnosis import Diagnosis
from ..results.fit import Fit
from .options import GibbsOptions, ResamplingOptions


class State(NamedTuple):
    """Where a chain stands after a sweep. Its three arrays follow the order of the parameters."""

    particles: tuple[Array, ...]  # their positions, velocities and weights, or () once dropped
    chi2: float
    values: Array
    widths: Array  # of the proposals
    accepted: Array
    moments: Mapping[str, Array] = {}


_NUMBERS = State._fields[1:-1]


def sweep_generator(seed: int, chain: int, index: int) -> np.random.Generator:
    """The randomness of one sweep, which depends on nothing that came before it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, index)))


class Sweeps:
    """All chains' states after each sweep. It grows by one append, so Ctrl-C cannot tear it.

    The particles that are kept go straight into the arrays that the Chain will have.
    """

    def __init__(
        self, fit: Fit, options: GibbsOptions | ResamplingOptions, thin: int, diagnosis: Diagnosis
    ) -> None:
        self.fit, self.options, self.thin = fit, options, thin
        self.diagnosis = diagnosis
        self.names, particles = options.names, fit.model.particles
        values = np.array([fit.model.parameters[name] for name in self.names])
        widths = np.array(options.widths)
        self.sweeps = [
            [State(particles.arrays, fit.chi2, values, widths, 0 * widths)] * options.chains
        ]
        self.snapshots = {
            key: np.empty((options.chains, 0, *array.shape))
            for key, array in zip(particles.fields, particles.arrays, strict=True)
        }

    @property
    def done(self) -> int:
        return len(self.sweeps) - 1

    @property
    def states(self) -> list[State]:
        return self.sweeps[-1]

    def _kept(self, draws: int) -> int:
        return -(-draws // self.thin)

    def reserve(self, draws: int) -> None:
        """Make room for the particles of this many draws."""
        for key in self.snapshots:
            chains, kept, *shape = self.snapshots[key].shape
            if kept < self._kept(draws):
                larger = np.empty((chains, self._kept(draws), *shape))
                larger[:, :kept] = self.snapshots[key]
                self.snapshots[key] = larger

    def add(self, states: list[State]) -> None:
        """Append a sweep, and let go of the particles of the one before."""
        draw = self.done - self.options.warmup
        for k, state in enumerate(states if draw >= 0 and draw % self.thin == 0 else ()):
            for kept, array in zip(self.snapshots.values(), state.particles, strict=True):
                kept[k, draw // self.thin] = array
        self.sweeps.append(states)
        self.sweeps[-2] = [state._replace(particles=()) for state in self.sweeps[-2]]

    def _stack(self, key: str, sweeps: list[list[State]]) -> Any:
        """A field of the states, in the shape (chains, sweeps, ...)."""
        shape = len(self.states), len(sweeps), *np.shape(getattr(self.states[0], key))
        rows = [[getattr(sweep[k], key) for sweep in sweeps] for k in range(len(self.states))]
        return np.array(rows).reshape(shape)

    def chain(self, draws: int | None = None) -> Chain:
        """The first `draws` draws as a Chain, with the latest state to resume from."""
        sweeps = self.sweeps[1 + self.options.warmup :][:draws]
        values, accepted = self._stack("values", sweeps), self._stack("accepted", sweeps)
        latest = zip(*(state.particles for state in self.states), strict=True)
        state = dict(zip(self.snapshots, map(np.array, latest), strict=True))
        state |= {key: self._stack(key, [self.states])[:, 0] for key in _NUMBERS}
        state |= {"done": np.array([float(self.done)]), "all_accepted": accepted}
        return Chain(
            fit=self.fit,
            draws={n: values[..., k] for k, n in enumerate(self.names)}
            | {"chi2": self._stack("chi2", sweeps)},
            snapshots={key: x[:, : self._kept(len(sweeps))] for key, x in self.snapshots.items()},
            acceptance={
                n: float(accepted[..., k].mean()) for k, n in enumerate(self.names) if sweeps
            },
            settings=dict(vars(self.options)),
            thin=self.thin,
            state=state if self.options.warmup + len(sweeps) >= self.done else {},
            **self.diagnosis._asdict(),
            moments={
                key: np.array(
                    [[state.moments[key] for state in sweep] for sweep in sweeps]
                ).swapaxes(0, 1)
                for key in (sweeps[0][0].moments if sweeps else ())
            },
        )

    def restore(self, saved: Chain) -> None:
        """Go on from a chain that was saved with its state, and take over its particles."""
        self.options, state = type(self.options)(**saved.settings), saved.state
        self.snapshots = {key: saved.snapshots.pop(key) for key in self.snapshots}
        chains, draws = saved["chi2"].shape
        last = [
            State(
                tuple(state[key][k] for key in self.snapshots), *(state[key][k] for key in _NUMBERS)
            )
            for k in range(chains)
        ]

        def drawn(k: int, draw: int) -> State:
            return last[k]._replace(
                chi2=saved["chi2"][k, draw],
                values=np.array([saved[name][k, draw] for name in self.names]),
                accepted=state["all_accepted"][k, draw],
                moments={key: drawn[k, draw] for key, drawn in saved.moments.items()},
            )

        warmup = [last] * (1 + int(state["done"].item()) - draws)
        self.sweeps = warmup + [[drawn(k, draw) for k in range(chains)] for draw in range(draws)]
        self.sweeps[-1] = [
            mine._replace(moments=s.moments) for mine, s in zip(last, self.states, strict=True)
        ]
