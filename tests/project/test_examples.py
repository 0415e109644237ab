"""The examples in the docstrings and in the manual give what they show."""

import doctest
import importlib
import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import m2mlib as m2m
from docs.site import examples

from ..conftest import ROOT

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("m2mlib/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")
@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name, tmp_path, monkeypatch):
    """An example may take `m2m` and `np` for granted, and has to import anything else."""
    monkeypatch.chdir(tmp_path)
    docstrings = doctest.DocTestFinder().find(
        importlib.import_module(name), globs={"m2m": m2m, "np": np}
    )
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = io.StringIO()
    for docstring in docstrings:
        runner.run(docstring, out=report.write)
    plt.close("all")
    assert runner.tries, "the module's examples were not found"
    assert not runner.failures, report.getvalue()


# The last number that each worked page quotes, and how far from it a chain of few draws may be.
# That is about four times the scatter of such a chain over seeds.
WORKED_PAGES = {"disc": 2.5, "cluster": 0.7e4, "dwarf": 4e5, "galaxy": 0.3e10}


def quoted(text):
    last_output = examples.EXAMPLE.findall(text)[-1][-1]
    return float(re.search(r" is (\d[\d.e+]*)", last_output.splitlines()[-1])[1])


@pytest.mark.slow
@pytest.mark.parametrize("job", WORKED_PAGES)
def test_a_worked_page_gives_the_result_that_it_shows(job, tmp_path, monkeypatch):
    def smaller(function, **sizes):
        return lambda *arguments, **options: function(*arguments, **options | sizes)

    nuts = smaller(m2m.schwarzschild.sample, chains=1, draws=40, warmup=40)
    monkeypatch.setattr(m2m.schwarzschild, "sample", nuts)
    monkeypatch.setattr(m2m, "sample", smaller(m2m.sample, chains=1, draws=6))
    monkeypatch.setattr(m2m.Model, "guess", smaller(m2m.Model.guess, n=2000))
    page = (ROOT / "docs" / f"weigh_a_{job}.md").read_text(encoding="utf-8")
    today = examples.with_fresh_output(page, tmp_path)
    plt.close("all")
    assert quoted(today) == pytest.approx(quoted(page), abs=WORKED_PAGES[job])


@pytest.mark.medium
def test_the_readme_shows_its_example_s_output(tmp_path):
    page = (ROOT / "README.md").read_text(encoding="utf-8")
    today, shown = (
        [float(x) for x in re.findall(r"\d\.\d+", examples.EXAMPLE.search(text)["output"])]
        for text in (examples.with_fresh_output(page, tmp_path), page)
    )
    assert len(shown) == 10 and today == pytest.approx(shown, rel=0.003, abs=0.0002)
