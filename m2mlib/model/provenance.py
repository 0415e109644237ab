"""Where a constraint's numbers came from, and what was assumed in reading them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any, Self

from ..checks import Array
from .findings import NOTES, Finding, give_warnings

_MOST_LISTED = 12  # of the columns that were not read


@dataclass(frozen=True)
class Provenance:
    """What the printed data say of one source. It has no effect on any fitted value.

    Attributes
    ----------
    name : str
        The file's name, or a description of a source that is not a file.
    columns : tuple of str
        A line for each column that was read, which says as what, and in which unit.
    findings : tuple of Finding
        What was assumed or left out, and what the user should act on.
    length_unit : str or None
        The unit that a profile table states for its heights or radii, or "" if it states none.
    """

    name: str
    columns: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    length_unit: str | None = None

    def lines(self) -> Iterator[str]:
        """The printed form."""
        if self.columns:
            yield f"Columns of {self.name}:"
            yield from (f"  {line}" for line in self.columns)
        yield from (each.text for each in self.findings if each.code in NOTES)
        yield from (str(each) for each in self.findings if each.code not in NOTES)


@dataclass(frozen=True, eq=False)
class StarList:
    """What the results need to know of the list of stars that some velocities came from.

    Attributes
    ----------
    membership : ndarray, shape (rows,)
        For each row of the list, its probability of membership before the fit.
    point : ndarray, shape (rows,)
        The point of the constraint that holds the row's star, or -1 if none does.
    distance : float
        In kpc, or 0 if none was given.
    """

    membership: Array
    point: Array
    distance: float


class ReadingLog:
    """Collects a `Provenance` while one source is being read."""

    def __init__(self, name: str) -> None:
        self.provenance = Provenance(name)

    @classmethod
    def of(cls, source: Any, otherwise: str = "the table") -> Self:
        """A log that is named after the file `source`, if that is a path."""
        return cls(Path(source).name if isinstance(source, str | PurePath) else otherwise)

    def column(self, header: str, meaning: str, unit: Any = None, *, assumed: bool = False) -> None:
        """Record that a column was read."""
        line = f"{header!r} is read as {meaning}"
        if unit:
            line += f", in {unit} (assumed)" if assumed else f", in {unit}"
        self._append("columns", line)

    def unread(self, headers: Iterable[str]) -> None:
        """Record the columns that were not read."""
        names = [repr(header) for header in headers]
        if len(names) > _MOST_LISTED:
            names[_MOST_LISTED:] = [f"and {len(names) - _MOST_LISTED} more"]
        if names:
            self._append("columns", f"Not read: {', '.join(names)}")

    def add(self, code: str, text: str, names: tuple[str, ...] = ()) -> None:
        """Record a finding from its parts."""
        self.extend([Finding(code, text, names)])

    def extend(self, findings: Iterable[Finding], *, warn: bool = True) -> None:
        """Keep each finding for the printed data and the results, and give any warning of it."""
        for finding in findings:
            if finding not in self.provenance.findings:
                give_warnings([finding] if warn else [])
                self._append("findings", finding)

    def _append(self, field: str, entry: str | Finding) -> None:
        entries: Any = {field: (*getattr(self.provenance, field), entry)}
        self.provenance = replace(self.provenance, **entries)
