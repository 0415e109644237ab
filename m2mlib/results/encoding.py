"""Results as JSON plus named arrays, and back. Only the classes listed here are ever built."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..checks import Array
from ..disc import constraints, potentials
from ..disc.custom_potentials import Tabulated
from ..disc.particles import Particles
from ..disc.self_gravity import SelfGravity
from ..model import kernels, priors
from ..model.model import Model
from ..model.observations import Observations

T = TypeVar("T", bound=type)
_POINTS = "z value error kernel covariance population"
_TRAITS = "power", "per_star", "heliocentric", "label"

# The file format: each class's name, and the arguments that rebuild it. An entry may only grow,
# by arguments that have defaults, and then the format's version goes up.
_FIELDS: dict[type, str] = {
    Model: "particles potential zsun vsun",
    Particles: "z vz w",
    Observations: "constraints physical",
    constraints.Density: _POINTS,
    constraints.DensityV2: _POINTS,
    constraints.MeanV2: _POINTS,
    constraints.MeanV: _POINTS,
    constraints.VelocityHistogram: "edges value error z_range covariance population",
    kernels.Epanechnikov: "width",
    kernels.TopHat: "width",
    potentials.Harmonic: "omega",
    potentials.Halo: "halo_density",
    potentials.Sheet: "surface_density scale_height",
    potentials.Slab: "slab_density slab_height",
    potentials.Sum: "addends",
    Tabulated: "heights forces values",
    SelfGravity: "mass_scale",
    priors.Entropy: "mu reference",
    priors.GaussianProcess: "amplitude length terms",
}
_CLASSES = {kind.__name__: kind for kind in _FIELDS}


def saved_as(fields: str) -> Callable[[T], T]:
    """Add a result's class to the file format, with the arguments that rebuild it."""

    def add(kind: T) -> T:
        _FIELDS[kind], _CLASSES[kind.__name__] = fields, kind
        return kind

    return add


def _without_code(model: Model) -> Model:
    """Replace each term of the potential that a file cannot name by a table of its force."""
    heights = np.abs(model.particles.z).max() * np.sinh(np.linspace(0, 7, 1000)) / 100
    terms = [
        term if type(term) in _FIELDS else Tabulated(heights, term.force(heights), term.parameters)
        for term in model.potential.terms
    ]
    return replace(model, potential=sum(terms[1:], terms[0]))


def _distribution(name: str) -> Any:
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"The prior {name!r} cannot be saved. Use one that scipy.stats names.")
    return family


def encode(value: Any, arrays: dict[str, Array], path: str = "result") -> Any:
    """Describe `value` for JSON, and move its arrays into `arrays`."""

    def parts(items: Any) -> dict[str, Any]:
        return {key: encode(item, arrays, f"{path}.{key}") for key, item in items}

    if isinstance(value, Observations):  # a subclass is saved as the constraints that it holds
        value = Observations(value, physical=value.physical)
    if isinstance(value, np.ndarray):
        arrays[path] = np.atleast_1d(np.asarray(value, dtype="<f8"))
        return {"array": path}
    if isinstance(value, str | int | float | np.generic | None):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, dict):
        return {"dict": parts(value.items())}
    if isinstance(value, list | tuple):
        return list(parts(enumerate(value)).values())
    if hasattr(value, "dist"):
        if type(_distribution(value.dist.name)) is type(value.dist):
            return {"prior": value.dist.name, **parts([("args", value.args), ("kwds", value.kwds)])}
    elif isinstance(value, constraints.Constraint) or type(value) in _FIELDS:
        value = _without_code(value) if isinstance(value, Model) else value
        fields = {key: getattr(value, key) for key in _FIELDS.get(type(value), _POINTS).split()}
        if fields.get("covariance") is not None:
            fields["error"] = None
        described = {"class": type(value).__name__, "fields": parts(fields.items())}
        if type(value) in _FIELDS:
            return described
        if np.isinf(value.velocity_bins).all():
            return described | {"traits": {key: getattr(value, key) for key in _TRAITS}}
    raise ValueError(f"A {type(value).__name__} cannot be saved. Use one of m2mlib's own classes.")


def _observable(name: str, traits: dict[str, Any], fields: dict[str, Any]) -> Any:
    """A constraint of a user's class, which is made anew here and in any process it is sent to."""

    def reduce(self: Any) -> Any:
        return _observable, (name, traits, fields), vars(self)

    return type(name, (constraints.Constraint,), traits | {"__reduce__": reduce})(**fields)


def decode(node: Any, arrays: dict[str, Array]) -> Any:
    """The inverse of `encode`. Sequences come back as tuples."""
    if isinstance(node, list):
        return tuple(decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "dict" in node:
        return {key: decode(item, arrays) for key, item in node["dict"].items()}
    if "prior" in node:
        family = _distribution(node["prior"])
        return family(*decode(node["args"], arrays), **decode(node["kwds"], arrays))
    fields = decode({"dict": node["fields"]}, arrays)
    if "traits" in node:
        return _observable(node["class"], {key: node["traits"][key] for key in _TRAITS}, fields)
    return _CLASSES[node["class"]](**fields)


def checksum(description: str, arrays: dict[str, Array]) -> str:
    """SHA-256 of a description and its arrays."""
    total = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        total.update(f"{name}{arrays[name].shape}".encode())
        # In pieces, since a chain's particles may fill much of the memory.
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        for piece in np.nditer(arrays[name], flags, op_dtypes="<f8", order="C", buffersize=2**16):
            total.update(np.asarray(piece).tobytes())
    return total.hexdigest()


def digest(value: Any) -> str:
    """A checksum that is the same before saving and after loading."""
    arrays: dict[str, Array] = {}
    return checksum(json.dumps(encode(value, arrays), sort_keys=True), arrays)
