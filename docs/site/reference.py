"""A Sphinx extension that fills `reference.rst` with the names that `api.md` lists."""

import functools
import inspect
import re
from pathlib import Path

import m2mlib

API = Path(__file__).parents[1] / "api.md"


def public_names():
    """For each heading of the API page, the names in its table and their members."""
    sections = {}
    for section in API.read_text(encoding="utf-8").split("\n## ")[1:]:
        heading, _, body = section.partition("\n")
        if "| Name | Members |" in body:
            rows = re.findall(r"(?m)^\| (`.*?) \|(.*)\|$", body)
            sections[heading] = {
                name: re.findall(r"`(\w+)`", members)
                for names, members in rows
                for name in re.findall(r"`([\w.]+)`", names)
            }
    return sections


def public_paths():
    """Every public name and every member, in full, such as "sphere.NFW.guess"."""
    return [
        path
        for names in public_names().values()
        for name, members in names.items()
        for path in [name, *(f"{name}.{member}" for member in members)]
    ]


def look_up(name):
    """The object that has this public name. The empty name is the library itself."""
    return functools.reduce(getattr, name.split("."), m2mlib) if name else m2mlib


def _entry(name, members):
    """A module's members get entries of their own. A class's docstring describes its fields."""
    found, path = look_up(name), f"m2mlib.{name}"
    if inspect.ismodule(found):
        entries = (line for member in members for line in _entry(f"{name}.{member}", []))
        return [f".. automodule:: {path}", "", *entries]
    if not inspect.isclass(found):
        return [f".. autofunction:: {path}", ""]
    lines = [f".. autoclass:: {path}", ""]
    for member in members:
        kind = inspect.getattr_static(found, member, None)
        if isinstance(kind, property | functools.cached_property):
            lines += [f"   .. autoproperty:: {member}", ""]
        elif inspect.isroutine(getattr(found, member, None)):
            lines += [f"   .. automethod:: {member}", ""]
    return lines


def fill_the_reference(app, page, source):
    for heading, names in public_names().items() if page == "docs/site/reference" else ():
        entries = (line for name, members in names.items() for line in _entry(name, members))
        source[0] += "\n".join(["", heading, "-" * len(heading), "", *entries])


def setup(app):
    app.connect("source-read", fill_the_reference)
