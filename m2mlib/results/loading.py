"""`load`: a saved fit or chain, with its potential's code given back if need be."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..checks import FilePath
from ..model.custom_potentials import FixedTable
from ..model.model import BasePotential, Model
from . import storage
from .chain import Chain
from .fit import Fit


def load(path: FilePath, *, potential: BasePotential | None = None) -> Fit | Chain:
    """Read a fit or a chain from a file.

    Parameters
    ----------
    path : str or path-like
        A file that `Fit.save` or `Chain.save` wrote, or the `checkpoint` of a sampler.
    potential : Potential, optional
        The potential that the saved model had. It is needed only if that potential uses code from
        outside m2mlib, such as a `CustomPotential` or a `GalpyPotential`. A file holds no code, so
        by default such a potential comes back as a fixed table of its force or mass. Give the
        original here to be able to change, fit or sample its parameters again.

    Returns
    -------
    Fit or Chain
        The result that was saved, with its model, data and settings.

    Raises
    ------
    ValueError
        If the file is damaged, was not saved by m2mlib or needs a newer release, or if `potential`
        is not the one that was saved.

    Examples
    --------
    >>> data = m2m.datasets.paper_mock()
    >>> result = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["omega"])
    >>> result.save("fit.nc")
    >>> m2m.load("fit.nc").model.parameters == result.model.parameters
    True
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
        f"{potential!r} is not the potential that was saved, {saved!r}. Give the potential that "
        "the saved fit was made with, with its terms in the same order."
    )
