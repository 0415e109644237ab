"""From a clean sample of stars to a mass."""

import re
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import CartesianDifferential, CartesianRepresentation, SkyCoord
from astropy.table import Table

import m2mlib as m2m
from benchmarks import dwarfs
from m2mlib import sphere

from . import known
from .known import mass_of

(X, Y, Z), (VX, VY, VZ) = known.stars(1000, 3)
pytestmark = pytest.mark.filterwarnings("ignore:The stars with velocities stand in")
ARCMIN = u.arcmin * 10800 / np.pi


def test_every_way_in_gives_the_same_data(tmp_path):
    plain = sphere.from_stars(X, Y, v_los=VZ, v_los_error=2.0, distance=80)
    table = Table(
        {
            "X [arcmin]": (X / 80 * ARCMIN).value,
            "Y [arcmin]": (Y / 80 * ARCMIN).value,
            "RV": VZ + 111,
        }
    )
    table["e_RV"] = 2.0
    table.write(tmp_path / "stars.csv")
    for other in (
        sphere.from_stars(
            1e3 * X * u.pc, Y * u.kpc, v_los=1e3 * VZ * u.m / u.s, v_los_error=2000, distance=80
        ),
        sphere.from_stars(
            X / 80 * u.rad, Y / 80 * u.rad, v_los=VZ, v_los_error=2, distance=8e4 * u.pc
        ),
        sphere.from_stars(tmp_path / "stars.csv", distance=80),
        sphere.from_stars(
            {"x": X, "y": Y, "vz": VZ}, v_los_error=2, photometry=(X, Y), distance=80
        ),
    ):
        ours, theirs = (each[1].value - np.mean(each[1].value) for each in (plain, other))
        assert theirs == pytest.approx(ours, abs=0.3)  # but for the perspective of 111 km/s
        assert other[1].error == pytest.approx(2)
        assert pytest.approx(plain[1].R) == other[1].R
        assert other[0].value.sum() == plain[0].value.sum()


@pytest.mark.medium
def test_perspective_is_removed_on_the_real_sky():
    """A near, fast sphere close to the pole, placed by astropy."""
    centre = SkyCoord(200, 80, unit="deg")
    axes = centre.represent_as("spherical").unit_vectors()
    frame = np.array([axes[key].xyz.value for key in ("lon", "lat", "distance")]).T
    near = np.hypot(X, Y) < 1.5
    position = frame @ np.array([X, Y, 10 + Z])[:, near] * u.kpc
    velocity = frame @ np.array([VX + 300, VY - 200, VZ + 400])[:, near] * u.km / u.s
    sky = SkyCoord(CartesianRepresentation(position, differentials=CartesianDifferential(velocity)))
    with warnings.catch_warnings(action="error"):
        seen = sphere.from_stars(
            SkyCoord(sky.galactic), centre=centre, distance=10, fair_sample=True
        )
    still = sphere.from_stars(X[near], Y[near], v_los=VZ[near], v_x=VX[near], v_y=VY[near])
    mass, error = mass_of(seen)
    assert mass == pytest.approx(mass_of(still)[0], abs=2.5 * error)


def test_missing_velocities_membership_and_a_square_field():
    v, member = np.where(np.arange(1000) % 2, VZ, np.nan), np.where(np.arange(1000) < 600, 1, 0.5)
    x, y = np.random.default_rng(1).uniform(-2, 2, (2, 3000))
    inside = np.maximum(np.abs(X), np.abs(Y)) < 2
    field = np.append(x, X[inside]), np.append(y, Y[inside])
    stars, along = sphere.from_stars(X, Y, v_los=v, membership=member, photometry=field)
    assert along.weight.sum() == pytest.approx(400, abs=3)
    assert 1.75 < (stars.R + stars.kernel.reach).max() < 2.02


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"v_los": VZ + 8 * np.tanh(X / 0.2)}, "rotate along the line of sight"),
        (
            {"v_x": VX - 5 * Y / np.hypot(X, Y), "v_y": VY + 5 * X / np.hypot(X, Y)},
            "rotate on the sky",
        ),
        ({"y": 0.6 * Y}, "flattened, with an ellipticity of about 0.[34]"),
        ({"x": X + 0.2}, "lopsided"),
    ],
)
def test_what_no_sphere_does_is_warned_of(change, message):
    with pytest.warns(m2m.ReliabilityWarning) as caught:
        sphere.from_stars(**{"x": X, "y": Y, "v_los": VZ} | change)
    assert any(re.search(message, str(w.message)) for w in caught)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X * u.arcmin, "y": Y * u.arcmin}, "Give distance="),
        ({"x": 1e3 * X, "y": 1e3 * Y}, "x and y .* no unit, so they are taken to be in kpc"),
        ({"x": X * u.kpc}, "Only one of x and y"),
        ({"v_los": VZ[:5]}, "one value for each star"),
        ({"v_los": None}, "No star has a velocity"),
        ({"v_los": 0 * VZ}, "Mark missing velocities with NaN"),
        ({"v_x": VX}, "both v_x and v_y"),
        ({"membership": 100 + 0 * X}, "from 0 to 1"),
        ({"v_los": VZ * u.km / u.s, "v_los_error": 3 * u.percent}, "absolute"),
        ({"photometry": (X[:4], Y[:4])}, "of the photometry are members"),
    ],
)
def test_bad_stars_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sphere.from_stars(**{"x": X, "y": Y, "v_los": VZ} | change)


