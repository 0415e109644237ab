"""What a fit and a chain have in common: findings, a verdict, a summary and an explanation."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..model.findings import NOTES, OF_CONVERGENCE, Finding, not_among
from ..model.interfaces import assessment_of
from ..model.model import BasePotential, Model
from ..model.observations import Observations
from ..model.quantities import Derived, ModelFree
from . import summary
from .report import Report, printable, text_table, wrapped
from .summary import MEASURED, PRIOR, UPPER_LIMIT, Row

if TYPE_CHECKING:
    from astropy.table import Table

_PRIOR_NAMES = {"norm": "normal", "lognorm": "log-normal", "loguniform": "log-uniform"}
_UNIT_NAMES = {checks.VELOCITY: "km/s"}  # where astropy's name is obscure
_WARNED_FRACTION = 0.025  # of the draws: fewer cannot move the end of a 95% interval
_STATUSES = (
    'The status "measured" means that the data decide the value, and "prior" that the priors or '
    'the fixed parameters do. An "upper limit" is one-sided, at 95%, and depends on the priors.'
)


class Evaluated(NamedTuple):
    """A derived quantity in each of a result's potentials."""

    values: Array
    warned: float  # the fraction of the potentials for which it gave a warning


def evaluated(quantity: Derived, potentials: Iterable[BasePotential]) -> Evaluated:
    """The `quantity` in each potential. Its warnings are counted, and are not shown."""
    values, warned = [], []
    for potential in potentials:
        with warnings.catch_warnings(record=True, action="always") as caught:
            values.append(quantity.of_potential(potential))
        warned.append(any(each.category is checks.ReliabilityWarning for each in caught))
    return Evaluated(np.array(values, dtype=float), float(np.mean(warned)))


