"""The figures of a disc, the names of data sets, and the line of a radial profile."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import m2mlib as m2m
from benchmarks.mocks import measured
from m2mlib import sphere
from m2mlib.plot import sphere as sphere_panels
from m2mlib.plot import style

from ..conftest import EVERY_KIND


@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
def test_plots_cover_every_kind_of_data_and_leave_the_style_alone(start, mock):
    histogram = m2m.VelocityHistogram(
        [-0.1, 0, 0.1], [0.3, 0.3], 0.1, z_range=(-0.1, 0.1), population=1
    )
    mean = m2m.MeanV([0.0], [0.0], 0.1, kernel=m2m.TopHat(0.1))
    data = m2m.Observations([*mock, histogram, mean], physical=True)
    fit = m2m.fit(start.with_weights([start.particles.w] * 2), data, steps=300, free=["vsun"])
    chain, before = m2m.sample(fit, draws=3, thin=2, warmup=0, rng=1), dict(plt.rcParams)
    for figure in m2m.plot.summary(fit, chain), m2m.plot.traces(chain), m2m.plot.corner(chain):
        figure.canvas.draw()
        assert any("km s" in ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)
    figure, ax = plt.subplots()
    assert m2m.plot.residuals(replace(fit, predicted=data.value - 2 * data.error), ax=ax) is figure
    assert ax.lines[1].get_ydata() == pytest.approx(2)
    assert dict(plt.rcParams) == before
    plt.close("all")


@pytest.mark.parametrize("solver", [m2m, m2m.schwarzschild])
def test_unequal_volumes_are_plotted_as_f(solver, mock):
    exact = measured(mock, m2m.Harmonic(1.3), 0.0, [(2.0, 0.1)], 1e-3, np.random.default_rng(1))
    fit = solver.fit(m2m.Model.guess(exact, potential=m2m.Harmonic(1.3), rng=1), exact)
    (ax,) = m2m.plot.weights(fit).axes
    zmax, f = ax.lines[-1].get_data()
    seen = (zmax > 0.05) & (zmax < 0.25)
    wanted = 2 / (0.1 * np.sqrt(2 * np.pi)) * np.exp(-((13 * zmax) ** 2) / 2)
    assert f[seen] == pytest.approx(wanted[seen], rel=0.1)
    assert "distribution function" in ax.get_ylabel()
    plt.close("all")


def test_residuals_tell_constraints_and_velocity_bins_apart(small_fit):
    data = m2m.Observations([EVERY_KIND[0], EVERY_KIND[0], EVERY_KIND[4]])
    by_height, by_velocity = m2m.plot.residuals(
        replace(small_fit, data=data, predicted=data.value)
    ).axes
    assert len({line.get_label() for line in by_height.lines[1:]}) == 2
    assert by_velocity.lines[-1].get_xdata() == pytest.approx([-20, -5, 10])
    plt.close("all")


def test_no_curve_is_cut_off_at_the_top(small_fit):
    *left_and_middle, _, _, _ = m2m.plot.summary(small_fit, truth={"sigma": 0.04}).axes
    assert len(left_and_middle) == 4
    for ax in left_and_middle:
        peaks = [np.nanmax(np.asarray(line.get_ydata(), float)) for line in ax.lines]
        assert max(peaks) < ax.get_ylim()[1]
    plt.close("all")


def test_a_rule_on_the_user_s_axes_is_not_taken_for_a_curve(gaia):
    fit = m2m.fit(m2m.Model.guess(gaia, n=400, rng=1), gaia)
    _, (plain, ruled) = plt.subplots(2)
    ruled.axvline(0)
    for ax in plain, ruled:
        m2m.plot.profile(fit, ax=ax)
    assert ruled.get_ylim() == plain.get_ylim()
    plt.close("all")


def test_the_user_s_axes_are_for_heights_whatever_comes_first(small_fit):
    data, (_, ax) = m2m.Observations([EVERY_KIND[4], EVERY_KIND[0]]), plt.subplots()
    m2m.plot.residuals(replace(small_fit, data=data, predicted=data.value), ax=ax)
    assert "height" in ax.get_xlabel()
    plt.close("all")


def density_at(z, **options):
    return m2m.Density(z, np.ones(len(z)), 0.1, kernel=m2m.TopHat(0.1), **options)


NEAR, FAR = density_at([0, 0.1]), density_at([0.2, 0.4])


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ([NEAR], [""]),
        ([NEAR, FAR], ["z = 0 to 0.1 kpc", "z = 0.2 to 0.4 kpc"]),
        ([NEAR, NEAR], ["data set 1 of 2", "data set 2 of 2"]),
        ([NEAR, FAR.with_population([1, 2])], ["population 0", "populations mixed 1 : 2"]),
        (
            [NEAR.with_population("old"), FAR.with_population("old"), FAR.with_population("young")],
            ["old, z = 0 to 0.1 kpc", "old, z = 0.2 to 0.4 kpc", "young"],
        ),
    ],
)
def test_data_sets_of_one_quantity_are_named_by_what_differs(constraints, words):
    assert style.distinctions(m2m.Observations(constraints, physical=True)) == words


def test_data_sets_are_named_by_their_files(tmp_path):
    paths = [tmp_path / "north.ecsv", tmp_path / "south.ecsv"]
    for path in paths:
        m2m.Observations([NEAR]).write(path)
    data = m2m.Observations([*m2m.Observations.read(paths), FAR])
    assert style.distinctions(data) == ["north.ecsv", "south.ecsv", "z = 0.2 to 0.4"]


def test_counts_of_stars_are_named_by_the_errors_of_their_velocities():
    _, *words = style.distinctions(m2m.datasets.sculptor())
    assert len(set(words)) == 3
    assert all(x.startswith("errors of about") and x.endswith("km/s") for x in words)


def test_a_quantity_with_no_symbol_is_named_by_its_class():
    class MeanV4(m2m.Constraint):
        power, per_star = 4, True

    data = m2m.Observations([MeanV4([0.0], [1.0], 0.1, kernel=m2m.TopHat(0.1))])
    assert style.names(data) == ["MeanV4"]


def test_data_sets_in_different_units_share_no_panel():
    def radial(**options):
        return sphere.MeanV2([1.0], [1.0], 0.1, kernel=m2m.TopHat(1), component="radial", **options)

    data = m2m.Observations([radial(), radial(proper_motion=True), radial()])
    assert sphere_panels.data_panels(data) == [[0, 2], [1]]


@pytest.fixture(scope="module")
def m4_fit():
    data = m2m.datasets.m4()
    start = m2m.Model.guess(data, potential=sphere.SelfGravity(9e4), n=2000, rng=1)
    return m2m.fit(start, data, free=["total_mass"], progress=False)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_the_legends_of_m4_name_the_telescopes(m4_fit, tmp_path):
    m4_fit.save(tmp_path / "fit.nc")
    (ax,) = m2m.plot.residuals(m2m.load(tmp_path / "fit.nc")).axes
    assert [x.split(", ")[-1] for x in legend_of(ax)[3:]] == ["Hubble", "Hubble", "Gaia", "Gaia"]
    assert "MeanV2 radial from Hubble" in m4_fit.data.names
    for ax in m2m.plot.summary(m4_fit).axes[2:4]:
        assert legend_of(ax) == ["Hubble", "Gaia"]
        assert len({points.lines[0].get_marker() for points in ax.containers}) == 2
    plt.close("all")


def anisotropy_line(fit):
    r, beta = m2m.plot.radial_profile(fit, quantity="anisotropy").axes[0].lines[0].get_data()
    plt.close("all")
    return r, beta


def roughness(curve):
    return np.abs(np.diff(curve, 2)).max()


@pytest.mark.slow
def test_a_fit_s_radial_profile_is_of_the_smooth_f_and_not_of_its_particles(m4_fit, tmp_path):
    m4_fit.save(tmp_path / "fit.nc")
    r, smooth = anisotropy_line(m2m.load(tmp_path / "fit.nc"))
    of_particles = m4_fit.model.anisotropy(r)
    assert roughness(smooth) < roughness(of_particles) / 3
    assert np.median(np.abs(smooth - of_particles)) < 0.05

    _, of_an_older_file = anisotropy_line(replace(m4_fit, details={}))
    assert of_an_older_file == pytest.approx(of_particles)
