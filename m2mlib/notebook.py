"""What the course's notebooks share: checked parameters and exercises, figures, and results."""

from __future__ import annotations

import ast
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import Image, display
from matplotlib.figure import Figure

from . import checks
from .checks import ConvergenceWarning, ReliabilityWarning
from .exercises import verdict
from .model.units import unit_of
from .plot.style import STYLE
from .results import quotation
from .results.chain import TOO_SHORT
from .results.driver import sweep_generator


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(
            f"{name} must be text, but is {value!r}. With papermill, use -r in place of -p, which "
            "keeps a value as text."
        )
    return value


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(
            f"{name} must be a dictionary, but is {value!r}. With papermill, give it as YAML, as "
            f'in -y "{{{name}: {{key: value}}}}".'
        )
    return value


def _names(name: str, value: Any) -> list[str]:
    """A list of names, which on a command line is easier to give as "zsun,omega"."""
    names = value.replace(",", " ").split() if isinstance(value, str) else value
    if not (isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)):
        raise ValueError(f"{name} must be a list of names, but is {value!r}.")
    return list(names)


def _length(name: str, value: Any) -> Any:
    """A number, or a Quantity from text such as "19.5 pc" or "2.9 arcmin"."""
    if not isinstance(value, str):
        return checks.positive(name, value, or_zero=True) if unit_of(value) is None else value
    from astropy.units import Quantity

    try:
        quantity = Quantity(value)
    except (TypeError, ValueError):
        raise ValueError(f'{name} must be a number or like "19.5 pc", but is {value!r}.') from None
    return quantity if unit_of(quantity) else float(quantity)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return value


_RULES: dict[str, Callable[[str, Any], Any]] = {
    "count": checks.count,
    "seed": partial(checks.count, least=0),
    "positive": checks.positive,
    "number": checks.number,
    "length": _length,
    "flag": _flag,
    "text": _text,
    "dict": _mapping,
    "names": _names,
}


@dataclass(frozen=True)
class Run:
    """One run of a notebook, and where its files go."""

    name: str
    parameters: dict[str, Any]
    folder: Path
    figure_folder: Path

    def path(self, filename: str) -> Path:
        """A path in the output folder, starting with the notebook's number."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / f"{self.name[:2]}_{filename}"

    def show(self, figure: Figure, name: str) -> None:
        """Show a figure and save it as a PNG."""
        self.figure_folder.mkdir(parents=True, exist_ok=True)
        path = self.figure_folder / f"{self.name[:2]}_{name}.png"
        figure.savefig(path, dpi=100, metadata={"Software": None})
        plt.close(figure)
        display(Image(path.read_bytes(), alt=name.replace("_", " ")))

    def check(self, function: Callable[..., Any]) -> None:
        """Print whether the `function` of an exercise is right, or what is wrong with it."""
        print(verdict(function))

    def random_numbers(self, draw: int) -> np.random.Generator:
        """The generator of `m2m.sample(..., rng=seed)` for this `draw` of its first chain."""
        return sweep_generator(self.parameters["seed"], chain=0, index=draw)

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Name the `subject` in any warning, where one cell has several fits or chains."""
        with warnings.catch_warnings():
            _show_advice_plainly(f"Warning about {subject}")
            yield

    @contextmanager
    def knowingly_short(self) -> Iterator[None]:
        """Keep a chain from warning that it is short, where the text has said why it is."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_SHORT, ConvergenceWarning)
            yield

    quote = staticmethod(quotation.quote)

    def report(self, rows: Sequence[quotation.Line], *, beside: str = "paper") -> None:
        """Print rows of (quantity, our result, the value to compare with) and save them as JSON."""
        print(quotation.as_text(rows, beside))
        record = {"parameters": self.parameters, **quotation.as_record(rows)}
        text = json.dumps(record, indent=1, ensure_ascii=False, default=str)
        self.path("results.json").write_text(text, encoding="utf-8")


def start(name: str, namespace: dict[str, object], /, **rules: str | tuple[str, ...]) -> Run:
    """Check a notebook's parameters before any work is done, and set the style of its figures.

    Parameters
    ----------
    name : str
        The notebook's name. Its first two characters begin the name of every file that it saves.
    namespace : dict
        The notebook's `globals()`. It must hold `seed`, `output_dir`, and each parameter that has
        a rule. Each value is replaced by its checked form, so "a,b" becomes a list of names.
    **rules : str or tuple of str
        What each parameter must be: "count" (a whole number from 1), "seed" (from 0), "positive",
        "number", "length" (a number, or text such as "19.5 pc"), "flag", "text", "dict" or
        "names". A final "?" also allows None. A tuple lists the allowed values.

    Returns
    -------
    Run
        A helper with these methods.

        - `show(figure, name)` shows a figure, and saves it in `output_dir`.
        - `path(filename)` is the path for another file there.
        - `report(rows, beside="paper")` prints and saves the table of results. Each row has a
          quantity, its value as text or from `quote`, and perhaps a value to compare it with.
        - `quote(result, name, unit=None, scale=1)` takes the row `name` from the summary of a fit
          or a chain. Its numbers are divided by `scale`, and `unit` replaces its unit. `report`
          then gives its interval, its unit and its status, and says whether the result is trusted.
          In place of `name`, give an `Estimate` of one number. If the summary's mass is an upper
          limit then so is that number, unless you give `grows_with_mass=False`.
        - `check(function)` says whether the answer to an exercise is right.
        - `random_numbers(draw)` is the NumPy Generator that `sample` uses for that draw of its
          first chain, if it is given `rng=seed`.
        - Within `with run.about(subject)`, each warning names that subject.
        - Within `with run.knowingly_short()`, a chain does not warn that it is too short.

    Raises
    ------
    ValueError
        If a parameter breaks its rule, or papermill was given a parameter that has no rule.
    """
    rules = {"seed": "seed", **rules, "output_dir": "text"}
    cells: Any = namespace.get("In", [])  # IPython's list of the cells that have been run
    injected = _injected_names(cells)
    checks.known("notebook parameter", injected, rules)
    for key, rule in rules.items():
        if isinstance(rule, tuple):
            checks.known(key, [namespace[key]], rule)
        elif not (rule.endswith("?") and namespace[key] is None):
            namespace[key] = _RULES[rule.rstrip("?")](key, namespace[key])
    folder = Path(str(namespace["output_dir"])).expanduser()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(f"output_dir {str(folder)!r} cannot be written to. Choose another folder.")
    # Only `make notebooks` sets this, so no other run can replace a committed figure.
    committed = None if injected else os.environ.get("M2MLIB_FIGURES")
    _show_advice_plainly("Warning")
    plt.style.use(STYLE)
    return Run(name, {key: namespace[key] for key in rules}, folder, Path(committed or folder))


def _injected_names(cells: list[str]) -> list[str]:
    """The names set by papermill, which itself only warns about a misspelt one."""
    return [
        node.id
        for cell in cells
        if cell.startswith("# Parameters\n")
        for node in ast.walk(ast.parse(cell))
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    ]


def _show_advice_plainly(heading: str) -> None:
    """Print m2mlib's warnings as plain advice, without the path of a temporary file."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, ReliabilityWarning):
            print(f"{heading}: {message}")
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.simplefilter("always", ReliabilityWarning)
