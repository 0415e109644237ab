"""The figures of a disc."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import m2mlib as m2m
from benchmarks.mocks import measured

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
