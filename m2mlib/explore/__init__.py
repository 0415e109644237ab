"""Sliders that rerun a real fit. End a Jupyter cell with one, such as `explore.weights(data)`.

Those of a disc take your own `data`, and a starting `model`, which is guessed if left out. Where
widgets cannot run, the reader gets a still picture.
"""

from .degeneracy import anisotropy
from .frames import playback
from .views import potential, weights, zsun

__all__ = ["anisotropy", "playback", "potential", "weights", "zsun"]