@pytest.mark.medium
def test_an_outlier_a_background_and_a_selection_leave_the_mass():
    mass, error = mass_of(sphere.from_stars(X, Y, v_los=VZ))
    assert mass == pytest.approx(2e7, abs=3 * error)
    # The mass goes as σ², which N Gaussian velocities measure to √(2/N). From seed to seed, the
    # error is 0.95 ± 0.04 of that.
    assert 0.75 < error / mass / np.sqrt(2 / 1000) < 1.15
    outlier = np.where(np.arange(1000) == np.argsort(np.hypot(X, Y))[900], 150, VZ)
    assert mass_of(sphere.from_stars(X, Y, v_los=outlier))[0] == pytest.approx(mass, abs=error / 2)
    angle, r = np.linspace(0, 2400, 1000), 3 * np.sqrt(np.linspace(0, 1, 1000))
    field = np.append(X, r * np.cos(angle)), np.append(Y, r * np.sin(angle))
    crowded = sphere.from_stars(X, Y, v_los=VZ, photometry=field, max_radius=3)
    assert mass_of(crowded)[0] == pytest.approx(mass, abs=error)
    outer = np.hypot(X, Y) > 0.25
    chosen, wider = mass_of(
        sphere.from_stars(X[outer], Y[outer], v_los=VZ[outer], photometry=(X, Y))
    )
    assert chosen == pytest.approx(2e7, abs=3 * wider)


@pytest.mark.medium
@pytest.mark.parametrize(("count", "constraints"), [(1000, 2), (3000, 6)])
def test_both_solvers_give_one_mass_from_single_or_counted_stars_with_large_errors(
    count, constraints
):
    (x, y, _), (*_, v) = known.stars(count, 3)
    errors = np.geomspace(1, 60, count)
    v = np.random.default_rng(4).normal(v, errors)
    data = sphere.from_stars(x, y, v_los=v, v_los_error=errors)
    mass, error = mass_of(data)
    assert len(data) == constraints and mass == pytest.approx(2e7, abs=3 * error)
    assert mass_of(data, m2m)[0] == pytest.approx(mass, abs=error / 2)
    with pytest.raises(ValueError, match="own likelihood"):
        m2m.fit(m2m.Model.guess(data, n=100), data, steps=10)


@pytest.mark.parametrize("count", [50, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_it_serves_few_stars_and_very_many(count):
    (x, y, _), (*_, v) = known.stars(count, 5)
    mass, error = mass_of(sphere.from_stars(x, y, v_los=v))
    assert mass == pytest.approx(2e7, abs=3 * error + 1e5)  # the grid is good to half a per cent


@pytest.mark.slow
def test_a_small_calibration_on_galpys_mocks():
    """The intervals hold the truth, and are as wide as those that are known to be right.

    It would take some 60 chains to tell error bars of half or twice the size by their misses alone.
    But their widths vary little from mock to mock. So they are compared with the median widths of
    the 120 mocks in docs/calibration.md, whose intervals hold the truth as often as they claim.
    """
    calibrated = {  # half of the 68% interval, at each of dwarfs.RADII
        "density": [0.10, 0.07, 0.08],
        "mass": [0.15, 0.08, 0.06],
        "anisotropy": [0.15, 0.13, 0.14],
    }
    # A seed's remainder on division by 6 picks the kind: a radial cusp, and a tangential core.
    rows = [dwarfs.trial(1000, seed, draws=100, warmup=60, pool_size=20_000) for seed in (1, 5)]
    ranks = np.array([row[name][0] for row in rows for name in dwarfs.QUANTITIES])
    assert np.mean(np.abs(ranks - 0.5) < 0.49) > 0.6  # they are correlated, so one miss is several

    # From seed to seed, the mean log of the ratio scatters by 0.1 for one quantity and 0.06 for all
    # three, about values within 0.15 and 0.07 of zero. A factor of two would move it by 0.69.
    log_ratios = {
        name: np.mean([np.log(np.divide(row[name][1], widths)) for row in rows])
        for name, widths in calibrated.items()
    }
    assert log_ratios == pytest.approx(dict.fromkeys(calibrated, 0), abs=0.55)
    assert np.mean([*log_ratios.values()]) == pytest.approx(0, abs=0.33)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")
def test_sculptor_is_in_its_accepted_ranges():
    data = m2m.datasets.sculptor()
    potential = sphere.NFW(0.1, 1.0, 0.5) + sphere.Plummer(2.3e6, 0.28)
    start = m2m.Model.guess(data, potential=potential, n=1000, rng=1)
    fit = m2m.schwarzschild.fit(start, data, free=["scale_density", "scale_radius", "inner_slope"])
    assert 0.11 < fit.model.potential.dark_matter.density(0.15) < 0.18
    assert 0.9e8 < fit.model.potential.mass_within(1.0) < 1.7e8
