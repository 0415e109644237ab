"""Made-to-measure modelling of stellar dynamics in one dimension.

The names in `__all__` are the public interface. Everything else may change.
"""

__version__ = "1.0.0"

import importlib
from types import ModuleType

from .constraints import Constraint, Density, DensityV2, MeanV, MeanV2, VelocityHistogram
from .engine import DivergenceError
from .fitting import fit
from .kernels import Epanechnikov, TopHat
from .model import Model
from .observations import Observations
from .outside import CustomPotential, GalpyPotential, SelfGravity
from .particles import Particles
from .potentials import Halo, Harmonic, Potential, Sheet, Slab
from .priors import Entropy, GaussianProcess
from .results import Chain, ConvergenceWarning, Fit
from .sampling import sample
from .storage import load
from .swarm import evolve

# These load on first use, which keeps matplotlib, astropy and widgets out of `import m2mlib`.
_MODULES = (
    "baselines",
    "catalogues",
    "datasets",
    "explore",
    "notebook",
    "plot",
    "schwarzschild",
    "simplex",
)

__all__ = [
    "Chain",
    "Constraint",
    "ConvergenceWarning",
    "CustomPotential",
    "Density",
    "DensityV2",
    "DivergenceError",
    "Entropy",
    "Epanechnikov",
    "Fit",
    "GalpyPotential",
    "GaussianProcess",
    "Halo",
    "Harmonic",
    "MeanV",
    "MeanV2",
    "Model",
    "Observations",
    "Particles",
    "Potential",
    "SelfGravity",
    "Sheet",
    "Slab",
    "TopHat",
    "VelocityHistogram",
    "evolve",
    "fit",
    "load",
    "sample",
]
__all__ += _MODULES


def __getattr__(name: str) -> ModuleType:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
