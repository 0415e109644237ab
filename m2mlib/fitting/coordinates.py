"""Free parameters as coordinates in which their priors are unit Gaussians."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # which loads its stats, half a second's work, only on first use

from ..checks import Array
from ..model.model import Model

BREADTH = 3  # of an automatic prior: a factor for a positive parameter, and else in its scales
LIMIT = 8.0  # the standard deviations of a prior that are tabulated
_EDGE = 2.0
_GRID = np.linspace(-LIMIT, LIMIT, 3201)
TABLE_STEP = 2 * LIMIT / (_GRID.size - 1)


def default_prior(model: Model, name: str, observer_scales: Mapping[str, float]) -> Any:
    """A broad prior about the starting value."""
    value = model.parameters[name]
    if name in observer_scales:
        return scipy.stats.norm(value, BREADTH * observer_scales[name])
    index, own = model.potential.owners[name]
    if bounds := model.potential.terms[index].ranges.get(own):
        return scipy.stats.uniform(bounds[0], max(bounds[1], value) - bounds[0])
    if model.lower_bounds[name] == 0:
        return scipy.stats.lognorm(np.log(BREADTH), scale=value)
    return scipy.stats.norm(value, BREADTH * (abs(value) or 1))


class Coordinates:
    """Maps the whole real line to each parameter's allowed range, by its prior's quantiles."""

    def __init__(self, model: Model, priors: dict[str, Any]) -> None:
        self.names, tables = list(priors), []
        for name, prior in priors.items():
            bound = model.lower_bounds[name]
            excluded, allowed = prior.cdf(bound), prior.sf(bound)
            tail = allowed * scipy.stats.norm.cdf(-np.abs(_GRID))
            table = np.where(_GRID < 0, prior.ppf(excluded + tail), prior.isf(tail))
            tables.append(np.maximum(table, bound + 1e-12 * abs(prior.median())))
        self.tables = [table.tolist() for table in tables]  # plain floats are quicker one by one
        starts = zip(map(model.parameters.__getitem__, self.names), self.tables, strict=True)
        # At the very edge of its prior a parameter would not feel the data.
        self.start = np.clip(
            [np.interp(value, table, _GRID) for value, table in starts], -_EDGE, _EDGE
        )

    def __call__(self, x: Array) -> tuple[dict[str, float], list[float]]:
        """The parameters at `x`, and their derivatives."""
        values, slopes = {}, []
        for name, table, position in zip(self.names, self.tables, x.tolist(), strict=True):
            at = (min(max(position, -LIMIT), LIMIT - 1e-9) + LIMIT) / TABLE_STEP
            rise = table[int(at) + 1] - table[int(at)]
            values[name] = table[int(at)] + at % 1 * rise
            slopes.append(rise / TABLE_STEP if abs(position) < LIMIT else 0.0)
        return values, slopes
