"""The sliders in a real JupyterLab, in headless Chromium."""

import hashlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import time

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
def browser_path():
    names = (
        [os.environ["M2MLIB_BROWSER"]]
        if os.environ.get("M2MLIB_BROWSER")
        else ["google-chrome", "chromium", "chromium-browser"]
    )
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("M2MLIB_REQUIRE_BROWSER") else pytest.skip
        give_up("no Chromium on PATH: install it, or set M2MLIB_BROWSER to its path")
    return path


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


def drag(page, output, label, fraction):
    """Drag a slider to a fraction of its track, and wait for the status line to change."""
    slider = output.locator(".widget-slider", has_text=label)
    status = output.locator(".widget-html")
    before = status.inner_text()
    slider.locator(".noUi-handle").hover()
    track = slider.locator(".noUi-base").bounding_box()
    page.mouse.down()
    page.mouse.move(track["x"] + fraction * track["width"], track["y"], steps=12)
    page.mouse.up()
    expect(status).not_to_have_text(before, timeout=PATIENCE)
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
        expect(drag(page, weights, "rate ε", 1.0)).to_contain_text(
            "The fit diverged", timeout=PATIENCE
        )
        playback.locator(".widget-play button").first.click()
        expect(playback.locator(".widget-html")).not_to_contain_text("After 0.00", timeout=PATIENCE)

        page.screenshot(path=tmp_path / "lab.png")
        expect(page.locator("[data-mime-type='application/vnd.jupyter.stderr']")).to_have_count(0)
        assert "Traceback" not in page.inner_text("body")
