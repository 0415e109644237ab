"""A full disk loses nothing. Each test has a process of its own, with a limit on a file's size."""

import os

import pytest

from ..project.test_project import python

pytestmark = [pytest.mark.medium, pytest.mark.skipif(os.name != "posix", reason="needs rlimits")]

SET_UP = """
import errno, gc, resource, warnings
from pathlib import Path
import numpy as np
import m2mlib as m2m

def limit(size):
    _, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (hard if size is None else size, hard))

warnings.simplefilter("ignore", m2m.ConvergenceWarning)
data = m2m.datasets.paper_mock()
fit = m2m.fit(m2m.Model.guess(data, n=2000, rng=1), data, free=["omega"], progress=False)
options = {"rng": 1, "progress": False}
whole = m2m.sample(fit, draws=12, **options)
path = Path("chain.nc")
"""


def test_a_save_that_fails_at_any_point_leaves_the_chain_and_the_old_file(tmp_path):
    code = """
whole.save(path)
size = path.stat().st_size
fit.save(path)
old = path.read_bytes()
for allowed in [*np.linspace(0, size - 1, 12).astype(int).tolist(), 1000, 5000, 20_000]:
    limit(allowed)
    try:
        whole.save(path)
    except OSError as error:
        assert error.errno == errno.EFBIG and "still in memory" in str(error)
    else:
        raise AssertionError(f"it was saved in {allowed} bytes")
    gc.collect()
    assert path.read_bytes() == old and list(Path().iterdir()) == [path]
limit(None)
whole.save(path)
print(np.array_equal(m2m.load(path)["w"], whole["w"]))
"""
    assert python(SET_UP + code, cwd=tmp_path).split() == ["True"]


def test_a_checkpoint_that_fails_warns_once_and_the_chain_goes_on(tmp_path):
    code = """
def sample_with_warnings():
    with warnings.catch_warnings(record=True, action="always") as caught:
        chain = m2m.sample(fit, draws=12, checkpoint=path, **options)
    assert np.array_equal(chain["omega"], whole["omega"])
    return sum("could not be saved" in str(each.message) for each in caught)

limit(1000)  # even the first save fails
print(sample_with_warnings(), path.exists())
limit(None)
m2m.sample(fit, draws=2, checkpoint=path, **options)
limit(path.stat().st_size + 1000)
print(sample_with_warnings(), m2m.load(path)["omega"].size)
limit(None)
print(sample_with_warnings(), m2m.load(path)["omega"].size)
"""
    assert python(SET_UP + code, cwd=tmp_path).splitlines() == ["1 False", "1 2", "0 12"]
