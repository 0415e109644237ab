"""The notebooks: their form, their committed results, and their parameters."""

import functools
import json
import re
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import papermill
import pytest
from astropy.table import Table

import m2mlib as m2m
from benchmarks import faint_mocks
from m2mlib import course

from ..conftest import ROOT
from ..galaxy import known as known_galaxy
from ..sphere import known
from ..sphere.test_profile_files import cluster
from ..sphere.test_profile_files import saved as saved_tables

NOTEBOOKS = {path.name[:2]: path for path in sorted((ROOT / "notebooks").glob("*.ipynb"))}
TEMPLATES = "08", "15", "17"  # whose parameters are what their users come for
CHAIN = {"particles": 400, "steps": 1500, "draws": 4, "chains": 1}
LONG = CHAIN | {"long_draws": 5}
SMALL = {
    "00": {"stars": 300},
    "01": {"particles": 400, "steps": 1500, "eps": 2e-4, "seed": 5},
    "02": CHAIN,
    "03": LONG | {"zsun_rate": 2e-6},
    "04": LONG | {"omega_rate": 5e-4},
    "05": LONG | {"draw_steps": 1000, "seed": 4},
    "06": LONG | {"particles": 2000, "eps": 1e-6},
    "07": {"stars": 2000, "bootstraps": 3},
    "08": CHAIN | {"particles": 2000, "data_file": "mine.csv", "free": "zsun,omega"},
    "09": {"particles": 300, "steps": 3000, "draws": 10, "mocks": 2},
    "10": {"chains": 1, "draws": 10, "warmup": 30},
    "11": {"particles": 600, "steps": 3000},
    "12": {"particles": 1000, "steps": 600, "draws": 10, "periods": 2},
    "13": {"particles": 2000, "draws": 2},
    "14": {"stars": 300, "draws": 8, "warmup": 20},
    "15": {
        "stars_file": "stars.csv",
        "distance": 80,
        "half_light_radius": "250 pc",
        "potential": "plummer",
        "draws": 8,
        "chains": 1,
    },
    "16": {"draws": 8, "warmup": 20},
    "17": {"particles": 2000, "draws": 8},
}


def read(path):
    return nbformat.read(path, as_version=4)


def printed(notebook):
    return "".join(
        out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])
    )


