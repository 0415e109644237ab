"""The explorers' callbacks, without a browser."""

import asyncio
import re
import time

import numpy as np
import pytest

import m2mlib as m2m
from m2mlib.explore.explorer import Control, Explorer, Player


def chi2(explorer):
    return float(re.search(r"χ² = ([\d.]+)", explorer.status)[1])


def sliders(explorer):
    return {w.description: w for w in explorer.widget.children[0].children}


def history(explorer):
    return explorer.figure.axes[3].lines[0].get_ydata()


@pytest.mark.medium
@pytest.mark.parametrize("factor", [100, 1000])
def test_a_divergence_is_drawn_as_it_happened_and_recovers(start, mock, factor):
    explorer = m2m.explore.weights(mock, model=start)
    good, rate = explorer.status, sliders(explorer)["rate ε"]
    first = rate.value
    rate.value = first * factor
    assert "Lower eps" in explorer.status
    assert "overshoots further" in explorer.widget.children[1].value
    chi2s = history(explorer)
    assert chi2s[0] == pytest.approx(mock.chi2(start.predict(mock)))
    assert np.max(chi2s[1:] / chi2s[:-1]) > 4
    rate.value = first
    assert explorer.status == good
    for change in {"particles": 500}, {"kernel_width": 0.1}, {"mu": 1e3}:
        picture = explorer.png
        explorer.update(**change)
        assert bytes(explorer.widget.children[2].value) == explorer.png != picture


def test_a_fit_that_cannot_start_leaves_no_old_picture(start, mock):
    explorer = m2m.explore.zsun(mock, model=start)
    explorer.update(zsun=5.0)
    assert "No particle reaches" in explorer.status
    assert explorer.figure.axes == []


def test_every_axis_has_numbers_on_gaia(gaia):
    explorer = m2m.explore.potential(gaia)
    assert np.ptp(np.log10(history(explorer))) < 1
    for ax in explorer.figure.axes:
        low, high = ax.get_ylim()
        ticks = [t for t in ax.get_yticklabels() if low <= t.get_position()[1] <= high]
        assert sum(bool(tick.get_text()) for tick in ticks) >= 2


@pytest.mark.medium
def test_a_wrong_potential_cannot_fit_until_it_is_freed(start, mock):
    explorer = m2m.explore.potential(mock, model=start)
    right = chi2(explorer)
    explorer.update(value=0.8)
    assert chi2(explorer) > right + 20
    assert sliders(explorer)["rate of ω"].disabled
    sliders(explorer)["let the fit change ω"].value = True
    assert not sliders(explorer)["rate of ω"].disabled
    assert chi2(explorer) < right + 2


def test_the_sun_arrives_only_at_a_fair_rate(mock):
    explorer = m2m.explore.zsun(mock, model=m2m.datasets.paper_model(zsun=-0.05))
    assert "zsun ends at 0.05" in explorer.status
    explorer.update(rate=explorer.values["rate"] / 1e4)
    assert "zsun ends at -0.0" in explorer.status


@pytest.mark.medium
@pytest.mark.parametrize("name", ["mock", "gaia"])
def test_playback_starts_far_off_and_settles(name, request):
    data = request.getfixturevalue(name)
    explorer = m2m.explore.playback(data)
    first = chi2(explorer)
    explorer.update(frame=100)
    assert first > 100 * data.size
    assert chi2(explorer) < first / 20
    assert set(explorer._repr_mimebundle_()) == {"text/plain", "image/png"}


def test_playback_shades_the_heights_that_the_kernels_see(start, mock):
    (image,) = m2m.explore.playback(mock, model=start).figure.axes[0].images
    (shade,), (low, high, *_) = image.get_array(), image.get_extent()
    distance = np.abs(np.linspace(low, high, shade.size)[:, None] - start.zsun - mock.z).min(axis=1)
    assert np.array_equal(shade > 0, distance < 0.075)


def test_playing_draws_every_frame_however_slow_and_pauses():
    drawn = []
    player = Player(lambda figure, frame: drawn.append(frame) or time.sleep(0.13) or "", 4)
    button = sliders(player)["Play"]

    async def play():
        button.value = True
        button.value = False
        await asyncio.sleep(0.3)
        assert drawn == [0, 1]
        button.value = True
        while button.value:
            await asyncio.sleep(0.01)

    asyncio.run(asyncio.wait_for(play(), 60))
    assert drawn == [0, 1, 2, 3, 4]


def test_a_busy_sign_shows_during_a_fit_and_a_drag_reports_once():
    lines = []

    def draw(figure, x):
        lines.extend([explorer.widget.children[1].value] if x else [])
        return "done"

    explorer = Explorer(draw, {"x": Control("x", 0, 0, 9, "count")})
    sliders(explorer)["x"].value = 1
    assert ["Working" in line for line in lines] == [True]
    assert "Working" not in explorer.widget.children[1].value
    assert not sliders(explorer)["x"].continuous_update


def test_quick_moves_draw_only_where_they_end_and_text_stays_text():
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


def test_a_fault_in_a_frame_is_shown_and_stops_the_play():
    player = Player(lambda figure, frame: str(1 / (1 - frame)), 4)
    button = sliders(player)["Play"]
    with pytest.raises(ZeroDivisionError):
        button.value = True
    assert not button.value
    assert "by zero" in player.widget.children[1].value
