"""Each particle's share of phase space: a part of the shell between neighbouring orbits."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..checks import Array
from ..model.model import Model
from ..numerics.interpolation import Indices


class Shells(NamedTuple):
    """Ranges of the action J. An adiabatic change of the potential keeps both fields."""

    actions: Array  # (shells + 1,) of their edges, from 0
    member_of: Indices  # (particles,) the shell that holds each particle


def shells(model: Model) -> Shells:
    """Cut phase space in the middle of each wide gap between the particles' values of √J.

    A gap is wide if it is over half the largest gap nearby. So particles on one orbit share a
    shell, and particles drawn at random share a shell with a few neighbours, which evens out their
    volumes.
    """
    root_action = np.sqrt(model.particles.action(model.snapshot_potential))
    order = np.argsort(root_action)
    rising = root_action[order]
    gap_below = np.diff(rising, prepend=rising[0])
    window = 2 * int(np.sqrt(rising.size) + 8) + 1  # more than the particles on any one orbit
    # A gap of under a millionth is rounding error between particles of the same orbit.
    starts_shell = gap_below > np.maximum(maximum_filter1d(gap_below, window) / 2, 1e-6 * rising)
    inner_edges = (rising - gap_below / 2)[starts_shell]
    outer_edge = rising[-1] + (gap_below[starts_shell][-1] / 2 if starts_shell.any() else rising[0])
    member_of = np.empty_like(order)
    member_of[order] = np.cumsum(starts_shell)
    return Shells(np.hstack([0, inner_edges, outer_edge]) ** 2, member_of)


def volumes(model: Model) -> Array:
    """The area of the (z, vz) plane for each particle: its shell's 2π ΔJ, shared equally."""
    actions, member_of = shells(model)
    return (2 * np.pi * np.diff(actions) / np.bincount(member_of))[member_of]
