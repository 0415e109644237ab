"""Sliders that rerun a real fit. End a Jupyter cell with one, such as `explore.weights(data)`.

Each takes your own `data`, and a starting `model`, which is guessed if left out. Where widgets
cannot run, the reader gets a still picture.
"""

from .views import playback, potential, weights, zsun

__all__ = ["playback", "potential", "weights", "zsun"]
