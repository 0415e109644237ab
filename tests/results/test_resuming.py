"""Checkpoints, interruptions and executors: the draws depend on the seed alone."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import pytest

import m2mlib as m2m
from m2mlib.posterior import nuts
from m2mlib.results import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::m2mlib.ConvergenceWarning")
OPTIONS = {"draws": 7, "chains": 2, "warmup": 3, "thin": 2, "updates": 3, "rng": 9}


@pytest.fixture(scope="module")
def unbroken(small_fit):
    return m2m.sample(small_fit, **OPTIONS)


def assert_same(chain, other):
    for name in "zsun", "omega", "chi2", "w", "z":
        assert np.array_equal(chain[name], other[name])
    assert chain.acceptance == other.acceptance


class Interrupting(Executor):
    """Runs jobs at once, and presses Ctrl-C after a number of them."""

    def __init__(self, jobs):
        self.jobs = jobs

    def submit(self, function, *arguments):
        self.jobs -= 1
        if self.jobs < 0:
            raise KeyboardInterrupt
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.mark.medium
@pytest.mark.parametrize("jobs", [0, 3, 6, 9, 12, 19])
def test_an_interrupted_chain_resumes_without_repeating_work(small_fit, unbroken, tmp_path, jobs):
    options = OPTIONS | {"checkpoint": tmp_path / "run.nc"}
    with pytest.raises(KeyboardInterrupt):
        m2m.sample(small_fit, executor=Interrupting(jobs), **options)
    assert repr(m2m.load(options["checkpoint"])).startswith("Chain")
    assert_same(
        m2m.sample(small_fit, executor=Interrupting(20 - jobs + jobs % 2), **options), unbroken
    )


@pytest.mark.medium
def test_a_finished_chain_extends_and_is_never_cut(small_fit, unbroken, tmp_path):
    path = tmp_path / "run.nc"
    short = m2m.sample(small_fit, **OPTIONS | {"draws": 4})
    short.save(path)
    assert_same(
        m2m.sample(m2m.load(path).fit, checkpoint=path, **OPTIONS | {"rng": None}), unbroken
    )
    assert_same(m2m.sample(small_fit, checkpoint=path, **OPTIONS | {"draws": 4}), short)
    assert_same(m2m.load(path), unbroken)


def test_another_runs_checkpoint_is_refused_and_untouched(small_fit, unbroken, tmp_path):
    path = tmp_path / "run.nc"
    unbroken.save(path)
    before = path.read_bytes()
    for fit, changes, named in [
        (small_fit, {"rng": 10}, "seed"),
        (small_fit, {"chains": 1}, "chains"),
        (small_fit, {"proposals": {"zsun": 0.1}}, "proposals"),
        (replace(small_fit, data=m2m.datasets.paper_mock(rng=4)), {}, "data"),
        (replace(small_fit, settings=small_fit.settings | {"eps": 2e-3}), {}, "fit"),
    ]:
        with pytest.raises(ValueError, match=f"different {named}"):
            m2m.sample(fit, checkpoint=path, **OPTIONS | changes)
    assert path.read_bytes() == before
    path.write_bytes(before[:5000])
    with pytest.raises(ValueError, match="damaged"):
        m2m.sample(small_fit, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == before[:5000]


@pytest.mark.medium
def test_a_default_chain_resumes_and_extends(default_fit, tmp_path):
    options, path = {"draws": 7, "chains": 2, "thin": 2, "rng": 9}, tmp_path / "run.nc"
    with pytest.raises(KeyboardInterrupt):
        m2m.sample(default_fit, executor=Interrupting(7), checkpoint=path, **options)
    resumed = m2m.sample(m2m.load(path).fit, executor=Interrupting(8), checkpoint=path, **options)
    assert_same(resumed, m2m.sample(default_fit, **options))
    with pytest.raises(ValueError, match="different priors"):
        m2m.sample(default_fit, free=["omega"], checkpoint=path, **options)


@pytest.mark.medium
def test_a_nuts_chain_resumes_and_extends(default_fit, tmp_path, monkeypatch):
    monkeypatch.setattr("m2mlib.posterior.nuts.LONGEST_ROUND", 4)
    fit = m2m.schwarzschild.fit(default_fit.start, default_fit.data, free=["zsun", "omega"])
    path = tmp_path / "run.nc"

    def sample(jobs, **options):
        options = {"draws": 10, "chains": 2, "warmup": 20, "thin": 5, "rng": 1} | options
        return m2m.schwarzschild.sample(fit, executor=Interrupting(jobs), **options)

    with pytest.raises(KeyboardInterrupt):
        sample(3, checkpoint=path)
    assert m2m.load(path)["omega"].shape == (2, 4)
    short, unbroken = sample(2, checkpoint=path, draws=6), sample(6)
    assert np.array_equal(short["omega"], unbroken["omega"][:, :6])
    assert_same(sample(4, checkpoint=path, rng=None), unbroken)
    assert_same(sample(0, checkpoint=path, draws=6), short)
    with pytest.raises(ValueError, match="different seed"):
        sample(0, checkpoint=path, rng=2)


@pytest.mark.medium
def test_a_nuts_chain_that_chose_its_own_length_extends(default_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(nuts, "LONGEST_ROUND", 3)
    monkeypatch.setattr(nuts, "FOR_PROFILES", nuts.FOR_PROFILES._replace(rounds=(2, 3)))
    fit = m2m.schwarzschild.fit(default_fit.start, default_fit.data, free=["omega"])
    options = {"chains": 1, "warmup": 20, "thin": 5, "checkpoint": tmp_path / "run.nc"}
    first = m2m.schwarzschild.sample(fit, rng=1, **options)
    longer = m2m.schwarzschild.sample(fit, draws=7, executor=Interrupting(1), **options)
    assert longer["omega"].shape == (1, 7)
    assert np.array_equal(longer["omega"][:, :5], first["omega"])


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("gave up waiting")


def test_slow_saves_are_spaced_out_but_a_slow_first_save_delays_nothing(
    unbroken, tmp_path, monkeypatch
):
    clock = SimpleNamespace(now=0.0)

    def save_in_three_seconds(chain, path):
        clock.now += 3

    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(m2m.Chain, "save", save_in_three_seconds)
    file = checkpoint.Checkpoint(tmp_path / "run.nc")
    for seconds_until_due in 2, 60:
        file.write(unbroken)
        clock.now += seconds_until_due - 1
        assert not file.is_due
        clock.now += 1
        assert file.is_due


@pytest.mark.slow
def test_a_killed_process_resumes(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    path, options = tmp_path / "run.nc", OPTIONS | {"draws": 10**4}
    code = f"import m2mlib as m; m.sample(m.load('fit.nc'), checkpoint='run.nc', **{options})"
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.DEVNULL
    ) as child:
        try:
            wait_for(lambda: path.exists() and m2m.load(path)["chi2"].size)
        finally:
            child.kill()
    options["draws"] = m2m.load(path)["chi2"].shape[1] + 3
    assert_same(m2m.sample(small_fit, checkpoint=path, **options), m2m.sample(small_fit, **options))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize(
    "endless",
    [
        "m.fit(model, data, steps=10**12, dt=0.01, eps=1e-4)",
        "m.sample(fit, chains=2, steps=10**12)",
        "m.schwarzschild.sample(smooth, draws=10**6, chains=1)",
        "m.schwarzschild.sample(smooth, draws=10**6, chains=2)",
    ],
)
def test_ctrl_c_stops_an_endless_run(endless):
    code = f"""
