"""`load`: a saved fit or chain, with its potential's code given back if need be."""

import os
from dataclasses import replace
from typing import Any

from ..model.custom_potentials import FixedTable
from ..model.model import BasePotential, Model
from . import storage
from .chain import Chain
from .fit import Fit


def load(path: str | os.PathLike[str], *, potential: BasePotential | None = None) -> Any:
    """Read a saved Fit or Chain.

    A file holds no code, so a potential that is not built in comes back as a fixed table of its
    force. Give the original as `potential` to make its parameters free again.
    """
    result = storage.read(path)
    if potential is None:
        return result
    if isinstance(result, Chain):
        return replace(result, fit=with_potential_code(result.fit, potential))
    return with_potential_code(result, potential)


def with_potential_code(fit: Fit, potential: BasePotential) -> Fit:
    """A loaded `fit`, with the `potential` that it was saved with in place of any tables."""
    return replace(
        fit, model=_with_code(fit.model, potential), start=_with_code(fit.start, potential)
    )


def _with_code(model: Model, potential: Any) -> Model:
    saved = model.potential
    if list(potential.parameters) == list(saved.parameters) and len(potential.terms) == len(
        saved.terms
    ):
        potential = potential.with_parameters(**saved.parameters)
        if all(
            old.stands_for(new) if isinstance(old, FixedTable) else new == old
            for new, old in zip(potential.terms, saved.terms, strict=True)
        ):
            return replace(model, potential=potential)
    raise ValueError(
        f"{potential!r} is not the potential that was saved, {saved!r}. Give that one."
    )
