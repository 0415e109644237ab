"""What has been released keeps its names, arguments and defaults.

In `files/released.json`, "names" gives each public name with its signature in the latest release,
or null if it is not called. "earlier" gives the signatures that were different in each release
before that, and "notebooks" each notebook's parameters. Add to it at a release, and never take
anything out: a signature that changes moves to "earlier".
"""

import ast
import dataclasses
import importlib
import inspect
import json

import nbformat
import pytest

import m2mlib as m2m
from docs.site.reference import public_paths

from ..conftest import FILES, ROOT

RELEASED = json.loads((FILES / "released.json").read_text(encoding="utf-8"))
CALLS = [
    (name, arguments)
    for signatures in (RELEASED["names"], *RELEASED["earlier"].values())
    for name, arguments in signatures.items()
    if arguments is not None
]
# Every default that is no longer written as it was released: (call, argument, then, now).
CHANGED_DEFAULTS = {
    # None stands for the number of release 1.0.
    ("sample", "draws", "100", "None"),
    ("sample", "thin", "1", "None"),
    # So it does here. A number now also asks for a fit by steps, or for the Gibbs sampler.
    ("fit", "update_every", "10", "None"),
    ("sample", "updates", "10", "None"),
    # None is 300, except for single stars, which 1.0 did not have. They get 150, where 1.1 counted
    # them in bins and took 300.
    ("schwarzschild.sample", "warmup", "300", "None"),
    # "auto" stands for this same prior.
    (
        "schwarzschild.fit",
        "weight_prior",
        "GaussianProcess(amplitude=1.0, length=0.15, terms=10)",
        "'auto'",
    ),
    # "auto" is the flat prior of 1.0 only if another option asks for a fit by steps. Otherwise the
    # result differs: since 1.1 it is the mode under a smooth prior. None still gives 1.0's fit.
    ("fit", "weight_prior", "None", "'auto'"),
}


def look_up(name):
    found = m2m
    for part in name.split("."):
        if inspect.isclass(found) and not hasattr(found, part):  # a field of its instances
            fields = [f.name for f in dataclasses.fields(found)]
            annotated = [key for base in found.__mro__ for key in inspect.get_annotations(base)]
            assert part in [*fields, *annotated], f"{name} has gone"
            return None
        found = getattr(found, part)
    if inspect.ismodule(found):
        assert importlib.import_module(f"m2mlib.{name}") is found
    return found


def parsed(arguments):
    return ast.parse(f"def f({arguments}): ...").body[0].args


def defaults(arguments):
    """The text of each default in a released signature."""
    then = parsed(arguments)
    in_order = then.posonlyargs + then.args
    values = [None] * (len(in_order) - len(then.defaults)) + then.defaults + then.kw_defaults
    pairs = zip(in_order + then.kwonlyargs, values, strict=True)
    return {argument.arg: ast.unparse(value) for argument, value in pairs if value is not None}


def test_the_api_page_lists_all_that_is_exported_or_released():
    listed = set(public_paths())
    exported = {
        path
        for name in m2m.__all__
        for path in [name, *(f"{name}.{each}" for each in getattr(look_up(name), "__all__", []))]
    }
    assert exported <= listed
    assert RELEASED["names"].keys() <= listed


def test_released_calls_still_bind():
    for name, arguments in CALLS:
        signature, then = inspect.signature(look_up(name)), parsed(arguments)
        in_order = [argument.arg for argument in then.posonlyargs + then.args]
        assert list(signature.parameters)[: len(in_order)] == in_order, name
        keywords = {argument.arg: None for argument in then.kwonlyargs}
        keywords |= {"any_other": None} if then.kwarg else {}
        signature.bind(*in_order, **keywords)
        signature.bind(*then.posonlyargs, **{a.arg: None for a in then.args}, **keywords)
        needed = [
            a.arg for a, d in zip(then.kwonlyargs, then.kw_defaults, strict=True) if d is None
        ]
        signature.bind(*in_order[: len(in_order) - len(then.defaults)], **dict.fromkeys(needed))


def test_released_defaults_are_kept_or_their_change_is_explained():
    changed = set()
    for name, arguments in CALLS:
        today = inspect.signature(look_up(name)).parameters
        for argument, then in defaults(arguments).items():
            now = repr(today[argument].default) if argument in today else "not in the signature"
            if now != then:
                changed.add((name, argument, then, now))
    assert changed == CHANGED_DEFAULTS


@pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
def test_a_call_that_leaves_out_a_changed_default_gets_the_released_value(mock, small_fit):
    assert small_fit.settings["update_every"] == 10
    assert small_fit.settings["weight_prior"] is None

    chain = m2m.sample(small_fit, free=["zsun"], steps=0, windows={"zsun": 5}, rng=1)
    assert chain["zsun"].shape == (1, 100)
    assert chain.thin == 1
    assert chain.settings["updates"] == {"zsun": 10}

    averaged = m2m.schwarzschild.fit(small_fit.start, mock)
    smooth = m2m.GaussianProcess(amplitude=1.0, length=0.15, terms=10)
    assert averaged.settings["weight_prior"] == smooth
    assert m2m.schwarzschild.sample(averaged, draws=2, chains=1, rng=1).settings["warmup"] == 300


@pytest.mark.parametrize("name", RELEASED["notebooks"])
def test_released_notebooks_keep_their_parameters(name):
    cells = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4).cells
    (cell,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    lines = ast.parse(cell.source).body
    names = {node.targets[0].id for node in lines if isinstance(node, ast.Assign)}
    assert names >= set(RELEASED["notebooks"][name].split())
