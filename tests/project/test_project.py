"""The package as users install it, and the documents that describe it."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import m2mlib as m2m
from m2mlib import course

from ..conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        **options,
    ).stdout


def test_the_conda_environment_matches_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    in_conda = [line for line in project["dependencies"] if not line.startswith("hipparcos")]
    assert conda == [f"python{project['requires-python']}", *in_conda, "pip"]
    assert pip == {"pip": ["-e ."]}


def test_importing_loads_nothing_heavy():
    loaded = python("import sys, m2mlib; print(*sys.modules)").split()
    assert not {"matplotlib", "astropy", "ipywidgets", "xarray", "nutpie"} & {*loaded}


def test_links_between_pages_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= {link for _, link in links}


@pytest.mark.slow
def test_the_wheel_runs_the_readme_example_and_the_gaia_fit_and_holds_the_course(tmp_path):
    site = tmp_path / "site"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-build-isolation",
            "--target",
            site,
            ROOT,
        ],
        check=True,
    )
    example = re.search(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1]
    gaia = "g = m2m.datasets.gaia_f_stars()\n"
    gaia += "print(m2m.__file__, m2m.fit(m2m.Model.guess(g), g).chi2)"
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    path, chi2 = (
        python(example + gaia, cwd=tmp_path, env=environment).splitlines()[-1].rsplit(" ", 1)
    )
    assert Path(path).is_relative_to(site)
    assert float(chi2) < 150
    assert m2m.load(tmp_path / "chain.nc")["omega"].mean() == pytest.approx(1.3, abs=0.1)

    command = [sys.executable, "-m", "m2mlib", "course", "course"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    for name, content in course.contents().items():
        assert (tmp_path / "course" / name).read_bytes() == content


def test_every_dependency_is_pinned_and_no_index_is_named():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for extra in project["optional-dependencies"].values() for line in extra]
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    assert all(re.fullmatch(r"==[\w.]+", str(pin.specifier)) and not pin.url for pin in pins)
    for version in "3.11", "3.12", "3.13", "3.14":
        python = {"python_version": version, "python_full_version": f"{version}.0"}
        active = {
            p.name: str(p.specifier)[2:] for p in pins if not p.marker or p.marker.evaluate(python)
        }
        for wanted in map(Requirement, project["dependencies"] + extras):
            assert wanted.name == "m2mlib" or active[wanted.name] in wanted.specifier


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("failing", "installed"),
    [
        ("never", "-m uv .* --constraint constraints.txt"),
        ("-m uv", "-m pip .* --constraint constraints.txt"),
        ("--constraint", r"-m pip .* --editable \.\[dev\]"),
    ],
)
def test_make_falls_back_from_uv_and_its_pins_and_tests_even_when_lint_fails(
    failing, installed, tmp_path
):
    for name in "Makefile", "pyproject.toml", "constraints.txt":
        shutil.copy(ROOT / name, tmp_path)
    tools = tmp_path / ".venv" / "bin"
    tools.mkdir(parents=True)
    scripts = {"pip": "", "ruff": "exit 1", "mypy": "echo types checked"}
    scripts["python"] = f"""case "$*" in
        *" {failing} "* | "{failing} "*) exit 1;;
        *--editable*) echo "installed by $*";;
        "-m pytest"*) echo tests ran;;
    esac"""
    for name, script in scripts.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)
    command = ["make", "--silent", "check", f"PYTHON={sys.executable}"]
    alone = {"PATH": os.environ["PATH"]}  # without the flags of the make that runs these tests
    made = subprocess.run(command, cwd=tmp_path, env=alone, capture_output=True, text=True)
    assert made.returncode != 0
    (installation,) = re.findall("installed by (.*)", made.stdout)
    assert re.fullmatch(installed, installation)
    assert ("cannot be had" in made.stdout) == (failing == "--constraint")
    assert "types checked" in made.stdout and "tests ran" in made.stdout
