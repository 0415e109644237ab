"""Run the examples of the README and of the worked pages, and write their output into the pages.

python -m docs.site.examples [PAGE ...]

A page's blocks of Python run in order, in a folder that has the course. A block of text that
follows a block of Python is that block's output.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import m2mlib
from m2mlib import course

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/weigh_*.md"))]
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```(\n\n```text\n(?P<output>.*?)```)?", re.DOTALL)


def with_fresh_output(text, folder):
    """The `text` of a page, with the output that each example gives today in `folder`."""
    course.write(folder)
    names = {}

    def run(example):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(example["code"], names)
        output = f"\n\n```text\n{printed.getvalue()}```" if printed.getvalue() else ""
        return f"```python\n{example['code']}```{output}"

    # A printed result repeats its warnings.
    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", m2mlib.ReliabilityWarning)
        return EXAMPLE.sub(run, text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            fresh = with_fresh_output(page.read_text(encoding="utf-8"), Path(folder))
        page.write_text(fresh, encoding="utf-8")
