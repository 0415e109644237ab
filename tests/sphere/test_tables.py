"""A sphere's profiles, as they are published and as we write them."""

import shutil

import astropy.units as u
import numpy as np
import pytest

import m2mlib as m2m
from benchmarks import faint_mocks
from m2mlib import sphere
from m2mlib.results.encoding import alike

from ..conftest import FILES
from . import known


def read(text, tmp_path, **options):
    (tmp_path / "t.csv").write_text(text)
    return m2m.Observations.read(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("R (arcsec),sigma_los (km/s),error_up,error_down", {}),
        ("R (ARCSEC),SIGMA_LOS (KM/S),ERROR_UP,ERROR_DOWN", {}),
        ("r [arcsec],sigma_los [km/s],sigma_los_err_plus,sigma_los_err_minus", {}),
        ("R (arcsec),sig (km/s),E_sig,e_sig", {"columns": {"sigma_los": "sig"}}),
        (
            "# no names",
            {
                "columns": {
                    "R": 0,
                    "sigma_los": 1,
                    "sigma_los_error_up": 2,
                    "sigma_los_error_down": 3,
                },
                "units": {"R": "arcsec", "sigma_los": "km/s"},
            },
        ),
    ],
)
def test_dispersions_with_uneven_errors_and_no_edges(header, options, tmp_path):
    (c,) = read(f"{header}\n30,5,0.3,-0.1\n60,4,0.4,-0.2\n300,3,0.1,-0.1\n", tmp_path, **options)
    assert (type(c), c.component, c.angular, c.proper_motion) == (sphere.MeanV2, "los", True, False)
    assert np.array([c.R, c.value, c.error]) == pytest.approx(
        np.array([[0.5, 1, 5], [25, 16, 9], [2, 2.4, 0.6]])
    )


def test_bare_errors_are_found_anywhere_only_if_there_is_one_quantity(tmp_path):
    (c,) = read("err_lo,R,err_hi,v2_los\n1,1,3,9\n1,2,5,8\n", tmp_path)
    assert c.error == pytest.approx([2, 3])
    with pytest.raises(ValueError, match="no v2_los_error"):
        read("R,v2_los,density,err_lo,err_hi\n1,9,4,1,3\n", tmp_path)


def test_rings_with_edges_and_proper_motions(tmp_path):
    header = "R_min (pc),R_max (pc),density,density_error,sigma_radial (uas/yr),e_sigma_radial"
    density, motion = read(f"{header}\n0,2,9,1,500,50\n2,6,4,1,,\n", tmp_path)
    assert np.array([density.R, density.kernel.width]) == pytest.approx(
        np.array([[1, 4], [2, 4]]) / 1e3
    )
    assert motion.proper_motion and not motion.angular
    assert [*motion.value, *motion.error] == pytest.approx([0.25, 0.05])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R (pc),sigma_los (mas/yr),sigma_los_error\n1,2,1\n", "not a multiple of km"),
        ("R,sigma_los (km/s),sigma_los_error\n1,2,1\n", "R has no unit"),
        ("R,density,density_error\n0,2,1\n1,1,1\n", "not a positive radius"),
        ("R,density,density_error\n1,2,1\n1,1,1\n", "repeats the radius"),
        ("R,sigma_los\n1,2\n", "no sigma_los_error"),
        ("R,sigma_los,e_sigma_los,v2_los,e_v2_los\n1,2,1,4,1\n", "twice"),
        ("R,count\n1,2\n2,3\n", "R_min and R_max"),
    ],
)
def test_what_cannot_be_meant_is_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text, tmp_path)


def test_a_measurement_that_is_not_read_is_named(tmp_path):
    with pytest.warns(UserWarning, match="'sigma_pm' is not read"):
        read("R,density,density_error,sigma_pm\n1,2,1,4\n2,1,1,3\n", tmp_path)


def every_kind():
    R, edges = [1.0, 2.0] * u.arcmin, [-1, 0, 2] * u.mas / u.yr
    constraints = [
        sphere.SurfaceDensity(R, [5, 3], covariance=[[2, 1], [1, 2]]),
        sphere.MeanV2(R, [9, 8], 1, kernel=m2m.Epanechnikov(0.5 * u.arcmin), population=1),
        sphere.MeanV4(
            R, [0.3, 0.2] * (u.mas / u.yr) ** 4, 0.1, component="radial", population=[1, 2]
        ),
        sphere.VelocityHistogram(edges, [0.4, 0.5], 0.1, R_range=R, component="tangential"),
    ]
    return m2m.Observations(constraints, physical=True)


