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

    def __repr__(self) -> str:
        title, rows = self._report()
        headline, notes = (
            [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines]
            for lines in (self._headline(), self._notes())
        )
        return printable("\n".join([title, *headline, text_table(rows), *notes]))

    def _repr_html_(self) -> str:
        title, rows = self._report()
        lines = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        )
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        above, below = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in ([title, *self._headline()], self._notes())
        )
        return f"{above}<table>{body}</table>{below}"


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
