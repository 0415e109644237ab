"""Each particle's share of phase space: a part of the shell between neighbouring orbits."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..checks import Array
from ..model.model import Model


class Shells(NamedTuple):
    """A slow change of the potential keeps both the actions and the members."""

    actions: Array  # (shells + 1,) of their edges, from 0
    member_of: Any  # (particles,)


def shells(model: Model) -> Shells:
    """Cut phase space at the wider gaps between the particles' orbits.

    So particles on one ring share a shell, and particles drawn at random share one with a few
    neighbours, which evens out their volumes.
    """
    amplitude = np.sqrt(model.particles.action(model.snapshot_potential))
    order = np.argsort(amplitude)
    ranked = amplitude[order]
    gaps = np.diff(ranked, prepend=ranked[0])
    nearby = 2 * int(np.sqrt(gaps.size) + 8) + 1  # more than the particles on any ring
    wide = gaps > np.maximum(maximum_filter1d(gaps, nearby) / 2, 1e-6 * ranked)
    edges = np.append(0, (ranked - gaps / 2)[wide])
    top = ranked[-1] + (gaps[wide][-1] / 2 if wide.any() else ranked[0])
    member_of = np.empty(order.size, np.int64)
    member_of[order] = np.cumsum(wide)
    return Shells(np.append(edges, top) ** 2, member_of)


def volumes(model: Model) -> Array:
    """The area of the (z, vz) plane that each particle stands for."""
    actions, member_of = shells(model)
    return (2 * np.pi * np.diff(actions) / np.bincount(member_of))[member_of]
