"""Example data that come with the package, so that nothing has to be downloaded.

- A disc: `paper_mock` and `paper_model` are the mock data and the starting model of Bovy, Kawata &
  Hunt (2018, arXiv:1704.03884), which is called "the paper" here. `gaia_f_stars` and
  `hipparcos_velocities` are measurements of F dwarfs near the Sun.
- A sphere: `m4` is a globular cluster, and `sculptor` and `coma_berenices` are dwarf galaxies.
- An axisymmetric galaxy: `ngc6278`.

If you publish a result from real data, cite the sources that the function's help gives.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from . import checks
from .disc.constraints import Constraint, Density, DensityV2, MeanV2
from .disc.orbits import Particles
from .disc.potentials import Harmonic
from .model.constraints import Epanechnikov, Kernel
from .model.model import MAX_PARTICLES, Model
from .model.observations import Observations
from .model.provenance import Provenance

if TYPE_CHECKING:
    from astropy.table import Table

    from .galaxy import MGE

_PACKAGE = Path(__file__).parent
# A wheel holds the data inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
_MOCK_HEIGHTS = np.array([0.1, 0.15, 0.2, -0.1, -0.15, -0.2])
_M4_TELESCOPES = {2: "Hubble", 3: "Hubble", 4: "Gaia", 5: "Gaia"}  # by the constraint's place


class MapArguments(TypedDict):
    """The arguments of `galaxy.from_maps` that describe one galaxy."""

    kinematics: Table
    pixels: Table
    light: MGE
    psf: float
    position_angle: float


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
    """Make the mock data of Bovy, Kawata & Hunt (2018): a disc that is observed at six heights.

    The true stars are isothermal, with the velocity dispersion σ = 0.1, in a `Harmonic` potential
    with ω = 1.3. The Sun is zsun = 0.05 above the mid-plane. The units are arbitrary. The data are
    at 0.1, 0.15 and 0.2 above and below the Sun, and have Gaussian noise.

    Parameters
    ----------
    rng : int, numpy.random.Generator or None, default 3
        The seed or generator for the true stars and the noise. The seed 3 gives the paper's own
        numbers, and None gives different numbers each time.
    kernel : Epanechnikov or TopHat, optional
        The window with which a model is compared with the data. The default is the paper's,
        `Epanechnikov(0.075)`. As in the paper, the data themselves are always made with the
        narrower `Epanechnikov(0.025)`.
    mean_v2 : bool, default False
        Whether to measure the mean squared velocity ⟨v²⟩ in place of its product with the density,
        ν⟨v²⟩. The relative errors are the same.

    Returns
    -------
    Observations
        A `Density` and a `DensityV2`, of six points each. With `mean_v2`, the second is a `MeanV2`.

    Examples
    --------
    >>> m2m.datasets.paper_mock()
    Observations([Density(6 points, z from -0.2 to 0.2), DensityV2(6 points, z from -0.2 to 0.2)])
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
    """Make the model from which Bovy, Kawata & Hunt (2018) start their fit to `paper_mock`.

    The particles have equal weights. They are isothermal with the velocity dispersion σ = 0.2,
    which is twice that of the mock's true stars. The units are the mock's, and are arbitrary.

    Parameters
    ----------
    n : int, default 1000
        The number of particles.
    omega : float, default 1.3
        The frequency ω of the `Harmonic` potential. The default is the mock's true value.
    zsun : float, default 0.05
        The Sun's height above the mid-plane. The default is the mock's true value.
    rng : int, numpy.random.Generator or None, default 3
        The seed or generator for the particles. The seed 3 is the paper's, and None gives different
        particles each time.

    Returns
    -------
    Model
        A disc whose weights sum to 1, to pass to `m2m.fit`.

    Examples
    --------
    >>> m2m.datasets.paper_model(500).parameters
    {'zsun': 0.05, 'vsun': 0.0, 'omega': 1.3}
    """
    n = checks.count("the number of particles", n, most=MAX_PARTICLES)
    potential = Harmonic(omega)
    random, _, _ = _mock_stream(rng)
    return Model(_draw(random, n, sigma=0.2, omega=potential.omega), potential, zsun=zsun)


def gaia_f_stars(*, kernel: Kernel | None = None) -> Observations:
    """Load the density and mean squared vertical velocity of F dwarfs in Gaia DR1, against height.

    The densities are from Bovy (2017) and the dispersions from Bovy, Kawata & Hunt (2018), both
    from data of ESA/Gaia/DPAC. The errors of the densities were not published, so they are
    reconstructed here as Poisson errors.

    Parameters
    ----------
    kernel : Epanechnikov or TopHat, optional
        The window with which a model is compared with the data, in kpc. The default is
        `Epanechnikov(0.035)`, as in Bovy, Kawata & Hunt (2018). The real bins are 25 pc wide, which
        is `TopHat(0.025)`.

    Returns
    -------
    Observations
        A `Density` in pc⁻³ at 33 heights from -0.4 to 0.4 kpc above the Sun, and a `MeanV2` in
        km²/s² at 15 heights from -0.175 to 0.175 kpc.

    Examples
    --------
    >>> density, v2 = m2m.datasets.gaia_f_stars()
    >>> v2
    MeanV2(15 points, z from -0.175 to 0.175)
    """
    from astropy.table import Table

    table = Table.read(FOLDER / "gaia_dr1_f_dwarfs.ecsv")
    moving = table[~table["v2"].mask]
    kernel = kernel or Epanechnikov(0.035)
    density = Density(table["z"], table["density"], table["density_error"], kernel=kernel)
    v2 = MeanV2(moving["z"], moving["v2"], moving["v2_error"], kernel=kernel)
    return Observations([density, v2], physical=True)


