"""Results as JSON plus named arrays, and back. Only registered classes are ever built."""

import hashlib
import importlib
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..checks import Array
from ..model.constraints import BaseConstraint, Epanechnikov, TopHat
from ..model.findings import Finding
from ..model.model import Model, sum_of
from ..model.observations import Observations
from ..model.priors import Entropy, GaussianProcess
from ..model.provenance import Provenance, StarList
from . import migration

T = TypeVar("T", bound=type)
Upgrade = Callable[[dict[str, Any]], dict[str, Any]]
_ROUNDING = 1e-5  # after a long fit
# A constraint's attributes that only describe it. They are saved, but never compared.
_LABELS = "population_name", "provenance", "star_list"


class _Entry(NamedTuple):
    """How the file format holds one class."""

    kind: type
    name: str
    fields: list[str]
    formerly: dict[str, Any]
    traits: tuple[str, ...]
    upgrade: Upgrade


_BY_CLASS: dict[type, _Entry] = {}
_BY_NAME: dict[str, _Entry] = {}


def register(
    kind: type,
    fields: str,
    *,
    package: str = "",
    formerly: dict[str, Any] | None = None,
    traits: tuple[str, ...] = (),
    upgrade: Upgrade = dict,
) -> None:
    """Add a class to the file format.

    Parameters
    ----------
    fields : str
        The arguments that rebuild it. If they change, the format's version goes up. A new argument
        needs a default, and any other change needs an `upgrade`.
    package : str
        The library's subpackage that registers it, unless `import m2mlib` does so itself.
    formerly : dict
        What an older file means by leaving out an argument, if that is not the argument's default.
    traits : tuple of str
        The class attributes that define a user's subclass of a constraint, which is then saved too.
    upgrade : callable
        Turns the arguments that a file of any format holds into today's.
    """
    name = f"{package}.{kind.__name__}" if package else kind.__name__
    entry = _Entry(kind, name, fields.split(), formerly or {}, traits, upgrade)
    _BY_CLASS[kind] = _BY_NAME[name] = entry


def saved_as(fields: str, *, upgrade: Upgrade) -> Callable[[T], T]:
    """`register`, as a decorator."""

    def add(kind: T) -> T:
        register(kind, fields, upgrade=upgrade)
        return kind

    return add


register(Model, "particles potential zsun vsun distance")
register(Observations, "constraints physical")
register(Provenance, "name columns findings length_unit", upgrade=migration.provenance)
register(Finding, "code text names")
register(StarList, "membership point distance")
register(Epanechnikov, "width")
register(TopHat, "width")
register(Entropy, "mu reference")
register(GaussianProcess, "amplitude length terms")


def _entry_named(name: str) -> _Entry:
    package, _, _ = name.rpartition(".")
    if name not in _BY_NAME and package.isalpha():
        importlib.import_module(f"..{package}", __package__)  # which registers its classes
    return _BY_NAME[name]


def _entry_of(value: Any) -> _Entry | None:
    """The entry of a value's class, or of the base that a user's simple subclass is saved by."""
    if type(value) in _BY_CLASS:
        return _BY_CLASS[type(value)]
    bases = (each for each in _BY_CLASS.values() if each.traits and isinstance(value, each.kind))
    base = next(bases, None)
    return base if base and np.isinf(value.velocity_bins).all() else None


def _without_code(model: Model) -> Model:
    """Replace each term of the potential that a file cannot name by a table."""
    terms = [
        term if type(term) in _BY_CLASS else model.geometry.as_table(term, model)
        for term in model.potential.terms
    ]
    return replace(model, potential=sum_of(terms))


def _distribution(name: str) -> Any:
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(
            f"The prior {name!r} cannot be saved, because a file holds only the name of a "
            "distribution. Use a distribution that is built into scipy.stats, such as norm."
        )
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
    elif entry := _entry_of(value):
        value = _without_code(value) if isinstance(value, Model) else value
        fields = {key: getattr(value, key) for key in entry.fields}
        if fields.get("covariance") is not None:
            fields["error"] = None
        described: dict[str, Any] = {"class": entry.name, "fields": parts(fields.items())}
        if labels and isinstance(value, BaseConstraint):
            described["labels"] = parts((key, getattr(value, key)) for key in _LABELS)
        if entry.traits:
            described["class"] = type(value).__name__
            described["traits"] = {key: getattr(value, key) for key in entry.traits}
        return described
    raise ValueError(f"A {type(value).__name__} cannot be saved. Use one of m2mlib's own classes.")


def _of_a_subclass(name: str, traits: dict[str, Any], fields: dict[str, Any]) -> Any:
    """A constraint of a user's class, which is made anew here and in any process it is sent to."""
    (base,) = (entry for entry in _BY_CLASS.values() if set(entry.traits) == set(traits) != set())

    def reduce(self: Any) -> Any:
        return _of_a_subclass, (name, traits, fields), vars(self)

    return type(name, (base.kind,), traits | {"__reduce__": reduce})(**fields)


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
        value = _of_a_subclass(node["class"], node["traits"], fields)
    else:
        entry = _entry_named(node["class"])
        value = entry.kind(**entry.upgrade(entry.formerly | fields))
    if "labels" in node:
        value = value.labelled(**{key: decode(node["labels"][key], arrays) for key in _LABELS})
    return value


def as_formerly(data: Observations) -> list[BaseConstraint]:
    """The constraints, as a file of an earlier format would have given them."""
    return [c.labelled(**entry.formerly) if (entry := _entry_of(c)) else c for c in data]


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
