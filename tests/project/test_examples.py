"""The examples in the docstrings give what they show."""

import doctest
import importlib
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import m2mlib as m2m

from ..conftest import ROOT

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("m2mlib/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::m2mlib.ReliabilityWarning")
@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    """An example may take `m2m` and `np` for granted, and has to import anything else."""
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestFinder().find(
        importlib.import_module(name), globs={"m2m": m2m, "np": np}
    )
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = io.StringIO()
    for example in examples:
        runner.run(example, out=report.write)
    plt.close("all")
    assert runner.tries, "the module's examples were not found"
    assert not runner.failures, report.getvalue()
