"""`schwarzschild.sample`: the joint posterior, drawn by the No-U-Turn sampler."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from .. import checks
from ..results.chain import Chain
from ..results.fit import Fit
from ..sampling.checkpoint import Checkpoint
from ..sampling.exact import sample_exactly


def sample(
    fit: Fit,
    *,
    free: Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
    rng: checks.Seed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Chain:
    """Draw the distribution function and the parameters jointly.

    The options are those of `m2m.sample`. By default each chain has a `warmup` of 300 and takes 500
    draws, or up to 3,000 if it needs them for an ESS of 400 and an R-hat of 1.01. With single stars
    it has 150 and takes 300, and needs an ESS of 200 and an R-hat of 1.03. The default `thin` keeps
    the particles of about 100 draws. The chains run side by side in local processes. A `checkpoint`
    is written after each round of at most 1,500 draws.
    """
    checks.instance("fit", fit, Fit, "the result of m2m.schwarzschild.fit")
    if fit.method != "schwarzschild" or fit.settings["weight_prior"] is None:
        raise ValueError(
            "Only a fit from m2m.schwarzschild.fit with its smooth prior can be sampled here. "
            "Refit that way, or use m2m.sample for a fit from m2m.fit."
        )
    saver = None if checkpoint is None else Checkpoint(checkpoint)
    return sample_exactly(
        (saver and saver.twin_of(fit)) or fit,
        free=free,
        priors=priors,
        draws=draws,
        chains=chains,
        warmup=warmup,
        thin=thin,
        rng=rng,
        saver=saver,
        executor=executor,
        progress=progress,
    )
