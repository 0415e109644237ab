"""Sliders that rerun a real fit. End a Jupyter cell with one, such as `explore.weights(data)`.

Those of a disc take your own `data`, and a starting `model`, which is guessed if left out. Where
widgets cannot run, the reader gets a still picture.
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
