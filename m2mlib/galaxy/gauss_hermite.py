"""From a bin's histogram of velocities to its V, σ, h3 and h4 (van der Marel & Franx 1993).

V and σ are those of the Gaussian that fits the distribution L(v) best, which is not linear in L.
So each orbit keeps five sums that are linear, about a reference (V₀, σ₀) near the answer:

    m_n = ∫ L(v) yⁿ exp(-y²/2) dv,    y = (v - V₀) / σ₀,    n = 0 to 4.

They are the moments of L times a Gaussian window. Let that product have the mean μ, the variance τ²
and the higher cumulants κ₃ and κ₄. Then

    σ = σ₀ exp(2τ² - 1),    V = V₀ + 2μσ,    h3 = 2κ₃ / √3,    h4 = 2κ₄ / √6.

These are exact if (V₀, σ₀) is the best Gaussian of L, for which μ = 0 and τ² = 1/2. For a Gaussian
L they are also right to the second order in the distance from the reference.

The reference must be the last model's V and σ, and not the measured ones. Otherwise an L with h3 or
h4 would give values that lean toward each bin's noise, and the fit would invent h3 and h4 to lower
χ². That biases the mass, most of all if h3 and h4 were not measured.
"""

import numpy as np

from ..checks import Array

CHANNELS = 64  # of a histogram
MOMENTS = 5
_WIDTHS = 5.0  # a histogram reaches this many σ₀ beyond ±V₀
_COMPLEX_STEP = 1e-20


def channel_widths(mean: Array, width: Array) -> Array:
    """The width of the channels of each bin's histogram, which is centred on zero velocity."""
    return 2 * (np.abs(mean) + _WIDTHS * width) / CHANNELS


def windows(mean: Array, width: Array) -> Array:
    """yⁿ exp(-y²/2) in each channel, for the reference of each bin: (bins, CHANNELS, MOMENTS).

    Counting in channels blurs L by a box. Subtracting 1/24 of the second difference undoes that,
    as Sheppard's correction does for a variance.
    """
    centres = np.arange(-1, CHANNELS + 1) + 0.5 - CHANNELS / 2  # with one more at each end
    y = (centres * channel_widths(mean, width)[:, None] - mean[:, None]) / width[:, None]
    functions = y[..., None] ** np.arange(MOMENTS) * np.exp(-(y[..., None] ** 2) / 2)
    return functions[:, 1:-1] - np.diff(functions, 2, axis=1) / 24


def parameters(moments: Array, mean: Array, width: Array) -> Array:
    """V, σ, h3 and h4 along the first axis, from the m_n along the first axis of `moments`."""
    mu, second, third, fourth = moments[1:] / moments[0]
    tau2 = second - mu**2
    kappa3 = third - 3 * mu * tau2 - mu**3
    kappa4 = fourth - 4 * mu * kappa3 - 3 * tau2**2 - 6 * mu**2 * tau2 - mu**4
    sigma = width * np.exp(2 * tau2 - 1)
    return np.array([mean + 2 * mu * sigma, sigma, 2 * kappa3 / 3**0.5, 2 * kappa4 / 6**0.5])


def derivatives(moments: Array, mean: Array, width: Array) -> Array:
    """The derivatives of `parameters` by each m_n, as (4, MOMENTS, bins).

    They are Im f(m + ih) / h for a tiny h, which has no rounding error of a difference.
    """
    step = _COMPLEX_STEP * moments[0]
    shifted = moments[:, None] + 1j * np.eye(MOMENTS)[..., None] * step
    return parameters(shifted, mean, width).imag / step
