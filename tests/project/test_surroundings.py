"""Other people's machines: read-only homes, narrow encodings, log files and other processes."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import pytest

import m2mlib as m2m

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
FIT = "import m2mlib as m\nd = m.datasets.paper_mock()\nmodel = m.Model.guess(d, n=400)\n"


def run(code, folder, **environment):
    (folder / "run.py").write_text(FIT + code)
    command = [sys.executable, "run.py"]
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done


@pytest.mark.slow
def test_nuts_needs_no_home_and_a_cp1252_log_gets_plain_text_and_no_bars(tmp_path):
    (tmp_path / "a file").touch()  # under which not even root can make a folder
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "a file" / "home"))
    code = """
fit = m.schwarzschild.fit(model, d, free=["omega"])
print(fit, m.schwarzschild.sample(fit, chains=1, draws=300, thin=300))
print(m.baselines.isothermal(model, d, "omega", [1, 1.2, 1.4]))
"""
    done = run(code, tmp_path, PYTHONIOENCODING="cp1252", **home)
    assert b"Fit (schwarzschild): chi2 = " in done.stdout
    assert b"\r" not in done.stderr.replace(b"\r\n", b"")


@pytest.mark.slow
def test_a_spawned_pool_takes_functions_that_it_cannot_import(tmp_path):
    code = """
if __name__ == "__main__":
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context
    def spring(z, k):
        return k * z**2
    own = m.Model(model.particles, m.CustomPotential(spring, k=0.8), zsun=0.05)
    fit = m.fit(own, d, free=["k"])
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        far = m.sample(fit, draws=2, rng=1, executor=pool)
    assert (far["k"] == m.sample(fit, draws=2, rng=1)["k"]).all()
"""
    run(code, tmp_path)


def test_a_loaded_custom_constraint_can_be_sent_to_another_process(small_fit, tmp_path):
    class MeanV4(m2m.Constraint):
        power, per_star = 4, True

    own = MeanV4([0.0], [3e-4], 1e-4, kernel=m2m.TopHat(0.1))
    replace(small_fit, data=m2m.Observations([own])).save(tmp_path / "fit.nc")
    sent = pickle.loads(pickle.dumps(m2m.load(tmp_path / "fit.nc")))
    assert sent.model.predict(sent.data) == small_fit.model.predict(own)


@pytest.mark.slow
def test_a_chain_takes_little_more_memory_than_its_particles(mock, tmp_path):
    fit = m2m.fit(m2m.datasets.paper_model(10_000), mock, steps=2, dt=0.1, eps=1e-4)
    options = {"chains": 2, "rng": 1, "checkpoint": tmp_path / "run.nc"}
    m2m.sample(fit, draws=1, **options)
    for draws in 60, 61:  # the second has to take over the first one's particles
        tracemalloc.start()
        m2m.sample(fit, draws=draws, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1.7 * (2 * draws * 10_000 * 24)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(BlockingIOError(11, "lock"), "is locked"), (MemoryError("full"), "full")],
)
def test_a_lock_or_a_lack_of_memory_is_not_called_damage(
    small_fit, tmp_path, monkeypatch, fault, message
):
    def fail(*arguments, **options):
        raise fault

    small_fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("xarray.open_datatree", fail)
    with pytest.raises(type(fault), match=message):
        m2m.load(tmp_path / "fit.nc")