def single():
    stars = faint_mocks.mock(1, count=30, foreground=0.6).stars
    return sphere.from_stars(**stars, half_light_radius_error=stars["half_light_radius"] / 10)


def counted():
    (x, y, _), (vx, vy, vz) = known.stars(900, 1)
    motions = {"v_x": vx, "v_y": vy, "v_x_error": 0, "v_y_error": 0}
    return sphere.from_stars(
        x, y, v_los=vz, v_los_error=np.linspace(0, 8, 900), fair_sample=True, **motions
    )


@pytest.mark.parametrize("ending", [".csv", ".ecsv", ".fits", ".vot"])
@pytest.mark.parametrize("make", [every_kind, counted, single])
def test_a_written_table_is_read_back(make, ending, tmp_path):
    data = make()
    data.write(tmp_path / f"t{ending}")
    back = m2m.Observations.read(tmp_path / f"t{ending}")
    assert list(map(repr, back)) == list(map(repr, data)) and back.physical
    for ours, theirs in zip(data, back, strict=True):
        assert np.broadcast_to(theirs.kernel.width, len(ours)) == pytest.approx(ours.kernel.width)
        vars(theirs)["kernel"] = ours.kernel  # equal widths come back as one
        assert alike(ours, theirs)


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
def test_the_files_of_the_first_format_with_spheres_still_open_and_resume(tmp_path):
    assert m2m.Observations.read(FILES / "written_rings.csv").value == pytest.approx(
        every_kind().value
    )
    chain = m2m.load(FILES / "sphere_chain_format_2.nc")
    assert [type(c).__name__ for c in chain.fit.data] == ["StarCounts", "VelocityCounts"]
    wanted = chain["stellar_mass"] / 8**0.5
    assert chain.profiles(0.25)["mass"].draws == pytest.approx(wanted)
    path = shutil.copy(FILES / "sphere_chain_format_2.nc", tmp_path)
    options = {"chains": 1, "warmup": chain.settings["warmup"], "checkpoint": path}
    again = m2m.schwarzschild.sample(chain.fit, draws=2, **options)
    assert np.array_equal(again["chi2"], chain["chi2"])
    longer = m2m.schwarzschild.sample(chain.fit, draws=3, **options)["chi2"]
    assert longer.shape == (1, 3) and np.array_equal(longer[:, :2], chain["chi2"])


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["stars", "profiles"])
def test_a_script_of_release_1_1_goes_on_with_its_checkpoint(kind, tmp_path):
    """These files are what this very script left, in that release."""
    if kind == "stars":  # which were then counted in bins, and resampled
        (x, y, _), (*_, v) = known.stars(150, 1)
        data = sphere.from_stars(x, y, v_los=v, v_los_error=1.0, distance=80, fair_sample=True)
        solver, potential, free = m2m, sphere.NFW(0.1, 0.5, 0.5), ["scale_density", "scale_radius"]
    else:  # which then had no background
        data, solver = known.profiles(points=6), m2m.schwarzschild
        potential, free = sphere.Plummer(2e5, 0.003), ["stellar_mass"]
    path = shutil.copy(FILES / f"{kind}_checkpoint_format_2.nc", tmp_path)
    saved = m2m.load(path)
    fit = solver.fit(m2m.Model.guess(data, potential=potential, n=60, rng=1), data, free=free)
    options = {"chains": 1, "rng": 1, "warmup": saved.settings["warmup"], "checkpoint": path}
    other = solver.fit(fit.start, data, free=free, weight_prior=m2m.GaussianProcess(amplitude=2))
    with pytest.raises(ValueError, match="was made with different"):
        solver.sample(other, draws=3, **options)
    with pytest.warns(m2m.ReliabilityWarning, match="from an earlier release"):
        chain = solver.sample(fit, draws=3, **options)
    assert chain[free[0]][:, :2] == pytest.approx(saved[free[0]], rel=1e-12)
    assert chain[free[0]].shape == (1, 3)
