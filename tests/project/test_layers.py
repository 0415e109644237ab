"""The library's layers: each imports only those before it, and shared code knows no geometry.

The source is read as text, so these tests cover the compiled code too.
"""

import ast
import graphlib
import importlib.util
import re
import shutil

import pytest

from ..conftest import FILES, ROOT
from .test_project import python

PACKAGE = ROOT / "m2mlib"
GEOMETRIES = {"disc", "sphere", "galaxy"}
LAYERS = [
    {"checks", "progress", "numerics"},
    {"model"},
    {"results"},
    {"paper", "posterior"},
    {"methods", "schwarzschild", "baselines", "simplex"},
    GEOMETRIES,
    {"tables", "catalogues", "datasets", "plot", "explore", "exercises", "notebook"},
    {"course", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
SHARED = [module for module in MODULES if RANK.get(module.split(".")[0], 0) < RANK["disc"]]


def part_of(module):
    return module.split(".")[0]


def syntax_of(module):
    return ast.parse(MODULES[module].read_text(encoding="utf-8"))


def imports(module):
    """The library's modules that `module` imports, wherever in the file it does so."""
    package = f"m2mlib.{module}".rpartition(".")[0]
    for node in ast.walk(syntax_of(module)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        for name in (name.removeprefix("m2mlib.") for name in names if name.startswith("m2mlib.")):
            parent = name.rpartition(".")[0]  # if `name` is not a module, it is defined in this one
            candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
            yield from [each for each in candidates if each in MODULES][:1]


def questions_about_geometry(tree):
    """The places where code names a geometry or its coordinates, or tells one by its arrays."""
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and id(node) not in docstrings:
            if node.value in GEOMETRIES:
                yield node.value
        elif isinstance(node, ast.Compare):
            test = ast.unparse(node)
            if re.search(r"(position|velocity)\.(ndim|shape)|geometry\.\w+ is (not )?None", test):
                yield test
        elif isinstance(node, ast.Attribute) and node.attr in {"z", "vz", "zsun", "vsun", "R"}:
            yield ast.unparse(node)


def test_the_listing_shows_the_layers():
    assert {part_of(module) for module in MODULES} == set(RANK)


def test_no_layer_imports_a_later_one():
    pairs = [(a, b) for a in MODULES for b in imports(a)]
    assert ("paper.optimiser", "paper.step") in pairs
    assert ("tables.reading", "model.observations") in pairs
    assert [(a, b) for a, b in pairs if RANK[part_of(b)] > RANK[part_of(a)]] == []
    assert [(a, b) for a, b in pairs if len({part_of(a), part_of(b)} & GEOMETRIES) == 2] == []


def test_neither_modules_nor_folders_import_each_other_in_a_circle():
    modules = {module: set(imports(module)) for module in MODULES}
    parts = {part: set() for part in RANK}
    for module, imported in modules.items():
        parts[part_of(module)] |= {part_of(other) for other in imported} - {part_of(module)}
    for graph in modules, parts:
        assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize(
    "code",
    ["position.ndim == 1", "geometry.volumes is None", "kind.geometry == 'sphere'", "model.zsun"],
)
def test_a_question_about_the_geometry_is_noticed(code):
    assert list(questions_about_geometry(ast.parse(f"x = {code}")))


def test_shared_code_never_asks_which_geometry_it_has():
    assert {"paper.step", "numerics.kernel_sums", "results.encoding"} <= set(SHARED)
    found = {module: list(questions_about_geometry(syntax_of(module))) for module in SHARED}
    assert {module: places for module, places in found.items() if places} == {}


DISC_FROM_START_TO_END = """
import sys, warnings, m2mlib as m2m
warnings.simplefilter("ignore")
m2m.datasets.gaia_f_stars().write("gaia.csv")
data = m2m.Observations.read("gaia.csv")
model = m2m.Model.guess(data, n=500, rng=1)
m2m.sample(m2m.fit(model, data, free=["zsun"], steps=200), draws=1, warmup=0, rng=1)
fit = m2m.fit(model, data, free=["omega"])
m2m.sample(fit, draws=2, rng=1).save("chain.nc")
repr(m2m.load("chain.nc")), m2m.plot.summary(fit), m2m.catalogues.read(m2m.catalogues.mock(99))
m2m.explore.zsun
print(*[name for name in sys.modules if "m2mlib" in name and "sphere" in name])
"""


@pytest.mark.slow
def test_a_disc_is_read_fitted_sampled_saved_and_drawn_without_importing_the_sphere(tmp_path):
    assert python(DISC_FROM_START_TO_END, cwd=tmp_path).split() == []


@pytest.mark.medium
def test_a_sphere_s_file_opens_before_the_sphere_is_imported(tmp_path):
    shutil.copy(FILES / "sphere_chain_format_2.nc", tmp_path / "chain.nc")
    code = "import m2mlib; print(m2mlib.load('chain.nc').fit.model.geometry.name)"
    assert python(code, cwd=tmp_path).split() == ["sphere"]
