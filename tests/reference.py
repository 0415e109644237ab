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