import os, signal, threading, m2mlib as m
signal.signal(signal.SIGINT, signal.default_int_handler)
model, data = m.datasets.paper_model(), m.datasets.paper_mock()
fit, smooth = m.fit(model, data, steps=100), m.schwarzschild.fit(model, data)
if "schwarzschild" in {endless!r}:
    m.schwarzschild.sample(smooth, draws=1, warmup=20, chains=1)
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
{endless}"""
    child = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=200
    )
    assert child.returncode == -signal.SIGINT
    assert "KeyboardInterrupt" in child.stderr


@pytest.mark.slow
def test_processes_give_the_same_draws(small_fit, unbroken, default_fit):
    smooth = m2m.schwarzschild.fit(small_fit.start, small_fit.data, free=["omega"])
    options = {"draws": 20, "warmup": 30, "chains": 2, "thin": 20, "rng": 1}
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert_same(m2m.sample(small_fit, executor=pool, **OPTIONS), unbroken)
        assert_same(
            m2m.sample(default_fit, executor=pool, **options), m2m.sample(default_fit, **options)
        )
        remote = m2m.schwarzschild.sample(smooth, executor=pool, **options)
    assert np.array_equal(remote["omega"], m2m.schwarzschild.sample(smooth, **options)["omega"])


@pytest.mark.slow
def test_nuts_runs_side_by_side_from_an_unguarded_script_with_a_lambda(tmp_path):
    (tmp_path / "run.py").write_text("""
import os, loky, m2mlib as m
print("started")
def note(z, k):
    open(f"pid {os.getpid()}", "w").close()
    return k * z**2
data = m.datasets.paper_mock()
model = m.Model.guess(data, potential=m.CustomPotential(lambda z, k: note(z, k), k=0.8), n=400)
m.schwarzschild.sample(m.schwarzschild.fit(model, data, free=["k"]), draws=30, warmup=20, thin=30)
print(min(loky.cpu_count(), 2))
""")
    done = subprocess.run([sys.executable, "run.py"], cwd=tmp_path, capture_output=True, text=True)
    started, cores = done.stdout.split()
    assert started == "started"
    assert len(list(tmp_path.glob("pid *"))) >= int(cores)


def _die_once(marker, function, *arguments):
    """Kill the worker that gets the second chain's fifth sweep, the first time."""
    if arguments[-2:] == (1, 4) and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return function(*arguments)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(small_fit, unbroken, tmp_path):
    from distributed import Client, LocalCluster

    marker, path = tmp_path / "killed", tmp_path / "run.nc"
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor()
        m2m.sample(small_fit, executor=executor, checkpoint=path, **OPTIONS | {"draws": 1})
        submit = executor.submit
        executor.submit = lambda *job: submit(_die_once, marker, *job)
        chain = m2m.sample(small_fit, executor=executor, checkpoint=path, **OPTIONS)
    assert marker.exists()
    assert_same(chain, unbroken)
    assert_same(m2m.load(path), unbroken)
