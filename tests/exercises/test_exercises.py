"""The notebooks' own solutions pass their checks, and each kind of mistake is named."""

import ast
import re

import nbformat
import numpy as np
import pytest

from m2mlib.exercises import verdict

from ..conftest import ROOT


def definition(source):
    first = ast.parse(source).body[0]
    return first.name, ast.get_source_segment(source, first)


STARTERS, SOLUTIONS = {}, {}
for path in sorted(ROOT.glob("notebooks/*.ipynb")):
    cells = nbformat.read(path, as_version=4).cells
    for k, cell in enumerate(cells):
        if "exercise" in cell.metadata.get("tags", []):
            name, STARTERS[name] = definition(cell.source)
            answer = re.search(r"```python\n(.*?)```", cells[k + 1].source, re.DOTALL)[1]
            _, SOLUTIONS[name] = definition(answer)


def judged(name, source, rng=0):
    namespace = {"np": np}
    exec(source, namespace)
    return verdict(namespace[name], rng)


def edited(name, old, new):
    assert old in SOLUTIONS[name]
    return SOLUTIONS[name].replace(old, new)


def test_there_is_one_for_each_notebook_of_the_paper():
    assert len(SOLUTIONS) == 6


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_starter_is_blank_and_its_solution_is_correct(name):
    assert STARTERS[name].splitlines()[0] == SOLUTIONS[name].splitlines()[0]
    assert judged(name, STARTERS[name]) == f"{name} is not written yet."
    for seed in 0, 1:
        assert judged(name, SOLUTIONS[name], seed) == f"{name} is correct."


LEAPFROG = "z = z + v * dt / 2\n        v = v + force(z, strength) * dt\n        z = z + v * dt / 2"
HALF_KICK = "v = v + force(z, strength) * dt / 2"
FORCE = "(misfit / error) @ kernels - mu * np.log(w / reference)"
CHOLESKY = "np.linalg.cholesky(covariance)"


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("leapfrog", LEAPFROG, f"{HALF_KICK}; z = z + v * dt; {HALF_KICK}"),
        ("resample", f"value + {CHOLESKY} @", "rng.multivariate_normal(value, covariance) + 0 *"),
        (
            "metropolis",
            "np.log(rng.uniform()) < there - here",
            "rng.random() < np.exp(there - here)",
        ),
        ("gibbs", "np.array(draws)", "draws"),
    ],
)
def test_other_right_ways_pass(name, old, new):
    assert judged(name, edited(name, old, new)) == f"{name} is correct."


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("force_of_change", "value - kernels @ w", "kernels @ w - value", "data's force has the"),
        ("force_of_change", "(misfit / error)", "misfit", "each error once"),
        ("force_of_change", FORCE, f"w * ({FORCE})", "multiplied by the weights"),
        ("force_of_change", "return ", "return 2 * ", "2 times the right answer"),
        ("force_of_change", " - mu * np.log(w / reference)", "", "entropy's is missing"),
        ("force_of_change", "- mu", "+ mu", "entropy has the wrong sign"),
        ("force_of_change", "np.log(w / reference)", "(np.log(w / reference) - 1)", "off by mu"),
        ("force_of_change", "np.log(w / reference)", "np.log(w)", "Only the entropy's part"),
        ("force_of_change", "return ", "", "returns nothing"),
        ("force_of_change", "return ", "return misfit #", "shape (4,), and not (7,)"),
        (
            "force_of_change",
            "(misfit / error) @ kernels",
            "kernels @ misfit",
            "stopped with a ValueError",
        ),
        ("force_of_change", "w / reference", "w - reference", "infinity or NaN"),
        ("resample", "value + ", "", "not centred"),
        ("resample", "return value + ", "return value; ", "same numbers every time"),
        ("resample", "rng.normal", "np.random.default_rng().normal", "only from rng"),
        ("resample", CHOLESKY, "np.diag(np.sqrt(np.diag(covariance)))", "not correlated"),
        ("resample", CHOLESKY, "covariance", "needs a square root"),
        ("resample", CHOLESKY, f"{CHOLESKY}.T", "transposed"),
        ("resample", CHOLESKY, f"2 * {CHOLESKY}", "where it should be"),
        ("resample", "return value + ", "value += 1; return value + ", "changes an array"),
        ("metropolis", "        walk.append", "            walk.append", "also when the proposal"),
        ("metropolis", "walk.append(x)", "walk.append(proposal)", "must refuse some"),
        ("metropolis", "np.log(rng.uniform())", "0", "comes to rest"),
        ("metropolis", "there - here", "here - there", "runs away"),
        ("metropolis", "there - here", "(there - here) / 2", "no factor of 2"),
        ("metropolis", "x, here = proposal, there", "x = proposal", "log posterior there"),
        ("metropolis", "width * ", "0.5 * ", "given width"),
        ("metropolis", "there - here:", "np.nan_to_num(there - here, neginf=0):", "boundary"),
        ("leapfrog", "force(z, strength)", "force(z, strengths[0])", "never changes"),
        ("leapfrog", LEAPFROG, "z, v = z + v * dt, v + force(z, strength) * dt", "goes as dt and"),
        ("leapfrog", LEAPFROG, "z = z + v * dt; v = v + force(z, strength) * dt", "goes as dt and"),
        ("leapfrog", "v + force", "v - force", "fly away"),
        ("leapfrog", "dt / 2", "dt", "drift by dt in all"),
        ("leapfrog", "    return", "        return", "inside the loop"),
        ("gibbs", "y = rho * x", "y = rho * (draws[-1][0] if draws else 0)", "for the new x"),
        ("gibbs", "np.sqrt(1 - rho**2)", "1 - rho**2", "take its root"),
        ("gibbs", "np.sqrt(1 - rho**2)", "1", "not 1"),
        ("gibbs", "np.sqrt(1 - rho**2)", "0", "comes to rest"),
        ("gibbs", "rho * ", "0.8 * ", "not -0.5"),
        ("gibbs", "rho * y + width * ", "", "start from the sweep before"),
        ("mean_v2_force", "v**2 - predicted[:, None]", "v**2", "density as fixed"),
        ("mean_v2_force", " / density[:, None]", "", "not divided by the density"),
        ("mean_v2_force", "value - predicted", "predicted - value", "sign is reversed"),
        ("mean_v2_force", "(w * v**2) / density", "(w * v**2)", "ratio of two sums"),
    ],
)
def test_a_mistake_is_rejected_and_named(name, old, new, words):
    said = judged(name, edited(name, old, new))
    assert words in said
    assert "is correct" not in said


def test_an_error_points_at_the_student_s_line():
    def gibbs(rho, sweeps, rng):
        return rng.gaussian(rho)

    assert verdict(gibbs).endswith("in the line: return rng.gaussian(rho)")
