"""A result's summary: a row for each quantity, with its intervals and whether it was measured."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..model.findings import Finding
from ..model.model import BasePotential
from ..model.quantities import Derived
from .diagnosis import DOMINATED_BY_PRIOR

if TYPE_CHECKING:
    from astropy.table import Table

MEASURED, UPPER_LIMIT, PRIOR = "measured", "upper limit", "prior"
# The status that a finding gives to the quantities that it names.
_STATUS_BY_CODE = {
    "at-lowest-value": UPPER_LIMIT,
    "unresolved-black-hole": UPPER_LIMIT,
    "unresolved-dispersion": UPPER_LIMIT,
    "assumed-inclination": PRIOR,
    "few-members": PRIOR,
    "prior-bound": PRIOR,
    "unmeasured-mass": PRIOR,
    "unmeasured-parameter": PRIOR,
}
# These findings say that the data measure a combination of the parameters that they name.
_OF_A_COMBINATION = "degenerate-parameters", "imprecise-mass"
_WIDEST_IF_DEGENERATE = 1 / 3  # of the prior's width
_FEWEST_DIGITS, _MOST_DIGITS = 3, 10


class Row(NamedTuple):
    """One row of a summary. `Result.summary` describes the fields. A missing number is NaN."""

    name: str
    value: float
    low: float
    high: float
    low_95: float
    high_95: float
    unit: str
    radius: float
    status: str

    @classmethod
    def of(cls, name: str, quantiles: Any, unit: str, radius: float, status: str) -> Row:
        """The row for these `quantiles`, which are at the `PROBABILITIES`."""
        low_95, low, median, high, upper_limit, high_95 = map(float, quantiles)
        if status == UPPER_LIMIT:
            return cls(name, np.nan, np.nan, np.nan, np.nan, upper_limit, unit, radius, status)
        return cls(name, median, low, high, low_95, high_95, unit, radius, status)

    @property
    def error(self) -> float:
        """Half of the 68% interval."""
        return (self.high - self.low) / 2

    def written(self, number: float) -> str:
        """A number of this row, with enough digits to show two digits of the row's error."""
        if not np.isfinite(number):
            return ""
        digits = _FEWEST_DIGITS
        if 0 < self.error < np.inf and 0 < abs(self.value) < np.inf:
            digits = int(np.floor(np.log10(abs(self.value))) - np.floor(np.log10(self.error))) + 2
        return f"{number:#.{np.clip(digits, _FEWEST_DIGITS, _MOST_DIGITS)}g}".removesuffix(".")

    def span(self, low: float, high: float) -> str:
        """One of this row's intervals in words, or "" if the row lacks it."""
        if low == high:  # no free parameter changes this quantity
            return ""
        if np.isfinite(low):
            return f"{self.written(low)} to {self.written(high)}"
        return f"below {self.written(high)}" if np.isfinite(high) else ""


def named_statuses(findings: Sequence[Finding]) -> dict[str, str]:
    """The status of each quantity that a finding decides. An upper limit outranks a prior."""
    status: dict[str, str] = {}
    for wanted in PRIOR, UPPER_LIMIT:
        for finding in findings:
            if _STATUS_BY_CODE.get(finding.code) == wanted:
                status |= dict.fromkeys(finding.names, wanted)
    return status


def statuses(
    findings: Sequence[Finding],
    parameters: Sequence[str],
    derived: Sequence[Derived],
    potential: BasePotential,
    *,
    at_mode: Mapping[str, float],
    of_draws: Mapping[str, float],
) -> tuple[dict[str, str], dict[str, str]]:
    """The statuses of the free `parameters`, and those of the `derived` quantities.

    `at_mode` and `of_draws` give the width of a parameter's posterior over that of its prior, from
    the curvature at the mode and from a chain's draws. Either may lack any parameter.

    1. A finding that names a quantity decides its status.
    2. Any other parameter is measured, unless either width shows it to be dominated by its prior. A
       parameter that is degenerate with others takes on their priors too, so its test is stricter.
    3. Any other derived quantity is measured if it depends on a measured parameter, or on all the
       parameters of a measured combination. It is an upper limit if all its terms have one.
    4. If the mass is not measured, then nothing else about the potential is.
    """
    named = named_statuses(findings)
    degenerate = [{*f.names} & {*parameters} for f in findings if f.code in _OF_A_COMBINATION]
    of_parameters = {}
    for name in parameters:
        is_degenerate = any(name in group and len(group) > 1 for group in degenerate)
        widest = _WIDEST_IF_DEGENERATE if is_degenerate else DOMINATED_BY_PRIOR
        width = max(at_mode.get(name, 0), of_draws.get(name, 0))
        of_parameters[name] = named.get(name, PRIOR if width > widest else MEASURED)

    moving = {name for name in parameters if name in potential.parameters}
    measured = [{name} for name in moving if of_parameters[name] == MEASURED]
    measured += [group for group in degenerate if group]
    is_narrowed = any(at_mode.get(name, 1) <= DOMINATED_BY_PRIOR for name in moving - named.keys())
    if is_narrowed and len(moving) > 1:  # even if the draws of each one alone spread more widely
        measured.append(moving)

    # A limit on a term's mass or density limits that term, but a limit on its shape does not.
    term_of = {name: index for name, (index, _) in potential.owners.items()}
    limited = {name for name in potential.mass_parameters if of_parameters.get(name) == UPPER_LIMIT}
    of_derived = {}
    for quantity in derived:
        if any(group <= {*quantity.parameters} for group in measured):
            status = MEASURED
        elif limited and {*map(term_of.get, quantity.parameters)} <= {*map(term_of.get, limited)}:
            status = UPPER_LIMIT
        else:
            status = PRIOR
        of_derived[quantity.name] = named.get(quantity.name, status)

    if of_derived.get("mass", MEASURED) != MEASURED:
        of_parameters |= {name: PRIOR for name in moving if of_parameters[name] == MEASURED}
        of_derived |= {name: PRIOR for name in of_derived if of_derived[name] == MEASURED}
    return of_parameters, of_derived


def as_table(rows: Sequence[Row], serious: Iterable[Finding]) -> Table:
    """The rows as an astropy Table, in which the missing numbers are masked."""
    from astropy.table import Column, MaskedColumn, Table

    # vstack joins lists in the metadata, but would warn of two flags that differ.
    table = Table(meta={"serious_findings": [finding.code for finding in serious]})
    for field in Row._fields:
        cells = [getattr(row, field) for row in rows]
        if field in ("name", "unit", "status"):
            table[field] = Column(cells, dtype=str)
        else:
            numbers = np.array(cells, dtype=float)
            mask = np.isnan(numbers)
            table[field] = MaskedColumn(numbers, mask=mask, fill_value=np.nan, format=".5g")
    return table


def as_text(rows: Sequence[Row], value_heading: str) -> list[list[str]]:
    """The rows as a heading and cells of text, without any column that would be empty."""
    columns = {
        "quantity": [row.name for row in rows],
        value_heading: [row.written(row.value) for row in rows],
        "68% interval": [row.span(row.low, row.high) for row in rows],
        "95% interval": [row.span(row.low_95, row.high_95) for row in rows],
        "unit": [row.unit for row in rows],
        "status": [row.status for row in rows],
    }
    filled = [[heading, *cells] for heading, cells in columns.items() if any(cells)]
    return [list(line) for line in zip(*filled, strict=True)]
