"""The explorers' callbacks and the plots, without a browser."""

import asyncio
import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import m2mlib as m2m
from benchmarks.mocks import measured
from m2mlib.explore.explorer import Control, Explorer

from ..conftest import EVERY_KIND


def chi2(explorer):
    return float(re.search(r"χ² = ([\d.]+)", explorer.status)[1])


def sliders(explorer):
    return {w.description: w for w in explorer.widget.children[0].children}


def test_a_diverging_rate_teaches_and_recovers(start, mock):
    explorer = m2m.explore.weights(mock, model=start)
    picture, good, rate = explorer.png, explorer.status, sliders(explorer)["rate ε"]
    first = rate.value
    rate.value = 10**rate.max
    assert "Lower eps" in explorer.status
    assert "overshoots further" in explorer.widget.children[1].value
    assert explorer.png == picture
    rate.value = first
    assert explorer.status == good
    for change in {"particles": 500}, {"kernel_width": 0.1}, {"mu": 1e3}:
        picture = explorer.png
        explorer.update(**change)
        assert bytes(explorer.widget.children[2].value) == explorer.png != picture


def test_a_wrong_potential_cannot_fit_until_it_is_freed(start, mock):
    explorer = m2m.explore.potential(mock, model=start)
    right = chi2(explorer)
    explorer.update(value=0.8)
    assert chi2(explorer) > right + 20
    explorer.update(free=True)
    assert chi2(explorer) < right + 2


def test_the_sun_arrives_only_at_a_fair_rate(mock):
    explorer = m2m.explore.zsun(mock, model=m2m.datasets.paper_model(zsun=-0.05))
    assert "zsun ends at 0.05" in explorer.status
    explorer.update(rate=explorer.values["rate"] / 1e4)
    assert "zsun ends at -0.0" in explorer.status


def test_playback_settles_and_needs_only_data(start, mock, gaia):
    explorer = m2m.explore.playback(mock, model=start)
    first = chi2(explorer)
    explorer.update(frame=100)
    assert chi2(explorer) < first / 100
    assert set(m2m.explore.playback(gaia)._repr_mimebundle_()) == {"text/plain", "image/png"}


def test_a_fast_drag_draws_only_where_it_ends_and_text_stays_text():
    drawn = []
    explorer = Explorer(
        lambda figure, x: drawn.append(x) or "<b>", {"x": Control("x", 0, 0, 99, "count")}
    )

    async def drag():
        for position in range(1, 50):
            sliders(explorer)["x"].value = position
        await asyncio.sleep(0.2)

    asyncio.run(drag())
    assert drawn == [0, 49]
    assert "&lt;b&gt;" in explorer.widget.children[1].value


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
