"""The sliders in a real JupyterLab, in headless Chromium."""

import hashlib
import json
import os
import secrets
import subprocess
import sys
import time
from itertools import groupby, pairwise

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow
PATIENCE = 120_000  # milliseconds, which allows for a first compile on a busy machine
CELLS = [
    "import m2mlib as m2m\ndata, model = m2m.datasets.paper_mock(), m2m.datasets.paper_model()",
    "m2m.explore.weights(data, model=model)",
    "m2m.explore.potential(data, model=model)",
    "m2m.explore.playback(data, model=model)",
]


@pytest.fixture
def lab(browser_path, tmp_path):
    """The address of a notebook in a private JupyterLab."""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS]
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "try.ipynb")
    token = secrets.token_hex(16)
    private = {
        f"JUPYTER_{name}_DIR": str(tmp_path / name) for name in ("CONFIG", "DATA", "RUNTIME")
    }
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1", "--port=0"]
    command += [
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
    ]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    command += ["--allow-root"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with subprocess.Popen(
        command, cwd=tmp_path, env=os.environ | private | {"JUPYTER_TOKEN": token}
    ) as server:
        try:
            for _ in range(1200):
                ready = list(tmp_path.glob("RUNTIME/jpserver-*.json"))
                if ready and ready[0].read_text().endswith("}"):
                    break
                assert server.poll() is None, "JupyterLab stopped"
                time.sleep(0.1)
            yield f"http://127.0.0.1:{json.loads(ready[0].read_text())['port']}/lab/tree/try.ipynb?token={token}"
        finally:
            server.terminate()


def picture(output):
    """A digest of the pixels that the browser shows."""
    return hashlib.sha256(output.locator("img").screenshot()).digest()


def record(status):
    """Have the browser keep every text that a status line shows, in a list that is returned."""
    return status.evaluate_handle("""line => {
        const texts = [];
        const note = () => texts.push(line.textContent.trim());
        new MutationObserver(note).observe(line, {childList: true, subtree: true});
        return texts;
    }""")


def drag(page, output, label, fraction):
    """Drag a slider slowly to a fraction of its track. Return the status, after one busy spell."""
    slider, status = (
        output.locator(".widget-slider", has_text=label),
        output.locator(".widget-html"),
    )
    before, shown = status.inner_text(), record(status)
    slider.locator(".noUi-handle").hover()
    track = slider.locator(".noUi-base").bounding_box()
    page.mouse.down()
    for part in (0.5 + fraction) / 2, fraction:
        page.mouse.move(track["x"] + part * track["width"], track["y"], steps=6)
        page.wait_for_timeout(300)
    page.mouse.up()
    expect(status).not_to_have_text(before, timeout=PATIENCE)
    expect(status).not_to_contain_text("Working", timeout=PATIENCE)
    assert [text for text, _ in groupby(shown.json_value())].count("Working…") == 1
    return status


def test_the_sliders_refit_and_redraw(lab, browser_path, tmp_path):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(
            viewport={"width": 1400, "height": 2300}
        )
        page.set_default_timeout(PATIENCE)
        page.goto(lab)
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus == 'idle'"
        )
        page.evaluate("void window.jupyterapp.commands.execute('notebook:run-all-cells')")
        weights, potential, playback = (
            page.locator(".jp-CodeCell .jp-OutputArea").nth(k) for k in (1, 2, 3)
        )
        expect(playback.locator(".widget-html")).to_contain_text("χ² =", timeout=PATIENCE)

        for output, label in (weights, "rate ε"), (potential, "assumed ω"):
            before = picture(output)
            expect(drag(page, output, label, 0.15)).to_contain_text("χ² =")
            page.wait_for_timeout(500)  # the picture follows the status line
            assert picture(output) != before
            expect(output.locator("img")).to_have_count(1)
        before = picture(weights)
        expect(drag(page, weights, "rate ε", 1.0)).to_contain_text("The fit diverged")
        assert picture(weights) != before

        shown = record(playback.locator(".widget-html"))
        playback.get_by_role("button", name="Play").click()
        page.wait_for_function("texts => new Set(texts).size >= 8", arg=shown)
        playback.get_by_role("button", name="Pause").click()
        periods = [float(text.split()[1]) for text, _ in groupby(shown.json_value())]
        assert max(b - a for a, b in pairwise([0, *periods])) < 0.1  # a frame is 0.06 periods

        page.screenshot(path=tmp_path / "lab.png")
        expect(page.locator("[data-mime-type='application/vnd.jupyter.stderr']")).to_have_count(0)
        assert "Traceback" not in page.inner_text("body")
