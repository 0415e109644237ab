"""How a result shows itself, as text or as HTML."""

import html
import sys
import textwrap

_WIDTH = 100
_SPELT_OUT = {"χ²": "chi2", "×": "x", "±": "+/-", "σ": "sigma", "β": "beta", "²": "^2"}


class Report:
    """A title, a table and notes, shown as text or in Jupyter as HTML."""

    def _report(self) -> tuple[str, list[list[str]]]:
        raise NotImplementedError

    def _headline(self) -> list[str]:
        """The lines that come between the title and the table."""
        return []

    def _notes(self) -> list[str]:
        return []

    def _folded(self) -> tuple[str, list[list[str]], list[str]] | None:
        """The heading, the table and the lines of a part that only the HTML has, folded away."""
        return None

    def __repr__(self) -> str:
        title, rows = self._report()
        headline, notes = map(wrapped, self._headline()), map(wrapped, self._notes())
        table = [text_table(rows)] if rows else []
        return printable("\n".join([title, *headline, *table, *notes]))

    def _repr_html_(self) -> str:
        title, rows = self._report()
        above, below = _paragraphs([title, *self._headline()]), _paragraphs(self._notes())
        shown = f"{above}{_html_table(rows)}{below}"
        if folded := self._folded():
            heading, table, lines = folded
            inside = f"{_html_table(table)}{_paragraphs(lines)}"
            shown += f"<details><summary>{html.escape(heading)}</summary>{inside}</details>"
        return shown


def _paragraphs(lines: list[str]) -> str:
    return "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def _html_table(rows: list[list[str]]) -> str:
    """The first row is the heading."""
    lines = []
    for number, row in enumerate(rows):
        tag = "td" if number else "th"
        cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        lines.append(f"<tr>{cells}</tr>")
    return f"<table>{''.join(lines)}</table>" if rows else ""


def wrapped(line: str) -> str:
    """A long line as several, of which all but the first are indented."""
    return textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def printable(text: str) -> str:
    """`text`, with symbols spelt out if standard output lacks them, as a Windows log file does."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelt in _SPELT_OUT.items():
        if symbol.encode(encoding, "replace").decode(encoding) != symbol:
            text = text.replace(symbol, spelt)
    return text.encode(encoding, "replace").decode(encoding)


def text_table(rows: list[list[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
