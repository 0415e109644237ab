"""Interactive figures for Jupyter, whose sliders rerun a real fit.

End a cell with a call such as `m2m.explore.weights(m2m.datasets.paper_mock())`. Where widgets
cannot run, the reader gets a still picture.

- `playback` animates the first orbital periods of a fit.
- `weights` varies the rate of the weights, the entropy prior, the number of particles and the width
  of the kernel.
- `zsun` and `potential` fit the Sun's height or a parameter of the potential.
- `anisotropy` shows the degeneracy between a sphere's mass and its velocity anisotropy.

All but `anisotropy` are for a disc. They take your own `data`, and a starting `model`, which is
guessed from the data if you give none.
"""

from typing import Any

from .frames import playback
from .views import potential, weights, zsun

__all__ = ["anisotropy", "playback", "potential", "weights", "zsun"]


def __getattr__(name: str) -> Any:
    if name == "anisotropy":  # it is imported only now, so that the disc's explorers need no sphere
        from .degeneracy import anisotropy

        return anisotropy
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
