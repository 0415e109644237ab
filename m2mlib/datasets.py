"""The paper's mock, its starting particles, and real data: F dwarfs, M4 and three galaxies."""

from pathlib import Path
from typing import Any

import numpy as np

from . import checks
from .disc.constraints import Constraint, Density, DensityV2, MeanV2
from .disc.orbits import Particles
from .disc.potentials import Harmonic
from .model.constraints import Epanechnikov, Kernel
from .model.model import MAX_PARTICLES, Model
from .model.observations import Observations

_PACKAGE = Path(__file__).parent
# A wheel holds the data inside the package, and a checkout beside it.
_FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
_MOCK_HEIGHTS = np.array([0.1, 0.15, 0.2, -0.1, -0.15, -0.2])


def _draw(random: Any, n: int, sigma: float, omega: float) -> Particles:
    """Isothermal particles by the paper's recipe, on whose order of draws its mock depends."""
    amplitude = np.sqrt(2 * random.exponential(scale=sigma**2, size=n)) / omega
    phase = 2 * np.pi * random.uniform(size=n)
    return Particles(amplitude * np.cos(phase), -amplitude * omega * np.sin(phase), 1 / n)


def _mock_stream(rng: checks.Seed) -> tuple[Any, Model, Any]:
    """The generator, true stars and unit noise. A seed starts the generator that the paper used."""
    random: Any = rng if isinstance(rng, np.random.Generator) else np.random.RandomState(rng)
    truth = Model(_draw(random, 100_000, sigma=0.1, omega=1.3), Harmonic(1.3), zsun=0.05)
    return random, truth, random.normal(size=(2, _MOCK_HEIGHTS.size))


def paper_mock(
    *, rng: checks.Seed = 3, kernel: Kernel | None = None, mean_v2: bool = False
) -> Observations:
    """The paper's mock: σ = 0.1, ω = 1.3 and zsun = 0.05, seen at six heights.

    The seed 3 gives the paper's own numbers. The data are made with an Epanechnikov kernel of
    width 0.025, but as in the paper they are modelled with one of 0.075, unless `kernel` is given.
    `mean_v2` measures ⟨v²⟩ in place of ν⟨v²⟩, with the same relative errors.
    """
    _, truth, noise = _mock_stream(rng)
    z = _MOCK_HEIGHTS
    pressure, density = truth.sums(DensityV2(z, z, 1.0, kernel=Epanechnikov(0.025)))

    def measured(kind: type[Constraint], y: Any, deviates: Any, per: Any = 1.0) -> Constraint:
        error = 0.2 * np.sqrt(y * y.max()) * (0.1 / z) ** 2 / per
        return kind(z, y / per + error * deviates, error, kernel=kernel or Epanechnikov(0.075))

    second, per = (MeanV2, density) if mean_v2 else (DensityV2, 1.0)
    return Observations(
        [measured(Density, density, noise[0]), measured(second, pressure, noise[1], per)]
    )


def paper_model(
    n: int = 1000, *, omega: float = 1.3, zsun: float = 0.05, rng: checks.Seed = 3
) -> Model:
    """The paper's start for its mock: `n` particles drawn with σ = 0.2, twice the truth."""
    n = checks.count("the number of particles", n, most=MAX_PARTICLES)
    potential = Harmonic(omega)
    random, _, _ = _mock_stream(rng)
    return Model(_draw(random, n, sigma=0.2, omega=potential.omega), potential, zsun=zsun)


def gaia_f_stars(*, kernel: Kernel | None = None) -> Observations:
    """The density (pc⁻³) and ⟨v²⟩ of F dwarfs in Gaia DR1, against height in kpc.

    The densities are from Bovy (2017) and the dispersions from Bovy, Kawata & Hunt (2018), both
    from data of ESA/Gaia/DPAC. The density errors were not published: ours are reconstructed.
    The bins are 25 pc wide, but as in the paper they are modelled with an Epanechnikov kernel of
    width 35 pc, unless `kernel` is given.
    """
    from astropy.table import Table

    table = Table.read(_FOLDER / "gaia_dr1_f_dwarfs.ecsv")
    moving = table[~table["v2"].mask]
    kernel = kernel or Epanechnikov(0.035)
    density = Density(table["z"], table["density"], table["density_error"], kernel=kernel)
    v2 = MeanV2(moving["z"], moving["v2"], moving["v2_error"], kernel=kernel)
    return Observations([density, v2], physical=True)


def m4() -> Observations:
    """The globular cluster M4: its surface density and three dispersions, against radius in arcmin.

    The figures are those collected by the GCfit package. The density is from de Boer et al. (2019),
    and the line of sight from Baumgardt (2017) and Baumgardt & Hilker (2018). The proper motions
    are from Libralato et al. (2022), and farther out from Gaia EDR3 (ESA/Gaia/DPAC).
    """
    return Observations.read(_FOLDER / "m4.ecsv")


def sculptor() -> Observations:
    """The Sculptor dwarf galaxy at 86 kpc, as counts of its stars in rings and in bins of speed.

    The velocities are from Walker, Mateo & Olszewski (2009). They, the photometric sample and the
    membership probabilities are as distributed with GravSphere (Read, Walker & Steger 2019).
    """
    return Observations.read(_FOLDER / "sculptor.ecsv")


def coma_berenices() -> Any:
    """The stars toward the Coma Berenices dwarf galaxy that have Keck velocities, members or not.

    They are from Geha et al. (2026, arXiv:2602.10200).

    Returns
    -------
    astropy.table.Table
        For `sphere.from_stars`, with the columns ra, dec, v_los, v_los_error and variable.
    """
    from astropy.table import Table

    return Table.read(_FOLDER / "coma_berenices.ecsv")


def ngc6278() -> dict[str, Any]:
    """The lenticular galaxy NGC 6278 at 39.96 Mpc: its CALIFA maps of V and σ, and its r-band MGE.

    They are from Zhu et al. (2018, MNRAS 473, 3000), as distributed with DYNAMITE. Its inclination
    is 66°.

    Returns
    -------
    dict
        The arguments kinematics, pixels, light, psf and position_angle of `galaxy.from_maps`.

    Examples
    --------
    >>> from m2mlib import galaxy
    >>> galaxy.from_maps(**ngc6278(), error_floor=5)[1]
    KinematicMap(sigma in 152 bins)
    """
    from astropy.table import Table

    from .galaxy import MGE

    return {
        "kinematics": Table.read(_FOLDER / "ngc6278_kinematics.ecsv"),
        "pixels": Table.read(_FOLDER / "ngc6278_pixels.ecsv"),
        "light": MGE.read(_FOLDER / "ngc6278_light.ecsv", distance=39_960.0),
        "psf": 1.06,
        "position_angle": 126.0,
    }


def hipparcos_velocities() -> Observations:
    """A `VelocityHistogram` of the F dwarfs of Hipparcos within 50 pc of the Sun's height.

    We made it with `catalogues.histogram`, from the catalogue of ESA and van Leeuwen (2007). Its
    bins are centred on -7 km/s, because the Sun is rising.
    """
    return Observations.read(_FOLDER / "hipparcos_velocities.ecsv")
