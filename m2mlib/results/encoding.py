"""Results as JSON plus named arrays, and back. Only the classes listed here are ever built."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .. import sphere
from ..checks import Array
from ..disc import constraints, potentials
from ..disc.custom_potentials import SelfGravity, Tabulated
from ..disc.particles import Particles
from ..model import priors
from ..model.constraints import BaseConstraint, Epanechnikov, TopHat
from ..model.model import Model
from ..model.observations import Observations
from ..model.potentials import sum_of
from ..model.provenance import Provenance, StarList
from ..sphere.counts import StarCounts, VelocityCounts
from ..sphere.custom_potentials import MassTable, as_table
from ..sphere.star_velocities import StarVelocities

T = TypeVar("T", bound=type)
_POINTS = "z value error kernel covariance population"
_SEEN = "covariance population component angular proper_motion"
_RINGS = f"R value error kernel {_SEEN}"
_ROUNDING = 1e-5  # after a long fit
_TRAITS = "power", "per_star", "heliocentric", "label"

# The file format: each class's name, and the arguments that rebuild it. An entry may only grow,
# by arguments that have defaults, and then the format's version goes up.
_FIELDS: dict[type, str] = {
    Model: "particles potential zsun vsun distance",
    Particles: "z vz w",
    Observations: "constraints physical",
    Provenance: "name columns notes warnings length_unit",
    StarList: "membership point distance",
    constraints.Density: _POINTS,
    constraints.DensityV2: _POINTS,
    constraints.MeanV2: _POINTS,
    constraints.MeanV: _POINTS,
    constraints.VelocityHistogram: "edges value error z_range covariance population",
    Epanechnikov: "width",
    TopHat: "width",
    potentials.Harmonic: "omega",
    potentials.Halo: "halo_density",
    potentials.Sheet: "surface_density scale_height",
    potentials.Slab: "slab_density slab_height",
    potentials.Sum: "addends",
    Tabulated: "heights forces values",
    SelfGravity: "mass_scale",
    priors.Entropy: "mu reference",
    priors.GaussianProcess: "amplitude length terms",
    sphere.Particles: "position velocity w",
    sphere.SurfaceDensity: f"{_RINGS} fit_background",
    sphere.MeanV2: _RINGS,
    sphere.MeanV4: _RINGS,
    StarCounts: _RINGS,
    VelocityCounts: f"{_RINGS} v_min v_max velocity_errors",
    StarVelocities: "R value error population component weight log_odds rough",
    sphere.VelocityHistogram: f"edges value error R_range {_SEEN}",
    sphere.NFW: "scale_density scale_radius inner_slope",
    sphere.Plummer: "stellar_mass plummer_radius",
    sphere.PointMass: "point_mass",
    sphere.SelfGravity: "total_mass",
    sphere.potentials.Sum: "addends",
    MassTable: "radii masses values is_dark",
}
# What an older file means by leaving out an argument, where that is not the argument's default.
_FORMERLY: dict[type, dict[str, Any]] = {sphere.SurfaceDensity: {"fit_background": False}}
# A constraint's attributes that only describe it. They are saved, but never compared.
_LABELS = "population_name", "provenance", "star_list"


def _name(kind: type) -> str:
    return "sphere." * (getattr(kind, "geometry", None) == "sphere") + kind.__name__


_CLASSES = {_name(kind): kind for kind in _FIELDS}


def saved_as(fields: str) -> Callable[[T], T]:
    """Add a result's class to the file format, with the arguments that rebuild it."""

    def add(kind: T) -> T:
        _FIELDS[kind], _CLASSES[kind.__name__] = fields, kind
        return kind

    return add


def _without_code(model: Model) -> Model:
    """Replace each term of the potential that a file cannot name by a table of its force."""

    def table(term: Any) -> Any:
        if term.geometry == "sphere":
            return as_table(term)
        heights = np.abs(model.particles.z).max() * np.sinh(np.linspace(0, 7, 1000)) / 100
        return Tabulated(heights, term.force(heights), term.parameters)

    terms = [term if type(term) in _FIELDS else table(term) for term in model.potential.terms]
    return replace(model, potential=sum_of(terms))


def _distribution(name: str) -> Any:
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"The prior {name!r} cannot be saved. Use one that scipy.stats names.")
    return family


def encode(
    value: Any, arrays: dict[str, Array], path: str = "result", *, labels: bool = True
) -> Any:
    """Describe `value` for JSON, and move its arrays into `arrays`. `labels` keeps `_LABELS`."""

    def parts(items: Any) -> dict[str, Any]:
        return {key: encode(item, arrays, f"{path}.{key}", labels=labels) for key, item in items}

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
        described = {"class": _name(type(value)), "fields": parts(fields.items())}
        if labels and isinstance(value, BaseConstraint):
            described["labels"] = parts((key, getattr(value, key)) for key in _LABELS)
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
        value = _observable(node["class"], {key: node["traits"][key] for key in _TRAITS}, fields)
    else:
        kind = _CLASSES[node["class"]]
        value = kind(**_FORMERLY.get(kind, {}) | fields)
    if "labels" in node:
        value = value.labelled(**{key: decode(node["labels"][key], arrays) for key in _LABELS})
    return value


def as_formerly(data: Observations) -> list[BaseConstraint]:
    """The constraints, as a file of an earlier format would have given them."""
    return [c.labelled(**_FORMERLY.get(type(c), {})) for c in data]


def _skeleton(value: Any) -> tuple[Any, list[Array]]:
    """What `value` is made of, and apart from that its numbers."""
    arrays: dict[str, Array] = {}
    numbers: list[Array] = []
    description = json.dumps(encode(value, arrays, labels=False))
    parts = json.loads(description, parse_float=lambda text: numbers.append(np.array(float(text))))
    return (parts, [x.shape for x in arrays.values()]), [*numbers, *arrays.values()]


def alike(one: Any, other: Any) -> bool:
    """Whether two values differ by no more than rounding could have made them."""
    (parts, numbers), (other_parts, others) = _skeleton(one), _skeleton(other)
    return parts == other_parts and all(
        np.allclose(x, y, rtol=0, atol=_ROUNDING * np.abs(x).max(initial=0))
        for x, y in zip(numbers, others, strict=True)
    )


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
    return checksum(json.dumps(encode(value, arrays, labels=False), sort_keys=True), arrays)
