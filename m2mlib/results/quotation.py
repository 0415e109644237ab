"""The table of results that ends a notebook, as text and as JSON, with its numbers' statuses."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..model.findings import Finding
from ..model.quantities import PROBABILITIES
from .estimate import Estimate
from .report import text_table, wrapped
from .result import Result, verdict
from .summary import MEASURED, PRIOR, UPPER_LIMIT, Row

_NUMBERS = "value", "low", "high", "low_95", "high_95"


class Quotation(NamedTuple):
    """A row of a summary, with the findings of the result that it is from."""

    row: Row
    findings: tuple[Finding, ...]

    def __str__(self) -> str:
        """The median and half of the 68% interval, or else the upper limit."""
        row = self.row
        if row.status == UPPER_LIMIT:
            return f"< {row.written(row.high_95)}" if np.isfinite(row.high_95) else "not sampled"
        error = f" ± {row.error:#.2g}".removesuffix(".") if row.error > 0 else ""
        return f"{row.written(row.value)}{error}"


def quote(
    result: Result,
    quantity: str | Estimate,
    *,
    unit: str | None = None,
    scale: float = 1.0,
    grows_with_mass: bool = True,
) -> Quotation:
    """One quantity of a `result`. `notebook.start` describes the arguments."""
    if isinstance(quantity, Estimate):
        quantiles = np.quantile(quantity.draws, PROBABILITIES)
        # Nothing has judged this quantity, but it is no better measured than the best mass is.
        status = ""
        if result.mass_status not in (None, MEASURED):
            is_limit = grows_with_mass and result.mass_status == UPPER_LIMIT
            status = UPPER_LIMIT if is_limit else PRIOR
        row = Row.of("", quantiles, "", np.nan, status)
    else:
        rows = {row.name: row for row in result.rows}
        checks.known("row of the summary", [quantity], rows)
        row = rows[quantity]
    scaled: dict[str, Any] = {key: getattr(row, key) / scale for key in _NUMBERS}
    row = row._replace(**scaled, unit=row.unit if unit is None else unit)
    return Quotation(row, result.findings)


# A line of the table: the quantity's label, our result, and perhaps a value to compare it with.
Line = Sequence[str | Quotation]


def _quotations(lines: Sequence[Line]) -> dict[str, Quotation]:
    return {str(label): ours for label, ours, *_ in lines if isinstance(ours, Quotation)}


def _findings(lines: Sequence[Line]) -> list[Finding]:
    """Those of all the results that are quoted. Of two on one subject, the later is kept."""
    found = (each for quoted in _quotations(lines).values() for each in quoted.findings)
    return list({(x.code, x.names if x.serious else x.text): x for x in found}.values())


def as_text(lines: Sequence[Line], beside: str) -> str:
    """The table, followed by the verdict on the results that it quotes."""
    quoted = _quotations(lines)
    rows = [quoted[str(label)].row if label in quoted else None for label, *_ in lines]
    columns = {
        "quantity": [str(line[0]) for line in lines],
        "this run": [str(line[1]) for line in lines],
        "68% interval": [row.span(row.low, row.high) if row else "" for row in rows],
        "unit": [row.unit if row else "" for row in rows],
        "status": [row.status if row else "" for row in rows],
    }
    filled = [[heading, *cells] for heading, cells in columns.items() if any(cells)]
    if any(line[2:] for line in lines):
        filled.append([beside, *(str(line[2]) if line[2:] else "" for line in lines)])
    table = text_table([list(cells) for cells in zip(*filled, strict=True)])
    if not quoted:
        return table
    findings = _findings(lines)
    remarks = [verdict(findings), *(str(finding) for finding in findings if finding.serious)]
    if any(row and row.status == UPPER_LIMIT for row in rows):
        remarks.append("Each upper limit is at 95%, and depends on the priors, so quote them too.")
    return "\n".join([table, *map(wrapped, remarks)])


def as_record(lines: Sequence[Line]) -> dict[str, Any]:
    """The same for JSON, with all the numbers of each quotation. A missing number is None."""
    record: dict[str, Any] = {"results": {str(label): str(ours) for label, ours, *_ in lines}}
    if quoted := _quotations(lines):
        findings = _findings(lines)
        record["summary"] = {label: _without_nan(each.row) for label, each in quoted.items()}
        record["trusted"] = not any(finding.serious for finding in findings)
        record["findings"] = [
            {"code": each.code, "text": each.text, "serious": each.serious} for each in findings
        ]
    return record


def _without_nan(row: Row) -> dict[str, Any]:
    fields = row._asdict().items()
    return {key: None if isinstance(x, float) and np.isnan(x) else x for key, x in fields}