class Result(Report, ABC):
    """The base of `Fit` and `Chain`. All that either says of itself comes from its `findings`."""

    settings: dict[str, Any]
    narrowing: dict[str, float]
    _value_heading: str  # what the summary's value is, in the printed table

    # What a fit and a chain each supply

    @property
    @abstractmethod
    def _model_and_data(self) -> tuple[Model, Observations]:
        """The best model, and the data."""

    @property
    @abstractmethod
    def _diagnosed(self) -> tuple[Finding, ...]:
        """What the fit and any sampler found, convergence included."""

    @property
    @abstractmethod
    def _evaluated(self) -> dict[str, Evaluated]:
        """Each of `derived` by name, for the best model or for every draw."""

    @abstractmethod
    def _parameter_quantiles(self) -> dict[str, Array]:
        """Each free parameter's quantiles at the `PROBABILITIES`, with NaN for any not known."""

    @abstractmethod
    def _derived_quantiles(self, quantity: Derived) -> Array:
        """The same for a derived quantity."""

    @abstractmethod
    def _title(self) -> str:
        """The first printed line."""

    @abstractmethod
    def _diagnostics(self) -> tuple[list[list[str]], list[str]]:
        """A table and some lines on the method, with which `explain` begins."""

    def _widths_of_draws(self) -> Mapping[str, float]:
        """For each parameter that has a prior, the width of its draws over the prior's width."""
        return {}

    # Findings

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Everything that the readers, the fit and any sampler found, as a tuple of `Finding`.

        Each has a `code` that never changes, a `text`, and says whether it is `serious`. The
        serious findings come first. A chain has those of its fit, and a fit has those of its data.
        """
        of_data = self._model_and_data[1].findings
        found = [*of_data, *not_among(self._after_reading, of_data)]
        return tuple(
            sorted(found, key=lambda finding: (not finding.serious, finding.code in NOTES))
        )

    @property
    def _after_reading(self) -> list[Finding]:
        """The findings that are not the readers'."""
        of_derived = [
            quantity.if_warned
            for quantity in self.derived
            if quantity.if_warned and self._evaluated[quantity.name].warned > _WARNED_FRACTION
        ]
        return [*self._diagnosed, *of_derived]

    @property
    def _serious(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.serious]

    @property
    def trusted(self) -> bool:
        """Whether the summary may be quoted. It is False if any of the `findings` is serious."""
        return not self._serious

    @property
    def caveats(self) -> tuple[str, ...]:
        """The texts of the serious `findings`, except the readers' and those on convergence.

        Use `trusted` to ask whether the result has any serious finding at all.
        """
        return tuple(x.text for x in self._diagnosed if x.serious and x.code not in OF_CONVERGENCE)

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the `findings` that are not serious, except the readers'."""
        return tuple(finding.text for finding in self._after_reading if not finding.serious)

    # The summary

    @cached_property
    def derived(self) -> list[Derived]:
        """The functions of the potential that the summary has. The mass comes first."""
        model, data = self._model_and_data
        return assessment_of(data).derived(model, data)

    @cached_property
    def _model_free(self) -> list[ModelFree]:
        model, data = self._model_and_data
        return assessment_of(data).model_free(model, data)

    def parameter_units(self) -> dict[str, str]:
        """Each parameter's unit, or no entries if any consistent units would do."""
        model, data = self._model_and_data
        if not (data.physical or model.potential.mass_parameters):
            return {}
        units = model.geometry.observer | model.potential.parameter_units
        return {name: _UNIT_NAMES.get(unit, unit[0]) for name, unit in units.items()}

    @cached_property
    def rows(self) -> list[Row]:
        """The rows of the `summary`."""
        model, _ = self._model_and_data
        quantiles, units = self._parameter_quantiles(), self.parameter_units()
        of_parameters, of_derived = summary.statuses(
            self.findings,
            list(quantiles),
            self.derived,
            model.potential,
            at_mode=self.narrowing,
            of_draws=self._widths_of_draws(),
        )
        named = summary.named_statuses(self.findings)

        def row(quantity: Derived | ModelFree, numbers: Array, status: str) -> Row:
            # A user's own potential may have a parameter called "mass", which keeps its name.
            name = f"derived_{quantity.name}" if quantity.name in quantiles else quantity.name
            return Row.of(name, numbers, quantity.unit, quantity.radius, status)

        rows = [row(x, self._derived_quantiles(x), of_derived[x.name]) for x in self.derived]
        rows += [row(x, x.quantiles, named.get(x.name, MEASURED)) for x in self._model_free]
        for name, status in of_parameters.items():
            rows.append(Row.of(name, quantiles[name], units.get(name, ""), np.nan, status))
        return rows

    @property
    def mass_status(self) -> str | None:
        """The status of the summary's mass, or None if it has no such row."""
        return self.rows[0].status if self.derived else None

    def summary(self) -> Table:
        """Tabulate the free parameters and the derived quantities, and say which are measured.

        Quote from this table, and only if `trusted` is True. A chain gives medians and percentiles
        of its draws. A fit gives the most probable values, with approximate intervals from the
        curvature of the posterior. A fit by steps has no intervals.

        Returns
        -------
        astropy.table.Table
            One row for each quantity. The best-measured mass has the row "mass", which for a disc
            is a surface density. `explain` defines the other derived quantities. A number that a
            row lacks is masked. `meta["serious_findings"]` lists the codes of any serious findings.
            The columns are:

            - "name": the parameter or the derived quantity.
            - "value": the median.
            - "low", "high": the ends of the central 68% interval.
            - "low_95", "high_95": the ends of the central 95% interval.
            - "unit": the unit of those numbers, as text that astropy reads.
            - "radius": the radius within which a mass is measured, or a disc's height, in kpc.
            - "status": "measured", "upper limit", or "prior" if the priors or the fixed parameters
              decide the value. An upper limit has only "high_95", which is then one-sided.

        Examples
        --------
        >>> data = m2m.datasets.paper_mock()
        >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
        >>> table = m2m.sample(fit, draws=50, rng=2).summary()
        >>> for row in table:
        ...     print(row["name"], row["status"])
        zsun measured
        omega measured
        >>> table.write("summary.ecsv")
        """
        return summary.as_table(self.rows, self._serious)

    # The printed forms

    def explain(self) -> str:
        """Describe what the summary rests on.

        Returns
        -------
        str
            Text to print. It has the diagnostics of the fit or the sampler, the definitions of the
            derived quantities, the priors, and all the findings.

        Examples
        --------
        >>> data = m2m.datasets.paper_mock()
        >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["omega"])
        >>> print(fit.explain())
        Fit (m2m)...
        Prior on omega (automatic): log-normal...
        """
        table, lines = self._explanation()
        return printable("\n".join([self._title(), text_table(table), *map(wrapped, lines)]))

    def _explanation(self) -> tuple[list[list[str]], list[str]]:
        table, on_the_method = self._diagnostics()
        quantities: list[Derived | ModelFree] = [*self.derived, *self._model_free]
        definitions = [f"{quantity.name}: {quantity.definition}" for quantity in quantities]
        on_the_summary = [_STATUSES, *definitions] if self.rows else []
        findings = map(str, self.findings)
        return table, [*on_the_method, *self._priors(), *on_the_summary, *findings]

    def _priors(self) -> list[str]:
        """A line for each of the priors on parameters."""
        lines, status = [], {row.name: row.status for row in self.rows}
        for name, prior in self.settings["priors"].items():
            low, high = prior.ppf([0.16, 0.84])
            origin = " (automatic)" if name in self.settings.get("automatic_priors", ()) else ""
            family = _PRIOR_NAMES.get(prior.dist.name, prior.dist.name)
            line = f"Prior on {name}{origin}: {family}, with 68% between {low:.3g} and {high:.3g}."
            if status.get(name) == PRIOR:
                line += " Its posterior is dominated by the priors."
            lines.append(line)
        return lines

    def _with_units(self, table: list[list[str]]) -> list[list[str]]:
        """A table of parameters with a last column of their units, unless any units would do."""
        if not (units := self.parameter_units()):
            return table
        heading, *body = table
        return [[*heading, "unit"], *([*row, units.get(row[0], "")] for row in body)]

    def _report(self) -> tuple[str, list[list[str]]]:
        return self._title(), summary.as_text(self.rows, self._value_heading)

    def _headline(self) -> list[str]:
        return [verdict(self.findings)]

    def _remarks_on_the_table(self) -> list[str]:
        """What a reader of the printed table has to know, in a sentence each."""
        remarks = []
        if self.derived:
            remarks.append(f"The first row is the mass within {self.derived[0].radius:.3g} kpc.")
        if any(row.status == UPPER_LIMIT for row in self.rows):
            remarks.append("An upper limit depends on the priors, so quote them with the limit.")
        return remarks

    def _notes(self) -> list[str]:
        others = dict.fromkeys(finding.code for finding in self.findings if not finding.serious)
        more = f"the lesser findings: {', '.join(others)}" if others else "the diagnostics"
        remarks = [*self._remarks_on_the_table(), f"explain() gives the priors and {more}."]
        return [" ".join(remarks), *map(str, self._serious)]

    def _folded(self) -> tuple[str, list[list[str]], list[str]]:
        return "Priors, definitions, diagnostics and notes", *self._explanation()


def verdict(findings: Iterable[Finding]) -> str:
    """One line that says whether a result with these findings may be quoted."""
    if codes := dict.fromkeys(finding.code for finding in findings if finding.serious):
        return f"NOT TRUSTED ({', '.join(codes)}): deal with the warnings before you quote this."
    return "Trusted: no check found a serious fault."
