"""Predict a sphere's data from particles that orbit, in place of the grid's quadrature.

1. `_sample_orbits` integrates quasi-random orbits, and records each orbit at evenly spaced times.
   Each of these orbit samples stands for a known volume of phase space.
2. `sample_groups` merges the samples of similar orbits near each of the grid's radii, since f is
   nearly the same for all of them.
3. `SphericalKernels` gives each group the mass f × volume, and projects the masses onto the sky.

A volume of phase space does not depend on the potential, and by Liouville's theorem it does not
change along an orbit. So the same samples serve for any f, in any nearby potential.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..checks import Array
from ..model.distributions import OrbitAveragedKernels
from .grid import RADIAL_STEP, Grid, Indices, Points
from .orbits import Orbits, quasi_random_points
from .potentials import Potential
from .prior import PopulationPrior, functions_of
from .profile_prediction import Prediction, ProfilePredictor
from .self_consistency import Iteration, MassSolver, gravity_of

ORBITS = 24_000
SAMPLES_PER_ORBIT = 32  # in one radial period
# An orbit's labels are r_c, the radius of the circular orbit of its energy, and η = L / L_circular.
# Orbits are binned by both. The table radii are those at which the grid tabulates the potential.
# The binning biases ⟨v²⟩ by 0.4% / _BINS_PER_TABLE_RADIUS².
_BINS_PER_TABLE_RADIUS, _ETA_BINS = 2, 10
# The updates of the stars' self-gravity, which start from the potential that the orbits ran in.
_GRAVITY_UPDATES, _JACOBIAN_UPDATES = 6, 4


class _OrbitSamples(NamedTuple):
    """The orbits at evenly spaced times. Lengths are in the data's unit."""

    orbit_bin: Indices  # (orbits,) the number of the orbit's bin in r_c and η
    volume: Array  # (orbits,) the volume of phase space that each sample of the orbit stands for
    energy: Array  # (orbits,)
    l2: Array  # (orbits,) L²
    r2: Array  # (times, orbits) r²
    v2: Array  # (times, orbits) v²


class SampleGroups(NamedTuple):
    """Groups of orbit samples. Each group is of one bin of orbits, near one of the grid's radii."""

    points: Points  # the mean of each group, with the group's whole volume
    shell: Indices  # (groups,) which of the grid's radii the group is near
    to_grid: csr_array  # (grid nodes, groups) spreads a group's mass as its samples are spread


def _sample_orbits(grid: Grid, orbits: Orbits, length: float) -> _OrbitSamples:
    """Follow quasi-random orbits for one radial period each. `length` is the data's unit in kpc.

    The labels come from u1 and u2, which fill the unit square. ln r_c is linear in u1 across the
    table radii, and η = sin²(π u2 / 2), which favours the most radial and most circular orbits.
    Each of the n samples stands for the volume `phase_volume` × |∂(ln r_c, η) / ∂(u1, u2)| / n.
    """
    u1, u2, phase = quasi_random_points(ORBITS, 3)
    log_range = np.ptp(grid.log_table_radii)
    rc = length * np.exp(grid.log_table_radii[0] + u1 * log_range)
    eta = np.sin(u2 * np.pi / 2) ** 2
    jacobian = log_range * np.pi / 2 * np.sin(u2 * np.pi)
    volume = orbits.phase_volume(rc, eta) * jacobian / (ORBITS * SAMPLES_PER_ORBIT * length**3)
    radius_bin = (u1 * (_BINS_PER_TABLE_RADIUS * (grid.table_radii.size - 1))).astype(int)
    orbit_bin = radius_bin * _ETA_BINS + (u2 * _ETA_BINS).astype(int)
    energy, circular_l = orbits.circular(np.log(rc))

    periods = orbits.radial_period(rc, eta)
    start = orbits.launch(rc, eta, phase * periods / SAMPLES_PER_ORBIT)
    r2, v2 = np.empty((2, SAMPLES_PER_ORBIT, ORBITS))
    for time, (x, v) in enumerate(orbits.follow(*start, periods, SAMPLES_PER_ORBIT)):
        r2[time] = np.sum(x * x, axis=0) / length**2
        v2[time] = np.sum(v * v, axis=0)
    return _OrbitSamples(orbit_bin, volume, energy, (eta * circular_l / length) ** 2, r2, v2)


def _volume_matrix(grid: Grid, samples: _OrbitSamples, log_r: Array, bins: int) -> csr_array:
    """The volume that each sample gives to each group, of shape (radii × orbit `bins`, samples).

    A sample's volume is divided between the two radii beside it, linearly in ln r. The part that
    falls outside the grid's radii is dropped.
    """
    # The rows at first include one spare radius inside the grid and two outside, for that part.
    index = np.clip((log_r - np.log(grid.radii[0])) / RADIAL_STEP + 1, 0, grid.radii.size + 1)
    inner_row = index.astype(int) * bins + samples.orbit_bin
    outer_volume = samples.volume * (index % 1)
    volumes = np.append(samples.volume - outer_volume, outer_volume)
    rows = np.append(inner_row, inner_row + bins)
    columns = np.tile(np.arange(log_r.size), 2)
    matrix = csr_array((volumes, (rows, columns)), ((grid.radii.size + 3) * bins, log_r.size))
    return matrix[bins : -2 * bins]


