"""The library's layers: each imports only those before it, and the methods name no geometry."""

import ast
import graphlib
import importlib.util
import re

from ..conftest import ROOT

PACKAGE = ROOT / "m2mlib"
GEOMETRIES = {"disc", "sphere"}
METHODS = {"fitting", "sampling", "schwarzschild", "baselines", "simplex"}
LAYERS = [
    {"checks", "progress", "compiled"},
    {"model"},
    GEOMETRIES,
    {"results"},
    METHODS,
    {"tables", "catalogues", "datasets", "plot", "explore", "exercises", "notebook"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
# `Observations.read` and `write` are public, and fetch their work from the edge when called.
SHORTCUTS = {("model.observations", "tables.reading"), ("model.observations", "tables.writing")}
SHORTCUTS |= {("sphere.__init__", "catalogues.members")}  # as does `sphere.from_stars`
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def part_of(module):
    return module.split(".")[0]


def imports(module):
    """The library's modules that `module` imports, wherever in the file it does so."""
    tree = ast.parse(MODULES[module].read_text(encoding="utf-8"))
    package = f"m2mlib.{module}".rpartition(".")[0]
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [base, *(f"{base}.{alias.name}" for alias in node.names)]
        for name in (name.removeprefix("m2mlib.") for name in names if name.startswith("m2mlib.")):
            for found in {name, f"{name}.__init__"} & {*MODULES} - {module}:
                if (module, found) not in SHORTCUTS and found != f"{part_of(module)}.__init__":
                    yield found


def test_the_listing_shows_the_layers():
    assert {part_of(module) for module in MODULES} == set(RANK)
    assert sum(path.is_file() for path in PACKAGE.iterdir()) <= 8


def test_no_layer_imports_a_later_one():
    pairs = [(a, b) for a in MODULES for b in imports(a)]
    assert ("fitting.engine", "compiled.loop") in pairs
    assert [(a, b) for a, b in pairs if RANK[part_of(b)] > RANK[part_of(a)]] == []


def test_neither_modules_nor_folders_import_each_other_in_a_circle():
    modules = {module: set(imports(module)) for module in MODULES}
    parts = {part: set() for part in RANK}
    for module, imported in modules.items():
        parts[part_of(module)] |= {part_of(other) for other in imported} - {part_of(module)}
    for graph in modules, parts:
        assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_the_methods_know_no_geometry():
    vertical = re.compile(r"\b([zv]sun|vz|zmax|heights?)\b|\.z\b")
    for module in (module for module in MODULES if part_of(module) in METHODS):
        assert not GEOMETRIES & {part_of(other) for other in imports(module)}
        assert not vertical.search(MODULES[module].read_text(encoding="utf-8")), module
