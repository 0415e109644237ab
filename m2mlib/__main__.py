"""The command line: `python -m m2mlib course FOLDER`."""

import argparse
import os
import shlex
import sys
from pathlib import Path

from . import __version__, course


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m m2mlib", description="Made-to-measure modelling of stellar dynamics."
    )
    parser.add_argument("--version", action="version", version=f"m2mlib {__version__}")
    summary = "Write the notebooks, the manual and its data into a folder. Nothing is overwritten."
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("course", help=summary, description=summary)
    command.add_argument("folder", type=Path, help="the folder, which is made if need be")
    command.add_argument(
        "--no-answers",
        action="store_true",
        help="leave out the answers to the exercises, so that they can be homework (the hints for "
        "the open problems stay)",
    )
    return parser


def _report(folder: Path, written: course.Written, *, no_answers: bool) -> str:
    """What was written, what was left alone, and how to open the course."""
    new, kept = ([name for name in names if name.endswith(".ipynb")] for names in written)
    kind = " without their answers" if no_answers else ""
    lines = [f"Notebooks written to {folder}{kind}: {len(new)}."]
    if written.kept:
        lines.append(
            f"Files that were already there, and were left as they are: {len(written.kept)}. For "
            "a fresh copy of a file, move it away and run the same command again."
        )
    if kept and no_answers:
        lines.append(
            "The notebooks that were already there may still have their answers. To be sure that "
            "none does, choose a new folder."
        )
    first = str(folder / course.FIRST_NOTEBOOK)
    quoted = f'"{first}"' if os.name == "nt" else shlex.quote(first)  # for the user's shell
    lines += [
        "",
        "To open the course in JupyterLab, run:",
        "",
        f"    python -m jupyterlab {quoted}",
    ]
    return "\n".join(lines)


def main(arguments: list[str] | None = None) -> None:
    """Run the command in `arguments`, which by default are those of the command line."""
    options = _parser().parse_args(arguments)
    folder = options.folder.expanduser()  # Windows' shells leave "~" as it is
    try:
        written = course.write(folder, answers=not options.no_answers)
    except OSError as error:
        sys.exit(
            f"The course cannot be written to {folder}: {error}. Choose a folder that you can "
            "write to, and whose name is not that of a file."
        )
    report = _report(folder, written, no_answers=options.no_answers)
    encoding = sys.stdout.encoding or "utf-8"  # which may lack some letters of the folder's name
    print(report.encode(encoding, "replace").decode(encoding))


if __name__ == "__main__":
    main()