def sample_groups(grid: Grid, orbits: Orbits, length: float) -> SampleGroups:
    """Sample `orbits`, and merge the samples into groups. `length` is the data's unit in kpc.

    A group's ln r, E and L² are the means over its samples, weighted by volume.
    """
    samples = _sample_orbits(grid, orbits, length)
    log_r = np.log(samples.r2) / 2
    bins = _BINS_PER_TABLE_RADIUS * (grid.table_radii.size - 1) * _ETA_BINS
    volume_matrix = _volume_matrix(grid, samples, log_r, bins)
    volumes = volume_matrix.sum(axis=1)
    groups = np.flatnonzero(volumes > 0)  # an orbit bin reaches only some of the radii
    shell = groups // bins
    averaging = diags_array(1 / volumes[groups]) @ volume_matrix[groups]

    def mean(values: Array) -> Array:
        return averaging @ np.broadcast_to(values, log_r.shape).ravel()

    # A group gets the speed that gives it its mean energy, with Φ interpolated as in f's table.
    mean_log_r = mean(log_r)
    phi = orbits.phi(grid.log_table_radii + np.log(length))
    v2 = 2 * (mean(samples.energy) - np.interp(mean_log_r, grid.log_table_radii, phi))
    points = grid.points_at(np.exp(mean_log_r), v2, mean(samples.l2), volumes[groups])

    # Each group's distribution over speed and direction goes to the nodes at the group's radius.
    vt2 = samples.l2 / samples.r2
    velocities = (averaging @ grid.velocity_assignment(samples.v2.ravel(), vt2.ravel())).tocoo()
    nodes_per_radius = velocities.shape[1]
    node = shell[velocities.row] * nodes_per_radius + velocities.col
    shape = grid.radii.size * nodes_per_radius, groups.size
    return SampleGroups(points, shell, csr_array((velocities.data, (node, velocities.row)), shape))


@dataclass(frozen=True, eq=False)
class SphericalKernels(OrbitAveragedKernels):
    """The prediction of any smooth f from one set of `SampleGroups`."""

    priors: list[PopulationPrior]
    solver: MassSolver  # for the groups' points
    to_grid: csr_array  # as in `SampleGroups`
    predictor: ProfilePredictor
    gravity_grid: Callable[[Mapping[str, float]], Array]  # an observer's table radii, in kpc

    def _sums(self, masses: Array) -> Array:
        """The data's numerators and denominators, (n, 2, points), for masses (groups, n)."""
        on_grid = (self.to_grid @ masses).T.reshape(-1, *self.solver.grid.shape)
        return self.predictor.sums(on_grid)

    def _prediction(self, solution: Iteration, distance: float, coefficients: Array) -> Prediction:
        sums = np.concatenate([self._sums(f.mass) for f in solution.populations])
        nuisances = coefficients[sum(prior.size for prior in self.priors) :]
        return self.predictor.predict(sums, distance, nuisances)

    def predict(
        self, terms: Sequence[Potential], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        """The prediction p at all points, from the mass f × volume of every group."""
        functions = functions_of(self.priors, coefficients)
        gravity = gravity_of(terms, self.gravity_grid(observer))
        solution = self.solver.solve(functions, gravity, _GRAVITY_UPDATES)
        return self._prediction(solution, observer["distance"], coefficients).value

    def gradient(
        self, terms: Sequence[Potential], observer: Mapping[str, float], coefficients: Array
    ) -> Array:
        """∂p/∂c = Σ_populations (∂p / ∂sums) (∂sums / ∂mass) (∂mass / ∂c), as (points, c).

        The last columns are the derivatives by the nuisance parameters, which change no mass.
        """
        functions = functions_of(self.priors, coefficients)
        gravity = gravity_of(terms, self.gravity_grid(observer))
        solution = self.solver.solve(functions, gravity, _GRAVITY_UPDATES)
        prediction = self._prediction(solution, observer["distance"], coefficients)
        dmass_dc = self.solver.jacobian(solution, functions, gravity, _JACOBIAN_UPDATES)
        # The sums are linear in the masses, so `_sums` also turns ∂mass/∂c into ∂sums/∂c.
        dsums_dc = np.array([self._sums(population) for population in dmass_dc])
        dp_dc = np.sum(prediction.dp_dsums[:, None] * dsums_dc, axis=(0, 2))
        return np.vstack([dp_dc, prediction.dp_dnuisances]).T
