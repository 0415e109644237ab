"""Each orbit's time-averaged kernels, and the data that a weighted sum of the orbits predicts."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..checks import Array
from ..numerics.quasi_random import quasi_random
from . import gauss_hermite, orbits
from .bins import MIRRORS, Bins
from .gauss_hermite import CHANNELS, MOMENTS
from .maps import QUANTITIES, SHELLS, WEDGES, Maps
from .potentials import Potential

_VIEWS = 8191  # a prime, so that orbits with equally many steps begin at different views
_BINS_PER_VIEW = 300  # more bins need more views of each step, to keep the noise in each bin low
_ORBITS_AT_ONCE = 32
_SUMS = 1 + MOMENTS  # for each bin: its light, and then the moments of `gauss_hermite`
_COLDEST = 20  # V₀ / σ₀ is at most this, for which a histogram's channels are still fine enough
_NARROWEST = 0.15  # the least σ₀, as a share of the median
_EMPTY_CELL = 0.01  # of its shell's light: a cell with less is held only to a share of this
_EMPTY_SHELL = 1e-9  # of all the light, which serves in the same way for a shell with none
_TRACE_OF_LIGHT = 1e-6  # of a bin's light, which is added so that an empty bin has a prediction

_SUMS_OF_A_GAUSSIAN = np.array([1, 1, 0, 1 / 2, 0, 3 / 4])  # the light, and m₀ to m₄ over m₀
_V, _SIGMA = QUANTITIES.index("v"), QUANTITIES.index("sigma")


class AveragedOrbits(NamedTuple):
    """What each orbit gives for a weight of one Lsun.

    The columns of `kernels` are the _SUMS of all bins, and then the light in each cell in space.
    """

    kernels: Any  # (2, orbits, columns) of each orbit, and then of its counter-rotating copy
    cells: Array  # (orbits, SHELLS, WEDGES, CELL_MOMENTS)


class Prediction(NamedTuple):
    """The prediction y at all points, and its derivatives."""

    y: Array
    dy_dlog_speed: Array
    dy_dsums: Any  # a sparse matrix, by the weighted sums of the columns of the kernels


def _views(bins: Bins) -> Array:
    """`Sky.views`: even azimuths, each with an offset that is drawn from the PSF."""
    azimuth, direction, distance, gaussian = quasi_random(_VIEWS, 4).T
    sigma = bins.psf_sigma[np.searchsorted(np.cumsum(bins.psf_weight)[:-1], gaussian)]
    offset = sigma / bins.raster.spacing * np.sqrt(-2 * np.log(distance))  # Box and Muller's rule
    turn, shift = np.exp(2j * np.pi * azimuth), offset * np.exp(2j * np.pi * direction)
    return np.column_stack([turn.real, turn.imag, shift.real, shift.imag])


def shell_edges(radii: Array) -> orbits.Shells:
    """The shells whose outer radii are these, in the form that the compiled loop takes."""
    return orbits.Shells(float(np.log(radii[0])), float(np.log(radii[1] / radii[0])))


def cell_averages(
    potential: Potential, state: Array, sizes: Array, steps: int
) -> tuple[Array, Array]:
    """The radii of shells that span some orbits, and `AveragedOrbits.cells`, without any data."""
    radii = np.geomspace(5 * sizes.min(), sizes.max(), SHELLS)
    table, scales = orbits.force_table(potential, sizes), orbits.scales(potential, sizes)
    sky, shells = orbits.Sky.empty(), shell_edges(radii)
    no_histograms = np.zeros((len(state), 0, 0), np.float32)
    cells = np.zeros((len(state), SHELLS, WEDGES, orbits.CELL_MOMENTS))

    def job(part: slice) -> None:
        orbits.average_along_orbits(
            table,
            sky,
            shells,
            state[part],
            scales[part],
            steps,
            0,
            no_histograms[part],
            cells[part],
        )

    orbits.on_all_cores(job, len(state), _ORBITS_AT_ONCE)
    return radii, cells / cells[..., orbits.LIGHT].sum(axis=(1, 2))[:, None, None, None]


class ObservationOperator:
    """Observes orbits as the galaxy of the `maps` was observed.

    `expected` is a rough prediction at all points, which begins with V and σ in every bin.

    Attributes
    ----------
    mean, width : ndarray, shape (bins,)
        The reference V₀ and σ₀ of `gauss_hermite`, in the galaxy's frame.
    shell_radii : ndarray, shape (SHELLS,)
        The outer radius of each shell in kpc.
    """

    def __init__(self, maps: Maps, expected: Array) -> None:
        self.maps = maps
        v, sigma = expected[: 2 * len(maps.bins)].reshape(2, -1)
        self.mean = v - maps.systemic
        # A measured σ that is lost in its noise would make a window that misses the model's stars.
        self.width = np.maximum(sigma, np.abs(self.mean) / _COLDEST).clip(
            _NARROWEST * np.median(sigma)
        )
        self.shell_radii = maps.in_space.R[::WEDGES] * maps.light.kpc_per_arcsec
        self.views = _views(maps.bins)

        # What turns a bin's histogram into its _SUMS, which are in units of its measured light.
        pc2_per_arcsec2 = (1000 * maps.light.kpc_per_arcsec) ** 2
        bin_light = maps.on_sky.value * maps.bins.areas * pc2_per_arcsec2
        self.bin_light = bin_light
        windows = gauss_hermite.windows(self.mean, self.width)
        forward = np.insert(windows, 0, 1.0, axis=-1) / bin_light[:, None, None]
        backward = forward[:, ::-1]  # a counter-rotating copy has every velocity reversed
        self.sums_of_histogram = np.stack([forward, backward]).astype(np.float32)
        self.trace_of_light = _TRACE_OF_LIGHT * _SUMS_OF_A_GAUSSIAN[:, None]

        # The bin and the quantity of each kinematic point.
        self.bin = np.concatenate([c.bin for c in maps.kinematics])
        numbers = [QUANTITIES.index(c.quantity) for c in maps.kinematics]
        self.quantity = np.repeat(numbers, [len(c) for c in maps.kinematics])
        self.is_velocity = np.isin(self.quantity, [_V, _SIGMA])  # h3 and h4 have no unit

    def cell_light(self, inclination: float) -> Array:
        """The light of the deprojected MGE in each cell, as (SHELLS, WEDGES), in Lsun."""
        radii = np.concatenate([[0], self.shell_radii[:-1], [np.inf]])
        sines = np.linspace(0, 1, WEDGES + 1) ** 2
        within = [
            self.maps.light.light_within(radii, inclination, (sines[k], sines[k + 1]))
            for k in range(WEDGES)
        ]
        return np.diff(within, axis=1).T

    def sky(self, inclination: float, speed_factor: float) -> orbits.Sky:
        """How the compiled loop sees the stars, with all their velocities times a factor."""
        raster, angle = self.maps.bins.raster, np.radians(inclination)
        widths = np.append(gauss_hermite.channel_widths(self.mean, self.width), np.inf)
        return orbits.Sky(
            bins=raster.bins,
            cells_per_kpc=1 / (raster.spacing * self.maps.light.kpc_per_arcsec),
            sin_inclination=float(np.sin(angle)),
            cos_inclination=float(np.cos(angle)),
            views=self.views,
            views_per_step=int(np.ceil(self.mean.size / _BINS_PER_VIEW)),
            channels_per_velocity=speed_factor / widths,
        )

    def average(
        self,
        potential: Potential,
        state: Array,
        sizes: Array,
        steps: int,
        speed_factor: float = 1.0,
    ) -> AveragedOrbits:
        """Follow the rows (x, y, z, vx, vy, vz) of `state` for `steps` steps, on all cores.

        `sizes` are their circular radii. The velocities that are seen on the sky are multiplied by
        `speed_factor`.
        """
        table, scales = orbits.force_table(potential, sizes), orbits.scales(potential, sizes)
        sky = self.sky(potential.stars[0].inclination, speed_factor)
        shells = shell_edges(self.shell_radii)
        bins, count = self.mean.size, len(state)
        kernels = np.empty((2, count, _SUMS * bins + SHELLS * WEDGES), np.float32)
        cells = np.zeros((count, SHELLS, WEDGES, orbits.CELL_MOMENTS))

        def job(part: slice) -> None:
            histograms = np.zeros((len(state[part]), bins + 1, CHANNELS), np.float32)
            first_view, own_cells = part.start * steps, cells[part]
            orbits.average_along_orbits(
                table,
                sky,
                shells,
                state[part],
                scales[part],
                steps,
                first_view,
                histograms,
                own_cells,
            )
            durations = own_cells[..., orbits.LIGHT].sum(axis=(1, 2))
            own_cells /= durations[:, None, None, None]

            by_bin = histograms[:, :bins].swapaxes(0, 1)  # (bins, orbits, channels)
            sums = by_bin @ self.sums_of_histogram  # (2, bins, orbits, _SUMS)
            on_sky = sums.transpose(0, 2, 3, 1).reshape(2, durations.size, _SUMS * bins)
            exposures = len(MIRRORS) * sky.views_per_step * durations[:, None]
            in_space = own_cells[..., orbits.LIGHT].reshape(durations.size, SHELLS * WEDGES)
            kernels[:, part, : _SUMS * bins] = on_sky / exposures
            kernels[:, part, _SUMS * bins :] = in_space

        orbits.on_all_cores(job, count, _ORBITS_AT_ONCE)
        return AveragedOrbits(kernels, cells)

    def fraction_in_map(self, kernels: Any) -> Array:
        """The fraction of each orbit's light that falls in any bin, from its row of `kernels`."""
        return kernels[:, : self.bin_light.size] @ self.bin_light

    def _kinematics(self, moments: Array, speed_factor: float) -> tuple[Array, Array]:
        """Each kinematic point in the galaxy's frame, and its derivatives by its bin's moments."""
        values = gauss_hermite.parameters(moments, self.mean, self.width)
        derivatives = gauss_hermite.derivatives(moments, self.mean, self.width)
        factors = np.where(self.is_velocity, speed_factor, 1.0)
        return (
            factors * values[self.quantity, self.bin],
            factors[:, None] * derivatives[self.quantity, :, self.bin],
        )

    def _light(self, in_bins: Array, in_cells: Array, cell_light: Array) -> tuple[Array, Array]:
        """Each point of light, on the sky and then in space, and its derivative by its own sum.

        The light is predicted as target × (1 + ln(model / target)). Near the target that is the
        model's own light, and far from it the logarithm is nearly linear in ln w, so the search
        for the mode is quick. `in_bins` is already in units of its target.
        """
        shell_light = cell_light.sum(axis=1, keepdims=True)
        padding = _EMPTY_CELL * shell_light + _EMPTY_SHELL * cell_light.sum()
        padded = in_cells.reshape(cell_light.shape) + padding
        brightness = self.maps.on_sky.value
        on_sky = brightness * (1 + np.log(in_bins))
        in_space = 1 + np.log(padded / (cell_light + padding))
        return np.append(on_sky, in_space), np.append(brightness / in_bins, 1 / padded)

    def predict(
        self, sums: Array, cell_light: Array, speed_factor: float, systemic: float
    ) -> Prediction:
        """The data for these weighted `sums` of the kernels, with all velocities times a factor."""
        bins = self.mean.size
        on_sky = sums[: _SUMS * bins].reshape(_SUMS, bins) + self.trace_of_light
        in_bins, moments, in_cells = on_sky[0], on_sky[1:], sums[_SUMS * bins :]
        kinematics, dkinematics_dmoments = self._kinematics(moments, speed_factor)
        light, dlight_dsum = self._light(in_bins, in_cells, cell_light)
        y = np.append(kinematics + systemic * (self.quantity == _V), light)

        # Each kinematic point depends on its bin's moments, and each point of light on one sum.
        moment_rows = np.arange(kinematics.size).repeat(MOMENTS)
        moment_columns = self.bin[:, None] + bins * np.arange(1, _SUMS)
        light_rows = np.arange(kinematics.size, y.size)
        light_columns = np.append(np.arange(bins), np.arange(_SUMS * bins, sums.size))
        places = np.append(moment_rows, light_rows), np.append(moment_columns, light_columns)
        entries = np.append(dkinematics_dmoments, dlight_dsum)
        return Prediction(
            y,
            dy_dlog_speed=np.pad(kinematics * self.is_velocity, (0, light.size)),
            dy_dsums=coo_array((entries, places), shape=(y.size, sums.size)),
        )
