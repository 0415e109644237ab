"""The posterior of a smooth distribution function f and the free parameters: its mode, and draws.

This is the paper's method as its §8.1 and §8.4 extend it: the kernels are averaged over the orbits,
and the weights follow an f with a smooth prior. Nothing here knows the geometry.

| File | What it has |
| --- | --- |
| `problem.py` | The posterior as a least-squares problem, its optimum, and its errors |
| `mode.py` | The default fit, in which orbiting particles give the prediction |
| `resampling.py` | Independent draws around that fit, by refitting resampled data |
| `quadrature.py` | The same posterior with no particles, and with its exact gradient |
| `nuts.py` | Exact draws of that posterior, in the coordinates of `reparametrisation.py` |
| `superposition.py` | The default fit and its draws, where f is a library of orbits |
| `library.py` | Classic Schwarzschild modelling, with no prior on the weights |
"""
