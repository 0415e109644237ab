"""How long a galaxy takes: python -m benchmarks.galaxy_speed [orbits | 250 | 2500]

"orbits" times the compiled loop against plain NumPy. A number times a whole fit and its draws, for
a map of about that many bins. Run each by itself, so that the peak memory is its own.
"""

import resource
import sys
import time

import numpy as np
from scipy.interpolate import RBFInterpolator

import m2mlib as m2m
from m2mlib import galaxy, sphere
from m2mlib.galaxy import orbits
from m2mlib.galaxy.gauss_hermite import CHANNELS
from m2mlib.galaxy.kernels import ObservationOperator, shell_edges
from m2mlib.galaxy.maps import SHELLS, WEDGES, Maps
from m2mlib.galaxy.prior import OrbitPrior
from tests.galaxy import known


def numpy_force(table, position):
    """The acceleration, -F_R / R, and each orbit's ln r and √(|z| / r)."""
    r = np.linalg.norm(position, axis=0)
    log_r, root_sine = np.log(r), np.sqrt(np.abs(position[2]) / r)
    rows, columns, _ = table.values.shape
    row = np.clip((log_r - table.log_smallest) / orbits.LOG_SPACING, 0, rows - 1.001)
    column = root_sine * (columns - 1)
    i, j = row.astype(int), np.minimum(column.astype(int), columns - 2)
    a, b = (row - i)[:, None], (column - j)[:, None]
    inner = (1 - b) * table.values[i, j] + b * table.values[i, j + 1]
    outer = (1 - b) * table.values[i + 1, j] + b * table.values[i + 1, j + 1]
    omega2_R, omega2_z = ((1 - a) * inner + a * outer).T / np.maximum(
        r, np.exp(table.log_smallest)
    ) ** 2
    return -np.array([omega2_R, omega2_R, omega2_z]) * position, omega2_R, log_r, root_sine


def numpy_histograms(histograms, sky, views, position, velocity, duration):
    """Project every orbit's point in its own one of the `views`, and add its mirror images."""
    (x, y, z), (vx, vy, vz) = position, velocity
    cos, sin, blur_x, blur_y = sky.views[views % len(sky.views)].T
    across = (x * cos - y * sin) * sky.cells_per_kpc + blur_x
    up = ((x * sin + y * cos) * sky.cos_inclination + z * sky.sin_inclination) * sky.cells_per_kpc
    v_los = (vx * sin + vy * cos) * sky.sin_inclination - vz * sky.cos_inclination
    i, j = np.abs([across, up + blur_y]).astype(int)
    seen = np.flatnonzero((i < sky.bins.shape[0]) & (j < sky.bins.shape[1]))
    at_positive_x = (v_los * np.sign(across))[seen]
    for bins, sign in zip(sky.bins[i[seen], j[seen]].T, (1, 1, -1, -1), strict=True):
        channel = CHANNELS / 2 + sign * at_positive_x * sky.channels_per_velocity[bins]
        histograms[seen, bins, np.clip(channel, 0, CHANNELS - 1).astype(int)] += duration[seen]


def numpy_average(table, sky, shells, state, scales, steps, first_view, histograms, cells):
    """`orbits.average_along_orbits` for all orbits at once. In the cells it adds only light."""
    position, velocity = state.T[:3].copy(), state.T[3:].copy()
    (size, speed), each = scales.T, np.arange(len(state))
    views, dt_before = first_view + each * steps * sky.views_per_step, np.zeros(len(state))
    for step in range(steps):
        force, omega2_R, log_r, root_sine = numpy_force(table, position)
        passing = speed**2 / (np.exp(2 * log_r) + (orbits.CORE * size) ** 2)
        dt_after = tau = orbits.STEP / np.sqrt(omega2_R + passing)
        if step:
            dt_after = tau * np.clip(tau / dt_before, 1 / orbits.MOST_UNEVEN, orbits.MOST_UNEVEN)
        velocity += force * dt_before / 2
        duration = (dt_before + dt_after) / 2
        shell = np.clip(1 + (log_r - shells.log_first) / shells.log_spacing, 0, SHELLS - 1)
        wedge = np.minimum(root_sine * WEDGES, WEDGES - 1)
        cells[each, shell.astype(int), wedge.astype(int), orbits.LIGHT] += duration
        for _ in range(sky.views_per_step):
            views += 1
            numpy_histograms(histograms, sky, views, position, velocity, duration)
        velocity += force * dt_after / 2
        position += velocity * dt_after
        dt_before = dt_after


