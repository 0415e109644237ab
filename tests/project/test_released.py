"""What has been released keeps its names and arguments.

`files/released.json` gives each public name with its signature, or null if it is not called, and
each notebook with its parameters. Add to it at a release, and never take anything out.
"""

import ast
import dataclasses
import importlib
import inspect
import json

import nbformat
import pytest

import m2mlib as m2m
from docs.site.reference import public_names

from ..conftest import FILES, ROOT

RELEASED = json.loads((FILES / "released.json").read_text(encoding="utf-8"))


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


def test_the_api_page_lists_all_that_is_exported_or_released():
    listed = {
        path
        for section in public_names().values()
        for name, members in section.items()
        for path in [name, *(f"{name}.{member}" for member in members)]
    }
    exported = {
        path
        for name in m2m.__all__
        for path in [name, *(f"{name}.{each}" for each in getattr(look_up(name), "__all__", []))]
    }
    assert exported <= listed
    assert RELEASED["names"].keys() <= listed
    for name in listed:
        found = look_up(name)
        if callable(found) or isinstance(found, property):
            assert inspect.getdoc(found), f"{name} needs a docstring, for the reference"


def test_released_calls_still_bind():
    for name, arguments in RELEASED["names"].items():
        found = look_up(name)
        if arguments is None:
            continue
        signature = inspect.signature(found)
        then = ast.parse(f"def f({arguments}): ...").body[0].args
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


@pytest.mark.parametrize("name", RELEASED["notebooks"])
def test_released_notebooks_keep_their_parameters(name):
    cells = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4).cells
    (cell,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    lines = ast.parse(cell.source).body
    names = {node.targets[0].id for node in lines if isinstance(node, ast.Assign)}
    assert names >= set(RELEASED["notebooks"][name].split())
