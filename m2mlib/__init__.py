"""Made-to-measure modelling of stellar dynamics in one dimension."""

from . import datasets
from .constraints import Constraint, Density, DensityV2, MeanV, MeanV2, VelocityHistogram
from .kernels import Epanechnikov, TopHat
from .model import Model
from .observations import Observations
from .particles import Particles
from .potentials import Halo, Harmonic, Potential, Sheet, Slab
from .priors import Entropy, GaussianProcess
from .results import Chain, ConvergenceWarning, Fit

__version__ = "0.1.0"
