"""Run notebooks in place, without timestamps, so that git shows only real changes."""

import sys
import time

import nbformat
import papermill

for path in sys.argv[1:]:
    began = time.monotonic()
    notebook = papermill.execute_notebook(path, None, progress_bar=sys.stderr.isatty())
    notebook.metadata = {
        "kernelspec": notebook.metadata.kernelspec,
        "language_info": {"name": "python"},
    }
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        cell.metadata = {"tags": tags} if tags else {}
        if "hide-input" in tags:  # the site's tag, said in JupyterLab's way
            cell.metadata["jupyter"] = {"source_hidden": True}
    nbformat.write(notebook, path)
    print(f"{path} took {time.monotonic() - began:.0f} s", flush=True)
