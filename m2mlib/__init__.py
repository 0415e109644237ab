"""Made-to-measure modelling of stellar dynamics, for discs, spheres and galaxies.

The names in `__all__` are the public interface. Everything else may change.
"""

__version__ = "1.1.0"

import importlib
from types import ModuleType

from .checks import ConvergenceWarning, ReliabilityWarning
from .disc import geometry as _disc  # noqa: F401 (importing a geometry registers it)
from .disc.constraints import Constraint, Density, DensityV2, MeanV, MeanV2, VelocityHistogram
from .disc.custom_potentials import CustomPotential, GalpyPotential, SelfGravity
from .disc.orbits import Particles
from .disc.potentials import Halo, Harmonic, Potential, Sheet, Slab
from .methods import fit, sample
from .model.constraints import Epanechnikov, TopHat
from .model.model import Model
from .model.observations import Observations
from .model.priors import Entropy, GaussianProcess
from .model.registry import TABLE_FUNCTIONS
from .paper.optimiser import DivergenceError
from .paper.orbits import evolve
from .results.chain import Chain
from .results.fit import Fit
from .results.loading import load

# These load on first use, which keeps matplotlib, astropy and widgets out of `import m2mlib`.
_MODULES = (
    "baselines",
    "catalogues",
    "datasets",
    "explore",
    "galaxy",
    "notebook",
    "plot",
    "schwarzschild",
    "simplex",
    "sphere",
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
    "ReliabilityWarning",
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


TABLE_FUNCTIONS["Observations.read"] = "m2mlib.tables.reading:read"
TABLE_FUNCTIONS["Observations.write"] = "m2mlib.tables.writing:write"
TABLE_FUNCTIONS["sphere.from_stars"] = "m2mlib.catalogues.star_lists.reading:from_stars"
TABLE_FUNCTIONS["galaxy.MGE.read"] = "m2mlib.catalogues.galaxies.light:read_mge"
TABLE_FUNCTIONS["galaxy.from_maps"] = "m2mlib.catalogues.galaxies.reading:from_maps"


def __getattr__(name: str) -> ModuleType:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
