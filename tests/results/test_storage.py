"""Saved fits and chains."""

import os
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import stats

import m2mlib as m2m

from ..conftest import FILES

pytestmark = pytest.mark.filterwarnings(
    "ignore::m2mlib.ConvergenceWarning", "ignore::FutureWarning"
)


class MeanV4(m2m.Constraint):
    power, per_star = 4, True


def round_trip(result, folder, **options):
    result.save(folder / "result.nc")
    return m2m.load(folder / "result.nc", **options)


def test_every_kind_of_content_comes_back(start, tmp_path):
    z, widths = [0.0, 0.1], m2m.TopHat([0.1, 0.2])
    data = m2m.Observations(
        [
            m2m.Density(
                z, [3, 2], covariance=[[1, 0.2], [0.2, 1]], kernel=widths, population=[0.5, 0.5]
            ),
            m2m.MeanV(z, [0, 0], 0.1, kernel=m2m.Epanechnikov(0.1), population=1),
            MeanV4(z, [3e-4, 3e-4], 1e-3, kernel=widths),
            m2m.VelocityHistogram([-0.1, 0, 0.1], [0.3, 0.3], 0.1, z_range=(-0.1, 0.1)),
        ],
        physical=True,
    )
    potential = m2m.Sheet(1e-3, 0.2) + m2m.Halo(1e-5) + m2m.Slab(1e-5, 0.3) + m2m.Harmonic(0.5)
    model = replace(start.with_weights([start.particles.w] * 2), potential=potential)
    prior = m2m.Entropy(1.0, reference=model.particles.w)
    fit = m2m.fit(
        model,
        data,
        steps=300,
        free=["vsun"],
        priors={"vsun": stats.t(3, scale=0.1)},
        weight_prior=prior,
    )
    back = round_trip(fit, tmp_path)
    assert (repr(back), back.model.potential, back.data.physical) == (repr(fit), potential, True)
    assert back.data.chi2(back.model.predict(back.data)) == data.chi2(fit.model.predict(data))
    assert all(np.array_equal(back.history[name], fit.history[name]) for name in fit.history)
    first, second = (m2m.sample(f, draws=2, warmup=0, rng=1) for f in (fit, back))
    assert np.array_equal(first["w"], second["w"])
    assert np.array_equal(first["vsun"], second["vsun"])


def test_arviz_opens_a_chain(small_fit, tmp_path):
    import arviz

    chain = m2m.sample(small_fit, draws=10, chains=2, warmup=0, rng=7)
    assert round_trip(chain, tmp_path).settings["seed"] == 7
    opened = arviz.from_netcdf(tmp_path / "result.nc")
    assert np.array_equal(opened.posterior["omega"], chain["omega"])
    assert float(arviz.ess(opened)["omega"]) == pytest.approx(chain.ess["omega"])


def test_a_function_is_saved_as_a_table_and_can_be_given_back(start, mock, tmp_path):
    own = m2m.CustomPotential(lambda z, k: k * np.hypot(z, 0.3), k=0.5)
    fit = m2m.fit(replace(start, potential=own), mock, free=["k"], steps=1000)
    frozen = round_trip(fit, tmp_path)
    assert frozen.model.parameters == fit.model.parameters
    assert frozen.model.potential(mock.z) == pytest.approx(fit.model.potential(mock.z), rel=1e-5)
    with pytest.raises(ValueError, match="Give the original"):
        m2m.sample(frozen)
    assert round_trip(fit, tmp_path, potential=own).model.potential(0.2) == fit.model.potential(0.2)
    with pytest.raises(ValueError, match="not the potential that was saved"):
        round_trip(fit, tmp_path, potential=m2m.CustomPotential(lambda z, k: k * z**2, k=1.0))


@pytest.fixture(params=["result", "table"])
def write(request, small_fit):
    if request.param == "result":
        return small_fit.save
    return lambda path: small_fit.data.write(path, overwrite=True)


def test_a_write_that_cannot_be_synced_leaves_the_old_file(write, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "old.csv"
    path.write_text("precious")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_a_write_keeps_the_old_files_mode_and_links(write, tmp_path):
    path, link = tmp_path / "old.csv", tmp_path / "link.csv"
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    write(link)
    assert (path.stat().st_mode & 0o777, link.is_symlink()) == (0o640, True)
    assert path.stat().st_size > 100


def test_damaged_foreign_and_newer_files_are_refused(small_fit, tmp_path):
    path = tmp_path / "fit.nc"
    small_fit.save(path)
    good, weight = path.read_bytes(), small_fit.model.particles.w[5].tobytes()
    for content in b"", b"z,density\n", good[: len(good) // 2], good.replace(weight, weight[::-1]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or was not saved by m2mlib"):
            m2m.load(path)
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["m2mlib_format"] = 99
    with pytest.raises(ValueError, match="Upgrade m2mlib"):
        m2m.load(path)


def test_format_1_still_opens_and_resumes(tmp_path):
    path = shutil.copy(FILES / "chain_format_1.nc", tmp_path)
    old = m2m.load(path)
    assert (old["omega"].shape, old["w"].shape, old.settings["seed"]) == ((2, 3), (2, 3, 40), 1)
    assert old.fit.data.value == pytest.approx(m2m.datasets.paper_mock().value)
    longer = m2m.sample(old.fit, draws=4, chains=2, warmup=1, checkpoint=path)
    assert np.array_equal(longer["omega"][:, :3], old["omega"])
    smooth = m2m.load(FILES / "fit_format_1.nc")
    assert (smooth.method, smooth.settings["weight_prior"]) == (
        "schwarzschild",
        m2m.GaussianProcess(),
    )
    assert smooth.settings["priors"]["omega"].median() == pytest.approx(1.3)


def test_a_script_of_the_first_release_resumes_its_default_chain(mock, tmp_path):
    path = shutil.copy(FILES / "default_chain_format_1.nc", tmp_path)
    old = m2m.load(path)
    fit = m2m.fit(old.fit.start, old.fit.data, free=["zsun", "omega"])
    with pytest.warns(m2m.ReliabilityWarning, match="that chain goes on"):
        longer = m2m.sample(fit, draws=3, warmup=1, rng=1, checkpoint=path)
    assert np.array_equal(longer["omega"][:, :2], old["omega"])
    assert m2m.load(path)["omega"].shape == (1, 3)


def test_format_2_still_opens_and_resumes(tmp_path):
    path = shutil.copy(FILES / "chain_format_2.nc", tmp_path)
    old = m2m.load(path)
    assert (old.fit.at_mode, old.settings["automatic_priors"]) == (True, ("zsun", "omega"))
    assert old.fit.errors["omega"] == pytest.approx(0.086, abs=0.001)
    longer = m2m.sample(old.fit, draws=4, checkpoint=path)
    assert np.array_equal(longer["omega"][:, :3], old["omega"])


@pytest.mark.medium
def test_format_4_still_opens_and_resumes(tmp_path):
    path = shutil.copy(FILES / "checkpoint_format_4.nc", tmp_path)
    old = m2m.load(path)
    assert {"incomplete-rows", "unresolved-dispersion"} < {each.code for each in old.findings}
    longer = m2m.schwarzschild.sample(old.fit, draws=3, chains=1, warmup=20, checkpoint=path)
    assert longer["scale_density"][:, :2] == pytest.approx(old["scale_density"], rel=1e-12)
