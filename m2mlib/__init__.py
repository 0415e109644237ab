"""Made-to-measure modelling of stellar dynamics, for discs, spheres and galaxies.

Every job takes the same four steps: read the data, guess a model, fit it, and sample the
uncertainties. Lengths are in kpc, velocities in km/s and masses in Msun, and astropy Quantities are
converted. Only the names in `__all__` are public. The help assumes `import m2mlib as m2m`.

- For the vertical motion of a disc, see `help(m2m.Observations.read)` and the example below.
- For a star cluster or a dwarf galaxy, see `help(m2m.sphere)`.
- For a galaxy with integral-field maps, see `help(m2m.galaxy)`.
- To learn the method, run `python -m m2mlib course FOLDER`, which writes a course of notebooks and
  the manual into that folder.

Examples
--------
Measure the Sun's height and the frequency of a harmonic potential, in a mock disc:

>>> import m2mlib as m2m
>>> data = m2m.datasets.paper_mock()  # or m2m.Observations.read("my.csv")
>>> model = m2m.Model.guess(data, rng=1)
>>> fit = m2m.fit(model, data, free=["zsun", "omega"])
>>> chain = m2m.sample(fit, rng=2)
>>> zsun, omega = chain.summary()  # or print(chain)
>>> print(f"{omega['value']:.1f}", omega["status"], chain.trusted)
1.2 measured True

A harmonic potential suits only data near the plane. For data that reach farther, give `Model.guess`
a `potential=m2m.Sheet(40, 0.2) + m2m.Halo(0.01)`, and free its parameters. Then quote the row
"mass" of the summary, which is the mass per unit area within half the height that the data reach.
"""

__version__ = "1.3.0.dev0"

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
from .model.findings import Finding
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
    "Finding",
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
