"""What one snapshot of the particles predicts, its χ², and the gradients of -χ²/2 (§3, §5).

The prediction for the data point j is a sum over the particles i through a kernel K_j:

    y_j = Σ_i w_i v_i^p K_j(z_i).    (equations 13, 14 and 16)

A density has p = 0, and ν⟨v²⟩ has p = 2. A mean per star, such as ⟨v²⟩, is that sum divided by
the density ν_j = Σ_i w_i K_j(z_i) (equation A1).

The paper has a sum for every pair of a particle and a point. `numerics/kernel_sums.py` finds the
same sums in one pass over the particles, and calls each function of velocity v^p a channel.
"""

from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from ..model.interfaces import ParticleArrays, deposit, gather
from ..numerics.jit import jit, jit_sums
from ..numerics.kernel_sums import (
    UNWEIGHTED,
    Cells,
    Kernels,
    clear,
    parabolas_from_gradients,
    sums_from_moments,
)
from ..numerics.threads import Blocks, add_up_blocks

FIRST_POINT, SIZE, FIRST_ENTRY = range(3)  # the columns of `Points.correlated`


class Points(NamedTuple):
    """The data points, and the model's values there. Arrays are (points,) unless noted."""

    value: Array  # Y
    inverse_variance: Array  # 1/σ²
    correlated: Any  # (sets, 3) for each set of points that has a covariance matrix
    inverse_covariances: Array  # of those sets, flattened one after another
    per_star: Any  # whether a point is a mean per star
    density: Array  # ν
    predicted: Array  # y, which is NaN for a mean over no particles
    residual: Array  # Δ = y - Y
    dF_dy: Array  # minus the weighted residual, -Δ/σ²


class ObservationOperator(NamedTuple):
    """All that turns the particles into a prediction."""

    points: Points
    kernel_of: Any  # (points,) the number of each point's kernel
    channel_of: Any  # (points,) the number of its function of velocity
    mix: Array  # (populations, points) how much each population counts toward each point
    cells: Cells
    kernels: Kernels
    workspace: Any  # the geometry's own
    smoothing: float  # α dt for the residuals, or 0 for no smoothing
    smoothed: Array  # (points,) the smoothed residuals
    blocks: Blocks  # of particles, which threads may share
    block_moments: Array  # (2, blocks, *cells.moments.shape) the two halves are used in turn
    turn: Any  # (1,) the half that is next


@jit
def predict(operator: ObservationOperator, particles: ParticleArrays, theta: Array) -> None:
    """Fill in each point's prediction y_j and its residual Δ_j = y_j - Y_j."""
    _sum_over_particles(operator, particles, theta)
    points, sums = operator.points, operator.kernels.sums
    for j in range(points.value.size):
        kernel, channel = operator.kernel_of[j], operator.channel_of[j]
        total = density = 0.0
        for population in range(len(sums)):
            total += operator.mix[population, j] * sums[population, channel, kernel]
            density += operator.mix[population, j] * sums[population, UNWEIGHTED, kernel]
        points.density[j] = density
        if points.per_star[j] and density <= 0.0:  # a mean over no particles adds nothing to χ²
            points.predicted[j] = np.nan
            points.residual[j] = 0.0
        else:
            points.predicted[j] = total / density if points.per_star[j] else total
            points.residual[j] = points.predicted[j] - points.value[j]


@jit_sums
def weigh_residuals(points: Points, residual: Array) -> float:
    """Set ∂F/∂y = -C⁻¹ Δ, and return χ² = Δᵀ C⁻¹ Δ (equations 15 and 17).

    The covariance C is diagonal, with the entries σ², except within a set of correlated points.
    """
    dF_dy = points.dF_dy
    for j in range(dF_dy.size):
        dF_dy[j] = -residual[j] * points.inverse_variance[j]
    for s in range(len(points.correlated)):
        first, size = points.correlated[s, FIRST_POINT], points.correlated[s, SIZE]
        of_the_set = residual[first:]
        for j in range(size):
            row = points.inverse_covariances[points.correlated[s, FIRST_ENTRY] + j * size :]
            total = 0.0
            for k in range(size):
                total -= row[k] * of_the_set[k]
            dF_dy[first + j] = total
    chi2 = 0.0
    for j in range(dF_dy.size):
        chi2 -= dF_dy[j] * residual[j]
    return chi2


