"""The posterior of one derived quantity."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .report import Report

_DRAWS = 0, 1  # the axes of the chains and their draws


def chain_length(chains: int, draws: int) -> str:
    """The size of a sample in words, such as "2 chains of 100 draws"."""
    return f"{chains} chain{'s' * (chains != 1)} of {draws} draw{'s' * (draws != 1)}"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Report):
    """The posterior of a derived quantity, as `Chain.estimate` and `Chain.profiles` return it.

    Print it for a table with one row for each element of the quantity. `mean`, `std`, `median` and
    `interval` summarise the draws of all the chains together, in the quantity's own unit.

    Parameters
    ----------
    draws : ndarray, shape (chains, draws, ...)
        The quantity at every draw. Any further axes are those of the quantity itself.
    caveats : tuple of str
        The warnings that were raised while the quantity was computed.
    notes : tuple of str
        Remarks on the chain that the draws come from, which are printed below the table.
    """

    draws: Array
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def mean(self) -> float | Array:
        """The mean of the draws: a number, or an array of the quantity's shape."""
        return self.draws.mean(axis=_DRAWS)

    @property
    def std(self) -> float | Array:
        """The standard deviation of the draws: a number, or an array of the quantity's shape."""
        return self.draws.std(axis=_DRAWS)

    @property
    def median(self) -> float | Array:
        """The median of the draws: a number, or an array of the quantity's shape."""
        return np.median(self.draws, axis=_DRAWS)

    def interval(self, probability: float = 0.68) -> Array:
        """Find the central credible interval of the quantity.

        Parameters
        ----------
        probability : float, default 0.68
            The fraction of the draws that lie in the interval, between 0 and 1.

        Returns
        -------
        ndarray, shape (2, ...)
            The lower and the upper end. Any further axes are those of the quantity.
        """
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, but is {probability}.")
        return np.quantile(self.draws, [(1 - probability) / 2, (1 + probability) / 2], axis=_DRAWS)

    def _report(self) -> tuple[str, list[list[str]]]:
        rows = [["mean", "sd", "median", "68% interval", "95% interval"]]
        columns = self.mean, self.std, self.median, *self.interval(), *self.interval(0.95)
        for mean, std, median, a, b, c, d in zip(*map(np.ravel, columns), strict=True):
            spans = f"{a:.3g} to {b:.3g}", f"{c:.3g} to {d:.3g}"
            rows.append([f"{mean:.3g}", f"{std:.2g}", f"{median:.3g}", *spans])
        return f"Estimate from {chain_length(*self.draws.shape[:2])}", rows

    def _notes(self) -> list[str]:
        return [*self.notes, *(f"WARNING: {caveat}" for caveat in self.caveats)]
