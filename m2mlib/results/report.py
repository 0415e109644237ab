"""How a result shows itself, and how it warns."""

import html


class ConvergenceWarning(UserWarning):
    """A fit has not settled, or a chain is too short to trust."""


class Report:
    """A title and a table, shown as text or in Jupyter as HTML."""

    def _report(self) -> tuple[str, list[list[str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._report()
        return f"{title}\n{text_table(rows)}"

    def _repr_html_(self) -> str:
        title, rows = self._report()
        lines = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        )
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<p>{html.escape(title)}</p><table>{body}</table>"


def text_table(rows: list[list[str]]) -> str:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
