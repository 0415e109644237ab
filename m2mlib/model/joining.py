"""What must agree among constraints that come from different files: populations and units."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from .. import checks
from .constraints import BaseConstraint

_MOST_APART = 30  # the factor between the sizes of two profiles of one system
C = TypeVar("C", bound=BaseConstraint)


def comparable(name: str) -> str:
    """A population's name, without the differences of case and spacing that mean nothing."""
    return " ".join(name.casefold().replace("_", " ").replace("-", " - ").split())


def matched_by_name(constraints: Sequence[C]) -> list[C]:
    """The constraints, renumbered so that each named population has one number, and its own.

    A name keeps the number that it first comes with, unless an earlier name has that number.
    """
    numbers: dict[str, int] = {}
    names: dict[int, str] = {}
    for c in constraints:
        if c.population_name and comparable(c.population_name) not in numbers:
            taken = {*names, *(o.population for o in constraints if _is_only_numbered(o))}
            unused = min(set(range(len(taken) + 1)) - taken)
            number = unused if c.population in names else c.population
            numbers[comparable(c.population_name)], names[number] = number, c.population_name

    matched = []
    for c in constraints:
        if c.population_name:
            number = numbers[comparable(c.population_name)]
            if number != c.population:
                c = c.labelled(population=number)
        elif len(names) > 1 and _is_only_numbered(c) and c.population == 0 and 0 in names:
            checks.warn(
                f"{c!r} names no population, but the other data have {_listed(names)}. It is taken "
                f"to be of {names[0]!r}. Say which it is with a population column or "
                "with_population(). A mixture of them all is "
                f"with_population({[1] * (max(names) + 1)}).",
                checks.ReliabilityWarning,
            )
            c = c.labelled(population_name=names[0])
        matched.append(c)
    if any(new is not old for new, old in zip(matched, constraints, strict=True)):
        _warn_of_unmatched(matched, names)
    return matched


def _is_only_numbered(c: BaseConstraint) -> bool:
    return not c.population_name and np.ndim(c.population) == 0


def _listed(names: dict[int, str]) -> str:
    return " and ".join(map(repr, names.values()))


def _warn_of_unmatched(constraints: Sequence[BaseConstraint], names: dict[int, str]) -> None:
    """Warn if the densities and the velocities seem to spell their populations differently."""
    with_density = {c.population for c in constraints if c.population_name and not c.per_star}
    with_velocity = {c.population for c in constraints if c.population_name and c.per_star}
    only_density = {number: names[number] for number in sorted(with_density - with_velocity)}
    only_velocity = {number: names[number] for number in sorted(with_velocity - with_density)}
    if only_density and only_velocity:
        checks.warn(
            f"There are densities but no velocities for {_listed(only_density)}, and velocities "
            f"but no densities for {_listed(only_velocity)}. Populations are matched by name, so "
            "give each population the same name in every file.",
            checks.ReliabilityWarning,
        )


def check_length_units(constraints: Sequence[BaseConstraint]) -> None:
    """Refuse a table with no unit of length that seems to share the unit of another table."""
    read = [(c, source) for c in constraints for source in c.provenance]
    stated = [(c, source) for c, source in read if source.length_unit]
    for bare, bare_source in (pair for pair in read if pair[1].length_unit == ""):
        for other, source in stated:
            from astropy.units import Unit  # a table has been read, so astropy is loaded already

            unit = Unit(source.length_unit)
            size, other_size = (np.abs(c.coordinate).mean() for c in (bare, other))
            if unit.is_equivalent("kpc") and size > 0 and other_size > 0:
                as_kpc, as_shared = (
                    abs(np.log(size * factor / other_size)) for factor in (1, unit.to("kpc"))
                )
                if as_kpc <= min(as_shared, np.log(_MOST_APART)):
                    continue
            raise ValueError(
                f"{bare.axis} has no unit in {bare_source.name}, so it would be taken as kpc, but "
                f"in {source.name} it is in {unit}. Look up the unit that its authors used, and "
                "put it in "
                f'the header, or give units={{"{bare.axis}": ...}}.'
            )
