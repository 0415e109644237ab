"""Copy an executed notebook without its timestamps, so that git shows only real changes."""

import sys

import nbformat

source, target = sys.argv[1:]
notebook = nbformat.read(source, as_version=4)
notebook.metadata = {
    "kernelspec": notebook.metadata.kernelspec,
    "language_info": {"name": "python"},
}
for cell in notebook.cells:
    cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.get("tags") else {}
    if "hide-input" in cell.metadata.get("tags", []):  # the site's tag, said in JupyterLab's way
        cell.metadata["jupyter"] = {"source_hidden": True}
nbformat.write(notebook, target)
