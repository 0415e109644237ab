"""A galaxy's light, dispersions and anisotropy, averaged over spherical shells.

The "moments" of a model are tabulated at the "radii" of its shells. "stars" is dL / d ln r, and
each of the others is that times a squared dispersion: "radial" for v_r, "tangential" for v_θ and
v_φ together, "cylindrical" for v_R, and "vertical" for v_z. "rotation" is that times the mean v_φ.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..checks import Array
from ..numerics.matrices import times_matrix
from .orbits import V_PHI
from .potentials import Potential


def shell_moments(
    shell_radii: Array, cells: Any, forward: Array, backward: Array, speed_factor: float = 1.0
) -> dict[str, Array]:
    """The moments for the weights of some orbits, and of their counter-rotating copies, `backward`.

    `cells` is as in `AveragedOrbits`. The mean rotation is taken out of v_φ in each cell. The first
    and the last shell have no edge on one side, so they are left out.
    """
    matrix, shape = cells.reshape(len(cells), -1), cells.shape[1:]
    sums = times_matrix(forward + backward, matrix).reshape(shape)
    sums[..., V_PHI] = times_matrix(forward - backward, matrix).reshape(shape)[..., V_PHI]
    spacing = np.log(shell_radii[1] / shell_radii[0])
    light, v_phi, v_phi2, v_R2, v_z2, v_r2 = np.moveaxis(sums[1:-1] / spacing, -1, 0)
    v_theta2 = v_R2 + v_z2 - v_r2
    random_v_phi2 = v_phi2 - v_phi**2 / (light + 1e-300)
    squares = {"radial": v_r2, "tangential": v_theta2 + random_v_phi2}
    squares |= {"cylindrical": v_R2, "vertical": v_z2}
    return {
        "radii": np.sqrt(shell_radii[:-2] * shell_radii[1:-1]),
        "stars": light.sum(axis=1),
        "rotation": speed_factor * v_phi.sum(axis=1),
        **{name: speed_factor**2 * square.sum(axis=1) for name, square in squares.items()},
    }


def interpolated_profiles(
    moments: Mapping[str, Array], potential: Potential, r: Array
) -> dict[str, Array]:
    """`Model.profiles` at the radii `r`. Those of the stars are NaN beyond the model's shells."""
    filled = moments["stars"] > 0

    def interpolated(values: Array) -> Array:
        log_radii = np.log(moments["radii"][filled])
        return PchipInterpolator(log_radii, values, extrapolate=False)(np.log(r))

    stars = moments["stars"][filled]
    rotation, radial, tangential, cylindrical, vertical = (
        interpolated(moments[name][filled] / stars)
        for name in ("rotation", "radial", "tangential", "cylindrical", "vertical")
    )
    return {
        "tracer_density": np.exp(interpolated(np.log(stars))) / (4 * np.pi * r**3),
        "rotation": rotation,
        "radial_dispersion": np.sqrt(radial),
        "tangential_dispersion": np.sqrt(tangential / 2),
        "anisotropy": 1 - tangential / (2 * radial),
        "vertical_anisotropy": 1 - vertical / cylindrical,
        "mass": potential.mass_within(r),
        "dark_share": potential.dark_share(r),
        "circular_speed": potential.circular_speed(r),
    }
