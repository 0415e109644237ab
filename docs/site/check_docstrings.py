"""Check that every public name has a complete numpydoc docstring, and real types.

python -m docs.site.check_docstrings [FOLDER_OR_FILE ...]

The arguments limit the report to the names that are defined in those places.
"""

import functools
import inspect
import re
import sys
from pathlib import Path

from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

from .reference import look_up, public_paths

# numpydoc's checks that we do without: an extended summary, "See Also" and an example for every
# name, and its test for a verb, which takes any first word that ends in "s" for a mistake.
WAIVED = {"ES01", "SA01", "EX01", "SS05"}
# A docstring must have an example if it is one of these, or of a class that users construct.
ENTRY_POINTS = """
    fit sample evolve load schwarzschild.fit schwarzschild.sample baselines.grid
    baselines.isothermal Model Model.guess Model.profiles Observations Observations.read
    Observations.write Constraint Density DensityV2 MeanV2 MeanV VelocityHistogram Epanechnikov
    TopHat Potential Harmonic Sheet Halo Slab CustomPotential Particles Entropy GaussianProcess
    Fit Chain Chain.estimate Chain.profiles sphere sphere.from_stars sphere.dispersion
    sphere.snapshot sphere.SurfaceDensity sphere.NFW sphere.Plummer sphere.SelfGravity
    sphere.CustomDensity galaxy galaxy.MGE galaxy.MGE.read galaxy.from_maps galaxy.Stars
    galaxy.snapshot catalogues.read catalogues.dispersions catalogues.densities
    catalogues.histogram plot.summary
"""


def _defining_function(found):
    """The function, class or module whose source holds the docstring of `found`."""
    if isinstance(found, property):
        return found.fget
    return found.func if isinstance(found, functools.cached_property) else inspect.unwrap(found)


def _untyped(function):
    """The arguments of a function or a class that have no type, or have the type `Any`.

    The `settings` of a result are excused, since options of every type are among their values.
    """
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    signature = inspect.signature(function)
    types = {name: argument.annotation for name, argument in signature.parameters.items()}
    if not inspect.isclass(function):
        types["the result"] = signature.return_annotation
    return [
        name
        for name, annotation in types.items()
        if name not in ("self", "cls", "settings")
        and (annotation is signature.empty or re.search(r"\bAny\b", str(annotation)))
    ]


def faults(name):
    """What is wrong with one public name, as (the file that defines it, a sentence)."""
    owner_name, _, member = name.rpartition(".")
    owner = look_up(owner_name)
    found = getattr(owner, member, None)
    if not (callable(found) or inspect.ismodule(found) or hasattr(found, "__get__")):
        described = get_doc_object(owner)  # a field, which the docstring of its class describes
        entries = [*described["Parameters"], *described["Attributes"]]
        if not any(member in entry.name.split(", ") and entry.type for entry in entries):
            yield inspect.getfile(owner), "It is under neither Parameters nor Attributes."
        return

    defined = _defining_function(found)
    problems = [] if inspect.getdoc(found) else ["It has no docstring."]
    if not inspect.ismodule(found):
        errors = validate(f"m2mlib.{name}")["errors"]
        problems += [text for code, text in errors if code not in WAIVED]
        problems += [f"Give {argument} a type other than Any." for argument in _untyped(defined)]
    if name in ENTRY_POINTS.split() and ">>>" not in inspect.getdoc(found):
        problems.append("It needs an example.")
    for problem in problems:
        yield inspect.getfile(defined), problem


def main(places):
    places = [Path(place).resolve() for place in places]
    found = [
        f"{Path(file).name}: {name}: {problem}"
        for name in public_paths()
        for file, problem in faults(name)
        if not places or any(Path(file).is_relative_to(place) for place in places)
    ]
    print("\n".join(found) or "Every public name has a complete docstring.")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