def averaged(loop, potential, data, count, steps):
    """The histograms and the cells' light that a `loop` gives for a library, and its seconds."""
    operator = ObservationOperator(Maps.of(data), data.value)
    inclination = potential.stars[0].inclination
    prior = OrbitPrior(operator.maps, inclination, count, m2m.GaussianProcess())
    table, scales = (
        orbits.force_table(potential, prior.sizes),
        orbits.scales(potential, prior.sizes),
    )
    sky, shells = operator.sky(inclination, 1.0), shell_edges(operator.shell_radii)
    histograms = np.zeros((count, operator.mean.size + 1, CHANNELS), np.float32)
    cells = np.zeros((count, SHELLS, WEDGES, orbits.CELL_MOMENTS))
    state, began = prior.launched(potential), time.perf_counter()
    loop(table, sky, shells, state, scales, steps, 0, histograms, cells)
    return histograms, cells[..., orbits.LIGHT], time.perf_counter() - began


def round_galaxy(bins):
    """A start and data of about 250 or 2,500 bins, which hold equally much information."""
    rng = np.random.default_rng(bins)
    pixels = known.pixels(rings=12, half_side=27)
    parts = [known.round_stars(2_000_000, rng) for _ in range(3)]
    table = known.observed(*np.concatenate(parts, axis=-1), 70, pixels, rng)
    if bins > 250:  # each pixel becomes a bin, with values that are interpolated between the bins'
        places = np.column_stack([pixels["x"], pixels["y"]])
        flux = known.density(np.hypot(*places.T) * known.KPC, 0, 1.0) ** 0.5
        centres = [
            np.bincount(pixels["bin"], flux * x) / np.bincount(pixels["bin"], flux)
            for x in places.T
        ]
        values = np.column_stack([table[name] for name in ("v", "sigma", "h3", "h4")])
        smooth = RBFInterpolator(np.transpose(centres), values)(places)
        table = known.kinematics(*smooth.T, error=known.ERROR * np.sqrt(bins / 250))
        pixels["bin"] = table["bin"]
    light = galaxy.MGE(known.BRIGHTNESS, known.SIGMA, 1.0, distance=known.DISTANCE)
    data = galaxy.from_maps(known.with_noise(table, rng), pixels=pixels, light=light, psf=known.PSF)
    return galaxy.Stars(light, 4.0, 70) + sphere.NFW(0.05, known.SCALE_RADIUS, 1.0), data


def against_numpy():
    problem, count, steps = round_galaxy(250), 2000, 2000
    ours, plain = (
        min(averaged(loop, *problem, count, steps)[-1] for _ in range(3)) * 1e9 / (count * steps)
        for loop in (orbits.average_along_orbits, numpy_average)
    )
    print(f"one step on one core: {ours:.0f} ns; plain NumPy {plain:.0f} ns ({plain / ours:.1f}×)")


def whole_job(bins):
    potential, data = round_galaxy(bins)
    began = time.perf_counter()
    model = m2m.Model.guess(data, potential=potential, rng=1)
    fit = m2m.fit(model, data, free=["mass_to_light", "scale_density"], progress=False)
    fitted = time.perf_counter()
    chain = m2m.sample(fit, draws=200, rng=1, progress=False)
    print(f"{len(data[0]):,} bins: guess and fit {fitted - began:.0f} s, ", end="")
    print(f"200 draws {time.perf_counter() - fitted:.0f} s, ", end="")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB on Linux")
    mass = chain.estimate(lambda potential: potential.mass_within(1.2) / known.round_mass(1.2))
    print(f"mass over the truth {mass.median:.3f} ± {mass.std:.3f}", *fit.caveats, chain.advice)


if __name__ == "__main__":
    which = sys.argv[1] if sys.argv[1:] else "orbits"
    against_numpy() if which == "orbits" else whole_job(int(which))
