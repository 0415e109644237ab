"""The site, built as `make docs` builds it, and read in headless Chromium."""

import functools
import http.server
import re
import shlex
import subprocess
import sys
import threading

import pytest
from playwright.sync_api import expect, sync_playwright

from docs.site.reference import public_names

from ..conftest import ROOT

pytestmark = pytest.mark.slow


def build(source, out):
    """The Makefile's command, with other folders."""
    recipe = re.search(r'sphinx-build"(.*?)--doctree-dir', (ROOT / "Makefile").read_text(), re.S)[1]
    options = [*shlex.split(recipe.replace("\\\n", "")), "--doctree-dir", out / ".doctrees"]
    command = [sys.executable, "-m", "sphinx", *options, source, out / "site"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.fixture
def site(browser_path, tmp_path):
    """The address of a freshly built site."""
    built = build(ROOT, tmp_path)
    assert built.returncode == 0, built.stderr
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_a_reader_finds_the_course_the_reference_and_the_search(site, browser_path):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(
            viewport={"width": 1400, "height": 1000}
        )
        faults = []
        page.route(lambda url: not url.startswith(site), lambda route: route.abort())
        page.on(
            "requestfailed",
            lambda request: request.url.startswith(site) or faults.append(request.url),
        )
        page.on("response", lambda answer: answer.status < 400 or faults.append(answer.url))
        page.on("pageerror", faults.append)
        page.goto(site)
        sidebar, article = page.locator(".sidebar-tree"), page.locator("article")
        pages = [*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("docs/*.md"), "the reference"]
        expect(sidebar.locator("a")).to_have_count(len(pages))

        sidebar.get_by_text("3. Finding the Sun").click()
        expect(article.locator("mjx-container").first).to_be_visible(timeout=60_000)
        expect(article.locator("mjx-merror")).to_have_count(0)
        expect(article).to_contain_text("0.0527 ± 0.0042")
        widths = article.locator("img").evaluate_all("all => all.map(each => each.naturalWidth)")
        assert len(widths) > len(list(ROOT.glob("figures/03_*"))) and min(widths) > 400
        solution = article.locator("details", has_text="def with_prior")
        expect(solution.locator("pre")).to_be_hidden()
        solution.locator("summary").click()
        expect(solution.locator("pre")).to_be_visible()

        sidebar.get_by_text("Functions and classes").click()
        entry = article.locator("dl.py", has=page.locator('[id="m2mlib.fit"]'))
        for words in "weight_prior (", "Returns", ">>>":  # a name as it is typed, with its type
            expect(entry).to_contain_text(words)
        expect(page.locator(".toc-tree")).to_contain_text("schwarzschild.fit()")
        entries = article.locator("[id]").evaluate_all("all => all.map(each => each.id)")
        for name in (name for section in public_names().values() for name in section):
            assert {f"m2mlib.{name}", f"module-m2mlib.{name}"} & {*entries}, name

        page.locator("input.sidebar-search").fill("adiabatic")
        page.keyboard.press("Enter")
        expect(page.locator("#search-results")).to_contain_text(
            "Finding the potential", timeout=60_000
        )
        assert [fault for fault in faults if "favicon" not in str(fault)] == []


def test_a_broken_link_fails_the_build(tmp_path):
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "README.md").write_text("# First\n\nSee [this](docs/gone.md).\n")
    built = build(tmp_path / "source", tmp_path)
    assert built.returncode != 0
    assert "docs/gone" in built.stderr