def m4() -> Observations:
    """Load the surface density and the velocity dispersions of the globular cluster M4.

    The figures are those collected by the GCfit package. The density is from de Boer et al. (2019),
    and the line-of-sight dispersions are from Baumgardt (2017) and Baumgardt & Hilker (2018). The
    proper motions are from the Hubble Space Telescope (Libralato et al. 2022), and farther out from
    Gaia EDR3 (ESA/Gaia/DPAC).

    Returns
    -------
    Observations
        Six constraints, against the projected radius in arcmin. Each dispersion is held as its
        square, in a `sphere.MeanV2`.

        - 0: the `sphere.SurfaceDensity`, in stars per arcmin².
        - 1: the line-of-sight velocities, in km²/s².
        - 2 and 3: Hubble's radial and tangential proper motions, in mas²/yr².
        - 4 and 5: Gaia's radial and tangential proper motions, in mas²/yr².

    Examples
    --------
    >>> m2m.datasets.m4()[1]
    MeanV2(15 points, R from 0.7828 to 16.64 arcmin)
    """
    data = Observations.read(FOLDER / "m4.ecsv")
    constraints = list(data)
    for k, telescope in _M4_TELESCOPES.items():  # legends name data sets by their sources
        constraints[k] = data[k].labelled(provenance=(*data[k].provenance, Provenance(telescope)))
    return Observations(constraints, physical=data.physical)


def sculptor() -> Observations:
    """Load the counts of the stars of the Sculptor dwarf galaxy, in radius and in velocity.

    The velocities are from Walker, Mateo & Olszewski (2009). The velocities, the photometric sample
    and the membership probabilities are as distributed with GravSphere (Read, Walker & Steger
    2019). They were counted by `sphere.from_stars`, for a distance of 86 kpc, with each star
    weighted by its probability of membership.

    Returns
    -------
    Observations
        The number of stars in each ring of projected radius, in kpc, followed by the numbers in
        bins of radius and of absolute line-of-sight velocity, in km/s.
    """
    return Observations.read(FOLDER / "sculptor.ecsv")


def coma_berenices() -> Table:
    """Load the Keck velocities of 199 stars toward the Coma Berenices dwarf galaxy.

    The list holds both members and foreground stars. It is from Geha et al. (2026,
    arXiv:2602.10200).

    Returns
    -------
    astropy.table.Table
        A table to pass to `sphere.from_stars`. Its columns are `ra` and `dec` in degrees, the
        line-of-sight velocity `v_los` and its `v_los_error` in km/s, and `variable`, which is 1 if
        the star's velocity was seen to vary.
    """
    from astropy.table import Table

    return Table.read(FOLDER / "coma_berenices.ecsv")


def ngc6278() -> MapArguments:
    """Load the kinematic maps and the light of the lenticular galaxy NGC 6278.

    The maps of the mean velocity V and the dispersion σ are from the CALIFA survey. The light is a
    multi-Gaussian expansion (MGE) of an r-band image, at a distance of 39.96 Mpc. Both are from Zhu
    et al. (2018, MNRAS 473, 3000), as distributed with DYNAMITE. The galaxy's inclination is 66°.

    Returns
    -------
    dict
        Keyword arguments for `galaxy.from_maps`:

        - "kinematics": a table of V and σ in each bin, with their errors, in km/s.
        - "pixels": a table of each pixel's position and bin.
        - "light": the `galaxy.MGE`.
        - "psf": the standard deviation of the Gaussian point-spread function, in arcsec.
        - "position_angle": the direction of the major axis, in degrees.

    Examples
    --------
    >>> from m2mlib import galaxy
    >>> galaxy.from_maps(**m2m.datasets.ngc6278(), error_floor=5)[1]
    KinematicMap(sigma in 152 bins)
    """
    from astropy.table import Table

    from .galaxy import MGE

    return {
        "kinematics": Table.read(FOLDER / "ngc6278_kinematics.ecsv"),
        "pixels": Table.read(FOLDER / "ngc6278_pixels.ecsv"),
        "light": MGE.read(FOLDER / "ngc6278_light.ecsv", distance=39_960.0),
        "psf": 1.06,
        "position_angle": 126.0,
    }


def hipparcos_velocities() -> Observations:
    """Load a histogram of the vertical velocities of the F dwarfs in Hipparcos.

    The histogram was made with `catalogues.histogram`, from the catalogue of ESA and van Leeuwen
    (2007), for the stars within 50 pc of the Sun's height. The velocities are relative to the Sun,
    so free "vsun" in a fit. The bins are centred on -7 km/s, because the Sun is moving upward.

    Returns
    -------
    Observations
        One `VelocityHistogram`, with ten bins from -47 to 33 km/s and their covariance.
    """
    return Observations.read(FOLDER / "hipparcos_velocities.ecsv")
