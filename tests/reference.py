"""M2M in plain NumPy, straight from the paper: the tests' oracle and the benchmarks' baseline.

It shares no arithmetic with the library, and only reads the fields of its classes.
"""

import numpy as np

import m2mlib as m2m


def kernel_matrix(z, heights, kernel):
    """K of shape (heights, particles), for particles at heights z above the Sun."""
    width = np.reshape(kernel.width, (-1, 1))
    if isinstance(kernel, m2m.TopHat):
        return ((z >= heights[:, None] - width / 2) & (z < heights[:, None] + width / 2)) / width
    return 0.75 / width * np.maximum(1 - ((z - heights[:, None]) / width) ** 2, 0)


def kernel_slope(z, heights, kernel):
    """∂K/∂zsun, with the Epanechnikov kernel of equal variance standing in for a bin."""
    h = np.reshape(kernel.width, (-1, 1))
    h = h * np.sqrt(5 / 12) if isinstance(kernel, m2m.TopHat) else h
    inside = (z >= heights[:, None] - h) & (z < heights[:, None] + h)
    return 1.5 / h**3 * (z - heights[:, None]) * inside


def rotate(z, v, omega, time):
    cos, sin = np.cos(omega * time), np.sin(omega * time)
    return cos * z + sin / omega * v, cos * v - omega * sin * z


def forces(data, z, v, w, zsun, with_zsun=False):
    """The predictions, ∂F/∂predictions, ∂F/∂w and ∂F/∂zsun of one snapshot."""
    predicted, pulls, on_w, on_zsun = [], [], 0.0, 0.0
    for c in data:
        kernel, moment = kernel_matrix(z - zsun, c.z, c.kernel), v**c.power
        stars = kernel @ w if c.per_star else 1.0
        y = kernel @ (w * moment) / stars
        covariance = np.diag(c.error**2) if c.covariance is None else c.covariance
        pull = -np.linalg.solve(covariance, y - c.value)
        per_particle = moment - y[:, None] * c.per_star
        on_w = on_w + (pull / stars) @ (kernel * per_particle)
        if with_zsun:
            on_zsun += (pull / stars) @ (kernel_slope(z - zsun, c.z, c.kernel) * per_particle) @ w
        predicted.append(y)
        pulls.append(pull)
    return np.concatenate(predicted), np.concatenate(pulls), on_w, on_zsun


def fit(model, data, steps, dt, eps, free=None, mu=0.0, delta=0.3, every=10):
    """The final z, v, w, zsun and omega."""
    free = free or {}
    z, v, w = model.particles.z, model.particles.vz, model.particles.w
    zsun, omega, start, earlier = model.zsun, model.potential.omega, w, (z, v)
    for step in range(steps):
        y, pull, on_w, on_zsun = forces(data, z, v, w, zsun, "zsun" in free)
        if "omega" in free and step % every == 0:
            if step:
                raised = forces(data, *rotate(*earlier, omega + delta, every * dt), w, zsun)[0]
                change = free["omega"] * every * dt * pull @ (raised - y) / delta
                omega += np.clip(change, -delta / 30, delta / 30)
            earlier = z, v
        w = np.maximum(w + eps * dt * w * (on_w - mu * np.log(w / start)), 1e-13 * start.mean())
        zsun += free.get("zsun", 0.0) * dt * on_zsun
        z, v = rotate(z, v, omega, dt)
    return z, v, w, zsun, omega


def lean_fit(model, data, steps, dt, eps):
    """Weights only, at NumPy's best: one kernel matrix and four matrix products a step.

    `data` is a density and a second moment whose heights are among the density's.
    """
    density, second = data
    rows = np.array([np.argmin(np.abs(density.z - height)) for height in second.z])
    z, v, w = model.particles.z, model.particles.vz, model.particles.w
    floor = 1e-13 * w.mean()
    for _ in range(steps):
        kernel, v2 = kernel_matrix(z - model.zsun, density.z, density.kernel), v * v
        nu, pressure = kernel @ w, kernel @ (w * v2)
        on_nu, on_pressure = (density.value - nu) / density.error**2, np.zeros(nu.size)
        stars = nu[rows] if second.per_star else 1.0
        y = pressure[rows] / stars
        on_pressure[rows] = (second.value - y) / second.error**2 / stars
        on_nu[rows] -= on_pressure[rows] * y * second.per_star
        w = np.maximum(w + eps * dt * w * (on_nu @ kernel + v2 * (on_pressure @ kernel)), floor)
        z, v = rotate(z, v, model.potential.omega, dt)
    return w


def sky_views(position, velocity):
    """R, and the squares of the three velocities, for each of three views laid end to end."""
    x, y = (np.roll(position, -k, axis=0).ravel() for k in (1, 2))
    along, vx, vy = (np.roll(velocity, -k, axis=0).ravel() for k in range(3))
    square = x * x + y * y
    across = (x * vx + y * vy) ** 2 / square, (x * vy - y * vx) ** 2 / square
    return np.sqrt(square), dict(
        zip(("los", "radial", "tangential"), (along**2, *across), strict=True)
    )


def lean_sphere_fit(model, data, steps, dt, eps):
    """The weights in a Plummer sphere, at NumPy's best: rings are found once and counted.

    `data` are a surface density and mean squares, all in the same adjoining rings. Each particle
    has its own time step, as in the library, but none is divided or corrected.
    """
    rings, w = data[0], model.particles.w
    edges = np.append(rings.R - rings.kernel.width / 2, rings.R[-1] + rings.kernel.width[-1] / 2)
    x, v, a = model.particles.position, model.particles.velocity, model.potential.plummer_radius
    gm = -model.potential(1e-9 * a) * a
    h = dt * model.particles.period(model.potential) / model.period
    pull = -gm * x / (np.einsum("ij,ij->j", x, x) + a * a) ** 1.5
    for _ in range(steps):
        radius, squares = sky_views(x, v)
        ring, thrice = np.searchsorted(edges, radius), np.tile(w, 3)
        stars = np.bincount(ring, thrice, edges.size + 1)[1:-1]
        per_area = 1 / (3 * np.pi * np.diff(edges**2))
        on_stars, force = (rings.value - stars * per_area) / rings.error**2 * per_area, 0.0
        for c in list(data)[1:]:
            square = squares[c.component]
            mean = np.bincount(ring, thrice * square, edges.size + 1)[1:-1] / stars
            on_sum = (c.value - mean) / c.error**2 / stars
            on_stars, force = on_stars - on_sum * mean, force + np.r_[0, on_sum, 0][ring] * square
        w = w + eps * dt * w * (force + np.r_[0, on_stars, 0][ring]).reshape(3, -1).sum(axis=0)
        v = v + h / 2 * pull
        x = x + h * v
        pull = -gm * x / (np.einsum("ij,ij->j", x, x) + a * a) ** 1.5
        v = v + h / 2 * pull
    return w
