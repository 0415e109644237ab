"""Write the course's notebooks, with the manual and its data, into a user's folder."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from . import datasets

_PACKAGE = Path(__file__).parent
# A wheel holds the course inside the package, and a checkout holds it beside the package.
_SOURCE = _PACKAGE / "course_files" if (_PACKAGE / "course_files").is_dir() else _PACKAGE.parent
FIRST_NOTEBOOK = "00_start_here.ipynb"
_ANIMATION = "figures/fit.gif"
_ANSWER = re.compile(r"\s*<details><summary>Answer</summary>.*?</details>", re.DOTALL)


class Written(NamedTuple):
    """The names of the files that were written, and of those that were already there."""

    new: list[str]
    kept: list[str]


def _relocated(text: str) -> str:
    """Markdown whose paths suit the course's folder, where the notebooks are at the top."""
    return text.replace("papermill notebooks/", "papermill ").replace("](../notebooks/", "](../")


def _notebook(path: Path, *, answers: bool) -> bytes:
    """The file of a notebook for the course's folder, with or without its folded answers."""
    notebook = json.loads(path.read_text(encoding="utf-8"))
    cells = []
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            text = _relocated("".join(cell["source"])).replace("](../", "](")
            text = text if answers else _ANSWER.sub("", text)
            if not text.strip():
                continue
            cell["source"] = text.splitlines(keepends=True)
        cells.append(cell)
    return json.dumps(notebook | {"cells": cells}, indent=1, ensure_ascii=False).encode()


def contents(*, answers: bool = True) -> dict[str, bytes]:
    """Every file of the course, by its path within the course's folder."""
    files = {_ANIMATION: (_SOURCE / _ANIMATION).read_bytes()}
    for path in sorted(_SOURCE.glob("notebooks/[0-9][0-9]_*.ipynb")):
        files[path.name] = _notebook(path, answers=answers)
    for path in sorted(_SOURCE.glob("docs/*.md")):
        files[f"docs/{path.name}"] = _relocated(path.read_text(encoding="utf-8")).encode()
    for path in sorted(datasets.FOLDER.glob("*.ecsv")):  # which the manual's examples read
        files[f"data/{path.name}"] = path.read_bytes()
    return files


def write(folder: Path, *, answers: bool = True) -> Written:
    """Write the files that `folder` lacks. A file that is already there is never changed."""
    written = Written(new=[], kept=[])
    for name, content in contents(answers=answers).items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            file = path.open("xb")
        except FileExistsError:
            written.kept.append(name)
            continue
        try:
            with file:
                file.write(content)
        except BaseException:
            path.unlink()  # a part of a file would be kept by the next attempt
            raise
        written.new.append(name)
    return written