@jit
def smooth_residuals(operator: ObservationOperator, is_first_step: bool) -> None:
    """Let the force use smoothed residuals D, where dD/dt = α (Δ - D) (equations 22 and 23)."""
    points, smoothed = operator.points, operator.smoothed
    alpha_dt = 1.0 if is_first_step else operator.smoothing
    for j in range(smoothed.size):
        smoothed[j] += alpha_dt * (points.residual[j] - smoothed[j])
    weigh_residuals(points, smoothed)


@jit
def compute_force_of_change(
    operator: ObservationOperator,
    particles: ParticleArrays,
    theta: Array,
    dF_dw: Array,
    dF_dtheta: Array,
) -> None:
    """The data's part of the force on each weight, and on each of the observer's parameters:

        ∂F/∂w_i  = Σ_j (∂F/∂y_j) v_i^p K_j(z_i),                  (equations 19 and 20)
        ∂F/∂zsun = Σ_j (∂F/∂y_j) Σ_i w_i v_i^p ∂K_j(z_i)/∂zsun.    (equations 31 and 32)

    For a mean per star, v_i^p becomes (v_i^p - y_j) / ν_j (equations A3 and A4).
    """
    cells, kernels = operator.cells, operator.kernels
    clear(cells.parabolas)
    for population in range(len(particles.w)):
        _gradient_by_kernel_sums(operator, population)
        for channel in range(len(cells.channels)):
            parabolas_from_gradients(cells, kernels, population, channel)
    gather(operator.workspace, cells, kernels, particles, theta, dF_dw, dF_dtheta)


@jit
def _gradient_by_kernel_sums(operator: ObservationOperator, population: int) -> None:
    """The gradient of F by each sum Σ w v^p K of one population, from ∂F/∂y by the chain rule."""
    points, dF_dsums = operator.points, operator.kernels.dF_dsums[population]
    for channel in range(len(dF_dsums)):
        for kernel in range(dF_dsums.shape[1]):
            dF_dsums[channel, kernel] = 0.0
    for j in range(points.value.size):
        kernel, channel = operator.kernel_of[j], operator.channel_of[j]
        dF_dy = points.dF_dy[j] * operator.mix[population, j]
        if not points.per_star[j]:
            dF_dsums[channel, kernel] += dF_dy
        elif points.density[j] > 0.0:  # y is one sum over another, ν
            dF_dnumerator = dF_dy / points.density[j]
            dF_dsums[UNWEIGHTED, kernel] -= dF_dnumerator * points.predicted[j]
            dF_dsums[channel, kernel] += dF_dnumerator


@jit
def _sum_over_particles(
    operator: ObservationOperator, particles: ParticleArrays, theta: Array
) -> None:
    """Σ w v^p K, for each population, channel and kernel."""
    cells, blocks = operator.cells, operator.blocks
    is_one_block = blocks.edges.size == 2
    # A thread that gets ahead writes to the other half, and leaves alone what is still being read.
    block_moments = operator.block_moments[operator.turn[0]]
    operator.turn[0] = 1 - operator.turn[0]
    for b in range(blocks.first, blocks.last):
        first, last = blocks.edges[b], blocks.edges[b + 1]
        block = ParticleArrays(particles.position, particles.velocity, particles.w, first, last)
        moments = cells.moments if is_one_block else block_moments[b]
        clear(moments)
        deposit(operator.workspace, cells, block, theta, moments)
    if not is_one_block:
        add_up_blocks(blocks, block_moments, cells.moments)

    for population in range(len(particles.w)):
        for channel in range(len(cells.channels)):
            sums_from_moments(cells, operator.kernels, population, channel)
