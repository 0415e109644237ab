"""A quantity derived from every draw of a chain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import Array
from .report import Report

_DRAWS = 0, 1  # the axes of the chains and their draws


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Report):
    """`draws` has the shape (chains, draws), followed by that of the quantity."""

    draws: Array
    caveats: tuple[str, ...] = ()  # the warnings that the quantity gave

    @property
    def mean(self) -> Any:
        return self.draws.mean(axis=_DRAWS)

    @property
    def std(self) -> Any:
        return self.draws.std(axis=_DRAWS)

    @property
    def median(self) -> Any:
        return np.median(self.draws, axis=_DRAWS)

    def interval(self, probability: float = 0.68) -> Array:
        """The ends of the central interval that holds this share of the draws."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, but is {probability}.")
        return np.quantile(self.draws, [(1 - probability) / 2, (1 + probability) / 2], axis=_DRAWS)

    def _report(self) -> tuple[str, list[list[str]]]:
        rows = [["mean", "sd", "median", "68% interval", "95% interval"]]
        columns = self.mean, self.std, self.median, *self.interval(), *self.interval(0.95)
        for mean, std, median, a, b, c, d in zip(*map(np.ravel, columns), strict=True):
            spans = f"{a:.3g} to {b:.3g}", f"{c:.3g} to {d:.3g}"
            rows.append([f"{mean:.3g}", f"{std:.2g}", f"{median:.3g}", *spans])
        chains, draws, *_ = self.draws.shape
        return f"Estimate from {chains} × {draws} draws", rows

    def _notes(self) -> list[str]:
        return [f"WARNING: {caveat}" for caveat in self.caveats]
