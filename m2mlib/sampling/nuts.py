"""One stretch of one chain, by nutpie's No-U-Turn sampler."""

import copy
import itertools
import warnings
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..posterior.reparametrisation import ReparametrisedPosterior
from ..progress import Tick

TARGET_ACCEPTANCE = 0.95  # short steps, for the posterior is curved


class Draws(NamedTuple):
    """The first axis runs over the draws, or over the chains and then their draws."""

    x: Array
    chi2: Array
    accepted: Array
    diverged: Array


def _nutpie() -> Any:
    # On import, ArviZ 0.23 announces its next version and notes the date in the user's cache.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            import nutpie.compiled_pyfunc
        except OSError:
            from unittest.mock import patch

            with (
                TemporaryDirectory() as cache,
                patch("platformdirs.user_cache_dir", return_value=cache),
            ):
                import nutpie.compiled_pyfunc
    return nutpie


def nuts(
    density: ReparametrisedPosterior,
    warmup: int,
    draws: int,
    stride: int,
    seed: int,
    tick: Tick = int,
) -> Draws:
    """Warm up afresh, and draw. A longer stretch with the same seed starts with the same draws.

    A draw is the last of `stride` trajectories, and has their mean acceptance and divergence.
    """
    nutpie = _nutpie()
    density = copy.deepcopy(density)  # so that no two chains share its scratch arrays
    size, trajectories = density.centre.size, itertools.count(1)

    def expand(y: Array) -> dict[str, Array]:
        done = next(trajectories)
        tick(int(done <= warmup or (done - warmup) % stride == 0))
        density(y)
        return {"x": np.append(density.locate(y), density.posterior.likelihood.chi2)}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: expand,
        [np.dtype("float64")],
        [(size + 1,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size) / 2,
    )
    running = nutpie.sample(
        model,
        tune=warmup,
        draws=draws * stride,
        seed=seed,
        chains=1,
        cores=1,
        target_accept=TARGET_ACCEPTANCE,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = running.wait()  # nutpie's own blocking mode would swallow Ctrl-C
    except KeyboardInterrupt:
        running.cancel()
        raise
    (rows,), stats = trace.posterior["x"].to_numpy(), trace.sample_stats
    accepted, diverged = (
        stats[key].to_numpy().reshape(draws, stride).mean(axis=1)
        for key in ("mean_tree_accept", "diverging")
    )
    rows = rows[stride - 1 :: stride]
    return Draws(rows[:, :size], rows[:, size], accepted, diverged)