@pytest.mark.parametrize("number", NOTEBOOKS)
def test_form(number):
    cells = read(NOTEBOOKS[number]).cells
    assert [k for k, c in enumerate(cells) if "parameters" in c.metadata.get("tags", [])] == [1]
    code = [cell for cell in cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "nbval skips cells that were never run"
    assert not any(out.get("name") == "stderr" for cell in code for out in cell.outputs)
    assert 2 <= sum(cell.source.count("<details>") for cell in cells) <= 3
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    for maths in re.findall(r"\$+([^$]+)\$+", prose):
        assert not re.search(r"\\[,;!{}]|[<>*]", maths), f"GitHub's Markdown would mangle {maths}"
    assert not re.search(r"\d{12}", cells[1].source), "write a constant as a formula"


@pytest.mark.parametrize("number", list(NOTEBOOKS)[1:])
def test_the_set_up_is_folded_and_the_lesson_is_plain(number):
    _, parameters, set_up, *lesson = read(NOTEBOOKS[number]).cells
    for cell in [set_up] if number in TEMPLATES else [parameters, set_up]:
        assert "hide-input" in cell.metadata.tags, "which folds it on the site"
        assert cell.metadata.jupyter.source_hidden, "which folds it in JupyterLab"
    for cell in set_up, *lesson:
        assert not re.search(r"SeedSequence|\w \|= |[\w}] \| \{", cell.source)


def test_the_notebooks_import_only_what_a_plain_install_has():
    plain = {"m2mlib", "numpy", "scipy", "matplotlib", "astropy", *sys.stdlib_module_names}
    for path in NOTEBOOKS.values():
        text = "\n".join(cell.source for cell in read(path).cells)
        imports = re.findall(r"(?m)^(?:from (\w+)\S* import |import (\w+))", text)
        assert {"".join(names) for names in imports} <= plain


def test_notebooks_link_to_their_neighbours_and_to_nothing_that_is_missing():
    paths = list(NOTEBOOKS.values())
    for k, path in enumerate(paths):
        prose = [cell.source for cell in read(path).cells if cell.cell_type == "markdown"]
        assert all(
            f"]({other.name})" in prose[-1]
            for other in paths[max(k - 1, 0) : k + 2]
            if other != path
        )
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", "\n".join(prose)):
            assert (path.parent / link).exists(), link
    course_map = "".join(cell.source for cell in read(paths[0]).cells)
    assert all(f"]({path.name})" in course_map for path in paths[1:])


def agreements(notebook):
    """What each comparison of an algorithm in NumPy with the library printed."""
    return re.findall(r"(?im)^.*\bthe same\b.*: (True|False)$", printed(notebook))


def test_each_algorithm_is_written_out_and_agrees_with_the_library():
    counts = {"01": 1, "02": 1, "03": 2, "04": 2, "05": 1, "09": 2, "12": 1, "13": 3, "16": 1}
    for number, count in counts.items():
        assert agreements(read(NOTEBOOKS[number])) == ["True"] * count, number


def test_one_chain_is_shown_to_be_too_short_and_the_paper_s_notebooks_end_on_one_that_passes():
    for number, path in NOTEBOOKS.items():
        notebook = read(path)
        assert printed(notebook).count("too short to trust") == (number == "03"), number
        shown = [
            out.data["text/plain"]
            for cell in notebook.cells
            for out in cell.get("outputs", [])
            if out.output_type == "execute_result" and out.data["text/plain"].startswith("Chain")
        ]
        if number in ("03", "04", "05", "06"):
            assert "short-chain" not in shown[-1] and "biased-chain" not in shown[-1]


# For rows of the tables that end the notebooks: the range of the value, and then of its error.
ACCEPTED = [
    ("01", "chi2", [(2.2, 2.8)]),
    ("02", "sigma", [(0.097, 0.105), (0.006, 0.010)]),
    ("03", "zsun, fit", [(0.052, 0.054)]),
    ("03", "zsun, chain", [(0.050, 0.058), (0.003, 0.008)]),
    ("03", "zsun, grid", [(0.0511, 0.0557)]),
    ("03", "zsun, isothermal", [(0.0536, 0.0584)]),
    ("03", "zsun, long chain", [(0.050, 0.058), (0.003, 0.008)]),
    ("04", "omega, fit", [(1.287, 1.307)]),
    ("04", "omega, chain", [(1.27, 1.37), (0.06, 0.11)]),
    ("04", "omega, long chain", [(1.27, 1.37), (0.06, 0.11)]),
    ("04", "omega, grid", [(1.27, 1.35)]),
    ("04", "omega, isothermal", [(1.155, 1.225)]),
    ("05", "zsun, fit", [(0.052, 0.054)]),
    ("05", "omega, fit", [(1.26, 1.28)]),
    ("05", "zsun, chain", [(0.050, 0.058), (0.003, 0.008)]),
    ("05", "omega, chain", [(1.22, 1.37)]),
    ("05", "zsun, long chain", [(0.050, 0.058), (0.003, 0.008)]),
    ("05", "omega, long chain", [(1.22, 1.37)]),
    ("06", "zsun (pc), fit", [(-1.3, 0.7)]),
    ("06", "omega, fit", [(68.5, 70.5)]),
    ("06", "omega, paper's windows", [(68, 70.5)]),
    ("06", "zsun (pc), whole periods", [(-3, 3), (0, 1.6)]),
    ("06", "omega, whole periods", [(68.5, 70.5)]),
    # nbval skips these two rows, and GAIA_LONG_CHAIN in nbval_runs.py checks their chain instead.
    ("06", "zsun (pc), long chain", [(-3, 3), (0, 1.6)]),
    ("06", "omega, long chain", [(68.5, 70.5)]),
    ("13", "mass (1e4 Msun)", [(7.3, 10)]),
    ("13", "half-mass radius (pc)", [(3.2, 4.2)]),
    ("13", "distance (kpc)", [(1.75, 1.92)]),
    ("14", "dark density at 150 pc (Msun/pc3)", [(0.11, 0.18)]),
    ("14", "mass within 1 kpc (1e8 Msun)", [(0.9, 1.7)]),
    ("16", "log10 mass, fit", [(5.45, 6.05)]),
    ("16", "log10 mass, chain", [(5.45, 6.05), (0.1, 0.25)]),
    ("17", "M/L of NGC 6278, in NumPy", [(5.2, 6.6)]),
    ("17", "M/L if mass follows light", [(5.2, 6.4)]),
    ("17", "mass within it (1e10 Msun)", [(2.9, 3.7)]),
    ("17", "dark share within it", [(0.03, 0.28)]),
]
# Some of those tables come from chaotic chains, so nbval ignores them. Their rows are compared with
# a small run instead, and may differ by this much: four times the small run's scatter over seeds.
RERUN = {
    ("13", "mass (1e4 Msun)"): 1.5,
    ("13", "half-mass radius (pc)"): 0.35,
    ("13", "distance (kpc)"): 0.11,
    ("14", "dark density at 150 pc (Msun/pc3)"): 0.014,
    ("14", "mass within 1 kpc (1e8 Msun)"): 0.17,
    ("16", "log10 mass, fit"): 0.05,  # which has no scatter, and is printed to one decimal
    ("16", "log10 mass, chain"): 0.24,
    ("17", "M/L of NGC 6278, in NumPy"): 0.6,  # which is one step of its grid
    ("17", "M/L if mass follows light"): 0.3,  # which takes no seed; this is twice its error
    ("17", "mass within it (1e10 Msun)"): 0.25,
    ("17", "dark share within it"): 0.045,
}


def result(notebook, row):
    """The numbers that a notebook printed in a row of its table, and the cell that printed them."""
    ((ours, cell),) = (
        (columns[1], cell)
        for cell in notebook.cells
        for line in "".join(out.get("text", "") for out in cell.get("outputs", [])).splitlines()
        if (columns := re.split(r" {3,}", line))[0] == row
    )
    return [float(value) for value in ours.split(" ± ")], cell


def nbval_ignores(cell):
    """Whether a tag or a comment tells nbval to skip the cell, or not to compare its output."""
    marks = " ".join([*cell.metadata.get("tags", []), *re.findall(r"#.*", cell.source)])
    return bool(re.search(r"(?i)(nbval|validate)[-_](ignore|skip)|raises[-_]exception", marks))


@pytest.mark.parametrize(("number", "row", "ranges"), ACCEPTED)
def test_committed_results_agree_with_the_paper(number, row, ranges):
    """nbval or a small run shows that the code gives these outputs; this, that they are right."""
    values, cell = result(read(NOTEBOOKS[number]), row)
    for value, (low, high) in zip(values, ranges, strict=False):
        assert low <= value <= high
    assert (number, row) in RERUN or not nbval_ignores(cell), (
        "nbval ignores this row's cell, so no change to the library could fail it. Add it to RERUN."
    )


def execute(number, folder, parameters, *, answers=False):
    """Run a notebook in a folder that has the course, followed by the answers to its exercises."""
    course.write(folder)
    notebook = read(folder / NOTEBOOKS[number].name)
    prose = "\n".join(cell.source for cell in notebook.cells if "<details>" in cell.source)
    for code in re.findall(r"```python\n(.*?)```", prose, re.DOTALL) if answers else ():
        notebook.cells.append(nbformat.v4.new_code_cell(code))
    nbformat.write(notebook, folder / "in.ipynb")
    return papermill.execute_notebook(
        folder / "in.ipynb", folder / "out.ipynb", parameters, cwd=folder, progress_bar=False
    )


@pytest.fixture(scope="module")
def mine():
    """A user's own data."""
    return m2m.datasets.paper_mock(rng=7)


@pytest.fixture(scope="module")
def small_run(mine, tmp_path_factory):
    """Gives a notebook as run with its `SMALL` parameters, and its folder. Each is run once."""

    @functools.cache
    def run(number):
        folder = tmp_path_factory.mktemp(f"notebook_{number}_")
        mine.write(folder / "mine.csv")
        (x, y, _), (*_, v) = known.stars(200, 1)
        Table({"x (pc)": 1e3 * x, "y (pc)": 1e3 * y, "RV": v}).write(folder / "stars.csv")
        parameters = SMALL[number] | {"output_dir": "elsewhere"}
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("M2MLIB_FIGURES", str(folder / "committed"))
            return execute(number, folder, parameters, answers=True), folder

    return run


@pytest.mark.slow
@pytest.mark.parametrize(("number", "row"), RERUN)
def test_results_that_nbval_ignores_are_still_what_the_library_gives(number, row, small_run):
    """Only the values are compared, since so few draws say little about the errors."""
    (committed, *_), _ = result(read(NOTEBOOKS[number]), row)
    (today, *_), _ = result(small_run(number)[0], row)
    assert today == pytest.approx(committed, abs=RERUN[number, row])


@pytest.mark.slow
@pytest.mark.parametrize("number", NOTEBOOKS)
def test_small_runs_take_their_parameters_and_their_answers_work(number, small_run, mine):
    notebook, folder = small_run(number)
    asked, out = SMALL[number], folder / "elsewhere"
    exercises = sum("exercise" in cell.metadata.tags for cell in notebook.cells)
    assert exercises == ("01" <= number <= "06")
    for verdict in "is not written yet.", "is correct.":
        assert printed(notebook).count(verdict) == exercises
    assert "False" not in agreements(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []

    assert not (folder / "committed").exists()
    assert {p.name for p in out.glob("*.png")} == {p.name for p in ROOT.glob(f"figures/{number}_*")}
    record = json.loads((out / f"{number}_results.json").read_text(encoding="utf-8"))
    assert record["parameters"].keys() >= asked.keys()
    committed = printed(read(NOTEBOOKS[number]))
    if number != "00":  # whose result is from real data alone
        assert not all(value in committed for value in record["results"].values())
    for path in out.glob("*_long_chain.nc"):
        doubled = 4 if number == "03" else 1  # since so few draws cannot pass
        assert m2m.load(path)["chi2"].shape == (asked["chains"], doubled * asked["long_draws"])
    for path in [*out.glob("??_fit.nc"), *out.glob("??_chain.nc")]:
        saved = m2m.load(path)
        fit = getattr(saved, "fit", saved)
        if fit.method == "m2m":
            assert len(fit.model.particles) == asked["particles"]
        if fit.method == "m2m" and number != "06":  # whose chain has its own, longer time step
            assert fit.at_mode or fit.settings["steps"] == asked["steps"]
            assert fit.settings["eps"] == asked.get("eps", fit.settings["eps"])
        if saved is not fit:
            assert saved["chi2"].shape[1] == asked["draws"]
        if "data_file" in asked:
            assert fit.data.value == pytest.approx(mine.value)


@pytest.mark.slow
def test_the_template_takes_another_potential_and_solver(tmp_path):
    execute(
        "08",
        tmp_path,
        {
            "potential": "sheet+halo",
            "solver": "schwarzschild",
            "start": {"scale_height": 0.1},
            "draws": 10,
            "chains": 1,
        },
    )
    chain = m2m.load(tmp_path / "m2m_output" / "08_chain.nc")
    assert list(chain.draws) == ["zsun", "surface_density", "halo_density", "chi2"]
    assert (chain.fit.method, chain.fit.model.parameters["scale_height"]) == ("schwarzschild", 0.1)


@pytest.mark.slow
def test_the_twin_template_weighs_a_cluster_from_profiles(tmp_path):
    files = {"profile_files": str(ROOT / "data" / "m4.ecsv"), "potential": "self-gravity"}
    execute("15", tmp_path, files | {"draws": 3, "chains": 1})
    chain = m2m.load(tmp_path / "m2m_output" / "15_chain.nc")
    assert list(chain.draws) == ["total_mass", "distance", "chi2"]
    assert 7.3e4 < chain.fit.model.parameters["total_mass"] < 10e4


@pytest.mark.slow
def test_the_twin_template_takes_units_that_are_for_one_of_its_files(tmp_path):
    density, speeds = cluster(background=4e-4)
    density.rename_column("R (pc)", "rad")
    files = ",".join(map(str, saved_tables(tmp_path, density=density, speeds=speeds)))
    options = {"profile_files": files, "units": {"R": "pc"}, "potential": "self-gravity"}
    notebook = execute("15", tmp_path, options | {"draws": 3, "chains": 1})
    assert "'rad' is read as R, in pc" in printed(notebook)
    fit = m2m.load(tmp_path / "m2m_output" / "15_fit.nc")
    assert fit.model.parameters["total_mass"] == pytest.approx(known.MASS, rel=0.08)


@pytest.mark.slow
def test_the_twin_template_gives_only_a_limit_if_the_dispersion_is_not_resolved(tmp_path):
    stars = faint_mocks.mock(1, count=20, dispersion=0.2, foreground=0.5).stars
    Table({key: stars[key] for key in ("x", "y", "v_los", "v_los_error")}).write(tmp_path / "s.csv")
    options = {key: float(stars[key]) for key in ("distance", "half_light_radius")}
    execute("15", tmp_path, options | {"stars_file": "s.csv", "draws": 8, "chains": 1})
    out = tmp_path / "m2m_output"
    record = json.loads((out / "15_results.json").read_text(encoding="utf-8"))
    label = "mass within 4/3 of the half-light radius"
    limit = m2m.load(out / "15_chain.nc").summary()[0]["high_95"]
    assert record["results"][label] == f"< {limit:.2e}"
    assert record["summary"][label]["high_95"] == limit == Table.read(out / "15_summary.ecsv")[0][5]
    assert record["summary"][label]["value"] is None
    assert {row["status"] for row in record["summary"].values()} == {"upper limit", "prior"}
    assert {"log10 J within 0.5 deg", "scale_density", "chi2"} < record["results"].keys()
    assert not record["trusted"] and "short-chain" in [each["code"] for each in record["findings"]]


@pytest.mark.slow
def test_the_galaxy_notebook_weighs_a_user_s_own_files(tmp_path):
    rng, pixels = np.random.default_rng(1), known_galaxy.pixels(rings=6)
    exact = known_galaxy.observed(*known_galaxy.round_stars(300_000, rng), 70, pixels, rng)
    kinematics = Table(known_galaxy.with_noise(exact, rng))
    kinematics.rename_column("v", "first")
    gaussians = {"I": known_galaxy.BRIGHTNESS, "sigma": known_galaxy.SIGMA, "q": [1.0] * 7}
    tables = {"kinematics_file": kinematics, "pixels_file": pixels, "mge_file": gaussians}
    for name, table in tables.items():
        Table(table).write(tmp_path / f"{name}.csv")
    options = {"distance": "20 Mpc", "inclination": 70, "psf": known_galaxy.PSF}
    options |= {"columns": {"v": "first", "v_error": "v_error"}, "particles": 1000, "draws": 2}
    execute("17", tmp_path, {name: f"{name}.csv" for name in tables} | options)
    potential = m2m.load(tmp_path / "m2m_output" / "17_fit.nc").model.potential
    assert potential.mass_within(1.0) == pytest.approx(known_galaxy.round_mass(1.0), rel=0.1)
    record = json.loads((tmp_path / "m2m_output" / "17_results.json").read_text(encoding="utf-8"))
    mass = m2m.load(tmp_path / "m2m_output" / "17_chain.nc").summary()[0]
    assert record["summary"]["mass within it (1e10 Msun)"]["value"] == mass["value"] / 1e10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"stepz": 5}, "'stepz'. Did you mean 'steps'"), ({"eps": -1}, "eps must be positive")],
)
def test_a_bad_parameter_fails_first_and_by_name(parameters, message, tmp_path):
    with pytest.raises(papermill.PapermillExecutionError, match=message) as caught:
        execute("06", tmp_path, parameters)
    assert caught.value.exec_count == 3


@pytest.mark.slow
def test_nbval_fails_when_a_result_changes(tmp_path):
    notebook = read(shutil.copy(NOTEBOOKS["01"], tmp_path))
    last = next(k for k, cell in enumerate(notebook.cells) if "def made_to_measure" in cell.source)
    notebook.cells = notebook.cells[: last + 1]
    notebook.cells[-1].source = notebook.cells[-1].source.replace("eps * dt", "2 * eps * dt")
    nbformat.write(notebook, tmp_path / "changed.ipynb")
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "changed.ipynb"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert re.search(r"\b1 failed, \d+ passed", result.stdout)
    assert "chi2 has fallen" in result.stdout
